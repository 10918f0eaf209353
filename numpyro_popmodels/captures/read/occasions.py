"""From the times of the occasions to the intervals between them, and to the sessions that they fall in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._errors import listing
from ...tables import dates
from ...tables.table import Table
from ...tables.times import VISITS_IN_YEAR, Unit

ROBUST = "a robust design, which the model robust-design fits"
_BURST = 5  # how many times longer the gaps between sessions are than any within one
_NIGHTS = 3  # the longest usual gap, in days, within a session that looks closed


@dataclass(frozen=True)
class Occasions:
    """The time from each occasion to the next, how the file names each, and the unit of that time if it is known."""

    intervals: np.ndarray
    labels: tuple[str, ...] = ()
    step: str = ""

    def __len__(self) -> int:
        return len(self.intervals) + 1


def spaced(table: Table, times: np.ndarray, unit: Unit, labels: Sequence[str]) -> Occasions:
    """The occasions at these increasing times. Years count as they are, and dates in units of their median gap."""
    gaps, named = np.diff(times).astype(float), tuple(labels)
    if unit in ("day", "month") and gaps.size:
        usual = float(np.median(gaps))
        months = {1: "month", 12: "year"}.get(usual, f"{usual:g} months")  # type: ignore[call-overload]
        step = dates.duration(usual) if unit == "day" else months
        table.notices.append(
            f"The unit of time is {'a ' * step.isalpha()}{step}, the median gap between occasions. Unless --intervals "
            f"is given, the intervals are {listing(f'{gap / usual:.3g}' for gap in gaps)}."
        )
        if unit == "day" and usual <= _NIGHTS and (bursts := _bursts(gaps)) is not None:
            table.warnings.append(
                f"The occasions come in {bursts[-1] + 1} bursts, but were fitted as an open population with survival "
                f"per {step}. To make each burst one occasion, give --sessions pool. Such data suit {ROBUST}."
            )
        return Occasions(gaps / usual, named, step)
    if unit == "visit":
        table.warnings.append(
            f"The occasions of {table.name} are visits within sessions. Unless --intervals is given, all are taken as "
            f"evenly spaced. --sessions pool makes each session one occasion. Such data suit {ROBUST}."
        )
    elif (gaps != 1).any():
        taken = "as equal" if unit == "number" else f"as {listing(gaps.astype(int))} years"
        table.warnings.append(
            f"The occasions of {table.name} are not consecutive. Unless --intervals is given, "
            f"the intervals are taken {taken}."
        )
    return Occasions(gaps if unit in ("year", "season") and gaps.all() else np.ones(len(gaps)), named)


def nested(session: np.ndarray, between: Occasions, labels: Sequence[str]) -> Occasions:
    """The occasions of a robust design, given each one's session. As in MARK, no time passes within a session."""
    intervals = np.zeros(len(session) - 1)
    intervals[np.diff(session) > 0] = between.intervals
    return Occasions(intervals, tuple(labels), between.step)


def _bursts(gaps: np.ndarray) -> np.ndarray | None:
    """Each occasion's session, from 0, if some gaps are far longer than all the rest."""
    lengths = np.unique(gaps)
    if len(lengths) < 2 or (jumps := lengths[1:] / lengths[:-1]).max() < _BURST:
        return None
    return np.append(0, np.cumsum(gaps > lengths[jumps.argmax()]))


def pooled(table: Table, times: np.ndarray, unit: Unit, labels: Sequence[str]) -> tuple[np.ndarray, Occasions] | None:
    """Pool occasions by burst, or else by year. Returns each one's session, and those; None if there are none."""
    if unit in ("day", "month") and (bursts := _bursts(np.diff(times))) is not None:
        firsts, lasts = (np.searchsorted(bursts, np.unique(bursts), side) for side in ("left", "right"))
        names = [labels[a] if a == b - 1 else f"{labels[a]} to {labels[b - 1]}" for a, b in zip(firsts, lasts)]
        return bursts, spaced(table, (times[firsts] + times[lasts - 1]) / 2, unit, names)
    if unit == "day":
        years = np.array([int(dates.iso(day)[:4]) if day > dates.DAYS_IN_YEAR * 999 else 0 for day in times])
    elif unit in ("month", "visit"):
        years = times // (12 if unit == "month" else VISITS_IN_YEAR)
    else:
        return None
    distinct, session = np.unique(years, return_inverse=True)
    kind: Unit = "year" if distinct[0] > 999 else "number"
    return session, spaced(table, distinct, kind, [f"{year:.0f}" for year in distinct])
