"""Project a stock under constant catches, constant harvest rates or a harvest rule, and give next year's advice."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...engine.lazy import Figure
from ...engine.results import charts
from ...engine.results.analysis import AnalysisType, Findings, Question, Top, with_headings
from ...engine.results.charts import Chart
from ...engine.results.result import Result, evenly
from ...engine.results.wording import per_cent, rounded
from ...engine.spec.options import Option, number, settle, several
from ...engine.spec.settings import SEED
from ..catches import catch_draws
from ..knowledge import is_catch_only
from ..production import multiplier
from ..status import is_overfished, is_overfishing, shape_draws
from .harvest_rule import advise, share_of_hmsy

PATHS = 20_000
_QUANTILES = (0.5, 0.025, 0.975)
_HEALTHY = "B at or above Bmsy and H at or below Hmsy"

OPTIONS = (
    Option("catches", "the catches to try (default: 0 to 1.5 times the last)", several(number(0)), metavar="0,10000"),
    Option("harvest_ratios", "harvest rates to try, as multiples of Hmsy", several(number(0, 20)), metavar="0,0.75,1"),
    Option("rule", "a harvest rule to give advice by", choices=("ices",)),
    Option("interim_catch", "the catch in the year between the data and the advice", number(0), metavar="CATCH"),
    Option("years", "how far to project (default 15)", number(1, 500, whole=True), 15, metavar="N"),
    SEED,
)


class Stock(NamedTuple):
    """Each path's biomass at the start of a year, with its parameters."""

    biomass: np.ndarray
    capacity: np.ndarray
    r: np.ndarray
    shape: np.ndarray
    sigma: np.ndarray
    bmsy: np.ndarray
    hmsy: np.ndarray

    @property
    def level(self) -> np.ndarray:
        """Each path's biomass relative to Bmsy."""
        return self.biomass / self.bmsy

    @property
    def catch_at_hmsy(self) -> np.ndarray:
        """What the harvest rate that gives MSY would take this year."""
        return self.hmsy * self.biomass

    def harvest_ratio(self, catch: np.ndarray | float) -> np.ndarray:
        """H/Hmsy under a catch. It is infinite for a stock that has collapsed."""
        return np.divide(catch, self.catch_at_hmsy, out=np.full(len(self.r), np.inf), where=self.biomass > 0)

    def after(self, catch: np.ndarray | float, rng: np.random.Generator) -> "Stock":
        """The stock a year later, after this catch. One that cannot yield the catch collapses for good."""
        log_p = np.log(np.maximum(self.biomass / self.capacity, 1e-100))
        factor = np.maximum(multiplier(log_p, catch / self.capacity, self.r, self.shape), 0)
        return self._replace(biomass=self.biomass * factor * np.exp(self.sigma * rng.standard_normal(len(self.r))))


def at_advice(result: Result, paths: int, interim: float | None, rng: np.random.Generator) -> tuple[int, Stock]:
    """The first year whose catch is still to be chosen, and the stock at its start."""
    data = result.data
    chosen = evenly(result, paths) if paths < result.draw_count else np.arange(paths) % result.draw_count
    capacity, r, sigma, bmsy, hmsy = (
        result.pooled(name)[chosen] for name in ("K", "r", "sigma_process", "Bmsy", "Hmsy")
    )
    shape = np.broadcast_to(shape_draws(result), result.draw_count)[chosen]
    stock, year = Stock(result.pooled("B")[chosen, -1], capacity, r, shape, sigma, bmsy, hmsy), int(data.years[-1]) + 1
    taken = catch_draws(result)[chosen, -1]
    # If the last year has an index and no catch, that is the interim year.
    fills_last = interim is not None and bool(np.isnan(data.catch[-1]))
    if "_log_P" in result.draws:  # an index late in the last year has seen the next one's start
        biomass = capacity * np.exp(result.pooled("_log_P")[chosen, -1])
        stock = stock._replace(biomass=np.maximum(biomass + (taken - interim if fills_last else 0.0), 0.0))
    else:
        stock = stock.after(interim if fills_last and interim is not None else taken, rng)
    return (year, stock) if interim is None or fills_last else (year + 1, stock.after(interim, rng))


def _by_rule(stock: Stock) -> np.ndarray:
    """The rule's catch in a year after that of the advice. Each path is taken to have been assessed without error."""
    return share_of_hmsy(stock.level) * stock.catch_at_hmsy


def _policies(options: dict[str, Any], last: float) -> dict[float | str, Callable[[Stock], np.ndarray]]:
    """For each scenario, the catch that it takes from a stock."""
    catches = options["catches"] or ()
    if not (catches or options["harvest_ratios"] or options["rule"]):
        catches = [float(f"{last * share:.3g}") for share in np.arange(0, 1.6, 0.25)]

    def at_ratio(ratio: float, stock: Stock) -> np.ndarray:
        return ratio * stock.catch_at_hmsy

    def constant(catch: float, stock: Stock) -> np.ndarray:
        return np.full(len(stock.r), catch)

    found: dict[float | str, Callable[[Stock], np.ndarray]] = {catch: partial(constant, catch) for catch in catches}
    found |= {_ratio_name(ratio): partial(at_ratio, ratio) for ratio in options["harvest_ratios"] or ()}
    found |= {options["rule"]: _by_rule} if options["rule"] else {}
    if len(found) > 100:
        raise InputError(f"{len(found)} catches are too many to project. Give at most 100.")
    return found


def project(result: Result, year: int, start: Stock, options: dict[str, Any], rng: np.random.Generator) -> Findings:
    """Project the stock from the `start` of a year under each scenario, and give advice. `result` gives the past."""
    last = result.data._last_catch or np.median(result.pooled("MSY"))
    policies, years, rows, advice = _policies(options, last), year + np.arange(options["years"]), {}, {}
    by_rule, data = advise(start.level, start.catch_at_hmsy), result.data
    for name, policy in policies.items():
        stock, luck = start, copy.deepcopy(rng)  # the same for every scenario, so that they compare cleanly
        middle, lower, upper = np.quantile(by_rule.catches if policy is _by_rule else policy(stock), _QUANTILES)
        advice[name] = (year, by_rule.catch if policy is _by_rule else middle, middle, lower, upper)
        for each in years:
            catch = np.full(len(stock.r), by_rule.catch) if policy is _by_rule and each == year else policy(stock)
            healthy, sustainable = ~is_overfished(stock.level), ~is_overfishing(stock.harvest_ratio(catch))
            chances = map(np.mean, (healthy & sustainable, healthy, sustainable, stock.biomass == 0))
            levels = np.quantile(stock.level, _QUANTILES)
            rows[name, each] = (*levels, *chances, np.median(catch))
            stock = stock.after(catch, luck)
    catches = [name for name in policies if not isinstance(name, str)]
    only_catches, labels = len(catches) == len(policies), {name: _label(name) for name in policies}
    keys = list(rows) if only_catches else [(labels[name], each) for name, each in rows]
    index = pd.MultiIndex.from_tuples(keys, names=["catch" if only_catches else "scenario", "year"])
    columns = ["B_Bmsy", "lower", "upper", "healthy", "above_Bmsy", "below_Hmsy", "collapsed", "median_catch"]
    paths = pd.DataFrame(list(rows.values()), index, columns)
    healthy, medians = (
        pd.DataFrame(paths[name].to_numpy().reshape(len(policies), -1).T, pd.Index(years, name="year"), labels.values())
        for name in ("healthy", "B_Bmsy")
    )
    tables, sentences = {"probabilities": healthy, "projection": paths.iloc[:, : -1 if only_catches else None]}, []
    if not only_catches:
        names = pd.Index(labels.values(), name="scenario")
        advised = pd.DataFrame(list(advice.values()), names, ["year", "catch", "median", "lower", "upper"])
        tables = {"advice": with_headings(advised, {"catch": data._titled("catch")})} | tables
        sentences += [by_rule.words(year, data._unit)] if options["rule"] else []
        for name in reversed(dict.fromkeys(map(_ratio_name, options["harvest_ratios"] or ()))):
            middle, lower, upper = (rounded(each) + data._unit for each in advice[name][2:])
            sentences.append(
                f"At a harvest rate of {name.removeprefix('1 ')}, the catch in {year} is {middle} (95% interval "
                f"{lower} to {upper})."
            )
    if catches:
        safe = [catch for catch in catches if healthy[labels[catch]].iloc[-1] >= 0.5]
        sentences.append(
            f"The largest catch tried that gives at least even odds of {_HEALTHY} in {years[-1]} is "
            f"{rounded(max(safe))}{data._unit} ({per_cent(healthy[labels[max(safe)]].iloc[-1])})."
            if safe
            else f"None of these catches gives even odds of {_HEALTHY} in {years[-1]}."
        )
    if options["interim_catch"] is not None:
        sentences.append(
            f"The projections follow a catch of {rounded(options['interim_catch'])}{data._unit} in {year - 1}."
        )
    if options["rule"] and len(years) > 1:
        sentences.append(
            f"After {year}, the rule is projected as if each year's biomass were known exactly, so those years' risks "
            "are understated."
        )
    caption = f"A line for each scenario. A bare number is a constant {data._titled('catch')}."
    chart = Chart("Projections", caption, partial(_draw, result, medians, healthy))
    return Findings("Projections", sentences, tables, {"projection": chart})


def _label(name: float | str) -> str:
    return name if isinstance(name, str) else f"{name:.15g}"


def _ratio_name(ratio: float) -> str:
    return f"{ratio:g} Hmsy"


def _draw(result: Result, medians: pd.DataFrame, healthy: pd.DataFrame, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    left.plot(result.data.years[-15:], np.median(result.pooled("B_Bmsy")[:, -15:], axis=0), color=charts.INK)
    left.axhline(1, color=charts.INK, linestyle=":", linewidth=0.8)
    for series, name in enumerate(healthy):
        left.plot(medians[name], **charts.line(series))
        right.plot(healthy[name], label=name, **charts.line(series))
    charts.finish(left, "year", "median B / Bmsy", whole_x=True, from_zero=True)
    charts.finish(right, "year", "P(B ≥ Bmsy and H ≤ Hmsy)", whole_x=True, from_zero=True)


def _projected(result: Result, options: dict[str, Any]) -> Findings:
    rng = np.random.default_rng(options["seed"])
    return project(
        result, *at_advice(result, max(PATHS, result.draw_count), options["interim_catch"], rng), options, rng
    )


def next_years_advice(result: Result) -> Findings | None:
    """What `project` gives for the year after the data, by the ICES rule and at Hmsy.

    There is none without an index, whose advice would come from the priors alone, or for steps that are not years.
    """
    if is_catch_only(result) or result.data.step != "year":
        return None
    return _projected(result, settle(OPTIONS, {"rule": "ices", "harvest_ratios": 1, "years": 1}))


def _project(question: Question) -> Findings:
    """The projections, whose advice takes the place in the fit's report of that which was given by default."""
    findings = _projected(question.result, question.options)
    by_default = next_years_advice(question.result) if "advice" in findings.tables else None
    findings.top = Top(answer=findings.sentences, superseded=by_default.sentences if by_default else ())
    return findings


PROJECT = AnalysisType(
    "project",
    "project a stock under catches, harvest rates or a rule, with advice",
    _project,
    OPTIONS,
    joins_report=True,
)
