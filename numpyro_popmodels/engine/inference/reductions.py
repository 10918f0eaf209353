"""From draws to a row of summaries and diagnostics, inside a program, so that the draws need not leave the device.

These are the measures of `results/mixing.py` and `results/summary.py`, which a test holds them to.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..lazy import Array, JaxArray, jax, jnp
from ..results.mixing import (
    TAILS,
    autocovariances,
    correlation_time,
    effective_size,
    median_of_sorted,
    quantile_of_sorted,
    r_hat,
    score_table,
)
from ..results.summary import rank_draws
from ..runtime.batching import in_batch

_MAGNITUDE = np.int64(2**63 - 1)


class Sorted(NamedTuple):
    """Columns of draws, with all the sorting that their measures need. The judged columns come first.

    Attributes:
        draws: (column, chain, draw), and `ordered` the same pooled and sorted.
        halves: For each judged column, the draws of the split chains and their distances from the median, (2, ...).
        halves_ordered: The two arrays of `halves`, each pooled and sorted.
    """

    draws: Array
    ordered: Array
    halves: Array
    halves_ordered: Array


def sort_columns(draws: Array, judged: int) -> Sorted:
    """Sort (column, chain, draw). This stands apart, since a sort cannot be part of one kernel."""
    ordered, half = _sort(draws), draws.shape[2] // 2
    split = jnp.concatenate([draws[:judged, :, :half], draws[:judged, :, -half:]], axis=1)
    own = _sort(split) if draws.shape[2] % 2 else ordered[:judged]
    folded = jnp.abs(split - median_of_sorted(own)[:, None, None])
    return Sorted(draws, ordered, jnp.stack([split, folded], 1), jnp.stack([own, _sort(folded)], 1))


def measures(halves: Array, halves_ordered: Array, ordered: Array) -> Array:
    """One column's bulk ESS, tail ESS and R-hat, which are NaN if it is constant; and its range."""
    scores = jax.vmap(_normal_scores)(halves, halves_ordered)
    tails = [1.0 * (halves[0] <= quantile_of_sorted(ordered, level)) for level in TAILS]
    series, worst = [scores[0], *tails], r_hat(scores)
    ess = jnp.stack(list(map(_ess_at_once, series))) if in_batch() else jax.lax.map(_ess, jnp.stack(series))
    found = jnp.stack([ess[0], ess[1:].min(), jnp.fmax(worst[0], worst[1])])
    return jnp.append(jnp.where(ordered[-1] > ordered[0], found, jnp.nan), ordered[-1] - ordered[0])


def summary(draws: Array, ordered: Array, truth: Array) -> Array:
    """One column's mean, sd, median and 95% interval of highest density, and the truth's place among thinned draws."""
    constant, span = ordered[0] == ordered[-1], min(int(0.95 * len(ordered)), len(ordered) - 1)
    first = jnp.argmin(ordered[span:] - ordered[: len(ordered) - span])
    mean, spread = jnp.where(constant, ordered[0], ordered.mean()), jnp.where(constant, 0.0, ordered.std(ddof=1))
    limits = ordered[first], ordered[first + span]
    return jnp.stack([mean, spread, median_of_sorted(ordered), *limits, *rank_draws(draws.ravel(), truth)])


def _sort(draws: Array) -> Array:
    """Pool and sort each column. As whole numbers of the same order, they take XLA's quick sort."""

    def flip(numbers: Array) -> JaxArray:
        return jnp.where(numbers < 0, numbers ^ _MAGNITUDE, numbers)

    pooled = draws.reshape(len(draws), math.prod(draws.shape[1:]))
    ordered = jax.lax.sort(flip(jax.lax.bitcast_convert_type(pooled, jnp.int64)), is_stable=False)
    return jax.lax.bitcast_convert_type(flip(ordered), jnp.float64)


def _normal_scores(draws: Array, ordered: Array) -> Array:
    """The normal score of each draw's rank, ties taking the mean rank."""
    size = len(ordered)

    def halve(level: Array, counts: tuple[Array, Array]) -> tuple[Array, Array]:
        """One step of the two binary searches, for how many are less than each draw, and how many are not greater."""
        stride = jnp.asarray(2 ** (size.bit_length() - 1) >> level, jnp.int32)
        less, no_more = (jnp.minimum(count + stride, size) for count in counts)
        below, upto = (jnp.take(ordered, count - 1, mode="clip") for count in (less, no_more))
        return jnp.where(below < draws, less, counts[0]), jnp.where(upto <= draws, no_more, counts[1])

    none = jnp.zeros(draws.shape, jnp.int32)
    less, no_more = jax.lax.fori_loop(0, size.bit_length(), halve, (none, none), unroll=in_batch())
    return jnp.take(score_table(size), less + no_more - 1, mode="clip")


def _ess(draws: Array) -> Array:
    """Geyer's initial monotone sequence estimator, on (chain, draw), summing only as many lags as it needs."""
    length, means = draws.shape[1], draws.mean(1)
    centred = draws - means[:, None]
    padded, variance = jnp.pad(centred, ((0, 0), (0, length))), (centred**2).mean()
    within, pooled = variance * length / (length - 1), variance + means.var(ddof=1)

    def correlation(lag: Array) -> Array:
        covariance = (centred * jax.lax.dynamic_slice_in_dim(padded, lag, length, 1)).mean()
        return 1 - (within - covariance) / pooled

    def add_pair(state: tuple[Any, ...]) -> tuple[Any, ...]:
        pair, total, least, _, latest = state
        least = jnp.minimum(least, latest)
        even = correlation(2 * pair + 2)
        return pair + 1, total + least, least, even, even + correlation(2 * pair + 3)

    first = 1 + correlation(jnp.ones((), int))
    _, total, _, even, latest = jax.lax.while_loop(
        lambda state: (state[4] > 0) & (state[0] < (length - 1) // 2 - 1),
        add_pair,
        (jnp.zeros((), int), jnp.zeros(()), first, jnp.ones(()), first),
    )
    time = 2 * total - 1 + jnp.where(latest >= 0, even, jnp.maximum(even, 0))
    return effective_size(draws.size, jnp.where(jnp.isnan(first), jnp.nan, time))


def _ess_at_once(draws: Array) -> Array:
    """The estimator of `_ess` from all the lags, by Fourier transform, so that a batch waits for no slow column."""
    means = draws.mean(1)
    time = correlation_time(autocovariances((draws - means[:, None])[None]), means[None], draws.shape[1])[0]
    return effective_size(draws.size, time[0])
