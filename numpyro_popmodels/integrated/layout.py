"""Lay the integrated model out for a data set: its rates, its parameters with their default priors, and its arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, quoted
from ..counts.common.covariates import variables_of
from ..counts.common.layout import slope_weights
from ..distributions.algorithms.life_cycle import CHANCES, VitalRates
from ..distributions.algorithms.releases import Tallies
from ..engine.lazy import Array
from ..engine.modelling.linear import inverse_link
from ..engine.spec.formulas.columns import Cells, Variable
from ..engine.spec.formulas.regression import TIME, Link, Regression
from ..engine.spec.formulas.rewriting import with_rates
from ..engine.spec.formulas.syntax import is_formula, parse
from ..engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.spec.priors import prior
from ..engine.spec.rates import Rate, RateForm
from .data import AGES, Demography

VITAL_RATES = VitalRates._fields
MEETING_RATES = ("p", "reporting")
DENSITY, AGE = "density", "age"
PATH = "later_N"  # the sample site of the numbers after the first year's
_LEAST_COUNTS = 3


class YearArrays(NamedTuple):
    """The data by year, padded. A missing count, or number of broods, is 1.

    Attributes:
        active: Whether a year is followed by another, and so is no padding and not the last.
        anchor: A rough log N, from the counts; and `usual` the N at which the rates are evaluated first.
        trend_weights: What each log N is multiplied by, to give the slope of their regression on the year.
        tallies: The pooled tallies of `releases`.
    """

    counts: Array
    counted: Array
    broods: Array
    young: Array
    monitored: Array
    active: Array
    anchor: Array
    usual: Array
    trend_weights: Array
    releases: Array | None
    searched: Array | None
    tallies: Tallies | None


def level_and_slope(name: str, cells: Array) -> tuple[Array, Array | None]:
    """From a rate's cells, (..., densities, ages, years), its value at the usual N and any slope in log N.

    A rate that depends on density has two of those, and its cells then hold its linear predictor.
    """
    if cells.shape[-3] == 1:
        return cells[..., 0, :, :], None
    at_usual, at_greater = cells[..., 0, :, :], cells[..., 1, :, :]
    return inverse_link("logit" if name in CHANCES else "log", at_usual), at_greater - at_usual


def log_count_variance(observation: str, counts: Array, sigma_obs: Array | float) -> Array:
    """Roughly the variance of the log of each count about log N."""
    if observation == "lognormal":
        return sigma_obs**2 + 0 * counts
    return 1 / (counts + 0.5) if observation == "poisson" else (sigma_obs / (counts + 0.5)) ** 2


@dataclass(frozen=True, eq=False)
class YearLayout:
    """The integrated model of some data under some options."""

    data: Demography
    options: Mapping[str, Any]

    @cached_property
    def anchor(self) -> np.ndarray:
        """A rough log N in each year."""
        data = self.data
        return np.interp(data.years, data.years[data._counted], np.log(np.maximum(data.counts[data._counted], 0.5)))

    @property
    def log_usual(self) -> float:
        """The log of the N at which a rate that depends on density is reported."""
        return float(self.anchor.mean())

    @cached_property
    def used(self) -> dict[str, np.ndarray]:
        """For each rate that the model has, the years in which the likelihood needs it."""
        data, steps = self.data, self.data.years < self.data.years[-1]
        survival = steps if data.searched is None else steps | data.searched
        used = {"phi_young": survival, "phi_adult": survival, "fecundity": steps | data._monitored}
        used |= {} if self.options["immigration"] == "none" else {"immigration": steps}
        if data.searched is not None:
            used |= {"reporting": data.searched} if data.recoveries else {"p": np.roll(data.searched, 1)}
        return used

    @cached_property
    def _guesses(self) -> dict[str, float]:
        """Rates from which the chains start, which about keep the population steady."""
        data = self.data
        fecundity = (np.nansum(data.young) + 2) / (data.broods[data._monitored].sum() + 1)
        phi_adult = 0.5 ** (1 / self.options["first_breeding"])
        recruiting = fecundity / 2 * phi_adult ** (self.options["first_breeding"] - 1)
        phi_young = float(np.clip(0.8 * (1 - phi_adult) / recruiting, 1e-3, 0.7))
        return dict(zip(VITAL_RATES, (phi_young, phi_adult, float(fecundity), 0.1))) | {"p": 0.5, "reporting": 0.1}

    @cached_property
    def regressions(self) -> dict[str, Regression]:
        """The formula of each rate that has one, over the cells (density, age, year)."""
        return {name: self._regression(name) for name in self.used if is_formula(self.options[name])}

    def _regression(self, name: str) -> Regression:
        data, formula, used = self.data, parse(self.options[name]), self.used[name][None]
        ages = len(AGES) if name in MEETING_RATES else 1
        built_in = {DENSITY: Variable(self.anchor[None, None])}
        built_in |= {AGE: Variable(np.arange(2.0)[None, :, None], AGES)} if ages > 1 else {}
        for clash in built_in.keys() & {*data.variables, *data.covariates} & set(formula.names):
            raise InputError(f"{quoted(clash)} is built into the formulas, and is also a column. Rename the column.")
        names = [each for each in (TIME, *formula.names) if each not in built_in]
        yearly = variables_of(data, names, name, used, "every year in which that rate acts, counted or not")
        variables = {key: replace(each, values=each.values[None], of_time=True) for key, each in yearly.items()}
        guess = self._guesses[name]
        if name in CHANCES:
            link = Link("logit", start=float(np.log(guess / (1 - guess))))
        else:
            link = Link("log", centre=round(float(np.log(guess)), 1) * (name == "fecundity"), start=np.log(guess))
        cells = Cells(np.broadcast_to(used, (1, ages, len(data.years))), np.ones((1, 1, 1)))
        variables |= {key: each for key, each in built_in.items() if key in formula.names}
        regression = Regression(name, link, formula, variables, cells)
        if DENSITY in formula.names:
            self._require_straight_line(regression)
        return regression

    def _require_straight_line(self, regression: Regression) -> None:
        densities = np.linspace(self.anchor.min() - 0.3, self.anchor.max() + 0.3, 5)[:, None, None]
        predictor = regression.predictor({**regression.variables, DENSITY: Variable(densities)})
        parts = [each for each in (*predictor.terms, *predictor.effects, predictor.offset) if each is not None]
        is_bent = any(not np.allclose(np.diff(each, 2, axis=0), 0) for each in parts)
        if is_bent or DENSITY in (*regression.formula.random, *regression.formula.factors):
            raise InputError(
                f"In the formula for {regression.name}, density must enter as a straight line. Write it as + density, "
                "or in an interaction such as density:rain."
            )

    def rates(self, size: int) -> dict[str, Rate]:
        """Each rate, over so many years."""
        return {name: self._rate(name, size) for name in self.used}

    def _rate(self, name: str, size: int) -> Rate:
        if (regression := self.regressions.get(name)) is None:
            return Rate.of_parameter(name, (1, 1, 1))
        variables = {key: each.padded(2, size) for key, each in regression.variables.items()}
        if DENSITY in variables:
            variables[DENSITY] = Variable(self.log_usual + np.arange(2.0)[:, None, None])
        rate = Rate.of_formula(regression, regression.predictor(variables))
        form = RateForm("added") if DENSITY in variables else rate.form
        return replace(rate, form=form, information=self._information(name)[None, None])

    def _information(self, name: str) -> np.ndarray:
        """Roughly the precision that each year's data give to a rate, on the scale of its link."""
        data = self.data
        if name == "fecundity":
            return np.nan_to_num(data.young)
        if name == "immigration":
            # The counts say little of a small effect, but sharply bound a large one. Allowing for that prevents
            # divergences; with many years it would slow the mixing of the effects' spread.
            return np.full(len(data.years), np.clip(60 / len(data.years), 0.4, 2.0))
        if data.releases is None:
            return np.zeros(len(data.years))
        young, adults = data.releases[..., :-1].sum(-1) / 2
        return {"phi_young": young, "phi_adult": adults, "p": np.roll(adults, 1) / 2, "reporting": young + adults}[name]

    def set_up(self, request: Request) -> Setup:
        """The set-up of a fit, after refusing what cannot be fitted."""
        self._refuse_unsuitable()
        data, size = self.data, request.size(len(self.data.years), closely=True)
        arrays = self._arrays(size)
        quantities = [
            Quantity("N", (Axis.of("year", data._times, size),), judged=True),
            Quantity("lambda", (Axis.of("from_year", data._times[:-1], size - 1),)),
            Quantity("trend", judged=True, low=-100.0),
        ]
        structure = {name: self.options[name] for name in ("first_breeding", "observation")}
        # Nothing observes immigration, and wider year effects would let its mean be many times its median.
        varies = "immigration" in self.regressions and TIME in self.regressions["immigration"].groupings
        priors = {f"sigma_immigration[{TIME}]": prior("HalfNormal", 0.5)} if varies else {}
        setup = Setup(arrays, structure, self._parameters(), quantities, priors=priors)
        setup = with_rates(setup, request, list(self.rates(size).values()))
        # The sampler learns correlations among its leading coordinates, and the path's guide leaves it the fewest.
        return replace(setup, latents=[*map(self._started, setup.latents), Site(PATH, np.asarray(arrays.active))])

    def _started(self, effects: Site) -> Site:
        """Start fecundity's year effects where the young put them.

        They are well measured. If many started at zero, their spread would collapse, and could take long to recover.
        """
        if effects.name != "effect_fecundity" or list(self.regressions["fecundity"].groupings) != [TIME]:
            return effects
        young, broods = self.data.young, self.data.broods
        residuals = np.log((young + 0.5) / (broods * self._guesses["fecundity"] + 0.5)) * np.sqrt(young)
        return replace(effects, start=np.nan_to_num(residuals)[self.used["fecundity"]])

    def _parameters(self) -> list[Parameter]:
        defaults = dict.fromkeys(CHANCES, prior("Beta", 1, 1)) | {
            "fecundity": prior("HalfNormal", max(10, round(5 * self._guesses["fecundity"]))),
            "immigration": prior("HalfNormal", 1),
        }
        parameters = [
            Parameter(name, defaults[name], self._guesses[name], high=1.0 if name in CHANCES else np.inf, closed=True)
            for name in self.used
            if name not in self.regressions
        ]
        first = float(self.anchor[0])
        parameters.append(Parameter("N0", prior("LogNormal", round(first, 2), 2), np.exp(first), spread=0.1))
        if self.options["observation"] != "poisson":
            scale = 0.5 if self.options["observation"] == "lognormal" else float(f"{np.exp(self.log_usual) / 2:.2g}")
            parameters.append(Parameter("sigma_obs", prior("HalfNormal", scale), scale / 3))
        return parameters

    def _arrays(self, size: int) -> YearArrays:
        data, years = self.data, self.data.years
        counted, monitored = data._counted, data._monitored
        releases = None
        if data.releases is not None:
            releases = 1.0 * np.dstack([pad(data.releases[..., :-1], size, size), pad(data.releases[..., -1], size)])
        return YearArrays(
            counts=pad(np.where(counted, data.counts, 1.0), size, fill=1),
            counted=pad(counted, size),
            broods=pad(np.where(monitored, data.broods, 1.0), size, fill=1),
            young=pad(np.where(monitored, data.young, 0.0), size),
            monitored=pad(monitored, size),
            active=np.arange(size) < len(years) - 1,
            anchor=pad(self.anchor, size, fill=self.anchor[-1]),
            usual=np.exp(np.asarray(self.log_usual)),
            trend_weights=pad(slope_weights(counted), size),
            releases=releases,
            searched=None if data.searched is None else pad(data.searched, size),
            tallies=None if releases is None else Tallies.of(releases).pooled(),
        )

    def _refuse_unsuitable(self) -> None:
        data, observation = self.data, self.options["observation"]
        if data._counted.sum() < _LEAST_COUNTS or not np.nanmax(data.counts):
            raise InputError(f"{data.source} needs {_LEAST_COUNTS} counts or more, not all zero. Add the other years.")
        for year in np.flatnonzero((data.counts % 1 > 0) & (observation == "poisson"))[:1]:
            raise InputError(
                f"The count of {data._times[year]}, {data.counts[year]:g}, is no whole number, so it cannot be "
                "Poisson. Give --observation normal or lognormal."
            )
        for year in np.flatnonzero((data.counts == 0) & (observation == "lognormal"))[:1]:
            raise InputError(
                f"The count of {data._times[year]} is zero, which lognormal error cannot give. Give --observation "
                "poisson or normal; or leave it blank, if nobody counted."
            )
        for name, kind in zip(MEETING_RATES, ("live recaptures", "dead recoveries")):
            if name not in self.used and is_formula(self.options[name]):
                raise InputError(f"--{name} is for {kind}, and these data have none. Give them as --marks, or drop it.")


def set_up(data: Demography, request: Request) -> Setup:
    """The model's set-up, for a fit and for trying a remedy."""
    return YearLayout(data, request.options).set_up(request)
