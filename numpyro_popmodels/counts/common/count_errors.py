"""How counts err about their expectation, at one site or at many: what each kind of error refuses, and its density."""

from typing import Literal

import numpy as np

from ..._errors import InputError, how_many
from ...engine.lazy import Array
from ...engine.modelling.arrays import log_gamma, namespace
from ..data import Counts
from .layout import refuse_counts

Observation = Literal["lognormal", "poisson", "negative-binomial"]

_IN_WORDS = {"poisson": "Poisson", "negative-binomial": "negative binomial"}


def log_variances(data: Counts) -> np.ndarray:
    """Each count's known variance on the log scale: that of a lognormal with its coefficient of variation."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log1p((data.se / data.counts) ** 2), posinf=0.0)


def refuse_unsuitable_counts(data: Counts, observation: str, limit: float | None) -> None:
    """Refuse counts that this kind of error, or this detection limit, cannot have given."""
    if kind := _IN_WORDS.get(observation):
        problem = f"is not a whole number, as a {kind} count must be. Use --observation lognormal"
        refuse_counts(data, data._as_counted % 1 > 0, problem)
        if limit:
            raise InputError(f"A {kind} count can be zero, so it has no detection limit. Leave out --detection-limit.")
    elif limit:
        below = (data.counts > 0) & (data.counts < limit)
        refuse_counts(
            data, below, f"is below the detection limit of {limit:g}. Lower --detection-limit", per_effort=True
        )


def error_warnings(data: Counts, observation: str, limit: float | None, in_force: np.ndarray | float) -> list[str]:
    """Say if standard errors were ignored, or zeros were censored at the limits `in_force` with no `limit` given."""
    if observation != "lognormal":
        ignored = (
            f"{observation.capitalize()} counts have their own error, so the standard errors in the file were ignored."
        )
        return [ignored] if np.isfinite(data.se).any() else []
    if limit or not (zeros := int((data.counts == 0).sum())):
        return []
    value = f" of {np.min(in_force):g}" if np.ptp(in_force) == 0 else ""
    counted = " If these are counts of animals, --observation poisson or negative-binomial suits them better."
    return [
        f"{how_many(zeros, 'zero was', 'zeros were')} taken as below a detection limit{value}, the smallest other "
        f"value; --detection-limit sets another.{'' if (data._as_counted % 1 > 0).any() else counted}"
    ]


def log_whole_count(observation: str, counts: Array, log_mean: Array, variance: Array) -> Array:
    """The Poisson or negative binomial log-probability of counts. `variance` is the square of `sigma_obs`."""
    xp = namespace(log_mean)
    mean, logs = xp.exp(xp.minimum(log_mean, 50.0)), counts * log_mean - log_gamma(counts + 1.0)
    if observation == "poisson":
        return logs - mean
    size = 1 / xp.maximum(variance, 1e-8)
    ways = log_gamma(counts + size) - log_gamma(size) - counts * xp.log(size)
    return logs + ways - (counts + size) * xp.log1p(mean / size)
