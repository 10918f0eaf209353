"""Single steps of Kalman's filter, for paths whose dynamics are not linear and must be straightened year by year.

A linear path needs none of these: `distributions/algorithms/kalman.py` filters all its years at once.
"""

from typing import Any

from ..lazy import Array, Numeric
from . import doubling
from .arrays import shifted


def updated(mean: Numeric, variance: Numeric, value: Numeric, precision: Numeric) -> tuple[Any, Any]:
    """One update of a filter: a state's mean and variance after a normal observation of it."""
    variance = variance / (1 + variance * precision)
    return mean + variance * precision * (value - mean), variance


def carried_back(
    information: Numeric, vector: Numeric, slope: Numeric, intercept: Numeric, noise: Numeric
) -> tuple[Any, Any]:
    """One step of the information filter: from what later values say of a state to what they say of the one before.

    The state is `intercept` + `slope` × the one before, with the variance `noise`. What is said of a state is its
    `information`, which is a precision, and its information `vector`, which is that precision times a mean.
    """
    damped = slope / (1 + noise * information)
    return damped * slope * information, damped * (vector - information * intercept)


def informed_at_once(
    slope: Array, intercept: Array, noise: Array, value: Array, precision: Array
) -> tuple[Array, Array]:
    """Each state's information and information vector, from its own value and all later ones, without a loop.

    It is `carried_back` from the last year to the first, for a batched program. The arguments are by year.
    """
    slope, intercept, noise = (shifted(each, -1) for each in (slope, intercept, noise))
    information = doubling.fractional(slope**2, precision, noise, reverse=True)
    later = shifted(information, -1)
    damped = slope / (1 + noise * later)
    return information, doubling.linear(damped, precision * value - damped * later * intercept, reverse=True)
