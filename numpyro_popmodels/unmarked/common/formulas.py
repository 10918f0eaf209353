"""What the names in a formula stand for, in a survey of unmarked animals. The cells' first axis is the site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError, how_many, quoted, unknown
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import SPATIAL
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.formulas.syntax import Formula, is_formula, parse
from ...engine.spec.options import Option
from ...tables.headers import simplified
from ...tables.places import coordinate_names, distances_between

SITE = "site"


def optional_rate(name: str, about: str) -> Option:
    """The option of a rate that the model has only if the option is given."""
    return replace(rate_option(name, about, "constant"), default=None)


@dataclass(frozen=True)
class Scope:
    """The variables of some data: its columns, the variables that the model builds in, and the unusable columns."""

    columns: Mapping[str, np.ndarray]
    built_in: Mapping[str, Variable]
    faults: Mapping[str, str]

    def formula(self, options: Mapping[str, Any], rate: str) -> Formula | None:
        """A rate's formula, if it has one. The term `spatial` becomes its last grouping of random effects."""
        if not is_formula(options.get(rate)):
            return None
        formula = parse(options[rate])
        if SPATIAL in self.columns or SPATIAL not in formula.names:
            return formula
        rest = formula.without(SPATIAL)
        if SPATIAL in rest.names or not rest.terms:
            raise InputError(f"In the formula for {rate}, spatial is a term by itself. Write + spatial.")
        return replace(rest, random=(*rest.random, SPATIAL))

    def is_spatial(self, formula: Formula) -> bool:
        """Whether a formula has effects that are correlated by distance."""
        return SPATIAL in formula.random and SPATIAL not in self.columns

    def column(self, name: str) -> str | None:
        """The column that a name means, or None if it is built in. A column goes before a built-in variable."""
        if name in self.columns:
            return name
        if name in self.built_in or name == SPATIAL:
            return None
        alike = [each for each in self.columns if simplified(each) == simplified(name)]
        for column in [each for each in self.faults if simplified(each) == simplified(name) and not alike]:
            raise InputError(self.faults[column])
        if len(alike) != 1:
            raise unknown("variable in a formula", name, [*self.columns, *self.built_in, SPATIAL])
        return alike[0]

    def variable(self, name: str) -> Variable:
        """The values that a name stands for."""
        if column := self.column(name):
            return Variable.of(self.columns[column])
        return self.built_in[SITE if name == SPATIAL else name]

    def coordinates(self) -> dict[str, np.ndarray]:
        """The east and north coordinates, or the one position, that each site has; empty if the data give none."""
        of_sites = [
            name for name, values in self.columns.items() if values.dtype.kind == "f" and values.size == len(values)
        ]
        return {name: self.columns[name].ravel() for name in coordinate_names(of_sites)}

    def distances(self, sites: Sequence[str], places: np.ndarray) -> np.ndarray:
        """The distances between some of the sites, for the term `spatial`."""
        if not (coordinates := self.coordinates()):
            raise InputError(
                "spatial needs each site's coordinates. Add the columns x and y, or longitude and latitude."
            )
        points, names = [each.take(places, mode="clip") for each in coordinates.values()], [sites[i] for i in places]
        for axis, site in np.argwhere(np.isnan(points))[:1]:
            raise InputError(
                f"Site {quoted(names[site])} has no {list(coordinates)[axis]}, which spatial needs. Add it."
            )
        return distances_between(points, list(coordinates), names, "sites")


def left_out_words(count: int, unit: str, columns: Sequence[str]) -> str:
    """The warning for visits or sites that lack a covariate."""
    lacking = " or ".join(map(quoted, dict.fromkeys(columns)))
    return (
        f"{how_many(count, f'{unit} was', f'{unit}s were')} left out for lack of {lacking}. Fill that in, or drop the "
        "term."
    )


def refuse_loss_of_zeros(source: str, columns: Sequence[str]) -> InputError:
    """Build the error for a covariate that is missing exactly where nothing was found."""
    return InputError(
        f"{source}: {quoted(columns[0])} is missing wherever nothing was found, and to leave those out would make the "
        "animals seem far commoner than they are. Fill it in there, or drop the term."
    )
