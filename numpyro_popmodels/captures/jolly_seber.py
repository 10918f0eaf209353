"""The Jolly-Seber model of an open population, with the superpopulation size N marginalised.

Each of N animals enters on occasion u with probability entry[u], survives interval t with probability phi[t]^length,
and while alive is caught with probability p. Let n be the number of animals seen, and s the probability that an animal
is ever caught. Under a negative binomial prior on N of mean m and size a, summing over N leaves:

    likelihood = ∏ P(history) × (1 + s m/a)^−(n + a)

N and the numbers alive are then drawn from their posterior, given the rates and the histories. With individual
covariates, or on request, the likelihood is conditional on capture: ∏ P(history)/s. Each animal seen then stands for
itself and a geometric number unseen, 1/s in all on average.
"""

from functools import partial

from .. import distributions
from ..engine.modelling.parts import model_function
from ..engine.record import Calibration, Model, Simulator, bind
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.parameters import Request, Setup
from ..tables.files import Source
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
from .histories.layout import Rules, layout_of_animals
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
    separate: Blocks = (),
    area: float | None = None,
    likelihood: Likelihood = "full",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """An open population: `N` animals enter, survive and are caught independently.

    Reports `N`, and `alive`, `recruits`, `deaths`, `lambda` and `recruitment` by occasion.

    Args:
        phi: Survival by "time", "constant", or a formula such as "~ sex + mass".
        p: Capture "constant", by "time", or a formula.
        entry: The shares entering by "time", "constant" after the first occasion, or a formula.
        separate: Which of "entry", "phi" and "p" differ between groups.
        area: The size of the area sampled, to report densities.
        likelihood: Whether to condition on capture even without covariates of animals.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    options = {"separate": separate, "area": area, "likelihood": likelihood}
    model: BoundHistories = bind("jolly-seber", data, priors, phi=phi, p=p, entry=entry, **options, **reading)
    entering, survival, capture = model.rate("entry"), model.rate("phi") ** model.intervals, model.rate("p")
    histories = distributions.CaptureHistory(entering, survival, capture, given="nothing", sampled=model.sampled)
    population = model.observe(histories)
    model.report_abundance(population)


_BLOCKS = ("entry", "phi", "p")
_lay_out = partial(layout_of_animals, Rules(_BLOCKS, {"marking": NEVER_CAUGHT}))


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default N has a nearly flat prior, entry a flat Dirichlet, and phi and p uniform ones."""
    maker = SetupMaker(_lay_out(data, request), _BLOCKS)
    return maker.finished(
        Setup(maker.survey, maker.structure, [*maker.total(), *maker.rate_parameters()], maker.abundance())
    )


_SIMULATOR = Simulator((TOTAL, *SURVEY_SETTINGS, BETA_PHI, BETA_P), plan_open, draw_open, collect_captures)


def _sentences(result: Result) -> list[str]:
    return [*abundance_words(result), *density_words(result), *rate_words(result)]


JOLLY_SEBER = Model(
    name="jolly-seber",
    about="abundance, survival and recruitment from capture histories",
    citation=f"{PEZZOTT}, chapter 2.",
    kind=captures_with(layout=_lay_out),
    function=jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundHistories,
    options=(*RATES, ENTRY, AREA, LIKELIHOOD),
    overview=ABUNDANCE_OVERVIEW,
    sentences=_sentences,
    checks=capture_checks(_lay_out),
    alternatives=capture_alternatives(_lay_out, other_survival, unlike_animals),
    figures=lambda result: population_figures(result) | fit_figures(result, layout_of(_lay_out, result)),
    tables=lambda result: m_array_tables(result, layout_of(_lay_out, result)),
    pointwise=lambda result: history_pointwise(
        result, layout_of(_lay_out, result), "an animal's history given that it was seen"
    ),
    methods={"mle": maximum_likelihood("an open population")},
    blocks=_BLOCKS,
    calibration=Calibration("N p phi entry alive", CALIBRATED_RATES | CALIBRATED_ENTRY | CALIBRATED_TOTAL),
)
