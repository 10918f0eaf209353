"""Counts and resightings by year."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..engine.spec.data import Series


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counts(Series):
    """A count and its standard error, in animals, for each of an unbroken run of years; NaN if missing."""

    counts: np.ndarray
    se: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each year."""
        errors = {} if np.isnan(self.se).all() else {"se": self.se}
        return pd.DataFrame({"year": self._times, "count": self.counts} | errors)

    def _outline(self) -> str:
        return f"{np.isfinite(self.counts).sum():,} counts {self._span}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Resightings(Series):
    """By year: the animals identified, those of them known before, and all those known before. 0 seen is a gap."""

    seen: np.ndarray
    resighted: np.ndarray
    marked: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each year."""
        return pd.DataFrame(
            {"year": self._times, "seen": self.seen, "resighted": self.resighted, "marked": self.marked}
        )

    def _outline(self) -> str:
        return f"{self.seen.sum():,} sightings {self._span}"
