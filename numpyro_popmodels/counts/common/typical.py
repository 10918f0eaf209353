"""The growth rate of a typical site or year, when a formula adds to the exponential curve.

With `--growth`, the parameter r is an intercept: the growth where each covariate is zero and each factor is at its
first level. The typical rate adds the formula's mean over the sites and years that were fitted. Random effects have a
mean of zero, and so are left out.
"""

import numpy as np
import pandas as pd

from ..._errors import quoted
from ...engine.results.result import Result
from ...engine.results.summary import describe, standard_errors, wald_limits
from ...engine.results.wording import estimate, rounded
from ...engine.spec.formulas.columns import collapsed
from ...engine.spec.formulas.regression import TIME, Regression
from .covariates import GROWTH, count_regressions

_ALL = ("all", "all")
_MOST_LEVELS, _MOST_IN_WORDS = 100, 8


def _cells_by_level(regression: Regression) -> dict[tuple[str, str], np.ndarray]:
    """All the fitted sites and years, and those at each level of each factor; as masks of shape (sites, years)."""
    formula, used = regression.formula, regression.cells.used
    found = {_ALL: used}
    for name in formula.fixed_names:
        variable = regression.variables[name]
        variable = variable.as_factor() if name in formula.factors else variable
        if name != TIME and variable.levels and len(variable.levels) <= _MOST_LEVELS:
            found |= {(name, level): used & (variable.values == place) for place, level in enumerate(variable.levels)}
    return {key: cells for key, cells in found.items() if cells.any()}


def _mean_design(terms: tuple[np.ndarray, ...], cells: np.ndarray) -> np.ndarray:
    """The mean of each column of the design matrix over some cells."""
    sums = [np.tensordot(collapsed(cells, term.shape[:-1], np.sum), term, 2) for term in terms]
    return np.concatenate(sums) / cells.sum()


def typical_growth(result: Result) -> pd.DataFrame | None:
    """The mean growth rate over everything fitted, and at each level of each factor. None if that is simply r."""
    regression = count_regressions(result.data, result.options, one_path=False).get(GROWTH.name)
    if regression is None or result.options["curve"] != "exponential" or result.axes["r"]:
        return None
    cells, terms = _cells_by_level(regression), regression.design.matrices(regression.variables)
    means = np.array([_mean_design(terms, each) for each in cells.values()])
    offset = regression.design.offset(regression.variables)
    offsets = (
        0.0 if offset is None else np.hstack([_mean_design((offset[..., None],), each) for each in cells.values()])
    )

    def rates(intercept: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return intercept[:, None] + coefficients @ means.T

    if result.draws:
        rows = describe(rates(result.pooled("r"), result.pooled("beta_growth")) + offsets)[2:]
    else:
        centre = rates(result.estimates["r"][:1], result.estimates["beta_growth"][:1])[0] + offsets
        errors = np.full(len(centre), np.nan)
        if "r" in result.directions:  # a fit stored by an earlier release lacks r's covariance with the effects
            spread, *ridges = map(rates, result.directions["r"], result.directions["beta_growth"])
            errors = standard_errors(spread, np.concatenate(ridges))
        rows = np.stack([centre, *wald_limits(centre, errors, -np.inf, np.inf)])
    return pd.DataFrame(rows.T, pd.MultiIndex.from_tuples(cells, names=["factor", "level"]), ["r", "lower", "upper"])


def growth_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The table `growth_rates`, if the fit has one."""
    return {} if (table := typical_growth(result)) is None else {"growth_rates": table}


def _in_words(row: pd.Series) -> str:
    interval = f" (95% interval {rounded(row['lower'])} to {rounded(row['upper'])})"
    return rounded(row["r"]) + (interval if row["lower"] < row["upper"] else "")


def growth_words(result: Result, subject: str, step: str) -> list[str]:
    """The typical growth rate, which the sentence calls `subject`, and each level's."""
    if (table := typical_growth(result)) is None:
        return [f"{subject} is {estimate(result, 'r')} {step}."]
    lines = [f"{subject} is {_in_words(table.iloc[0])} {step}, averaged over the covariates of growth."]
    for factor, levels in table.iloc[1:].groupby(level="factor", sort=False):
        if len(levels) > _MOST_IN_WORDS:
            lines.append(f"The table growth_rates has it by {factor}.")
        else:
            each = (f"{_in_words(row)} for {quoted(level)}" for level, row in levels.droplevel("factor").iterrows())
            lines.append(f"By {factor}, it is {'; '.join(each)}.")
    return [*lines, "In the summary, r is the growth where those covariates are zero, or at their first level."]
