"""A finished fit of distances, on NumPy: its detection curves, its likelihood by transect, and replicates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...distributions.algorithms.detection_curves import DetectionCurve
from ...distributions.algorithms.mixed_poisson import MixedPoisson
from ...distributions.algorithms.n_mixture import removal_counts
from ...engine.modelling.arrays import run_sums
from ...engine.modelling.linear import rate_at
from ...engine.results.pointwise import Pointwise, Values, over_blocks
from ...engine.results.result import Result
from ...engine.spec.data import fingerprint
from ..common.abundance import further_values
from . import densities
from .layout import DistanceLayout, layout_of

_HAZARD_TERMS = 40  # numbers made for each integral of a hazard rate


@dataclass(frozen=True, eq=False)
class Fitted:
    """The model at some draws. What it gives has the draws on its first axis."""

    layout: DistanceLayout
    values: Values

    @cached_property
    def curve(self) -> DetectionCurve:
        """The detection function of whatever has a sigma."""
        data, detection = self.layout.data, self.layout.options["detection"]
        shape = self.values("shape")[:, None] if detection == "hazard-rate" else None
        sigma = rate_at(self.layout.exact_rates["sigma"], self.values)
        return DetectionCurve(detection, data.transect, sigma, shape, data._edges)  # type: ignore[arg-type]

    @cached_property
    def band_chances(self) -> np.ndarray:
        return np.asarray(self.curve.band_chances())

    @property
    def chances(self) -> np.ndarray:
        """The chance of detection, for whatever has a sigma."""
        return self.band_chances.sum(-1)

    def of_detections(self, values: np.ndarray) -> np.ndarray:
        """Values that go with sigma along their second axis, for each detection; or the one value, if all share it."""
        return values[:, self.layout.survey.detected_on] if self.layout.sigma_by == "transect" else values

    @property
    def detection_curves(self) -> DetectionCurve:
        """The detection function of each detection."""
        return self.curve._replace(sigma=self.of_detections(np.asarray(self.curve.sigma)))

    @property
    def detection_chances(self) -> np.ndarray:
        """Each detection's chance of having been detected, (draws, n)."""
        return np.asarray(densities.of_detections(self.layout.survey, self.chances, self.layout.sigma_by))

    @cached_property
    def density(self) -> MixedPoisson:
        """The distribution of the groups in a unit of area, on each transect."""
        further = further_values(self.layout.distribution, self.values)
        rate = rate_at(self.layout.exact_rates["density"], self.values)
        return MixedPoisson(rate, **{name: each[:, None] for name, each in further.items()})

    @cached_property
    def detections(self) -> MixedPoisson:
        """The distribution of each transect's count."""
        survey = self.layout.survey
        chances = densities.of_transects(survey, self.chances, self.layout.sigma_by)
        return self.density._replace(rate=self.density.rate * survey.covered * chances)

    def log_distances(self) -> np.ndarray:
        """The log density of each detection's distance, or the log probability of its band."""
        curves = self.detection_curves
        score = curves.log_band_shares if self.layout.data.bins else curves.log_density
        return np.asarray(score(self.layout.distances, self.of_detections(self.band_chances)))

    def log_counts(self) -> np.ndarray:
        """The log probability of each transect's count."""
        counts = self.layout.survey.counts[:, None]
        return np.asarray(removal_counts(self.detections, np.ones(1), np.ones(1, bool), counts).log_likelihood())

    def log_likelihoods(self) -> np.ndarray:
        """The log probability of each transect's count and distances."""
        survey = self.layout.survey
        return self.log_counts() + run_sums(self.log_distances(), survey.detected_on, len(survey.counts), 1)

    def simulate(self, rng: np.random.Generator, count: int | None = None) -> np.ndarray:
        """New counts of the transects: a set from each draw, or `count` sets from the one."""
        return self.detections.simulate(rng, (count or len(self.chances), len(self.layout.survey.counts)))


def at_draws(function: Callable[[Fitted], np.ndarray], layout: DistanceLayout, values: Values) -> np.ndarray:
    """Apply a function to the fit at some draws, a block of them at a time."""
    is_costly = layout.sigma_by != "nothing" and layout.options["detection"] == "hazard-rate"
    cost = (
        (len(layout.distances) + len(layout.data.transects))
        * len(layout.data._edges)
        * (_HAZARD_TERMS if is_costly else 1)
    )
    return over_blocks(lambda block: function(Fitted(layout, block)), values, layout.exact_rates["sigma"].site, cost)


def observations(layout: DistanceLayout) -> str:
    """A digest of the data that were fitted."""
    return fingerprint(layout.distances, layout.data._edges, layout.survey.counts, [len(layout.data.bins)])


def observable(result: Result) -> Iterator[np.ndarray]:
    """The log probabilities from which to tell what is identifiable."""
    layout = layout_of(result)
    yield at_draws(Fitted.log_distances, layout, result.pooled)
    if layout.has_counts:
        yield at_draws(Fitted.log_counts, layout, result.pooled)


def transect_pointwise(result: Result) -> Pointwise:
    """The likelihood of each transect's count and distances."""
    layout = layout_of(result)
    at_mean = at_draws(Fitted.log_likelihoods, layout, lambda name: result.pooled(name).mean(0, keepdims=True))[0]

    def logs(part: slice) -> np.ndarray:
        return at_draws(lambda each: each.log_likelihoods()[:, part], layout, result.pooled)

    return Pointwise(
        "a transect's count and distances",
        observations(layout),
        np.ones(len(at_mean)),
        logs,
        at_mean,
        {"observed": np.asarray(layout.survey.counts)},
        lambda rng: {"observed": at_draws(partial(Fitted.simulate, rng=rng), layout, result.pooled)},
        {"transect": np.array(layout.data.transects)},
        most_stored=2_000_000,
    )
