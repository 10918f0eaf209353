"""Which sites were counted when: whether that ties the years together, and how the gaps in it are filled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import InputError, listing
from ...engine.lazy import csgraph, sparse
from ..data import SiteCounts
from .equations import Solution, Tally


@dataclass(frozen=True, eq=False)
class Coverage:
    """The counts of the sites that ever had an animal. A time is a year, or under `within` a month of a year."""

    data: SiteCounts

    @property
    def months(self) -> int:
        return len(self.data.months) or 1

    @property
    def years(self) -> int:
        return len(self.data.years)

    @cached_property
    def is_kept(self) -> np.ndarray:
        """Which of the data's sites these are."""
        return np.asarray((self.data.counts > 0).reshape(-1, self.months * self.years).any(1))

    def by_time(self, values: np.ndarray) -> np.ndarray:
        """From an array like the data's counts to (sites, times)."""
        return values.reshape(-1, self.months * self.years)[self.is_kept]

    def by_year(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis, which is of times, over the months."""
        return values.reshape(*values.shape[:-1], self.months, self.years).sum(-2)

    @cached_property
    def is_made(self) -> np.ndarray:
        """(sites, times)."""
        return np.isfinite(self.by_time(self.data.counts))

    @cached_property
    def is_counted(self) -> np.ndarray:
        """For each year, whether any of the sites was."""
        return self.by_year(self.is_made.sum(0)) > 0

    @cached_property
    def design(self) -> np.ndarray:
        """(times, months + years): a time's effect is its month's plus its year's, if that year was counted."""
        month, year = np.divmod(np.arange(self.months * self.years), self.years)
        return np.hstack([np.eye(self.months)[month], np.diag(1.0 * self.is_counted)[year]])

    @property
    def free_effects(self) -> int:
        return int(self.is_counted.sum()) + self.months - 2

    @property
    def year(self) -> np.ndarray:
        """Of each count."""
        return self.tally.time % self.years

    @cached_property
    def tally(self) -> Tally:
        site, time = np.nonzero(self.is_made)
        follows = np.diff(site * self.months + time // self.years, prepend=-1) == 0
        counts, effort = (self.by_time(each)[self.is_made] for each in (self.data.counts, self.data._efforts))
        return Tally(site, time, np.diff(time, prepend=0) * follows, counts, effort)

    def laid(self, values: np.ndarray) -> np.ndarray:
        """From a value for each count to (sites, times), with 0 where none was made."""
        cells = np.zeros(self.is_made.shape)
        cells[self.is_made] = values
        return cells

    def _components(self, connection: str) -> tuple[np.ndarray, np.ndarray]:
        """Of each site and of each year, in the graph from a site to its counts' years, and back if above zero."""
        sites, tally = len(self.is_made), self.tally
        year, is_seen = sites + self.year, tally.animals > 0
        edges = np.append(tally.site, year[is_seen]), np.append(year, tally.site[is_seen])
        graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), (sites + self.years,) * 2)
        labels = csgraph.connected_components(graph, connection=connection)[1]
        return labels[:sites], labels[sites:]

    def refuse_if_unlinked(self) -> None:
        """Years can be compared only through sites that were counted in both, or through a chain of such."""
        data = self.data
        if self.is_counted.sum() < 2:
            raise InputError(f"{data.source} has animals at sites counted in one year only. A trend needs two or more.")
        animals = np.bincount(self.tally.time // self.years, self.tally.animals, self.months)
        for month in np.flatnonzero(animals == 0):
            raise InputError(f"{data.source} has no animal in {data.within} {data.months[month]}. Delete its rows.")
        times, labels = data._times[self.is_counted], self._components("weak")[1][self.is_counted]
        if np.ptp(labels) > 0:
            one, other = (listing(times[own], 3) for own in (labels == labels[0], labels != labels[0]))
            raise InputError(
                f"No site links {one} with {other}, so a change between them cannot be told from a difference between "
                "their sites. Keep the sites of one period, or give --structure separate."
            )
        if self.months > 1:
            even = Solution(self.tally, np.ones(len(self.is_made)), np.zeros(len(self.design)))
            information = self.design.T @ even.information @ self.design
            if np.linalg.matrix_rank(information, 1e-9 * information.max(), hermitian=True) < self.free_effects:
                raise InputError(
                    f"The effects of {data.within} cannot be told from those of the sites or the years, since too few "
                    f"sites were counted twice in a year. Keep one {data.within}, with --where, and drop --within."
                )

    @cached_property
    def _strong(self) -> tuple[np.ndarray, np.ndarray]:
        return self._components("strong")

    @cached_property
    def is_lost(self) -> np.ndarray:
        """For each count, whether it is a zero whose expectation the fit would drive to zero, as in an empty year."""
        return self._strong[0][self.tally.site] != self._strong[1][self.year]

    @cached_property
    def freedom(self) -> int:
        """The residual degrees of freedom, to which the zeros that are lost add none."""
        nodes = np.append(self._strong[0], self._strong[1][self.is_counted])
        return int((~self.is_lost).sum() - len(nodes) + len(np.unique(nodes)) - (self.months - 1))

    def with_stand_ins(self, animals: float) -> Tally:
        """The tally with so many animals in each year whose zeros are lost, shared among those by their sites' size.

        That is never more than half of the least total that was counted in any year.
        """
        tally = self.tally
        if not self.is_lost.any():
            return tally
        totals = np.bincount(self.year, tally.animals)
        sizes = (np.bincount(tally.site, tally.animals) / np.bincount(tally.site, tally.effort))[tally.site]
        sizes *= tally.effort * self.is_lost
        shares = sizes / np.maximum(np.bincount(self.year, sizes)[self.year], 1e-300)
        return tally._replace(animals=tally.animals + shares * min(animals, totals[totals > 0].min() / 2))

    def filling(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How the effects of years without a count follow from the `effects` of the others, if all are a random walk.

        That is a straight line across a gap, and no change before the first count or after the last. The first matrix
        gives all the effects from those counted, and the second adds errors from standard normals. Both are (years,
        years).
        """
        counted, gaps = np.flatnonzero(self.is_counted), np.flatnonzero(~self.is_counted)
        line, errors = np.diag(1.0 * self.is_counted), np.zeros((self.years,) * 2)
        if gaps.size:
            steps = np.diff(np.eye(self.years), axis=0)
            covariance = np.linalg.inv((precision := steps.T @ steps)[np.ix_(gaps, gaps)])
            line[np.ix_(gaps, counted)] = -covariance @ precision[np.ix_(gaps, counted)]
            variance = np.mean(np.diff(effects[counted]) ** 2 / np.diff(counted))
            errors[np.ix_(gaps, gaps)] = np.linalg.cholesky(covariance) * np.sqrt(variance)
        return line, errors
