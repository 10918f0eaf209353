"""Measures of an estimator's performance, each with its Monte Carlo standard error, and the test of ranks."""

import numpy as np
import pandas as pd

from ..engine.lazy import special

MEASURES = ("bias", "relative_bias", "mae", "rmse", "width", "coverage")
OF_MEDIAN = tuple(f"median_{name}" for name in MEASURES[:4])
COLUMNS = (
    *MEASURES,
    "replicates",
    "failed",
    *(f"{name}_se" for name in MEASURES),
    *OF_MEDIAN,
    *(f"{name}_se" for name in OF_MEDIAN),
    "power",
    "power_se",
    "relative_width",
    "relative_width_se",
)


def _average(values: np.ndarray) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return values.mean() if len(values) else np.nan, error


@np.errstate(invalid="ignore")  # an unbounded interval has an infinite width, with no error
def measure(rows: pd.DataFrame) -> dict[str, float]:
    """The measures of one parameter in one scenario, from its row in each replicate."""
    truth, lower, upper = (rows[name].to_numpy(float) for name in ("truth", "lower", "upper"))
    scale, found = np.where(truth == 0, np.nan, truth), dict[str, tuple[float, float]]()
    for prefix, estimate in (("", "mean"), ("median_", "median")):
        errors = rows[estimate].to_numpy(float) - truth
        square, square_error = _average(errors**2)
        found |= {
            f"{prefix}bias": _average(errors),
            f"{prefix}relative_bias": _average(errors / scale),
            f"{prefix}mae": _average(np.abs(errors)),
        }
        found[f"{prefix}rmse"] = (
            np.sqrt(square),
            square_error / (2 * np.sqrt(square)) if square > 0 else 0.0 * square_error,
        )
    undefined = np.isnan([lower, upper, truth]).any(0) | (rows["at_limit"].to_numpy(bool) & (lower < upper))
    slack = 1e-12 * np.abs(truth)
    found["coverage"] = _average(np.where(undefined, np.nan, (lower - slack <= truth) & (truth <= upper + slack)))
    found |= {"width": _average(upper - lower), "relative_width": _average((upper - lower) / np.abs(scale))}
    found["power"] = _average(np.where(np.isnan(scale), np.nan, np.where(truth > 0, lower > 0, upper < 0)))
    return {name + suffix: value for name, pair in found.items() for suffix, value in zip(("", "_se"), pair)}


def uniformity(ranks: np.ndarray) -> float:
    """The p value of Neyman's smooth test of order four, which is keen to a shift, a wrong spread or skew."""
    components = [
        np.sqrt(2 * degree + 1) * special.eval_legendre(degree, 2 * ranks - 1).mean() for degree in range(1, 5)
    ]
    return float(special.chdtrc(4, len(ranks) * np.sum(np.square(components))))
