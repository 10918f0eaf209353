"""What the sampler is given: a posterior, as functions of one flat, unconstrained vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ..lazy import Array, PRNGKey, jax, jnp
from ..runtime.recording import Closure
from ..spec.parameters import Site

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

_BUFFER_VALUES = 2_000_000


class Density(NamedTuple):
    """A posterior in one parameterisation.

    Attributes:
        potential: From a position to minus the log density, up to a constant, and its gradient.
        quantities: From a position and a key's data to a dictionary that holds the draw's `values`.
        both: Gives that dictionary with the `potential` too. Only a density that is worth a surrogate has it.
    """

    potential: Closure
    quantities: Closure
    both: Callable[..., Any] | None = None


@dataclass(frozen=True, eq=False)
class Posterior:
    """A posterior to sample.

    Attributes:
        density: Gives the density in each of `parameterisations`, which are in the order to try them.
        sites: The blocks of coordinates, in order.
        rows: How many draws one call of a program returns.
        tidy: Turns a program's raw values, each (chain, draw, ...), into results.
        judged: For each quantity that decides convergence, which of its elements do.
    """

    density: Callable[[str], Density]
    parameterisations: tuple[str, ...]
    sites: list[Site]
    rows: int
    tidy: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]
    judged: dict[str, Any]


def coordinates_of(sites: list[Site]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `active`, `start` and `spread` of some sites, each as one flat array."""
    active = np.concatenate([site.active.ravel() for site in sites]) > 0
    return active, flattened(sites, [site.start for site in sites]), flattened(sites, [site.spread for site in sites])


def flattened(sites: list[Site], values: list[Any]) -> np.ndarray:
    """One number for each coordinate, from a number or an array for each site."""
    blocks = [np.empty(site.active.shape) for site in sites]
    for block, value in zip(blocks, values):
        block[...] = value
    return np.concatenate([block.ravel() for block in blocks])


def as_counts(draws: np.ndarray) -> np.ndarray:
    """Draws of whole numbers as integers, unless any is too large or is no number."""
    return draws.astype(np.int64) if (np.abs(draws) < 2**62).all() else np.ascontiguousarray(draws, dtype=float)


def buffer_rows(values_per_draw: int) -> int:
    """How many draws one call of a program returns: 500, or fewer if they are large."""
    if values_per_draw <= 200:
        return 500
    return next((rows for rows in (250, 50) if rows * values_per_draw <= _BUFFER_VALUES), 10)


def shapes_of(sites: list[Site]) -> Shapes:
    """The names and shapes of the coordinates, refusing a model in which none can move."""
    if not any(site.active.any() for site in sites):
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Leave at least one free.")
    return tuple((site.name, site.active.shape) for site in sites)


def split(position: Array, shapes: Shapes) -> dict[str, Array]:
    """Cut a flat position into each site's coordinates."""
    blocks, end = {}, 0
    for name, shape in shapes:
        start, end = end, end + math.prod(shape)
        blocks[name] = position[start:end].reshape(shape)
    return blocks


def as_key(data: Array) -> PRNGKey:
    """Make a key from two 32-bit words, of the kind that all of `jax.random` accepts."""
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")
