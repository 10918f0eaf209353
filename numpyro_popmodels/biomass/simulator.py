"""Simulate a fished stock and its indices. The function can be compiled and mapped over keys."""

from typing import Any

import jax
import jax.numpy as jnp

from .production import EMPTY, multiplier, next_log_p, reference_points


def fishery(_: None, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Draw paths until one yields every catch, since the model gives any other no probability."""
    keys, r, shape, capacity = jax.random.split(key, 3), values["r"], values["shape"], values["K"]
    points = reference_points(r, capacity, shape)
    catch = values["catch"] * jnp.where(values["in_msy"], points["MSY"], 1.0)

    def year(mean: Any, at: tuple[Any, Any]) -> tuple[Any, Any]:
        log_p = mean + values["sigma_process"] * at[1]
        return next_log_p(log_p, at[0], r, shape), log_p

    def attempt(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        noise = jax.random.normal(jax.random.fold_in(keys[0], state[0]), catch.shape)
        log_p = jax.lax.scan(year, jnp.log(values["psi"]), (catch / capacity, noise))[1]
        return state[0] + 1, log_p, (multiplier(log_p, catch / capacity, r, shape) > EMPTY).all()

    start = (0, jnp.zeros_like(catch), jnp.asarray(False))
    log_p, survived = jax.lax.while_loop(lambda state: ~state[2] & (state[0] < values["attempts"]), attempt, start)[1:]
    biomass, size = capacity * jnp.exp(log_p), (len(values["q"]), len(catch))
    errors = jnp.hypot(values["sigma_obs"], values["se"])[:, None] * jax.random.normal(keys[1], size)
    indices = jnp.where(
        jax.random.bernoulli(keys[2], values["missing"], size),
        jnp.nan,
        values["q"][:, None] * biomass * jnp.exp(errors),
    )
    truth = points | {"B": biomass, "B_Bmsy": biomass / points["Bmsy"], "H_Hmsy": catch / biomass / points["Hmsy"]}
    return {"catch": catch, "indices": indices, "survived": survived, "truth": truth}
