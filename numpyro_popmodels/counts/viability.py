"""Project a counts fit forward, with parameter and process uncertainty, and measure the risk of losing it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ..engine import charts
from ..engine.charts import Chart
from ..engine.result import Findings, Result
from ..engine.wording import rounded
from .curves import VANISHING, growth_rate
from .figures import history
from .findings import curve_values
from .layout import UNREGULATED
from .regressions import SHAPES, Transitions

_MAX_LOG = 200.0


def _starting_points(result: Result) -> tuple[int, np.ndarray]:
    """The last year and the draws of abundance in it."""
    if "N" in result.draws:
        return result.labels("N")[-1], result.pooled("N")[:, -1]
    last = np.flatnonzero(np.isfinite(result.data.counts))[-1]
    return int(result.data.years[last]), np.full(len(result.pooled("r")), result.data.counts[last])


def _dynamics(result: Result, chosen: np.ndarray, rng: np.random.Generator) -> tuple[Callable[[Any], Any], Any, Any]:
    """For each path: the growth rate as a function of log abundance, the process error, and the greatest log."""
    curve = result.options["curve"]
    if result.method == "conjugate" and curve in SHAPES:
        # The draws most at risk have no stable K, so project the regression's coefficients, drawn afresh.
        steps, shape = Transitions.of(result.data.counts), SHAPES[curve]
        (intercept, slope), sigma = steps.posterior(shape, rng, chosen.shape)

        def rate(log_n: np.ndarray) -> np.ndarray:
            return intercept + slope * (np.expm1(log_n - steps.pivot) if shape else log_n - steps.pivot)

        return rate, sigma, _MAX_LOG
    values = {name: own[:, 0] for name, own in curve_values(result, lambda name: result.pooled(name)[chosen]).items()}
    sigma = result.pooled("sigma" if "sigma" in result.draws else "sigma_process")[chosen]
    capped = result.model == "mark-resight" and result.options["preset"] == "nicolette2008"
    return partial(growth_rate, curve, values), sigma, np.log(values["K"]) if capped else _MAX_LOG


def _doubts(result: Result, overshot: float) -> list[str]:
    messages = []
    if UNREGULATED in result.run["warnings"] and result.method == "nuts":
        messages.append(
            "These projections level off at a K that the data do not show, so the risk to a declining population "
            "may be far too low. Set them beside those of --curve exponential."
        )
    if overshot >= 0.001:
        messages.append(
            f"In {overshot:.1%} of the paths the population rose so far above K that the curve wiped it out in one "
            "year. That part of the risk comes from the curve's form; set it beside --curve beverton-holt."
        )
    return messages


def viability(_: Any, result: Result, options: dict[str, Any]) -> Findings:
    """Each year the population grows along its curve, is perturbed, is harvested, and is then counted."""
    threshold, horizon, recovery, harvest = (options[name] for name in ("threshold", "years", "recovery", "harvest"))
    if not result.draws:
        raise InputError(
            f"A fit by --method {result.method} has no draws to project. Fit by NUTS or --method conjugate."
        )
    if recovery is not None and recovery <= threshold:
        raise InputError(f"The recovery level {recovery:g} is not above the threshold {threshold:g}. Raise it.")
    if len(harvest) not in (1, horizon):
        raise InputError(f"harvest has {len(harvest)} values for {horizon} years. Give one, or one for each year.")
    (year, start), rng = _starting_points(result), np.random.default_rng(options["seed"])
    chosen = np.resize(rng.permutation(len(start)), options["paths"])
    (rate, sigma, ceiling), overshot = _dynamics(result, chosen, rng), np.zeros(len(chosen), bool)
    abundance, rows = start[chosen], []
    lost, recovered = np.full((2, len(chosen)), np.inf)
    for step, taken in enumerate(np.append(0.0, np.resize(harvest, horizon))):
        if step:
            log_n = np.log(np.maximum(abundance, 1e-300))
            change = rate(log_n)
            overshot |= (change <= np.log(VANISHING)) & np.isinf(lost)
            log_n = np.minimum(log_n + change + sigma * rng.standard_normal(len(chosen)), ceiling)
            abundance = np.where(abundance > 0, np.maximum(np.exp(log_n) - taken, 0.0), 0.0)
        lost = np.minimum(lost, np.where(abundance <= threshold, step, np.inf))
        recovered = np.minimum(recovered, np.where(abundance >= (recovery or np.inf), step, np.inf))
        rows.append(
            [*np.quantile(abundance, [0.5, 0.025, 0.975]), np.mean(abundance <= threshold), np.mean(lost <= step)]
        )
    years = pd.RangeIndex(year, year + horizon + 1, name="year")
    by_year = pd.DataFrame(rows, years, ["median", "lower", "upper", "below_threshold", "risk"])
    by_year["risk_se"] = np.sqrt(by_year["risk"] * (1 - by_year["risk"]) / len(chosen))
    measures = _measures(lost, recovered if recovery else None, horizon)
    tables = {"projection": by_year, "risk": pd.Series(measures).rename_axis("measure").to_frame("value")}
    figures = {
        "projection": Chart(
            "Projected abundance",
            "Median and central 95% of the projections.",
            partial(_projection, result, by_year, options),
        ),
        "risk": Chart(
            "Risk",
            "Left: the chance of having reached the threshold by each year. Right: of first doing so in it.",
            partial(_risk, by_year),
        ),
    }
    return Findings("Viability", _story(by_year, measures, options), tables, figures, _doubts(result, overshot.mean()))


def _measures(lost: np.ndarray, recovered: np.ndarray | None, horizon: int) -> dict[str, float]:
    """Times are in years from the last of the fit, and NaN where they lie beyond the horizon."""
    median, soon = np.quantile(lost, [0.5, 0.05], method="inverted_cdf")
    measures = {
        "risk": np.isfinite(lost).mean(),
        "median_time": median,
        "time_to_5_percent_risk": soon,
        "mean_time_if_lost": lost[np.isfinite(lost)].mean() if np.isfinite(lost).any() else np.nan,
        "mean_time_censored": np.minimum(lost, horizon).mean(),
    }
    if recovered is not None:
        measures["collapse_before_recovery"] = np.mean(lost < recovered)
        measures["recovery_before_collapse"] = np.mean(recovered < lost)
        measures["neither"] = np.mean(np.isinf(lost) & np.isinf(recovered))
    return {name: float(value) if np.isfinite(value) else np.nan for name, value in measures.items()}


def _story(by_year: pd.DataFrame, measures: dict[str, float], options: dict[str, Any]) -> list[str]:
    last, end = by_year.iloc[-1], by_year.index[-1]
    taken = f", with a mean harvest of {rounded(np.mean(options['harvest']))} a year" if any(options["harvest"]) else ""
    risk = f"{measures['risk']:.1%}" if measures["risk"] >= 0.001 else "under 0.1%"
    median = "beyond the horizon" if np.isnan(measures["median_time"]) else f"{measures['median_time']:.0f} years"
    lines = [
        f"The chance of falling to {options['threshold']:,g} animals or fewer by {end} is {risk}{taken}.",
        f"The median time to get there is {median}.",
        f"In {end} the median projection is {rounded(last['median'])} (95% of them from {rounded(last['lower'])} to "
        f"{rounded(last['upper'])}).",
    ]
    if options["recovery"]:
        lines.append(
            f"The chance of that collapse before a recovery to {options['recovery']:,g} is "
            f"{measures['collapse_before_recovery']:.1%}; in {measures['neither']:.1%} neither has happened by {end}."
        )
    return lines


def _projection(result: Result, by_year: pd.DataFrame, options: dict[str, Any], figure: Any) -> None:
    axes, floor = figure.subplots(), min(options["threshold"], by_year["median"].iloc[0]) / 2
    history(axes, result)
    charts.ribbon(
        axes, by_year.index, by_year[["median", "lower", "upper"]].clip(lower=floor / 2).to_numpy().T, series=1
    )
    for name, style in (("threshold", "--"), ("recovery", ":")):
        if options[name]:
            axes.axhline(options[name], color=charts.INK, linestyle=style, linewidth=1, label=name)
    axes.set(yscale="log")
    axes.set_ylim(bottom=min(floor, axes.get_ylim()[0]) if by_year["lower"].min() > floor else floor)
    charts.finish(axes, "year", "animals (log scale)", whole_x=True)


def _risk(by_year: pd.DataFrame, figure: Any) -> None:
    left, right = figure.subplots(1, 2)
    left.plot(by_year.index, by_year["risk"], drawstyle="steps-post", **charts.line(0))
    right.bar(by_year.index, np.diff(by_year["risk"], prepend=0), width=1, color=charts.colour(0))
    charts.finish(left, "year", "cumulative risk", whole_x=True, from_zero=True)
    charts.finish(right, "year", "chance of first reaching it", whole_x=True, from_zero=True)
