"""Nests, held as capture histories over the days of a season."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data import Captures, tallied

AGE_FOUND = "AgeFound"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Nests(Captures):
    """H distinct records of nests over the T days of a season.

    The `histories` mark the day on which each was found, the last on which it was active, and for a nest that failed
    the day on which that was seen. `removed` says whether it failed. Any ages are the trait `AgeFound`.
    """

    @property
    def failed(self) -> np.ndarray:
        """Whether each record's nests failed."""
        return self.removed

    @property
    def days(self) -> np.ndarray:
        """The days, from 0, on which each record's nests were found, last active and last checked: (3, H)."""
        marked = self.histories
        checked = self.occasions - 1 - marked[:, ::-1].argmax(1)
        before = marked & (np.arange(self.occasions) < checked[:, None])
        present = np.where(self.failed, self.occasions - 1 - before[:, ::-1].argmax(1), checked)
        return np.stack([marked.argmax(1), present, checked])

    def to_frame(self) -> pd.DataFrame:
        """Return MARK's five columns, with the days as numbers from 1, and then the covariates."""
        columns: dict[str, Any] = dict(zip(("FirstFound", "LastPresent", "LastChecked"), self.days + 1))
        columns |= {"Fate": self.failed.astype(int), "Freq": self.counts}
        labels = {name: np.array([*labels, ""])[codes] for name, (labels, codes) in self.attributes.items()}
        return pd.DataFrame(columns | labels | {name: each for name, each in self.traits.items() if name not in labels})

    def _outline(self) -> str:
        span = f", from {self.labels[0]} to {self.labels[-1]}" if self.labels else ""
        groups = f", grouped by {self.group}" if self.group else ""
        failed = self.counts @ self.failed
        return f"{self.animals:,} nests, of which {failed:,} failed, over {self.occasions} days{span}{groups}"


def nests_of(days: np.ndarray, failed: np.ndarray, counts: np.ndarray, names: list[str], **more: Any) -> Nests:
    """Tally nests from their days, (3, nests), counted from 0. The last check counts only for one that failed."""
    histories = np.zeros((len(counts), int(np.where(failed, days[2], days[1]).max()) + 1), bool)
    for day in (days[0], days[1], np.where(failed, days[2], days[1])):
        histories[np.arange(len(counts)), day] = True
    rows = Nests(
        histories=histories,
        counts=counts.astype(np.int64),
        removed=failed,
        unsampled=np.zeros_like(histories),
        intervals=np.ones(histories.shape[1] - 1),
        names=(),
        step="day",
        step_days=1.0,
        **{"attributes": {}, **more, "labels": tuple(more.get("labels", ()))[: histories.shape[1]]},
    )
    return tallied(rows, names.__getitem__)
