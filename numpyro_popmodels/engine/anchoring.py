"""Move a distribution's unconstrained origin, so that NumPyro's default start is a valid one.

Stock inference starts within two units of the origin, which for a carrying capacity is near 1: a stock that no
catch could have come from. The distribution itself is unchanged.
"""

from typing import Any

import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms


class _Anchored(constraints.Constraint):
    """A constraint whose transform begins with x -> origin + reach × x."""

    def __init__(self, base: Any, origin: Any, reach: float) -> None:
        self.base, self.origin, self.reach = base, origin, reach

    @property
    def event_dim(self) -> int:
        return self.base.event_dim

    def __call__(self, value: Any) -> Any:
        return self.base(value)

    def feasible_like(self, prototype: Any) -> Any:
        return self.base.feasible_like(prototype)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.base, self.origin), (("base", "origin"), {"reach": self.reach})


@dist.biject_to.register(_Anchored)
def _transform(constraint: _Anchored) -> Any:
    shift = transforms.AffineTransform(constraint.origin, constraint.reach)
    return transforms.ComposeTransform([shift, dist.biject_to(constraint.base)])


class Anchored(dist.Distribution):
    """`base`, with its unconstrained coordinates measured from `origin` in units of `reach`."""

    pytree_data_fields = ("base", "origin")
    pytree_aux_fields = ("reach",)

    def __init__(self, base: Any, origin: Any, reach: float) -> None:
        self.base, self.origin, self.reach = base, origin, reach
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return _Anchored(self.base.support, self.origin, self.reach)

    def log_prob(self, value: Any) -> Any:
        return self.base.log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.base.sample(key, sample_shape)
