"""Keep the columns that describe each animal, for formulas. A fault in one matters only if a formula uses it."""

from collections.abc import Container

import numpy as np

from ..._errors import InputError, quoted
from ...tables.covariates import column_values
from ...tables.table import Table

Traits = tuple[dict[str, np.ndarray], dict[str, str]]  # the values by column, and why a column has none


def traits_by_row(table: Table, grouping: Container[str]) -> Traits:
    """The unused columns of numbers, and those of words that repeat but have too many values to be `grouping`."""
    traits, faults, quiet = {}, {}, table.copy()
    for column in table.spare:
        texts = table.distinct(column)[1]
        has_digits = any(text[:1].isdigit() for text in texts[:5]) or table.has_numbers(column)
        if has_digits or (column not in grouping and 2 * len(texts) <= len(table)):
            try:
                values = column_values(quiet, column)
            except InputError as error:
                faults[column] = str(error)
                continue
            if values.dtype.kind == "f" or (column not in grouping and 2 * len(texts) <= len(table)):
                traits[column] = values
    return traits, faults


def traits_by_animal(table: Table, grouping: Container[str], animal: np.ndarray, ids: list[str]) -> Traits:
    """Each animal's traits, from a row for each capture. A value may be blank on all of an animal's rows but one."""
    by_row, faults = traits_by_row(table, grouping)
    traits = {}
    for column, values in by_row.items():
        known = np.isfinite(values) if values.dtype.kind == "f" else values != ""
        own = np.full(len(ids), np.nan if values.dtype.kind == "f" else "", values.dtype)
        own[animal[known]] = values[known]
        if (changes := np.flatnonzero(known & (values != own[animal]))).size:
            faults[column] = changing(table, column, ids[animal[changes[0]]], changes[0])
        else:
            traits[column] = own
    return traits, faults


def changing(table: Table, column: str, animal: str, row: int | np.integer) -> str:
    """Why a column that changes between an animal's captures is no covariate."""
    return (
        f"{table.where(int(row))}: animal {quoted(animal)} has more than one {column}, and it is not known when the "
        "animal was missed. Keep one value for each animal, such as that at its first capture."
    )
