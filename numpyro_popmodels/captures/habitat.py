"""Captures along a line, as arrays: the animals, their tallies of regions, and the table of integrals."""

import functools
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from ..engine.lazy import Array
from ..engine.spec.formulas.regression import Predictor
from ..engine.spec.parameters import pad
from . import quadrature
from .data import Captures, distinct_rows, required_places
from .population import Survey

BATCH = 64  # animals whose whereabouts are drawn together

_MAX_TABLE = 250_000_000


class Animals(NamedTuple):
    """The A animals seen, one by one. `places` is (A, T), with -1 for none; the rest are (A,)."""

    real: Array
    group: Array
    tally: Array
    first: Array
    last: Array
    removed: Array
    places: Array


class Habitat(NamedTuple):
    """`counts` is (G, K), the animals with each tally of regions; `centre` is the one asked about."""

    survey: Survey
    edges: Array
    table: quadrature.Table
    counts: Array
    animals: Animals
    centre: Array
    formulas: dict[str, Predictor]
    scales: Array


@functools.lru_cache(maxsize=2)  # the sharing combinations of one data set all use one table
def tabulated(data: Captures, rows: int, hurry: bool) -> tuple[quadrature.Table, np.ndarray, np.ndarray]:
    """Return the table of integrals, the animals of each group with each tally, and each record's tally."""
    places = required_places(data)
    assert data.edges is not None
    firsts, tally = distinct_rows(np.sort(places, axis=1))
    if rows * len(firsts) * len(data.regions) > _MAX_TABLE or len(data.regions) > 1000:
        raise InputError(
            f"{len(data.regions):,} regions and {len(firsts):,} distinct sets of places are too many to integrate "
            "over. Use fewer, wider regions: little is lost while they are no wider than the movement scale."
        )
    tallies = np.zeros((len(firsts), len(data.regions) + 1))
    np.add.at(tallies, (np.arange(len(firsts))[:, None], places[firsts]), 1)  # no place, -1, falls in the spare column
    counts = np.zeros((max(len(data.groups), 1), len(firsts)))
    np.add.at(counts, (data._membership, tally), data.counts)
    return quadrature.tabulate(tallies[:, :-1], counts, data.edges, rows, hurry), counts, tally


def recapture_moves(data: Captures) -> np.ndarray:
    """Rows of (record, region before, region after, occasions between) for successive captures with a place."""
    places = required_places(data)
    record, occasion = np.nonzero(places >= 0)
    again, where = np.diff(record) == 0, places[record, occasion]
    return np.stack([record[1:], where[:-1], where[1:], np.diff(occasion)], axis=1)[again]


def doubled(length: int, least: int) -> int:
    """Sizes that vary by chance between like data sets are rounded up further than others, to a power of two."""
    return max(least, 1 << (length - 1).bit_length())


def one_by_one(data: Captures, tally: np.ndarray, size: int, occasions: int) -> Animals:
    """Write out each animal seen, padded to `size` animals and to `occasions`."""
    record = pad(np.repeat(np.arange(len(data.counts)), data.counts), size)
    return Animals(
        real=np.arange(size) < data.animals,
        group=data._membership[record].astype(np.int32),
        tally=tally[record].astype(np.int32),
        first=data.histories.argmax(1)[record],
        last=(data.occasions - 1 - data.histories[:, ::-1].argmax(1))[record],
        removed=data.removed[record],
        places=pad(required_places(data)[record].astype(np.int32), occasions, fill=-1),
    )
