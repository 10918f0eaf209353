"""The state-space surplus-production model of a fished stock. With P = B/K, catch C and indices I:

    P[1]   = psi × e^u
    P[t+1] = (P + (r/shape) P (1 − P^shape) − C/K) × e^u      u ~ Normal(0, sigma_process)
    I[i,t] = q[i] × K × P[t] × e^v                            v ~ Normal(0, sqrt(sigma_obs[i]² + se[i,t]²))

A state that cannot yield the recorded catch has no probability.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from .._errors import InputError, unknown
from ..engine.lazy import Array, Numeric, PRNGKey, dist, jax, jnp, numpyro
from ..engine.modelling.arrays import shifted, sum_of_logs
from ..engine.modelling.paths import markov_path, sample_path
from ..engine.modelling.sites import CENTRED_SCALE, BoundModel, observe, report
from ..engine.record import Calibration, Model, Preset, Simulator
from ..engine.results.analysis import Findings, Question, Verb
from ..engine.results.overview import Overview
from ..engine.results.result import Result
from ..engine.results.wording import estimate, rounded
from ..engine.spec.choices import Priors
from ..engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from ..engine.spec.parameters import Axis, Hints, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.spec.priors import FIXED, Prior, prior
from ..tables.files import Source
from ..tables.series import MAX_STEPS
from .advice import PROJECT, RESIDUALS
from .checks import STOCK_CHECKS
from .data import Fishery
from .figures import assessment_figures, kobe_of_all
from .indices import index_pointwise, index_units, known_variances, runs_table
from .learning import LEARNING
from .production import (
    EMPTY,
    SHAPES,
    ProductionCurve,
    multiplier,
    next_log_p,
    reference_points,
    tame_log_p,
    within_walls,
)
from .read import FISHERY
from .refits import CURVES_COMPARED, HINDCAST, RETROSPECTIVE
from .status import quadrants, status_table

IndexScale = Literal["given", "mean"]


def surplus_production(
    data: "Fishery | Source",
    *,
    curve: ProductionCurve = "schaefer",
    share: str | Sequence[str] = (),
    added_error: float = 0.0,
    index_scale: IndexScale | None = None,
    preset: Literal["xavier2018", "meyer-millar1999"] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A stock that grows along a production curve, loses its catches, and is tracked by abundance indices.

    Reports `MSY`, `Bmsy`, `Hmsy`, `Bmsy_K`, and by year `B`, `B_K`, `B_Bmsy` and `H_Hmsy`.

    Args:
        curve: The production curve: of shape 1, of shape 0, or with `shape` estimated.
        share: Which of "q" and "sigma_obs" the indices have in common.
        added_error: A known error added to every index value, in quadrature.
        index_scale: Fit each index as "given" (unless the preset says otherwise), or over its "mean".
        preset: The priors and options of a published analysis.
        **reading: Options of `read_fishery`.
    """
    model = SURPLUS_PRODUCTION.bind(
        data,
        priors,
        curve=curve,
        share=share,
        added_error=added_error,
        index_scale=index_scale,
        preset=preset,
        **reading,
    )
    known, capacity, r = model.arrays, model.draw("K"), model.draw("r")
    shape = model.draw("shape") if model.has("shape") else model.structure.shape
    catch, log_scale = known.catch / capacity, jnp.log(model.draw("q") * capacity).reshape(-1, 1)
    variance = model.draw("sigma_obs").reshape(-1, 1) ** 2 + known.variances
    indices = _Indices(known, log_scale, jnp.where(variance > 0, variance, 1.0))

    log_p = _sample_log_p(model, catch, r, shape, indices.hints())
    yields = (multiplier(log_p, catch, r, shape) > EMPTY) | ~known.active
    numpyro.factor("catches", jnp.where(yields.all(), 0.0, -jnp.inf))
    indices.observe(log_p)

    if model.derive:
        points, level = reference_points(r, capacity, shape), jnp.exp(log_p)
        report(B=capacity * level, B_K=level, B_Bmsy=level / points["Bmsy_K"], H_Hmsy=catch / level / points["Hmsy"])
        report(**points)


class Records(NamedTuple):
    """Padded to T years and I indices. `indices`, their `logs`, the known `variances` and `present` are (I, T)."""

    catch: Array
    active: Array
    indices: Array
    logs: Array
    variances: Array
    present: Array
    anchor: Array
    before_indices: Array


class _Indices:
    """The indices, each lognormal about `log_scale` + log P."""

    def __init__(self, known: Records, log_scale: Array, variance: Array) -> None:
        self.known, self.log_scale, self.variance = known, log_scale, variance
        self.weights = known.present / variance

    def hints(self) -> Hints:
        """What they say of each year's log P."""
        precision, pull = self.weights.sum(0), (self.weights * (self.known.logs - self.log_scale)).sum(0)
        return Hints(pull / jnp.where(precision > 0, precision, 1.0), precision, self.known.anchor)

    def observe(self, log_p: Array) -> None:
        known = self.known

        def total() -> Array:
            squares = (self.weights * (known.logs - self.log_scale - log_p) ** 2).sum()
            return -(squares + sum_of_logs(jnp.where(known.present, self.variance, 1.0))) / 2

        lognormal = dist.LogNormal(self.log_scale + log_p, jnp.sqrt(self.variance), validate_args=False)
        observe("index", lognormal, known.indices, known.present, total)


def _sample_log_p(model: BoundModel, catch: Array, r: Array, shape: Numeric, hints: Hints) -> Array:
    known, sigma = model.arrays, model.draw("sigma_process")

    def centred(offsets: Array) -> tuple[Array, Array]:
        # Until the first index only the process error holds the path, so there its spread is the unit.
        spread = jnp.where(known.before_indices, sigma / 2, CENTRED_SCALE)
        states, slopes = within_walls(known.anchor + spread * offsets, catch, r, shape)
        return states, jnp.where(known.active, slopes, 0.0).sum() + known.before_indices.sum() * jnp.log(sigma)

    step, guide = (partial(each, r=r, shape=shape) for each in (next_log_p, tame_log_p))
    path = markov_path(jnp.log(model.draw("psi")), sigma, step, sigma, known.active, forcing=shifted(catch, 1))
    return sample_path("log_P", path, hints, guide, centred)


# Parameters and default priors

_LARGE_PROCESS_ERROR = 0.2
# By edition of the defaults. Most series begin long after their fishery did, so the stock may start at any level.
_PSI = {1: prior("LogNormal", np.log(0.9), 0.25), 2: prior("LogNormal", -1.05, 0.9, high=1.1)}


def _setup(data: Fishery, request: Request) -> Setup:
    options, present = request.options, np.isfinite(data.indices)
    for name in options["share"]:
        if name not in ("q", "sigma_obs"):
            raise unknown("parameter to share", name, ("q", "sigma_obs"))
    if len(data.years) < 2 or present.sum() < 2:
        raise InputError(
            f"{data.source} has {present.sum()} index value(s) in {len(data.years)} year(s). Give at least two of each."
        )
    years = Axis.of("year", data._times, request.size(max(len(data.years), data.span), least=16))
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
        *(
            [Parameter("shape", prior("LogNormal", 0, 0.6), 1.0, spread=0.3)]
            if SHAPES[options["curve"]] is None
            else []
        ),
        Parameter("psi", _PSI[request.defaults], 0.9, spread=0.1),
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
    in_order = ("centred", "guided") if noise > _LARGE_PROCESS_ERROR else ("guided", "centred")
    return Setup(
        records,
        {"shape": SHAPES[options["curve"]]},
        parameters,
        quantities,
        [Site("log_P", np.asarray(records.active))],
        parameterisations=in_order,
    )


def _median(chosen: Prior | None, otherwise: float) -> float:
    if chosen is None or chosen.custom is not None or any(map(np.ndim, chosen.args)):
        return otherwise
    if chosen.family == FIXED:
        return abs(chosen.args[0]) ** (1 / chosen.power) if chosen.args[0] else otherwise
    usable = chosen.within(0.0, np.inf)
    return float(usable.quantile(0.5)) if usable.is_continuous and usable.mass() > 0 else otherwise


_PRESETS = {
    "xavier2018": Preset(
        {
            "psi": "1",
            "r": "LogNormal(-0.86, 0.4)",
            "K": "Uniform(25e3, 1e6)",
            "shape": "LogNormal(0.01, 0.6)",
            "q": "LogNormal(-10, 0.5)",
            "sigma_process^2": "InverseGamma(1, 0.1)",
            "sigma_obs^2": "InverseGamma(1, 0.1)",
        },
        {"index_scale": "mean"},
    ),
    "meyer-millar1999": Preset(
        {
            "psi": "1",
            "r": "LogNormal(-1.38, 0.51)",
            "K": "LogNormal(5.042905, 0.5157)",
            "q": "LogUniform(1e-20, 1e10)",
            "sigma_process^2": "InverseGamma(3.785518, 0.010223)",
            "sigma_obs^2": "InverseGamma(1.708603, 0.008613854)",
        }
    ),
}


# The simulator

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


def _draw(_: None, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Draw paths until one yields every catch, since the model gives any other no probability."""
    keys, r, shape, capacity = jax.random.split(key, 3), values["r"], values["shape"], values["K"]
    points = reference_points(r, capacity, shape)
    catch = values["catch"] * jnp.where(values["in_msy"], points["MSY"], 1.0)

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
    indices = jnp.where(
        jax.random.bernoulli(keys[2], values["missing"], size),
        jnp.nan,
        values["q"][:, None] * biomass * jnp.exp(errors),
    )
    truth = points | {"B": biomass, "B_Bmsy": biomass / points["Bmsy"], "H_Hmsy": catch / biomass / points["Hmsy"]}
    return {"catch": catch, "indices": indices, "survived": survived, "truth": truth}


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


_SIMULATOR = Simulator(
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
    _draw,
    _collect,
    carried=("curve",),
)


# The answer


def _story(result: Result) -> list[str]:
    year = result.data._times[-1]
    healthy, overfishing, overfished, both = quadrants(*(result.pooled(name)[:, -1] for name in ("B_Bmsy", "H_Hmsy")))
    return [
        f"In {year} the stock was at {estimate(result, f'B_Bmsy[{year}]')} times the biomass that gives the maximum "
        "sustainable yield.",
        f"Its harvest rate was {estimate(result, f'H_Hmsy[{year}]')} times the rate that gives it.",
        f"The chance that it was overfished is {overfished + both:.0%}, of overfishing {overfishing + both:.0%}, "
        f"and of neither {healthy:.0%}.",
        f"MSY is {estimate(result, 'MSY')}, against a last catch of {rounded(result.data.catch[-1])}.",
    ]


def _status(question: Question) -> Findings:
    result = question.result
    shown = {name: chart for name, chart in assessment_figures(result).items() if name in ("status", "kobe")}
    return Findings("Status", _story(result), {"status": status_table(result)}, shown)


SURPLUS_PRODUCTION = Model(
    name="surplus-production",
    about="stock status and MSY from catches and abundance indices",
    citation=(
        "Xavier, É. F. M. (2018). Abordagem bayesiana para modelos dinâmicos de biomassa. "
        "Universidade Federal Rural de Pernambuco."
    ),
    kind=FISHERY,
    function=surplus_production,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(
        Option("curve", "production curve (default schaefer)", default="schaefer", choices=tuple(SHAPES)),
        Option(
            "share", "what the indices have in common, rather than each its own", several(), (), metavar="q,sigma_obs"
        ),
        Option(
            "added_error", "a known error added to every index value, in quadrature", number(0, 10), 0.0, metavar="SD"
        ),
        Option(
            "index_scale",
            "fit each index as given (default), or over its mean",
            default="given",
            choices=get_args(IndexScale),
        ),
    ),
    presets=_PRESETS,
    overview=Overview(
        ("B_Bmsy[last]", "H_Hmsy[last]", "MSY", "r", "K"),
        "B_Bmsy",
        "B / Bmsy; the dashed line is 1.",
        1.0,
        figures=kobe_of_all,
    ),
    story=_story,
    checks=STOCK_CHECKS,
    figures=assessment_figures,
    tables=lambda result: {"status": status_table(result), "runs_test": runs_table(result)},
    pointwise=index_pointwise,
    latents=lambda result, _: {"log_P": np.log(result.draws["B_K"])},
    analyses=(
        Verb("status", "a stock's status by year, with the Kobe plot", _status),
        *(PROJECT, RESIDUALS, RETROSPECTIVE, HINDCAST, CURVES_COMPARED, LEARNING),
    ),
    calibration=Calibration(
        "r K psi q sigma_process sigma_obs MSY",
        {
            "K": "LogNormal(8, 0.3)",
            "r": "Gamma(10, 25)",
            "psi": "LogNormal(-0.1, 0.1)",
            "q": "LogNormal(-5, 0.5)",
            "sigma_process": "Gamma(10, 160)",
            "sigma_obs": "Gamma(10, 70)",
        },
        {"catch": [100, 150, 200, 250, 300, 350, 350, 350, 300, 250, 200, 150, 150, 150, 150, 150], "attempts": 1},
    ),
    defaults=2,
)
