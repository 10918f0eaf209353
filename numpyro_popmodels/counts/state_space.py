"""Nicolette's state-space model: a population that follows a growth curve, and is counted with error.

log N[t+1] ~ Normal(log N[t] + growth(N[t]), sigma_process)
log count[t] ~ Normal(log N[t], sqrt(sigma_obs² + known variance[t])), or count[t] ~ Poisson(N[t])
"""

from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from .._errors import InputError
from ..engine.lazy import Array, PRNGKey, dist, jax, jnp, special
from ..engine.modelling import random_counts
from ..engine.modelling.sites import observe
from ..engine.record import Calibration, Model, Preset, Simulator
from ..engine.results.pointwise import Moments, Pointwise, Values, of_lognormals
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.data import fingerprint
from ..engine.spec.options import Option
from ..engine.spec.parameters import Hints, Request, Setup, pad
from ..tables.files import Source
from .curves import Curve
from .data import Counts
from .figures import series_figures
from .findings import COUNTS_OVERVIEW, GIVEN_PATH, centres, curve_warnings, path_words
from .layout import (
    LEAST_COUNTS,
    NICOLETTE,
    START,
    Observed,
    Rough,
    Start,
    curve_option,
    observation_option,
    refuse_counts,
    require_counts,
)
from .read import COUNTS
from .simulation import (
    CALIBRATED_PATH,
    MISSING_YEARS,
    SPREAD,
    Series,
    draw_population,
    plan_population,
    population_settings,
    population_truth,
    with_gaps,
)
from .sites import growth_curve, latent_path, path_latents, report_population
from .viability import path_outlook, viability

Observation = Literal["lognormal", "poisson"]


def state_space(
    data: "Counts | Source",
    *,
    curve: Curve = "gompertz",
    start: Start | None = None,
    observation: Observation = "lognormal",
    preset: Literal["nicolette2008"] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A population that follows a growth curve with process error, counted with observation error.

    Reports `N` for every year, and `MSY`.

    Args:
        curve: The growth curve.
        start: The first abundance has its own prior `N0` ("free", unless the preset says otherwise), or is about K.
        observation: How counts err.
        preset: The priors and options of a published analysis.
        **reading: Options of `read_counts`.
    """
    model = STATE_SPACE.bind(data, priors, curve=curve, start=start, observation=observation, preset=preset, **reading)
    observed, growth = model.arrays, growth_curve(model)
    if model.structure.poisson:
        log_n = latent_path(model, growth, model.draw("sigma_process"), observed.hints)
        rate = jnp.exp(jnp.where(observed.present, log_n, log_n.clip(max=30.0)))
        observe("count", dist.Poisson(rate, validate_args=False), observed.values, observed.present)
    else:
        variance = model.draw("sigma_obs") ** 2 + observed.extra
        log_n = latent_path(model, growth, model.draw("sigma_process"), _hints(observed, variance))
        error = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        counts = jnp.where(observed.present, observed.values, 1.0)
        observe("count", dist.LogNormal(log_n, error, validate_args=False), counts, observed.present)
    report_population(model, growth, jnp.exp(log_n))


def _hints(observed: Observed, variance: Array) -> Hints:
    """Each log count says where its state is, with this variance."""
    return observed.hints._replace(precision=observed.present / jnp.where(observed.present, variance, 1.0))


# Parameters and default priors


def _setup(data: Counts, request: Request) -> Setup:
    require_counts(data, LEAST_COUNTS)
    poisson = request.options["observation"] == "poisson"
    if poisson:
        refuse_counts(
            data, data.counts % 1 > 0, "is not a whole number, as a Poisson count must be. Use --observation lognormal"
        )
        if np.nanmax(data.counts) == 0:
            raise InputError(
                f"Every count in {data.source} is zero, so there is no population to follow. Check the file."
            )
    else:
        refuse_counts(data, data.counts == 0, "has no logarithm. For counts with zeros, use --observation poisson")
    rough = Rough(np.log(data.counts + 0.5 if poisson else data.counts), data.years, request, data._times)
    variances = _log_variances(data)
    observed = rough.observed(data.counts, data.counts + 0.5, pad(variances, rough.axis.size))
    parameters = [*rough.curve(), *rough.first(), rough.scale("sigma_process")]
    if not poisson:
        parameters.append(rough.scale("sigma_obs", closed=bool((variances[rough.present] > 0).all())))
    setup = rough.path_setup(observed, parameters, poisson=poisson)
    if poisson and np.isfinite(data.se).any():
        setup.warnings.append("Poisson counts have their own error, so the standard errors in the file were ignored.")
    return setup


def _log_variances(data: Counts) -> np.ndarray:
    """Each count's known variance on the log scale: that of a lognormal with its coefficient of variation."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log1p((data.se / data.counts) ** 2))


_PRESETS = {
    "nicolette2008": Preset(
        {
            "K": "LogNormal(5.042905, 0.5157)",
            "lambda": "LogNormal(1.17, 0.3878, low=1, high=15)",
            "r": "LogNormal(0.5, 0.5774, low=0.01, high=15)",
            "sigma_process^-2": "MixedHalfNormal(4)",
            "sigma_obs^-2": "MixedHalfNormal(4)",
        },
        {"start": "equilibrium"},
    )
}


# The simulator


def _draw(series: Series, key: PRNGKey, values: dict[str, Array]) -> dict[str, Array]:
    keys = jax.random.split(key, 3)
    drawn = draw_population(series, keys[0], values)
    if series.observation == "poisson":
        counts = random_counts.poisson(keys[1], drawn["N"])
    else:
        error = jnp.sqrt(values["sigma_obs"] ** 2 + jnp.log1p(values["cv"] ** 2))
        counts = jnp.exp(error * jax.random.normal(keys[1], drawn["N"].shape)) * drawn["N"]
    return drawn | {"counts": with_gaps(keys[2], counts, values["missing"])}


def _collect(drawn: dict[str, np.ndarray], settings: dict[str, Any]) -> tuple[Counts, dict[str, Any]]:
    errors = ["sigma_process"] if settings["observation"] == "poisson" else ["sigma_process", "sigma_obs"]
    years, truth = population_truth(drawn, settings, *errors)
    data = Counts(years=years, counts=drawn["counts"], se=drawn["counts"] * (settings["cv"] or np.nan))
    return data, truth | {"N0": drawn["N"][0]}


_SIMULATOR = Simulator(
    (
        *population_settings("gompertz", 30, 0.4, 1000.0),
        Option("sigma_process", "process error", SPREAD, 0.15),
        Option("sigma_obs", "observation error", SPREAD, 0.1),
        Option("cv", "known coefficient of variation of each count, written as its se", SPREAD, 0.0),
        Option("observation", "how counts err", default="lognormal", choices=get_args(Observation)),
        MISSING_YEARS,
    ),
    plan_population,
    _draw,
    _collect,
    carried=("curve", "start", "observation"),
)


# The answer


def _pointwise(result: Result) -> Pointwise:
    """Each count, given the latent path."""
    data, years = result.data, np.flatnonzero(np.isfinite(result.data.counts))
    counts, digest, labels = data.counts[years], fingerprint(data.years, data.counts), {"year": data.years[years]}

    def moments(values: Values, part: slice) -> Moments:
        variance = values("sigma_obs")[:, None] ** 2 + _log_variances(data)[years[part]]
        return np.log(values("N")[:, years[part]]), np.sqrt(variance)

    def log_poisson(values: Values, part: slice) -> np.ndarray:
        rate = values("N")[:, years[part]]
        return counts[part] * np.log(rate) - rate - special.gammaln(counts[part] + 1)

    if result.options["observation"] == "lognormal":
        at_mean = moments(centres(result), slice(None))
        return of_lognormals(GIVEN_PATH, digest, counts, partial(moments, result.pooled), at_mean, labels)
    return Pointwise(
        f"{GIVEN_PATH} (as a probability)",
        digest,
        np.ones(len(years)),
        partial(log_poisson, result.pooled),
        log_poisson(centres(result), slice(None))[0],
        {"observed": counts.astype(np.int64)},
        lambda rng: {"observed": rng.poisson(result.pooled("N")[:, years])},
        labels,
    )


STATE_SPACE = Model(
    name="state-space",
    about="abundance and a growth curve from noisy counts",
    citation=f"{NICOLETTE}, chapters 2 and 3.",
    kind=COUNTS,
    function=state_space,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(curve_option("gompertz"), START, observation_option(*get_args(Observation))),
    presets=_PRESETS,
    overview=COUNTS_OVERVIEW,
    story=path_words,
    review=curve_warnings,
    figures=lambda result: series_figures(result, result.data.counts),
    pointwise=_pointwise,
    latents=path_latents,
    analyses=(viability(path_outlook, lambda result: result.data.counts),),
    calibration=Calibration(
        "r K N0 sigma_process sigma_obs",
        CALIBRATED_PATH | {"sigma_obs": "Gamma(10, 80)"},
        {"years": 16, "missing": 0.1},
    ),
)
