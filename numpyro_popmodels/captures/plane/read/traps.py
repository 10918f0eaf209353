"""Read the table of traps: their names and places, when each worked, and what else is known of them."""

from dataclasses import dataclass

import numpy as np

from ...._errors import InputError, quoted
from ....tables.accounting import LABEL
from ....tables.covariates import spare_columns
from ....tables.deployments import TRAP, TRAP_NAME, Schedule, read_schedule
from ....tables.kinds import first_rows, occurs_again
from ....tables.table import Table
from ...data import distinct_rows
from .coordinates import Frame, read_places, spacing_of, warn_of_strays
from .roles import DAYS, TRAP_SESSION

_SAME_PLACE = 0.1  # of the spacing of the stations: how far apart the cameras of one may be


@dataclass(frozen=True, eq=False)
class Traps(Schedule):
    """A table of R rows, in which a trap may have one for each session or deployment.

    Attributes:
        of_row: (R,), each row's trap. One that is moved counts as another, with the same name.
        sessions: (R,), the session of each row, if the table gives them.
        totals: (R,), the occasions worked, if no more is known.
    """

    frame: Frame
    names: tuple[str, ...]
    positions: np.ndarray
    of_row: np.ndarray
    sessions: np.ndarray | None
    totals: np.ndarray | None


def read_traps(table: Table, detections: Table, unit: str | None) -> Traps:
    """Refuse a trap that is given twice, unless for different sessions or days, or for the cameras of a station."""
    points, frame = read_places(table, unit)
    column = TRAP_NAME.find(table) or _shared_column(table, detections)
    table.refuse(column, table.missing(column)[table.distinct(column)[0]], "is missing. Give every trap a name")
    names, session = table.cells[column].to_numpy(str), TRAP_SESSION.find(table)
    schedule = read_schedule(table)
    usage, worked = schedule.usage, schedule.worked
    if (usage is not None or worked) and not DAYS.is_given(table):
        table.accounted |= dict.fromkeys(DAYS.named(table), LABEL)
    totals = DAYS.read_if_found(table) if usage is None and worked is None else None
    metres = _by_station(table, frame.metres(points))
    firsts, kinds = distinct_rows(table.distinct(column)[0], metres + 0.0)
    order = np.argsort(firsts)
    firsts, of_row = firsts[order], np.argsort(order)[kinds]
    if worked is None:
        cameras = [each for each in TRAP.named(table) if len(firsts) == len(set(names))]
        repeated = occurs_again(table.combinations([column, *filter(None, [session]), *cameras]))
        table.refuse(column, repeated, "occurs again. Keep one row for each trap, or add a column session")
    warn_of_strays(table, names[firsts].tolist(), metres[firsts])
    sessions = table.cells[session].to_numpy(str) if session else None
    when = (table, usage, schedule.days, worked, schedule.idle)
    return Traps(*when, frame, tuple(names[firsts].tolist()), metres[firsts], of_row, sessions, totals)


def _shared_column(table: Table, detections: Table) -> str:
    """The column of names, where none is called so: the one whose values the detections use, or else the first."""
    used = [set(detections.distinct(column)[1]) for column in detections.cells if detections.varies(column)]
    shared = [
        c
        for c in table.cells
        if c not in table.taken.values() and any(own <= set(table.distinct(c)[1]) for own in used)
    ]
    shared.sort(key=lambda column: (column not in detections.cells, not table.is_text(column)))
    if (column := next(iter([*shared, *table.cells]))) in table.taken.values():
        raise InputError(f"{table.name} does not name the traps. Give it a column trap.")
    return TRAP_NAME.take(table, column)


def _by_station(table: Table, metres: np.ndarray) -> np.ndarray:
    """Each row's place, in which the rows of one name that are a few steps apart, as paired cameras are, are one."""
    station = table.distinct(TRAP_NAME.require(table))[0]
    places = metres[first_rows(station)]
    apart = np.hypot(*(metres - places[station]).T)
    near = (apart > 0) & (apart < _SAME_PLACE * spacing_of(places)) if apart.any() else apart > 0
    if near.any():
        table.note(
            "cameras-joined",
            f"Rows of one name that are up to {apart[near].max():.2g} m apart were taken as one trap, at the first's "
            "place. It worked when any of them did.",
        )
    return np.where(near[:, None], places[station], metres)


def trap_covariates(traps: Traps) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Each trap's value of the columns that have no role, and why any of those cannot be used."""
    (columns, faults), firsts = spare_columns(traps.table), first_rows(traps.of_row)
    for name, values in columns.items():
        if ((values != values[firsts][traps.of_row]) & (values == values)).any():
            faults[name] = (
                f"{traps.table.name}: {quoted(name)} differs between the rows of one trap. Keep one value for each."
            )
    return {name: values[firsts] for name, values in columns.items() if name not in faults}, faults
