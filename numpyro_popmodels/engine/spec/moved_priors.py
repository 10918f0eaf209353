"""A prior moved down or up by its own standard deviation, to see whether an answer rests on it."""

from dataclasses import replace

import numpy as np

from ..lazy import special
from .families import AS_NEGATIVE_BINOMIAL, FAMILIES
from .priors import Prior, prior

_ONE_SD = np.array([0.1587, 0.5, 0.8413])  # the levels of the quantiles at -1, 0 and 1 sd of a normal
# The argument that scales each family of positive numbers, and the power to which it does.
_SCALES = {
    "HalfNormal": ("scale", 1),
    "HalfCauchy": ("scale", 1),
    "Exponential": ("rate", -1),
    "Gamma": ("rate", -1),
    "InverseGamma": ("rate", 1),
    "Weibull": ("scale", 1),
}
FLAT_SIZE, STEEP_SIZE = 1.0, 0.01  # of a negative binomial prior on a number of animals: about flat, and about 1/N


def moved(given: Prior, side: int) -> Prior:
    """A continuous prior with its median where its lower (`side` -1) or upper (1) standard deviation was.

    It keeps its family where it can, so that a refit needs no new program. The result is a prior on the parameter
    itself, and not on a power of it. Its numbers are rounded, for a user to type.
    """
    shape = np.broadcast_shapes(*map(np.shape, given.args))
    low, middle, high = given.quantile(np.broadcast_to(_ONE_SD.reshape(3, *[1] * len(shape)), (3, *shape)))
    target, (least, most) = high if side > 0 else low, given.support()
    arguments = dict(zip(FAMILIES[given.family].arguments, map(np.asarray, given.args)))
    is_whole = given.power == 1 and (given.low, given.high) == (-np.inf, np.inf)
    if is_whole and given.family in _SCALES:
        name, power = _SCALES[given.family]
        return _rounded(given.family, *(arguments | {name: arguments[name] * (target / middle) ** power}).values())
    if is_whole and "loc" in arguments:
        step = np.log(target / middle) if given.family == "LogNormal" else target - middle
        return _rounded(given.family, *(arguments | {"loc": arguments["loc"] + step}).values())
    if given.family in ("Beta", "Kumaraswamy", "Uniform") and np.all(least >= 0) and np.all(most <= 1):
        return _moved_share(given, side, shape)
    if np.all(least >= 0):
        spread = np.log(high / low) / 2
        return replace(_rounded("LogNormal", np.log(middle) + side * spread, spread), high=_named_high(given))
    spread = (high - low) / 2
    return replace(
        _rounded("Normal", middle + side * spread, spread), low=float(np.min(least)), high=float(np.max(most))
    )


def _named_high(given: Prior) -> float:
    """The upper limit at which a prior was cut off, if it was."""
    return float(np.max(given.support()[1])) if np.isfinite(given.high) else np.inf


def _moved_share(given: Prior, side: int, shape: tuple[int, ...]) -> Prior:
    """The beta distribution with the mean and variance that a prior has once its normal scores are moved by one."""
    scores = special.ndtri(np.arange(0.005, 1, 0.01)).reshape(-1, *[1] * len(shape))
    values = given.quantile(np.broadcast_to(special.ndtr(scores + side), (len(scores), *shape)))
    mean = values.mean(0)
    size = mean * (1 - mean) / values.var(0) - 1
    return _rounded("Beta", mean * size, (1 - mean) * size)


def is_vague_count(given: Prior) -> bool:
    """Whether a prior on a number of animals stands in for a lack of knowledge. A size over 1 is knowledge of it."""
    return given.family in AS_NEGATIVE_BINOMIAL and np.min(_mean_and_size(given)[1]) <= FLAT_SIZE


def is_flat_count(given: Prior) -> bool:
    """Whether a vague prior on a number of animals is nearer to a flat one than to 1/N."""
    return bool(np.min(_mean_and_size(given)[1]) > FLAT_SIZE / 2)


def other_count_prior(given: Prior) -> Prior:
    """For a flat prior on a number of animals, one near 1/N; and for one near 1/N, a flat one. Both reach as far."""
    (mean, size), other = _mean_and_size(given), STEEP_SIZE if is_flat_count(given) else FLAT_SIZE
    return _rounded("NegativeBinomial2", mean / size * other, other)


def _mean_and_size(given: Prior) -> tuple[np.ndarray, np.ndarray]:
    return AS_NEGATIVE_BINOMIAL[given.family](*map(np.asarray, given.args))


def _rounded(family: str, *arguments: np.ndarray | float) -> Prior:
    """A prior whose numbers have four significant figures, with one number for a list of equal ones."""
    short = [np.vectorize(lambda value: float(f"{value:.4g}"))(each) for each in arguments]
    return prior(family, *(each if np.ptp(each) else each.flat[0] for each in short))
