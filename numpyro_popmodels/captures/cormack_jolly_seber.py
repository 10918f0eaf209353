"""The Cormack-Jolly-Seber model: survival and recapture, given each animal's first capture.

An animal survives interval t with probability phi[t]^length, and while alive is caught with probability p. From its
first capture to its last it is known to be alive, and after that it is never caught with probability chi:

    P(history) = ∏ phi[t] × ∏ p^caught (1 − p)^missed × chi[last]
    chi[t] = 1 − phi[t] + phi[t] (1 − p) chi[t+1]
"""

from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.inference.maximum import maximise_probabilities
from ..engine.lazy import jnp, numpyro
from ..engine.record import Calibration, Model, Simulator
from ..engine.results.charts import Chart
from ..engine.results.overview import Overview
from ..engine.results.pointwise import Pointwise
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.parameters import Request, Setup
from ..tables.files import Source
from .checks import capture_checks
from .data import Captures
from .figures import fit_figures, rates_figure
from .findings import m_array_tables, rate_words
from .layout import RATES, Blocks, Plan, Variation, unstratified
from .likelihood import log_likelihood
from .read import captures_with
from .scoring import group_strata, history_pointwise
from .simulation import CALIBRATED_RATES, SURVEY_SETTINGS, TOTAL, collect_captures, draw_open, plan_open
from .sites import draw_chances


def cormack_jolly_seber(
    data: "Captures | Source",
    *,
    phi: Variation = "time",
    p: Variation = "constant",
    separate: Blocks = (),
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Survival and recapture alone, given each animal's first capture.

    Args:
        phi: Survival for each interval, or constant.
        p: Recapture constant, or for each occasion.
        separate: Which of "phi" and "p" differ between groups.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    model = CORMACK_JOLLY_SEBER.bind(data, priors, phi=phi, p=p, separate=separate, **reading)
    chances = draw_chances(model, model.arrays, entry=jnp.zeros(1))
    numpyro.factor("histories", log_likelihood(model.arrays.totals, chances, given_first=True).sum())


_BLOCKS = ("phi", "p")


def _setup(data: Captures, request: Request) -> Setup:
    """Both phi and p are uniform, and p begins at the second occasion."""
    if not data.histories[:, :-1].any():
        raise InputError(
            f"Every animal in {data.source} was first caught on the last occasion, so none could be recaptured. "
            "Survival needs releases before the last occasion."
        )
    plan = Plan(data, request, _BLOCKS)
    survey, sampled, warnings = unstratified(plan)
    return Setup(survey, plan.structure, plan.rates(sampled, from_second=True), [], warnings=warnings)


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    data, truth = collect_captures(drawn, settings)
    return data, {"phi": truth["phi"], "p": truth["p"][1:] if np.ndim(truth["p"]) else truth["p"]}


_SIMULATOR = Simulator((TOTAL, *SURVEY_SETTINGS), plan_open, draw_open, _collect)


def _figures(result: Result) -> dict[str, Chart]:
    return {"rates": rates_figure(result, "phi", "p")} | fit_figures(result, group_strata(result.data))


def _pointwise(result: Result) -> Pointwise:
    unit = "an animal's history given its first capture"
    return history_pointwise(result, group_strata(result.data), unit, given_first=True)


CORMACK_JOLLY_SEBER = Model(
    name="cormack-jolly-seber",
    about="survival and recapture alone, from capture histories",
    citation="The model of Cormack (1964), Jolly (1965) and Seber (1965), conditioned on first capture.",
    kind=captures_with(),
    function=cormack_jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    options=RATES,
    overview=Overview(("phi", "p"), "phi", "Survival by interval, or the constant rates."),
    story=rate_words,
    checks=capture_checks(group_strata, given_first=True),
    figures=_figures,
    tables=lambda result: m_array_tables(result, group_strata(result.data)),
    pointwise=_pointwise,
    methods={"mle": maximise_probabilities},
    blocks=_BLOCKS,
    calibration=Calibration("p phi", CALIBRATED_RATES, {"N": 300}),
)
