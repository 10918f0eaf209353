"""A stock assessment laid out for one data set: its arrays, its parameters and their default priors."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError, how_many
from ..engine.lazy import Array
from ..engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.spec.priors import FIXED, Prior, prior
from .absolute import absolute_priors, absolute_warnings
from .by_index import SHARED, leaders
from .catches import catches_of
from .data import Fishery
from .indices import index_units, known_variances
from .knowledge import Belief, resilience_prior, status_priors
from .production import LOWEST_SHAPE, SHAPES

_LARGE_PROCESS_ERROR = 0.2
# By edition of the defaults. Most series begin long after their fishery did, so the stock may start at any level.
_PSI = {1: prior("LogNormal", np.log(0.9), 0.25), 2: prior("LogNormal", -1.05, 0.9, high=1.1)}


class Records(NamedTuple):
    """A fishery's arrays, padded to T years and I indices.

    The path has a state for each year, and one more if an index may see it.

    Attributes:
        catch: Each year's median catch, and `catch_root` a root of the covariance of the logs, if any is uncertain.
        active: Whether each state is not padding. Also by state are `anchor`, a rough log P; `before_indices`; and
            `yields`, whether the stock must yield the catch.
        indices: (I, T), as are their `logs`, known `variances`, `present`, any `timing`, and `trust`, which is
            the weight that a value has in guiding the sampler.
        leaders: By parameter that is shared within sets, the index whose value each takes.
    """

    catch: Array
    active: Array
    indices: Array
    logs: Array
    variances: Array
    present: Array
    anchor: Array
    before_indices: Array
    yields: Array
    catch_root: Array | None
    timing: Array | None
    trust: Array | None
    leaders: dict[str, Array]
    beliefs: dict[str, Belief]


def _refuse_unsuitable(data: Fishery, request: Request, has_belief: bool) -> None:
    values, options = int(np.isfinite(data.indices).sum()), request.options
    if not data.names and not has_belief:
        raise InputError(
            f"{data.source} has no abundance index. Add a column of an index or of effort, or give --index FILE. To "
            "fit the catches alone, say what you know of the stock's status in some year, as in "
            f"--prior 'B_K[{data._times[-1]}]=LogNormal(-0.9,0.3)'."
        )
    if len(data.years) < 2 or (values < 2 and not has_belief):
        raise InputError(
            f"{data.source} has {how_many(values, 'index value')} in {how_many(len(data.years), 'year')}. Give at "
            "least two of each."
        )
    for name in ("share", "added_error", "creep", "absolute"):
        if options[name] and not data.names:
            raise InputError(f"{name} has no effect without an index. Drop it.")
    for name, places in leaders(options["share"], data.names).items():
        for index, leader in zip(data.names, places):
            if f"{name}[{index}]" in request.keys and index != data.names[leader]:
                raise InputError(f"{index} shares its {name}. Give the prior for {name}[{data.names[leader]}].")


def _trust(logs: np.ndarray) -> np.ndarray:
    """The weight that Student's t would give each value of an index, were the path the running median of them."""
    weights, seen = np.ones(len(logs)), np.isfinite(logs)
    if seen.sum() >= 5:
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(logs[seen], 2, "reflect"), 5)
        scale = max(np.median(np.abs(np.diff(logs[seen]))), 0.02)
        weights[seen] = np.minimum(5 / (4 + ((logs[seen] - np.median(windows, 1)) / scale) ** 2), 1.0)
    return weights


def _records(data: Fishery, request: Request, years: Axis, named: Axis, beliefs: dict[str, Belief]) -> Records:
    options, present, count = request.options, np.isfinite(data.indices), len(data.years)
    indices, catches = data.indices / index_units(data, options), catches_of(data, options["catch_error"])
    timing = data._timing * present
    ahead = int(timing[:, -1].any())
    states = np.arange(years.size + (bool(timing.any()) if request.padded else ahead))

    def laid(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        return pad(values, named.size, years.size, fill=fill)

    return Records(
        catch=pad(catches.medians, years.size).astype(float),
        active=states < count + ahead,
        indices=laid(np.where(present, indices, 1.0), 1.0),
        logs=laid(np.log(np.where(present, indices, 1.0))),
        variances=laid(known_variances(data, options)),
        present=laid(present),
        anchor=np.full(len(states), -0.25),
        before_indices=states < present.any(0).argmax(),
        # A last catch that is only a guess is no evidence that the stock could yield it.
        yields=1.0 * (states < count - (np.isnan(data.catch[-1]) and not ahead)),
        catch_root=pad(catches.root, *[years.size] * catches.root.ndim) if catches.uncertain.any() else None,
        timing=laid(timing) if timing.any() else None,
        trust=laid(np.array(list(map(_trust, np.log(indices)))))
        if options["observation"] == "student-t" and data.names
        else None,
        leaders={name: pad(each, named.size) for name, each in leaders(options["share"], data.names).items()},
        beliefs=beliefs,
    )


def setup(data: Fishery, request: Request) -> Setup:
    """Refuse what cannot be fitted, and lay out the rest."""
    options = request.options
    years = Axis.of("year", data._times, request.size(max(len(data.years), data.span), least=16))
    named = Axis.of("index", data.names, request.size(len(data.names), least=1))
    of_status, beliefs = status_priors(data, request, years)
    _refuse_unsuitable(data, request, bool(beliefs))
    records, resilience = _records(data, request, years, named, beliefs), resilience_prior(request)
    # The start is a stock large enough to be valid, however small the prior would have it.
    largest = np.nanmax(data.catch) or 1.0
    start = max(15 * largest, _median(request.priors.get("K"), 0.0) if "K" in request.priors else 0.0)
    noise = _median(request.priors.get("sigma_process"), 0.08)
    parameters = [
        Parameter("K", prior("LogNormal", np.log(8 * largest), 0.85), start, spread=0.3),
        Parameter(
            "r",
            resilience or prior("LogNormal", np.log(0.3), 0.7),
            _median(resilience or request.priors.get("r"), 0.3),
            spread=0.3,
        ),
        *([_shape(request.priors.get("shape"))] if SHAPES[options["curve"]] is None else []),
        Parameter("psi", _PSI[request.defaults], 0.9, spread=0.1),
        Parameter("sigma_process", prior("LogNormal", np.log(0.07), 0.5), noise, spread=0.3),
        *(_of_indices(data, request, records, named, largest, start) if data.names else []),
        *of_status,
    ]
    quantities = [Quantity("MSY", judged=True), *map(Quantity, ("Bmsy", "Hmsy", "Bmsy_K"))]
    quantities += [Quantity(name, (years,), judged=name == "B_Bmsy") for name in ("B", "B_K", "B_Bmsy", "H_Hmsy")]
    latents, states = [Site("log_P", np.asarray(records.active))], int(np.sum(records.active))
    if records.catch_root is not None:
        quantities += [Quantity("C", (years,)), Quantity("_catch_errors", (years,))]
        latents.append(Site("_catch_errors", pad(catches_of(data, options["catch_error"]).uncertain, years.size)))
    if states > len(data.years):
        quantities.append(Quantity("_log_P", (Axis.of("state", range(states), len(records.active)),)))
    in_order = ("centred", "guided") if noise > _LARGE_PROCESS_ERROR or not data.names else ("guided", "centred")
    return Setup(
        records,
        {"shape": SHAPES[options["curve"]], "looks_ahead": states > len(data.years)},
        parameters,
        quantities,
        latents,
        absolute_warnings(data, options),
        parameterisations=in_order,
        priors=absolute_priors(data, request),
    )


def _shape(chosen: Prior | None) -> Parameter:
    """The curve's shape. It is positive, unless it is fixed otherwise or its prior names a lower limit below zero."""
    reaches_below = chosen is not None and chosen.power == 1 and -np.inf < np.min(chosen.named_low) <= 0
    return Parameter("shape", prior("LogNormal", 0, 0.6), 1.0, LOWEST_SHAPE if reaches_below else 0.0, spread=0.3)


def _of_indices(
    data: Fishery, request: Request, records: Records, named: Axis, largest: float, start: float
) -> list[Parameter]:
    """Catchability and observation error, given the largest catch and the K from which the chains start."""
    options, present, count = request.options, np.isfinite(data.indices), len(data.names)
    level = np.asarray(records.logs).sum(1)[:count] / np.maximum(present.sum(1), 1)
    level = np.where(present.any(1), level, level[present.any(1)].mean() if present.any() else 0.0)
    axes = {name: () if name in options["share"] else (named,) for name in SHARED}
    level = level if axes["q"] else level.mean()
    # An index that shares another's parameter has its own held fixed, and the model function copies the value.
    held = {name: np.where(each[:count] == np.arange(count), np.nan, 1.0) for name, each in records.leaders.items()}
    exact = bool((known_variances(data, options)[present] > 0).all())
    found = [
        Parameter(
            "q",
            prior("LogNormal", level - np.log(5 * largest), 5),
            np.exp(level) / (0.7 * start),
            axes=axes["q"],
            known=held.get("q"),
            spread=0.2,
        ),
        Parameter(
            "sigma_obs",
            prior("Gamma", 2, 8),
            0.25,
            axes=axes["sigma_obs"],
            closed=exact,
            known=held.get("sigma_obs"),
            spread=0.4,
        ),
    ]
    return found + [Parameter("nu", prior(FIXED, 4), 6.0, spread=0.3)] * (options["observation"] == "student-t")


def _median(chosen: Prior | None, otherwise: float) -> float:
    if chosen is None or chosen.custom is not None or any(map(np.ndim, chosen.args)):
        return otherwise
    if chosen.family == FIXED:
        return abs(chosen.args[0]) ** (1 / chosen.power) if chosen.args[0] else otherwise
    usable = chosen.within(0.0, np.inf)
    return float(usable.quantile(0.5)) if usable.is_continuous and usable.mass() > 0 else otherwise
