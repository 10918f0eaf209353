"""The counts of unmarked animals at a site, over several visits."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike
from numpyro.distributions import constraints

from .._errors import InputError
from ..engine.lazy import Array, JaxArray, PRNGKey
from ..engine.modelling.arrays import log_sum
from .algorithms.mixed_poisson import MixedPoisson
from .algorithms.n_mixture import (
    Seen,
    draw_counts,
    log_overlaps,
    removal_counts,
    repeated_counts,
    repeated_in_blocks,
    visit_chances,
)
from .arguments import dimensions, floats, observed, within_support

_BLOCK = 16  # values of N that are added at once, where the counts are traced
_NEGLIGIBLE = 46.0  # the log of the sum so far, over a term at which it may stop


class NMixture(dist.Distribution):
    """The counts on the visits to a site of N animals, each counted with probability `p` (Royle 2004).

    N is Poisson, unless `size`, `omega` or `sigma` is given. It is summed out exactly, with no upper bound.
    `log_prob` is quickest if the counts and `sampled` are plain arrays, and not the arguments of a jitted function.

    Args:
        rate: (...), the mean of N.
        p: (..., visits), the chance that an animal is counted on each visit.
        size: (...), makes N negative binomial, with the variance rate + rate² / size.
        omega: (...), the chance that the site can hold any animal. `rate` is then the mean if it can.
        sigma: (...), makes the mean of N lognormal, with the median `rate` and this standard deviation of its log.
        removal: Whether an animal that has been counted is never counted again.
        sampled: (..., visits), whether each visit was made.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"rate": constraints.nonnegative, "p": constraints.unit_interval}
    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("rate", "p", "size", "omega", "sigma", "sampled", "_overlaps")
    pytree_aux_fields = ("removal",)

    def __init__(
        self,
        rate: ArrayLike,
        p: ArrayLike,
        *,
        size: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        removal: bool = False,
        sampled: ArrayLike = True,
        validate_args: bool | None = None,
    ) -> None:
        if size is not None and sigma is not None:
            raise InputError("NMixture: size and sigma both say how the sites' rates vary. Give one.")
        (self.rate, self.p), self.removal = floats(rate, p), removal
        self.size, self.omega, self.sigma = (None if each is None else floats(each)[0] for each in (size, omega, sigma))
        self.sampled = sampled.astype(bool) if isinstance(sampled, jax.core.Tracer) else np.asarray(sampled, bool)
        self._overlaps: tuple[Array, ...] = ()
        batch, sizes = dimensions(
            "NMixture",
            rate=(self.rate, ""),
            p=(self.p, "visits"),
            size=(self.size, ""),
            omega=(self.omega, ""),
            sigma=(self.sigma, ""),
            sampled=(self.sampled, "visits"),
        )
        super().__init__(batch, (sizes["visits"],), validate_args=validate_args)

    @property
    def _abundance(self) -> MixedPoisson:
        return MixedPoisson(self.rate, self.size, self.omega, self.sigma)

    @property
    def _by_visit(self) -> tuple[JaxArray, JaxArray]:
        """`p` and `sampled`, of which the latter has a place for every visit."""
        return jnp.atleast_1d(self.p), jnp.asarray(self.sampled) & jnp.ones(self.event_shape, bool)

    def log_prob(self, value: ArrayLike) -> Array:
        counts = observed(self, value, self.sampled)
        if self.removal or self._overlaps:
            logs = [each.log_likelihood() for each in self._seen(counts)]
            return within_support(self, counts, jnp.concatenate(logs) if len(logs) > 1 else logs[0])
        if isinstance(value, jax.core.Tracer) or isinstance(self.sampled, jax.core.Tracer):
            return within_support(self, counts, _summed_over_animals(self._abundance, *self._by_visit, counts))
        plain = np.where(self.sampled, np.asarray(value), 0)
        overlaps = jnp.asarray(log_overlaps(np.where(plain >= 0, plain, 0)))  # validation reports any other value
        return within_support(
            self, counts, repeated_counts(self._abundance, *self._by_visit, counts, overlaps).log_likelihood()
        )

    def _knowing(self, overlaps: tuple[Array, ...]) -> "NMixture":
        """A copy that is told the `log_overlaps` of the counts that it will score, in blocks of sites."""
        told = copy.copy(self)
        told._overlaps = overlaps
        return told

    def _seen(self, counts: Array) -> list[Seen]:
        if self.removal:
            return [removal_counts(self._abundance, *self._by_visit, counts)]
        return repeated_in_blocks(self._abundance, *self._by_visit, counts, self._overlaps)

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        placing, counting = jax.random.split(key)
        animals, (p, sampled) = self._abundance.draw(placing, self.shape(sample_shape)[:-1]), self._by_visit
        return draw_counts(counting, animals, p * sampled, self.removal).astype(int)


def _summed_over_animals(abundance: MixedPoisson, p: Array, sampled: Array, counts: Array) -> Array:
    """The log-likelihood of traced counts, whose overlaps have no known length: a sum over N until its terms vanish."""
    p, missed = visit_chances(p, sampled)
    common = (counts * jnp.log(p / missed) - gammaln(counts + 1)).sum(-1)
    given = {name: each for name, each in abundance._asdict().items() if each is not None}
    given["log_missed"] = jnp.log(missed).sum(-1)
    shape = jnp.broadcast_shapes(common.shape, *(each.shape for each in given.values()))
    return common + _by_forward_mode(
        _log_series, {name: jnp.broadcast_to(each, shape) for name, each in given.items()}, counts
    )


def _log_series(given: dict[str, Array], counts: Array) -> Array:
    log_missed = given["log_missed"]
    abundance = MixedPoisson(**{name: each for name, each in given.items() if name != "log_missed"})

    def add_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, total, _ = state
        animals = first[..., None] + jnp.arange(_BLOCK)
        ways = (gammaln(animals + 1)[..., None] - gammaln(animals[..., None] - counts[..., None, :] + 1)).sum(-1)
        chances = abundance.log_moments(animals, jnp.ones(())) - gammaln(animals + 1)
        terms = chances + ways + animals * log_missed[..., None]
        total = log_sum(jnp.concatenate([total[..., None], terms], -1))
        goes_on = (terms[..., -1] > terms[..., -2]) | (terms[..., -1] > total - _NEGLIGIBLE)
        return first + _BLOCK, total, (goes_on & (first < 1e6)).any()

    start = jnp.broadcast_to(counts.max(-1), log_missed.shape), jnp.full_like(log_missed, -1e30), jnp.array(True)
    first, total, _ = jax.lax.while_loop(lambda state: state[2], add_block, start)
    return jnp.where(first < 1e6, total, jnp.nan)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_forward_mode(
    function: Callable[[dict[str, Array], Array], Array], given: dict[str, Array], counts: Array
) -> Array:
    """Apply a function, element by element, whose loop JAX can differentiate only in forward mode."""
    return function(given, counts)


@_by_forward_mode.defjvp
def _forward_slopes(function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (given, counts), changes = primals, tangents[0]

    def slope(name: str) -> Array:
        return jax.jvp(lambda x: function(given | {name: x}, counts), (given[name],), (jnp.ones_like(given[name]),))[1]

    return function(given, counts), jnp.stack([slope(name) * changes[name] for name in given]).sum(0)
