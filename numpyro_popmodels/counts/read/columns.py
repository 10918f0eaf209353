"""The columns that stand beside counts: their errors, their effort, and covariates."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..._errors import InputError, how_many, quoted
from ...engine.spec.options import Option
from ...tables.accounting import bearing
from ...tables.covariates import read_covariates
from ...tables.files import Source
from ...tables.headers import SYNONYMS, simplified, words
from ...tables.keys import DataNames
from ...tables.roles import Role, is_count
from ...tables.table import Table
from ..data import Counts
from .roles import COUNT, SITE, count_column, read_animals
from .zeros import SURVEYED, without_false_zeros

LOGS = Option("logs", "the base, if the counts are logarithms", choices=("e", "10", "no"))
COVARIATES = Option("covariates", "for formulas, a table with a row for each year, site, or both", metavar="FILE")
_AnyCounts = TypeVar("_AnyCounts", bound=Counts)


def _has_effort(table: Table, column: str) -> bool:
    return len(column) > 1 and table.has_numbers(column) and table.varies(column)


def _may_be_effort(table: Table, column: str) -> bool:
    is_named = bearing(column) == "effort" and _has_effort(table, column)
    return is_named or (not COUNT.is_given(table) and is_count(table, column))


SE = Role("se", "each count's standard error, in animals", SYNONYMS["se"], holds="amounts", gaps=True, erratic=True)
EFFORT = Role(
    "effort",
    "the effort, a change in which would pass for a change in abundance",
    SYNONYMS["effort"],
    ranked=True,
    holds="amounts",
    gaps=True,
    within=SITE,
    suits=_has_effort,
    may_be=_may_be_effort,
)
MEASURES = (COUNT, SE, EFFORT, SURVEYED)


def read_measures(table: Table, logs: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each row's count and its standard error, either of which may be NaN, and any effort."""
    SE.find(table)
    counts = without_false_zeros(table, read_animals(table, count_column(table), logs))
    return counts, _read_errors(table, counts, logs), read_effort(table, counts)


def _read_errors(table: Table, counts: np.ndarray, logs: str | None) -> np.ndarray:
    """Each count's standard error, or NaN."""
    if (column := table.taken.get(SE.name)) is None:
        return np.full(len(table), np.nan)
    if "%" in column or {"log", "ln", "cv"} & set(words(column)) or logs in ("e", "10"):
        raise InputError(
            f"{table.name}: the errors in {quoted(column)} must be in animals, as must their counts. "
            "Convert them, and name them se."
        )
    errors = SE.read(table)
    errors[np.isnan(counts)] = np.nan
    sizes = [name for name in table.unused if simplified(name) in ("n", "samplesize") and table.has_numbers(name)]
    if sizes and simplified(column) == "sd" and not SE.is_given(table):
        table.taken["sample_size"] = sizes[0]
        errors /= np.sqrt(table.numbers(sizes[0], sign="positive", gaps=True))
        table.warn(
            "error-from-sample-size",
            f"The standard error was taken as {quoted(column)} over the square root of {quoted(sizes[0])}. If it is "
            f"{quoted(column)} itself, give {SE.option(column)}.",
            column,
            sizes[0],
        )
    if (lacking := np.isnan(errors) & ~np.isnan(counts)).any():
        table.warn(
            "errors-missing",
            f"{how_many(lacking.sum(), 'count has', 'counts have')} no standard error, the first at "
            f"{table.where(int(lacking.argmax()))}. Such a count gets sigma_obs alone, which treats it as more "
            "precise than the rest.",
        )
    return errors


def read_effort(table: Table, counts: np.ndarray) -> np.ndarray | None:
    """Each count's effort, if the table has any."""
    if (effort := EFFORT.read_if_found(table)) is None:
        return None
    column = EFFORT.require(table)
    table.refuse(column, ~(effort > 0) & ~np.isnan(counts), "must be above zero beside a count. Correct it")
    table.note(
        "counts-per-effort", f"Each count is expected in proportion to its {quoted(column)}, so N is per unit of that."
    )
    return np.where(effort > 0, effort, np.nan)


def with_covariates(data: _AnyCounts, covariates: "Source | None" = None) -> _AnyCounts:
    """Add a table of covariates."""
    if covariates is None:
        return data
    names = DataNames(data.roles, data._sites, data.labels, counted_in="occasion" if data.step != "year" else "year")
    columns, faults, notices, warnings = read_covariates(covariates, names)
    if "session" in columns or ("region" in columns and not data._sites):
        raise InputError("These covariates must be matched by a column year, and by site only under site-counts.")
    return replace(
        data,
        covariates=columns,
        faults=data.faults | faults,
        notices=(*data.notices, *notices),
        warnings=(*data.warnings, *warnings),
    )
