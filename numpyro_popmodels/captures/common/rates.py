"""What a capture model declares about each of its rates, from which the engine's `Rate` is laid out.

A rate has a value in each cell of an array (latent class, past captures, group or state, stratum, occasion).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.spec.formulas.columns import Cells, Variable, collapsed
from ...engine.spec.formulas.regression import ANIMAL, TIME, Link
from ...engine.spec.formulas.syntax import Formula, is_formula, parse
from .strata import Strata
from .variables import Scope, VariableKind, VariableSource, along, latent_variable, summed_out

STATE_AXIS = 2
Refusals = Mapping[VariableKind, str]  # for each kind of variable that a rate cannot take, the reason and the remedy

NEVER_CAUGHT = "is unknown for animals never caught. Use cormack-jolly-seber for survival alone"
NO_MARKING: Refusals = {"marking": "is unknown for animals never caught. For a change after capture, use caught_before"}


def formula_of(options: Mapping[str, Any], rate: str) -> Formula | None:
    """A rate's formula, if it has one. Constant entry is the formula ~ 1."""
    value = "~ 1" if (rate, options.get(rate)) == ("entry", "constant") else options.get(rate)
    return parse(str(value)) if is_formula(value) else None


def logit_link(start: float) -> Link:
    """The link of a probability whose chains start at this value."""
    return Link("logit", start=float(np.log(start / (1 - start))))


def survival_start(intervals: np.ndarray) -> float:
    """A guess at survival per unit of time, such that 0.7 survive a usual interval."""
    return float(np.clip(0.7 ** (1 / intervals.mean()), 1e-6, 1 - 1e-6))


@dataclass(frozen=True, eq=False, kw_only=True)
class RatePlan:
    """Where the likelihood of H records over T occasions needs one rate, and what its formula may hold.

    Attributes:
        scope: The variables that its formula can name, and the model's options.
        needed: (H, T), where each record's likelihood has the rate.
        link: The link function of its formula.
        period: "occasion" for a rate such as capture, or "interval" for one such as survival.
        states: The states, traps or cells by which it may differ, and `in_use` whether each has the rate at all.
        pasts: Where it is needed for animals not yet caught, missed lately, and just caught. By default those are
            nowhere, wherever it is needed after the first time, and wherever it is needed.
    """

    name: str
    scope: Scope
    needed: np.ndarray
    link: Link
    period: str = "interval"
    states: tuple[str, ...] = ()
    in_use: np.ndarray = field(default_factory=lambda: np.ones(1, bool))
    pasts: tuple[np.ndarray, ...] = ()
    refused: Refusals = field(default_factory=dict)

    @property
    def word(self) -> str:
        """The rate's option, such as "time", or the text of its formula."""
        return str(self.scope.options[self.name])

    @cached_property
    def formula(self) -> Formula | None:
        return formula_of(self.scope.options, self.name)

    @cached_property
    def sources(self) -> dict[str, VariableSource]:
        """What each name in the formula stands for."""
        if (formula := self.formula) is None:
            return {}
        found = {name: self.scope.source(name, name in formula.factors) for name in formula.names}
        for name, source in found.items():
            is_factor = source.kind == "animal" and (name in formula.factors or _has_levels(source))
            if self.scope.sums_blanks and is_factor and name not in formula.random and "animal" not in self.refused:
                found[name] = summed_out(source)
            if reason := self.refused.get(source.kind) or _misuse(formula, name, source.kind):
                raise InputError(f"In the formula for {self.name}, {name} {reason}.")
        return found

    @property
    def varies_by_time(self) -> bool:
        """Whether the rate has a value of its own for each time."""
        return not {TIME, f"model.{TIME}"}.isdisjoint(self.formula.names if self.formula else [self.word])

    def uses(self, *kinds: VariableKind) -> list[str]:
        """The formula's variables of these kinds."""
        return [name for name, source in self.sources.items() if source.kind in kinds]

    @property
    def timed_as(self) -> str:
        """The usual rate that falls at the same times, by which a variable such as `transient` is defined."""
        return "p" if self.period == "occasion" else self.name

    @property
    def state_of_cell(self) -> np.ndarray:
        """The state at each place along the axis of states."""
        return np.arange(len(self.states))

    def variables(self, strata: Strata, nodes: np.ndarray, has_mixture: bool, levels: int) -> dict[str, Variable]:
        """The values of the formula's variables in some strata, given what makes the latent classes.

        Those are the `levels` of any factor that is summed out, times a mixture's two, times the `nodes` of an animal's
        own effect.
        """
        found = {TIME: self.scope.built_in(TIME).at(strata.units, self.name)}
        for name, source in self.sources.items():
            if source.known is not None:
                factor = source.at(strata.units, self.name)
                found[name] = replace(factor, values=factor.values.repeat(len(nodes) * (1 + has_mixture), 0))
            elif source.kind == "class":
                latent = latent_variable(name, nodes, has_mixture)
                found[name] = replace(latent, values=np.tile(latent.values, (levels, 1, 1, 1, 1)))
            elif source.kind == "region" and self.states:
                variable = source.at(self.state_of_cell, self.name)
                found[name] = replace(variable, values=variable.values.swapaxes(STATE_AXIS, STATE_AXIS + 1))
            else:
                found[name] = strata.variable(name, source, self.timed_as)
            if source.kind == "marking":
                found["_first"] = Variable(along(3, self.scope.data.histories[strata.units].argmax(1)))
        return found

    def cells(self, stratum: np.ndarray, count: int) -> Cells:
        """The cells in which the likelihood needs the rate, given each record's place among so many strata."""
        masks: tuple[np.ndarray, ...] = (self.needed,)
        if self.uses("response"):
            later = self.needed & (self.needed.cumsum(1) > 1)
            masks = self.pasts or (np.zeros_like(later), later, self.needed)
        data = self.scope.data
        group, groups = data._membership, max(len(data.groups), 1)
        used = np.zeros((1, len(masks), groups, count, self.needed.shape[1]), bool)
        for past, mask in enumerate(masks):
            record, t = np.nonzero(mask)
            used[0, past, group[record], stratum[record], t] = True
        weights = np.bincount(group * count + stratum, data.counts, groups * count).reshape(1, 1, groups, count, 1)
        return Cells(used & (along(STATE_AXIS, self.in_use) > 0), weights)

    def refuse_missing(self, variables: Mapping[str, Variable], cells: Cells, strata: Strata) -> None:
        """Name the first value that the formula needs and the data lack."""
        for name, source in self.sources.items():
            values = variables[name].values
            for cell in np.argwhere(np.isnan(values) & collapsed(cells.used, values.shape, np.any))[:1]:
                unit = self.state_of_cell[cell[STATE_AXIS]] if self.states else strata.units[cell[3]]
                if source.kind == "move":
                    unit = cell[STATE_AXIS]
                if source.kind == "animal":
                    unit = ((strata.of_unit == cell[3]) & self.needed.any(1)).argmax()
                raise InputError(source.absent(int(unit), cell[4]))


def _has_levels(source: VariableSource) -> bool:
    return source.at(np.zeros(1, int), "").levels is not None


def _misuse(formula: Formula, name: str, kind: VariableKind) -> str:
    """Why a formula cannot hold a variable as it does, if so."""
    if name == ANIMAL and name in formula.fixed_names:
        return "can only have random effects. Write (1 | animal)"
    if kind in ("class", "response") and name != ANIMAL and name in formula.factors:
        return "is a term by itself. Write it without factor() or a random effect"
    return ""
