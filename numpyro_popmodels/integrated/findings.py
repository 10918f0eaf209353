"""The answer of an integrated fit, in words and in figures."""

from functools import partial

import numpy as np

from ..counts.common.figures import history
from ..counts.common.findings import last_counted, per
from ..distributions.algorithms.life_cycle import VitalRates
from ..engine.lazy import Axes, Figure
from ..engine.results import charts
from ..engine.results.charts import Chart
from ..engine.results.result import Result
from ..engine.results.summary import describe
from ..engine.results.wording import estimate, rounded
from .contributions import WORDS, contribution_charts, contribution_words
from .data import AGES, Demography
from .layout import AGE, VITAL_RATES
from .scoring import Drawn, is_free

_DRAWS = 2000
_MOST_STAGES = 6  # that the life cycle shows one by one
_UNITS = {"fecundity": " young for each female", "immigration": " for each female"}


def _mean_rates(drawn: Drawn) -> VitalRates:
    """The posterior median of each vital rate's mean over the years."""
    return VitalRates(*(np.median(each[:, :-1].mean(1)) for each in drawn.vital))


def sentences(result: Result) -> list[str]:
    """The number of females and its trend, the rates, and which of them drove the changes."""
    data, drawn = result.data, Drawn.of(result, _DRAWS)
    last, means = result.labels("N")[last_counted(result)], _mean_rates(drawn)
    lines = [
        f"In {last} there were about {estimate(result, f'N[{last}]')} breeding females.",
        f"From the first count to the last, the trend is {estimate(result, 'trend', '%')} {per(data.step)}.",
    ]
    for name in (name for name in VITAL_RATES if name in drawn.rates):
        is_plain, symbol = not result.axes[name], f", {name}," * (name != WORDS[name])
        value = estimate(result, name) if is_plain else f"on average {rounded(getattr(means, name))}"
        lines.append(f"{WORDS[name].capitalize()}{symbol} is {value}{_UNITS.get(name, '')}.")
    if is_free(result, "immigration"):
        lines.append(
            "Immigration is not observed. It is only what the other rates leave unexplained, so it also takes up any "
            "bias in them."
        )
    if data.releases is not None and not data.recoveries:
        lines.append("Survival is apparent survival: an animal that leaves for good counts as dead.")
    return lines + contribution_words(result)


def review(result: Result) -> list[str]:
    """Warn of rates that no data of their own inform, if there are several to trade off against each other."""
    unseen = [rate for rate in result.data._uninformed if is_free(result, rate)]
    if len(unseen) < 2:
        return []
    return [
        f"No marks or broods tell {' or '.join(unseen)}, and the counts tell only their joint effect. How that is "
        "split among them comes from their priors. Add those data, or give priors from other studies."
    ]


def figures(result: Result) -> dict[str, Chart]:
    """The counts against the fitted numbers, each rate by year, the life cycle, and the causes of change."""
    drawn = Drawn.of(result, _DRAWS)
    return {
        "abundance": Chart(
            "Breeding females",
            "Points are the counts. The line and band are the median and 95% interval of the true number.",
            partial(_abundance, result),
        ),
        "rates": Chart(
            "The rates by year",
            "Medians and 95% intervals, with the young observed for each brood. Survival is to the next year.",
            partial(_rates, drawn),
            charts.grid_height(len(drawn.rates) + 1),
        ),
        "life_cycle": Chart(
            "The life cycle",
            "Females just before breeding. Each arrow has the females of next year for each of this year, on average.",
            partial(_life_cycle, _mean_rates(drawn), result.options["first_breeding"]),
            2.6,
        ),
    } | contribution_charts(result)


def _abundance(result: Result, figure: Figure) -> None:
    history(axes := figure.subplots(), result, result.data.counts)
    charts.finish(axes, result.data._axis_title, "females", whole_x=True, from_zero=True)


def _rates(drawn: Drawn, figure: Figure) -> None:
    layout, data = drawn.layout, drawn.layout.data
    *panels, last = charts.panels(figure, len(drawn.rates) + 1)
    for axes, (name, values) in zip(panels, drawn.rates.items()):
        used, by_age = layout.used[name], name in layout.regressions and AGE in layout.regressions[name].variables
        for age in range(1 + by_age):
            charts.band(axes, data.years[used], values[:, age, used], AGES[age] if by_age else None, age)
        if name == "fecundity":
            axes.plot(data.years, _young_per_brood(data), "o", color=charts.INK, markersize=3)
        _finish(axes, name)
    charts.ribbon(last, data.years[:-1], describe(drawn.numbers[:, 1:] / drawn.numbers[:, :-1])[2:])
    last.axhline(1, color=charts.INK, linewidth=0.5)
    _finish(last, "lambda", from_zero=False)


def _young_per_brood(data: Demography) -> np.ndarray:
    return data.young / np.where(data._monitored, data.broods, np.nan)


def _finish(axes: Axes, title: str, from_zero: bool = True) -> None:
    axes.locator_params("x", nbins=4)
    axes.set_ylim(top=1.1 * axes.get_ylim()[1])
    charts.finish(axes, "", title, whole_x=True, from_zero=from_zero)


def _life_cycle(rates: VitalRates, first_breeding: int, figure: Figure) -> None:
    stages = [f"age {age}" for age in range(1, first_breeding)]
    if len(stages) >= _MOST_STAGES:
        stages = [stages[0], f"ages 2 to {first_breeding - 2}", stages[-1]]
    stages = [*stages, "breeders"] if stages else ["breeders\nof age 1", "older\nbreeders"]
    axes, last = figure.subplots(), len(stages) - 1

    def arrow(
        start: tuple[float, float], end: tuple[float, float], bend: float, words: str, at: tuple[float, float]
    ) -> None:
        style = {"arrowstyle": "-|>", "color": charts.INK, "connectionstyle": f"arc3,rad={bend}"}
        axes.annotate("", end, start, arrowprops=style)
        axes.text(*at, words, ha="center", va="center", fontsize="small")

    box = {"boxstyle": "round,pad=0.5", "facecolor": charts.colour(5), "edgecolor": "none"}
    for place, stage in enumerate(stages):
        axes.text(place, 0, stage, ha="center", va="center", bbox=box)
    for place in range(last):
        arrow((place + 0.3, 0), (place + 0.7, 0), 0, f"{rates.phi_adult:.2f}", (place + 0.5, -0.15))
    births = f"fecundity/2 × phi_young = {rates.yearlings:.2f}"
    arrow((last, 0.25), (0, 0.25), 0.15, births, (last / 2, 0.75))
    arrow((last + 0.07, -0.25), (last - 0.07, -0.25), -1.2, f"phi_adult = {rates.phi_adult:.2f}", (last, -0.58))
    if first_breeding == 1:
        arrow((0.07, -0.25), (-0.07, -0.25), -1.2, f"{rates.yearlings:.2f}", (0, -0.58))
    if rates.immigration:
        arrow((last + 0.7, 0), (last + 0.3, 0), 0, f"immigration\n{rates.immigration:.2f}", (last + 0.55, 0.3))
    axes.set(xlim=(-0.5, last + 0.9), ylim=(-0.75, 0.9))
    axes.set_axis_off()


def data_figure(data: Demography) -> Chart:
    """The three kinds of data, year by year."""
    caption = "The counts, the young for each brood, and the marked animals released."
    return charts.as_read(caption, partial(_plot_data, data), 2.4)


def _plot_data(data: Demography, figure: Figure) -> None:
    counts, breeding, marks = figure.subplots(1, 3, sharex=True)
    counts.plot(data.years, data.counts, "o", color=charts.colour(0), markersize=4)
    breeding.plot(data.years, _young_per_brood(data), "o", color=charts.colour(0), markersize=4)
    for age, (name, released) in enumerate(zip(AGES, data._released)):
        marks.bar(data.years, released, bottom=data._released[:age].sum(0), color=charts.colour(age), label=name)
    for axes, title in ((counts, "count"), (breeding, "young for each brood"), (marks, "released")):
        _finish(axes, title)
