"""Columns of yes and no."""

import numpy as np

from .table import Table

YES = {"1", "1.0", "true", "yes", "y", "x", "sim", "si", "sí", "verdadeiro", "verdadero", "oui", "ja"}
NO = {"0", "0.0", "false", "no", "n", "nao", "não", "falso", "non", "nein"}
_MOST_SPELLINGS = 12  # of yes, no and missing in one column


def yes_no_and_missing(table: Table, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the rows of a column that say yes, those that say no, and those that are missing."""
    codes, texts = table.distinct(column)
    plain = [text.casefold().replace(",", ".") for text in texts]
    if set(plain) - {""} == {"t", "f"}:  # as R abbreviates them; alone, an F is more likely a female
        plain = [{"t": "true", "f": "false"}.get(text, text) for text in plain]
    yes, no = (np.array([text in kind for text in plain])[codes] for kind in (YES, NO))
    return yes, no, table.missing(column)[codes]


def said_yes(table: Table, column: str) -> np.ndarray:
    """Read a column of yes and no, in which a blank is a no."""
    yes, no, missing = yes_no_and_missing(table, column)
    problem = "is neither yes nor no. Correct it, or if the column means something else, give --column ignore=NAME"
    table.refuse(column, ~(yes | no | missing), problem)
    return yes


def is_binary(table: Table, column: str) -> bool:
    """Whether the column holds nothing but yes, no and missing values."""
    texts = table.distinct(column)[1]
    if len(texts) > _MOST_SPELLINGS:
        return False
    known = {text.casefold() for text in texts if not table.is_missing(text)}
    return known <= YES | NO or known == {"t", "f"}


def is_flag(table: Table, column: str) -> bool:
    """Whether the column says yes in some rows, and no or nothing in the others."""
    if not is_binary(table, column):
        return False
    yes, no, _ = yes_no_and_missing(table, column)
    return bool((yes.any() and not yes.all()) or (no.any() and not no.all()))
