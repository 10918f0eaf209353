"""The figures of an assessment."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..engine.lazy import Axes, Figure
from ..engine.results import charts
from ..engine.results.charts import Chart
from ..engine.results.result import Result
from .indices import expected_index
from .production import surplus_rate
from .status import quadrants, shape_draws

_MOST_INDICES = 24
_KOBE_LIMIT = 4


def assessment_figures(result: Result) -> dict[str, Chart]:
    """Status, the Kobe plot, biomass, the indices and the production curve."""
    bands, shown = "Medians with 95% intervals.", min(len(result.data.names), _MOST_INDICES)
    kobe = (
        "The line joins the yearly medians and ends at the last year, "
        "whose draws are the dots and give the percentages."
    )
    return {
        "status": Chart("Status", bands, partial(_status, result), 2.8),
        "kobe": Chart("Kobe plot", kobe, partial(_kobe, result), 4.4),
        "biomass": Chart(
            "Biomass and catch",
            f"{bands} The dashed lines are the medians of Bmsy and MSY.",
            partial(_biomass, result),
            2.8,
        ),
        "indices": Chart(
            "Indices",
            "Each index, with the median and 95% interval of its expected value.",
            partial(_indices, result, shown),
            charts.grid_height(shown, 2),
        ),
        "production": Chart(
            "Production curve",
            f"{bands} Points are the catches, at each year's median biomass.",
            partial(_production, result),
        ),
    }


def _status(result: Result, figure: Figure) -> None:
    for axes, name in zip(figure.subplots(1, 2), ("B_Bmsy", "H_Hmsy")):
        charts.band(axes, result.data.years, result.pooled(name))
        axes.axhline(1, color=charts.INK, linestyle="--", linewidth=0.8)
        charts.finish(axes, result.data._axis_title, name.replace("_", " / "), whole_x=True, from_zero=True)


def _kobe(result: Result, figure: Figure) -> None:
    axes, biomass, harvest = figure.subplots(), result.pooled("B_Bmsy"), result.pooled("H_Hmsy")
    track = np.median(biomass, axis=0), np.median(harvest, axis=0)
    right, top = (
        1.1 * max(1.6, line.max(), np.quantile(draws[:, -1], 0.99)) for line, draws in zip(track, (biomass, harvest))
    )
    _quadrants(axes, right, top, quadrants(biomass[:, -1], harvest[:, -1]))
    thin = slice(None, None, max(1, len(biomass) // 1000))
    axes.plot(biomass[thin, -1], harvest[thin, -1], ".", color=charts.colour(0), alpha=0.25, markersize=3)
    axes.plot(*track, ".-", color=charts.INK, linewidth=0.9, markersize=3)
    for end in (0, -1):
        point = (track[0][end], track[1][end])
        axes.plot(*point, "o", color="white", markeredgecolor=charts.INK)
        axes.annotate(
            str(result.data._times[end]), point, (5, 5), textcoords="offset points", fontsize="small", weight="bold"
        )
    axes.set(xlim=(0, right), ylim=(0, top))
    charts.finish(axes, "B / Bmsy", "H / Hmsy")


def _quadrants(axes: Axes, right: float, top: float, shares: Iterable[float]) -> None:
    """Shade and name the quarters of a Kobe plot, each with its share."""
    corners = (
        (right, 0, "#009E73", "healthy"),
        (right, top, "#E69F00", "overfishing"),
        (0, 0, "#F0E442", "overfished"),
        (0, top, "#D55E00", "overfished, overfishing"),
    )
    for (x, y, shade, words), share in zip(corners, shares):
        axes.fill_between([1, x], 1, y, color=shade, alpha=0.22, linewidth=0)
        place: dict[str, Any] = {"ha": "right" if x else "left", "va": "top" if y else "bottom"}
        at = (0.99 if x else 0.01, 0.98 if y else 0.02)
        axes.text(*at, f"{words} {share:.0%}", fontsize="small", transform=axes.transAxes, **place)


def kobe_of_all(stocks: pd.DataFrame) -> dict[str, Chart]:
    """One Kobe plot of many stocks, from each one's last medians."""
    caption = (
        f"Each converged stock's medians in its own last year. Percentages are of the {len(stocks)} stocks, and "
        f"triangles lie beyond {_KOBE_LIMIT}. The table gives the intervals, and the names that do not fit."
    )
    return {"kobe": Chart("Kobe plot of all stocks", caption, partial(_kobe_of_all, stocks), 5.6)}


def _kobe_of_all(stocks: pd.DataFrame, figure: Figure) -> None:
    axes, status = figure.subplots(), stocks[["B_Bmsy[last]", "H_Hmsy[last]"]].to_numpy()
    shown = np.minimum(status, _KOBE_LIMIT)
    right, top = 1.12 * np.maximum(shown.max(0), 1.6)
    _quadrants(axes, right, top, quadrants(*status.T))
    beyond = (status > shown).any(1)
    for rows, marker in ((~beyond, "o"), (beyond, "^")):
        axes.plot(*shown[rows].T, marker, color=charts.INK, markersize=4)
    named = np.empty((0, 2))
    for name, point in zip(stocks.index, shown):
        if not (np.abs(named - point) < (0.09 * right, 0.022 * top)).all(1).any():  # it would cover no other name
            named = np.vstack([named, point])
            axes.annotate(
                charts.text(name[:20]), point, (3, 2), textcoords="offset points", fontsize=6, in_layout=False
            )
    axes.set(xlim=(0, right), ylim=(0, top))
    charts.finish(axes, "B / Bmsy", "H / Hmsy")


def _biomass(result: Result, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    charts.band(left, result.data.years, result.pooled("B"))
    right.bar(result.data.years, result.data.catch, width=1, color=charts.colour(5))
    for axes, level, words in ((left, "Bmsy", "biomass"), (right, "MSY", "catch")):
        axes.axhline(np.median(result.pooled(level)), color=charts.INK, linestyle="--", linewidth=0.8)
        charts.finish(axes, result.data._axis_title, words, whole_x=True, from_zero=True)


def _indices(result: Result, shown: int, figure: Figure) -> None:
    data = result.data
    for number, axes in enumerate(charts.panels(figure, shown, 2)):
        if (seen := np.flatnonzero(np.isfinite(data.indices[number]))).size:
            span = slice(max(seen[0] - 1, 0), seen[-1] + 2)
            charts.band(axes, data.years[span], expected_index(result, number)[:, span])
            axes.plot(data.years, data.indices[number], "o", color=charts.INK, markersize=3)
        axes.set_title(charts.text(data.names[number]), fontsize="medium")
        axes.locator_params("x", nbins=5)
        charts.finish(axes, whole_x=True, from_zero=True)


def _production(result: Result, figure: Figure) -> None:
    axes, capacity, shape = figure.subplots(), result.pooled("K")[:, None], shape_draws(result)
    grid = np.linspace(0.002, 1, 80) * np.quantile(capacity, 0.8)
    rates = surplus_rate(
        np.log(grid / capacity), result.pooled("r")[:, None], shape[:, None] if np.ndim(shape) else shape
    )
    charts.band(axes, grid, grid * rates)
    axes.plot(
        np.median(result.pooled("B"), axis=0), result.data.catch, ".-", color=charts.INK, linewidth=0.5, markersize=4
    )
    charts.finish(axes, "biomass", "surplus production", from_zero=True)
