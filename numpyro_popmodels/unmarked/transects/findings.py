"""The words, tables and figures of a fit of distances."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import how_many
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.nearby import Nearby
from ...engine.results.result import Result
from ...engine.results.summary import describe, wald_limits
from ...engine.results.wording import estimate
from ...engine.spec.parameters import EACH
from ..common.maps import site_map
from ..data import Distances
from .checks import band_counts, typical
from .layout import layout_of
from .maximum import present_on_transects
from .scoring import Fitted, at_draws

_MOST_IN_WORDS, _MOST_CURVES = 4, 200


def sentences(result: Result) -> list[str]:
    """The density, the numbers where areas are known, and how much was detected."""
    data = result.data
    length, _, area = data.units
    lines = [f"There are about {estimate(result, 'D')} animals per {area}."]
    if data.sizes is not None:
        lines.append(f"They are in about {estimate(result, 'D_groups')} groups per {area}.")
    if "size" in result.axes:
        lines.append("In the summary, size is the dispersion of the counts, and not the size of a group.")
    if "N_total" in result.axes:
        lines.append(
            f"In the {data.areas.sum():,.6g} {area} of the study, that makes {estimate(result, 'N_total')} animals."
        )
    if 1 < len(data.regions) <= _MOST_IN_WORDS:
        each = (f"{estimate(result, f'D[{region}]')} in {region}" for region in data.regions)
        lines.append(f"By region, the density is {'; '.join(each)}.")
    lines.append(
        f"The {result.options['detection']} curve, fitted to {how_many(len(data._used), 'detection')}, gives a chance "
        f"of {estimate(result, 'p_mean')} of detecting what lies within {data.truncation:g} {length}. It takes "
        f"everything {'on the line' if data.transect == 'line' else 'at the point'} to be detected."
    )
    return lines


def _transect_densities(result: Result) -> np.ndarray:
    survey = layout_of(result).survey
    return present_on_transects(survey, typical(result).detection_chances[0], np.asarray(survey.sizes)) / survey.covered


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """The table `transects`, with each one's own estimate of density; and `bands`, with what the curve expects."""
    data, survey = result.data, layout_of(result).survey
    columns = {"region": np.array(data.regions)[data.region]} if data.regions else {}
    columns |= {"effort": data.effort, "detections": np.asarray(survey.counts, int), "D": _transect_densities(result)}
    found = {"transects": pd.DataFrame(columns, pd.Index(data.transects, name="transect"))}
    if data.bins:
        bands = pd.Index([f"{near:g} to {far:g}" for near, far in zip(data._edges, data._edges[1:])], name="band")
        found["bands"] = pd.DataFrame(dict(zip(("detections", "expected"), band_counts(typical(result)))), bands)
    return found


def _histogram(data: Distances, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the bands, or of about as many as suit the sample, and the detections in each."""
    bands = int(np.clip(np.sqrt(len(distances)) * 0.8, 4, 20))
    edges = data._edges if data.bins else np.linspace(0, data.truncation, bands + 1)
    return edges, np.bincount(np.searchsorted(edges[1:-1], distances), minlength=len(edges) - 1)


def data_figure(data: Distances) -> Chart:
    """The distances, with the truncation marked; and the detections on each transect."""

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        edges = np.array(data.recorded_bins) if data.recorded_bins else np.linspace(0, data.distances.max(), 41)
        left.hist(data.distances, edges, color="0.6")
        left.axvline(data.truncation, color=charts.colour(1), linestyle="--")
        charts.finish(left, f"distance ({data.units[0]})", "detections")
        counts = np.bincount(data.detected_on[data._used], minlength=len(data.transects))
        right.hist(counts, np.linspace(-0.5, counts.max() + 0.5, min(counts.max() + 1, 40) + 1), color="0.6")
        charts.finish(
            right,
            f"detections {'on a line' if data.transect == 'line' else 'at a point'}",
            f"{data.transect}s",
            whole_x=True,
        )

    return charts.as_read("Every distance, with the greatest that is used as a dashed line; and the counts.", draw)


def _plot_curve(result: Result, figure: Figure) -> None:
    layout, data, nearby = layout_of(result), result.data, Nearby.of(result, 400)
    at, some = (
        np.linspace(data._edges[0], data.truncation, 100),
        slice(None, None, -(-len(layout.distances) // _MOST_CURVES)),
    )

    def mean_curve(fitted: Fitted) -> np.ndarray:
        """The curve of the animals present, in which each detection stands for 1/p."""
        curves, weights = fitted.detection_curves, 1 / fitted.of_detections(fitted.chances)[:, some]
        chances = np.exp(curves._replace(sigma=curves.sigma[:, some]).log_chance(at[:, None, None]))
        return ((chances * weights).sum(-1) / weights.sum(-1)).T

    found, axes = at_draws(mean_curve, layout, nearby.values), figure.subplots()
    edges, counts = _histogram(data, layout.distances)
    ground = np.diff(edges ** (1 if data.transect == "line" else 2))
    heights = counts / (1 / typical(result).detection_chances).sum() / (ground / ground.sum())
    axes.bar(edges[:-1], heights, np.diff(edges), align="edge", color="0.85", edgecolor="white")
    rows = describe(found)[2:] if result.draws else [found[0], *wald_limits(found[0], nearby.error(found), 0.0, 1.0)]
    charts.ribbon(axes, at, rows)
    charts.finish(axes, f"distance ({data.units[0]})", "chance of detection", from_zero=True)


def _plot_regions(result: Result, figure: Figure) -> None:
    axes, regions = figure.subplots(), result.data.regions
    charts.ranges(axes, range(len(regions)), result.ranges("D" + EACH))
    charts.name_ticks(axes, regions)
    axes.set_xlim(-0.5, len(regions) - 0.5)
    charts.finish(axes, "region", f"animals per {result.data.units[2]}", from_zero=True)


def figures(result: Result) -> dict[str, Chart]:
    """The detection curve over the distances, the regions' densities, and a map."""
    layout, data = layout_of(result), result.data
    caption = (
        "The fitted curve with its 95% interval. The bars are the detections, over the animals estimated to be there."
    )
    found = {"detection": Chart("Detection by distance", caption, partial(_plot_curve, result))}
    if len(data.regions) > 1:
        found["regions"] = Chart("Density by region", "With 95% intervals.", partial(_plot_regions, result), 2.8)
    coordinates = replace(layout.scope, columns=data.covariates).coordinates()
    title = f"density per {data.units[2]}"
    return found | site_map(
        coordinates, partial(_transect_densities, result), np.asarray(layout.survey.counts) > 0, title
    )
