"""Figures that suit any posterior: priors, traces, autocorrelation and Geweke's z."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..lazy import Axes, Figure
from ..results import charts
from ..results.charts import Chart
from ..results.result import Result
from ..spec.choices import without_power
from ..spec.parameters import row_names
from ..spec.priors import Prior
from .coda import autocorrelation, geweke

_MOST_PANELS = 12


def check_charts(result: Result, names: str | Sequence[str] | None = None) -> dict[str, Chart]:
    """The checks on the named quantities, or on a few elements of each sampled parameter."""
    columns = _some_of_each(result.columns(names), _MOST_PANELS if names is None else 60)
    if not columns:
        return {}

    def each(draw: Callable[[Axes, str, np.ndarray], None], x: str) -> Callable[[Figure], None]:
        def draw_all(figure: Figure) -> None:
            for axes, (name, chains) in zip(charts.panels(figure, len(columns)), columns.items()):
                draw(axes, name, chains)
                axes.set_title(charts.text(name), fontsize="medium")
                axes.locator_params(nbins=4)
                charts.finish(axes)
            if x:
                figure.supxlabel(x, fontsize="medium")

        return draw_all

    def against_prior(axes: Axes, name: str, chains: np.ndarray) -> None:
        edges = charts.histogram(axes, chains.ravel())
        if prior := plottable_prior(result, name):
            reach = edges[-1] - edges[0]
            low, high = prior.support()
            grid = np.linspace(max(edges[0] - reach / 2, low), min(edges[-1] + reach / 2, high), 120)
            top = axes.get_ylim()[1]
            axes.plot((grid[1:] + grid[:-1]) / 2, np.diff(prior.cdf(grid)) / np.diff(grid), "--", color=charts.INK)
            axes.set_ylim(0, 1.2 * top)

    height = charts.grid_height(len(columns), each=1.6)
    return {
        "priors": Chart(
            "Prior and posterior",
            "Posterior (shaded) and prior (dashed). Where they match, the data have said little.",
            each(against_prior, ""),
            height,
        ),
        "trace": Chart("Traces", "The chains should overlap, with no drift.", each(_trace, "draw"), height),
        "autocorrelation": Chart(
            "Autocorrelation", "For each chain; it should soon fall to zero.", each(_autocorrelation, "lag"), height
        ),
        "geweke": Chart(
            "Geweke's z",
            "Each chain's start against its end, as more of the start is dropped. About one point in twenty "
            "should lie outside the lines.",
            each(_geweke, "draws dropped"),
            height,
        ),
    }


def _some_of_each(columns: dict[str, np.ndarray], most: int) -> dict[str, np.ndarray]:
    """Keep every parameter's first element, then every second, and so on, in their own order."""
    runs = itertools.groupby(columns, key=lambda row: row.partition("[")[0])
    place = {row: number for _, rows in runs for number, row in enumerate(rows)}
    kept = set(sorted(columns, key=place.__getitem__)[:most])
    return {row: draws for row, draws in columns.items() if row in kept}


def plottable_prior(result: Result, row: str) -> Prior | None:
    """The prior of one row of the summary, if it is a plain distribution of one number that is beyond doubt."""
    by_key = {without_power(key): prior for key, prior in result.priors.items()}
    name = row.partition("[")[0]
    partial = any(key.startswith(f"{name}[") and key.count(",") < row.count(",") for key in by_key)
    prior = by_key.get(row) or (None if partial else by_key.get(name))
    if prior is None or row not in row_names(name, result.axes[name]):
        return None
    place = row_names(name, result.axes[name]).index(row)
    shape = tuple(len(axis.labels) for axis in result.axes[name])
    if prior.family == "Dirichlet" and not any(key.startswith(f"{name}[") for key in by_key):
        weights = np.broadcast_to(prior.args[0], shape)
        prior = replace(prior, family="Beta", args=(weights, weights.sum(-1, keepdims=True) - weights))
    if not prior.is_continuous:
        return None
    return replace(prior, args=tuple(float(np.broadcast_to(argument, shape).flat[place]) for argument in prior.args))


def _trace(axes: Axes, _: str, chains: np.ndarray) -> None:
    shown = np.arange(0, chains.shape[1], -(-chains.shape[1] // 500))
    for number, chain in enumerate(chains):
        axes.plot(shown, chain[shown], color=charts.colour(number), linewidth=0.4, alpha=0.7)


def _autocorrelation(axes: Axes, _: str, chains: np.ndarray) -> None:
    for number, chain in enumerate(chains):
        axes.plot(autocorrelation(chain, 30), color=charts.colour(number), linewidth=0.8)
    axes.axhline(0, color=charts.INK, linewidth=0.5)


def _geweke(axes: Axes, _: str, chains: np.ndarray) -> None:
    dropped = np.linspace(0, chains.shape[1] // 2, 10).astype(int)
    for number, chain in enumerate(chains.astype(float)):
        axes.plot(dropped, [geweke(chain[first:]) for first in dropped], ".", color=charts.colour(number))
    for limit in (-1.96, 1.96):
        axes.axhline(limit, color=charts.INK, linestyle="--", linewidth=0.7)
