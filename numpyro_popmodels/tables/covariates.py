"""Covariates: the spare columns of a table of animals, and a table of its own for occasions, years or regions."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing, quoted
from . import files, numbers
from .keys import DataNames, read_keys
from .kinds import occurs_again, row_kinds
from .notices import Notice
from .reading import read_table
from .table import FileLayout, Table

KEYS = ("occasion", "year", "region")  # a table of covariates is stored with its keys under these names
_MISSING_CODES = (-99, -999, -9999)
_WITH_UNIT = re.compile(r"[-+<>~]? ?[0-9]+([.,][0-9]+)? ?(mg|g|kg|mm|cm|m|km|ml|°?[CF]|%)?")
_MOST_SPARE = 100
_MOST_CLASSES = 6  # of numbers with a unit that may still be meant as a factor


def column_values(table: Table, column: str) -> np.ndarray:
    """Numbers with NaN for a missing one, or else texts with "". A stray word among numbers is refused."""
    codes, texts = table.distinct(column)
    missing = table.missing(column)
    numeric = np.array([numbers.is_number(text) for text in texts]) & ~missing
    with_units = len(texts) > _MOST_CLASSES and all(_WITH_UNIT.fullmatch(text) for text in np.array(texts)[~missing])
    if not with_units and 2 * numeric[codes].sum() <= (~missing)[codes].sum():
        return np.where(missing, "", np.array(texts, dtype=str))[codes]
    values = table.numbers(column, sign="any", gaps=True)
    problem = "looks like a missing-value code. If it is one, say so with --missing={value}"
    coded = np.isin(values, _MISSING_CODES)
    table.refuse(column, coded & ~(values[~coded] < -50).any(), problem)
    return values


def has_value(values: np.ndarray) -> np.ndarray:
    """Mark the numbers or texts that are not missing."""
    return np.isfinite(values) if values.dtype.kind == "f" else values != ""


def blank_of(values: np.ndarray) -> float | str:
    """What stands for a missing value among these numbers or texts."""
    return np.nan if values.dtype.kind == "f" else ""


def one_along(values: np.ndarray, axis: int) -> np.ndarray | None:
    """The one value along an axis, which is kept with the length 1; None if the values that are known differ."""
    known = has_value(values)
    firsts = np.take_along_axis(values, known.argmax(axis, keepdims=True), axis)
    return firsts if ((values == firsts) | ~known).all() else None


class Covariates(NamedTuple):
    """The columns by name, why any others cannot be used, and what to tell the user."""

    columns: dict[str, np.ndarray]
    faults: dict[str, str]
    notices: list[Notice]
    warnings: list[Notice]


def spare_columns(table: Table) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns that have no role, for formulas; and why any cannot be used. Their doubts are not reported."""
    quiet, columns, faults = table.copy(), {}, {}
    for column in table.spare[:_MOST_SPARE]:
        try:
            columns[column] = column_values(quiet, column)
        except InputError as error:
            faults[column] = str(error)
    return columns, faults


def read_covariates(source: files.Source, names: DataNames) -> Covariates:
    """Read a table whose rows are the data's times, their sites, or their sites at each time."""
    table = read_table(source, FileLayout())
    columns = read_keys(table, names)
    matched = [key for key in columns if key != "year" or "occasion" not in columns]
    repeated = occurs_again(row_kinds((columns[key] for key in matched), len(table)))
    keys = " and ".join(table.taken[key] for key in matched)
    table.refuse(table.taken[matched[0]], repeated, f"occurs again. Keep one row for each {keys}")
    faults = {}
    for column in table.unused:
        try:
            columns[column] = column_values(table, column)
        except InputError as error:
            faults[column] = str(error)
        else:
            if columns[column].dtype.kind != "f":
                table.labels(column)  # warns of levels that are spelt nearly alike
    others = listing(map(quoted, (column for column in columns if column not in matched)), 40)
    notice = f"Read {len(table):,} rows of {table.name}, by {keys}: covariates {others}."
    notice += f" Not readable: {listing(map(quoted, faults))}." if faults else ""
    return Covariates(columns, faults, [*table.notices, Notice("covariates-read", notice)], table.warnings)


def matched_rows(
    columns: Mapping[str, np.ndarray], down: Sequence[str] | None, across: tuple[str, np.ndarray] | None
) -> np.ndarray:
    """The row for each of the regions `down` and each of the times `across`, or -1. An absent key has one place."""
    keys = ([columns["region"].tolist()] if down is not None else []) + (
        [columns[across[0]].tolist()] if across else []
    )
    rows = {key: row for row, key in enumerate(zip(*keys))} if keys else {(): 0}
    regions = [()] if down is None else [(region,) for region in down]
    times = [(time,) for time in across[1].tolist()] if across else [()]
    return np.array([[rows.get((*region, *time), -1) for time in times] for region in regions])
