"""What the names in a capture model's formulas stand for.

A rate has a value in each cell of an array (latent class, past captures, group, stratum, occasion). The *units* that
are sorted into strata are the records of animals or, for a model of regions, the regions.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..._errors import InputError, quoted, unknown
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import ANIMAL, TIME
from ...tables.covariates import blank_of, matched_rows
from ...tables.headers import SYNONYMS, simplified
from ...tables.numbered import numbered_families
from ..data import Captures
from .ages import age_blocks, age_column, initial_ages

VariableKind = Literal["occasion", "group", "region", "animal", "marking", "response", "class", "state", "move"]

# By an animal's past: never caught, caught but not on the latest occasion, and caught on it.
RESPONSES = {"caught_before": (0.0, 1.0, 1.0), "caught_last": (0.0, 0.0, 1.0)}
_AGES = ("age", "Age")
_COHORT_TREND = "Cohort"
OF_MARKING = ("cohort", _COHORT_TREND, *_AGES, "transient")
BUILT_IN = (TIME, "Time", *OF_MARKING, *RESPONSES, "mixture", ANIMAL)
MOST_SUMMED_LEVELS = 12
_MOST_STEPS = 60  # of an age that is still reported value by value


@dataclass(frozen=True, eq=False)
class VariableSource:
    """A variable before the units are sorted into strata.

    Attributes:
        at: From some units and a rate's name to the variable.
        keys: Arrays with a row for each unit, which decide its values.
        absent: From a unit and an occasion to the message for a missing value there.
        columns: The columns of the data that the variable uses.
        known: For a factor that is summed out where it is blank, each unit's place among its levels, or -1.
    """

    kind: VariableKind
    at: Callable[[np.ndarray, str], Variable]
    keys: tuple[np.ndarray, ...] = ()
    absent: Callable[[int, int], str] = lambda _, __: ""
    columns: tuple[str, ...] = ()
    known: np.ndarray | None = None


def along(axis: int, values: Iterable[float] | np.ndarray) -> np.ndarray:
    """Values laid along one axis of the cells."""
    return np.asarray(values, float).reshape([-1 if place == axis else 1 for place in range(5)])


def animal_nodes(occasions: int) -> np.ndarray:
    """Quadrature nodes for an individual random effect: even steps, finer than its posterior up to an sd of 3."""
    return np.linspace(-5.5, 5.5, 2 * math.ceil(6 * math.sqrt(max(occasions, 6))) + 1)


def latent_variable(name: str, nodes: np.ndarray, has_mixture: bool) -> Variable:
    """An animal's own effect, or its class in a mixture, along the axis of latent classes."""
    if name == ANIMAL:
        return Variable(along(0, np.tile(nodes, 1 + has_mixture)))
    return Variable(along(0, np.repeat([0, 1], len(nodes))), ("1", "2"))


def summed_out(source: VariableSource) -> VariableSource:
    """A factor of animals that is blank for some, as latent classes of which the others' are known."""
    values = source.keys[0] if source.kind == "animal" and len(source.columns) == 1 else np.zeros((1, 1))
    if values.shape[1] > 1 or not np.isnan(values).any():
        return source
    factor = source.at(np.arange(len(values)), "").as_factor()
    places = np.nan_to_num(factor.values.ravel(), nan=-1).astype(int)
    used = np.unique(places[places >= 0])
    if not 2 <= len(used) <= MOST_SUMMED_LEVELS:
        return source
    classes = Variable(along(0, range(len(used))), tuple((factor.levels or ())[place] for place in used))
    known = np.where(places < 0, -1, np.searchsorted(used, places))
    return VariableSource("class", lambda *_: classes, columns=source.columns, known=known)


def as_variable(values: np.ndarray) -> Variable:
    """Make a variable from numbers or texts of the shape (units, occasions), of which either may be 1."""
    return Variable.of(values[None, None, None])


def by_unit(kind: VariableKind, variable: Variable, absent: Callable[[int, int], str], *columns: str) -> VariableSource:
    """A variable with a value for each unit."""

    def at(units: np.ndarray, _: str) -> Variable:
        return replace(variable, values=variable.values[:, :, :, units])

    return VariableSource(kind, at, (variable.values[0, 0, 0],), absent, columns)


def fixed_sources(variables: Mapping[str, Variable]) -> dict[str, VariableSource]:
    """A model's own variables, such as the state or the session, which are the same in every stratum."""
    return {name: VariableSource("state", lambda *_, each=each: each) for name, each in variables.items()}


@dataclass(frozen=True)
class Scope:
    """The variables of some data. With `of_regions`, the units are the regions. A model may add its `own`.

    With `sums_blanks`, a factor of animals may be blank for some, and is then summed out.
    """

    data: Captures
    options: Mapping[str, Any]
    of_regions: bool = False
    own: Mapping[str, VariableSource] = field(default_factory=dict)
    sums_blanks: bool = False

    def source(self, name: str, as_factor: bool = False) -> VariableSource:
        """Find what a name means, or refuse it with the nearest that means something."""
        data, columns, built_in = self.data, self._columns(), (*self.own, *BUILT_IN)
        owner, _, bare = name.partition(".")
        if name not in columns and owner == "model" and bare in built_in:
            return self.built_in(bare)
        chosen = bare if name not in columns and owner == "data" and bare else name
        matches = [chosen] if chosen in columns else [c for c in columns if simplified(c) == simplified(chosen)]
        if name == _COHORT_TREND and matches:  # a column goes before it, as it did before there was such a variable
            built_in = tuple(each for each in built_in if each != name)
        counts_from_it = name in _AGES and matches == [age_column(data, self.options)]
        if name in built_in and matches and name != ANIMAL and not counts_from_it:
            raise InputError(
                f"{name} is both built into formulas and a column of the data. Write data.{matches[0]} for the column, "
                f"or model.{name} for the built-in one."
                + f" If the column is the age at first capture, give --initial-age {matches[0]}."
                * (name in _AGES)
            )
        if name in built_in:
            return self.built_in(name)
        if not matches and data.regions and simplified(chosen) in SYNONYMS["region"]:
            return self._of_regions(as_variable(np.array(data.regions)[:, None]))
        if len(matches) != 1:
            raise unknown("variable in a formula", name, [*columns, *built_in[:-1], *["region"] * bool(data.regions)])
        column = matches[0]
        if column == data.group:
            return VariableSource("group", lambda *_: Variable(along(2, range(len(data.groups))), data.groups))
        if column in data.attributes and (column == "group" or (as_factor and column not in data.traits)):
            return self._trait(column, as_words=True)
        if column in data.faults:
            raise InputError(data.faults[column])
        return columns[column]()

    def _columns(self) -> dict[str, Callable[[], VariableSource]]:
        data, found = self.data, dict[str, Callable[[], VariableSource]]()
        for column in (*data.attributes, *data.traits, *data.faults):
            found[column] = lambda column=column: self._trait(column)  # type: ignore[misc]
        for stem, own in numbered_families(found).items():
            found.setdefault(stem, lambda own=own, stem=stem: self._by_occasion(stem, own))  # type: ignore[misc]
        for column in data.covariates.keys() - {"region", *self.own, *["to"] * self._has_rows_of_moves}:
            if column in found:
                found[column] = lambda column=column: _in_both(column)  # type: ignore[misc]
            else:
                found[column] = lambda column=column: self._covariate(column)  # type: ignore[misc]
        return found

    def _values(self, column: str, as_words: bool = False) -> np.ndarray:
        if column in self.data.traits and not as_words:
            return self.data.traits[column]
        if column in self.data.faults and not as_words:
            raise InputError(self.data.faults[column])
        labels, codes = self.data.attributes[column]
        return np.array([*labels, ""])[codes]

    def _missing(self, record: int, column: str) -> str:
        of_factor = "for a factor with a level such as 'unknown'; multi-event can model an uncertain sex"
        if self.sums_blanks:
            of_factor = (
                f"if its numbers are levels, write factor({column}), and 2 to {MOST_SUMMED_LEVELS} are summed out"
            )
        return (
            f"{self.data.source}, {self.data.names[record]}: {quoted(column)} is missing. Fill it in (with the mean of "
            f"the others, if few are missing, or {of_factor}), or take {column} out of the formula. Keep such animals "
            "in the file, since the estimates are biased without them."
        )

    def _trait(self, column: str, as_words: bool = False) -> VariableSource:
        variable = as_variable(self._values(column, as_words)[:, None])
        return by_unit("animal", variable, lambda record, _: self._missing(record, column), column)

    def _by_occasion(self, stem: str, columns: Mapping[int, str]) -> VariableSource:
        """A covariate that changes by occasion, from columns such as mass1, mass2, … or mass1998, mass1999, …"""
        numbers = np.arange(1, self.data.occasions + 1) if max(columns) <= self.data.occasions else self._years(stem)
        if strays := [column for number, column in columns.items() if number not in numbers]:
            raise InputError(
                f"{quoted(strays[0])} belongs to no occasion, so {stem} cannot be read by occasion. Number its columns "
                f"from {stem}1 to {stem}{self.data.occasions}, or by the occasions' years."
            )
        values = {number: self._values(column) for number, column in columns.items()}
        if len({each.dtype.kind for each in values.values()}) > 1:
            raise InputError(f"Some of the columns of {stem} hold numbers, and some words. Make them alike.")
        first = next(iter(values.values()))
        blank = np.full(len(first), blank_of(first))
        variable = as_variable(np.stack([values.get(number, blank) for number in numbers.astype(int)], 1))
        return by_unit(
            "animal", variable, lambda record, t: self._missing(record, f"{stem}{numbers[t]:g}"), *columns.values()
        )

    def _years(self, name: str) -> np.ndarray:
        found = [re.search(r"(?<![0-9])(1[6-9]|2[01])[0-9]{2}(?![0-9])", label) for label in self.data.labels]
        if not found or not all(found):
            raise InputError(
                f"{name} is given by year, but {self.data.source} does not say in which year each occasion fell. "
                f"Give it by occasion instead, counting from 1 to {self.data.occasions}."
            )
        return np.array([float(each[0]) for each in found if each])

    @property
    def _has_rows_of_moves(self) -> bool:
        """Whether the table of covariates has a row for each move between two states."""
        table = self.data.covariates
        return "region" in table and "to" in table and bool(np.isin(table["to"], self.data.regions).any())

    def _of_moves(self, column: str, across: tuple[str, np.ndarray] | None) -> VariableSource:
        """A covariate with a value for each pair of states, such as the distance between them."""
        table = self.data.covariates
        if "move" not in self.own:
            raise InputError(f"--covariates gives {quoted(column)} for each move, so only psi's formula can hold it.")
        moves = [f"{origin}:{goal}" for origin in self.data.regions for goal in self.data.regions]
        keys = np.array([f"{origin}:{goal}" for origin, goal in zip(table["region"], table["to"])])
        rows = matched_rows({**table, "region": keys}, moves, across)
        variable = Variable.of(np.where(rows >= 0, table[column][rows], blank_of(table[column]))[None, None, :, None])

        def absent(move: int, t: int) -> str:
            when = f" in {across[0]} {across[1][t]:g}" if across else ""
            return (
                f"--covariates has no {quoted(column)} for the move {moves[move]}{when}. Add it, or --forbid that move."
            )

        return VariableSource("move", lambda *_: replace(variable, stepwise=True), absent=absent)

    def _covariate(self, column: str) -> VariableSource:
        data, table = self.data, self.data.covariates
        across = None
        if "occasion" in table:
            across = ("occasion", np.arange(1.0, data.occasions + 1))
            if (last := table["occasion"].max()) > data.occasions:
                raise InputError(
                    f"--covariates has an occasion {last:g}, but the data have {data.occasions}. Count them from 1."
                )
        elif "year" in table:
            across = ("year", self._years(column))
        elif "region" not in table:
            raise InputError("--covariates is by session, and this model has none. Give it a column occasion.")
        if "region" in table and not data.regions:
            raise InputError(f"--covariates is by region, but {data.source} has no region column. Add one.")
        if self._has_rows_of_moves:
            return self._of_moves(column, across)
        rows = matched_rows(table, data.regions if "region" in table else None, across)
        values = np.where(rows >= 0, table[column][rows], blank_of(table[column]))
        # A table by region and occasion repeats what is the same along either.
        for axis in (0, 1):
            first = values.take([0], axis)
            values = first if (values == first).all() else values

        def absent(region: int, t: int) -> str:
            where = [f"region {quoted(data.regions[region])}"] if len(values) > 1 else []
            where += [f"{across[0]} {across[1][t]:g}"] if across and values.shape[1] > 1 else []
            return f"--covariates has no {quoted(column)} for {' and '.join(where) or 'any row'}. Add it."

        variable = as_variable(values)
        if len(values) > 1:
            return self._of_regions(variable, absent)
        return VariableSource("occasion", lambda *_: replace(variable, of_time=values.shape[1] > 1), absent=absent)

    def _of_regions(self, variable: Variable, absent: Callable[[int, int], str] = lambda _, __: "") -> VariableSource:
        data = self.data
        if self.of_regions:
            return by_unit("region", variable, absent)
        assert data.places is not None
        home = data.places.max(1)
        for record in np.flatnonzero((data.histories & (data.places != home[:, None])).any(1) | (home < 0))[:1]:
            raise InputError(
                f"{data.source}, {data.names[record]} is not in one region at all its captures, so the region cannot "
                "be its covariate. Give each animal one region, such as that of its first capture."
            )
        own = replace(variable, values=variable.values[:, :, :, home])
        return by_unit("animal", own, lambda record, t: absent(home[record], t), "region")

    def built_in(self, name: str) -> VariableSource:
        if name in self.own:
            return self.own[name]
        data = self.data
        times = np.append(0.0, np.cumsum(data.intervals))
        if name == TIME:
            labels = tuple(map(str, range(1, data.occasions + 1)))
            return VariableSource(
                "occasion", lambda *_: Variable(along(4, range(data.occasions)), labels, of_time=True)
            )
        if name == "Time":
            return VariableSource("occasion", lambda *_: Variable(along(4, times), of_time=True))
        if name in RESPONSES:
            return VariableSource("response", lambda *_: Variable(along(1, RESPONSES[name]), stepwise=True))
        if name not in OF_MARKING:  # the values of the latent classes depend on which are in use
            return VariableSource("class", lambda *_: Variable(along(0, [0])))
        first = data.histories.argmax(1)
        column = age_column(data, self.options) if name in _AGES else None
        initial = initial_ages(data, self.options) if name in _AGES else np.zeros(len(first))
        # An m-array follows an animal only until it joins the oldest of its blocks.
        bounds = self.options.get("age_classes") or (
            tuple(np.unique(initial)) if age_blocks(data, self.options) else None
        )

        def at(units: np.ndarray, rate: str) -> Variable:
            marked = along(3, first[units])
            if name == "cohort":
                return Variable(marked + 1).as_factor()
            if name == _COHORT_TREND:
                return Variable(along(3, times[first[units]]), stepwise=True)
            if name == "transient":  # survival begins that interval, and capture ends it
                return Variable(1.0 * (along(4, range(data.occasions)) == marked + (rate == "p")), stepwise=True)
            ages = np.maximum(along(4, times) - along(3, times[first[units]]), 0.0) + along(3, initial[units])
            ages = ages.round(9)
            if name == "Age":
                return Variable(ages, stepwise=len(np.unique(ages)) <= _MOST_STEPS)
            return age_classes(ages, bounds)

        return VariableSource("marking", at, (first, initial), columns=(column,) if column else ())


def _in_both(column: str) -> VariableSource:
    raise InputError(f"{quoted(column)} is a column of both the data and --covariates. Rename one.")


def age_classes(ages: np.ndarray, bounds: tuple[float, ...] | None) -> Variable:
    """Ages as a factor. Each class runs from its bound to the next, and the last is open."""
    if not bounds:
        return Variable(ages).as_factor()
    if (np.diff(bounds) <= 0).any() or ages.min() < bounds[0]:
        raise InputError(f"--age-classes must rise from the least age, which is {ages.min():g}, as in 0,1,2.")
    labels = (*(f"{bound:g}" for bound in bounds[:-1]), f"{bounds[-1]:g}+")
    return Variable(np.searchsorted(bounds, ages, side="right") - 1.0, labels)
