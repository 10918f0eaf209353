"""Simulate a stock, its catches and its indices."""

from typing import Any, get_args

import numpy as np

from .._errors import InputError
from ..engine.lazy import Array, PRNGKey, jax, jnp
from ..engine.record import Simulator
from ..engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from ..tables.series import MAX_STEPS
from .data import Fishery
from .indices import Observation
from .production import EMPTY, LOWEST_SHAPE, SHAPES, multiplier, next_log_p, reference_points

_SPREAD = number(0, 5)
_BY_INDEX = ("q", "sigma_obs", "timing")


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    catch, shape = settings["catch"], SHAPES[settings["curve"]]
    count = settings["indices"] or max(len(settings[name]) for name in _BY_INDEX)
    values = {
        name: np.asarray(settings[name], dtype=float)
        for name in ("K", "r", "psi", "sigma_process", "se", "missing", "attempts", "catch_error", "nu")
    }
    for name in _BY_INDEX:
        if len(settings[name]) not in (1, count):
            raise InputError(f"{name} has {len(settings[name])} values for {count} indices. Give one, or one for each.")
        values[name] = np.resize(np.array(settings[name], dtype=float), count)
    # Without given catches, a fishery that builds up past MSY and is then cut back, in units of MSY.
    pattern = np.interp(np.linspace(0, 1, settings["years"]), [0, 0.35, 0.55, 0.7, 1], [0.1, 1, 1, 0.45, 0.5])
    pattern *= settings["pressure"]
    values |= {"catch": np.array(catch, dtype=float) if catch else pattern, "in_msy": np.asarray(not catch)}
    return settings["observation"], values | {"shape": np.asarray(settings["shape"] if shape is None else shape)}


def _draw(observation: Observation, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Draw paths until one yields every catch, since the model gives any other no probability."""
    keys, r, shape, capacity = jax.random.split(key, 3), values["r"], values["shape"], values["K"]
    points = reference_points(r, capacity, shape)
    recorded, more = (
        values["catch"] * jnp.where(values["in_msy"], points["MSY"], 1.0),
        jax.random.split(jax.random.fold_in(key, 7), 3),
    )
    catch = recorded * jnp.exp(values["catch_error"] * jax.random.normal(more[0], recorded.shape))

    def year(mean: Array, at: tuple[Array, Array]) -> tuple[Any, Any]:
        log_p = mean + values["sigma_process"] * at[1]
        return next_log_p(log_p, at[0], r, shape), log_p

    def attempt(state: tuple[int, Array, Array]) -> tuple[Any, ...]:
        noise = jax.random.normal(jax.random.fold_in(keys[0], state[0]), catch.shape)
        log_p = jax.lax.scan(year, jnp.log(values["psi"]), (catch / capacity, noise))[1]
        return state[0] + 1, log_p, (multiplier(log_p, catch / capacity, r, shape) > EMPTY).all()

    start = (0, jnp.zeros_like(catch), jnp.asarray(False))
    log_p, survived = jax.lax.while_loop(lambda state: ~state[2] & (state[0] < values["attempts"]), attempt, start)[1:]
    biomass, size = capacity * jnp.exp(log_p), (len(values["q"]), len(catch))
    errors = jnp.hypot(values["sigma_obs"], values["se"])[:, None] * jax.random.normal(keys[1], size)
    if observation == "student-t":
        errors /= jnp.sqrt(jax.random.chisquare(more[1], values["nu"], size) / values["nu"])
    after = next_log_p(log_p[-1], catch[-1] / capacity, r, shape) + values["sigma_process"] * jax.random.normal(more[2])
    errors += values["timing"][:, None] * jnp.diff(jnp.append(log_p, after))
    indices = jnp.where(
        jax.random.bernoulli(keys[2], values["missing"], size),
        jnp.nan,
        values["q"][:, None] * biomass * jnp.exp(errors),
    )
    truth = points | {"B": biomass, "B_Bmsy": biomass / points["Bmsy"], "H_Hmsy": catch / biomass / points["Hmsy"]}
    return {"catch": recorded, "C": catch, "indices": indices, "survived": survived, "truth": truth}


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
        timing=np.outer(values["timing"], np.ones(len(drawn["catch"]))) if values["timing"].any() else None,
    )
    true_catch = {"C": drawn["C"]} if settings["catch_error"] else {}
    return data, {name: values[name] for name in names} | drawn["truth"] | true_catch


SIMULATOR = Simulator(
    (
        Option("curve", "production curve", default="schaefer", choices=tuple(SHAPES)),
        Option("years", "length of the series", number(2, MAX_STEPS, whole=True), 40),
        Option("first_year", "label of the first year", number(-(10**6), 10**6, whole=True), 1),
        Option("K", "carrying capacity", POSITIVE, 100_000.0),
        Option("r", "intrinsic growth rate", POSITIVE, 0.4),
        Option("shape", "shape of pella-tomlinson", number(LOWEST_SHAPE, above=True), 0.5),
        Option("psi", "median of B/K in the first year", POSITIVE, 0.9),
        Option("sigma_process", "process error", _SPREAD, 0.05),
        Option("indices", "number of indices (as many as q has)", number(1, 200, whole=True)),
        Option("q", "catchability of each index", several(POSITIVE), (1e-3,)),
        Option("sigma_obs", "observation error of each index", several(_SPREAD), (0.15,)),
        Option("se", "known error of every index value", _SPREAD, 0.0),
        Option("timing", "when in the year each index is taken", several(PROBABILITY), (0.0,)),
        Option("observation", "how log indices err", default="lognormal", choices=get_args(Observation)),
        Option("nu", "degrees of freedom of student-t", number(1), 4.0),
        Option("catch_error", "log-scale error of the true catch about the recorded one", _SPREAD, 0.0),
        Option("missing", "probability that an index value is missing", PROBABILITY, 0.0),
        Option("pressure", "peak catch, in units of MSY", number(0, 10, above=True), 1.25),
        Option("catch", "the catches themselves, in place of years and pressure", several(number(0))),
        Option("attempts", "paths to try for one that yields the catches", number(1, 10**4, whole=True), 100),
    ),
    _plan,
    _draw,
    _collect,
    carried=("curve", "observation", "catch_error"),
)
