"""The figure of a fishery as it was read."""

from functools import partial

import numpy as np

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ..data import Fishery


def fishery_figure(data: Fishery) -> Chart:
    """The catches, and each index."""
    caption = "The catches, and each index over its own mean." if data.names else "The catches. There is no index."
    return charts.as_read(caption, partial(_plot, data))


def _plot(data: Fishery, figure: Figure) -> None:
    catches, *indices = charts.panels(figure, 1 + bool(data.names))
    catches.stairs(data.catch, np.append(data.years, data.years[-1] + 1) - 0.5, fill=True, color="0.6")
    charts.finish(catches, data._axis_title, data._titled("catch"), whole_x=True)
    for axes in indices:
        for series, (name, values) in enumerate(zip(data.names, data.indices)):
            label = charts.text(name) if len(data.names) <= len(charts.COLOURS) else None
            marks = {"marker": charts.MARKERS[series % len(charts.MARKERS)], "markersize": 3}
            if not np.isnan(values).all():
                axes.plot(data.years, values / np.nanmean(values), label=label, **marks, **charts.line(series))
        charts.finish(axes, data._axis_title, "index", whole_x=True, from_zero=True)
        if axes.get_legend():
            axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
