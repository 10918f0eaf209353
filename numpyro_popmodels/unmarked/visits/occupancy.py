"""Occupancy: a site is occupied with probability psi, and the species is then detected on a visit with probability p.

    P(history) = psi ∏ p^y (1 − p)^(1 − y)  +  (1 − psi) [never detected]

Between seasons, an empty site is settled with probability `colonisation`, and an occupied one is emptied with
probability `extinction`. In Royle and Nichols's form a site holds N ~ Poisson(`abundance`) animals, and a visit detects
the species with probability 1 − (1 − p)^N.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import distributions
from ..._errors import InputError
from ...distributions.algorithms.occupancy import Turnover
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import Check
from ...engine.diagnostics.remedies import Remedies
from ...engine.diagnostics.standing import Alternative, Alternatives, from_advice
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.modelling import random_counts
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Kind, Model, Simulator, bind
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview
from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import POSITIVE, PROBABILITY, Option, number
from ...engine.spec.parameters import Quantity, Request, Setup
from ...tables.files import Source
from ...tables.notices import Notice
from ..common.formulas import optional_rate
from ..common.simulation import coefficients_setting, draw_rate, numeric
from ..data import Visits
from ..read import OCCASION_DAYS, SEASONS, SPECIES, TRAPS, open_survey, read_visits
from ..read.visits import MAX_SEASONS
from . import findings
from .bound import BoundVisits, trend
from .checks import by_season_check, by_visit_check, single_visit_check
from .layout import VisitLayout, lay_out, layout_of
from .maximum import maximum_likelihood
from .occupancy_checks import heterogeneity_check, histories_check, low_detection_check, separation_check
from .scoring import Fitted, site_pointwise
from .simulation import DESIGN, Shape, collect_visits, draw_visits, shape_of
from .variables import SEASON, VISIT, with_covariates_in_use


@model_function
def occupancy(
    data: "Visits | Source",
    *,
    psi: str = "constant",
    p: str = "constant",
    colonisation: str = "constant",
    extinction: str = "constant",
    abundance: str | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A site is occupied with probability `psi`, and the species is then detected on each visit with probability `p`.

    Reports how many of the surveyed sites are `occupied`; and over several seasons, the `occupancy` and its `trend`.

    Args:
        psi: "constant", or a formula such as "~ forest". Over several seasons it is the first season's.
        p: "constant", or a formula such as "~ date".
        colonisation: The chance that an empty site is occupied in the next season: "constant", or a formula.
        extinction: The chance that an occupied site is empty in the next season: "constant", or a formula.
        abundance: "constant" or a formula, for Royle and Nichols's model, in which `p` is that of one animal.
        **reading: Options of `read_visits`, such as `seasons`.
    """
    rates = {"psi": psi, "p": p, "colonisation": colonisation, "extinction": extinction, "abundance": abundance}
    model: BoundVisits = bind("occupancy", data, priors, **rates, **reading)
    detection, sampled = model.rate("p"), model.sampled
    if model.has("abundance"):
        model.observe_detections(distributions.RoyleNichols(model.rate("abundance"), detection, sampled=sampled))
    elif model.has("colonisation"):
        turnover = model.rate("psi"), model.rate("colonisation"), model.rate("extinction")
        model.observe_detections(distributions.DynamicOccupancy(*turnover, detection, sampled=sampled))
    else:
        model.observe_detections(distributions.Occupancy(model.rate("psi"), detection, sampled=sampled))


def _account(data: Visits, options: Mapping[str, Any]) -> Visits:
    reduced = Notice("counts-as-detections", "Counts above 1 were reduced to detections. n-mixture uses the counts.")
    if reduced not in data.notices and np.nanmax(data.counts) > 1:
        data = replace(data, notices=(*data.notices, reduced))
    _refuse_idle_rates(data, options)
    return with_covariates_in_use(data, options)


def _refuse_idle_rates(data: Visits, options: Mapping[str, Any]) -> None:
    if options["abundance"] and len(data.seasons) > 1:
        raise InputError(
            f"--abundance is for one season, and {data.source} has {len(data.seasons)}. Drop it, or keep one."
        )
    if options["abundance"] and options["psi"] != "constant":
        raise InputError("Under --abundance, psi follows from the number of animals. Put its formula in --abundance.")
    for rate in ("colonisation", "extinction"):
        if options[rate] != "constant" and len(data.seasons) == 1:
            raise InputError(
                f"--{rate} needs several seasons, and {data.source} has one. Give --seasons, or a column season."
            )


def _quantities(layout: VisitLayout) -> list[Quantity]:
    quantities = [Quantity("occupied", layout.by_season, judged=True, whole=True, leading=True)]
    if layout.seasons > 1:
        quantities.append(Quantity("trend", judged=True, low=-100.0, leading=True))
        quantities.append(Quantity("occupancy", layout.by_season, high=1.0, leading=True))
    return quantities + [Quantity("psi", high=1.0, leading=True)] * ("abundance" in layout.links)


def _setup(data: Visits, request: Request) -> Setup:
    _refuse_idle_rates(data, request.options)
    layout = lay_out(data, request.options, request.method)
    return layout.set_up(request, [], _quantities(layout))


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[Shape, dict[str, np.ndarray]]:
    if settings["abundance"] and settings["seasons"] > 1:
        raise InputError("abundance is for one season. Drop it, or seasons.")
    state = "abundance" if settings["abundance"] else "psi"
    return shape_of(settings), numeric(settings, (state, "p", "colonisation", "extinction", "missing"))


def _draw(shape: Shape, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """Sites that are occupied or hold some animals, and then a detection or none on each visit."""
    keys = jax.random.split(key, 4)
    (p, drawn), sites = draw_visits(keys[0], values, shape), shape[:1]
    states: Array
    occupancy: Array
    if "abundance" in values:
        abundance, of_sites = draw_rate(keys[1], values, "abundance", "log", sites)
        states, occupancy = random_counts.poisson(keys[2], abundance)[:, None], -jnp.expm1(-abundance)[:, None]
    else:
        psi, of_sites = draw_rate(keys[1], values, "psi", "logit", sites)
        turnover = Turnover(psi, values["colonisation"][None], values["extinction"][None])
        states, occupancy = 1.0 * turnover.draw(keys[2], shape[:2]), turnover.expected(shape[1])
    counts = jax.random.uniform(keys[3], shape) < 1 - (1 - p) ** states[..., None]
    return drawn | {
        "counts": counts,
        "of_sites": of_sites,
        "occupied": (states > 0).sum(0),
        "occupancy": occupancy.mean(0),
    }


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Visits, dict[str, Any]]:
    if settings["seasons"] > 1:
        truth = numeric(settings, ("psi", "colonisation", "extinction", "p"))
        truth |= {name: drawn[name] for name in ("occupied", "occupancy")} | {
            "trend": np.asarray(trend(drawn["occupancy"]))
        }
    elif settings["abundance"]:
        truth = numeric(settings, ("abundance", "p")) | {"occupied": drawn["occupied"][0], "psi": drawn["occupancy"][0]}
    else:
        truth = numeric(settings, ("psi", "p")) | {"occupied": drawn["occupied"][0]}
    return collect_visits(drawn), truth


_SIMULATOR = Simulator(
    (
        *DESIGN,
        Option("psi", "chance that a site is occupied, in the first season", PROBABILITY, 0.6),
        coefficients_setting("psi", "logit", "x"),
        Option("seasons", "number of seasons", number(1, MAX_SEASONS, whole=True), 1),
        Option("colonisation", "chance that an empty site is occupied in the next season", PROBABILITY, 0.2),
        Option("extinction", "chance that an occupied site is empty in the next season", PROBABILITY, 0.2),
        Option("abundance", "in place of psi, the mean number of animals at a site, each detected with p", POSITIVE),
    ),
    _plan,
    _draw,
    _collect,
)


# The answer


def _sentences(result: Result) -> list[str]:
    layout = layout_of(result)
    when = f" in season {result.data.seasons[-1]}" * (layout.seasons > 1)
    has_animals = "abundance" in layout.links
    meanings = {
        "psi": f"The chance that a site {'was occupied at first' if when else 'is occupied'}",
        "abundance": "The mean number of animals at a site",
        "colonisation": "The chance that an empty site is settled by the next season",
        "extinction": "The chance that an occupied site is emptied",
        "p": f"The chance that a visit detects {'any one animal' if has_animals else 'the species, where it is'}",
    }
    return [
        f"Of the {len(layout.made):,} sites surveyed, about {estimate(result, findings.latest(result, 'occupied'))} "
        f"were occupied{when}; the species was detected at {layout.least[:, -1].sum():,.0f}.",
        *findings.trend_words(result, "occupancy"),
        *findings.constant_words(result, meanings),
    ]


def _species_missed(fitted: Fitted, missed: np.ndarray) -> np.ndarray:
    """The chance of missing the species at an occupied site, given that of missing the site or one animal."""
    if not fitted.has_animals:
        return missed
    mean = np.asarray(fitted.abundance.rate).mean((1, 2))[:, None]
    return np.exp(-mean * (1 - missed)) * np.expm1(-mean * missed) / np.expm1(-mean)


def _figures(result: Result) -> dict[str, Chart]:
    layout = layout_of(result)
    with np.errstate(invalid="ignore"):
        naive = layout.least.sum(0) / layout.made.any(2).sum(0)
    return (
        findings.seasons_figure(result, "occupancy", "share of sites occupied", naive, "share with a detection")
        | findings.site_figures(result)
        | findings.visits_figure(result, "the species is detected at an occupied site", _species_missed)
    )


def _tests(result: Result) -> list[Check]:
    remedies = Remedies(result, _setup)
    return [
        *histories_check(remedies),
        *heterogeneity_check(remedies),
        *by_visit_check(remedies),
        *by_season_check(remedies, ("p", "colonisation", "extinction")),
    ]


def _headlines(result: Result) -> list[str]:
    return [findings.latest(result, "occupied"), *["trend"] * ("trend" in result.axes)]


_ASSUMPTIONS = {
    "detection-histories": "how the sites differ in detection",
    "site-heterogeneity": "how the sites differ in detection",
    "by-visit": "whether detection differs between visits",
    "by-season": "whether the rates differ between seasons",
    "separation": "how it was estimated",
}


def _standing(result: Result) -> Iterable[Alternative]:
    remedies = Remedies(result, _setup)
    yield from from_advice(_ASSUMPTIONS["by-visit"], remedies.term("p", VISIT))
    if len(result.data.seasons) > 1:
        yield from from_advice("whether detection differs between seasons", remedies.term("p", SEASON))


_CALIBRATED = {"psi": "Beta(6, 4)", "p": "Beta(6, 8)"}

OCCUPANCY = Model(
    name="occupancy",
    about="the share of sites that a species occupies from repeated visits",
    citation="The models of MacKenzie and others (2002, 2003), and Royle and Nichols (2003).",
    kind=Kind(
        Visits,
        read_visits,
        (SEASONS, TRAPS, SPECIES, OCCASION_DAYS),
        table=open_survey,
        account=_account,
        figure=findings.data_figure,
    ),
    function=occupancy,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundVisits,
    options=(
        rate_option("psi", "chance that a site is occupied: constant (default), or a formula", "constant"),
        rate_option("p", "chance of detection on a visit: constant (default), or a formula", "constant"),
        rate_option(
            "colonisation", "chance that an empty site is settled: constant (default), or a formula", "constant"
        ),
        rate_option(
            "extinction", "chance that an occupied site is emptied: constant (default), or a formula", "constant"
        ),
        optional_rate("abundance", "for Royle and Nichols's model, the animals at a site: constant, or a formula"),
    ),
    overview=Overview(("occupied", "occupied[last]", "trend", "psi", "p"), "occupied", "The number of sites occupied."),
    sentences=_sentences,
    meanings={"psi": "occupancy", "p": "detection"},
    checks=Checks((_tests, low_detection_check, separation_check, single_visit_check), _headlines, {"trend": 1.0}),
    alternatives=Alternatives(_standing, _ASSUMPTIONS),
    figures=_figures,
    tables=findings.site_tables,
    pointwise=site_pointwise,
    methods={"mle": partial(maximum_likelihood, _quantities)},
    calibration=Calibration("occupied psi p", _CALIBRATED, {"missing": 0.15}),
    variants=(
        Calibration(
            "occupied trend psi colonisation extinction p",
            _CALIBRATED | {"colonisation": "Beta(3, 9)", "extinction": "Beta(3, 9)"},
            {"sites": 60, "seasons": 3, "visits": 3, "missing": 0.15},
        ),
        Calibration(
            "occupied abundance p",
            {"abundance": "LogNormal(0.3, 0.3)", "p": "Beta(6, 12)"},
            {"sites": 40},
            {"abundance": "constant"},
        ),
    ),
)
