"""How well other accounts of a series fit it: a steady decline with no ceiling, or noisier counts.

All are cases of x[t] = a + b x[t-1] + process error, with x the log abundance, seen with error. Kalman's filter gives
the likelihood, given the first count, on a grid of the persistence b and the ratio of the errors. The intercept and the
scale have closed forms. So no refit is needed, and no prior has a say.
"""

from typing import NamedTuple

import numpy as np

from ...distributions.algorithms import kalman

_AT_ONCE = 1_000_000  # values that are filtered
_PERSISTENCE = np.array([-0.6, -0.3, 0.0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1.0])[:, None]


class _Grid(NamedTuple):
    """Sums over the standardised forecast errors e − a g, each (persistence, ratio), in units of the whole variance."""

    ee: np.ndarray
    eg: np.ndarray
    gg: np.ndarray
    log_variances: np.ndarray
    steps: int

    def squares(self, intercept: np.ndarray | None = None) -> np.ndarray:
        """The sum of squares at an intercept, or at the best one."""
        intercept = self.eg / self.gg if intercept is None else intercept
        return np.maximum(self.ee - 2 * intercept * self.eg + intercept**2 * self.gg, 1e-12)

    def deviance(self, squares: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """Minus twice the log-likelihood at a scale of the variances, or at the best one."""
        scale = squares / self.steps if scale is None else scale
        return self.steps * np.log(scale) + squares / scale + self.log_variances


def _grid(logs: np.ndarray, noisy: np.ndarray, errors: np.ndarray) -> _Grid:
    """The sums on the grid. `noisy` is observation error's share of the variance, and `errors` each year's multiple."""
    years = np.flatnonzero(np.isfinite(logs))
    span = slice(years[0], years[-1] + 1)
    logs, later = logs[span] - logs[years].mean(), np.arange(years[-1] + 1 - years[0]) > 0
    counted, variances = later & np.isfinite(logs), np.maximum(noisy[:, None] * np.nan_to_num(errors[span]), 1e-12)
    # The path starts at the first count, within its error, and the intercept is the filter's addition to every step.
    noise, first = np.where(later, 1 - noisy[:, None], variances), np.where(later, 0.0, logs[0])
    sums = []
    for persistence in np.array_split(
        _PERSISTENCE, min(1 + len(_PERSISTENCE) * noise.size // _AT_ONCE, len(_PERSISTENCE))
    ):
        slope = persistence[..., None] * later
        path = kalman.StateSpace(
            slope, first, noise, 1.0 * later, np.zeros(1), np.nan_to_num(logs), counted / variances
        )
        _, _, _, error, response, weight = kalman.filtered(path)
        terms = (weight * error**2, weight * error * response, weight * response**2, -np.log(weight + ~counted))
        sums.append([each.sum(-1) for each in terms])
    ee, eg, gg, log_variances = np.concatenate(sums, 1)
    return _Grid(ee, eg, gg, log_variances, len(years) - 1)


def against_decline(logs: np.ndarray, rate: float) -> float:
    """Twice the log of the likelihood ratio of any account against a fall in log N of `rate` a step, or faster."""
    grid = _grid(logs, np.array([0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995, 1.0]), np.ones(len(logs)))
    falling = grid.deviance(grid.squares(np.minimum(grid.eg / grid.gg, -rate)))[-1]
    return float(np.nanmin(falling) - np.nanmin(grid.deviance(grid.squares())))


class ExtraNoise(NamedTuple):
    """Whether counts err by more than is known.

    Attributes:
        evidence: Twice the log of the likelihood ratio in favour of that.
        persistence: Without it, how much of a year's departure from the mean lasts to the next.
        excess: And the process variance over the known one.
    """

    evidence: float
    persistence: float
    excess: float


def extra_noise(logs: np.ndarray, known: np.ndarray) -> ExtraNoise:
    """Set observation errors with the `known` variances against any multiple of those above one."""
    typical, ratios = np.mean(known[np.isfinite(logs)]), np.geomspace(1e-5, 1e2, 80)
    noisy = ratios / (1 + ratios)
    grid = _grid(logs, noisy, known / typical)
    squares, as_known = grid.squares(), typical / noisy
    plain = grid.deviance(squares, as_known)
    wider = grid.deviance(squares, np.maximum(squares / grid.steps, as_known))
    row, column = np.unravel_index(np.nanargmin(plain), plain.shape)
    return ExtraNoise(
        float(np.nanmin(plain) - np.nanmin(wider)), float(_PERSISTENCE[row, 0]), float(1 / ratios[column])
    )
