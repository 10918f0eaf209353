"""Project a counts fit forward, with parameter and process uncertainty, and measure the risk of losing it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...engine.lazy import Array, Figure
from ...engine.results import charts
from ...engine.results.analysis import AnalysisType, Findings, Question
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.thresholds import at_least, at_most
from ...engine.results.wording import per_cent, rounded
from ...engine.spec.choices import without_power
from ...engine.spec.options import POSITIVE, Option, number, several
from ...engine.spec.priors import CUSTOM
from ...engine.spec.settings import SEED
from ..common.advice import curve_parameters
from ..common.checks import Logs, ceiling_check
from ..common.covariates import future_growth
from ..common.curves import CURVES, VANISHING, curve_name, growth_rate
from ..common.figures import history
from ..common.findings import last_counted

_MAX_LOG = 200.0
_OPTIONS = (
    Option("threshold", "abundance at or below which the population is lost (default 1)", POSITIVE, 1.0, metavar="N"),
    Option("years", "how far to project (default 50)", number(1, 2000, whole=True), 50, metavar="N"),
    Option("recovery", "abundance at which it has recovered", POSITIVE, metavar="N"),
    Option(
        "harvest",
        "animals taken each year: one number, or one for each year",
        several(number(0)),
        (0.0,),
        metavar="N",
    ),
    Option("paths", "number of projections (default 20,000)", number(100, 10**6, whole=True), 20_000, metavar="N"),
    SEED,
)


class Outlook(NamedTuple):
    """Where each projected path starts, and how it moves.

    Attributes:
        year: The year of the last count, in which the paths have abundance `start`, (paths,) or (paths, sites).
        rate: From each path's log abundance to its mean growth, about which it varies by `sigma`.
        ceiling: The greatest log abundance.
        notes: Sentences for the reader on what the projection assumes, such as its ceiling.
    """

    year: int
    start: np.ndarray
    rate: Callable[[np.ndarray], Array]
    sigma: np.ndarray
    ceiling: float | np.ndarray = _MAX_LOG
    notes: tuple[str, ...] = ()

    def advance(self, abundance: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Next year's abundance, and the mean growth that led to it."""
        log_n = np.log(np.maximum(abundance, 1e-300))
        change = np.asarray(self.rate(log_n))
        log_n = np.minimum(log_n + change + self.sigma * rng.standard_normal(log_n.shape), self.ceiling)
        return np.where(abundance > 0, np.exp(log_n), 0.0), change


class Projectable(Protocol):
    """Paths that can be carried on year by year, as those of an `Outlook` can."""

    @property
    def year(self) -> int: ...

    @property
    def start(self) -> np.ndarray: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    def advance(self, abundance: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]: ...


# From a result, the draw chosen for each path, a generator, and any options of the model's own as keywords.
Outlooks = Callable[..., Projectable]


def fitted_rate(result: Result, chosen: np.ndarray) -> Callable[[np.ndarray], Array]:
    """The fitted curve at the chosen draws."""
    curve = result.options["curve"]
    return partial(growth_rate, curve, {name: result.pooled(name)[chosen] for name in CURVES[curve]})


def path_outlook(result: Result, chosen: np.ndarray, rng: np.random.Generator) -> Outlook:
    """Carry on a latent path from its last count."""
    last = last_counted(result)
    start, sigma = result.pooled("N")[chosen, last], result.pooled("sigma_process")[chosen]
    year, rate = result.data._year_of(result.labels("N")[last]), fitted_rate(result, chosen)
    if result.options.get("growth") and (push := future_growth(result, chosen, rng)):
        return Outlook(year, start, lambda log_n: rate(log_n) + push()[:, 0], sigma)
    return Outlook(year, start, rate, sigma)


def require_draws(result: Result) -> None:
    """Refuse a fit that has only estimates."""
    if not result.draws:
        raise InputError(
            f"A fit by --method {result.method} has no draws to project. Fit by NUTS or --method conjugate."
        )


def viability(
    outlook: Outlooks, points: Callable[[Result], np.ndarray], logs: Logs | None, *own: Option
) -> AnalysisType:
    """The analysis, for a model with this outlook, whose yearly data are plotted as these points.

    Args:
        logs: Gives the log abundances by which the ceiling of a growth curve is tested. None if the model has no curve.
        own: Further options, which are passed to the outlook.
    """
    about = "project a counts fit, and give the risk of falling to a threshold"
    return AnalysisType("viability", about, partial(_analyse, outlook, points, logs), (*_OPTIONS, *own))


class Projection(NamedTuple):
    """The paths by year, the measures of their risk, and the share that the curve wiped out from far above K."""

    by_year: pd.DataFrame
    measures: dict[str, float]
    overshot: float
    notes: tuple[str, ...]


def _analyse(
    outlook: Outlooks, points: Callable[[Result], np.ndarray], logs: Logs | None, question: Question
) -> Findings:
    result, options = question.result, question.options
    threshold, horizon, recovery, harvest = (options[name] for name in ("threshold", "years", "recovery", "harvest"))
    require_draws(result)
    if recovery is not None and recovery <= threshold:
        raise InputError(f"The recovery level {recovery:g} is not above the threshold {threshold:g}. Raise it.")
    if len(harvest) not in (1, horizon):
        raise InputError(f"harvest has {len(harvest)} values for {horizon} years. Give one, or one for each year.")
    by_year, measures, overshot, notes = _project(outlook, result, options)
    findings = Findings("Viability", [*_sentences(by_year, measures, options), *notes], {}, {})
    if logs and result.options["curve"] != "exponential" and not ceiling_check(result, logs(result)).passed:
        steady = _without_ceiling(question)
        other = _project(outlook, steady, options)
        by_year["risk_exponential"], measures["risk_exponential"] = other.by_year["risk"], other.measures["risk"]
        findings.sentences.insert(
            1,
            f"That is under the {curve_name(result.options['curve'])}. The data cannot rule out a steady decline, and "
            f"under the exponential curve, which has no ceiling, the chance is {per_cent(other.measures['risk'], 1)}.",
        )
        if not steady.run["converged"]:
            findings.converged = False
            findings.warnings.append("The refit with the exponential curve has not converged; do not rely on its risk.")
    if overshot >= 0.001:
        findings.warnings.append(
            f"In {per_cent(overshot, 1)} of the paths the population rose so far above K that the curve wiped it out "
            "in one year. That part of the risk comes from the curve's form; set it beside --curve beverton-holt."
        )
    findings.tables = {"projection": by_year, "risk": pd.Series(measures).rename_axis("measure").to_frame("value")}
    findings.charts = {
        "projection": Chart(
            "Projected abundance",
            "Median and central 95% of the projections.",
            partial(_projection, result, points(result), by_year, options),
        ),
        "risk": Chart(
            "Risk",
            "Left: the chance of having reached the threshold by each year. Right: of first doing so in it.",
            partial(_risk, by_year, result.options.get("curve", "")),
        ),
    }
    return findings


def _without_ceiling(question: Question) -> Result:
    """Refit with the exponential curve. Priors on the other curve's parameters, and presets, have no meaning there."""
    result = question.result
    options = result.options | {"curve": "exponential", "preset": None}
    options |= {"start": "free"} if "start" in options else {}
    dropped = curve_parameters(result)
    kept = {key: prior for key, prior in result.given.items() if without_power(key).partition("[")[0] not in dropped}
    return question.refit(
        [
            (
                result.data,
                options,
                {key: prior for key, prior in kept.items() if prior.family != CUSTOM or prior.custom is not None},
            )
        ]
    )[0]


def _project(outlook: Outlooks, result: Result, options: dict[str, Any]) -> Projection:
    """Each year the population grows along its curve, is perturbed, is harvested, and is then counted.

    The horizon and the harvest run from the series' last year. Any years between its last count and that are projected
    first, so that a fall to the threshold in them counts.
    """
    threshold, recovery, rng = options["threshold"], options["recovery"], np.random.default_rng(options["seed"])
    chosen = np.resize(rng.permutation(result.draw_count), options["paths"])
    shared = {option.name for option in _OPTIONS}
    ahead = outlook(result, chosen, rng, **{name: options[name] for name in options.keys() - shared})
    year, sizes = ahead.year, ahead.start
    uncounted = int(result.data.years[-1]) - year
    harvest = np.append(np.zeros(1 + uncounted), np.resize(options["harvest"], options["years"]))
    overshot, rows = np.zeros(len(chosen), bool), []
    lost, recovered = np.full((2, len(chosen)), np.inf)
    for step, taken in enumerate(harvest):
        if step:
            sizes, change = ahead.advance(sizes, rng)
            overshot |= (change <= np.log(VANISHING)).reshape(len(chosen), -1).any(1) & np.isinf(lost)
            # Sites give up the harvest in proportion to their size.
            shares = sizes / np.maximum(sizes.sum(1, keepdims=True), 1e-300) if sizes.ndim > 1 else 1.0
            sizes = np.maximum(sizes - taken * shares, 0.0)
        abundance = sizes.reshape(len(chosen), -1).sum(1)
        below = at_most(abundance, threshold)
        lost = np.minimum(lost, np.where(below, step, np.inf))
        if recovery:
            recovered = np.minimum(recovered, np.where(at_least(abundance, recovery), step, np.inf))
        rows.append([*np.quantile(abundance, [0.5, 0.025, 0.975]), np.mean(below), np.mean(lost <= step)])
    years = pd.RangeIndex(year, year + len(harvest), name="year")
    by_year = pd.DataFrame(rows, years, ["median", "lower", "upper", "below_threshold", "risk"])
    by_year["risk_se"] = np.sqrt(by_year["risk"] * (1 - by_year["risk"]) / len(chosen))
    return Projection(
        by_year, _measures(lost, recovered if recovery else None, len(harvest) - 1), overshot.mean(), ahead.notes
    )


def _measures(lost: np.ndarray, recovered: np.ndarray | None, horizon: int) -> dict[str, float]:
    """Times are in years from the last count, and NaN where they lie beyond the horizon."""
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


def _sentences(by_year: pd.DataFrame, measures: dict[str, float], options: dict[str, Any]) -> list[str]:
    last, end = by_year.iloc[-1], by_year.index[-1]
    taken = f", with a mean harvest of {rounded(np.mean(options['harvest']))} a year" if any(options["harvest"]) else ""
    risk = per_cent(measures["risk"], 1)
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
            f"{per_cent(measures['collapse_before_recovery'], 1)}; in {per_cent(measures['neither'], 1)} neither has "
            f"happened by {end}."
        )
    return lines


def _projection(
    result: Result, points: np.ndarray, by_year: pd.DataFrame, options: dict[str, Any], figure: Figure
) -> None:
    axes, floor = figure.subplots(), min(options["threshold"], by_year["median"].iloc[0]) / 2
    history(axes, result, points)
    charts.ribbon(
        axes, by_year.index, by_year[["median", "lower", "upper"]].clip(lower=floor / 2).to_numpy().T, series=1
    )
    for name, style in (("threshold", "--"), ("recovery", ":")):
        if options[name]:
            axes.axhline(options[name], color=charts.INK, linestyle=style, linewidth=1, label=name)
    axes.set(yscale="log")
    axes.set_ylim(bottom=min(floor, axes.get_ylim()[0]) if by_year["lower"].min() > floor else floor)
    charts.finish(axes, "year", "animals (log scale)", whole_x=True)


def _risk(by_year: pd.DataFrame, curve: str, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    both = "risk_exponential" in by_year
    left.plot(by_year.index, by_year["risk"], drawstyle="steps-post", label=curve if both else None, **charts.line(0))
    if both:
        left.plot(
            by_year.index, by_year["risk_exponential"], drawstyle="steps-post", label="exponential", **charts.line(1)
        )
    right.bar(by_year.index, np.diff(by_year["risk"], prepend=0), width=1, color=charts.colour(0))
    charts.finish(left, "year", "cumulative risk", whole_x=True, from_zero=True)
    charts.finish(right, "year", "chance of first reaching it", whole_x=True, from_zero=True)
