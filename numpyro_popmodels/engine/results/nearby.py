"""Points about a fit's estimates, from which any function of its parameters gets a value and a variance.

For a fit by NUTS they are some of its draws. For maximum likelihood they are the estimates and a short step along each
root of their covariance, which gives the delta method.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .pointwise import Values
from .result import Result
from .summary import standard_errors

_STEP = 1e-5


@dataclass(frozen=True)
class Nearby:
    """Some values of the parameters. Apply a function to them all, and give its results to `centre` and `error`.

    Attributes:
        values: From a parameter's name to its value at each point, (count, ...).
        roots: For maximum likelihood, how many of the steps are along roots of the covariance. Any further ones are
            along directions in which the likelihood is flat.
    """

    values: Values
    count: int
    roots: int | None = None

    @classmethod
    def of(cls, result: Result, most: int) -> "Nearby":
        """The points of a finished fit, among which are at `most` so many draws."""
        if result.draws:
            return cls(partial(result.some, most=most), min(most, result.draw_count))
        return cls.of_estimates(result.estimates, result.directions)

    @classmethod
    def of_estimates(
        cls, estimates: Mapping[str, np.ndarray], directions: Mapping[str, tuple[np.ndarray, ...]]
    ) -> "Nearby":
        """The points about the maximum of a likelihood, from the fields of `Estimates`."""

        def values(name: str) -> np.ndarray:
            centre, (roots, flat, _) = estimates[name][:1], directions[name]
            return np.concatenate([centre, centre + _STEP * roots, centre + _STEP * flat])

        roots, flat, _ = next(iter(directions.values()))
        return cls(values, 1 + len(roots) + len(flat), len(roots))

    def centre(self, found: np.ndarray) -> np.ndarray:
        """The posterior mean, or the estimate, of what was `found` at each point."""
        return found.mean(0) if self.roots is None else found[0]

    def variance(self, found: np.ndarray) -> np.ndarray:
        """The variance of what was `found`, from the directions in which the data say something."""
        return found.var(0) if self.roots is None else (self._slopes(found)[: self.roots] ** 2).sum(0)

    def error(self, found: np.ndarray) -> np.ndarray:
        """The standard deviation or error of what was `found`; NaN if it changes where the likelihood is flat."""
        if self.roots is None:
            return found.std(0)
        return standard_errors(*np.split(self._slopes(found), [self.roots]))

    def _slopes(self, found: np.ndarray) -> np.ndarray:
        return (found[1:] - found[0]) / _STEP
