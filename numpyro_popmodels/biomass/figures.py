"""The figures of an assessment."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..engine.lazy import Axes, Figure
from ..engine.results import charts
from ..engine.results.charts import Chart
from ..engine.results.result import Result
from ..engine.results.summary import Z_95, describe
from .catches import catch_draws
from .data import Fishery
from .indices import expected_index, known_variances, log_residuals, replicated_errors, runs_table
from .kobe import kobe
from .production import surplus_rate
from .status import process_deviations, shape_draws

_MOST_INDICES = 24
OF_RATIOS = "Medians with equal-tailed 95% intervals."


def assessment_figures(result: Result) -> dict[str, Chart]:
    """Status, the Kobe plot, biomass, the indices with their residuals, the process errors and the curve."""
    bands, shown = "Medians with 95% intervals.", min(len(result.data.names), _MOST_INDICES)
    of_indices = {
        "indices": Chart(
            "Indices",
            "Bars are each value's known 95% error. The dark band is the 95% interval of its expected value, and the "
            "pale one that of a new observation.",
            partial(_indices, result, shown),
            charts.grid_height(shown, 2),
        ),
        "residuals": residual_chart(result),
    }
    return {
        "status": Chart("Status", OF_RATIOS, partial(_status, result), 2.8),
        "kobe": kobe(result),
        "biomass": Chart(
            "Biomass and catch",
            f"{bands} The dashed lines are the medians of Bmsy and MSY.",
            partial(_biomass, result),
            2.8,
        ),
        **(of_indices if shown else {}),
        "process": Chart(
            "Process deviations",
            f"{bands} Each is the log of a year's biomass over that expected from the year before.",
            partial(_process, result),
            2.6,
        ),
        "production": Chart(
            "Production curve",
            f"{bands} Points are the catches, at each year's median biomass.",
            partial(_production, result),
        ),
    }


def residual_chart(result: Result) -> Chart:
    """Each index's residuals, under the p value of its runs test."""
    caption = "Log index less its fitted value. Long runs of one sign mean a missed trend."
    shown = min(len(result.data.names), _MOST_INDICES)
    return Chart("Residuals", caption, partial(_residuals, result, shown), charts.grid_height(shown, 2))


def _residuals(result: Result, shown: int, figure: Figure) -> None:
    data, p_values = result.data, runs_table(result)["p_value"]
    for axes, name, row in zip(charts.panels(figure, shown, 2, sharey=True), data.names, log_residuals(result)):
        axes.bar(data.years[np.isfinite(row)], row[np.isfinite(row)], color=charts.colour(0))
        axes.set_title(f"{charts.text(name)} (p = {p_values.get(name, np.nan):.2f})", fontsize="medium")
        axes.locator_params("x", nbins=5)
        charts.finish(axes, whole_x=True)


def _process(result: Result, figure: Figure) -> None:
    axes = figure.subplots()
    charts.band(axes, result.data.years[1:], process_deviations(result))
    axes.axhline(0, color=charts.INK, linewidth=0.5)
    charts.finish(axes, result.data._axis_title, "deviation in log biomass", whole_x=True)


def status_panels(figure: Figure, data: Fishery, draw: Callable[[Axes, str], object]) -> list[Any]:
    """Panels of B/Bmsy and H/Hmsy through the years. `draw` is given each one's axes, and the name of its ratio."""
    panels = list(figure.subplots(1, 2))
    for axes, name in zip(panels, ("B_Bmsy", "H_Hmsy")):
        draw(axes, name)
        axes.axhline(1, color=charts.INK, linestyle="--", linewidth=0.8)
        charts.finish(axes, data._axis_title, name.replace("_", " / "), whole_x=True, from_zero=True)
    return panels


def ratio_band(result: Result, axes: Axes, name: str, label: object = None, series: int = 0) -> None:
    """Draw a ratio's median through the years, in its equal-tailed 95% interval."""
    charts.ribbon(axes, result.data.years, describe(result.pooled(name), kind="equal-tailed")[2:], label, series)


def status_in_each(title: str, fits: Mapping[str, Result]) -> Chart:
    """The status through the years in several fits of one stock, by their labels."""

    def bands(axes: Axes, name: str) -> None:
        for series, (label, fit) in enumerate(fits.items()):
            ratio_band(fit, axes, name, label[-24:] if name == "H_Hmsy" else None, series)

    return Chart(title, OF_RATIOS, lambda figure: status_panels(figure, next(iter(fits.values())).data, bands))


def _status(result: Result, figure: Figure) -> None:
    status_panels(figure, result.data, partial(ratio_band, result))


def _biomass(result: Result, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    charts.band(left, result.data.years, result.pooled("B"))
    right.bar(result.data.years, result.data.catch, width=1, color=charts.colour(5))
    if "C" in result.draws:
        charts.ranges(right, result.data.years, result.ranges("C"), series=6)
    for axes, level, words in ((left, "Bmsy", "biomass"), (right, "MSY", "catch")):
        axes.axhline(np.median(result.pooled(level)), color=charts.INK, linestyle="--", linewidth=0.8)
        charts.finish(axes, result.data._axis_title, result.data._titled(words), whole_x=True, from_zero=True)


def _indices(result: Result, shown: int, figure: Figure) -> None:
    data, rng = result.data, np.random.default_rng(0)
    known = np.sqrt(known_variances(data, result.options))
    for number, axes in enumerate(charts.panels(figure, shown, 2)):
        if (seen := np.flatnonzero(np.isfinite(data.indices[number]))).size:
            span = slice(max(seen[0] - 1, 0), seen[-1] + 2)
            times, expected = data.years + data._timing[number], expected_index(result, number)
            errors = np.interp(np.arange(len(times)), seen, known[number, seen])
            new = expected * np.exp(replicated_errors(result, np.full(len(times), number), errors**2, rng))
            low, high = np.quantile(new[:, span], [0.025, 0.975], axis=0)
            axes.fill_between(times[span], low, high, color=charts.colour(0), alpha=0.12, linewidth=0)
            charts.band(axes, times[span], expected[:, span])
            values, reach = data.indices[number], np.exp(Z_95 * known[number])
            axes.vlines(times, values / reach, values * reach, color=charts.INK, linewidth=0.7)
            axes.plot(times, values, "o", color=charts.INK, markersize=3)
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
    track = np.median(result.pooled("B"), axis=0), np.median(catch_draws(result), axis=0)
    axes.plot(*track, ".-", color=charts.INK, linewidth=0.5, markersize=4)
    charts.finish(axes, *map(result.data._titled, ("biomass", "surplus production")), from_zero=True)
