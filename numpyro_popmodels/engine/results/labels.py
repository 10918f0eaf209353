"""Spell out the indices of a summary's rows, so that `phi[0,1,25]` reads as `age=0, sex=M, time=2014`."""

import itertools
import re
from collections.abc import Iterable

import pandas as pd

from ..spec.data import Data
from ..spec.parameters import Axis, row_names
from .result import Result, once_per_result

Label = tuple[tuple[str, str], ...]  # each variable of a row, with its value
_ROW = re.compile(r"(?<= for )\w+\[[^\[\]]*\]")
_TIME_TERM = re.compile(r"(?<![^:])(time|cohort)([0-9]+)(?![^:])")


def _variable(quantity: str, axis: Axis) -> str:
    """What an axis indexes. Its name may also say whose it is, or where it starts."""
    name = axis.name.rpartition("/")[2]
    if "_by_" in name:
        return name.removeprefix(f"{quantity}_by_") if name.startswith(f"{quantity}_by_") else name.partition("_by_")[2]
    name = re.sub(r"_from_[0-9]+$|^seen_", "", name)
    return name.rpartition("_")[2] if name.endswith(("_term", "_case", "_cell", "_grouping", "_effect")) else name


def _of_axis(quantity: str, axis: Axis, data: object) -> list[Label]:
    def spelt(variable: str, value: str) -> tuple[str, str]:
        if variable == "level" and "=" in value:
            variable, _, value = value.partition("=")
        if variable == "term":
            value = _TIME_TERM.sub(lambda term: term[1] + spelt(term[1], term[2])[1], value)
        return data._spelt(quantity, variable, value) if isinstance(data, Data) else (variable, value)

    def label(text: str) -> Label:
        values = text.split(",")
        if len(axis.variables) == len(values):
            return tuple(map(spelt, axis.variables, values))
        return (spelt(",".join(axis.variables) or _variable(quantity, axis), text),)

    return [label(str(each)) for each in axis.labels]


def labels_of(result: Result, name: str) -> list[Label]:
    """The label of each of a quantity's rows."""
    prefix, _, quantity = name.rpartition("/")
    part = result.parts.get(prefix + "/" * bool(prefix))
    by_axis = [_of_axis(quantity, axis, part.data if part else result.data) for axis in result.axes[name]]
    return [tuple(itertools.chain(*each)) for each in itertools.product(*by_axis)]


def written(label: Iterable[tuple[str, str]]) -> str:
    """A label as text."""
    return ", ".join(f"{variable}={value}" for variable, value in label)


@once_per_result
def _by_row(result: Result) -> dict[str, tuple[str, bool]]:
    """Each row's label, and whether it tells more than its name: it renames an index, or a formula has several."""
    found = {}
    for name, axes in result.axes.items():
        for row, label in zip(row_names(name, axes), labels_of(result, name)):
            is_renamed = bool(label) and not row.endswith(",".join(value for _, value in label) + "]")
            has_formula = any(axis.variables or "_by_" in axis.name for axis in axes)
            found[row] = written(label), is_renamed or (has_formula and len(label) > 1)
    return found


def with_labels(table: pd.DataFrame, result: Result, only_telling: bool = False) -> pd.DataFrame:
    """A summary with a last column, `label`. With `only_telling` it comes first, and only if it tells anything."""
    labels, are_telling = zip(*(_by_row(result)[row] for row in table.index))
    if not only_telling:
        return table.assign(label=labels)
    return table.assign(label=labels)[["label", *table]] if any(are_telling) else table


def spelt_out(sentence: str, result: Result) -> str:
    """A sentence in which a row that an estimate is said to be for is followed by its label, if that tells more."""

    def with_label(row: re.Match[str]) -> str:
        label, is_telling = _by_row(result).get(row[0], ("", False))
        return f"{row[0]} ({label})" if is_telling else row[0]

    return _ROW.sub(with_label, sentence)
