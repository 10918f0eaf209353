"""The few kinds of drawing that every model's figures are made of.

Colours are Okabe and Ito's, which stay distinct for colour-blind readers; series also differ in marker.
"""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..lazy import Array, Axes, Figure
from .summary import describe

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP*X"
INK = "#222222"
# The characters that no installed font has, while a figure with such labels is drawn.
UNDRAWABLE: ContextVar[frozenset[str]] = ContextVar("undrawable", default=frozenset())


@dataclass(frozen=True)
class Chart:
    """A figure not yet drawn. `draw` takes a Matplotlib figure or subfigure; `height` is in inches.

    `in_report` is what a report shows in its place, if anything: a smaller figure, or only some words.
    """

    title: str
    caption: str
    draw: Callable[[Figure], object]
    height: float = 3.2
    in_report: "Chart | str | None" = None


def text(label: object) -> str:
    """Keep a user's label from being read as mathematics, hidden from a legend, or drawn as boxes."""
    spelt = (f"<U+{ord(letter):04X}>" if letter in UNDRAWABLE.get() else letter for letter in str(label))
    plain = "".join(spelt).replace("$", r"\$")
    return "\u200b" + plain if plain.startswith("_") else plain


def colour(series: int) -> str:
    """The colour of the n-th series."""
    return COLOURS[series % len(COLOURS)]


def line(series: int) -> dict[str, Any]:
    """The colour and dashes of the n-th series."""
    return {"color": colour(series), "linestyle": ("-", "--", "-.", ":")[series % 4], "linewidth": 1.5}


def aside(x: ArrayLike, series: int, of: int) -> np.ndarray:
    """Set a series a little to one side of the others."""
    return np.asarray(x, dtype=float) + 0.5 * (series - (of - 1) / 2) / max(of, 3)


def panels(figure: Figure, count: int, columns: int = 3, **shared: Any) -> list[Any]:
    """Make `count` axes in a grid."""
    columns = min(count, columns)
    grid = list(figure.subplots(-(-count // columns), columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def grid_height(count: int, columns: int = 3, each: float = 1.9) -> float:
    """The height that a grid of panels needs."""
    return 0.6 + each * -(-count // columns)


def band(axes: Axes, x: ArrayLike, draws: Array, label: object = None, series: int = 0) -> None:
    """Draw the median of (draws, x) as a line, in its 95% interval."""
    ribbon(axes, x, describe(np.asarray(draws))[2:], label, series)


def ribbon(axes: Axes, x: ArrayLike, rows: Iterable[np.ndarray], label: object = None, series: int = 0) -> None:
    """Draw (centre, lower, upper) as a line in a band."""
    median, lower, upper = rows
    axes.fill_between(x, lower, upper, color=colour(series), alpha=0.2, linewidth=0)
    axes.plot(x, median, label=label and text(label), **line(series))


def ranges(
    axes: Axes, x: ArrayLike, rows: Iterable[np.ndarray], label: object = None, series: int = 0, of: int = 1
) -> None:
    """Draw (estimate, lower, upper) as points with bars."""
    centre, lower, upper = rows
    at = aside(x, series, of)
    axes.vlines(at, lower, upper, color=colour(series))
    marker, size = MARKERS[series % len(MARKERS)], 5 if len(at) < 40 else 2.5
    axes.plot(at, centre, marker, color=colour(series), markersize=size, label=label and text(label))


def histogram(axes: Axes, draws: np.ndarray, label: object = None, series: int = 0) -> np.ndarray:
    """Draw a posterior density without its far tails, and return the bins' edges."""
    present = draws[np.isfinite(draws)]
    low, high = np.quantile(present, [0.001, 0.995]) if present.size else (0.0, 1.0)
    if draws.dtype.kind in "iu":
        width = max(1, np.ceil((high - low) / 40))
        edges = np.arange(np.floor(low) - 0.5, high + width + 0.5, width)
    else:
        margin = 1e-6 * (abs(low) or 1.0)
        edges = np.linspace(low - margin, high + margin, 41)
    density = np.histogram(present, edges)[0] / max(present.size, 1) / np.diff(edges)
    axes.stairs(density, edges, fill=True, color=colour(series), alpha=0.45, label=label and text(label))
    axes.set_yticks([])
    return edges


def finish(axes: Axes, x: object = "", y: object = "", *, whole_x: bool = False, from_zero: bool = False) -> None:
    """Label axes, and add a legend if any series is named."""
    axes.set(xlabel=text(x), ylabel=text(y))
    axes.spines[["top", "right"]].set_visible(False)
    if whole_x:
        axes.locator_params("x", integer=True)
    if from_zero:
        axes.set_ylim(bottom=0)
    if named := len(axes.get_legend_handles_labels()[0]):
        low, high = axes.get_ylim()
        if named <= 3 and axes.get_yscale() == "linear":  # room above the data, which a legend would cover
            axes.set_ylim(top=high + 0.09 * named * (high - low))
        axes.legend(frameon=False, fontsize="small")


def is_near_one(axes: Axes) -> bool:
    """Whether all that is drawn lies just under 1, as daily survival does, so that an axis from 0 would flatten it."""
    return bool(0.85 < axes.dataLim.ymin <= axes.dataLim.ymax <= 1)


def name_ticks(axes: Axes, labels: Sequence[object], most: int = 25) -> None:
    """Label positions 0, 1, ... of the x axis, thinning the labels if there are many."""
    shown = range(0, len(labels), -(-len(labels) // most))
    long = sum(len(str(labels[i])) for i in shown) > 50
    axes.set_xticks(shown, [text(labels[i]) for i in shown], rotation=90 if long else 0)


def as_read(caption: str, draw: Callable[[Figure], object], height: float = 2.6) -> Chart:
    """The chart that shows data as they were read, before any model."""
    return Chart("The data as read", caption, draw, height)


def cell_grid(
    figure: Figure, values: np.ndarray, rows: Sequence[object], columns: Sequence[object], title: str
) -> Axes:
    """Shade a table of amounts, (rows, columns), on the log scale. A zero is grey, and a missing value is blank."""
    from matplotlib.colors import ListedColormap, LogNorm

    axes, positive = figure.subplots(), np.where(values > 0, values, np.nan)
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    axes.imshow(np.where(values == 0, 0.0, np.nan), cmap=ListedColormap(["0.8"]), **style)
    if (values[values > 0] == 1).all():  # detections, which need no scale
        axes.imshow(positive, cmap=ListedColormap([colour(0)]), **style)
    else:
        figure.colorbar(axes.imshow(positive, norm=LogNorm(), cmap="viridis", **style), ax=axes, label=text(title))
    name_ticks(axes, columns, 16)
    shown = range(0, len(rows), -(-len(rows) // 20))
    axes.set_yticks(shown, [text(str(rows[i])[:24]) for i in shown], fontsize="small")
    return axes
