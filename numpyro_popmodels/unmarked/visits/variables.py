"""The variables of a survey's formulas, over its sites, seasons and visits; and the visits that lack one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.spec.data import with_used
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.syntax import Formula
from ...tables.covariates import one_along
from ...tables.notices import Notice
from ..common.formulas import SITE, Scope, left_out_words, refuse_loss_of_zeros
from ..data import Visits

SEASON, VISIT = "season", "visit"
DETECTION = "p"  # the one rate that may differ between the visits of a season
# The seasons in which each rate is needed. Those of change take their covariates from the season that they leave.
SEASONS_OF = {
    "psi": slice(0, 1),
    "abundance": slice(None),
    "colonisation": slice(0, -1),
    "extinction": slice(0, -1),
    DETECTION: slice(None),
}


def scope_of(data: Visits) -> Scope:
    """A survey's covariates, with `site` and `visit`; and over several seasons, `season` and the trend `Season`."""
    sites, seasons, visits = (np.arange(float(size)) for size in data.counts.shape)
    built_in = {
        SITE: Variable(sites[:, None, None], data.sites),
        VISIT: Variable(visits[None, None], tuple(str(visit + 1) for visit in range(len(visits)))),
    }
    if len(seasons) > 1:
        built_in[SEASON] = Variable(seasons[None, :, None], data.seasons, of_time=True)
        built_in["Season"] = Variable(seasons[None, :, None], of_time=True)
    return Scope(data.covariates, built_in, data.faults)


def variables_of(data: Visits, scope: Scope, rate: str, formula: Formula) -> dict[str, Variable]:
    """A formula's variables at every site, in the seasons in which its rate is needed."""
    seasons, found = np.arange(len(data.seasons))[SEASONS_OF[rate]], {}
    for name in dict.fromkeys([*formula.names, *[SEASON] * (len(data.seasons) > 1)]):
        variable = scope.variable(name)
        values = variable.values if rate == DETECTION else one_along(variable.values, 2)
        if values is None:
            raise InputError(
                f"In the formula for {rate}, {name} differs between the visits to a site, so it can act only on "
                "detection. Put it in --p."
            )
        of_time = variable.of_time or (values.shape[1] == values.size > 1 and variable.levels is None)
        found[name] = replace(variable, values=values, of_time=of_time).taken(1, seasons)
    return found


def with_covariates_in_use(data: Visits, options: Mapping[str, Any]) -> Visits:
    """Note the columns that the formulas use, and leave out the visits and the sites that lack a value of one."""
    scope, used = scope_of(data), []
    lacking = {"site": np.zeros(data.counts.shape, bool), "visit": np.zeros(data.counts.shape, bool)}
    causes: dict[str, list[str]] = {"site": [], "visit": []}
    for rate in SEASONS_OF:
        if (formula := scope.formula(options, rate)) is None:
            continue
        variables = variables_of(data, scope, rate, formula)
        for name in filter(scope.column, formula.names):
            used.append(str(scope.column(name)))
            missing, unit = np.isnan(variables[name].values), "visit" if rate == DETECTION else "site"
            missing = data._made & (missing if rate == DETECTION else missing.any((1, 2), keepdims=True))
            lacking[unit] |= missing
            causes[unit] += [used[-1]] * bool(missing.any())
    data, lost = with_used(data, used), lacking["site"] | lacking["visit"]
    if not lost.any():
        return data
    counts, columns = np.where(lost, np.nan, data.counts), causes["site"] + causes["visit"]
    if np.isnan(counts).all():
        raise InputError(
            f"{data.source}: every site lacks {' or '.join(columns)} somewhere. Fill it in, or drop the term."
        )
    if not (data.counts[lost] > 0).any() and lost.sum() > 5 and _zeros_are_gone(data.counts, counts):
        raise refuse_loss_of_zeros(data.source, columns)
    numbers = {"site": lacking["site"].any((1, 2)).sum(), "visit": (lacking["visit"] & ~lacking["site"]).sum()}
    warnings = [
        Notice("covariate-missing", left_out_words(int(n), unit, causes[unit])) for unit, n in numbers.items() if n
    ]
    return replace(data, counts=counts, warnings=(*data.warnings, *warnings))


def _zeros_are_gone(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether there were sites with only zeros, and none is left."""

    def has_empty_sites(counts: np.ndarray) -> bool:
        return bool(((counts == 0).any((1, 2)) & ~(counts > 0).any((1, 2))).any())

    return has_empty_sites(before) and not has_empty_sites(after)
