"""A finished fit on NumPy: its rates by year at some draws, and the likelihood of each unit of its data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..distributions.algorithms.life_cycle import Step, VitalRates, moved, steps_along
from ..distributions.algorithms.releases import Meetings, Tallies, log_orders
from ..engine.lazy import Array, special
from ..engine.modelling.arrays import log_normal_density, shifted
from ..engine.modelling.linear import rate_at
from ..engine.results.pointwise import Pointwise, Values
from ..engine.results.result import Result, once_per_result
from ..engine.spec.binding import Binding
from ..engine.spec.data import fingerprint
from .layout import MEETING_RATES, PATH, VITAL_RATES, YearLayout, level_and_slope


@once_per_result
def layout_of(result: Result) -> YearLayout:
    """The layout of a finished fit."""
    return YearLayout(result.data, result.options)


def usual_rates(layout: YearLayout, values: Values) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each rate at the usual number of breeders, and its slope in log N; both (draws, ages, years)."""
    found, years = {}, len(layout.data.years)
    for name, rate in layout.rates(years).items():
        level, slope = level_and_slope(name, rate_at(rate, values))
        shape = (len(level), 2 if name in MEETING_RATES else 1, years)
        found[name] = np.broadcast_to(level, shape), np.broadcast_to(0.0 if slope is None else slope, shape)
    return found


@dataclass(frozen=True, eq=False)
class Drawn:
    """Some draws of the population and its rates.

    Attributes:
        numbers: (draws, years), the breeders.
        rates: Each rate that the model has, as it held at those numbers: (draws, ages, years).
        sigma_obs: (draws, 1), or 0 for Poisson counts.
    """

    layout: YearLayout
    numbers: np.ndarray
    rates: dict[str, np.ndarray]
    sigma_obs: np.ndarray | float

    @classmethod
    def of(cls, result: Result, most: int) -> "Drawn":
        """At most so many of a fit's draws."""
        layout, numbers = layout_of(result), result.some("N", most)
        log_ratio = np.log(numbers[:, None]) - layout.log_usual
        usual = usual_rates(layout, lambda name: result.some(name, most))
        rates = {name: moved(name, level, slope * log_ratio) for name, (level, slope) in usual.items()}
        has_error = result.options["observation"] != "poisson"
        return cls(layout, numbers, rates, result.some("sigma_obs", most)[:, None] if has_error else 0.0)

    def moved_by(self, changes: dict[str, np.ndarray]) -> "Drawn":
        """The draws with the logit or the log of some rates changed in every year, by an amount for each draw."""
        changed = {name: moved(name, self.rates[name], change[:, None, None]) for name, change in changes.items()}
        return replace(self, rates=self.rates | changed)

    @property
    def vital(self) -> VitalRates:
        """The four vital rates, each (draws, years)."""
        return VitalRates(*(self.rates[n][:, 0] if n in self.rates else 0 * self.numbers for n in VITAL_RATES))

    @cached_property
    def steps(self) -> Step:
        """The mean and the variance of the breeders after each year."""
        return steps_along(self.numbers, self.vital, self.layout.options["first_breeding"])

    @property
    def meetings(self) -> Meetings:
        """The chances of meeting the marked animals, for those released as young and as adults."""
        data, phi = self.layout.data, self.rates["phi_adult"]
        first_year = np.concatenate([self.rates["phi_young"], phi], 1)
        assert data.searched is not None
        met = (self.rates["reporting"] if data.recoveries else shifted(self.rates["p"], -1)) * data.searched
        return (Meetings.dead if data.recoveries else Meetings.alive)(first_year, met, phi, met[:, 1:])

    @property
    def expected_young(self) -> np.ndarray:
        """The young expected of the broods, in each year that has them."""
        data = self.layout.data
        return (self.rates["fecundity"][:, 0] * data.broods)[:, data._monitored]


def is_free(result: Result, rate: str) -> bool:
    """Whether a fit has a rate, and estimated it."""
    return rate in result.axes and result.is_estimated(rate)


def _log_poisson(values: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.asarray(special.xlogy(values, means) - means - special.gammaln(values + 1))


def demography_pointwise(result: Result) -> Pointwise:
    """The units are each year's count, each year's young, and each year's releases of one age."""
    data, observation, drawn = result.data, result.options["observation"], Drawn.of(result, result.draw_count)
    counts, numbers, young = data.counts[data._counted], drawn.numbers[:, data._counted], data.young[data._monitored]
    if observation == "poisson":
        of_counts: Array = _log_poisson(counts, numbers)
    elif observation == "normal":
        of_counts = log_normal_density(counts, numbers, drawn.sigma_obs)
    else:
        of_counts = log_normal_density(np.log(counts), np.log(numbers), drawn.sigma_obs) - np.log(counts)
    has_releases = data._released > 0
    parts, observed = [of_counts, _log_poisson(young, drawn.expected_young)], [counts, young]
    if data.releases is not None:
        by_release = drawn.meetings.by_release(Tallies.of(1.0 * data.releases)) + log_orders(data.releases)
        parts.append(by_release[:, has_releases])
        observed.append(data.releases[..., :-1].sum(-1)[has_releases])

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        errors = drawn.sigma_obs * rng.standard_normal(numbers.shape)
        with_error = numbers + errors if observation == "normal" else numbers * np.exp(errors)
        made = [rng.poisson(numbers) if observation == "poisson" else with_error, rng.poisson(drawn.expected_young)]
        if data.releases is not None:
            made.append(rng.binomial(data._released, np.clip(1 - drawn.meetings.outcomes()[2], 0, 1))[:, has_releases])
        return {"observed": np.hstack(made)}

    logs, (kind, year) = np.hstack(parts), np.nonzero([data._counted, data._monitored, *has_releases])
    return Pointwise(
        "a year's count given its N, a year's young, or a year's releases (pD from the variance of the deviance)",
        fingerprint(data.counts, data.broods, data.young, [] if data.releases is None else data.releases),
        np.ones(logs.shape[1]),
        lambda part: logs[:, part],
        None,
        {"observed": np.concatenate(observed)},
        replicate,
        {"kind": np.array(["count", "young", "young released", "adults released"])[kind], "year": data._times[year]},
    )


def path_latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the sample site of the later numbers. Its last is padding."""
    numbers = result.draws["N"]
    return {PATH: np.concatenate([numbers[..., 1:], np.ones_like(numbers[..., :1])], -1)}
