"""Find the traps that never worked, by a column that says so, or that only traps without detections share."""

import numpy as np

from ...._errors import how_many, listing, quoted
from ....tables.accounting import bearing
from ....tables.flags import is_flag
from .occasions import Calendar
from .roles import ACTIVE
from .traps import Traps

_MOST_VALUES, _MOST_CHANCE = 6, 0.01


def without_idle_traps(traps: Traps, calendar: Calendar, caught_at: np.ndarray) -> Calendar:
    """Give no effort to the traps that a column marks as never working, unless they caught something all the same."""
    trial = traps.table.copy()
    if (column := ACTIVE.find(trial)) is None:
        _warn_of_silent_traps(traps, np.isin(traps.of_row, caught_at))
        return calendar
    idle = np.bincount(traps.of_row, ACTIVE.read(trial)) == 0
    if not idle.any() or (idle[caught_at].any() and not ACTIVE.is_given(trial)):
        return calendar
    names = listing(map(quoted, np.array(traps.names)[idle]), 6)
    tell = traps.table.note if ACTIVE.is_given(trial) else traps.table.warn
    tell(
        "idle-traps",
        f"By {quoted(column)}, {how_many(idle.sum(), 'trap')} never worked, and so got no effort: {names}.",
    )
    ACTIVE.take(traps.table, column)
    return calendar._replace(usage=calendar.usage * ~idle[:, None])


def _warn_of_silent_traps(traps: Traps, has_caught: np.ndarray) -> None:
    """Name a word, such as stolen, that only the rows of traps without a detection have."""
    table = traps.table
    for column in (each for each in table.unused if 1 < len(table.distinct(each)[1]) <= _MOST_VALUES):
        (codes, texts), is_status = table.distinct(column), bearing(column) in ("state", "loss")
        silent = np.flatnonzero(np.bincount(codes, has_caught) == 0)
        chances = np.mean(~has_caught) ** np.bincount(codes)[silent]
        if (
            len(silent)
            and not (table.has_numbers(column) or is_flag(table, column))
            and (is_status or chances.min() < _MOST_CHANCE)
        ):
            table.warn(
                "column-not-used",
                f"No trap whose {quoted(column)} is {listing(quoted(texts[place]) for place in silent)} detected "
                "anything, but each was taken to work. If they did not, give their usage or delete their rows.",
                column,
            )
