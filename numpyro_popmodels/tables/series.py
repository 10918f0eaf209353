"""Rows indexed by time, laid out on an unbroken run of equal steps."""

import datetime
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, quoted
from . import dates
from .headers import SYNONYMS, names_a, simplified
from .roles import Role
from .selection import repeat_remedy
from .table import ROW_NAMES, Table
from .time_columns import TimeColumn, holds_times, join_calendar, read_times
from .times import VISITS_IN_YEAR

MAX_STEPS = 10_000
_MOST_DRIFT = 0.35  # of a step, by which a dated row may miss its place
_MONTH = dates.DAYS_IN_YEAR / 12

YEAR = Role("year", "the year", SYNONYMS["year"])
TIME = Role("time", "the time", SYNONYMS["time"])


@dataclass(frozen=True)
class Timeline:
    """Every step from a table's first to its last, and the place of each of its rows among them.

    Attributes:
        years: Years, or for steps of another length their numbers from 1.
        labels: How the file writes each step, unless that is the number in `years`.
        step: The length of a step.
    """

    years: np.ndarray
    places: np.ndarray
    labels: tuple[str, ...] = ()
    step: str = "year"

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put one value for each row in its step, leaving NaN, or an empty text, in the steps that have no row."""
        series = (
            np.full(len(self.years), "", values.dtype) if values.dtype.kind == "U" else np.full(len(self.years), np.nan)
        )
        series[self.places] = values
        return series

    def fields(self, kept: slice = slice(None)) -> dict[str, Any]:
        """The fields that typed data take from their timeline."""
        return {"years": self.years[kept], "labels": self.labels[kept], "step": self.step}


def time_column(table: Table, series: np.ndarray | int = 0) -> str:
    """Find the column of years or, failing that, of any other time. `series` numbers the rows' sites."""
    if column := TIME.given(table) or YEAR.given(table):
        return column
    column = YEAR.find(table) or TIME.find(table)
    if column is None or pd.Series(table.distinct(column)[0] + np.int64(len(table)) * series).duplicated().any():
        table.taken.pop(YEAR.name, None)
        table.taken.pop(TIME.name, None)
        finer = join_calendar(table) or _other_time(table, ("date",))
        column = finer or column or _other_time(table, ("year", "season", "month", "period", "day", "occasion"))
    first = next(iter(table.cells))
    if column is None and (first == ROW_NAMES or table.is_text(first)) and holds_times(table, first):
        column = first if read_times(table, first).unit != "number" else None
    if column is None:
        raise InputError(
            f"{table.name} has no year column; its columns are {listing(map(quoted, table.cells))}. "
            "Name the right one with --column year=NAME."
        )
    return (YEAR if YEAR.claim(column) else TIME).take(table, column)


def _other_time(table: Table, roles: tuple[str, ...]) -> str | None:
    for role in roles:
        named = [column for column in table.unused if names_a(column, role) and simplified(column) != "survey"]
        if len(named) == 1 and (role in ("date", "year") or holds_times(table, named[0])):
            return named[0]
    return None


def read_timeline(table: Table, series: np.ndarray | int = 0) -> Timeline:
    """Read the time column, in any order, and use it to name rows in later messages."""
    times = read_times(table, time_column(table, series))
    column, values = times.name, np.floor(times.by_row) if times.unit == "day" else times.by_row
    if times.unit == "visit":
        values = values // VISITS_IN_YEAR
    table.refuse(column, values % 1 > 0, "is not a whole number. Correct it")
    table.refuse(column, np.isin(values, (-999, -9999)) & (np.median(values) > 0), "is not a year. Correct it")
    if np.any(series) and times.unit == "day" and (seasons := _seasons(values, np.asarray(series))) is not None:
        times, values = replace(times, unit="number"), seasons
        table.note(
            "counts-by-season",
            "The sites were counted on different days. Each count stands for the year of its season.",
        )
    _refuse_repeats(table, times, np.unique(values, return_inverse=True)[1] + np.int64(len(table)) * series)
    _, firsts, rows = np.unique(values, return_index=True, return_inverse=True)
    years, step = _steps(table, times, values[firsts].astype(np.int64), firsts)
    years = years[rows]
    _refuse_outliers(table, column, years)
    table.row_label = column
    every, places = np.arange(years.min(), years.max() + 1), years - years.min()
    if step != "year":
        table.note("step-length", f"One step is {'a ' * step[0].isalpha()}{step}, so every rate is per {step}.")
    return Timeline(every, places, _labels(times, every, places, step), step)


def _seasons(days: np.ndarray, series: np.ndarray) -> np.ndarray | None:
    """The year in which each day's season began, unless a series has two in one. Seasons part where days are fewest."""
    first = datetime.date.fromordinal(int(days.min())).year
    years = first + (days - datetime.date(first, 1, 1).toordinal() + 0.5) / dates.DAYS_IN_YEAR
    shares = np.unique(years % 1)
    gaps = np.diff(shares, append=shares[0] + 1)
    seasons = np.floor(years - shares[(gaps.argmax() + 1) % len(shares)] + 1e-6)
    return None if pd.Series(seasons + 10_000.0 * series).duplicated().mean() > 0.2 else seasons


def _refuse_repeats(table: Table, times: TimeColumn, values: np.ndarray) -> None:
    order = np.argsort(values, kind="stable")
    repeats = np.flatnonzero(np.diff(values[order]) == 0)
    if repeats.size:
        first, second = order[repeats[0] : repeats[0] + 2]
        text = times.texts[times.codes[second]]
        what = f"the year of {text}" if times.unit == "visit" else f"{times.name} {text}"
        remedy = repeat_remedy(table, values, "Keep one row for each, such as the mean of its visits.")
        raise InputError(f"{table.where(second)}: {what} is repeated from row {table.cells.index[first]}. {remedy}")


def _steps(table: Table, times: TimeColumn, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, str]:
    """Each row's step, and a step's length. Months and dates take the longest step that suits all their gaps."""
    if times.unit not in ("month", "day"):
        return values, "year"
    days = values * _MONTH if times.unit == "month" else values.astype(float)
    first_year = values.min() // 12 if times.unit == "month" else datetime.date.fromordinal(values.min()).year
    order = np.argsort(days)
    gaps = np.diff(days[order])
    for length, name in _lengths(gaps):
        steps = np.round(gaps / length)
        drift = _MOST_DRIFT if name == "year" or times.unit == "day" else 1e-6
        if (steps >= 1).all() and (np.abs(gaps / length - steps) <= drift).all():
            years = np.empty(len(days), np.int64)
            years[order] = (first_year if name == "year" else 1) + np.append(0, np.cumsum(steps))
            return years, name
    shortest = rows[order[gaps.argmin() + 1]]
    raise InputError(
        f"{table.where(shortest)}: the times in {quoted(times.name)} are from {gaps.min():.0f} to {gaps.max():.0f} "
        "days apart, but this model moves in equal steps. Give one row for each year, month or week."
    )


def _lengths(gaps: np.ndarray) -> list[tuple[float, str]]:
    """The steps to try, in days and in words."""
    typical = float(np.quantile(gaps, 0.25, method="lower")) if gaps.size else dates.DAYS_IN_YEAR
    lengths = [(dates.DAYS_IN_YEAR, "year")] if typical > 240 else []
    for months in (6, 4, 3, 2, 1):
        if typical > 0.85 * months * _MONTH:
            lengths.append((months * _MONTH, "month" if months == 1 else f"{months} months"))
    return lengths or [(days, dates.duration(days)) for days in (typical, 7.0) if days <= 1.3 * typical]


def _refuse_outliers(table: Table, column: str, years: np.ndarray) -> None:
    span = int(years.max() - years.min()) + 1
    farthest = np.arange(len(years)) == np.argmax(np.abs(years - np.median(years)))
    if span > MAX_STEPS:
        problem = f"makes the series {span:,} steps long, over the limit of {MAX_STEPS:,}. Look for a mistyped year"
        table.refuse(column, farthest, problem)
    gap = int(np.diff(np.sort(years)).max(initial=0))
    if gap > max(100, 10 * (span - gap)):
        table.refuse(
            column,
            farthest,
            f"leaves a gap of {gap:,} steps, and looks mistyped. Correct it, or if the gap is real add a row "
            "with no value in its middle for every hundred steps",
        )


def _labels(times: TimeColumn, every: np.ndarray, places: np.ndarray, step: str) -> tuple[str, ...]:
    """The file's own label for each step, and a like one for each step that it lacks."""
    if times.unit != "season" and step == "year":
        return ()
    order = np.argsort(places)
    between = np.interp(np.arange(len(every)), places[order], times.by_row[order]).round().astype(int).tolist()
    if times.unit == "season":
        labels = [f"{year}/{(year + 1) % 100:02}" for year in between]
    elif times.unit == "month":
        labels = [f"{month // 12:04}-{month % 12 + 1:02}" for month in between]
    else:
        labels = list(map(dates.iso, between))
    for place, code in zip(places, times.codes):
        labels[place] = times.texts[code]
    return tuple(labels)
