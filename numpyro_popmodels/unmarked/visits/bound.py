"""What `occupancy` and `n_mixture` ask of their bound model: to observe the visits, and to report what follows."""

from typing import Any

import numpy as np

from ...engine.lazy import Array, jax, jnp
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import namespace
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.sites import observe, report
from ..common.abundance import further_values


def trend(levels: Array) -> Array:
    """The change in per cent a season, from the slope of a line through the logs of some levels, (..., seasons)."""
    xp, times = namespace(levels), np.arange(levels.shape[-1]) - (levels.shape[-1] - 1) / 2
    return 100 * xp.expm1(xp.log(xp.maximum(levels, 1e-30)) @ times / (times @ times))


def with_effort(p: Array, effort: Array | None) -> Array:
    """The chance of removal in passes of some relative effort, given that in a pass of the mean effort."""
    return p if effort is None else 1 - (1 - p) ** effort


class BoundVisits(BoundModel):
    """A model of visits to sites, with its data and priors in place. Its arrays are `VisitArrays`."""

    @property
    def sampled(self) -> Array:
        """Whether each visit was made: (sites, visits), or (sites, seasons, visits)."""
        sampled: Array = self.arrays.sampled
        return sampled

    def _total(self, by_site: Array) -> Array:
        """The sum over the sites, which are the first axis."""
        is_real = 1.0 * self.arrays.is_real
        return is_real @ jnp.broadcast_to(by_site, (len(is_real), *by_site.shape[1:]))

    def _mean(self, by_site: Array) -> Array:
        return self._total(by_site) / self.arrays.is_real.sum()

    def observe_detections(self, histories: Any) -> None:
        """Condition on the detections, and report how many sites were occupied, drawn given those."""
        detections, wanted = self.arrays.counts, self.structure.derived
        observe("detections", histories, detections)
        if not wanted or (key := self.key()) is None:
            return
        if self.has("colonisation"):
            occupancy = self._mean(histories.occupancy)
            report(occupancy=occupancy, trend=trend(occupancy))
            is_occupied = histories._filtered(detections).draw(key)
        else:
            is_occupied = jax.random.bernoulli(key, histories.occupied(detections))
        if "psi" in wanted:
            report(psi=self._mean(-jnp.expm1(-histories.abundance)))
        report(occupied=self._total(is_occupied))

    def counted(self, p: Array) -> Array:
        """The chance of being counted on each visit, which under removal follows any differences in effort."""
        return with_effort(p, self.arrays.effort)

    def mixing(self) -> dict[str, Any]:
        """The keywords of `NMixture` that the options ask for: `size`, `omega` or `sigma`, and `removal`."""
        further = further_values(self.structure.distribution, self.draw) | {"removal": self.structure.removal}
        return further | ({"sigma": self.draw("sigma_abundance")[-1]} if self.structure.lognormal else {})

    def observe_counts(self, counts: Any) -> None:
        """Condition on the counts, and report the numbers of animals, drawn given those."""
        arrays, wanted = self.arrays, self.structure.derived
        observe("counts", counts._knowing(arrays.overlaps), arrays.counts)
        if not wanted or (key := self.key()) is None:
            return
        mixing, counting = jax.random.split(key)
        blocks = jax.lax.stop_gradient(counts._knowing(arrays.overlaps)._seen(arrays.counts))
        drawn = [block.draw(key) for block, key in zip(blocks, jax.random.split(mixing, len(blocks)))]
        seen, unseen = map(jnp.concatenate, zip(*drawn))
        if "N" in wanted:
            animals = seen + random_counts.poisson(counting, unseen)
            report(N=animals if arrays.places is None else animals[arrays.places], N_total=self._total(animals))
        else:  # a sum of Poisson numbers is one too
            report(N_total=self._total(seen) + random_counts.poisson(counting, self._total(unseen)))
        if "trend" in wanted:
            report(trend=trend(self._total(counts.rate * jnp.ones(seen.shape))))
