"""The movements between states, as arrows and as a matrix."""

from functools import partial

import numpy as np

from ...engine.lazy import Axes, Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.result import Result

_MOST_DRAWN = 6  # states, beyond which arrows cannot be followed
_MOST_NUMBERED = 12
_LEAST_ARROW = 0.01


def movement_chart(result: Result) -> Chart:
    """The chance that a survivor moves, for each pair of states."""
    states = result.labels("psi")
    chances = result.ranges("psi")[0].reshape(-1, len(states), len(states))
    caption = "The chance that a survivor of one state is in another on the next occasion"
    caption += f", averaged over the {len(chances)} cases in the summary." if len(chances) > 1 else "."
    caption += f" Moves under {_LEAST_ARROW} have no arrow." if len(states) <= _MOST_DRAWN else ""
    return Chart(
        "Movements", caption, partial(_draw, states, chances.mean(0)), 3.6 if len(states) <= _MOST_DRAWN else 5
    )


def _draw(states: tuple[str, ...], chances: np.ndarray, figure: Figure) -> None:
    panels = charts.panels(figure, 1 + (len(states) <= _MOST_DRAWN), 2)
    if len(panels) > 1:
        _arrows(panels[0], states, chances)
    axes = panels[-1]
    image = axes.imshow(chances, cmap="Blues", vmin=0, vmax=1)
    for (origin, goal), chance in np.ndenumerate(chances) if len(states) <= _MOST_NUMBERED else ():
        colour = "white" if chance > 0.55 else charts.INK
        axes.text(goal, origin, f"{chance:.2f}", ha="center", va="center", color=colour, fontsize="small")
    if len(states) > _MOST_NUMBERED:
        figure.colorbar(image, ax=axes)
    charts.name_ticks(axes, states, len(states))
    axes.set_yticks(range(len(states)), [charts.text(state) for state in states])
    axes.set(xlabel="to", ylabel="from")


def _arrows(axes: Axes, states: tuple[str, ...], chances: np.ndarray) -> None:
    angles = np.pi * (1 if len(states) == 2 else 0.5) - 2 * np.pi * np.arange(len(states)) / len(states)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    for (origin, goal), chance in np.ndenumerate(chances):
        if origin != goal and chance >= _LEAST_ARROW:
            style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.15", "shrinkA": 16, "shrinkB": 16}
            style |= {"linewidth": 0.6 + 7 * chance, "color": charts.colour(origin), "mutation_scale": 14}
            axes.annotate("", points[goal], points[origin], arrowprops=style)
    for number, (state, point) in enumerate(zip(states, points)):
        box = {"boxstyle": "round,pad=0.5", "facecolor": "white", "edgecolor": charts.colour(number), "linewidth": 2}
        axes.text(point[0], point[1], charts.text(state), ha="center", va="center", bbox=box)
    axes.set(xlim=(-1.4, 1.4), ylim=(points[:, 1].min() - 0.4, points[:, 1].max() + 0.4), aspect="equal")
    axes.axis("off")
