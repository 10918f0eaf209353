"""When released animals are next met, alive or dead, if their first interval has rates of its own. For JAX or NumPy.

A matrix of releases over T intervals is (T, T + 1). Row i has the animals released at the start of interval i, column j
those next met in interval j, and the last column those never met again.
"""

from typing import NamedTuple

import numpy as np

from ...engine.lazy import Array
from ...engine.modelling.arrays import joined, namespace, recurrence, shifted, special_functions


class Tallies(NamedTuple):
    """What the likelihood needs of a matrix of releases.

    Attributes:
        met_first: (..., T), the animals of each release that were met in its first interval; `met_later` those met in
            a later one; and `never` the rest.
        met: (..., T, T), by release and by later interval, the animals met then; `missed` those met only after it.
    """

    met_first: Array
    met_later: Array
    never: Array
    met: Array
    missed: Array

    @classmethod
    def of(cls, matrix: Array) -> "Tallies":
        xp = namespace(matrix)
        met = xp.triu(matrix[..., :-1], 1)
        missed = xp.triu(met.sum(-1, keepdims=True) - met.cumsum(-1), 1)
        return cls(xp.diagonal(matrix, 0, -2, -1), met.sum(-1), matrix[..., -1], met, missed)

    def pooled(self) -> "Tallies":
        """The tallies with `met` and `missed` summed over the releases, so that their size is in proportion to T."""
        return self._replace(met=self.met.sum(-2), missed=self.missed.sum(-2))


class Meetings(NamedTuple):
    """For each interval, the chance that an animal is met in it, and that it lives through it and is missed.

    Those with `first` are for an animal that was released at the start of the interval. All are (..., T).
    """

    met_first: Array
    missed_first: Array
    met: Array
    missed: Array

    @classmethod
    def alive(cls, phi_first: Array, p_first: Array, phi: Array, p: Array) -> "Meetings":
        """Of animals that are caught at the end of an interval."""
        return cls(phi_first * p_first, phi_first * (1 - p_first), phi * p, phi * (1 - p))

    @classmethod
    def dead(cls, phi_first: Array, reporting_first: Array, phi: Array, reporting: Array) -> "Meetings":
        """Of animals that die in an interval, and are reported."""
        return cls((1 - phi_first) * reporting_first, phi_first, (1 - phi) * reporting, phi)

    def outcomes(self) -> tuple[Array, Array, Array]:
        """For each release, the chances of being met in its first interval, in a later one, and never."""
        later = self.missed_first * shifted(recurrence(self.missed, self.met, reverse=True), -1)
        return self.met_first, later, 1 - self.met_first - later

    def cell_chances(self) -> Array:
        """The probability of each cell of the matrix."""
        xp, intervals = namespace(*self), np.arange(self.met.shape[-1])
        is_first, is_later = intervals == intervals[:, None], intervals > intervals[:, None]
        missed = xp.where(is_later, self.missed[..., None, :], xp.where(is_first, self.missed_first[..., None], 1.0))
        met_later = shifted(xp.cumprod(missed, -1), 1) * self.met[..., None, :] * is_later
        return joined(met_later + is_first * self.met_first[..., None], self.outcomes()[2][..., None])

    def by_release(self, tallies: Tallies) -> Array:
        """The log-likelihood of each release, (..., T), without the multinomial coefficient."""
        later = tallies.met @ _log(self.met)[..., None] + tallies.missed @ _log(self.missed)[..., None]
        return self._of_first_intervals(tallies) + later[..., 0]

    def total(self, pooled: Tallies) -> Array:
        """The sum of the log-likelihoods, from pooled tallies."""
        later = pooled.met * _log(self.met) + pooled.missed * _log(self.missed)
        return (self._of_first_intervals(pooled) + later).sum()

    def _of_first_intervals(self, tallies: Tallies) -> Array:
        met = tallies.met_first * _log(self.met_first) + tallies.met_later * _log(self.missed_first)
        return met + tallies.never * _log(self.outcomes()[2])


def log_orders(matrix: Array) -> Array:
    """The log of each release's multinomial coefficient."""
    gammaln = special_functions(matrix).gammaln
    return gammaln(matrix.sum(-1) + 1.0) - gammaln(matrix + 1.0).sum(-1)


def _log(chances: Array) -> Array:
    """Logs that stay finite, so that a chance of zero does no harm where it applies to no animal."""
    xp = namespace(chances)
    least = np.finfo(chances.dtype).tiny
    return xp.log(xp.where(chances > least, chances, least))
