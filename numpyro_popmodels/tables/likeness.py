"""Tell which of the columns that stand side by side, as sites or indices do, is unlike the others."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .headers import names_a_covariate, words
from .totals import is_summary
from .units import unit_of

_FEWEST_OTHERS = 3  # that can show what the columns are like
_MOST_COMPARED = 300  # columns, beyond which only the names are compared
_APART, _FAR_APART = 2.5, 5.0  # ratios of a column's median to the nearest of the others'


class Stranger(NamedTuple):
    """Why a column is unlike the others, to follow its name in a sentence; and whether that settles the matter."""

    reason: str
    is_sure: bool = True


NAMED_AS_COVARIATE = "is named as a covariate is"
RUNNING_NUMBER = Stranger("numbers the rows")
SUM, MEAN = Stranger("is the sum of the others"), Stranger("is the mean of the others")


def strangers(columns: Mapping[str, np.ndarray], *, one_scale: bool) -> dict[str, Stranger]:
    """The columns that are unlike the rest. `one_scale` says that the real ones are all in one unit, as counts are."""
    if len(columns) < 2:
        return {}
    found = {name: each for name in columns if (each := _by_itself(name, columns, one_scale))}
    if len(found) == len(columns):
        return {}
    rest = {name: values for name, values in columns.items() if name not in found}
    found |= summaries(rest)
    rest = {name: values for name, values in rest.items() if name not in found}
    if odd := odd_name(list(rest)):
        found[odd] = Stranger("is named unlike the others", False)
    if one_scale and _FEWEST_OTHERS < len(rest) <= _MOST_COMPARED:
        found |= {name: each for name in rest if (each := _by_values(name, rest) or _as_order(name, rest))}
    return found


def _by_itself(name: str, columns: Mapping[str, np.ndarray], one_scale: bool) -> Stranger | None:
    values, unit = columns[name], unit_of(name)
    known = values[~np.isnan(values)]
    if is_summary(name):
        return Stranger("is named as a summary of the others")
    if len(values) > (3 if values[0] in (0, 1) else 5) and (np.diff(values) == 1).all():
        return RUNNING_NUMBER
    if unit and (one_scale or unit.dimension in ("length", "time", "other")):
        alike = sum(unit_of(other) == unit for other in columns)
        if 2 * alike <= len(columns):
            return Stranger("has a unit in its name")
    if names_a_covariate(name):  # a site may be called Snow Hill
        return Stranger(NAMED_AS_COVARIATE, is_sure=len(words(name)) == 1 or bool((known % 1).any()))
    if (known < 0).any() and not (np.isin(known[known < 0], (-1, -9, -99, -999, -9999))).all():
        return Stranger("has negative values") if (known < 0).sum() > 1 else None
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
        found |= {name: kind for name, own in zip(columns, fits) if own}
    return found if len(found) == 1 else {}


def odd_name(names: Sequence[str]) -> str | None:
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


def _by_values(name: str, columns: Mapping[str, np.ndarray]) -> Stranger | None:
    values, others = columns[name], np.array([each for other, each in columns.items() if other != name])
    known, others = values[~np.isnan(values)], others[(others > 0).any(1)]
    if len(known) < 4 or len(others) < _FEWEST_OTHERS or not known.any():
        return None
    if (known % 1 > 0).mean() > 0.5 and not (others % 1 > 0).any():
        return Stranger("has fractions, where the others are whole numbers")
    levels = np.nanmean(others, axis=1)
    gap = max(known.mean() / levels.max(), levels.min() / known.mean())
    if gap < _APART:
        return None
    if set(known) == {0, 1} and gap > _FAR_APART:
        return Stranger("holds only 0 and 1", False)
    if len(set(known)) == 1:
        return Stranger("never changes", False)
    is_outside = gap > (levels.max() / levels.min()) ** 0.75
    if is_outside and (gap > _FAR_APART or not _moves_with(values, others / levels[:, None])):
        return Stranger(f"is about {known.mean():.3g}, far from the others", False)
    return None


def _as_order(name: str, columns: Mapping[str, np.ndarray]) -> Stranger | None:
    """Whether the last column is the greatest, the least or the median of the others in every row."""
    values = columns[name]
    if name != list(columns)[-1] or len(np.unique(values[values > 0])) < 4:
        return None
    earlier = pd.DataFrame({other: each for other, each in columns.items() if other != name})
    for word, summary in (("greatest", earlier.max), ("least", earlier.min), ("median", earlier.median)):
        if np.allclose(summary(axis=1), values, rtol=0, atol=0.01, equal_nan=True):
            return Stranger(f"is the {word} of the others")
    return None


def _moves_with(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether some values rise and fall with the mean of the others."""
    both = ~np.isnan(values) & ~np.isnan(others).all(0)
    if both.sum() < 4:
        return True
    shared = np.nanmean(others[:, both], axis=0)
    return bool(np.ptp(shared) and np.ptp(values[both]) and np.corrcoef(values[both], shared)[0, 1] > 0.6)
