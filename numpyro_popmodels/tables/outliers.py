"""Find the amounts and the times that lie far from all the rest, as a slip of the hand or a change of unit leaves."""

import numpy as np

_FEWEST_OTHERS, _MOST_SLIPS = 3, 2
_MANY_ROWS = 20
LONE_SHARE = 6  # by which the least gap is divided for a time that has only one of many rows
_MOST_ZEROS = 0.1  # the share of a table beyond which its animals come and go in flocks
_FAR_ABOVE, _FAR_BELOW = 20.0, 50.0  # ratios to the nearest of the rest; real catches and counts do collapse
_DIGIT, _MANY_OTHERS, _LEAST_STEADY = 6.0, 7, 10.0
_SENTINELS = (999.0, 9999.0, 99999.0, 999999.0)  # usual codes for a missing value


def far_amounts(values: np.ndarray) -> np.ndarray:
    """Mark the amounts, in order of time, that lie across a wide gap from most of the others.

    On the log scale, the gap must be wider than the whole range of the larger side. Zeros and NaN are left aside.
    """
    far = np.zeros(len(values), bool)
    ordered = np.sort(values[values > 0])
    if len(ordered) <= _FEWEST_OTHERS:
        return far
    ratios = ordered[1:] / ordered[:-1]
    below = int(ratios.argmax()) + 1  # how many lie below the widest gap
    is_above = 2 * below >= len(ordered)
    rest = ordered[:below] if is_above else ordered[below:]
    least = _FAR_ABOVE if is_above else _FAR_BELOW
    spread = rest[-1] / rest[0]
    if len(rest) == len(ordered) - 1 >= _MANY_OTHERS and rest[0] >= _LEAST_STEADY:
        least = min(least, max(_DIGIT, spread**2))  # among steady values, a digit too many or too few shows
    if len(rest) < _FEWEST_OTHERS or ratios.max() < max(least, spread):
        return far
    far = values > rest[-1] if is_above else (values > 0) & (values < rest[0])
    sides = far[values > 0]
    if far.sum() > 1:  # a change of unit parts the series in two
        return far & (np.count_nonzero(np.diff(sides)) == 1 or (is_above and far.sum() <= _MOST_SLIPS))
    return far & (is_above or not sides[0])  # a fishery or a colony may begin with next to nothing


def far_within(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Mark the amounts that are far from the rest of their own series. One with zeros is too erratic to judge."""
    far, sizes = np.zeros(len(values), bool), np.bincount(series)
    if np.mean(values == 0) > _MOST_ZEROS:
        return far
    least, most = np.full(len(sizes), np.inf), np.zeros(len(sizes))
    np.fmin.at(least, series, values)
    np.fmax.at(most, series, values)
    order, ends = np.argsort(series, kind="stable"), sizes.cumsum()
    for wide in np.flatnonzero((least > 0) & (most >= _DIGIT * least)):
        rows = order[ends[wide] - sizes[wide] : ends[wide]]
        far[rows] = far_amounts(values[rows])
    return far


def sentinels(values: np.ndarray) -> np.ndarray:
    """Mark the values such as 9999 that are over twice any other, and so probably stand for a missing one."""
    coded = np.isin(values, _SENTINELS)
    others = values[~coded & ~np.isnan(values)]
    return coded & (values > 2 * others.max()) if coded.any() and len(others) >= _FEWEST_OTHERS else coded & False


def far_time(times: np.ndarray, rows: np.ndarray, least_gap: float) -> float | None:
    """The first or last of some distinct times, if its gap from the rest is over `least_gap` and twice their span.

    A sixth of that gap, and the span itself, are enough for a time that has one of many `rows`.
    """
    order = np.argsort(times)
    if len(times) <= _FEWEST_OTHERS:
        return None
    for place, others in ((order[-1], order[:-1]), (order[0], order[1:])):
        end, rest = times[place], times[others]
        is_lone = rows[place] == 1 and rows.sum() >= max(_MANY_ROWS, 1.5 * len(times))
        limit = max(least_gap / LONE_SHARE, np.ptp(rest)) if is_lone else max(least_gap, 2 * np.ptp(rest))
        if np.abs(rest - end).min() > limit:
            return float(end)
    return None
