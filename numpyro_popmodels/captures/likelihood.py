"""The probability of capture histories, with each animal's first and last occasion alive summed out.

Time runs along the last axis. The functions take JAX arrays, or NumPy ones when scoring a finished fit.
"""

from typing import Any, NamedTuple

from ..engine.lazy import Array
from ..engine.modelling.arrays import namespace, recurrence, shifted
from .totals import Totals


class Chances(NamedTuple):
    """Probabilities by occasion, each (..., T).

    Attributes:
        entry: Of first being alive now.
        survival: Of living on to the next occasion; 0 on the last.
        capture: Of being caught, if alive.
        unmarked: Of being alive now and not caught before.
        vanishing: Of never being caught later, if alive now.
    """

    entry: Array
    survival: Array
    capture: Array
    unmarked: Array
    vanishing: Array

    @property
    def seen(self) -> Array:
        """The probability of ever being caught, (...)."""
        return (self.unmarked * self.capture).sum(-1)


def history_chances(entry: Array, survival: Array, capture: Array) -> Chances:
    """Run the forward and the backward recursion."""
    entry, survival, capture = namespace(entry, survival, capture).broadcast_arrays(entry, survival, capture)
    unmarked = recurrence(shifted((1 - capture) * survival, 1), entry)
    vanishing = recurrence(survival * (1 - shifted(capture, -1)), 1 - survival, reverse=True)
    return Chances(entry, survival, capture, unmarked, vanishing)


def log_terms(totals: Totals, chances: Chances, given_first: bool) -> list[tuple[Any, Any]]:
    """The (count, probability) pairs whose products make up the likelihood."""
    terms = [
        (totals.recaught, chances.capture),
        (totals.missed, 1 - chances.capture),
        (totals.survived, chances.survival),
        (totals.released, chances.vanishing),
    ]
    return terms if given_first else [*terms, (totals.first, chances.unmarked * chances.capture)]


def log_likelihood(totals: Totals, chances: Chances, given_first: bool = False) -> Array:
    """The log of the product of the histories' probabilities, (...), or given each first capture."""
    xp = namespace(*chances)
    # Where nothing was counted, the probability may be zero: keep its log and its gradient out.
    logs = [
        count * xp.log(xp.where(count > 0, chance, 1.0)) for count, chance in log_terms(totals, chances, given_first)
    ]
    return sum(logs[1:], logs[0]).sum(-1)


def vital_rates(
    phi: Array, p: Array, intervals: Array, sampled: Array, by_time: tuple[bool, bool]
) -> tuple[Array, Array]:
    """From the parameters to survival and capture by occasion.

    `intervals` is (T,), with 0 from the last real occasion on; `sampled` broadcasts to (..., T). A `p` that is
    one short of T starts at the second occasion.
    """
    xp = namespace(phi, p, intervals)
    phi = xp.concatenate([phi, phi[..., :1]], axis=-1) if by_time[0] else phi[..., None]
    if not by_time[1]:
        p = p[..., None]
    elif p.shape[-1] < len(intervals):
        p = xp.concatenate([p[..., :1], p], axis=-1)
    return xp.where(intervals > 0, phi ** xp.where(intervals > 0, intervals, 1.0), 0.0), p * sampled
