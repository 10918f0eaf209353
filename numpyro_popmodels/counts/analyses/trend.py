"""The trend of a fit of counts over some years, in per cent a year, with the class that TRIM would give it."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, quoted
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.analysis import AnalysisType, Findings, Question
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.summary import describe, student_limits
from ...engine.results.wording import rounded
from ...engine.spec.options import Option
from ..common.course import Course, course_of
from ..common.layout import slope_weights
from ..common.site_totals import of_each_site, site_weights
from ..data import SiteCounts

CLASSES = ("strong increase", "moderate increase", "stable", "uncertain", "moderate decline", "steep decline")
CLASS_WORDS = (
    "A trend is a strong increase if its 95% interval lies above 5%, and a moderate one if above 0; a steep or a "
    "moderate decline likewise; stable if the interval holds 0 and lies within 5% of it; and otherwise uncertain."
)
PERIOD = (
    Option("first", "the first year of the trend (default: that of the first count)", str, metavar="YEAR"),
    Option("last", "its last year (default: that of the last count)", str, metavar="YEAR"),
)
_BY = Option("by", "a column of the sites, such as habitat: give a trend for each of its levels", str, metavar="COLUMN")
_STRONG = 5.0  # per cent a year
_MOST_LEVELS, _MOST_SENTENCES, _MOST_NAMED = 100, 12, 60


def trend_class(lower: float, upper: float) -> str:
    """The class of a trend with these 95% limits, in per cent a year."""
    if lower > 0:
        return "strong increase" if lower > _STRONG else "moderate increase"
    if upper < 0:
        return "steep decline" if upper < -_STRONG else "moderate decline"
    return "stable" if lower > -_STRONG and upper < _STRONG else "uncertain"


def trend_row(result: Result, course: Course) -> dict[str, Any]:
    """The least-squares slope of a fit's `course`, with its class."""
    data = result.data
    if data.step != "year":
        raise InputError(f"The classes are in per cent a year, and one step here is {data.step}. Fit yearly counts.")
    weights = slope_weights(np.ones(len(course.years), bool))
    trends = 100 * np.expm1(course.logs @ weights)
    _, error, centre, lower, upper = describe(trends[:, None])[:, 0]
    if course.roots is not None:
        error = (100 + centre) * np.linalg.norm(course.roots @ weights)
        limits = student_limits(centre, error, result.run.get("degrees_of_freedom", np.inf), -100.0, np.inf)
        lower, upper = map(float, limits)
    years = dict(zip(("first", "last"), data._times[course.years[[0, -1]] - data.years[0]].tolist()))
    return years | {"trend": centre, "sd": error, "lower": lower, "upper": upper, "class": trend_class(lower, upper)}


def _of_levels(question: Question, warnings: list[str]) -> Iterator[tuple[str, Result, Course]]:
    """Each level's course: the sum of its sites' own paths, or where there are none a fit to its sites alone."""
    result, data, column = question.result, question.result.data, question.options["by"]
    if not isinstance(data, SiteCounts):
        raise InputError("--by groups the sites of site-counts, and this fit has one series. Drop it.")
    values = of_each_site(data, column, _BY.flag)
    if len(levels := np.unique(values)) > _MOST_LEVELS:
        raise InputError(
            f"{quoted(column)} has {len(levels):,} values. Give a column of at most {_MOST_LEVELS} levels."
        )
    whole, weights = course_of(result), site_weights(data, result.options)
    for level in levels:
        name, rows = Option.write(level), values == level
        try:
            if result.draws and len(result.axes.get("N", ())) == 2 and weights[rows].any():
                totals = weights[rows] @ result.pooled("N")[:, rows][..., whole.years - data.years[0]]
                yield name, result, Course(whole.years, np.log(totals))
                continue
            (own,) = question.refit([(data._only(rows), result.options | {"base_year": None}, result.given)])
        except InputError as error:
            warnings.append(f"There is no trend for {column} {quoted(name)}. {error}")
            continue
        new = [each for each in own.run["warnings"] if each not in result.run["warnings"]]
        warnings += [f"Of {column} {quoted(name)}: {each}" for each in new]
        yield name, own, course_of(own)


def _analyse(question: Question) -> Findings:
    result, options, data, warnings = question.result, question.options, question.result.data, list[str]()
    period = {
        each.name: data.years[data._place_of(options[each.name], each.flag)] for each in PERIOD if options[each.name]
    }
    rows, converged = {"all": trend_row(result, whole := course_of(result).within(**period))}, True
    for name, own, course in _of_levels(question, warnings) if options["by"] else ():
        converged &= own.run["converged"]
        try:
            rows[name + " (level)" * (name == "all")] = trend_row(own, course.within(**period))
        except InputError as error:
            warnings.append(f"There is no trend for {options['by']} {quoted(name)}. {error}")
    if len(whole.logs) == 1 and whole.roots is None:
        warnings.append("This model takes the counts as exact, so their trend has no error. For one, fit state-space.")
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(options["by"] or "sites")
    sentences = [
        f"From {row['first']} to {row['last']}, the trend{f' for {name}' * (name != 'all')} is {trend_words(row)}."
        for name, row in list(rows.items())[:_MOST_SENTENCES]
    ]
    methods = f"A trend is the least-squares slope of log abundance on year. {CLASS_WORDS}"
    return Findings("Trend", sentences, {"trend": table}, trend_charts(table), warnings, converged, methods=methods)


def trend_words(row: Mapping[str, Any]) -> str:
    """A trend with its interval and its class."""
    centre, lower, upper = (rounded(row[name]) for name in ("trend", "lower", "upper"))
    return f'{centre}% a year (95% interval {lower}% to {upper}%), which is classed as "{row["class"]}"'


def series_name(label: str | tuple[str, ...]) -> str:
    return label if isinstance(label, str) else ", ".join(label)


def class_tally(table: pd.DataFrame) -> str:
    """How many of a table's trends are in each class."""
    counts = table["class"].value_counts()
    return f"The trends' classes are: {', '.join(f'{name} {counts[name]:,}' for name in CLASSES if name in counts)}."


def trend_charts(table: pd.DataFrame) -> dict[str, Chart]:
    """The trends of a table, against the limits of the classes."""
    caption = f"With 95% intervals, which the frame may cut. The grey band is within {_STRONG:g}% of no change."
    return {"trends": Chart("Trends", caption, partial(_trends, table), 1.2 + 0.15 * min(len(table), _MOST_NAMED))}


def _trends(table: pd.DataFrame, figure: Figure) -> None:
    axes, places = figure.subplots(), np.arange(len(table))
    axes.axvspan(-_STRONG, _STRONG, color="0.93", linewidth=0)
    axes.axvline(0, color=charts.INK, linewidth=0.5)
    axes.hlines(places, table["lower"], table["upper"], charts.colour(0))
    axes.plot(table["trend"], places, "o", color=charts.colour(0), markersize=3)
    named = places if len(table) <= _MOST_NAMED else places[:0]
    axes.set_yticks(named, [charts.text(series_name(each)) for each in table.index[named]], fontsize="x-small")
    reach = max(min(2 * table["trend"].abs().max(), 150), 30)
    axes.set(xlim=np.clip(axes.get_xlim(), -min(reach, 100), reach), ylim=(len(table) - 0.5, -0.5))
    charts.finish(axes, "per cent a year")


TREND = AnalysisType("trend", "give the per cent a year over some years, and its class", _analyse, (*PERIOD, _BY))
