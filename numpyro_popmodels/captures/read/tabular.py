"""Read captures from a table: a `ch` column, a column for each occasion, or a row for each capture."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._errors import InputError, how_many, listing, quoted
from ...tables.flags import YES, is_binary, said_yes
from ...tables.forms import SITE_VISITS, wrong_form
from ...tables.headers import KNOWN, simplified
from ...tables.roles import ignoring
from ...tables.table import Table
from ..data import MAX_REGIONS, Captures, tallied
from .capture_times import Timing, capture_times, has_capture_times
from .codes import only_used, with_codes_read
from .fates import explain_by_order, leave_out_dead, lost_on_capture, says, words_for_death
from .frequencies import frequencies
from .histories import Histories, holds_states_in_pairs, pairs_notice, parse_histories, refuse_live_dead
from .ids import capture_ids, row_id, warn_of_odd_id, warn_of_reuse
from .occasion_columns import numbered_columns, occasion_columns, state_columns, with_occasions_across
from .occasions import Occasions
from .recoveries import are_dated, dead_rows, recoveries_of, times_with_recoveries
from .ringing import read_ringing, ringing_columns
from .roles import (
    DETECTED,
    HISTORY,
    ID,
    NO_CODE,
    OCCASION,
    OCCASIONS,
    OF_ANY_FORM,
    POSITION,
    REGION,
    REMOVED,
    SCHEMAS,
    STATE,
    Study,
    says_detected,
)
from .sessions import times_in_sessions
from .states import read_state_columns, state_column, with_na_as_state
from .summaries.capture_frequencies import read_frequencies
from .summaries.matrices import read_matrix
from .summaries.records import refuse_idle_options
from .summaries.totals import read_totals
from .traits import changing, traits_by_animal, traits_by_row

_MAX_LABELS = 100  # a column with more distinct values is a covariate, not a grouping
_MAX_CELLS = 250_000_000
_MOST_DISTINCT = 0.7  # the share of the rows with an id of their own, below which a table is a list of captures


def read_tabular(table: Table, study: Study) -> Captures:
    """Recognise the table's form, and read it."""
    if frequencies_of_capture := read_frequencies(table, study):
        return refuse_idle_options(frequencies_of_capture, study)
    OF_ANY_FORM.check(table)
    if summary := read_matrix(table, study) or read_totals(table, study):
        return refuse_idle_options(summary, study)
    SCHEMAS[study.form].check(table)
    with_occasions_across(table)
    study = replace(study, group=study.group and table.named(study.group))
    has_codes = study.has_codes
    if not (OCCASIONS.is_given(table) or OCCASION.is_given(table)) and HISTORY.find(table):
        found, occasions = _from_ch(table, study)
        rows, name = _by_animal(table, study, found, occasions)
        if study.occasions is None and study.form != "recoveries" and not study.has_pattern:
            refuse_live_dead(found, rows.counts, table.name, declared=False)
    elif study.form == "recoveries" and (pair := _ringing_columns(table, study)):
        found, occasions, is_watched = read_ringing(table, pair, study)
        rows, name = _by_animal(table, study, found, occasions)
        rows = replace(rows, known_fates=is_watched)
        has_codes = False
    elif not OCCASIONS.is_given(table) and _has_row_per_capture(table, study):
        if study.dead and not study.has_recoveries:
            leave_out_dead(table, study.dead)
            study = replace(study, dead=NO_CODE)
        rows, name = _by_capture(table, study)
        has_codes = study.form == "states"
        study = study if rows.recovered is None else replace(study, dead=NO_CODE)
    else:
        has_codes |= study.form == "recoveries"
        row_id(table)
        rows, name = _by_animal(table, study, *_from_columns(table, study, has_codes))
    if not rows.histories[rows.counts > 0].any():
        raise InputError(f"{table.name} holds no capture: every frequency or history is zero. Check the file.")
    if study.group:
        table.accounted[study.group] = "group"
    if rows.labels:
        table.note("occasion-labels", f"Occasions 1 to {rows.occasions} of {table.name} are {listing(rows.labels)}.")
    data = tallied(replace(rows, form=study.form, **SCHEMAS[study.form].provenance(table)), name)
    return with_codes_read(data, study) if has_codes else data


def _is_a_state(table: Table, study: Study) -> bool:
    """Whether a list of captures has its code for death among the states, on occasions that are not dates."""
    if study.form != "states" or not study.has_recoveries:
        return False
    trial = table.copy()
    columns = [column] if (column := STATE.given(trial) or REGION.given(trial)) else STATE.named(trial)[:1]
    is_among = any(says(trial, column, words_for_death(study.dead)).any() for column in columns)
    return str(study.dead).isdigit() or (is_among and not are_dated(trial, study.occasions, study.sessions))


def _ringing_columns(table: Table, study: Study) -> tuple[str, str] | None:
    """The columns of marking and of recovery, if each row is another animal."""
    if OCCASIONS.is_given(table) or not _has_row_per_animal(table):
        return None
    return ringing_columns(table.copy(), study.dead)


def _has_row_per_animal(table: Table) -> bool:
    return (ids := row_id(table.copy())) is None or len(table.distinct(ids)[1]) == len(table)


def _has_row_per_capture(table: Table, study: Study) -> bool:
    if study.form == "recoveries" and ID.named(table) and not ID.is_given(table):
        return has_capture_times(table) and not _has_row_per_animal(table)  # a recovery needs a second row
    ids = row_id(table.copy()) if study.has_codes else None
    if ids and len(table.distinct(ids)[1]) < _MOST_DISTINCT * len(table) and has_capture_times(table):
        return True
    across = state_columns if study.has_codes or study.form == "recoveries" else numbered_columns
    if not OCCASION.is_given(table) and len(across(table, study.group)) > 1:
        return False
    return has_capture_times(table)


def _from_ch(table: Table, study: Study) -> tuple[Histories, Occasions]:
    if study.sessions:
        raise InputError(f"The histories in {table.name} show no sessions. Drop --sessions, and give --intervals.")
    codes, texts = table.distinct(table.taken["ch"])
    parsed = partial(parse_histories, texts, lambda i: table.where(int(np.argmax(codes == i))), restore_zeros=True)
    found = parsed(study)
    if study.may_be_pairs:
        counts = np.abs(frequencies(table.copy(), study.group, found.histories[codes]))
        if holds_states_in_pairs(found.take(codes), counts):
            found = parsed(replace(study, layout="pairs"))
            table.notices.append(pairs_notice(table.name, found))
    return found.take(codes), Occasions(np.ones(found.histories.shape[1] - 1))


def _from_columns(table: Table, study: Study, has_codes: bool) -> tuple[Histories, Occasions]:
    def read() -> tuple[Histories, Occasions]:
        sessions = "closed" if study.form == "sessions" else study.sessions
        blanks = study.blanks or ("zero" if study.form == "recoveries" else None)  # before marking, and after death
        caught, unsampled, occasions = occasion_columns(table, study.occasions, study.group, sessions, blanks)
        _refuse_sites(table, caught)
        return Histories(caught, unsampled), occasions

    if study.layout == "pairs" or (study.form == "recoveries" and len(state_columns(table, study.group)) < 2):
        raise InputError(
            f"{table.name} shows no recoveries that can be recognised; its columns are "
            f"{listing(map(quoted, table.cells))}. Give a column ch of live-dead pairs, such as 101100; a row for each "
            "encounter, with the columns id, occasion and dead; or a row for each animal, and name its times with "
            "--column occasion=NAME --column recovered=NAME."
        )
    return read_state_columns(table, study, read) if has_codes else read()


def _refuse_sites(table: Table, caught: np.ndarray) -> None:
    """Rows that each name another site, and of which many have no capture, are sites and not animals."""
    sites = REGION.named(table) if "id" not in table.taken and not table.layout.columns else []
    if sites and len(table.distinct(sites[0])[1]) == len(table) and (~caught.any(1)).sum() > 1:
        raise wrong_form(table.name, SITE_VISITS)


def _by_animal(
    table: Table, study: Study, found: Histories, occasions: Occasions
) -> tuple[Captures, Callable[[int], str]]:
    ids, group, caught = row_id(table), study.group, found.histories
    signed = frequencies(table, group, caught)
    removed = (signed < 0) | lost_on_capture(table)
    if ids:
        warn_of_odd_id(table, ids)
    if ids and (repeated := table.cells[ids].duplicated() & (table.cells[ids] != "")).any():
        row = int(np.argmax(repeated.to_numpy()))
        table.warn(
            "repeated-id",
            f"{table.where(row)} repeats the {ids} {quoted(table.cells[ids].iloc[row])}. Each row was counted as "
            "another animal; merge the rows if they are one.",
        )
    if found.places is None:
        regions, codes = _regions(table, REGION.find(table))
        places = None if codes is None else np.where(caught, codes[:, None], -1).astype(np.int16)
        found = found._replace(regions=regions, places=places)
    attributes = attributes_of(table, group)
    traits, faults = traits_by_row(table, attributes)
    rows = Captures(
        **found.fields(),
        counts=np.abs(signed),
        removed=removed,
        **vars(occasions),
        names=(),
        attributes=attributes,
        traits=traits,
        faults=faults,
    )
    if ids and study.form:
        rows = replace(rows, ids=table.cells[ids].to_numpy(str), of_id=np.arange(len(table)))
    lines, word = table.cells.index.to_numpy(), "column" if table.is_turned else "row"
    if ids and (attributes or traits):
        tags = table.cells[ids].to_numpy()
        return rows, lambda row: f"{word} {lines[row]} (animal {quoted(tags[row])})"
    return rows, lambda row: f"{word} {lines[row]}"


def _regions(table: Table, column: str | None) -> tuple[tuple[str, ...], np.ndarray | None]:
    if column is None:
        return (), None
    codes, regions = table.labels(column)
    if len(regions) > MAX_REGIONS:
        raise InputError(f"{table.name} has {len(regions):,} regions, over the limit of {MAX_REGIONS:,}. Merge some.")
    return regions, codes


def attributes_of(table: Table, group: str | None) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The labels, and each row's index into them, of the `group` and of the spare columns that could be one."""
    attributes = {}
    for column in dict.fromkeys([*table.spare, *([group] if group else [])]):
        if column not in table.cells:
            raise InputError(f"{quoted(column)} is an occasion, and cannot also be the --group. Choose another.")
        if (distinct := len(table.distinct(column)[1])) <= _MAX_LABELS:
            if column == group or distinct < len(table) or simplified(column) in KNOWN or distinct <= 2:
                attributes[column] = table.labels(column)[::-1]
        elif column == group:
            raise InputError(
                f"Column {quoted(column)} has {distinct:,} values, over the limit of {_MAX_LABELS} groups. "
                "Choose another --group."
            )
    return attributes


def _timing(table: Table, study: Study) -> tuple[Timing, np.ndarray, float]:
    """When each row of a list was, whether it is a recovery, and the length of the interval after the last occasion."""
    if study.has_recoveries and not _is_a_state(table, study):
        dead = dead_rows(table, study.dead)
        timing, last_interval = times_with_recoveries(table, dead, study.occasions, study.sessions)
        return timing, dead, last_interval
    if study.form == "sessions":
        timing = times_in_sessions(table, study.occasions)
    else:
        timing = capture_times(table, study.occasions, study.sessions)
    for doubt in (each for each in table.warnings if each.code == "dates-in-seasons" and study.form == "states"):
        raise InputError(f"{table.name}: {doubt}")  # animals move once an occasion, so this reading cannot be right
    return timing, np.zeros(len(table), bool), 1.0


def _detected(table: Table, animal: np.ndarray, cells: int) -> np.ndarray:
    """Whether each row of a list is a capture. A column which says that some are not is asked about."""
    if column := DETECTED.given(table):
        return said_yes(table, column) if is_binary(table, column) else DETECTED.read(table) > 0
    for column in table.unused:
        # A row for every animal on every occasion, with a 0/1 column, is a table of detections under any name.
        if says_detected(column) or (
            len(table) == cells and is_binary(table, column) and table.cells[column].groupby(animal).nunique().max() > 1
        ):
            problem = (
                f"suggests that not every row is one capture. If it is {DETECTED.meaning}, give "
                f"{DETECTED.option(column)}; if not, {ignoring(column)}"
            )
            codes, texts = table.distinct(column)
            table.refuse(column, np.array([text.casefold() not in YES for text in texts])[codes], problem)
            table.accounted[column] = "detection"
    return np.ones(len(table), bool)


def _by_capture(table: Table, study: Study) -> tuple[Captures, Callable[[int], str]]:
    group, (animal, ids) = study.group, capture_ids(table)
    timing, dead, last_interval = _timing(table, study)
    when, shape = timing.when, (len(ids), len(timing.occasions))
    of_deaths = table.taken.pop("recovered", None)  # the column of states may also be the one that marks deaths
    if study.form == "states":
        with_na_as_state(table, [state_column(table, animal, when)])
    table.taken |= {"recovered": of_deaths} if of_deaths else {}
    regions, places = _regions(table, table.taken["state"] if study.form == "states" else REGION.find(table))
    if study.form == "states" and of_deaths and places is not None:
        places, regions = only_used(np.where(dead, -1, places), regions)
    if shape[0] * shape[1] > _MAX_CELLS:
        raise InputError(f"{table.name} has {shape[0]:,} animals over {shape[1]} occasions: too many. Pool occasions.")
    REMOVED.find(table)
    alive = _detected(table, animal, math.prod(shape)) & ~dead
    explain_by_order(table, animal, when, look_for_deaths=study.form != "recoveries" and study.dead is None)
    caught, removed = np.zeros(shape, bool), np.zeros(len(ids), bool)
    caught[animal[alive], when[alive]] = True
    recovered = recoveries_of(table, dead, animal, when, caught) if of_deaths else None
    if (repeats := int(alive.sum() - caught.sum())) and study.sessions != "pool":
        table.warn(
            "repeated-capture",
            f"{how_many(repeats, 'row repeats', 'rows repeat')} an animal within an occasion. A repeat is no further "
            "capture.",
        )
    losses = {table.taken.get("occasion", table.taken.get("session", "")): timing.lost}
    if column := REMOVED.find(table):
        losses[column] = lost_on_capture(table)
    for column, lost in losses.items():
        if lost.any():
            last = shape[1] - 1 - caught[:, ::-1].argmax(1)
            table.refuse(
                column, lost & (when < last[animal]), "removes an animal that is caught again later. Correct it"
            )
            removed[animal[lost]] = True
    warn_of_reuse(table, animal)
    along = POSITION.read_if_found(table)
    spread: list[np.ndarray | None] = []
    clash = ""
    for values, absent, dtype in ((places, -1, np.int16), (along, np.nan, float)):
        spread.append(None if values is None else np.full(shape, absent, dtype))
        if values is not None and (grid := spread[-1]) is not None:
            known = (values != absent) & ~np.isnan(values) & alive
            grid[animal[known], when[known]] = values[known]
            for row in np.flatnonzero(known & (grid[animal, when] != values))[:1]:
                clash = (
                    f"{table.where(row)}: animal {quoted(ids[animal[row]])} is in two places on occasion "
                    f"{when[row] + 1}. Keep one row for each animal and occasion."
                )
    attributes, changes = _constant_attributes(table, group, animal, ids)
    traits, faults = traits_by_animal(table, attributes | changes, animal, ids)
    rows = Captures(
        histories=caught,
        counts=np.ones(len(ids), np.int64),
        removed=removed,
        unsampled=np.zeros(shape, bool),
        **vars(timing.occasions),
        names=(),
        attributes=attributes,
        traits=traits,
        faults=changes | faults,
        regions=regions,
        places=spread[0],
        positions=spread[1],
        clash=clash,
        recovered=recovered,
        last_interval=last_interval,
    )
    if study.form:
        rows = replace(rows, ids=np.array(ids), of_id=np.arange(len(ids)))
    return rows, lambda row: f"animal {quoted(ids[row])}"


def _constant_attributes(
    table: Table, group: str | None, animal: np.ndarray, ids: list[str]
) -> tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], dict[str, str]]:
    """The attributes that each animal keeps, and why each of the others is no covariate."""
    attributes, faults = {}, {}
    for column, (labels, codes) in attributes_of(table, group).items():
        own = np.full(len(ids), -1, codes.dtype)
        np.maximum.at(own, animal, codes)
        changes = np.flatnonzero((codes >= 0) & (codes != own[animal]))
        if not changes.size:
            attributes[column] = (labels, own)
            continue
        faults[column] = changing(table, column, ids[animal[changes[0]]], changes[0])
        change = f"{table.where(changes[0])}: animal {quoted(ids[animal[changes[0]]])} has more than one {column}."
        if column == group:
            raise InputError(f"{change} Correct it, or give the animals of each group their own ids.")
        if simplified(column) in ("group", "sex", "species", "grupo", "sexo", "especie"):
            table.warn(
                "trait-changes", f"{change} If ids are reused between groups, different animals have been merged."
            )
    return attributes, faults
