"""Analyses of an assessment that need no refit: projections and residuals."""

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from ..engine.lazy import Figure
from ..engine.results import charts
from ..engine.results.analysis import Findings, Question, Verb
from ..engine.results.charts import Chart
from ..engine.results.wording import rounded
from ..engine.spec.options import Option, number, several
from ..engine.spec.settings import SEED
from .indices import log_residuals, runs_table
from .production import multiplier
from .status import shape_draws

_PATHS = 20_000


def _project(question: Question) -> Findings:
    """Take each constant catch from the year after the data. A stock that cannot yield it collapses for good."""
    result, options = question.result, question.options
    last, horizon = result.data.catch[-1] or np.median(result.pooled("MSY")), options["years"]
    catches = list(
        dict.fromkeys(options["catches"] or (float(f"{last * share:.3g}") for share in np.arange(0, 1.6, 0.25)))
    )
    if len(catches) > 100:
        raise InputError(f"{len(catches)} catches are too many to project. Give at most 100.")
    chosen = np.arange(max(_PATHS, len(result.pooled("K")))) % len(result.pooled("K"))
    capacity, r, sigma, bmsy, hmsy = (
        result.pooled(name)[chosen] for name in ("K", "r", "sigma_process", "Bmsy", "Hmsy")
    )
    shape = shape_draws(result)
    shape = shape[chosen] if np.ndim(shape) else shape
    years, rows = result.data.years[-1] + 1 + np.arange(horizon), {}
    for catch in catches:
        rng = np.random.default_rng(options["seed"])  # the same luck for every catch, so that they compare cleanly
        biomass, taken = result.pooled("B")[chosen, -1], result.data.catch[-1]
        for year in years:
            factor = multiplier(np.log(np.maximum(biomass / capacity, 1e-100)), taken / capacity, r, shape)
            biomass, taken = biomass * np.maximum(factor, 0) * np.exp(sigma * rng.standard_normal(len(r))), catch
            healthy, sustainable = biomass > bmsy, catch < hmsy * biomass
            chances = map(np.mean, (healthy & sustainable, healthy, sustainable, biomass == 0))
            rows[catch, year] = (*np.quantile(biomass / bmsy, [0.5, 0.025, 0.975]), *chances)
    columns = ["B_Bmsy", "lower", "upper", "healthy", "above_Bmsy", "below_Hmsy", "collapsed"]
    paths = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["catch", "year"]), columns)
    table = paths["healthy"].unstack("catch")[catches]
    safe = [catch for catch in catches if table[catch].iloc[-1] >= 0.5]
    story = [
        f"The largest catch tried that gives at least even odds of B above Bmsy and H below Hmsy in {years[-1]} is "
        f"{rounded(max(safe))} ({table[max(safe)].iloc[-1]:.0%})."
        if safe
        else f"None of these catches gives even odds of B above Bmsy and H below Hmsy in {years[-1]}."
    ]

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        left.plot(result.data.years[-15:], np.median(result.pooled("B_Bmsy")[:, -15:], axis=0), color=charts.INK)
        left.axhline(1, color=charts.INK, linestyle=":", linewidth=0.8)
        for series, catch in enumerate(catches):
            left.plot(years, paths.loc[catch, "B_Bmsy"], **charts.line(series))
            right.plot(years, table[catch], label=rounded(catch), **charts.line(series))
        charts.finish(left, "year", "median B / Bmsy", whole_x=True, from_zero=True)
        charts.finish(right, "year", "P(B > Bmsy and H < Hmsy)", whole_x=True, from_zero=True)

    named = table.set_axis([f"{catch:.15g}" for catch in catches], axis=1)
    chart = Chart("Projections", "A line for each constant catch.", draw)
    return Findings("Projections", story, {"probabilities": named, "projection": paths}, {"projection": chart})


def _residuals(question: Question) -> Findings:
    """Log residuals by year, and a runs test of each index."""
    result = question.result
    data, tests, values = result.data, runs_table(result), log_residuals(result)

    def draw(figure: Figure) -> None:
        for axes, name, row in zip(charts.panels(figure, len(tests), 2, sharey=True), data.names, values):
            axes.bar(data.years[np.isfinite(row)], row[np.isfinite(row)], color=charts.colour(0))
            axes.set_title(f"{charts.text(name)} (p = {tests['p_value'][name]:.2f})", fontsize="medium")
            axes.locator_params("x", nbins=5)
            charts.finish(axes, whole_x=True)

    failing = tests.index[tests["p_value"] < 0.05]
    story = [f"The runs test fails for {listing(failing)}." if len(failing) else "No index fails the runs test."]
    by_year = pd.DataFrame(values.T, pd.Index(data.years, name="year"), data.names).dropna(how="all")
    chart = Chart(
        "Residuals",
        "Log index less its fitted value. Long runs of one sign mean a missed trend.",
        draw,
        charts.grid_height(len(tests), 2),
    )
    return Findings("Residuals", story, {"runs_test": tests, "residuals": by_year}, {"residuals": chart})


PROJECT = Verb(
    "project",
    "project a stock under constant catches",
    _project,
    (
        Option(
            "catches", "the catches to try (default: 0 to 1.5 times the last)", several(number(0)), metavar="0,10000"
        ),
        Option("years", "how far to project (default 15)", number(1, 500, whole=True), 15, metavar="N"),
        SEED,
    ),
)
RESIDUALS = Verb("residuals", "each index's residuals, with a runs test", _residuals)
