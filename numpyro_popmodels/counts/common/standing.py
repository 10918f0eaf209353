"""The standing alternatives of the counts models, and the words for what their checks' remedies change."""

from collections.abc import Callable, Iterable
from typing import Any

from ...engine.diagnostics.advice import by_nuts
from ...engine.diagnostics.standing import Alternative, Alternatives, each_choice, from_advice
from ...engine.results.result import Result
from .advice import as_exponential

Standing = Callable[[Result], Iterable[Alternative]]

_CURVE, _ERRORS = "the growth curve", "how the counts err"
SERIAL_WORDS = "whether a site's errors persist from year to year"
# By the code of a check, what its remedies change.
_ASSUMPTIONS = {
    "ceiling": _CURVE,
    "density-dependence": _CURVE,
    "overdispersion": _ERRORS,
    "uneven-noise": "whether the sites are equally noisy",
    "shared-trend": "whether the sites share one path",
    "totals": "how the sites are weighed",
    "site-trends": SERIAL_WORDS,
    "resightings": "how much the population may change in a year",
    "mark-survival": "the survival of marked animals",
}


def other_curves(*with_ceiling: str) -> Standing:
    """The exponential curve, and some that have a ceiling. A prior on a growth rate is not carried across."""

    def standing(result: Result) -> list[Alternative]:
        if result.options["curve"] != "exponential":
            return [*from_advice(_CURVE, as_exponential(result)), *each_choice(_CURVE, "curve", with_ceiling)]
        return [
            Alternative(_CURVE, {"curve": curve, "priors": {"r": None}} | _by_nuts(result)) for curve in with_ceiling
        ]

    return standing


def other_errors(result: Result) -> list[Alternative]:
    """Negative binomial error, unless the counts are no whole numbers; and lognormal error in place of that."""
    if result.options["observation"] == "negative-binomial":
        return each_choice(_ERRORS, "observation", ["lognormal"])
    if (result.data._as_counted % 1 > 0).any():
        return []
    return [Alternative(_ERRORS, {"observation": "negative-binomial", "detection_limit": None} | _by_nuts(result))]


def _by_nuts(result: Result) -> dict[str, Any]:
    """Turn a fit by maximum likelihood to NUTS, since it takes only linear models with lognormal error."""
    return dict(by_nuts(result).remedies[0]) if result.method == "mle" else {}


def count_alternatives(*own: Standing) -> Alternatives:
    """The alternatives of a counts model."""
    return Alternatives(
        lambda result: [each for standing in own for each in standing(result)], _ASSUMPTIONS, words=_words
    )


def _words(result: Result, row: str) -> tuple[str, str]:
    if row == "trend":
        return "the trend", f"% a {result.data._period}"
    return row, ""
