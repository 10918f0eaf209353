"""The summary table, from draws or from classical estimates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..lazy import Array, Numeric, special, stats
from ..modelling.arrays import namespace
from ..spec.parameters import Axis, row_names
from .mixing import median_of_sorted, mixing

COLUMNS = ["mean", "sd", "median", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]
INTERVALS = ("hdi", "equal-tailed")
Z_95 = 1.959963984540054
_MOST_REACH = 50.0  # of an interval on the log scale, beyond which it says nothing
_BLOCK = 512
_RANK_DRAWS = 99


def interval(ordered: np.ndarray, level: float = 0.95, kind: str = "hdi") -> np.ndarray:
    """The lower and upper limits for draws that are sorted along the first axis."""
    if kind != "hdi":
        return np.quantile(ordered, [(1 - level) / 2, (1 + level) / 2], axis=0)
    span = min(int(level * len(ordered)), len(ordered) - 1)
    first = np.argmin(ordered[span:] - ordered[: len(ordered) - span], axis=0)[None]
    return np.concatenate([np.take_along_axis(ordered, first + shift, 0) for shift in (0, span)])


def describe(draws: np.ndarray, level: float = 0.95, kind: str = "hdi") -> np.ndarray:
    """From (draws, column) to rows of mean, sd, median, lower and upper, over the draws that exist."""
    ordered = np.sort(draws.T.astype(float, order="C")).T  # NaN sorts last
    with np.errstate(all="ignore"):
        constant = ordered[0] == ordered[-1]
        mean = np.where(constant, ordered[0], ordered.mean(0))
        spread = np.where(constant, 0.0, ordered.std(0, ddof=min(1, len(ordered) - 1)))
        rows = np.stack([mean, spread, median_of_sorted(ordered.T), *interval(ordered, level, kind)])
    for column in np.flatnonzero(np.isnan(ordered[-1])):
        present = ordered[~np.isnan(ordered[:, column]), column : column + 1]
        rows[:, column] = describe(present, level, kind)[:, 0] if len(present) else np.nan
    return rows


def rank_draws(draws: Array, truth: Array) -> tuple[Array, Array, int]:
    """Among thinned draws along the first axis: how many are below the truth, how many equal it, and their number."""
    thinned = draws[np.unique(np.linspace(0, len(draws) - 1, _RANK_DRAWS).astype(int))]
    ties = namespace(thinned).isclose(thinned, truth, rtol=1e-12, atol=0)
    return ((thinned < truth) & ~ties).sum(0), ties.sum(0), len(thinned)


def standard_errors(spread: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Delta-method standard errors from slopes along the covariance's roots; NaN given a slope along a flat `ridge`."""
    variance = (spread**2).sum(0)
    return np.where((ridge**2).sum(0) > 1e-6 * variance + 1e-24, np.nan, np.sqrt(variance))


def wald_limits(value: np.ndarray, error: np.ndarray, low: np.ndarray | float, high: float) -> list[np.ndarray]:
    """95% limits that are normal on the logit scale between two bounds, on the log scale above one, or else as is."""
    if np.isinf(low).all():
        return [value - Z_95 * error, value + Z_95 * error]
    above, below = value - low, high - value
    with np.errstate(all="ignore"):
        reach = np.exp(np.where(error == 0, 0.0, Z_95 * error * (1 / above + 1 / below)))
        if np.isinf(high):
            return [low + above / reach, low + above * reach]
        return [low + (high - low) * above / (above + below * factor) for factor in (reach, 1 / reach)]


def student_limits(value: Numeric, error: Numeric, freedom: float, low: float, high: float) -> list[np.ndarray]:
    """Wald's limits above a finite `low`, by Student's t on so many degrees of `freedom`, which may be infinite."""
    reach = np.minimum(error * special.stdtrit(min(freedom, 1e9), 0.975), _MOST_REACH * (value - low))
    return wald_limits(np.asarray(value), reach / Z_95, low, high)


def lognormal_limits(
    value: np.ndarray, error: np.ndarray, low: Numeric = 0.0, deviates: Numeric = Z_95
) -> list[np.ndarray]:
    """Limits for a total whose excess over `low` is lognormal with this error, so many standard `deviates` out."""
    above = np.maximum(value - low, 0.0)
    with np.errstate(all="ignore"):
        reach = np.exp(np.where(above > 0, deviates * np.sqrt(np.log1p((error / above) ** 2)), 0.0 * error))
    return [low + above / reach, low + above * reach]


def posterior_table(
    draws: Mapping[str, np.ndarray],
    axes: Mapping[str, tuple[Axis, ...]],
    level: float = 0.95,
    kind: str = "hdi",
    extended: bool = False,
) -> pd.DataFrame:
    """Summarise every element. `extended` adds the mode and the quartiles."""
    parts = []
    for values in draws.values():
        columns = values.reshape(*values.shape[:2], -1)
        for first in range(0, columns.shape[2], _BLOCK):
            block = columns[..., first : first + _BLOCK]
            pooled = block.reshape(-1, block.shape[2])
            rows = [*describe(pooled, level, kind), *mixing(block)]
            if extended:
                rows += list(np.transpose([_mode_and_quartiles(column) for column in pooled.T]))
            parts.append(np.transpose(rows))
    return _frame(parts, draws, axes, COLUMNS + ["mode", "q25", "q75"] * extended)


def estimates_table(estimates: Mapping[str, np.ndarray], axes: Mapping[str, tuple[Axis, ...]]) -> pd.DataFrame:
    """Put estimates in the summary's form: the estimate in `mean`, its standard error in `sd`."""
    parts = [np.transpose(values.reshape(4, -1)) for values in estimates.values()]
    return _frame(parts, estimates, axes, ["mean", "sd", "lower", "upper"]).reindex(columns=COLUMNS)


def _frame(
    parts: list[np.ndarray], names: Mapping[str, object], axes: Mapping[str, tuple[Axis, ...]], columns: list[str]
) -> pd.DataFrame:
    index = pd.Index([row for name in names for row in row_names(name, axes[name])], name="parameter")
    return pd.DataFrame(np.concatenate(parts), index=index, columns=columns)


def _mode_and_quartiles(draws: np.ndarray) -> list[float]:
    present = draws[np.isfinite(draws)]
    if not present.size:
        return [np.nan] * 3
    low, first, third, high = np.quantile(present, [0, 0.25, 0.75, 0.99])
    if first == third:
        return [first] * 3
    width = 0.9 * min(present.std(), (third - first) / 1.34) * len(present) ** -0.2  # Silverman's robust rule
    grid = np.linspace(max(low, first - 3 * (third - first)), min(high, third + 3 * (third - first)), 256)
    mode = grid[np.argmax(stats.gaussian_kde(present.astype(float), width / present.std())(grid))]
    return [round(mode) if draws.dtype.kind in "iu" else mode, first, third]
