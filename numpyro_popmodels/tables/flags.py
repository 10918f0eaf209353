"""Columns of yes and no."""

import numpy as np

from .table import Table

YES = {"1", "1.0", "true", "yes", "y", "x", "sim", "si", "sí", "verdadeiro", "verdadero", "oui", "ja"}
NO = {"0", "0.0", "false", "no", "n", "nao", "não", "falso", "non", "nein"}
_NO_BESIDE_ANOTHER = {"no", "non", "nein", "nee", "nej", "nei", "nie", "ne", "nem", "net", "nu", "ei"}
_MOST_SPELLINGS = 12  # of yes, no and missing in one column


def _pair(words: set[str]) -> dict[str, str]:
    """Two words as yes and no, if they are R's T and F, or one is a no of the kind that many languages have."""
    noes = {word for word in words if word in _NO_BESIDE_ANOTHER or (word == "f" and "t" in words)}
    if len(words) != 2 or len(noes) != 1 or max(map(len, words)) > 4:
        return {}
    return {word: "no" if word in noes else "yes" for word in words}


def yes_no_and_missing(table: Table, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the rows of a column that say yes, those that say no, and those that are missing."""
    codes, texts = table.distinct(column)
    plain = [text.casefold().replace(",", ".") for text in texts]
    if pair := _pair({text for text in plain if not table.is_missing(text)}):
        plain = [pair.get(text, text) for text in plain]
    missing = table.missing(column)
    yes, no = ((np.array([text in kind for text in plain]) & ~missing)[codes] for kind in (YES, NO))
    return yes, no, missing[codes]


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
    return known <= YES | NO or bool(_pair(known))


def is_flag(table: Table, column: str) -> bool:
    """Whether the column says yes in some rows, and no or nothing in the others."""
    if not is_binary(table, column):
        return False
    yes, no, _ = yes_no_and_missing(table, column)
    return bool((yes.any() and not yes.all()) or (no.any() and not no.all()))
