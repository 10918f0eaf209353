"""The spatial capture model, laid out for one data set: its mask, formulas, parameters and arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, listing
from ...distributions.algorithms.activity_centres import Curve, Detector, Exposure, Ground, Histories, Rates, Sums, sums
from ...engine.lazy import Array
from ...engine.modelling.arrays import namespace
from ...engine.modelling.linear import rate_at
from ...engine.results.pointwise import Values
from ...engine.spec.choices import fixed_value
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import ANIMAL, Link, Predictor
from ...engine.spec.parameters import Axis, Parameter
from ...engine.spec.priors import FIXED, prior
from ...engine.spec.rates import Rate
from ..common.layout import CaptureLayout
from ..common.rates import RatePlan, logit_link, survival_start
from ..common.strata import Strata
from ..common.variables import VariableKind, animal_nodes
from ..data import distinct_rows
from .arrays import PASTS, Units, tabulate
from .data import Detections
from .ground import by_cell, grid_size, in_blocks, window_size
from .masks import Mask, buffered
from .rates import detection_plans, refuse_session_in_density, session_plans

MAX_VALUES = 20_000_000  # in one evaluation of the likelihood
WIDENING, MOST_REFINEMENTS = 1.5, 3
# In rough sigmas: the buffer, the side of a cell, and the radius of a window.
_BUFFER, _CELL, _WINDOW = 4.0, 0.6, 5.3
_SPARSE_GRID = 20  # times as many places as cells, beyond which a matrix product over the grid is no saving
_PRODUCTS_PER_TERM = 100  # in a matrix product, that take as long as one term of a sum cell by cell
_MOST_DETECTIONS = 200  # of one animal, beyond which a product over the grid might underflow
_AS_FORMULAS = {"time": "~ time", "session": "~ session"}


class Survey(NamedTuple):
    """The arrays of a model function.

    Attributes:
        weights: The weights of the nodes over which an animal's own effect is integrated, if there are latent classes.
        intervals: (sessions - 1,).
        member: (sessions, Q), which populations count towards each session.
    """

    exposure: Exposure
    histories: Histories
    ground: Ground
    weights: Array | None
    intervals: Array
    member: Array


def rates_of(survey: Survey, rates: Mapping[str, Array]) -> Rates:
    """The rates as the likelihood takes them, from those that the model has by name, with any classes' `shares`."""
    one = namespace(rates["sigma"]).ones(1)
    found = Rates(rates["p"], rates["sigma"], rates.get("density", one[None]), rates.get("shares", one))
    if "entry" not in rates:
        return found
    survival = rates["phi"][: len(survey.intervals)] ** survey.intervals
    return found._replace(entry=rates["entry"], survival=namespace(survival).append(survival, 0.0))


@dataclass(frozen=True, eq=False)
class PlaneLayout(CaptureLayout):
    """Detections under the model's options."""

    data: Detections

    @cached_property
    def options(self) -> dict[str, Any]:
        """The model's options, with the words that stand for formulas spelt out."""
        given = dict(self.request.options)
        return given | {name: _AS_FORMULAS.get(given[name], given[name]) for name in ("density", "p", "sigma")}

    @property
    def detector(self) -> Detector:
        return self.options["detector"] or self.data.detector or "proximity"

    @property
    def curve(self) -> Curve:
        return self.options["detection"]

    @property
    def level(self) -> str:
        """The name of the curve's height at no distance."""
        return "g0" if self.curve == "half-normal" else "lambda0"

    @cached_property
    def units(self) -> Units:
        return Units(self.data, self.detector, bool(self.options["open"]))

    # Rough values, which place the mask, the priors and the chains' starts

    @cached_property
    def spread(self) -> float:
        """The standard deviation of an animal's detections along one axis."""
        given = self.request.priors.get("sigma")
        if given and given.family == FIXED:
            return float(fixed_value(given)) * self._spread_per_sigma
        if self.units.movers:
            return self.units.spread
        if given is None or not given.is_continuous:
            within = " in one session" * (len(self.data.sessions) > 1 and not self.units.is_open)
            raise InputError(
                f"No animal in {self.data.source} was detected at two places{within}, so the data cannot say how far "
                "animals range, nor over what area they were drawn. Set the traps closer together, or give what is "
                "known of sigma, in metres, as --prior 'sigma=LogNormal(MEAN,SD)'."
            )
        return float(given.quantile(0.5)) * self._spread_per_sigma

    @property
    def _spread_per_sigma(self) -> float:
        return math.sqrt(3) if self.curve == "hazard-exponential" else 1.0

    @cached_property
    def rough(self) -> dict[str, float]:
        """`sigma`, the curve's `level`, and the `density`."""
        data, units = self.data, self.units
        unit = units.detections[0]
        effort = units.present @ data.usage.T
        squares = ((units.middles[:, None] - data.positions) ** 2).sum(-1)
        exposure = (effort * np.exp(-squares / (2 * self.spread**2))).sum()
        level = min(max(len(unit) - len(units.animal), 1) / max(exposure, 1e-9), 0.7 if self.level == "g0" else 1e9)
        area = len(buffered(self.used_traps, 2 * self.spread, self.spread)) * self.spread**2 / 10_000
        density = len(units.animal) / area / (1 if units.is_open else len(data.sessions))
        return {"sigma": self.spread / self._spread_per_sigma, "level": level, "density": density}

    @property
    def used_traps(self) -> np.ndarray:
        return self.data.positions[self.data.usage.any(1)]

    @property
    def _tail(self) -> float:
        """How much further than usual to look: for a long-tailed curve, and at each refinement."""
        return WIDENING ** (self.request.refinement + (self.curve == "hazard-exponential"))

    @property
    def buffer(self) -> float | None:
        """The width of the habitat about the traps, in metres; None if the user gave the mask."""
        if self.data.mask is not None:
            return None
        return self.options["buffer"] or float(f"{_BUFFER * self.spread * self._tail:.2g}")

    @cached_property
    def mask(self) -> Mask:
        if self.buffer is None:
            assert self.data.mask is not None
            return Mask(self.data.mask, self.data.sides)
        side = self.options["cell"] or float(f"{min(_CELL * self.spread, self.buffer / 4):.2g}")
        return buffered(self.used_traps, self.buffer, side)

    @property
    def reach(self) -> float:
        """The radius of a window. A plain NumPyro function has none, and nor has the last refinement."""
        exact = not self.request.padded or self.request.refinement >= MOST_REFINEMENTS or self.over_grid
        return math.inf if exact else self._radius

    @property
    def _radius(self) -> float:
        return _WINDOW * self.spread * self._tail

    # Formulas

    @cached_property
    def detecting(self) -> Mapping[str, RatePlan]:
        """The plans of the rates of detection."""
        level, sigma = self.rough["level"], math.log(self.rough["sigma"])
        links = {"p": Link("log", round(math.log(level), 2), 1.1, math.log(level))}
        if self.level == "g0":
            links["p"] = logit_link(level)
        return detection_plans(self.units, self.options, links | {"sigma": Link("log", round(sigma, 2), 0.55, sigma)})

    @cached_property
    def plans(self) -> dict[str, RatePlan]:
        density = 0.0 if self.conditional else math.log(self.rough["density"])
        links = {"density": Link("log", round(density, 2), 1.1, density, relative=self.conditional)}
        if self.units.is_open:
            links["phi"] = logit_link(survival_start(self.data.intervals))
        found = session_plans(self.units, self.mask, self.options, links)
        if self.units.is_open:
            refuse_session_in_density(found["density"], "with --open it is that of all the animals ever alive")
        elif self.conditional:
            refuse_session_in_density(found["density"], "given capture each session has its own D already")
        return {**found, **self.detecting}

    def uses(self, *kinds: VariableKind) -> list[str]:
        """The variables of these kinds in the formulas of detection, which decide the plans of the other rates."""
        return list(dict.fromkeys(name for rate in self.detecting.values() for name in rate.uses(*kinds)))

    @property
    def class_plans(self) -> Mapping[str, RatePlan]:
        return self.detecting

    @property
    def conditional(self) -> bool:
        """Whether the likelihood is conditioned on capture, as it must be if animals differ in known ways."""
        return self.options["likelihood"] == "conditional" or bool(self.uses("animal"))

    @cached_property
    def nodes(self) -> np.ndarray:
        return animal_nodes(6) if ANIMAL in self.uses("class") else np.zeros(1)

    @cached_property
    def strata(self) -> Strata:
        sources = [each for rate in self.detecting.values() for each in rate.sources.values() if each.kind == "animal"]
        return Strata(*distinct_rows(np.zeros(len(self.units.animal), bool), *(key for s in sources for key in s.keys)))

    def strata_of(self, plan: RatePlan) -> Strata:
        return self.strata if plan.name in self.detecting else Strata(np.zeros(1, int), np.zeros(1, int))

    @property
    def pasts(self) -> int:
        """How many pasts of an animal the rates of detection tell apart."""
        return len(self.detecting["p"].pasts) if self.uses("response") else 1

    @cached_property
    def _settings(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Each (past, stratum, occasion)'s setting, and such a cell for each setting."""
        shape = (self.pasts, len(self.strata.units), len(self.data._session))
        columns = [np.zeros(shape, bool)]
        for name in self.regressions.keys() & self.detecting.keys():
            own = (self.regressions[name].variables[each].values for each in self.regressions[name].formula.names)
            columns += [np.broadcast_to(np.nan_to_num(values[0, :, 0]), shape) for values in own]
        firsts, kinds = distinct_rows(*(column.ravel() for column in columns))
        return kinds.reshape(shape), np.unravel_index(firsts, shape)

    @property
    def settings(self) -> np.ndarray:
        return self._settings[0]

    def _predictor(self, name: str) -> Predictor:
        regression = self.regressions[name]

        def in_settings(variable: Variable) -> Variable:
            values = variable.values
            if max(values.shape[1], *values.shape[3:]) == 1:
                return variable
            past, stratum, t = (
                at * (size > 1) for at, size in zip(self._settings[1], np.take(values.shape, (1, 3, 4)))
            )
            return replace(variable, values=np.moveaxis(values[:, past, :, stratum, t], 0, -1)[:, None, :, None])

        variables = {key: regression.variables[key] for key in regression.formula.names}
        if name in self.detecting:
            return regression.predictor({key: in_settings(each) for key, each in variables.items()}).along(0, 4, 2)
        size = self.request.size(len(self.mask))
        by_session = regression.predictor({key: each.padded(2, size) for key, each in variables.items()})
        return by_session.along(4, 2) if name == "density" else by_session.along(4)

    @cached_property
    def rates(self) -> list[Rate]:
        """`density` by session and cell; `p` and `sigma` by class, setting and trap; `phi` and `entry` by session."""
        plain = [
            Rate.of_parameter("density", (1, 1), "D"),
            Rate.of_parameter("p", (1, 1, 1), self.level),
            Rate.of_parameter("sigma", (1, 1, 1)),
            Rate.of_parameter("phi"),
            Rate.of_parameter("entry"),
        ]
        in_use = {each.name for each in self.parameters}
        formulas = [Rate.of_formula(regression, self._predictor(name)) for name, regression in self.regressions.items()]
        return [rate for rate in plain if rate.site in in_use] + [
            replace(rate, information=np.full((1,) * 5, 5.0)) for rate in formulas
        ]

    # Parameters and arrays

    @cached_property
    def session_axis(self) -> Axis:
        return Axis.of("session", self.data.sessions)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """All the parameters but the formulas' coefficients. The scales are lognormal about their rough values."""

        def scale(name: str, rough: float, spread: float) -> Parameter:
            return Parameter(name, prior("LogNormal", round(math.log(rough), 2), spread), rough, spread=0.3)

        rough, uniform = self.rough, prior("Beta", 1, 1)
        plain = {"p": scale("lambda0", rough["level"], 2), "sigma": scale("sigma", rough["sigma"], 1)}
        if self.level == "g0":
            plain["p"] = Parameter("g0", uniform, rough["level"], high=1.0, spread=0.3)
        if not self.conditional:
            plain = {"density": scale("D", rough["density"], 2)} | plain
        if self.units.is_open:
            sessions, chance = self.session_axis, partial(Parameter, high=1.0, closed=True)
            axes = (Axis.of("interval", sessions.labels[:-1]),) if self.options["phi"] == "time" else ()
            plain["phi"] = chance("phi", uniform, survival_start(self.data.intervals), axes=axes)
            guess = np.bincount(self.data._session[self.units.span[0]], minlength=sessions.size) + 1.0
            plain["entry"] = chance(
                "entry", prior("Dirichlet", 1), guess / guess.sum(), axes=(sessions,), kind="simplex"
            )
        return [
            parameter for rate, parameter in plain.items() if rate not in self.regressions
        ] + self.mixture_parameters

    @cached_property
    def _tabulated(self) -> tuple[Exposure, Histories, np.ndarray]:
        known = self.class_logs(np.arange(len(self.units.animal)))
        return tabulate(self.units, self.strata.of_unit, self.settings, self.request, not self.conditional, known)

    @property
    def history(self) -> np.ndarray:
        """Each unit's place among the distinct histories."""
        return self._tabulated[2]

    def _is_separable(self, mask: Mask) -> bool:
        return self.curve == "hazard-half-normal" and grid_size(mask) <= _SPARSE_GRID * len(mask)

    @cached_property
    def over_grid(self) -> bool:
        """Whether the model function sums over the whole grid by matrix products, as it does if that is quicker.

        A plain NumPyro function does not, since it may run in single precision.
        """
        if self.curve != "hazard-half-normal" or self.detector == "proximity" or not self.request.padded:
            return False
        if self.pasts > PASTS:  # the hazards of single traps do not multiply to a normal curve
            return False
        places, width = grid_size(self.mask), math.pi * self._radius**2 / math.prod(self.mask.sides)
        most = np.bincount(self.units.detections[0]).max()
        return most <= _MOST_DETECTIONS and places <= min(3 * len(self.mask), _PRODUCTS_PER_TERM * width)

    def size(self, mask: Mask, reach: float) -> int:
        """About how many values one evaluation of the likelihood works on."""
        exposure, histories, _ = self._tabulated
        width = window_size(mask, reach, self.request) or len(mask)
        rows = len(exposure.met) + math.prod(exposure.unseen.shape[:2]) + len(exposure.effort)
        if not self._is_separable(mask):
            varies = self.plans["sigma"].formula or (self.level == "g0" and self.plans["p"].formula)
            rows += len(self.data.traps) * (len(exposure.effort) if varies else 1)
        entries = len(histories.trap) + (0 if histories.returns is None else 2 * len(histories.returns.entry))
        return self.class_count * (entries * width + rows * len(mask))

    def refuse_too_large(self) -> None:
        reach = self.reach if self.request.padded and not self.over_grid else self._radius
        remedy = "Use larger cells (up to about sigma), round any covariates of animals, or fit the sessions apart"
        cause = listing([f"{len(self.mask):,} cells", *self.uses("occasion", "state")])
        self.refuse_too_many(self.size(self.mask, reach) // self.class_count, MAX_VALUES, remedy, cause)

    def ground(self, mask: Mask, reach: float) -> Ground:
        width = window_size(mask, reach, self.request)
        return by_cell(mask, self.data.positions, self._tabulated[1], self.request, self._is_separable(mask), width)

    def survey(self, reach: float | None = None) -> Survey:
        exposure, histories, _ = self._tabulated
        if reach is None and self.over_grid:
            ground = in_blocks(self.mask, self.data.positions, histories, len(exposure.met), self.request)
        else:
            ground = self.ground(self.mask, self.reach if reach is None else reach)
        counted = 1 if self.units.is_open else len(self.data.sessions)
        return Survey(
            exposure,
            histories,
            ground,
            self.node_weights,
            self.data.intervals,
            1.0 * (np.arange(counted)[:, None] == exposure.session),
        )

    # At draws

    def at_draws(self, survey: Survey, values: Values) -> list[Rates]:
        """The rates at each of some draws."""
        rates = {rate.name: rate_at(rate, values) for rate in self.rates}
        count = len(rates["p"])
        if (shares := self.shares_at(values)) is not None:
            rates["shares"] = np.broadcast_to(shares, (count, self.class_count))
        return [rates_of(survey, {name: each[draw] for name, each in rates.items()}) for draw in range(count)]

    def sums(self, survey: Survey, rates: Rates) -> Sums:
        return sums(self.detector, self.curve, rates, survey.exposure, survey.histories, survey.ground)
