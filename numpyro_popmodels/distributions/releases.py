"""Matrices of releases in which the first year after release has rates of its own, as it does for young animals."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from .._errors import InputError
from ..engine.lazy import Array, PRNGKey
from ..engine.modelling import random_counts
from .algorithms.releases import Meetings, Tallies, log_orders
from .arguments import dimensions, floats, observed, within_support


class ReleaseMatrix(dist.Distribution):
    """When marked animals were next met, over T intervals: an m-array, or a matrix of dead recoveries. (T, T + 1).

    Row i counts the animals released at the start of interval i, and is multinomial. Column j counts those next caught
    at the end of interval j, or found dead in it, and the last column those never met again. With `p` alone and no
    rates for the first interval, this is `MArray`.

    Args:
        phi: (..., T), survival over each interval.
        released: (..., T), the number in each row.
        p: (..., T), for live recaptures, the chance of capture at the end of each interval; 0 if nobody looked.
        reporting: (..., T), for recoveries instead, the chance that a death in each interval is reported.
        phi_first: (..., T), survival over the first interval after release, if that differs.
        met_first: (..., T), `p` or `reporting` in the first interval after release, if that differs.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "phi": constraints.unit_interval,
        "released": constraints.nonnegative_integer,
    }
    support = constraints.independent(constraints.nonnegative_integer, 2)
    pytree_data_fields = ("phi", "released", "_meetings")

    def __init__(
        self,
        phi: ArrayLike,
        released: ArrayLike,
        *,
        p: ArrayLike | None = None,
        reporting: ArrayLike | None = None,
        phi_first: ArrayLike | None = None,
        met_first: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = [each for each in (p, reporting) if each is not None]
        if len(given) != 1:
            raise InputError("ReleaseMatrix: give either p, for live recaptures, or reporting, for dead recoveries.")
        self.phi, self.released, met = floats(phi, released, given[0])
        first = floats(self.phi if phi_first is None else phi_first, met if met_first is None else met_first)
        rates = {"phi_first": first[0], "met_first": first[1], "phi": self.phi, "reporting" if p is None else "p": met}
        named = {name: (each, "years") for name, each in (rates | {"released": self.released}).items()}
        batch, sizes = dimensions("ReleaseMatrix", **named)
        years = sizes["years"]
        by_year = (jnp.broadcast_to(each, (*each.shape[:-1], years)) for each in rates.values())
        self._meetings = (Meetings.dead if p is None else Meetings.alive)(*by_year)
        super().__init__(batch, (years, years + 1), validate_args=validate_args)

    @property
    def probs(self) -> Array:
        """The probability of each cell, (..., T, T + 1). Each row sums to 1."""
        return self._meetings.cell_chances()

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.released[..., None] * self.probs, self.shape())

    def log_prob(self, value: ArrayLike) -> Array:
        value = observed(self, value)
        is_possible = (value.sum(-1) == self.released).all(-1) & ((value == 0) | (self.probs > 0)).all((-2, -1))
        density = (log_orders(value) + self._meetings.by_release(Tallies.of(value))).sum(-1)
        return within_support(self, value, jnp.where(is_possible, density, -jnp.inf))

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        released = jnp.broadcast_to(self.released, self.shape(sample_shape)[:-1])
        return random_counts.multinomial(key, released, self.probs).astype(int)
