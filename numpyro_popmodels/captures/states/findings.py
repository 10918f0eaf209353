"""The sentences, tables and figures that the models with states share."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.row_charts import name_times, rows_panel, with_constants_in_words
from ...engine.spec.settings import inflation_of
from ..common.findings import range_words
from ..common.goodness.contingency import assumptions_table
from .encounters import encounters_with_states
from .layout import StateLayout
from .scoring import forecasts, probable_states

_MOST_SERIES = 8


def states_table(result: Result, layout: StateLayout) -> pd.DataFrame:
    """Each animal's probable state on each occasion. Without ids, the animals that share a history share its rows."""
    data, paths = result.data, layout.paths
    chances, names = probable_states(result, layout), [*paths.states, paths.gone]
    shown = (paths.events > 0) | np.pad(paths.followed, ((0, 0), (1, 0))) | (chances[..., -1] == 1)
    shown = shown[:, : layout.periods]
    records = np.arange(len(data.counts)) if data.ids is None else data.of_id
    animal, t = np.nonzero(shown[records])
    record = records[animal]
    if data.ids is None:
        index = pd.Index(np.array(data._texts(), object)[record], name="history")
        known = {name: np.array([*labels, ""], object)[codes] for name, (labels, codes) in data.attributes.items()}
        columns = {"first_at": np.array(data.names, object), "animals": data.counts} | known | data.traits
        columns = {name: values[record] for name, values in columns.items()}
    else:
        index, columns = pd.Index(data.ids[animal], name="id"), {}
    kinds = np.array(["", *paths.all_kinds], object)
    columns |= {layout.period: t + 1, "observed": kinds[paths.events[record, t]]}
    columns["most_probable"] = np.array(names, object)[chances[record, t].argmax(1)]
    return pd.DataFrame(columns | {f"P({name})": chances[record, t, k] for k, name in enumerate(names)}, index)


def encounters_table(result: Result, layout: StateLayout) -> pd.DataFrame:
    """The marked animals met at the end of each step, in each way, with the number that the fit expects."""
    paths, counts = layout.paths, result.data.counts
    chances = forecasts(result, layout)[0] * paths.followed[..., None]
    kinds = paths.all_kinds
    happened = (paths.events[:, 1:, None] == 1 + np.arange(len(kinds))) & paths.followed[..., None]
    parts = {"observed": happened, "expected": chances, "variance": chances * (1 - chances)}
    index = pd.MultiIndex.from_product([range(1, paths.steps + 1), kinds], names=["interval", "met_as"])
    table = pd.DataFrame({name: np.tensordot(counts, each, 1).ravel() for name, each in parts.items()}, index)
    return table[table["expected"] > 0].reset_index("met_as")


def state_tables(result: Result, layout: StateLayout) -> dict[str, pd.DataFrame]:
    """The encounters, the probable states, and the contingency tests."""
    if not layout.paths.steps:
        return {}
    found = {"encounters": encounters_table(result, layout), "states": states_table(result, layout)}
    return found | assumptions_table(encounters_with_states(layout))


def state_figures(result: Result, layout: StateLayout, titles: Mapping[str, str]) -> dict[str, Chart]:
    """The rates that have these titles, and the fit."""
    found = {"rates": rates_chart(result, titles)}
    if layout.paths.steps:
        caption = "Marked animals met in or just after each interval (points), and the 95% range that the fit expects."
        found["fit"] = Chart("Goodness of fit", caption, partial(_fit, result, layout), 3.0)
    return found


def rates_chart(result: Result, titles: Mapping[str, str]) -> Chart:
    """A panel for each of the rates with these titles that the fit has."""

    def chart_of(own: Mapping[str, str]) -> Chart:
        return Chart("Rates", range_words(result), partial(_rates, result, own), charts.grid_height(len(own), 2, 2.3))

    return with_constants_in_words(result, {name: titles[name] for name in titles if name in result.axes}, chart_of)


def _rates(result: Result, titles: Mapping[str, str], figure: Figure) -> None:
    for axes, (name, title) in zip(charts.panels(figure, len(titles), 2), titles.items()):
        rows_panel(axes, result, name, f"{title} ({name})")
        axes.set_ylim(0, max(1.02, axes.get_ylim()[1]))
        axes.set_yticks(np.linspace(0, 1, 6))


def _fit(result: Result, layout: StateLayout, figure: Figure) -> None:
    axes, kinds = figure.subplots(), list(encounters_table(result, layout).groupby("met_as", sort=False))
    for number, (kind, rows) in enumerate(kinds):
        reach = 1.96 * np.sqrt(rows["variance"] * inflation_of(result.options))
        values = (rows["observed"], np.maximum(rows["expected"] - reach, 0), rows["expected"] + reach)
        charts.ranges(axes, rows.index, values, kind if len(kinds) <= _MOST_SERIES else None, number, len(kinds))
    charts.finish(axes, "interval", "animals", whole_x=True, from_zero=True)
    name_times(axes, result.data, range(1, layout.paths.steps + 1))
