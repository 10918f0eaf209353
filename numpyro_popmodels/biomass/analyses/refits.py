"""Analyses that fit an assessment again: retrospective, hindcast, and the curves compared."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ...engine.diagnostics import criteria
from ...engine.lazy import Axes, Figure
from ...engine.results import charts
from ...engine.results.analysis import AnalysisType, Findings, Question
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.thresholds import clear_of
from ...engine.spec.choices import read_choices
from ...engine.spec.options import Option, number
from ...engine.spec.priors import Prior
from ..by_index import BY_INDEX, without
from ..catches import catch_draws
from ..data import Fishery
from ..figures import ratio_band, status_in_each, status_panels
from ..indices import expected_index, index_pointwise
from ..knowledge import STATUS
from ..production import SHAPES
from ..status import last_medians

Label = TypeVar("Label")


def held_priors(result: Result, data: Fishery) -> dict[str, Prior]:
    """The priors for a refit on some of the data. They are those of the fit, wherever a default could differ.

    The default prior on K would move with the catches, and a stored fit may have an earlier default for psi.
    """
    held = {key: prior for key, prior in result.given.items() if key.partition("[")[0] not in STATUS}
    held |= {key: prior for key, prior in result.priors.items() if re.split(r"[\[^]", key)[0] in ("K", "psi", *STATUS)}
    known = (None, *data.names, *map(str, data._times))
    return {choice.key: choice.prior for choice in read_choices(held) if choice.index in known}


def refit_all(question: Question, variants: Mapping[Label, tuple[Fishery, dict[str, Any]]]) -> dict[Label, Result]:
    """Refit on other data or options."""
    result, requests = question.result, []
    for data, changes in variants.values():
        options, held = result.options | changes, held_priors(result, data)
        options |= {name: without(name, options.get(name, ()), data.names) for name in BY_INDEX}
        if SHAPES[options["curve"]] is not None:
            held.pop("shape", None)
        requests.append((data, options, held))
    return dict(zip(variants, question.refit(requests)))


def with_verdict(findings: Findings, fits: Mapping[Label, Result]) -> Findings:
    """Mark the findings if any refit has not converged."""
    if failed := [name for name, fit in fits.items() if not fit.run["converged"]]:
        findings.converged = False
        findings.warnings.append(f"The refits for {listing(failed)} have not converged; do not rely on this analysis.")
    if diverged := [name for name, fit in fits.items() if fit.run["converged"] and fit.run["divergences"]]:
        findings.warnings.append(f"Under 1% of the draws diverged in the refits for {listing(diverged)}.")
    return findings


def _last_years(data: Fishery, peels: int) -> list[int]:
    if not data.names:
        raise InputError("A catch-only fit has no index values to take off.")
    seen = np.isfinite(data.indices).sum(0).cumsum()
    most = int((seen[1:-1] >= 2).sum())
    if peels > most:
        raise InputError(f"{peels} peels would leave fewer than two index values. Give --peels {most} or fewer.")
    return data.years[-2 : -2 - peels : -1].tolist()


def _retrospective(question: Question) -> Findings:
    """Refit on the data as they stood in each earlier year, without the later catches or indices.

    Mohn's rho is the mean relative difference between each peel's last estimate and the full fit's for that year.
    """
    result, options = question.result, question.options
    years = _last_years(result.data, options["peels"])
    fits = refit_all(question, {year: (result.data._until(year), {}) for year in years})

    def medians(fit: Result, place: int) -> pd.Series:
        yearly = {name: np.median(fit.pooled(name)[:, place]) for name in ("B", "B_Bmsy", "H_Hmsy")}
        return pd.Series(
            yearly
            | {
                "H": np.median(catch_draws(fit)[:, place] / fit.pooled("B")[:, place]),
                "MSY": np.median(fit.pooled("MSY")),
            }
        )

    rows = {year: medians(fit, -1) / medians(result, len(fit.data.years) - 1) - 1 for year, fit in fits.items()}
    table = pd.DataFrame(rows).T.rename_axis("last_year")
    rho = table.mean()

    def peels(axes: Axes, name: str) -> None:
        ratio_band(result, axes, name, series=6)
        for series, fit in enumerate(fits.values()):
            line, shade = np.median(fit.pooled(name), axis=0), charts.colour(series % 6)
            axes.plot(fit.data.years, line, "o-", color=shade, linewidth=1, markevery=[-1], markersize=4)
        axes.set_title(f"rho = {rho[name]:.2f}", fontsize="medium")

    sentences = [
        f"Mohn's rho is {rho['B']:.3f} for biomass and {rho['H']:.3f} for the harvest rate; above zero, "
        "earlier fits were too high.",
        "Each peel drops the catches of its years as well as their indices, as in spict. JABBA keeps those catches, so "
        "its rho can differ.",
    ]
    tables = {"mohns_rho": rho.rename_axis("quantity").to_frame("rho"), "peels": table}
    caption = "The full fit with its 95% interval, and each peel ending in a dot. A peel has no later catch or index."
    chart = Chart("Retrospective fits", caption, lambda figure: status_panels(figure, result.data, peels))
    return with_verdict(Findings("Retrospective", sentences, tables, {"retrospective": chart}), fits)


def _hindcast(question: Question) -> Findings:
    """Hide the last years' indices, keep their catches, and predict each index one year past what is left."""
    data, options, rows = question.result.data, question.options, {}
    fits = refit_all(
        question,
        {year: (data._until(year, keep_catches=True), {}) for year in _last_years(data, options["peels"])},
    )
    for year, fit in reversed(fits.items()):
        place = year + 1 - data.years[0]
        for series, (name, values) in enumerate(zip(data.names, data.indices)):
            earlier = values[:place][np.isfinite(values[:place])]
            if earlier.size and np.isfinite(values[place]):
                rows[name, year + 1] = (values[place], np.median(expected_index(fit, series)[:, place]), earlier[-1])
    if not rows:
        raise InputError(f"No index has a value to predict in the last {options['peels']} years. Give more --peels.")
    table = pd.DataFrame(
        list(rows.values()),
        pd.MultiIndex.from_tuples(rows, names=["index", "year"]),
        ["observed", "predicted", "naive"],
    )
    errors = np.log(table[["predicted", "naive"]].div(table["observed"], axis=0)).abs().groupby("index", sort=False)
    skill = pd.DataFrame({"mase": errors.mean()["predicted"] / errors.mean()["naive"], "predictions": errors.size()})

    def draw(figure: Figure) -> None:
        for axes, name in zip(charts.panels(figure, len(skill), 2), skill.index):
            recent = slice(-options["peels"] - 8, None)
            axes.plot(
                data.years[recent], data.indices[data.names.index(name), recent], "o-", color=charts.INK, markersize=3
            )
            axes.plot(table.loc[name].index, table.loc[name, "predicted"], "s", color=charts.colour(1))
            axes.set_title(f"{charts.text(name)} (MASE {clear_of(skill['mase'][name], (1,), 2)})", fontsize="medium")
            charts.finish(axes, whole_x=True)

    sentences = [
        "A MASE under 1 beats repeating the last value. By index: "
        f"{listing(f'{name} {clear_of(mase, (1,), 2)}' for name, mase in skill['mase'].items())}."
    ]
    chart = Chart("Hindcasts", "Squares are predictions made a year ahead.", draw, charts.grid_height(len(skill), 2))
    return with_verdict(
        Findings("Hindcast", sentences, {"mase": skill, "hindcasts": table.sort_index()}, {"hindcast": chart}), fits
    )


def _ranking_words(table: pd.DataFrame) -> str:
    """Name the best curve only if the data tell it from the next. `table` has the best first."""
    best, others = table.index[0], table.iloc[1:]
    lead = f"by {others['delta_loo'].iloc[0]:.1f} (standard error {others['delta_loo_se'].iloc[0]:.1f})"
    close = others.index[~criteria.is_clearly_behind(others["delta_loo"], others["delta_loo_se"])]
    if close.empty:
        return f"By LOO the best curve is {best}, ahead of {others.index[0]} {lead}."
    return (
        f"LOO cannot tell {best} from {' or '.join(close)}: it is ahead of {others.index[0]} {lead}. Do not choose "
        "between them by that; if their status differs, pool fits of each with popmodels ensemble."
    )


def _curves(question: Question) -> Findings:
    """Rank the three curves by DIC and LOO, beside the status that each gives."""
    result = question.result
    own = result.options["curve"]
    index_pointwise(result)  # refuses a fit that has nothing to score
    fits = {own: result} | refit_all(
        question, {curve: (result.data, {"curve": curve}) for curve in SHAPES if curve != own}
    )
    table, warnings = criteria.rank({curve: criteria.score(fit, index_pointwise(fit)) for curve, fit in fits.items()})
    medians = {curve: last_medians(fit) for curve, fit in fits.items()}
    for name in ("MSY", "B_Bmsy", "H_Hmsy"):
        table[name] = [medians[curve][name] for curve in table.index]
    sentences = [f"{_ranking_words(table)} The likelihood is of {table.attrs['unit']}."]
    chart = status_in_each("Status under each curve", fits)
    return with_verdict(
        Findings("Curves compared", sentences, {"curves": table.rename_axis("curve")}, {"curves": chart}, warnings),
        fits,
    )


_PEELS = Option(
    "peels", "how many years to take off, one at a time (default 5)", number(1, 100, whole=True), 5, metavar="N"
)

RETROSPECTIVE = AnalysisType(
    "retrospective", "refit a stock without its last years, with Mohn's rho", _retrospective, (_PEELS,)
)
HINDCAST = AnalysisType("hindcast", "each index's skill (MASE) when predicted a year ahead", _hindcast, (_PEELS,))
CURVES_COMPARED = AnalysisType("curves", "refit a stock with each production curve, and rank them", _curves)
