"""The standing alternatives of a depletion.

Lognormal error and a trend in catchability are tried only when a check asks for them. A few periods say little of
either, so they would widen the interval of N however many animals were caught.
"""

from ...engine.diagnostics.advice import by_nuts
from ...engine.diagnostics.standing import Alternative, Alternatives, from_advice
from ...engine.results.result import Result
from ...engine.spec.moved_priors import is_vague_count, other_count_prior
from .checks import under_nuts

_CATCHABILITY, _METHOD = "whether catchability changes", "how it was estimated"
_FEWEST_PERIODS = 5  # in which the others can do without the first


def _standing(result: Result) -> list[Alternative]:
    """A first period of its own; and the other vague prior on N or, for a classical method, NUTS."""
    found = []
    if (result.data.effort > 0).sum() >= _FEWEST_PERIODS:
        found += from_advice(_CATCHABILITY, under_nuts(result, catchability="first"))
    if not result.stats:
        return found + from_advice(_METHOD, by_nuts(result))
    if is_vague_count(own := result.priors["N"]):
        found.append(Alternative("the prior for N", {"priors": {"N": other_count_prior(own)}}))
    return found


DEPLETION_ALTERNATIVES = Alternatives(
    _standing,
    {"overdispersion": "why the catches vary so much", "catchability": _CATCHABILITY, "impossible-total": _METHOD},
)
