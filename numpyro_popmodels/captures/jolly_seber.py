"""The Jolly-Seber model of an open population, with the superpopulation size N marginalised.

Each of N animals enters on occasion u with probability entry[u], survives interval t with probability phi[t]^length,
and while alive is caught with probability p. Let n be the number of animals seen, and s the probability that an animal
is ever caught. Under a negative binomial prior on N of mean m and size a, summing over N leaves:

    likelihood = ∏ P(history) × (1 + s m/a)^−(n + a)

N and the numbers alive are then drawn from their posterior, given the rates and the histories. With individual
covariates, or on request, the likelihood is conditional on capture: ∏ P(history)/s. Each animal seen then stands for
itself and a geometric number unseen, 1/s in all on average.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from .. import distributions
from .._errors import InputError, listing
from ..engine.diagnostics.advice import remedy
from ..engine.diagnostics.evidence import Check
from ..engine.modelling.parts import model_function
from ..engine.record import Calibration, Model, Simulator, bind
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.formulas.rewriting import rate_option
from ..engine.spec.options import Option, number, several
from ..engine.spec.parameters import Request, Setup, row_names
from ..tables.files import Source
from .common.findings import MEANINGS, rate_sentence
from .common.layout import layout_of
from .common.options import AREA, ENTRY, LIKELIHOOD, PEZZOTT, RATES, Blocks, Likelihood
from .common.rates import NEVER_CAUGHT
from .common.simulation import (
    BETA_P,
    BETA_PHI,
    CALIBRATED_ENTRY,
    CALIBRATED_RATES,
    CALIBRATED_TOTAL,
    SURVEY_SETTINGS,
    TOTAL,
    collect_captures,
    draw_open,
    plan_open,
    planned_rates,
)
from .common.standing import (
    capture_alternatives,
    other_survival,
    unlike_animals,
)
from .data import Captures
from .histories.bound import BoundHistories
from .histories.checks import capture_checks
from .histories.figures import fit_figures, population_figures
from .histories.findings import ABUNDANCE_OVERVIEW, abundance_words, density_words, m_array_tables, rate_words
from .histories.growth import INSTEAD_OF_ENTRY, entry_of
from .histories.layout import HistoryLayout, Rules, layout_of_animals
from .histories.maximising import maximum_likelihood
from .histories.scoring import history_pointwise
from .histories.setup import SetupMaker
from .read import captures_with


@model_function
def jolly_seber(
    data: "Captures | Source",
    *,
    phi: str = "time",
    p: str = "constant",
    entry: str = "time",
    growth: str | None = None,
    recruitment: str | None = None,
    separate: Blocks = (),
    area: float | None = None,
    likelihood: Likelihood = "full",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """An open population: `N` animals enter, survive and are caught independently.

    Reports `N`, and `alive`, `recruits`, `deaths`, `lambda`, `recruitment` and `seniority` by occasion.

    Args:
        phi: Survival by "time", "constant", or a formula such as "~ sex + mass".
        p: Capture "constant", by "time", or a formula.
        entry: The shares entering by "time", "constant" after the first occasion, or a formula.
        growth: In place of `entry`, a formula for the log of the population's growth per unit of time.
        recruitment: In place of `entry`, a formula for the log of the recruits per animal and unit of time.
        separate: Which of "entry", "phi" and "p" differ between groups.
        area: The size of the area sampled, to report densities.
        likelihood: Whether to condition on capture even without covariates of animals.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    options = {"separate": separate, "area": area, "likelihood": likelihood}
    rates = {"phi": phi, "p": p, "entry": entry, "growth": growth, "recruitment": recruitment}
    model: BoundHistories = bind("jolly-seber", data, priors, **rates, **options, **reading)
    entering, survival, capture = model.entry(), model.rate("phi") ** model.intervals, model.rate("p")
    histories = distributions.CaptureHistory(entering, survival, capture, given="nothing", sampled=model.sampled)
    population = model.observe(histories)
    model.report_abundance(population)


_BLOCKS = ("entry", "phi", "p")


def _lay_out(data: Captures, request: Request) -> HistoryLayout:
    given = [name for name in INSTEAD_OF_ENTRY if request.options.get(name)]
    if len(given) + (request.options.get("entry", "time") != "time" or "entry" in request.options["separate"]) > 1:
        raise InputError("--entry, --growth and --recruitment each say how animals enter. Keep one.")
    rates = (next(iter(given), "entry"), "phi", "p")
    return layout_of_animals(Rules(rates, {"marking": NEVER_CAUGHT}), data, request)


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default N has a nearly flat prior, entry a flat Dirichlet, and phi and p uniform ones."""
    maker = SetupMaker(_lay_out(data, request), _BLOCKS)
    return maker.finished(
        Setup(maker.survey, maker.structure, [*maker.total(), *maker.rate_parameters()], maker.abundance())
    )


def _with_entry(settings: dict[str, Any]) -> dict[str, Any]:
    """The simulator's settings, with the entry that any steady recruitment implies."""
    if not settings["beta_recruitment"]:
        return settings
    if settings["entry"] or settings["beta_phi"] or len(settings["beta_recruitment"]) > 1:
        raise InputError("beta_recruitment is one number, and takes the place of entry. Drop entry and beta_phi.")
    rates = planned_rates(settings)
    entry = entry_of({"phi": rates["phi"], "recruitment": np.exp(settings["beta_recruitment"])}, rates["intervals"])
    return settings | {"entry": tuple(entry.tolist())}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    data, truth = collect_captures(drawn, _with_entry(settings))
    return data, truth | ({"beta_recruitment": settings["beta_recruitment"]} if settings["beta_recruitment"] else {})


_RECRUITS = Option(
    "beta_recruitment", "log of the recruits for each animal, in place of entry", several(number(-20, 5))
)
_SIMULATOR = Simulator(
    (TOTAL, *SURVEY_SETTINGS, BETA_PHI, BETA_P, _RECRUITS),
    lambda settings: plan_open(_with_entry(settings)),
    draw_open,
    _collect,
)


def _sentences(result: Result) -> list[str]:
    unit = result.data.step or "unit of time"
    phrases = {"growth": f"The population's growth per {unit}", "recruitment": f"Recruitment per animal and {unit}"}
    entering = [rate_sentence(result, name, words, 4) for name, words in phrases.items() if result.options.get(name)]
    return [*abundance_words(result), *density_words(result), *entering, *rate_words(result)]


def _recruits_check(result: Result) -> list[Check]:
    """Under a formula for growth, whether it had to be held up to survival, below which recruits would be negative."""
    if not result.options.get("growth"):
        return []
    is_held = (result.some("recruitment", 1000) < 0).mean(0) > _HELD
    if not (rows := list(compress(row_names("recruitment", result.axes["recruitment"]), is_held.flat))):
        return [Check("plausibility", "no-recruits", True, "Growth is above survival in every interval.")]
    message = (
        f"Growth is no more than survival for {listing(rows)}, which leaves no recruits, so each holds the other back. "
        "Model the recruits instead: "
    )
    advice = remedy(recruitment=result.options["growth"]).together_with(" in place of --growth.", growth=None)
    return [Check("plausibility", "no-recruits", False, message + advice)]


def _instead_of_entry(name: str, about: str) -> Option:
    """An option that is off by default, and whose words stand for formulas."""
    option = rate_option(name, f"in place of --entry, {about}: constant, by time, or a formula", "constant", "time")
    return replace(option, default=None, read=lambda value: dict(option.meanings).get(text := option.read(value), text))


_HELD = 0.05  # of the draws
_CHECKS = capture_checks(_lay_out)
_OF_ENTRY = (_instead_of_entry("growth", "the growth rate"), _instead_of_entry("recruitment", "recruits per animal"))

JOLLY_SEBER = Model(
    name="jolly-seber",
    about="abundance, survival and recruitment from capture histories",
    citation=f"{PEZZOTT}, chapter 2.",
    kind=captures_with(layout=_lay_out),
    function=jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundHistories,
    options=(*RATES, ENTRY, *_OF_ENTRY, AREA, LIKELIHOOD),
    overview=ABUNDANCE_OVERVIEW,
    sentences=_sentences,
    meanings=MEANINGS,
    checks=replace(_CHECKS, tests=(*_CHECKS.tests, _recruits_check)),
    alternatives=capture_alternatives(_lay_out, other_survival, unlike_animals),
    figures=lambda result: population_figures(result) | fit_figures(result, layout_of(_lay_out, result)),
    tables=lambda result: m_array_tables(result, layout_of(_lay_out, result)),
    pointwise=lambda result: history_pointwise(
        result, layout_of(_lay_out, result), "an animal's history given that it was seen"
    ),
    methods={"mle": maximum_likelihood("an open population")},
    blocks=_BLOCKS,
    calibration=Calibration("N p phi entry alive", CALIBRATED_RATES | CALIBRATED_ENTRY | CALIBRATED_TOTAL),
    variants=(
        Calibration(
            "N p phi beta_recruitment alive",
            CALIBRATED_RATES | CALIBRATED_TOTAL | {"beta_recruitment": "Normal([-1.2], 0.3)"},
            fit={"recruitment": "~ 1"},
        ),
    ),
)
