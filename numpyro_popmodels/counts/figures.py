"""The figures of the counts models."""

from functools import partial
from typing import Any

import numpy as np

from ..engine import charts
from ..engine.charts import Chart
from ..engine.result import Result
from ..engine.summary import Z_95
from .curves import growth_rate
from .findings import curve_values
from .layout import living_marks, petersen


def figures(result: Result) -> dict[str, Chart]:
    """Abundance through time, the fitted curve, and the profile likelihood if there is one."""
    found = {
        "abundance": Chart(
            "Abundance",
            ("Points are each year's own estimate." if result.model == "mark-resight" else "Points are the counts.")
            + " The line and band are the median and 95% interval of true abundance." * ("N" in result.draws),
            partial(_abundance, result),
        ),
        "curve": Chart(
            "Growth against abundance",
            "The fitted curve, with its 95% interval if there are draws. Points are the observed steps.",
            partial(_curve, result),
        ),
    }
    if "profile" in result.tables:
        caption = "Shapes above the dashed line are in the 95% interval. Shape 0 is Gompertz and 1 is Ricker."
        found["profile"] = Chart("Profile likelihood of the shape", caption, partial(_profile, result))
    return found


def observed(result: Result) -> np.ndarray:
    """The counts, or for resightings each year's own estimate."""
    data = result.data
    return petersen(data, living_marks(data, result.options["mark_survival"])) if hasattr(data, "seen") else data.counts


def history(axes: Any, result: Result) -> None:
    """Draw the observations and the fitted abundance."""
    if "N" in result.draws:
        charts.band(axes, result.labels("N"), result.pooled("N"))
    axes.plot(
        result.data.years,
        observed(result),
        "o",
        color=charts.INK,
        markersize=3.5 if len(result.data.years) < 120 else 1,
    )


def _abundance(result: Result, figure: Any) -> None:
    axes = figure.subplots()
    history(axes, result)
    charts.finish(axes, "year", "animals", whole_x=True, from_zero=True)


def _curve(result: Result, figure: Any) -> None:
    axes, counts = figure.subplots(), np.where(observed(result) > 0, observed(result), np.nan)
    grid = np.linspace(0.8 * np.nanmin(counts), 1.1 * np.nanmax(counts), 100)
    values = curve_values(
        result, (lambda name: result.pooled(name)[::4]) if result.draws else lambda name: result.estimates[name][:1]
    )
    axes.plot(counts[:-1], np.diff(np.log(counts)), "o", color=charts.INK, markersize=3, alpha=0.7)
    limits = np.array(axes.get_ylim())
    charts.band(axes, grid, growth_rate(result.options["curve"], values, np.log(grid)))
    axes.axhline(0, color=charts.INK, linewidth=0.5)
    axes.set_ylim(np.clip(axes.get_ylim(), *(limits + np.ptp(limits) * np.array([-0.5, 0.5]))))
    charts.finish(axes, "abundance", "log growth to the next year")


def _profile(result: Result, figure: Any) -> None:
    axes, heights = figure.subplots(), result.tables["profile"]["log_likelihood"]
    drop = heights - heights.max()
    axes.plot(drop.index, drop, **charts.line(0))
    axes.axhline(-(Z_95**2) / 2, color=charts.INK, linestyle="--", linewidth=0.8)
    near = drop.index[drop > -12]
    axes.set(xlim=(near.min() - 0.05, near.max() + 0.05), ylim=(max(-12, 1.1 * min(drop.min(), -2.5)), 0.5))
    charts.finish(axes, "shape", "log-likelihood below its maximum")
