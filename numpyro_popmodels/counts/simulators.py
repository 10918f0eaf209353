"""Simulate a population along its curve, then observe it. Each function can be compiled and mapped over keys."""

from typing import Any

import jax
import jax.numpy as jnp

from ..engine import random_counts
from .curves import growth_rate, maximum_yield
from .layout import CURVES
from .resighting import draw_resighted

Static = tuple[str, int, int, str | None]


def _population(static: Static, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    curve, years, burn_in, _ = static
    own, noise = ({name: values[name] for name in CURVES[curve]}, jax.random.normal(key, (burn_in + years + 1,)))

    def step(log_n: Any, shock: Any) -> tuple[Any, Any]:
        return log_n + growth_rate(curve, own, log_n) + values["sigma"] * shock, log_n

    path = jax.lax.scan(step, jnp.log(values["N0"]) + values["first_sigma"] * noise[0], noise[1:])[1]
    return {"N": jnp.exp(path[burn_in:])} | ({"MSY": maximum_yield(curve, own)} if "K" in own else {})


def counts(static: Static, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Exact, lognormal or Poisson counts, with years missing at random."""
    keys = jax.random.split(key, 3)
    drawn = _population(static, keys[0], values)
    counted = abundance = drawn["N"]
    if static[3] == "poisson":
        counted = random_counts.poisson(keys[1], abundance)
    elif static[3] == "lognormal":
        error = jnp.sqrt(values["sigma_obs"] ** 2 + jnp.log1p(values["cv"] ** 2))
        counted = abundance * jnp.exp(error * jax.random.normal(keys[1], abundance.shape))
    missing = jax.random.bernoulli(keys[2], values["missing"], abundance.shape).at[0].set(False)
    return drawn | {"counts": jnp.where(missing, jnp.nan, counted)}


def resightings(static: Static, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Yearly sightings, after which every animal seen is known."""
    growing, sighting = jax.random.split(key)
    drawn = _population(static, growing, values)

    def survey(marked: Any, at: tuple[Any, Any]) -> tuple[Any, tuple[Any, Any]]:
        (first, second), abundance = jax.random.split(at[0]), at[1]
        seen = random_counts.binomial(first, jnp.floor(abundance), values["p"])
        seen = jnp.where(values["seen"] > 0, jnp.minimum(values["seen"], jnp.floor(abundance)), seen)
        resighted = jnp.minimum(
            draw_resighted(second, abundance, marked, seen, static[3] == "hypergeometric"), jnp.ceil(marked)
        )
        return values["mark_survival"] * (marked + seen - resighted), (seen, resighted)

    seen, resighted = jax.lax.scan(survey, jnp.zeros(()), (jax.random.split(sighting, static[1]), drawn["N"]))[1]
    return drawn | {"seen": seen, "resighted": resighted}
