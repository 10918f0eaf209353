"""Find time in a table: in one column, in columns of year, month and day, or along the header."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .._errors import quoted
from . import dates
from .headers import SYNONYMS, names_a, simplified, words
from .outliers import LONE_SHARE, far_time
from .table import Table
from .times import DoubtfulOrder, Hint, NotATime, Times, Unit, parse_times

_CYCLES = {"month": 12, "week": 52, "day": 31}
# The least gap that sets one time apart from the rest, in each of the parser's units.
_FAR: dict[Unit, float] = {"number": 30, "year": 30, "season": 30, "month": 60, "day": 1500, "visit": 3000}


@dataclass(frozen=True)
class TimeColumn:
    """A column's times: `values` and `texts` for each distinct cell, and each row's index into them."""

    name: str
    codes: np.ndarray
    texts: Sequence[str]
    values: np.ndarray
    unit: Unit

    @property
    def by_row(self) -> np.ndarray:
        """Each row's time."""
        return self.values[self.codes]

    def labels(self, values: np.ndarray) -> list[str]:
        """How the file writes each of these times; "" for one that it lacks."""
        known = dict(zip(self.values[::-1].tolist(), self.texts[::-1]))
        return [known.get(value, "") for value in values.tolist()]


def hint(column: str) -> Hint:
    """What a column's name says that it holds."""
    own = set(words(column))
    if own & set(SYNONYMS["date"]):
        return "date"
    return "year" if own & set(SYNONYMS["year"]) else ""


def read_times(table: Table, column: str) -> TimeColumn:
    """Read a column of times, refusing a cell that is missing or is none."""
    codes, texts = table.distinct(column)
    table.refuse(column, table.missing(column)[codes], "is missing. Fill it in, or delete the row")
    try:
        times = _parsed(table, column, texts)
    except NotATime as error:
        table.refuse(column, codes == error.place, error.problem)
        raise
    if times.warning:
        table.warn("doubtful-times", f"Column {quoted(column)} {times.warning}.", column)
    if np.ptp(np.abs(times.values)) > _FAR[times.unit] / LONE_SHARE:
        warn_of_far_time(table, column, np.abs(times.values)[codes], times.unit)
    return TimeColumn(column, codes, texts, times.values, times.unit)


def warn_of_far_time(table: Table, column: str, times: np.ndarray, unit: Unit) -> None:
    """Quote a time that lies far from those of all the other rows, once. A row that has none is NaN."""
    places, distinct = pd.factorize(np.floor(times))
    far = far_time(distinct, np.bincount(places[places >= 0]), _FAR[unit])
    if far is not None and not any(each.code == "far-time" and column in each.columns for each in table.warnings):
        problem = "lies far from all the other times, and was used as it stands. If it is a slip, correct it"
        table.doubt("far-time", column, np.floor(times) == far, problem)


def wraps_round(times: np.ndarray, column: str, *, in_order: bool = False) -> bool:
    """Whether numbers of the calendar, such as the months 11, 12 and 1, seem to run into the next month or year.

    Their values show it by a gap in the middle. If they are `in_order`, as the rows of a diary are, so does one fall.
    """
    length = next((length for role, length in _CYCLES.items() if names_a(column, role)), 0)
    ordered, falls = np.unique(times), (np.diff(times) < 0).sum()
    if len(ordered) < 2 or ordered[-1] > length + 1 or (in_order and not falls):
        return False
    if in_order and falls == 1 and times[-1] < times[0] and len(times) > 2:
        return True
    return bool(np.diff(ordered).max() > max(3, 2 * (ordered[0] + length - ordered[-1])))


def _parsed(table: Table, column: str, texts: Sequence[str]) -> Times:
    try:
        return parse_times(texts, hint(column), table.layout.dates)
    except DoubtfulOrder:
        if table.whole is None or column not in table.whole.cells:
            raise
    # The rows that were not chosen may show the order.
    every = dict.fromkeys([*texts, *(text for text in table.whole.distinct(column)[1] if not table.is_missing(text))])
    try:
        times = parse_times(list(every), hint(column), table.layout.dates)
    except NotATime:
        return parse_times(texts, hint(column), table.layout.dates)
    return replace(times, values=times.values[: len(texts)])


def holds_times(table: Table, column: str) -> bool:
    """Whether the column's cells, apart from missing ones, are times in some order."""
    texts = [text for text in table.distinct(column)[1] if not table.is_missing(text)]
    try:
        return bool(texts) and bool(parse_times(texts, hint(column), table.layout.dates))
    except NotATime as error:
        return isinstance(error, DoubtfulOrder)


def join_calendar(table: Table) -> str | None:
    """Join the columns of year, month and day, or of year and week, into one, and return its name."""
    year, month, day = (
        next((column for column in table.unused if simplified(column) in SYNONYMS[part]), None)
        for part in ("year", "month", "day")
    )
    if month is None or not (year or day):
        return _join_days_of_year(table, year) if year else None
    parts = [column for column in (day, month, year) if column]
    for column in parts:
        codes, texts = table.distinct(column)
        read = _month if column == month else lambda text: re.fullmatch("[0-9]{1,4}", text)
        if not any(map(read, texts)):
            return None
        faulty = np.array([not read(text) for text in texts])[codes]
        table.refuse(column, faulty, "is not part of a date. Correct it, or delete the row")

    def write(cells: Sequence[str]) -> str:
        own = dict(zip(parts, cells))
        whole_year = [own[year].zfill(2)] if year else []
        return " ".join([*([own[day]] if day else []), dates.month_name(_month(own[month]) or 1), *whole_year])

    return table.join(parts, write)


def _join_days_of_year(table: Table, year: str) -> str | None:
    """Join the year with the day of the year, or else with the week, as dates."""
    for part, days in (("day_of_year", 1), ("week", 7)):
        column = next((column for column in table.unused if simplified(column) in SYNONYMS[part]), None)
        if column is None or not all(re.fullmatch("[12][0-9]{3}", text) for text in table.distinct(year)[1]):
            continue
        if all(
            re.fullmatch("[0-9]{1,3}", text) and 1 <= int(text) <= 371 // days for text in table.distinct(column)[1]
        ):
            return table.join([year, column], partial(_date_in_year, days))
    return None


def _date_in_year(days: int, cells: Sequence[str]) -> str:
    year, number = map(int, cells)
    first = datetime.date(year, 1, 1) if days == 1 else datetime.date.fromisocalendar(year, 1, 1)
    return (first + datetime.timedelta(days * (number - 1))).isoformat()


def _month(text: str) -> int | None:
    return int(text) if re.fullmatch("0?[1-9]|1[0-2]", text) else dates.month_number(text)


def header_times(names: Sequence[str], order: str | None = None) -> Times | None:
    """Read headers as times, past a prefix that they share, as R's X2001 has. None if they are not all times.

    Dates that can be read two ways are taken in the one that puts the columns in order, if only one does.
    """
    prefixes = {re.split("[0-9]", name)[0] for name in names}
    bare = [name.removeprefix(*prefixes) for name in names] if len(prefixes) == 1 else names
    for texts in (names, bare):
        try:
            return parse_times(texts, "", order) if all(texts) else None
        except DoubtfulOrder as doubt:
            rising = [times for times in doubt.readings if (np.diff(times.values) > 0).all()]
            if len(rising) != 1:
                raise
            return rising[0]
        except NotATime:
            continue
    return None
