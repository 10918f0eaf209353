"""Sum a bell-shaped series over the whole numbers, with a fixed number of terms and no upper bound.

The terms are taken about the largest. Where the bell is wide they are taken at even strides, which changes the sum of
so smooth a series by less than 1e-9 of itself.
"""

from collections.abc import Callable

import numpy as np

from ...engine.lazy import Array, Numeric
from ...engine.modelling.arrays import iterated, namespace

TERMS = 48
_SPREADS, _MARGIN = 6.5, 8  # the window's reach on each side: in standard deviations, and then in whole numbers

LogTerms = Callable[[Array], Array]  # from whole numbers, (..., some), to the logs of their terms


def peak(log_terms: LogTerms, low: Array, high: Array, width: int) -> Array:
    """The place of the largest term of a log-concave series, by bisection between limits at most `width` apart."""
    xp = namespace(low, high)

    def halve(ends: Array) -> Array:
        middle = xp.floor((ends[0] + ends[1]) / 2)
        logs = log_terms(middle[..., None] + np.arange(2.0))
        is_rising = (logs[..., 1] > logs[..., 0]) & (middle < ends[1])
        return xp.stack([xp.where(is_rising, middle + 1, ends[0]), xp.where(is_rising, ends[1], middle)])

    return iterated(halve, xp.stack(xp.broadcast_arrays(low, high)), width.bit_length())[0]


def window(log_terms: LogTerms, mode: Array, least: Array, most: Numeric) -> tuple[Array, Array]:
    """The numbers at which to take the terms, (..., TERMS), and the log of the stride between them, (..., 1).

    Args:
        mode: The place of the largest term. The series runs from `least` to `most`, and is no wider than a Poisson's
            of that mode would be, give or take a factor of two.
    """
    xp = namespace(mode)
    inside = xp.maximum(xp.minimum(mode, most - 1), least + 1)
    curvature = (log_terms(inside[..., None] + np.arange(-1.0, 2.0)) * np.array([-1.0, 2.0, -1.0])).sum(-1)
    reach = _SPREADS / xp.sqrt(xp.maximum(curvature, 0.25 / (mode + 1))) + _MARGIN
    first, last = xp.maximum(xp.floor(mode - reach), least), xp.minimum(mode + reach, most)
    stride = xp.ceil((last - first + 1) / TERMS)[..., None]
    return first[..., None] + stride * np.arange(TERMS), xp.log(stride)
