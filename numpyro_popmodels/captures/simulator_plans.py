"""The settings of the capture simulators, and the step from their arrays to typed data."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.options import POSITIVE, PROBABILITY, Option, number, several
from ..engine.parameters import capacity
from ..engine.record import Lazy, Simulator
from .data import MAX_OCCASIONS, MAX_REGIONS, Captures, tallied
from .places import with_edges

_MAX_CELLS = 200_000_000
_CHANCES = several(PROBABILITY)
_COMMON = (
    Option("occasions", "number of occasions (6, or as many as the lists imply)", number(2, MAX_OCCASIONS, whole=True)),
    Option("entry", "shares entering on each occasion (0.4 on the first, the rest evenly)", _CHANCES),
    Option("phi", "survival per unit of time, one value or one for each interval", _CHANCES, (0.7,)),
    Option("p", "capture probability, one value or one for each occasion", _CHANCES, (0.3,)),
    Option("intervals", "time between occasions", several(POSITIVE), (1.0,)),
    Option("loss", "probability that a captured animal is not released", PROBABILITY, 0.0),
)
_TOTAL = Option("N", "animals ever alive; several values make several groups", several(number(1, whole=True)), (1000,))


def _shares(name: str, values: Any, length: int) -> np.ndarray:
    if len(values) != length or abs(sum(values) - 1) > 1e-6:
        raise InputError(f"{name} has {len(values)} values summing to {sum(values):g}. Give {length} that sum to 1.")
    return np.array(values) / sum(values)


def _rates(settings: dict[str, Any]) -> dict[str, np.ndarray]:
    spans = {"entry": 0, "p": 0, "phi": 1, "intervals": 1}
    implied = [len(settings[name]) + extra for name, extra in spans.items() if len(settings[name] or ()) > 1]
    occasions = settings["occasions"] or (implied[0] if implied else 6)
    entry = settings["entry"] or (0.4, *[0.6 / (occasions - 1)] * (occasions - 1))
    rates = {"entry": _shares("entry", entry, occasions), "loss": np.asarray(settings["loss"])}
    for name in ("p", "phi", "intervals"):
        if len(settings[name]) not in (1, occasions - spans[name]):
            raise InputError(
                f"{name} has {len(settings[name])} values, but there are {occasions} occasions. "
                f"Give one value, or {occasions - spans[name]}."
            )
        rates[name] = np.resize(np.array(settings[name], dtype=float), occasions - spans[name])
    return rates


def _room(animals: float, rates: dict[str, np.ndarray]) -> int:
    if animals * len(rates["entry"]) > _MAX_CELLS:
        raise InputError(
            f"About {animals:,.0f} animals over {len(rates['entry'])} occasions are too many. Simulate fewer."
        )
    return capacity(int(animals), least=1024)


def _plan_plain(settings: dict[str, Any]) -> tuple[Any, Any]:
    if not settings["N"]:
        raise InputError("N is empty. Give the number of animals.")
    rates = _rates(settings)
    return _room(sum(settings["N"]), rates), rates | {"N": np.array(settings["N"])}


def _plan_regional(settings: dict[str, Any]) -> tuple[Any, Any]:
    rates, shape = _rates(settings), (settings["groups"], settings["regions"] + settings["unvisited"])
    expected = np.prod(shape) * np.exp(min(settings["mu"] + settings["sigma"] ** 2 / 2, 50))
    values = {name: np.asarray(settings[name]) for name in ("mu", "sigma", "omega", "visit")}
    values["expected"] = np.asarray(settings["expected"] or 0.0)
    expected = settings["groups"] * settings["expected"] if settings["expected"] else expected
    values["searched"] = np.arange(shape[1]) < settings["regions"]
    return (_room(max(min(3 * expected, 1e6), settings["room"]), rates), shape), rates | values


def _edges(settings: dict[str, Any]) -> np.ndarray:
    if settings["edges"] is None:
        return settings["width"] * np.arange(settings["regions"] + 1.0)
    if len(settings["edges"]) < 3 or (np.diff(settings["edges"]) <= 0).any():
        raise InputError(
            f"The edges {settings['edges']} do not make two or more regions. Give them in increasing order."
        )
    return np.array(settings["edges"], dtype=float)


def _centres(settings: dict[str, Any]) -> np.ndarray:
    widths = np.diff(_edges(settings))
    return _shares("pi", settings["pi"] or widths / widths.sum(), len(widths))


def _plan_spatial(settings: dict[str, Any]) -> tuple[Any, Any]:
    room, values = _plan_plain(settings)
    return room, values | {"edges": _edges(settings), "pi": _centres(settings), "sigma": np.asarray(settings["sigma"])}


def _collect(drawn: dict[str, Any], settings: dict[str, Any], **more: Any) -> tuple[Captures, dict[str, Any]]:
    rates, groups, seen = _rates(settings), len(drawn["truth"]["N"]), drawn["caught"].any(1)
    if not seen.any():
        raise InputError("No animal was caught in this simulation. Raise the abundance or p, or try another seed.")
    caught = drawn["caught"][seen]
    rows = Captures(
        histories=caught,
        counts=np.ones(len(caught), np.int64),
        removed=drawn["removed"][seen],
        unsampled=np.zeros_like(caught),
        intervals=rates["intervals"],
        names=(),
        attributes={"group": (tuple(map(str, range(1, groups + 1))), drawn["group"][seen])} if groups > 1 else {},
        group="group" if groups > 1 else None,
        places=np.where(caught, drawn["places"][seen], -1).astype(np.int16) if "places" in drawn else None,
        **more,
    )
    truth = {name: values.astype(np.int64)[... if groups > 1 else 0] for name, values in drawn["truth"].items()}
    if groups > 1:
        truth |= {"N_total": truth["N"].sum(), "alive_total": truth["alive"].sum(0)}
    truth |= {
        "entry": rates["entry"],
        "phi": rates["phi"],
        "p": rates["p"] if len(settings["p"]) > 1 else rates["p"][0],
    }
    return tallied(rows, lambda row: f"animal {row + 1}"), truth


def _collect_survival(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    data, truth = _collect(drawn, settings)
    return data, {"phi": truth["phi"], "p": truth["p"][1:] if np.ndim(truth["p"]) else truth["p"]}


def _collect_regional(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    names = tuple(f"site{number + 1}" for number in range(len(drawn["visits"])))
    data, truth = _collect(drawn, settings, regions=names, visits=drawn["visits"])
    each = {"mu": drawn["mu"].reshape(np.shape(truth["N"])), "omega": np.full(np.shape(truth["N"]), settings["omega"])}
    return data, truth | each | {"sigma": settings["sigma"]}


def _collect_spatial(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    edges = _edges(settings)
    data, truth = _collect(drawn, settings)
    data = with_edges(replace(data, regions=tuple(map(str, range(1, len(edges))))), edges)
    home_range = np.full(np.shape(truth["N"]), 3.92 * settings["sigma"])
    return data, truth | {"sigma": settings["sigma"], "pi": _centres(settings), "home_range": home_range}


PLAIN = Simulator((_TOTAL, *_COMMON), _plan_plain, Lazy("captures.simulators:plain"), _collect)
SURVIVAL = replace(PLAIN, collect=_collect_survival)
REGIONAL = Simulator(
    (
        Option("regions", "regions that may be visited", number(1, MAX_REGIONS, whole=True), 50),
        Option("unvisited", "further regions, never visited", number(0, MAX_REGIONS, whole=True), 0),
        Option("visit", "probability that a region is visited on an occasion", PROBABILITY, 1.0),
        Option("groups", "number of groups", number(1, 100, whole=True), 1),
        Option("mu", "mean of the log rates", number(-20, 20), 3.0),
        Option("expected", "expected animals in each group, which sets mu from the regions occupied", POSITIVE),
        Option("sigma", "their standard deviation", number(0, 10), 1.0),
        Option("omega", "probability that a region is occupied", PROBABILITY, 0.8),
        *_COMMON,
    ),
    _plan_regional,
    Lazy("captures.simulators:regional"),
    _collect_regional,
)
SPATIAL = Simulator(
    (
        _TOTAL,
        Option("regions", "number of regions", number(2, 1000, whole=True), 18),
        Option("width", "their width", POSITIVE, 30.0),
        Option("edges", "the edges themselves, in place of regions and width", several(number())),
        Option("pi", "share of the centres in each region (in proportion to its width)", _CHANCES),
        Option("sigma", "movement scale", POSITIVE, 30.0),
        *_COMMON,
    ),
    _plan_spatial,
    Lazy("captures.simulators:spatial"),
    _collect_spatial,
)
