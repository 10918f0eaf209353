"""Counts at a site of N animals, with N summed out and no upper bound for it.

With counts y[j], the product of the binomial coefficients C(N, y[j]) is the sum of c[m] C(N, m), where m, the number
of different animals seen, runs from the largest count to their total. The ways c[m] depend on the counts alone. With
Q = ∏ (1 − p[j]), the chance that an animal is never seen:

    L = ∏ (p[j] / (1 − p[j]))^y[j] × Σ c[m] / m! × Q^m × E[λ^m exp(−λ (1 − Q))]

Under removal no animal is counted twice, so m is the total.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine.lazy import Array, Numeric, PRNGKey, jax, special
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import held, log_factorials, log_product, log_sum, namespace
from .mixed_poisson import MixedPoisson
from .windows import TERMS, peak, window

_IMPOSSIBLE = -1e30  # stands for the log of zero, and keeps every derivative finite
_MOST_SUMMED_WHOLE = 2 * TERMS  # terms, beyond which only a window about the largest is summed


def log_overlaps(counts: np.ndarray, width: int | None = None) -> np.ndarray:
    """log(c[m] / m!) for m from 0 up, (..., width), from whole counts, (..., visits).

    The `width` must exceed every site's total by two, which is also the default.
    """
    ordered = -np.sort(-np.reshape(counts, (-1, counts.shape[-1])).astype(np.int64))
    patterns, pattern_of = np.unique(ordered, axis=0, return_inverse=True)
    largest, totals = patterns[:, :1], patterns.sum(1, keepdims=True)
    rest = patterns[:, 1:]
    first = special.gammaln(largest + 1) - special.gammaln(rest + 1) - special.gammaln(largest - rest + 1)
    with np.errstate(divide="ignore"):
        steps = np.log(_ratios_of_ways(patterns))
    ways = first.sum(1, keepdims=True) + np.pad(steps.cumsum(1), ((0, 0), (1, 0)))
    numbers = np.arange(width or totals.max() + 2)
    placed = np.take_along_axis(ways, np.clip(numbers - largest, 0, ways.shape[1] - 1), 1)
    logs = np.where((largest <= numbers) & (numbers <= totals), placed - special.gammaln(numbers + 1), _IMPOSSIBLE)
    return logs[pattern_of.ravel()].reshape(*counts.shape[:-1], -1)


def _ratios_of_ways(patterns: np.ndarray) -> np.ndarray:
    """c[m + 1] / c[m], with m from the largest count up, for rows of counts that are in falling order.

    Each further count y multiplies the sum by N − i for each i below y, and (N − i) C(N, m) is
    (m − i) C(N, m) + (m + 1) C(N, m + 1). The ways themselves would overflow, and their ratios do not.
    """
    further = patterns[:, 1:].sum(1)
    ends = np.pad(patterns[:, 1:].cumsum(1), ((0, 0), (1, 0)))
    ratios = np.zeros((len(patterns), further.max()))
    for step in range(further.max()):
        rows = np.flatnonzero(further > step)
        taken = step - np.where(ends[rows] <= step, ends[rows], 0).max(1, keepdims=True)  # the i of this factor
        numbers, before = patterns[rows, :1] + np.arange(1.0, step + 2), ratios[rows, : step + 1]
        grown = numbers + (numbers - taken) * before  # the new c[m + 1], over the old c[m]
        ratios[rows, :1] = grown[:, :1] / (patterns[rows, :1] - taken)
        ratios[rows, 1 : step + 1] = grown[:, 1:] * before[:, :-1] / grown[:, :-1]
    return ratios


class Seen(NamedTuple):
    """How many different animals were seen at each site, together with its counts.

    Attributes:
        numbers: (..., some), the possible numbers.
        log_terms: (..., some), the log probability of each number and the counts, less the `common` part, (...).
        log_missed: (...), the log of the chance that an animal is never seen.
    """

    abundance: MixedPoisson
    numbers: Array
    log_terms: Array
    common: Array
    log_missed: Array

    def log_likelihood(self) -> Array:
        """The log probability of each site's counts."""
        return self.common + log_sum(self.log_terms)

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each site's number of animals, given its counts."""
        xp = namespace(self.log_terms)
        weights = xp.exp(self.log_terms - log_sum(self.log_terms)[..., None])
        chance, missed = -xp.expm1(self.log_missed), xp.exp(self.log_missed)[..., None]
        logs = [self.abundance.log_moments(self.numbers + more, chance) for more in range(3)]
        # Given λ, the animals never seen are Poisson(λ Q), and successive moments give the mean of λ and its square.
        unseen, pairs = missed * xp.exp(logs[1] - logs[0]), missed**2 * xp.exp(logs[2] - logs[0])
        mean = (weights * (self.numbers + unseen)).sum(-1)
        spread = (self.numbers + unseen - mean[..., None]) ** 2 + xp.maximum(pairs + unseen - unseen**2, 0.0)
        return mean, (weights * spread).sum(-1)

    def draw(self, key: PRNGKey) -> tuple[Array, Array]:
        """Draw the number of different animals seen at each site, and the mean of the Poisson number never seen."""
        xp, (choosing, mixing) = jax.numpy, jax.random.split(key)
        weights = xp.exp(self.log_terms - self.log_terms.max(-1, keepdims=True))
        reached = weights @ np.triu(np.ones((weights.shape[-1],) * 2))  # far quicker than XLA's cumulative sum
        level = jax.random.uniform(choosing, (*reached.shape[:-1], 1)) * reached[..., -1:]
        place = (reached[..., :-1] <= level).sum(-1, keepdims=True)
        seen = (self.numbers * (place == np.arange(weights.shape[-1]))).sum(-1)
        rates = self.abundance.draw_rates_given(mixing, seen, -xp.expm1(self.log_missed))
        return seen, rates * xp.exp(self.log_missed)


def visit_chances(p: Array, sampled: Array) -> tuple[Array, Array]:
    """The chances of being counted and of being missed on each visit, kept just above zero so that they have logs."""
    xp = namespace(p, sampled)
    limits = xp.finfo(p.dtype)
    return xp.maximum(p, limits.tiny**0.25), xp.where(sampled, xp.maximum(1 - p, limits.eps / 8), 1.0)


def repeated_counts(abundance: MixedPoisson, p: Array, sampled: Array, counts: Array, overlaps: Array) -> Seen:
    """The terms for counts on repeated visits, which are 0 where not `sampled`. `overlaps` is from `log_overlaps`."""
    xp, width = namespace(p, abundance.rate, overlaps), overlaps.shape[-1]
    p, missed = visit_chances(p, sampled)
    log_missed = log_product(missed)
    common = (counts * xp.log(p / missed)).sum(-1) + abundance.log_level(-xp.expm1(log_missed), counts.sum(-1) == 0)

    def log_terms(abundance: MixedPoisson, log_missed: Array, numbers: Array, ways: Array) -> Array:
        return ways + abundance.log_ratios(numbers, -xp.expm1(log_missed), tilt=log_missed)

    if width <= _MOST_SUMMED_WHOLE:
        numbers = xp.arange(width, dtype=p.dtype)
        return Seen(abundance, numbers, log_terms(abundance, log_missed, numbers, overlaps), common, log_missed)

    def ways_at(numbers: Array) -> Array:
        table = xp.reshape(overlaps, (1,) * (numbers.ndim - overlaps.ndim) + overlaps.shape)
        return xp.take_along_axis(table, xp.minimum(numbers, width - 1).astype(int), -1)

    def held_terms(numbers: Array) -> Array:
        return log_terms(*held((abundance, log_missed)), numbers, ways_at(numbers))

    least, most = (xp.broadcast_to(each, common.shape).astype(p.dtype) for each in (counts.max(-1), counts.sum(-1)))
    numbers, log_stride = window(held_terms, peak(held_terms, least, most, width), least, most)
    terms = log_terms(abundance, log_missed, numbers, ways_at(numbers)) + log_stride
    return Seen(abundance, numbers, terms, common, log_missed)


def repeated_in_blocks(
    abundance: MixedPoisson, p: Array, sampled: Array, counts: Array, overlaps: Sequence[Array]
) -> list[Seen]:
    """The terms for consecutive blocks of sites, along the first axis, each with a table of overlaps of its own width.

    A few sites with large counts then do not make all the sums long. `p` and `sampled` have every axis of `counts`.
    """
    ends = np.cumsum([0, *map(len, overlaps)])

    def block(number: int) -> Seen:
        def own(values: Array) -> Array:
            return values[ends[number] : ends[number + 1]] if len(values) > 1 else values

        return repeated_counts(
            abundance._replace(rate=own(abundance.rate)), own(p), own(sampled), own(counts), overlaps[number]
        )

    return [block(number) for number in range(len(overlaps))]


def removal_counts(abundance: MixedPoisson, p: Array, sampled: Array, counts: Array) -> Seen:
    """The one term for counts of animals that are each counted once at most. They are 0 where not `sampled`."""
    xp, total = namespace(p, abundance.rate, counts), counts.sum(-1, keepdims=True)
    p, missed = visit_chances(p, sampled)
    log_missed, common = xp.log(missed), (counts * xp.log(p) - log_factorials(counts)).sum(-1)
    if counts.shape[-1] > 1:  # the animals that are counted later were missed on this visit
        common = common + (counts @ np.tri(counts.shape[-1], k=-1) * log_missed).sum(-1)
    log_missed = log_missed.sum(-1)
    chance = (p * sampled)[..., 0] if counts.shape[-1] == 1 else -xp.expm1(log_missed)
    return Seen(abundance, total, abundance.log_moments(total, chance), common, log_missed)


def draw_counts(key: PRNGKey, animals: Array, p: Numeric, removal: bool) -> Array:
    """Count some animals, (...), on visits with the chances `p`, (..., visits), in a program."""
    if removal:
        return random_counts.departures(
            key, animals[..., None] * (np.arange(np.shape(p)[-1]) == 0), jax.numpy.asarray(p)
        )
    return random_counts.binomial(key, animals[..., None], p)
