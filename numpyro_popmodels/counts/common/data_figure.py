"""The figures of counts and resightings as they were read."""

from functools import partial

import numpy as np

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ..data import Counts, Resightings, SiteCounts


def counts_figure(data: Counts) -> Chart:
    """One series of counts."""
    per_effort = " Each is divided by its effort." * (data.effort is not None)
    return charts.as_read(f"The counts, with any standard errors.{per_effort}", partial(_plot_counts, data), 2.4)


def _plot_counts(data: Counts, figure: Figure) -> None:
    axes, errors = figure.subplots(), np.nan_to_num(data.se)
    charts.ranges(axes, data.years, (data.counts, data.counts - errors, data.counts + errors))
    charts.finish(axes, data._axis_title, "count", whole_x=True, from_zero=True)


def sites_figure(data: SiteCounts) -> Chart:
    """The counts of each site in each year."""
    caption = "The count at each site. A zero is grey, and a count that was not made is blank."
    return charts.as_read(
        caption,
        lambda figure: charts.cell_grid(figure, data.counts, data.sites, data._times.tolist(), "count"),
        min(1.4 + 0.16 * len(data.sites), 4.6),
    )


def resightings_figure(data: Resightings) -> Chart:
    """The animals identified in each year, and the marks."""
    return charts.as_read("The animals identified, and those known before.", partial(_plot_resightings, data), 2.4)


def _plot_resightings(data: Resightings, figure: Figure) -> None:
    seen, marked = figure.subplots(1, 2)
    seen.bar(data.years, data.seen, color=charts.colour(0), label="seen")
    seen.bar(data.years, data.resighted, color=charts.colour(1), label="resighted")
    marked.plot(data.years, data.marked, **charts.line(0))
    charts.finish(seen, data._axis_title, "animals", whole_x=True)
    charts.finish(marked, data._axis_title, "marked before", whole_x=True, from_zero=True)
