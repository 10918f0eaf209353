"""Read a table with a row for each ringed or collared animal: when it was marked, and when it died or was lost."""

import numpy as np

from ..._errors import InputError, how_many, listing, quoted
from ...tables import dates
from ...tables.accounting import LABEL
from ...tables.flags import is_flag, said_yes
from ...tables.headers import words
from ...tables.table import Table
from ...tables.time_columns import hint, holds_times, warn_of_far_time
from ...tables.times import DoubtfulOrder, NotATime, Times, parse_times
from ..common.spacing import DAYS_IN
from .fates import MOST_WORDS, dead_by_words, says, words_for_death
from .histories import Histories, check_occasions
from .ids import row_id
from .occasions import Occasions, in_named_unit, spaced
from .roles import DEAD_WORDS, OCCASION, RECOVERED, Study

_OF_RECOVERY = {*DEAD_WORDS, "recov", "found", "finding", "recuperacao", "recuperacion"}
_OF_LIFE = {
    "last",
    "seen",
    "recapture",
    "recaptured",
    "retrap",
    "resighted",
    "alive",
    "censored",
    "end",
    "ended",
    "exit",
}
_OF_MARKING = {"first", "start", "entry", "collared", "marked", "tagged", "ringed", "banded"}
_MOST_STEPS = 400  # into which the days of a study of collars are cut


def ringing_columns(table: Table, code: str | None) -> tuple[str, str] | None:
    """The column of the times of marking, and that of the later times: blank for some, or else beside their fates."""
    passed_over = {row_id(table), *table.ignored}
    timed = [c for c in table.cells if c not in passed_over and _is_timed(table, c)]
    given, recovered = OCCASION.given(table), RECOVERED.given(table)
    marking = [given] if given else [column for column in timed if not _is_blank(table, column).any()]
    has_fates = _fate_column(table, code) is not None
    later = (
        [recovered]
        if recovered and recovered in timed
        else [c for c in timed if has_fates or _is_blank(table, c).any()]
    )
    pairs = [(one, other) for one in marking for other in later if one != other and _times(table, (one, other))]
    pairs = [pair for pair in pairs if _OF_RECOVERY & set(words(pair[1]))] or pairs
    if len(pairs) > 1:
        raise InputError(
            f"{table.name} has several columns of times ({listing(map(quoted, timed))}). Name that of marking with "
            "--column occasion=NAME, and that of recovery or of the last record with --column recovered=NAME."
        )
    return next(iter(pairs), None)


def _is_blank(table: Table, column: str) -> np.ndarray:
    """Which of a column's distinct texts are no time. Beside years or dates, a zero is none."""
    texts = table.distinct(column)[1]
    return table.missing(column) | np.array([text == "0" for text in texts]) & (max(map(len, texts)) > 3)


def _is_timed(table: Table, column: str) -> bool:
    """Whether a column holds years or dates; or numbers, if the user or its name says that they are times."""
    if is_flag(table, column):
        return False
    is_named = column in (table.layout.columns or {}).values() or not {*_OF_MARKING, *_OF_LIFE}.isdisjoint(
        words(column)
    )
    known = [text for text, is_blank in zip(table.distinct(column)[1], _is_blank(table, column)) if not is_blank]
    return (
        bool(known)
        and (is_named or len(known[0]) > 3)
        and (holds_times(table, column) or "0" in table.distinct(column)[1])
    )


def _times(table: Table, pair: tuple[str, str]) -> Times | None:
    """The times in two columns, (2, rows) with NaN for a blank, if the second are the later. They are read as one."""
    own = [np.where(_is_blank(table, column), "", table.distinct(column)[1]).tolist() for column in pair]
    known = [text for text in dict.fromkeys([*own[0], *own[1]]) if text]
    try:
        are_serials = all(len(text) == 5 and text.isdigit() for text in known)  # a spreadsheet's day numbers
        times = parse_times(known, hint(pair[0]), table.layout.dates or ("excel" if are_serials else None))
    except DoubtfulOrder as doubt:
        raise InputError(f"{table.name}: {doubt}") from None
    except NotATime:
        return None
    found = dict(zip(known, times.values.tolist()))
    start, end = (
        np.array([found.get(text, np.nan) for text in texts])[table.distinct(column)[0]]
        for column, texts in zip(pair, own)
    )
    are_numbered = RECOVERED.is_given(table) or not _OF_MARKING.isdisjoint(words(pair[0]))
    can_be_read = times.unit in ("year", "season", "day") or (times.unit == "number" and are_numbered)
    is_later = (end > start).sum() > (end < start).sum() or not (end < start).any()
    return Times(np.floor([start, end]), times.unit) if is_later and can_be_read else None


def _fate_column(table: Table, code: str | None) -> str | None:
    """A column that says which animals died, by a word or by yes and no."""
    for column in table.cells:
        if len(table.distinct(column)[1]) > MOST_WORDS or column in table.ignored:
            continue
        is_flag_of_death = code is None and not _OF_RECOVERY.isdisjoint(words(column)) and is_flag(table, column)
        if is_flag_of_death or says(table, column, words_for_death(code) if code else DEAD_WORDS).any():
            return column
    return None


def read_ringing(table: Table, pair: tuple[str, str], study: Study) -> tuple[Histories, Occasions, bool]:
    """Each animal's history, the occasions, and whether the animals were watched between their two times."""
    row_id(table)
    marked, found = OCCASION.take(table, pair[0]), RECOVERED.take(table, pair[1])
    times = _times(table, pair)
    assert times is not None
    (start, end), fate = times.values, _fate_column(table, study.dead)
    table.refuse(marked, np.isnan(start), "is missing. Give every animal its time of marking")
    since = quoted(table.cells[marked].iloc[int(np.argmax(end < start))])
    table.refuse(found, end < start, f"is before the animal was marked, in {since}. Correct one of the two")
    for column, own in zip(pair, times.values):
        warn_of_far_time(table, column, own, times.unit)
    if fate is None:
        _check_meaning(table, found, ~np.isnan(end))
        return *_recoveries(table, start, end, times, study.occasions), False
    is_worded = study.dead is not None or not is_flag(table, fate)
    dead = dead_by_words(table, fate, study.dead) if is_worded else said_yes(table, fate)
    table.accounted[fate] = "fate"
    table.refuse(fate, dead & np.isnan(end), f"is a death with no time in {quoted(found)}. Give it")
    if not np.isnan(end).any():
        return *_collars(table, times, dead), True
    if alive := int((~dead & ~np.isnan(end)).sum()):
        table.warn(
            "live-records-left-out",
            f"By {quoted(fate)}, {how_many(alive, 'animal was', 'animals were')} alive at the {quoted(found)}, and "
            "that was left out. To use live recaptures, give a row for each encounter.",
        )
    return *_recoveries(table, start, np.where(dead, end, np.nan), times, study.occasions), False


def _recoveries(
    table: Table, start: np.ndarray, end: np.ndarray, times: Times, count: int | None
) -> tuple[Histories, Occasions]:
    """Each animal's year of marking, and the year of its life as a marked animal in which it was recovered."""
    elapsed = end - start
    if times.unit == "day":
        start, elapsed = dates.years_of(start), elapsed // dates.DAYS_IN_YEAR
        table.note("recovery-interval", "Each recovery was put in its whole number of years since the day of marking.")
    else:
        table.note("recovery-interval", "A recovery in the year of marking was read as a death in the first year.")
    first = (start - start.min()).astype(int)
    recovered = np.nan_to_num(first + elapsed, nan=-1).astype(int)
    least = max(first.max(), recovered.max()) + 1
    if count is not None and count < least:
        raise InputError(f"{table.name} spans {least} years, not {count}. Correct --occasions.")
    check_occasions(count := count or least, table.name)
    occasions = _every(table, start.min(), count, times)
    table.note(
        "last-interval",
        f"Recoveries were taken to be reported up to {occasions.labels[-1]}; --occasions gives more years.",
    )
    caught = np.arange(count) == first[:, None]
    return Histories(caught, np.zeros_like(caught), recovered=recovered), occasions


def _every(table: Table, first: float, count: int, times: Times) -> Occasions:
    """So many consecutive years, or numbered occasions."""
    steps = first + np.arange(count)
    return spaced(table, steps, "number" if times.unit == "number" else "year", [f"{step:.0f}" for step in steps])


def _collars(table: Table, times: Times, dead: np.ndarray) -> tuple[Histories, Occasions]:
    """The intervals through which each animal was watched. A number or a year is an interval, and a date a moment."""
    start, end = times.values - times.values.min()
    if times.unit == "day":
        step = next((step for step in ("day", "week", "month") if end.max() <= _MOST_STEPS * DAYS_IN[step]), "year")
        start, end = np.round(start / DAYS_IN[step]), end / DAYS_IN[step]
        end = np.where(dead, np.maximum(np.ceil(end) - 1, start), np.round(end) - 1)
        days = times.values.min() + DAYS_IN[step] * np.arange(end.max() + 1)
        occasions = Occasions(np.ones(len(days))[1:], tuple(map(dates.iso, days)), step, DAYS_IN[step])
        table.note("known-fates", f"Each animal was watched from its first date to its last, in steps of a {step}.")
    else:
        check_occasions(int(end.max()) + 1, table.name)
        occasions = in_named_unit(
            _every(table, times.values.min(), int(end.max()) + 1, times), words(OCCASION.require(table))[-1]
        )
        table.note("known-fates", "Each animal was watched from its first interval through the whole of its last.")
    check_occasions(len(occasions), table.name)
    steps = np.arange(len(occasions))
    watched = (steps >= start[:, None]) & (steps <= end[:, None])
    return Histories(watched, np.zeros_like(watched), recovered=np.where(dead, end, -1).astype(int)), occasions


def _check_meaning(table: Table, column: str, has_time: np.ndarray) -> None:
    """Make sure that a later time is that of a death, by the user's word or its name."""
    table.accounted |= {
        flag: LABEL for flag in table.unused if is_flag(table, flag) and (said_yes(table, flag) == has_time).all()
    }
    own = set(words(column))
    if has_time.all():
        table.warn(
            "all-recovered",
            f"Every animal has a time in {quoted(column)}, so all were taken as found dead. If a column tells which "
            "died, give its word for that with --dead WORD.",
        )
    if RECOVERED.is_given(table) or own & _OF_RECOVERY:
        return
    doubt = f"{quoted(column)} may be when an animal was found dead, or when it was last alive."
    if own & _OF_LIFE:
        raise InputError(f"{table.name}: {doubt} If the first, give {RECOVERED.option(column)}.")
    table.warn(
        "taken-as-recovery", f"{doubt} It was taken as the first; {RECOVERED.option(column)} confirms that.", column
    )
