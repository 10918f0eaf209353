"""Columns of yes and no."""

import numpy as np

from ...tables.table import Table

YES = {"1", "1.0", "true", "yes", "y", "x", "sim", "si", "sí", "verdadeiro", "verdadero"}
_NO = {"0", "0.0", "false", "no", "n", "nao", "não", "falso"}


def yes_or_no(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Read a 0/1 column as (yes, missing)."""
    codes, texts = table.distinct(column)
    yes, no = (np.array([text.casefold().replace(",", ".") in kind for text in texts])[codes] for kind in (YES, _NO))
    missing = np.array(list(map(table.is_missing, texts)))[codes]
    table.refuse(column, ~(yes | no | missing), "is neither 0 nor 1. Write 1 or 0, whatever the state or the number")
    return yes, missing


def is_binary(table: Table, column: str) -> bool:
    """Whether the column holds nothing but yes, no and missing values."""
    return all(text.casefold() in YES | _NO or table.is_missing(text) for text in table.distinct(column)[1])
