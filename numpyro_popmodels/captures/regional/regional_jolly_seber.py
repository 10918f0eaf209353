"""Jolly-Seber in many regions, of which some are empty and some were never visited.

Animals stay in one region, and share entry, phi and p:

    N_region[r] ~ 0 with probability 1 − omega, or else Poisson(rate[r])
    log rate[r] ~ Normal(mu, sigma)

If its visits give region r the chance s[r] that an animal is seen, thinning sums N_region out: the number seen is
Poisson(rate[r] s[r]), the histories are multinomial given that, and the unseen are Poisson(rate[r] (1 − s[r])).
"""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from ... import distributions
from ..._errors import InputError, listing, quoted
from ...engine.inference.identifiability import STATISTICS
from ...engine.lazy import Array, Figure, PRNGKey, jax, jnp
from ...engine.modelling import random_counts
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.pointwise import Pointwise
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.regression import Link, Regression
from ...engine.spec.formulas.rewriting import range_parameter, rate_option
from ...engine.spec.options import POSITIVE, PROBABILITY, Option, number
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, Site, pad
from ...engine.spec.priors import prior
from ...engine.spec.rates import Rate, RateForm
from ...tables.files import Source
from ..common.findings import MEANINGS, RANGES, by_group
from ..common.layout import layout_of
from ..common.options import AREA, ENTRY, PEZZOTT, RATES, Blocks
from ..common.rates import NEVER_CAUGHT, formula_of, logit_link
from ..common.region_formulas import distances, padded_predictor, region_regression
from ..common.simulation import (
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
from ..common.standing import (
    capture_alternatives,
    other_survival,
    unlike_animals,
)
from ..common.totals import refuse_single_dots, sampled_by, totals_by
from ..data import MAX_REGIONS, Captures, required_places
from ..histories.checks import capture_checks
from ..histories.figures import fit_figures, group_series, map_figure, population_figures
from ..histories.findings import ABUNDANCE_OVERVIEW, abundance_words, density_words, m_array_tables, rate_words
from ..histories.layout import HistoryLayout, Rules
from ..histories.maximising import maximum_likelihood
from ..histories.scoring import history_pointwise
from ..histories.setup import SetupMaker
from ..read import VISITS, captures_with
from .bound import BoundRegions
from .log_rates import Regions

Unvisited = Literal["predicted", "occupied"]


@model_function
def regional_jolly_seber(
    data: "Captures | Source",
    *,
    phi: str = "time",
    p: str = "constant",
    entry: str = "time",
    separate: Blocks = (),
    area: float | None = None,
    rate: str = "constant",
    occupancy: str = "constant",
    unvisited: Unvisited = "predicted",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Jolly-Seber in many regions, whose abundances are zero-inflated Poisson-lognormal.

    Reports what `jolly_seber` does, with `N_region`, `alive_region`, `N_unvisited` and `alive_unvisited`.

    Args:
        rate: A formula for the mean log rate, in place of `mu`. The term `spatial` correlates the regions by distance.
        occupancy: A formula in place of `omega`.
        unvisited: Whether a region never visited is occupied with probability `omega`, or surely.
        **reading: Options of `read_captures`, such as `visits`. The rest are those of `jolly_seber`.
    """
    options = {"entry": entry, "rate": rate, "occupancy": occupancy, "area": area, "unvisited": unvisited}
    model: BoundRegions = bind(
        "regional-jolly-seber", data, priors, phi=phi, p=p, separate=separate, **options, **reading
    )
    entering, survival, capture = model.rate("entry"), model.rate("phi") ** model.intervals, model.rate("p")
    histories = distributions.CaptureHistory(entering, survival, capture, given="nothing", sampled=model.sampled)
    population = model.observe_seen(histories)
    model.observe_regions(population, mu=model.rate("rate"), sigma=model.draw("sigma"), omega=model.rate("occupancy"))


# Parameters and default priors

_BLOCKS = ("entry", "phi", "p")
_NOT_OF_A_REGION = (
    "belongs to single animals, and is unknown for those never caught. Give it as the --group, or use jolly-seber"
)
_RULES = Rules(_BLOCKS, {"marking": NEVER_CAUGHT, "animal": _NOT_OF_A_REGION}, uses_places=True)
_MAX_CELLS = 20_000  # groups × regions × occasions, beyond which numbers by region and occasion are not kept


def _setup(data: Captures, request: Request) -> Setup:
    layout = _lay_out(data, request)
    maker, home = SetupMaker(layout, _BLOCKS), _home_regions(data)
    groups, regions = len(maker.seen), Axis.of("region", data.regions, request.size(len(data.regions)))
    visited, cells = np.asarray(layout.searched.any(1)), data._membership * regions.size + home
    seen = np.bincount(cells, data.counts, groups * regions.size).reshape(groups, -1)
    detailed = groups * len(data.regions) * data.occasions <= _MAX_CELLS and not layout.uses("class")
    parameters, regressions, apart = _of_regions(maker, seen[seen > 0], groups * visited.sum())
    arrays = Regions(
        survey=maker.survey,
        pattern=pad(layout.exact.of_unit, regions.size),
        seen=seen,
        visited=pad(visited, regions.size),
        predicted=pad(~visited, regions.size),
        totals=totals_by(data, cells, seen.shape, maker.occasions.size) if detailed else None,
        all_occupied=np.asarray(request.options["unvisited"] == "occupied"),
        distances=None if apart is None else pad(apart, regions.size, regions.size),
    )
    quantities = [*maker.abundance(), Quantity("N_unvisited", maker.by_group, whole=True)]
    if maker.maximised:
        quantities.append(Quantity(STATISTICS, (Axis.of("statistic", range(groups * (2 + regions.size))),)))
        latents = [Site("_error", np.ones((groups, 2), bool))]
    else:
        if not visited.all():
            quantities.append(Quantity("alive_unvisited", (*maker.by_group, maker.occasions), whole=True))
        quantities.append(Quantity("N_region", (*maker.by_group, regions), whole=True))
        if detailed:
            quantities.append(Quantity("alive_region", (*maker.by_group, regions, maker.occasions), whole=True))
        quantities.append(Quantity("_log_rate", (Axis.of("_log_rate_group", range(groups)), regions)))
        sampled = arrays.visited if apart is None else arrays.visited | arrays.predicted
        latents = [Site("_log_rate", np.tile(sampled, (groups, 1)))]
    warnings = _warnings(data, visited, detailed or maker.maximised)
    setup = Setup(arrays, maker.structure, [*maker.rate_parameters(), *parameters], quantities, latents, warnings)
    return maker.finished(setup, _region_rates(regressions, regions.size))


def _region_rates(regressions: dict[str, Regression], regions: int) -> list[Rate]:
    """The mean log `rate` and the `occupancy`, each by group and region."""
    rates = {name: Rate.of_parameter(name, (-1, 1), plain) for name, plain in (("rate", "mu"), ("occupancy", "omega"))}
    rates |= {name: Rate.of_formula(each, padded_predictor(each, regions)) for name, each in regressions.items()}
    if "rate" in regressions:  # the model takes it on the log scale, as it does mu
        rates["rate"] = replace(rates["rate"], form=RateForm("added"))
    return list(rates.values())


def _of_regions(
    maker: SetupMaker, counts: np.ndarray, visited: int
) -> tuple[list[Parameter], dict[str, Regression], np.ndarray | None]:
    """The parameters and formulas of the regions' rates and occupancy, and their distances if those are needed."""
    logs, share = np.log(2 * counts), 0.95 * len(counts) / visited
    each_group: dict[str, Any] = {"groups": maker.groups, "separate": True}
    parameters, regressions, apart = [], {}, None
    if rate := formula_of(maker.request.options, "rate"):
        if rate.has_term("spatial"):
            if maker.maximised:
                raise InputError(
                    "--method mle cannot integrate out correlated rates. Fit by NUTS, or leave out spatial."
                )
            apart, rate = distances(maker.data), rate.without("spatial")
        regressions["rate"] = region_regression("rate", Link("log", 0.0, 5.5, logs.mean()), rate, maker.data)
    else:
        parameters.append(Parameter("mu", prior("Normal", 0, 10), logs.mean(), low=-np.inf, spread=0.5, **each_group))
    parameters.append(Parameter("sigma", prior("Gamma", 0.1, 0.1, power=-2), max(logs.std(), 0.3)))
    if apart is not None:
        parameters.append(range_parameter(apart))
    if occupancy := formula_of(maker.request.options, "occupancy"):
        regressions["occupancy"] = region_regression("occupancy", logit_link(share), occupancy, maker.data)
    else:
        parameters.append(Parameter("omega", prior("Beta", 1, 1), share, high=1.0, closed=True, **each_group))
    return parameters, regressions, apart


def _home_regions(data: Captures) -> np.ndarray:
    """Each record's one region."""
    places = required_places(data)
    home = places.max(1).astype(int)
    for record, occasion in np.argwhere((places >= 0) & (places != home[:, None]))[:1]:
        both = sorted((data.regions[places[record, occasion]], data.regions[home[record]]))
        raise InputError(
            f"{data.source}: {data.names[record]} was caught in two regions, {quoted(both[0])} and {quoted(both[1])}, "
            "but this model keeps each animal in one. Correct it, merge the regions, or use spatial-jolly-seber; "
            "multi-state estimates such moves."
        )
    if (home < 0).any():
        raise InputError(f"{data.source}, {data.names[np.argmin(home)]}: the region is missing. Fill it in.")
    return home


def _lay_out(data: Captures, request: Request) -> HistoryLayout:
    """The data, with the regions as their units."""
    home = _home_regions(data)
    visits, dots = sampled_by(data, home, len(data.regions))
    refuse_single_dots(data, dots, "if whole regions were missed, give --visits")
    everywhere = data.unsampled.all(0)
    visits &= ~everywhere & (True if data.visits is None else data.visits)
    for record, occasion in np.argwhere(data.histories & ~visits[home])[:1]:
        raise InputError(
            f"{data.source}, {data.names[record]}: a capture in region {quoted(data.regions[home[record]])} on "
            f"occasion {occasion + 1}, when nobody looked there. Correct the capture or the visits."
        )
    return HistoryLayout(data, request, _RULES, np.ones((max(len(data.groups), 1), data.occasions), bool), visits, home)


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
            "Numbers by region and occasion (alive_region) are left out, as they are with latent classes or "
            f"over {_MAX_CELLS:,} of them. N_region and the totals by occasion are kept."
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


def _sentences(result: Result) -> list[str]:
    lines = abundance_words(result, " in the visited regions")
    if result.data.visits is not None and not result.data.visits.any(1).all():
        lines.append(f"The regions never visited are predicted to hold {by_group(result, 'N_unvisited')}.")
    return [*lines, *density_words(result), *rate_words(result)]


def _figures(result: Result) -> dict[str, Chart]:
    found, names = population_figures(result), result.data.regions
    caption = f"{RANGES} Shading marks regions never visited."
    if "N_region" in result.axes:
        found["regions"] = Chart("Abundance by region", caption, partial(_plot_regions, result))
    if "alive_region" in result.axes:
        found["map"] = map_figure(result, np.arange(len(names) + 1) - 0.5, "region", names)
    return found | fit_figures(result, layout_of(_lay_out, result))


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
    return history_pointwise(
        result, layout_of(_lay_out, result), "an animal's history given that it was seen in its region"
    )


REGIONAL_JOLLY_SEBER = Model(
    name="regional-jolly-seber",
    about="abundance by region, with empty and unvisited regions",
    citation=f"{PEZZOTT}, chapters 3 and 4.",
    kind=captures_with(VISITS, layout=_lay_out),
    function=regional_jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundRegions,
    options=(
        *RATES,
        ENTRY,
        rate_option("rate", "animals expected in an occupied region: constant (default), or a formula", "constant"),
        rate_option("occupancy", "chance that a region is occupied: constant (default), or a formula", "constant"),
        AREA,
        Option(
            "unvisited",
            "a region never visited is occupied with probability omega (default), or surely",
            default="predicted",
            choices=get_args(Unvisited),
        ),
    ),
    overview=ABUNDANCE_OVERVIEW,
    sentences=_sentences,
    meanings=MEANINGS,
    checks=capture_checks(_lay_out),
    alternatives=capture_alternatives(_lay_out, other_survival, unlike_animals),
    figures=_figures,
    tables=lambda result: m_array_tables(result, layout_of(_lay_out, result)),
    pointwise=_pointwise,
    methods={"mle": maximum_likelihood("regions", with_places=True)},
    blocks=_BLOCKS,
    calibration=Calibration(
        "N N_unvisited p mu sigma omega",
        CALIBRATED_RATES
        | CALIBRATED_ENTRY
        | {"mu": "Normal(2.5, 0.3)", "sigma": "Gamma(10, 14)", "omega": "Beta(8, 3)"},
        {"regions": 13, "unvisited": 3},
    ),
)
