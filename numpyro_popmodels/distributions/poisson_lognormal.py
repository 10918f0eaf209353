"""Counts with lognormal rates and extra zeros."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from ..engine.lazy import Array, PRNGKey
from ..engine.modelling import random_counts
from .algorithms.poisson_lognormal import log_poisson_lognormal

_log_poisson_lognormal = jax.jit(log_poisson_lognormal)


class ZeroInflatedPoissonLogNormal(dist.Distribution):
    """Zero with probability 1 - `omega`; otherwise Poisson, with a log rate that is Normal(`mu`, `sigma`).

    The log-probability is by quadrature fitted to each count, and holds for counts from 0 to beyond a million.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "mu": constraints.real,
        "sigma": constraints.positive,
        "omega": constraints.unit_interval,
    }
    support = constraints.nonnegative_integer

    def __init__(
        self, mu: ArrayLike, sigma: ArrayLike, omega: ArrayLike = 1.0, *, validate_args: bool | None = None
    ) -> None:
        self.mu, self.sigma, self.omega = (jnp.asarray(value, float) for value in (mu, sigma, omega))
        batch = jnp.broadcast_shapes(self.mu.shape, self.sigma.shape, self.omega.shape)
        super().__init__(batch, validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return self.omega * jnp.exp(self.mu + self.sigma**2 / 2)

    @property
    def variance(self) -> Array:
        return self.mean + self.omega * jnp.exp(2 * self.mu + 2 * self.sigma**2) - self.mean**2

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, shape = jax.random.split(key, 3), self.shape(sample_shape)
        rate = jnp.exp(self.mu + self.sigma * jax.random.normal(keys[0], shape))
        return random_counts.poisson(keys[1], rate * jax.random.bernoulli(keys[2], self.omega, shape)).astype(int)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        count = jnp.asarray(value, float)
        mixed = _log_poisson_lognormal(count, self.mu, self.sigma)
        both = (count == 0) & (self.omega < 1)
        with_empty = jnp.log1p(jnp.where(both, self.omega, 0.0) * jnp.expm1(mixed))
        return jnp.where(both, with_empty, jnp.log(jnp.where(both, 1.0, self.omega)) + mixed)
