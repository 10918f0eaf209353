"""The figures of removals and of catches at age as they were read."""

from functools import partial

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ..data import AgeTable, Removals


def removals_figure(data: Removals) -> Chart:
    """The catch and the effort of each period."""
    return charts.as_read("The catch and the effort of each period.", partial(_plot_removals, data), 2.2)


def _plot_removals(data: Removals, figure: Figure) -> None:
    for axes, name in zip(figure.subplots(1, 2), ("catch", "effort")):
        axes.plot(data.periods, getattr(data, name), marker="o", markersize=4, **charts.line(0))
        charts.finish(axes, "period", name, whole_x=True, from_zero=True)


def ages_figure(data: AgeTable) -> Chart:
    """The catch at each age in each year."""
    caption = "The catch at each age, in which a cohort runs down to the right. A zero is grey, and a gap is blank."
    return charts.as_read(caption, partial(_plot_ages, data))


def _plot_ages(data: AgeTable, figure: Figure) -> None:
    charts.cell_grid(figure, data.catch.T, data.ages.tolist(), data._times.tolist(), "catch").set_ylabel("age")
