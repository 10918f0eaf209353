"""The chances of moving between states: a simplex from each state, or a multinomial logit against staying."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...engine.lazy import Array
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import Link, Predictor, Regression
from ...engine.spec.formulas.rewriting import case_labels
from ...engine.spec.formulas.syntax import Formula, parse
from ...engine.spec.parameters import Axis, Parameter, Request
from ...engine.spec.priors import prior
from ...engine.spec.rates import Rate, RateArrays
from ..common.rates import STATE_AXIS, formula_of
from ..common.variables import along
from .rates import StateRatePlan, with_groups

OF_MOVES = ("state", "to", "move")


def move_variables(states: tuple[str, ...]) -> dict[str, Variable]:
    """What a formula can say of a move, over all pairs of states."""
    origin, goal = np.divmod(np.arange(len(states) ** 2), len(states))
    names = tuple(f"{states[a]}:{states[b]}" for a, b in zip(origin, goal))
    values = ((origin, states), (goal, states), (np.arange(len(names)), names))
    return {name: Variable(along(STATE_AXIS, places), levels) for name, (places, levels) in zip(OF_MOVES, values)}


def moves_link(allowed: np.ndarray) -> Link:
    """The multinomial logit of the moves that are allowed, (K, K), each against staying."""
    centre = round(-float(np.log(max(allowed.sum(1).max(), 1))), 2)
    return Link("shares", centre, 1.0, centre - 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Moves(StateRatePlan):
    """The plan of a rate with a cell for each pair of states, whose values are transition matrices, (..., K, K).

    The cells `in_use` are the moves that are allowed, and not the stays.

    Attributes:
        guess: (K, K), where the chains start.
    """

    guess: np.ndarray

    @property
    def allowed(self) -> np.ndarray:
        return self.in_use.reshape(len(self.states), -1)

    @cached_property
    def formula(self) -> Formula | None:
        """A formula that does not say how the moves differ applies to each move by itself."""
        given = formula_of(self.scope.options, self.name)
        if given is None or self.in_use.sum() < 2 or not set(given.names).isdisjoint(self._of_moves(given)):
            return given
        move = parse("~ move").terms[-1]
        return replace(given, terms=tuple((*move, *term) for term in given.terms))

    def _of_moves(self, formula: Formula) -> list[str]:
        """The built-in variables of moves, and those of a formula's covariates that have a value for each move."""
        return [*OF_MOVES, *(name for name in formula.names if self.scope.source(name).kind == "move")]

    @property
    def state_of_cell(self) -> np.ndarray:
        return np.arange(len(self.in_use)) // len(self.states)

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return Axis.of("from", self.states), Axis.of("to", self.states)

    def plain(self, request: Request, groups: Axis | None, group: np.ndarray) -> tuple[Parameter, np.ndarray]:
        axes: tuple[Axis, ...] = self.axes
        places = np.arange(len(self.in_use))[None, :, None]
        if timed := self._times(request):
            axes, places = (timed[0], *axes), places + len(self.in_use) * timed[1]
        details = {"high": 1.0, "closed": True, "kind": "simplex", "groups": groups, "separate": bool(groups)}
        parameter = Parameter(self.name, prior("Dirichlet", 1), self.guess, axes=axes, **details)  # type: ignore[arg-type]
        known = np.where(self.allowed | np.eye(len(self.states), dtype=bool), np.nan, 0.0)
        return replace(parameter, known=np.broadcast_to(known, parameter.shape)), with_groups(places, parameter)

    def of_parameter(self, places: np.ndarray, units: np.ndarray, group: np.ndarray, size: int) -> Rate:
        matrix, indices = self.allowed.shape, super().of_parameter(places, units, group, size).arrays.places
        indices = None if indices is None else indices.reshape(*indices.shape[:-1], *matrix)
        return Rate.of_parameter(self.name, (1, 1, 1, 1, *matrix), places=indices)

    def of_formula(
        self, regression: Regression, variables: Mapping[str, Variable], units: np.ndarray, size: int
    ) -> Rate:
        rate = super().of_formula(regression, variables, units, size)
        assert rate.arrays.predictor is not None
        return replace(rate, arrays=self._matrices(rate.arrays.predictor), shares_reported=self._reported(regression))

    def _matrices(self, predictor: Predictor, count: int = 1) -> RateArrays:
        """Arrange a design as rows of transition matrices. Its last axis of cells has each pair `count` times."""
        states = len(self.states)

        def by_origin(values: Array) -> Array:
            rows = (-1, states) if values.shape[4] > 1 else (1, 1)
            return values.reshape(*values.shape[:4], *rows, *values.shape[5:])

        weights, stays = (np.tile(1.0 * each, (count, 1)) for each in (self.allowed, np.eye(states)))
        return RateArrays(predictor.mapped(by_origin), None, weights, stays)

    def _reported(self, regression: Regression) -> tuple[tuple[Axis, ...], RateArrays]:
        """The axes of the chances that a summary shows under a formula, and their arrays."""
        of_moves = self._of_moves(regression.formula)
        keys = [key for key in regression.keys if key not in of_moves]
        others = regression.reported.drop(columns=of_moves, errors="ignore")
        cases = others.drop_duplicates(keys) if keys else others.head(1)
        every = move_variables(self.states)
        moves = pd.DataFrame({name: np.array(v.levels)[v.values.ravel().astype(int)] for name, v in every.items()})
        for name in set(self.uses("region", "move")) - set(cases):  # each state's or move's own value, not their mean
            variable = regression.variables[name]
            values = np.nan_to_num(variable.values).reshape(len(moves), -1)
            if variable.levels is not None:
                moves[name] = np.array(variable.levels)[values[:, 0].astype(int)]
            else:
                moves[name] = values.sum(1) / np.isfinite(variable.values).reshape(values.shape).sum(1).clip(1)
        labels = {key: case_labels(cases[key]) for key in keys}
        axes = (Axis.of_cases(f"{self.name}_case", labels), *self.axes) if keys else self.axes
        return axes, self._matrices(regression.at(cases.merge(moves, how="cross")), len(cases))
