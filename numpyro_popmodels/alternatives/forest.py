"""The forest plot of a fit's headlines under its alternatives."""

import textwrap
from collections.abc import Mapping
from functools import partial

import numpy as np

from ..engine.lazy import Axes, Figure
from ..engine.results import charts
from ..engine.results.charts import Chart
from .assessment import Assessment, Tried

_LABEL_WIDTH, _LABEL_LINES = 44, 2
_REACH = 3.0  # an axis shows at most so many times the span of the medians and the fit's interval, on either side
# The colour and the marker of each kind of row.
_STYLES = {
    "as fitted": (charts.INK, "s"),
    "matters": (charts.colour(1), "D"),
    "does not matter": (charts.colour(0), "o"),
    "fits clearly worse": (charts.colour(7), "o"),
    "did not converge": (charts.colour(7), "x"),
}


def forest_plot(assessment: Assessment, titles: Mapping[str, str], is_sampled: bool) -> Chart:
    """A panel for each of some headlines, given their titles by row, with a line for each alternative."""
    caption = (
        f"Each alternative's {'median' if is_sampled else 'estimate'} and 95% interval. The band is the fit's own "
        "interval. A line that reaches the edge goes on beyond it."
    )
    if len(titles) < len(assessment.headlines):
        caption += f" Of {len(assessment.headlines)} main estimates, these move most."
    height = 1.3 + 0.34 * (1 + len(assessment.tried))
    return Chart("The answer under each alternative", caption, partial(_draw, assessment, titles), height)


def _draw(assessment: Assessment, titles: Mapping[str, str], figure: Figure) -> None:
    panels = charts.panels(figure, len(titles), len(titles), sharey=True)
    for axes, (row, title) in zip(panels, titles.items()):
        _panel(axes, assessment, row)
        axes.set_xlabel(charts.text(title))
    labels = ["as fitted", *(each.trial.flags for each in assessment.tried)]
    wrapped = (textwrap.fill(each, _LABEL_WIDTH, max_lines=_LABEL_LINES, break_on_hyphens=False) for each in labels)
    panels[0].set_yticks(range(len(labels)), [charts.text(each) for each in wrapped], fontsize="small")
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    handles = {name: mark for axes in panels for mark, name in zip(*axes.get_legend_handles_labels())}
    kinds = [kind for kind in _STYLES if kind in handles]
    marks = [handles[kind] for kind in kinds]
    figure.legend(marks, kinds, loc="outside lower center", ncols=max(len(kinds), 1), frameon=False, fontsize="small")


def _panel(axes: Axes, assessment: Assessment, row: str) -> None:
    own = assessment.headlines[row].estimate
    lines = [("as fitted", own), *((_kind(each, row), each.estimate(row)) for each in assessment.tried)]
    usable = [estimate for kind, estimate in lines if kind != "did not converge"]
    core = np.array([own.shown_lower, own.shown_upper, *(each.median for each in usable)])
    ends = np.array([limit for each in usable for limit in (each.median, each.shown_lower, each.shown_upper)])
    core, ends = (values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1) for values in (core, ends))
    span = np.ptp(core) or abs(core[0]) or 1.0
    left = max(ends.min(), core.min() - _REACH * span) - 0.05 * span
    right = min(ends.max(), core.max() + _REACH * span) + 0.05 * span
    if np.isfinite(own.shown_lower):
        axes.axvspan(own.shown_lower, min(own.shown_upper, right), color=charts.INK, alpha=0.08, linewidth=0)
    axes.axvline(own.median, color=charts.INK, linewidth=0.6)
    for place, (kind, estimate) in enumerate(lines):
        shade, marker = _STYLES[kind]
        if np.isfinite(estimate.median):
            axes.plot(np.clip([estimate.shown_lower, estimate.shown_upper], left, right), [place] * 2, color=shade)
            axes.plot(estimate.median, place, marker, color=shade, markersize=5, label=kind)
        else:
            words = "refused" if place and assessment.tried[place - 1].refit.refusal else "no estimate"
            axes.text((left + right) / 2, place, words, color="0.4", fontsize="small", ha="center", va="center")
    axes.set_xlim(left, right)
    axes.locator_params("x", nbins=4)
    axes.spines[["top", "right"]].set_visible(False)


def _kind(tried: Tried, row: str) -> str:
    if not tried.refit.converged:
        return "did not converge"
    if tried.refit.is_worse:
        return "fits clearly worse"
    return "matters" if row in tried.matters_for else "does not matter"
