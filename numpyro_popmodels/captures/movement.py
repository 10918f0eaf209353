"""The spatial model's mathematics: the likelihood of the places, and exact draws of who is where."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ..engine import random_counts
from ..engine.arrays import recurrence, shifted
from .likelihood import Chances
from .numbers import Numbers, death_chance, draw_numbers, newcomer_chance
from .quadrature import ORDER, STEP, Table
from .spatial_layout import Animals, Habitat
from .totals import Totals

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def lagrange_weights(offset: Any) -> list[Any]:
    """The weights of the values at 0, 1, ..., ORDER - 1 in the polynomial through them, at `offset`."""
    return [math.prod((offset - j) / (i - j) for j in range(ORDER) if j != i) for i in range(ORDER)]


def _neighbours(table: Table, sigma: Any) -> tuple[Any, Any, Any]:
    """The interpolation weights at one sigma, and the rows of the table's level and profile that they apply to."""
    place = (jnp.log(sigma) - table.start) / STEP
    first = jnp.clip(
        jnp.floor(jax.lax.stop_gradient(place)).astype(int) - (ORDER // 2 - 1), 0, len(table.level) - ORDER
    )
    level, profile = (jax.lax.dynamic_slice_in_dim(values, first, ORDER) for values in (table.level, table.profile))
    return jnp.stack(lagrange_weights(place - first)), level, profile


def log_places(table: Table, counts: Any, sigma: Any, pi: Any) -> Any:
    """The log-likelihood of where one group was caught: `counts` (K,) animals have each tally; `pi` is (R,)."""
    weights, level, profile = _neighbours(table, sigma)
    mixed = jnp.maximum(weights @ (profile @ pi), 1e-30)
    return (counts * (weights @ level + jnp.log(jnp.where(counts > 0, mixed, 1.0)))).sum()


def position_cdf(centres: Any, edges: Any, sigma: Any) -> Any:
    """P(position ≤ each edge | centre), (..., R + 1), for a normal truncated to the habitat."""
    below = ndtr((edges - centres[..., None]) / sigma)
    return (below - below[..., :1]) / (below[..., -1:] - below[..., :1])


def _nodes(edges: Any, sigma: Any) -> tuple[Any, Any]:
    """Nine centres in each region, gathered near its edges when sigma is small, and weights that sum to one."""
    widths = jnp.diff(edges)[:, None]
    rim = jnp.minimum(2.5 * sigma / jnp.where(widths > 0, widths, 1.0), 1 / 3)
    starts, spans = jnp.concatenate([0 * rim, rim, 1 - rim], 1), jnp.concatenate([rim, 1 - 2 * rim, rim], 1)
    nodes = (starts[..., None] + spans[..., None] * (_NODES + 1) / 2).reshape(len(widths), -1)
    return edges[:-1, None] + widths * nodes, (spans[..., None] * _WEIGHTS / 2).reshape(len(widths), -1)


def _pick(cumulative: Any, uniform: Any) -> Any:
    """The index at which each uniform falls among cumulative weights along the last axis."""
    return (cumulative[..., :-1] <= (uniform * cumulative[..., -1])[..., None]).sum(-1, dtype=jnp.int32)


def _lifetimes(key: Any, animals: Animals, chances: Chances) -> Any:
    """Whether each animal seen was alive on each occasion, (A, T), given its history."""
    t, first, last = jnp.arange(animals.places.shape[1]), animals.first[:, None], animals.last[:, None]
    earlier = shifted(1 - newcomer_chance(chances), -1)[animals.group]
    later = shifted(1 - death_chance(chances), 1)[animals.group] * ~animals.removed[:, None]
    born = recurrence(jnp.where(t < first, earlier, 0.0), 1.0 * (t >= first), reverse=True)
    living = recurrence(jnp.where(t > last, later, 0.0), 1.0 * (t <= last))
    back, forth = jax.random.uniform(key, (2, len(first), 1))
    return (back < born) & (forth < living) & animals.real[:, None]


def draw_whereabouts(
    key: Any, habitat: Habitat, chances: Chances, unseen: Any, sigma: Any, pi: Any
) -> tuple[Numbers, Any, Any]:
    """Draw the numbers by occasion (G, T), the centres by region (G, R) and the numbers by position (G, R, T).

    Animals seen are drawn one by one: lifetime, centre, then a position on each occasion when they were missed.
    Those never seen are drawn as counts, with each occasion's positions taken apart from the others'.
    """
    animals, keys = habitat.animals, jax.random.split(key, 5)
    (size, occasions), (groups, regions) = animals.places.shape, pi.shape
    centres, weights = jax.vmap(_nodes, (None, 0))(habitat.edges, sigma)
    cdf = position_cdf(centres, habitat.edges, sigma[:, None, None, None])  # (G, R, nodes, R + 1)
    landing = jnp.maximum(jnp.diff(cdf), 0.0)
    profile = jnp.stack([jnp.tensordot(*_neighbours(habitat.table, scale)[::2], 1) for scale in sigma])
    for_region, for_node = jax.random.uniform(keys[0], (2, size))
    home = _pick(recurrence(1.0, jnp.maximum(profile, 0.0) * pi[:, None])[animals.group, animals.tally], for_region)
    # A capture with no place indexes the added column of ones.
    by_place = jnp.concatenate([landing + 1e-7, jnp.ones_like(landing[..., :1])], -1).swapaxes(-1, -2)
    by_place /= by_place.max(-1, keepdims=True)
    fitness = by_place[animals.group[:, None], home[:, None], animals.places].prod(1) * weights[animals.group, home]
    node = _pick(recurrence(1.0, fitness), for_node)
    roamed = _pick(cdf[animals.group, home, node, None, 1:], jax.random.uniform(keys[1], (size, occasions)))
    where = jnp.where(animals.places >= 0, animals.places, roamed)
    alive = _lifetimes(keys[2], animals, chances)

    seen_homes = jnp.zeros((groups, regions)).at[animals.group, home].add(animals.real)
    seen_here = (
        jnp.zeros((groups, regions, occasions)).at[animals.group[:, None], where, jnp.arange(occasions)].add(alive)
    )
    seen_alive, totals = seen_here.sum(1), Totals(*(values[:, 0] for values in habitat.survey.totals))
    arrived = jnp.zeros((groups, occasions)).at[animals.group, alive.argmax(1)].add(animals.real)
    left = seen_alive - shifted(seen_alive - arrived, -1) - totals.removed
    hidden = draw_numbers(keys[3], Totals(*map(jnp.zeros_like, totals)), chances, unseen)
    roaming = ((pi[..., None] * weights)[..., None] * landing).sum((1, 2))
    shares = jnp.concatenate([pi[:, None], jnp.repeat(roaming[:, None], occasions, 1)], 1)
    spread = random_counts.multinomial(keys[4], jnp.concatenate([unseen[:, None], hidden.alive], 1), shares)
    numbers = Numbers(seen_alive + hidden.alive, arrived + hidden.recruits, left + hidden.deaths)
    return numbers, seen_homes + spread[:, 0], seen_here + spread[:, 1:].swapaxes(1, 2)
