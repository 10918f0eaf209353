"""Read capture data in any of its forms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, update_wrapper
from typing import Any, Literal, get_args

import numpy as np

from ..._errors import InputError, how_many, listing, quoted, unknown
from ...engine.record import Kind
from ...engine.spec.data import with_finding, with_used
from ...engine.spec.options import Option, number, several
from ...tables import files
from ...tables.covariates import read_covariates
from ...tables.forms import FREQUENCIES
from ...tables.frames import is_frame
from ...tables.headers import names_a, simplified
from ...tables.keys import DataNames
from ...tables.notices import Notice, as_notice
from ...tables.reading import example_options, read_table, source_name
from ...tables.selection import chosen_rows
from ...tables.table import FileLayout, Table
from ..common.ages import with_age_notice
from ..common.data_figure import captures_figure
from ..common.layout import Builder, used_columns
from ..common.spacing import DAYS_IN, in_unit, with_skipped
from ..common.sufficiency import refuse_summary
from ..data import MAX_OCCASIONS, MOVING_FORMS, Captures, Form, Summary, tallied
from ..events.pattern import PatternSource
from .codes import with_codes_read
from .events import PATTERN, with_pattern
from .mark import looks_like_mark, read_mark, robust_warnings
from .places import read_region_visits, with_edges, with_visits
from .ringing import ringing_columns
from .roles import HISTORY, NO_CODE, Study
from .tabular import read_tabular

GROUP = Option("group", "the column that groups the animals, each group with its own N", str, metavar="COLUMN")
INTERVALS = Option(
    "intervals",
    "time between occasions, with 0 within a session of a robust design; phi is per unit of it",
    several(number(0)),
    metavar="1,2,0.5",
)
TIME_UNIT = Option(
    "time_unit", "the unit of time for survival and ages; dates are converted to it", choices=tuple(DAYS_IN)
)
SKIPPED = Option(
    "skipped",
    "for each interval, how many occasions or sessions were left out in it; animals move at those too",
    several(number(0, MAX_OCCASIONS, whole=True)),
    metavar="0,1,0",
)
UNSAMPLED = Option("unsampled", "occasions on which nobody looked", several(number(1, whole=True)), metavar="3,5")
OCCASIONS = Option(
    "occasions", "number of occasions; restores lost leading zeros", number(2, MAX_OCCASIONS, whole=True), metavar="T"
)
MARK_GROUPS = Option("mark_groups", "number of frequency columns in a MARK file", number(1, whole=True), metavar="N")
MARK_COVARIATES = Option("mark_covariates", "names for a MARK file's covariates", several(), metavar="mass,wing")
COVARIATES = Option("covariates", "for formulas, a table with a row for each occasion, year or region", metavar="FILE")
SESSIONS = Option(
    "sessions", "for visits within sessions or years: pool each session, or keep each visit", choices=("pool", "each")
)
BLANKS = Option("blanks", "what a blank in an occasion's column means", choices=("zero", "unsampled"))
VISITS = Option("visits", "a row for each region, with a 0/1 column for each occasion", metavar="FILE")
EDGES = Option("edges", "where the habitat starts, is cut and ends", several(number()), metavar="0,30,60")
DEAD = Option("dead", "the code that means found dead, or none if every code is a living animal's", str, metavar="CODE")
LAYOUT = Option(
    "layout",
    "of histories: MARK's live-dead pairs (default), or a digit a year, where a second entry is a recovery",
    choices=("pairs", "years"),
)
_FORM = Option("form", "", choices=get_args(Form))


def read_captures(
    source: files.Source,
    *,
    form: Form | None = None,
    group: str | None = None,
    intervals: Sequence[float] | None = None,
    time_unit: Literal["year", "month", "week", "day"] | None = None,
    skipped: Sequence[int] | None = None,
    unsampled: Sequence[int] | None = None,
    occasions: int | None = None,
    mark_groups: int | None = None,
    mark_covariates: Sequence[str] | None = None,
    covariates: "files.Source | None" = None,
    sessions: Literal["pool", "each"] | None = None,
    blanks: Literal["zero", "unsampled"] | None = None,
    dead: str | int | None = None,
    layout: Literal["pairs", "years"] | None = None,
    pattern: PatternSource | None = None,
    visits: "files.Source | None" = None,
    edges: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Captures:
    """Read capture histories from a MARK file, a CSV file, a workbook or a DataFrame.

    A table has a `ch` column (with optional `freq` and `region`), a 0/1 column for each occasion, or a row for
    each capture (`id`, `occasion`, and optional `region`, `position` and `removed`). It may also be a summary: an
    m-array, Schnabel's totals, a matrix of recoveries, or the animals at risk and the deaths in each interval.

    Args:
        form: "states" for multi-state, "sessions" for robust-design, or "recoveries" for live-dead. A fit that is
            given a file chooses this itself.
        group: The column that groups the animals; `group` for a MARK file. They are pooled without it.
        intervals: The time from each occasion to the next.
        time_unit: The unit of time for survival and ages. Intervals that come from dates or years are converted to it,
            and any others are taken to be in it.
        skipped: For multi-state and robust-design, how many occasions or sessions were left out in each interval that
            is not 0. Years and dates show this themselves.
        unsampled: Occasions, from 1, on which nobody looked.
        occasions: The number of occasions. It restores leading zeros that a spreadsheet stripped from `ch`.
        mark_groups: How many of a MARK file's columns are frequencies.
        mark_covariates: Names for the columns that follow those; by default cov1, cov2, …
        covariates: For formulas, a table whose rows are matched by occasion, year or site, under any header.
        sessions: For visits within sessions or years: make each session one occasion, or each visit.
        blanks: What a blank in an occasion's column means.
        dead: The code that means found dead. With states, those records are recoveries. A model without recoveries
            leaves them out, and takes every other code for a capture. "none" says that every code is a living animal's.
        layout: For recoveries: "pairs" of digits, as in MARK; or "years", a digit for each, in which an animal's second
            entry is a death in the year before.
        pattern: For multi-event, its states, events and matrices: a TOML file, "example:NAME", or a dictionary.
        visits: For the regional model, a table of each region's name and a 0/1 column for each occasion.
        edges: For the spatial model, where the habitat starts, is cut and ends.
        columns: Column names by role, where they cannot be guessed.
        sheet: The sheet of a workbook.
        decimal: The decimal mark, where the file leaves it in doubt.
        missing: Codes that stand for a missing value.
        dates: "dmy", "mdy", "ymd" or "excel", where the dates can be read in two ways.
        where: By column, the value or values of the rows to keep.
    """
    occasions, mark_groups, group = (OCCASIONS.check(occasions), MARK_GROUPS.check(mark_groups), GROUP.check(group))
    visits = example_options(source).get("visits") if visits is None else visits
    edges = example_options(source).get("edges") if edges is None else edges
    covariates = example_options(source).get("covariates") if covariates is None else covariates
    pattern = example_options(source).get("pattern") if pattern is None else pattern
    file_layout = FileLayout(columns, sheet, decimal, missing, dates, where)
    if (form := _FORM.check(form) or ("states" if pattern is not None else None)) == "sessions" and sessions:
        raise InputError("A robust design keeps both the sessions and their occasions. Drop --sessions.")
    if layout and form != "recoveries" and (layout, form, dead) != ("pairs", "states", None):
        raise InputError(
            "layout is that of histories with recoveries. Give form='recoveries' too, or drop it. With states it can "
            "only be pairs, without a code for the dead."
        )
    if pattern is not None and (form != "states" or dead or layout):
        raise InputError("A pattern says what every code means. Drop form, dead and layout.")
    pattern = PATTERN.check(pattern)
    codes = (NO_CODE if pattern else DEAD.check(dead), LAYOUT.check(layout), bool(pattern))
    study = Study(occasions, group, SESSIONS.check(sessions), BLANKS.check(blanks), form, *codes)
    data = _open(source, file_layout, study, mark_groups, MARK_COVARIATES.check(mark_covariates))
    if isinstance(data, Captures) and where:
        data = _as_table(data, file_layout, study)
    elif isinstance(data, Captures) and study.has_codes and data.places is not None:
        data = with_codes_read(data, study)
    chosen = data.chosen if isinstance(data, Table) else {}
    if isinstance(data, Table):
        if form != "sessions":
            data.warnings += [each for each in robust_warnings(data.file) if each not in data.warnings]
        data = read_tabular(data, study)
    elif sessions:
        raise InputError(f"The histories in {data.source} show no sessions. Drop --sessions, and give --intervals.")
    data = arrange(
        _without_empty(data), group, intervals, unsampled, visits, edges, covariates, form, time_unit, skipped, pattern
    )
    return with_finding(_of_one_site(data, chosen))


def open_as_table(source: files.Source, layout: FileLayout) -> Table | None:
    """A file of captures as a table that `read_captures` accepts; None if it is a MARK file."""
    opened = _open(source, layout, Study(None), None, None)
    return opened if isinstance(opened, Table) else None


def holds_ringing(table: Table) -> bool:
    """Whether a table has a row for each ringed animal, with its times of ringing and of any recovery."""
    return not HISTORY.named(table) and ringing_columns(table.copy(), None) is not None


def _of_one_site(data: Captures, chosen: Mapping[str, Sequence[str]]) -> Captures:
    """If --where or --by has kept one region, and so spent its column, keep that region's covariates."""
    sites = [values[0] for column, values in chosen.items() if len(values) == 1 and names_a(column, "region")]
    if not sites or data.regions or "region" not in data.covariates:
        return data
    if not (own := data.covariates["region"] == sites[0]).any():
        raise InputError(f"--covariates has no row for the region {quoted(sites[0])}. Add it.")
    return replace(data, covariates={name: values[own] for name, values in data.covariates.items() if name != "region"})


def _open(
    source: files.Source,
    layout: FileLayout,
    study: Study,
    mark_groups: int | None,
    named: Sequence[str] | None,
) -> Captures | Table:
    """Read a MARK file as captures, and anything else as a table."""
    if isinstance(source, Table):
        return source.copy()
    content, name = None if is_frame(source) else files.read_bytes(source), source_name(source)
    if content and not files.is_workbook(content):
        text, assumed = files.decode(content, name)
        if name.lower().endswith(".inp") or looks_like_mark(text):
            data = read_mark(text, name, study, mark_groups, named or ())
            return replace(data, notices=(*assumed, *data.notices))
        del text
    if named:
        raise InputError(f"{name} is a table, whose header names its covariates. Drop --mark-covariates.")
    if mark_groups:
        raise InputError(f"{name} is a table, not a MARK file. Use --group COLUMN instead of --mark-groups.")
    return read_table(source, layout, content, histories=True, forms=(FREQUENCIES,))


def _as_table(data: Captures, layout: FileLayout, study: Study) -> Table:
    """A MARK file as the columns ch, freq and group, whose rows can be chosen. Any codes are still the file's own."""
    rows = (replace(data, form="states") if study.has_codes else data).to_frame()
    table = read_table(rows.sort_values("group", key=lambda group: group.astype(int), kind="stable"), FileLayout())
    table.name = table.file = data.source
    table.notices, table.warnings = list(map(as_notice, data.notices)), list(map(as_notice, data.warnings))
    return chosen_rows(table, layout.where)


def _table(form: Form | None, source: files.Source, layout: FileLayout, options: Mapping[str, Any]) -> Table:
    occasions, dead, pairs, groups, named = (
        each.check(options.get(each.name)) for each in (OCCASIONS, DEAD, LAYOUT, MARK_GROUPS, MARK_COVARIATES)
    )
    has_pattern = options.get(PATTERN.name) is not None
    study = Study(occasions, form=form, dead=NO_CODE if has_pattern else dead, layout=pairs, has_pattern=has_pattern)
    opened = _open(source, layout, study, groups, named)
    return opened if isinstance(opened, Table) else _as_table(opened, layout, study)


def _without_empty(data: Captures) -> Captures:
    empty = ~data.histories.any(1)
    is_said = any(as_notice(each).code == "lost-on-capture" for each in data.notices)
    if data.removed.any() and not (data.summary or is_said):
        lost = (
            f"{how_many(data.counts[data.removed].sum(), 'animal was', 'animals were')} taken as lost on the last "
            "capture."
        )
        data = replace(data, notices=(*data.notices, Notice("lost-on-capture", lost)))
    if not empty.any():
        return data
    warning = (
        f"{how_many(data.counts[empty].sum(), 'animal was', 'animals were')} left out for a history of all zeros, as "
        f"at {data.names[np.argmax(empty)]}: an animal that was never caught is not part of the sample."
    )
    return tallied(
        replace(data, counts=data.counts * ~empty, warnings=(*data.warnings, Notice("empty-histories", warning))),
        data.names.__getitem__,
    )


def arrange(
    data: Captures,
    group: str | None = None,
    intervals: Sequence[float] | None = None,
    unsampled: Sequence[int] | None = None,
    visits: "files.Source | None" = None,
    edges: Sequence[float] | None = None,
    covariates: "files.Source | None" = None,
    form: Form | None = None,
    time_unit: str | None = None,
    skipped: Sequence[int] | None = None,
    pattern: PatternSource | None = None,
) -> Captures:
    """Apply the options that say how captures already read were collected."""
    if pattern is not None:
        data = _without_empty(with_pattern(data, PATTERN.check(pattern)))
    if group is not None:
        data = _grouped(data, str(group))
    if intervals is not None:
        data = _spaced(data, np.array(INTERVALS.check(intervals)), form)
    if time_unit is not None:
        data = in_unit(data, TIME_UNIT.check(time_unit))
    if skipped is not None:
        data = with_skipped(data, np.array(SKIPPED.check(skipped)))
    for occasion in UNSAMPLED.check(unsampled) or ():
        if occasion > data.occasions or data.histories[:, occasion - 1].any():
            cause = "does not exist" if occasion > data.occasions else "has captures"
            raise InputError(f"Occasion {occasion} {cause}, so it cannot be unsampled. Correct --unsampled.")
        data = replace(data, unsampled=data.unsampled | (np.arange(data.occasions) == occasion - 1))
    if covariates is not None:
        names = DataNames(data.roles, data.regions, data.labels, data._session_labels)
        columns, faults, notices, warnings = read_covariates(covariates, names)
        data = replace(
            data,
            covariates=columns,
            faults=data.faults | faults,
            notices=(*data.notices, *notices),
            warnings=(*data.warnings, *warnings),
        )
    if edges is not None:
        data = with_edges(data, np.array(EDGES.check(edges), dtype=float))
    return data if visits is None else with_visits(data, *read_region_visits(visits))


def _spaced(data: Captures, gaps: np.ndarray, form: Form | None) -> Captures:
    # The last occasion may be followed by an interval in which animals are found dead.
    followed = data.recovered is not None and (data.last_interval > 0 or len(gaps) == data.occasions)
    if len(gaps) != data.occasions - 1 + followed:
        where = (
            f"{data.occasions}, counting the one after the last" if followed else f"{data.occasions - 1} between them"
        )
        raise InputError(
            f"{len(gaps)} intervals were given ({listing(f'{gap:g}' for gap in gaps)}), but {data.occasions} "
            f"occasions have {where}. Give one for each."
        )
    if form != "sessions":
        _refuse_sessions(gaps[: data.occasions - 1])
    # What the file suggested of the spacing no longer holds.
    warnings = tuple(each for each in data.warnings if form is None or as_notice(each).code != "intervals-assumed")
    unknown_spacing: dict[str, Any] = {"step": "", "step_days": 0.0, "time_unit": None, "skipped": None}
    data = replace(data, intervals=gaps[: data.occasions - 1], warnings=warnings, **unknown_spacing)
    return replace(data, last_interval=float(gaps[-1])) if followed else data


def _refuse_sessions(intervals: np.ndarray) -> None:
    if not intervals.all():
        raise InputError(
            "The intervals must be above 0 for this model. A zero joins two occasions in one session: for such data, "
            "fit robust-design (in Python, read them with form='sessions')."
        )


def _grouped(data: Captures, group: str) -> Captures:
    matches = [name for name in data.attributes if name == group]
    matches = matches or [name for name in data.attributes if simplified(name) == simplified(group)]
    if len(matches) != 1:
        raise unknown("group column", group, data.attributes)
    codes = data.attributes[matches[0]][1]
    if (codes < 0).any():
        raise InputError(
            f"{data.source}, {data.names[np.argmin(codes)]}: the {quoted(matches[0])} is missing. Drop --group and put "
            f"{matches[0]} in the formulas, where a model of abundance sums it out; or give such animals a group of "
            "their own, such as 'unknown'."
        )
    return replace(data, group=matches[0])


def captures_with(
    *more: Option,
    form: Form | None = None,
    layout: Builder[Any] | None = None,
    summaries: Sequence[Summary] = (),
    adapt: Callable[[Captures, Mapping[str, Any]], Captures] = lambda data, _: data,
) -> Kind:
    """Capture histories as a model's kind of data, with any further options of the reader that the model uses.

    Args:
        layout: Lays the model out, to tell which columns its formulas use.
        summaries: The forms of summarised data that are sufficient for the model.
        adapt: From data and the model's options to the data as those options say that they are meant.
    """

    has_recoveries = form in ("recoveries", "states") and PATTERN not in more

    def account(data: Captures, options: Mapping[str, Any]) -> Captures:
        if form != "sessions":
            _refuse_sessions(data.intervals)
        if data.recovered is not None and not has_recoveries:
            model = "multi-state" if data.form == "states" else "live-dead"
            raise InputError(f"{data.source} holds recoveries, which this model would ignore. Fit {model}.")
        refuse_summary(data, summaries, options)
        data = with_age_notice(adapt(data, options), options)
        return with_used(data, used_columns(layout, data, options))

    late = (GROUP, INTERVALS, TIME_UNIT, *[SKIPPED] * (form in MOVING_FORMS), UNSAMPLED, COVARIATES)
    pooling = () if form == "sessions" else (SESSIONS,)
    codes = (DEAD, LAYOUT) if has_recoveries else () if PATTERN in more else (DEAD,)
    options = (*late, OCCASIONS, MARK_GROUPS, MARK_COVARIATES, *pooling, BLANKS, *codes, *more)
    return Kind(
        Captures,
        update_wrapper(partial(read_captures, form=form), read_captures),
        options,
        tuple(option.name for option in (*late, *more)),
        partial(arrange, form=form),
        table=partial(_table, form),
        account=account,
        figure=captures_figure,
    )
