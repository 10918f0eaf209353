"""Estimates, priors and the verdict in words."""

import math
from collections.abc import Mapping

from ..spec.priors import FIXED, Prior
from .result import Result


def rounded(value: float, digits: int = 3) -> str:
    """Write a number for a reader: `digits` significant figures, but every whole unit of a large one."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "infinity" if value > 0 else "-infinity"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def estimate(result: Result, row: str) -> str:
    """A row of the summary as `298 (95% interval 223 to 377)`: the posterior median, or the estimate."""
    values = result.table.loc[row]
    centre = rounded(values["median"] if result.draws else values["mean"])
    if math.isnan(values["lower"]) or values["lower"] == values["upper"]:
        return centre
    return f"{centre} (95% interval {rounded(values['lower'])} to {rounded(values['upper'])})"


def headlines(result: Result) -> list[str]:
    """The answer of a model that has no words of its own: each of its single numbers."""
    return [f"{name} is {estimate(result, name)}." for name, axes in result.axes.items() if not axes]


def describe_priors(priors: Mapping[str, Prior]) -> list[str]:
    """A line for each prior or fixed value."""
    return [f"{name} {'=' if prior.family == FIXED else '~'} {prior}" for name, prior in priors.items()]


def verdict(result: Result) -> str:
    """Whether to trust a fit."""
    if not result.run["converged"]:
        return "The fit has not converged: do not use these estimates."
    opening = "The fit converged" if result.stats else f"Estimated by the {result.method} method"
    count = len(result.run["warnings"])
    return (
        f"{opening}, but read the warning{'s' * (count > 1)} before using it."
        if count
        else f"{opening}, with no warnings."
    )
