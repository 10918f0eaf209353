"""The number of animals at a site: Poisson, about a rate λ that may itself vary at random.

If each animal is seen with the chance c, all that a likelihood needs is the moment E[λ^m exp(−λ c)]. It is the m-th
derivative of the generating function at 1 − c, and c^m / m! times it is the probability of seeing m animals.
"""

from typing import NamedTuple

import numpy as np

from ...engine.lazy import Array, Numeric, PRNGKey, jax
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import namespace, special_functions
from .poisson_lognormal import log_poisson_lognormal

_LARGE_SIZE = 100.0  # above which the difference of two log gammas loses more digits than Stirling's series does


class MixedPoisson(NamedTuple):
    """A distribution of whole numbers. At most one of `size` and `sigma` is given.

    Attributes:
        rate: The mean of λ at a site that can hold animals; or with `sigma`, its median.
        size: Makes λ a gamma variable of this shape, and so the number negative binomial.
        omega: The chance that a site can hold any animal.
        sigma: Makes λ lognormal, with this standard deviation of its log.
    """

    rate: Array
    size: Array | None = None
    omega: Array | None = None
    sigma: Array | None = None

    @property
    def mean(self) -> Array:
        """The expected number of animals."""
        mean = self.rate if self.sigma is None else self.rate * namespace(self.sigma).exp(self.sigma**2 / 2)
        return mean if self.omega is None else self.omega * mean

    def log_moments(self, numbers: Array, chance: Array) -> Array:
        """log E[λ^m exp(−λ `chance`)] for each m among some whole `numbers`, (..., some)."""
        logs = self.log_ratios(numbers, chance) + self._log_none_seen(chance)[..., None]
        return self._with_empty_sites(logs, numbers == 0, None if self.omega is None else self.omega[..., None])

    def log_ratios(self, numbers: Array, chance: Array, tilt: Numeric = 0.0) -> Array:
        """The log of each moment over that for 0, at a site that can hold animals; plus m times a `tilt`, (...)."""
        xp = namespace(*self, numbers, chance)
        if self.sigma is not None:
            logs = self._log_lognormal_moments(numbers, chance) - self._log_none_seen(chance)[..., None]
            return logs + numbers * xp.asarray(tilt)[..., None]
        slope = self._log_rate + tilt
        if self.size is None:
            return numbers * slope[..., None]
        slope = slope - xp.log1p(self.rate * chance / self.size)
        return numbers * slope[..., None] + _log_rising(self.size[..., None], numbers)

    def log_level(self, chance: Array, is_zero: Array) -> Array:
        """What `log_ratios` lacks of `log_moments`, given whether the site's number seen `is_zero`."""
        return self._with_empty_sites(self._log_none_seen(chance), is_zero, self.omega)

    @property
    def _log_rate(self) -> Array:
        xp = namespace(self.rate)
        return xp.log(xp.maximum(self.rate, xp.finfo(self.rate.dtype).tiny ** 0.25))

    def _log_none_seen(self, chance: Array) -> Array:
        """The log probability of seeing no animal at a site that can hold them."""
        if self.sigma is not None:
            return self._log_lognormal_moments(np.zeros(1), chance)[..., 0]
        if self.size is None:
            return -self.rate * chance
        return -self.size * namespace(*self, chance).log1p(self.rate * chance / self.size)

    def _log_lognormal_moments(self, numbers: Array, chance: Array) -> Array:
        assert self.sigma is not None
        xp = namespace(*self, numbers, chance)
        log_chance = xp.log(xp.maximum(chance, 1e-30))[..., None]
        seen = log_poisson_lognormal(numbers, self._log_rate[..., None] + log_chance, self.sigma[..., None])
        return seen + special_functions(seen).gammaln(numbers + 1) - numbers * log_chance

    @staticmethod
    def _with_empty_sites(logs: Array, is_zero: Array, omega: Array | None) -> Array:
        if omega is None:
            return logs
        xp = namespace(logs, omega)
        held, empty = xp.log(omega) + logs, xp.log(xp.maximum(1 - omega, xp.finfo(logs.dtype).tiny ** 0.25))
        return xp.where(is_zero, xp.logaddexp(held, empty), held)

    def draw(self, key: PRNGKey, shape: tuple[int, ...]) -> Array:
        """Draw numbers of animals, in a program."""
        varying, holding, counting = jax.random.split(key, 3)
        rate = self.rate * jax.numpy.ones(shape)
        if self.size is not None:
            rate *= random_counts.gamma(varying, self.size * jax.numpy.ones(shape)) / self.size
        if self.sigma is not None:
            rate *= jax.numpy.exp(self.sigma * jax.random.normal(varying, shape))
        if self.omega is not None:
            rate *= jax.random.uniform(holding, shape) < self.omega
        return random_counts.poisson(counting, rate)

    def simulate(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw numbers of animals from NumPy arrays, as those of a finished fit are."""
        rate = np.broadcast_to(self.rate, shape)
        if self.size is not None:
            rate = rng.gamma(self.size, rate / self.size)
        if self.sigma is not None:
            rate = rate * np.exp(self.sigma * rng.normal(size=shape))
        if self.omega is not None:
            rate = rate * (rng.random(shape) < self.omega)
        return rng.poisson(np.minimum(rate, 1e15))

    def draw_rates_given(self, key: PRNGKey, seen: Array, chance: Array) -> Array:
        """Draw each site's λ, given the number `seen` there with this chance. It is not done for a lognormal λ."""
        assert self.sigma is None
        xp, (varying, holding) = jax.numpy, jax.random.split(key)
        rate = self.rate * xp.ones(seen.shape)
        if self.size is not None:
            rate = random_counts.gamma(varying, self.size + seen) * rate / (self.size + rate * chance)
        if self.omega is not None:
            unseen = self.omega * xp.exp(self._log_none_seen(chance))
            rate *= (seen > 0) | (jax.random.uniform(holding, seen.shape) * (unseen + 1 - self.omega) < unseen)
        return rate


def _log_rising(size: Array, numbers: Numeric) -> Array:
    """The log of size (size + 1) … (size + m − 1) / size^m, which tends to 0 as the size grows."""
    xp, gammaln = namespace(size, numbers), special_functions(size, numbers).gammaln
    small, large = xp.where(size < _LARGE_SIZE, size, 1.0), xp.where(size < _LARGE_SIZE, _LARGE_SIZE, size)
    end = large + numbers
    stirling = (end - 0.5) * xp.log1p(numbers / large) - numbers + (1 / end - 1 / large) / 12
    exact = gammaln(small + numbers) - gammaln(small) - numbers * xp.log(small)
    return xp.where(size < _LARGE_SIZE, exact, stirling - (end**-3 - large**-3) / 360)
