"""What the formulas of a fit say, in words and in figures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..lazy import Axes, Figure
from ..spec.formulas.regression import SPATIAL, Regression
from ..spec.formulas.rewriting import case_labels
from . import charts
from .charts import Chart
from .prediction import rates_at
from .result import Result
from .row_charts import distinct_series
from .wording import estimate, rounded

_MOST_PANELS, _MOST_SERIES, _MOST_EFFECTS = 12, 4, 6
_POINTS = 60  # along a curve
_SCALES = {"logit": "logit", "log": "log", "added": "log", "shares": "multinomial logit"}


def formula_words(result: Result, regressions: Mapping[str, Regression], meanings: Mapping[str, str]) -> list[str]:
    """For each formula, where its rate is reported, and its effects if they are few. `meanings` spell symbols out."""
    lines = []
    for name, regression in regressions.items():
        rate = f"{meanings[name]} ({name})" if name in meanings else name
        scale = _SCALES[regression.link.kind]
        if regression.keys and regression.keys != [regression.time] and regression.link.stands_alone:
            lines.append(f"The summary gives {rate} by {' and '.join(regression.keys)}.")
        means = ", ".join(f"{key} {rounded(mean, 4)}" for key, mean in regression.means.items())
        if means and regression.link.kind != "added":
            lines.append(f"The summary gives {rate} at the mean of each covariate: {means}.")
        design = regression.design
        effects = np.array(design.columns)[~design.is_base & (design.term_sizes <= 2)][:_MOST_EFFECTS]
        if quoted := "; ".join(f"{column}, {estimate(result, f'beta_{name}[{column}]')}" for column in effects):
            lines.append(f"Effects on the {scale} of {rate}: {quoted}.")
        for grouping in regression.formula.random:
            spread = estimate(result, f"sigma_{name}[{grouping}]")
            in_space = grouping == SPATIAL and regression.distances is not None
            how = f"over a range of {estimate(result, 'range')} in space," if in_space else f"by {grouping}"
            lines.append(f"The {scale} of {rate} varies {how} with a standard deviation of {spread}.")
    return lines


def covariate_charts(result: Result, regressions: Mapping[str, Regression]) -> dict[str, Chart]:
    """Each rate against each of its variables."""
    pairs = [
        (regression, name)
        for regression in regressions.values()
        if regression.link.stands_alone
        for name in regression.formula.names
        if name in regression.means or name in regression.cases
    ][:_MOST_PANELS]
    caption = (
        "With 95% intervals. Other covariates are at their means, and other factors at their first level unless "
        "the legend names them."
    )

    def draw(figure: Figure) -> None:
        for axes, pair in zip(charts.panels(figure, len(pairs), 2), pairs):
            _panel(axes, result, *pair)

    return (
        {"covariates": Chart("Rates and covariates", caption, draw, charts.grid_height(len(pairs), 2, 2.4))}
        if pairs
        else {}
    )


def _panel(axes: Axes, result: Result, regression: Regression, name: str) -> None:
    variable, cases, time = regression.variables[name], regression.cases, regression.time
    is_curve = name in regression.ranges and not (variable.stepwise and cases[name].nunique() <= 2)
    # Along time, the covariates of occasions keep their own values.
    follows = [each for each in cases if name == time and regression.variables[each].of_time and each != time]
    held = [each for each in cases if each != name and each not in follows and each in regression.formula.names]
    averaged = {
        each: cases[each].mean() for each in held if regression.variables[each].of_time and each in regression.ranges
    }
    held = [each for each in held if each not in averaged]
    split = next((each for each in held if cases[each].nunique() <= _MOST_SERIES and each != time), None)
    series = list(cases.groupby(split, sort=False)) if split else [(None, cases)]
    levels = list(dict.fromkeys(cases[name])) if not is_curve else []
    grid, labels = np.linspace(*regression.ranges[name], _POINTS) if is_curve else np.arange(len(levels)), []
    values = np.full((len(series), 3, len(grid)), np.nan)
    for number, (_, own) in enumerate(series):
        shown = pd.DataFrame({name: grid}) if is_curve else own[[name, *follows]].drop_duplicates(name)
        rates = rates_at(result, regression, shown.assign(**{each: own[each].iloc[0] for each in held}, **averaged))
        places = range(len(grid)) if is_curve else [levels.index(each) for each in shown[name]]
        values[number, :, places] = rates[["median" if result.draws else "mean", "lower", "upper"]].to_numpy()
        labels.append(((split, str(case_labels(own[split])[0])),) if split else ())
    distinct = distinct_series(labels, values)
    for number, (label, rows) in enumerate(distinct):
        if is_curve:
            charts.ribbon(axes, grid, rows, label, number)
        else:
            at = np.flatnonzero(np.isfinite(rows[0]))
            charts.ranges(axes, at, rows[:, at], label, number, len(distinct))
    if not is_curve:
        ticks = [result.data._spelt(regression.name, name, str(each))[1] for each in case_labels(pd.Series(levels))]
        charts.name_ticks(axes, ticks)
        axes.set_xlim(-0.5, len(levels) - 0.5)
    charts.finish(axes, name, regression.name, from_zero=not charts.is_near_one(axes))
    if regression.link.kind == "logit":
        axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= min(1, axes.get_ylim()[1])])
