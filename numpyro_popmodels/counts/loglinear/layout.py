"""The log-linear model solved for one data set: its dispersion, its totals with their errors, and its set-up."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, listing
from ...engine.lazy import Array
from ...engine.results.result import Result, once_per_result
from ...engine.spec.choices import fixed_value
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ...engine.spec.priors import FIXED, Prior, prior
from ..common.layout import slope_weights
from ..common.site_totals import LOGLINEAR, MOST_COUNTS, OF_PATHS, base_place, site_weights
from ..data import SiteCounts
from .coverage import Coverage
from .equations import Solution, inverse_of, solve

_MOST_TIMES = 1000
_LEAST_FREEDOM, _LEAST_PAIRS = 3, 10


class Dispersion(NamedTuple):
    """An estimate, as precise as a mean square on so many degrees of `freedom`, and whether it is about a line."""

    value: float
    freedom: float
    is_about_line: bool = False


class Arrays(NamedTuple):
    """What the model's function is given, for S sites and T years. E is the months plus the years, and K their product.

    Attributes:
        effects: (E,), the estimates. `directions` and `information` are the eigenvectors and values of their precision.
        design: (K, E), from the effects to those of the times.
        bend: (K, E), likewise, but it gives the likelihood of independent counts the curvature of correlated ones.
        site_counts: (S,), the sum of each site's counts, and `shares`, (S, K), how the fit shares that among times.
        levels: (S,), each site's weight times its estimated level, with `site_information` about its log.
        uncounted: (S, K), 1 where there is no count.
        fill: (K, E), the design with the years that have no count filled in, and given errors of their own.
        counted: (T,), the weighted counts.
        residual: (T,), the log of the imputed total over the model's, with `residual_roots` of its covariance.
        pearson: The estimate of the dispersion, its degrees of freedom, and the number of free effects.
        rho: Its estimate, and the error of that on Fisher's z scale.
    """

    effects: Array
    directions: Array
    information: Array
    design: Array
    bend: Array
    site_counts: Array
    shares: Array
    levels: Array
    site_information: Array
    weights: Array
    uncounted: Array
    fill: Array
    counted: Array
    residual: Array
    residual_roots: Array
    trend_weights: Array
    base: Array
    pearson: Array
    rho: Array


EFFECT_SPREAD = 5.0  # the standard deviation of each effect's normal prior


def power_of(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of a symmetric matrix, within the directions in which it is positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * np.abs(values).max()
    return np.asarray((vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T)


@dataclass(frozen=True, eq=False)
class Scheme:
    """Counts under the model's options. `given` is the user's prior for the dispersion, if any."""

    data: SiteCounts
    options: Mapping[str, Any]
    given: Prior | None

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.data)

    @cached_property
    def weights(self) -> np.ndarray:
        return site_weights(self.data, self.options)[:: self.coverage.months][self.coverage.is_kept]

    @property
    def is_counted(self) -> np.ndarray:
        """For each year."""
        return self.coverage.is_counted

    @property
    def base(self) -> int:
        return base_place(self.data, self.options, int(self.is_counted.argmax()))

    @property
    def pairs(self) -> int:
        """Of counts a year apart."""
        return int((self.coverage.tally.gap == 1).sum())

    @property
    def known_dispersion(self) -> float | None:
        if self.given is not None and self.given.family == FIXED:
            return float(fixed_value(self.given))
        return 1.0 if self.options["observation"] == "poisson" else None

    def refuse_unsuitable(self) -> None:
        data, options, coverage = self.data, self.options, self.coverage
        for name, default in OF_PATHS.items():
            if options[name] != default and name != "observation":
                raise InputError(
                    f"--structure {LOGLINEAR} has a free effect for each year, and so no --{name.replace('_', '-')}. "
                    "Drop it. For trends by habitat or region, give that to the command trend, as --by."
                )
        if data.counts.size > MOST_COUNTS or coverage.months * coverage.years > _MOST_TIMES:
            raise InputError(
                f"{data._outline()} are too many: the limits are {MOST_COUNTS:,} sites times years times months, and "
                f"{_MOST_TIMES:,} years times months. Fit them in parts."
            )
        coverage.refuse_if_unlinked()
        if not self.weights.any():
            raise InputError("Every site with an animal has a weight of zero, so there is no total. Correct them.")
        if options["serial_correlation"] and (self.pairs < _LEAST_PAIRS or coverage.freedom < _LEAST_PAIRS):
            raise InputError(
                f"{data.source} has too few sites counted in successive years to estimate rho. Drop "
                "--serial-correlation."
            )

    # Estimates

    @cached_property
    def _unit(self) -> float:
        """One animal; or if the counts are no whole numbers, the least of them."""
        counts = self.coverage.tally.animals
        return float(counts[counts > 0].min()) if (counts % 1 > 0).any() else 1.0

    @cached_property
    def independent(self) -> Solution:
        """The fit with no serial correlation. A year with only zeros is taken to hold half the dispersion."""
        found = solve(self.coverage.with_stand_ins(self._unit / 2), self.coverage.design)
        if not self.coverage.is_lost.any():
            return found
        return solve(self.coverage.with_stand_ins(self._dispersion_of(found).value / 2), self.coverage.design, found)

    @cached_property
    def solution(self) -> Solution:
        if not self.options["serial_correlation"]:
            return self.independent
        return solve(self.independent.tally, self.coverage.design, self.independent, self.coverage.freedom)

    def _dispersion_of(self, found: Solution) -> Dispersion:
        """Pearson's estimate. If the effects leave no residuals, as at one site, it is about a straight line."""
        if known := self.known_dispersion:
            return Dispersion(known, np.inf)
        coverage, freedom = self.coverage, self.coverage.freedom
        squares = found.residuals[~coverage.is_lost] ** 2
        if is_about_line := freedom < _LEAST_FREEDOM:
            years = np.tile(np.linspace(0, 1, coverage.years), coverage.months)
            line = np.column_stack([coverage.design[:, : coverage.months], years])
            squares = solve(found.tally, line).residuals ** 2
            freedom = len(squares) - len(found.levels) - coverage.months
        if freedom < 1:
            raise InputError(
                f"{self.data.source} has only {len(squares)} counts, which show a change but not its error. If you "
                "know their variance over their mean, give it as --prior dispersion=VALUE."
            )
        # Residuals with long tails say less of the dispersion than normal ones would.
        effective = 2 * squares.sum() ** 2 / max(((squares - squares.mean()) ** 2).sum(), 1e-300)
        value = max(squares.sum() / freedom, self._unit / 100)
        return Dispersion(float(value), float(np.clip(effective, 1, freedom)), is_about_line)

    @cached_property
    def dispersion(self) -> Dispersion:
        return self._dispersion_of(self.solution)

    @cached_property
    def effects(self) -> np.ndarray:
        """Of the months and then the years, each about their mean; 0 for a year without a count."""
        effects = self.solution.effects.reshape(self.coverage.months, -1)
        effects = effects - effects[:, self.is_counted].mean()
        return np.append(effects[:, self.is_counted].mean(1), effects.mean(0) * self.is_counted)

    @cached_property
    def levels(self) -> np.ndarray:
        """Each site's expected count where those effects are zero."""
        middle = self.solution.effects.reshape(self.coverage.months, -1)[:, self.is_counted].mean()
        return np.asarray(self.solution.levels * np.exp(middle))

    @cached_property
    def filling(self) -> tuple[np.ndarray, np.ndarray]:
        """The design with the years that have no count filled in; and in the same form, the roots of their errors."""
        coverage, of_months = self.coverage, self.coverage.design[:, : self.coverage.months]
        line, errors = (
            np.tile(each, (coverage.months, 1)) for each in coverage.filling(self.effects[coverage.months :])
        )
        return np.hstack([of_months, line]), np.hstack([0 * of_months, errors])

    @cached_property
    def expected(self) -> np.ndarray:
        """(sites, times), for one unit of effort."""
        return np.outer(self.levels, np.exp(self.filling[0] @ self.effects))

    # Totals

    def _counted(self, counts: np.ndarray) -> np.ndarray:
        coverage = self.coverage
        return coverage.by_year(self.weights @ coverage.laid(counts / coverage.tally.effort))

    @cached_property
    def counted(self) -> np.ndarray:
        """The weighted counts of each year, for one unit of effort."""
        return self._counted(self.coverage.tally.animals)

    @cached_property
    def total(self) -> np.ndarray:
        return self.coverage.by_year(self.weights @ self.expected)

    @cached_property
    def uncounted(self) -> np.ndarray:
        """The model's total for the counts that were not made."""
        return self.coverage.by_year(self.weights @ (self.expected * ~self.coverage.is_made))

    @cached_property
    def indexed(self) -> np.ndarray:
        """The totals from which the index and the trend come: the imputed ones, with any stand-ins for zeros."""
        return np.maximum(self._counted(self.solution.tally.animals) + self.uncounted, self.total / 1000)

    def slopes(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the yearly totals of some expected counts: in each site's log level, and in each effect, as the levels
        follow it. They are (sites, years) and (effects, years).
        """
        weighted = self.weights[:, None] * cells
        by_level = self.coverage.by_year(weighted)
        by_effect = self.coverage.by_year(self.filling[0].T * weighted.sum(0))
        return by_level, by_effect - self.coverage.design.T @ (self.solution.shares.T @ by_level)

    def _information(self, found: Solution) -> np.ndarray:
        return np.asarray(self.coverage.design.T @ found.information @ self.coverage.design)

    @cached_property
    def effect_covariance(self) -> np.ndarray:
        """For a dispersion of 1, as are the other covariances here."""
        return inverse_of(self._information(self.solution))

    def covariance_of(self, cells: np.ndarray) -> np.ndarray:
        """Of the yearly totals of some expected counts, by the delta method."""
        by_level, by_effect = self.slopes(cells)
        of_levels = by_level.T @ (by_level / self.solution.site_information[:, None])
        return np.asarray(of_levels + by_effect.T @ self.effect_covariance @ by_effect)

    @cached_property
    def residual_roots(self) -> np.ndarray:
        """Of the covariance that the counts' own totals have beyond that of their fitted values, (years, years).

        There is none if the sites weigh alike and their counts are independent, since the two totals are then equal.
        """
        coverage, found, lags = self.coverage, self.solution, np.arange(self.coverage.years)
        spreads = self.weights[:, None] * coverage.laid(np.sqrt(found.expected) / found.tally.effort)
        spreads = spreads.reshape(-1, coverage.years)
        own = spreads.T @ spreads * found.rho ** np.abs(lags[:, None] - lags)
        return power_of(own - self.covariance_of(self.expected * coverage.is_made), 0.5)

    # The set-up

    def arrays(self, sites: int, years: int) -> Arrays:
        """Padded to so many sites and years."""
        coverage, found, plain, dispersion = self.coverage, self.solution, self.independent, self.dispersion
        size, (line, errors), bend = coverage.months + years, self.filling, coverage.design

        def by_time(values: np.ndarray) -> np.ndarray:
            lead = values.shape[:-1]
            return pad(values.reshape(*lead, coverage.months, -1), years).reshape(*lead, -1)

        def like_design(matrix: np.ndarray) -> np.ndarray:
            return pad(by_time(matrix.T).T, size)

        def by_site(values: np.ndarray, fill: Any = 0) -> np.ndarray:
            return pad(values.T, sites, fill=fill).T

        information, directions = np.linalg.eigh(self._information(found))
        if found.rho:
            bend = bend @ power_of(self._information(plain), -0.5) @ power_of(self._information(found), 0.5)
        shares, freedom = by_time(plain.shares), dispersion.freedom if dispersion.freedom < np.inf else 0.0
        return Arrays(
            pad(self.effects, size),
            pad(directions, size, size),
            pad(np.maximum(information, 0.0), size),
            like_design(coverage.design),
            like_design(bend),
            by_site(plain.by_site(plain.tally.animals)),
            by_site(shares, shares[:1].T),
            by_site(self.weights * self.levels),
            by_site(found.site_information, dispersion.value),
            by_site(self.weights),
            by_site(by_time(1.0 * ~coverage.is_made)),
            like_design(line + errors / EFFECT_SPREAD),
            pad(self.counted, years),
            pad(np.log(self.indexed / self.total), years),
            pad(self.residual_roots / self.indexed, years, years),
            pad(slope_weights(self.is_counted), years),
            1.0 * (np.arange(years) == self.base),
            np.array([dispersion.value, freedom, coverage.free_effects]),
            np.array([found.rho, max(self.pairs, 1) ** -0.5]),
        )

    def warnings(self) -> list[str]:
        data, coverage, found = self.data, self.coverage, []
        if (gaps := np.flatnonzero(~coverage.is_counted)).size:
            found.append(
                f"No site with animals was counted in {listing(data._times[gaps], 5)}. Those totals lie on a "
                "straight line between their neighbours, on the log scale, or stay level at either end; their "
                "intervals are wider."
            )
        if data.step != "year":
            found.append(
                f"Each step of a {data.step} has an index of its own. For one index a year, give --within month."
            )
        if self.options["observation"] == "negative-binomial" or np.isfinite(data.se).any():
            found.append(
                f"Under --structure {LOGLINEAR} a count's variance is the dispersion times its mean, whatever "
                "--observation or a column se says."
            )
        return found + ["The estimating equations have not converged, so the fit is centred badly."] * (
            not self.solution.converged
        )


def setup(data: SiteCounts, request: Request) -> Setup:
    """Lay the model out. The dispersion has a wide lognormal prior about its estimate."""
    scheme = Scheme(data, request.options, request.priors.get("dispersion"))
    scheme.refuse_unsuitable()
    coverage, estimate = scheme.coverage, scheme.dispersion
    years = Axis.of("year", data._times, request.size(coverage.years))
    arrays = scheme.arrays(request.size(len(scheme.weights), closely=True), years.size)
    dispersion = Parameter(
        "dispersion",
        prior("LogNormal", round(float(np.log(estimate.value)), 1), 3),
        estimate.value,
        spread=min(0.5, 2 / np.sqrt(min(estimate.freedom, 1e6))),
    )
    if request.options["observation"] == "poisson" and scheme.given is None:
        dispersion = replace(dispersion, known=np.array(1.0))
    is_serial = bool(request.options["serial_correlation"])
    effects = Axis.of("effect", range(coverage.months + coverage.years), coverage.months + years.size)
    quantities = [
        Quantity("trend", judged=True, leading=True, low=-100.0),
        *[Quantity("rho", low=-1.0, high=1.0)] * is_serial,
        Quantity("N_imputed", (years,)),
        Quantity("N_total", (years,), judged=True),
        Quantity("index", (years,)),
        Quantity("_effects", (effects,)),
    ]
    is_real = np.arange(effects.size) < len(effects.labels)
    structure = {LOGLINEAR: True, "serial": is_serial}
    return Setup(arrays, structure, [dispersion], quantities, [Site("_effects", is_real)], scheme.warnings())


@once_per_result
def scheme_of(result: Result) -> Scheme:
    """A fit's counts as its model saw them."""
    return Scheme(result.data, result.options, result.given.get("dispersion"))
