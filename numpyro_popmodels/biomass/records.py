"""The record of the surplus-production model."""

from ..engine.options import POSITIVE, Option, number, several
from ..engine.record import Kind, Lazy, Model, Preset, Verb
from ..engine.settings import SEED
from .data import Fishery
from .layout import SHAPES, setup
from .reader import INDEX, SE, USE, read_fishery
from .simulator_plan import SIMULATOR

_PEELS = Option(
    "peels", "how many years to take off, one at a time (default 5)", number(1, 100, whole=True), 5, metavar="N"
)

SURPLUS_PRODUCTION = Model(
    name="surplus-production",
    about="stock status and MSY from catches and abundance indices",
    citation=(
        "Xavier, É. F. M. (2018). Abordagem bayesiana para modelos dinâmicos de biomassa. "
        "Universidade Federal Rural de Pernambuco."
    ),
    kind=Kind(Fishery, read_fishery, (INDEX, SE, USE)),
    function=Lazy("biomass.functions:surplus_production"),
    setup=setup,
    simulator=SIMULATOR,
    story=Lazy("biomass.findings:story"),
    figures=Lazy("biomass.figures:figures"),
    pointwise=Lazy("biomass.findings:pointwise"),
    latents=Lazy("biomass.findings:latents"),
    tables=Lazy("biomass.findings:tables"),
    review=Lazy("biomass.findings:review"),
    options=(
        Option("curve", "production curve (default schaefer)", default="schaefer", choices=tuple(SHAPES)),
        Option(
            "share", "what the indices have in common, rather than each its own", several(), (), metavar="q,sigma_obs"
        ),
        Option(
            "added_error", "a known error added to every index value, in quadrature", number(0, 10), 0.0, metavar="SD"
        ),
        Option(
            "index_scale",
            "fit each index as given (default), or over its mean",
            default="given",
            choices=("given", "mean"),
        ),
    ),
    presets={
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
    },
    analyses=(
        Verb("status", "a stock's status by year, with the Kobe plot", Lazy("biomass.advice:status")),
        Verb(
            "project",
            "project a stock under constant catches",
            Lazy("biomass.advice:project"),
            (
                Option(
                    "catches",
                    "the catches to try (default: 0 to 1.5 times the last)",
                    several(number(0)),
                    metavar="0,10000",
                ),
                Option("years", "how far to project (default 15)", number(1, 500, whole=True), 15, metavar="N"),
                SEED,
            ),
        ),
        Verb("residuals", "each index's residuals, with a runs test", Lazy("biomass.advice:residuals")),
        Verb(
            "retrospective",
            "refit a stock without its last years, with Mohn's rho",
            Lazy("biomass.refits:retrospective"),
            (_PEELS,),
        ),
        Verb(
            "hindcast",
            "each index's skill (MASE) when predicted a year ahead",
            Lazy("biomass.refits:hindcast"),
            (_PEELS,),
        ),
        Verb("curves", "refit a stock with each production curve, and rank them", Lazy("biomass.refits:curves")),
        Verb(
            "learning",
            "refit a stock on the first 2, 3, ... years of one index",
            Lazy("biomass.learning:learning"),
            (
                Option("index", "the index (default: the only one)", str, metavar="NAME"),
                Option(
                    "reference",
                    "r and K to measure accuracy from (default: the last fit's means)",
                    several(POSITIVE),
                    metavar="R,K",
                ),
            ),
        ),
    ),
)
