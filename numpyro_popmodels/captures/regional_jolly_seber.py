"""Jolly-Seber in many regions, of which some are empty and some were never visited.

Animals stay in one region, and share entry, phi and p:

    N_region[r] ~ 0 with probability 1 − omega, or else Poisson(rate[r])
    log rate[r] ~ Normal(mu, sigma)

If its visits give region r the chance s[r] that an animal is seen, thinning sums N_region out: the number seen is
Poisson(rate[r] s[r]), the histories are multinomial given that, and the unseen are Poisson(rate[r] (1 − s[r])).
"""

from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from .._errors import InputError, listing, quoted
from ..engine.lazy import Array, Figure, PRNGKey, dist, jax, jitted, jnp, numpyro
from ..engine.modelling import random_counts
from ..engine.record import Calibration, Model, Simulator
from ..engine.results import charts
from ..engine.results.charts import Chart
from ..engine.results.pointwise import Pointwise
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.options import POSITIVE, PROBABILITY, Option, number
from ..engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.spec.priors import prior
from ..tables.files import Source
from .checks import capture_checks
from .data import MAX_REGIONS, Captures, distinct_rows, required_places
from .figures import RANGES, fit_figures, group_series, map_figure, population_figures
from .findings import (
    ABUNDANCE_OVERVIEW,
    abundance_words,
    by_group,
    density_words,
    m_array_tables,
    rate_words,
)
from .layout import AREA, PEZZOTT, RATES, Blocks, Plan, Survey, Variation
from .likelihood import Chances, log_likelihood
from .numbers import Numbers, draw_numbers
from .read import VISITS, captures_with
from .scoring import Strata, history_pointwise
from .simulation import (
    CALIBRATED_ENTRY,
    CALIBRATED_RATES,
    SURVEY_SETTINGS,
    collect_captures,
    draw_lives,
    members,
    outcome_of,
    planned_rates,
    room_for,
)
from .sites import draw_chances, report_abundance, report_by_group
from .totals import Totals, sampled_by, totals_by

Unvisited = Literal["predicted", "occupied"]


def regional_jolly_seber(
    data: "Captures | Source",
    *,
    phi: Variation = "time",
    p: Variation = "constant",
    separate: Blocks = (),
    area: float | None = None,
    unvisited: Unvisited = "predicted",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Jolly-Seber in many regions, whose abundances are zero-inflated Poisson-lognormal.

    Reports what `jolly_seber` does, with `N_region`, `alive_region`, `N_unvisited` and `alive_unvisited`.

    Args:
        unvisited: Whether a region never visited is occupied with probability `omega`, or surely.
        **reading: Options of `read_captures`, such as `visits`. The rest are those of `jolly_seber`.
    """
    model = REGIONAL_JOLLY_SEBER.bind(
        data, priors, phi=phi, p=p, separate=separate, area=area, unvisited=unvisited, **reading
    )
    regions = model.arrays
    chances = draw_chances(model, regions.survey, model.draw("entry"))
    mu, sigma, omega = model.draw("mu").reshape(-1, 1), model.draw("sigma"), model.draw("omega").reshape(-1, 1)
    chance_seen, found = chances.seen[:, regions.pattern], regions.seen > 0
    log_rate = _sample_log_rates(regions, chance_seen, mu, sigma)
    occupied = jnp.log(omega) + regions.seen * log_rate - jnp.exp(log_rate) * chance_seen
    either = jnp.logaddexp(occupied, jnp.log1p(-jnp.where(found, 0.0, omega)))
    numpyro.factor("histories", log_likelihood(regions.survey.totals, chances).sum())
    numpyro.factor("regions", jnp.where(regions.visited, jnp.where(found, occupied, either), 0.0).sum())

    if (key := model.key(*chances[:3], log_rate)) is not None:
        occupancy = jnp.where(found, 1.0, jnp.exp(occupied - either))
        known = jax.lax.stop_gradient((chances, log_rate, occupancy, mu, sigma, omega))
        total, numbers, by_region = _draw_regions(key, regions, *known)
        report_abundance(model, regions.survey, total, numbers)
        report_by_group(model, **by_region)


class Regions(NamedTuple):
    """R regions, whose S patterns of visits are the survey's strata.

    Attributes:
        pattern: (R,), each region's stratum.
        seen: (G, R), the animals seen there.
        visited: (R,), whether it was ever searched; `predicted`, whether it is real and was not.
        totals: Each (G, R, T), or None if numbers by region and occasion are not kept.
        all_occupied: Whether to take every predicted region as occupied.
    """

    survey: Survey
    pattern: Array
    seen: Array
    visited: Array
    predicted: Array
    totals: Totals | None
    all_occupied: Array


def _sample_log_rates(regions: Regions, chance_seen: Array, mu: Array, sigma: Array) -> Array:
    def guided(offsets: Array) -> tuple[Array, Array]:
        """Centre and scale each by what its count says: about log(seen / chance), with precision `seen`."""
        found = regions.seen > 0
        observed = jnp.log(jnp.where(found, regions.seen, 1.0) / jnp.where(found, chance_seen, 1.0))
        precision = sigma**-2 + regions.seen
        log_rate = mu + regions.seen * (observed - mu) / precision + offsets * jax.lax.rsqrt(precision)
        return log_rate, -jnp.where(regions.visited, jnp.log(precision), 0.0).sum() / 2

    normal = dist.Normal(mu, sigma, validate_args=False).expand(regions.seen.shape).mask(regions.visited)
    return numpyro.sample("_log_rate", normal.to_event(2), infer={"parameterisations": {"guided": guided}})


@jitted
def _draw_regions(
    key: PRNGKey,
    regions: Regions,
    chances: Chances,
    log_rate: Array,
    occupancy: Array,
    mu: Array,
    sigma: Array,
    omega: Array,
) -> tuple[Any, Numbers, dict[str, Any]]:
    """Draw back the visited regions' total, their numbers by occasion, and what is reported by region."""
    keys, shape = jax.random.split(key, 4), regions.seen.shape
    log_rate = jnp.where(regions.visited, log_rate, mu + sigma * jax.random.normal(keys[0], shape))
    predicted = regions.predicted * jnp.where(regions.all_occupied, 1.0, omega)
    occupied = jax.random.uniform(keys[1], shape) < jnp.where(regions.visited, occupancy, predicted)
    missing = jnp.maximum(1 - chances.seen[:, regions.pattern], 0.0)
    unseen = random_counts.poisson(keys[2], occupied * jnp.exp(jnp.minimum(log_rate, 35.0)) * missing)
    total = regions.seen + unseen
    extras = {"N_region": total, "N_unvisited": (total * regions.predicted).sum(1)}
    if regions.totals is None:  # regions with one pattern of visits are drawn as one
        pooled = jnp.zeros(chances.seen.shape).at[:, regions.pattern].add(unseen)
        numbers = draw_numbers(keys[3], regions.survey.totals, chances, pooled)
        visited = regions.survey.sampled.max(-1, keepdims=True)
    else:
        numbers = draw_numbers(keys[3], regions.totals, Chances(*(x[:, regions.pattern] for x in chances)), unseen)
        visited, extras["alive_region"] = 1.0 * regions.visited[:, None], numbers.alive
    extras["alive_unvisited"] = (numbers.alive * (1 - visited)).sum(1)
    return ((total * regions.visited).sum(1), Numbers(*((values * visited).sum(1) for values in numbers)), extras)


# Parameters and default priors

_BLOCKS = ("entry", "phi", "p")
_MAX_CELLS = 20_000  # groups × regions × occasions, beyond which numbers by region and occasion are not kept


def _setup(data: Captures, request: Request) -> Setup:
    plan = Plan(data, request, _BLOCKS)
    home, (patterns, pattern) = _home_regions(data), _visit_patterns(data)
    groups, regions = len(plan.seen), Axis.of("region", data.regions, request.size(len(data.regions)))
    visited = np.asarray(patterns.any(1))[pattern]
    strata = pad(patterns, request.size(len(patterns), least=1), data.occasions)
    cells = data._membership * regions.size + home
    seen = np.bincount(cells, data.counts, groups * regions.size).reshape(groups, -1)
    detailed = groups * len(data.regions) * data.occasions <= _MAX_CELLS
    arrays = Regions(
        survey=plan.survey(np.broadcast_to(strata, (groups, *strata.shape)), pattern[home]),
        pattern=pad(pattern, regions.size),
        seen=seen,
        visited=pad(visited, regions.size),
        predicted=pad(~visited, regions.size),
        totals=totals_by(data, cells, seen.shape, plan.occasions.size) if detailed else None,
        all_occupied=np.asarray(request.options["unvisited"] == "occupied"),
    )
    logs, sampled = np.log(2 * seen[seen > 0]), np.tile(patterns.any(0), (groups, 1))
    each_group: dict[str, Any] = {"groups": plan.groups, "separate": True}
    parameters = [
        plan.entry(),
        *plan.rates(sampled),
        Parameter("mu", prior("Normal", 0, 10), logs.mean(), low=-np.inf, spread=0.5, **each_group),
        Parameter("sigma", prior("Gamma", 0.1, 0.1, power=-2), max(logs.std(), 0.3)),
        Parameter(
            "omega",
            prior("Beta", 1, 1),
            0.95 * logs.size / (groups * visited.sum()),
            high=1.0,
            closed=True,
            **each_group,
        ),
    ]
    quantities = [*plan.abundance(), Quantity("N_unvisited", plan.by_group, whole=True)]
    if not visited.all():
        quantities.append(Quantity("alive_unvisited", (*plan.by_group, plan.occasions), whole=True))
    quantities.append(Quantity("N_region", (*plan.by_group, regions), whole=True))
    if detailed:
        quantities.append(Quantity("alive_region", (*plan.by_group, regions, plan.occasions), whole=True))
    quantities.append(Quantity("_log_rate", (Axis.of("_log_rate_group", range(groups)), regions)))
    latents = [Site("_log_rate", np.tile(arrays.visited, (groups, 1)))]
    return Setup(
        arrays,
        plan.structure,
        parameters,
        quantities,
        latents,
        plan.warnings(sampled) + _warnings(data, visited, detailed),
    )


def _home_regions(data: Captures) -> np.ndarray:
    """Each record's one region."""
    places = required_places(data)
    home = places.max(1).astype(int)
    for record, occasion in np.argwhere((places >= 0) & (places != home[:, None]))[:1]:
        both = sorted((data.regions[places[record, occasion]], data.regions[home[record]]))
        raise InputError(
            f"{data.source}: {data.names[record]} was caught in two regions, {quoted(both[0])} and {quoted(both[1])}, "
            "but this model keeps each animal in one. Correct it, merge the regions, or use spatial-jolly-seber."
        )
    if (home < 0).any():
        raise InputError(f"{data.source}, {data.names[np.argmin(home)]}: the region is missing. Fill it in.")
    return home


def _visit_patterns(data: Captures) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct patterns of visits, (S, T), and each region's index into them."""
    home = _home_regions(data)
    visits = sampled_by(data, home, len(data.regions), "give the visits in a table with --visits")
    everywhere = data.unsampled.all(0)
    visits &= ~everywhere & (True if data.visits is None else data.visits)
    for record, occasion in np.argwhere(data.histories & ~visits[home])[:1]:
        raise InputError(
            f"{data.source}, {data.names[record]}: a capture in region {quoted(data.regions[home[record]])} on "
            f"occasion {occasion + 1}, when nobody looked there. Correct the capture or the visits."
        )
    firsts, pattern = distinct_rows(visits)
    return visits[firsts], pattern


def _warnings(data: Captures, visited: np.ndarray, detailed: bool) -> list[str]:
    messages = []
    if data.visits is None:
        messages.append(
            "Without a visits table the fit knows of no empty region, and takes every region as visited on every "
            "occasion; omega and mu will be too high if some were empty. Give one with --visits."
        )
    if visited.sum() < 5:
        names = listing(np.array(data.regions)[visited])
        messages.append(f"With so few visited regions ({names}), mu, sigma and any prediction rest on their priors.")
    if not detailed:
        messages.append(
            f"Numbers by region and occasion (alive_region) are left out, as there would be over {_MAX_CELLS:,} of "
            "them. N_region and the totals by occasion are kept."
        )
    return messages


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    rates, shape = planned_rates(settings), (settings["groups"], settings["regions"] + settings["unvisited"])
    expected = np.prod(shape) * np.exp(min(settings["mu"] + settings["sigma"] ** 2 / 2, 50))
    values = {name: np.asarray(settings[name]) for name in ("mu", "sigma", "omega", "visit")}
    values["expected"] = np.asarray(settings["expected"] or 0.0)
    expected = settings["groups"] * settings["expected"] if settings["expected"] else expected
    values["searched"] = np.arange(shape[1]) < settings["regions"]
    return (room_for(max(min(3 * expected, 1e6), settings["room"]), rates), shape), rates | values


def _draw(static: tuple[int, tuple[int, int]], key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Regions of zero-inflated Poisson-lognormal abundance, visited at random."""
    (room, (groups, regions)), keys, occasions = static, jax.random.split(key, 5), len(values["entry"])
    occupied = jax.random.bernoulli(keys[2], values["omega"], (groups, regions))
    each = values["expected"] / jnp.maximum(occupied.sum(1, keepdims=True), 1)
    mu = jnp.where(each > 0, jnp.log(each) - values["sigma"] ** 2 / 2, values["mu"])
    sizes = random_counts.poisson(
        keys[1], occupied * jnp.exp(mu + values["sigma"] * jax.random.normal(keys[0], occupied.shape))
    )
    visits = jax.random.bernoulli(keys[3], values["visit"], (regions, occasions)) & values["searched"][:, None]
    real, cell = members(sizes.ravel(), room)
    group, home = jnp.divmod(cell, regions)
    lives, visited = draw_lives(keys[4], real, values, visits[home]), visits.any(1)
    outcome = outcome_of(lives, group, groups, visited[home, None])
    alive = jax.ops.segment_sum(1 * lives["alive"], cell, groups * regions).reshape(groups, regions, occasions)
    outcome["truth"] |= {"N_region": sizes, "alive_region": alive, "N_unvisited": (sizes * ~visited).sum(1)}
    overflow = jnp.where(sizes.sum() > room, sizes.sum(), 0)
    return outcome | {"places": home[:, None], "visits": visits, "mu": mu, "overflow": overflow}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    names = tuple(f"site{number + 1}" for number in range(len(drawn["visits"])))
    data, truth = collect_captures(drawn, settings, regions=names, visits=drawn["visits"])
    each = {"mu": drawn["mu"].reshape(np.shape(truth["N"])), "omega": np.full(np.shape(truth["N"]), settings["omega"])}
    return data, truth | each | {"sigma": settings["sigma"]}


_SIMULATOR = Simulator(
    (
        Option("regions", "regions that may be visited", number(1, MAX_REGIONS, whole=True), 50),
        Option("unvisited", "further regions, never visited", number(0, MAX_REGIONS, whole=True), 0),
        Option("visit", "probability that a region is visited on an occasion", PROBABILITY, 1.0),
        Option("groups", "number of groups", number(1, 100, whole=True), 1),
        Option("mu", "mean of the log rates", number(-20, 20), 3.0),
        Option("expected", "expected animals in each group, which sets mu from the regions occupied", POSITIVE),
        Option("sigma", "their standard deviation", number(0, 10), 1.0),
        Option("omega", "probability that a region is occupied", PROBABILITY, 0.8),
        *SURVEY_SETTINGS,
    ),
    _plan,
    _draw,
    _collect,
)


# The answer


def _story(result: Result) -> list[str]:
    lines = abundance_words(result, " in the visited regions")
    if "alive_unvisited" in result.axes:
        lines.append(f"The regions never visited are predicted to hold {by_group(result, 'N_unvisited')}.")
    return [*lines, *density_words(result), *rate_words(result)]


def _strata(data: Captures) -> Strata:
    """A stratum for each group and pattern of visits."""
    patterns, pattern = _visit_patterns(data)
    pairs = np.stack([data._membership, pattern[_home_regions(data)]], axis=1)
    distinct, stratum = np.unique(pairs, axis=0, return_inverse=True)
    return Strata([(group, patterns[index]) for group, index in distinct], stratum.ravel())


def _figures(result: Result) -> dict[str, Chart]:
    found, names = population_figures(result), result.data.regions
    caption = f"{RANGES} Shading marks regions never visited."
    found["regions"] = Chart("Abundance by region", caption, partial(_plot_regions, result))
    if "alive_region" in result.axes:
        found["map"] = map_figure(result, np.arange(len(names) + 1) - 0.5, "region", names)
    return found | fit_figures(result, _strata(result.data))


def _plot_regions(result: Result, figure: Figure) -> None:
    axes, series, data = figure.subplots(), group_series(result, "N_region"), result.data
    for place, (label, rows) in enumerate(series):
        charts.ranges(axes, range(len(data.regions)), rows, label, place, len(series))
    for region in [] if data.visits is None else np.flatnonzero(~data.visits.any(1))[:500]:
        axes.axvspan(region - 0.5, region + 0.5, color="0.9", zorder=0, linewidth=0)
    charts.name_ticks(axes, data.regions, 50)
    axes.tick_params("x", labelsize="x-small")
    charts.finish(axes, "region", "animals ever alive", from_zero=True)


def _pointwise(result: Result) -> Pointwise:
    return history_pointwise(result, _strata(result.data), "an animal's history given that it was seen in its region")


REGIONAL_JOLLY_SEBER = Model(
    name="regional-jolly-seber",
    about="abundance by region, with empty and unvisited regions",
    citation=f"{PEZZOTT}, chapters 3 and 4.",
    kind=captures_with(VISITS),
    function=regional_jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(
        *RATES,
        AREA,
        Option(
            "unvisited",
            "a region never visited is occupied with probability omega (default), or surely",
            default="predicted",
            choices=get_args(Unvisited),
        ),
    ),
    overview=ABUNDANCE_OVERVIEW,
    story=_story,
    checks=capture_checks(_strata),
    figures=_figures,
    tables=lambda result: m_array_tables(result, _strata(result.data)),
    pointwise=_pointwise,
    blocks=_BLOCKS,
    calibration=Calibration(
        "N N_unvisited p mu sigma omega",
        CALIBRATED_RATES
        | CALIBRATED_ENTRY
        | {"mu": "Normal(2.5, 0.3)", "sigma": "Gamma(10, 14)", "omega": "Beta(8, 3)"},
        {"regions": 13, "unvisited": 3},
    ),
)
