"""Refuse the models and the formulas for which summarised data are not sufficient, and say why."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import Regression
from ..data import Captures, Summary, distinct_rows
from .ages import age_blocks, initial_ages
from .rates import RatePlan
from .strata import Strata

# What each summary is, what it does not show, and the model that it is sufficient for.
_LIMITS: dict[Summary, tuple[str, str, str]] = {
    "m-array": ("is an m-array", "which of a release's animals had been caught before", "cormack-jolly-seber"),
    "known fates": ("holds totals of known fates", "which animal was watched in which intervals", "live-dead"),
    "totals": ("holds Schnabel's totals", "how often or how lately each animal was caught", "closed-population"),
    "frequencies": ("holds capture frequencies", "on which occasions each animal was caught", "closed-population"),
}


def _insufficient(data: Captures, what: str, remedy: str) -> InputError:
    assert data.summary is not None
    form, hidden, _ = _LIMITS[data.summary]
    return InputError(
        f"{data.source} {form}, which does not show {hidden}, and so is not sufficient for {what}. {remedy}, or give "
        "the capture histories."
    )


def refuse_summary(data: Captures, allowed: Sequence[Summary], options: Mapping[str, Any]) -> None:
    """Refuse summarised data that are not sufficient for a model."""
    if data.summary is None:
        return
    if data.summary not in allowed:
        raise _insufficient(data, "this model", f"Fit {_LIMITS[data.summary][2]}")
    if data.summary == "frequencies" and (options.get("p") == "time" or data.unsampled.any()):
        raise _insufficient(data, "capture that differs between occasions", "Keep p constant")
    if options.get("separate") and data.group and data.group == age_blocks(data, options):
        raise _insufficient(data, "rates that depend for life on the age at marking", "Give --phi '~ age'")


def refuse_variables(plan: RatePlan) -> None:
    """Refuse a formula with a variable that a summary cannot show."""
    summary = plan.scope.data.summary
    hidden = plan.uses("class") if summary else []
    if summary == "known fates":
        hidden += plan.uses("marking")
    if summary == "frequencies":
        hidden = plan.uses("occasion", "response")
    if summary == "totals":
        hidden += [name for name in plan.uses("response") if name.endswith("caught_last")]
    if hidden:
        raise _insufficient(plan.scope.data, f"{' and '.join(hidden)} in the formula for {plan.name}", "Leave that out")


def refuse_terms(plan: RatePlan, regression: Regression, variables: Mapping[str, Variable], strata: Strata) -> None:
    """Refuse a formula whose terms depend on more of an animal's past than an m-array shows."""
    data, blocks = plan.scope.data, age_blocks(plan.scope.data, plan.scope.options)
    if data.summary == "m-array" and _depends_on_the_past(plan, regression, variables, strata):
        hidden = " and ".join(plan.uses("marking") or [str(blocks)])
        remedy = "Write age alone, for the ages of its blocks" if blocks else "Leave that out"
        raise _insufficient(data, f"{hidden} as the formula for {plan.name} has it", remedy)


def _depends_on_the_past(
    plan: RatePlan, regression: Regression, variables: Mapping[str, Variable], strata: Strata
) -> bool:
    """Whether a rate differs between animals that an m-array takes for alike: of one group and age at one time."""
    data, blocks = plan.scope.data, age_blocks(plan.scope.data, plan.scope.options)
    record, time = np.nonzero(plan.needed)
    keys = [time, *(codes[record] for column, (_, codes) in data.attributes.items() if column != blocks)]
    if blocks:
        ranks = np.unique(initial_ages(data, plan.scope.options), return_inverse=True)[1]
        since_release = time - (plan.period == "occasion") - data.histories.argmax(1)[record]
        keys.append(np.minimum(ranks[record] + since_release, ranks.max()))
    firsts, kinds = distinct_rows(*keys)
    random = [variables[name].values[..., None] for name in regression.formula.random]
    offset = regression.design.offset(variables)
    for columns in (*regression.design.matrices(variables), *random, *([] if offset is None else [offset[..., None]])):
        cell = (data._membership[record], strata.of_unit[record], time)
        values = np.moveaxis(columns, (0, 1), (-2, -1))[
            tuple(np.minimum(at, size - 1) for at, size in zip(cell, columns.shape[2:5]))
        ]
        if not np.allclose(values, values[firsts][kinds]):
            return True
    return False
