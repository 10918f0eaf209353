"""DIC, WAIC and PSIS-LOO, and the table that ranks fits of the same data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from .result import Result

MAX_PARETO_K = 0.7
_BLOCK = 500


@dataclass(frozen=True, eq=False)
class Pointwise:
    """A fit's likelihood, unit by unit. Equal units, such as animals with one history, are held once.

    Attributes:
        unit: What is left out in turn, which is also the likelihood that DIC uses.
        observations: A digest of the data; fits compare only if it and the unit agree.
        counts: How many times each distinct unit occurs.
        at_draws: From a slice of the units to their log-likelihoods, (draws, units).
        at_mean: The log-likelihoods at the posterior mean. Without them, pD is half the deviance's variance.
        observed: The data, each (units, ...); the one named `observed` has a number for each unit.
        replicate: Draws new data like those, each (draws, units, ...), with equal units written out.
        labels: What tells the units apart, such as their years, each (units,).
    """

    unit: str
    observations: str
    counts: np.ndarray
    at_draws: Callable[[slice], np.ndarray]
    at_mean: np.ndarray | None
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    replicate: Callable[[np.random.Generator], dict[str, np.ndarray]] = lambda _: {}
    labels: dict[str, np.ndarray] = field(default_factory=dict)


Moments = tuple[np.ndarray, np.ndarray]  # the mean and the standard deviation of each log, (draws, units)


def of_lognormals(
    unit: str,
    observations: str,
    observed: np.ndarray,
    at_draws: Callable[[slice], Moments],
    at_mean: Moments,
    labels: dict[str, np.ndarray],
) -> Pointwise:
    """The pointwise likelihood of observations with lognormal error."""
    logs = np.log(observed)

    def log_densities(moments: Moments, part: slice) -> np.ndarray:
        mean, scale = moments
        return -(((logs[part] - mean) / scale) ** 2 + np.log(2 * np.pi)) / 2 - np.log(scale) - logs[part]

    return Pointwise(
        unit,
        observations,
        np.ones(len(observed)),
        lambda part: log_densities(at_draws(part), part),
        log_densities(at_mean, slice(None)).ravel(),
        {"observed": observed},
        lambda rng: {"observed": rng.lognormal(*at_draws(slice(None)))},
        labels,
    )


def of_observed_sites(result: Result) -> Pointwise:
    """The pointwise likelihood of a user's own model: one unit for each element of an observed site."""
    if not result.likelihoods:
        cause = result.run.get(
            "unscored", "The model needs numpyro.sample(..., obs=...) sites. Fit it again with them."
        )
        raise InputError(f"This fit has no pointwise likelihood. {cause}")
    matrix = np.concatenate([v.reshape(v.shape[0] * v.shape[1], -1) for v in result.likelihoods.values()], axis=1)
    matrix = matrix[:, matrix.any(0)]  # what is masked is no observation
    unit = "one element of an observed site (pD from the variance of the deviance)"
    return Pointwise(unit, result.run["observations"], np.ones(matrix.shape[1]), lambda part: matrix[:, part], None)


@dataclass(frozen=True, eq=False)
class Score:
    """A fit's criteria on the deviance scale, with each distinct unit's leave-one-out log density."""

    criteria: dict[str, Any]
    left_out: np.ndarray
    counts: np.ndarray
    unit: str
    observations: str
    converged: bool


def score(result: Result, pointwise: Pointwise) -> Score:
    """Work out DIC, WAIC and PSIS-LOO."""
    from scipy.special import logsumexp

    from .arviz_bridge import smoothed_weights

    counts, deviance, parts = pointwise.counts, np.zeros(1), []
    for first in range(0, len(counts), _BLOCK):
        part = slice(first, first + _BLOCK)
        values = pointwise.at_draws(part)
        deviance = deviance - 2 * values @ counts[part]
        varies = np.ptp(values, axis=0) > 1e-12
        left_out, shapes = values[0].copy(), np.zeros(len(varies))
        if varies.any():
            weights, shapes[varies] = smoothed_weights(values.T[varies], result.run["efficiency"])
            left_out[varies] = logsumexp(weights + values.T[varies], axis=1)
        parts.append([logsumexp(values, axis=0) - np.log(len(values)), values.var(0), left_out, shapes])
    fitted, penalty, left_out, shapes = np.concatenate(parts, axis=1)
    p_d = deviance.var() / 2 if pointwise.at_mean is None else deviance.mean() + 2 * pointwise.at_mean @ counts
    criteria = {
        "dic": deviance.mean() + p_d,
        "p_d": p_d,
        "waic": -2 * (fitted - penalty) @ counts,
        "p_waic": penalty @ counts,
        "loo": -2 * left_out @ counts,
        "loo_se": _standard_error(left_out, counts),
        "p_loo": (fitted - left_out) @ counts,
        "max_pareto_k": shapes.max(),
        "high_pareto_k": int(counts[shapes > MAX_PARETO_K].sum()),
    }
    return Score(criteria, left_out, counts, pointwise.unit, pointwise.observations, result.run["converged"])


def _standard_error(log_densities: np.ndarray, counts: np.ndarray) -> float:
    return 2 * float(np.sqrt(counts @ (log_densities - np.average(log_densities, weights=counts)) ** 2))


def rank(scores: Mapping[str, Score]) -> tuple[pd.DataFrame, list[str]]:
    """Rank fits by LOO, lowest first, and return the table with its warnings."""
    (first_name, first), *others = scores.items()
    for name, other in others:
        if other.unit != first.unit:
            raise InputError(
                f"{first_name} scores {first.unit}, but {name} scores {other.unit}, so their criteria are not "
                "on one scale. Compare fits of one model to the same data, under different options."
            )
        if other.observations != first.observations:
            raise InputError(f"{first_name} and {name} were fitted to different data. Compare fits of the same data.")
    table = pd.DataFrame.from_dict({name: each.criteria for name, each in scores.items()}, orient="index")
    table = table.rename_axis("fit").sort_values("loo", kind="stable")
    ranked = [scores[name] for name in table.index]
    errors = [
        _standard_error(each.left_out - ranked[0].left_out, each.counts)
        if np.array_equal(each.counts, ranked[0].counts)
        else np.nan
        for each in ranked
    ]
    table.insert(1, "delta_dic", table["dic"] - table["dic"].min())
    table.insert(7, "delta_loo", table["loo"] - table["loo"].min())
    table.insert(8, "delta_loo_se", errors)
    table["converged"] = [each.converged for each in ranked]
    table.attrs["unit"] = first.unit
    warnings = []
    if len(shaky := table[table["high_pareto_k"] > 0]):
        which = listing((f"{name} ({count})" for name, count in shaky["high_pareto_k"].items()), 6)
        warnings.append(
            f"Pareto k is above {MAX_PARETO_K} for some units, so LOO is unreliable and likely too kind for: {which}. "
            "Treat small differences as ties."
        )
    if not table["converged"].all():
        warnings.append(
            f"These fits have not converged, so their rank means little: {listing(table.index[~table['converged']])}."
        )
    return table, warnings
