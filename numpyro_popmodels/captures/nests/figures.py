"""The figures of nests."""

from functools import partial

import numpy as np

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from .data import Nests

_MOST_DRAWN = 600


def nests_figure(data: Nests) -> Chart:
    """Each nest's days, in the order that they were found."""
    caption = "Each line is a nest, for as long as it was known to be active. A nest failed within its second colour."
    return charts.as_read(caption, partial(_nests, data), 3.2)


def _nests(data: Nests, figure: Figure) -> None:
    order = np.lexsort(data.days[::-1])
    order = order[np.unique(np.linspace(0, len(order) - 1, _MOST_DRAWN).astype(int))]
    axes, (found, present, checked), rows = figure.subplots(), data.days[:, order] + 1, np.arange(len(order))
    width = float(np.clip(150 / len(order), 0.4, 2))
    axes.hlines(rows, found, present, charts.colour(0), label="active", linewidth=width)
    axes.hlines(rows, present, checked, charts.colour(1), label="failed", linewidth=width)
    axes.set_yticks([])
    charts.finish(axes, "day", "nests", whole_x=True)
