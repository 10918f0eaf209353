"""A fishery's catches and abundance indices."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing
from ..engine.spec.data import Series


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fishery(Series):
    """Catches for an unbroken run of T years, and I indices with their log-scale errors, each (I, T) with NaN gaps.

    Attributes:
        catch: NaN where it is missing, and `catch_se` its log-scale errors, if they were given.
        span: The length of the series that this one was cut from, so that its refits share one program.
        timing: (I, T), the share of the year that had gone by when each value was taken.
        catch_unit: The unit of the catches, and so of biomass and MSY, if it is known.
    """

    catch: np.ndarray
    names: tuple[str, ...]
    indices: np.ndarray
    se: np.ndarray
    span: int = 0
    catch_se: np.ndarray | None = None
    timing: np.ndarray | None = None
    catch_unit: str = ""

    @property
    def _timing(self) -> np.ndarray:
        return np.zeros(self.indices.shape) if self.timing is None else self.timing

    @property
    def _last_catch(self) -> float:
        return float(self.catch[np.isfinite(self.catch)][-1])

    @property
    def _unit(self) -> str:
        """The catch's unit as it follows a number, with its space; empty if it is not known."""
        return f" {self.catch_unit}" if self.catch_unit else ""

    def _titled(self, amount: str) -> str:
        """The title of an axis or a column that holds catch or biomass."""
        return f"{amount} ({self.catch_unit or 'unit of the catches'})"

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return {}, {"catch_unit": self.catch_unit} if self.catch_unit else {}

    def to_frame(self) -> pd.DataFrame:
        """Return one table: year, catch, each index, its errors as NAME_se, and any NAME_timing."""
        errors = {f"{name}_se": row for name, row in zip(self.names, self.se) if np.nansum(row)}
        errors |= {f"{name}_timing": row for name, row in zip(self.names, self._timing) if row.any()}
        errors |= {} if self.catch_se is None else {"catch_se": self.catch_se}
        return pd.DataFrame({"year": self._times, "catch": self.catch} | dict(zip(self.names, self.indices)) | errors)

    def _outline(self) -> str:
        indices = f"the {'indices' if len(self.names) > 1 else 'index'} {listing(self.names)}"
        return f"catches {self._span}, with {indices if self.names else 'no index'}"

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[object]:
        return [self.names] if name in ("q", "sigma_obs") else super()._labels(name, shape)

    def _until(self, year: int, keep_catches: bool = False) -> "Fishery":
        """The data as they stood in a year, or with only the later indices hidden."""
        known = self.years <= year
        if keep_catches:
            return replace(self, indices=np.where(known, self.indices, np.nan))
        yearly = {name: getattr(self, name) for name in ("years", "catch", "indices", "se", "catch_se", "timing")}
        cut = {name: values[..., known] for name, values in yearly.items() if values is not None}
        return replace(self, span=max(self.span, len(self.years)), labels=self.labels[: known.sum()], **cut)
