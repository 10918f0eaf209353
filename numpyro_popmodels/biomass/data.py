"""A fishery's catches and abundance indices."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import listing
from ..engine.spec.data import Series


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fishery(Series):
    """Catches for an unbroken run of T years, and I indices with their log-scale errors, each (I, T) with NaN gaps.

    `span` is the length of the series that this one was cut from, so that its refits share one program.
    """

    catch: np.ndarray
    names: tuple[str, ...]
    indices: np.ndarray
    se: np.ndarray
    span: int = 0

    def to_frame(self) -> pd.DataFrame:
        """Return one table: year, catch, each index, and its errors as NAME_se."""
        errors = {f"{name}_se": row for name, row in zip(self.names, self.se) if np.nansum(row)}
        return pd.DataFrame({"year": self._times, "catch": self.catch} | dict(zip(self.names, self.indices)) | errors)

    def _outline(self) -> str:
        return f"catches {self._span}, with the indices {listing(self.names)}"

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[object]:
        return [self.names] if name in ("q", "sigma_obs") else super()._labels(name, shape)

    def _until(self, year: int, keep_catches: bool = False) -> "Fishery":
        """The data as they stood in a year, or with only the later indices hidden."""
        known = self.years <= year
        if keep_catches:
            return replace(self, indices=np.where(known, self.indices, np.nan))
        cut = {name: getattr(self, name)[..., known] for name in ("years", "catch", "indices", "se")}
        return replace(self, span=max(self.span, len(self.years)), labels=self.labels[: known.sum()], **cut)
