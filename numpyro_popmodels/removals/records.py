"""The records of the removal models."""

from ..engine.options import POSITIVE, Option, several
from ..engine.record import Kind, Lazy, Model
from . import simulator_plans
from .data import AgeTable, Removals
from .layout import catch_at_age_setup, depletion_setup
from .reader import AGES, PERIODS, SELECTIVITY, arrange, read_removals

_KINAS = (
    "Kinas, P. G. (1986). Estudo de estimadores de mortalidade e abundância animal, a partir de informações de "
    "captura-esforço. Master's dissertation, Universidade de São Paulo"
)
_ON_LOGS = ("paloheimo", "beverton-holt", "chapman")
_REGRESSIONS = ("regression", "along-cohorts")


def _ages(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else several()(value)
    return tuple("+".join(map(str, item)) if isinstance(item, list | tuple) else str(item) for item in items)


DEPLETION = Model(
    name="depletion",
    about="abundance and mortality from the catch and effort of one cohort",
    citation=f"{_KINAS}, chapters 1 and 2.",
    kind=Kind(Removals, read_removals, (PERIODS,), ("periods",), arrange),
    function=Lazy("removals.functions:depletion"),
    setup=depletion_setup,
    simulator=simulator_plans.DEPLETION,
    story=Lazy("removals.findings:depletion_story"),
    figures=Lazy("removals.figures:depletion_figures"),
    pointwise=Lazy("removals.findings:depletion_pointwise"),
    latents=Lazy("removals.findings:depletion_latents"),
    review=Lazy("removals.findings:depletion_review"),
    options=(
        Option(
            "observation",
            "error of the catches (default: multinomial if they are whole)",
            choices=("multinomial", "lognormal"),
            methods=("nuts",),
        ),
        Option(
            "covariance",
            "errors of the log catches (default independent)",
            default="independent",
            choices=("independent", "multinomial"),
            methods=_ON_LOGS,
        ),
        Option(
            "form",
            "chapman's mid-period form (default), or iterated to the exact",
            default="approximate",
            choices=("approximate", "exact"),
            methods=("chapman",),
        ),
    ),
    methods={
        name: Lazy(f"removals.depletion_methods:{name.replace('-', '_')}")
        for name in ("leslie", "delury", *_ON_LOGS, "mle")
    },
)
CATCH_AT_AGE = Model(
    name="catch-at-age",
    about="mortality and cohort sizes from catch by year and age, with effort",
    citation=f"{_KINAS}, chapters 3 and 4.",
    kind=Kind(AgeTable, read_removals, (AGES, PERIODS, SELECTIVITY), ("ages", "periods", "selectivity"), arrange),
    function=Lazy("removals.functions:catch_at_age"),
    setup=catch_at_age_setup,
    simulator=simulator_plans.CATCH_AT_AGE,
    story=Lazy("removals.findings:age_story"),
    figures=Lazy("removals.figures:age_figures"),
    pointwise=Lazy("removals.findings:age_pointwise"),
    latents=Lazy("removals.findings:age_latents"),
    review=Lazy("removals.findings:age_review"),
    options=(
        Option(
            "variance",
            "one sigma (default), or one for each age",
            default="common",
            choices=("common", "age"),
            methods=("nuts",),
        ),
        Option(
            "deltas",
            "ages with their own catchability: all, or 8,9+10 where + shares one",
            _ages,
            (),
            metavar="AGES",
            methods=_REGRESSIONS,
        ),
        Option(
            "form",
            "how deltas enter (default nonlinear)",
            default="nonlinear",
            choices=("nonlinear", "linearised"),
            methods=_REGRESSIONS,
        ),
        Option(
            "q0",
            "the q to linearise about (default: the constant model's)",
            POSITIVE,
            metavar="Q",
            methods=_REGRESSIONS,
        ),
        Option(
            "ratios",
            "each age's known catchability over that of the age before",
            several(POSITIVE),
            metavar="1.2,1",
            methods=_REGRESSIONS,
        ),
        Option(
            "weights",
            "a weight for each age, year or cohort",
            several(POSITIVE),
            metavar="1,2,1",
            methods=(*_REGRESSIONS, "strategy"),
        ),
        Option(
            "weight_by",
            "what weights go by; alone, weights by inverse residual variance",
            choices=("age", "year", "cohort"),
            methods=(*_REGRESSIONS, "strategy"),
        ),
    ),
    methods={
        "regression": Lazy("removals.age_regressions:regression"),
        "along-cohorts": Lazy("removals.age_regressions:along_cohorts"),
        "two-groups": Lazy("removals.age_regressions:two_groups"),
        "strategy": Lazy("removals.strategy:strategy"),
        "cohort-analysis": Lazy("removals.cohort_analysis:pope"),
        "vpa": Lazy("removals.cohort_analysis:vpa"),
    },
)
