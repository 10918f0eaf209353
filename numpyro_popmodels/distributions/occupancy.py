"""The detections of a species at a site, over several visits."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from ..engine.lazy import Array, PRNGKey
from ..engine.modelling import random_counts
from .algorithms.occupancy import Evidence, Filtered, Turnover, forward, occupied_given_abundance, royle_nichols
from .arguments import dimensions, floats, observed, within_support


class Occupancy(dist.Distribution):
    """Zeros and ones for the visits to a site that is occupied with probability `psi` (MacKenzie et al. 2002).

    Args:
        psi: (...), the chance that the site is occupied.
        p: (..., visits), the chance of a detection on each visit, if it is.
        sampled: (..., visits), whether each visit was made.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"psi": constraints.unit_interval, "p": constraints.unit_interval}
    support = constraints.independent(constraints.boolean, 1)
    pytree_data_fields = ("psi", "p", "sampled")

    def __init__(
        self, psi: ArrayLike, p: ArrayLike, *, sampled: ArrayLike = True, validate_args: bool | None = None
    ) -> None:
        (self.psi, self.p), self.sampled = floats(psi, p), jnp.asarray(sampled, bool)
        batch, sizes = dimensions(
            "Occupancy", psi=(self.psi, ""), p=(self.p, "visits"), sampled=(self.sampled, "visits")
        )
        super().__init__(batch, (sizes["visits"],), validate_args=validate_args)

    def log_prob(self, value: ArrayLike) -> Array:
        value = observed(self, value, self.sampled)
        return within_support(self, value, Evidence.of(value, self.p, self.sampled).log_likelihood(self.psi))

    def occupied(self, value: ArrayLike) -> Array:
        """The chance that the site is occupied, given its detections."""
        return Evidence.of(observed(self, value, self.sampled), self.p, self.sampled).weighed(self.psi)[1]

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        (placing, detecting), shape = jax.random.split(key), self.shape(sample_shape)
        is_occupied = jax.random.bernoulli(placing, self.psi, shape[:-1])
        return _detections(detecting, is_occupied[..., None] * self.p * self.sampled, shape)


class DynamicOccupancy(dist.Distribution):
    """Zeros and ones, (T, visits), for a site whose occupancy changes between T seasons (MacKenzie et al. 2003).

    Args:
        psi: (...), the chance that the site is occupied in the first season.
        colonisation: (..., T − 1), the chance that an empty site is occupied in the next season.
        extinction: (..., T − 1), the chance that an occupied site is empty in the next season.
        p: (..., T, visits), the chance of a detection on each visit to an occupied site.
        sampled: (..., T, visits), whether each visit was made.
    """

    arg_constraints: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("psi", "colonisation", "extinction", "p"), constraints.unit_interval
    )
    support = constraints.independent(constraints.boolean, 2)
    pytree_data_fields = ("psi", "colonisation", "extinction", "p", "sampled")

    def __init__(
        self,
        psi: ArrayLike,
        colonisation: ArrayLike,
        extinction: ArrayLike,
        p: ArrayLike,
        *,
        sampled: ArrayLike = True,
        validate_args: bool | None = None,
    ) -> None:
        (self.psi, self.p), self.sampled = floats(psi, p), jnp.asarray(sampled, bool)
        self.colonisation, self.extinction = map(jnp.atleast_1d, floats(colonisation, extinction))
        batch, sizes = dimensions(
            "DynamicOccupancy",
            psi=(self.psi, ""),
            p=(self.p, "occasions visits"),
            colonisation=(self.colonisation, "intervals"),
            extinction=(self.extinction, "intervals"),
            sampled=(self.sampled, "occasions visits"),
        )
        super().__init__(batch, (sizes["occasions"], sizes["visits"]), validate_args=validate_args)

    @property
    def _turnover(self) -> Turnover:
        return Turnover(self.psi, self.colonisation, self.extinction)

    def _filtered(self, value: Array) -> Filtered:
        return forward(self._turnover, Evidence.of(value, self.p, self.sampled))

    @property
    def occupancy(self) -> Array:
        """The chance that the site is occupied in each season, before any visit, (..., T)."""
        return self._turnover.expected(self.event_shape[0])

    def log_prob(self, value: ArrayLike) -> Array:
        value = observed(self, value, self.sampled)
        return within_support(self, value, self._filtered(value).log_likelihood())

    def occupied(self, value: ArrayLike) -> Array:
        """The chance that the site is occupied in each season, given the detections of all of them, (..., T)."""
        return self._filtered(observed(self, value, self.sampled)).smoothed()

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        (placing, detecting), shape = jax.random.split(key), self.shape(sample_shape)
        is_occupied = self._turnover.draw(placing, shape[:-1])
        return _detections(detecting, is_occupied[..., None] * self.p * self.sampled, shape)


class RoyleNichols(dist.Distribution):
    """Zeros and ones for the visits to a site that holds a Poisson number of animals (Royle and Nichols 2003).

    The species is detected if any of its animals is. Their number needs no upper bound.

    Args:
        abundance: (...), the mean number of animals. A mean above a million is taken as a million.
        p: (..., visits), the chance that one animal is detected on each visit.
        sampled: (..., visits), whether each visit was made.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"abundance": constraints.nonnegative, "p": constraints.unit_interval}
    support = constraints.independent(constraints.boolean, 1)
    pytree_data_fields = ("abundance", "p", "sampled")

    def __init__(
        self, abundance: ArrayLike, p: ArrayLike, *, sampled: ArrayLike = True, validate_args: bool | None = None
    ) -> None:
        (self.abundance, self.p), self.sampled = (
            floats(abundance, jnp.atleast_1d(jnp.asarray(p))),
            jnp.asarray(sampled, bool),
        )
        batch, sizes = dimensions(
            "RoyleNichols", abundance=(self.abundance, ""), p=(self.p, "visits"), sampled=(self.sampled, "visits")
        )
        super().__init__(batch, (sizes["visits"],), validate_args=validate_args)

    def log_prob(self, value: ArrayLike) -> Array:
        value = observed(self, value, self.sampled)
        return within_support(self, value, royle_nichols(self.abundance, self.p, self.sampled, value))

    def occupied(self, value: ArrayLike) -> Array:
        """The chance that the site holds any animal, given its detections."""
        return occupied_given_abundance(self.abundance, self.p, self.sampled, observed(self, value, self.sampled))

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        (placing, detecting), shape = jax.random.split(key), self.shape(sample_shape)
        animals = random_counts.poisson(placing, jnp.broadcast_to(self.abundance, shape[:-1]))
        return _detections(detecting, (1 - (1 - self.p) ** animals[..., None]) * self.sampled, shape)


def _detections(key: PRNGKey, chances: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.bernoulli(key, chances, shape).astype(int)
