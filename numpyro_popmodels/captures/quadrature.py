"""Integrate home centres out of the spatial likelihood, for a grid of movement scales.

For a tally of captures by region, and each region r, the integral is the mean over centres s in r of the
product of P(region | s, sigma) over the captures. It depends on sigma alone, and smoothly on its log, so it is
tabulated once and interpolated while sampling. This module uses NumPy, as it runs before anything is compiled.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..engine.lazy import Array, special

STEP = 0.0625  # of log sigma
ORDER = 6  # points in the interpolating polynomial
_HOPELESS = 500.0
_SMALL_HABITAT = 50  # edges


class Table(NamedTuple):
    """For S values of log sigma from `start`, K tallies and R regions: integral = exp(`level`) × `profile`."""

    start: Array
    level: Array  # (S, K)
    profile: Array  # (S, K, R), each row summing to one


def sigma_range(edges: np.ndarray) -> tuple[float, float]:
    """The movement scales that the regions can tell apart: outside them animals stay put, or mix freely."""
    return float(np.diff(edges).min() / 100), float(20 * (edges[-1] - edges[0]))


def log_region_chances(centres: np.ndarray, edges: np.ndarray, sigma: float) -> np.ndarray:
    """log P(region | centre, sigma), (..., R), for a normal truncated to the habitat."""
    z = (edges - centres[..., None]) / sigma
    # Each difference is taken in the nearer tail, where it does not cancel.
    tail = special.log_ndtr(-np.abs(z))
    near, far = np.maximum(tail[..., :-1], tail[..., 1:]), np.minimum(tail[..., :-1], tail[..., 1:])
    with np.errstate(divide="ignore"):
        aside = near + np.log(-np.expm1(far - near))
        within = np.log1p(-np.exp(near) - np.exp(far))
    inside = np.log1p(-np.exp(tail[..., :1]) - np.exp(tail[..., -1:]))
    return np.maximum(np.where((z[..., :-1] < 0) & (z[..., 1:] > 0), within, aside), -1e12) - inside


@functools.lru_cache(maxsize=32)
def _legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _rule(widths_in_sigmas: float, captures: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). More captures sharpen the integrand, whose features are about sigma wide."""
    sharpness = widths_in_sigmas * np.sqrt(captures)
    if sharpness <= 12:
        return _legendre(int(6 + 2 * sharpness))
    # Beyond a few sigmas from an edge the integrand is flat or negligible, but for an animal that crossed the
    # whole region; so the panels are narrow at the edges, and limited in number between them.
    inner = np.linspace(0, 1, 1 + int(min(np.ceil(sharpness / 6), 12)))
    near = 2.0 ** np.arange(0, 12) / sharpness
    near = near[near < 0.7 * inner[1]]
    cuts = np.sort(np.concatenate([inner, near, 1 - near]))
    nodes, weights = _legendre(12)
    return (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel(), np.outer(np.diff(cuts), weights).ravel()


def _geometry(edges: tuple[float, ...], sigma: float, captures: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log chances at every node, (R, nodes), the nodes' weights, and each region's first; rough for 0 captures."""
    widths = np.diff(edges)
    rules = [_rule(width / sigma, captures) if captures else _legendre(2) for width in widths]
    centres = np.concatenate([low + width * nodes for low, width, (nodes, _) in zip(edges, widths, rules)])
    firsts = np.cumsum([0] + [len(nodes) for nodes, _ in rules[:-1]])
    return log_region_chances(centres, np.array(edges), sigma).T, np.concatenate([rule[1] for rule in rules]), firsts


_remembered_geometry = functools.lru_cache(maxsize=1024)(_geometry)  # a study's replicates share their habitat


def log_integrals(tallies: np.ndarray, edges: np.ndarray, sigma: float, rough: bool = False) -> np.ndarray:
    """The log of the integral for each tally and region, (K, R)."""
    geometry = _remembered_geometry if len(edges) <= _SMALL_HABITAT else _geometry
    chances, weights, firsts = geometry(tuple(edges), sigma, 0 if rough else max(int(tallies.sum(1).max()), 1))
    terms = tallies @ chances
    peak = terms.max(1, keepdims=True)
    terms = np.exp(np.maximum(terms - peak, -600.0)) * weights
    return peak + np.log(np.add.reduceat(terms, firsts, axis=1))


def tabulate(tallies: np.ndarray, counts: np.ndarray, edges: np.ndarray, rows: int, hurry: bool) -> Table:
    """Tabulate over `sigma_range`, padding to `rows`. `counts` is (G, K), the animals with each tally.

    With `hurry`, scales at which every group's likelihood has fallen hopelessly far are integrated roughly.
    """
    low, needed = _grid(edges)
    level, profile = np.zeros((rows, len(tallies))), np.zeros((rows, *tallies.shape))
    best, rough = np.full(len(counts), -np.inf), False
    for row in reversed(range(needed)):
        logs = log_integrals(tallies, edges, np.exp(low + STEP * row), rough)
        peak = logs.max(1)
        shares = np.exp(logs - peak[:, None])
        level[row], profile[row] = peak + np.log(shares.sum(1)), shares / shares.sum(1, keepdims=True)
        best = np.maximum(best, counts @ level[row])
        # Whatever pi is, it can move each animal's term by no more than about log R from the level's.
        margin = _HOPELESS + counts.sum(1) * np.log(len(edges))
        rough = rough or (hurry and bool((counts @ level[row] < best - margin).all()))
    return Table(np.asarray(low), level, profile)


def rows_needed(edges: np.ndarray) -> int:
    """The number of values of sigma to tabulate."""
    return _grid(edges)[1]


def _grid(edges: np.ndarray) -> tuple[float, int]:
    low, high = np.log(sigma_range(edges))
    return low - STEP * ORDER / 2, int((high - low) / STEP) + ORDER + 2
