"""The settings of the counts simulators, and the step from their arrays to typed data."""

from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.options import POSITIVE, PROBABILITY, Option, number
from ..engine.record import Lazy, Simulator
from ..tables.series import MAX_STEPS
from .data import Counts, Resightings
from .layout import CURVES

_SPREAD = number(0, 10)


def _settings(curve: str, years: int, r: float, k: float, error: Option, *more: Option) -> tuple[Option, ...]:
    return (
        Option("curve", "growth curve", default=curve, choices=tuple(CURVES)),
        Option("years", "length of the series", number(2, MAX_STEPS, whole=True), years),
        Option("first_year", "label of the first year", number(-(10**6), 10**6, whole=True), 1),
        Option("burn_in", "steps discarded before the series", number(0, 10**6, whole=True), 0),
        Option("r", "growth rate", number(-10, 10), r),
        Option("lambda", "growth factor of beverton-holt", number(1), 2.0),
        Option("K", "carrying capacity", POSITIVE, k),
        Option("shape", "shape of richards and generalised-logistic", number(-10, 100), 1.0),
        Option("N0", "first abundance (0.3 K)", POSITIVE),
        Option(
            "start", "equilibrium draws the first abundance about K", default="free", choices=("free", "equilibrium")
        ),
        error,
        *more,
    )


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    numbers = {
        name: np.asarray(value, dtype=float) for name, value in settings.items() if isinstance(value, int | float)
    }
    at_rest = settings["start"] == "equilibrium"
    numbers["N0"] = np.asarray(settings["K"] if at_rest else settings["N0"] or 0.3 * settings["K"])
    numbers["sigma"] = numbers["sigma_process" if "sigma_process" in numbers else "sigma"]
    numbers["first_sigma"] = numbers["sigma"] * at_rest
    return (settings["curve"], settings["years"], settings["burn_in"], settings.get("observation")), numbers


def _truth(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
    if not ((drawn["N"] > 0) & (drawn["N"] < 1e15)).all():
        raise InputError(
            "The simulated population vanished or grew past 1e15. Use a smaller r or error, or fewer years."
        )
    names = [
        *CURVES[settings["curve"]],
        "sigma",
        "sigma_process",
        *["sigma_obs"] * (settings.get("observation") == "lognormal"),
    ]
    truth = {name: settings[name] for name in names if name in settings} | {"N": drawn["N"]}
    truth |= {"N0": drawn["N"][0]} if "sigma_process" in settings else {}
    return settings["first_year"] + np.arange(settings["years"]), truth | {
        name: drawn[name] for name in drawn.keys() & {"MSY"}
    }


def _collect_counts(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Counts, dict[str, Any]]:
    years, truth = _truth(drawn, settings)
    errors = drawn["counts"] * (settings.get("cv") or np.nan)
    return Counts(years=years, counts=drawn["counts"], se=errors), truth


def _collect_resightings(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Resightings, dict[str, Any]]:
    years, truth = _truth(drawn, settings)
    seen, resighted = drawn["seen"].astype(np.int64), drawn["resighted"].astype(np.int64)
    return Resightings(
        years=years, seen=seen, resighted=resighted, marked=np.cumsum(seen - resighted) - (seen - resighted)
    ), truth


_MISSING = Option("missing", "probability that a year, other than the first, has no count", PROBABILITY, 0.0)
_COUNTS = Lazy("counts.simulators:counts")

GROWTH = Simulator(
    _settings("richards", 100, 0.7, 9000.0, Option("sigma", "process error", _SPREAD, 0.35), _MISSING),
    _plan,
    _COUNTS,
    _collect_counts,
)
STATE_SPACE = Simulator(
    _settings(
        "gompertz",
        30,
        0.4,
        1000.0,
        Option("sigma_process", "process error", _SPREAD, 0.15),
        Option("sigma_obs", "observation error", _SPREAD, 0.1),
        Option("cv", "known coefficient of variation of each count, written as its se", _SPREAD, 0.0),
        Option("observation", "how counts err", default="lognormal", choices=("lognormal", "poisson")),
        _MISSING,
    ),
    _plan,
    _COUNTS,
    _collect_counts,
)
MARK_RESIGHT = Simulator(
    _settings(
        "generalised-logistic",
        15,
        0.2,
        10000.0,
        Option("sigma_process", "process error", _SPREAD, 0.1),
        Option("p", "probability that an animal is seen in a year", PROBABILITY, 0.05),
        Option("seen", "animals seen each year, in place of p", number(0, whole=True), 0),
        Option("mark_survival", "yearly survival of marked animals", PROBABILITY, 1.0),
        Option("observation", "how animals are drawn", default="binomial", choices=("binomial", "hypergeometric")),
    ),
    _plan,
    Lazy("counts.simulators:resightings"),
    _collect_resightings,
)
