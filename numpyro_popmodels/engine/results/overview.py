"""What a model shows of each series, when many are set side by side."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .charts import Chart


@dataclass(frozen=True)
class Overview:
    """By default a series is shown by the first few numbers of its summary.

    Attributes:
        headlines: Rows of the summary, for the table. `N[last]` is the latest N.
        path: The quantity to draw through time, and `reference` a level to mark on it.
        points: From the data to the observations to draw, by label.
        figures: From the series' headline estimates, a row each, to figures of them all.
    """

    headlines: tuple[str, ...] = ()
    path: str = ""
    caption: str = "Estimates with their intervals."
    reference: float | None = None
    points: Callable[[Any], dict[str, float]] = lambda _: {}
    figures: Callable[[pd.DataFrame], dict[str, Chart]] = lambda _: {}


def by_label(labels: Iterable[object], values: Iterable[float]) -> dict[str, float]:
    """Observations under their labels, as the rows of a summary write those."""
    return dict(zip(map(str, labels), map(float, values)))
