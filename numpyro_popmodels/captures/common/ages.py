"""Each animal's age when it was first caught: from a column of numbers or of words, or one for each group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, listing, quoted, unknown
from ...tables.dates import DAYS_IN_YEAR
from ...tables.headers import words
from ...tables.notices import Notice
from ...tables.numbers import parse
from ...tables.units import Unit, unit_of
from ..data import Captures

_YOUNG = ("juvenile", "juveniles", "juv", "j", "young", "y", "chick", "nestling", "pullus", "fledgling", "hy", "jovem")
_ADULT = ("adult", "adults", "ad", "a", "ahy", "breeder", "adulto")
_AGE_OF_WORD = dict.fromkeys(_YOUNG, 0.0) | dict.fromkeys(_ADULT, 1.0)


def as_text(given: str | float | Sequence[float]) -> str:
    """The option `initial_age` as it is stored: a column's name, or numbers with commas between them."""
    return given if isinstance(given, str) else ",".join(f"{age:g}" for age in np.atleast_1d(np.array(given, float)))


def ages_of(labels: Sequence[str]) -> list[float] | None:
    """The age that each label gives: its number, or 0 for a word such as juvenile and 1 for adult."""
    ages = [_AGE_OF_WORD.get(label.casefold(), parse(label.removesuffix("+"), ".")) for label in labels]
    return None if None in ages else [age or 0.0 for age in ages]


def age_blocks(data: Captures, options: Mapping[str, Any]) -> str | None:
    """The column that gives the age at release of each block of an m-array, if it has one."""
    return age_column(data, options) if data.summary == "m-array" else None


def age_column(data: Captures, options: Mapping[str, Any]) -> str | None:
    """The column from which the initial ages come, directly or by group. An m-array's may go without saying."""
    if given := options.get("initial_age"):
        if _is_column(data, given):
            return str(given)
        return _group_column(data, options) if "," in given else None
    return age_by_name(data) if data.summary == "m-array" else None


def age_by_name(data: Captures) -> str | None:
    """The first column that is named for the age, or that holds only words such as juvenile and adult."""
    for column in (*data.attributes, *data.traits):
        if gives_ages(column, data.attributes[column][0] if column in data.attributes else ()):
            return column
    return None


def gives_ages(column: str, labels: Sequence[str]) -> bool:
    """Whether a column's name, or its labels, show that it holds ages."""
    is_worded = bool(labels) and all(len(label) > 1 and label.casefold() in _AGE_OF_WORD for label in labels)
    return is_worded or not {"age", "idade", "edad"}.isdisjoint(words(column))


def _group_column(data: Captures, options: Mapping[str, Any]) -> str:
    """The --group, which a model with states keeps among its options; or else the groups of a MARK file."""
    return data.group or options.get("group") or "group"


def _is_column(data: Captures, given: str) -> bool:
    is_numbers = all(parse(part.strip(), ".") is not None for part in given.split(","))
    return given in (*data.traits, *data.attributes, *data.faults) or not is_numbers


def initial_ages(data: Captures, options: Mapping[str, Any]) -> np.ndarray:
    """Each record's age at first capture, in the unit of the intervals."""
    given = options.get("initial_age") or age_blocks(data, options)
    if not given:
        return np.zeros(len(data.counts))
    ages = _in_column(data, given) if _is_column(data, given) else _by_group(data, given, _group_column(data, options))
    for record in np.flatnonzero(~(ages >= 0))[:1]:
        raise InputError(
            f"{data.source}, {data.names[record]}: {quoted(given)} is missing or negative. Give every animal its age "
            "when first caught, in the unit of the intervals (see --time-unit)."
        )
    unit = _other_unit(data, given)
    return ages * unit.size / data.step_days if unit else ages


def _in_column(data: Captures, column: str) -> np.ndarray:
    if column in data.traits and data.traits[column].dtype.kind == "f":
        return data.traits[column]
    if column in data.faults:
        raise InputError(data.faults[column])
    if column not in data.attributes:
        numeric = [name for name, values in data.traits.items() if values.dtype.kind == "f"]
        raise unknown("column of numbers for --initial-age", column, numeric)
    labels, codes = data.attributes[column]
    if (ages := ages_of(labels)) is None:
        raise InputError(
            f"{quoted(column)} holds {listing(map(quoted, labels), 4)}, whose ages are not known. Give --group "
            f"{column}, and an age for each in that order, as --initial-age {','.join(['AGE'] * len(labels))}."
        )
    return np.array([*ages, np.nan])[codes]


def _by_group(data: Captures, given: str, group: str) -> np.ndarray:
    ages = np.array(given.split(","), float)
    if len(ages) == 1:
        return np.full(len(data.counts), ages[0])
    labels, codes = data.attributes.get(group, ((), np.zeros(0, int)))
    columns = sum(role.startswith("freq of group") for _, role in data.roles)  # of a MARK file, even those left empty
    numbers = np.array([int(label) if label.isdecimal() else 0 for label in labels])
    if 0 < len(labels) < len(ages) and columns in (0, len(ages)) and 1 <= numbers.min() <= numbers.max() <= len(ages):
        return ages[numbers - 1][codes]
    if len(ages) != len(labels):
        have = f"are {len(labels)}: {listing(labels)}" if labels else "is no --group"
        raise InputError(
            f"--initial-age has {len(ages)} ages, one for each group, but there {have}. Give one for each."
        )
    return np.append(ages, np.nan)[codes]


def _other_unit(data: Captures, column: str) -> Unit | None:
    """The unit in the header of the ages, if the intervals are in another that the user chose, or in years."""
    unit = unit_of(column, "time")
    is_settled = data.time_unit or data.step_days == DAYS_IN_YEAR
    return unit if unit and is_settled and unit.size != data.step_days else None


def with_age_notice(data: Captures, options: Mapping[str, Any]) -> Captures:
    """Say so if the initial ages are converted from the unit in their header."""
    column = options.get("initial_age")
    if not column or not (unit := _other_unit(data, column)):
        return data
    words = f"The ages in {quoted(column)} were converted from {unit.symbol}s to {data.time_unit or 'year'}s."
    return data if words in data.notices else replace(data, notices=(*data.notices, Notice("unit-converted", words)))
