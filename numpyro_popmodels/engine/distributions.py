"""The NumPyro distributions that priors need beyond NumPyro's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import erf
from numpyro.distributions import constraints

from .binding import PROBIT_BEND, Piece
from .priors import CUSTOM


class Restricted(dist.Distribution):
    """A variable between `low` and `high` whose `power` follows `base`; `log_mass` is what the cut keeps."""

    pytree_data_fields = ("base", "low", "high", "log_mass")
    pytree_aux_fields = ("piece",)

    def __init__(self, base: Any, piece: Piece, low: Any, high: Any, log_mass: Any) -> None:
        self.base, self.piece, self.low, self.high, self.log_mass = base, piece, low, high, log_mass
        super().__init__(batch_shape=jnp.shape(low), validate_args=False)

    @property
    def support(self) -> Any:
        if self.piece.has_low and self.piece.has_high:
            return constraints.interval(self.low, self.high)
        if self.piece.has_low:
            return constraints.greater_than(self.low)
        return constraints.less_than(self.high) if self.piece.has_high else constraints.real

    def log_prob(self, value: Any) -> Any:
        power = self.piece.power
        density = self.base.log_prob(value**power) - self.log_mass
        if power != 1:
            density += jnp.log(abs(power)) + (power - 1) * jnp.log(value)
        return jnp.where((value >= self.low) & (value <= self.high), density, -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        # By rejection, since NumPyro has no quantile function for the gamma or beta families.
        base = self.base.expand(self.batch_shape)

        def outside(value: Any) -> Any:
            return ~((value > self.low) & (value < self.high))

        def redraw(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            tries, key, value = state
            key, subkey = jax.random.split(key)
            drawn = base.sample(subkey, sample_shape)
            drawn = drawn if self.piece.power == 1 else drawn ** (1 / self.piece.power)
            return tries + 1, key, jnp.where(outside(value), drawn, value)

        empty = jnp.full(sample_shape + self.batch_shape, jnp.nan)
        return jax.lax.while_loop(lambda s: outside(s[2]).any() & (s[0] < 10**8), redraw, (0, key, empty))[2]


class MixedHalfNormal(dist.Distribution):
    """A half-normal whose precision is itself Uniform(0, `max_precision`), with that precision integrated out."""

    pytree_data_fields = ("max_precision",)
    support = constraints.positive

    def __init__(self, max_precision: Any, *, validate_args: bool | None = None) -> None:
        self.max_precision = max_precision
        super().__init__(batch_shape=jnp.shape(max_precision), validate_args=validate_args)

    def log_prob(self, value: Any) -> Any:
        # The density is 2 P(3/2, u²) / (max_precision x³), with P the regularised incomplete gamma function.
        # Its closed form cancels for a small u, where the series takes over.
        u = value * jnp.sqrt(self.max_precision / 2)
        small = u < 0.3
        near, far = jnp.where(small, u, 0.0) ** 2, jnp.where(small, 1.0, u)
        series = 2 / 3 - near * (2 / 5 - near * (1 / 7 - near * (1 / 27 - near * (1 / 132 - near / 780))))
        closed = erf(far) - 2 * far * jnp.exp(-(far**2)) / jnp.sqrt(jnp.pi)
        log_ratio = jnp.where(small, jnp.log(2 * series / jnp.sqrt(jnp.pi)), jnp.log(closed) - 3 * jnp.log(far))
        return log_ratio + jnp.log(self.max_precision / 2) / 2

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        first, second = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        precision = self.max_precision * (1 - jax.random.uniform(first, shape))
        return jnp.abs(jax.random.normal(second, shape)) / jnp.sqrt(precision)


def _scaled_beta(a: Any, b: Any, scale: Any, *, validate_args: bool | None = None) -> Any:
    stretch = dist.transforms.AffineTransform(0.0, scale, domain=constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(a, b, validate_args=False), stretch, validate_args=validate_args)


_OWN: dict[str, Any] = {"MixedHalfNormal": MixedHalfNormal, "ScaledBeta": _scaled_beta}


# Log densities of y = log X, without their constants.
_ON_LOG_SCALE: dict[str, Any] = {
    "LogNormal": lambda y, loc, scale: -(((y - loc) / scale) ** 2) / 2,
    "HalfNormal": lambda y, scale: y - (jnp.exp(y) / scale) ** 2 / 2,
    "Gamma": lambda y, shape, rate: shape * y - rate * jnp.exp(y),
    "InverseGamma": lambda y, shape, rate: -shape * y - rate * jnp.exp(-y),
}


def shortcut(piece: Piece, values: dict[str, Any]) -> Callable[[Any], tuple[Any, Any]] | None:
    """For the commonest priors, a map from a coordinate to its value and its log density, Jacobian included.

    Going through the value and back, with normalising constants, would be half the cost of a small model.
    """

    def positive(x: Any) -> tuple[Any, Any]:
        return jnp.exp(x), _ON_LOG_SCALE[piece.family](piece.power * x, *values["args"]).sum()

    def beta(x: Any) -> tuple[Any, Any]:
        (a, b), logit = values["args"], x + PROBIT_BEND * x**3
        odds = jnp.exp(-jnp.clip(logit, -700, 36))  # beyond 36 the value would round to one
        density = (a + b) * (jnp.minimum(logit + 700, 0) - jnp.log(1 + odds)) - b * logit
        return 1 / (1 + odds), (density + jnp.log(1 + 3 * PROBIT_BEND * x**2)).sum()

    if piece.family == "Beta" and not piece.cut:
        return beta
    return positive if piece.family in _ON_LOG_SCALE and not piece.truncated else None


def build(piece: Piece, values: dict[str, Any]) -> Any:
    """Make the distribution of one piece of a parameter."""
    if piece.family == CUSTOM:
        base = values["args"]
    else:
        family = _OWN.get(piece.family) or getattr(dist, piece.family)
        base = family(*map(jnp.asarray, values["args"]), validate_args=False)
    if not piece.cut:
        return base
    return Restricted(base, piece, *(jnp.asarray(values[name]) for name in ("low", "high", "log_mass")))
