"""A map of the sites, where they have coordinates."""

from collections.abc import Callable, Mapping

import numpy as np

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...tables.places import in_degrees


def site_map(
    coordinates: Mapping[str, np.ndarray],
    values: Callable[[], np.ndarray],
    found: np.ndarray,
    title: str,
    top: float | None = None,
) -> dict[str, Chart]:
    """The figure "map", which colours each site by a value from 0 to any `top`; or none, without two coordinates.

    Args:
        found: Whether any animal was found at each site.
    """
    if len(coordinates) != 2:
        return {}

    def draw(figure: Figure) -> None:
        axes, (east, north) = figure.subplots(), np.broadcast_arrays(*coordinates.values())
        size, edges = float(np.clip(12_000 / len(east), 2, 70)), np.where(found, charts.INK, "none").tolist()
        points = axes.scatter(east, north, size, values(), edgecolors=edges, linewidths=size / 70, vmin=0, vmax=top)
        points.set_rasterized(len(east) > 2000)
        figure.colorbar(points, ax=axes, label=charts.text(title))
        axes.set_aspect(1 / np.cos(np.radians(np.nanmean(north))) if in_degrees(list(coordinates)) else 1.0)
        charts.finish(axes, *coordinates)

    return {
        "map": Chart("Map", f"The {title} at each site. A dark ring marks those where animals were found.", draw, 4.2)
    }
