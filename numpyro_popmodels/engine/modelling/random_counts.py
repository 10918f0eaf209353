"""Binomial, Poisson and gamma draws for the integers that the models sum out.

`jax.random.poisson` works in single precision whatever it is given, which inflates its variance by half at
a rate of 1e8, and `jax.random.binomial` is several times slower to compile and to run than this. Both draws
here invert the distribution function, walking outward from the mode with one uniform number.

`jax.random.gamma` draws one value after another under any generator but JAX's own, so a batch must not use it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..lazy import Array, JaxArray, Numeric, PRNGKey, jax, jnp
from ..runtime.batching import in_batch
from .arrays import TABLED_FACTORIALS, scan, tabled_log_factorials

# Above this variance the walk is long, and a normal corrected for skew is within 1e-6 in probability.
_WALK_VARIANCE = 1e5
# log k! - (k log k - k), for the k at which Stirling's series is not yet accurate.
_STIRLING = [0.0] + [math.lgamma(k + 1) - k * math.log(k) + k for k in range(1, 32)]
_STRIDE = 16  # steps of the walk in one trip of a batch's loop, since the host waits for each trip


def binomial(key: PRNGKey, count: Numeric, chance: Numeric) -> JaxArray:
    """Draw binomials, as whole floats."""
    count, chance = jnp.broadcast_arrays(jnp.asarray(count, float), chance)
    return _binomial(key, count, chance, _log_peak_by_series)


def poisson(key: PRNGKey, rate: Numeric) -> JaxArray:
    """Draw Poissons, as whole floats."""
    rate = jnp.asarray(rate, float)
    mode = jnp.floor(rate)
    return _invert(key, mode, _log_poisson(mode, rate), lambda k: (rate, k + 1), rate, rate, 1.0)


def gamma(key: PRNGKey, shape: Numeric) -> JaxArray:
    """Draw gamma variables of these shapes and of scale 1, all at once, by Marsaglia and Tsang's (2000) rejection."""
    shape = jnp.asarray(shape, float)
    is_small, (key, shrinking) = shape < 1, jax.random.split(key)
    centre = shape + is_small - 1 / 3

    def propose(state: tuple[Any, ...]) -> tuple[Any, ...]:
        key, drawn, is_wanted = state
        key, placing, testing = jax.random.split(key, 3)
        normal = jax.random.normal(placing, shape.shape)
        cube = (1 + normal * jax.lax.rsqrt(9 * centre)) ** 3
        log_chance = normal**2 / 2 + centre * (1 - cube + jnp.log(jnp.abs(cube)))
        # A shape that is no number is never rejected, so the loop ends.
        is_rejected = (cube <= 0) | (jnp.log(jax.random.uniform(testing, shape.shape)) > log_chance)
        return key, jnp.where(is_wanted, centre * cube, drawn), is_wanted & is_rejected

    drawn = jax.lax.while_loop(lambda state: state[2].any(), propose, (key, centre, jnp.ones(shape.shape, bool)))[1]
    # Below 1, a draw of the next shape up is shrunk by a power of a uniform number.
    return drawn * jnp.where(is_small, jnp.exp(-jax.random.exponential(shrinking, shape.shape) / shape), 1.0)


def departures(key: PRNGKey, arrivals: Array, chances: Array) -> Array:
    """At each step of the last axis a pool gains `arrivals`, then each member leaves with that step's chance."""

    def step(pool: JaxArray, at: tuple[JaxArray, JaxArray, JaxArray]) -> tuple[JaxArray, JaxArray]:
        key, pool, chance = at[0], pool + at[1], at[2]
        departed = jax.lax.cond(
            ((pool > 0) & (chance > 0) & (chance < 1)).any(),  # not so on an occasion that only pads
            lambda: _binomial(key, pool, chance, _log_peak_quickly),
            lambda: jnp.where(chance >= 1, pool, 0.0),
        )
        return pool - departed, departed

    # The chances are not broadcast, so that pools which share one share its logarithms.
    arrivals = jnp.broadcast_to(jnp.asarray(arrivals, float), jnp.broadcast_shapes(arrivals.shape, chances.shape))
    arrivals, chances = jnp.moveaxis(arrivals, -1, 0), jnp.moveaxis(chances, -1, 0)
    steps = (jax.random.split(key, len(chances)), arrivals, chances)
    return jnp.moveaxis(jax.lax.scan(step, jnp.zeros_like(arrivals[0]), steps)[1], 0, -1)


def multinomial(key: PRNGKey, count: Array, weights: Array) -> Array:
    """Split counts along the last axis of `weights`, which need not sum to one."""
    first = jnp.arange(weights.shape[-1]) == 0
    return departures(key, jnp.asarray(count)[..., None] * first, share_of_rest(weights))


def unseen(key: PRNGKey, seen: Array, chance_seen: Array, mean: Array, size: Array) -> Array:
    """Draw how many were missed, under a negative binomial prior on the total: a gamma mixture of Poissons."""
    mixing, counting = jax.random.split(key)
    scale = mean * jnp.maximum(1 - chance_seen, 0.0) / (size + mean * chance_seen)
    return poisson(counting, scale * gamma(mixing, seen + size))


def share_of_rest(weights: Array) -> Array:
    """Each weight over the sum of itself and those after it, along the last axis; exactly 1 for the last."""
    ordered = jnp.moveaxis(weights, -1, 0)
    rest = scan(lambda total, at: (total + at[0],) * 2, jnp.zeros_like(ordered[0]), (ordered,), reverse=True)
    return jnp.moveaxis(ordered / jnp.where(rest > 0, rest, 1.0), 0, -1)


def _binomial(key: PRNGKey, count: Array, chance: Array, log_peak: Callable[[Array, Array, Array], Array]) -> JaxArray:
    """Count the rarer outcome. `log_peak` is the log probability of the mode, given it, the count and the chance."""
    chance = jnp.clip(chance, 0.0, 1.0)
    rare = jnp.minimum(chance, 1 - chance)
    mean, odds = jnp.asarray(count * rare), rare / (1 - rare)
    mode = jnp.floor((count + 1) * rare).clip(max=count)
    moments = mean, mean * (1 - rare), 1 - 2 * rare
    drawn = _invert(key, mode, log_peak(mode, count, rare), lambda k: (odds * (count - k), k + 1), *moments)
    drawn = jnp.minimum(drawn, count)
    return jnp.where(chance > 0.5, count - drawn, drawn)


def _log_peak_by_series(mode: Array, count: Array, chance: Array) -> Array:
    mean = count * chance
    return _log_poisson(mode, mean) + _log_poisson(count - mode, count - mean) + _stirling(count)


def _log_peak_quickly(mode: Array, count: Array, chance: Array) -> Array:
    """The binomial log probability of the mode, from a table of log factorials if all the counts are in it.

    In single precision the table's terms cancel too much, so a series is used.
    """
    if count.dtype != np.float64:
        return _log_peak_by_series(mode, count, chance)

    def from_table() -> Array:
        whole, some, rest = map(tabled_log_factorials, (count, mode, count - mode))
        return whole - some - rest + mode * jnp.log(jnp.maximum(chance, 1e-300)) + (count - mode) * jnp.log1p(-chance)

    return jax.lax.cond(count.max() < TABLED_FACTORIALS, from_table, lambda: _log_peak_by_series(mode, count, chance))


def _stirling(k: Array) -> Array:
    large = jnp.maximum(k, 1.0)
    series = jnp.log(2 * jnp.pi * large) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
    return jnp.where(k < len(_STIRLING), jnp.asarray(_STIRLING)[k.clip(0, len(_STIRLING) - 1).astype(int)], series)


def _log_poisson(k: Array, rate: Array) -> Array:
    """The Poisson log-probability near its mode, in a form that does not cancel for a large rate."""
    return jnp.where(k > 0, k - rate - k * jnp.log1p((k - rate) / rate) - _stirling(k), -rate)


def _invert(
    key: PRNGKey,
    mode: JaxArray,
    log_peak: Array,
    ratio: Callable[[Any], tuple[Any, Any]],
    mean: JaxArray,
    variance: JaxArray,
    skew: Numeric,
) -> JaxArray:
    """Draw a count by inverting its distribution function from the mode, or by a skewed normal if it is wide.

    `ratio(k)` is P(k + 1) / P(k) as a fraction, and `skew` is the third central moment over the variance.
    """
    uniform = jax.random.uniform(key, mode.shape)
    walks = variance <= _WALK_VARIANCE

    def step(state: tuple[JaxArray, ...]) -> tuple[Any, ...]:
        distance, above, below, left, drawn = state
        high, low = mode + distance, mode - distance
        (rise, over), (under, fall) = ratio(high - 1), ratio(low)
        above = jnp.maximum(above * rise / over, 0.0)
        below = jnp.where(low >= 0, below * fall / under, 0.0)
        drawn = jnp.where((left > 0) & (left <= above + below), jnp.where(left <= above, high, low), drawn)
        # Rounding can leave a sliver of probability that no value claims; it stays with the mode.
        left = jnp.where(above + below > 1e-18, left - above - below, 0.0)
        return distance + 1, above, below, left, drawn

    def stride(state: tuple[JaxArray, ...]) -> tuple[Any, ...]:
        for _ in range(_STRIDE if in_batch() else 1):
            state = step(state)
        return state

    peak = jnp.exp(log_peak)
    start = (jnp.ones(()), peak, peak, jnp.where(walks, uniform - peak, 0.0), mode)
    walked = jax.lax.while_loop(lambda state: (state[3] > 0).any(), stride, start)[4]

    def approximate() -> JaxArray:
        z = jnp.sqrt(2.0) * jax.lax.erf_inv(2 * uniform - 1 + jnp.finfo(uniform.dtype).eps)
        return jnp.where(walks, walked, jnp.round(mean + jnp.sqrt(variance) * z + skew * (z**2 - 1) / 6))

    return jax.lax.cond(walks.all(), lambda: walked, approximate)
