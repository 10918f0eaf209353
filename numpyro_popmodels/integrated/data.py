"""Counts, breeding success and marked animals of one population, on one run of years."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..counts.data import Counts

AGES = ("young", "adult")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Demography(Counts):
    """For each of T years, the count of breeding females, the broods monitored and their young; NaN if missing.

    Attributes:
        releases: (2, T, T + 1), for animals released young and then for adults, a row for each year of release. Column
            j counts those next caught in year j + 1, or found dead between years j and j + 1. The last column counts
            those never met again. None if there are no marks.
        searched: (T,), whether an animal could have been met in each of those columns.
        recoveries: Whether the marked animals are met dead, and not alive.
    """

    broods: np.ndarray
    young: np.ndarray
    releases: np.ndarray | None = None
    searched: np.ndarray | None = None
    recoveries: bool = False

    @property
    def _monitored(self) -> np.ndarray:
        """Whether each year has a record of breeding success."""
        return (self.broods > 0) & np.isfinite(self.young)

    @property
    def _released(self) -> np.ndarray:
        """(2, T), the animals released at each age in each year."""
        return np.zeros((2, len(self.years)), int) if self.releases is None else self.releases.sum(-1)

    @property
    def _uninformed(self) -> list[str]:
        """The vital rates, other than immigration, of which the marks and the broods tell nothing."""
        evidence = {"phi_young": self._released[0], "phi_adult": self._released, "fecundity": self._monitored}
        return [rate for rate, own in evidence.items() if not own.any()]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each year. The marks are in a table of their own."""
        breeding = {"broods": self.broods, "young": self.young} if self._monitored.any() else {}
        return pd.DataFrame({"year": self._times, "count": self.counts} | breeding | self.variables)

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        tables, options = super()._companions()
        if self.releases is None or self.searched is None:
            return tables, options
        span = np.arange(self._released.any(0).argmax(), np.flatnonzero(self.searched)[-1] + 1)
        cells = self.releases[:, span].reshape(2 * len(span), -1)
        rows = {"age": np.repeat(["juvenile", "adult"], len(span)), "released": np.tile(self.years[span], 2)}
        met = {str(self.years[year] + (not self.recoveries)): cells[:, year] for year in span}
        options |= {"marks_form": "recoveries"} if self.recoveries else {}
        options |= {"marks_start": int(self.years[span[0]])} if self.years[0] < 1000 else {}
        return tables | {"marks": pd.DataFrame(rows | met | {"never": cells[:, -1]})}, options

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        return [("time",) if name.startswith("sigma_") else self._times[:size] for size in shape]

    def _outline(self) -> str:
        parts = [super()._outline()]
        if self._monitored.any():
            parts.append(f"{self.broods[self._monitored].sum():,.0f} broods in {self._monitored.sum():,} years")
        if self.releases is not None:
            (young, adults), met = self._released.sum(1), self.releases[..., :-1].sum()
            fate = "found dead" if self.recoveries else "caught again"
            parts.append(f"{young:,} releases of young and {adults:,} of adults, of which {met:,} were {fate}")
        return "; ".join(parts)
