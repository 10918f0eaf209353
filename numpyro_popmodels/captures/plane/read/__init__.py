"""Read detections at traps, with the table of traps and any mask."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from ...._errors import InputError, how_many, listing, quoted
from ....engine.record import Kind
from ....engine.spec.data import with_finding, with_used
from ....engine.spec.formulas.syntax import is_formula, parse
from ....engine.spec.options import POSITIVE, Option, number, several
from ....tables import files
from ....tables.accounting import LABEL
from ....tables.covariates import read_covariates, spare_columns
from ....tables.deployments import TRAP, TRAP_NAME
from ....tables.flags import is_binary, is_flag, said_yes
from ....tables.headers import simplified
from ....tables.keys import DataNames
from ....tables.kinds import first_rows
from ....tables.reading import example_options
from ....tables.schema import Schema, share_columns
from ....tables.table import FileLayout, Table
from ...read.fates import lost_on_capture
from ...read.traits import traits_by_animal
from ..data import Detections
from ..maps import traps_figure
from ..masks import nearest
from .activity import without_idle_traps
from .animals import detected_animals
from .camtrap import apply_standards
from .coordinates import coordinate_columns, on_grid, read_points
from .occasions import MAX_OCCASIONS, Timing, calendar_of, clock_time, pooled
from .roles import DETECTED, HABITAT, OF_DETECTIONS, OF_MASK, OF_TRAPS, is_named_habitat
from .secr import of_captures, of_mask, of_traps, open_table, with_places_for_traps
from .traps import Traps, read_traps, trap_covariates

Unit = Literal["m", "km", "ft", "yd", "mi", "cm", "mm", "inch", "degrees"]
_AT_TRAP = 1.0  # metres, within which a detection's coordinates are a trap's

TRAPS = Option("traps", "a row for each trap: its name, x and y, and any usage or dates", metavar="FILE")
MASK = Option("mask", "the centres of the cells of habitat, with any covariates", metavar="FILE")
UNIT = Option(
    "unit", "that of the coordinates (default m, unless their header or values show another)", choices=get_args(Unit)
)
OCCASIONS = Option(
    "occasions", "occasions in each session", several(number(1, MAX_OCCASIONS, whole=True)), metavar="9,10"
)
OCCASION_DAYS = Option(
    "occasion_days", "with dates, the days that make one occasion (default 1)", number(1, 1000, whole=True), metavar="N"
)
DAY_STARTS = Option(
    "day_starts", "with dates, when a day starts; noon keeps a night whole", clock_time, metavar="12:00"
)
INTERVALS = Option("intervals", "time between sessions; phi is per unit of it", several(POSITIVE), metavar="1,2")
COVARIATES = Option("covariates", "for formulas, a table with a row for each occasion or session", metavar="FILE")


def read_detections(
    source: files.Source,
    *,
    traps: "files.Source | None" = None,
    mask: "files.Source | None" = None,
    unit: Unit | None = None,
    occasions: int | Sequence[int] | None = None,
    occasion_days: int | None = None,
    day_starts: str | None = None,
    intervals: Sequence[float] | None = None,
    covariates: "files.Source | None" = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Detections:
    """Read detections of known animals at traps, from a table or one of secr's text files.

    There is a row for each detection: `id`, `trap` or `station`, `occasion` or a date, and an optional `session`.

    Args:
        traps: A table of `trap`, `x` and `y` (or `longitude` and `latitude`), with any covariates. When each worked is
            in `usage`, a column for each occasion, or the dates `start` and `end`.
        mask: A table of the centres of the cells of habitat, with any covariates.
        unit: The unit of the coordinates.
        occasions: How many each session has, if the last ones caught nothing.
        occasion_days: With dates, the days that make one occasion.
        day_starts: With dates and clock times, when a day starts, as "12:00" for animals that are out at night.
        intervals: The time from each session to the next.
        covariates: For formulas, a table whose rows are matched by a column `occasion`, `session` or `year`.
        columns: Column names by role, where they cannot be guessed.
        sheet: The sheet of a workbook.
        decimal: The decimal mark, where the file leaves it in doubt.
        missing: Codes that stand for a missing value.
        dates: "dmy", "mdy", "ymd" or "excel", where the dates can be read in two ways.
        where: By column, the value or values of the rows to keep.
    """
    traps = example_options(source).get("traps") if traps is None else traps
    layout, unit, timing = (
        FileLayout(columns, sheet, decimal, missing, dates, where),
        UNIT.check(unit),
        Timing(OCCASIONS.check(occasions), OCCASION_DAYS.check(occasion_days), DAY_STARTS.check(day_starts)),
    )
    table, beside = open_table(source, layout, of_captures), FileLayout(None, None, decimal, missing, dates)
    if traps is None:
        raise InputError(
            "Give the table of traps, as --traps FILE, with the columns trap, x and y. It must list those that caught "
            "nothing too."
        )
    of_places = open_table(traps, beside, of_traps)
    cells = None if mask is None else open_table(mask, beside, of_mask)
    tables = [(table, OF_DETECTIONS), (of_places, OF_TRAPS), *([(cells, OF_MASK)] if cells else [])]
    share_columns(table.layout.columns, tables)
    apply_standards(table, of_places)
    known = read_traps(of_places, table, unit)
    data = _detections(table, known, timing)
    if cells is not None:
        data = _with_mask(data, cells, known)
    return with_finding(arrange(data, intervals, covariates))


def _noting(data: Detections, table: Table, schema: Schema, faults: Mapping[str, str]) -> Detections:
    """Add what was assumed in reading a further table."""
    said = schema.provenance(table)
    said["roles"] = [(column, role) for column, role in said["roles"] if role != "usage"]
    notes = {name: (*getattr(data, name), *said[name]) for name in ("notices", "warnings", "roles")}
    return replace(data, faults=data.faults | dict(faults), **notes)  # type: ignore[arg-type]


def _at_traps(traps: Traps, points: np.ndarray) -> np.ndarray:
    """The trap at each of some points in the file's own coordinates, or -1."""
    distances, trap = nearest(traps.frame.metres(points), traps.positions)
    return np.where(distances < _AT_TRAP, trap, -1)


def _named_traps(table: Table, traps: Traps) -> tuple[str, np.ndarray]:
    """The column that tells each detection's trap, and the first trap that it may mean."""
    with_places_for_traps(table, lambda points: _at_traps(traps, points) >= 0)
    own = TRAP_NAME.require(traps.table)
    column = TRAP.find(table) or next((each for each in table.unused if simplified(each) == simplified(own)), None)
    if column is None and (pair := coordinate_columns(table)):
        is_real = _is_real(table, np.zeros(len(table), bool))
        real = replace(table, cells=table.cells[is_real])
        trap = np.full(len(table), -1)
        trap[is_real] = _at_traps(traps, read_points(real, traps.frame.unit))
        return pair[0], trap
    if column is None:
        shown = [c for c in table.unused if table.is_text(c) and set(table.distinct(c)[1]) <= set(traps.names)]
        if not shown:
            raise InputError(
                f"{table.name} does not say at which trap each detection was; its columns are "
                f"{listing(map(quoted, table.cells))}. Name that column with --column trap=NAME."
            )
        column = TRAP.take_by_values(table, TRAP.only(table, shown))
    if pair := coordinate_columns(table.copy()):
        table.accounted |= dict.fromkeys(pair, LABEL)
    codes, texts = table.distinct(TRAP.take(table, column))
    places = {name: place for place, name in reversed(list(enumerate(traps.names)))}
    # The detections may name a deployment or a camera, which the table of traps lists beside its station.
    for key in (each for each in traps.table.unused if simplified(each) == simplified(column)):
        row, keys = traps.table.distinct(key)
        if not set(texts) <= set(places) and (traps.of_row[first_rows(row)][row] == traps.of_row).all():
            places = dict(zip(keys, traps.of_row[first_rows(row)].tolist()))
            traps.table.accounted[key] = "what the detections name"
    return column, np.array([places.get(text, places.get(text.removesuffix(".0"), -1)) for text in texts])[codes]


def _is_real(table: Table, has_trap: np.ndarray) -> np.ndarray:
    """Whether each row is no stand-in. secr marks a session that caught nothing with the id NONE."""
    is_none = (table.cells == "NONE").to_numpy()
    return ~is_none.any(1) | (has_trap & ~is_none[:, :2].any(1))


def _times_detected(table: Table) -> np.ndarray:
    """How many detections each row stands for."""
    if (column := DETECTED.find(table)) is None:
        return np.ones(len(table), int)
    times = said_yes(table, column) if is_binary(table, column) else DETECTED.read(table)
    table.refuse(
        column, times.cumsum() > files.MAX_ROWS, f"brings the detections to over {files.MAX_ROWS:,}. Correct it"
    )
    return times.astype(int)


def _detections(table: Table, traps: Traps, timing: Timing) -> Detections:
    column, trap = _named_traps(table, traps)
    calendar, real = calendar_of(table, traps, trap, timing), _is_real(table, trap >= 0)
    table.keep(real)
    times = _times_detected(table)
    table.keep(times > 0)
    if not len(table):
        raise InputError(f"{table.name} holds no detection.")
    trap, occasion, lost = (each[real][times > 0] for each in (trap, calendar.occasion, calendar.lost))
    like = {simplified(name).lstrip("0"): name for name in traps.names}
    for row in np.flatnonzero(trap < 0)[:1]:
        twin = like.get(simplified(table.cells[column].iloc[row]).lstrip("0"))
        remedy = f"If it is {quoted(twin)}, spell them alike" if twin else "Correct it, or add the trap there"
        table.refuse(column, trap < 0, f"is no trap of {traps.table.name}. {remedy}")
    calendar = without_idle_traps(traps, calendar, trap)
    for other, name in enumerate(traps.names):  # of the places that a trap was moved between, the one then in use
        if (first := traps.names.index(name)) != other:
            trap = np.where((trap == first) & (calendar.usage[other, occasion] > 0), other, trap)
    problem = f"was not working then, according to {traps.table.name}. Correct the time, or the trap's usage or dates"
    table.refuse(column, (occasion < 0) | (calendar.usage[trap, occasion] == 0), problem)
    lost = lost | lost_on_capture(table)
    session = np.repeat(np.arange(len(calendar.lengths)), calendar.lengths)
    animal, ids = detected_animals(table, session[occasion], traps.positions[trap])
    end = np.full(len(ids), len(session))
    np.minimum.at(end, animal[lost], occasion[lost])
    again = (occasion > end[animal]) & (session[occasion] == np.append(session, -1)[end[animal]])
    table.refuse(table.taken["id"], again, "is detected after it was lost on capture. Correct one of the two")
    (traits, faults), (covariates, trap_faults) = traits_by_animal(table, (), animal, ids), trap_covariates(traps)
    if timing.occasion_days:
        calendar, occasion = pooled(calendar, occasion, timing.occasion_days)
    rows = np.repeat(np.arange(len(table)), times[times > 0])
    data = Detections(
        animal=animal.astype(int)[rows],
        occasion=occasion[rows],
        trap=trap[rows],
        lost=lost[rows],
        rows=table.cells.index.to_numpy()[rows],
        ids=tuple(ids),
        sessions=calendar.sessions,
        lengths=calendar.lengths,
        intervals=calendar.intervals,
        traps=tuple(
            name if traps.names.index(name) == k else f"{name} ({k + 1})" for k, name in enumerate(traps.names)
        ),
        positions=traps.positions,
        usage=calendar.usage,
        origin=traps.frame.origin,
        scale=traps.frame.scale,
        unit=traps.frame.unit,
        traits=traits,
        trap_covariates=covariates,
        faults=faults,
        **OF_DETECTIONS.provenance(table),
    )
    return _noting(data, traps.table, OF_TRAPS, trap_faults)


def _with_mask(data: Detections, table: Table, traps: Traps) -> Detections:
    centres, sides = on_grid(table, traps.frame.metres(read_points(table, traps.frame.unit)))
    named = [column for column in table.unused if is_named_habitat(column) and is_flag(table, column)]
    if column := HABITAT.given(table) or next(iter(named), None):
        is_habitat = HABITAT.read(table, HABITAT.take(table, column))
        table.refuse(column, np.full(len(table), not is_habitat.any()), "marks no cell as habitat, nor does any other")
        table.note(
            "habitat-cells", f"By {quoted(column)}, {is_habitat.sum():,} of the {len(table):,} cells are habitat."
        )
        table.keep(is_habitat)
        centres = centres[is_habitat]
    covariates, faults = spare_columns(table)
    return _noting(replace(data, mask=centres, sides=sides, mask_covariates=covariates), table, OF_MASK, faults)


def arrange(
    data: Detections, intervals: Sequence[float] | None = None, covariates: "files.Source | None" = None
) -> Detections:
    """Apply the options that say how detections already read were collected."""
    if intervals is not None:
        gaps = np.array(INTERVALS.check(intervals), float)
        if len(gaps) != len(data.sessions) - 1:
            raise InputError(
                f"{len(gaps)} intervals were given, for {how_many(len(data.sessions), 'session')}. Give one between "
                "each pair."
            )
        data = replace(data, intervals=gaps)
    if covariates is None:
        return data
    columns, faults, notices, warnings = read_covariates(covariates, DataNames(data.roles, sessions=data.sessions))
    if "region" in columns:
        raise InputError(
            "--covariates is by site. Put the covariates of traps in --traps, and those of habitat in --mask."
        )
    if "year" in columns and "occasion" not in columns:
        places = {session: place + 1.0 for place, session in enumerate(data.sessions)}
        columns = columns | {"session": np.array([places.get(f"{year:g}", 0.0) for year in columns["year"]])}
    elif "occasion" in columns and len(data.sessions) > 1 and columns["occasion"].max() <= data.lengths.max():
        raise InputError(
            f"With several sessions, --covariates counts the occasions on from 1 to {data.lengths.sum()}. Do so."
        )
    notes = {"notices": (*data.notices, *notices), "warnings": (*data.warnings, *warnings)}
    return replace(data, covariates=columns, faults=data.faults | faults, **notes)  # type: ignore[arg-type]


def _account(data: Detections, options: Mapping[str, Any]) -> Detections:
    names = {simplified(name) for text in options.values() if is_formula(text) for name in parse(text).names}
    spare = (*data.traits, *data.trap_covariates, *data.mask_covariates)
    return with_used(data, [column for column in spare if simplified(column) in names])


DETECTIONS = Kind(
    Detections,
    read_detections,
    (TRAPS, MASK, UNIT, OCCASIONS, OCCASION_DAYS, DAY_STARTS, INTERVALS, COVARIATES),
    ("intervals", "covariates"),
    arrange,
    table=lambda source, layout, _: open_table(source, layout, of_captures),
    account=_account,
    figure=traps_figure,
)
