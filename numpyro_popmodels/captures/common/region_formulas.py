"""Formulas for what belongs to a region or a group and does not change with time, and correlation between regions."""

import numpy as np

from ..._errors import InputError, quoted
from ...engine.spec.formulas.columns import Cells
from ...engine.spec.formulas.regression import Link, Predictor, Regression
from ...engine.spec.formulas.syntax import Formula
from ...tables.places import coordinate_names, distances_between
from ..data import Captures
from .variables import Scope, VariableKind


def region_regression(
    name: str, link: Link, formula: Formula, data: Captures, kinds: tuple[VariableKind, ...] = ("group", "region")
) -> Regression:
    """A formula whose variables are of these kinds, applied to cells of the shape (1, 1, group, region, 1)."""
    scope, regions, variables = Scope(data, {}, of_regions=True), np.arange(len(data.regions)), {}
    for each in formula.names:
        source = scope.source(each, each in formula.factors)
        variables[each] = variable = source.at(regions, name)
        if source.kind not in kinds or variable.values.shape[-1] > 1:
            owners = " or to a region, in --covariates," if "region" in kinds else ""
            raise InputError(
                f"In the formula for {name}, {each} must belong to the --group{owners} and not change with time."
            )
        for region in np.argwhere(np.isnan(variable.values))[:1, 3]:
            raise InputError(source.absent(region, 0))
    shape = (1, 1, max(len(data.groups), 1), len(regions), 1)
    return Regression(name, link, formula, variables, Cells(np.ones(shape, bool), np.ones(shape)))


def padded_predictor(regression: Regression, regions: int) -> Predictor:
    """A regression's design by group and region, with room for so many regions."""
    variables = {name: each.padded(3, regions) for name, each in regression.variables.items()}
    return regression.predictor(variables).along(2, 3)


def distances(data: Captures) -> np.ndarray:
    """Between regions, from their coordinates among the covariates; in kilometres, if those are in degrees."""
    if not (names := coordinate_names((*data.faults, *data.covariates))):
        raise InputError(
            "spatial needs each region's coordinates. Give --covariates a table with the columns region, x and y, "
            "or region, longitude and latitude."
        )
    scope, regions, points = Scope(data, {}, of_regions=True), np.arange(len(data.regions)), []
    for name in names:
        source = scope.source(name)
        variable = source.at(regions, "")
        if variable.levels is not None or variable.values.shape[-1] > 1:
            raise InputError(f"{quoted(name)} in --covariates must be one number for each region. Correct it.")
        points.append(np.broadcast_to(variable.values.ravel(), len(regions)))
        for region in np.flatnonzero(np.isnan(points[-1]))[:1]:
            raise InputError(source.absent(region, 0))
    return distances_between(points, names, data.regions, "regions")
