"""Catches with their effort: by period for one cohort, or by year and age."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..engine.spec.data import Data, Series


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
        return f"catch and effort in {len(self.periods)} periods, with {self.catch.sum():,.10g} caught"

    def _truth_within(self, whole: Self, truth: dict[str, Any]) -> dict[str, Any]:
        moved = [name for name, end in (("N", 0), ("remaining", -1)) if self.periods[end] != whole.periods[end]]
        return {name: value for name, value in truth.items() if name not in moved}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AgeTable(Series):
    """Catches for unbroken runs of Y years and A ages, (Y, A) with NaN if missing; effort and season by year."""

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
            {"year": self._times, "effort": self.effort} | season | dict(zip(map(str, self.ages), self.catch.T))
        )

    def _outline(self) -> str:
        return f"catches at ages {self.ages[0]} to {self.ages[-1]}, {self._span}"

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        by_name = {"N_cohort": [np.unique(self._births)], "delta": [self.ages]}
        return by_name.get(name, [self.years, self.ages][: len(shape)])

    def _truth_within(self, whole: Self, truth: dict[str, Any]) -> dict[str, Any]:
        if self.catch.shape == whole.catch.shape:
            return truth
        rows, ages = np.isin(whole.years, self.years), np.isin(whole.ages, self.ages)
        cut = {name: value for name, value in truth.items() if name != "N_cohort"}
        cut |= {name: truth[name][rows][:, ages] for name in ("N", "F") if name in truth}
        cut |= {name: truth[name][ages] for name in ("delta", "sigma") if np.ndim(truth.get(name, 0))}
        if "N" in cut:
            cut["N_cohort"] = cut["N"].ravel()[np.unique(self._births, return_index=True)[1]]
        if "q" in cut and np.ndim(cut.get("delta", 0)):  # q is the catchability of the oldest age used
            cut |= {"q": cut["q"] + cut["delta"][-1], "delta": cut["delta"] - cut["delta"][-1]}
        return cut

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return {}, {"selectivity": self.selectivity} if (self.selectivity != 1).any() else {}


def earlier_in_cohort(values: np.ndarray) -> np.ndarray:
    """For each cell of (Y, A, ...), the sum over its cohort's earlier cells in the table."""
    sums = np.zeros(values.shape)
    for age in range(1, values.shape[1]):
        sums[1:, age] = sums[:-1, age - 1] + values[:-1, age - 1]
    return sums


def has_contrast(data: Removals) -> bool:
    """Whether effort per unit of time, or the season, varies enough to tell M from q."""
    return bool(max(np.std(values) / np.mean(values) for values in (data.effort / data.duration, data.season)) > 0.02)


def declines(data: Removals) -> bool:
    """Whether catch per effort falls as the catch accumulates."""
    fished, before = data.effort > 0, np.cumsum(data.catch) - data.catch
    rates = data.catch[fished] / data.effort[fished]
    return bool((before[fished] - before[fished].mean()) @ (rates - rates.mean()) < -1e-9 * rates.mean() * before.max())


def has_lognormal_error(data: Removals, observation: str | None) -> bool:
    """Whether the catches of a depletion are lognormal: as the user says, or else if any is not a whole number."""
    return observation == "lognormal" if observation else bool((data.catch % 1 > 0).any())
