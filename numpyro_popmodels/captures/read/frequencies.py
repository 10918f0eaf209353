"""Tell how many animals each row of histories stands for."""

import re

import numpy as np

from ..._errors import InputError, quoted
from ...tables.headers import simplified
from ...tables.roles import ignoring, numbers_the_rows
from ...tables.table import ROW_NAMES, Table
from ..data import distinct_rows
from .roles import FREQUENCY, ID

_PLAIN = ("freq", "frequency", "frequencia", "frecuencia")
_MOST_TALLIED = 100_000


def frequencies(table: Table, group: str | None, caught: np.ndarray) -> np.ndarray:
    """Each row's number of animals, negative if they were lost. A name such as `n` is tested against its content."""
    if not FREQUENCY.is_given(table):
        for name in [column for column in FREQUENCY.named(table) if column != group]:
            if _sums_rows(table, name, caught):
                table.accounted[name] = "times caught"
    if (column := FREQUENCY.find(table)) is None:
        _warn_of_tallies(table, group, caught)
        return np.ones(len(table), np.int64)
    signed = table.numbers(column, sign="any", whole=True).astype(np.int64)
    problem = "looks like a missing-value code. Correct it, or if so many were lost on capture, split the row in two"
    table.refuse(column, np.isin(signed, (-999, -9999)), problem)
    FREQUENCY.quote_far(table, column, np.abs(signed).astype(float))
    if not FREQUENCY.is_given(table):
        _refuse_serial_numbers(table, column, signed)
        if simplified(column) not in _PLAIN and (np.abs(signed) > 1).any() and not _is_tallied(table, column, caught):
            _doubt(table, column)
    return signed


def _sums_rows(table: Table, column: str, caught: np.ndarray) -> bool:
    """Whether a column is the number of times each animal was caught. A few slips in it do not hide that."""
    if not table.is_numeric(column) or not (caught.sum(1) > 1).any():
        return False
    equal = table.numbers(column, sign="any", gaps=True) == caught.sum(1)
    if equal.mean() < 0.9:
        return False
    if "id" not in table.taken and _is_tallied(table, column, caught):
        if simplified(column) not in _PLAIN and len(table) > 2:
            table.warn(
                "frequency-equals-captures",
                f"{quoted(column)} was taken as the number of animals with each history, but it equals each row's "
                f"number of captures. If that is what it is, give {ignoring(column)}.",
                column,
            )
        return False
    if not equal.all():
        table.warn(
            "captures-miscounted",
            f"{quoted(column)} is the number of captures in each row, but not at {table.where(int(equal.argmin()))}.",
            column,
        )
    return True


def _is_tallied(table: Table, column: str, caught: np.ndarray) -> bool:
    """Whether no two rows are alike, apart from this column and their ids."""
    others = [table.distinct(c)[0] for c in table.cells if c not in (column, table.taken.get("id"), ROW_NAMES)]
    return len(distinct_rows(caught, *others)[0]) == len(table)


def _doubt(table: Table, column: str) -> None:
    finding = f"{quoted(column)} was taken as the number of animals in each row, though rows repeat"
    if "id" in table.taken:
        raise InputError(
            f"{table.name}: each row has its own {quoted(table.taken['id'])}, so {quoted(column)} may not be a number "
            f"of animals. If it is, give {FREQUENCY.option(column)}; if not, {ignoring(column)}."
        )
    table.warn("doubtful-frequency", f"{finding}. If each row is one animal, give {ignoring(column)}.")


def _refuse_serial_numbers(table: Table, column: str, values: np.ndarray) -> None:
    if len(values) < 3 or len(np.unique(values)) < len(values):
        return
    if simplified(column) in ("number", "numero") or (simplified(column) == "n" and (np.diff(values) == 1).all()):
        raise InputError(
            f"{table.name}: {quoted(column)} may count the animals with each history, or number them. Say which, "
            f"with {FREQUENCY.option(column)} or {ID.option(column)}."
        )


def _warn_of_tallies(table: Table, group: str | None, caught: np.ndarray) -> None:
    """Rows that never repeat, beside a column of whole numbers, are likely tallies under an unfamiliar name."""
    for column in table.unused if len(table) <= _MOST_TALLIED else ():
        texts = table.distinct(column)[1]
        counts = column != group and all(re.fullmatch("-?[0-9]+", text) for text in texts) and set(texts) - {"0", "1"}
        if counts and not numbers_the_rows(table, column) and _is_tallied(table, column, caught):
            table.warn(
                "column-not-used",
                f"Each row of {table.name} was counted as one animal. If {quoted(column)} holds the number of animals "
                f"with each history, give {FREQUENCY.option(column)}.",
                column,
            )
