"""One indicator for many series, as for the species of a monitoring scheme.

It is 1 in the first year. Each year it changes by the geometric mean of the changes in the series that span that year,
so a series may start late or end early. With groups, that mean is taken in each group, and then over the groups by
their weights, as in the Living Planet Index (McRae et al. 2017).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, how_many, listing, quoted
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.analysis import Findings
from ...engine.results.charts import Chart
from ...engine.results.wording import rounded
from ...tables.files import Source
from ...tables.reading import read_table
from ...tables.roles import Role
from ...tables.table import FileLayout
from ..common.course import Course
from .trend import CLASSES, class_tally, series_name

Labels = tuple[str, ...]

_GROUP = Role("group", "the group of species", ("group", "taxon", "realm", "guild"), ranked=True)
_WEIGHT = Role("weight", "the weight", ("weight", "weights", "weighting"), holds="amounts", erratic=True)
_DRAWS, _MOST_YEARS, _MOST_VALUES = 4000, 500, 100_000_000
_FEW_SERIES = 3
_MOST_LOG = 300.0


def series_index(labels: Sequence[Labels], by: Sequence[str]) -> pd.Index:
    """An index with a level for each by-column."""
    index = pd.MultiIndex.from_tuples(labels, names=by)
    return index if len(by) > 1 else index.get_level_values(0)


class Group(NamedTuple):
    """Series whose changes are averaged before they are weighed."""

    name: str
    weight: float


def read_groups(source: Source, by: Sequence[str]) -> dict[Labels, Group]:
    """Read a table with the by-columns, and a `group`, a `weight`, or both. Without groups, each series is one."""
    table = read_table(source, FileLayout())
    columns = [Role(f"by {name}").take(table, table.named(name)) for name in by]
    table.refuse(columns[-1], table.cells[columns].duplicated().to_numpy(), "occurs again. Keep one row for each")
    labels = list(zip(*(table.cells[column].astype(str) for column in columns)))
    group, weights = _GROUP.find(table), _WEIGHT.read_if_found(table)
    if group is None and weights is None:
        raise InputError(f"{table.name} has no column group or weight. Give one or both, beside {listing(by)}.")
    weights = np.ones(len(table)) if weights is None else weights
    if group is None:
        return {own: Group(", ".join(own), weight) for own, weight in zip(labels, weights)}
    codes, names = _GROUP.read(table), table.distinct(group)[1]
    is_uneven = weights != weights[np.unique(codes, return_index=True)[1]][codes]
    table.refuse(group, is_uneven, "has another weight in an earlier row. Give each group one weight")
    return {own: Group(names[code], weight) for own, code, weight in zip(labels, codes, weights)}


class _Member(NamedTuple):
    """A series: the years in which its changes end, and their means."""

    labels: Labels
    group: Group
    years: np.ndarray
    changes: np.ndarray


class Chain:
    """Gathers the series one at a time, keeping of their draws only the sums for each group and year."""

    def __init__(self, groups: Mapping[Labels, Group] | None, seed: int) -> None:
        self._groups, self._rng, self._members = groups, np.random.default_rng(seed), list[_Member]()
        self._sums: dict[tuple[Group, int], np.ndarray] = defaultdict(lambda: np.zeros(_DRAWS))

    def add(self, labels: Labels, course: Course) -> None:
        if self._groups is not None and labels not in self._groups:
            raise InputError(
                f"The weights have no row for {quoted(', '.join(labels))}. Add it, with 0 to leave it out."
            )
        if (group := Group("all", 1.0) if self._groups is None else self._groups[labels]).weight == 0:
            return
        for year, changes in zip(course.years[1:], np.diff(course.draws(_DRAWS, self._rng)).T):
            self._sums[group, year] += changes
        if len(self._sums) * _DRAWS > _MOST_VALUES:
            raise InputError("There are too many groups times years. Put series of one weight in one group.")
        self._members.append(_Member(labels, group, course.years[1:], np.diff(course.logs).mean(0)))

    def findings(self, by: Sequence[str], trends: pd.DataFrame) -> Findings:
        """The indicator, with the classes of these `trends` and the indicator without each series."""
        if not (members := self._members):
            raise InputError("Every series with a usable fit has a weight of zero. Correct the weights.")
        years = np.arange(min(each.years[0] for each in members) - 1, max(each.years[-1] for each in members) + 1)
        if len(years) > _MOST_YEARS:
            raise InputError(f"The series run from {years[0]} to {years[-1]}. Check that all count their years alike.")
        groups = {group: place for place, group in enumerate(dict.fromkeys(each.group for each in members))}
        sizes, sums = np.zeros((2, len(groups), len(years)))
        for member in members:
            cells = groups[member.group], member.years - years[0]
            sizes[cells] += 1
            sums[cells] += member.changes
        weights = np.array([group.weight for group in groups])[:, None]
        shares, changes = _shares(weights, sizes), np.zeros((_DRAWS, len(years)))
        for (group, year), own in self._sums.items():
            changes[:, year - years[0]] += shares[groups[group], year - years[0]] * own
        logs = changes.cumsum(1)
        table = pd.DataFrame(_limits(logs).T, pd.Index(years, name="year"), ["median", "lower", "upper"])
        table["series"] = np.append(sizes[:, 1].sum(), sizes.sum(0)[1:]).astype(int)
        # Each path without one series is set against the whole one, so that draws and their means give the same.
        whole, without = (shares * sums).sum(0), []
        for member in members:
            cells, fewer, less = (groups[member.group], member.years - years[0]), sizes.copy(), sums.copy()
            fewer[cells] -= 1
            less[cells] -= member.changes
            without.append(((_shares(weights, fewer) * less).sum(0) - whole).cumsum())
        paths = _exp(np.median(logs, 0) + np.array(without))
        index = series_index([each.labels for each in members], by)
        return _findings(table, _limits(logs @ _smoother(len(years))), pd.DataFrame(paths, index, years), trends)


def _shares(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The share that one series of each group has in each year's change, given how many series the groups have."""
    present = weights * (sizes > 0)
    return np.asarray(present / np.maximum(present.sum(0), 1e-300) / np.maximum(sizes, 1))


def _exp(logs: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG)))


def _limits(logs: np.ndarray) -> np.ndarray:
    return _exp(np.quantile(logs, [0.5, 0.025, 0.975], axis=0))


def _smoother(years: int) -> np.ndarray:
    """Whittaker's smoother, which penalises second differences. This penalty leaves about 0.3 parameters a year."""
    bends = np.diff(np.eye(years), 2, axis=0)
    return np.linalg.inv(np.eye(years) + 3.0 * bends.T @ bends)


def _findings(table: pd.DataFrame, smooth: np.ndarray, without: pd.DataFrame, trends: pd.DataFrame) -> Findings:
    (first, last), (median, lower, upper, _) = table.index[[0, -1]], table.iloc[-1]
    classes = trends["class"].value_counts().reindex(CLASSES, fill_value=0).rename_axis("class").to_frame("series")
    classes["share"] = classes["series"] / len(trends)
    sentences = [
        f"Over {len(without):,} series, the indicator for {last} is {rounded(median)} (95% interval {rounded(lower)} "
        f"to {rounded(upper)}), with {first} as 1.",
        "That interval is for these series, and has no part for those that were not surveyed.",
        class_tally(trends),
    ]
    ends = without[last].sort_values()
    if len(ends) > 1:
        low, high = (f"{rounded(ends.iloc[end])} without {series_name(ends.index[end])}" for end in (0, -1))
        sentences.append(f"With one series left out, the indicator for {last} runs from {low} to {high}.")
    warnings, few = [], min(_FEW_SERIES, len(without))
    if len(gaps := table.index[table["series"] == 0]):
        warnings.append(f"No series spans the change to {listing(gaps, 5)}, so the indicator was held level there.")
    if len(thin := table.index[1:][table["series"].iloc[1:].between(1, few - 1)]):
        warnings.append(
            f"In {how_many(len(thin), 'year')} from {thin[0]} to {thin[-1]} the change rests on under {few} series, "
            "and every later value inherits it. To start when more were counted, give --first."
        )
    smoothed = pd.DataFrame(smooth.T, table.index, ["median", "lower", "upper"])
    caption = "Points are the years, with 95% intervals; the line is smoothed. Bars are the series behind each change."
    figures = {
        "indicator": Chart("The indicator", caption, partial(_indicator, table, smoothed), 4.0),
        "classes": Chart("Classes of trend", "The share of the series in each.", partial(_classes, classes), 2.0),
        "left_out": Chart("Without each series", "The dark line has them all.", partial(_left_out, table, without)),
    }
    tables = {"indicator": table, "indicator_smoothed": smoothed, "indicator_classes": classes, "trend": trends}
    tables["indicator_without"] = ends.to_frame("last_value")
    return Findings("Indicator", sentences, tables, figures, warnings)


def _indicator(table: pd.DataFrame, smoothed: pd.DataFrame, figure: Figure) -> None:
    above, below = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    charts.ribbon(above, table.index, smoothed.to_numpy().T, series=1)
    charts.ranges(above, table.index, table.iloc[:, :3].to_numpy().T)
    above.axhline(1, color=charts.INK, linewidth=0.5)
    above.set_ylim(0, min(above.get_ylim()[1], 2.5 * table["median"].max()))
    charts.finish(above, "", "indicator")
    below.bar(table.index, table["series"], color=charts.colour(7))
    charts.finish(below, "year", "series", whole_x=True)


def _classes(classes: pd.DataFrame, figure: Figure) -> None:
    axes = figure.subplots()
    axes.barh(classes.index[::-1], 100 * classes["share"][::-1], color=charts.colour(0))
    charts.finish(axes, "per cent of the series")


def _left_out(table: pd.DataFrame, without: pd.DataFrame, figure: Figure) -> None:
    axes, ends = figure.subplots(), without.iloc[:, -1].to_numpy()
    axes.plot(table.index, without.to_numpy().T, color="0.75", linewidth=0.6)
    for series, place in enumerate(dict.fromkeys([ends.argmin(), ends.argmax()])):
        label = charts.text(f"without {series_name(without.index[place])}")
        axes.plot(table.index, without.iloc[place], label=label, **charts.line(series))
    axes.plot(table.index, table["median"], color=charts.INK)
    charts.finish(axes, "year", "indicator", whole_x=True, from_zero=True)
