"""The figures of the capture models."""

from functools import partial
from typing import Any

import numpy as np

from ..engine import charts
from ..engine.charts import Chart
from ..engine.result import Result
from .scoring import m_array_check
from .spatial_layout import recapture_moves
from .totals import totals_by

_RATES = {"phi": ("interval", "survival"), "p": ("occasion", "capture"), "entry": ("occasion", "share entering")}
_RANGES = "Medians with 95% intervals."


def figures(result: Result) -> dict[str, Chart]:
    """Every figure that this fit has the quantities for."""
    has, found = result.axes.__contains__, {}
    groups = max(len(result.data.groups), 1)

    def add(name: str, title: str, caption: str, draw: Any, height: float = 3.2) -> None:
        found[name] = Chart(title, caption, partial(draw, result), height)

    if has("N"):
        caption = f"Left: animals alive on each occasion, with those known to be alive as dashes. {_RANGES}"
        add("abundance", "Abundance", f"{caption} Right: the posterior of N.", _abundance)
    add("rates", "Rates", _RANGES if result.draws else "Estimates with 95% intervals.", _rates, 2.8)
    if has("N"):
        add("turnover", "Recruits and deaths", _RANGES, _turnover, 2.8)
    if has("omega"):
        add("regions", "Abundance by region", f"{_RANGES} Shading marks regions never visited.", _regions)
    if has("pi"):
        add("habitat", "Along the habitat", "Home centres per unit of length, with 95% intervals.", _habitat)
        caption = "Left: regions between successive captures. Right: where an animal with the marked centre will be."
        add("movement", "Movement", caption, _movement, 2.8)
    if has("alive_region"):
        add("map", "By region and occasion", "Median number of animals alive.", _map, 0.8 + 2.2 * groups)
    if result.draws:
        caption = (
            "Distance of the m-array from its expectation, for the data and for replicates. Points should fall on "
            "both sides of the line; nearly all below it means a poor fit."
        )
        add("fit", "Goodness of fit", caption, _fit)
    return found


def _series(result: Result, name: str) -> list[tuple[Any, np.ndarray]]:
    """Each group's label and its (centre, lower, upper) for a quantity, or one series if the groups share it."""
    rows = result.ranges(name)
    if result.axes[name] and result.axes[name][0].name == "group":
        return list(zip(result.data.groups, np.moveaxis(rows, 1, 0)))
    return [(None, rows)]


def _by_time(axes: Any, result: Result, name: str, x: str, y: str, legend: bool = True) -> None:
    series = _series(result, name)
    varies = series[0][1].ndim > 1
    for number, (label, rows) in enumerate(series):
        at = result.labels(name) if varies else [0]
        charts.ranges(axes, at, rows.reshape(3, -1), label if legend else None, number, len(series))
    charts.finish(axes, x if varies else "constant", y, whole_x=True, from_zero=True)
    if not varies:
        axes.set(xticks=[], xlim=(-1, 1))


def _abundance(result: Result, figure: Any) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    data, series = result.data, _series(result, "alive")
    totals = totals_by(data, data._membership, (len(series),), data.occasions)
    for number, known in enumerate(totals.first + totals.recaught + totals.missed):
        left.plot(charts.aside(result.labels("alive"), number, len(series)), known, "_", color=charts.colour(number))
    _by_time(left, result, "alive", "occasion", "animals alive")
    for number, draws in enumerate(result.pooled("N").reshape(-1, len(series)).T):
        charts.histogram(right, draws, series=number)
    right.locator_params("x", nbins=4)
    charts.finish(right, "N")


def _rates(result: Result, figure: Any) -> None:
    names = [name for name in _RATES if name in result.axes]
    widths = [1 if result.options.get(name) == "constant" else 3 for name in names]
    for axes, name in zip(figure.subplots(1, len(names), width_ratios=widths), names):
        _by_time(axes, result, name, _RATES[name][0], f"{_RATES[name][1]} ({name})")
        axes.set_ylim(0, None if name == "entry" else 1.02)


def _turnover(result: Result, figure: Any) -> None:
    left, right = figure.subplots(1, 2)
    _by_time(left, result, "recruits", "occasion", "recruits")
    _by_time(right, result, "deaths", "interval", "deaths", legend=False)


def _regions(result: Result, figure: Any) -> None:
    axes, series, data = figure.subplots(), _series(result, "N_region"), result.data
    for number, (label, rows) in enumerate(series):
        charts.ranges(axes, range(len(data.regions)), rows, label, number, len(series))
    for region in [] if data.visits is None else np.flatnonzero(~data.visits.any(1))[:500]:
        axes.axvspan(region - 0.5, region + 0.5, color="0.9", zorder=0, linewidth=0)
    charts.name_ticks(axes, data.regions, 50)
    axes.tick_params("x", labelsize="x-small")
    charts.finish(axes, "region", "animals ever alive", from_zero=True)


def _habitat(result: Result, figure: Any) -> None:
    axes, edges = figure.subplots(), result.data.edges
    for number, (label, rows) in enumerate(_series(result, "N_region")):
        centre, lower, upper = rows / np.diff(edges)
        axes.stairs(upper, edges, baseline=lower, fill=True, color=charts.colour(number), alpha=0.2)
        axes.stairs(centre, edges, baseline=None, label=label and charts.text(label), **charts.line(number))
    charts.finish(axes, "position", "centres per unit of length", from_zero=True)


def _movement(result: Result, figure: Any) -> None:
    (left, right), data, moves = figure.subplots(1, 2), result.data, recapture_moves(result.data)
    apart = np.bincount(np.abs(moves[:, 2] - moves[:, 1]), data.counts[moves[:, 0]], 2)
    left.bar(range(len(apart)), apart, color=charts.colour(0))
    charts.finish(left, "regions apart", "recaptures", whole_x=True)
    for number, (label, rows) in enumerate(_series(result, "whereabouts")):
        right.stairs(rows[0], data.edges, label=label and charts.text(label), **charts.line(number))
    centre = result.options["centre"]
    right.axvline(data.edges[[0, -1]].mean() if centre is None else centre, color=charts.INK, linestyle=":")
    charts.finish(right, "position", "chance of being in the region")


def _map(result: Result, figure: Any) -> None:
    series, data = _series(result, "alive_region"), result.data
    grid, top = charts.panels(figure, len(series), 1), max(rows[0].max() for _, rows in series)
    across = data.edges if "pi" in result.axes else np.arange(len(data.regions) + 1) - 0.5
    for axes, (label, rows) in zip(grid, series):
        mesh = axes.pcolormesh(across, np.arange(data.occasions + 1) + 0.5, rows[0].T, cmap="cividis", vmin=0, vmax=top)
        if "omega" in result.axes:
            charts.name_ticks(axes, data.regions, 50)
            axes.tick_params("x", labelsize="x-small")
        axes.yaxis.get_major_locator().set_params(integer=True)
        axes.set_title(charts.text(label or ""), fontsize="medium")
        charts.finish(axes, "position" if "pi" in result.axes else "region", "occasion")
    figure.colorbar(mesh, ax=grid, label="animals alive")


def _fit(result: Result, figure: Any) -> None:
    axes, check = figure.subplots(), m_array_check(result)
    axes.plot(check["observed"], check["replicated"], ".", color=charts.colour(0), alpha=0.5)
    axes.axline((0, 0), slope=1, color=charts.INK, linewidth=0.8)
    axes.set_title(check["tally"], fontsize="medium")
    charts.finish(axes, "Freeman-Tukey distance, observed", "replicated")
