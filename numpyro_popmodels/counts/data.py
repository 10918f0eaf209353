"""Counts and resightings by year."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._errors import how_many, listing
from ..engine.spec.data import Series


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counts(Series):
    """A count and its standard error, in animals, for each of an unbroken run of years; NaN if missing.

    Attributes:
        effort: If there is any, the counts and their errors have been divided by it.
        variables: The file's other columns, laid out as the counts are; `faults` says why any cannot be used.
        covariates: The columns of a table of covariates, with its keys.
    """

    counts: np.ndarray
    se: np.ndarray
    effort: np.ndarray | None = None
    variables: dict[str, np.ndarray] = field(default_factory=dict)
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def _sites(self) -> tuple[str, ...]:
        return ()

    @property
    def _counted(self) -> np.ndarray:
        """Whether each year has any count."""
        return np.isfinite(np.atleast_2d(self.counts)).any(0)

    @property
    def _efforts(self) -> np.ndarray:
        return np.ones(self.counts.shape) if self.effort is None else np.nan_to_num(self.effort, nan=1.0)

    @property
    def _as_counted(self) -> np.ndarray:
        """The counts as they were made, whatever their effort."""
        if self.effort is None:
            return self.counts
        counts = self.counts * self.effort
        return np.where(np.isclose(counts, counts.round(), rtol=1e-12, atol=0), counts.round(), counts)

    def _columns(self, counts: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        columns = {"count": counts} | ({} if np.isnan(errors).all() else {"se": errors})
        columns |= {} if self.effort is None else {"effort": self.effort}
        return {name: values.ravel() for name, values in (self.variables | columns).items()}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each year."""
        return _in_order({"year": self._times}, self._columns(self._as_counted, self.se * self._efforts))

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return ({"covariates": pd.DataFrame(self.covariates).convert_dtypes()} if self.covariates else {}), {}

    def _outline(self) -> str:
        return f"{np.isfinite(self.counts).sum():,} counts {self._span}"


def _in_order(keys: dict[str, np.ndarray], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    first = {name: columns[name] for name in ("count", "se", "effort") if name in columns}
    return pd.DataFrame(keys | first | {name: values for name, values in columns.items() if name not in keys})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SiteCounts(Counts):
    """Counts at several sites. Its arrays are (sites, years), and the counts are as they were made.

    Attributes:
        within: If there are several counts a year, the column that tells them apart, and `months` its values. Each
            site then has a row for each of those in turn, and stands so often in `sites`.
    """

    sites: tuple[str, ...]
    within: str = ""
    months: tuple[str, ...] = ()

    @property
    def _places(self) -> tuple[str, ...]:
        """Each site once."""
        return self.sites[:: len(self.months) or 1]

    def _only(self, rows: np.ndarray) -> "SiteCounts":
        """The data of the rows that are marked."""
        return replace(
            self,
            sites=tuple(compress(self.sites, rows)),
            counts=self.counts[rows],
            se=self.se[rows],
            effort=None if self.effort is None else self.effort[rows],
            variables={name: values[rows] for name, values in self.variables.items()},
        )

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return super()._companions()[0], {"within": self.within} if self.within else {}

    @property
    def _sites(self) -> tuple[str, ...]:
        return self.sites

    @property
    def _as_counted(self) -> np.ndarray:
        return self.counts

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each site and year."""
        keys = {"site": np.repeat(self.sites, len(self.years)), "year": np.tile(self._times, len(self.sites))}
        if self.within:
            keys[self.within] = np.tile(np.repeat(self.months, len(self.years)), len(self._places))
        return _in_order(keys, self._columns(self.counts, self.se))

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        if name.startswith("beta_"):
            return [("Intercept", *self.variables)]
        by_year = name in ("N", "N_total", "N_imputed", "index")
        return [self._times if by_year and axis == len(shape) - 1 else self.sites for axis in range(len(shape))]

    def _outline(self) -> str:
        months = f", by {self.within} ({listing(self.months, 12)})" if self.within else ""
        return (
            f"{np.isfinite(self.counts).sum():,} counts at {how_many(len(self._places), 'site')} {self._span}{months}"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Resightings(Series):
    """By year: the animals identified, those of them known before, and all those known before. 0 seen is a gap."""

    seen: np.ndarray
    resighted: np.ndarray
    marked: np.ndarray

    @property
    def _counted(self) -> np.ndarray:
        return self.seen > 0

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each year."""
        return pd.DataFrame(
            {"year": self._times, "seen": self.seen, "resighted": self.resighted, "marked": self.marked}
        )

    def _outline(self) -> str:
        return f"{self.seen.sum():,} sightings {self._span}"
