"""Draw charts with Matplotlib, leaving its global settings as they were."""

import base64
import io
import warnings
from collections.abc import Mapping
from typing import Any

from .._errors import unknown
from ..engine.charts import Chart

WIDTH = 7.2


def show(charts: Mapping[str, Chart], name: str | None, default: Mapping[str, Chart]) -> Any:
    """Return a pyplot figure of the named chart, or of the default ones, stacked."""
    from matplotlib import pyplot

    if name is not None and name not in charts:
        raise unknown("figure", name, charts)
    chosen = list(default.values()) if name is None else [charts[name]]
    heights = [chart.height + 0.3 for chart in chosen]
    figure = pyplot.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    parts: Any = figure.subfigures(len(chosen), height_ratios=heights) if len(chosen) > 1 else [figure]
    for chart, part in zip(chosen, parts):
        chart.draw(part)
        part.suptitle(chart.title)
    return figure


def embedded(chart: Chart) -> str:
    """Return a chart as a PNG data URL."""
    import matplotlib.style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout not applied")  # unusual or very long labels
        figure = Figure(figsize=(WIDTH, chart.height), layout="constrained")
        chart.draw(figure)
        figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
