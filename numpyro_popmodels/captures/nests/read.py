"""Read nest records: MARK's five columns in a table, or its input file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import InputError, how_many, listing, quoted
from ...engine.record import Kind
from ...engine.spec.data import with_finding, with_used
from ...tables import dates as calendar
from ...tables import files
from ...tables.forms import NESTS
from ...tables.frames import is_frame
from ...tables.headers import SYNONYMS, simplified
from ...tables.reading import example_options, read_table, source_name
from ...tables.roles import Role, is_count
from ...tables.schema import Schema
from ...tables.selection import chosen_rows
from ...tables.table import FileLayout, Table
from ...tables.time_columns import read_times
from ..common.layout import used_columns
from ..data import MAX_OCCASIONS
from ..read import COVARIATES, GROUP, MARK_COVARIATES, arrange
from ..read.mark import without_comments
from ..read.tabular import attributes_of
from ..read.traits import traits_by_row
from .data import AGE_FOUND, Nests, nests_of
from .figures import nests_figure
from .layout import NestLayout

FOUND = Role("first_found", "the day on which the nest was found", ("firstfound", "found", "datefound", "dayfound"))
PRESENT = Role(
    "last_present", "the last day on which it was active", ("lastpresent", "lastactive", "lastalive", "lastseenactive")
)
CHECKED = Role("last_checked", "the last day on which it was checked", ("lastchecked", "lastcheck", "lastvisit"))
FATE = Role("fate", "1 for a nest that failed, and 0 for one that did not", ("fate", "failed", "outcome"), ranked=True)
FREQUENCY = Role(
    "freq",
    "the number of nests with each record",
    [name for name in SYNONYMS["freq"] if name.startswith("fr")],
    holds="counts",
    erratic=True,
    may_be=lambda table, column: simplified(column) in SYNONYMS["freq"] and is_count(table, column),
)
NEST = Role("id", "the nest's name", ("nest", *SYNONYMS["id"]), ranked=True)
AGE = Role("age_found", "the nest's age in days when it was found", ("agefound",), holds="amounts", gaps=True)
AGE_ON_DAY_1 = Role(
    "age_day1", "the age that it had, or would have had, on day 1", ("ageday1",), holds="numbers", gaps=True
)
SCHEMA = Schema(FOUND, PRESENT, CHECKED, FATE, FREQUENCY, NEST, AGE, AGE_ON_DAY_1, has_covariates=True)

_FAILED = ("1", "failed", "fail", "failure", "unsuccessful", "depredated", "predated", "destroyed", "abandoned", "lost")
_SURVIVED = ("0", "success", "successful", "hatched", "fledged", "active", "survived")
_MARK_COLUMNS = ("FirstFound", "LastPresent", "LastChecked", "Fate", "Freq")
_HEADING = re.compile(r"\s*nest\s+survival\s+group\s*=\s*([0-9]{1,3})\s*", re.IGNORECASE)
_MARK_RECORD = re.compile(r"\s*(?:[0-9]+\s+){4}[0-9][-+0-9.eE\s]*;")
_LEAP_YEAR = 366


def read_nests(
    source: files.Source,
    *,
    group: str | None = None,
    mark_covariates: Sequence[str] | None = None,
    covariates: "files.Source | None" = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Nests:
    """Read nest records from a CSV file, a workbook, a DataFrame or a MARK file.

    A table has `FirstFound`, `LastPresent` and `LastChecked`, as day numbers or dates; `Fate`, which is 1 for a nest
    that failed; and optionally `Freq`, `AgeFound` or `AgeDay1`, and covariates. A MARK file has the first five, in that
    order, and no header. Dates in several years become days of the season, and a covariate `season`.

    Args:
        group: The column that groups the nests; `group` for a MARK file.
        mark_covariates: Names for a MARK file's columns after the fifth; by default cov1, cov2, …
        covariates: For formulas, a table with a row for each day, by its number (`occasion`) or its date.
        columns: Column names by role, where they cannot be guessed.
        sheet: The sheet of a workbook.
        decimal: The decimal mark, where the file leaves it in doubt.
        missing: Codes that stand for a missing value.
        dates: "dmy", "mdy", "ymd" or "excel", where the dates can be read in two ways.
        where: By column, the value or values of the rows to keep.
    """
    covariates = example_options(source).get("covariates") if covariates is None else covariates
    layout = FileLayout(columns, sheet, decimal, missing, dates, where)
    table = _open(source, layout, {MARK_COVARIATES.name: mark_covariates})
    SCHEMA.check(table)
    group = GROUP.check(group) and table.named(str(group))
    (days, labels), failed = _days(table), _fates(table)
    _refuse_disorder(table, days, failed)
    counts = np.ones(len(table)) if (given := FREQUENCY.read_if_found(table)) is None else given
    if not counts @ (np.where(failed, days[2], days[1]) > days[0]):
        raise InputError(f"No nest in {table.name} was followed for a day or more. Check the days and the frequencies.")
    ages, ids = _ages(table, days[0], is_dated=not table.is_numeric(table.taken[FOUND.name])), NEST.find(table)
    if ids:
        repeated = (table.cells[ids].duplicated() & (table.cells[ids] != "")).to_numpy()
        table.doubt("repeated-id", ids, repeated, "occurs again. Each row was counted as another nest")
    attributes = attributes_of(table, group)
    traits, faults = traits_by_row(table, attributes)
    table.accounted |= {group: "group"} if group else {}
    names = [table.where(row).removeprefix(f"{table.name}, ") for row in range(len(table))]
    described = {"attributes": attributes, "traits": traits | ages, "faults": faults, "labels": labels}
    data = nests_of(days, failed, counts, names, **described, **SCHEMA.provenance(table))
    return with_finding(_arranged(data, group, covariates))


def _arranged(data: Nests, group: str | None = None, covariates: "files.Source | None" = None) -> Nests:
    arranged = arrange(data, group=group, covariates=covariates)
    assert isinstance(arranged, Nests)
    return arranged


def _open(source: files.Source, layout: FileLayout, options: Mapping[str, object]) -> Table:
    """Any file as a table. A MARK file is given the names of its columns."""
    if isinstance(source, Table):
        return source.copy()
    named = MARK_COVARIATES.check(options.get(MARK_COVARIATES.name)) or ()
    content, name = None if is_frame(source) else files.read_bytes(source), source_name(source)
    if content and not files.is_workbook(content):
        text = files.decode(content, name)[0]
        if (
            name.lower().endswith(".inp")
            or text.lstrip().startswith("/*")
            or _MARK_RECORD.match(text)
            or _HEADING.match(text)
        ):
            return chosen_rows(_from_mark(without_comments(text, name)[0], name, named, layout), layout.where)
    if named:
        raise InputError(f"{name} is a table, whose header names its covariates. Drop --mark-covariates.")
    return read_table(source, layout, content, forms=(NESTS,))


def _from_mark(body: str, name: str, named: Sequence[str], layout: FileLayout) -> Table:
    *chunks, tail = body.split(";")
    rows, groups, lines, group, line = list[list[str]](), [], [], "1", 1
    for chunk in chunks:
        line += chunk.count("\n")
        if heading := _HEADING.fullmatch(chunk):
            group = heading[1]
        elif fields := chunk.split():
            if len(fields) < len(_MARK_COLUMNS) or (rows and len(fields) != len(rows[0])):
                raise InputError(
                    f"{name}, line {line}: {quoted(' '.join(fields))} is not one nest's record like the rest. Each has "
                    f"{listing(_MARK_COLUMNS)}, the same number of covariates, and a closing semicolon."
                )
            rows.append(fields)
            groups.append(group)
            lines.append(line)
    if tail.strip() or not rows:
        raise InputError(f"{name} does not end with a nest's record and its semicolon. Put notes between /* and */.")
    count = len(rows[0]) - len(_MARK_COLUMNS)
    titles = [*_MARK_COLUMNS, *(named or (f"cov{number}" for number in range(1, count + 1)))]
    if len({*titles, "group"}) != len(rows[0]) + 1 or len(titles) != len(rows[0]):
        raise InputError(
            f"{name} has {how_many(count, 'covariate')}. Give each a name of its own in --mark-covariates."
        )
    frame = pd.DataFrame(rows, columns=titles).assign(**({"group": groups} if len(set(groups)) > 1 else {}))
    table = read_table(frame, replace(layout, where=None, decimal="."), forms=(NESTS,))
    table.name = table.file = name
    table.reshape(table.cells.set_axis(lines))
    if count and not named:
        table.note(
            "mark-covariates",
            f"A formula knows its {how_many(count, 'covariate')} as {listing(titles[len(_MARK_COLUMNS) :], 3)}; "
            "--mark-covariates names them. Name one AgeDay1 or AgeFound, to use Age.",
        )
    return table


def _days(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """The three days of each nest, from 0; and if they are dates of one season, each day's date."""
    columns = [role.require(table) for role in (FOUND, PRESENT, CHECKED)]
    are_numbers = all(table.is_numeric(column) for column in columns) and not table.layout.dates
    if are_numbers and (days := np.stack([table.numbers(c, sign="positive", whole=True) for c in columns])).max() < 1e7:
        problem = (
            f"is over the limit of {MAX_OCCASIONS:,} days. Count from the season's first day; or give --dates excel"
        )
        for column, own in zip(columns, days):
            table.refuse(column, own > MAX_OCCASIONS, problem)
        return days.astype(int) - 1, ()
    times = _read_together(table, columns)
    season = _seasons(times[0])
    if np.ptp(season) == 0:
        days = times - times[0].min()
        table.note("first-day", f"Day 1 is {calendar.iso(times[0].min())}, on which the first nest was found.")
        labels = tuple(calendar.iso(times[0].min() + day) for day in range(min(days.max() + 1, MAX_OCCASIONS)))
    else:
        since = times - np.array([calendar.ordinal(int(year), 1, 1) for year in season])
        days, labels = since - since[0].min(), ()
        name = next(each for each in ("season", "season_begun", "season_by_date") if each not in table.cells)
        table.reshape(table.cells.assign(**{name: pd.Categorical(season.astype(str))}))
        table.note(
            "first-day",
            f"The dates fall in {len(set(season))} seasons, whose first years are the covariate {name}. In each, day 1 "
            f"is day {since[0].min() + 1} of that year.",
        )
    table.refuse(columns[2], days[2] >= MAX_OCCASIONS, f"is over {MAX_OCCASIONS:,} days into the season. Correct it")
    return days, labels


def _read_together(table: Table, columns: list[str]) -> np.ndarray:
    """The dates in some columns as day numbers, (columns, rows). One order of day and month serves them all."""
    for column in columns:
        table.refuse(column, table.missing(column)[table.distinct(column)[0]], "is missing. Fill it in")
    stacked, title = table.copy(), " or ".join(columns)
    stacked.reshape(
        pd.DataFrame({title: pd.concat([table.cells[column].astype(str) for column in columns])}, dtype="category")
    )
    times = read_times(stacked, title)
    if times.unit != "day":
        raise InputError(f"{table.name}: {title} holds no days. Give day numbers from 1, or whole dates.")
    table.warnings += [each for each in stacked.warnings if each not in table.warnings]
    return np.floor(times.by_row).astype(int).reshape(len(columns), -1)


def _seasons(found: np.ndarray) -> np.ndarray:
    """The year in which each nest's season began. A season begins after the longest part of the year with no find."""
    years = calendar.years_of(found).astype(int)
    of_year = found - np.array([calendar.ordinal(int(year), 1, 1) for year in years])
    days = np.unique(of_year)
    first = days[np.diff(days, prepend=days[-1] - _LEAP_YEAR).argmax()]
    return np.asarray(years - (of_year < first))


def _fates(table: Table) -> np.ndarray:
    column = FATE.require(table)
    codes, texts = table.distinct(column)
    words = np.array([text.casefold().removesuffix(".0") for text in texts])
    if simplified(column) == "failed":
        words = np.select([np.isin(words, ("yes", "true")), np.isin(words, ("no", "false"))], ["1", "0"], words)
    problem = (
        "is no fate. Write 1 for a nest that failed, and 0 for one that succeeded or was still active. If a fate is "
        "unknown, write 0, and end the record on the last day that the nest was active"
    )
    table.refuse(column, ~np.isin(words, _FAILED + _SURVIVED)[codes], problem)
    return np.isin(words, _FAILED)[codes]


def _refuse_disorder(table: Table, days: np.ndarray, failed: np.ndarray) -> None:
    found, present, checked = days
    of_present, of_checked, of_fate = (table.taken[role.name] for role in (PRESENT, CHECKED, FATE))
    table.refuse(of_present, present < found, "is before the nest was found. Correct it")
    table.refuse(of_checked, checked < present, "is before the last day on which the nest was active. Correct it")
    problem = (
        "is also the last day on which this failed nest was active. Give the later day on which it was found failed"
    )
    if failed.any() and (checked == present)[failed].all():
        problem += f"; or, if {quoted(of_fate)} is 1 for success, reverse it, since here 1 means failed"
    table.refuse(of_checked, failed & (checked == present), problem)
    table.doubt(
        "checked-after-success",
        of_checked,
        ~failed & (checked > present),
        "is after the last active day of a nest that did not fail. Only the days up to that one were counted, so it "
        "should be the day of hatching or fledging, or else survival is a little too low",
    )


def _ages(table: Table, found: np.ndarray, is_dated: bool) -> dict[str, np.ndarray]:
    """The age of each nest when it was found, if the file gives it in either way."""
    ages, on_day_1 = AGE.read_if_found(table), AGE_ON_DAY_1.read_if_found(table)
    if on_day_1 is None:
        return {} if ages is None else {AGE_FOUND: ages}
    column, implied = table.taken[AGE_ON_DAY_1.name], on_day_1 + found
    if ages is not None:
        problem = f"does not agree with {quoted(table.taken[AGE.name])}, which was used. Correct one of them"
        table.doubt("ages-disagree", column, (np.abs(implied - ages) > 0.5) & (not is_dated), problem)
        return {AGE_FOUND: ages}
    table.refuse(column, implied < 0, "makes the nest's age negative when it was found. Correct it, or give AgeFound")
    if is_dated:
        table.warn(
            "ages-by-date",
            f"{quoted(column)} was taken as the age on the day of the first find. If it is that on another day, give "
            "AgeFound instead.",
        )
    return {AGE_FOUND: implied}


NESTS_KIND = Kind(
    Nests,
    read_nests,
    (GROUP, MARK_COVARIATES, COVARIATES),
    (GROUP.name, COVARIATES.name),
    _arranged,
    table=_open,
    account=lambda data, options: with_used(data, used_columns(NestLayout, data, options)),
    figure=nests_figure,
)
