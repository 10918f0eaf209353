"""Indices that are estimates of biomass in the catch's unit, and so show how large the stock is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError, listing, quoted, unknown
from ..engine.diagnostics.advice import Advice, advised, remedy
from ..engine.diagnostics.evidence import Check
from ..engine.results.result import Result
from ..engine.results.wording import rounded
from ..engine.spec.choices import read_choices, without_power
from ..engine.spec.options import Option, number
from ..engine.spec.parameters import Request
from ..engine.spec.priors import Prior, prior
from .by_index import as_words, leaders
from .data import Fishery
from .indices import by_index, index_means

DEFAULT_SPREAD = 0.3
# The yearly catch over an index that could be biomass. A spawning stock can be a little less than the catch.
_LEAST_TAKEN, _MOST_TAKEN = 0.003, 1.5
_CONFLICT = 3.0  # standard deviations of its prior between 1 and an absolute index's q
_SPREAD = Option("the spread of an absolute index", "", number(0, 5, above=True))

ABSOLUTE = Option(
    "absolute",
    f"an index that is biomass in the catch's unit, so that log q is about 0, within {DEFAULT_SPREAD} or as NAME=SD",
    as_words,
    (),
    metavar="NAME",
    repeats=True,
    sets_prior="q",
)


def absolute_spreads(data: Fishery, options: Mapping[str, Any]) -> dict[str, float]:
    """For each absolute index, the standard deviation of its log q."""
    spreads: dict[str, float] = {}
    for word in options.get(ABSOLUTE.name) or ():
        name, spread = (word, None) if word in data.names or "=" not in word else word.rsplit("=", 1)
        if (name := name.strip()) not in data.names:
            raise unknown("index", name, data.names)
        if name in spreads:
            raise InputError(f"--absolute names {quoted(name)} twice. Keep one.")
        spreads[name] = _SPREAD.check(spread) or DEFAULT_SPREAD
    return spreads


def absolute_priors(data: Fishery, request: Request) -> dict[str, Prior]:
    """The prior for the q of each absolute index. It allows for any division of the index by its mean."""
    priors, means = {}, dict(zip(data.names, index_means(data, request.options)))
    for name, spread in absolute_spreads(data, request.options).items():
        if _shares_q(data, request.options, name):
            raise InputError(f"{quoted(name)} is absolute, so its q is its own. Take it out of --share, or --absolute.")
        for key in {"q", f"q[{name}]"} & {without_power(each) for each in request.given}:
            raise InputError(
                f"{key} has a prior, and --absolute sets that of {quoted(name)} too. Keep one; any other index can "
                "have its own, as --prior 'q[NAME]=DISTRIBUTION'."
            )
        priors[f"q[{name}]"] = prior("LogNormal", np.log(1 / means[name]), spread)
    return priors


def _shares_q(data: Fishery, options: Mapping[str, Any], name: str) -> bool:
    sets = leaders(options["share"], data.names).get("q", np.arange(len(data.names)))
    return "q" in options["share"] or list(sets).count(sets[data.names.index(name)]) > 1


def _share_taken(data: Fishery, name: str) -> float:
    """The mean catch over the mean of an index, in the years that have both. NaN if nothing was caught in them."""
    values = data.indices[data.names.index(name)]
    both = np.isfinite(values + data.catch)
    return float(data.catch[both].sum() / values[both].sum()) if data.catch[both].any() else np.nan


def absolute_warnings(data: Fishery, options: Mapping[str, Any]) -> list[str]:
    """Warn of an absolute index whose size, beside the catches, points to another unit."""
    shares = {name: _share_taken(data, name) for name in absolute_spreads(data, options)}
    return [
        f"The index {quoted(name)} is said to be biomass, but the yearly catch averages {rounded(share, 2)} times it. "
        "Check that both are in one unit, such as tonnes."
        for name, share in shares.items()
        if share > _MOST_TAKEN or share < _LEAST_TAKEN
    ]


def _biomass_over_index(result: Result, name: str) -> float:
    """The median of fitted biomass over an index, in the unit of the user's file."""
    place = result.data.names.index(name)
    return float(1 / np.median(by_index(result, "q")[:, place]) / index_means(result.data, result.options)[place])


def ask_whether_absolute(result: Result) -> Advice:
    """Ask whether an index is biomass, if its size beside the catches allows that and nothing was said of q."""
    data, options = result.data, result.options
    if options.get(ABSOLUTE.name) or any(choice.name == "q" for choice in read_choices(result.given)):
        return Advice()
    could_be = [
        name
        for name in data.names
        if _LEAST_TAKEN <= _share_taken(data, name) <= _MOST_TAKEN and not _shares_q(data, options, name)
    ]
    if not could_be:
        return Advice()
    sizes = listing((f"{rounded(_biomass_over_index(result, name), 2)} times {name}" for name in could_be), 3)
    return advised(
        f" Is {'the index' if len(data.names) == 1 else 'an index'} absolute: an estimate of biomass, in the catch's "
        f"unit? The fitted biomass is {sizes}. If it is absolute, say so with {{}}, which sets the stock's size.",
        [remedy(absolute=(name,)) for name in could_be[:3]],
    )


def absolute_check(result: Result) -> list[Check]:
    """Fail an absolute index if the catches, or the other priors, have pulled the biomass far from it."""
    spreads = absolute_spreads(result.data, result.options)
    sizes = {name: _biomass_over_index(result, name) for name in spreads}
    if not (far := [name for name in spreads if abs(np.log(sizes[name])) > _CONFLICT * spreads[name]]):
        return []
    message = (
        f"The fitted biomass is {listing(f'{rounded(sizes[name], 2)} times {name}' for name in far)}, which is said "
        "to be absolute. No stock of that size fits the catches and the priors, so the status is a compromise. "
        "Check the index's unit, and whether it covers the whole stock. To set it free, "
    )
    others = tuple(f"{name}={spread:g}" for name, spread in spreads.items() if name not in far)
    freed = Advice("take it out of --absolute.", ({ABSOLUTE.name: others or None},))
    return [Check("plausibility", "absolute-index", False, message + freed)]
