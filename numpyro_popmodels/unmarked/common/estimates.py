"""What is derived from the parameters: in the program for NUTS, and afterwards for maximum likelihood."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.results.result import Estimates
from ...engine.spec.parameters import Axis, Quantity, Request, Setup, row_names


class Derived(NamedTuple):
    """A quantity's estimate, its standard error and its 95% limits."""

    value: np.ndarray
    error: np.ndarray
    limits: list[np.ndarray]


def with_quantities(setup: Setup, request: Request, quantities: list[Quantity]) -> Setup:
    """A set-up whose function reports these quantities under NUTS, with the leading ones ahead of its rates."""
    kept = quantities if request.method == "nuts" else []
    leading, rest = ([each for each in kept if each.leading == first] for first in (True, False))
    structure = setup.structure | {"derived": tuple(each.name for each in kept)}
    return replace(setup, structure=structure, quantities=[*leading, *setup.quantities, *rest])


def with_derived(estimates: Estimates, quantities: list[Quantity], derived: Mapping[str, Derived]) -> Estimates:
    """Put derived quantities among the estimates, where a fit by NUTS has them. Name any that are not identifiable."""
    axes = {each.name: tuple(Axis.of(axis.name, axis.labels) for axis in each.axes) for each in quantities}
    leading = [each.name for each in quantities if each.leading]
    estimates.axes = {name: axes[name] for name in leading} | estimates.axes | axes
    for name, own in axes.items():
        value, error, limits = derived[name]
        estimates.values[name] = np.stack([value, error, *limits]).reshape(4, *(axis.size for axis in own))
        if estimates.facts["unidentified"] and name in leading:
            estimates.facts["unidentified"] += np.array(row_names(name, own))[np.isnan(error).ravel()].tolist()
    estimates.values = {name: estimates.values[name] for name in estimates.axes}
    return estimates
