"""Project an integrated fit forward with whole animals, for `viability` and `red-list`."""

from collections.abc import Mapping

import numpy as np

from .._errors import InputError, quoted, unknown
from ..counts.common.findings import last_counted
from ..distributions.algorithms.life_cycle import CHANCES, VitalRates, cohorts_by_age, moved
from ..engine.results.result import Result
from ..engine.spec.options import Option, number
from .layout import TIME, VITAL_RATES
from .scoring import Drawn, layout_of, usual_rates

_MOST_FEMALES = 1e15


def _read_changes(given: object) -> dict[str, float]:
    """Multipliers by rate, from a dictionary, or from text such as phi_adult=1.05,fecundity=0.9."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        pairs = [(part.partition("=")[0], part.partition("=")[2]) for part in text.split(",")]
    changes = {}
    for key, factor in pairs:
        if (name := str(key).strip().replace("-", "_")) not in VITAL_RATES:
            raise unknown("rate to change", key, VITAL_RATES)
        if factor == "" or name in changes:
            raise InputError(f"Cannot read the change {quoted(given)}. Give each rate once, as in phi_adult=1.05.")
        changes[name] = Option(f"the multiplier of {name}", "", number(0, 1000)).check(factor)
    return changes


CHANGE = Option(
    "change",
    "for an integrated fit, multiply some rates in the years to come",
    lambda given: ",".join(f"{name}={factor!r}" for name, factor in _read_changes(given).items()),
    metavar="phi_adult=1.05",
)


class WholeAnimals:
    """Paths of whole females of every age, each from one draw of a fit, carried on from the year of the last count.

    Each year to come takes the covariates of a fitted year at random, and new year effects.
    """

    def __init__(self, result: Result, chosen: np.ndarray, rng: np.random.Generator, change: str | None = None) -> None:
        layout, last, age = layout_of(result), last_counted(result), result.options["first_breeding"]
        self._chosen, self._log_usual = chosen, layout.log_usual
        self._changes = _read_changes(change) if change else {}
        if "immigration" in self._changes and "immigration" not in layout.used:
            raise InputError("This population is closed, so it has no immigration to change. Leave that out.")
        formulas = {name: each for name, each in layout.regressions.items() if name in VITAL_RATES}
        self._spreads, without_years = {}, {}
        for name, regression in formulas.items():
            if TIME in regression.groupings:
                place = list(regression.groupings).index(TIME)
                self._spreads[name] = result.pooled(f"sigma_{name}")[chosen, place]
                is_kept = [grouping != TIME for grouping, levels in regression.groupings.items() for _ in levels]
                without_years[f"effect_{name}"] = result.pooled(f"effect_{name}") * is_kept
        self._usual = usual_rates(layout, lambda name: without_years.get(name, result.pooled(name)))
        drawn = Drawn.of(result, result.draw_count)
        expected = [cohort[chosen, last - 1] for cohort in cohorts_by_age(drawn.numbers, drawn.vital, age)[:-1]]
        self._younger = rng.poisson(np.reshape(expected, (age - 1, len(chosen))))
        self._fitted_years = len(result.data.years) - 1
        self.year, self.start = int(result.data.years[last]), _whole(drawn.numbers[chosen, last], rng)
        notes = ["The numbers are of breeding females."]
        notes += [f"In the years to come, {name} is multiplied by {by:g}." for name, by in self._changes.items()]
        if "immigration" in layout.used:
            notes.append("Immigrants keep arriving in proportion to the population, and stop if it dies out.")
        if any(each.variables[name].of_time for each in formulas.values() for name in each.formula.fixed_names):
            notes.append(
                "Each year to come has the covariates of a past year at random, so no trend in a rate goes on."
            )
        self.notes = tuple(notes)

    def _rates(self, breeders: np.ndarray, rng: np.random.Generator) -> VitalRates:
        years = rng.integers(self._fitted_years, size=len(breeders))
        rates: dict[str, np.ndarray] = {"immigration": np.zeros(len(breeders))}
        for name in (name for name in VITAL_RATES if name in self._usual):
            level, slope = (each[self._chosen, 0, years] for each in self._usual[name])
            change = slope * (np.log(np.maximum(breeders, 1)) - self._log_usual)
            change += self._spreads.get(name, 0.0) * rng.standard_normal(len(breeders))
            rate = moved(name, level, change) * self._changes.get(name, 1.0)
            rates[name] = np.minimum(rate, 1.0) if name in CHANCES else rate
        return VitalRates(**rates)

    def advance(self, abundance: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Next year's breeders; and zeros for the growth of a curve, which this model does not have."""
        breeders = _whole(abundance, rng).astype(np.int64)
        rates = self._rates(breeders, rng)
        means = breeders * np.stack([rates.yearlings, rates.immigration])
        yearlings, immigrants = rng.poisson(np.minimum(means, _MOST_FEMALES))
        cohorts = np.vstack([yearlings, rng.binomial(self._younger, rates.phi_adult)])
        self._younger = cohorts[:-1]
        following = rng.binomial(breeders, rates.phi_adult) + cohorts[-1] + immigrants
        return np.minimum(following, _MOST_FEMALES), np.zeros(len(breeders))


def _whole(numbers: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Round up or down at random, keeping the mean."""
    return np.where(numbers % 1 > 0, np.floor(numbers + rng.random(numbers.shape)), numbers)
