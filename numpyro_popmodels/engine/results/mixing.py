"""Rank-normalised R-hat and bulk and tail effective sample size (Vehtari et al. 2021).

These agree with ArviZ's, and are written here for all columns at once because they are computed inside every
fit, where importing ArviZ would cost more than the sampling.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np

from ..lazy import Array, jax, special
from ..modelling.arrays import namespace
from ..runtime.devices import cores

TAILS = (0.05, 0.95)
_WORTH_A_THREAD, _MOST_THREADS = 100_000, 4
_BLOCK = 12_000  # values handled at once, to stay in cache and bound the memory


def mixing(draws: np.ndarray) -> np.ndarray:
    """From (chain, draw, column) to rows of bulk ESS, tail ESS and R-hat; NaN for a constant or NaN column."""
    results = np.full((3, draws.shape[2]), np.nan)
    if draws.shape[1] < 4:
        return results
    columns, size = np.moveaxis(draws, 2, 0), draws.shape[0] * draws.shape[1]
    threads = min(cores(), _MOST_THREADS, max(1, draws.size // _WORTH_A_THREAD))
    width = max(1, min(_BLOCK // size, -(-len(columns) // threads)))

    def measure(first: int) -> None:
        block = np.ascontiguousarray(columns[first : first + width], dtype=float)
        usable = block.max((1, 2)) > block.min((1, 2))
        if usable.any():
            with np.errstate(all="ignore"):
                results[:, first + np.flatnonzero(usable)] = _measure(block[usable])

    with ThreadPoolExecutor(threads) as pool:
        list((pool.map if threads > 1 else map)(measure, range(0, len(columns), width)))
    return results


def _measure(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    order, ordered = _sorting(split.reshape(len(split), -1), "quicksort")
    scores = _normal_scores(order, ordered).reshape(split.shape)
    # The distances of sorted draws from their median fall and then rise, so a merge sorts them.
    merged, distances = _sorting(np.abs(ordered - median_of_sorted(ordered)[:, None]), "stable")
    folded = _normal_scores(order[merged], distances).reshape(split.shape)
    if draws.shape[2] % 2:
        ordered = np.sort(draws.reshape(len(draws), -1))
    tails = [split <= quantile_of_sorted(ordered, level)[:, None, None] for level in TAILS]
    bulk, *in_tails = _ess(np.concatenate([scores, *tails])).reshape(3, -1)
    return np.stack([bulk, np.minimum(*in_tails), np.fmax(r_hat(scores), r_hat(folded))])


def median_of_sorted(ordered: Array) -> Array:
    """The median of values that are sorted along the last axis."""
    return (ordered[..., ordered.shape[-1] // 2] + ordered[..., (ordered.shape[-1] - 1) // 2]) / 2


def quantile_of_sorted(ordered: Array, level: float) -> Array:
    """A quantile, below the greatest, of values that are sorted along the last axis."""
    below, weight = divmod(level * (ordered.shape[-1] - 1), 1)
    low, high = ordered[..., int(below)], ordered[..., int(below) + 1]
    return low + weight * (high - low)


@functools.lru_cache(maxsize=8)
def score_table(size: int) -> np.ndarray:
    """The normal score of each rank and half-rank."""
    levels = (np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4)
    return special.ndtri(levels)


def _sorting(rows: np.ndarray, kind: Literal["quicksort", "stable"]) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices that sort each row, and the sorted rows."""
    order = (rows.argsort(kind=kind) + rows.shape[1] * np.arange(len(rows))[:, None]).ravel()
    return order, rows.ravel()[order].reshape(rows.shape)


def _normal_scores(order: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """The normal scores of the ranks of sorted rows, ties taking the mean rank, each put back where it came from."""
    size, flat = ordered.shape[1], ordered.ravel()
    begins = np.ones(len(flat) + 1, bool)
    np.not_equal(flat[1:], flat[:-1], out=begins[1:-1])
    begins[::size] = True
    firsts = np.flatnonzero(begins)
    ties, firsts = firsts[1:] - firsts[:-1], firsts[:-1]
    scores = np.empty(len(order))
    scores[order] = np.repeat(score_table(size)[2 * (firsts - firsts // size * size) + ties - 1], ties)
    return scores


def r_hat(draws: Array) -> Array:
    """R-hat for each column of (column, chain, draw)."""
    length = draws.shape[2]
    return (draws.mean(2).var(1, ddof=1) / draws.var(2, ddof=1).mean(1) + (length - 1) / length) ** 0.5


def _ess(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimator, on (column, chain, draw)."""
    _, chains, length = draws.shape
    means = draws.mean(2)
    centred = draws - means[..., None]
    pairs = max((length - 1) // 2, 1)
    # Good chains forget within a few lags, which are cheaper summed directly than by Fourier transform.
    lags = min(16, 2 * pairs)
    near = np.stack([np.einsum("ijk,ijk->i", centred[..., : length - k], centred[..., k:]) for k in range(lags)], 1)
    time, ended = correlation_time(near / (chains * length), means, length)
    if lags < 2 * pairs and not ended.all():
        time[~ended] = correlation_time(autocovariances(centred[~ended]), means[~ended], length)[0]
    return effective_size(chains * length, time)


def effective_size(size: int, time: Array) -> Any:
    """The effective number of so many draws, given their correlation time, which is NaN if they are constant."""
    xp = namespace(time)
    return size / xp.where(xp.isnan(time), 1.0, xp.maximum(time, 1 / np.log10(size)))


def correlation_time(covariance: Array, means: Array, length: int) -> tuple[Any, Any]:
    """Sum pairs of autocorrelations while they are positive; also say whether that point was reached.

    The arguments are NumPy's or JAX's: autocovariances by (column, lag), and means by (column, chain).
    """
    xp, within = namespace(covariance), covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1, keepdims=True))
    correlation = xp.where((xp.arange(covariance.shape[1]) == 0) & ~xp.isnan(correlation), 1.0, correlation)
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    spent = ~(pairs > 0)
    stop = xp.where(spent.any(1), spent.argmax(1), pairs.shape[1] - 1)
    falling = np.minimum.accumulate(pairs, 1) if xp is np else jax.lax.cummin(pairs, 1)
    total = xp.where(xp.arange(pairs.shape[1]) < stop[:, None], falling, 0.0).sum(1)
    rows = xp.arange(len(stop))
    last = correlation[rows, 2 * stop]
    return 2 * total - 1 + xp.where(pairs[rows, stop] >= 0, last, xp.maximum(last, 0)), spent.any(1)


def autocovariances(centred: Array) -> Any:
    """From (column, chain, draw) to (column, lag), as the mean over the chains, for an even number of lags."""
    xp, length = namespace(centred), centred.shape[2]
    power = xp.abs(xp.fft.rfft(centred, 2 * length)) ** 2
    return xp.fft.irfft(power.mean(1))[:, : 2 * max((length - 1) // 2, 1)] / length
