"""Detections at sites whose occupancy is summed out, in one season or as a Markov chain over several.

With two states, the forward algorithm carries one number: the chance that the site is occupied.
"""

from typing import NamedTuple

import numpy as np

from ...engine.lazy import Array, PRNGKey, jax
from ...engine.modelling.arrays import (
    held,
    joined,
    log_factorials,
    log_product,
    log_sum,
    namespace,
    scan,
    short_product,
)
from .windows import peak, window

_MOST_ANIMALS = 1e6  # expected at a site, beyond which the terms of the Poisson series are lost in rounding


class Turnover(NamedTuple):
    """How occupancy begins and changes over T seasons: `psi` is (...), and the other two are (..., T − 1)."""

    psi: Array
    colonisation: Array
    extinction: Array

    def by_season(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The chance of being occupied in each season after an empty one and after an occupied one, seasons first.

        Args:
            shape: (..., T). In the first season both chances are `psi`.
        """
        xp = namespace(*self)
        steps = [xp.broadcast_to(each, (*each.shape[:-1], shape[-1] - 1)) for each in self[1:]]
        if_empty, if_occupied = (joined(self.psi[..., None], each) for each in (steps[0], 1 - steps[1]))
        return _seasons_first(if_empty, shape), _seasons_first(if_occupied, shape)

    def expected(self, seasons: int) -> Array:
        """The chance that a site is occupied in each season, before any visit to it, (..., T)."""
        unvisited = Evidence(np.ones(seasons), np.ones(seasons, bool), np.zeros(seasons))
        return forward(self, unvisited).predicted

    def draw(self, key: PRNGKey, shape: tuple[int, ...]) -> Array:
        """Draw whether sites are occupied in each season, (..., T), in a program."""
        return self.from_levels(jax.random.uniform(key, (shape[-1], *shape[:-1])))

    def from_levels(self, levels: Array) -> Array:
        """Whether sites are occupied in each season, (..., T), from uniform numbers, (T, ...)."""
        return namespace(levels).moveaxis(_chain(levels, *self.by_season((*levels.shape[1:], len(levels)))), 0, -1)


def _seasons_first(values: Array, shape: tuple[int, ...]) -> Array:
    return namespace(values).moveaxis(values.reshape((1,) * (len(shape) - values.ndim) + values.shape), -1, 0)


def _chain(levels: Array, if_empty: Array, if_occupied: Array, reverse: bool = False) -> Array:
    """Run a chain of two states along the first axis, from uniform numbers and the chances of being occupied."""
    xp = namespace(levels, if_empty)

    def step(before: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
        now = at[0] < xp.where(before, at[2], at[1])
        return now, now

    return scan(step, xp.zeros(levels.shape[1:], bool), (levels, if_empty, if_occupied), reverse)


class Evidence(NamedTuple):
    """The probability of one season's detections at a site.

    If the site is occupied that is `if_occupied` × exp(`log_scale`). If not, it is 1 where the site `may_be_empty`.
    """

    if_occupied: Array
    may_be_empty: Array
    log_scale: Array

    @classmethod
    def of(cls, detected: Array, p: Array, sampled: Array) -> "Evidence":
        """The evidence of some visits along the last axis. `detected` is 0 where they were not `sampled`."""
        xp, may_be_empty = namespace(detected, p), detected.sum(-1) == 0
        chances = xp.where(detected > 0, p, xp.where(sampled, 1 - p, 1.0))
        if (product := short_product(chances)) is not None:
            return cls(product, may_be_empty, xp.zeros(1))
        logs = log_product(xp.maximum(chances, xp.finfo(chances.dtype).tiny ** 0.125))
        is_possible = (chances > 0).all(-1)
        return cls(is_possible * xp.exp(logs * may_be_empty), may_be_empty, logs * ~may_be_empty)

    def weighed(self, psi: Array) -> tuple[Array, Array]:
        """The probability of the detections, without its scale, and the chance of occupancy given them."""
        occupied = psi * self.if_occupied
        total = occupied + (1 - psi) * self.may_be_empty
        return total, occupied / namespace(total).where(total > 0, total, 1.0)

    def log_likelihood(self, psi: Array) -> Array:
        """The log probability of the detections in one season."""
        total = self.weighed(psi)[0]
        return (log_product(total[..., None]) + self.log_scale).reshape(total.shape)


class Filtered(NamedTuple):
    """The forward algorithm's results, each (..., T).

    Attributes:
        predicted: The chance of occupancy given the earlier seasons.
    """

    turnover: Turnover
    evidence: Evidence
    predicted: Array

    def log_likelihood(self) -> Array:
        """The log probability of each site's detections."""
        return log_product(self.evidence.weighed(self.predicted)[0]) + self.evidence.log_scale.sum(-1)

    def _backward_chances(self) -> tuple[Array, Array]:
        """The chance of occupancy given all the data, if the site is next empty and if it is next occupied."""
        xp, shape = namespace(self.predicted), self.predicted.shape
        filtered = _seasons_first(self.evidence.weighed(self.predicted)[1], shape)
        colonised, persists = (each[1:] for each in self.turnover.by_season(shape))

        def given(if_occupied: Array, if_empty: Array) -> Array:
            occupied = filtered[:-1] * if_occupied
            total = occupied + (1 - filtered[:-1]) * if_empty
            return xp.concatenate([occupied / xp.where(total > 0, total, 1.0), filtered[-1:]])

        return given(1 - persists, 1 - colonised), given(persists, colonised)

    def smoothed(self) -> Array:
        """The chance of occupancy in each season, given the detections of all of them."""
        xp, chances = namespace(self.predicted), self._backward_chances()

        def step(later: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
            now = at[0] + later * (at[1] - at[0])
            return now, now

        return xp.moveaxis(scan(step, xp.zeros_like(chances[0][0]), chances, reverse=True), 0, -1)

    def draw(self, key: PRNGKey) -> Array:
        """Draw whether each site was occupied in each season, given the detections, in a program."""
        chances = self._backward_chances()
        return jax.numpy.moveaxis(_chain(jax.random.uniform(key, chances[0].shape), *chances, reverse=True), 0, -1)


def forward(turnover: Turnover, evidence: Evidence) -> Filtered:
    """Run the forward algorithm over evidence whose last axis is the season."""
    xp = namespace(*turnover, *evidence)
    sites = np.broadcast_shapes(turnover.psi.shape, *(each.shape[:-1] for each in (*turnover[1:], *evidence[:2])))
    shape = (*sites, evidence.if_occupied.shape[-1])

    def step(filtered: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
        if_empty, if_occupied, *seen = at
        predicted = if_empty + filtered * (if_occupied - if_empty)
        return Evidence(seen[0], seen[1], evidence.log_scale).weighed(predicted)[1], predicted

    steps = (*turnover.by_season(shape), *(_seasons_first(each, shape) for each in evidence[:2]))
    return Filtered(turnover, evidence, xp.moveaxis(scan(step, xp.zeros(sites), steps), 0, -1))


def royle_nichols(abundance: Array, p: Array, sampled: Array, detected: Array) -> Array:
    """The log probability of detections at a site of Poisson(`abundance`) animals, each detected with `p` on a visit.

    The visits without a detection only thin the Poisson. The sum over the number of animals is then taken in a window.
    """
    xp = namespace(abundance, p, detected)
    limits, abundance = xp.finfo(p.dtype), xp.minimum(abundance, _MOST_ANIMALS)
    log_missed = xp.log1p(-xp.clip(p, limits.tiny**0.125, 1 - limits.eps))
    log_mean = xp.log(xp.maximum(abundance, limits.tiny**0.25)) + (log_missed * (sampled & (detected == 0))).sum(-1)

    log_missed = xp.broadcast_to(log_missed, (*log_mean.shape, detected.shape[-1]))

    def log_terms(log_mean: Array, log_missed: Array, numbers: Array) -> Array:
        # With the visits on the first axis, the arithmetic runs along the numbers.
        logs = xp.moveaxis(log_missed * detected, -1, 0)[..., None] * numbers
        chances = xp.where(logs > -1e-4, -logs * (1 + logs / 2), 1 - xp.exp(logs))  # expm1 is several times slower
        found = log_product(xp.moveaxis(xp.where(logs < 0, chances, 1.0), 0, -1))
        return numbers * log_mean[..., None] - log_factorials(numbers) + found

    def held_terms(numbers: Array) -> Array:
        return log_terms(*held((log_mean, log_missed)), numbers)

    detections, mean = detected.sum(-1), xp.floor(xp.exp(held(log_mean)))
    least = xp.minimum(detections, 1.0)
    mode = peak(held_terms, xp.maximum(mean, least), mean + detections, detected.shape[-1])
    numbers, log_stride = window(held_terms, mode, least, np.inf)
    return log_sum(log_terms(log_mean, log_missed, numbers) + log_stride) - abundance


def occupied_given_abundance(abundance: Array, p: Array, sampled: Array, detected: Array) -> Array:
    """Under Royle and Nichols's model, the chance that a site holds any animal, given its detections."""
    xp = namespace(abundance, p)
    unseen = abundance * xp.prod(xp.where(sampled, 1 - p, 1.0), -1)
    return xp.where(detected.sum(-1) > 0, 1.0, -xp.expm1(-unseen))
