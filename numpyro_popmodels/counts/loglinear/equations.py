"""The estimating equations of the log-linear model (Pannekoek and van Strien 2005), solved by Fisher scoring.

A count has the expectation effort × level[site] × exp(effect[time]), and the variance `dispersion` times that. The
Pearson residuals of one site and month, d years apart, have the correlation rho^d. The levels have a closed form given
the effects, so each step solves for the effects alone, at a cost in proportion to the number of counts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...engine.lazy import sparse

_MOST_STEPS, _LONGEST_STEP, _SETTLED = 500, 2.0, 1e-8
_MOST_RHO = 0.95


class Tally(NamedTuple):
    """The counts that were made, in the order of site, month and year. Each field is (counts,).

    Attributes:
        time: The count's place among the times, which run through the years of each month in turn.
        gap: The years since the count before at that site in that month; 0 if there is none.
    """

    site: np.ndarray
    time: np.ndarray
    gap: np.ndarray
    animals: np.ndarray
    effort: np.ndarray


def inverse_of(information: np.ndarray) -> np.ndarray:
    """A generalised inverse, which serves for whatever the data determine. It allows times of very unequal weight."""
    scale = np.sqrt(np.maximum(np.diag(information), 0.0))
    scale = np.outer(*[np.where(scale > 1e-6 * np.sqrt(np.abs(information).max()), scale, np.inf)] * 2)
    return np.asarray(np.linalg.pinv(information / scale, 1e-11, hermitian=True) / scale)


@dataclass(frozen=True, eq=False)
class Solution:
    """The model at some values of its parameters. Its information is for a dispersion of 1."""

    tally: Tally
    levels: np.ndarray
    effects: np.ndarray
    rho: float = 0.0
    converged: bool = False

    @cached_property
    def expected(self) -> np.ndarray:
        return self.tally.effort * self.levels[self.tally.site] * np.exp(self.effects)[self.tally.time]

    @cached_property
    def residuals(self) -> np.ndarray:
        """Pearson's."""
        return (self.tally.animals - self.expected) / np.sqrt(self.expected)

    @cached_property
    def _correlations(self) -> np.ndarray:
        """Of each count with the one before."""
        return np.where(self.tally.gap > 0, self.rho**self.tally.gap, 0.0)

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Take from each count's value what the one before foretells, to leave them independent."""
        return (values - self._correlations * np.roll(values, 1)) / np.sqrt(1 - self._correlations**2)

    @cached_property
    def by_level(self) -> np.ndarray:
        """The whitened slope of each count in the log level of its site."""
        return self.whitened(np.sqrt(self.expected))

    @cached_property
    def by_effect(self) -> Any:
        """The whitened slopes of the counts in the effects, as a sparse matrix, (counts, times)."""
        root, time, rows = np.sqrt(self.expected), self.tally.time, np.arange(len(self.expected))
        scale, after = 1 / np.sqrt(1 - self._correlations**2), np.flatnonzero(self._correlations)
        slopes = np.append(root * scale, -(self._correlations * scale)[after] * root[after - 1])
        places = np.append(rows, after), np.append(time, time[after - 1])
        return sparse.csr_array((slopes, places), (len(rows), len(self.effects)))

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Sum some values of the counts."""
        return np.bincount(self.tally.site, values, len(self.levels))

    @cached_property
    def site_information(self) -> np.ndarray:
        return self.by_site(self.by_level**2)

    @cached_property
    def shares(self) -> np.ndarray:
        """(sites, times): how far a site's log level falls as each effect rises."""
        rows = np.arange(len(self.expected))
        of_sites = sparse.csr_array((self.by_level, (self.tally.site, rows)), (len(self.levels), len(rows)))
        return np.asarray((of_sites @ self.by_effect).toarray() / self.site_information[:, None])

    @cached_property
    def information(self) -> np.ndarray:
        """(times, times): about the effects, with the levels unknown."""
        own = (self.by_effect.T @ self.by_effect).toarray()
        return np.asarray(own - self.shares.T @ (self.site_information[:, None] * self.shares))

    @property
    def score(self) -> np.ndarray:
        residuals = self.whitened(self.residuals)
        return np.asarray(self.by_effect.T @ residuals - self.by_site(self.by_level * residuals) @ self.shares)

    def lag_correlation(self, freedom: float) -> float:
        """The mean product of residuals a year apart, over the dispersion on so many degrees of `freedom`."""
        products = (self.residuals * np.roll(self.residuals, 1))[self.tally.gap == 1]
        dispersion = self.residuals @ self.residuals / freedom
        return float(np.clip(products.mean() / dispersion, -_MOST_RHO, _MOST_RHO)) if dispersion > 1e-12 else 0.0


def solve(tally: Tally, basis: np.ndarray, start: Solution | None = None, freedom: float | None = None) -> Solution:
    """Estimate effects that are some sum of the columns of `basis`, (times, columns).

    Given the residual degrees of `freedom`, rho is estimated too. A site with a few large counts among zeros may then
    have no positive level that solves its equation, and keeps the one that it has when counts are independent.
    """
    effects, rho = start.effects if start else np.zeros(len(basis)), 0.0
    is_plain = np.zeros(tally.site[-1] + 1, bool)
    for _ in range(_MOST_STEPS):
        unit = Solution(tally, np.ones(len(is_plain)), effects, rho)
        levels = plain = unit.by_site(tally.animals) / unit.by_site(unit.expected)
        if rho:
            seen = unit.whitened(tally.animals / np.sqrt(unit.expected))
            levels = unit.by_site(unit.by_level * seen) / unit.site_information
            is_plain |= levels < 0.01 * plain
        found = Solution(tally, np.where(is_plain, plain, levels), effects, rho)
        step = basis @ (inverse_of(basis.T @ found.information @ basis) @ (found.score @ basis))
        rho = found.lag_correlation(freedom) if freedom else 0.0
        if (length := max(np.abs(step).max(), abs(rho - found.rho))) < _SETTLED:
            return Solution(tally, found.levels, effects, found.rho, converged=True)
        effects = effects + step * min(1.0, _LONGEST_STEP / length)
    return found
