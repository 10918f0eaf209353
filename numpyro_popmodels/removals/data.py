"""Catches with their effort: by period for one cohort, or by year and age."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..engine.data import Data


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Removals(Data):
    """For each period: its label, catch, total effort, length, and the first fraction of it that is fished."""

    periods: np.ndarray
    catch: np.ndarray
    effort: np.ndarray
    duration: np.ndarray
    season: np.ndarray

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each period."""
        uneven = {name: getattr(self, name) for name in ("duration", "season") if (getattr(self, name) != 1).any()}
        return pd.DataFrame({"period": self.periods, "catch": self.catch, "effort": self.effort} | uneven)

    def _outline(self) -> str:
        return f"catch and effort in {len(self.periods)} periods"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AgeTable(Data):
    """Catches for unbroken runs of Y years and A ages, (Y, A) with NaN if missing; effort and season by year."""

    years: np.ndarray
    ages: np.ndarray
    catch: np.ndarray
    effort: np.ndarray
    season: np.ndarray
    selectivity: np.ndarray

    @property
    def _births(self) -> np.ndarray:
        """Each cell's cohort, by year of birth."""
        return self.years[:, None] - self.ages

    @property
    def _efforts(self) -> np.ndarray:
        """Each cell's effort, scaled by the selectivity of its age."""
        return self.effort[:, None] * self.selectivity

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each year, with a column for each age."""
        season = {"season": self.season} if (self.season != 1).any() else {}
        return pd.DataFrame(
            {"year": self.years, "effort": self.effort} | season | dict(zip(map(str, self.ages), self.catch.T))
        )

    def _outline(self) -> str:
        return f"catches at ages {self.ages[0]} to {self.ages[-1]}, from {self.years[0]} to {self.years[-1]}"

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        by_name = {"N_cohort": [np.unique(self._births)], "delta": [self.ages]}
        return by_name.get(name, [self.years, self.ages][: len(shape)])

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return {}, {"selectivity": self.selectivity} if (self.selectivity != 1).any() else {}


def earlier_in_cohort(values: np.ndarray) -> np.ndarray:
    """For each cell of (Y, A, ...), the sum over its cohort's earlier cells in the table."""
    sums = np.zeros(values.shape)
    for age in range(1, values.shape[1]):
        sums[1:, age] = sums[:-1, age - 1] + values[:-1, age - 1]
    return sums
