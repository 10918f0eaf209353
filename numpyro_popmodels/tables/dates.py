"""Calendar dates and times of day, as people write them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

ORDERS = ("dmy", "mdy", "ymd", "excel")
DAYS_IN_YEAR = 365.25
UNKNOWN_YEAR = 4  # stands in where a date has none; a leap year, so that any day exists

_MONTH_NAMES = (
    "january janeiro enero",
    "february fevereiro febrero",
    "march marco marzo",
    "april abril",
    "may maio mayo",
    "june junho junio",
    "july julho julio",
    "august agosto",
    "september setembro septiembre",
    "october outubro octubre",
    "november novembro noviembre",
    "december dezembro diciembre",
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4])
}
_FILLERS = {"de", "of", "st", "nd", "rd", "th"}
_CLOCK = re.compile(
    r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9])(?:[.,][0-9]+)?)? ?([ap]m)? ?(?:z|utc|gmt|[+-][0-9]{2}:?[0-9]{0,2})?"
)
_EXCEL_ZERO = datetime.date(1899, 12, 30).toordinal()
_EXCEL_DAYS = range(25_569, 54_789)  # 1970 to 2049
_LAST_CENTURY_FROM = 45


def month_number(text: str) -> int | None:
    """The month that an English, Portuguese or Spanish name or abbreviation means."""
    plain = unicodedata.normalize("NFKD", text.casefold().rstrip(".")).encode("ascii", "ignore").decode()
    return _MONTHS.get(plain)


def month_name(month: int) -> str:
    """The English abbreviation of a month, which counts from 1."""
    return _MONTH_NAMES[month - 1][:3].capitalize()


def full_year(digits: str) -> int | None:
    """A year of four digits, or of two, which is taken to lie from 1945 to 2044."""
    if len(digits) == 2:
        return int(digits) + (1900 if int(digits) >= _LAST_CENTURY_FROM else 2000)
    return int(digits) if len(digits) == 4 and 1000 <= int(digits) < 3000 else None


def parts(text: str) -> list[str]:
    """Split a date into its runs of digits and its words."""
    return [part for part in re.findall(r"[0-9]+|[^\W\d_]+", text.casefold()) if part not in _FILLERS]


def day_number(text: str, order: str) -> int | None:
    """The day, as `date.toordinal` counts it, that a text means if its numbers are in this order.

    A year of four digits in front, or a month's name, settles the order whatever is asked.
    """
    if not re.fullmatch(r"\w[\w ./,-]{0,40}", text):
        return None
    if text.isascii() and text.isdigit():
        if order == "excel":
            return _EXCEL_ZERO + int(text) if int(text) in _EXCEL_DAYS else None
        pieces = _unseparated(text, order)
    else:
        pieces = parts(text)
    names = [piece for piece in pieces if not (piece.isascii() and piece.isdigit())]
    if len(pieces) != 3 or len(names) > 1 or (order == "excel" and len(pieces[0]) != 4):
        return None
    if len(pieces[0]) == 4 and not (names and pieces[0] == names[0]):
        order = "ymd"
    elif names and not (order == "ymd" and pieces[1] == names[0]):
        order = "mdy" if pieces[0] == names[0] else "dmy"
    year, month, day = (pieces[order.index(letter)] for letter in "ymd")
    if names and month != names[0]:
        return None
    return ordinal(full_year(year), month_number(month) if names else int(month), int(day))


def _unseparated(digits: str, order: str) -> list[str]:
    """Cut 250320 or 20200325 in three. A spreadsheet strips a leading zero."""
    if not 5 <= len(digits) <= 8:
        return []
    digits = digits.zfill(len(digits) + len(digits) % 2)
    if order == "ymd":
        return [digits[:-4], digits[-4:-2], digits[-2:]]
    return [digits[:2], digits[2:4], digits[4:]]


def ordinal(year: int | None, month: int | None, day: int) -> int | None:
    """The day's number, if there is such a day."""
    try:
        return datetime.date(year or 0, month or 0, day).toordinal()
    except (ValueError, OverflowError):
        return None


def iso(day: float) -> str:
    """Write a day's number as year-month-day."""
    date = datetime.date.fromordinal(int(day))
    return date.isoformat() if date.year >= 1000 else f"{date.day} {month_name(date.month)}"


def years_of(days: np.ndarray) -> np.ndarray:
    """The year of each of some days' numbers."""
    distinct, place = np.unique(days, return_inverse=True)
    return np.array([float(datetime.date.fromordinal(int(day)).year) for day in distinct])[place]


def without_clock(texts: Sequence[str]) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return each text's index into the distinct dates, those dates, and its time of day as a fraction.

    The fraction is 0 where there is no time, and NaN where it is not one. A time zone is left as it is.
    """
    if ":" not in "".join(texts):
        return np.arange(len(texts)), list(texts), np.zeros(len(texts))
    cuts = [_clock_start(text) for text in texts]
    date_codes, dates = pd.factorize(np.array([text[:cut] for text, cut in zip(texts, cuts)], dtype=object))
    clock_codes, clocks = pd.factorize(np.array([text[cut:] for text, cut in zip(texts, cuts)], dtype=object))
    return date_codes, [date.rstrip(" Tt,") for date in dates], np.array(list(map(_fraction, clocks)))[clock_codes]


def _clock_start(text: str) -> int:
    colon = text.find(":")
    if colon < 1:
        return len(text)
    return colon - 2 if colon > 1 and text[colon - 2].isdigit() else colon - 1


def _fraction(clock: str) -> float:
    if not clock:
        return 0.0
    if not (found := _CLOCK.fullmatch(clock.casefold())):
        return np.nan
    hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
    return (hour * 3600 + int(found[2]) * 60 + int(found[3] or 0)) / 86_400 if hour < 24 else np.nan


def duration(days: float) -> str:
    """A length of time in words, as in "per 14 days"."""
    if abs(days / DAYS_IN_YEAR - 1) < 0.003:
        return "year"
    return "day" if days == 1 else f"{days:.4g} days"
