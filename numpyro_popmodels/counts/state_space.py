"""Nicolette's state-space model: a population that follows a growth curve, and is counted with error.

log N[t+1] ~ Normal(log N[t] + growth(N[t]), sigma_process)
log count[t] ~ Normal(log N[t], sqrt(sigma_obs² + known variance[t])), where a zero is a value below a detection limit

Or count[t] is Poisson with mean N[t], or negative binomial with that mean and the variance N[t] + (sigma_obs N[t])².
Formulas may add to the growth and to the log of the expected count, and effort multiplies that expectation.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from .. import distributions
from .._errors import InputError
from ..engine.lazy import Array, Numeric, PRNGKey, dist, jax, jnp
from ..engine.modelling.arrays import shifted
from ..engine.modelling.parts import model_function
from ..engine.modelling.sites import observe
from ..engine.record import Calibration, Model, Preset, Simulator, bind
from ..engine.spec.choices import Priors
from ..engine.spec.formulas.rewriting import with_rates
from ..engine.spec.options import POSITIVE, Option
from ..engine.spec.parameters import PseudoObservations, Request, Setup, pad
from ..tables.files import Source
from .analyses.red_list import red_list
from .analyses.trend import TREND
from .analyses.viability import path_outlook, viability
from .common.bound import BoundCounts, Growth, path_latents
from .common.checks import count_checks
from .common.count_errors import Observation, error_warnings, log_variances, refuse_unsuitable_counts
from .common.covariates import (
    DETECTABILITY,
    GROWTH,
    centred_growth,
    count_rates,
    count_regressions,
    formula_warnings,
    widened,
)
from .common.curves import Curve
from .common.figures import series_figures
from .common.findings import COUNTS_OVERVIEW, curve_warnings, path_words
from .common.layout import (
    DETECTION_LIMIT,
    LEAST_COUNTS,
    NICOLETTE,
    START,
    Rough,
    Start,
    curve_option,
    observation_option,
    require_counts,
)
from .common.observation import (
    BELOW_LIMIT,
    count_pointwise,
    forecast_errors,
    limit_of,
    logs_of,
    overdispersion,
    rough_logs,
)
from .common.simulation import (
    CALIBRATED_PATH,
    MISSING_YEARS,
    SPREAD,
    Series,
    draw_counts,
    draw_population,
    plan_population,
    population_settings,
    population_truth,
    with_gaps,
)
from .common.standing import count_alternatives, other_curves, other_errors
from .common.typical import growth_tables
from .data import Counts
from .read import COUNTS


@model_function
def state_space(
    data: "Counts | Source",
    *,
    curve: Curve = "gompertz",
    start: Start | None = None,
    observation: Observation = "lognormal",
    detection_limit: float | None = None,
    growth: str = "constant",
    detectability: str = "constant",
    preset: Literal["nicolette2008"] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A population that follows a growth curve with process error, counted with observation error.

    Reports `N` for every year, its `trend`, and `MSY`.

    Args:
        curve: The growth curve.
        start: The first abundance has its own prior `N0` ("free", unless the preset says otherwise), or is about K.
        observation: How counts err.
        detection_limit: Under lognormal error, a zero is a value below this; by default, the smallest other value.
        growth: A formula that adds to the log growth, and `detectability` one that adds to the log of a count.
        preset: The priors and options of a published analysis.
        **reading: Options of `read_counts`.
    """
    errors = {"observation": observation, "detection_limit": detection_limit}
    formulas = {"growth": growth, "detectability": detectability}
    model: BoundStateSpace = bind(
        "state-space", data, priors, curve=curve, start=start, preset=preset, **errors, **formulas, **reading
    )
    step = model.growth_curve()
    sigma_obs = model.draw("sigma_obs") if model.has("sigma_obs") else 0.0
    sigma_process = model.draw("sigma_process")
    first, first_scale = model.first_state(sigma_process)
    path = distributions.LatentPath(first, first_scale, step, sigma_process, forcing=step.forcing, active=model.active)
    log_n = model.sample(path)
    model.observe(model.count_distribution(log_n + model.log_offset, sigma_obs))
    model.report_population(jnp.exp(log_n), path)


class Errors(NamedTuple):
    """The known parts of the observation error: each count's variance on the log scale, and the detection limit.

    `log_effort` is None if there is none, or under lognormal error, where the counts are already divided by it.
    """

    variances: Array
    limit: Array
    log_effort: Array | None


class BoundStateSpace(BoundCounts):
    """The state-space model of one series of counts, with its data and priors in place."""

    def growth_curve(self) -> Growth:
        """Sample the parameters of the growth curve and of any `growth` formula, and return the mean step of log N."""
        curve = super().growth_curve()
        if not self.has("growth"):
            return curve
        added = centred_growth(self.rate("growth"), shifted(1.0 * self.active, -1)[None], curve.curve)
        return replace(curve, pushes=shifted(added[0], 1))

    @property
    def _log_detectability(self) -> Numeric:
        return self.rate("detectability")[0] if self.has("detectability") else 0.0

    @property
    def log_offset(self) -> Numeric:
        """What is added to log N in each year to give the log of the expected count: any formula, and any effort."""
        log_effort = self.arrays.extra.log_effort
        return self._log_detectability if log_effort is None else self._log_detectability + log_effort

    def count_distribution(self, log_mean: Array, sigma_obs: Numeric) -> "dist.Distribution":
        """The counts' distribution under the option `observation`. For a lognormal, `log_mean` is the log median."""
        errors, observation = self.arrays.extra, self.structure.observation
        if observation != "lognormal":
            mean = jnp.exp(jnp.where(self.arrays.present, log_mean, log_mean.clip(max=30.0)))
            if observation == "poisson":
                return dist.Poisson(mean, validate_args=False)
            return dist.NegativeBinomial2(mean, sigma_obs**-2, validate_args=False)
        variance = sigma_obs**2 + errors.variances
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        if not self.structure.censored:
            return dist.LogNormal(log_mean, scale, validate_args=False)
        from .common.censoring import CensoredLogNormal

        return CensoredLogNormal(log_mean, scale, errors.limit)

    def observe(self, counts: "dist.Distribution") -> None:
        """Condition on the years that were counted. Under lognormal error a count is taken per unit of any effort."""
        observe("count", counts, jnp.where(self.arrays.present, self.arrays.values, 1.0), self.arrays.present)

    def _pseudo_observations(self) -> PseudoObservations:
        """Gaussian pseudo-observations of log N from the log counts. They only set the sampler's coordinates."""
        observed, shift = self.arrays, self._log_detectability
        value, precision, anchor = observed.pseudo
        if "sigma_obs" in self.drawn:
            variance = observed.extra.variances
            if self.structure.censored:
                variance = variance + jnp.where(observed.values > 0, 0.0, BELOW_LIMIT)
            if self.structure.observation == "negative-binomial":
                variance = 1 / (observed.values + 0.5)
            precision = observed.present / jnp.where(observed.present, self.draw("sigma_obs") ** 2 + variance, 1.0)
        return PseudoObservations(value - shift, precision, anchor - shift)


# Parameters and default priors


def _setup(data: Counts, request: Request) -> Setup:
    """Lay the model out, with default priors that are scaled to a rough estimate of log N from the counts."""
    require_counts(data, LEAST_COUNTS)
    if np.nanmax(data.counts) == 0:
        raise InputError(f"Every count in {data.source} is zero, so there is no population to follow. Check the file.")
    observation, limit, curve = (request.options[name] for name in ("observation", "detection_limit", "curve"))
    refuse_unsuitable_counts(data, observation, limit)
    rough = Rough(rough_logs(data, observation, limit), data.years, request, data._times)
    whole, size, variances = observation != "lognormal", rough.axis.size, log_variances(data)
    log_effort = pad(np.log(data._efforts), size) if whole and data.effort is not None else None
    errors = Errors(pad(variances, size), np.asarray(limit_of(data, limit), float), log_effort)
    rate, *of_curve = rough.curve()
    parameters = [rough.with_steps(rate), *of_curve, *rough.first(), rough.scale("sigma_process")]
    if observation != "poisson":
        parameters.append(rough.scale("sigma_obs", closed=not whole and bool((variances[rough.present] > 0).all())))
    counts, regressions = data._as_counted if whole else data.counts, count_regressions(data, request.options)
    setup = rough.path_setup(
        rough.observed(counts, counts + 0.5, errors),
        widened(parameters, regressions, curve),
        observation=observation,
        censored=not whole and bool((data.counts == 0).any()),
    )
    setup.warnings.extend(
        formula_warnings(regressions, curve) + error_warnings(data, observation, limit, limit_of(data, limit))
    )
    return with_rates(setup, request, count_rates(regressions, 1, size, rough.present[None] / rough.noise**2))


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
    counts = draw_counts(series.observation, keys[1], drawn["N"], values)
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
        Option("detection_limit", "lognormal counts below this are written as zero (none)", POSITIVE),
        MISSING_YEARS,
    ),
    lambda settings: plan_population(settings | {"detection_limit": settings["detection_limit"] or 0.0}),
    _draw,
    _collect,
    carried=("curve", "start", "observation", "detection_limit"),
)


STATE_SPACE = Model(
    name="state-space",
    about="abundance and a growth curve from noisy counts",
    citation=f"{NICOLETTE}, chapters 2 and 3.",
    kind=COUNTS,
    function=state_space,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundStateSpace,
    options=(
        curve_option("gompertz"),
        START,
        observation_option(*get_args(Observation)),
        DETECTION_LIMIT,
        GROWTH,
        DETECTABILITY,
    ),
    presets=_PRESETS,
    overview=COUNTS_OVERVIEW,
    sentences=path_words,
    checks=count_checks(logs_of, overdispersion, forecast_errors),
    alternatives=count_alternatives(other_curves("gompertz", "ricker"), other_errors),
    review=curve_warnings,
    figures=lambda result: series_figures(result, result.data.counts),
    tables=growth_tables,
    pointwise=count_pointwise,
    latents=path_latents,
    analyses=(viability(path_outlook, lambda result: result.data.counts, logs_of), red_list(path_outlook), TREND),
    calibration=Calibration(
        "r K N0 sigma_process sigma_obs",
        CALIBRATED_PATH | {"sigma_obs": "Gamma(10, 80)"},
        {"years": 16, "missing": 0.1},
    ),
)
