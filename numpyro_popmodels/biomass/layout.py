"""Lay the surplus-production model out for a data set, with priors that scale with it."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, unknown
from ..engine.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.priors import FIXED, Prior, prior
from .data import Fishery

SHAPES = {"schaefer": 1.0, "fox": 0.0, "pella-tomlinson": None}
_LARGE_PROCESS_ERROR = 0.2


class Records(NamedTuple):
    """Padded to T years and I indices. `indices`, their `logs`, the known `variances` and `present` are (I, T)."""

    catch: Any
    active: Any
    indices: Any
    logs: Any
    variances: Any
    present: Any
    anchor: Any
    before_indices: Any


def index_units(data: Fishery, options: Any) -> np.ndarray:
    """What each index is divided by before it is fitted, (I,)."""
    seen = np.isfinite(data.indices).sum(1)
    means = np.where(seen, np.nansum(data.indices, 1) / np.maximum(seen, 1), 1.0)
    return means if options["index_scale"] == "mean" else np.ones(len(means))


def known_variances(data: Fishery, options: Any) -> np.ndarray:
    """The observation variance that is not estimated, (I, T)."""
    return np.nan_to_num(data.se) ** 2 + options["added_error"] ** 2


def _median(chosen: Prior | None, otherwise: float) -> float:
    if chosen is None or chosen.custom is not None or any(map(np.ndim, chosen.args)):
        return otherwise
    if chosen.family == FIXED:
        return abs(chosen.args[0]) ** (1 / chosen.power) if chosen.args[0] else otherwise
    usable = chosen.within(0.0, np.inf)
    return float(usable.quantile(0.5)) if usable.is_continuous and usable.mass() > 0 else otherwise


def setup(data: Fishery, request: Request) -> Setup:
    """Lay out `surplus-production`."""
    options, present = request.options, np.isfinite(data.indices)
    for name in options["share"]:
        if name not in ("q", "sigma_obs"):
            raise unknown("parameter to share", name, ("q", "sigma_obs"))
    if len(data.years) < 2 or present.sum() < 2:
        raise InputError(
            f"{data.source} has {present.sum()} index value(s) in {len(data.years)} year(s). Give at least two of each."
        )
    years = Axis.of("year", data.years, request.size(max(len(data.years), data.span), least=16))
    named = Axis.of("index", data.names, request.size(len(data.names), least=1))
    indices, variances = data.indices / index_units(data, options)[:, None], known_variances(data, options)
    records = Records(
        catch=pad(data.catch, years.size).astype(float),
        active=np.arange(years.size) < len(data.years),
        indices=pad(np.where(present, indices, 1.0), named.size, years.size, fill=1.0),
        logs=pad(np.log(np.where(present, indices, 1.0)), named.size, years.size),
        variances=pad(variances, named.size, years.size),
        present=pad(present, named.size, years.size),
        anchor=np.full(years.size, -0.25),
        before_indices=np.arange(years.size) < present.any(0).argmax(),
    )
    # The start is a stock large enough to be valid, however small the prior would have it.
    largest = data.catch.max() or 1.0
    start = max(15 * largest, _median(request.priors.get("K"), 0.0) if "K" in request.priors else 0.0)
    level = records.logs.sum(1)[: len(indices)] / np.maximum(present.sum(1), 1)
    by_index = {name: () if name in options["share"] else (named,) for name in ("q", "sigma_obs")}
    level = level if by_index["q"] else level.mean()
    noise = _median(request.priors.get("sigma_process"), 0.08)
    parameters = [
        Parameter("K", prior("LogNormal", np.log(8 * largest), 0.85), start, spread=0.3),
        Parameter("r", prior("LogNormal", np.log(0.3), 0.7), _median(request.priors.get("r"), 0.3), spread=0.3),
        *[Parameter("shape", prior("LogNormal", 0, 0.6), 1.0, spread=0.3)] * (SHAPES[options["curve"]] is None),
        Parameter("psi", prior("LogNormal", np.log(0.9), 0.25), 0.9, spread=0.1),
        Parameter("sigma_process", prior("LogNormal", np.log(0.07), 0.5), noise, spread=0.3),
        Parameter(
            "q",
            prior("LogNormal", level - np.log(5 * largest), 5),
            np.exp(level) / (0.7 * start),
            axes=by_index["q"],
            spread=0.2,
        ),
        Parameter(
            "sigma_obs",
            prior("Gamma", 2, 8),
            0.25,
            axes=by_index["sigma_obs"],
            closed=bool((variances[present] > 0).all()),
            spread=0.4,
        ),
    ]
    quantities = [Quantity("MSY", judged=True), *map(Quantity, ("Bmsy", "Hmsy", "Bmsy_K"))]
    quantities += [Quantity(name, (years,), judged=name == "B_Bmsy") for name in ("B", "B_K", "B_Bmsy", "H_Hmsy")]
    forms = ("centred", "guided") if noise > _LARGE_PROCESS_ERROR else ("guided", "centred")
    return Setup(
        records,
        {"shape": SHAPES[options["curve"]]},
        parameters,
        quantities,
        [Site("log_P", records.active)],
        forms=forms,
    )
