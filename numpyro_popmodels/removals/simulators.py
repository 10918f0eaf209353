"""Simulate the death process, period by period. Each function can be compiled and mapped over keys."""

from typing import Any

import jax
import jax.numpy as jnp

from ..engine import random_counts


def _period(key: Any, alive: Any, natural: Any, fishing: Any, season: Any, random: bool) -> tuple[Any, Any]:
    """The survivors and the catch: both causes compete during the season, and only natural deaths follow it."""
    keys, total = jax.random.split(key, 3), natural * season + fishing
    draw = random_counts.binomial if random else lambda _, count, chance: count * chance
    dead = draw(keys[0], alive, -jnp.expm1(-total))
    caught = draw(keys[1], dead, fishing / jnp.where(total > 0, total, 1.0))
    return draw(keys[2], alive - dead, jnp.exp(-natural * (1 - season))), caught


def depletion(lognormal: bool, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """One cohort: whole animals, or their expected catch with lognormal error."""
    dying, erring = jax.random.split(key)
    steps = (
        jax.random.split(dying, len(values["effort"])),
        values["M"] * values["duration"],
        values["q"] * values["effort"],
        values["season"],
    )
    start = values["N"] if lognormal else jnp.round(values["N"])
    remaining, catch = jax.lax.scan(
        lambda alive, at: _period(at[0], alive, *at[1:4], random=not lognormal), start, steps
    )
    return {
        "catch": catch * jnp.exp(lognormal * values["sigma"] * jax.random.normal(erring, catch.shape)),
        "remaining": remaining,
    }


def catch_at_age(random: bool, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Cohorts that recruit at random sizes, die or are caught, and are counted with lognormal error."""
    keys, years, ages = jax.random.split(key, 4), len(values["effort"]), len(values["delta"])
    effects = values["sigma_delta"] * jax.random.normal(keys[0], (ages,))
    catchability = (values["q"] + values["delta"]) * jnp.exp(effects - effects[-1])
    fishing = values["effort"][:, None] * values["selectivity"] * catchability
    # Cohorts older than the table have been through the mean mortality.
    spent = jnp.maximum(ages - 1 - jnp.arange(years + ages - 1), 0) * (values["M"] + fishing.mean())
    sizes = values["recruits"] * jnp.exp(values["sigma_recruits"] * jax.random.normal(keys[1], spent.shape) - spent)
    sizes = jnp.where(jnp.isnan(values["N_cohort"]), sizes, values["N_cohort"])
    sizes = jnp.round(sizes) if random else sizes

    def year(older: Any, at: tuple[Any, ...]) -> tuple[Any, tuple[Any, Any]]:
        alive = jnp.append(at[1], older)
        survivors, caught = _period(at[0], alive, values["M"], at[2], at[3], random)
        return survivors[:-1], (alive, caught)

    steps = (jax.random.split(keys[2], years), sizes[ages - 1 :], fishing, values["season"])
    numbers, catch = jax.lax.scan(year, sizes[: ages - 1][::-1], steps)[1]
    truth = {"N": numbers, "F": fishing, "delta": (catchability - values["q"]).at[-1].set(0.0)}
    return {"catch": catch * jnp.exp(values["sigma"] * jax.random.normal(keys[3], catch.shape)), "truth": truth}
