"""Counts at many sites, or several indices of one population.

With separate paths, each site has its own growth rate and its own shocks, and all take a common shock too:

    log N[s, t+1] ~ Normal(log N[s, t] + growth(N[s, t]; r[s]) + common[t], sigma_process)
    r[s] ~ Normal(r, sigma_r),    common[t] ~ Normal(0, sigma_common)

With a shared path, site s counts scale[s] N[t]. The counts err as in `state-space`.

Where that is linear and Gaussian, Kalman's filter integrates out the paths and the r[s], which are then drawn back.
That includes lognormal counts with zeros, once a value below the detection limit has been sampled for each.
Elsewhere they are sampled, as standard normal offsets from the same filter's account of them.

The log-linear structure has no paths, and lies in `counts/loglinear`.
"""

from collections.abc import Callable, Sequence
from typing import Literal, TypeVar, get_args

import numpy as np

from ..._errors import InputError, unknown
from ...engine.diagnostics.checks import Checks, Test
from ...engine.diagnostics.standing import Alternative
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, bind
from ...engine.results.overview import Overview
from ...engine.results.pointwise import Pointwise
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import with_rates
from ...engine.spec.options import Option, several
from ...engine.spec.parameters import Request, Setup
from ...tables.files import Source
from ..analyses.red_list import red_list
from ..analyses.trend import TREND
from ..analyses.viability import viability
from ..common.count_errors import Observation
from ..common.covariates import DETECTABILITY, GROWTH, count_rates, formula_warnings
from ..common.curves import Curve
from ..common.layout import DETECTION_LIMIT, curve_option, observation_option
from ..common.site_totals import BASE_YEAR, LOGLINEAR, SERIAL, WEIGHTS, is_loglinear
from ..common.standing import SERIAL_WORDS, count_alternatives, other_curves, other_errors
from ..data import SiteCounts
from ..loglinear import findings as of_loglinear
from ..loglinear.checks import TESTS as LOGLINEAR_TESTS
from ..loglinear.estimates import estimates
from ..loglinear.layout import setup as loglinear_setup
from ..loglinear.posterior import loglinear
from ..read.sites import SITE_COUNTS
from . import checks, findings
from .bound import BoundSites
from .layout import SiteLayout
from .maximum import maximum_likelihood
from .scoring import pointwise
from .simulation import SIMULATOR, STRUCTURE
from .system import system

_Found = TypeVar("_Found")


@model_function
def site_counts(
    data: "SiteCounts | Source",
    *,
    structure: Literal["separate", "shared", "loglinear"] = "separate",
    curve: Curve = "exponential",
    observation: Observation = "lognormal",
    detection_limit: float | None = None,
    growth: str = "constant",
    detectability: str = "constant",
    separate: str | Sequence[str] = (),
    weights: str | None = None,
    base_year: int | str | None = None,
    serial_correlation: bool = False,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """One trend from counts at many sites, with gaps anywhere.

    Reports `trend`, `index`, `N_imputed`, and `N` or `N_total`.

    Args:
        structure: A path for each site, or one that is "shared" by several indices; or for patchy counts "loglinear",
            with an effect for each site and each year.
        observation: How counts err.
        detection_limit: Under lognormal error, a zero is a value below this; by default, the smallest other value.
        growth: A formula that adds to the log growth, and `detectability` one that adds to the log of a count.
        separate: "sigma_obs", to give each site its own.
        weights: The column of each site's weight in the totals.
        base_year: The year in which the index is 1.
        serial_correlation: Under "loglinear", whether a site's errors are correlated from one year to the next.
        **reading: Options of `read_site_counts`, such as `covariates` and `within`.
    """
    errors = {"observation": observation, "detection_limit": detection_limit, "separate": separate}
    formulas = {"growth": growth, "detectability": detectability}
    totals = {"weights": weights, "base_year": base_year, "serial_correlation": serial_correlation}
    model: BoundSites = bind(
        "site-counts", data, priors, structure=structure, curve=curve, **errors, **formulas, **totals, **reading
    )
    if LOGLINEAR in vars(model.structure):
        return loglinear(model)
    parameters = model.parameters()
    counts = model.with_values_for_zeros(parameters)
    linear_system = model.with_common_shocks(system(counts, model.structure, parameters))
    paths = model.observe(linear_system, counts)
    model.report_paths(paths, parameters)


def _setup(data: SiteCounts, request: Request) -> Setup:
    if is_loglinear(request.options):
        return loglinear_setup(data, request)
    layout = SiteLayout(data, request)
    layout.refuse_unsuitable()
    warnings = [*layout.warnings(), *formula_warnings(layout.regressions, layout.structure.curve)]
    setup = Setup(layout.sites, vars(layout.structure), layout.parameters, layout.quantities, layout.latents, warnings)
    rates = count_rates(layout.regressions, layout.site_axis.size, layout.year_axis.size, 10.0 * layout.present)
    return with_rates(setup, request, rates)


def _separable(name: str) -> str:
    if name != "sigma_obs":
        raise unknown("parameter that can be separate", name, ["sigma_obs"])
    return name


def _by_structure(of_paths: Callable[..., _Found], of_loglinear: Callable[..., _Found]) -> Callable[..., _Found]:
    """Of two functions of a job or a result, the one for its structure."""
    return lambda fit, *others: (of_loglinear if is_loglinear(fit.options) else of_paths)(fit, *others)


def _unscored(_: Result) -> Pointwise:
    raise InputError(
        f"--structure {LOGLINEAR} gives the counts only a mean and a variance, and so has no likelihood for LOO or DIC."
    )


def _only(test: Test, under_loglinear: bool) -> Test:
    return lambda result: test(result) if is_loglinear(result.options) == under_loglinear else []


def _other_correlation(result: Result) -> list[Alternative]:
    return [Alternative(SERIAL_WORDS, {SERIAL.name: not result.options[SERIAL.name]})]


_TESTS = (*(_only(test, False) for test in checks.TESTS), *(_only(test, True) for test in LOGLINEAR_TESTS))
_OUTLOOK = _by_structure(findings.outlook, of_loglinear.outlook)
_ERRORS = {"r": "Normal(0, 0.04)", "sigma_process": "Gamma(8, 80)"}
_SEPARATE = _ERRORS | {"sigma_r": "Gamma(6, 150)", "sigma_common": "Gamma(6, 70)"}
_SMALL = {"sites": 5, "years": 12, "missing": 0.25}

SITE_COUNTS_MODEL = Model(
    name="site-counts",
    about="one trend from counts at many sites, or from several indices",
    citation=(
        "A multivariate state-space model, as in Holmes, Ward and Wills (2012) and Winker et al. (2020); or under "
        "the log-linear structure, model 3 of TRIM (Pannekoek and van Strien 2005)."
    ),
    kind=SITE_COUNTS,
    function=site_counts,
    setup=_setup,
    simulator=SIMULATOR,
    bound=BoundSites,
    options=(
        STRUCTURE,
        curve_option("exponential"),
        observation_option(*get_args(Observation)),
        DETECTION_LIMIT,
        GROWTH,
        DETECTABILITY,
        Option("separate", "sigma_obs, to give each site its own", several(_separable), (), metavar="sigma_obs"),
        WEIGHTS,
        BASE_YEAR,
        SERIAL,
    ),
    overview=Overview(("trend", "r"), "index", "Abundance, as a multiple of that in the base year."),
    sentences=_by_structure(findings.sentences, of_loglinear.sentences),
    checks=Checks(_TESTS, lambda _: ["trend"], margins={"trend": 1.0}),
    alternatives=count_alternatives(
        _by_structure(other_curves("gompertz"), _other_correlation), _by_structure(other_errors, lambda _: [])
    ),
    figures=_by_structure(findings.figures, of_loglinear.figures),
    tables=_by_structure(findings.tables, of_loglinear.tables),
    pointwise=_by_structure(pointwise, _unscored),
    methods={"mle": _by_structure(maximum_likelihood, estimates)},
    analyses=(
        viability(_OUTLOOK, lambda result: np.full(len(result.data.years), np.nan), findings.total_logs),
        red_list(_OUTLOOK),
        TREND,
    ),
    calibration=Calibration(
        "trend r sigma_r sigma_common sigma_process sigma_obs r_each",
        _SEPARATE | {"sigma_obs": "Gamma(10, 70)", "N0": "LogNormal([4, 4, 5, 5, 6], 0.5)"},
        _SMALL,
    ),
    variants=(
        Calibration(
            "trend r sigma_process sigma_obs N0",
            _ERRORS | {"sigma_obs": "Gamma(10, 70)", "N0": "LogNormal(5, 0.5)", "scale": "LogNormal([0, 0, 0], 0.5)"},
            _SMALL | {"sites": 3, "structure": "shared"},
            {"structure": "shared"},
        ),
        Calibration(
            "trend r sigma_r sigma_common sigma_process sigma_obs",
            _SEPARATE | {"sigma_obs": "Gamma(10, 50)", "N0": "LogNormal([1.5, 2, 2, 3, 4], 0.3)"},
            _SMALL | {"observation": "negative-binomial"},
            {"observation": "negative-binomial"},
        ),
    ),
)
