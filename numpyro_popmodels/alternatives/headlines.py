"""A fit's headlines, and the same quantities in a refit whose formulas may have split them into other rows."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..engine.diagnostics.checks import single_numbers
from ..engine.diagnostics.sensitivity import OF_VALUE, Yardstick
from ..engine.record import Model
from ..engine.results.result import Result
from ..engine.results.summary import describe, standard_errors, wald_limits
from ..engine.spec.formulas.rewriting import case_labels
from ..engine.spec.parameters import row_names, selected

_MOST_SINGLE_NUMBERS = 3


class Estimate(NamedTuple):
    """A median, or a classical estimate, with the summary's 95% limits and those that the report shows."""

    median: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    shown_lower: float = np.nan
    shown_upper: float = np.nan

    @property
    def width(self) -> float:
        """The width of the summary's interval."""
        return self.upper - self.lower


class Headline(NamedTuple):
    """One row of a fit's answer: its quantity, its place among that quantity's elements, and its estimate."""

    quantity: str
    place: int
    estimate: Estimate
    yardstick: Yardstick


def headlines_of(record: Model, result: Result) -> dict[str, Headline]:
    """The rows that are a fit's answer. Those that are fixed or arbitrary are left out, unless there is no other.

    A classical method that gives none of the model's headlines answers with its first single numbers.
    """
    for names in (record.checks.headlines(result), single_numbers(result)[:_MOST_SINGLE_NUMBERS]):
        found = {
            row_names(quantity, axes)[place]: _headline(record, result, quantity, int(place))
            for name in names
            for quantity, axes in result.axes.items()
            for place in np.flatnonzero(selected(quantity, axes, name))
        }
        estimated = {
            row: each for row, each in found.items() if np.isfinite(each.estimate.median) and each.estimate.width != 0
        }
        if found:
            return estimated or found
    return {}


def _headline(record: Model, result: Result, quantity: str, place: int) -> Headline:
    estimate = _mean_of(record, result, quantity, [place])
    margin = record.checks.margins.get(row_names(quantity, result.axes[quantity])[place])
    if quantity in record.alternatives.chances:
        margin = OF_VALUE * min(estimate.median, 1 - estimate.median)
    if result.draws:
        draws = result.pooled(quantity).reshape(result.draw_count, -1)[:, place].astype(float)
        return Headline(quantity, place, estimate, Yardstick.of(draws, margin))
    error = np.nan_to_num(result.estimates[quantity].reshape(4, -1)[1, place])  # an estimate on a bound has none
    return Headline(quantity, place, estimate, Yardstick(estimate.median, error, error, margin))


def counterparts(record: Model, fit: Result, headlines: dict[str, Headline], refit: Result) -> dict[str, Estimate]:
    """Each of a fit's headlines, as a refit estimates it.

    A refit may split a headline by a further variable, as `--phi time` does a constant survival. The counterpart is
    then the mean of the rows that agree with the headline in every variable that both have.
    """
    found = dict.fromkeys(headlines, Estimate())
    for quantity in {each.quantity for each in headlines.values()} & set(refit.axes):
        ours, theirs = (_cases(record, each, quantity) for each in (fit, refit))
        for variable, level in record.alternatives.references.items():
            if variable in theirs and variable not in ours:
                theirs = theirs[theirs[variable] == level]
        shared = [variable for variable in ours if variable in theirs]
        for row, headline in headlines.items():
            if headline.quantity == quantity:
                agree = (theirs[shared] == ours.loc[headline.place, shared]).all(axis=1)
                found[row] = _mean_of(record, refit, quantity, list(theirs.index[agree]))
    return found


def _cases(record: Model, result: Result, quantity: str) -> pd.DataFrame:
    """For each element of a quantity, its label in each variable by which the elements differ."""
    if f"beta_{quantity}" in result.axes:
        regression = record.regressions(result)[quantity]
        labels = {key.removeprefix("model."): case_labels(regression.reported[key]) for key in regression.keys}
        return pd.DataFrame(labels, range(len(regression.reported))).astype(str)
    axes, variables = result.axes[quantity], record.alternatives.variables(result)
    names = [variables.get(axis.name, axis.name) for axis in axes]
    return pd.DataFrame(list(itertools.product(*(axis.labels for axis in axes))), columns=names).astype(str)


def _mean_of(record: Model, result: Result, quantity: str, places: list[int]) -> Estimate:
    """The estimate of the mean of some elements of a quantity, without those that the data cannot identify."""
    rows = row_names(quantity, result.axes[quantity])
    if not (places := [place for place in places if rows[place] not in result.run.get("unidentified", ())]):
        return Estimate()
    if result.draws:
        draws = result.pooled(quantity).reshape(result.draw_count, -1)[:, places].mean(1, keepdims=True)
        shown = describe(draws, kind="equal-tailed" if quantity in record.ratios else "hdi")
        return Estimate(*describe(draws)[2:, 0].tolist(), *shown[3:, 0].tolist())
    values = result.estimates[quantity].reshape(4, -1)[:, places]
    centre, limits = values[0].mean(), values[2:, 0] if len(places) == 1 else np.full(2, np.nan)
    if len(places) > 1 and quantity in result.directions:  # by the delta method
        spread, *ridges = (
            each.reshape(len(each), len(rows))[:, places].mean(1) for each in result.directions[quantity]
        )
        error = standard_errors(spread, np.concatenate(ridges))
        limits = np.array(wald_limits(centre, error, 0.0, 1.0 if quantity in record.alternatives.chances else np.inf))
    return Estimate(float(centre), *limits.tolist(), *limits.tolist())
