"""Kobe plots: of one stock through the years, and of many stocks in their last."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from ..engine.lazy import Axes, Figure
from ..engine.results import charts
from ..engine.results.charts import Chart
from ..engine.results.result import Result
from ..engine.results.wording import per_cent
from .status import QUADRANTS, quadrants

_KOBE_LIMIT = 4
_LEVELS, _GRID = (0.95, 0.8, 0.5), 60


def kobe(result: Result) -> Chart:
    """The track of the medians, with the credible regions of the last year."""
    caption = (
        "The line joins the yearly medians, from the square to the disc. The shaded regions hold 50, 80 and 95% of the "
        "last year's probability, which the percentages share out."
    )
    return Chart("Kobe plot", caption, partial(_kobe, result), 4.8)


def credible_regions(biomass: np.ndarray, harvest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid, and at each point the probability of the smallest region, on the log scale, that reaches it."""
    logs = np.log([biomass, harvest])
    # The two are strongly correlated, so the kernel is taken along their own axes.
    root = np.linalg.cholesky(np.cov(logs) + 1e-12 * np.eye(2))
    centre, line = logs.mean(1, keepdims=True), np.linspace(-4.5, 4.5, _GRID)
    weights = np.exp(-(((np.linalg.solve(root, logs - centre)[:, None] - line[:, None]) / 0.25) ** 2) / 2)
    density, own = weights[0] @ weights[1].T, (weights / np.maximum(weights.sum(1, keepdims=True), 1e-300))
    at_draws = np.sort(((density.T @ own[0]) * own[1]).sum(0))
    x, y = np.exp(centre + root @ np.reshape(np.meshgrid(line, line, indexing="ij"), (2, -1))).reshape(2, _GRID, _GRID)
    return x, y, 1 - np.searchsorted(at_draws, density) / len(at_draws)


def _kobe(result: Result, figure: Figure) -> None:
    axes, biomass, harvest = figure.subplots(), result.pooled("B_Bmsy"), result.pooled("H_Hmsy")
    track = np.median(biomass, axis=0), np.median(harvest, axis=0)
    right, top = (
        1.1 * max(1.6, line.max(), np.quantile(draws[:, -1], 0.99)) for line, draws in zip(track, (biomass, harvest))
    )
    shares = quadrants(biomass[:, -1], harvest[:, -1])
    _quadrants(axes, right, top, shares)
    if harvest[:, -1].all():
        x, y, reached = credible_regions(biomass[:, -1], harvest[:, -1])
        for level in _LEVELS:
            axes.contourf(x, y, reached, [-1, level], colors=[charts.colour(0)], alpha=0.22)
    else:  # nothing was caught
        axes.plot(np.quantile(biomass[:, -1], [0.025, 0.975]), [0, 0], color=charts.colour(0), linewidth=5)
    axes.plot(*track, ".-", color=charts.INK, linewidth=0.9, markersize=3)
    for end, marker in ((0, "s"), (-1, "o")):
        label = charts.text(result.data._times[end])
        axes.plot(track[0][end], track[1][end], marker, color="white", markeredgecolor=charts.INK, label=label)
    _finish(axes, right, top, shares)


def _quadrants(axes: Axes, right: float, top: float, shares: Iterable[float]) -> None:
    """Shade the quarters of a Kobe plot, each named with its share."""
    corners = ((right, 0, "#009E73"), (right, top, "#E69F00"), (0, 0, "#F0E442"), (0, top, "#D55E00"))
    for (x, y, shade), words, share in zip(corners, QUADRANTS.values(), shares):
        axes.fill_between([1, x], 1, y, color=shade, alpha=0.25, linewidth=0, label=f"{words} {per_cent(share)}")


def _finish(axes: Axes, right: float, top: float, shares: np.ndarray) -> None:
    """The names go below the plot, where they can cover nothing, under the totals that the words give."""
    _, overfishing, overfished, both = shares
    totals = f"In all, overfished {per_cent(overfished + both)} and overfishing {per_cent(overfishing + both)}"
    charts.finish(axes, "B / Bmsy", "H / Hmsy")
    axes.set(xlim=(0, right), ylim=(0, top))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False, fontsize="small", title=totals)


def kobe_of_all(stocks: pd.DataFrame) -> dict[str, Chart]:
    """One Kobe plot of many stocks, from each one's last medians."""
    caption = (
        f"Each converged stock's medians in its own last year. Percentages are of the {len(stocks)} stocks, each "
        "counted where its medians lie, however unsure they are; they are no probabilities. "
        f"Triangles lie beyond {_KOBE_LIMIT}. The table gives the intervals, and the names that do not fit."
    )
    return {"kobe": Chart("Kobe plot of all stocks", caption, partial(_kobe_of_all, stocks), 5.6)}


def _kobe_of_all(stocks: pd.DataFrame, figure: Figure) -> None:
    axes, status = figure.subplots(), stocks[["B_Bmsy[last]", "H_Hmsy[last]"]].to_numpy()
    shown = np.minimum(status, _KOBE_LIMIT)
    right, top = 1.12 * np.maximum(shown.max(0), 1.6)
    shares = quadrants(*status.T)
    _quadrants(axes, right, top, shares)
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
    _finish(axes, right, top, shares)
