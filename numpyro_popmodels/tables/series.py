"""Rows indexed by year, laid out on an unbroken run of years."""

from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .table import Table

MAX_STEPS = 10_000


@dataclass(frozen=True)
class Timeline:
    """Every year from a table's first to its last, and the place of each of its rows among them."""

    years: np.ndarray
    places: np.ndarray

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put one value for each row in its year, leaving NaN in the years that have no row."""
        series = np.full(len(self.years), np.nan)
        series[self.places] = values
        return series


def read_timeline(table: Table) -> Timeline:
    """Read the year column, in any order, and use it to name rows in later messages."""
    column = table.require("time" if "time" in (table.layout.columns or {}) else "year")
    years = table.numbers(column, sign="any", whole=True).astype(np.int64)
    table.refuse(column, np.isin(years, (-999, -9999)) & (np.median(years) > 0), "is not a year. Correct it")
    order = np.argsort(years, kind="stable")
    repeats = np.flatnonzero(np.diff(years[order]) == 0)
    if repeats.size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"{table.where(second)}: {column} {years[second]} is repeated from row "
            f"{table.cells.index[first]}. Keep one row for each, and one population to a file."
        )
    span = int(years.max() - years.min()) + 1
    farthest = np.arange(len(years)) == np.argmax(np.abs(years - np.median(years)))
    if span > MAX_STEPS:
        problem = f"makes the series {span:,} steps long, over the limit of {MAX_STEPS:,}. Look for a mistyped year"
        table.refuse(column, farthest, problem)
    gap = int(np.diff(years[order]).max(initial=0))
    if gap > max(100, 10 * (span - gap)):
        table.refuse(
            column,
            farthest,
            f"leaves a gap of {gap:,} steps, and looks mistyped. Correct it, or if the gap is real add a row "
            "with no value in its middle for every hundred steps",
        )
    table.row_label = column
    return Timeline(np.arange(years.min(), years.max() + 1), years - years.min())
