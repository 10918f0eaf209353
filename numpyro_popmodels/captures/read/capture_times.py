"""Find each capture's occasion, in a table with a row for each capture."""

from dataclasses import dataclass, replace

import numpy as np

from ..._console import shell_word
from ..._errors import InputError, listing, quoted
from ...tables import dates, numbers
from ...tables.accounting import LABEL
from ...tables.headers import SYNONYMS, names_a, natural_order, simplified, words
from ...tables.numbers import is_number
from ...tables.table import Table
from ...tables.time_columns import TimeColumn, hint, holds_times, join_calendar, read_times, wraps_round
from ...tables.times import NotATime, Unit, parse_times
from ..data import MAX_OCCASIONS
from .histories import check_occasions
from .occasions import ROBUST, Occasions, come_in_seasons, in_named_unit, pooled, spaced
from .roles import OCCASION

_FINE, _COARSE = ("occasion", "session"), ("period", "pass", "day", "month", "season", "year", "time")
_OF_THE_YEAR: dict[str, Unit] = dict.fromkeys((*SYNONYMS["day"], *SYNONYMS["day_of_year"]), "day")
_OF_THE_YEAR |= dict.fromkeys(SYNONYMS["month"], "month")
_FEW_A_DAY = 2.5  # captures, under which a date is hardly a survey of its own
_NIGHTS = {"night", "noite", "noche", *SYNONYMS["day"], *SYNONYMS["pass"]}  # these lie within trips, weeks and rounds


@dataclass(frozen=True)
class Timing:
    """Each row's occasion, from 0, whether secr's negative occasion marks it as lost, and the occasions."""

    when: np.ndarray
    lost: np.ndarray
    occasions: Occasions


def has_capture_times(table: Table) -> bool:
    """Whether some column says when a capture was."""
    named = (names_a(column, *_FINE, "date", *_COARSE) or simplified(column) in _OF_THE_YEAR for column in table.unused)
    return OCCASION.is_given(table) or any(named)


def capture_times(table: Table, count: int | None, sessions: str | None) -> Timing:
    """Read the occasions from their own column, their dates, or both."""
    column, dated = time_columns(table)
    table.taken["occasion"] = column
    times, lost = whole_times(table, column)
    outer = _restarts(table, times, dated, sessions)
    if not (outer or dated):
        _refuse_wrapping(table, times)
    if outer:
        timing = _by_session(table, times, outer, sessions)
    elif times.unit == "number" and ((count and times.values.max() <= count) or not _begins_late(table, times)):
        if sessions == "pool" and not dated:
            raise InputError(f"{table.name} has no column of sessions, years or dates to pool by. Drop --sessions.")
        timing = _numbered(table, times, count)
    else:
        timing = timed(table, times, sessions)
    if times.unit not in ("day", "month"):
        timing = with_dates(table, timing, dated, pool=sessions == "pool" and not outer)
    check_occasions(len(timing.occasions), table.name)
    if count not in (None, len(timing.occasions)):
        raise InputError(
            f"{table.name} has captures on {len(timing.occasions)} occasions, not {count}. To include occasions "
            "with no capture, number them all from 1."
        )
    if timing.occasions.step:  # the dates have said all that a year or a month could
        repeats = [c for c in table.unused if names_a(c, *_FINE, *_COARSE) and _follows(table, c, timing.when)]
        table.accounted |= dict.fromkeys(repeats, LABEL)
    _warn_of_lost_occasions(table, column)
    occasions = timing.occasions if outer else in_named_unit(timing.occasions, column)
    return replace(timing, lost=lost, occasions=occasions)


def time_columns(table: Table) -> tuple[str, str | None]:
    """The column of occasions, and any other that gives their dates."""

    def first(*roles: str) -> str | None:
        named = [column for role in roles for column in table.unused if names_a(column, role) and table.varies(column)]
        named.sort(key=lambda column: not _NIGHTS & set(words(column)))
        # A column that differs in every row numbers the captures, not the occasions.
        return next(
            (column for column in named if len(table.distinct(column)[1]) < len(table)), next(iter(named), None)
        )

    numbered, dated = OCCASION.given(table) or first(*_FINE), first("date")
    if dated is None:
        try:
            dated = join_calendar(table)
        except InputError:
            if numbered is None:
                raise
    if "occasion" in table.taken:
        return table.taken["occasion"], dated
    if numbered and dated and (len(table.distinct(numbered)[1]) == len(table) or table.is_text(numbered)):
        numbered = numbered if holds_times(table, numbered) and table.is_text(numbered) else None
    of_year = next((column for column in table.unused if simplified(column) in _OF_THE_YEAR), None)
    single = next((column for column in table.unused if names_a(column, *_FINE, "date", *_COARSE)), None)
    column = numbered or dated or first(*_COARSE) or of_year or single or OCCASION.require(table)
    return column, dated if dated != column else None


def whole_times(table: Table, column: str) -> tuple[TimeColumn, np.ndarray]:
    """The times, as whole numbers, and which rows have a negative one."""
    times = read_times(table, column)
    values = times.values
    if times.unit == "day":
        return replace(times, values=np.floor(values - _night_shift(table, times))), np.zeros(len(table), bool)
    if (values % 1).any() and values.min() > MAX_OCCASIONS:  # 2001.2 is the second visit of 2001
        try:
            visits = parse_times([text.replace(".", " v").replace(",", " v") for text in times.texts])
            times = replace(times, values=(values := visits.values), unit=visits.unit)
        except NotATime:
            pass
    table.refuse(column, (values % 1 > 0)[times.codes], "is not a whole number. Correct it")
    codes = np.isin(values, numbers.MISSING_CODES) & (-values > values.max())
    table.refuse(column, codes[times.codes], "looks like a missing-value code. Fill it in, or delete the row")
    return replace(times, values=np.abs(values)), (values < 0)[times.codes]


def _night_shift(table: Table, times: TimeColumn) -> float:
    """Half a day if the captures run through midnight, so that one night is one occasion."""
    hours = 24 * (times.values % 1)
    if not ((hours > 0) & (hours < 5)).any() or not (hours >= 19).any() or ((hours > 10) & (hours < 16)).any():
        return 0.0
    table.warn(
        "nights-as-occasions",
        f"The times in {quoted(times.name)} run through midnight, so each night is one occasion, dated by its evening.",
    )
    return 0.5


def _follows(table: Table, column: str, when: np.ndarray) -> bool:
    """Whether a column has one value on each occasion."""
    codes = table.distinct(column)[0]
    one = np.zeros(when.max() + 1, codes.dtype)
    one[when] = codes
    return bool((one[when] == codes).all())


def _restarts(table: Table, times: TimeColumn, dated: str | None, sessions: str | None) -> str | None:
    """The column of sessions in which the occasions are counted afresh, once the user has said what to do with it."""
    if times.unit == "visit" and sessions is None:
        raise _which_design(table, f"{quoted(times.name)} holds visits within years", None)
    if times.unit != "number":
        return None
    outers = [
        c for role in ("session", "year", "season", "occasion", "period") for c in table.unused if names_a(c, role)
    ]
    outers += [column for column in table.unused if names_a(column, "month")]
    for outer in filter(table.varies, outers):
        if sessions == "pool":
            return outer
        if _follows(table, outer, times.codes) or _is_finer(table, outer, times):
            continue
        if sessions:
            return outer
        if not OCCASION.is_given(table):
            raise _which_design(table, f"the numbers in {quoted(times.name)} recur in each {quoted(outer)}", outer)
    return None


def _is_finer(table: Table, column: str, times: TimeColumn) -> bool:
    """Whether a column divides the occasions, as nights or months within a session do, and does not hold them."""
    if len(times.texts) > 1 and _follows(table, times.name, table.distinct(column)[0]):
        return True
    return names_a(times.name, "session") and names_a(column, "period", "month") and not names_a(column, "year")


def _which_design(table: Table, finding: str, outer: str | None) -> InputError:
    apart = f" If the sessions are separate populations, give --by {shell_word(outer)}." if outer else ""
    return InputError(
        f"{table.name}: {finding}, and must not be folded together. Give --sessions pool to make each "
        f"{outer or 'year'} one occasion, or --sessions each to take every visit as its own.{apart} Using both levels "
        f"needs {ROBUST}."
    )


def session_times(table: Table, column: str) -> TimeColumn:
    """The times of the sessions. Those with names are taken in the file's order."""
    table.taken["session"] = column
    if holds_times(table, column):
        return read_times(table, column)
    codes, texts = table.distinct(column)
    table.refuse(column, table.missing(column)[codes], "is missing. Fill it in, or delete the row")
    is_text = np.array([not is_number(text) for text in texts])[codes]
    if is_text.sum() == 1 and len(texts) > 2:  # one slip would otherwise become a session, and lose the others' order
        table.refuse(column, is_text, "is no number, as every other session is. Correct it")
    if len({tuple(part for part in natural_order(text)[:-1] if part[0] < 0) for text in texts}) > 1:
        table.warn("sessions-in-file-order", f"The sessions were taken in the file's order: {listing(texts)}.")
    return TimeColumn(column, codes, texts, np.arange(1.0, len(texts) + 1), "number")


def _by_session(table: Table, times: TimeColumn, column: str, sessions: str | None) -> Timing:
    outer = session_times(table, column)
    if sessions == "pool":
        table.accounted[table.taken.pop("occasion")] = "visits, pooled"
        return timed(table, outer, None)
    ranks = np.unique(outer.values, return_inverse=True)[1][outer.codes]
    pairs, firsts, when = np.unique(
        ranks * (times.values.max() + 1) + times.by_row, return_index=True, return_inverse=True
    )
    labels = tuple(f"{outer.texts[outer.codes[row]]}/{times.by_row[row]:.0f}" for row in firsts[: MAX_OCCASIONS + 1])
    table.warn("intervals-assumed", _EVENLY)
    return Timing(when, when < 0, Occasions(np.ones(len(pairs) - 1), labels))


_EVENLY = (
    "Unless --intervals is given, the gap between two sessions is taken to be as long as that between two visits, "
    "which biases survival. Give --intervals, or a column of dates."
)


def _refuse_wrapping(table: Table, times: TimeColumn) -> None:
    """Refuse times that wrap round, such as the months 11, 12, 1, which would be put in the wrong order."""
    if times.unit == "number" and not OCCASION.is_given(table) and wraps_round(times.values, times.name):
        raise InputError(
            f"{table.name}: the numbers in {quoted(times.name)} seem to run into a new month or year. Give dates, "
            f"or if they are in order as they stand, {OCCASION.option(times.name)}."
        )


def _begins_late(table: Table, times: TimeColumn) -> bool:
    """Whether plain numbers do not count the occasions from 1: they are of the calendar, or begin far above it."""
    first = times.values.min()
    if first > MAX_OCCASIONS or (first > 1 and (hint(times.name) == "year" or simplified(times.name) in _OF_THE_YEAR)):
        return True
    if first <= len(times.values) + 1:
        return False
    table.warn(
        "first-occasion",
        f"Column {quoted(times.name)} begins at {first:.0f}, which was taken as the first occasion. If there were "
        "earlier ones with no capture, give their whole number with --occasions.",
    )
    return True


def _numbered(table: Table, times: TimeColumn, count: int | None) -> Timing:
    """Occasions that are numbered from 1. One with no capture still counts."""
    if times.values.min() == 0:
        table.warn("occasions-from-zero", f"Column {quoted(times.name)} counts from 0; results count occasions from 1.")
    when, most = (times.values - min(times.values.min(), 1)).astype(np.int64)[times.codes], count or MAX_OCCASIONS
    table.refuse(times.name, when >= most, f"is beyond the limit of {most:,} occasions. Correct it, or --occasions")
    return Timing(when, when < 0, Occasions(np.ones((count or int(when.max()) + 1) - 1)))


def timed(table: Table, times: TimeColumn, sessions: str | None) -> Timing:
    """An occasion for each distinct time, or with `sessions` "pool" for each session of them.

    With "closed", the times are those of the sessions of a robust design.
    """
    distinct, places = np.unique(times.values, return_inverse=True)
    unit = times.unit
    if unit == "number":
        unit = "year" if hint(times.name) == "year" else _OF_THE_YEAR.get(simplified(times.name), unit)
    if sessions != "pool":
        check_occasions(len(distinct), table.name)
    with_clock = times.unit == "day" and ":" in times.texts[0]
    labels = list(map(dates.iso, distinct)) if with_clock else times.labels(distinct)
    if sessions == "pool" and (found := pooled(table, distinct, unit, labels)):
        places, occasions = found[0][places], found[1]
    else:
        occasions = spaced(table, distinct, unit, labels, of_sessions=sessions == "closed")
    if (
        sessions is None
        and times.unit == "day"
        and len(table) < _FEW_A_DAY * len(distinct)
        and come_in_seasons(distinct)
    ):
        table.warnings[:] = [each for each in table.warnings if each.code != "bursts"]
        table.warn(
            "dates-in-seasons",
            f"The {len(distinct):,} dates in {quoted(times.name)} come in seasons, and most have a single capture or "
            "two. Give --sessions pool to make each season one occasion, or --sessions each if every date was a whole "
            "survey.",
        )
    return Timing(places[times.codes], times.codes < 0, occasions)


def with_dates(table: Table, timing: Timing, column: str | None, pool: bool) -> Timing:
    """Take the intervals from the middle date of each occasion, or from its year if each has its own."""
    if column is None:
        own = [c for c in table.unused if names_a(c, "year") and len(table.distinct(c)[1]) == len(timing.occasions)]
        column = next((c for c in own if _follows(table, c, timing.when)), None)
    if column is None:
        return timing
    try:
        times = read_times(table, column)
    except InputError as error:
        table.warn("dates-not-used", f"The dates in {quoted(column)} could not give the intervals. {error}", column)
        return timing
    days, count = np.floor(times.by_row), len(timing.occasions)
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, timing.when, days)
    np.maximum.at(last, timing.when, days)
    seen = np.flatnonzero(np.isfinite(first))
    middles = (first[seen] + last[seen]) / 2
    overlap = (last[seen][:-1] > first[seen][1:]).any() and (last - first).max() > 0.5 * np.ptp(days)
    if overlap and not OCCASION.is_given(table):
        raise InputError(
            f"{table.name}: one number in {quoted(table.taken.get('occasion'))} is used on dates far apart, so the "
            f"occasions seem to restart. Give {OCCASION.option(column)} to make each date an "
            f"occasion, with --sessions pool to pool them by session. Using both levels needs {ROBUST}."
        )
    if overlap or len(seen) < 2 or (np.diff(middles) <= 0).any() or times.unit in ("number", "visit"):
        table.warn(
            "dates-not-used",
            f"The dates in {quoted(column)} are not in the order of the occasions, and were not used.",
            column,
        )
        return timing
    # An occasion with no capture has no date, and is put evenly among its neighbours.
    usual = np.median(np.diff(middles) / np.diff(seen))
    every = np.arange(count)
    middles = np.interp(every, seen, middles) + usual * (every - np.clip(every, seen[0], seen[-1]))
    labels = [dates.iso(day) if times.unit == "day" else "" for day in middles]
    labels = [own or label or str(n) for n, (own, label) in enumerate(zip(times.labels(middles), labels), 1)]
    table.taken["intervals"] = column
    table.warnings[:] = [each for each in table.warnings if each.code != "intervals-assumed"]
    if pool and (found := pooled(table, middles, times.unit, labels)):
        return replace(timing, when=found[0][timing.when], occasions=found[1])
    return replace(timing, occasions=spaced(table, middles, times.unit, labels))


def _warn_of_lost_occasions(table: Table, column: str) -> None:
    """The chosen rows may have no capture on an occasion of the whole file, and so know nothing of it."""
    if table.whole is None or column not in table.whole.cells or ":" in table.distinct(column)[1][0]:
        return
    if absent := sorted(set(table.whole.distinct(column)[1]) - set(table.distinct(column)[1]), key=natural_order):
        table.warn(
            "occasions-without-captures",
            f"These rows have no capture where {column} is {listing(absent, 5)}, though others have. If these animals "
            "were looked for then, number the occasions from 1 and give --occasions, or use --group.",
        )
