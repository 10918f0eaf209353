"""What is known of a stock beforehand: its resilience, and its status in some year."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import InputError, quoted
from ..engine.lazy import Array
from ..engine.results.result import Result
from ..engine.spec.choices import without_power
from ..engine.spec.parameters import Axis, Parameter, Request, pad
from ..engine.spec.priors import CUSTOM, FIXED, Prior, from_range, prior
from .data import Fishery

STATUS = ("B_K", "B_Bmsy", "H_Hmsy")  # the ratios, each of which may have a prior in some year
RESILIENCE = {"very-low": (0.015, 0.1), "low": (0.05, 0.5), "medium": (0.2, 0.8), "high": (0.6, 1.5)}  # r, as in CMSY
# The official values that CMSY's table of stocks holds beside its priors.
CMSY_REFERENCE_POINTS = (
    "fmsy",
    "flim",
    "fpa",
    "fofl",
    "lastf",
    "blim",
    "bpa",
    "bmsy",
    "b40",
    "msy",
    "msybtrigger",
    "ssb",
)


class Belief(NamedTuple):
    """For each year, the mean and the precision of the log of a status under its prior; 0 where it has none."""

    value: Array
    precision: Array


def status_priors(data: Fishery, request: Request, years: Axis) -> tuple[list[Parameter], dict[str, Belief]]:
    """The quantities that have a prior in some year, and roughly what those say."""
    labels, found = [str(label) for label in years.labels], dict[str, np.ndarray]()
    places = {"first": 0, "last": len(labels) - 1} | {label: place for place, label in enumerate(labels)}
    for key, given in request.choices:
        name, _, index = without_power(key).removesuffix("]").partition("[")
        if name not in STATUS:
            continue
        if index.strip() not in places:
            cause = f"{key} is for a year outside the data" if index else f"{key} needs a year"
            raise InputError(
                f"The prior for {cause}, which run from {labels[0]} to {labels[-1]}. Give one of those, as in "
                f"{name}[{labels[-1]}]."
            )
        if given.family == FIXED:
            raise InputError(f"{key} follows from the parameters, and cannot be fixed. Give it a narrow LogNormal.")
        place = places[index.strip()]
        if name == "H_Hmsy" and data.catch[place] == 0:
            raise InputError(f"Nothing was caught in {labels[place]}, so {key} is 0. Drop its prior.")
        belief = found.setdefault(name, np.full((2, len(labels)), np.nan))
        belief[:, place] = (0.0, 0.0) if given.family == CUSTOM or not given.is_continuous else _on_log_scale(given)
    parameters = [
        Parameter(
            name,
            prior("LogNormal", 0, 1),
            1.0,
            axes=(years,),
            kind="derived",
            known=np.where(np.isnan(each[0]), 1.0, np.nan),
            auxiliary=True,
        )
        for name, each in found.items()
    ]
    return parameters, {name: Belief(*pad(np.nan_to_num(each), years.size)) for name, each in found.items()}


def _on_log_scale(given: Prior) -> tuple[float, float]:
    if not (usable := given.within(0.0, np.inf)).mass() > 1e-6:
        return 0.0, 0.0
    low, middle, high = np.log(usable.quantile(np.array([0.16, 0.5, 0.84])))
    return middle, (2 / (high - low)) ** 2


def resilience_prior(request: Request) -> Prior | None:
    """The prior for r that `resilience` stands for."""
    if not (word := request.options["resilience"]):
        return None
    if "r" in request.priors:
        raise InputError("r has a prior, or a preset, and --resilience sets that too. Keep one.")
    return from_range(*RESILIENCE[word])


def is_catch_only(result: Result) -> bool:
    """Whether a fit has no index."""
    return not np.isfinite(result.data.indices).any()


def from_cmsy(priors: dict[str, Prior], others: Mapping[str, str]) -> dict[str, Prior]:
    """A stock's priors under our names, given those in its row of a table, and the row's other cells."""
    year = others.get("intyr", "").removesuffix(".0")
    names = {"stb": "psi", "intb": f"B_K[{year}]", "endb": "B_K[last]"}
    if "intb" in priors and not year:
        raise InputError("The table of priors has a range for intb, and no year in a column int.yr. Give it.")
    found = {names.get(name, name): each for name, each in priors.items()}
    if "r" not in found and (word := others.get("resilience", "")):
        if (known := "-".join(word.casefold().split())) not in RESILIENCE:
            raise InputError(f"The resilience {quoted(word)} is none of {', '.join(RESILIENCE)}. Correct it.")
        found["r"] = from_range(*RESILIENCE[known])
    return found
