"""Read a table with a row for each ringed animal: when it was marked, and when, if ever, it was found dead."""

from itertools import permutations

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables import dates
from ...tables.accounting import LABEL
from ...tables.flags import is_flag, said_yes
from ...tables.headers import words
from ...tables.outliers import far_time
from ...tables.table import Table
from ...tables.time_columns import hint, holds_times
from ...tables.times import NotATime, parse_times
from .histories import Histories, check_occasions
from .occasions import Occasions, spaced
from .roles import DEAD_WORDS, OCCASION, RECOVERED

_OF_RECOVERY = {*DEAD_WORDS, "recov", "found", "finding", "recuperacao", "recuperacion"}
_FAR_YEARS = 30
_OF_LIFE = {"last", "seen", "recapture", "recaptured", "retrap", "resighted", "alive", "censored", "end"}


def ringing_columns(table: Table) -> tuple[str, str] | None:
    """The column of the times of marking, and that of the later times of recovery, which is blank for some."""
    timed = [c for c in table.cells if c != table.taken.get("id") and c not in table.ignored and _is_timed(table, c)]
    given, recovered = OCCASION.given(table.copy()), RECOVERED.given(table.copy())
    marking = [given] if given else [column for column in timed if not table.missing(column).any()]
    later = [recovered] if recovered in timed else [column for column in timed if table.missing(column).any()]
    pairs = [pair for pair in permutations(timed, 2) if pair[0] in marking and pair[1] in later]
    pairs = [pair for pair in pairs if _times(table, pair) is not None]
    pairs = [pair for pair in pairs if _OF_RECOVERY & set(words(pair[1]))] or pairs
    if len(pairs) > 1:
        raise InputError(
            f"{table.name} has several columns of times ({listing(map(quoted, timed))}). Name that of marking with "
            "--column occasion=NAME, and that of recovery with --column recovered=NAME."
        )
    return next(iter(pairs), None)


def _is_timed(table: Table, column: str) -> bool:
    if column in (table.layout.columns or {}).values() and not is_flag(table, column):
        return holds_times(table, column)
    first = next((text for text in table.distinct(column)[1] if not table.is_missing(text)), "")
    return len(first) > 3 and holds_times(table, column)


def _times(table: Table, pair: tuple[str, ...]) -> tuple[np.ndarray, str] | None:
    """The times in two columns, (2, rows) with NaN for a blank, and their unit. They are read as one."""
    texts = [table.distinct(column)[1] for column in pair]
    known = [text for text in dict.fromkeys([*texts[0], *texts[1]]) if not table.is_missing(text)]
    try:
        times = parse_times(known, hint(pair[0]), table.layout.dates)
    except NotATime as error:
        if "--dates" in error.problem:
            raise InputError(f"{table.name}: {error}") from None
        return None
    found = dict(zip(known, times.values.tolist()))
    values = np.array(
        [
            np.array([found.get(text, np.nan) for text in own])[table.distinct(column)[0]]
            for column, own in zip(pair, texts)
        ]
    )
    is_later = (values[1] >= values[0]).sum() > (values[1] < values[0]).sum()
    can_be_read = times.unit in ("year", "season", "day") or (times.unit == "number" and RECOVERED.is_given(table))
    return (values, times.unit) if is_later and can_be_read else None


def read_ringing(table: Table, pair: tuple[str, str], count: int | None) -> tuple[Histories, Occasions]:
    """Each animal's year of marking, and the year of its life as a marked animal in which it was recovered."""
    marked, found = OCCASION.take(table, pair[0]), RECOVERED.take(table, pair[1])
    read = _times(table, pair)
    assert read is not None
    (start, end), unit = read
    table.refuse(marked, np.isnan(start), "is missing. Give every animal its time of marking")
    table.refuse(found, end < start, "is before the animal was marked. Correct it")
    _check_meaning(table, found, ~np.isnan(end))
    elapsed = end - start
    if unit == "day":
        days, place = np.unique(start, return_inverse=True)
        start, elapsed = np.array([float(dates.iso(day)[:4]) for day in days])[place], elapsed // dates.DAYS_IN_YEAR
        table.note("recovery-interval", "Each recovery was put in its whole number of years since the day of marking.")
    else:
        table.note("recovery-interval", "A recovery in the year of marking was read as a death in the first year.")
    first, recovered = (
        (start - start.min()).astype(int),
        np.nan_to_num(start - start.min() + elapsed, nan=-1).astype(int),
    )
    least = max(first.max(), recovered.max()) + 1
    for column, own in ((marked, first), (found, recovered)):
        far = far_time(np.unique(own[own >= 0]), _FAR_YEARS)
        table.doubt("far-time", column, own == far, "lies far from all the other times. If it is a slip, correct it")
    if count is not None and count < least:
        raise InputError(f"{table.name} spans {least} years, not {count}. Correct --occasions.")
    check_occasions(count := count or least, table.name)
    years = start.min() + np.arange(count)
    table.note(
        "last-interval", f"Recoveries were taken to be reported up to {years[-1]:.0f}; --occasions gives more years."
    )
    caught = np.arange(count) == first[:, None]
    occasions = spaced(table, years, "number" if unit == "number" else "year", [f"{year:.0f}" for year in years])
    return Histories(caught, np.zeros_like(caught), recovered=recovered), occasions


def _check_meaning(table: Table, column: str, has_time: np.ndarray) -> None:
    """Make sure that a later time is that of a death: by the user's word, its name, or a flag that goes with it."""
    own, is_confirmed = set(words(column)), RECOVERED.is_given(table)
    for flag in (each for each in table.unused if is_flag(table, each)):
        says = said_yes(table, flag)
        if _OF_RECOVERY & set(words(flag)):
            problem = f"does not agree with {quoted(column)}. Give the time of every recovery, and of no other animal"
            table.refuse(flag, says != has_time, problem)
            is_confirmed = True
        if (says == has_time).all():
            table.accounted[flag] = LABEL
    if is_confirmed or own & _OF_RECOVERY:
        return
    doubt = f"{quoted(column)} may be when an animal was found dead, or when it was last alive."
    if own & _OF_LIFE:
        raise InputError(f"{table.name}: {doubt} If the first, give {RECOVERED.option(column)}.")
    table.warn(
        "taken-as-recovery", f"{doubt} It was taken as the first; {RECOVERED.option(column)} confirms that.", column
    )
