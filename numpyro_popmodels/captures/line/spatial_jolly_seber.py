"""Jolly-Seber along a line, such as a cave, a stream or a shore, which is cut into regions.

An animal's centre s lies in region r with probability pi[r], uniformly within it. On each occasion its position is
Normal(s, sigma), truncated to the habitat. Capture does not depend on place, so the likelihood is that of Jolly-Seber
times, for each animal seen,

    Σ_r pi[r] × the mean over s in region r of ∏_captures P(region | s, sigma)
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ... import distributions
from ..._errors import InputError, how_many
from ...engine.lazy import Array, Figure, PRNGKey, jax, jnp
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.pointwise import Pointwise, Values
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.regression import Link, Regression
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.formulas.syntax import is_formula
from ...engine.spec.options import POSITIVE, Option, number, several
from ...engine.spec.parameters import Axis, Quantity, Request, Setup, capacity, pad
from ...engine.spec.priors import prior
from ...engine.spec.rates import Rate
from ...tables.files import Source
from ..common.findings import MEANINGS, by_group
from ..common.layout import layout_of
from ..common.options import AREA, ENTRY, PEZZOTT, RATES, Blocks
from ..common.rates import NEVER_CAUGHT, formula_of
from ..common.region_formulas import padded_predictor, region_regression
from ..common.simulation import (
    CALIBRATED_ENTRY,
    CALIBRATED_RATES,
    CALIBRATED_TOTAL,
    CHANCES,
    SURVEY_SETTINGS,
    TOTAL,
    checked_shares,
    collect_captures,
    draw_lives,
    members,
    outcome_of,
    plan_open,
)
from ..common.standing import (
    capture_alternatives,
    other_survival,
)
from ..data import Captures, required_places
from ..histories.checks import capture_checks
from ..histories.figures import fit_figures, group_series, map_figure, population_figures
from ..histories.findings import ABUNDANCE_OVERVIEW, abundance_words, density_words, m_array_tables, rate_words
from ..histories.layout import Rules, layout_of_animals
from ..histories.maximising import maximum_likelihood
from ..histories.scoring import history_pointwise, of_group
from ..histories.setup import SetupMaker
from ..read import EDGES, captures_with
from ..read.places import with_edges
from . import quadrature
from .bound import HOME_RANGE, BoundLine
from .habitat import BATCH, SIGMAS, Habitat, doubled, one_by_one, reach_of, recapture_moves, rough_sigma, tabulated
from .movement import lagrange_weights


@model_function
def spatial_jolly_seber(
    data: "Captures | Source",
    *,
    phi: str = "time",
    p: str = "constant",
    entry: str = "time",
    separate: Blocks = (),
    sigma: str = "constant",
    pi: str = "region",
    area: float | None = None,
    centre: float | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Jolly-Seber along a line, where each animal moves about a home centre.

    Reports what `jolly_seber` does, with `home_range`, `N_region` (by centre), `alive_region` (by position) and
    `whereabouts`.

    Args:
        separate: Which of "entry", "phi", "p", "sigma" and "pi" differ between groups.
        sigma: A formula in the group, for the movement scale.
        pi: A formula in the regions' covariates, for the density of centres, in place of a free share for each.
        centre: The home centre that `whereabouts` is for; by default, the middle of the habitat.
        **reading: Options of `read_captures`, such as `edges`. The rest are those of `jolly_seber`.
    """
    options = {"entry": entry, "sigma": sigma, "pi": pi, "area": area, "centre": centre}
    model: BoundLine = bind("spatial-jolly-seber", data, priors, phi=phi, p=p, separate=separate, **options, **reading)
    entering, survival, capture = model.rate("entry"), model.rate("phi") ** model.intervals, model.rate("p")
    histories = distributions.CaptureHistory(entering, survival, capture, given="nothing", sampled=model.sampled)
    scale, centres = model.rate("sigma"), model.rate("pi")
    population = model.observe(histories)
    model.observe_places(scale, centres)
    model.report_whereabouts(population, scale, centres)


# Parameters and default priors

_BLOCKS = ("entry", "phi", "p", "sigma", "pi")
_USE_JOLLY_SEBER = "is more than this model can follow along the habitat. jolly-seber takes it, and gives the same N"
_RULES = Rules(
    _BLOCKS[:3],
    {"animal": _USE_JOLLY_SEBER, "response": _USE_JOLLY_SEBER, "class": _USE_JOLLY_SEBER, "marking": NEVER_CAUGHT},
    uses_places=True,
)
_lay_out = partial(layout_of_animals, _RULES)


def _formulas(data: Captures, options: Mapping[str, Any], start: float = 1.0) -> dict[str, Regression]:
    """The formulas of `sigma` and `pi`. The shares of `pi` sum to one, so its formula has no intercept."""
    assert data.edges is not None
    found = {}
    if formula := formula_of(options, "sigma"):
        link = Link("log", round(float(np.log(np.ptp(data.edges) / 10)), 4), 0.83, np.log(start))
        found["sigma"] = region_regression("sigma", link, formula, data, ("group",))
    if formula := formula_of(options, "pi"):
        found["pi"] = region_regression("pi", Link("shares", relative=True), formula, data)
    return found


def _setup(data: Captures, request: Request) -> Setup:
    if data.edges is None:
        raise InputError("The spatial model needs the habitat's edges. Give them with --edges, as in 0,30,60,90.")
    maker, edges, places = SetupMaker(_lay_out(data, request), _BLOCKS), data.edges, required_places(data)
    centre = (edges[0] + edges[-1]) / 2 if request.options["centre"] is None else request.options["centre"]
    if not edges[0] <= centre <= edges[-1]:
        raise InputError(
            f"The centre {centre:g} is outside the edges, {edges[0]:g} to {edges[-1]:g}. Correct --centre."
        )
    regions = Axis.of("region", range(1, len(edges)), request.size(len(edges) - 1))
    reach = reach_of(data, request.refinement) if request.padded else None
    table, counts, tally, windows = tabulated(data, request.size(quadrature.rows_needed(edges)), reach)
    tallies = doubled(counts.shape[1], 64) if request.padded else counts.shape[1]
    (low, high), length = quadrature.sigma_range(edges), edges[-1] - edges[0]
    moves, spread = recapture_moves(data), rough_sigma(data)
    caught = np.bincount(places[places >= 0], minlength=len(edges) - 1) + 1.0
    formulas, warnings = _formulas(data, request.options, max(spread, 10 * low)), []
    arrays = Habitat(
        survey=maker.survey,
        edges=pad(edges, regions.size + 1, fill=edges[-1]),
        table=quadrature.Table(
            table.start,
            pad(table.level, tallies),
            pad(table.profile, tallies, windows.width if windows else regions.size),
            pad(windows.of_tallies.astype(np.int32), tallies) if windows else None,
        ),
        counts=pad(counts, tallies),
        animals=one_by_one(data, tally, doubled(data.animals, 4096 if request.padded else BATCH), maker.occasions.size),
        centre=np.asarray(centre, dtype=float),
        scales=np.array([low, high]),
        occasions=np.asarray(data.occasions),
        near=pad(windows.of_regions.astype(np.int32), regions.size, fill=windows.of_regions[-1]) if windows else None,
    )
    parameters = [
        *maker.total(),
        *maker.rate_parameters(),
        maker.block(
            "sigma", prior("LogNormal", np.log(length / 10), 1.5), max(spread, 10 * low), low=low, high=high, spread=0.3
        ),
        maker.block(
            "pi", prior("Dirichlet", 1), caught / caught.sum(), high=1.0, closed=True, kind="simplex", axes=(regions,)
        ),
    ]
    quantities = [
        *maker.abundance(),
        Quantity("home_range", maker.by_group),
        Quantity("whereabouts", (*maker.by_group, regions), high=1.0),
        Quantity("N_region", (*maker.by_group, regions), whole=True),
    ]
    if not maker.maximised:
        quantities.append(Quantity("alive_region", (*maker.by_group, regions, maker.occasions), whole=True))
    rates = {"sigma": Rate.of_parameter("sigma", (-1, 1)), "pi": Rate.of_parameter("pi", (-1, regions.size))}
    if "sigma" in formulas:
        rates["sigma"] = Rate.of_formula(formulas["sigma"], padded_predictor(formulas["sigma"], regions.size))
    if "pi" in formulas:  # the formula is of centres per unit of length
        quantities.append(Quantity("pi", (*maker.by_group, regions), high=1.0))
        lengths = np.tile(np.diff(arrays.edges), (len(counts), 1))
        shares = Rate.of_formula(formulas["pi"], padded_predictor(formulas["pi"], regions.size), lengths)
        rates["pi"] = replace(shares, shares_reported=(quantities[-1].axes, shares.arrays))
    if placeless := int(data.counts @ (data.histories & (places < 0)).sum(1)):
        warnings.append(
            f"{how_many(placeless, 'capture has', 'captures have')} no place. Such a capture still counts, but says "
            "nothing of movement."
        )
    if (moves[:, 1] == moves[:, 2]).all():
        warnings.append(
            "No animal was recaptured in another region, so the data give at most an upper limit on sigma. If the "
            "file has one region for each animal, give a row for each capture instead, or use regional-jolly-seber."
        )
    parameters = [each for each in parameters if each.name not in formulas]
    setup = maker.finished(Setup(arrays, maker.structure, parameters, quantities, [], warnings), list(rates.values()))
    if not (windows and reach):
        return setup

    def too_coarse(values: Values) -> bool:
        too_narrow = SIGMAS * values("home_range").max() / HOME_RANGE > reach
        return bool(too_narrow or (setup.too_coarse and setup.too_coarse(values)))

    return replace(setup, too_coarse=too_coarse)


# The simulator


def _edges(settings: dict[str, Any]) -> np.ndarray:
    if settings["edges"] is None:
        return settings["width"] * np.arange(settings["regions"] + 1.0)
    if len(settings["edges"]) < 3 or (np.diff(settings["edges"]) <= 0).any():
        raise InputError(
            f"The edges {settings['edges']} do not make two or more regions. Give them in increasing order."
        )
    return np.array(settings["edges"], dtype=float)


def _centres(settings: dict[str, Any]) -> np.ndarray:
    widths = np.diff(_edges(settings))
    return checked_shares("pi", settings["pi"] or widths / widths.sum(), len(widths))


def _plan(settings: dict[str, Any]) -> tuple[Any, Any]:
    room, values = plan_open(settings)
    return room, values | {"edges": _edges(settings), "pi": _centres(settings), "sigma": np.asarray(settings["sigma"])}


def _draw(room: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Animals that move about home centres along a line."""
    keys, edges, sigma = jax.random.split(key, 4), values["edges"], values["sigma"]
    groups, regions, occasions = len(values["N"]), len(edges) - 1, len(values["entry"])
    real, group = members(values["N"], room)
    lives = draw_lives(keys[0], real, values)
    home = jax.random.choice(keys[1], regions, (room,), p=values["pi"])
    centre = jax.random.uniform(keys[2], (room,), minval=edges[home], maxval=edges[home + 1])[:, None]
    steps = jax.random.truncated_normal(
        keys[3], (edges[0] - centre) / sigma, (edges[-1] - centre) / sigma, (room, occasions)
    )
    places = jnp.searchsorted(edges[1:-1], centre + sigma * steps)
    outcome = outcome_of(lives, group, groups)
    outcome["truth"]["N_region"] = jnp.zeros((groups, regions)).at[group, home].add(real)
    by_position = jnp.zeros((groups, regions, occasions)).at[group[:, None], places, jnp.arange(occasions)]
    outcome["truth"]["alive_region"] = by_position.add(lives["alive"])
    return outcome | {"places": places}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    edges = _edges(settings)
    data, truth = collect_captures(drawn, settings)
    data = with_edges(replace(data, regions=tuple(map(str, range(1, len(edges))))), edges)
    home_range = np.full(np.shape(truth["N"]), HOME_RANGE * settings["sigma"])
    return data, truth | {"sigma": settings["sigma"], "pi": _centres(settings), "home_range": home_range}


_SIMULATOR = Simulator(
    (
        TOTAL,
        Option("regions", "number of regions", number(2, 1000, whole=True), 18),
        Option("width", "their width", POSITIVE, 30.0),
        Option("edges", "the edges themselves, in place of regions and width", several(number())),
        Option("pi", "share of the centres in each region (in proportion to its width)", CHANCES),
        Option("sigma", "movement scale", POSITIVE, 30.0),
        *SURVEY_SETTINGS,
    ),
    _plan,
    _draw,
    _collect,
)


# The answer


def _sentences(result: Result) -> list[str]:
    home = f"An animal spends 95% of its time within a stretch of length {by_group(result, 'home_range')}."
    return [*abundance_words(result), *density_words(result), home, *rate_words(result)]


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    """The m-array, and the recaptures by distance and time lag."""
    data, found = result.data, m_array_tables(result, layout_of(_lay_out, result))
    if len(moves := recapture_moves(data)):
        apart = np.abs(moves[:, 2] - moves[:, 1])
        counts = np.zeros((max(len(data.groups), 1), apart.max() + 1, data.occasions - 1), int)
        np.add.at(counts, (data._membership[moves[:, 0]], apart, moves[:, 3] - 1), data.counts[moves[:, 0]])
        columns = [f"{group} lag {lag}".lstrip() for group in data.groups or ("",) for lag in range(1, data.occasions)]
        table = pd.DataFrame(np.hstack(list(counts)), columns=columns)
        found["recaptures_by_distance"] = table.rename_axis("regions apart")
    return found


def _figures(result: Result) -> dict[str, Chart]:
    centres = "Home centres per unit of length, with 95% intervals."
    moves = "Left: regions between successive captures. Right: where an animal with the marked centre will be."
    return {
        **population_figures(result),
        "habitat": Chart("Along the habitat", centres, partial(_plot_habitat, result)),
        "movement": Chart("Movement", moves, partial(_plot_movement, result), 2.8),
        **({"map": map_figure(result, result.data.edges, "position")} if result.draws else {}),
        **fit_figures(result, layout_of(_lay_out, result)),
    }


def _plot_habitat(result: Result, figure: Figure) -> None:
    axes, edges = figure.subplots(), result.data.edges
    for series, (label, rows) in enumerate(group_series(result, "N_region")):
        centre, lower, upper = rows / np.diff(edges)
        axes.stairs(upper, edges, baseline=lower, fill=True, color=charts.colour(series), alpha=0.2)
        axes.stairs(centre, edges, baseline=None, label=label and charts.text(label), **charts.line(series))
    charts.finish(axes, "position", "centres per unit of length", from_zero=True)


def _plot_movement(result: Result, figure: Figure) -> None:
    (left, right), data, moves = figure.subplots(1, 2), result.data, recapture_moves(result.data)
    apart = np.bincount(np.abs(moves[:, 2] - moves[:, 1]), data.counts[moves[:, 0]], 2)
    left.bar(range(len(apart)), apart, color=charts.colour(0))
    charts.finish(left, "regions apart", "recaptures", whole_x=True)
    for series, (label, rows) in enumerate(group_series(result, "whereabouts")):
        right.stairs(rows[0], data.edges, label=label and charts.text(label), **charts.line(series))
    centre = result.options["centre"]
    right.axvline(data.edges[[0, -1]].mean() if centre is None else centre, color=charts.INK, linestyle=":")
    charts.finish(right, "position", "chance of being in the region")


def _pointwise(result: Result) -> Pointwise:
    unit = "an animal's history given that it was seen, with its places"
    return history_pointwise(result, layout_of(_lay_out, result), unit, log_places=partial(_log_places, result))


def _log_places(result: Result, values: Values, group: int, records: np.ndarray) -> np.ndarray:
    """The log-probability of where each of a group's records was caught, at each draw."""
    data = result.data
    reach = reach_of(data, result.run.get("refinement", 0))
    table, _, tally, windows = tabulated(data, capacity(quadrature.rows_needed(data.edges)), reach)
    # A fit stored by an early release was integrated over the whole line, so its animals may range beyond the windows.
    widest_range = SIGMAS * result.some("home_range", 100).max() / HOME_RANGE
    if windows and widest_range > 1.2 * reach:
        table, _, tally, windows = tabulated(data, capacity(quadrature.rows_needed(data.edges)), np.inf)
    sigma, pi = (
        (values(other)[:, group] if data.group else values(other)) / divisor
        if is_formula(result.options.get(name))
        else of_group(result, values, name, group)
        for name, other, divisor in (("sigma", "home_range", HOME_RANGE), ("pi", "pi", 1.0))
    )
    place = (np.log(sigma) - table.start) / quadrature.STEP
    firsts = np.floor(place).astype(int) - (quadrature.ORDER // 2 - 1)
    logs, tally = np.empty((len(sigma), len(records))), tally[records]
    for first in np.unique(firsts):
        draws, rows = firsts == first, slice(first, first + quadrature.ORDER)
        weights = np.stack(lagrange_weights(place[draws] - first), axis=1)
        profile = table.profile[rows][:, tally]
        if windows:
            own = pi[draws][:, windows.of_tallies[tally, None] + np.arange(windows.width)]
            mixed = np.einsum("di,ikw,dkw->dk", weights, profile, own, optimize=True)
        else:
            mixed = np.einsum("di,ikd->dk", weights, profile @ pi[draws].T)
        logs[draws] = weights @ table.level[rows][:, tally] + np.log(np.maximum(mixed, 1e-30))
    logs[:, (required_places(data)[records] < 0).all(1)] = 0.0
    return logs


SPATIAL_JOLLY_SEBER = Model(
    name="spatial-jolly-seber",
    about="abundance and movement along a cave, stream or shore",
    citation=f"{PEZZOTT}, chapters 5 and 6.",
    kind=captures_with(EDGES, layout=_lay_out),
    function=spatial_jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundLine,
    options=(
        *RATES,
        ENTRY,
        rate_option("sigma", "movement scale: constant (default), or a formula in the group", "constant"),
        rate_option("pi", "home centres: a share for each region (default), or a formula for their density", "region"),
        AREA,
        Option(
            "centre", "the home centre that `whereabouts` is for (default: mid-habitat)", number(), metavar="POSITION"
        ),
    ),
    overview=ABUNDANCE_OVERVIEW,
    sentences=_sentences,
    meanings=MEANINGS | {"sigma": "the scale of movement", "pi": "the share of centres"},
    checks=capture_checks(_lay_out),
    alternatives=capture_alternatives(_lay_out, other_survival),
    figures=_figures,
    tables=_tables,
    pointwise=_pointwise,
    methods={"mle": maximum_likelihood("places along a line", with_places=True)},
    blocks=_BLOCKS,
    calibration=Calibration(
        "N p sigma pi",
        CALIBRATED_RATES
        | CALIBRATED_ENTRY
        | CALIBRATED_TOTAL
        | {"sigma": "LogNormal(3, 0.3)", "pi": "Dirichlet(3, 3, 3, 3)"},
        {"regions": 4},
    ),
)
