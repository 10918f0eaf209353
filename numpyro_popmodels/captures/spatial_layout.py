"""Lay the spatial model out for a data set."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from ..engine.parameters import Axis, Quantity, Request, Setup, pad
from ..engine.priors import prior
from . import quadrature
from .data import Captures, distinct_rows
from .layout import Plan, Survey, unstratified
from .places import required_places

BLOCKS = ("entry", "phi", "p", "sigma", "pi")
BATCH = 64  # animals whose whereabouts are drawn together
_MAX_TABLE = 250_000_000


class Animals(NamedTuple):
    """The A animals seen, one by one. `places` is (A, T), with -1 for none; the rest are (A,)."""

    real: Any
    group: Any
    tally: Any
    first: Any
    last: Any
    removed: Any
    places: Any


class Habitat(NamedTuple):
    """`counts` is (G, K), the animals with each tally of regions; `centre` is the one asked about."""

    survey: Survey
    edges: Any
    table: quadrature.Table
    counts: Any
    animals: Animals
    centre: Any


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


def spatial_setup(data: Captures, request: Request) -> Setup:
    """Lay out `spatial-jolly-seber`."""
    if data.edges is None:
        raise InputError("The spatial model needs the habitat's edges. Give them with --edges, as in 0,30,60,90.")
    plan, edges, places = Plan(data, request, BLOCKS), data.edges, required_places(data)
    centre = (edges[0] + edges[-1]) / 2 if request.options["centre"] is None else request.options["centre"]
    if not edges[0] <= centre <= edges[-1]:
        raise InputError(
            f"The centre {centre:g} is outside the edges, {edges[0]:g} to {edges[-1]:g}. Correct --centre."
        )
    survey, sampled, warnings = unstratified(plan)
    regions = Axis.of("region", range(1, len(edges)), request.size(len(edges) - 1))
    table, counts, tally = tabulated(data, request.size(quadrature.rows_needed(edges)), request.padded)
    tallies = _doubled(counts.shape[1], 64) if request.padded else counts.shape[1]
    arrays = Habitat(
        survey=survey,
        edges=pad(edges, regions.size + 1, fill=edges[-1]),
        table=table._replace(level=pad(table.level, tallies), profile=pad(table.profile, tallies, regions.size)),
        counts=pad(counts, tallies),
        animals=_animals(data, tally, _doubled(data.animals, 4096 if request.padded else BATCH), plan.occasions.size),
        centre=np.asarray(centre, dtype=float),
    )
    (low, high), length = quadrature.sigma_range(edges), edges[-1] - edges[0]
    moves = recapture_moves(data)
    middles = (edges[1:] + edges[:-1]) / 2
    steps = middles[moves[:, 2]] - middles[moves[:, 1]]
    spread = np.sqrt(np.average(steps**2, weights=data.counts[moves[:, 0]]) / 2) if len(moves) else length / 10
    caught = np.bincount(places[places >= 0], minlength=len(middles)) + 1.0
    parameters = [
        plan.total(),
        plan.entry(),
        *plan.rates(sampled),
        plan.block(
            "sigma", prior("LogNormal", np.log(length / 10), 1.5), max(spread, 10 * low), low=low, high=high, spread=0.3
        ),
        plan.block(
            "pi", prior("Dirichlet", 1), caught / caught.sum(), high=1.0, closed=True, kind="simplex", axes=(regions,)
        ),
    ]
    quantities = [
        *plan.abundance(),
        Quantity("home_range", plan.by_group),
        Quantity("whereabouts", (*plan.by_group, regions)),
        Quantity("N_region", (*plan.by_group, regions), whole=True),
        Quantity("alive_region", (*plan.by_group, regions, plan.occasions), whole=True),
    ]
    if placeless := int(data.counts @ (data.histories & (places < 0)).sum(1)):
        warnings.append(f"{placeless:,} capture(s) have no place. They count as captures, and say nothing of movement.")
    if not steps.any():
        warnings.append(
            "No animal was recaptured in another region, so the data give at most an upper limit on sigma. If the "
            "file has one region for each animal, give a row for each capture instead, or use regional-jolly-seber."
        )
    return Setup(arrays, plan.structure, parameters, quantities, [], warnings)


def recapture_moves(data: Captures) -> np.ndarray:
    """Rows of (record, region before, region after, occasions between) for successive captures with a place."""
    places = required_places(data)
    record, occasion = np.nonzero(places >= 0)
    again, where = np.diff(record) == 0, places[record, occasion]
    return np.stack([record[1:], where[:-1], where[1:], np.diff(occasion)], axis=1)[again]


def _doubled(length: int, least: int) -> int:
    """Sizes that vary by chance between like data sets are rounded up further than others, to a power of two."""
    return max(least, 1 << (length - 1).bit_length())


def _animals(data: Captures, tally: np.ndarray, size: int, occasions: int) -> Animals:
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
