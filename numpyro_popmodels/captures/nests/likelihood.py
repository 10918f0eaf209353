"""The likelihood of nests. The functions take JAX arrays in a model, and NumPy ones, with draws first, in scoring.

A nest is a hidden Markov model of one living state. The days that it is known to have survived hide nothing, and so
are only counted. The day on which it failed is hidden, and is summed out by the recursion of the other such models.
"""

from typing import NamedTuple

import numpy as np

from ...distributions.algorithms.hidden_markov import HiddenMarkov, never_again
from ...engine.lazy import Array
from ...engine.modelling.arrays import namespace
from ...engine.spec.rates import RateArrays


class Days(NamedTuple):
    """The days of some nests. Those that share all their covariates are one *cell*, with one chance of survival.

    Attributes:
        survived: (cells,), the nest-days that were survived in each.
        last: (L, I), the cells of the days of each of I distinct intervals in which nests failed; `is_day` is 0 after
            an interval's end, and so throughout the last row.
        failures: (I,), the nests that failed in each.
        period: Under a formula, the arrays of survival on each day of the period over which success is reported.
    """

    survived: Array
    last: Array
    is_day: Array
    failures: Array
    period: RateArrays | None = None


def logs_of(chances: Array) -> Array:
    """The logs of chances, kept finite so that a count of zero cancels them."""
    xp = namespace(chances)
    return xp.log(xp.maximum(chances, xp.finfo(chances.dtype).tiny ** 0.4))


def failing(survival: Array, days: Days) -> Array:
    """From survival by cell, the chance of failing on some day of each interval: (..., I)."""
    daily = survival[..., days.last, None]
    is_day = days.is_day[..., None]
    chain = HiddenMarkov(unseen=(daily * is_day)[..., None], seen=np.zeros(0), died=(1 - daily) * is_day)
    return never_again(chain)[..., 0, :, 0]


def log_likelihood(survival: Array, days: Days) -> Array:
    """The total log-likelihood of the nests, from the daily survival in each cell."""
    return logs_of(survival) @ days.survived + logs_of(failing(survival, days)) @ days.failures
