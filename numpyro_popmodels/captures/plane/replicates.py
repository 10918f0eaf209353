"""Run a survey again under a finished fit."""

from typing import NamedTuple

import numpy as np

from ...distributions.algorithms.activity_centres import Rates, hazard
from ...engine.lazy import Array
from ..common.scoring import pick
from .arrays import AT_SAME_TRAP, PASTS
from .masks import squared_distances
from .scoring import Fitted


class Caught(NamedTuple):
    """The unit, occasion and trap of each detection. The units are numbered from 0, without gaps."""

    unit: np.ndarray
    occasion: np.ndarray
    trap: np.ndarray


def replicate(rng: np.random.Generator, fit: Fitted, rates: Rates) -> Caught:
    """New animals, and their detections at the same traps. None is lost on capture."""
    layout, survey = fit.layout, fit.survey
    data, exposure = layout.data, survey.exposure
    expected = np.asarray(rates.density)[exposure.session * (len(rates.density) > 1)] * survey.ground.area
    if layout.conditional:
        expected = expected * fit.multiples(layout.sums(survey, rates).caught)[:, None]
    # Animals far from every trap are never detected, and need not be drawn.
    population, cell = np.divmod(
        np.repeat(np.arange(expected.size), rng.poisson(expected * fit.in_reach).ravel()), expected.shape[1]
    )
    kind = pick(rng, np.asarray(rates.shares)[None], np.zeros(len(cell), int))
    stratum, squares = fit.population_strata[population], squared_distances(layout.mask.centres[cell], data.positions)
    alive = _lives(rng, rates, np.asarray(exposure.session)[population], len(data.sessions))
    past, found, setting = np.zeros(len(cell), int), [], np.full(len(cell), -1)
    usual, has_had = np.zeros(squares.shape), np.zeros(squares.shape, bool)

    def rates_in(animal: np.ndarray, setting: np.ndarray) -> list[Array]:
        return [
            each[kind[animal] * (len(each) > 1), setting * (each.shape[1] > 1)] for each in (rates.level, rates.sigma)
        ]

    for t, (session, visit) in enumerate(zip(data._session, data._visit)):
        past *= visit > 0
        has_had &= visit > 0
        now = layout.settings[np.minimum(past, len(layout.settings) - 1), stratum, t]
        if (new := np.flatnonzero((now != setting) & alive[:, session])).size:
            usual[new], setting[new] = hazard(layout.curve, squares[new], *rates_in(new, now[new])), now[new]
        hazards = usual
        if layout.pasts > PASTS and (known := np.flatnonzero(has_had.any(1))).size:
            here = rates_in(known, layout.settings[past[known] + AT_SAME_TRAP, stratum[known], t])
            hazards = usual.copy()
            hazards[known] = np.where(has_had[known], hazard(layout.curve, squares[known], *here), usual[known])
        total = hazards @ data.usage[:, t] * alive[:, session]
        events = rng.poisson(np.minimum(total, 1e4))
        animal = np.repeat(np.arange(len(cell)), np.minimum(events, 1) if layout.detector == "multi" else events)
        reached = (hazards[animal] * data.usage[:, t]).cumsum(1)
        trap = (reached[:, :-1] <= rng.random((len(animal), 1)) * reached[:, -1:]).sum(1)
        if layout.detector == "proximity":
            animal, trap = np.divmod(np.unique(animal * len(data.traps) + trap), len(data.traps))
        found.append((animal, np.full(len(animal), t), trap))
        has_had[animal, trap] = True
        past = np.where(events > 0, 2, np.minimum(past, 1))
    animal, occasion, trap = map(np.concatenate, zip(*found))
    return Caught(np.unique(animal, return_inverse=True)[1], occasion, trap)


def _lives(rng: np.random.Generator, rates: Rates, session: np.ndarray, count: int) -> np.ndarray:
    """Whether each animal is there in each session."""
    sessions = np.arange(count)
    if rates.entry is None or rates.survival is None:
        return session[:, None] == sessions
    entry = pick(rng, np.asarray(rates.entry)[None], np.zeros(len(session), int))[:, None]
    dies = (rng.random((len(session), count)) >= rates.survival) & (sessions >= entry)
    return (sessions >= entry) & (dies.cumsum(1) - dies == 0)
