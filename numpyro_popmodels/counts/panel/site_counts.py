"""Counts at many sites, or several indices of one population.

With separate paths, each site has its own growth rate and its own shocks, and all take a common shock too:

    log N[s, t+1] ~ Normal(log N[s, t] + growth(N[s, t]; r[s]) + common[t], sigma_process)
    r[s] ~ Normal(r, sigma_r),    common[t] ~ Normal(0, sigma_common)

With a shared path, site s counts scale[s] N[t]. The counts err as in `state-space`.

Where that is linear and Gaussian, Kalman's filter integrates out the paths and the r[s], which are then drawn back.
Elsewhere they are sampled, as standard normal offsets from the same filter's account of them.
"""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from ..._errors import unknown
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, bind
from ...engine.results.overview import Overview
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import with_rates
from ...engine.spec.options import Option, several
from ...engine.spec.parameters import Request, Setup
from ...tables.files import Source
from ..analyses.red_list import red_list
from ..analyses.viability import viability
from ..common.count_errors import Observation
from ..common.covariates import DETECTABILITY, GROWTH, count_rates, formula_warnings
from ..common.curves import Curve
from ..common.layout import DETECTION_LIMIT, curve_option, observation_option
from ..common.standing import count_alternatives, other_curves, other_errors
from ..data import SiteCounts
from ..read.sites import SITE_COUNTS
from .bound import BoundSites
from .checks import CHECKS
from .findings import figures, outlook, sentences, tables, total_logs
from .layout import SiteLayout
from .maximum import maximum_likelihood
from .scoring import pointwise
from .simulation import SIMULATOR, STRUCTURE
from .system import system


@model_function
def site_counts(
    data: "SiteCounts | Source",
    *,
    structure: Literal["separate", "shared"] = "separate",
    curve: Curve = "exponential",
    observation: Observation = "lognormal",
    detection_limit: float | None = None,
    growth: str = "constant",
    detectability: str = "constant",
    separate: str | Sequence[str] = (),
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """One trend from counts at many sites, with gaps anywhere. Reports `trend`, `index`, and `N` or `N_total`.

    Args:
        structure: A path for each site, or one that is "shared" by several indices.
        observation: How counts err.
        detection_limit: Under lognormal error, a zero is a value below this; by default, the smallest other value.
        growth: A formula that adds to the log growth, and `detectability` one that adds to the log of a count.
        separate: "sigma_obs", to give each site its own.
        **reading: Options of `read_site_counts`, such as `covariates`.
    """
    errors = {"observation": observation, "detection_limit": detection_limit, "separate": separate}
    formulas = {"growth": growth, "detectability": detectability}
    model: BoundSites = bind(
        "site-counts", data, priors, structure=structure, curve=curve, **errors, **formulas, **reading
    )
    parameters = model.parameters()
    linear_system = model.with_common_shocks(system(model.arrays, model.structure, parameters))
    paths = model.observe(linear_system)
    model.report_paths(paths, parameters)


def _setup(data: SiteCounts, request: Request) -> Setup:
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


_ERRORS = {"r": "Normal(0, 0.04)", "sigma_process": "Gamma(8, 80)"}
_SEPARATE = _ERRORS | {"sigma_r": "Gamma(6, 150)", "sigma_common": "Gamma(6, 70)"}
_SMALL = {"sites": 5, "years": 12, "missing": 0.25}

SITE_COUNTS_MODEL = Model(
    name="site-counts",
    about="one trend from counts at many sites, or from several indices",
    citation="A multivariate state-space model, as in Holmes, Ward and Wills (2012) and Winker et al. (2020).",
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
    ),
    overview=Overview(("trend", "r"), "index", "Abundance, as a multiple of that in the first year."),
    sentences=sentences,
    checks=CHECKS,
    alternatives=count_alternatives(other_curves("gompertz"), other_errors),
    figures=figures,
    tables=tables,
    pointwise=pointwise,
    methods={"mle": maximum_likelihood},
    analyses=(
        viability(outlook, lambda result: np.full(len(result.data.years), np.nan), total_logs),
        red_list(outlook),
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
