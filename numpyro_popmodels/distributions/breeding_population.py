"""The numbers of breeding females from year to year."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from .._errors import InputError, unknown
from ..engine.lazy import Array, PRNGKey
from ..engine.modelling.arrays import joined, log_normal_density
from .algorithms.life_cycle import POWER, Step, VitalRates, aged, step_from, steps_along
from .arguments import dimensions, floats, observed, within_support


class BreedingPopulation(dist.Distribution):
    """The breeding females after each of T years, counted just before breeding. If all breed at the age of one,

        N[t+1] = Poisson(N[t] fecundity[t]/2 phi_young[t]) + Binomial(N[t], phi_adult[t]) + Poisson(N[t] immigration[t])

    So that NUTS can sample them, the numbers are continuous. Each has the mean and the variance of that sum, and nearly
    its skew. The approximation is rough under about ten females, and never reaches zero.

    Args:
        first: (...), the number at the start of the first year.
        phi_young: (..., T), survival from fledging to the first birthday.
        phi_adult: (..., T), survival over each later year of life.
        fecundity: (..., T), the young of both sexes for each breeding female.
        immigration: (..., T), the females that arrive, for each breeding female.
        first_breeding: The age at which females first breed. The younger are summed out, and start near the stable age
            distribution of the first year's rates.
        slopes: For any of the four rates, by name, how much its logit or its log rises with log N; (..., T).
        usual: (...), the N at which the rates have the values given.
        active: (T,), false for years that only pad the end. Their numbers are standard lognormal.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"first": constraints.positive}
    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("first", "rates", "slopes", "usual", "active")
    pytree_aux_fields = ("first_breeding",)

    def __init__(
        self,
        first: ArrayLike,
        phi_young: ArrayLike,
        phi_adult: ArrayLike,
        fecundity: ArrayLike,
        immigration: ArrayLike = 0.0,
        *,
        first_breeding: int = 1,
        slopes: Mapping[str, ArrayLike] | None = None,
        usual: ArrayLike = 1.0,
        active: ArrayLike = True,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(first_breeding, int) or first_breeding < 1:
            raise InputError(f"BreedingPopulation: first_breeding is a whole age from 1, and not {first_breeding!r}.")
        for name in set(slopes or ()) - set(VitalRates._fields):
            raise unknown("rate with a slope", name, VitalRates._fields)
        (self.first, self.usual), self.first_breeding = floats(first, usual), first_breeding
        rates = VitalRates(*floats(phi_young, phi_adult, fecundity, immigration))
        sloped = {name: jnp.asarray(each, float) for name, each in (slopes or {}).items()}
        by_year = rates._asdict() | {f"the slope of {name}": each for name, each in sloped.items()}
        named = {name: (each, "years") for name, each in (by_year | {"active": jnp.asarray(active)}).items()}
        batch, sizes = dimensions("BreedingPopulation", first=(self.first, ""), usual=(self.usual, ""), **named)
        shape = (*batch, sizes["years"])
        self.rates, self.slopes = jax.tree.map(lambda each: jnp.broadcast_to(each, shape), (rates, sloped))
        self.active = jnp.broadcast_to(jnp.asarray(active, bool), shape[-1:])
        super().__init__(batch, shape[-1:], validate_args=validate_args)

    def rates_at(self, numbers: Array) -> VitalRates:
        """phi_young, phi_adult, fecundity and immigration in each year, given the number at the start of each."""
        return self.rates.at_density(self.slopes, jnp.log(numbers / self.usual[..., None]))

    def _steps_from(self, numbers: Array) -> Step:
        """The step from each year, given the number at the start of each."""
        return steps_along(numbers, self.rates_at(numbers), self.first_breeding)

    def log_prob(self, value: ArrayLike) -> Array:
        value = observed(self, value)
        real = self._steps_from(joined(self.first[..., None], value[..., :-1])).log_density(value)
        padding = log_normal_density(jnp.log(value), jnp.zeros(()), 1.0) - jnp.log(value)
        return within_support(self, value, jnp.where(self.active, real, padding).sum(-1))

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(step: Step, normal: Array) -> Array:
            centre, scale = step.normal_of_power()
            return jnp.abs(centre + scale * normal) ** (1 / POWER)

        normals = jax.random.normal(key, self.shape(sample_shape))
        return jnp.where(self.active, self._followed(draw, normals), jnp.exp(normals))

    def _followed(self, choose: Callable[..., Array], *by_year: Array) -> Array:
        """Go through the years. `choose` gives each number from its step, and from that year's value of each array."""

        def rates_of(numbers: Array, rates: VitalRates, slopes: Mapping[str, Array]) -> VitalRates:
            return rates.at_density(slopes, jnp.log(numbers / self.usual))

        def advance(state: tuple[Array, Array], year: tuple[Any, ...]) -> tuple[Any, Array]:
            (numbers, younger), (given, is_early, own) = state, year
            rates = rates_of(numbers, *given)
            recruits, younger = aged(numbers, younger, rates)
            numbers = choose(step_from(numbers, recruits, rates, is_early), *own)
            return (numbers, younger), numbers

        is_early = jnp.arange(self.event_shape[0]) < self.first_breeding - 1
        years = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), ((self.rates, self.slopes), is_early, by_year))
        first = jnp.broadcast_to(self.first, by_year[0].shape[:-1])
        at_first = rates_of(first, *jax.tree.map(lambda each: each[0], years[0]))
        younger = first[..., None] * at_first.stable_younger(self.first_breeding)
        return jnp.moveaxis(jax.lax.scan(advance, (first, younger), years)[1], 0, -1)
