"""Put each detection on an occasion, by its number or its day, and work out each trap's effort on each."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import InputError, how_many, listing, quoted
from ....tables import dates
from ....tables.accounting import LABEL
from ....tables.deployments import dated_columns, day_of, days_within, holds_days, known_days, refuse_far_dates
from ....tables.headers import SYNONYMS, names_a, natural_order, simplified
from ....tables.table import Table
from ....tables.time_columns import join_calendar, read_times, warn_of_far_time
from ....tables.times import parse_times
from ...read.roles import OCCASION, SESSION
from .traps import Traps

MAX_OCCASIONS = 5_000
_LONG_SESSION = 200  # days, over which few populations are closed
_YEAR = 365.25


class Calendar(NamedTuple):
    """The T occasions of a survey, its sessions, and the occasion of each detection.

    Attributes:
        occasion: The occasion of each row of the table of detections, or -1 for one outside them all.
        lost: Whether each row's animal was lost on capture.
        usage: (K, T), the effort of each trap on each occasion.
        days: If the occasions are days, the number of each.
    """

    sessions: tuple[str, ...]
    lengths: np.ndarray
    intervals: np.ndarray
    occasion: np.ndarray
    lost: np.ndarray
    usage: np.ndarray
    days: np.ndarray | None = None


class Timing(NamedTuple):
    """What the user says of the occasions: how many each session has; or the days in one, and when a day starts."""

    occasions: Sequence[int] | None = None
    occasion_days: int | None = None
    day_starts: str | None = None


def clock_time(value: object) -> str:
    """A time of day, as 12:00."""
    found = re.fullmatch(r"([01]?[0-9]|2[0-3])(?::([0-5][0-9]))?", str(value).strip().removesuffix(":00:00"))
    if not found:
        raise ValueError("a time of day from 00:00 to 23:59, such as 12:00")
    return f"{int(found[1]):02}:{found[2] or '00'}"


def pooled(calendar: Calendar, occasion: np.ndarray, days: int) -> tuple[Calendar, np.ndarray]:
    """Join each session's days in runs of this length, from its first. Return that, and the new `occasion` of each."""
    assert calendar.days is not None
    session = np.repeat(np.arange(len(calendar.lengths)), calendar.lengths)
    elapsed = calendar.days - calendar.days[np.searchsorted(session, session)]
    is_start = np.append(True, (np.diff(session) > 0) | (np.diff(elapsed // days) > 0))
    usage = np.add.reduceat(calendar.usage, np.flatnonzero(is_start), 1)
    lengths = np.bincount(session[is_start], minlength=len(calendar.lengths))
    return calendar._replace(lengths=lengths, usage=usage, days=None), (is_start.cumsum() - 1)[occasion]


def calendar_of(table: Table, traps: Traps, trap: np.ndarray, timing: Timing) -> Calendar:
    """Numbered occasions go before dates, unless the traps' effort is by date. `trap` is each detection's."""
    chosen, given = OCCASION.given(table), timing.occasions
    numbered = [c for c in table.unused if names_a(c, "occasion", "day", "period") and table.is_numeric(c)]
    dated, by_day = dated_columns(table), traps.is_by_day
    prefers_dates = by_day or any(timing[1:]) or not any(names_a(c, "occasion") for c in numbered)
    if not chosen and not dated and prefers_dates:
        dated = list(filter(None, [join_calendar(table)]))
        dated = dated or [column for column in table.unused if table.is_text(column) and holds_days(table, column)]
        numbered = [column for column in numbered if column in table.cells]
    if (column := chosen or next(iter(dated + numbered if prefers_dates else numbered), None)) is None:
        raise InputError(
            f"{table.name} does not say when each detection was; its columns are {listing(map(quoted, table.cells))}. "
            "Name the occasion or the date with --column occasion=NAME."
        )
    OCCASION.take(table, column)
    clocks = [c for c in table.unused if simplified(c) in SYNONYMS["time"]]
    table.accounted |= {c: LABEL for c in table.unused if c in dated or simplified(c) in SYNONYMS["time"]}
    is_date = not table.is_numeric(column) or holds_days(table, column)
    session, labels = _sessions(table, traps, trap, is_date)
    if is_date:
        if given:
            raise InputError(
                "The dates make each day an occasion. Drop --occasions; the traps' dates say when they worked."
            )
        return _by_day(table, traps, session, labels, timing, clocks)
    if any(timing[1:]):
        raise InputError(f"{table.name} has numbered occasions, and no dates. Drop --occasion-days and --day-starts.")
    if by_day:
        raise InputError(
            f"{traps.table.name} gives the days on which the traps worked, but {table.name} has no dates. Add them, or "
            "give the traps' usage by occasion."
        )
    return _by_number(table, traps, session, labels, given)


def _sessions(table: Table, traps: Traps, trap: np.ndarray, is_date: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each detection's session, and the sessions' names. The detections give them, or else the traps do."""
    column = SESSION.find(table)
    if column is None and (not is_date or traps.sessions is not None):
        column = next((each for each in table.unused if names_a(each, "year", "season")), None)
    if column is None and (traps.sessions is None or len(set(traps.sessions)) == 1):
        return np.zeros(len(table), int), ("1",)
    if column is None:
        own = _sessions_of_traps(table, traps, trap, is_date)
        labels = tuple(sorted(set(own.tolist()), key=natural_order))
        session = np.array([labels.index(label) for label in own])
        table.note("sessions-from-traps", f"Each detection's session is that of its trap in {traps.table.name}.")
    else:
        session, labels = table.labels(SESSION.take(table, column))
        table.refuse(column, session < 0, "is missing. Fill it in")
        if traps.sessions is not None:
            problem = f"is no session of {traps.table.name}. Add its traps"
            table.refuse(column, ~np.isin(labels, traps.sessions)[session], problem)
    empty = sorted(set(traps.sessions.tolist()) - set(labels)) if traps.sessions is not None else []
    if empty and not table.chosen:
        table.warn(
            "empty-session",
            f"Session {listing(empty)} has traps and no detections, and was left out, which makes D too high if "
            "they were set. To count it, add a row with the id NONE.",
        )
    return session, labels


def _sessions_of_traps(table: Table, traps: Traps, trap: np.ndarray, is_date: bool) -> np.ndarray:
    """The one session in which each detection's trap was set, on its day if there are dates."""
    assert traps.sessions is not None
    station = np.unique(traps.names, return_inverse=True)[1]
    pairs = pd.DataFrame({"station": station[trap], "detection": np.arange(len(table))})[trap >= 0]
    pairs = pairs.merge(pd.DataFrame({"station": station[traps.of_row], "row": np.arange(len(traps.of_row))}))
    detection, row, column = pairs["detection"].to_numpy(), pairs["row"].to_numpy(), OCCASION.require(table)
    if is_date and traps.worked:
        known = known_days(table, traps)
        day, start, end = day_of(known, table, column), *(day_of(known, traps.table, each) for each in traps.worked)
        inside = (start[row] <= day[detection]) & (day[detection] <= end[row])
        detection, row = detection[inside], row[inside]
    own = np.full(len(table), "", traps.sessions.dtype)
    own[detection] = traps.sessions[row]
    if (own[detection] != traps.sessions[row]).any():
        raise InputError(
            f"{traps.table.name} has sessions, and {table.name} has none, nor dates that tell them apart. Name them "
            "with --column session=NAME."
        )
    problem = f"is in no session in which its trap was set, according to {traps.table.name}. Correct one of the two"
    table.refuse(column, (own == "") & (trap >= 0), problem)
    return np.where(own == "", traps.sessions[0], own)


def _rows_of(traps: Traps, label: str) -> np.ndarray:
    every = traps.sessions is None or len(set(traps.sessions)) == 1
    return np.arange(len(traps.of_row)) if every else np.flatnonzero(traps.sessions == label)


def _by_number(
    table: Table, traps: Traps, session: np.ndarray, labels: tuple[str, ...], given: Sequence[int] | None
) -> Calendar:
    column = table.taken["occasion"]
    numbers = table.numbers(column, sign="any", whole=True).astype(int)
    table.refuse(
        column, (numbers == 0) | (np.abs(numbers) > MAX_OCCASIONS), "is no occasion. Count them from 1 in each session"
    )
    if not given and traps.usage is None:
        read_times(table, column)  # warns of an occasion far beyond the rest
    if given and len(given) not in (1, len(labels)):
        raise InputError(
            f"--occasions has {len(given)} values, for {how_many(len(labels), 'session')}. Give one, or one for each."
        )
    parts = []
    for place, label in enumerate(labels):
        rows, own = _rows_of(traps, label), np.abs(numbers[session == place])
        count = given[place % len(given)] if given else int(own.max())
        effort = np.ones((len(rows), count))
        if traps.usage is not None:
            known = int(np.isfinite(traps.usage[rows]).any(0).cumsum().argmax()) + 1
            if given and count > known:
                raise InputError(
                    f"{traps.table.name} has usage for {known} occasions, not {count}. Correct --occasions."
                )
            effort = np.nan_to_num(traps.usage[rows, : count if given else known])
        elif traps.totals is not None:
            count = count if given else max(count, int(np.ceil(traps.totals[rows].max())))
            effort = np.repeat(traps.totals[rows, None] / count, count, 1)
        elif not given and own.min() > max(5, np.ptp(own) // 2):
            raise InputError(
                f"{table.name}: the occasions of session {label} begin at {own.min()}, so the earlier ones would "
                "count as nights that caught nothing. Count them from 1 in each session; or if they did, give "
                "--occasions."
            )
        parts.append(np.zeros((len(traps.names), effort.shape[1])))
        np.maximum.at(parts[-1], traps.of_row[rows], effort)
    lengths = np.array([part.shape[1] for part in parts])
    table.refuse(
        column, np.abs(numbers) > lengths[session], "is past the last occasion. Correct it, the usage or --occasions"
    )
    if traps.usage is None and traps.totals is None:
        words = "" if given else f", up to the last with a detection ({listing(lengths)})"
        table.note(
            "usage-assumed",
            f"Every trap was taken to work on every occasion{words}. To change that, give --occasions, or give the "
            "traps a column usage.",
        )
    if traps.totals is not None:
        table.note(
            "usage-spread",
            "Each trap's days were spread evenly over the occasions, since it is not known which they were.",
        )
    years = [float(label) for label in labels if label.isdecimal() and 1900 < int(label) < 2200]
    intervals = np.diff(years) if len(years) == len(labels) else np.ones(len(labels) - 1)
    occasion = (lengths.cumsum() - lengths)[session] + np.abs(numbers) - 1
    return Calendar(labels, lengths, intervals, occasion, numbers < 0, np.hstack(parts))


def _times_of_day(table: Table, known: Mapping[str, float], clocks: Sequence[str]) -> np.ndarray:
    """The share of its day that had passed at each detection, from its date or from a column of clock times."""
    column = table.taken["occasion"]
    for source in (column, *clocks):
        codes, texts = table.distinct(source)
        written = texts if source == column else [f"2000-01-01 {text}" for text in texts]
        if source == column and (fractions := np.array([known[text] for text in texts]) % 1).any():
            return np.asarray(fractions[codes])
        if source != column and any(":" in text for text in texts):
            table.refuse(
                source, np.array([":" not in text for text in texts])[codes], "is no time of day. Write it as 23:15"
            )
            return np.asarray(parse_times(written, "date").values[codes] % 1)
    raise InputError(
        f"{table.name} gives no times of day. Add them to the dates or as a column time, or drop --day-starts."
    )


def _by_day(
    table: Table, traps: Traps, session: np.ndarray, labels: tuple[str, ...], timing: Timing, clocks: Sequence[str]
) -> Calendar:
    known = known_days(table, traps)
    days = partial(day_of, known)
    day = days(table, table.taken["occasion"])
    hours, minutes = map(int, (timing.day_starts or "0:0").split(":"))
    if start := (hours + minutes / 60) / 24:
        day = day - (_times_of_day(table, known, clocks) < start - 1e-7)
    spans = np.array([(day[session == place].min(), day[session == place].max()) for place in range(len(labels))])
    order = np.argsort(spans[:, 0], kind="stable")
    session, labels, spans = np.argsort(order)[session], tuple(labels[place] for place in order), spans[order]
    if traps.is_by_day:
        every, effort = traps.effort_by_day(known, day)
        if start:
            every, effort = _from_later_start(every, effort, start)
        if traps.worked:
            _warn_of_two_places(traps, *(days(traps.table, column) for column in traps.worked))
    else:
        middles = np.array([np.quantile(day[session == place], 0.5, method="lower") for place in range(len(labels))])
        refuse_far_dates(table, table.taken["occasion"], day, middles[session], day)
        if len(labels) == 1:
            warn_of_far_time(table, table.taken["occasion"], day, "day")
        every, effort = _days_of_detections(table, traps, spans)
    # Without sessions of their own, the traps' days go to the session whose detections are nearest.
    gaps = np.maximum(np.maximum(spans[:, :1] - every, every - spans[:, 1:]), 0)
    parts, occasion, starts, dated = list[np.ndarray](), np.full(len(table), -1), [], []
    for place, label in enumerate(labels):
        rows, usage = _rows_of(traps, label), np.zeros((len(traps.names), len(every)))
        np.maximum.at(usage, traps.of_row[rows], effort[rows])
        kept = usage.any(0) & ((gaps[place] == gaps.min(0)) | (len(rows) < len(effort)))
        inside = (session == place) & np.isin(day, every[kept])
        occasion[inside] = sum(part.shape[1] for part in parts) + np.searchsorted(every[kept], day[inside])
        parts.append(usage[:, kept])
        dated.append(every[kept])
        starts.append(every[kept].mean() if kept.any() else 0.0)
        if kept.any() and (span := np.ptp(every[kept]) + 1) > _LONG_SESSION:
            table.warn(
                "long-session",
                f"Session {label} lasts {span:.0f} days, and is taken as closed. If animals were born, died or "
                "moved in that time, D is too high: keep a shorter run, or add a column session.",
            )
    length = "day" if (timing.occasion_days or 1) == 1 else f"run of {timing.occasion_days} days"
    notice = f"Each {length} is an occasion, from {dates.iso(every[0])} to {dates.iso(every[-1])}."
    notice += f" A day starts at {timing.day_starts}." * bool(start) + " Effort is still in days." * (length != "day")
    table.note("days-as-occasions", notice)
    if len(labels) > 1:
        table.note("sessions-in-years", "The times between sessions are in years.")
    lengths = np.array([part.shape[1] for part in parts])
    intervals = np.maximum(np.diff(starts), 1) / _YEAR
    return Calendar(
        labels, lengths, intervals, occasion, np.zeros(len(table), bool), np.hstack(parts), np.hstack(dated)
    )


def _from_later_start(every: np.ndarray, effort: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """The days and efforts, if each day starts this share of a day after midnight and takes in as much of the next."""
    days = np.union1d(every - 1, every)
    shared = np.zeros((len(effort), len(days)))
    shared[:, np.searchsorted(days, every)] += (1 - start) * effort
    shared[:, np.searchsorted(days, every - 1)] += start * effort
    return days, shared


def _warn_of_two_places(traps: Traps, start: np.ndarray, end: np.ndarray) -> None:
    """A trap may be moved, but it cannot work in two places at once."""
    station = np.unique(traps.names, return_inverse=True)[1][traps.of_row]
    order = np.lexsort((start, station))
    one, other = order[:-1], order[1:]
    clash = np.zeros(len(start), bool)
    clash[other] = (
        (station[one] == station[other]) & (traps.of_row[one] != traps.of_row[other]) & (start[other] < end[one])
    )
    problem = "works in two places at once, and its detections were put at the later row's. Give each its own name"
    traps.table.doubt("trap-in-two-places", traps.table.taken["trap"], clash, problem)


def _days_of_detections(table: Table, traps: Traps, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days and each row's effort on them, if the traps have no dates."""
    if traps.usage is not None:
        raise InputError(
            f"{traps.table.name} gives usage by occasion, but {table.name} has only dates. Add a column occasion, or "
            "give the traps the columns start and end."
        )
    every = days_within(traps, *spans.T)
    if traps.totals is not None:
        table.note(
            "usage-spread",
            "Each trap's days were spread evenly over the survey, since it is not known which they were.",
        )
        share = len(every) / (len(spans) if traps.sessions is not None else 1)
        return every, np.repeat(traps.totals[:, None] / share, len(every), 1)
    table.warn(
        "usage-assumed",
        f"{traps.table.name} does not say when each trap worked, so all were taken to work from the first detection to "
        "the last. If some did not, give it the columns start and end.",
    )
    return every, np.ones((len(traps.of_row), len(every)))
