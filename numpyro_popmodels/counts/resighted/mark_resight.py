"""Nicolette's model of yearly sightings, in which some of the animals seen are known from earlier years.

log N[t+1] ~ Normal(log N[t] + growth(N[t]), sigma_process)
resighted[t] ~ Binomial(seen[t], marked[t] / N[t]), or exactly hypergeometric
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ... import distributions
from ..._errors import InputError, how_many
from ...engine.diagnostics.advice import advised, prior_median, remedy
from ...engine.diagnostics.evidence import LEVEL, Check
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.modelling import random_counts
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.parts import model_function
from ...engine.modelling.paths import Bounds
from ...engine.modelling.sites import observe
from ...engine.record import Calibration, Model, Preset, Simulator, bind
from ...engine.results.overview import Overview
from ...engine.results.pointwise import Pointwise, Values
from ...engine.results.result import Result, evenly
from ...engine.results.wording import per_cent
from ...engine.spec.choices import Priors
from ...engine.spec.data import fingerprint
from ...engine.spec.options import PROBABILITY, Option, number
from ...engine.spec.parameters import Parameter, Request, Setup, pad
from ...engine.spec.priors import prior
from ...tables.files import Source
from ..analyses.red_list import red_list
from ..analyses.trend import TREND
from ..analyses.viability import Outlook, path_outlook, viability
from ..common.bound import BoundCounts, Growth, path_latents
from ..common.checks import count_checks
from ..common.curves import Curve
from ..common.figures import series_figures
from ..common.filtering import Reading, Readings, first_belief, left_out
from ..common.findings import GIVEN_OTHERS, HEADLINES, centres, curve_warnings, path_words
from ..common.layout import NICOLETTE, START, Rough, Start, curve_option, observation_option
from ..common.simulation import (
    CALIBRATED_PATH,
    SPREAD,
    Series,
    draw_population,
    plan_population,
    population_settings,
    population_truth,
)
from ..common.standing import count_alternatives, other_curves
from ..data import Resightings
from ..read import RESIGHTINGS
from .chances import draw_resighted, log_resighted

Observation = Literal["binomial", "hypergeometric"]


# The limits of Nicolette's humpback analysis: the least first-year median, and the least N/K then and later.
_LEAST_MEDIAN, _LEAST_FIRST, _LEAST_LATER = 1500.0, 0.03, 0.001
_NEARLY_ALL = 1.1  # a year's own estimate over the animals known to be alive


@model_function
def mark_resight(
    data: "Resightings | Source",
    *,
    curve: Curve = "generalised-logistic",
    start: Start = "free",
    observation: Observation = "binomial",
    mark_survival: float = 1.0,
    preset: Literal["nicolette2008"] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A population that follows a growth curve, in which known animals are resighted each year.

    Reports `N` for every year, its `trend`, and `MSY`.

    Args:
        curve: The growth curve.
        start: The first abundance has its own prior `N0`, or is about K.
        observation: Whether animals are seen with replacement, or without.
        mark_survival: The known yearly survival of marked animals.
        preset: The priors and bounds of a published analysis.
        **reading: Options of `read_resightings`.
    """
    from .distribution import Resighted

    options = {"start": start, "observation": observation, "mark_survival": mark_survival, "preset": preset}
    model: BoundCounts = bind("mark-resight", data, priors, curve=curve, **options, **reading)
    step, sigma = model.growth_curve(), model.draw("sigma_process")
    first, first_scale = model.first_state(sigma, about=_first(model, step))
    path = distributions.LatentPath(first, first_scale, step, sigma, active=model.active, bounds=_bounds(model, step))
    abundance = jnp.exp(model.sample(path))
    resighted, marks = model.arrays, model.arrays.extra
    sightings = Resighted(abundance, marks.marked, marks.seen * resighted.present, model.structure.exact)
    observe("resighted", sightings, resighted.values, resighted.present)
    model.report_population(abundance, path)


def _bounds(model: BoundModel, growth: Growth) -> Bounds:
    """The range of log N: above the animals known to be alive, and under the preset within its shares of K."""
    low = jnp.log(jnp.maximum(model.arrays.extra.least, 1e-3))
    if not model.structure.capped:
        return low, model.arrays.pseudo.anchor + 25.0
    high = jnp.full_like(low, jnp.log(growth.values["K"]))
    return jnp.maximum(low, high + jnp.log(jnp.where(jnp.arange(len(low)) > 0, _LEAST_LATER, _LEAST_FIRST))), high


def _first(model: BoundModel, growth: Growth) -> Array | None:
    """Under the preset, the log of the first year's median, which is uniform up to K."""
    if not model.has("N0_share"):
        return None
    least = jnp.minimum(_LEAST_MEDIAN, growth.values["K"] / 2)
    return jnp.log(least + (growth.values["K"] - least) * model.draw("N0_share"))


# Parameters and default priors


class Marks(NamedTuple):
    """By year: animals seen, marks alive, and the least abundance that those allow."""

    seen: Array
    marked: Array
    least: Array


def _setup(data: Resightings, request: Request) -> Setup:
    options = request.options
    marked, exact = _living_marks(data, options["mark_survival"]), options["observation"] == "hypergeometric"
    if (faulty := _outnumbered(data, marked)).any():
        raise InputError(
            f"{data.source}: {data.resighted[faulty][0]} were resighted in {data._times[faulty][0]}, but a survival of "
            f"{options['mark_survival']:g} leaves only {marked[faulty][0]:.1f} marked animals. Raise --mark-survival."
        )
    rough = Rough(np.log(_petersen(data, marked)), data.years, request, data._times)
    if rough.present.sum() < 2:
        raise InputError(f"{data.source} has too few years with sightings. This model needs at least three.")
    size, least = rough.axis.size, _known_alive(data, marked)
    marks = Marks(pad(data.seen, size), pad(marked, size), pad(least, size))
    published = options["preset"] == "nicolette2008"
    if published and options["curve"] == "exponential":
        raise InputError(
            "The preset nicolette2008 bounds N by K, which the exponential curve lacks. Choose another curve."
        )
    first = rough.first(float(least[0]))
    if published and first and "N0" not in request.priors:
        first = [Parameter("N0_share", prior("Uniform", 0, 1), 0.2, high=1.0, closed=True)]
    parameters = [*rough.curve(), *first, _process_error(rough, least)]
    observed = rough.observed(data.resighted, _precision(data), marks, counted=data.seen > 0)
    return rough.path_setup(observed, parameters, exact=exact, capped=published)


def _process_error(rough: Rough, least: np.ndarray) -> Parameter:
    """Where nearly every animal is known, the counts are exact, and the prior leaves out errors below one animal.

    Such errors have no meaning, and would hold the path so tightly against its lower bound that no chain could move.
    """
    sigma = rough.scale("sigma_process")
    if rough.request.defaults == 1 or np.nanmedian(np.exp(rough.logs) / np.maximum(least, 1)) > _NEARLY_ALL:
        return sigma
    return replace(sigma, default=replace(sigma.default, low=min(1 / least.max(), sigma.start)), start=2 * sigma.start)


def _known_alive(data: Resightings, marked: np.ndarray) -> np.ndarray:
    """The marked animals, and those seen that were not marked."""
    return np.maximum(marked + data.seen - data.resighted, data.seen)


def _precision(data: Resightings) -> np.ndarray:
    """The precision of the log of each year's own estimate of abundance."""
    return (data.resighted + 0.5) / (1 - data.resighted / (data.seen + 1))


def _living_marks(data: Resightings, survival: float) -> np.ndarray:
    """The marked animals expected to be alive at each year's survey."""
    living = data.marked.astype(float)
    for year in range(1, len(living) if survival < 1 else 0):
        living[year] = survival * (living[year - 1] + data.marked[year] - data.marked[year - 1])
    return np.maximum(living, 0.0)


def _outnumbered(data: Resightings, living: np.ndarray) -> np.ndarray:
    """The years in which more marked animals were resighted than are taken to be alive."""
    return data.resighted > np.ceil(living)


def _petersen(data: Resightings, marked: np.ndarray) -> np.ndarray:
    """Chapman's estimate of abundance, in the years that have both marks and sightings."""
    return np.where(marked * data.seen > 0, (marked + 1) * (data.seen + 1) / (data.resighted + 1), np.nan)


_PRESETS = {
    "nicolette2008": Preset(
        {
            "K": f"LogNormal(9.95, 0.1118, low={math.exp(9.75)}, high={math.exp(10.4)})",
            "shape": "Uniform(0, 4)",
            "r": "ScaledBeta(6, 3.69, 0.12)",
            "sigma_process^-2": "StudentT(0.002, low=0)",
        }
    )
}


# The simulator


def _draw(series: Series, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Yearly sightings, after which every animal seen is known."""
    growing, sighting = jax.random.split(key)
    drawn = draw_population(series, growing, values)

    def survey(marked: Array, at: tuple[Array, Array]) -> tuple[Any, tuple[Any, Any]]:
        (first, second), abundance = jax.random.split(at[0]), at[1]
        seen = random_counts.binomial(first, jnp.floor(abundance), values["p"])
        seen = jnp.where(values["seen"] > 0, jnp.minimum(values["seen"], jnp.floor(abundance)), seen)
        resighted = jnp.minimum(
            draw_resighted(second, abundance, marked, seen, series.observation == "hypergeometric"), jnp.ceil(marked)
        )
        return values["mark_survival"] * (marked + seen - resighted), (seen, resighted)

    seen, resighted = jax.lax.scan(survey, jnp.zeros(()), (jax.random.split(sighting, series.years), drawn["N"]))[1]
    return drawn | {"seen": seen, "resighted": resighted}


def _collect(drawn: dict[str, np.ndarray], settings: dict[str, Any]) -> tuple[Resightings, dict[str, Any]]:
    years, truth = population_truth(drawn, settings, "sigma_process")
    seen, resighted = drawn["seen"].astype(np.int64), drawn["resighted"].astype(np.int64)
    marked = np.cumsum(seen - resighted) - (seen - resighted)
    return Resightings(years=years, seen=seen, resighted=resighted, marked=marked), truth | {"N0": drawn["N"][0]}


_SIMULATOR = Simulator(
    (
        *population_settings("generalised-logistic", 15, 0.2, 10000.0),
        Option("sigma_process", "process error", SPREAD, 0.1),
        Option("p", "probability that an animal is seen in a year", PROBABILITY, 0.05),
        Option("seen", "animals seen each year, in place of p", number(0, whole=True), 0),
        Option("mark_survival", "yearly survival of marked animals", PROBABILITY, 1.0),
        Option("observation", "how animals are drawn", default="binomial", choices=get_args(Observation)),
    ),
    plan_population,
    _draw,
    _collect,
    carried=("curve", "start", "observation", "mark_survival"),
)


# The answer


def _own_estimates(result: Result) -> np.ndarray:
    return _petersen(result.data, _living_marks(result.data, result.options["mark_survival"]))


def _outlook(result: Result, chosen: np.ndarray, rng: np.random.Generator) -> Outlook:
    """The preset keeps N below K, in projections too."""
    outlook = path_outlook(result, chosen, rng)
    return outlook._replace(ceiling=np.log(result.pooled("K")[chosen])) if result.options["preset"] else outlook


def _logs(result: Result) -> np.ndarray:
    return np.log(_own_estimates(result))


def _readings(result: Result, values: Values) -> Readings:
    data, exact = result.data, result.options["observation"] == "hypergeometric"
    living = _living_marks(data, result.options["mark_survival"])
    logs, precision, least = _logs(result), _precision(data), _known_alive(data, living)

    def reading(year: int) -> Reading:
        def log_likelihood(log_n: np.ndarray) -> np.ndarray:
            # The wall at the animals known alive is made a steep slope, which quadrature can follow.
            inside = np.clip(log_n, np.log(least[year]) + 1e-9, 50.0)
            chance = log_resighted(data.resighted[year], np.exp(inside), living[year], data.seen[year], exact)
            return np.asarray(chance) - ((inside - log_n) / 0.005) ** 2 / 2

        return Reading(logs[year], 1 / precision[year], log_likelihood)

    if "N0_share" in result.draws:
        lowest = np.minimum(_LEAST_MEDIAN, values("K") / 2)
        first = np.log(lowest + (values("K") - lowest) * values("N0_share")), values("sigma_process") ** 2
    else:
        first = first_belief(result, values)
    return Readings(first, {year: reading(year) for year in np.flatnonzero(np.isfinite(logs)).tolist()})


def _sentences(result: Result) -> list[str]:
    survival = result.options["mark_survival"]
    marks = (
        "no marked animal dies or leaves"
        if survival == 1
        else f"{100 * survival:g}% of marked animals survive each {result.data.step}"
    )
    return [*path_words(result), f"All this assumes that {marks}."]


def _immortal_marks(data: Resightings) -> Check:
    """Show what mortality would do to N, at a survival that leaves enough marked animals for the resightings."""
    for survival in (0.9, 0.95, 0.98, 0.99):
        living = _living_marks(data, survival)
        if not _outnumbered(data, living).any():
            lower = 1 - living[-1] / max(data.marked[-1], 1)
            message = (
                "The answer assumes that no marked animal dies or leaves, which these data cannot show. If some do, N "
                f"is too high and seems to grow: at a survival of {survival}, the last N would be about {lower:.0%} "
                "lower. "
            ) + advised("Give the species' survival, as in {}.", remedy(mark_survival=survival))
            return Check("assumption", "mark-survival", False, message)
    return Check(
        "assumption",
        "mark-survival",
        True,
        "So many marked animals were resighted that over 99% must survive each step.",
    )


def _marks(result: Result) -> list[Check]:
    """The sightings cannot tell marks that die from a population that grows, and a few cannot bound it."""
    data, survival = result.data, result.options["mark_survival"]
    if survival < 1:
        checks = [
            Check(
                "assumption",
                "mark-survival",
                True,
                f"Marked animals are taken to survive at the rate given, {survival:g}.",
            )
        ]
    else:
        checks = [_immortal_marks(data)]
    if (resighted := data.resighted.sum()) < 10:
        message = (
            f"With only {how_many(resighted, 'resighting')}, the priors decide the upper limit of N: quote its lower "
            "limit."
        )
        checks.append(Check("prior", "few-resightings", False, message, doubts=("N0", "K")))
    return checks


def _resightings(result: Result) -> list[Check]:
    """Whether the path can follow each year's resightings, as it does its own replicates of them."""
    data, chosen = result.data, evenly(result, 400)
    living = _living_marks(data, result.options["mark_survival"])
    years = np.flatnonzero(living * data.seen > 0)
    seen, share = data.seen[years], np.minimum(living[years] / result.pooled("N")[chosen][:, years], 1.0)
    replicates = np.random.default_rng(result.run["seed"]).binomial(seen, share)
    observed, replicated = (
        (np.sqrt(each) - np.sqrt(seen * share)) ** 2 for each in (data.resighted[years], replicates)
    )
    as_far = np.mean(replicated.sum(1) >= observed.sum(1))
    if as_far >= LEVEL:
        return [
            Check(
                "fit",
                "resightings",
                True,
                f"Of the replicates of the resightings, {per_cent(as_far)} fit as badly as the data.",
            )
        ]
    worst = data._times[years[observed.mean(0).argmax()]]
    message = (
        f"The resightings vary more than this model allows, most of all in {worst}, "
        "so its intervals are too narrow. Some animals may be seen more easily than others; check that year's row"
    )
    is_narrow = prior_median(result, "sigma_process") < 0.5  # the median of the prior that is advised is 0.67
    wider = remedy(priors={"sigma_process": "HalfNormal(1)"}) if is_narrow else ""
    return [Check("fit", "resightings", False, message + advised(", or allow more change with {}.", wider, "."))]


def _pointwise(result: Result) -> Pointwise:
    """Each year's resightings, given the others. Replicates are of the resightings of the same path."""
    data, exact = result.data, result.options["observation"] == "hypergeometric"
    living = _living_marks(data, result.options["mark_survival"])
    years = np.flatnonzero(living * data.seen > 0)
    resighted, marked, seen = data.resighted[years], living[years], data.seen[years]
    at_draws = cache(lambda: left_out(result, result.pooled, _readings))

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        abundance = result.pooled("N")[:, years]
        if not exact:
            return {"observed": rng.binomial(seen, np.minimum(marked / abundance, 1.0))}
        found = np.zeros(abundance.shape, np.int64)
        for sighting in range(seen.max()):  # one by one, since N and the marks need not be whole
            found += (sighting < seen) & (rng.random(found.shape) * (abundance - sighting) < marked - found)
        return {"observed": found}

    return Pointwise(
        GIVEN_OTHERS,
        fingerprint(data.years, data.seen, data.resighted, data.marked),
        np.ones(len(years)),
        lambda part: at_draws()[:, part],
        left_out(result, centres(result), _readings)[0],
        {"observed": resighted},
        replicate,
        {"year": data.years[years]},
    )


MARK_RESIGHT = Model(
    name="mark-resight",
    about="abundance from yearly sightings of known animals",
    citation=f"{NICOLETTE}, chapter 4.",
    kind=RESIGHTINGS,
    function=mark_resight,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundCounts,
    options=(
        curve_option("generalised-logistic"),
        START,
        observation_option(*get_args(Observation)),
        Option(
            "mark_survival",
            "known yearly survival of marked animals (default 1)",
            number(0, 1, above=True),
            1.0,
            metavar="S",
        ),
    ),
    presets=_PRESETS,
    overview=Overview(HEADLINES, "N", "Abundance through time."),
    sentences=_sentences,
    checks=count_checks(_logs, _marks, _resightings),
    alternatives=count_alternatives(other_curves("gompertz", "ricker")),
    review=curve_warnings,
    figures=lambda result: series_figures(result, _own_estimates(result), "Points are each year's own estimate."),
    pointwise=_pointwise,
    latents=path_latents,
    analyses=(viability(_outlook, _own_estimates, _logs), red_list(_outlook), TREND),
    calibration=Calibration(
        "r K shape N0 sigma_process", CALIBRATED_PATH | {"shape": "Gamma(20, 20)"}, {"years": 10, "seen": 60}
    ),
    defaults=2,
)
