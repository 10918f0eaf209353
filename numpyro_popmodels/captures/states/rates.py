"""The rates of a model with states: each is plain, with a uniform prior, or follows a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...engine.modelling.linear import inverse_link
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import Regression
from ...engine.spec.parameters import Axis, Parameter, Request, pad
from ...engine.spec.priors import prior
from ...engine.spec.rates import Rate
from ..common.rates import STATE_AXIS, RatePlan
from ..common.variables import Scope, along, fixed_sources
from ..data import Captures

FORWARD_ORDER = (0, 1, 4, 3, 2)  # the axes of the cells, as the forward algorithm takes them: with the state last


def scope_of(
    data: Captures, request: Request, own: Mapping[str, Variable] | None = None, sums_blanks: bool = False
) -> Scope:
    """The variables of some data, and a model's `own`. The group is a factor like any other, and a region a state."""
    traits = {name: values for name, values in data.traits.items() if name != data.group}
    pooled = replace(data, group=None, traits=traits)
    return Scope(
        pooled, {**request.options, "group": data.group}, data.form == "states", fixed_sources(own or {}), sums_blanks
    )


def by_state(states: tuple[str, ...]) -> Variable:
    """A factor along the axis of states."""
    return Variable(along(STATE_AXIS, range(len(states))), states)


@dataclass(frozen=True, eq=False, kw_only=True)
class StateRatePlan(RatePlan):
    """The plan of a probability in a model with states.

    Attributes:
        span: The occasions, from 0, that have the rate, or that begin the intervals that do.
        looked: (H, T), where anybody looked for each record, if the rate is 0 wherever nobody did.
    """

    span: range
    looked: np.ndarray | None = None

    def plain(self, request: Request, groups: Axis | None, group: np.ndarray) -> tuple[Parameter, np.ndarray]:
        """The rate's plain parameter, and each (group, state, occasion)'s index into that when it is flattened."""
        axes, places = list[Axis](), np.zeros((1, 1, 1), int)
        if self.states and self.word != "constant":
            axes.append(Axis.of("state" if self.in_use.all() else "seen_state", np.array(self.states)[self.in_use]))
            places = np.maximum(self.in_use.cumsum() - 1, 0)[None, :, None]
        known = None
        if timed := self._times(request):
            axes.append(timed[0])
            places = places * timed[0].size + timed[1]
            known = self._never_looked(*timed, groups, group)
        hint = f"To vary it, use --{self.name} time, --separate {self.name} or a formula."
        start = float(inverse_link("logit", np.asarray(self.link.start)))
        details = {"high": 1.0, "closed": True, "groups": groups, "separate": bool(groups), "hint": hint}
        parameter = Parameter(self.name, prior("Beta", 1, 1), start, axes=tuple(axes), **details)  # type: ignore[arg-type]
        if known is not None:
            known = known[:, None] if groups and len(axes) > 1 else known
            parameter = replace(parameter, known=np.broadcast_to(known, parameter.shape))
        return parameter, with_groups(places, parameter)

    def _times(self, request: Request) -> tuple[Axis, np.ndarray] | None:
        """The axis along which the rate changes with time, if it does, and each occasion's place on that axis."""
        data = self.scope.data
        if self.word == "session":
            count = data._session[-1] + 1
            return Axis.of("session", range(1, count + 1), request.size(count, least=4)), data._session
        if self.word != "time":
            return None
        name = f"{self.period}_from_{self.span[0] + 1}" if self.span[0] else self.period
        axis = Axis.of(name, (t + 1 for t in self.span), request.size(len(self.span), least=4))
        return axis, np.clip(np.arange(data.occasions) - self.span[0], 0, len(self.span) - 1)

    def _never_looked(self, axis: Axis, place: np.ndarray, groups: Axis | None, group: np.ndarray) -> np.ndarray | None:
        if self.looked is None:
            return None
        looked = np.zeros((groups.size if groups else 1, len(axis.labels)), bool)
        record, t = np.nonzero(self.looked & np.isin(np.arange(len(place)), self.span))
        looked[group[record] * bool(groups), place[t]] = True
        return np.where(looked if groups else looked[0], np.nan, 0.0)

    def of_parameter(self, places: np.ndarray, units: np.ndarray, group: np.ndarray, size: int) -> Rate:
        """The plain rate, from the indices that `plain` gives, in the strata of some `units` and `size` occasions."""
        if np.array_equal(places, np.arange(places.size)[None, :, None]):  # it differs by state alone
            return Rate.of_parameter(self.name, (1, 1, 1, 1, -1), weights=self._weights(units, size))
        places = places[group[units]] if len(places) > 1 else places
        places = places.take(range(size), -1, mode="clip") if places.shape[-1] > 1 else places
        places = np.moveaxis(places, -1, 0)[None, None]
        return Rate.of_parameter(self.name, places=places, weights=self._weights(units, size))

    def of_formula(
        self, regression: Regression, variables: Mapping[str, Variable], units: np.ndarray, size: int
    ) -> Rate:
        """The rate under its formula, whose variables are those of the strata that some records stand for."""
        predictor = regression.predictor({key: each.padded(4, size) for key, each in variables.items()})
        return Rate.of_formula(regression, predictor.along(*FORWARD_ORDER), self._weights(units, size))

    def _weights(self, units: np.ndarray, size: int) -> np.ndarray | None:
        return None if self.looked is None else 1.0 * pad(self.looked[units], size).T[..., None] * self.in_use


def with_groups(places: np.ndarray, parameter: Parameter) -> np.ndarray:
    """Places within one group's part of a parameter, as places in the whole."""
    each = int(np.prod([axis.size for axis in parameter.axes]))
    return places + each * np.arange(parameter.groups.size if parameter.groups else 1)[:, None, None]
