"""The distance at which an animal was detected from a line or a point."""

from typing import Any, ClassVar, get_args

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from .._errors import InputError, unknown
from ..engine.lazy import Array, PRNGKey
from ..engine.modelling.arrays import iterated
from .algorithms.detection_curves import Detection, DetectionCurve, Transect
from .arguments import dimensions, floats, within_support


class DetectionDistance(dist.Distribution):
    """The distance of a detected animal, if animals lie evenly and one at distance 0 is surely detected.

    Give either `truncation`, for the density of an exact distance, or `bins`, for the probability of its band.

    Args:
        sigma: (...), the scale of the detection function.
        truncation: The greatest distance.
        transect: "line" or "point".
        detection: "half-normal", "hazard-rate" or "exponential".
        shape: (...), the shape of the hazard rate.
        bins: (bands + 1,), the edges of the bands. A distance on an edge is in the nearer band.

    Attributes:
        probability: (...), the chance that an animal within those distances is detected.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"sigma": constraints.positive}
    pytree_data_fields = ("sigma", "_shape", "_edges", "_chances")
    pytree_aux_fields = ("transect", "detection", "_is_banded")

    def __init__(
        self,
        sigma: ArrayLike,
        truncation: ArrayLike | None = None,
        *,
        transect: Transect,
        detection: Detection = "half-normal",
        shape: ArrayLike | None = None,
        bins: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        for name, value, kind in (("transect", transect, Transect), ("detection", detection, Detection)):
            if value not in get_args(kind):
                raise unknown(name, value, get_args(kind))
        if (shape is None) == (detection == "hazard-rate"):
            raise InputError("DetectionDistance: the hazard rate needs a shape, and no other curve takes one.")
        if (truncation is None) == (bins is None) or jnp.ndim(jnp.asarray(0 if truncation is None else truncation)):
            raise InputError("DetectionDistance: give either one number as truncation, or the edges as bins.")
        self.transect, self.detection, self._is_banded = transect, detection, bins is not None
        self.sigma, self._shape = jnp.asarray(sigma, float), None if shape is None else jnp.asarray(shape, float)
        (self._edges,) = floats(jnp.array([0, truncation]) if bins is None else bins)
        batch, _ = dimensions("DetectionDistance", sigma=(self.sigma, ""), shape=(self._shape, ""))
        self._chances = self._curve.band_chances()
        super().__init__(batch, validate_args=validate_args)

    @property
    def _curve(self) -> DetectionCurve:
        sigma = jnp.maximum(self.sigma, 1e-7 * self._edges[-1])  # which keeps the derivatives finite
        return DetectionCurve(self.detection, self.transect, sigma, self._shape, self._edges)

    @property
    def probability(self) -> Array:
        return self._chances.sum(-1)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.interval(self._edges[0], self._edges[-1])

    def log_prob(self, value: ArrayLike) -> Array:
        distances, curve = jnp.asarray(value, float), self._curve
        logs = (curve.log_band_shares if self._is_banded else curve.log_density)(distances, self._chances)
        is_inside = (self._edges[0] <= distances) & (distances <= self._edges[-1])
        return within_support(self, distances, jnp.where(is_inside, logs, -jnp.inf))

    def total_log_prob(self, counts: ArrayLike) -> Array:
        """With `bins`, the sum of `log_prob` over detections of which so many lie in each band, (..., bands)."""
        counts = jnp.asarray(counts, float)
        return (counts * jnp.log(self._chances)).sum() - (counts.sum(-1) * jnp.log(self.probability)).sum()

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        curve, ones = self._curve, jnp.ones(self.shape(sample_shape))
        ends = jnp.stack([self._edges[0] * ones, self._edges[-1] * ones])
        near, far = curve.integral(ends)
        level = near + (far - near) * jax.random.uniform(key, ones.shape)

        def halve(ends: Array) -> Array:
            middle = ends.mean(0)
            is_short = curve.integral(middle) < level
            return jnp.stack([jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)])

        return iterated(halve, ends, 40).mean(0)
