"""The Jolly-Seber model of an open population, with abundance summed out.

Each of N animals enters on occasion u with probability entry[u], survives interval t with probability phi[t]^length,
and while alive is caught with probability p. With n animals seen, each caught at all with probability s, and a negative
binomial prior on N of mean m and size a:

    likelihood = ∏ P(history) × (1 + s m/a)^−(n + a)

N and the numbers alive are then drawn back, given the histories.
"""

from ..engine.lazy import jax, numpyro
from ..engine.modelling.summed_total import draw_unseen, log_sum_over_total
from ..engine.record import Calibration, Model, Simulator
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.parameters import Request, Setup
from ..tables.files import Source
from .checks import capture_checks
from .data import Captures
from .figures import fit_figures, population_figures
from .findings import ABUNDANCE_OVERVIEW, abundance_words, density_words, m_array_tables, rate_words
from .layout import AREA, PEZZOTT, RATES, Blocks, Plan, Variation, unstratified
from .likelihood import log_likelihood
from .numbers import Numbers, draw_numbers
from .read import captures_with
from .scoring import group_strata, history_pointwise
from .simulation import (
    CALIBRATED_ENTRY,
    CALIBRATED_RATES,
    CALIBRATED_TOTAL,
    SURVEY_SETTINGS,
    TOTAL,
    collect_captures,
    draw_open,
    plan_open,
)
from .sites import draw_chances, report_abundance


def jolly_seber(
    data: "Captures | Source",
    *,
    phi: Variation = "time",
    p: Variation = "constant",
    separate: Blocks = (),
    area: float | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """An open population: `N` animals enter, survive and are caught independently.

    Reports `N`, and `alive`, `recruits` and `deaths` by occasion.

    Args:
        phi: Survival for each interval, or constant.
        p: Capture constant, or for each occasion.
        separate: Which of "entry", "phi" and "p" differ between groups.
        area: The size of the area sampled, to report densities.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    model = JOLLY_SEBER.bind(data, priors, phi=phi, p=p, separate=separate, area=area, **reading)
    survey, total = model.arrays, model.blocks["N"]
    chances = draw_chances(model, survey, model.draw("entry"))
    seen = survey.totals.first.sum((1, 2))
    numpyro.factor("histories", log_likelihood(survey.totals, chances).sum())
    numpyro.factor("never_caught", log_sum_over_total(seen, chances.seen[:, 0], total).sum())

    if (key := model.key(*chances[:3])) is not None:
        keys, chances = jax.random.split(key), jax.lax.stop_gradient(chances)
        unseen = draw_unseen(keys[0], seen, chances.seen[:, 0], total)
        numbers = draw_numbers(keys[1], survey.totals, chances, unseen[:, None])
        report_abundance(model, survey, seen + unseen, Numbers(*(values[:, 0] for values in numbers)))


_BLOCKS = ("entry", "phi", "p")


def _setup(data: Captures, request: Request) -> Setup:
    """N is nearly flat, entry is a flat Dirichlet, and phi and p are uniform."""
    plan = Plan(data, request, _BLOCKS)
    survey, sampled, warnings = unstratified(plan)
    parameters = [plan.total(), plan.entry(), *plan.rates(sampled)]
    return Setup(survey, plan.structure, parameters, plan.abundance(), warnings=warnings)


_SIMULATOR = Simulator((TOTAL, *SURVEY_SETTINGS), plan_open, draw_open, collect_captures)


def _story(result: Result) -> list[str]:
    return [*abundance_words(result), *density_words(result), *rate_words(result)]


JOLLY_SEBER = Model(
    name="jolly-seber",
    about="abundance, survival and recruitment from capture histories",
    citation=f"{PEZZOTT}, chapter 2.",
    kind=captures_with(),
    function=jolly_seber,
    setup=_setup,
    simulator=_SIMULATOR,
    options=(*RATES, AREA),
    overview=ABUNDANCE_OVERVIEW,
    story=_story,
    checks=capture_checks(group_strata),
    figures=lambda result: population_figures(result) | fit_figures(result, group_strata(result.data)),
    tables=lambda result: m_array_tables(result, group_strata(result.data)),
    pointwise=lambda result: history_pointwise(
        result, group_strata(result.data), "an animal's history given that it was seen"
    ),
    blocks=_BLOCKS,
    calibration=Calibration("N p phi entry alive", CALIBRATED_RATES | CALIBRATED_ENTRY | CALIBRATED_TOTAL),
)
