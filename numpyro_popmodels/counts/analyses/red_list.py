"""The change in a population over three generations, against the categories of the IUCN Red List's criterion A."""

import math
from functools import partial

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.analysis import AnalysisType, Findings, Question
from ...engine.results.charts import Chart
from ...engine.results.summary import describe
from ...engine.results.thresholds import at_least, at_most, clear_of
from ...engine.results.wording import per_cent
from ...engine.spec.options import Option, number
from ...engine.spec.settings import SEED
from ..common.course import course_of
from ..common.curves import curve_name
from .viability import Outlooks, require_draws

# The least decline, in per cent, for each threatened category. A1 and A2 are for the past, and A4 for years that reach
# into the future. Only A1, for causes that are understood, reversible and over, has higher thresholds.
_DECLINES = {"A1": (90, 70, 50), "A2": (80, 50, 30), "A4": (80, 50, 30)}
_CATEGORIES = {"CR": "Critically Endangered", "EN": "Endangered", "VU": "Vulnerable", "LC or NT": "not threatened"}
_COLOURS = ("#D55E00", "#E69F00", "#F0E442", "#009E73")
_OPTIONS = (
    Option("generation_time", "the mean age of parents, in years", number(0, 200, above=True), metavar="YEARS"),
    Option("criterion", "A2 (default); or A1, if the causes have ceased", default="A2", choices=("A2", "A1")),
    SEED,
)
_LEAST_PATHS = 8000
_UNSTEADY = 10  # percentage points


def red_list(outlook: Outlooks) -> AnalysisType:
    """The analysis, for a model with this outlook."""
    about = "the change over three generations, and the chance of each Red List category"
    return AnalysisType("red-list", about, partial(_analyse, outlook), _OPTIONS)


def _at(years: np.ndarray, logs: np.ndarray, time: float) -> np.ndarray:
    before = min(int(time - years[0]), len(years) - 2)
    return logs[:, before] + (time - years[before]) * (logs[:, before + 1] - logs[:, before])


def _category(change: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The place of each change among the categories, the worst first. A decline that equals a threshold meets it."""
    return (~at_most(change[..., None], limits)).sum(-1)


def _verdict(criterion: str, chances: np.ndarray) -> list[str]:
    """The chance of being threatened, and then of each category.

    The likeliest category is named only if it is likelier than all the others together. Otherwise it could be "not
    threatened" for a population that probably is, since the threatened categories share their chance three ways.
    """
    names = list(_CATEGORIES.values())
    each = ", ".join(f"{code} {clear_of(100 * chance, (50,), 0)}%" for code, chance in zip(_CATEGORIES, chances))
    threatened = clear_of(100 * chances[:-1].sum(), (50,), 0)
    opening = f"Under criterion {criterion}, the chance that the population is threatened is {threatened}%."
    if chances.max() > 0.5:
        return [opening, f"The most probable category is {names[chances.argmax()]}: {each}."]
    middle = int(at_least(chances.cumsum(), 0.5).argmax())
    return [opening, f"No one category is more likely than not: {each}. It is probably {names[middle]} or worse."]


def _percent(change: float, limits: np.ndarray) -> str:
    """A change with its sign, and with enough decimals to show its category."""
    return f"{'+' if change >= 0 else ''}{clear_of(change, limits.tolist(), 1)}%"


def _analyse(outlook: Outlooks, question: Question) -> Findings:
    result, options = question.result, question.options
    if options["generation_time"] is None:
        raise InputError("Give the generation time in years, as --generation-time 9.9. It is the mean age of parents.")
    if result.data.step != "year":
        raise InputError(f"The criteria are in years, and one step here is {result.data.step}. Fit yearly counts.")
    require_draws(result)
    span, rng = max(3 * options["generation_time"], 10.0), np.random.default_rng(options["seed"])
    chosen = np.resize(np.arange(result.draw_count), max(result.draw_count, _LEAST_PATHS))
    ahead = outlook(result, chosen, rng)
    past = course_of(result)
    years, logs = past.years, past.logs[chosen % len(past.logs)]
    seen, abundance, later = ahead.year - years[0], ahead.start, []
    for _ in range(math.ceil(min(span - seen, 100) - 1e-9)):  # the criteria look at most a century ahead
        abundance = ahead.advance(abundance, rng)[0]
        later.append(np.log(np.maximum(abundance.reshape(len(chosen), -1).sum(1), 1e-300)))
    years, logs = np.arange(years[0], ahead.year + len(later) + 1), np.column_stack([logs, *later])
    span = min(span, years[-1] - years[0])
    start = max(ahead.year - span, years[0])
    change = 100 * np.expm1(_at(years, logs, start + span) - _at(years, logs, start))
    criterion = "A4" if later else options["criterion"]
    limits = -np.array(_DECLINES[criterion], float)
    chances = np.bincount(_category(change, limits), minlength=len(_CATEGORIES)) / len(change)
    categories = pd.DataFrame(
        {"change_from": [-100, *limits], "change_to": [*limits, np.inf], "probability": chances},
        pd.Index(list(_CATEGORIES), name="category"),
    )
    median, lower, upper = describe(change[:, None], kind="equal-tailed")[2:, 0]
    measures = {"median": median, "lower": lower, "upper": upper, "years": span, "from": start, "to": start + span}
    measures["years_projected"] = max(span - seen, 0.0)
    ends = [
        np.exp([_at(years, logs, max(end - back, years[0])) for back in range(3)]).mean(0)
        for end in (start, start + span)
    ]
    measures["median_of_three_year_means"] = steadier = 100 * np.median(ends[1] / ends[0] - 1)
    sentences = [
        *_verdict(criterion, chances),
        f"Over the {span:.3g} years from {start:.6g} to {start + span:.6g}, the population changes by "
        f"{_percent(median, limits)} (95% interval {_percent(lower, limits)} to {_percent(upper, limits)}).",
    ]
    if abs(steadier - median) > _UNSTEADY:
        sentences.append(
            f"That hangs on the two end years: between the three-year means that end in them it is {steadier:+.1f}%."
        )
    sentences += ahead.notes if later else ()
    sentences.append(
        "A category also takes an assessor's judgement: of whether these counts stand for the mature animals of the "
        "whole population, of the causes of any decline, and of the other criteria."
    )
    figures = {
        "change": Chart(
            "Change against the categories",
            "The probability of each change. Rises of over 100% are gathered at the right.",
            partial(_change, change, categories),
        ),
        "window": Chart(
            "The years assessed",
            "Median and central 95% of abundance. Shaded years are assessed; any in the second colour are projected.",
            partial(_window, years, logs, ahead.year, (start, start + span)),
        ),
    }
    tables = {"categories": categories, "change": pd.Series(measures).rename_axis("measure").to_frame("value")}
    findings = Findings("Red List criterion A", sentences, tables, figures)
    if later:
        dynamics = curve_name(result.options["curve"]) if "curve" in result.options else "fitted rates"
        warning = (
            f"The counts span only {seen} years, so the other {span - seen:.3g} are projected under the "
            f"{dynamics}. A change that is partly in the future is assessed under criterion A4."
        )
        if options["criterion"] == "A1":
            warning += " A1 is only for a decline that is past, so its higher thresholds do not apply."
        findings.warnings.append(warning)
    return findings


def _change(change: np.ndarray, categories: pd.DataFrame, figure: Figure) -> None:
    axes, edges = figure.subplots(), np.arange(-100, max(20, min(np.quantile(change, 0.995), 100) + 2), 2.0)
    bars = _category(change, edges[1:-1])  # each bar holds its upper edge, as a category does
    shares = np.bincount(bars, minlength=len(edges) - 1) / len(change)
    for colour, (name, row) in zip(_COLOURS, categories.iterrows()):
        low, high = row["change_from"], min(row["change_to"], edges[-1])
        axes.axvspan(low, high, color=colour, alpha=0.25, linewidth=0)
        words = f"{name}\n{per_cent(row['probability'])}"
        axes.text((low + high) / 2, 0.97, words, ha="center", va="top", transform=axes.get_xaxis_transform())
    axes.stairs(shares, edges, fill=True, color=charts.INK, alpha=0.6)
    axes.set(xlim=(-100, edges[-1]), ylim=(0, 1.25 * shares.max()), yticks=[])
    charts.finish(axes, "change (%)")


def _window(years: np.ndarray, logs: np.ndarray, last: int, window: tuple[float, float], figure: Figure) -> None:
    axes, rows = figure.subplots(), np.exp(np.quantile(logs, [0.5, 0.025, 0.975], axis=0))
    axes.axvspan(*window, color="0.93", linewidth=0)
    for series, part in enumerate((years <= last, years >= last)):
        charts.ribbon(axes, years[part], rows[:, part], series=series)
    axes.set_ylim(0, min(axes.get_ylim()[1], 3 * rows[0].max()))
    charts.finish(axes, "year", "animals", whole_x=True)
