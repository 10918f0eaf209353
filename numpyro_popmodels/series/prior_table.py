"""Priors for each of many series, from a table with a row for each."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing, quoted
from ..engine.record import Model
from ..engine.spec.priors import Prior, as_prior, from_range
from ..tables.files import Source
from ..tables.headers import simplified
from ..tables.numbers import parse
from ..tables.reading import read_table
from ..tables.table import FileLayout, Table

_END = re.compile(r"(.+?)[._ ](?:(low|lo|lower|min)|high|hi|upper|max)", re.IGNORECASE)
_DISTRIBUTION = re.compile(r"[A-Za-z]\w* *\(.*\)")
_RANGE = re.compile(r"([0-9.]+(?:e[+-]?[0-9]+)?) *(?:[-–:]|to) *([0-9.]+(?:e[+-]?[0-9]+)?)", re.IGNORECASE)


class PriorTable(NamedTuple):
    """Each series' priors by its labels, a notice of how their table was read, and any warnings."""

    priors: dict[tuple[str, ...], dict[str, Prior]]
    notice: str
    warnings: tuple[str, ...]


def _ranges(table: Table) -> dict[str, list[Prior | None]]:
    ends: dict[str, dict[bool, str]] = {}
    for column in table.unused:
        if found := _END.fullmatch(column):
            ends.setdefault(found[1], {})[bool(found[2])] = column
    priors = {}
    for name, own in ends.items():
        if len(own) < 2:
            raise InputError(
                f"{table.name} has only one end of a range for {quoted(name)}. Give {name}.low and {name}.high."
            )
        low, high = (table.numbers(own[side], sign="positive", gaps=True) for side in (True, False))
        table.refuse(own[False], (np.isnan(low) != np.isnan(high)) | (high <= low), "must be above the range's low end")
        table.accounted |= dict.fromkeys(own.values(), "95% range")
        priors[name] = [from_range(a, b) if np.isfinite(a) else None for a, b in zip(low, high)]
    return priors


def _ranges_in_cells(table: Table, parameters: Collection[str]) -> dict[str, list[Prior | None]]:
    """The parameters whose columns hold ranges such as 0.2-0.8."""
    priors = {}
    for column in (each for each in table.unused if each in parameters):
        cells = [None if table.is_missing(text) else _RANGE.fullmatch(text) for text in table.cells[column]]
        if any(cells):
            low, high = (np.array([(found and parse(found[end], ".")) or np.nan for found in cells]) for end in (1, 2))
            is_given = ~table.missing(column)[table.distinct(column)[0]]
            table.refuse(column, is_given & ~(high > low), "is no range above zero, such as 0.2-0.8. Correct it")
            table.accounted[column] = "95% range"
            priors[column] = [from_range(a, b) if np.isfinite(a) else None for a, b in zip(low, high)]
    return priors


def _unread(table: Table, notes: Collection[str], used: Collection[str]) -> list[str]:
    """The columns of numbers or ranges that gave no prior, nor the year of one, and are not known to be `notes`."""
    unread = []
    for column in (each for each in table.unused if simplified(each) not in notes):
        texts = [text for text in table.distinct(column)[1] if not table.is_missing(text)]
        is_year_of_prior = any(f"[{text.removesuffix('.0')}]" in key for text in texts for key in used)
        if (table.has_numbers(column) or any(map(_RANGE.fullmatch, texts))) and not is_year_of_prior:
            unread.append(column)
    return unread


def _distributions(table: Table) -> dict[str, list[Prior | None]]:
    priors = {}
    for column in table.unused:
        if any(map(_DISTRIBUTION.fullmatch, table.distinct(column)[1])):
            table.accounted[column], priors[column] = "prior", list[Prior | None]()
            for row, text in enumerate(table.cells[column]):
                try:
                    priors[column].append(None if table.is_missing(text) else as_prior(text))
                except InputError as error:
                    raise InputError(f"{table.where(row)}, column {quoted(column)}: {error}") from None
    return priors


def read_prior_table(source: Source, record: Model, by: Sequence[str], parameters: Collection[str]) -> PriorTable:
    """Read a row for each series. `parameters` are the names that the model has, by which a column may be known."""
    table = read_table(source, FileLayout())
    keys = [table.named(name) for name in by]
    table.accounted |= dict.fromkeys(keys, "series")
    table.refuse(keys[0], table.cells[keys].duplicated().to_numpy(), "occurs again. Keep one row for each series")
    columns, found = _ranges(table) | _ranges_in_cells(table, parameters) | _distributions(table), {}
    for row, labels in enumerate(table.cells[keys].itertuples(index=False, name=None)):
        own = {name: prior for name, each in columns.items() if (prior := each[row])}
        cells = {simplified(column): table.cells[column].iloc[row] for column in table.unused}
        try:
            found[labels] = record.table_priors(own, {k: v for k, v in cells.items() if not table.is_missing(v)})
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    if not (names := dict.fromkeys(name for own in found.values() for name in own)):
        raise InputError(
            f"{table.name} holds no prior. Give it columns such as r.low and r.high, or r with LogNormal(-1, 0.5)."
        )
    notice = f"From {table.name}, each series has its own prior for any of {listing(names)}."
    notice += f" Its other columns are {listing(map(quoted, table.unused), 40)}." if table.unused else ""
    if not (unread := _unread(table, record.table_notes, names)):
        return PriorTable(found, notice, ())
    warning = (
        f"In {table.name}, no use was made of {listing(map(quoted, unread))}. A prior is a distribution under the "
        "parameter's name, such as LogNormal(-1, 0.5), or a 95% range. To fix a parameter, give --prior NAME=VALUE; to "
        "fit only some years, keep only their rows."
    )
    return PriorTable(found, notice, (warning,))
