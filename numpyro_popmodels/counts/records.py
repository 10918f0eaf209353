"""The records of the counts models."""

import math
from dataclasses import replace

from ..engine.options import POSITIVE, Option, number, several
from ..engine.record import Kind, Lazy, Model, Preset, Verb
from ..engine.settings import SEED
from . import simulator_plans
from .data import Counts, Resightings, read_counts, read_resightings
from .layout import CURVES, growth_setup, mark_resight_setup, state_space_setup

_NICOLETTE = (
    "Nicolette, R. F. (2008). Inferência estatística para modelos estado-espaço não-lineares e não-gaussianos de "
    "dinâmica populacional. Master's dissertation, Universidade Federal do Rio Grande"
)
_START = Option(
    "start",
    "first abundance: with its own prior N0 (default), or about K",
    default="free",
    choices=("free", "equilibrium"),
)

VIABILITY = Verb(
    "viability",
    "project a counts fit, and give the risk of falling to a threshold",
    Lazy("counts.viability:viability"),
    (
        Option(
            "threshold", "abundance at or below which the population is lost (default 1)", POSITIVE, 1.0, metavar="N"
        ),
        Option("years", "how far to project (default 50)", number(1, 2000, whole=True), 50, metavar="N"),
        Option("recovery", "abundance at which it has recovered", POSITIVE, metavar="N"),
        Option(
            "harvest",
            "animals taken each year: one number, or one for each year",
            several(number(0)),
            (0.0,),
            metavar="N",
        ),
        Option("paths", "number of projections (default 20,000)", number(100, 10**6, whole=True), 20_000, metavar="N"),
        SEED,
    ),
)


def _curve(default: str) -> Option:
    return Option("curve", f"growth curve (default {default})", default=default, choices=tuple(CURVES))


def _observation(*choices: str) -> Option:
    return Option("observation", f"observation error (default {choices[0]})", default=choices[0], choices=choices)


GROWTH = Model(
    name="growth",
    about="a growth curve from exact counts",
    citation=(
        "Loibel, S., do Val, J. B. R. and Andrade, M. G. (2001). Comparação entre as abordagens bayesiana e clássica "
        "do problema de inferência com modelo de crescimento populacional de Richards. Notas do ICMC, Série "
        "Estatística 68, Universidade de São Paulo."
    ),
    kind=Kind(Counts, read_counts),
    function=Lazy("counts.functions:growth"),
    setup=growth_setup,
    simulator=simulator_plans.GROWTH,
    story=Lazy("counts.findings:story"),
    figures=Lazy("counts.figures:figures"),
    pointwise=Lazy("counts.findings:growth_pointwise"),
    latents=Lazy("counts.findings:growth_latents"),
    options=(
        _curve("richards"),
        Option(
            "shape_range",
            "shapes that --method profile searches (default -3,6)",
            several(number(-20, 20)),
            (-3.0, 6.0),
            metavar="LOW,HIGH",
            methods=("profile",),
        ),
    ),
    review=Lazy("counts.findings:review"),
    methods={"profile": Lazy("counts.regressions:profile"), "conjugate": Lazy("counts.regressions:conjugate")},
    analyses=(VIABILITY,),
)
STATE_SPACE = replace(
    GROWTH,
    name="state-space",
    about="abundance and a growth curve from noisy counts",
    citation=f"{_NICOLETTE}, chapters 2 and 3.",
    function=Lazy("counts.functions:state_space"),
    setup=state_space_setup,
    pointwise=Lazy("counts.findings:state_space_pointwise"),
    latents=Lazy("counts.findings:path_latents"),
    simulator=simulator_plans.STATE_SPACE,
    options=(_curve("gompertz"), _START, _observation("lognormal", "poisson")),
    presets={
        "nicolette2008": Preset(
            {
                "K": "LogNormal(5.042905, 0.5157)",
                "lambda": "LogNormal(1.17, 0.3878, low=1, high=15)",
                "r": "LogNormal(0.5, 0.5774, low=0.01, high=15)",
                "sigma_process^-2": "MixedHalfNormal(4)",
                "sigma_obs^-2": "MixedHalfNormal(4)",
            },
            {"start": "equilibrium"},
        )
    },
    methods={},
)
MARK_RESIGHT = replace(
    STATE_SPACE,
    name="mark-resight",
    about="abundance from yearly sightings of known animals",
    citation=f"{_NICOLETTE}, chapter 4.",
    kind=Kind(Resightings, read_resightings),
    function=Lazy("counts.functions:mark_resight"),
    setup=mark_resight_setup,
    pointwise=Lazy("counts.findings:mark_resight_pointwise"),
    simulator=simulator_plans.MARK_RESIGHT,
    options=(
        _curve("generalised-logistic"),
        _START,
        _observation("binomial", "hypergeometric"),
        Option(
            "mark_survival",
            "known yearly survival of marked animals (default 1)",
            number(0, 1, above=True),
            1.0,
            metavar="S",
        ),
    ),
    presets={
        "nicolette2008": Preset(
            {
                "K": f"LogNormal(9.95, 0.1118, low={math.exp(9.75)}, high={math.exp(10.4)})",
                "shape": "Uniform(0, 4)",
                "r": "ScaledBeta(6, 3.69, 0.12)",
                "sigma_process^-2": "StudentT(0.002, low=0)",
            }
        )
    },
)
