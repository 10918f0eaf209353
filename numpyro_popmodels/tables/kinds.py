"""Tell which rows are alike, by hashing, since sorting millions of wide rows is slow."""

from collections.abc import Iterable

import numpy as np
import pandas as pd


def row_kinds(columns: Iterable[np.ndarray], size: int) -> np.ndarray:
    """Number the distinct combinations of these columns as they first appear, and return each row's."""
    kinds = np.zeros(size, np.int64)
    for place, column in enumerate(columns):
        codes, values = pd.factorize(column)
        kinds = pd.factorize(kinds * len(values) + codes)[0] if place else codes
    return kinds


def first_rows(kinds: np.ndarray) -> np.ndarray:
    """The first row of each kind."""
    firsts = np.empty(kinds.max() + 1, np.int64)
    firsts[kinds[::-1]] = np.arange(len(kinds))[::-1]
    return firsts


def occurs_again(values: np.ndarray) -> np.ndarray:
    """Whether each value has stood in an earlier row."""
    return pd.Series(values).duplicated().to_numpy()
