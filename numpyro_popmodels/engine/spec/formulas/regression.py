"""A rate that follows a formula: its design, its random effects, and the cases for which it is reported."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError, how_many, quoted
from ....tables.kinds import first_rows, row_kinds
from ...lazy import Array
from .columns import Cells, Variable, Variables, collapsed
from .design import Design
from .syntax import Formula, Node

ANIMAL = "animal"  # the usual grouping whose random effects are integrated out. Its variable holds the nodes.
TIME = "time"  # the usual factor by which a rate is reported if it has a covariate of occasions
SPATIAL = "spatial"  # the term, and the grouping, of random effects that are correlated by distance
_MAX_EFFECTS, _MAX_CASES = 5000, 5000


class Link(NamedTuple):
    """The scale on which a rate is linear, and the logistic prior of its level on that scale.

    `shares` sum to one, by a multinomial logit that the model applies. If they are `relative`, none is set against a
    reference, so they have no level, and the intercept is held at zero. A term that is `added` to the log of
    something is relative too.
    """

    kind: Literal["logit", "log", "shares", "added"]
    centre: float = 0.0
    width: float = 1.0
    start: float = 0.0
    relative: bool = False

    @property
    def stands_alone(self) -> bool:
        """Whether the formula gives a rate by itself."""
        return self.kind in ("logit", "log")


class Predictor(NamedTuple):
    """What a program needs to work out a rate in some cells.

    Attributes:
        terms: Each term's matrix.
        effects: For each grouping, every cell's place among the random effects, or -1 for none.
        nodes: The standard normal values over which an animal's own effect is integrated.
        offset: What the formula's offsets add.
    """

    terms: tuple[Array, ...]
    effects: tuple[Array, ...]
    nodes: Array | None
    offset: Array | None = None

    def along(self, *axes: int) -> "Predictor":
        """The predictor with only these axes of the cells, in this order. It must be the same along the others."""
        count = self.terms[0].ndim - 1
        order = (*(axis for axis in range(count) if axis not in axes), *axes)

        return self.mapped(lambda each: each.transpose(*order, *range(count, each.ndim))[(0,) * (count - len(axes))])

    def mapped(self, arrange: Callable[[Array], Array]) -> "Predictor":
        """The predictor with a function applied to each array. The cells' axes come first, and a term has one more."""
        nodes, offset = (None if each is None else arrange(each) for each in (self.nodes, self.offset))
        return Predictor(tuple(map(arrange, self.terms)), tuple(map(arrange, self.effects)), nodes, offset)


class Cases:
    """The cases for which a rate under a formula is reported.

    Attributes:
        cases: Each combination of the factors that occurs, with the covariates of its occasion.
        keys: The columns of `cases` that name a reported row.
        means: The other covariates, at the values for which the rate is reported, and `ranges` their extremes.
        time: The name of the factor of occasions.
    """

    def __init__(self, formula: Formula, variables: Variables, cells: Cells, time: str = TIME) -> None:
        self.formula, self.variables, self.cells, self.time = formula, variables, cells, time
        self._find_cases()

    @property
    def reported(self) -> pd.DataFrame:
        """The cases that have a row in the summary."""
        return self.cases.drop_duplicates(self.keys) if self.keys else self.cases.head(1)

    def _find_cases(self) -> None:
        formula, time = self.formula, self.time
        own = {name: self.variables[name] for name in formula.names if name in formula.fixed_names or name == time}
        numbers = {name: each for name, each in own.items() if each.levels is None and name not in formula.factors}
        samples = {name: self.cells.sample(each.values) for name, each in numbers.items()}
        self.ranges = {name: (values.min(), values.max()) for name, (values, _) in samples.items()}
        self.means = {
            name: float(np.average(samples[name][0], weights=samples[name][1]))
            for name, each in numbers.items()
            if not (each.stepwise or each.of_time)
        }
        held = {name: each for name, each in own.items() if name not in self.means and name != time}
        by_time = time in own or any(each.of_time for each in numbers.values())
        self.keys = [name for name, each in held.items() if not (each.of_time and by_time)] + [time] * by_time
        if time in own or any(each.of_time for each in held.values()):
            held[time] = self.variables[time]
        self.cases = self._combinations(held).sort_values(self.keys, ignore_index=True)
        if len(self.cases) > _MAX_CASES:
            raise InputError(f"the factors have {len(self.cases):,} combinations, too many to report. Use fewer.")
        self.cases = self._labelled(self.cases)

    def cases_in_context(self) -> pd.DataFrame:
        """The cases beside what decides them, so that joining those of two formulas gives only ones that occur."""
        context = [name for name in self.variables if name.startswith("_")]
        names = dict.fromkeys([*self.cases, *context, *[self.time] * bool(context)])
        return self._labelled(self._combinations({name: self.variables[name] for name in names}))

    def _combinations(self, variables: Variables) -> pd.DataFrame:
        shape = np.broadcast_shapes((1,) * self.cells.used.ndim, *(each.values.shape for each in variables.values()))
        used = collapsed(self.cells.used, shape, np.any)
        values = {name: np.broadcast_to(each.values, shape)[used] for name, each in variables.items()}
        firsts = first_rows(row_kinds(values.values(), int(used.sum())))
        return pd.DataFrame({name: each[firsts] for name, each in values.items()}, range(len(firsts)))

    def _labelled(self, cases: pd.DataFrame) -> pd.DataFrame:
        levels = {name: np.array(each, object) for name in cases if (each := self.variables[name].levels)}
        return cases.assign(**{name: each[cases[name].to_numpy(int)] for name, each in levels.items()})


class Regression(Cases):
    """A formula, applied to the variables of some data. Any whose names begin with an underscore are context.

    Attributes:
        groupings: The levels of each variable whose random effects are sampled.
        negative: A column whose coefficient is kept below zero, to put latent classes in order.
        integrated: The grouping, if any, whose random effects the model integrates out.
        distances: Between the levels of the grouping `spatial`, if the formula has it. It must be the last grouping.
    """

    def __init__(
        self,
        name: str,
        link: Link,
        formula: Formula,
        variables: Variables,
        cells: Cells,
        negative: str = "",
        *,
        time: str = TIME,
        integrated: str = ANIMAL,
        distances: np.ndarray | None = None,
    ) -> None:
        self.name, self.link, self.formula, self.variables = name, link, formula, variables
        self.negative, self.integrated, self.distances = negative, integrated, distances
        try:
            self.design = Design(formula, variables, cells)
            self.groupings = {each: self._levels(each) for each in formula.random if each != integrated}
            super().__init__(formula, variables, cells, time)
        except InputError as error:
            raise InputError(f"In the formula {quoted(formula.text)} for {name}, {error}") from None

    def predictor(self, variables: Variables) -> Predictor:
        """The design at these values. A grouping that is not among them has no effect."""
        effects, start = [], 0
        for name, levels in self.groupings.items():
            if name in variables:
                places = variables[name].places_in(levels)
                effects.append(np.where(places < 0, -1, start + places))
            start += len(levels)
        has_nodes = self.integrated in variables and self.integrated in self.formula.random
        nodes = variables[self.integrated].values if has_nodes else None
        return Predictor(self.design.matrices(variables), tuple(effects), nodes, self.design.offset(variables))

    def at(self, table: pd.DataFrame) -> Predictor:
        """The design for each row of a table, along the last axis. Covariates that it lacks are at their means."""
        shape, variables = (*[1] * (self.cells.used.ndim - 1), len(table)), {}
        for name in self.formula.names:
            if name in self.means and name not in table:
                variables[name] = Variable(np.full(shape, self.means[name]))
            elif name in table and self.variables[name].levels is None:
                variables[name] = Variable(table[name].to_numpy(float).reshape(shape))
            elif name in table:
                places, levels = pd.factorize(table[name])
                variables[name] = Variable(1.0 * places.reshape(shape), tuple(levels))
        return self.predictor(variables)

    def _levels(self, name: str) -> tuple[str, ...]:
        levels = self.design.coder.levels(Node("random", name), self.variables[name])
        if not 2 <= len(levels) <= _MAX_EFFECTS:
            raise InputError(
                f"(1 | {name}) has {how_many(len(levels), 'level')}. A random effect needs 2 to {_MAX_EFFECTS:,}."
            )
        if self.formula.has_term(name) and self.variables[name].levels is not None:
            raise InputError(f"{name} has both fixed and random effects, which the data cannot tell apart. Keep one.")
        return levels
