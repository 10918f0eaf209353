"""The Cormack-Jolly-Seber model: survival and recapture, given each animal's first capture.

An animal survives interval t with probability phi[t]^length, and while alive is caught with probability p. From its
first capture to its last it is known to be alive, and after that it is never caught with probability chi:

    P(history) = ∏ phi[t] × ∏ p^caught (1 − p)^missed × chi[last]
    chi[t] = 1 − phi[t] + phi[t] (1 − p) chi[t+1]
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import distributions
from .._errors import InputError
from ..engine.modelling.parts import model_function
from ..engine.record import Calibration, Model, Simulator, bind
from ..engine.results.charts import Chart
from ..engine.results.overview import Overview
from ..engine.results.pointwise import Pointwise
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.parameters import Request, Setup
from ..tables.files import Source
from .common.findings import MEANINGS
from .common.layout import layout_of
from .common.options import AGES, RATES, Blocks
from .common.simulation import (
    BETA_P,
    BETA_PHI,
    CALIBRATED_RATES,
    SURVEY_SETTINGS,
    TOTAL,
    collect_captures,
    draw_open,
    plan_open,
)
from .common.standing import (
    capture_alternatives,
    capture_by_time,
    unlike_animals,
    with_term,
)
from .data import Captures
from .histories.bound import BoundHistories
from .histories.checks import capture_checks
from .histories.figures import fit_figures, rates_figure
from .histories.findings import m_array_tables, rate_words
from .histories.layout import Rules, layout_of_animals
from .histories.maximising import maximum_likelihood
from .histories.scoring import history_pointwise
from .histories.setup import SetupMaker
from .read import captures_with


@model_function
def cormack_jolly_seber(
    data: "Captures | Source",
    *,
    phi: str = "time",
    p: str = "constant",
    separate: Blocks = (),
    initial_age: str | Sequence[float] | None = None,
    age_classes: Sequence[float] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Survival and recapture alone, given each animal's first capture.

    Args:
        phi: Survival by "time", "constant", or a formula such as "~ sex + mass".
        p: Recapture "constant", by "time", or a formula.
        separate: Which of "phi" and "p" differ between groups.
        initial_age: The column of ages at first capture, or an age for each group, from which `age` and `Age` start.
        age_classes: The ages at which the levels of `age` begin.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    options = {"separate": separate, "initial_age": initial_age, "age_classes": age_classes}
    model: BoundHistories = bind("cormack-jolly-seber", data, priors, phi=phi, p=p, **options, **reading)
    survival, recapture = model.rate("phi") ** model.intervals, model.rate("p")
    model.observe(
        distributions.CormackJollySeber(survival, recapture, model.cohorts, sampled=model.sampled, validate_args=False)
    )


_BLOCKS = ("phi", "p")
_lay_out = partial(layout_of_animals, Rules(_BLOCKS, {}, given_first=True))


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default phi and p have uniform priors, and p begins at the second occasion."""
    if not data.histories[:, :-1].any():
        raise InputError(
            f"Every animal in {data.source} was first caught on the last occasion, so none could be recaptured. "
            "Survival needs releases before the last occasion."
        )
    maker = SetupMaker(_lay_out(data, request), _BLOCKS)
    return maker.finished(Setup(maker.survey, maker.structure, maker.rate_parameters(), []))


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    data, truth = collect_captures(drawn, settings)
    rates = {name: values for name, values in truth.items() if name.removeprefix("beta_") in _BLOCKS}
    return data, rates | ({"p": truth["p"][1:]} if np.ndim(truth.get("p", 0)) else {})


_SIMULATOR = Simulator((TOTAL, *SURVEY_SETTINGS, BETA_PHI, BETA_P), plan_open, draw_open, _collect)


def _figures(result: Result) -> dict[str, Chart]:
    return {"rates": rates_figure(result, "phi", "p")} | fit_figures(result, layout_of(_lay_out, result))


def _pointwise(result: Result) -> Pointwise:
    unit = "a release of an m-array" if result.data.summary else "an animal's history given its first capture"
    return history_pointwise(result, layout_of(_lay_out, result), unit)


CORMACK_JOLLY_SEBER = Model(
    name="cormack-jolly-seber",
    about="survival and recapture alone, from capture histories",
    citation="The model of Cormack (1964), Jolly (1965) and Seber (1965), conditioned on first capture.",
    kind=captures_with(layout=_lay_out, summaries=("m-array",)),
    function=cormack_jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundHistories,
    options=(*RATES, *AGES),
    overview=Overview(("phi", "p"), "phi", "Survival by interval, or the constant rates."),
    sentences=rate_words,
    meanings=MEANINGS,
    checks=capture_checks(_lay_out, given_first=True),
    alternatives=capture_alternatives(
        _lay_out,
        capture_by_time,
        unlike_animals,
        with_term("trap-response", "p", "caught_last"),
        with_term("transients", "phi", "transient"),
    ),
    figures=_figures,
    tables=lambda result: m_array_tables(result, layout_of(_lay_out, result)),
    pointwise=_pointwise,
    methods={"mle": maximum_likelihood("histories given first capture")},
    blocks=_BLOCKS,
    calibration=Calibration("p phi", CALIBRATED_RATES, {"N": 300}),
    variants=(
        Calibration(
            "beta_phi p",
            {"beta_phi": "Normal([0.8, 0], [0.3, 0.6])", "p": "Beta(8, 12)"},
            {"N": 500},
            {"phi": "~ mass"},
        ),
    ),
)
