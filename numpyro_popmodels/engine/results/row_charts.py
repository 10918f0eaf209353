"""Draw the rows of a quantity under their labels, with each distinct set of estimates once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..lazy import Axes
from ..spec.data import Data
from ..spec.formulas.regression import TIME
from . import charts
from .charts import Chart
from .labels import Label, labels_of, written
from .result import Result
from .wording import estimate, with_level_once

_MOST_NAMED = 8  # series, beyond which a legend would hide the panel
_MOST_COMPARED = 200


def distinct_series(labels: Sequence[Label], values: np.ndarray) -> list[tuple[str | None, np.ndarray]]:
    """Join the series, each (3, places) with NaN where it has none, whose estimates are the same.

    A joined series is named only by the variables on which it depends.
    """
    members, joined = list[list[Label]](), list[np.ndarray]()
    for label, own in zip(labels, values):
        place = next((i for i, other in enumerate(joined[:_MOST_COMPARED]) if _are_alike(own, other)), None)
        if place is None:
            members.append([label])
            joined.append(own)
        else:
            members[place].append(label)
            joined[place] = np.where(np.isnan(joined[place]), own, joined[place])
    return [(_common_name(own, labels), each) for own, each in zip(members, joined)]


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    both = np.isfinite(first[0] + second[0])
    return bool(both.any()) and np.allclose(first[:, both], second[:, both], rtol=1e-9, atol=0, equal_nan=True)


def _common_name(members: Sequence[Label], everyone: Sequence[Label]) -> str | None:
    parts = []
    for place, (variable, _) in enumerate(members[0]):
        values = list(dict.fromkeys(label[place][1] for label in members))
        if len(values) == 1 or len(values) < len({label[place][1] for label in everyone}):
            parts.append((variable, "/".join(values) if len(values) <= 3 else f"{values[0]} to {values[-1]}"))
    return written(parts) or None


def with_constants_in_words(
    result: Result, titles: Mapping[str, str], chart_of: Callable[[Mapping[str, str]], Chart]
) -> Chart:
    """The chart of the rates with these titles. In a report, a rate that is one number gets words and no panel."""
    whole, varying = chart_of(titles), {name: title for name, title in titles.items() if result.axes[name]}
    values = [f"{title} ({name}) is {estimate(result, name)}" for name, title in titles.items() if name not in varying]
    if not values:
        return whole
    words = with_level_once(f"Constant in this model: {'; '.join(values)}.")
    return replace(
        whole, in_report=replace(chart_of(varying), caption=f"{whole.caption} {words}") if varying else words
    )


def rows_panel(axes: Axes, result: Result, name: str, title: str) -> None:
    """A quantity along time, or else along its last index, with a series for each combination of the others."""
    labels, rows = labels_of(result, name), result.ranges(name).reshape(3, -1)
    variables = [variable for variable, _ in labels[0]]
    if len({len(label) for label in labels}) > 1 or not variables:
        labels, variables = [(("", written(label)),) for label in labels], ["constant" if not variables else "case"]
    across = variables.index(TIME) if TIME in variables else len(variables) - 1
    others = [label[:across] + label[across + 1 :] for label in labels]
    series = {label: place for place, label in enumerate(dict.fromkeys(others))}
    ticks = {value: place for place, value in enumerate(_in_order([label[across][1] for label in labels], others))}
    values = np.full((len(series), 3, len(ticks)), np.nan)
    values[[series[each] for each in others], :, [ticks[label[across][1]] for label in labels]] = rows.T
    shown = distinct_series(list(series), values)
    for number, (label, own) in enumerate(shown):
        at = np.flatnonzero(np.isfinite(own[0]))
        charts.ranges(axes, at, own[:, at], label if len(shown) <= _MOST_NAMED else None, number, len(shown))
    charts.name_ticks(axes, list(ticks), 12)
    axes.set_xlim(-0.5, len(ticks) - 0.5)
    charts.finish(axes, variables[across], title, from_zero=not charts.is_near_one(axes))


def _in_order(values: Sequence[str], series: Sequence[Label]) -> list[str]:
    """The distinct values, in an order that each series keeps, though it may have only some."""
    order: list[str] = []
    for label in dict.fromkeys(series):
        own = [value for value, each in zip(values, series) if each == label]
        for place, value in enumerate(own):
            if value not in order:
                later = next((order.index(each) for each in own[place:] if each in order), len(order))
                order.insert(later, value)
    return order


def name_times(axes: Axes, data: Data, numbers: Sequence[int]) -> None:
    """On an x axis of these occasions, which are counted from 1, show how the user's file names them."""
    shown = [data._spelt("", TIME, str(number))[1] for number in numbers]
    if shown != list(map(str, numbers)):
        step = -(-len(numbers) // _MOST_NAMED)
        axes.set_xticks(numbers[::step], list(map(charts.text, shown[::step])))
        axes.tick_params("x", labelrotation=45 * (max(map(len, shown)) > 4))
