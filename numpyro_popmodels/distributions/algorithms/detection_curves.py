"""How the chance of detection g falls with the distance d from a line or a point, and its integrals.

    half-normal:  exp(−d² / 2 sigma²)     hazard-rate:  1 − exp(−(d / sigma)^−shape)     exponential:  exp(−d / sigma)

Animals lie evenly over the ground, so their distances are uniform from a line, and triangular from a point.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from ...engine.lazy import Array
from ...engine.modelling.arrays import exprel, namespace, special_functions

Detection = Literal["half-normal", "hazard-rate", "exponential"]
Transect = Literal["line", "point"]

# The log hazard u is integrated by a series up to the first of these, and by quadrature up to the second.
_SERIES_END, _CERTAIN = -1.0, 3.7
_COEFFICIENTS = tuple((-1) ** n / math.factorial(n) for n in range(13))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class DetectionCurve(NamedTuple):
    """A detection function over the distances that are used.

    Attributes:
        sigma: (...), the scale; and `shape`, which only the hazard rate has.
        edges: (bands + 1,), the edges of the bands; or for exact distances, the least and the greatest.
    """

    detection: Detection
    transect: Transect
    sigma: Array
    shape: Array | None
    edges: Array

    @property
    def _power(self) -> int:
        """The power of the distance to which the area within it is proportional."""
        return 1 if self.transect == "line" else 2

    def log_chance(self, distances: Array) -> Array:
        """The log of the chance of detection at some distances, which broadcast against `sigma`."""
        xp, ratio = namespace(self.sigma, distances), distances / self.sigma
        if self.shape is None:
            return -(ratio**2) / 2 if self.detection == "half-normal" else -ratio
        log_hazard = xp.minimum(-self.shape * xp.log(xp.where(ratio > 0, ratio, 1e-30)), _CERTAIN)
        return xp.where(ratio > 0, log_hazard + xp.log(exprel(-xp.exp(log_hazard))), 0.0)

    def integral(self, distances: Array) -> Array:
        """The integral of g from 0 to some distances, over d from a line and over d² from a point."""
        xp, ratio = namespace(self.sigma, distances), distances / self.sigma
        if self.shape is not None:
            scaled = self._hazard_integral(ratio, self.shape)
        elif (self.detection, self.transect) == ("half-normal", "line"):
            scaled = math.sqrt(math.pi / 2) * special_functions(ratio).erf(ratio / math.sqrt(2))
        elif self.detection == "half-normal":
            scaled = -2 * xp.expm1(-(ratio**2) / 2)
        elif self.transect == "line":
            scaled = -xp.expm1(-ratio)
        else:  # the closed form cancels near zero
            near = xp.minimum(ratio, 0.01)
            series = near**2 * (1 - near * (2 / 3 - near * (1 / 4 - near * (1 / 15 - near / 72))))
            scaled = xp.where(ratio < 0.01, series, -2 * (xp.expm1(-ratio) + ratio * xp.exp(-ratio)))
        return scaled * self.sigma**self._power

    def _hazard_integral(self, ratio: Array, shape: Array) -> Array:
        """The integral for a sigma of 1. By parts, it is an incomplete gamma function.

        That is smooth in the log of the hazard, so one rule serves however steep the curve's shoulder is.
        """
        xp, is_zero = namespace(ratio, shape), ratio <= 0
        log_hazard = -shape * xp.log(xp.where(is_zero, 1.0, ratio))
        slope, start = (1 - self._power / shape)[..., None], log_hazard[..., None]
        middle = xp.clip(start, _SERIES_END, _CERTAIN)
        # Each power of the hazard is integrated from the end at which it is larger, so that nothing overflows.
        length, slopes = xp.maximum(_SERIES_END - start, 0.0), slope + np.arange(len(_COEFFICIENTS))
        larger_end = xp.where(slopes > 0, _SERIES_END, _SERIES_END - length)
        powers = xp.exp(slopes * larger_end) * length * exprel(-xp.where(slopes > 0, slopes, -slopes) * length)
        nodes = middle + (_CERTAIN - middle) * ((_NODES + 1) / 2)
        rest = (xp.exp(slope * nodes - xp.exp(nodes)) * (_WEIGHTS / 2) * (_CERTAIN - middle)).sum(-1)
        at_end = -xp.expm1(-xp.exp(xp.minimum(log_hazard, _CERTAIN))) * ratio**self._power
        return xp.where(is_zero, 0.0, at_end + (powers * np.array(_COEFFICIENTS)).sum(-1) + rest)

    def band_chances(self) -> Array:
        """The chance that an animal within the distances used lies in each band and is detected, (..., bands)."""
        xp = namespace(self.sigma, self.edges)
        curves = self._replace(sigma=self.sigma[..., None], shape=None if self.shape is None else self.shape[..., None])
        chances = xp.diff(curves.integral(self.edges)) / self._extent
        return xp.maximum(chances, xp.finfo(chances.dtype).tiny ** 0.25)

    @property
    def _extent(self) -> Array:
        return self.edges[-1] ** self._power - self.edges[0] ** self._power

    def log_density(self, distances: Array, chances: Array) -> Array:
        """The log density of the exact distances of detected animals, given the curve's `band_chances`."""
        xp = namespace(distances, chances)
        of_ground = 0.0 if self.transect == "line" else xp.log(2 * distances)
        return self.log_chance(distances) + of_ground - xp.log(chances.sum(-1) * self._extent)

    def log_band_shares(self, distances: Array, chances: Array) -> Array:
        """The log probability of the band in which each distance lies. One on an edge is in the nearer band."""
        xp, band = namespace(distances, chances), (distances[..., None] > self.edges[1:-1]).sum(-1, keepdims=True)
        logs = xp.log(chances / chances.sum(-1, keepdims=True))
        return xp.where(band == np.arange(chances.shape[-1]), logs, 0.0).sum(-1)
