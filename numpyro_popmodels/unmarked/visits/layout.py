"""Lay the surveyed sites out as arrays, with the rates of `occupancy` or `n-mixture` over them."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ...distributions.algorithms.n_mixture import log_overlaps
from ...engine.lazy import Array
from ...engine.results.result import Result
from ...engine.spec.formulas.columns import Cells
from ...engine.spec.formulas.regression import Link, Regression
from ...engine.spec.formulas.rewriting import with_rates
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, pad
from ...engine.spec.rates import Rate
from ...tables.headers import simplified
from ..common.abundance import log_link, plain_parameter
from ..common.estimates import with_quantities
from ..common.formulas import SITE, Scope
from ..data import Visits, season_labels
from .variables import DETECTION, SEASON, SEASONS_OF, scope_of, variables_of

_FEW_VISITS = 8  # which are not padded, since each would add to the time
_MANY_TERMS = 6000  # in the table of overlaps, beyond which it pays to cut it into blocks
_MOST_TERMS, _MOST_STEPS = 40_000_000, 4e9  # in the table of overlaps, and in the making of it


class VisitArrays(NamedTuple):
    """S sites, in T seasons of J visits. With one season, that axis is left out.

    Attributes:
        counts: (S, T, J), with 0 wherever a visit was not `sampled`.
        is_real: (S,), false for the sites that only pad.
        overlaps: For repeated counts, their `log_overlaps`, in blocks of sites.
        places: If the sites were put in order of their counts to make those blocks, each one's place in that order.
        effort: For removals of unequal effort, that of each pass over the mean.
    """

    counts: Array
    sampled: Array
    is_real: Array
    overlaps: tuple[Array, ...] = ()
    places: Array | None = None
    effort: Array | None = None


@dataclass(frozen=True, eq=False)
class VisitLayout:
    """The sites that were surveyed, under a model's options. Its arrays are (S, T, J), and have no padding.

    Attributes:
        is_counted: Whether the model takes counts, and not detections.
        is_maximised: Whether it is fitted by maximum likelihood.
    """

    data: Visits
    options: Mapping[str, Any]
    is_counted: bool
    is_maximised: bool

    @cached_property
    def made(self) -> np.ndarray:
        """Whether each visit was made."""
        return self.data._made[self.data._surveyed]

    @cached_property
    def counts(self) -> np.ndarray:
        """The counts or the detections, with 0 for a visit that was not made."""
        counts = np.nan_to_num(self.data.counts[self.data._surveyed])
        return counts if self.is_counted else 1.0 * (counts > 0)

    @property
    def sites(self) -> list[str]:
        """The names of the surveyed sites."""
        return [self.data.sites[site] for site in self.data._surveyed]

    @property
    def seasons(self) -> int:
        """The number of seasons."""
        return len(self.data.seasons)

    @property
    def by_season(self) -> tuple[Axis, ...]:
        """The axis of the seasons, if there are several."""
        return (Axis.of(SEASON, season_labels(self.data.seasons)),) * (self.seasons > 1)

    @property
    def is_removal(self) -> bool:
        """Whether an animal is counted once at most."""
        return self.options.get("protocol") == "removal"

    @cached_property
    def least(self) -> np.ndarray:
        """(S, T), the fewest animals that a site can have held; or 1 where the species was detected."""
        return self.counts.sum(2) if self.is_removal else self.counts.max(2)

    @cached_property
    def scope(self) -> Scope:
        return scope_of(self.data)

    @cached_property
    def links(self) -> dict[str, Link]:
        """The link of each rate that the model has, with a start from the data."""
        found = self.least[self.made.any(2)]
        per_visit = self.counts.sum() / max((self.made * self.least[..., None]).sum(), 1)
        links = {DETECTION: _logit_link(0.4 if self.is_removal else 0.7 * per_visit)}
        if self.is_counted:
            return {"abundance": log_link(1.5 * found.mean(), 2.0)} | links
        if self.options["abundance"]:
            return {"abundance": log_link(1.0, 2.0)} | links
        turnover = dict.fromkeys(("colonisation", "extinction"), _logit_link(0.2)) if self.seasons > 1 else {}
        return {"psi": _logit_link(1.2 * found.mean())} | turnover | links

    @cached_property
    def regressions(self) -> dict[str, Regression]:
        """The regression of each rate that follows a formula."""
        formulas = {rate: self.scope.formula(self.options, rate) for rate in self.links}
        found, places = {}, self.data._surveyed
        for rate, formula in ((rate, formula) for rate, formula in formulas.items() if formula):
            variables = variables_of(self.data, self.scope, rate, formula)
            variables = {name: each.taken(0, places) for name, each in variables.items()}
            used = self.made if rate == DETECTION else np.ones_like(self.made[:, SEASONS_OF[rate], :1])
            is_spatial = self.scope.is_spatial(formula)
            if is_spatial and rate != next(iter(self.links)):
                raise InputError(
                    f"spatial acts on where the animals are, not on {rate}. Put it in --{next(iter(self.links))}."
                )
            found[rate] = Regression(
                rate,
                self.links[rate],
                formula,
                variables,
                Cells(used, np.ones((len(places), 1, 1))),
                time=SEASON if self.seasons > 1 else "",
                integrated=SITE if rate == "abundance" and self.is_lognormal else "",
                distances=self.scope.distances(self.data.sites, places) if is_spatial else None,
            )
        return found

    @cached_property
    def is_lognormal(self) -> bool:
        """Whether the sites' random effects on abundance are integrated out. NUTS samples them, which is quicker."""
        formula = self.scope.formula(self.options, "abundance")
        is_possible = self.is_counted and self.seasons == 1 and self.options["distribution"] != "negative-binomial"
        return bool(self.is_maximised and is_possible and formula and SITE in formula.random)

    @cached_property
    def rates(self) -> dict[str, Rate]:
        """Each rate over the three axes, for a finished fit."""
        plain = {rate: Rate.of_parameter(rate, (1, 1, 1)) for rate in self.links}
        return plain | {
            rate: self._formula_rate(rate, np.arange(len(self.made)), self.made.shape[2], (0, 1, 2))
            for rate in self.regressions
        }

    def _formula_rate(self, rate: str, sites: np.ndarray, visits: int, axes: tuple[int, ...]) -> Rate:
        """A rate at some sites, of which any beyond the last only pad, with room for so many visits."""
        regression = self.regressions[rate]
        variables = {
            name: each.taken(0, sites).padded(2, visits)
            for name, each in regression.variables.items()
            if name != regression.integrated
        }
        found = self.least[:, SEASONS_OF[rate], None]
        information = 0.2 * self.made * found if rate == DETECTION else found if self.is_counted else 0.1 + 0 * found
        return replace(
            Rate.of_formula(regression, regression.predictor(variables).along(*axes)), information=information
        )

    @cached_property
    def effort_column(self) -> str | None:
        """The covariate of effort, if it varies and the formula for p does not use it."""
        formula = self.scope.formula(self.options, DETECTION)
        used = set(map(self.scope.column, formula.names if formula else ()))
        for name, values in self.data.covariates.items():
            is_effort = simplified(name) == "effort" and values.dtype.kind == "f" and name not in used
            if is_effort and len(np.unique(np.broadcast_to(values, self.data.counts.shape)[self.data._made])) > 1:
                return name
        return None

    @cached_property
    def effort(self) -> np.ndarray | None:
        """For removals of unequal effort, that of each pass over the mean. `p` is then for the mean effort."""
        if not self.is_removal or self.effort_column is None:
            return None
        effort = np.broadcast_to(self.data.covariates[self.effort_column], self.data.counts.shape)[self.data._surveyed]
        for site, _, visit in np.argwhere(self.made & ~(effort > 0))[:1]:
            raise InputError(
                f"{self.data.source}: site {self.sites[site]} has no effort above 0 in pass {visit + 1}. Fill it in, "
                "or leave the count blank."
            )
        return np.where(self.made, effort / effort[self.made].mean(), 1.0)

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The `log_overlaps` of repeated counts."""
        return log_overlaps(self.counts)

    def set_up(self, request: Request, parameters: list[Parameter], quantities: list[Quantity]) -> Setup:
        """The set-up, with a model's further parameters and its quantities. Maximum likelihood derives those later."""
        if not self.counts.any():
            raise InputError(
                f"{self.data.source} has only zeros, so the chance of finding an animal cannot be estimated."
            )
        sites, seasons, visits = self.made.shape
        shape = (request.size(sites, closely=True), seasons, visits if visits <= _FEW_VISITS else request.size(visits))
        (order, arrays), axes = self._arrays(request, shape), {rate: _axes_of(rate, seasons) for rate in self.links}
        rates = [
            self._formula_rate(rate, order, shape[2], own)
            if rate in self.regressions
            else Rate.of_parameter(rate, (1,) * len(own))
            for rate, own in axes.items()
        ]
        plain = [plain_parameter(rate, link) for rate, link in self.links.items() if rate not in self.regressions]
        structure = {
            "removal": self.is_removal,
            "lognormal": self.is_lognormal,
            "distribution": self.options.get("distribution"),
        }
        setup = Setup(arrays, structure, [*plain, *parameters], [], warnings=self._warnings())
        return with_quantities(with_rates(setup, request, rates), request, quantities)

    def _arrays(self, request: Request, shape: tuple[int, ...]) -> tuple[np.ndarray, VisitArrays]:
        """The order in which the sites stand, and the arrays."""
        order, blocks = np.arange(shape[0]), list[tuple[int, int]]()
        if self.is_counted and not self.is_removal:
            order, blocks = self._blocks(request, shape[0])

        def laid(values: np.ndarray, fill: float = 0) -> np.ndarray:
            padded = pad(values, *shape, fill=fill)[order]
            return padded if shape[1] > 1 else padded[:, 0]

        counts, ends = laid(self.counts), [0, *(end for end, _ in blocks)]
        overlaps = tuple(log_overlaps(counts[first:end], width) for first, (end, width) in zip(ends, blocks))
        places, effort = (
            np.argsort(order) if len(blocks) > 1 else None,
            None if self.effort is None else laid(self.effort, 1.0),
        )
        return order, VisitArrays(counts, laid(self.made), order < len(self.made), overlaps, places, effort)

    def _blocks(self, request: Request, size: int) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """An order for the sites, and the end and the width of each block of their table of overlaps."""
        totals = self.counts.sum(2)
        needed, width = pad(totals.max(1), size) + 2, request.size(int(totals.max()) + 2, 16)
        if totals.size * width > _MOST_TERMS or ((totals - self.least) ** 2).sum() > _MOST_STEPS:
            raise InputError(
                f"{self.data.source} has up to {totals.max():,.0f} animals counted at a site, and {len(totals):,} "
                "sites, which is too much to sum exactly. Fit parts of it with --by; or model the counts as an index, "
                "with site-counts."
            )
        if not request.padded or totals.size * width < _MANY_TERMS:
            return np.arange(size), [(size, width)]
        blocks: list[tuple[int, int]] = []
        for narrower in (48, 16, 8, 4):
            end = request.size(int((needed > narrower).sum()), closely=True)
            saves_enough = (size - end) * (width - narrower) * self.seasons > _MANY_TERMS / 3
            if saves_enough and end > (blocks[-1][0] if blocks else 0):
                blocks, width = [*blocks, (end, width)], narrower
        return np.argsort(-needed, kind="stable") if blocks else np.arange(size), [*blocks, (size, width)]

    def _warnings(self) -> list[str]:
        if self.effort_column is None or self.is_removal:
            return []
        return [
            f"The visits differ in {self.effort_column}, but p was taken to be the same whatever that was. Put it in "
            f"the formula, as in --p '~ log({self.effort_column})'."
        ]


def _logit_link(guess: float) -> Link:
    start = float(np.clip(guess, 0.02, 0.9))
    return Link("logit", start=float(np.log(start / (1 - start))))


def _axes_of(rate: str, seasons: int) -> tuple[int, ...]:
    """Which of the site, the season and the visit a rate has in the model's function."""
    return (0, *[1] * (seasons > 1 and rate != "psi"), *[2] * (rate == DETECTION))


@functools.lru_cache(maxsize=4)  # a fit asks for its layout again to be checked, scored and drawn
def _layout(data: Visits, options: tuple[tuple[str, Any], ...], method: str) -> VisitLayout:
    settled = dict(options)
    return VisitLayout(data, settled, is_counted="protocol" in settled, is_maximised=method == "mle")


def lay_out(data: Visits, options: Mapping[str, Any], method: str) -> VisitLayout:
    """The layout of a survey under settled options."""
    return _layout(data, tuple(options.items()), method)


def layout_of(result: Result) -> VisitLayout:
    """The layout of a finished fit."""
    return lay_out(result.data, result.options, result.method)
