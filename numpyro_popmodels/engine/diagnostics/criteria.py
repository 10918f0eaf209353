"""DIC, WAIC and PSIS-LOO, and the table that ranks fits of the same data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..lazy import special
from ..results.arviz_bridge import smoothed_weights
from ..results.pointwise import Pointwise, unscored_warnings
from ..results.result import Result

MAX_PARETO_K = 0.7
CLEAR_LEAD = 4.0  # in LOO or AICc, on the deviance scale
_BLOCK = 500


@dataclass(frozen=True, eq=False)
class Score:
    """A fit's criteria on the deviance scale, with each distinct unit's leave-one-out log density."""

    criteria: dict[str, Any]
    left_out: np.ndarray
    counts: np.ndarray
    unit: str
    observations: str
    converged: bool
    unscored: tuple[str, ...]


def score(result: Result, pointwise: Pointwise) -> Score:
    """Work out DIC, WAIC and PSIS-LOO."""
    counts, deviance, parts = pointwise.counts, np.zeros(1), []
    for first in range(0, len(counts), _BLOCK):
        part = slice(first, first + _BLOCK)
        values = pointwise.at_draws(part)
        deviance = deviance - 2 * values @ counts[part]
        varies = np.ptp(values, axis=0) > 1e-12
        left_out, shapes = values[0].copy(), np.zeros(len(varies))
        if varies.any():
            weights, shapes[varies] = smoothed_weights(values.T[varies], result.run["efficiency"])
            left_out[varies] = special.logsumexp(weights + values.T[varies], axis=1)
        parts.append([special.logsumexp(values, axis=0) - np.log(len(values)), values.var(0), left_out, shapes])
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
    converged = result.run["converged"]
    return Score(criteria, left_out, counts, pointwise.unit, pointwise.observations, converged, pointwise.unscored)


def _standard_error(log_densities: np.ndarray, counts: np.ndarray) -> float:
    return 2 * float(np.sqrt(counts @ (log_densities - np.average(log_densities, weights=counts)) ** 2))


def is_clearly_behind(gap: Any, error: Any = 0.0) -> Any:
    """Whether a gap in LOO or AICc tells two fits apart: it is over 4, and over twice any standard error."""
    return gap > np.maximum(CLEAR_LEAD, 2 * error)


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
    warnings = unscored_warnings(list(dict.fromkeys(name for each in ranked for name in each.unscored)))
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
