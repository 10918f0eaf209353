"""Rank fits by maximum likelihood with AICc or QAICc, and average their rates (Burnham and Anderson 2002)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..results.prediction import STATISTICS, is_arbitrary, rates_at
from ..results.result import Result
from ..results.summary import wald_limits
from ..spec.formulas.regression import Regression
from .evidence import LEVEL


def small_sample_aic(deviance: float, parameters: int, sample_size: float) -> float:
    """AICc; infinite with no more data than parameters."""
    spare = sample_size - parameters - 1
    return deviance + 2 * parameters * sample_size / spare if spare > 0 else math.inf


def rank_by_aicc(results: Mapping[str, Result], c_hat: float | None) -> tuple[pd.DataFrame, list[str]]:
    """The table, best first, and its warnings. With `c_hat` it is QAICc, in which ĉ is not counted, as in MARK."""
    (first_name, first), rows = next(iter(results.items())), {}
    for name, result in results.items():
        run = result.run
        if "sample_size" not in run and result.method == "mle":
            raise InputError(
                f"{name} has no likelihood that AICc can rank. Compare the fits' checks, or if the model has a LOO, "
                "fit by NUTS."
            )
        if "sample_size" not in run:
            raise InputError(f"{name}, by --method {result.method}, has no AICc. Fit it again, by NUTS or by mle.")
        if run["likelihood"] != first.run["likelihood"]:
            raise InputError(
                f"{first_name} has the likelihood of {first.run['likelihood']}, but {name} has that of "
                f"{run['likelihood']}, so their AICc are not on one scale. Compare fits of one model with the same "
                "--group; if one has covariates of animals, give the others --likelihood conditional."
            )
        if run["observations"] != first.run["observations"]:
            raise InputError(f"{first_name} and {name} were fitted to different data. Compare fits of the same data.")
        count, deviance = run["estimable_parameters"], run["minus_two_log_likelihood"]
        rows[name] = [
            small_sample_aic(deviance / (c_hat or 1), count, run["sample_size"]),
            count,
            deviance,
            run["converged"],
        ]
    criterion = "qaicc" if c_hat else "aicc"
    columns = [criterion, "parameters", "minus_two_log_likelihood", "converged"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="fit"), columns).sort_values(
        criterion, kind="stable"
    )
    if not math.isfinite(table[criterion].iloc[0]):
        raise InputError("Every model has as many parameters as there are data, so none has an AICc. Fit simpler ones.")
    table.insert(1, f"delta_{criterion}", table[criterion] - table[criterion].iloc[0])
    support = np.exp(-table[f"delta_{criterion}"] / 2)
    table.insert(2, "weight", support / support.sum())
    table.attrs["unit"] = first.run["likelihood"]
    warnings = []
    if not table["converged"].all():
        warnings.append(
            f"These fits have not converged, so their rank means little: {listing(table.index[~table['converged']])}."
        )
    best = results[table.index[0]].run
    if not c_hat and best.get("c_hat_p_value", 1.0) < LEVEL:
        warnings.append(
            f"The data are overdispersed, so AICc favours too large a model. Give --c-hat {best['c_hat']:.2f}."
        )
    return table, warnings


def averaged(
    estimates: np.ndarray, errors: np.ndarray, weights: np.ndarray, low: np.ndarray | float, high: float
) -> np.ndarray:
    """Model-average estimates, (models, cases), into rows of `STATISTICS`. Errors include the spread between models.

    A case is averaged over the models that have an estimate of it. One on a bound has no error of its own to add.
    """
    shares = weights[:, None] * np.isfinite(estimates)
    with np.errstate(invalid="ignore"):
        shares = shares / shares.sum(0)
    mean = (shares * np.nan_to_num(estimates)).sum(0)
    error = np.sqrt((shares * (np.nan_to_num(errors) ** 2 + np.nan_to_num(estimates - mean) ** 2)).sum(0))
    error[(shares * np.isnan(errors)).sum(0) > 0.5] = np.nan
    return np.column_stack([mean, error, np.full(len(mean), np.nan), *wald_limits(mean, error, low, high)])


def averaged_rate(fits: Sequence[tuple[Result, Regression]], weights: np.ndarray) -> pd.DataFrame:
    """A rate for each combination of the factors in any of the models, with covariates at their means."""
    cases = pd.DataFrame(index=[0])
    for own in (regression.cases_in_context() for _, regression in fits):
        common = [name for name in own if name in cases]
        cases = cases.merge(own, on=common) if common else cases.merge(own, how="cross")
    shown = list(dict.fromkeys(name for _, regression in fits for name in regression.cases))
    shown.sort(key=fits[0][1].time.__eq__)  # as in a summary: by each factor's levels, and last by time
    levels = {name: each.variables[name].levels for _, each in fits for name in each.cases}
    keys = [name for name in shown if any(name in each.keys for _, each in fits)]

    def rank(column: pd.Series) -> pd.Series:
        return column.map(own.index) if (own := levels[str(column.name)]) else column

    cases = cases[shown].drop_duplicates().sort_values(keys, key=rank, ignore_index=True)
    rates = [rates_at(*fit, cases).mask(pd.Series(is_arbitrary(*fit, cases)), axis=0) for fit in fits]
    estimates, errors = (np.array([each[column] for each in rates]) for column in ("mean", "sd"))
    high = 1.0 if fits[0][1].link.kind == "logit" else np.inf
    rows = averaged(estimates, errors, weights, 0.0, high)
    return pd.concat([cases, pd.DataFrame(rows, columns=STATISTICS)], axis=1)
