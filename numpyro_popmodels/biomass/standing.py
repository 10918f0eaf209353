"""The standing alternatives of a stock assessment, and its words for what they change."""

from typing import get_args

from ..engine.diagnostics.standing import Alternative, Alternatives, each_choice
from ..engine.results.result import Result
from .analyses.projection import next_years_advice
from .indices import Observation
from .knowledge import is_catch_only
from .production import SHAPES

_CURVE, _ERRORS = "the production curve", "how much weight outliers have"
# Curves beyond Fox's and Schaefer's, on either side. They put Bmsy at 0.30 and 0.58 of K.
_FAR_SHAPES = (-0.3, 2.0)


def _standing(result: Result) -> list[Alternative]:
    """Each curve, shapes on either side of them all, and the other kind of error."""
    far = [Alternative(_CURVE, {"curve": "pella-tomlinson", "priors": {"shape": shape}}) for shape in _FAR_SHAPES]
    errors = [] if is_catch_only(result) else each_choice(_ERRORS, "observation", get_args(Observation))
    return [*each_choice(_CURVE, "curve", SHAPES), *far, *errors]


def _words(result: Result, row: str) -> tuple[str, str]:
    name, _, year = row.removesuffix("]").partition("[")
    return (f"{name.replace('_', '/')} in {year}", "") if year else (row, result.data._unit)


def _advice(result: Result) -> dict[str, float]:
    if (findings := next_years_advice(result)) is None:
        return {}
    year, catch = findings.tables["advice"].loc["ices", ["year", "catch"]]
    return {f"the ICES rule's catch for {year:.0f}": float(catch)}


STOCK_ALTERNATIVES = Alternatives(
    _standing,
    {
        "index-runs": "how closely the indices follow the stock",
        "above-capacity": "how depleted the stock was at first",
        # The only remedy of a check of the priors is to say that an index is absolute.
        **dict.fromkeys(("stock-size", "prior-sensitivity", "absolute-index"), "whether an index is absolute"),
    },
    topics={"B_Bmsy": "status", "H_Hmsy": "status", "MSY": "advice"},
    words=_words,
    advice=_advice,
)
