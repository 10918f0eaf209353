"""The words, tables and figures of the models of visits to sites."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.nearby import Nearby
from ...engine.results.result import Result, once_per_result
from ...engine.results.summary import describe, wald_limits
from ...engine.results.wording import estimate
from ..common.maps import site_map
from ..data import Visits, season_labels
from .checks import sample_of_sites
from .layout import layout_of
from .scoring import Fitted, at_draws
from .variables import DETECTION

_MOST_SITE_DRAWS = 1_000_000  # sites × draws, over which the table of sites is averaged
_MOST_SITES_DRAWN = 150


@once_per_result
def site_states(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each site's state in each season, given the data."""
    layout = layout_of(result)
    nearby = Nearby.of(result, max(_MOST_SITE_DRAWS // layout.least.size, 20))
    with np.errstate(all="ignore"):
        means, variances = at_draws(Fitted.states, layout, nearby.values).swapaxes(0, 1)
    return nearby.centre(means), np.sqrt(nearby.centre(variances) + nearby.variance(means))


def site_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The table `sites`: for each that was surveyed, what was found, and its chance of being occupied or its number."""
    layout, (means, spreads) = layout_of(result), site_states(result)
    index = pd.Index(np.repeat(layout.sites, layout.seasons), name="site")
    columns = {"season": np.tile(season_labels(result.data.seasons), len(means))} if layout.seasons > 1 else {}
    columns["visits"] = layout.made.sum(2).ravel()
    if layout.is_counted:
        columns |= {"at_least": layout.least.astype(int).ravel(), "N": means.ravel(), "N_sd": spreads.ravel()}
    else:
        columns |= {"detections": layout.counts.sum(2).astype(int).ravel(), "occupied": means.ravel()}
    return {"sites": pd.DataFrame(columns, index)}


def latest(result: Result, name: str) -> str:
    """The row of a quantity in the last season."""
    return f"{name}[{result.labels(name)[-1]}]" if result.axes[name] else name


def constant_words(result: Result, meanings: dict[str, str]) -> list[str]:
    """A sentence for each of some rates that has one value, given the words that lead up to it."""
    constant = [name for name in meanings if name in result.axes and f"beta_{name}" not in result.axes]
    return [f"{meanings[name]} ({name}) is {estimate(result, name)}." for name in constant]


def trend_words(result: Result, subject: str) -> list[str]:
    """The trend over the seasons, if there are several."""
    if "trend" not in result.axes:
        return []
    seasons, change = result.data.seasons, estimate(result, "trend", "%")
    return [f"From season {seasons[0]} to {seasons[-1]}, the trend in {subject} is {change} a season."]


def data_figure(data: Visits) -> Chart:
    """The counts by site and visit."""

    def draw(figure: Figure) -> None:
        shown = np.unique(np.linspace(0, len(data.sites) - 1, 2000).astype(int))
        visits = [str(visit + 1) for visit in range(data.counts.shape[2])]
        columns = (
            [f"{season}: {visit}" for season in data.seasons for visit in visits] if len(data.seasons) > 1 else visits
        )
        axes = charts.cell_grid(
            figure, data.counts[shown].reshape(len(shown), -1), [data.sites[i] for i in shown], columns, "count"
        )
        axes.set(xlabel="season and visit" if len(data.seasons) > 1 else "visit", ylabel="site")

    caption = (
        "Each visit to each site. A visit is coloured if it found animals, grey if not, and white if it was not made."
    )
    return charts.as_read(caption, draw, 3.6)


def seasons_figure(result: Result, name: str, title: str, found: np.ndarray, found_words: str) -> dict[str, Chart]:
    """A quantity by season beside what was `found`, if there are several seasons."""

    def draw(figure: Figure) -> None:
        axes, at = figure.subplots(), np.arange(len(found))
        charts.ribbon(axes, at, result.ranges(name), "estimated")
        axes.plot(at, found, "o", color=charts.INK, markersize=4, label=found_words)
        charts.name_ticks(axes, result.data.seasons)
        charts.finish(axes, "season", title, from_zero=True)

    caption = f"The {title}, with its 95% interval."
    return {"seasons": Chart(f"{title.capitalize()} by season", caption, draw)} if len(found) > 1 else {}


def _plot_sites(result: Result, figure: Figure) -> None:
    axes, layout, (means, spreads) = figure.subplots(), layout_of(result), site_states(result)
    order = np.argsort(means[:, -1], kind="stable")
    shown = order[np.unique(np.linspace(0, len(order) - 1, _MOST_SITES_DRAWN).astype(int))]
    at, centre, least = np.arange(len(shown)), means[shown, -1], layout.least[shown, -1]
    if layout.is_counted:
        axes.bar(at, least, color="0.8", label="surely present")
        charts.ranges(
            axes, at, [centre, np.maximum(centre - spreads[shown, -1], least), centre + spreads[shown, -1]], "estimated"
        )
    else:
        axes.bar(at, centre * (least == 0), 1.0, color=charts.colour(1), label="never detected")
        axes.bar(at, least, 1.0, color=charts.colour(0), label="detected")
        axes.set_yticks(np.linspace(0, 1, 6))
    axes.set_xticks([])
    charts.finish(
        axes, "sites, in order", "animals" if layout.is_counted else "chance of being occupied", from_zero=True
    )


def site_figures(result: Result) -> dict[str, Chart]:
    """Each site's state in the last season: in order, and on a map."""
    layout = layout_of(result)
    title = "number of animals" if layout.is_counted else "chance of being occupied"
    caption = f"Each site's {title}, given its own visits" + ", with one standard deviation" * layout.is_counted
    caption += ", in the last season." if layout.seasons > 1 else "."
    coordinates = {
        name: each.take(result.data._surveyed, mode="clip") for name, each in layout.scope.coordinates().items()
    }
    top, found = None if layout.is_counted else 1.0, layout.least[:, -1] > 0
    on_map = site_map(coordinates, lambda: site_states(result)[0][:, -1], found, title, top)
    return {"sites": Chart("The sites", caption, partial(_plot_sites, result), 2.8)} | on_map


def visits_figure(result: Result, title: str, missed: Callable[[Fitted, np.ndarray], np.ndarray]) -> dict[str, Chart]:
    """The chance of finding something against the number of visits, for planning.

    Args:
        missed: From the fit, and the chance that one animal or site is missed on so many visits, to the one to draw.
    """

    def draw(figure: Figure) -> None:
        layout = layout_of(result)
        nearby, visits = Nearby.of(result, 400), np.arange(1, max(2 * layout.made.shape[2], 6) + 1)
        fitted = Fitted(layout, nearby.values, sample_of_sites(layout, 2000))
        p = np.broadcast_to(fitted.rate(DETECTION), (nearby.count, *fitted.made.shape))[:, fitted.made].mean(1)
        found = 1 - missed(fitted, (1 - p[:, None]) ** visits)
        rows = (
            describe(found)[2:] if result.draws else [found[0], *wald_limits(found[0], nearby.error(found), 0.0, 1.0)]
        )
        axes = figure.subplots()
        charts.ribbon(axes, visits, rows)
        axes.axvline(layout.made.sum() / layout.made.any(2).sum(), color=charts.INK, linestyle="--", linewidth=1)
        charts.finish(axes, "visits", "chance", whole_x=True)
        axes.set_ylim(0, 1.02)

    caption = f"The chance that {title} at least once, at the mean p. The dashed line is this survey's visits."
    return {"visits": Chart("How many visits are enough", caption, draw, 2.6)}
