"""An integrated population model of counts, breeding success and marked animals. N is the number of breeding females.

    N[t+1] = Poisson(N[t] fecundity[t]/2 phi_young[t]) + Binomial(N[t], phi_adult[t]) + Poisson(N[t] immigration[t])
    count[t] ~ Poisson(N[t]),    young[t] ~ Poisson(broods[t] fecundity[t]),    each year's releases are multinomial

The three kinds of data are taken as independent. The function uses only public parts, so it can be copied and changed.
"""

from typing import Any, Literal

from .. import distributions
from ..counts.analyses.red_list import red_list
from ..counts.analyses.trend import TREND
from ..counts.analyses.viability import viability
from ..counts.common.covariates import account
from ..counts.common.findings import last_counted
from ..counts.read.columns import COVARIATES, with_covariates
from ..engine.diagnostics.checks import Checks
from ..engine.diagnostics.standing import Alternative, Alternatives, from_advice
from ..engine.lazy import dist, jnp
from ..engine.modelling.parts import model_function
from ..engine.record import Calibration, Kind, Model, bind
from ..engine.results.overview import Overview, by_label
from ..engine.results.result import Result
from ..engine.spec.choices import Priors
from ..engine.spec.formulas.rewriting import rate_option
from ..engine.spec.options import Option
from ..tables.files import Source
from . import checks, findings
from .bound import BoundDemography
from .contributions import CONTRIBUTIONS, WORDS
from .data import Demography
from .layout import VITAL_RATES, set_up
from .marks import INITIAL_AGE, MARKS, MARKS_FORM, MARKS_START
from .projection import CHANGE, WholeAnimals
from .read import read_demography
from .scoring import demography_pointwise, path_latents
from .simulation import FIRST_BREEDING, OBSERVATIONS, SIMULATOR


@model_function
def integrated(
    data: "Demography | Source",
    *,
    phi_young: str = "constant",
    phi_adult: str = "constant",
    fecundity: str = "constant",
    immigration: str = "constant",
    p: str = "constant",
    reporting: str = "constant",
    first_breeding: int = 1,
    observation: Literal["poisson", "normal", "lognormal"] = "poisson",
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """One population's counts, breeding success and marked animals. Reports `N` and `lambda` by year, and the `trend`.

    Each rate is "constant", or a formula in covariates, `(1 | time)`, and `density`, which is the log of that year's N.

    Args:
        phi_young: Survival over the first year of life, and `phi_adult` over each later year.
        fecundity: The young of both sexes for each breeding female.
        immigration: The females that arrive for each breeding female, or "none".
        p: The chance that a living marked animal is caught, and `reporting` that a dead one is reported. Their formulas
            may also have `age`, which tells the first year of life from the rest.
        first_breeding: The age at which females first breed, and are first counted.
        observation: How counts err. "normal" and "lognormal" add `sigma_obs`.
        **reading: Options of `read_demography`, such as `marks` and `covariates`.
    """
    options = {"phi_young": phi_young, "phi_adult": phi_adult, "fecundity": fecundity, "immigration": immigration}
    options |= {"p": p, "reporting": reporting, "observation": observation}
    model: BoundDemography = bind("integrated", data, priors, first_breeding=first_breeding, **options, **reading)
    usual = [model.rate(name) for name in ("phi_young", "phi_adult", "fecundity", "immigration")]
    population = distributions.BreedingPopulation(model.first_number(), *usual, **model.life_cycle())
    breeders = model.sample(population)
    rates = population.rates_at(breeders)
    model.observe("counts", model.count_distribution(breeders))
    model.observe("young", dist.Poisson(model.broods * rates.fecundity))
    for name in filter(model.has, ("p", "reporting")):
        met = model.rate(name, breeders)  # in the first year of life, and later
        chances: dict[str, Any] = {name: met[1], "met_first": met}
        phi_first = jnp.stack([rates.phi_young, rates.phi_adult])  # of those released young, and as adults
        marks = distributions.ReleaseMatrix(rates.phi_adult, model.released, phi_first=phi_first, **chances)
        model.observe("marks", marks)
    model.report_population(breeders)


def _headlines(result: Result) -> list[str]:
    constant = [name for name in VITAL_RATES if result.axes.get(name) == ()]
    return [f"N[{result.labels('N')[last_counted(result)]}]", "trend", *constant]


_ASSUMPTIONS = {
    "yearly-counts": "why the counts vary",
    "yearly-young": "whether fecundity varies between years",
    "releases": "how survival and detection vary",
    "conflict": "how the conflict between the data is explained",
}


def _standing(result: Result) -> list[Alternative]:
    return from_advice("whether survival varies between years", *checks.year_effects(result, "phi_young", "phi_adult"))


_FORMULA = "constant (default), or a formula"
_CALIBRATED = {
    "phi_young": "Beta(100, 300)",
    "phi_adult": "Beta(220, 180)",
    "fecundity": "Gamma(400, 133)",
    "N0": "LogNormal(3.5, 0.2)",
}

INTEGRATED = Model(
    name="integrated",
    about="numbers, vital rates and the causes of change from counts, broods and marked animals",
    citation="The integrated model of Besbeas et al. (2002), with the immigration of Abadi et al. (2010).",
    kind=Kind(
        Demography,
        read_demography,
        (MARKS, MARKS_FORM, MARKS_START, INITIAL_AGE, COVARIATES),
        ("covariates",),
        with_covariates,
        account=account,
        figure=findings.data_figure,
    ),
    function=integrated,
    setup=set_up,
    simulator=SIMULATOR,
    bound=BoundDemography,
    options=(
        rate_option("phi_young", f"survival over the first year of life: {_FORMULA}", "constant"),
        rate_option("phi_adult", f"survival over each later year: {_FORMULA}", "constant"),
        rate_option("fecundity", f"young of both sexes for each female: {_FORMULA}", "constant"),
        rate_option("immigration", f"immigrants for each female: none, {_FORMULA}", "constant", "none"),
        rate_option("p", f"recapture of the marked animals: {_FORMULA}", "constant"),
        rate_option("reporting", f"reporting of the dead ones: {_FORMULA}", "constant"),
        FIRST_BREEDING,
        Option("observation", "how counts err (default poisson)", default="poisson", choices=OBSERVATIONS),
    ),
    overview=Overview(
        ("N[last]", "trend", *VITAL_RATES),
        "N",
        "Points are the counts, and the line is the number of breeding females.",
        points=lambda data: by_label(data._times, data.counts),
    ),
    sentences=findings.sentences,
    meanings={"phi_young": "first-year survival", "phi_adult": "adult survival", "p": "recapture"},
    review=findings.review,
    checks=Checks(
        (checks.fit_checks, checks.conflict_check, checks.size_check), _headlines, {"trend": 1.0, "immigration": 0.02}
    ),
    alternatives=Alternatives(
        _standing,
        _ASSUMPTIONS,
        words=lambda _, row: ("the trend", "% a year") if row == "trend" else (WORDS.get(row, row), ""),
        chances=("phi_young", "phi_adult"),
    ),
    figures=findings.figures,
    pointwise=demography_pointwise,
    latents=path_latents,
    analyses=(
        viability(WholeAnimals, lambda result: result.data.counts, None, CHANGE),
        red_list(WholeAnimals),
        TREND,
        CONTRIBUTIONS,
    ),
    calibration=Calibration(
        "phi_young phi_adult fecundity immigration p N trend",
        _CALIBRATED | {"immigration": "Gamma(16, 160)", "p": "Beta(12, 8)"},
        {"years": 12},
    ),
    variants=(
        Calibration(
            "phi_young phi_adult fecundity reporting sigma_obs N trend",
            _CALIBRATED
            | {"phi_young": "Beta(200, 200)", "phi_adult": "Beta(280, 120)", "fecundity": "Gamma(400, 150)"}
            | {"reporting": "Beta(6, 24)", "sigma_obs": "Gamma(10, 70)"},
            {"years": 12, "first_breeding": 3, "immigration": 0, "observation": "lognormal", "missing": 0.2},
            {"first_breeding": 3, "immigration": "none", "observation": "lognormal"},
        ),
    ),
)
