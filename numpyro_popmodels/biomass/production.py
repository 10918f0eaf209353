"""The surplus-production curve, in terms of P = B/K. The functions take JAX or NumPy arrays."""

from typing import Any, Literal

from ..engine.lazy import Array, Numeric, jax, jnp
from ..engine.modelling.arrays import exprel, namespace

ProductionCurve = Literal["schaefer", "fox", "pella-tomlinson"]

SHAPES = {"schaefer": 1.0, "fox": 0.0, "pella-tomlinson": None}  # the shape at which each curve is fixed
LOWEST_SHAPE = -1.0  # at which Bmsy would be 0
EMPTY = 1e-12
_UPPER_WIDTH = 0.7


def surplus_rate(log_p: Array, r: Numeric, shape: Numeric) -> Array:
    """Surplus production per unit of biomass, (r/shape) (1 - P^shape); at shape 0, Fox's -r log P."""
    if isinstance(shape, float) and shape in (0.0, 1.0):
        return -r * (namespace(log_p, r).exp(log_p) - 1 if shape else log_p)
    return -r * log_p * exprel(namespace(log_p, r, shape).minimum(shape * log_p, 30.0))


def multiplier(log_p: Array, catch: Array, r: Numeric, shape: Numeric) -> Array:
    """Next year's median P over this year's, given the catch as a share of K; not positive if P cannot yield it."""
    return 1 + surplus_rate(log_p, r, shape) - catch / namespace(log_p, catch).exp(log_p)


def next_log_p(log_p: Array, catch: Array, r: Numeric, shape: Numeric) -> Array:
    """The mean of next year's log P. The floor only keeps it finite; the model gives such a path no probability."""
    xp = namespace(log_p, catch, r)
    return xp.maximum(log_p + xp.log(xp.maximum(multiplier(log_p, catch, r, shape), EMPTY)), -60.0)


def tame_log_p(log_p: Array, catch: Array, r: Numeric, shape: Numeric) -> Array:
    """A stand-in for `next_log_p` that bends away from collapse, to steer the guided form."""
    factor = multiplier(log_p, catch, r, shape)
    return log_p + jnp.log(jnp.where(factor > 0.4, factor, 0.16 / (0.8 - jnp.minimum(factor, 0.4)))).clip(-2.0)


def within_walls(free: Array, catch: Array, r: Numeric, shape: Numeric) -> tuple[Array, Array]:
    """Map any numbers to values of log P between the walls where the stock cannot yield its catch.

    Near a wall the log of what is left after the catch is then linear in the free number, where in log P it is
    a cliff. Also returns each log Jacobian. Newton's method approaches each wall from outside, since
    production is concave, so no possible state is cut off.
    """

    def newton(log_p: Array, side: int) -> Array:
        rate = surplus_rate(log_p, r, shape)
        slope = side * jnp.maximum(side * (1 + rate * (1 + shape) - r), 0.1)
        return jnp.maximum(jnp.exp(log_p) * (1 - (1 + rate) / slope) + catch / slope, EMPTY)

    lower = jnp.log(newton(jnp.log(jnp.maximum(catch / (1 + 30 * r), EMPTY)), 1))
    lower = jnp.log(jnp.minimum(newton(lower, 1), 1.0))
    # Without a catch the upper wall is at log P = log(1 + shape/r) / shape. Under a shape below -r there is none.
    bend = jnp.where(shape == 0, EMPTY, shape)
    unfished = jnp.minimum(jnp.log1p(jnp.maximum(bend / r, EMPTY - 1)) / bend, 20.0)
    upper = jnp.log(jnp.maximum(newton(unfished, -1), 0.5))
    # The upper bend would carry the lower wall down a little, so begin from where it will end up.
    lower = upper - _UPPER_WIDTH * jnp.log(jnp.expm1(jnp.maximum(upper - lower, 0.01) / _UPPER_WIDTH))
    raised = jax.nn.softplus(lower - free)
    lowered = jax.nn.softplus((free + raised - upper) / _UPPER_WIDTH)
    return free + raised - _UPPER_WIDTH * lowered, -raised - lowered


def reference_points(r: Numeric, capacity: Numeric, shape: Numeric) -> dict[str, Any]:
    """Biomass, harvest rate and yield at the top of the curve."""
    xp = namespace(r, capacity, shape)
    share = xp.exp(-1 / exprel(xp.log1p(shape + 0 * r)))  # (1 + shape)^(-1/shape), smooth through zero
    return {
        "Bmsy": capacity * share,
        "Hmsy": r / (1 + shape),
        "MSY": capacity * share * r / (1 + shape),
        "Bmsy_K": share,
    }
