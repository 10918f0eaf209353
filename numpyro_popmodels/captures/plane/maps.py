"""The maps and figures of a fit on the plane."""

from functools import partial
from typing import Any

import numpy as np

from ...engine.lazy import Axes, Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ..common.findings import range_words
from ..states.findings import rows_panel
from .data import Detections
from .findings import centres, detection_curve, surface
from .scoring import fitted

_MOST_PIXELS = 4_000_000
_MOST_CIRCLES = 150


def figures(result: Result) -> dict[str, Chart]:
    """The density surface, the captures, the centres and the detection curve; and the density by session."""
    layout = fitted(result).layout
    width, height = np.ptp(layout.mask.centres, axis=0) + layout.mask.sides
    tall = float(np.clip(1.2 + 5 * height / width, 3, 5.5))
    varies = layout.plans["density"].uses("region")
    realised = (
        "where the animals of this survey probably had their centres. Far from the traps that is only the mean, so it "
        "is no map of habitat."
    )
    caption = f"Left: the model's density. Right: {realised}" if varies else f"Animals per hectare: {realised}"
    found = {
        "density": Chart(
            "Density surface", caption, partial(_surface, result, bool(varies)), tall * (0.75 if varies else 1)
        ),
        "captures": Chart(
            "Traps and captures",
            "Crosses are traps, and the area of a disc is a trap's detections. Lines join each animal's, in order.",
            partial(_captures, result),
            tall,
        ),
        "centres": Chart(
            "Activity centres",
            "The mean of each detected animal's centre. If they are few, a circle holds about half of its probability.",
            partial(_centres, result),
            tall,
        ),
        "detection": Chart("Detection curve", "For one trap on one occasion.", partial(_curve, result), 2.8),
    }
    if by_session := next((name for name in ("D_alive", "D") if result.axes.get(name)), None):
        found["sessions"] = Chart(
            "Density by session", range_words(result), partial(_sessions, result, by_session), 2.8
        )
    return found


def _frame(axes: Axes, result: Result) -> float:
    """Draw the traps, and label the axes. Return the metres in their unit."""
    data, mask = result.data, fitted(result).layout.mask
    unit, name = (1000.0, "km") if np.ptp(mask.centres, axis=0).max() > 5000 else (1.0, "m")
    axes.plot(*(data.positions / unit).T, "+", color=charts.colour(1), markersize=4, markeredgewidth=0.8, zorder=3)
    (left, bottom), (right, top) = (
        end / unit for end in (mask.centres.min(0) - mask.sides, mask.centres.max(0) + mask.sides)
    )
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    charts.finish(axes, f"{name} east of {data.origin[0]:.9g}", f"{name} north of {data.origin[1]:.9g}")
    return unit


def _paint(axes: Axes, result: Result, values: np.ndarray, unit: float, **style: Any) -> Any:
    """Colour the cells of the mask, and leave its holes blank."""
    mask = fitted(result).layout.mask
    places = mask.places
    if np.prod(places.max(0) + 1.0) > _MOST_PIXELS:
        return axes.scatter(mask.centres[:, 0] / unit, mask.centres[:, 1] / unit, c=values, s=1, marker="s", **style)
    image = np.full(places.max(0)[::-1] + 1, np.nan)
    image[places[:, 1], places[:, 0]] = values
    low, high = (
        (end + sign * np.array(mask.sides) / 2) / unit
        for end, sign in ((mask.centres.min(0), -1), (mask.centres.max(0), 1))
    )
    return axes.imshow(
        image, origin="lower", extent=(low[0], high[0], low[1], high[1]), interpolation="nearest", **style
    )


def _habitat(axes: Axes, result: Result) -> float:
    unit = _frame(axes, result)
    _paint(axes, result, np.full(len(fitted(result).layout.mask), 0.12), unit, cmap="Greys", vmin=0, vmax=1)
    return unit


def _surface(result: Result, varies: bool, figure: Figure) -> None:
    table, columns = surface(result), ["expected", "realised"][not varies :]
    for axes, column in zip(charts.panels(figure, len(columns)), columns):
        image = _paint(axes, result, table[column].to_numpy(), _frame(axes, result), cmap="cividis", vmin=0)
        figure.colorbar(image, ax=axes, label=f"{column} animals per ha", shrink=0.8)


def _captures(result: Result, figure: Figure) -> None:
    axes, data = figure.subplots(), result.data
    points = data.positions / _habitat(axes, result)
    unit, occasion, trap = fitted(result).layout.units.detections
    order = np.lexsort((occasion, unit))
    path = np.insert(points[trap[order]], np.flatnonzero(np.diff(unit[order])) + 1, np.nan, 0)
    axes.plot(*path.T, color=charts.colour(0), linewidth=0.7, alpha=0.6)
    counts = np.bincount(trap, minlength=len(points))
    axes.scatter(
        points[:, 0], points[:, 1], s=120 * counts / counts.max(), color=charts.colour(0), alpha=0.4, linewidth=0
    )


def _centres(result: Result, figure: Figure) -> None:
    axes, (means, spreads) = figure.subplots(), centres(result)
    unit, angles = _habitat(axes, result), np.append(np.linspace(0, 2 * np.pi, 30), np.nan)
    if len(means) <= _MOST_CIRCLES:
        rings = means[:, None] + 1.177 * spreads[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        axes.plot(*(rings.reshape(-1, 2) / unit).T, color=charts.colour(0), linewidth=0.6, alpha=0.5)
    axes.plot(*(means / unit).T, "o", color=charts.colour(0), markersize=3)


def _curve(result: Result, figure: Figure) -> None:
    axes, table = figure.subplots(), detection_curve(result)
    charts.ribbon(axes, table.index, (table.get(name, table["chance"]) for name in ("chance", "lower", "upper")))
    charts.finish(axes, "distance from the centre (m)", "chance of detection", from_zero=True)


def _sessions(result: Result, name: str, figure: Figure) -> None:
    rows_panel(figure.subplots(), result, name, "animals per ha")


def traps_figure(data: Detections) -> Chart:
    """The traps as they were read, with their detections and any mask."""
    caption = (
        "Each trap, in metres from the middle of them all, with a disc for its detections. A cross never worked. Lines "
        "join an animal's successive detections, and grey is any mask."
    )
    return charts.as_read(caption, partial(_plot_traps, data), 4.0)


def _plot_traps(data: Detections, figure: Figure) -> None:
    axes, places, has_worked = figure.subplots(), data.positions, data.usage.any(1)
    if data.mask is not None:
        axes.plot(*data.mask.T, "s", color="0.9", markersize=2)
    order = np.lexsort((data.occasion, data.animal))
    moves = np.flatnonzero(np.diff(data.animal[order]) == 0)
    pairs = np.unique(np.column_stack([data.trap[order][moves], data.trap[order][moves + 1]]), axis=0)
    lines = np.concatenate([places[pairs], np.full((len(pairs), 1, 2), np.nan)], axis=1).reshape(-1, 2)
    axes.plot(*lines.T, color=charts.colour(1), linewidth=0.6, alpha=0.6)
    detections = np.bincount(data.trap, minlength=len(places))
    sizes = 150 * detections / detections.max()
    axes.scatter(places[:, 0], places[:, 1], sizes, color=charts.colour(0), alpha=0.5, linewidths=0)
    axes.plot(*places[has_worked].T, ".", color=charts.INK, markersize=3)
    axes.plot(*places[~has_worked].T, "x", color=charts.INK)
    axes.set_aspect("equal", adjustable="datalim")
    charts.finish(axes, "east (m)", "north (m)")
