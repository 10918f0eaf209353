"""Tell which of the columns that stand side by side, as sites or indices do, is unlike the others."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .headers import names_a_covariate, words
from .totals import is_summary
from .units import in_brackets, unit_of

_FEWEST_OTHERS = 3  # that can show what the columns are like
_MOST_JUDGED = 12  # columns, from which the usual agreement is taken
_UNLIKE = 0.65  # the most by which a column's correlation with the others may fall short of their own
_APART, _FAR_APART = 2.5, 5.0  # ratios of a column's mean to the nearest of the others'


class Stranger(NamedTuple):
    """Why a column is unlike the others, to follow its name in a sentence; and whether that settles the matter."""

    reason: str
    is_sure: bool = True


NAMED_AS_COVARIATE = "is named as a covariate is"
RUNNING_NUMBER = Stranger("numbers the rows")
SUM, MEAN = Stranger("is the sum of the others"), Stranger("is the mean of the others")


def strangers(columns: Mapping[str, np.ndarray], *, one_scale: bool) -> dict[str, Stranger]:
    """The columns that their names, or their being a running number or a summary, set apart from the rest.

    `one_scale` says that the real columns are all in one unit, as counts are and indices are not.
    """
    found = {name: each for name in columns if (each := _by_itself(name, columns, one_scale))}
    if len(columns) < 2 or len(found) == len(columns):
        return {}
    found |= summaries({name: values for name, values in columns.items() if name not in found})
    if odd := _odd_name([name for name in columns if name not in found]):
        found[odd] = Stranger("is named unlike the others", False)
    return found


def strangers_by_values(columns: Mapping[str, np.ndarray]) -> dict[str, Stranger]:
    """Among columns of counts, those whose values are of another kind, size or course than the rest."""
    if len(columns) <= _FEWEST_OTHERS:
        return {}
    names, cells = list(columns), np.array(list(columns.values()))
    sizes = np.nansum(cells, 1) / np.maximum((~np.isnan(cells)).sum(1), 1)
    fractional = np.flatnonzero((cells % 1 > 0).any(1))
    suspects = [sizes.argmax(), np.where(sizes > 0, sizes, np.inf).argmin(), *fractional[: len(fractional) == 1]]
    judged = {names[place]: _by_values(cells[place], np.delete(cells, place, 0)) for place in suspects}
    return {name: each for name, each in judged.items() if each} | _last_as_order(names[-1], cells.T)


def _by_itself(name: str, columns: Mapping[str, np.ndarray], one_scale: bool) -> Stranger | None:
    values, unit = columns[name], unit_of(name)
    known = values[~np.isnan(values)]
    if is_summary(name):
        return Stranger("is named as a summary of the others")
    if len(values) > 3 and (np.diff(values) == 1).all():
        if name == next(iter(columns)) and values[0] in (0, 1):
            return RUNNING_NUMBER
        return Stranger("rises by one each time, as a running number does", is_sure=len(values) > 5)
    if unit and (one_scale or unit.dimension in ("length", "time", "other")):
        alike = sum(unit_of(other) == unit for other in columns)
        if 2 * alike <= len(columns):
            is_symbol = (
                bool(in_brackets(name)) or max(map(len, words(name)[-1:]), default=0) <= 3
            )  # a site may be called Nine Mile
            return Stranger("has a unit in its name", is_symbol)
    if names_a_covariate(name):  # a site may be called Snow Hill
        return Stranger(NAMED_AS_COVARIATE, is_sure=len(words(name)) == 1 or bool((known % 1).any()))
    # One negative value is a slip, and one that is repeated is a code. Among fractions, they may be logarithms.
    if len(set(known[known < 0])) > 1:
        others = np.array([own for other, own in columns.items() if other != name])
        if not (others < 0).any() and not (one_scale and (others % 1 > 0).any()):
            return Stranger("has negative values")
    if len(known) > 4 and set(known) == {0, 1} and not one_scale:
        return Stranger("holds only 0 and 1")
    return None


def summaries(columns: Mapping[str, np.ndarray]) -> dict[str, Stranger]:
    """The columns that are the sum or the mean of the others, up to rounding, in every row."""
    if len(columns) < 3:
        return {}
    cells = np.array(list(columns.values()))
    known = ~np.isnan(cells)
    sums = np.nansum(cells, 0) - np.nan_to_num(cells)
    means = sums / np.maximum(known.sum(0) - known, 1)
    # Small counts may agree by chance, so the others must differ by more than a summary is allowed to.
    spread = np.nan_to_num(np.fmax.reduce(cells) - np.fmin.reduce(cells))
    has_fractions = (cells % 1 > 0).any(1, keepdims=True)
    rounding = np.where(has_fractions, np.minimum(0.06, 0.01 * np.abs(np.nan_to_num(cells))), 0.51)
    telling = known & (spread > 4 * rounding)
    found: dict[str, Stranger] = {}
    for kind, summary in ((MEAN, means), (SUM, sums)):
        fits = ((np.abs(cells - summary) <= rounding) | ~known).all(1) & (telling.sum(1) > 2)
        if kind is SUM:  # an exact sum is no chance, even where some of its parts are missing
            fits |= (np.isclose(cells, summary) | ~known).all(1) & (known.sum(1) > 2) & (cells > 0).any(1)
        found |= {name: kind for name, own in zip(columns, fits) if own}
    return found if len(found) == 1 else {}


def _odd_name(names: Sequence[str]) -> str | None:
    """The one name that lacks what all the others share: a number, a stem with a number, or a capital letter."""
    if len(names) <= _FEWEST_OTHERS:
        return None
    for shape in (_stem, _has_number, _has_capital):
        shapes = list(map(shape, names))
        (usual, count), *_ = Counter(shapes).most_common(1)
        if usual and count == len(names) - 1:
            return next(name for name, own in zip(names, shapes) if own != usual)
    return None


def _stem(name: str) -> str:
    found = re.fullmatch(r"(\D+?)[ _.-]*(?:[0-9]+|(?<=[ _.-])[A-Za-z])", name)
    return found[1].casefold() if found else ""


def _has_number(name: str) -> bool:
    return bool(re.search("[0-9]", name))


def _has_capital(name: str) -> bool:
    return name != name.lower()


def _by_values(values: np.ndarray, others: np.ndarray) -> Stranger | None:
    known, others = values[~np.isnan(values)], others[(others > 0).any(1)]
    if len(known) < 4 or len(others) < _FEWEST_OTHERS or not known.any():
        return None
    if (known % 1 > 0).mean() > 0.5 and not (others % 1 > 0).any():
        return Stranger("has fractions, where the others are whole numbers")
    levels = np.nanmean(others, axis=1)
    gap = max(known.mean() / levels.max(), levels.min() / known.mean())
    if gap <= _APART:
        return None
    if len(set(known)) == 1:
        return Stranger("never changes", False)
    if gap > _FAR_APART and set(known) == {0, 1}:
        return Stranger("holds only 0 and 1", False)
    # Sites differ widely in size, but they tend to rise and fall together. So the further a column lies outside the
    # others' sizes, the less it need differ from their course.
    relative = others / levels[:, None]
    usual = np.nan_to_num(
        [_agreement(own, np.delete(relative, place, 0)) for place, own in enumerate(relative[:_MOST_JUDGED])]
    )
    shortfall = np.median(usual) - np.nan_to_num(_agreement(values, relative), nan=np.median(usual))
    distance = np.log(gap) / max(np.log(levels.max() / levels.min()), np.log(_APART))
    if (gap > _FAR_APART and distance > 1) or distance / 3 + shortfall > _UNLIKE:
        return Stranger(f"is about {known.mean():.3g}, far from the others", False)
    return None


def _last_as_order(name: str, cells: np.ndarray) -> dict[str, Stranger]:
    """The last column, if it is the greatest, the least or the median of the others in every row."""
    cells = cells[~np.isnan(cells[:, -1]) & ~np.isnan(cells[:, :-1]).all(1)]
    if len(np.unique(cells[:, -1])) > _FEWEST_OTHERS:
        for word, summary in (("greatest", np.nanmax), ("least", np.nanmin), ("median", np.nanmedian)):
            if np.allclose(summary(cells[:, :-1], axis=1), cells[:, -1], rtol=0, atol=0.01):
                return {name: Stranger(f"is the {word} of the others")}
    return {}


def _agreement(values: np.ndarray, others: np.ndarray) -> float:
    """The correlation of some values with the mean of the others: 0 if either is constant, and NaN if they are few."""
    both = ~np.isnan(values) & ~np.isnan(others).all(0)
    if both.sum() < 4:
        return np.nan
    shared = np.nanmean(others[:, both], axis=0)
    return float(np.corrcoef(values[both], shared)[0, 1]) if np.ptp(shared) and np.ptp(values[both]) else 0.0
