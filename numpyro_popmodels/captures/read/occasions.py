"""From the times of the occasions to the intervals between them, and to the sessions that they fall in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import how_many, listing
from ...tables import dates
from ...tables.headers import words
from ...tables.table import Table
from ...tables.times import VISITS_IN_YEAR, Unit
from ...tables.units import UNITS
from ..common.spacing import DAYS_IN, placed, skipped_in

ROBUST = "a robust design, which the model robust-design fits"
_BURST = 5  # how many times longer the gaps between sessions are than any within one
_NIGHTS = 3  # the longest usual gap, in days, within a session that looks closed


@dataclass(frozen=True)
class Occasions:
    """When the occasions were. The fields are those of `Captures` with the same names."""

    intervals: np.ndarray
    labels: tuple[str, ...] = ()
    step: str = ""
    step_days: float = 0.0
    skipped: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.intervals) + 1


def spaced(
    table: Table, times: np.ndarray, unit: Unit, labels: Sequence[str], *, of_sessions: bool = False
) -> Occasions:
    """The occasions at these increasing times. Years count as they are, and dates in units of their median gap.

    Plain numbers are only names, unless they count the sessions of a robust design (`of_sessions`) and skip a few.
    """
    gaps, named = np.diff(times).astype(float), tuple(labels)
    if unit in ("day", "month") and gaps.size:
        usual = float(np.median(gaps))
        months = {1: "month", 12: "year"}.get(usual, f"{usual:g} months")  # type: ignore[call-overload]
        step = dates.duration(usual) if unit == "day" else months
        table.note(
            "unit-of-time",
            f"The unit of time is {'a ' * step.isalpha()}{step}, the median gap between occasions. Unless --intervals "
            f"is given, the intervals are {listing(f'{gap / usual:.3g}' for gap in gaps)}.",
        )
        if unit == "day" and usual <= _NIGHTS and (bursts := _bursts(gaps)) is not None:
            table.warn(
                "bursts",
                f"The occasions come in {bursts[-1] + 1} bursts, but were fitted as an open population with survival "
                f"per {step}. To make each burst one occasion, give --sessions pool. Such data suit {ROBUST}.",
            )
        days = usual * DAYS_IN[unit]
        return Occasions(gaps / usual, named, step, days, skipped_in(gaps))
    if of_sessions and unit == "number" and (skipped := skipped_in(gaps)) is not None and gaps.min() == 1:
        table.warn(
            "intervals-assumed",
            f"The numbers of {table.name} skip {how_many(skipped.sum(), 'session')}, in which nobody is taken to have "
            f"looked. Unless --intervals is given, the intervals are taken as {listing(gaps.astype(int))}.",
        )
        return Occasions(gaps, named, skipped=skipped)
    if unit == "visit":
        table.warn(
            "intervals-assumed",
            f"The occasions of {table.name} are visits within sessions. Unless --intervals is given, all are taken as "
            f"evenly spaced. --sessions pool makes each session one occasion. Such data suit {ROBUST}.",
        )
    elif (gaps != 1).any():
        taken = "as equal" if unit == "number" else f"as {listing(gaps.astype(int))} years"
        table.warn(
            "intervals-assumed",
            f"The occasions of {table.name} are not consecutive. Unless --intervals is given, "
            f"the intervals are taken {taken}.",
        )
    if unit not in ("year", "season") or not gaps.all():
        return Occasions(np.ones(len(gaps)), named)
    years = gaps.round().astype(int)
    steps = years // max(np.gcd.reduce(years), 1)  # a study of every second year skips nothing
    return Occasions(gaps, named, step_days=DAYS_IN["year"], skipped=steps - 1 if (steps > 1).any() else None)


def in_named_unit(occasions: Occasions, header: str) -> Occasions:
    """Numbered occasions with the length of their step, if a header such as "week" or "day3" gives it."""
    own = [word for word in words(header) if not word.isdigit()]
    unit = UNITS.get(own[0]) if len(own) == 1 and len(own[0]) > 1 else None
    if occasions.step_days or unit is None or unit.dimension != "time":
        return occasions
    return replace(occasions, step_days=unit.size)


def come_in_seasons(days: np.ndarray) -> bool:
    """Whether increasing dates fall in several bursts that are far apart, most of which have more than one."""
    bursts = _bursts(np.diff(days))
    return bursts is not None and bool(np.median(np.bincount(bursts)) > 1)


def nested(session: np.ndarray, between: Occasions, labels: Sequence[str]) -> Occasions:
    """The occasions of a robust design, given each one's session. As in MARK, no time passes within a session."""
    opens = np.diff(session) > 0
    skipped = None if between.skipped is None else placed(between.skipped, opens)
    return replace(between, intervals=placed(between.intervals, opens), labels=tuple(labels), skipped=skipped)


def _bursts(gaps: np.ndarray) -> np.ndarray | None:
    """Each occasion's session, from 0, if some gaps are far longer than all the rest."""
    lengths = np.unique(gaps)
    if len(lengths) < 2 or (jumps := lengths[1:] / lengths[:-1]).max() < _BURST:
        return None
    return np.append(0, np.cumsum(gaps > lengths[jumps.argmax()]))


def pooled(
    table: Table, times: np.ndarray, unit: Unit, labels: Sequence[str], *, of_sessions: bool = False
) -> tuple[np.ndarray, Occasions] | None:
    """Pool occasions by burst, or else by year. Returns each one's session, and those; None if there are none."""
    if unit in ("day", "month") and (bursts := _bursts(np.diff(times))) is not None:
        firsts, lasts = (np.searchsorted(bursts, np.unique(bursts), side) for side in ("left", "right"))
        names = [labels[a] if a == b - 1 else f"{labels[a]} to {labels[b - 1]}" for a, b in zip(firsts, lasts)]
        return bursts, spaced(table, (times[firsts] + times[lasts - 1]) / 2, unit, names)
    if unit == "day":
        years = np.where(times > dates.DAYS_IN_YEAR * 999, dates.years_of(times), 0)
    elif unit in ("month", "visit"):
        years = times // (12 if unit == "month" else VISITS_IN_YEAR)
    else:
        return None
    distinct, session = np.unique(years, return_inverse=True)
    kind: Unit = "year" if distinct[0] > 999 else "number"
    return session, spaced(table, distinct, kind, [f"{year:.0f}" for year in distinct], of_sessions=of_sessions)
