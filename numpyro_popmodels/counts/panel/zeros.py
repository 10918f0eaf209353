"""Lognormal counts that read zero: sample the value that each would have had, below its detection limit.

Given those values the model is linear and Gaussian again, so the Kalman filter marginalises the paths. The sampler then
has a coordinate for each zero, and not for each site and year. Nor does it meet a wall at each limit when `sigma_obs`
is small, as sampled paths do.
"""

from typing import NamedTuple

import numpy as np

from ...engine.lazy import Array, jax, jnp
from ...engine.modelling.arrays import recurrence
from ...engine.spec.parameters import pad


class Zeros(NamedTuple):
    """The Z zeros of S sites in T years, site by site and in order of year.

    Attributes:
        site: (Z,), each zero's site, and `real` 1 for one that is not padding.
        gap: (Z,), the years since the site's last count, or 1; and `follows` 1 if that count was a zero too.
        place: (S, T), each cell's place among the zeros, or -1.
    """

    site: Array
    real: Array
    gap: Array
    follows: Array
    place: Array


def zeros_of(counts: np.ndarray, size: int, shape: tuple[int, int]) -> Zeros:
    """The zeros of a table of counts with NaN in its gaps, padded to so many, and the table to a shape."""
    site, year = np.nonzero(np.isfinite(counts))
    is_zero, is_later = counts[site, year] == 0, np.diff(site, prepend=-1) == 0
    gap, follows = np.where(is_later, np.diff(year, prepend=0), 1.0), 1.0 * (is_later & np.roll(is_zero, 1))
    place = np.full(shape, -1)
    place[site[is_zero], year[is_zero]] = np.arange(is_zero.sum())
    site, real, gap, follows = (pad(each[is_zero], size) for each in (site, np.ones(len(site)), gap, follows))
    return Zeros(site, real, gap, follows, place)


def depths(zeros: Zeros, offsets: Array, sigma_obs: Array, sigma_process: Array) -> tuple[Array, Array]:
    """From unbounded offsets to how far the log of each zero lies below its limit; and the log Jacobian of that map.

    The offsets are in units of a count's spread about the one before it. In a run of zeros each depth carries part of
    the last with it, as the path does.
    """
    wander = sigma_process**2 * zeros.gap
    variance = wander + (sigma_obs[zeros.site] if sigma_obs.ndim else sigma_obs) ** 2 + 1e-14
    scale = jnp.sqrt(variance)
    levels = recurrence(zeros.follows * wander / variance, scale * offsets) / scale
    above_zero = jax.nn.softplus(levels)
    return scale * above_zero, zeros.real @ (jnp.log(scale) + levels - above_zero)
