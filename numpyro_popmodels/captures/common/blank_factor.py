"""A factor of animals, such as sex, that is blank for some. It is summed out, as by secr's hybrid mixtures.

Each animal is of level l with probability share[l]. One whose level is known has the likelihood share[l] P(history |
l), and one whose level is blank has the sum of those. Whether it is blank must not depend on the level or on the
history.

The known levels are thus data, which a model without the factor does not score. So that the two compare by AIC or LOO,
the likelihood is divided by that of the levels alone, at their observed frequencies, and those count as no parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from ...engine.record import Job
from ...engine.spec.parameters import Axis, Parameter
from ...engine.spec.priors import prior

SHARE = "share"
_RULED_OUT = -1e4  # the log-likelihood in a class that an animal is known not to be in


class BlankFactor(NamedTuple):
    """The factor's column and levels; and for each record, its place among those or -1, and its number of animals."""

    column: str
    levels: tuple[str, ...]
    known: np.ndarray
    counts: np.ndarray

    @property
    def frequencies(self) -> np.ndarray:
        """Each level's share of the animals whose level is known."""
        tally = np.bincount(self.known + 1, self.counts)[1:]
        return tally / tally.sum()

    @property
    def parameter(self) -> Parameter:
        axes = (Axis.of("level", (f"{self.column}={level}" for level in self.levels)),)
        return Parameter(SHARE, prior("Dirichlet", 1), self.frequencies, high=1.0, axes=axes, kind="simplex")

    def logs(self, records: np.ndarray, classes: int) -> np.ndarray:
        """What some records' levels add to their logs in each of so many classes, which go level by level."""
        level, known = np.arange(classes)[:, None] // (classes // len(self.levels)), self.known[records]
        return np.where(known < 0, 0.0, np.where(level == known, -np.log(self.frequencies)[level], _RULED_OUT))


def uncounted_shares(job: Job) -> dict[str, Any]:
    """For maximum likelihood, how many of the parameters only stand for the frequencies of a factor's levels."""
    return {"uncounted": max(int(np.sum(job.binding.free.get(SHARE, 0))) - 1, 0)}
