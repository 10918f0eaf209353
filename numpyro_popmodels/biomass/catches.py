"""Catches that are uncertain or missing: each true catch is lognormal about a recorded or an interpolated one."""

from typing import NamedTuple

import numpy as np

from ..engine.results.result import Result
from .data import Fishery

_LEAST_STEP, _UNKNOWN_STEP = 0.1, 0.5  # of the log catch, from one year to the next


class Catches(NamedTuple):
    """The median of each catch, and a root of the covariance of their logs: (T,), or (T, T) if any are correlated."""

    medians: np.ndarray
    root: np.ndarray

    @property
    def uncertain(self) -> np.ndarray:
        return (np.diag(self.root) if self.root.ndim == 2 else self.root) > 0


def catches_of(data: Fishery, error: float) -> Catches:
    """A column of errors goes before the one `error`. Over a gap, the log catch is a random walk tied at both ends."""
    recorded, years = np.isfinite(data.catch), np.arange(len(data.years))
    medians = np.interp(years, years[recorded], data.catch[recorded])
    own = np.full(len(years), np.nan) if data.catch_se is None else data.catch_se
    covariance = np.diag(np.where(recorded, np.nan_to_num(own, nan=error), 0.0) ** 2)
    with np.errstate(all="ignore"):
        steps = np.diff(np.log(data.catch))
    steps = steps[np.isfinite(steps)]
    step = max(np.sqrt(np.mean(steps**2)), _LEAST_STEP) if len(steps) > 2 else _UNKNOWN_STEP
    for start, end in zip(years[recorded], [*years[recorded][1:], np.inf]):
        gap = years[(years > start) & (years < end)]
        since = gap - start
        covariance[np.ix_(gap, gap)] = step**2 * (
            np.minimum.outer(since, since) - np.outer(since, since) / (end - start)
        )
    varies = (np.diag(covariance) > 0) & (medians > 0)
    root = np.zeros(covariance.shape)
    root[np.ix_(varies, varies)] = np.linalg.cholesky(covariance[np.ix_(varies, varies)])
    return Catches(medians, root if np.tril(root, -1).any() else np.diag(root).copy())


def catch_draws(result: Result) -> np.ndarray:
    """The true catches, (draws, T)."""
    if "C" in result.draws:
        return result.pooled("C")
    return np.broadcast_to(catches_of(result.data, 0.0).medians, result.pooled("B").shape)
