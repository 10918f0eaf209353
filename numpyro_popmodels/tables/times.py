"""The one parser of time. Every reader's years, seasons, months, dates and numbered visits go through it.

A column is read as a whole, in the first form that fits all of it, so that no cell is read by a rule of its own.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._errors import InputError, quoted
from . import dates, numbers
from .headers import simplified

Unit = Literal["number", "year", "season", "month", "day", "visit"]
Hint = Literal["year", "date", ""]

VISITS_IN_YEAR = 100
_SEASON = re.compile(r"([0-9]{4}|[0-9]{2}) ?[/_–-] ?([0-9]{4}|[0-9]{2})")
_NUMBERED = re.compile(r"([^\W\d_]+)[ _.#-]*([0-9]{1,9})|([0-9]{1,3})(?:st|nd|rd|th|[ºª°])[ _.]*([^\W\d_]*)")
_ORDINALS = (
    "first second third fourth fifth sixth seventh eighth ninth tenth",
    "primeira segunda terceira quarta quinta sexta",
    "primera segunda tercera cuarta quinta sexta",
    "i ii iii iv v vi vii viii ix x",
)
_ORDINAL = {word: number for words in _ORDINALS for number, word in enumerate(words.split(), 1)}


class NotATime(InputError):
    """The text at `place` among those given cannot be read as a time. `problem` ends a sentence about it."""

    def __init__(self, text: str, place: int, problem: str) -> None:
        super().__init__(f"{quoted(text)} {problem}.")
        self.place, self.problem = place, problem


class DoubtfulOrder(NotATime):
    """Dates can be read in more than one order. `readings` holds each."""

    readings: Sequence["Times"] = ()


@dataclass(frozen=True)
class Times:
    """A number for each text, which increases with time.

    Attributes:
        unit: What the values count. A season has its first year; a month is 12 × year + month − 1; a day is as
            `date.toordinal` gives it, with the time of day as a fraction; a visit is 100 × year + visit.
        warning: What was assumed, if anything, as the end of a sentence about the column.
    """

    values: np.ndarray
    unit: Unit
    warning: str = ""


def parse_times(texts: Sequence[str], hint: Hint = "", order: str | None = None) -> Times:
    """Read distinct texts, given in the file's order.

    Args:
        hint: What the column's name says it holds.
        order: The user's word on the order of a date's numbers.
    """
    if all(text.isascii() and text.isdigit() for text in texts) and (packed := _packed(texts, hint, order)):
        return packed
    plain = _each(texts, _number)
    if plain is not None and (order == "excel" or hint == "date") and (plain % 1).any():
        days = _dates([f"{day:.0f}" for day in np.floor(plain)], "excel")  # a spreadsheet's time of day is a fraction
        if days:
            return Times(days.values + plain % 1, "day", "" if order else "holds a spreadsheet's day numbers")
    if plain is not None:
        return _numbers(texts, plain, hint)
    for form in (_seasons, _months_or_visits, _without_year, _numbered):
        if found := form(texts):
            return found
    if found := _dates(texts, order):
        return found
    raise _fault(texts, order)


def _each(texts: Sequence[str], read: Callable[[str], float | None]) -> np.ndarray | None:
    """Read every text in one way, or give up at the first that fails."""
    values = np.empty(len(texts))
    for place, text in enumerate(texts):
        if (value := read(text)) is None:
            return None
        values[place] = value
    return values


def _number(text: str) -> float | None:
    if re.fullmatch(r"[12][,.][0-9]{3}", text) and 1800 <= int(text[0] + text[2:]) <= 2100:
        return float(text[0] + text[2:])  # a year that a spreadsheet wrote with a thousands separator
    value = numbers.parse(text, ".")
    value = numbers.parse(text, ",") if value is None else value
    return value if value is not None and abs(value) < 2**53 else None


def _numbers(texts: Sequence[str], values: np.ndarray, hint: Hint) -> Times:
    if (values % 1).any():
        return Times(values, "number")
    if ((values > 1000) & (values < 3000)).all():
        return Times(values, "year")
    ordered = np.unique(values)
    if hint != "year" or len(ordered) < 2 or ordered[0] < 0 or ordered[-1] > 99:
        return Times(values, "number")
    # Years of two digits that cross a century leave a gap in their middle, and next to none from 99 round to 0.
    gaps = np.diff(ordered)
    if gaps.max() <= max(10, 2 * (ordered[0] + 100 - ordered[-1])):
        return Times(values, "number")
    if gaps.max() < 50 and (np.diff(values) > 0).all() and "00" not in texts:
        return Times(
            values, "number", "has a long gap. If these are years on both sides of 2000, write all four digits"
        )
    years = values + np.where(values > ordered[gaps.argmax()], 1900, 2000)
    return Times(years, "year", f"has years of two digits, read as {years.min():.0f} to {years.max():.0f}")


def _packed(texts: Sequence[str], hint: Hint, order: str | None) -> Times | None:
    """Digits alone may be a year with a month (200001) or a visit (20001), or a date (250320, 20200325, 43915)."""
    lengths = set(map(len, texts))
    if not lengths <= {5, 6, 7, 8}:
        return None
    if order is None and lengths in ({5}, {6}) and all(1900 <= int(text[:4]) < 2100 for text in texts):
        years, rest = np.array([[int(text[:4]), int(text[4:])] for text in texts]).T
        if lengths == {6} and ((rest >= 1) & (rest <= 12)).all():
            return Times(12.0 * years + rest - 1, "month")
        if lengths == {5} and hint != "date" and (rest >= 1).all() and len(set(years)) > 1 and rest.max() < 9:
            return Times(VISITS_IN_YEAR * 1.0 * years + rest, "visit")
    if lengths == {5} and hint != "date" and order is None:
        return None
    found = _dates(texts, order)
    if found is None and (order or hint == "date"):
        raise _fault(texts, order)
    return found


def _season(text: str) -> int | None:
    if not (found := _SEASON.fullmatch(text)) or (first := dates.full_year(found[1])) is None:
        return None
    return first if found[2] == str(first + 1)[-len(found[2]) :] else None


def _seasons(texts: Sequence[str]) -> Times | None:
    values = _each(texts, _season)
    return None if values is None else Times(values, "season")


def _year_and_part(text: str) -> tuple[int, int, str] | None:
    """A year, a part of it from 1, and what kind of part: "month", "visit", or "either"."""
    pieces = dates.parts(text) if re.fullmatch(r"\w[\w ./-]{0,30}", text) else []
    digits = [piece for piece in pieces if piece.isascii() and piece.isdigit()]
    words = [piece for piece in pieces if piece not in digits]
    if len(digits) == 1 and len(words) == 1:
        month, year = dates.month_number(words[0]), dates.full_year(digits[0])
        if year and month and (len(digits[0]) == 4 or pieces[0] == words[0]):
            return year, month, "month"
        if year and len(digits[0]) == 4 and pieces[0] == digits[0] and re.fullmatch("[a-l]", words[0]):
            return year, ord(words[0]) - ord("a") + 1, "visit"
    if len(digits) != 2 or len(words) > 1:
        return None
    long, short = sorted(digits, key=len, reverse=True)
    if len(long) != 4 or len(short) > 2 or not (year := dates.full_year(long)) or not int(short):
        return None
    if words == ["q"]:
        return (year, 3 * int(short) - 2, "month") if int(short) <= 4 else None
    if words and dates.month_number(words[0]):
        return None
    if words == ["m"] or (not words and (short[0] == "0" or digits[0] == short)):
        return (year, int(short), "month") if int(short) <= 12 else None
    return year, int(short), "visit" if words else "either"


def _months_or_visits(texts: Sequence[str]) -> Times | None:
    found = []
    for text in texts:
        if (one := _year_and_part(text)) is None:
            return None
        found.append(one)
    years, parts = np.array([one[:2] for one in found], dtype=float).T
    kinds = {one[2] for one in found}
    if "visit" not in kinds and parts.max() <= 12 and ("month" in kinds or parts.min() > 1 or parts.max() >= 10):
        return Times(12 * years + parts - 1, "month")
    return None if "month" in kinds else Times(VISITS_IN_YEAR * years + parts, "visit")


def _day_of_year(text: str) -> int | None:
    pieces = sorted(dates.parts(text)) if len(text) < 30 else []
    if len(pieces) != 2 or not re.fullmatch("[0-9]{1,2}", pieces[0]):
        return None
    return dates.ordinal(dates.UNKNOWN_YEAR, dates.month_number(pieces[1]), int(pieces[0]))


def _without_year(texts: Sequence[str]) -> Times | None:
    """Months, or days such as "12 Mar", with no year. They are taken to begin after their longest gap."""
    unit: Unit = "month"
    values, length = _each(texts, dates.month_number), 12
    if values is None:
        values, unit, length = _each(texts, _day_of_year), "day", 366
    if values is None:
        return None
    ordered = np.unique(values)
    gaps = np.diff(ordered, append=ordered[0] + length)
    warning = "gives no year, so all were taken to lie within one"
    if gaps.max() > 1.5 * gaps[-1] and not (np.diff(values) > 0).all():
        values = np.where(values <= ordered[gaps.argmax()], values + length, values)
        warning = f"gives no year, and was taken to run from {quoted(texts[int(values.argmin())])} into the next"
    return Times(values - (unit == "month"), unit, warning)


def _numbered(texts: Sequence[str]) -> Times | None:
    """Labels that differ only in a number, as "Pass 1" or "y1998" do, or that count in words."""
    stems, values = set(), []
    for text in texts:
        if found := _NUMBERED.fullmatch(text):
            stems.add((found[1] or found[4]).casefold())
            values.append(int(found[2] or found[3]))
        elif (pieces := dates.parts(text)) and pieces[0] in _ORDINAL and len(pieces) <= 2:
            stems.add(simplified("".join(pieces[1:])))
            values.append(_ORDINAL[pieces[0]])
        else:
            return None
    return _numbers(texts, np.array(values, dtype=float), "") if len(stems) == 1 else None


def _dates(texts: Sequence[str], order: str | None) -> Times | None:
    codes, days, clock = dates.without_clock(texts)
    if np.isnan(clock).any():
        return None
    if not any(days):
        return Times(dates.ordinal(dates.UNKNOWN_YEAR, 1, 1) + clock, "day")
    readings: dict[str, np.ndarray] = {}
    for each in [order] if order else dates.ORDERS:
        values = _each(days, lambda text, each=each: dates.day_number(text, each))  # type: ignore[misc]
        if values is not None and not any((values == other).all() for other in readings.values()):
            readings[each] = values
    # Hardly anyone writes 21/03/13 or 21-Mar-13 with the year first, but it is asked if that makes a shorter study.
    punctuated = "ymd" in readings and len(readings) > 1 and re.search(r"[/.]|[^\W\d_]", days[0])
    if punctuated and all(np.ptp(readings["ymd"]) >= np.ptp(values) for values in readings.values()):
        del readings["ymd"]
    if len(readings) > 1:
        (one, first), (other, second), *_ = readings.items()
        day = int(np.argmax(first != second))
        place = int(np.argmax(codes == day))
        doubt = DoubtfulOrder(
            texts[place],
            place,
            f"may be {dates.iso(first[day])} or {dates.iso(second[day])}. "
            f"Say which with --dates {one} or --dates {other}",
        )
        doubt.readings = [Times(values[codes] + clock, "day") for values in readings.values()]
        raise doubt
    for each, values in readings.items():
        serial = f"holds a spreadsheet's day numbers, read as {dates.iso(values.min())} to {dates.iso(values.max())}"
        return Times(values[codes] + clock, "day", serial if each == "excel" and not order else "")
    return None


def _fault(texts: Sequence[str], order: str | None) -> NotATime:
    """Blame the first text that does not fit the form which suits most of them."""

    def dated(each: str) -> Callable[[str], object]:
        def read(text: str) -> int | None:
            _, (day,), (clock,) = dates.without_clock([text])
            return None if np.isnan(clock) else dates.day_number(day, each)

        return read

    forms: list[tuple[str, Callable[[str], object]]] = [
        *(("a date", dated(each)) for each in ([order] if order else dates.ORDERS)),
        ("a season", _season),
        ("a year with a month or a visit", _year_and_part),
    ]
    if not all(len(text) > 4 and text.isdigit() for text in texts):
        forms.insert(0, ("a number", _number))
    name, read = max(forms, key=lambda form: sum(form[1](text) is not None for text in texts[:500]))
    place = next((place for place, text in enumerate(texts) if read(text) is None), 0)
    if all(read(text) is None for text in texts[:500]):
        problem = "is not a time. Give numbers, years, seasons such as 1998/99, or dates such as 2024-03-31"
    else:
        problem = f"is not {name}, in the form of the others. Correct it, or delete the row if it is a note"
    return NotATime(texts[place], place, problem)
