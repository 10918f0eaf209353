"""The options that several capture models take."""

from collections.abc import Sequence
from typing import Literal, get_args

from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import POSITIVE, Option, number, several
from .ages import as_text

Blocks = str | Sequence[str]
Likelihood = Literal["full", "conditional"]

PHI = rate_option("phi", "survival: for each interval (default), constant, or a formula", "time", "constant")
P = rate_option("p", "capture: constant (default), for each occasion, or a formula", "constant", "time")
SEPARATE = Option(
    "separate", "blocks that differ between groups; the rest are shared", several(), (), metavar="entry,phi"
)
RATES = (PHI, P, SEPARATE)
ENTRY = rate_option(
    "entry", "shares entering: for each occasion (default), constant, or a formula", "time", "constant", time="time"
)
AGES = (
    Option(
        "initial_age",
        "the column of each animal's age at first capture, or an age for each group, for age and Age",
        as_text,
        metavar="COLUMN",
        serves=("age", "Age"),
    ),
    Option(
        "age_classes",
        "the ages at which the classes of age begin",
        several(number(0)),
        metavar="0,1,2",
        serves=("age",),
    ),
)
LIKELIHOOD = Option(
    "likelihood",
    "condition on capture, as a fit with covariates of animals does in any case",
    default="full",
    choices=get_args(Likelihood),
)
AREA = Option("area", "size of the area sampled, to report densities", POSITIVE, metavar="SIZE")
PEZZOTT = (
    "Pezzott, G. L. M. (2019). Modelos espaciais de captura-recaptura para populações abertas. "
    "Doctoral thesis, Universidade Federal de São Carlos and Universidade de São Paulo"
)
