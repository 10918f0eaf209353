"""The arrays that a model with states computes from, and the steps from its rates to its transition matrices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...distributions.algorithms.hidden_markov import Lanes, Tally, times
from ...engine.lazy import Array
from ...engine.modelling.arrays import namespace

# By name, each (..., latent class, past captures, occasion, stratum, state), with 1 for an axis along which it is the
# same. Any latent classes have `shares`, (..., C).
Rates = Mapping[str, Array]


class Survey(NamedTuple):
    """A model's data, for T steps and S strata.

    Attributes:
        intervals: (T, 1, 1), unless all are 1.
        weights: The weights of the nodes over which an animal's own effect is integrated, if there are latent classes.
        own: Whatever else the model needs.
        repeats: (digits, T, 1, 1, 1), the binary digits, lowest first, of the occasions skipped within each step.
    """

    lanes: Lanes
    tally: Tally
    intervals: Array | None
    weights: Array | None
    own: Any
    repeats: Array | None


def leaving(values: Array, axis: int = -3) -> Array:
    """A rate at the occasion that begins each step. Its occasions lie along this axis."""
    all_but_last: Any = (..., slice(-1), *[slice(None)] * (-1 - axis))
    return values[all_but_last] if values.shape[axis] > 1 else values


def arriving(values: Array) -> Array:
    """A rate at the occasion that ends each step."""
    return values[..., 1:, :, :] if values.shape[-3] > 1 else values


def over_interval(survey: Survey, rate: Array) -> Array:
    """From a chance per unit of time to that of each whole step."""
    xp = namespace(rate)
    values = leaving(rate) if survey.intervals is None else leaving(rate) ** survey.intervals
    return values * xp.ones((len(survey.lanes.going), 1, 1))


def repeats_of(skipped: np.ndarray) -> np.ndarray:
    """`Survey.repeats`, from the number of occasions skipped within each step."""
    digits = np.arange(int(skipped.max()).bit_length())[:, None]
    return 1.0 * ((skipped.astype(int) >> digits) & 1)[..., None, None, None]


def transition_matrices(survey: Survey, survival: Array, moves: Array) -> Array:
    """The chance of being alive in each state at the end of each step, from each state at its start: (..., K, K).

    Where occasions were skipped, an animal survives and then moves once for each part of the step.

    Args:
        survival: (..., K or 1), over the whole step.
        moves: (..., K, K), from one occasion to the next.
    """
    if survey.repeats is None:
        return survival[..., None] * moves
    xp = namespace(survival, moves)
    part = xp.maximum(survival, xp.finfo(survival.dtype).tiny)[..., None] ** (1 / parts_of_steps(survey)) * moves
    return over_parts(survey, part)


def parts_of_steps(survey: Survey) -> Array | int:
    """Into how many parts each step is cut by the occasions that were skipped within it: (T, 1, 1, 1), or 1."""
    return 1 + sum(2**place * digit for place, digit in enumerate(() if survey.repeats is None else survey.repeats))


def over_parts(survey: Survey, part: Array) -> Array:
    """From the transition matrix of one part of each step to that of the whole step, by repeated squaring."""
    power = whole = part
    for place, digit in enumerate(() if survey.repeats is None else survey.repeats):
        power = times(power, power) if place else power
        whole = namespace(part).where(digit > 0, times(whole, power), whole)
    return whole
