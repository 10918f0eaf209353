"""Simulate animals one by one, drawing the lives, homes and positions that the models sum out.

Each function takes static sizes, a key and arrays, and has room for a fixed number of animals, so it can be
compiled and mapped over keys.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..engine import random_counts


def _lives(key: Any, real: Any, rates: dict[str, Any], effort: Any = 1.0) -> dict[str, Any]:
    """Each animal's fortunes by occasion, (A, T). `effort` is 0 where nobody looks for it."""
    occasions, (entering, living) = len(rates["entry"]), jax.random.split(key)
    entry = jax.random.choice(entering, occasions, real.shape, p=rates["entry"])
    survival = jnp.append(rates["phi"] ** rates["intervals"], 1.0)
    capture = jnp.broadcast_to(rates["p"] * effort, (len(real), occasions))

    def occasion(survivors: Any, at: tuple[Any, ...]) -> tuple[Any, dict[str, Any]]:
        t, key, survival, capture = at
        catching, losing, dying = jax.random.uniform(key, (3, len(real)))
        recruits = real & (entry == t)
        alive = survivors | recruits
        caught = alive & (catching < capture)
        removed = caught & (losing < rates["loss"])
        deaths = alive & ~removed & (dying >= survival)
        fortunes = {"alive": alive, "recruits": recruits, "deaths": deaths, "caught": caught, "removed": removed}
        return alive & ~removed & ~deaths, fortunes

    steps = (jnp.arange(occasions), jax.random.split(living, occasions), survival, capture.T)
    return jax.tree.map(jnp.transpose, jax.lax.scan(occasion, jnp.zeros_like(real), steps)[1])


def _members(sizes: Any, room: int) -> tuple[Any, Any]:
    """Whether each place holds an animal, and which of the classes of these sizes it is in."""
    ends, place = jnp.cumsum(sizes), jnp.arange(room)
    return place < ends[-1], jnp.minimum(jnp.searchsorted(ends, place, side="right"), len(sizes) - 1)


def _outcome(lives: dict[str, Any], group: Any, groups: int, counted: Any = True) -> dict[str, Any]:
    sums = {
        name: jax.ops.segment_sum(1 * (lives[name] & counted), group, groups)
        for name in ("alive", "recruits", "deaths")
    }
    truth = sums | {"N": sums["recruits"].sum(1), "deaths": sums["deaths"][:, :-1]}
    return {"caught": lives["caught"], "removed": lives["removed"].any(1), "group": group, "truth": truth}


def plain(room: int, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """An open population of `N` animals in each group."""
    real, group = _members(values["N"], room)
    return _outcome(_lives(key, real, values), group, len(values["N"]))


def regional(static: tuple[int, tuple[int, int]], key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Regions of zero-inflated Poisson-lognormal abundance, visited at random."""
    (room, (groups, regions)), keys, occasions = static, jax.random.split(key, 5), len(values["entry"])
    occupied = jax.random.bernoulli(keys[2], values["omega"], (groups, regions))
    each = values["expected"] / jnp.maximum(occupied.sum(1, keepdims=True), 1)
    mu = jnp.where(each > 0, jnp.log(each) - values["sigma"] ** 2 / 2, values["mu"])
    sizes = random_counts.poisson(
        keys[1], occupied * jnp.exp(mu + values["sigma"] * jax.random.normal(keys[0], occupied.shape))
    )
    visits = jax.random.bernoulli(keys[3], values["visit"], (regions, occasions)) & values["searched"][:, None]
    real, cell = _members(sizes.ravel(), room)
    group, home = jnp.divmod(cell, regions)
    lives, visited = _lives(keys[4], real, values, visits[home]), visits.any(1)
    outcome = _outcome(lives, group, groups, visited[home, None])
    alive = jax.ops.segment_sum(1 * lives["alive"], cell, groups * regions).reshape(groups, regions, occasions)
    outcome["truth"] |= {"N_region": sizes, "alive_region": alive, "N_unvisited": (sizes * ~visited).sum(1)}
    overflow = jnp.where(sizes.sum() > room, sizes.sum(), 0)
    return outcome | {"places": home[:, None], "visits": visits, "mu": mu, "overflow": overflow}


def spatial(room: int, key: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Animals that move about home centres along a line."""
    keys, edges, sigma = jax.random.split(key, 4), values["edges"], values["sigma"]
    groups, regions, occasions = len(values["N"]), len(edges) - 1, len(values["entry"])
    real, group = _members(values["N"], room)
    lives = _lives(keys[0], real, values)
    home = jax.random.choice(keys[1], regions, (room,), p=values["pi"])
    centre = jax.random.uniform(keys[2], (room,), minval=edges[home], maxval=edges[home + 1])[:, None]
    steps = jax.random.truncated_normal(
        keys[3], (edges[0] - centre) / sigma, (edges[-1] - centre) / sigma, (room, occasions)
    )
    places = jnp.searchsorted(edges[1:-1], centre + sigma * steps)
    outcome = _outcome(lives, group, groups)
    outcome["truth"]["N_region"] = jnp.zeros((groups, regions)).at[group, home].add(real)
    by_position = jnp.zeros((groups, regions, occasions)).at[group[:, None], places, jnp.arange(occasions)]
    outcome["truth"]["alive_region"] = by_position.add(lives["alive"])
    return outcome | {"places": places}
