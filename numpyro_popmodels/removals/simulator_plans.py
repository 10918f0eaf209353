"""The settings of the removal simulators, and the step from their arrays to typed data."""

from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.options import POSITIVE, Option, number, several
from ..engine.record import Lazy, Simulator
from ..tables.series import MAX_STEPS
from .data import AgeTable, Removals

_SPREAD = number(0, 10)
_SEASON = Option("season", "fraction of each period that is fished", several(number(0, 1, above=True)), (1.0,))


def _each(settings: dict[str, Any], name: str, length: int) -> np.ndarray:
    if len(settings[name]) not in (1, length):
        raise InputError(f"{name} has {len(settings[name])} values. Give one, or {length}.")
    return np.resize(np.array(settings[name], dtype=float), length)


def _effort(settings: dict[str, Any], length: int, level: float) -> np.ndarray:
    """The given effort, or one that swings between 0.4 and 1.6 times a level."""
    if settings["effort"] is None:
        return np.round(level * (1 + 0.6 * np.sin(2.1 * np.arange(length))), 1)
    return _each(settings, "effort", length)


def _plan_depletion(settings: dict[str, Any]) -> tuple[Any, Any]:
    lengths = [len(settings[name] or ()) for name in ("effort", "duration", "season")]
    periods = settings["periods"] or (max(lengths) if max(lengths) > 1 else 12)
    values = {name: np.asarray(settings[name], dtype=float) for name in ("N", "q", "M", "sigma")}
    values |= {name: _each(settings, name, periods) for name in ("duration", "season")}
    return settings["observation"] == "lognormal", values | {"effort": _effort(settings, periods, 10)}


def _collect_depletion(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Removals, dict[str, Any]]:
    lognormal, values = _plan_depletion(settings)
    design = {name: values[name] for name in ("effort", "duration", "season")}
    truth = {name: settings[name] for name in ("N", "q", "M", *["sigma"] * lognormal)} | {
        "remaining": drawn["remaining"]
    }
    return Removals(periods=np.arange(1, len(drawn["catch"]) + 1), catch=drawn["catch"], **design), truth


def _plan_ages(settings: dict[str, Any]) -> tuple[Any, Any]:
    years, ages = settings["years"], settings["ages"]
    values = {
        name: np.asarray(settings[name], dtype=float)
        for name in ("q", "M", "recruits", "sigma_recruits", "sigma_delta")
    }
    values |= {name: _each(settings, name, ages) for name in ("delta", "selectivity", "sigma")}
    values |= {"effort": _effort(settings, years, 1000), "season": _each(settings, "season", years)}
    values["N_cohort"] = _each(settings | {"N_cohort": settings["N_cohort"] or (np.nan,)}, "N_cohort", years + ages - 1)
    if values["delta"][-1] or (values["q"] + values["delta"] <= 0).any():
        raise InputError("delta must be 0 for the oldest age, and leave every q + delta above zero. Correct it.")
    return settings["deaths"] == "random", values


def _collect_ages(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[AgeTable, dict[str, Any]]:
    values = _plan_ages(settings)[1]
    data = AgeTable(
        years=settings["first_year"] + np.arange(settings["years"]),
        ages=settings["first_age"] + np.arange(settings["ages"]),
        catch=drawn["catch"],
        **{name: values[name] for name in ("effort", "season", "selectivity")},
    )
    truth = {"M": settings["M"], "q": settings["q"], "sigma": np.squeeze(settings["sigma"])} | drawn["truth"]
    return data, truth | {"N_cohort": truth["N"].ravel()[np.unique(data._births, return_index=True)[1]]}


DEPLETION = Simulator(
    (
        Option("N", "animals at the start", number(1, 1e15), 2000.0),
        Option("q", "catchability", POSITIVE, 0.01),
        Option("M", "natural mortality per unit of time", number(0), 0.0),
        Option("periods", "number of periods (12, or as many as the lists imply)", number(2, MAX_STEPS, whole=True)),
        Option("effort", "effort in each period (4 to 16)", several(number(0))),
        Option("duration", "length of each period", several(POSITIVE), (1.0,)),
        _SEASON,
        Option("observation", "how catches err", default="multinomial", choices=("multinomial", "lognormal")),
        Option("sigma", "lognormal error", _SPREAD, 0.2),
    ),
    _plan_depletion,
    Lazy("removals.simulators:depletion"),
    _collect_depletion,
)
CATCH_AT_AGE = Simulator(
    (
        Option("years", "number of years", number(2, 1000, whole=True), 12),
        Option("ages", "number of ages", number(2, 100, whole=True), 8),
        Option("first_year", "label of the first year", number(-(10**6), 10**6, whole=True), 2001),
        Option("first_age", "the youngest age", number(0, 500, whole=True), 3),
        Option("M", "natural mortality", number(0), 0.25),
        Option("q", "catchability of the oldest age", POSITIVE, 3e-4),
        Option("delta", "what each age adds to q", several(number()), (0.0,)),
        Option("sigma_delta", "spread of further random age effects on log catchability", _SPREAD, 0.0),
        Option("selectivity", "known selectivity of each age", several(POSITIVE), (1.0,)),
        Option("effort", "effort in each year (400 to 1,600)", several(number(0))),
        _SEASON,
        Option("recruits", "median size of a cohort at the youngest age", POSITIVE, 1e6),
        Option("sigma_recruits", "its spread on the log scale", _SPREAD, 0.5),
        Option(
            "N_cohort", "each cohort's size on first appearing, oldest first, in place of recruits", several(POSITIVE)
        ),
        Option("sigma", "lognormal error of the catches, common or by age", several(_SPREAD), (0.2,)),
        Option(
            "deaths",
            "random deaths and captures, or their expected numbers",
            default="random",
            choices=("random", "expected"),
        ),
    ),
    _plan_ages,
    Lazy("removals.simulators:catch_at_age"),
    _collect_ages,
)
