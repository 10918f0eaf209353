"""A latent Markov path with normal errors, and two ways for the sampler to hold it.

*Guided*, it samples standardised offsets from a Gaussian approximation of the path's conditional
posterior, so it mixes whether the process error is small or large. The approximation only sets coordinates:
with the Jacobian, the posterior stays exact. *Centred*, it samples the states themselves. It has no
recursion, so it is cheaper, and it is steadier where the dynamics are far from linear.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..lazy import Array, JaxArray, Numeric, PRNGKey
from ..spec.parameters import Hints
from .arrays import log_normal_density
from .distributions import Anchored
from .sites import CENTRED_SCALE, Bounds, Step


class MarkovPath(dist.Distribution):
    """x[0] ~ Normal(first, first_scale), and x[t] ~ Normal(step(x[t-1], forcing[t]), scale).

    States that are not `active` pad the end of the path, and add nothing to the density. `bounds`, the least
    and greatest value of each state, limit the support without renormalising, and draws ignore them.
    """

    pytree_data_fields = ("first", "scales", "forcing", "active", "bounds")
    pytree_aux_fields = ("step",)

    def __init__(
        self,
        first: Numeric,
        first_scale: Numeric,
        step: Step,
        scale: Numeric,
        forcing: Array | None,
        active: Array,
        bounds: Bounds | None = None,
    ) -> None:
        self.first, self.step, self.forcing, self.active, self.bounds = first, step, forcing, active, bounds
        self.scales = jnp.where(jnp.arange(len(active)) == 0, first_scale, scale)
        super().__init__(event_shape=active.shape, validate_args=False)

    @property
    def support(self) -> Any:
        if self.bounds is None:
            return constraints.real_vector
        return constraints.independent(constraints.interval(*self.bounds), 1)

    def expected(self, previous: Array, forcing: Array | None, moves: Array, step: Step | None = None) -> Array:
        """The mean of a state given the one before. The first state and the padding keep what they are given."""
        return jnp.where(moves, (step or self.step)(previous, forcing), previous)

    @property
    def moves(self) -> Array:
        """Which states follow from the one before."""
        return self.active & (jnp.arange(len(self.active)) > 0)

    def log_prob(self, value: Array) -> Array:
        previous = jnp.concatenate([jnp.broadcast_to(self.first, value[..., :1].shape), value[..., :-1]], -1)
        density = log_normal_density(value, self.expected(previous, self.forcing, self.moves), self.scales)
        return jnp.where(self.active, density, 0.0).sum(-1)

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, sample_shape + self.event_shape) * self.scales
        return jnp.moveaxis(self._unroll(jnp.ones_like(self.scales), jnp.moveaxis(noise, -1, 0))[0], 0, -1)

    def guided(
        self, offsets: Array, hints: Hints, step: Step | None = None, linear: bool = False
    ) -> tuple[Array, Array]:
        """Map standardised offsets to a path, and return it with the log Jacobian.

        Each step is replaced by its tangent where a Kalman filter puts the state. A `linear` one needs no filter.
        """
        variances = self.scales**2

        def tangent(at: Array, forcing: Array | None, moves: Array) -> tuple[Array, Array, Array]:
            predicted, slope = jax.jvp(lambda x: self.expected(x, forcing, moves, step), (at,), (jnp.ones_like(at),))
            return predicted, slope, predicted - slope * at

        def filter_forward(belief: tuple[JaxArray, JaxArray], at: tuple[Any, ...]) -> tuple[Any, Any]:
            (mean, variance), (forcing, moves, noise, value, precision) = belief, at
            predicted, slope, intercept = tangent(mean, forcing, moves)
            spread = slope**2 * variance + noise
            spread = spread / (1 + spread * precision)
            return (predicted + spread * precision * (value - predicted), spread), (slope, intercept)

        def inform_backward(later: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[Any, Any]:
            slope, intercept, noise, value, precision = at
            information, pull = later[0] + precision, later[1] + precision * value
            damped = slope / (1 + noise * information)
            return (damped * slope * information, damped * (pull - information * intercept)), (information, pull)

        zero, seen = jnp.zeros(()), (variances, hints.value, hints.precision)
        if linear:
            lines = tangent(jnp.zeros_like(variances), self.forcing, self.moves)[1:]
        else:
            lines = jax.lax.scan(filter_forward, (zero + self.first, zero), (self.forcing, self.moves, *seen))[1]
        information, pull = jax.lax.scan(inform_backward, (zero, zero), (*lines, *seen), reverse=True)[1]
        weights = 1 / (1 + variances * information)
        spreads = jnp.sqrt(variances * weights)
        limits = self.bounds and (*self.bounds, spreads)
        path, squeeze = self._unroll(weights, variances * weights * pull + spreads * offsets, step, limits)
        return path, jnp.where(self.active, jnp.log(spreads) + squeeze, 0.0).sum()

    def centred(self, offsets: Array, hints: Hints) -> tuple[Array, Array]:
        """Map offsets from the anchor to a path, and return it with the log Jacobian."""
        limits = self.bounds and (*self.bounds, CENTRED_SCALE)
        path, squeeze = _squeezed(hints.anchor + CENTRED_SCALE * offsets, limits)
        return path, jnp.where(self.active, squeeze, 0.0).sum()

    def anchored(self, hints: Hints) -> dist.Distribution:
        """The same distribution, on which stock inference starts near the anchor."""
        if self.bounds is None:
            return Anchored(self, hints.anchor, CENTRED_SCALE)
        low, high = self.bounds
        share = jnp.clip((hints.anchor - low) / (high - low), 0.01, 0.99)
        return Anchored(self, jnp.log(share / (1 - share)), CENTRED_SCALE / 2)

    def _unroll(
        self, weights: Array, shifts: Array, step: Step | None = None, limits: tuple[Numeric, ...] | None = None
    ) -> tuple[Array, Array]:
        def advance(previous: JaxArray, at: tuple[Any, ...]) -> tuple[Any, Any]:
            forcing, moves, weight, shift, limits = at
            state, squeeze = _squeezed(weight * self.expected(previous, forcing, moves, step) + shift, limits)
            return state, (state, squeeze)

        start = jnp.zeros(shifts.shape[1:]) + self.first
        return jax.lax.scan(advance, start, (self.forcing, self.moves, weights, shifts, limits))[1]


def _squeezed(state: Array, limits: tuple[Numeric, ...] | None) -> tuple[Array, Array]:
    """Bend a state smoothly into (low, high), over a given width, and return it with the log slope."""
    if limits is None:
        return state, jnp.zeros(())
    low, high, width = limits
    below, above = (low - state) / width, (state - high) / width
    raised, lowered = jax.nn.softplus(below), jax.nn.softplus(above)
    return state + width * (raised - lowered), jnp.log(-jnp.expm1(below + above)) - raised - lowered
