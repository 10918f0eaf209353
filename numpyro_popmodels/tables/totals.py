"""Know a row of totals, which would otherwise be fitted as one more animal, year or pass."""

from collections.abc import Sequence

import numpy as np

from .._errors import InputError, quoted
from . import numbers
from .headers import words
from .table import Table

_TOTALS = {"total", "totals", "sum", "totais", "soma", "totales", "suma", "subtotal"}
_WITH_TOTALS = {"grand", "overall", "geral", "general", "all", "caught", "catch", "captures", "animals", "count"}
_MEANS = {"mean", "average", "avg", "median", "media", "promedio", "moyenne", "mittel", "mittelwert", "geomean"}
_WITH_MEANS = {"of", "site", "sites", "counts", "annual", "yearly", "geometric", "colony", "colonies", "index"}
_LEAST_SUMMED = 2


def is_summary(name: str) -> bool:
    """Whether a header or a label names a total or a mean of others, as "All sites" and "Average" do."""
    own = words(name)
    is_mean = not _MEANS.isdisjoint(own) and set(own) <= _MEANS | _WITH_TOTALS | _WITH_MEANS  # unlike Media Luna
    return is_mean or (len(own) <= 2 and not {*_TOTALS, "all", "overall"}.isdisjoint(own))


def refuse_labelled_totals(table: Table) -> None:
    """Refuse a last row marked as totals. In a column of notes, "total length" is only a note."""
    for column in table.cells:
        label = table.cells[column].iloc[-1]
        own = set(words(label))
        if own & _TOTALS and len(own) <= 2:
            others = [text for text in table.distinct(column)[1] if text != label]
            names_rows = column == table.cells.columns[0] or (any(others) and all(map(numbers.is_number, others)))
            only_here = (table.cells[column] == label).sum() == 1
            if only_here and (own <= _TOTALS | _WITH_TOTALS or names_rows):
                raise InputError(f"{table.where(len(table) - 1)}: {quoted(label)} marks a row of totals. Delete it.")


def refuse_sums(table: Table, columns: Sequence[str]) -> None:
    """Refuse a last row that holds the sum of each of these columns, if that can hardly be chance."""
    last = [numbers.parse(table.cells[column].iloc[-1], ".") for column in columns]
    if len(table) <= _LEAST_SUMMED or None in last or max(value or 0 for value in last) <= 1:
        return
    for column, total in zip(columns, last):
        codes, texts = table.distinct(column)
        values = np.array([numbers.parse(text, ".") or 0.0 for text in texts])
        if not np.isclose(values[codes[:-1]].sum(), total or 0.0):
            return
    unlabelled = any(table.cells[c].iloc[-1] == "" and (table.cells[c].iloc[:-1] != "").all() for c in table.cells)
    if unlabelled or len(columns) > 1 or len(table) > 3:
        raise InputError(
            f"{table.where(len(table) - 1)} holds the sums of the rows above it. Delete that row of totals."
        )
