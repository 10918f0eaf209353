"""Growth curves: the mean of next year's log abundance, given this year's. They take JAX or NumPy arrays."""

from collections.abc import Mapping
from typing import Literal

from ...engine.lazy import Array, Numeric, jax, jnp
from ...engine.modelling.arrays import exprel, namespace

Curve = Literal["exponential", "ricker", "gompertz", "richards", "beverton-holt", "generalised-logistic"]

# Each curve's parameters.
CURVES = {
    "exponential": ("r",),
    "ricker": ("r", "K"),
    "gompertz": ("r", "K"),
    "richards": ("r", "K", "shape"),
    "beverton-holt": ("lambda", "K"),
    "generalised-logistic": ("r", "K", "shape"),
}
_NAMED_AFTER_PEOPLE = ("ricker", "gompertz", "richards", "beverton-holt")
LINEAR = ("exponential", "gompertz")  # in log N

_FAR = 30.0  # a log ratio beyond which the curves are held level, so that nothing overflows
VANISHING = 1e-12


def growth_rate(curve: str, values: Mapping[str, Numeric], log_n: Array) -> Array:
    """The mean change in log abundance over one step."""
    xp = namespace(log_n, *values.values())
    if curve == "exponential":
        return values["r"] + xp.zeros_like(log_n)
    crowding = log_n - xp.log(values["K"])
    if curve == "gompertz":
        return -values["r"] * crowding
    if curve == "beverton-holt":
        return xp.log(values["lambda"]) - xp.log1p((values["lambda"] - 1) * xp.exp(xp.minimum(crowding, _FAR)))
    bent = xp.minimum(values.get("shape", 1.0) * crowding, _FAR)
    if curve == "richards":
        return -values["r"] * crowding * exprel(bent)
    change = -values["r"] * xp.expm1(bent)
    # Far above K the generalised logistic would go negative: the population all but vanishes instead.
    return change if curve == "ricker" else xp.log(xp.maximum(1 + change, VANISHING))


def maximum_yield(curve: str, values: Mapping[str, Numeric]) -> Array:
    """The maximum of N' - N on (0, K); NaN where it is only approached as N goes to zero."""
    unit = {**values, "K": 1.0}

    def rises(crowding: Array) -> Array:
        rate, slope = jax.jvp(lambda x: growth_rate(curve, unit, x), (crowding,), (jnp.ones_like(crowding),))
        return jnp.expm1(jnp.minimum(rate, _FAR)) * (1 + slope) + slope > 0

    def halve(step: Array, crowding: Array) -> Array:
        return crowding + jnp.where(rises(crowding), _FAR, -_FAR) / 2.0 ** (step + 2)

    best = jax.lax.fori_loop(0, 24, halve, jnp.asarray(-_FAR / 2, float))
    surplus = jnp.exp(best + growth_rate(curve, unit, best)) - jnp.exp(best)
    return jnp.where(rises(jnp.asarray(-_FAR, float)), values["K"] * surplus, jnp.nan)


def curve_name(curve: str) -> str:
    """A curve as a sentence names it, such as "Gompertz curve"."""
    return f"{curve.title() if curve in _NAMED_AFTER_PEOPLE else curve} curve"
