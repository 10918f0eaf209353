"""The figure of captures as they were read."""

from functools import partial

import numpy as np

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ..data import Captures


def captures_figure(data: Captures) -> Chart:
    """The animals on each occasion, by what they were, at the occasion's place in time."""
    if data.summary == "frequencies":
        return charts.as_read("The animals that were caught each number of times.", partial(_plot_frequencies, data))
    if data.known_fates:
        return charts.as_read("The animals watched in each interval, and those that died.", partial(_plot, data))
    spacing = (
        "Sessions are set apart" if not data.intervals.all() else "The bars are spaced as the occasions are in time"
    )
    return charts.as_read(f"The animals met on each occasion. {spacing}.", partial(_plot, data))


def _layers(data: Captures) -> dict[str, np.ndarray]:
    """The parts of each occasion's bar, from the bottom up."""
    caught, counts = data.histories, data.counts
    is_first = caught & (caught.cumsum(1) == 1)
    dead = None if data.recovered is None else counts @ (data.recovered[:, None] == np.arange(data.occasions))
    if data.known_fates and dead is not None:
        return {"survived": counts @ caught - dead, "died": dead}
    if data.summary == "m-array":
        released_again = np.minimum(counts @ (caught & ~is_first), counts @ is_first)
        return {"others released": counts @ is_first - released_again, "recaptured": counts @ (caught & ~is_first)}
    if data.form == "states" and data.places is not None and len(data.regions) <= len(charts.COLOURS):
        return {state: counts @ (data.places == place) for place, state in enumerate(data.regions)}
    layers = {"new": counts @ is_first, "recaptured": counts @ (caught & ~is_first)}
    return layers if dead is None else layers | {"found dead before the next": dead}


def _plot_frequencies(data: Captures, figure: Figure) -> None:
    axes, animals = figure.subplots(), np.bincount(data.histories.sum(1), data.counts)[1:]
    axes.bar(np.arange(1, len(animals) + 1), animals, color=charts.colour(0))
    charts.finish(axes, "captures", "animals", whole_x=True)


def _plot(data: Captures, figure: Figure) -> None:
    axes, gaps = figure.subplots(), data.intervals
    gaps = gaps if gaps.all() else np.where(gaps > 0, 2.5, 1.0)
    at, below = np.append(0.0, gaps.cumsum()), np.zeros(data.occasions)
    width = max(0.8 * gaps.min(), at[-1] / 400)
    for series, (name, heights) in enumerate(each for each in _layers(data).items() if each[1].any()):
        # One outline for each part is far quicker to draw than a patch for each bar.
        edges = np.column_stack([at - width / 2, at + width / 2]).ravel()
        top, bottom = (np.column_stack([each, 0 * each]).ravel()[:-1] for each in (below + heights, below))
        axes.stairs(top, edges, baseline=bottom, fill=True, color=charts.colour(series), label=charts.text(name))
        below = below + heights
    labels = tuple(map(str, data.labels or range(1, data.occasions + 1)))
    room = 70 // (max(map(len, labels)) + 2)
    apart = gaps.min() * np.ceil(at[-1] / max(room, 3) / gaps.min())
    shown = np.unique(np.floor(at / apart + 1e-9), return_index=True)[1]
    axes.set_xticks(at[shown], [charts.text(labels[place]) for place in shown], fontsize="small")
    charts.finish(axes, "occasion", "animals", from_zero=True)
