"""The figures from which each capture model makes up its report."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...engine.lazy import Axes, Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.row_charts import distinct_series, name_times, rows_panel, with_constants_in_words
from ...engine.spec.formulas.syntax import is_formula
from ..common.findings import range_words
from ..common.totals import totals_by
from .layout import HistoryLayout
from .m_array import m_array_check

_RATES = {"phi": ("interval", "survival"), "p": ("occasion", "capture"), "entry": ("occasion", "share entering")}


def population_figures(result: Result) -> dict[str, Chart]:
    """The abundance, rates and turnover of an open population."""
    caption = f"Left: animals alive on each occasion, with those known to be alive as dashes. {range_words(result)}"
    return {
        "abundance": Chart("Abundance", f"{caption} Right: N.", partial(_abundance, result)),
        "rates": rates_figure(result, "phi", "p", "entry"),
        "turnover": Chart("Recruits and deaths", range_words(result), partial(_turnover, result), 2.8),
    }


def rates_figure(result: Result, *names: str) -> Chart:
    """A panel for each of the named rates."""
    titles = {name: _RATES[name][1] for name in names}
    return with_constants_in_words(
        result, titles, lambda own: Chart("Rates", range_words(result), partial(_rates, result, list(own)), 2.8)
    )


def map_figure(result: Result, edges: np.ndarray, across: str, ticks: Sequence[str] = ()) -> Chart:
    """The numbers alive by occasion and by region, which lie between `edges` on an axis named `across`."""
    draw, groups = partial(_map, result, edges, across, ticks), max(len(result.data.groups), 1)
    return Chart("By region and occasion", "Median number of animals alive.", draw, 0.8 + 2.2 * groups)


def fit_figures(result: Result, layout: HistoryLayout) -> dict[str, Chart]:
    """The check of the m-array, as a figure if there are draws."""
    caption = (
        "Distance of the m-array from its expectation, for the data and for replicates. Points should fall on "
        "both sides of the line; nearly all below it means a poor fit."
    )
    return {"fit": Chart("Goodness of fit", caption, partial(_fit, result, layout))} if result.draws else {}


def group_series(result: Result, name: str) -> list[tuple[Any, np.ndarray]]:
    """Each group's label and its (centre, lower, upper) for a quantity, or one series if the groups share it."""
    rows = result.ranges(name)
    if result.axes[name] and result.axes[name][0].name == "group":
        return list(zip(result.data.groups, np.moveaxis(rows, 1, 0)))
    return [(None, rows)]


def _by_time(axes: Axes, result: Result, name: str, x: str, y: str, legend: bool = True) -> None:
    series = group_series(result, name)
    varies = series[0][1].ndim > 1
    by_group = [((result.data.group, label),) if label else () for label, _ in series]
    shown = distinct_series(by_group, np.array([rows.reshape(3, -1) for _, rows in series]))
    for number, (label, rows) in enumerate(shown):
        charts.ranges(axes, result.labels(name) if varies else [0], rows, label if legend else None, number, len(shown))
    charts.finish(axes, x if varies else "constant", y, whole_x=True, from_zero=True)
    if varies:
        name_times(axes, result.data, result.labels(name))
    else:
        axes.set(xticks=[], xlim=(-1, 1))


def _abundance(result: Result, figure: Figure) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    data, series = result.data, group_series(result, "alive")
    totals = totals_by(data, data._membership, (len(series),), data.occasions)
    for number, known in enumerate(totals.first + totals.recaught + totals.missed):
        left.plot(charts.aside(result.labels("alive"), number, len(series)), known, "_", color=charts.colour(number))
    _by_time(left, result, "alive", "occasion", "animals alive")
    total_panel(right, result)


def total_panel(axes: Axes, result: Result) -> None:
    """Each group's N, as a posterior or as an estimate with its interval, beside the animals seen."""
    data = result.data
    for number, seen in enumerate(np.bincount(data._membership, data.counts)):
        label = data.groups[number] if data.group else None
        if result.draws:
            charts.histogram(axes, result.pooled("N").reshape(result.draw_count, -1)[:, number], label, number)
        else:
            centre, lower, upper = result.ranges("N").reshape(3, -1)[:, number]
            axes.plot([lower, upper if np.isfinite(upper) else 3 * centre], [number] * 2, color=charts.colour(number))
            axes.plot(centre, number, "o", color=charts.colour(number), label=label and charts.text(label))
            axes.set_yticks([])
        axes.axvline(seen, color=charts.colour(number), linestyle="--", linewidth=0.8)
    axes.locator_params("x", nbins=4)
    charts.finish(axes, "N")


def _rates(result: Result, names: Sequence[str], figure: Figure) -> None:
    widths = [1 if result.options.get(name) == "constant" else 3 for name in names]
    for axes, name in zip(figure.subplots(1, len(names), width_ratios=widths, squeeze=False)[0], names):
        title = f"{_RATES[name][1]} ({name})"
        if name != "entry" and is_formula(result.options[name]):
            rows_panel(axes, result, name, title)
        else:
            _by_time(axes, result, name, _RATES[name][0], title)
        axes.set_ylim(0, None if name == "entry" else 1.02)


def _turnover(result: Result, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    _by_time(left, result, "recruits", "occasion", "recruits")
    _by_time(right, result, "deaths", "interval", "deaths", legend=False)


def _map(result: Result, edges: np.ndarray, across: str, ticks: Sequence[str], figure: Figure) -> None:
    series, data = group_series(result, "alive_region"), result.data
    grid, top = charts.panels(figure, len(series), 1), max(rows[0].max() for _, rows in series)
    for axes, (label, rows) in zip(grid, series):
        mesh = axes.pcolormesh(edges, np.arange(data.occasions + 1) + 0.5, rows[0].T, cmap="cividis", vmin=0, vmax=top)
        if ticks:
            charts.name_ticks(axes, ticks, 50)
            axes.tick_params("x", labelsize="x-small")
        axes.yaxis.get_major_locator().set_params(integer=True)
        axes.set_title(charts.text(label or ""), fontsize="medium")
        charts.finish(axes, across, "occasion")
    figure.colorbar(mesh, ax=grid, label="animals alive")


def _fit(result: Result, layout: HistoryLayout, figure: Figure) -> None:
    axes, check = figure.subplots(), m_array_check(result, layout)
    axes.plot(check["observed"], check["replicated"], ".", color=charts.colour(0), alpha=0.5)
    axes.axline((0, 0), slope=1, color=charts.INK, linewidth=0.8)
    axes.set_title(check["tally"], fontsize="medium")
    charts.finish(axes, "Freeman-Tukey distance, observed", "replicated")
