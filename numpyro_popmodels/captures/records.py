"""The records of the capture models."""

from dataclasses import replace

from ..engine.options import POSITIVE, Option, number, several
from ..engine.record import Kind, Lazy, Model
from . import reader, simulator_plans
from .data import Captures
from .layout import cormack_setup, jolly_seber_setup
from .regional_layout import regional_setup
from .spatial_layout import BLOCKS, spatial_setup

_PEZZOTT = (
    "Pezzott, G. L. M. (2019). Modelos espaciais de captura-recaptura para populações abertas. "
    "Doctoral thesis, Universidade Federal de São Carlos and Universidade de São Paulo"
)
_LATE = (reader.GROUP, reader.INTERVALS, reader.UNSAMPLED)
_RATES = (
    Option("phi", "survival: for each interval (default), or constant", default="time", choices=("time", "constant")),
    Option("p", "capture: constant (default), or for each occasion", default="constant", choices=("constant", "time")),
    Option("separate", "blocks that differ between groups; the rest are shared", several(), (), metavar="entry,phi"),
)
_AREA = Option("area", "size of the area sampled, to report densities", POSITIVE, metavar="SIZE")


def _kind(*more: Option) -> Kind:
    options = (*_LATE, reader.OCCASIONS, reader.MARK_GROUPS, *more)
    return Kind(Captures, reader.read_captures, options, tuple(o.name for o in (*_LATE, *more)), reader.arrange)


JOLLY_SEBER = Model(
    name="jolly-seber",
    about="abundance, survival and recruitment from capture histories",
    citation=f"{_PEZZOTT}, chapter 2.",
    kind=_kind(),
    function=Lazy("captures.functions:jolly_seber"),
    setup=jolly_seber_setup,
    simulator=simulator_plans.PLAIN,
    story=Lazy("captures.findings:story"),
    figures=Lazy("captures.figures:figures"),
    pointwise=Lazy("captures.scoring:pointwise"),
    options=(*_RATES, _AREA),
    tables=Lazy("captures.findings:tables"),
    review=Lazy("captures.findings:review"),
    blocks=("entry", "phi", "p"),
)
CORMACK_JOLLY_SEBER = replace(
    JOLLY_SEBER,
    name="cormack-jolly-seber",
    about="survival and recapture alone, from capture histories",
    citation="The model of Cormack (1964), Jolly (1965) and Seber (1965), conditioned on first capture.",
    function=Lazy("captures.functions:cormack_jolly_seber"),
    setup=cormack_setup,
    simulator=simulator_plans.SURVIVAL,
    options=_RATES,
    methods={"mle": Lazy("engine.maximum:maximise_probabilities")},
    blocks=("phi", "p"),
)
REGIONAL_JOLLY_SEBER = replace(
    JOLLY_SEBER,
    name="regional-jolly-seber",
    about="abundance by region, with empty and unvisited regions",
    citation=f"{_PEZZOTT}, chapters 3 and 4.",
    kind=_kind(reader.VISITS),
    function=Lazy("captures.functions:regional_jolly_seber"),
    setup=regional_setup,
    simulator=simulator_plans.REGIONAL,
    options=(
        *JOLLY_SEBER.options,
        Option(
            "unvisited",
            "a region never visited is occupied with probability omega (default), or surely",
            default="predicted",
            choices=("predicted", "occupied"),
        ),
    ),
)
SPATIAL_JOLLY_SEBER = replace(
    JOLLY_SEBER,
    name="spatial-jolly-seber",
    about="abundance and movement along a cave, stream or shore",
    citation=f"{_PEZZOTT}, chapters 5 and 6.",
    kind=_kind(reader.EDGES),
    function=Lazy("captures.functions:spatial_jolly_seber"),
    setup=spatial_setup,
    simulator=simulator_plans.SPATIAL,
    options=(
        *JOLLY_SEBER.options,
        Option(
            "centre", "the home centre that `whereabouts` is for (default: mid-habitat)", number(), metavar="POSITION"
        ),
    ),
    blocks=BLOCKS,
)
