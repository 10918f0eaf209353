"""Choose rows of a table, and split it into series."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
import pandas as pd

from .._console import shell_word
from .._errors import InputError, listing, quoted, unknown
from . import numbers
from .accounting import bearing
from .headers import SYNONYMS, names_a, simplified, words
from .table import ROW_NAMES, Table

_DITTO = ('"', "''", "〃")
_FLAGS = {"TRUE", "FALSE", "True", "False"}
_MOST_TRIED = 12  # columns, in the search for those that tell series apart


@dataclass(frozen=True)
class Part:
    """One series of a table: its value in each by-column, its rows, and any further words that describe it."""

    labels: tuple[str, ...]
    table: Table
    about: str = ""


def chosen_rows(table: Table, where: Mapping[str, object] | None) -> Table:
    """Keep the rows that have the given value, or one of the given values, in each of these columns."""
    if not where:
        return table
    if not isinstance(where, Mapping):
        raise InputError(f"where cannot be {quoted(where)}. Give a dictionary, as in {{'site': 'North'}}.")
    kept, chosen = np.ones(len(table), bool), {}
    for name, wanted in where.items():
        column = table.named(str(name))
        _check_labels(table, column)
        codes, texts = table.distinct(column)
        chosen[column] = [text for value in _values(wanted, texts) for text in _matching(value, texts, column)]
        kept &= np.isin(codes, [texts.index(text) for text in chosen[column]])
        folded = {text.casefold() for text in chosen[column]}
        if alike := [text for text in texts if text.casefold() in folded and text not in chosen[column]]:
            table.warn("similar-labels", f"Rows whose {column} is spelt {listing(map(quoted, alike))} were not chosen.")
    if not kept.any():
        raise InputError(f"No row of {table.name} has {_described(chosen)} together. Loosen --where.")
    return _part(table, np.flatnonzero(kept), chosen)


def _values(wanted: object, texts: Sequence[str]) -> list[str]:
    if isinstance(wanted, str):
        return [wanted] if wanted in texts else [value.strip() for value in wanted.split(",")]
    items = list(wanted) if isinstance(wanted, set | frozenset | range) else np.ravel(np.array(wanted, object))
    return [str(int(item)) if isinstance(item, bool | np.bool_) else str(item) for item in items]


def _matching(value: str, texts: Sequence[str], column: str) -> list[str]:
    """The label that the user means: the same text, or else the one that is the same but for case or as a number."""
    if value in texts:
        return [value]
    number = numbers.parse(value, ".")
    alike = [
        t for t in texts if t.casefold() == value.casefold() or (number is not None and numbers.parse(t, ".") == number)
    ]
    if len(alike) != 1:
        raise unknown(f"value of {quoted(column)}", value, texts[:1000])
    return alike


def _check_labels(table: Table, column: str) -> None:
    """Refuse labels that are written once for a run of rows, since the rest would drop out of their series."""
    codes, texts = table.distinct(column)
    blank = np.array([text == "" for text in texts])[codes]
    named = codes[~blank]
    only_once = blank.any() and not blank[0] and len(np.unique(named)) == len(named)
    dittos = np.array([text in _DITTO for text in texts])[codes]
    table.refuse(column, dittos | (blank & only_once), "seems to mean the same as above. Write the label in every row")


def _described(chosen: Mapping[str, Sequence[str]]) -> str:
    return ", ".join(f"{column}={','.join(values)}" for column, values in chosen.items())


def _part(table: Table, rows: np.ndarray, chosen: Mapping[str, Sequence[str]]) -> Table:
    """Some rows as a table of their own. A column that is left with one value has become its label."""
    roles = {simplified(str(name)) for name in (table.layout.columns or {}).values()}
    spent = [c for c, values in chosen.items() if len(values) == 1 and c in table.cells and simplified(c) not in roles]
    part = table.copy()
    part.chosen = {**table.chosen, **chosen}
    part.name = f"{table.file} ({_described(part.chosen)})"
    part.whole = table.whole or table
    part.accounted |= dict.fromkeys(spent, "selection")
    part.reshape(table.cells.iloc[rows].drop(columns=spent))
    part.warn_of_strays()
    if part.cells.columns.empty:
        raise InputError(f"{table.name} has no column beside {listing(map(quoted, spent))}. Check --by and --where.")
    return part


class Split:
    """A table's series. Each is cut out when it is reached, so that many take no more memory than one.

    Args:
        by: Columns, or "row" or "column" alone.
        role: Under "column", the role that each column plays in its series.
    """

    def __init__(self, table: Table, by: Sequence[str], role: str | None) -> None:
        self._table, self._role, self.source = table, role, table.name
        self._rows: list[np.ndarray] = []
        self._columns: list[str] = []
        if len(by) == 1 and by[0] in ("row", "column") and by[0] not in table.cells:
            self.by, self._by_position = tuple(by), True
            self._columns = _series_columns(table, role) if by[0] == "column" else []
            self._count = len(self._columns) or len(table)
            return
        self.by, self._by_position = tuple(dict.fromkeys(map(table.named, by))), False
        for column in self.by:
            _check_labels(table, column)
            table.labels(column)  # warns of labels that differ only in case
        keys = table.combinations(self.by)
        order = np.argsort(keys, kind="stable")
        self._rows = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        self._count = len(self._rows)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Part]:
        if not self._by_position:
            return map(self._of_rows, self._rows)
        return map(self._of_column, self._columns) if self._columns else map(self._of_row, range(self._count))

    @cached_property
    def _naming(self) -> list[str]:
        """The first few columns that describe a row."""
        table = self._table
        naming = [c for c in table.cells if table.is_text(c) or bearing(c) == "place" or names_a(c, "year", "date")]
        return [column for column in naming if not set(table.distinct(column)[1][:3]) <= _FLAGS][:3]

    def _of_rows(self, rows: np.ndarray) -> Part:
        labels = tuple(str(self._table.cells[column].iloc[rows[0]]) for column in self.by)
        return Part(labels, _part(self._table, rows, {column: [label] for column, label in zip(self.by, labels)}))

    def _of_row(self, row: int) -> Part:
        table, whole = self._table, self._table.whole or self._table
        number = str(whole.cells.index.get_loc(table.cells.index[row]) + 1)
        about = " ".join(str(table.cells[column].iloc[row]) for column in self._naming)
        return Part((number,), _part(table, np.array([row]), {"row": [number]}), about)

    def _of_column(self, column: str) -> Part:
        part = _part(self._table, np.arange(len(self._table)), {"column": [column]})
        errors = _error_columns(self._table, self._columns)
        others = [c for c in part.cells if errors.get(c, c) in self._columns and errors.get(c, c) != column]
        for name in (name for name, owner in errors.items() if owner == column):
            part.layout = part.layout.naming(se=name)
        part.layout = part.layout.naming(**{str(self._role): column})
        part.reshape(part.cells.drop(columns=others))
        return Part((column,), part)


def _error_columns(table: Table, series: Sequence[str]) -> dict[str, str]:
    """Map each column such as North_se to the series whose errors it holds."""
    by_words = {tuple(words(column)): column for column in series}
    found = {}
    for column in table.cells:
        own = words(column)
        for error, rest in ((own[-1:], own[:-1]), (own[:1], own[1:])):
            if set(error) & set(SYNONYMS["se"]) and tuple(rest) in by_words:
                found[column] = by_words[tuple(rest)]
    return found


def _series_columns(table: Table, role: str | None) -> list[str]:
    if role is None:
        raise InputError("One column cannot hold this model's data. Give --by the column that names each series.")
    if role in (table.layout.columns or {}):
        raise InputError(f"--by column takes each column in turn for the {role}. Drop --column {role}.")
    shared = [
        "year",
        "time",
        "date",
        "month",
        "day",
        "pass",
        "period",
        "occasion",
        "effort",
        "duration",
        "season",
        "se",
    ]
    shared += ["catch"] if role != "catch" else []
    names = {name for each in shared for name in SYNONYMS[each] if len(name) > 1 or name == "t"}
    columns = [c for c in table.unused if simplified(c) not in names and not table.is_text(c)]
    columns = [c for c in columns if not names_a(c, "year", "date", "pass")]
    if not (columns := [column for column in columns if column not in _error_columns(table, columns)]):
        raise InputError(f"{table.name} has no column of numbers beside its time. Check the file, or use --by row.")
    return columns


def repeat_remedy(table: Table, times: np.ndarray, otherwise: str) -> str:
    """For a table whose times repeat, name the columns that tell its series apart; `otherwise` if none does."""
    codes = pd.factorize(times)[0]
    few = [c for c in table.unused if c != ROW_NAMES and 1 < len(table.distinct(c)[1]) < len(table)]
    likely = [c for c in few if table.is_text(c) or bearing(c) in ("place", "time") or names_a(c, "group", "id")]
    likely = sorted(likely, key=lambda column: bearing(column) != "place")[:_MOST_TRIED]
    repeats = len(codes) - codes.max() - 1
    # A few repeats may be left within single series, which are then refused by themselves.
    for left, size in product((0, repeats // 10), (1, 2, 3)):
        for columns in combinations(likely, size):
            if pd.Series(table.combinations(columns) * (codes.max() + 1) + codes).duplicated().sum() <= left:
                one = " ".join(map(table.where_flag, columns))
                return (
                    f"The file holds a series for each {' and '.join(columns)}: fit them all with "
                    f"--by {shell_word(','.join(columns))}, or one with {one}."
                )
    return otherwise + (f" If {quoted(likely[0])} names several series, give --by and --where." if likely else "")
