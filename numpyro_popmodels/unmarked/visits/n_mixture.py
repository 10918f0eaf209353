"""An N-mixture: a site holds N animals, and each is counted on a visit with probability p (Royle 2004).

    N[site] ~ Poisson(abundance),    count[site, visit] ~ Binomial(N[site], p)

N may be negative binomial or zero-inflated instead. Under removal, an animal that was counted is not counted again.
N is summed out exactly, so it has no upper bound. Each season has its own N at each site.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from ... import distributions
from ...distributions.algorithms.n_mixture import draw_counts
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import Check
from ...engine.diagnostics.remedies import Remedies
from ...engine.diagnostics.standing import Alternative, Alternatives, from_advice
from ...engine.lazy import Array, PRNGKey, jax
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Kind, Model, Simulator, bind
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview
from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import POSITIVE, Option
from ...engine.spec.parameters import Axis, Quantity, Request, Setup
from ...tables.files import Source
from ..common import abundance as numbers
from ..common.abundance import Distribution
from ..common.evidence import distribution_bound_check, other_distributions
from ..common.simulation import coefficients_setting, draw_rate, numeric
from ..data import Visits
from ..read import SEASONS, open_survey, read_visits
from . import findings
from .bound import BoundVisits
from .checks import by_season_check, by_visit_check, single_visit_check
from .layout import VisitLayout, lay_out, layout_of
from .maximum import maximum_likelihood
from .n_mixture_checks import between_sites_checks, low_detection_check, within_sites_check
from .scoring import site_pointwise
from .simulation import DESIGN, Shape, collect_visits, draw_visits, shape_of
from .variables import VISIT, with_covariates_in_use

Protocol = Literal["repeated", "removal"]


@model_function
def n_mixture(
    data: "Visits | Source",
    *,
    abundance: str = "constant",
    p: str = "constant",
    distribution: Distribution = "poisson",
    protocol: Protocol = "repeated",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A site holds `N` animals of the mean `abundance`, and each is counted on a visit with probability `p`.

    Reports `N` for each surveyed site, and `N_total`.

    Args:
        abundance: "constant", or a formula such as "~ forest". With "(1 | site)", N is Poisson-lognormal.
        p: "constant", or a formula such as "~ date".
        distribution: That of N. The negative binomial adds `size`, and the zero-inflated `omega`.
        protocol: Whether an animal can be counted on every visit, or only once.
        **reading: Options of `read_visits`.
    """
    options = {"abundance": abundance, "p": p, "distribution": distribution, "protocol": protocol}
    model: BoundVisits = bind("n-mixture", data, priors, **options, **reading)
    animals, detection = model.rate("abundance"), model.counted(model.rate("p"))
    model.observe_counts(distributions.NMixture(animals, detection, sampled=model.sampled, **model.mixing()))


_MOST_ROWS = 2000  # of N, beyond which the summary has only its total


def _quantities(layout: VisitLayout, places: int | None = None) -> list[Quantity]:
    quantities = [Quantity("N_total", layout.by_season, judged=True, whole=True, leading=True)]
    quantities += [Quantity("trend", judged=True, low=-100.0, leading=True)] * (layout.seasons > 1)
    if layout.least.size <= _MOST_ROWS:
        quantities.append(Quantity("N", (Axis.of("site", layout.sites, places), *layout.by_season), whole=True))
    return quantities


def _setup(data: Visits, request: Request) -> Setup:
    layout = lay_out(data, request.options, request.method)
    quantities = _quantities(layout, request.size(len(layout.made), closely=True))
    setup = layout.set_up(request, numbers.further_parameters(request.options["distribution"]), quantities)
    if layout.counts.max() > 1 or layout.is_removal:
        return setup
    warning = (
        "No count is above 1. If these are detections and not counts, the total is too low: fit occupancy, with "
        "--abundance constant."
    )
    return replace(setup, warnings=[*setup.warnings, warning])


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[tuple[Shape, bool], dict[str, np.ndarray]]:
    static = shape_of(settings), settings["protocol"] == "removal"
    return static, numeric(settings, ("abundance", "p", "size", "omega", "missing"))


def _draw(static: tuple[Shape, bool], key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    """A number of animals at each site, and then binomial counts of them."""
    (shape, is_removal), keys = static, jax.random.split(key, 4)
    p, drawn = draw_visits(keys[0], values, shape)
    abundance, of_sites = draw_rate(keys[1], values, "abundance", "log", shape[:1])
    animals = numbers.simulated_numbers(abundance, values).draw(keys[2], shape[:1])
    return drawn | {"counts": draw_counts(keys[3], animals[:, None], p, is_removal), "of_sites": of_sites, "N": animals}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Visits, dict[str, Any]]:
    truth = {"N_total": drawn["N"].sum()} | numeric(settings, ("abundance", "p", "size", "omega"))
    return collect_visits(drawn), truth | ({"N": drawn["N"]} if len(drawn["N"]) <= _MOST_ROWS else {})


_PROTOCOL = Option(
    "protocol",
    "whether an animal can be counted on every visit (default), or once",
    default="repeated",
    choices=get_args(Protocol),
)
_SIMULATOR = Simulator(
    (
        *DESIGN,
        Option("abundance", "mean number of animals at a site", POSITIVE, 3.0),
        coefficients_setting("abundance", "log", "x"),
        *numbers.SETTINGS,
        _PROTOCOL,
    ),
    _plan,
    _draw,
    _collect,
    carried=("protocol",),
)


# The answer


def _sentences(result: Result) -> list[str]:
    layout = layout_of(result)
    when = f" in season {result.data.seasons[-1]}" * (layout.seasons > 1)
    visit = "a pass of the mean effort" if layout.effort is not None else "a pass" if layout.is_removal else "a visit"
    meanings = {
        "abundance": "The mean number at a site"
        + " that can hold any" * (result.options["distribution"] == "zero-inflated"),
        "omega": "The share of sites that can hold any",
        "size": "The negative binomial's size, which is lower the more the sites differ,",
        "p": f"The chance that an animal is counted on {visit}",
    }
    return [
        f"The {len(layout.made):,} sites surveyed held about {estimate(result, findings.latest(result, 'N_total'))} "
        f"animals{when}; at least {layout.least[:, -1].sum():,.0f} were seen.",
        *findings.trend_words(result, "abundance"),
        *findings.constant_words(result, meanings),
        "An N-mixture's total rests on its assumptions more than its trends and effects do.",
        *["The number at each site is in the table sites, and not in the summary."] * ("N" not in result.axes),
    ]


def _figures(result: Result) -> dict[str, Chart]:
    return (
        findings.seasons_figure(
            result, "N_total", "number of animals", layout_of(result).least.sum(0), "surely present"
        )
        | findings.site_figures(result)
        | findings.visits_figure(result, "an animal is counted", lambda _, missed: missed)
    )


def _tests(result: Result) -> list[Check]:
    remedies = Remedies(result, _setup)
    return [*low_detection_check(remedies), *distribution_bound_check(remedies)]


def _tests_by_replicates(result: Result) -> list[Check]:
    remedies = Remedies(result, _setup)
    return [
        *between_sites_checks(remedies),
        *within_sites_check(remedies),
        *by_visit_check(remedies),
        *by_season_check(remedies, ("abundance", "p")),
    ]


def _headlines(result: Result) -> list[str]:
    return [findings.latest(result, "N_total"), *["trend"] * ("trend" in result.axes)]


_ASSUMPTIONS = dict.fromkeys(
    ("count-scatter", "extra-zeros", "low-detection", "needless-distribution"), "how the sites differ in abundance"
)
_ASSUMPTIONS |= {
    "by-visit": "whether detection differs between visits",
    "by-season": "whether the rates differ between seasons",
}


def _standing(result: Result) -> Iterable[Alternative]:
    remedies = Remedies(result, _setup)
    yield from from_advice(_ASSUMPTIONS["count-scatter"], *other_distributions(remedies))
    if result.options["protocol"] == "repeated":
        yield from from_advice(_ASSUMPTIONS["by-visit"], remedies.term("p", VISIT))


_CALIBRATED = {"abundance": "LogNormal(1, 0.3)", "p": "Beta(8, 10)"}
_SMALL = {"sites": 40, "visits": 3, "missing": 0.15}

N_MIXTURE = Model(
    name="n-mixture",
    about="the number of unmarked animals from repeated counts at sites",
    citation="The N-mixture models of Royle (2004), for repeated counts and for removals.",
    kind=Kind(
        Visits, read_visits, (SEASONS,), table=open_survey, account=with_covariates_in_use, figure=findings.data_figure
    ),
    function=n_mixture,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundVisits,
    options=(
        rate_option("abundance", "mean number of animals at a site: constant (default), or a formula", "constant"),
        rate_option("p", "chance that an animal is counted on a visit: constant (default), or a formula", "constant"),
        Option(
            "distribution",
            "that of the number at a site (default poisson)",
            default="poisson",
            choices=numbers.DISTRIBUTIONS,
        ),
        _PROTOCOL,
    ),
    overview=Overview(("N_total", "N_total[last]", "trend", "abundance", "p"), "N_total", "The number of animals."),
    sentences=_sentences,
    meanings={"p": "detection"},
    checks=Checks((_tests, _tests_by_replicates, single_visit_check), _headlines, {"trend": 1.0}),
    alternatives=Alternatives(_standing, _ASSUMPTIONS),
    figures=_figures,
    tables=findings.site_tables,
    pointwise=site_pointwise,
    methods={"mle": partial(maximum_likelihood, _quantities)},
    calibration=Calibration("N_total abundance p", _CALIBRATED, _SMALL),
    variants=(
        Calibration(
            "N_total abundance p size",
            _CALIBRATED | {"size": "LogNormal(0.7, 0.4)"},
            _SMALL,
            {"distribution": "negative-binomial"},
        ),
        Calibration(
            "N_total abundance p omega",
            _CALIBRATED | {"omega": "Beta(7, 3)"},
            _SMALL | {"protocol": "removal"},
            {"distribution": "zero-inflated", "protocol": "removal"},
        ),
    ),
)
