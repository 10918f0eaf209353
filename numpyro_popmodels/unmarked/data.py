"""The two kinds of survey of unmarked animals: visits to sites, and distances from lines or points."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import how_many
from ..engine.spec.data import Data
from ..tables.units import UNITS

MAX_CELLS = 10_000_000  # sites × seasons × visits, or transects × bands


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Visits(Data):
    """What was found at S sites, in T seasons of up to J visits.

    Attributes:
        seasons: The seasons' names. A survey of one season has the one name "1".
        counts: (S, T, J), with NaN for a visit that was not made. A detection is 1.
        covariates: Numbers or texts, each (S, T, J) with the length 1 along any axis on which it does not change.
        faults: Why any other column cannot be used in a formula.
    """

    sites: tuple[str, ...]
    seasons: tuple[str, ...]
    counts: np.ndarray
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @cached_property
    def _made(self) -> np.ndarray:
        """(S, T, J), whether each visit was made."""
        return ~np.isnan(self.counts)

    @cached_property
    def _surveyed(self) -> np.ndarray:
        """The places of the sites that were visited at all."""
        return np.flatnonzero(self._made.any((1, 2)))

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each site, season and visit, in which a visit that was not made has no count."""
        site, season, visit = np.indices(self.counts.shape).reshape(3, -1)
        columns: dict[str, Any] = {"site": np.array(self.sites)[site]}
        columns |= {"season": np.array(self.seasons)[season]} if len(self.seasons) > 1 else {}
        columns |= {"visit": visit + 1, "count": pd.array(self.counts.ravel(), "Int64")}
        for name, values in self.covariates.items():
            columns.setdefault(name, np.broadcast_to(values, self.counts.shape).ravel())
        return pd.DataFrame(columns)

    def _outline(self) -> str:
        seasons = f" in {len(self.seasons)} seasons" * (len(self.seasons) > 1)
        found = int((self.counts > 0).any((1, 2)).sum())
        visits, sites = how_many(int(self._made.sum()), "visit"), how_many(len(self._surveyed), "site")
        return f"{visits} to {sites}{seasons}, with animals found at {found:,}"

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        seasons = season_labels(self.seasons)
        return [self.sites, seasons][: len(shape)] if name == "N" else super()._labels(name, shape)


def season_labels(seasons: tuple[str, ...]) -> list[Any]:
    """The seasons as a result's axes name them: as numbers, if they are whole ones."""
    return [int(each) for each in seasons] if all(each.isdecimal() for each in seasons) else list(seasons)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Distances(Data):
    """The n detections along K lines, or at K points, in R regions.

    The transects are in the order of their regions, and the detections in that of their transects.

    Attributes:
        transect: "line" or "point".
        units: The symbols for distance, effort and area. That for the effort of points is "".
        region: (K,), each transect's place among the `regions`, of which there are none if the file names none.
        areas: (R or 1,), with NaN if they are not given.
        effort: (K,), a line's whole length, or the number of visits to a point.
        detected_on: (n,), each detection's transect; `distances` its distance, or the middle of its recorded band;
            `sizes` its number of animals, if given; and `rows` its row in the file.
        recorded_bins: The edges of the bands, if the file has bands and no exact distances.
        bins: The edges of the bands to fit, if any, and `truncation` the greatest distance to use.
        covariates: Numbers or texts for each transect, and `traits` for each detection.
        faults: Why any other column cannot be used in a formula.
    """

    transect: str
    units: tuple[str, str, str]
    transects: tuple[str, ...]
    regions: tuple[str, ...] = ()
    region: np.ndarray
    areas: np.ndarray
    effort: np.ndarray
    detected_on: np.ndarray
    distances: np.ndarray
    sizes: np.ndarray | None = None
    rows: np.ndarray
    recorded_bins: tuple[float, ...] = ()
    bins: tuple[float, ...] = ()
    truncation: float
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    traits: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def _edges(self) -> np.ndarray:
        """The edges of the bands that are used; or for exact distances, 0 and the truncation."""
        return np.array([edge for edge in self.bins if edge <= self.truncation] or [0.0, self.truncation])

    @cached_property
    def _used(self) -> np.ndarray:
        """The places of the detections that lie within the distances used."""
        return np.flatnonzero((self.distances >= self._edges[0]) & (self.distances <= self.truncation))

    @property
    def _covered(self) -> np.ndarray:
        """(K,), the area that each transect's effort covers, in the unit of area."""
        length, effort, area = (UNITS[symbol].size if symbol else 1.0 for symbol in self.units)
        near, far = self._edges[[0, -1]] * length
        square_metres = 2 * (far - near) * effort if self.transect == "line" else np.pi * (far**2 - near**2)
        return self.effort * square_metres / 1e4 / area

    def to_frame(self) -> pd.DataFrame:
        """Return Distance's flat table: a row for each detection, and one for each transect that has none."""
        empty = np.setdiff1d(np.arange(len(self.transects)), self.detected_on)
        transect = np.concatenate([self.detected_on, empty])
        columns: dict[str, Any] = {}
        if self.regions:
            columns["Region.Label"] = np.array(self.regions)[self.region[transect]]
        if np.isfinite(self.areas).all():
            columns["Area"] = self.areas[self.region[transect]]
        columns |= {"Sample.Label": np.array(self.transects)[transect], "Effort": self.effort[transect]}
        detections = {"distance": self.distances}
        if self.recorded_bins:
            band = np.searchsorted(self.recorded_bins, self.distances)
            detections = {
                "distbegin": np.take(self.recorded_bins, band - 1),
                "distend": np.take(self.recorded_bins, band),
            }
        detections |= ({} if self.sizes is None else {"size": self.sizes}) | self.traits
        columns |= {name: pd.Series(values).reindex(range(len(transect))) for name, values in detections.items()}
        columns |= {name: values[transect] for name, values in self.covariates.items()}
        return pd.DataFrame(columns).iloc[np.argsort(transect, kind="stable")].reset_index(drop=True)

    def _outline(self) -> str:
        transects = f"{'on' if self.transect == 'line' else 'at'} {how_many(len(self.transects), self.transect)}"
        regions = f" in {len(self.regions)} regions" * (len(self.regions) > 1)
        return (
            f"{how_many(len(self._used), 'detection')} within {self.truncation:g} {self.units[0]}, {transects}{regions}"
        )

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        options = {"transect": self.transect, "units": tuple(filter(None, self.units)), "truncate": self.truncation}
        return {}, options | ({"bins": self.bins} if self.bins else {})
