"""Tell the zeros that were counted from those that were written where nobody looked."""

import numpy as np

from ..._errors import listing, quoted
from ...tables.roles import Role
from ...tables.table import Table
from .roles import SITE

_MOST_VALUES = 20  # of a column that could say whether a count was made
_MOST_CHANCE = 0.05

SURVEYED = Role(
    "surveyed",
    "what tells whether a count was made",
    ("surveyed", "counted", "visited", "searched", "sampled", "checked", "monitored", "censused"),
    suits=lambda table, column: _only_beside_zeros(table, column) is not None,
)


def without_false_zeros(table: Table, counts: np.ndarray) -> np.ndarray:
    """The counts, with NaN for each zero that a column such as `surveyed` disowns. Any other such column is named."""
    if column := SURVEYED.find(table):
        if (marked := _only_beside_zeros(table, column)) is None:
            return counts
        tell = table.note if SURVEYED.is_given(table) else table.warn
        tell("zeros-not-counted", f"{_finding(table, column, marked)}, and those were taken as missing.", column)
        return np.where(marked, np.nan, counts)
    for column in table.unused if (counts == 0).any() else ():
        if (marked := _only_beside_zeros(table, column)) is not None and _is_no_chance(table, column, marked, counts):
            table.warn(
                "column-not-used",
                f"{_finding(table, column, marked)}, and those were taken as counts. If it means that nobody looked, "
                f"give {SURVEYED.option(column)}.",
                column,
            )
    return counts


def _only_beside_zeros(table: Table, column: str) -> np.ndarray | None:
    """Mark the zeros whose value in a column never stands beside a count above zero; None if there are none."""
    codes, texts = table.distinct(column)
    if not 1 < len(texts) <= _MOST_VALUES:
        return None
    counts = table.copy().numbers(table.taken["count"], sign="any", gaps=True)
    marked = (np.bincount(codes, counts > 0) == 0)[codes] & (counts == 0)
    return marked if marked.any() else None


def _is_no_chance(table: Table, column: str, marked: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the marked zeros tell of the column, and not of empty sites or of values that are rare."""
    if site := table.taken.get(SITE.name):
        sites = table.distinct(site)[0]
        marked = marked & (np.bincount(sites, counts > 0) > 0)[sites]
    kinds, share = len(table.distinct(column)[1]), np.mean(counts[~np.isnan(counts)] == 0)
    most = np.bincount(table.distinct(column)[0], marked).max()
    return bool(most and (kinds == 2 or kinds * share**most < _MOST_CHANCE))


def _finding(table: Table, column: str, marked: np.ndarray) -> str:
    values = listing(map(quoted, table.cells[column][marked].unique()), 4)
    return f"Column {quoted(column)} is {values} only beside counts of zero, of which there are {marked.sum():,}"
