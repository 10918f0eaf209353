"""The state-space surplus-production model of a fished stock. With P = B/K, catch C and indices I:

    P[1]   = psi × e^u
    P[t+1] = (P + (r/shape) P (1 − P^shape) − C/K) × e^u      u ~ Normal(0, sigma_process)
    I[i,t] = q[i] × K × P[t] × e^v                            v ~ Normal(0, sqrt(sigma_obs[i]² + se[i,t]²))

A state that cannot yield its catch has no probability. An index taken a share τ of the way through the year sees
P[t]^(1−τ) P[t+1]^τ. A catch may be lognormal about the recorded one, and v may follow Student's t.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, get_args

import numpy as np

from .. import distributions
from .._errors import listing
from ..engine.lazy import jnp
from ..engine.modelling.arrays import shifted
from ..engine.modelling.parts import model_function
from ..engine.record import Calibration, Model, Preset, bind
from ..engine.results.analysis import AnalysisType, Findings, Question
from ..engine.results.overview import Overview
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.options import Option, number
from ..tables.files import Source
from .absolute import ABSOLUTE
from .analyses.learning import LEARNING
from .analyses.projection import PROJECT, next_years_advice
from .analyses.refits import CURVES_COMPARED, HINDCAST, RETROSPECTIVE
from .analyses.residuals import RESIDUALS
from .analyses.review import REVIEW
from .bound import BoundStock, Indices, Production
from .by_index import CREEP, SHARE
from .checks import STOCK_CHECKS
from .data import Fishery
from .figures import assessment_figures
from .indices import Observation, index_pointwise, runs_table
from .knowledge import CMSY_REFERENCE_POINTS, RESILIENCE, STATUS, from_cmsy, is_catch_only
from .kobe import kobe_of_all
from .layout import setup
from .production import (
    SHAPES,
    ProductionCurve,
    next_log_p,
)
from .read import FISHERY
from .simulation import SIMULATOR
from .standing import STOCK_ALTERNATIVES
from .status import status_table, status_words

IndexScale = Literal["given", "mean"]


@model_function
def surplus_production(
    data: "Fishery | Source",
    *,
    curve: ProductionCurve = "schaefer",
    share: str | Sequence[str] = (),
    added_error: float = 0.0,
    index_scale: IndexScale | None = None,
    observation: Observation = "lognormal",
    creep: float | Mapping[str, float] | Sequence[str] = (),
    absolute: str | Mapping[str, float] | Sequence[str] = (),
    catch_error: float = 0.0,
    resilience: Literal["very-low", "low", "medium", "high"] | None = None,
    preset: Literal["xavier2018", "meyer-millar1999"] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """A stock that grows along a production curve, loses its catches, and is tracked by abundance indices.

    Reports `MSY`, `Bmsy`, `Hmsy`, `Bmsy_K`, and by year `B`, `B_K`, `B_Bmsy` and `H_Hmsy`.

    Args:
        curve: The production curve: of shape 1, of shape 0, or with `shape` estimated.
        share: Which of "q" and "sigma_obs" the indices have in common; "q=a+b" is for those two alone.
        added_error: A known error added to every index value, in quadrature.
        index_scale: Fit each index as "given" (unless the preset says otherwise), or over its "mean".
        observation: How the log indices err. Student's t has `nu` degrees of freedom, by default 4.
        creep: The yearly growth of catchability, for every index or by name.
        absolute: The indices that are biomass in the catch's unit. The log of each one's `q` is normal about 0, with a
            standard deviation of 0.3, or as in "survey=0.5".
        catch_error: The log-scale error of each true catch about the recorded one.
        resilience: A class whose range of r, as CMSY has it, sets that prior.
        preset: The priors and options of a published analysis.
        priors: These may include a status in some year, such as "B_K[2010]". To let `shape` lie between -1 and 0, fix
            it there, or give its prior a negative `low`.
        **reading: Options of `read_fishery`, such as `timing` and `catch_unit`.
    """
    indices = {"share": share, "added_error": added_error, "index_scale": index_scale, "creep": creep}
    further = {"observation": observation, "absolute": absolute, "catch_error": catch_error, "resilience": resilience}
    model: BoundStock = bind(
        "surplus-production", data, priors, curve=curve, preset=preset, **indices, **further, **reading
    )
    capacity, r = model.draw("K"), model.draw("r")
    shape = model.draw("shape") if model.has("shape") else model.structure.shape
    stock = Production(capacity, r, shape, model.true_catch() / capacity)
    surveys = Indices(model, capacity) if model.has("q") else None
    sigma, start = model.draw("sigma_process"), jnp.log(model.draw("psi"))
    step, last_years_catch = partial(next_log_p, r=r, shape=shape), shifted(model.taken(stock), 1)
    path = distributions.LatentPath(start, sigma, step, sigma, forcing=last_years_catch, active=model.arrays.active)
    log_p = model.sample(path, stock, surveys)
    model.observe_catches(log_p, stock)
    if surveys:
        surveys.observe(log_p)
    model.report_status(log_p, stock)


_PRESETS = {
    "xavier2018": Preset(
        {
            "psi": "1",
            "r": "LogNormal(-0.86, 0.4)",
            "K": "Uniform(25e3, 1e6)",
            "shape": "LogNormal(0.01, 0.6)",
            "q": "LogNormal(-10, 0.5)",
            "sigma_process^2": "InverseGamma(1, 0.1)",
            "sigma_obs^2": "InverseGamma(1, 0.1)",
        },
        {"index_scale": "mean"},
    ),
    "meyer-millar1999": Preset(
        {
            "psi": "1",
            "r": "LogNormal(-1.38, 0.51)",
            "K": "LogNormal(5.042905, 0.5157)",
            "q": "LogUniform(1e-20, 1e10)",
            "sigma_process^2": "InverseGamma(3.785518, 0.010223)",
            "sigma_obs^2": "InverseGamma(1.708603, 0.008613854)",
        }
    ),
}


# The answer


def _status_sentences(result: Result) -> list[str]:
    data, lines = result.data, status_words(result)
    if is_catch_only(result):
        lines[0] = f"There is no index, so this status comes from your priors, and is no finding. {lines[0]}"
    if len(missing := data._times[np.isnan(data.catch)]):
        lines.append(f"No catch is recorded for {listing(missing)}. The harvest rate then rests on an estimate.")
    return lines


def _sentences(result: Result) -> list[str]:
    """The status, and the advice for the year after the data."""
    advice = next_years_advice(result)
    return [*_status_sentences(result), *(advice.sentences if advice else ())]


def _status(question: Question) -> Findings:
    result = question.result
    shown = {name: chart for name, chart in assessment_figures(result).items() if name in ("status", "kobe")}
    return Findings("Status", _status_sentences(result), {"status": status_table(result)}, shown)


_CALIBRATED = {
    "K": "LogNormal(8, 0.3)",
    "r": "Gamma(10, 25)",
    "psi": "LogNormal(-0.1, 0.1)",
    "q": "LogNormal(-5, 0.5)",
    "sigma_process": "Gamma(10, 160)",
    "sigma_obs": "Gamma(10, 70)",
}
_FISHED = {"catch": [100, 150, 200, 250, 300, 350, 350, 350, 300, 250, 200, 150, 150, 150, 150, 150], "attempts": 1}

SURPLUS_PRODUCTION = Model(
    name="surplus-production",
    about="stock status and MSY from catches and abundance indices",
    citation=(
        "Xavier, É. F. M. (2018). Abordagem bayesiana para modelos dinâmicos de biomassa. "
        "Universidade Federal Rural de Pernambuco."
    ),
    kind=FISHERY,
    function=surplus_production,
    setup=setup,
    simulator=SIMULATOR,
    bound=BoundStock,
    options=(
        Option("curve", "production curve (default schaefer)", default="schaefer", choices=tuple(SHAPES)),
        SHARE,
        Option(
            "added_error", "a known error added to every index value, in quadrature", number(0, 10), 0.0, metavar="SD"
        ),
        Option(
            "index_scale",
            "fit each index as given (default), or over its mean",
            default="given",
            choices=get_args(IndexScale),
        ),
        Option(
            "observation", "how log indices err (default lognormal)", default="lognormal", choices=get_args(Observation)
        ),
        CREEP,
        ABSOLUTE,
        Option("catch_error", "log-scale error of the recorded catches (default 0)", number(0, 2), 0.0, metavar="SD"),
        Option(
            "resilience",
            "set the prior for r from CMSY's range for this class",
            choices=tuple(RESILIENCE),
            sets_prior="r",
        ),
    ),
    presets=_PRESETS,
    overview=Overview(
        ("B_Bmsy[last]", "H_Hmsy[last]", "MSY", "r", "K"),
        "B_Bmsy",
        "B / Bmsy; the dashed line is 1.",
        1.0,
        figures=kobe_of_all,
    ),
    sentences=_sentences,
    checks=STOCK_CHECKS,
    alternatives=STOCK_ALTERNATIVES,
    ratios=STATUS,
    figures=assessment_figures,
    tables=lambda result: {"status": status_table(result), "runs_test": runs_table(result)},
    pointwise=index_pointwise,
    latents=lambda result, _: {"log_P": result.draws.get("_log_P", np.log(result.draws["B_K"]))},
    analyses=(
        AnalysisType("status", "a stock's status by year, with the Kobe plot", _status),
        *(PROJECT, REVIEW, RESIDUALS, RETROSPECTIVE, HINDCAST, CURVES_COMPARED, LEARNING),
    ),
    calibration=Calibration(
        "r K psi q sigma_process sigma_obs MSY",
        _CALIBRATED,
        _FISHED,
    ),
    variants=(
        Calibration(
            "r K psi q sigma_process sigma_obs MSY",
            _CALIBRATED,
            _FISHED | {"timing": 0.7, "catch_error": 0.2, "observation": "student-t"},
            {"catch_error": 0.2, "observation": "student-t"},
        ),
    ),
    defaults=2,
    table_priors=from_cmsy,
    table_notes=CMSY_REFERENCE_POINTS,
)
