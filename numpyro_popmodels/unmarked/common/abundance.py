"""The distribution of the number of animals at a site, as `n-mixture` and `distance` offer it."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np

from ...distributions.algorithms.mixed_poisson import MixedPoisson
from ...engine.lazy import Array
from ...engine.spec.formulas.regression import Link
from ...engine.spec.options import POSITIVE, PROBABILITY, Option
from ...engine.spec.parameters import Parameter
from ...engine.spec.priors import prior

Distribution = Literal["poisson", "negative-binomial", "zero-inflated"]
DISTRIBUTIONS = get_args(Distribution)

_FURTHER = {
    "negative-binomial": Parameter("size", prior("LogNormal", 2, 2), 3.0),
    "zero-inflated": Parameter("omega", prior("Beta", 1, 1), 0.8, high=1.0, closed=True),
}
SETTINGS = (
    Option("size", "makes the numbers negative binomial, with this size", POSITIVE),
    Option("omega", "the share of sites that can hold any animal", PROBABILITY),
)


def further_parameters(distribution: str) -> list[Parameter]:
    """The parameter that a distribution has beside its mean, if any."""
    return [_FURTHER[distribution]] if distribution in _FURTHER else []


def further_values(distribution: str, value: Callable[[str], Array]) -> dict[str, Any]:
    """That parameter's value by its name, as `NMixture` and `MixedPoisson` take it."""
    return {each.name: value(each.name) for each in further_parameters(distribution)}


def log_link(guess: float, spread: float) -> Link:
    """The link of a positive rate whose prior has this median, and this standard deviation of its log."""
    centre = round(float(np.log(guess)), 1)
    return Link("log", centre, round(spread * np.sqrt(3) / np.pi, 2), float(np.log(guess)))


def plain_parameter(name: str, link: Link, **details: Any) -> Parameter:
    """The parameter of a rate that has no formula, with a prior like the one that its link would give it."""
    if link.kind == "logit":
        return Parameter(name, prior("Beta", 1, 1), 1 / (1 + np.exp(-link.start)), high=1.0, closed=True, **details)
    spread = round(link.width * np.pi / np.sqrt(3), 1)
    return Parameter(name, prior("LogNormal", link.centre, spread), np.exp(link.start), **details)


def simulated_numbers(rate: Array, values: dict[str, Array]) -> MixedPoisson:
    """The distribution that a simulator's settings ask for."""
    return MixedPoisson(rate, values.get("size"), values.get("omega"))
