"""The settings of the fishery simulator, and the step from its arrays to typed data."""

from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.options import POSITIVE, PROBABILITY, Option, number, several
from ..engine.record import Lazy, Simulator
from ..tables.series import MAX_STEPS
from .data import Fishery
from .layout import SHAPES

_SPREAD = number(0, 5)


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    catch, shape = settings["catch"], SHAPES[settings["curve"]]
    count = settings["indices"] or max(len(settings["q"]), len(settings["sigma_obs"]))
    values = {
        name: np.asarray(settings[name], dtype=float)
        for name in ("K", "r", "psi", "sigma_process", "se", "missing", "attempts")
    }
    for name in ("q", "sigma_obs"):
        if len(settings[name]) not in (1, count):
            raise InputError(f"{name} has {len(settings[name])} values for {count} indices. Give one, or one for each.")
        values[name] = np.resize(np.array(settings[name], dtype=float), count)
    # Without given catches, a fishery that builds up past MSY and is then cut back, in units of MSY.
    pattern = np.interp(np.linspace(0, 1, settings["years"]), [0, 0.35, 0.55, 0.7, 1], [0.1, 1, 1, 0.45, 0.5])
    pattern *= settings["pressure"]
    values |= {"catch": np.array(catch, dtype=float) if catch else pattern, "in_msy": np.asarray(not catch)}
    return None, values | {"shape": np.asarray(settings["shape"] if shape is None else shape)}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Fishery, dict[str, Any]]:
    if not drawn["survived"]:
        raise InputError(
            "The simulated stock could not yield its catches. Lower the pressure, the catch or sigma_process."
        )
    values = _plan(settings)[1]
    names = [
        name
        for name in ("K", "r", "shape", "psi", "sigma_process", "q", "sigma_obs")
        if name != "shape" or SHAPES[settings["curve"]] is None
    ]
    data = Fishery(
        years=settings["first_year"] + np.arange(len(drawn["catch"])),
        catch=drawn["catch"],
        names=tuple(f"index{number + 1}" for number in range(len(values["q"]))),
        indices=drawn["indices"],
        se=0 * drawn["indices"] + settings["se"],
    )
    return data, {name: values[name] for name in names} | drawn["truth"]


SIMULATOR = Simulator(
    (
        Option("curve", "production curve", default="schaefer", choices=tuple(SHAPES)),
        Option("years", "length of the series", number(2, MAX_STEPS, whole=True), 40),
        Option("first_year", "label of the first year", number(-(10**6), 10**6, whole=True), 1),
        Option("K", "carrying capacity", POSITIVE, 100_000.0),
        Option("r", "intrinsic growth rate", POSITIVE, 0.4),
        Option("shape", "shape of pella-tomlinson", POSITIVE, 0.5),
        Option("psi", "median of B/K in the first year", POSITIVE, 0.9),
        Option("sigma_process", "process error", _SPREAD, 0.05),
        Option("indices", "number of indices (as many as q has)", number(1, 200, whole=True)),
        Option("q", "catchability of each index", several(POSITIVE), (1e-3,)),
        Option("sigma_obs", "observation error of each index", several(_SPREAD), (0.15,)),
        Option("se", "known error of every index value", _SPREAD, 0.0),
        Option("missing", "probability that an index value is missing", PROBABILITY, 0.0),
        Option("pressure", "peak catch, in units of MSY", number(0, 10, above=True), 1.25),
        Option("catch", "the catches themselves, in place of years and pressure", several(number(0))),
        Option("attempts", "paths to try for one that yields the catches", number(1, 10**4, whole=True), 100),
    ),
    _plan,
    Lazy("biomass.simulator:fishery"),
    _collect,
)
