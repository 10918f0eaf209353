"""Newton's method in a trust region, inside a program, so that a climb is one call and not one for each step.

The benchmark `optimiser` shows what SciPy's steps alone would cost instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..lazy import Array, jax, jnp
from ..modelling.arrays import either

Expansion = dict[str, Any]  # with at least the `loss`, its `gradient` and, unless that is learnt, its `hessian`

MAX_RADIUS = 4.0


class Descent(NamedTuple):
    """A minimisation to run: its start, the coordinates that move, the most steps, and the gradient's tolerance."""

    position: Array
    moving: Array
    steps: Array
    tolerance: Array


def descend(expand: Callable[[Array], Expansion], descent: Descent) -> tuple[Array, Expansion]:
    """The lowest point reached, and the expansion there. Step 0 evaluates the start.

    If `expand` gives no Hessian, one is learnt from the changes in the gradient, which takes more steps but cheap ones.
    """

    def slope(found: Expansion) -> tuple[Array, Array]:
        both = descent.moving & descent.moving[:, None]
        return jnp.where(descent.moving, found["gradient"], 0.0), jnp.where(both, found["hessian"], 0.0)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, position, found, radius = carry
        gradient, hessian = slope(found)
        move = _steihaug(gradient, hessian, radius)
        tried, promised = expand(position + move), -gradient @ move - move @ hessian @ move / 2
        if learns:
            learnt = _learnt(found["hessian"], move, tried["gradient"] - found["gradient"])
            tried, found = tried | {"hessian": learnt}, found | {"hessian": learnt}
        # Near the summit both changes are lost in rounding, and the step is then taken on trust.
        noise = 1e-14 * jnp.abs(found["loss"])
        ratio = (found["loss"] - tried["loss"] + noise) / (promised + noise)
        ratio = jnp.where(jnp.isfinite(ratio + sum(part.sum() for part in slope(tried))), ratio, 0.0)
        length = jnp.linalg.norm(move)
        wider = jnp.where((ratio > 0.75) & (length > 0.99 * radius), jnp.minimum(2 * radius, MAX_RADIUS), radius)
        radius = jnp.where(count == 0, 1.0, jnp.where(ratio < 0.25, length / 4, wider))
        return count + 1, *either((count == 0) | (ratio > 0.15), (position + move, tried), (position, found)), radius

    def goes_on(carry: tuple[Any, ...]) -> Array:
        steep = jnp.linalg.norm(slope(carry[2])[0]) >= descent.tolerance
        return (carry[0] == 0) | ((carry[0] <= descent.steps) & steep & (carry[3] > 1e-10))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, descent.position))
    if learns := "hessian" not in blank:
        blank["hessian"] = jnp.eye(len(descent.position))
    return jax.lax.while_loop(goes_on, step, (0, descent.position, blank, jnp.ones(())))[1:3]


def _learnt(hessian: Array, move: Array, change: Array) -> Array:
    """Update a Hessian by the formula of Broyden, Fletcher, Goldfarb and Shanno, if the move met an upward curve."""
    bent = hessian @ move
    updated = hessian + change[:, None] * change / (change @ move) - bent[:, None] * bent / (bent @ move)
    return jnp.where((change @ move > 0) & jnp.isfinite(updated).all(), updated, hessian)


def _steihaug(gradient: Array, hessian: Array, radius: Array) -> Array:
    """Minimise the quadratic by conjugate gradients, stopping at the edge of the region (Steihaug 1983)."""

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, move, residual, direction, _ = carry
        bent, along, square = hessian @ direction, move @ direction, direction @ direction
        to_edge = (jnp.sqrt(along**2 + square * jnp.maximum(radius**2 - move @ move, 0.0)) - along) / square
        to_lowest = residual @ residual / (direction @ bent)
        inside = (to_lowest > 0) & (to_lowest < to_edge)
        length = jnp.where(inside, to_lowest, to_edge)
        left = residual + length * bent
        return (
            count + 1,
            move + length * direction,
            left,
            left @ left / (residual @ residual) * direction - left,
            inside,
        )

    def goes_on(carry: tuple[Any, ...]) -> Array:
        return carry[4] & (carry[0] < 3 * len(gradient)) & (carry[2] @ carry[2] > 1e-16 * (gradient @ gradient))

    return jax.lax.while_loop(goes_on, step, (0, jnp.zeros_like(gradient), gradient, -gradient, True))[1]
