"""Lay a distance survey out as arrays, with the scale of its detection function and the density of its transects."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, quoted
from ...engine.lazy import Array, special
from ...engine.results.result import Result
from ...engine.spec.data import with_used
from ...engine.spec.formulas.columns import Cells, Variable
from ...engine.spec.formulas.regression import Link, Regression
from ...engine.spec.formulas.rewriting import with_rates
from ...engine.spec.formulas.syntax import Formula
from ...engine.spec.parameters import EACH, Axis, Parameter, Quantity, Request, Setup, pad
from ...engine.spec.priors import prior
from ...engine.spec.rates import Rate
from ...tables.covariates import has_value
from ...tables.notices import Notice
from ..common.abundance import further_parameters, log_link, plain_parameter
from ..common.estimates import with_quantities
from ..common.formulas import SITE, Scope, left_out_words, refuse_loss_of_zeros
from ..data import MAX_CELLS, Distances


class Survey(NamedTuple):
    """K transects in R regions, and their n detections. Any padding has no area, no count and no weight.

    Attributes:
        covered: (K,), the area that each transect covers; `counts` its detections, and `region` its region.
        shares: (R,), each region's weight in the whole, and `areas` its area.
        detected_on: (n,), each detection's transect; `sizes` its animals, and `is_real` whether it is no padding.
    """

    covered: Array
    counts: Array
    region: Array
    shares: Array
    areas: Array
    detected_on: Array
    sizes: Array
    is_real: Array


class DistanceArrays(NamedTuple):
    """What the model's function observes.

    Attributes:
        distances: (some, U), for each of the U transects or detections that have a `sigma`; `weights` counts each.
        log_orders: The log of the number of orders in which the detections in bands could be listed.
    """

    survey: Survey
    edges: Array
    distances: Array
    weights: Array
    log_orders: Array


def scope_of(data: Distances) -> Scope:
    """The covariates of the transects, and the factors `site` or `transect`, and `region`."""
    transects = Variable(np.arange(float(len(data.transects))), data.transects)
    built_in = {SITE: transects, "transect": transects}
    built_in |= (
        dict.fromkeys(("region", "Region.Label"), Variable(1.0 * data.region, data.regions)) if data.regions else {}
    )
    return Scope(data.covariates | _traits(data), built_in, data.faults)


def _traits(data: Distances) -> dict[str, np.ndarray]:
    return data.traits | ({} if data.sizes is None else {"size": data.sizes})


def with_covariates_in_use(data: Distances, options: Mapping[str, Any]) -> Distances:
    """Note the columns that the formulas use, and leave out the transects that lack a value of one."""
    scope, used, lacking, causes = scope_of(data), [], np.zeros(len(data.transects), bool), list[str]()
    counts = np.bincount(data.detected_on[data._used], minlength=len(lacking))
    for rate in ("sigma", "density"):
        formula = scope.formula(options, rate)
        for column in filter(None, map(scope.column, formula.names if formula else ())):
            used.append(column)
            if column in data.covariates:
                missing = ~has_value(data.covariates[column]) & ((counts > 0) | (rate == "density"))
                lacking, causes = lacking | missing, causes + [column] * bool(missing.any())
            elif rate == "density":
                raise InputError(
                    f"In the formula for density, {column} differs between the detections of a {data.transect}. "
                    "Put it in --sigma."
                )
            else:
                for place in data._used[~has_value(_traits(data)[column][data._used])][:1]:
                    raise InputError(
                        f"{data.source}, row {data.rows[place]}: {quoted(column)} is missing. Fill it in or drop the "
                        "term, since to leave the detection out would lower the density."
                    )
    data = with_used(data, used)
    if not lacking.any():
        return data
    if not counts[lacking].any() and counts[~lacking].all():
        raise refuse_loss_of_zeros(data.source, causes)
    if not counts[~lacking].any() or len(np.unique(data.region[~lacking])) < len(data.areas):
        raise InputError(
            f"{data.source}: {quoted(causes[0])} is missing for a whole region, or for every detection. Fill it in."
        )
    warning = Notice("covariate-missing", left_out_words(int(lacking.sum()), data.transect, causes))
    return replace(_only(data, ~lacking), warnings=(*data.warnings, warning))


def _only(data: Distances, kept: np.ndarray) -> Distances:
    """The survey with only the marked transects."""
    own = kept[data.detected_on]
    return replace(
        data,
        transects=tuple(np.array(data.transects)[kept].tolist()),
        region=data.region[kept],
        effort=data.effort[kept],
        covariates={name: values[kept] for name, values in data.covariates.items()},
        detected_on=(kept.cumsum() - 1)[data.detected_on[own]],
        distances=data.distances[own],
        sizes=None if data.sizes is None else data.sizes[own],
        rows=data.rows[own],
        traits={name: values[own] for name, values in data.traits.items()},
    )


@dataclass(frozen=True, eq=False)
class DistanceLayout:
    """The transects, and the detections within the distances used, under the model's options."""

    data: Distances
    options: Mapping[str, Any]
    is_maximised: bool

    @cached_property
    def scope(self) -> Scope:
        return scope_of(self.data)

    @cached_property
    def survey(self) -> Survey:
        """The survey's arrays, without padding. The regions are weighed by their areas, or else by their effort."""
        data = self.data
        detected_on, covered = data.detected_on[data._used], data._covered
        weights = data.areas if self.has_areas else np.bincount(data.region, covered)
        sizes = np.ones(len(detected_on)) if data.sizes is None else data.sizes[data._used]
        counts = 1.0 * np.bincount(detected_on, minlength=len(covered))
        regions = data.region, weights / weights.sum(), np.nan_to_num(data.areas)
        return Survey(covered, counts, *regions, detected_on, sizes, np.ones(len(sizes), bool))

    @cached_property
    def distances(self) -> np.ndarray:
        """The distances used. From a point, 0 has no density, and stands for half the least of the others."""
        distances = self.data.distances[self.data._used]
        is_zero = (distances == 0) & (self.data.transect == "point") & (not self.data.bins)
        return np.where(is_zero, distances[distances > 0].min(initial=self.data.truncation) / 2, distances)

    @property
    def has_areas(self) -> bool:
        return bool(np.isfinite(self.data.areas).all())

    @property
    def has_counts(self) -> bool:
        """Whether the transects' counts are in the likelihood, as they are but for Horvitz and Thompson's estimate."""
        return bool(self.options["density"]) or not self.is_maximised

    @property
    def distribution(self) -> str:
        """The distribution of the transects' counts."""
        return str(self.options["distribution"] or ("poisson" if self.options["density"] else "negative-binomial"))

    @cached_property
    def sigma_by(self) -> str:
        """What has a sigma of its own: each "transect", each "detection", or "nothing"."""
        formula = self.scope.formula(self.options, "sigma")
        if formula is None or not formula.names:
            return "nothing"
        columns = [self.scope.column(name) for name in formula.names]
        of_transects = [
            each is None or (each in self.data.covariates and has_value(self.data.covariates[each]).all())
            for each in columns
        ]
        if any(of_transects) and not all(of_transects) and self.options["density"]:
            raise InputError(
                f"With --density, sigma may depend on the {self.data.transect}s or on the detections, but not on both, "
                f"since the chance of detection on a {self.data.transect} is then unknown. Drop it, or some terms."
            )
        return "transect" if all(of_transects) else "detection"

    @cached_property
    def links(self) -> dict[str, Link]:
        """The link of each rate that the model has."""
        survey, sigma = self.survey, log_link(self.data.truncation / 2, 1.5)
        links = {
            "sigma": sigma._replace(
                start=float(np.log(np.sqrt(np.mean(self.distances**2)) + self.data.truncation / 20))
            )
        }
        return links | (
            {"density": log_link(float(2 * survey.counts.sum() / survey.covered.sum()), 3.0)} if self.has_counts else {}
        )

    def _variable(self, name: str, rate: str) -> Variable:
        variable, column = self.scope.variable(name), self.scope.column(name)
        if rate == "density" or self.sigma_by == "transect":
            return variable
        of_transects = column is None or column in self.data.covariates
        return variable.taken(0, self.data.detected_on[self.data._used] if of_transects else self.data._used)

    def _regression(self, rate: str, formula: Formula) -> Regression:
        is_spatial = self.scope.is_spatial(formula)
        if is_spatial and rate != "density":
            raise InputError("spatial acts on where the animals are, not on sigma. Put it in --density.")
        count = len(self.distances if rate == "sigma" and self.sigma_by == "detection" else self.data.transects)
        variables, cells = (
            {name: self._variable(name, rate) for name in formula.names},
            Cells(np.ones(count, bool), np.ones(count)),
        )
        distances = self.scope.distances(self.data.transects, np.arange(count)) if is_spatial else None
        return Regression(
            rate, self.links[rate], formula, variables, cells, time="", integrated="", distances=distances
        )

    @cached_property
    def regressions(self) -> dict[str, Regression]:
        """The regression of each rate that follows a formula."""
        formulas = {rate: self.scope.formula(self.options, rate) for rate in self.links}
        return {rate: self._regression(rate, formula) for rate, formula in formulas.items() if formula}

    @property
    def _by_region(self) -> tuple[Axis, ...]:
        """The axis of the plain density, which without --density is each region's own."""
        return (Axis.of("region", self.data.regions),) * (len(self.data.regions) > 1 and not self.options["density"])

    def rates(self, transects: int | None = None, detections: int | None = None) -> dict[str, Rate]:
        """Each rate, padded to so many transects and detections."""
        transects, found = transects or len(self.data.transects), {}
        for name in self.links:
            if regression := self.regressions.get(name):
                by_detection = name == "sigma" and self.sigma_by == "detection"
                size = detections or len(self.distances) if by_detection else transects
                predictor = regression.predictor(
                    {key: each.padded(0, size) for key, each in regression.variables.items()}
                )
                information = np.asarray(np.ones(len(self.distances)) if by_detection else self.survey.counts)
                found[name] = replace(Rate.of_formula(regression, predictor), information=information)
            else:
                by_region = name == "density" and self._by_region
                found[name] = Rate.of_parameter(
                    name, (1,), places=pad(self.data.region, transects) if by_region else None
                )
        return found

    @cached_property
    def exact_rates(self) -> dict[str, Rate]:
        """Each rate without padding, for a finished fit."""
        return self.rates()

    def quantities(self) -> list[Quantity]:
        """The densities and numbers that the data allow, and the mean chance of detection."""
        regions = (Axis.of("region", self.data.regions),)
        quantities = [Quantity("D", judged=True, leading=True)]
        quantities += [Quantity("N_total", leading=True)] * self.has_areas
        quantities += [Quantity("D_groups", leading=True)] * (self.data.sizes is not None)
        quantities += [Quantity("p_mean", high=1.0, leading=True)]
        quantities += [Quantity("D" + EACH, regions)] * bool(self.data.regions)
        return quantities + [Quantity("N", regions)] * (bool(self.data.regions) and self.has_areas)

    def set_up(self, request: Request) -> Setup:
        """The set-up. Maximum likelihood derives the quantities later."""
        if self.options["distribution"] and not self.has_counts:
            raise InputError(
                "Without --density, maximum likelihood takes the spread of the counts from the transects themselves. "
                "Drop --distribution, or give --density constant."
            )
        sizes = request.size(len(self.data.transects), closely=True), request.size(len(self.distances))
        parameters = [plain_parameter("sigma", self.links["sigma"])] * ("sigma" not in self.regressions)
        parameters += [Parameter("shape", prior("LogNormal", 1, 1), 3.0)] * (self.options["detection"] == "hazard-rate")
        if self.has_counts:
            details = {"axes": self._by_region, "auxiliary": not self.options["density"]}
            parameters += [plain_parameter("density", self.links["density"], **details)] * (
                "density" not in self.regressions
            )
            parameters += further_parameters(self.distribution)
        structure = {
            "curve": (self.options["detection"], self.data.transect, bool(self.data.bins)),
            "sigma_by": self.sigma_by,
            "distribution": self.distribution,
        }
        setup = with_rates(
            Setup(self._arrays(request, *sizes), structure, parameters, []), request, list(self.rates(*sizes).values())
        )
        return with_quantities(setup, request, self.quantities())

    def _arrays(self, request: Request, transects: int, detections: int) -> DistanceArrays:
        survey, edges = self.survey, self.data._edges
        of_transects = [
            pad(survey.covered, transects),
            pad(survey.counts, transects),
            pad(survey.region, transects, fill=survey.region[-1]),
        ]
        of_detections = [
            pad(survey.detected_on, detections, fill=len(survey.counts) - 1),
            pad(survey.sizes, detections),
            pad(survey.is_real, detections),
        ]
        padded = Survey(*of_transects[:3], survey.shares, survey.areas, *of_detections)  # type: ignore[call-arg]
        log_orders = np.zeros(())
        if self.data.bins:
            row, rows = np.searchsorted(edges[1:-1], self.distances), len(edges) - 1
            by_band = np.unique(survey.detected_on * rows + row, return_counts=True)[1]
            log_orders = np.asarray(special.gammaln(survey.counts + 1).sum() - special.gammaln(by_band + 1).sum())
        else:
            row = np.arange(len(self.distances)) - np.searchsorted(survey.detected_on, survey.detected_on)
            rows = request.size(int(row.max()) + 1)
        if self.sigma_by == "detection" or (self.sigma_by == "nothing" and not self.data.bins):
            distances, weights = pad(self.distances, detections, fill=edges[-1]), 1.0 * padded.is_real
            return DistanceArrays(padded, edges, distances, weights, log_orders)
        column, columns = (survey.detected_on, transects) if self.sigma_by == "transect" else (0 * row, 1)
        if rows * columns > 2 * MAX_CELLS:
            raise InputError(
                f"{self.data.source} has too many transects for one with {rows:,} detections. Group them with --bins."
            )
        distances, weights = np.full((rows, columns), edges[-1]), np.zeros((rows, columns))
        np.add.at(weights, (row, column), 1.0)
        if self.data.bins:
            distances = edges[1:, None]
        else:
            distances[row, column] = self.distances
        return DistanceArrays(padded, edges, distances, weights, log_orders)


@functools.lru_cache(maxsize=4)  # a fit asks for its layout again to be checked, scored and drawn
def _layout(data: Distances, options: tuple[tuple[str, Any], ...], method: str) -> DistanceLayout:
    return DistanceLayout(data, dict(options), method == "mle")


def lay_out(data: Distances, options: Mapping[str, Any], method: str) -> DistanceLayout:
    """The layout of a survey under settled options."""
    return _layout(data, tuple(options.items()), method)


def layout_of(result: Result) -> DistanceLayout:
    """The layout of a finished fit."""
    return lay_out(result.data, result.options, result.method)
