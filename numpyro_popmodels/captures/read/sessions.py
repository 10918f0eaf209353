"""Find each capture's occasion and session, in a list of the captures of a robust design."""

from dataclasses import replace

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables.accounting import LABEL
from ...tables.headers import names_a, words
from ...tables.kinds import first_rows
from ...tables.roles import is_count, varies_within
from ...tables.table import Table
from ...tables.time_columns import TimeColumn, holds_times, read_times
from ..data import MAX_OCCASIONS
from .capture_times import Timing, capture_times, session_times, time_columns, timed, whole_times, with_dates
from .histories import check_occasions
from .occasions import Occasions, nested, pooled
from .roles import ID, OCCASION, SESSION

_OUTER = ("session", "year", "season", "period", "month", "occasion")
_INNER = ("occasion", "period", "day", "pass")
_SEASONS = ("winter", "spring", "summer", "autumn", "fall")


def times_in_sessions(table: Table, count: int | None) -> Timing:
    """The sessions come from a column of their own, from bursts of dates, or from visits within years.

    Failing those, the occasions are read as in any list, and --intervals must say where the sessions are.
    """
    SESSION.given(table)  # which may join several columns
    trial = table.copy()
    inner, outer, dated = _levels(trial)
    if outer is None and not dated and whole_times(trial, inner)[0].unit == "number":
        return capture_times(table, count, None)
    time_columns(table)  # which may join the columns of a date
    OCCASION.take(table, inner)
    times, lost = whole_times(table, inner)
    if outer is None and dated:
        table.accounted[inner] = LABEL
        times = whole_times(table, OCCASION.take(table, dated))[0]
    timing = _by_time(table, times) if outer is None else _by_column(table, times, _sessions(table, outer), dated)
    check_occasions(len(timing.occasions), table.name)
    if count not in (None, len(timing.occasions)):
        raise InputError(f"{table.name} has {len(timing.occasions)} occasions, not {count}. Drop --occasions.")
    return replace(timing, lost=lost)


def _levels(table: Table) -> tuple[str, str | None, str | None]:
    """The column of the visits, that of the sessions in which they nest, and any that dates them."""
    inner, dated = time_columns(table)
    others = [column for column in table.unused if column not in (inner, dated) and table.varies(column)]
    visits = [column for column in others if names_a(column, *_INNER)]
    is_monthly = holds_times(table, inner) and read_times(table.copy(), inner).unit == "month"
    calendar = dated or (inner if is_monthly else None)
    visits = visits or [column for column in others if calendar and _counts_visits(table, column, calendar)]
    if calendar and SESSION.name not in table.taken and not any(names_a(c, "session") for c in (inner, *others)):
        # A month or a date that holds several visits is their session, and cannot lie within one.
        nested_in_it = [c for c in (inner, *visits) if c != calendar and varies_within(table, c, calendar)]
        if nested_in_it and read_times(table.copy(), calendar).unit != "day":
            return nested_in_it[0], calendar, None
    outer = table.taken.get(SESSION.name) or next((c for role in _OUTER for c in others if names_a(c, role)), None)
    if dated and names_a(inner, "session") and (outer is None or not names_a(outer, "occasion")):
        return dated, inner, None
    if visits and names_a(inner, "session") and not OCCASION.is_given(table):
        return visits[0], inner, dated
    return inner, outer, dated


def _counts_visits(table: Table, column: str, session: str) -> bool:
    """Whether a column of small numbers is what tells an animal's captures within a session apart."""
    ids = ID.require(table)
    is_needed = table.combinations([ids, session]).max() + 1 < len(table)
    return is_needed and is_count(table, column) and table.combinations([ids, session, column]).max() + 1 == len(table)


def _holds_years(table: Table, column: str) -> bool:
    is_readable = holds_times(table, column) and not table.missing(column).any()
    return names_a(column, "year") or (
        is_readable
        and read_times(table.copy(), column).unit == "year"
        and varies_within(table, column, ID.require(table))
    )


def _sessions(table: Table, column: str) -> TimeColumn:
    """The sessions' times. Where a year holds several, they are told apart by both columns."""
    others = [each for each in table.unused if each != column and table.varies(each)]
    if names_a(column, "year") and not SESSION.is_given(table):
        parts = [c for role in _OUTER for c in others if names_a(c, role) and varies_within(table, c, column)]
        return _within_years(table, column, parts[0]) if parts else session_times(table, column)
    for year in (each for each in others if _holds_years(table, each)):
        if table.combinations([year, column]).max() + 1 > 1.3 * len(table.distinct(column)[1]):
            return _within_years(table, year, column)
    return _named_seasons(table, column) or session_times(table, column)


def _named_seasons(table: Table, column: str) -> TimeColumn | None:
    """Sessions with labels such as "Spring 2020", numbered through the study."""
    codes, texts = table.distinct(column)
    parts = [sorted(words(text)) for text in texts]
    if not all(len(own) == 2 and len(own[0]) == 4 and own[0].isdecimal() and own[1] in _SEASONS for own in parts):
        return None
    order = sorted({season for _, season in parts}, key=_SEASONS.index)
    values = np.array([int(year) * len(order) + order.index(season) for year, season in parts], float)
    _warn_of_order(table, order)
    return TimeColumn(SESSION.take(table, column), codes, texts, values - values.min() + 1, "number")


def _warn_of_order(table: Table, order: list[str]) -> None:
    table.warn(
        "intervals-assumed",
        f"The sessions were taken to run {listing(order)} in each year, evenly spaced. Give their spacing with "
        "--intervals; or if the order is another, give a column of months or dates.",
    )


def _within_years(table: Table, year: str, part: str) -> TimeColumn:
    """Number the sessions through the study, given a column of years and one of the seasons or rounds in each."""
    if not varies_within(table, year, part):  # they are numbered on through the years already
        table.accounted[year] = LABEL
        return session_times(table, part)
    table.labels(part)  # warns of names that are spelt nearly alike
    years, order = read_times(table, year).by_row, _order_in_year(table, year, part)
    codes, texts = table.distinct(part)
    values = (years - years.min()) * len(order) + np.array([order.index(text) for text in texts])[codes]
    _warn_of_order(table, order)
    column = SESSION.take(table, table.join([year, part], " ".join))
    codes, texts = table.distinct(column)
    return TimeColumn(column, codes, texts, values[first_rows(codes)] - values.min() + 1, "number")


def _order_in_year(table: Table, year: str, part: str) -> list[str]:
    """The order of the parts of a year: by their numbers, as each animal's rows have them, or as the north does."""
    codes, texts = table.distinct(part)
    if holds_times(table, part):
        return [texts[place] for place in np.argsort(read_times(table, part).values)]
    runs = table.combinations([ID.require(table), year])
    steps = np.flatnonzero((np.diff(runs) == 0) & (np.diff(codes) != 0))
    later = np.bincount(codes[steps + 1], minlength=len(texts)) - np.bincount(codes[steps], minlength=len(texts))
    order = [texts[place] for place in np.argsort(later, kind="stable")]
    is_unknown = not len(steps) or order == sorted(order)  # an alphabetical order is no evidence
    if is_unknown and all(text.casefold() in _SEASONS for text in texts):
        return sorted(texts, key=lambda text: _SEASONS.index(text.casefold()))
    return order


def _by_time(table: Table, times: TimeColumn) -> Timing:
    distinct, when = np.unique(times.by_row, return_inverse=True)
    labels = times.labels(distinct)
    session, between = pooled(table, distinct, times.unit, labels, of_sessions=True) or (
        np.zeros(len(distinct), int),
        Occasions(when[:0]),
    )
    return Timing(when, when < 0, nested(session, between, labels))


def _by_column(table: Table, times: TimeColumn, outer: TimeColumn, dated: str | None) -> Timing:
    """Numbered visits that caught nothing count too, up to the last that caught something."""
    between = timed(table, outer, "closed")
    if dated or times.unit == "day":
        _refuse_overlap(table, dated or times.name, between.when, outer.name)
        between = with_dates(table, between, dated or times.name, pool=False)
    when, session, labels = np.zeros(len(table), int), list[int](), list[str]()
    own = [np.flatnonzero(between.when == number) for number in range(len(between.occasions))]
    restarts = (np.diff([times.by_row[rows].min() for rows in own]) <= 0).any()
    for number, rows in enumerate(own):
        visits = np.unique(times.by_row[rows])
        if times.unit == "number":
            if np.ptp(visits) > MAX_OCCASIONS:
                raise InputError(f"{table.name}: {quoted(times.name)} does not number the visits of a session from 1.")
            first = min(times.values.min(), 1) if restarts and times.values.min() <= 1 else visits[0]
            visits = np.arange(first, visits[-1] + 1)
        when[rows] = len(session) + np.searchsorted(visits, times.by_row[rows])
        session += [number] * len(visits)
        name = outer.texts[outer.codes[rows[0]]]
        labels += [f"{name}/{visit:.0f}" for visit in visits] if times.unit == "number" else times.labels(visits)
    return Timing(when, when < 0, nested(np.array(session), between.occasions, labels))


def _refuse_overlap(table: Table, column: str, session: np.ndarray, outer: str) -> None:
    """Occasions lie within their sessions on the calendar, so no date may fall in the midst of another session."""
    if not holds_times(table, column) or table.missing(column).any():
        return
    days = np.floor(read_times(table.copy(), column).by_row)
    middles = np.array([np.median(days[session == number]) for number in range(session.max() + 1)])
    before, after = np.append(-np.inf, middles)[session], np.append(middles, np.inf)[session + 1]
    if (np.diff(middles) > 0).all():
        problem = f"lies outside its {quoted(outer)}, among the dates of another. Correct one of the two"
        table.refuse(column, (days <= before) | (days >= after), problem)
