"""The life cycle of females that are counted just before breeding, for JAX or NumPy arrays. Years are the last axis.

The breeders of next year are a binomial number of survivors, and a Poisson number of recruits and immigrants. A Poisson
number that is thinned by survival stays Poisson, so the females that are too young to breed are summed out exactly.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...engine.lazy import Array, Numeric
from ...engine.modelling.arrays import held, iterated, joined, namespace

# The coefficient of variation, about the stable age distribution, of each cohort that is too young in the first year.
FIRST_COHORTS_CV = 0.1
CHANCES = ("phi_young", "phi_adult", "p", "reporting")  # the rates that are probabilities
# A sum of binomial and Poisson numbers is nearly free of skew when it is raised to this power.
POWER = 2 / 3
_NEWTON_STEPS = 5
_TINY = 1e-6  # keeps the logs and their slopes finite where rates are zero


def moved(name: str, rate: Array, change: Array) -> Any:
    """A rate after a change in its logit, if it is a probability, and otherwise in its log."""
    xp = namespace(rate, change)
    factor = xp.exp(xp.clip(change, -30.0, 30.0))
    return rate * factor / (1 - rate + rate * factor) if name in CHANCES else rate * factor


class VitalRates(NamedTuple):
    """The rates of a year. `fecundity` counts young of both sexes, and `immigration` is for each breeding female."""

    phi_young: Array
    phi_adult: Array
    fecundity: Array
    immigration: Array

    @property
    def yearlings(self) -> Array:
        """The daughters of one female that reach their first birthday."""
        return self.fecundity / 2 * self.phi_young

    def at_density(self, slopes: Mapping[str, Array], log_ratio: Array) -> "VitalRates":
        """The rates when the log of the number of breeders is greater by `log_ratio`, given any that have a slope."""
        return self._replace(**{name: moved(name, getattr(self, name), slopes[name] * log_ratio) for name in slopes})

    def in_year(self, year: int) -> "VitalRates":
        """The rates of one year, without the axis of years."""
        return VitalRates(*(each[..., year] for each in self))

    def stable_growth(self, first_breeding: int) -> Array:
        """The factor by which the population would grow each year if these rates lasted: the Euler-Lotka root."""
        xp = namespace(*self)
        staying = xp.maximum(self.phi_adult + self.immigration, 1000 * _TINY)
        recruiting = self.yearlings * self.phi_adult ** (first_breeding - 1)

        def improved(log_growth: Array, staying: Array, recruiting: Array) -> Array:
            """A step of Newton's method, on the log of the equation, which is nearly straight."""
            old, new = staying * xp.exp(-log_growth), recruiting * xp.exp(-first_breeding * log_growth)
            return log_growth + xp.log(old + new) * (old + new) / (old + first_breeding * new)

        known = held((staying, recruiting))
        root = iterated(lambda guess: improved(guess, *known), xp.log(known[0] + known[1]), _NEWTON_STEPS)
        return xp.exp(improved(root, staying, recruiting))

    def stable_younger(self, first_breeding: int) -> Array:
        """For each breeder, the females of each age from 1 that are too young, in the stable age distribution."""
        xp = namespace(*self)
        if first_breeding == 1:
            return xp.zeros((*np.shape(self.yearlings), 0))
        growth = self.stable_growth(first_breeding)
        by_age = [self.yearlings / growth * (self.phi_adult / growth) ** age for age in range(first_breeding - 1)]
        return xp.stack(by_age, -1)

    def elasticities(self, first_breeding: int) -> "VitalRates":
        """The proportional change in the stable growth for a proportional change in each rate."""
        growth = self.stable_growth(first_breeding)
        recruited = 1 - (self.phi_adult + self.immigration) / growth  # the share of breeders that are new recruits
        generation = 1 + (first_breeding - 1) * recruited
        of_adults = self.phi_adult / growth + (first_breeding - 1) * recruited
        return VitalRates(*(each / generation for each in (recruited, of_adults, recruited, self.immigration / growth)))


class Step(NamedTuple):
    """The mean and the variance of next year's breeders, given those of this year and the years before."""

    mean: Array
    variance: Array

    def normal_of_power(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of the number's `POWER`, which is taken to be normal."""
        xp, scale, spread = namespace(self.mean), self.mean**POWER, self.variance / self.mean**2
        return scale / (1 + spread / 9), POWER * scale * xp.sqrt(spread)

    def log_density(self, number: Array) -> Array:
        """The log density of a positive number. What the normal puts below zero is folded back."""
        xp, (centre, scale) = namespace(number, self.mean), self.normal_of_power()
        log_number = xp.log(number)
        power = xp.exp(POWER * log_number)
        folded = 1 + xp.exp(-2 * power * centre / scale**2)
        constant = np.log(POWER / np.sqrt(2 * np.pi))
        return xp.log(folded / scale) - ((power - centre) / scale) ** 2 / 2 + (POWER - 1) * log_number + constant


def step_from(breeders: Array, recruits: Array, rates: VitalRates, is_from_first_cohorts: Numeric) -> Step:
    """The step from so many breeders, given the recruits that are expected."""
    survivors, newcomers = breeders * rates.phi_adult, recruits + breeders * rates.immigration + _TINY
    unknown_start = is_from_first_cohorts * (FIRST_COHORTS_CV * recruits) ** 2
    return Step(survivors + newcomers, survivors * (1 - rates.phi_adult) + newcomers + unknown_start)


def aged(breeders: Array, younger: Array, rates: VitalRates) -> tuple[Array, Array]:
    """After one year, the recruits expected, and the females of each age that are still too young, (..., ages)."""
    cohorts = joined((breeders * rates.yearlings)[..., None], younger * rates.phi_adult[..., None])
    return cohorts[..., -1], cohorts[..., :-1]


def cohorts_by_age(breeders: Array, rates: VitalRates, first_breeding: int) -> list[Array]:
    """For each age from 1 to that of first breeding, the females expected at the end of each year."""
    first = breeders[..., :1] * rates.in_year(0).stable_younger(first_breeding)
    cohorts = [breeders * rates.yearlings]
    for age in range(first_breeding - 1):
        cohorts.append(joined(first[..., age : age + 1], cohorts[-1][..., :-1]) * rates.phi_adult)
    return cohorts


def steps_along(breeders: Array, rates: VitalRates, first_breeding: int) -> Step:
    """The step from each year of a path of breeders, given the rates that held in each of those years."""
    is_early = np.arange(breeders.shape[-1]) < first_breeding - 1
    return step_from(breeders, cohorts_by_age(breeders, rates, first_breeding)[-1], rates, is_early)
