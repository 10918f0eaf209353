"""Simulate a monitoring scheme: sites of very different sizes that share each year's effect, with patchy counts."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.modelling import random_counts
from ...engine.spec.options import Option, number
from ..common.layout import slope_weights
from ..common.simulation import SPREAD
from ..data import SiteCounts

SETTINGS = (
    Option("sigma_site", "under loglinear, the spread of the sites' log sizes about N0", SPREAD, 1.0),
    Option("dispersion", "under loglinear, a count's variance over its mean", number(1, 1e6), 5.0),
)


def draw_scheme(years: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Array]:
    """Each site's expected counts, and its counts, which are negative binomial. The effects are a random walk."""
    keys, excess = jax.random.split(key, 4), jnp.maximum(values["dispersion"] - 1, 1e-9)
    levels = values["N0"] * jnp.exp(values["sigma_site"] * jax.random.normal(keys[0], values["N0"].shape))
    changes = values["r"] + values["sigma_common"] * jax.random.normal(keys[1], (years - 1,))
    expected = jnp.outer(levels, jnp.exp(jnp.append(0.0, changes.cumsum())))
    counts = random_counts.poisson(keys[3], excess * random_counts.gamma(keys[2], expected / excess))
    return {"total": expected.sum(0), "counts": counts, "all_counts": counts.sum(0)}


def scheme_truth(data: SiteCounts, drawn: dict[str, np.ndarray], settings: dict[str, Any]) -> dict[str, Any]:
    """The true `N_imputed` is what would have been counted, had every count been made."""
    total = drawn["total"]
    if not ((total > 0) & (total < 1e15)).all() or not (data.counts > 0).any():
        raise InputError("The simulated sites vanished, grew past 1e15 or had no animal. Change N0, r or the years.")
    trend = 100 * np.expm1(slope_weights(np.ones(len(total), bool)) @ np.log(total))
    truth = {"trend": trend, "dispersion": settings["dispersion"], "N_total": total, "index": total / total[0]}
    return truth | {"N_imputed": drawn["all_counts"]}
