"""The rates that follow formulas, at new values of their covariates."""

from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, quoted, unknown
from ...tables.covariates import KEYS
from ...tables.table import Table
from ..lazy import Array
from ..modelling.linear import Coefficients, coefficients_of, inverse_link, linear, linear_change
from ..spec.formulas.regression import TIME, Regression
from .result import Result
from .summary import describe, standard_errors, wald_limits

STATISTICS = ["mean", "sd", "median", "lower", "upper"]
_BLOCK = 500


def rates_at(result: Result, regression: Regression, cases: pd.DataFrame) -> pd.DataFrame:
    """The rate's summary for each case. An estimate is in `mean`, with its standard error in `sd`."""
    parts = [_rates_at(result, regression, cases[first : first + _BLOCK]) for first in range(0, len(cases), _BLOCK)]
    return pd.DataFrame(np.hstack(parts).T, cases.index, STATISTICS)


def _rates_at(result: Result, regression: Regression, cases: pd.DataFrame) -> np.ndarray:
    predictor, kind = regression.at(cases), regression.link.kind

    def by_case(values: Array) -> np.ndarray:
        return np.broadcast_to(np.reshape(values, (len(values), values.shape[-1])), (len(values), len(cases)))

    if result.draws:
        on_link = linear(predictor, coefficients_of(regression, result.pooled))
        return describe(np.asarray(inverse_link(kind, by_case(on_link))))
    name = f"beta_{regression.name}"
    rate = np.asarray(inverse_link(kind, by_case(linear(predictor, Coefficients(result.estimates[name][:1])))[0]))
    spread, *ridges = (by_case(linear_change(predictor, each)) for each in result.directions[name])
    error = standard_errors(spread, np.concatenate(ridges))
    error *= rate * (1 - rate) if kind == "logit" else rate
    limits = wald_limits(rate, error, 0.0, 1.0 if kind == "logit" else np.inf)
    return np.stack([rate, error, np.full(len(rate), np.nan), *limits])


def is_arbitrary(result: Result, regression: Regression, cases: pd.DataFrame) -> np.ndarray:
    """For each case, whether its estimate is one of many that fit equally well."""
    confounded = result.directions[f"beta_{regression.name}"][2]
    moves = np.abs(linear_change(regression.at(cases), confounded)).sum(0).ravel()
    return np.broadcast_to(moves > 1e-4, len(cases))


def predictable(result: Result, regressions: Mapping[str, Regression]) -> dict[str, Regression]:
    """The regressions of rates that stand by themselves, as shares do not."""
    found = {name: each for name, each in regressions.items() if each.link.stands_alone}
    if not found:
        raise InputError(
            f"This fit of {result.model} has no formula to predict from. Give one, as in --p '~ time'. "
            "The shares entry and pi, and the effects on growth and detectability, are in the summary alone."
        )
    return found


def predict(
    result: Result, regressions: Mapping[str, Regression], table: Table | None
) -> tuple[pd.DataFrame, list[str]]:
    """Each rate for each row of a table, with warnings. A factor that the table lacks is taken at every level."""
    regressions = predictable(result, regressions)
    known = [
        name for each in regressions.values() for name in (*each.formula.names, *each.cases) if name != each.integrated
    ]
    if table and "occasion" in table.cells and TIME in known and TIME not in table.cells:
        table.reshape(table.cells.rename(columns={"occasion": TIME}))
    columns = [each for each in table.unused if each in known or each not in ("id", *KEYS)] if table else []
    spare, lacking = [each for each in columns if each not in known], [each for each in known if each not in columns]
    for column in spare:  # it is a slip if it is all there is, or nearly the name of a variable that is lacking
        if spare == columns or get_close_matches(column.lower(), [name.lower() for name in lacking], cutoff=0.7):
            raise unknown("variable of the fit's formulas", column, dict.fromkeys(known))
    parts = {}
    warnings = [f"No formula has {listing(map(quoted, spare))}, which was passed over."] if spare else []
    for name, regression in regressions.items():
        own = [column for column in columns if column in regression.formula.names or column in regression.cases]
        if table is None or not own:
            cases = regression.reported[
                [each for each in regression.cases if each in regression.formula.names or each in regression.keys]
            ]
        else:
            given = pd.DataFrame({column: _read(table, column, regression) for column in own})
            cases = _completed(given, regression)
            warnings += [
                f"{column} runs from {low:g} to {high:g} in the data, so beyond that the rates are extrapolated."
                for column, (low, high) in regression.ranges.items()
                if column in given and not given[column].between(low, high).all()
            ]
        cases = cases.assign(**{key: mean for key, mean in regression.means.items() if key not in cases})
        parts[name] = pd.concat([cases, rates_at(result, regression, cases)], axis=1)
    return stacked(parts), list(dict.fromkeys(warnings))


def stacked(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The tables of several rates as one, indexed by the rate, with the statistics last."""
    table = pd.concat(parts, names=["parameter"]).droplevel(1)
    return table[[*(column for column in table if column not in STATISTICS), *STATISTICS]]


def _read(table: Table, column: str, regression: Regression) -> np.ndarray:
    variable = regression.variables[column]
    if variable.levels is None:
        values = table.numbers(column, sign="any")
        if column not in regression.formula.factors:
            return values
        allowed = np.unique(regression.cells.present(variable.values))
    else:
        values = table.cells[column].to_numpy(object)
        allowed = np.array(variable.levels, object)[np.unique(regression.cells.present(variable.values)).astype(int)]
    if column == regression.time and np.isin(values, variable.levels or ()).all() and np.isin(values, allowed).any():
        return np.where(np.isin(values, allowed), values, None)  # type: ignore[call-overload]
    problem = f"is not among the levels for which {regression.name} was fitted. Choose from: {listing(allowed)}"
    table.refuse(column, ~np.isin(values, allowed), problem)
    return values


def _completed(given: pd.DataFrame, regression: Regression) -> pd.DataFrame:
    """Add the factors and the covariates of occasions that are lacking. An occasion without this rate is left out."""
    given = given.dropna()
    lacking = [name for name in regression.cases if name not in given and name in regression.formula.names]
    if not lacking:
        return given
    time = regression.time
    timed = time in regression.cases and any(regression.variables[name].of_time for name in lacking)
    others = regression.cases[list(dict.fromkeys([*lacking, *[time] * timed]))].drop_duplicates()
    if len(given) * len(others) > 10**6:
        raise InputError(f"Every level of {quoted(lacking[0])} would make too many predictions. Give it a column.")
    return given.merge(others, on=time) if timed and time in given else given.merge(others, how="cross")
