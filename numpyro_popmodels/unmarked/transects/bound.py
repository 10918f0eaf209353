"""What `distance` asks of its bound model: to observe the distances and the counts, and to report the densities."""

from functools import partial
from typing import Any

from ...engine.lazy import Array, jax, jnp, numpyro
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.sites import observe, report
from ..common.abundance import further_values
from .densities import mean_chance, modelled_densities, named_densities, of_detections, of_transects


class BoundDistances(BoundModel):
    """A distance survey with its priors in place. Its arrays are `DistanceArrays`."""

    @property
    def covered(self) -> Array:
        """The area that each transect covers."""
        covered: Array = self.arrays.survey.covered
        return covered

    def curve(self) -> dict[str, Any]:
        """The keywords of `DetectionDistance` that the data and the options ask for, with any `shape`."""
        (detection, transect, is_banded), edges = self.structure.curve, self.arrays.edges
        extent = {"bins": edges} if is_banded else {"truncation": edges[-1]}
        return extent | {
            "detection": detection,
            "transect": transect,
            "shape": self.draw("shape") if self.has("shape") else None,
        }

    def observe_distances(self, distances: Any) -> Array:
        """Condition on the distances, and return the chance of detection on each transect."""
        arrays, is_banded = self.arrays, self.structure.curve[2]
        by_band = partial(distances.total_log_prob, arrays.weights.T) if is_banded and arrays.weights.ndim > 1 else None
        with numpyro.handlers.scale(scale=jnp.maximum(arrays.weights, 1.0)):
            observe("distances", distances.expand(arrays.weights.shape), arrays.distances, arrays.weights > 0, by_band)
        return of_transects(arrays.survey, distances.probability, self.structure.sigma_by)

    def mixing(self) -> dict[str, Any]:
        """The keywords of `NMixture` for one count of each transect, with any `size` or `omega`."""
        return further_values(self.structure.distribution, self.draw) | {
            "removal": True,
            "sampled": self.covered[:, None] > 0,
        }

    def observe_counts(self, counts: Any, distances: Any) -> None:
        """Condition on the number of detections on each transect, and report the densities."""
        survey, sigma_by, wanted = self.arrays.survey, self.structure.sigma_by, self.structure.derived
        observe("counts", counts, survey.counts[:, None])
        numpyro.factor("orders", self.arrays.log_orders)
        if not wanted or (key := self.key()) is None:
            return
        density = counts._abundance.mean / jnp.where(self.covered > 0, self.covered, 1.0)
        weights = (
            jax.random.exponential(key, survey.sizes.shape) if "D_groups" in wanted or sigma_by == "detection" else 1.0
        )
        found = named_densities(survey, *modelled_densities(survey, density, distances.probability, sigma_by, weights))
        found["p_mean"] = mean_chance(survey, of_detections(survey, distances.probability, sigma_by))
        report(**{name: found[name] for name in wanted})
