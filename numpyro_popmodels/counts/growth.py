"""Loibel's model of exact counts that follow a growth curve.

    log N[t+1] ~ Normal(log N[t] + growth(N[t]), sigma)

It is conditioned on the first count, and missing years are latent.
"""

from functools import partial
from typing import Any

import numpy as np

from .. import distributions
from .._errors import InputError
from ..engine.diagnostics.evidence import Check
from ..engine.lazy import Array, Figure, PRNGKey, dist, jax, jnp, numpyro
from ..engine.modelling.bound import BoundModel
from ..engine.modelling.parts import model_function
from ..engine.modelling.sites import observe
from ..engine.record import Calibration, Model, Simulator, bind
from ..engine.results import charts
from ..engine.results.charts import Chart
from ..engine.results.pointwise import Moments, Pointwise, Values, of_lognormals
from ..engine.results.result import Result
from ..engine.results.summary import Z_95
from ..engine.spec.binding import Binding
from ..engine.spec.choices import Priors
from ..engine.spec.data import fingerprint
from ..engine.spec.options import Option, number, several
from ..engine.spec.parameters import Request, Setup, Site, pad
from ..tables.files import Source
from .analyses.red_list import red_list
from .analyses.trend import TREND
from .analyses.viability import Outlook, fitted_rate, viability
from .common.bound import BoundCounts, Growth
from .common.checks import count_checks, forecast_checks
from .common.curves import CURVES, Curve, growth_rate
from .common.figures import series_figures
from .common.findings import COUNTS_OVERVIEW, centres, curve_values, curve_warnings, curve_words
from .common.layout import LEAST_COUNTS, Rough, curve_option, refuse_counts, require_counts
from .common.simulation import (
    CALIBRATED_CURVE,
    MISSING_YEARS,
    SPREAD,
    Series,
    draw_population,
    plan_population,
    population_settings,
    population_truth,
    with_gaps,
)
from .common.standing import count_alternatives, other_curves
from .data import Counts
from .growth_regressions import SHAPES, WIDEST_SHAPE, Transitions, conjugate, profile
from .read import COUNTS


@model_function
def growth(
    data: "Counts | Source", *, curve: Curve = "richards", priors: Priors | None = None, **reading: object
) -> None:
    """Exact counts that follow a growth curve with lognormal error `sigma`, given the first.

    Reports `N`, which is latent in missing years, its `trend`, and `MSY`.

    Args:
        curve: The growth curve.
        **reading: Options of `read_counts`.
    """
    model: BoundCounts = bind("growth", data, priors, curve=curve, **reading)
    counts, sigma = model.arrays, model.draw("sigma")
    log_n = _with_missing_years(model, sigma)
    step = _curve_through(model, log_n, sigma) if model.structure.regressed else model.growth_curve()
    later = distributions.LatentPath(step(log_n[0]), sigma, step, sigma, active=model.active[1:])
    observe("log_count", later, log_n[1:])
    model.report_population(jnp.where(counts.present, counts.values, jnp.exp(log_n)), later)


def _curve_through(model: BoundModel, log_n: Array, sigma: Array) -> Growth:
    """Draw a curve whose growth is proportional to `r`, which has its default prior.

    Given the rest, r is the slope of a regression, and nearly normal. Sampling it as an offset from that estimate opens
    the funnel that it makes with K and the shape.
    """
    curve, moves = model.structure.curve, model.arrays.active[1:]
    values = {name: model.draw(name) for name in CURVES[curve] if name != "r"}

    def guided(offset: Array) -> tuple[Array, Array]:
        unit = jnp.where(moves, growth_rate(curve, values | {"r": 1.0}, log_n[:-1]), 0.0)
        precision = 1 + unit @ unit / sigma**2
        z_score = unit @ jnp.diff(log_n) / sigma**2 / jnp.sqrt(precision)
        # In units of its standard error r is normal, but cut off at zero. A softplus bends the offset to match.
        typical = jnp.exp(jnp.arcsinh(z_score / 2))
        unbent = offset + typical + jnp.log(-jnp.expm1(-typical))
        bent = jax.nn.softplus(unbent)
        return bent / jnp.sqrt(precision), unbent - bent - jnp.log(precision) / 2

    return Growth(curve, values | {"r": model.draw("r", parameterisations={"guided": guided})})


def _with_missing_years(model: BoundModel, sigma: Array) -> Array:
    """The log counts. The density of the missing ones is the path's, so their site only supplies their values."""
    observed, gaps = model.arrays, model.structure.gaps
    if not gaps:
        return observed.pseudo.anchor
    offsets = numpyro.sample("_gaps", dist.Normal().expand([gaps]).mask(False).to_event(1))
    missing = observed.active & ~observed.present
    numpyro.factor("_gaps_scale", missing.sum() * jnp.log(sigma))
    return jnp.where(missing, observed.pseudo.anchor + sigma * offsets[observed.extra], observed.pseudo.anchor)


def _latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the missing years, as the standardised offsets that the model samples."""
    observed = binding.setup.arrays
    gaps = np.flatnonzero(observed.active & ~observed.present)
    offsets = (np.log(result.draws["N"][..., gaps]) - observed.pseudo.anchor[gaps]) / result.draws["sigma"][..., None]
    return {"_gaps": offsets} if gaps.size else {}


# Parameters and default priors


def _setup(data: Counts, request: Request) -> Setup:
    """Years before the first count are dropped."""
    require_counts(data, max(LEAST_COUNTS, len(CURVES[request.options["curve"]]) + 2))
    refuse_counts(data, data.counts == 0, "has no logarithm. Fit state-space, which takes zeros, or mark it missing")
    kept = slice(int(np.isfinite(data.counts).argmax()), None)
    rough = Rough(np.log(data.counts[kept]), data.years[kept], request, data._times[kept])
    if np.ptp(rough.rates) < 1e-12:
        raise InputError(
            f"The counts in {data.source} change at one exact rate, which leaves no error to fit. Check them."
        )
    gaps = int((~rough.present).sum())
    slots = np.maximum(np.cumsum(~rough.present) - 1, 0)
    observed = rough.observed(data.counts[kept], np.ones(len(slots)), pad(slots, rough.axis.size))
    size = request.size(gaps) if gaps else 0
    latents = [Site("_gaps", np.arange(size) < gaps)] if gaps else []
    regressed = request.options["curve"] in ("ricker", "richards") and "r" not in request.priors
    setup = rough.setup(observed, [*rough.curve(), rough.scale("sigma")], latents, gaps=size, regressed=regressed)
    if np.isfinite(data.se).any():
        setup.warnings.append("growth takes counts as exact, and ignores their standard errors. state-space uses them.")
    return setup


# The simulator


def _draw(series: Series, key: PRNGKey, values: dict[str, Array]) -> dict[str, Array]:
    keys = jax.random.split(key, 3)
    drawn = draw_population(series, keys[0], values)
    return drawn | {"counts": with_gaps(keys[2], drawn["N"], values["missing"])}


def _collect(drawn: dict[str, np.ndarray], settings: dict[str, Any]) -> tuple[Counts, dict[str, Any]]:
    years, truth = population_truth(drawn, settings, "sigma")
    return Counts(years=years, counts=drawn["counts"], se=np.full(len(years), np.nan)), truth


_SIMULATOR = Simulator(
    (*population_settings("richards", 100, 0.7, 9000.0), Option("sigma", "process error", SPREAD, 0.35), MISSING_YEARS),
    partial(plan_population, sigma="sigma"),
    _draw,
    _collect,
    carried=("curve",),
)


# The answer


def _figures(result: Result) -> dict[str, Chart]:
    found = series_figures(result, result.data.counts)
    if "profile" in result.tables:
        caption = "Shapes above the dashed line are in the 95% interval. Shape 0 is Gompertz and 1 is Ricker."
        found["profile"] = Chart("Profile likelihood of the shape", caption, partial(_plot_profile, result))
    return found


def _plot_profile(result: Result, figure: Figure) -> None:
    axes, heights = figure.subplots(), result.tables["profile"]["log_likelihood"]
    drop = heights - heights.max()
    axes.plot(drop.index, drop, **charts.line(0))
    axes.axhline(-(Z_95**2) / 2, color=charts.INK, linestyle="--", linewidth=0.8)
    near = drop.index[drop > -12]
    axes.set(xlim=(near.min() - 0.05, near.max() + 0.05), ylim=(max(-12, 1.1 * min(drop.min(), -2.5)), 0.5))
    charts.finish(axes, "shape", "log-likelihood below its maximum")


def _pointwise(result: Result) -> Pointwise:
    """Each step to a counted year."""
    data = result.data
    first, *counted = np.flatnonzero(np.isfinite(data.counts))
    years = np.array(counted)

    def moments(values: Values, part: slice) -> Moments:
        before = np.log(values("N")[:, years[part] - 1 - first])
        rate = growth_rate(result.options["curve"], curve_values(result, values), before)
        return before + rate, values("sigma")[:, None]

    return of_lognormals(
        "a year's count given the year before",
        fingerprint(data.years, data.counts),
        data.counts[years],
        partial(moments, result.pooled),
        moments(centres(result), slice(None)),
        {"year": data.years[years]},
    )


def _logs(result: Result) -> np.ndarray:
    return np.log(result.data.counts)


def _step_errors(result: Result) -> list[Check]:
    """Outliers and runs among the steps between counts in successive years."""
    logs, curve = _logs(result), result.options["curve"]
    years = np.flatnonzero(np.isfinite(np.diff(logs))) + 1
    if result.method == "nuts":
        errors = (
            logs[years] - logs[years - 1] - growth_rate(curve, curve_values(result, centres(result)), logs[years - 1])
        )
    else:  # the regression has residuals even where it gives no K
        steps, shape = Transitions.of(result.data.counts), SHAPES.get(curve)
        shape = result.estimates["shape"][0] if curve == "richards" else shape
        errors = steps.rates - steps.design(shape) @ steps.regress(shape)[0]
    remedy = "Try another --curve, or fit the recent years alone."
    return forecast_checks(result, years, np.ravel(errors), np.ones(len(years)), remedy)


def _outlook(result: Result, chosen: np.ndarray, rng: np.random.Generator) -> Outlook:
    data, curve = result.data, result.options["curve"]
    last = np.flatnonzero(np.isfinite(data.counts))[-1]
    year, start = int(data.years[last]), np.full(len(chosen), data.counts[last])
    if result.method == "nuts" or curve not in SHAPES:
        return Outlook(year, start, fitted_rate(result, chosen), result.pooled("sigma")[chosen])
    # The draws most at risk have no stable K, so project the regression's coefficients, drawn afresh.
    steps, shape = Transitions.of(data.counts), SHAPES[curve]
    (intercept, slope), sigma = steps.posterior(shape, rng, chosen.shape)

    def rate(log_n: np.ndarray) -> np.ndarray:
        return intercept + slope * (np.expm1(log_n - steps.pivot) if shape else log_n - steps.pivot)

    return Outlook(year, start, rate, sigma)


GROWTH = Model(
    name="growth",
    about="a growth curve from exact counts",
    citation=(
        "Loibel, S., do Val, J. B. R. and Andrade, M. G. (2001). Comparação entre as abordagens bayesiana e clássica "
        "do problema de inferência com modelo de crescimento populacional de Richards. Notas do ICMC, Série "
        "Estatística 68, Universidade de São Paulo."
    ),
    kind=COUNTS,
    function=growth,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundCounts,
    options=(
        curve_option("richards"),
        Option(
            "shape_range",
            "shapes that --method profile searches (default -3,6)",
            several(number(-WIDEST_SHAPE, WIDEST_SHAPE)),
            (-3.0, 6.0),
            metavar="LOW,HIGH",
            methods=("profile",),
        ),
    ),
    overview=COUNTS_OVERVIEW,
    sentences=curve_words,
    checks=count_checks(_logs, _step_errors),
    alternatives=count_alternatives(other_curves("gompertz", "ricker")),
    review=curve_warnings,
    figures=_figures,
    pointwise=_pointwise,
    latents=_latents,
    methods={"profile": profile, "conjugate": conjugate},
    analyses=(viability(_outlook, lambda result: result.data.counts, _logs), red_list(_outlook), TREND),
    calibration=Calibration(
        "r K shape sigma",
        CALIBRATED_CURVE | {"shape": "Gamma(8, 8)", "sigma": "Gamma(10, 60)"},
        {"years": 30, "N0": 500},
    ),
)
