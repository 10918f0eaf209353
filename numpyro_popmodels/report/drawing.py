"""Draw charts with Matplotlib, leaving its global settings as they were."""

import base64
import io
import warnings
from collections.abc import Mapping
from typing import Any

from .._errors import listing, unknown, warn
from ..engine.lazy import Figure
from ..engine.results.charts import UNDRAWABLE, Chart
from . import fonts

WIDTH = 7.2


def show(charts: Mapping[str, Chart], name: str | None, default: Mapping[str, Chart]) -> Any:
    """Return a pyplot figure of the named chart, or of the default ones, stacked."""
    from matplotlib import pyplot

    if name is not None and name not in charts:
        raise unknown("figure", name, charts)
    chosen = list(default.values()) if name is None else [charts[name]]
    figure = pyplot.figure(figsize=(WIDTH, sum(chart.height + 0.3 for chart in chosen)), layout="constrained")
    _stack(chosen, figure)
    if lacking := fonts.lacking(figure):
        families, undrawable = fonts.installed_for(lacking)
        if undrawable:
            warn(
                [
                    f"No font that Matplotlib knows of has {listing(sorted(undrawable), 5)}, so the labels give their "
                    "Unicode numbers. Install a font for that script, or see the report's figures."
                ]
            )
            token = UNDRAWABLE.set(frozenset(undrawable))
            try:
                figure.clear()
                _stack(chosen, figure)
            finally:
                UNDRAWABLE.reset(token)
        fonts.add_families(figure, families)
    return figure


def _stack(chosen: list[Chart], figure: Figure) -> None:
    heights = [chart.height + 0.3 for chart in chosen]
    parts: Any = figure.subfigures(len(chosen), height_ratios=heights) if len(chosen) > 1 else [figure]
    for chart, part in zip(chosen, parts):
        chart.draw(part)
        part.suptitle(chart.title)


def embedded(chart: Chart) -> str:
    """Return a chart as a data URL: a PNG, or an SVG if some label must be left to the browser's fonts."""
    import matplotlib.style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently does not support|constrained_layout not applied"
        )  # unusual or very long labels
        figure = Figure(figsize=(WIDTH, chart.height), layout="constrained")
        chart.draw(figure)
        if fonts.lacking(figure):
            kind = "svg+xml"
            with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "popmodels"}):
                figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        else:
            kind = "png"
            figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/{kind};base64," + base64.b64encode(buffer.getvalue()).decode()
