"""How the occasions are spaced in time: the unit of the intervals, and the occasions that were skipped within them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, listing
from ...tables.dates import DAYS_IN_YEAR
from ...tables.notices import Notice
from ..data import Captures
from .ages import initial_ages

DAYS_IN = {"year": DAYS_IN_YEAR, "month": DAYS_IN_YEAR / 12, "week": 7.0, "day": 1.0}
_NEARLY_WHOLE = 0.2  # of a usual gap: how far fieldwork may stray from a regular calendar


def skipped_in(gaps: np.ndarray) -> np.ndarray | None:
    """How many occasions of a regular calendar each gap leaves out. None if none does, or if there is no such calendar.

    The shortest gaps set the calendar, which must have been kept on at least half of its occasions.
    """
    if not len(gaps) or gaps.min() <= 0:
        return None
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
    skipped = steps.round().astype(int) - 1
    is_regular = np.abs(steps - steps.round()).max() <= _NEARLY_WHOLE and skipped.sum() <= len(gaps) + 1
    return skipped if is_regular and skipped.any() else None


def are_uneven(lengths: np.ndarray) -> bool:
    """Whether intervals differ enough to bias a rate that is per interval, and not per unit of time."""
    return bool(np.ptp(lengths) > 0.25 * lengths.mean())


def placed(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The values at the marked places, and zeros elsewhere."""
    spread = np.zeros(len(where), values.dtype)
    spread[where] = values
    return spread


def with_skipped(data: Captures, skipped: np.ndarray) -> Captures:
    """The data with so many occasions or sessions left out within each interval that is not 0."""
    between = data.intervals > 0
    if len(skipped) != between.sum():
        raise InputError(
            f"--skipped has {len(skipped)} values, but there are {between.sum()} intervals in which time passes. "
            "Give one for each, with 0 where nothing was skipped."
        )
    if skipped.any() and (data.intervals[between] == 1).all():
        raise InputError(
            "--skipped makes some intervals longer than others, but all have length 1. Give their lengths too, with "
            f"--intervals {','.join(map(str, placed(skipped + 1, between)))} if the occasions are one unit apart."
        )
    return replace(data, skipped=placed(skipped, between) if skipped.any() else None)


def in_unit(data: Captures, unit: str) -> Captures:
    """The data with their intervals in this unit. Intervals of no known length are taken to be in it already."""
    if data.step and not data.step_days:
        raise InputError(
            f"These data were saved with intervals in units of {data.step}, but without their dates. Read the file "
            f"again with time_unit={unit!r}."
        )
    scale = data.step_days / DAYS_IN[unit] if data.step_days else 1.0
    intervals, notices = scale * data.intervals, data.notices
    if scale != 1:
        lengths = listing(f"{length:.3g}" for length in intervals[intervals > 0])
        notices = (
            *notices,
            Notice(
                "unit-of-time", f"--time-unit makes the unit of time a {unit}, in which the intervals are {lengths}."
            ),
        )
    return replace(
        data,
        intervals=intervals,
        last_interval=scale * data.last_interval,
        step=unit,
        step_days=DAYS_IN[unit],
        time_unit=unit,
        notices=notices,
    )


def age_warnings(data: Captures, options: Mapping[str, Any]) -> list[str]:
    """Warn where the user's ages and the intervals may be in different units, or dates blur a class's bound."""
    column, bounds = options.get("initial_age"), options.get("age_classes")
    given = [f"the ages in {column}"] * bool(column) + ["--age-classes"] * bool(bounds)
    if not given or not data.step:
        return []
    if not data.time_unit and data.step != "year" and abs(data.step_days / DAYS_IN["year"] - 1) > _NEARLY_WHOLE / 2:
        return [
            f"The unit of time is {data.step}, the median gap between occasions, and {' and '.join(given)} were taken "
            "to be in that unit too. If they are in years, give --time-unit year (or month, week or day): otherwise "
            "the animals age at the wrong rate, and fall in the wrong classes."
        ]
    return _nearly_of_age(data, initial_ages(data, options), bounds) if bounds else []


def _nearly_of_age(data: Captures, initial: np.ndarray, bounds: tuple[float, ...]) -> list[str]:
    """Yearly fieldwork that comes a few days early keeps a whole cohort in its younger class for another year."""
    between = data.intervals[data.intervals > 0]
    if (initial % 1).any() or not len(between) or np.abs(between - between.round().clip(1)).max() > _NEARLY_WHOLE:
        return []
    times = np.append(0.0, np.cumsum(data.intervals))
    first, initial = np.unique(np.column_stack([data.histories.argmax(1), initial]), axis=0).T
    elapsed = times - times[first.astype(int), None]
    ages = (initial[:, None] + elapsed)[elapsed > 0].round(9)
    short = ages[np.searchsorted(bounds, ages, "right") < np.searchsorted(bounds, ages.round(), "right")]
    if not len(short):
        return []
    whole = ",".join(f"{length:.0f}" for length in data.intervals)
    return [
        f"By the dates, some animals are {short.max():.3g} old on an occasion, and so stay in the age class below "
        f"{short.max():.0f} for the whole of the next interval. To count ages in whole units, give --intervals {whole}."
    ]
