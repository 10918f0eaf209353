"""Tell the recoveries from the live captures in a list that holds both."""

from dataclasses import replace

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables.flags import said_yes
from ...tables.headers import simplified
from ...tables.table import Table
from ...tables.time_columns import TimeColumn, read_times
from .capture_times import Timing, capture_times
from .fates import ALIVE_WORDS, MOST_WORDS, dead_by_words, says, words_for_death
from .roles import DEAD_WORDS, RECOVERED

_OF_EITHER = ("fate", "status", "condition", "state", "encounter", "type", "event")


def dead_rows(table: Table, code: str | None) -> np.ndarray:
    """Whether each row is a recovery, by a column of yes and no, of words such as alive and dead, or of a `code`."""
    deaths = words_for_death(code)

    named = [column for column in table.unused if simplified(column) in DEAD_WORDS]
    worded = [c for c in table.unused if len(table.distinct(c)[1]) <= MOST_WORDS and says(table, c, deaths).any()]
    named += [column for column in worded if simplified(column) in _OF_EITHER]
    if column := RECOVERED.given(table) or next(iter(named), None):
        RECOVERED.take(table, column)
    elif shown := [
        column for column in worded if table.is_text(column) and (code or says(table, column, ALIVE_WORDS).any())
    ]:
        column = RECOVERED.take_by_values(table, RECOVERED.only(table, shown))
    else:
        raise InputError(
            f"{table.name} does not say which rows are recoveries; its columns are "
            f"{listing(map(quoted, table.cells))}. Name that column with --column recovered=NAME, and unless it holds "
            "yes and no, its word for a death with --dead WORD."
        )
    if not says(table, column, deaths).any():
        table.refuse(
            column, np.full(len(table), code is not None), f"is not {quoted(code)}, nor is any other. Correct --dead"
        )
        return said_yes(table, column)
    table.refuse(column, table.missing(column)[table.distinct(column)[0]] & (code is None), "is missing. Fill it in")
    return dead_by_words(table, column, code)


def are_dated(table: Table, count: int | None, sessions: str | None) -> bool:
    """Whether the times in a list of captures are days or months."""
    return _dates(table, count, sessions) is not None


def _dates(table: Table, count: int | None, sessions: str | None) -> TimeColumn | None:
    capture_times(trial := table.copy(), count, sessions)
    column = trial.taken.get("intervals", trial.taken.get("occasion"))
    times = None if column is None else read_times(table.copy(), column)
    return times if times is not None and times.unit in ("day", "month") else None


def times_with_recoveries(
    table: Table, dead: np.ndarray, count: int | None, sessions: str | None
) -> tuple[Timing, float]:
    """Each live capture's occasion and the one before each recovery (-1 if none), and the length of the last interval.

    A recovery's own number or year is that of the occasion before it. Its date falls between two live occasions.
    """
    if (times := _dates(table, count, sessions)) is None or dead.all():
        table.note(
            "recovery-interval", "A recovery was taken to fall in the interval that follows the occasion in its row."
        )
        return capture_times(table, count, sessions), 1.0
    cells = table.cells
    table.reshape(cells[~dead])
    timing = capture_times(table, count, sessions)
    table.reshape(cells[list(table.cells)] if set(table.cells) <= set(cells) else cells)
    days, begins = np.floor(times.by_row), np.full(len(timing.occasions), np.inf)
    np.minimum.at(begins, timing.when, days[~dead])
    seen = np.flatnonzero(np.isfinite(begins))
    when = np.append(seen, -1)[np.searchsorted(begins[seen], days, side="right") - 1]
    when[~dead] = timing.when
    unit = np.ptp(begins[seen]) / max(timing.occasions.intervals[seen[0] : seen[-1]].sum(), 1e-9) or 1.0
    last = max(float(days.max() - begins[seen[-1]]) / unit, 1.0)
    table.note("last-interval", f"The interval after the last occasion was taken to be {last:.3g} units of time long.")
    return replace(timing, when=when, lost=np.zeros(len(when), bool)), last


def recoveries_of(
    table: Table, dead: np.ndarray, animal: np.ndarray, when: np.ndarray, caught: np.ndarray
) -> np.ndarray:
    """The interval in which each animal was recovered, or -1."""
    column, last = table.taken["recovered"], caught.shape[1] - 1 - caught[:, ::-1].argmax(1)
    early = ~caught[animal].any(1) | (when < caught.argmax(1)[animal])
    table.refuse(
        column, dead & early, "is a recovery before the animal's release. Correct its time, or add the release"
    )
    table.refuse(column, dead & (when < last[animal]), "is a recovery of an animal that is caught later. Correct it")
    recovered = np.full(len(caught), -1)
    by_time = np.flatnonzero(dead)[np.argsort(-when[dead], kind="stable")]
    recovered[animal[by_time]] = when[by_time]
    # A record of collars may go on saying dead at each later check.
    found_dead = np.zeros(caught.shape, bool)
    found_dead[animal[dead], when[dead]] = True
    is_repeat = found_dead[animal, np.maximum(when - 1, 0)]
    problem = "is one of two recoveries of an animal. Keep one"
    table.refuse(column, dead & (when != recovered[animal]) & ~is_repeat, problem)
    return recovered
