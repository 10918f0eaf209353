"""The per-occasion totals, which are all that the likelihood needs of the histories."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..engine.lazy import Array
from .data import Captures


class Totals(NamedTuple):
    """Numbers of animals by occasion, each (..., T).

    Attributes:
        first: Caught for the first time.
        recaught: Caught, and not for the first time.
        missed: Not caught, but caught both before and after.
        survived: Known to have lived to the next occasion.
        released: Caught for the last time, and let go.
        removed: Lost on capture.
    """

    first: Array
    recaught: Array
    missed: Array
    survived: Array
    released: Array
    removed: Array


def indicators(histories: Array, removed: Array) -> Totals:
    """The totals of single animals, from NumPy or JAX booleans (..., T) and (...)."""
    so_far = histories.cumsum(-1, dtype="int16")
    later = so_far < so_far[..., -1:]
    first, last = histories & (so_far == 1), histories & ~later
    known = (so_far > 0) & later
    return Totals(
        first, histories & ~first, known & ~histories, known, last & ~removed[..., None], last & removed[..., None]
    )


def totals_by(data: Captures, strata: np.ndarray, shape: tuple[int, ...], occasions: int) -> Totals:
    """Sum over the records of each stratum, given by flat index into `shape`, padding to `occasions`."""
    size = int(np.prod(shape)) * occasions
    sums = []
    for marks in indicators(data.histories, data.removed):
        record, occasion = np.nonzero(marks)
        summed = np.bincount(strata[record] * occasions + occasion, data.counts[record], size)
        sums.append(summed.astype(float).reshape(*shape, occasions))
    return Totals(*sums)


def sampled_by(data: Captures, strata: np.ndarray, count: int, remedy: str) -> np.ndarray:
    """Whether each stratum was searched on each occasion, (count, T), refusing a dot beside a capture."""
    dotted, caught = np.zeros((2, count, data.occasions), bool)
    for marked, marks in ((dotted, data.unsampled), (caught, data.histories)):
        record, occasion = np.nonzero(marks)
        marked[strata[record], occasion] = True
    for record, occasion in np.argwhere(data.unsampled & caught[strata])[:1]:
        raise InputError(
            f"{data.source}, {data.names[record]}: occasion {occasion + 1} is a dot or blank, which means that nobody "
            f"looked, yet other animals were caught then. Write 0 for not caught, or {remedy}."
        )
    return ~dotted
