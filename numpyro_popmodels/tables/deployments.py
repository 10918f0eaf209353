"""When each trap or camera worked, from a table with a row for each, and on which day each record was made."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import InputError, quoted
from . import dates
from .headers import names_a, simplified, words
from .roles import Role, ignoring
from .table import Table
from .time_columns import holds_times, read_times
from .times import DoubtfulOrder, NotATime, parse_times

_STARTS = {"start", "setup", "set", "deployed", "deployment", "installed", "begin", "first", "from", "in", "on"}
_STARTS |= {"inicio"}
_ENDS = {"end", "retrieval", "retrieved", "removed", "removal", "pulled", "stop", "last", "to", "out", "off"}
_ENDS |= {"fim", "fin"}
_OCCASION = re.compile(r"(?:usage|use|effort|occasion|occ|night|day|[uxvtod])?([0-9]{1,4})")
_FAR = 20 * dates.DAYS_IN_YEAR  # a gap in all the dates through which no trap works, and no session lasts
_MOST_TRAP_DAYS = 50_000_000
_MOST_DAYS = 100_000
# A station goes before its cameras.
_DETECTORS = (
    "station",
    "trap",
    "detector",
    "camera",
    "cam",
    "net",
    "snag",
    "armadilha",
    "estacao",
    "trampa",
    "estacion",
)
_PLACES = ("site", "location", "point", "placename", "deployment")


def _names_traps(table: Table, column: str) -> bool:
    """Whether a column has values, and a longer header has no word but those for traps, as "Camera station ID" has."""
    own = set(words(column)) - {"id", "no", "nr", "num", "number", "name", "code"}
    return (len(own) <= 1 or own <= set(_DETECTORS)) and not table.missing(column).all()


TRAP = Role("trap", "the trap's name", (*_DETECTORS, *_PLACES), _DETECTORS, ranked=True, suits=_names_traps)
TRAP_NAME = replace(TRAP, names=(*TRAP.names, "id", "name"))
USAGE = Role("usage", "a digit for each occasion, 1 if the trap worked", ("usage", "use", "used"), ranked=True)
START, END = Role("start", "the day on which a trap was set"), Role("end", "the day on which a trap was taken in")


@dataclass(frozen=True, eq=False)
class Schedule:
    """When the trap of each of a table's R rows worked, as far as the table says.

    Attributes:
        usage: (R, occasions), with NaN past a row's last; `days` are the headers, if those are dates.
        worked: The columns of the first and last day, and `idle` those of each gap between.
    """

    table: Table
    usage: np.ndarray | None
    days: list[str]
    worked: tuple[str, str] | None
    idle: list[tuple[str, str]]

    @property
    def is_by_day(self) -> bool:
        """Whether the table gives the days on which the traps worked."""
        return bool(self.worked or self.days)

    def effort_by_day(self, known: Mapping[str, float], recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The days of the survey, and each row's effort on them, (R, days).

        Args:
            known: The day of each date, from `known_days`.
            recorded: The days of the records, against which a mistyped year shows.
        """
        if self.worked is None:
            assert self.usage is not None
            every, firsts = np.unique(np.floor([known[text] for text in self.days]), return_index=True)
            return every, np.nan_to_num(self.usage[:, firsts])
        days = partial(day_of, known, self.table)
        start, end = map(days, self.worked)
        self.table.refuse(self.worked[1], end < start, "is before the trap was set. Correct it")
        for column, own, partner in zip(self.worked, (start, end), (end, start)):
            refuse_far_dates(self.table, column, own, partner, np.concatenate([start, end, recorded]))
        every = days_within(self, start, end)
        effort = 1.0 * ((every >= start[:, None]) & (every <= end[:, None]))
        for pair in self.idle:
            start, end = (days(column)[:, None] for column in pair)
            effort *= ~((every >= start) & ~(every > end))
        return every, effort


def read_schedule(table: Table) -> Schedule:
    """Find the traps' usage, or else the days on which they were set and taken in."""
    usage, days = _usage(table)
    return Schedule(table, usage, days, *(_spans(table) if usage is None else (None, [])))


def dated_columns(table: Table) -> list[str]:
    """The unused columns of a table of records whose names and values say when each was made."""
    named = [c for c in table.unused if names_a(c, "date", "time", "day", "occasion") or "date" in simplified(c)]
    numbered = [c for c in named if names_a(c, "occasion", "day", "period") and table.is_numeric(c)]
    return [c for c in named if holds_times(table, c) and (c not in numbered or holds_days(table, c))]


def _usage(table: Table) -> tuple[np.ndarray | None, list[str]]:
    """Read the traps' usage, from a string of digits or from a column for each occasion or day."""
    if column := USAGE.find(table):
        texts = table.cells[column].to_numpy(str)
        table.refuse(
            column, ~np.char.isdigit(texts), "is no string of 0 and 1, with a digit for each occasion. Correct it"
        )
        lengths = np.char.str_len(texts)
        own = table.distinct(table.taken["session"])[0] if "session" in table.taken else np.zeros(len(table), int)
        longest = np.array([lengths[own == each].max() for each in range(own.max() + 1)])[own]
        table.refuse(
            column, lengths != longest, "is shorter than the others. Has a spreadsheet dropped its leading zeros"
        )
        if lengths.max() > 1:
            problem = "has a digit above 1, which was taken as that much effort. Check that it is meant"
            table.doubt("usage-as-effort", column, np.char.strip(texts, "01") != "", problem)
        return np.array([[*map(float, text), *[np.nan] * (lengths.max() - len(text))] for text in texts]), []
    numbered = {int(found[1]): c for c in table.unused if (found := _OCCASION.fullmatch(simplified(c)))}
    days = [c for c in table.unused if re.fullmatch(r"X?[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}", c)]
    is_covariates = all(re.fullmatch("V[0-9]+", each) for each in numbered.values())  # as secr's are named
    if not days and (is_covariates or sorted(numbered) != list(range(1, len(numbered) + 1))):
        return None, []
    columns = days or [numbered[number] for number in sorted(numbered)]
    table.accounted |= dict.fromkeys(columns, "usage")
    usage = np.column_stack([table.numbers(column, gaps=True) for column in columns])
    return usage, [day.removeprefix("X") for day in days]


def _spans(table: Table) -> tuple[tuple[str, str] | None, list[tuple[str, str]]]:
    """The columns of the days on which a trap was set and taken in, and of those on which it failed and was mended."""
    dated = [
        c
        for c in table.unused
        if any(re.search(r"[0-9][-/. ]\w+[-/. ][0-9]|^[12][0-9]{7}$", t) for t in table.distinct(c)[1][:5])
    ]
    serials = [
        c for c in table.unused if all(re.fullmatch(r"[345][0-9]{4}([.,][0-9]+)?", t) for t in table.distinct(c)[1])
    ]
    dated += [column for column in serials if set(words(column)) & {*_STARTS, *_ENDS, "date"}]  # a spreadsheet's days
    problems = [c for c in table.unused if words(c)[:1] in (["problem"], ["gap"], ["idle"], ["failure"])]
    idle = list(zip(*([c for c in problems if set(words(c)) & names] for names in (_STARTS, _ENDS))))
    table.accounted |= {column: "idle days" for pair in idle for column in pair}
    dated = [column for column in dated if column not in problems]
    ends = [column for column in dated if _says(column, _ENDS)]
    starts = [column for column in dated if column not in ends and _says(column, _STARTS)]
    starts, ends = ([column] if (column := role.given(table)) else own for role, own in ((START, starts), (END, ends)))
    if len(starts) == len(ends) == 1:
        return (START.take(table, starts[0]), END.take(table, ends[0])), idle
    if dated or idle:
        raise InputError(
            f"{table.name} has dates in {quoted((dated or problems)[0])}, but it is not clear on which days each trap "
            "worked. Name those with --column start=NAME --column end=NAME, or give "
            f"{ignoring((dated or problems)[0])}."
        )
    return None, []


def _says(column: str, names: set[str]) -> bool:
    """Whether a header has one of these words, by itself or run together with "date" or "deployment"."""
    return not names.isdisjoint([*words(column), simplified(column).removesuffix("date").removeprefix("deployment")])


def holds_days(table: Table, column: str) -> bool:
    """Whether a column holds dates, which as numbers are a spreadsheet's, or run the year, month and day together."""
    texts = table.distinct(column)[1][:50]
    try:
        return len(texts[0]) >= 5 and parse_times(texts, "date", table.layout.dates).unit == "day"
    except NotATime as error:
        return isinstance(error, DoubtfulOrder) or (texts[0].isdigit() and len(texts[0]) >= 8)


def known_days(table: Table, traps: Schedule) -> dict[str, float]:
    """The day of each date in either table. They are read together, so that one settles the other's order."""
    spans = [column for pair in (*filter(None, [traps.worked]), *traps.idle) for column in pair]
    columns = [(table, table.taken["occasion"]), *((traps.table, column) for column in spans)]
    for owner, column in columns[: 3 if traps.worked else 1]:
        owner.refuse(column, owner.missing(column)[owner.distinct(column)[0]], "is missing. Fill it in")
    parts = [[text for text in owner.distinct(column)[1] if not owner.is_missing(text)] for owner, column in columns]
    texts = list(dict.fromkeys(text for part in (*parts, traps.days) for text in part))
    try:
        times = parse_times(texts, "date", table.layout.dates)
        found = dict(zip(texts, times.values.tolist())) if times.unit == "day" else None
    except NotATime:  # each table may have a form of its own
        own = read_times(table, table.taken["occasion"])
        texts = [text for text in texts if text not in set(own.texts)]
        try:
            times = parse_times(texts, "date", table.layout.dates)
        except NotATime as error:
            raise InputError(f"{traps.table.name}: {error}") from None
        found = (
            dict(zip([*own.texts, *texts], [*own.values, *times.values])) if own.unit == times.unit == "day" else None
        )
    if found is None:
        raise InputError(
            f"{table.name}: {quoted(parts[0][0])} is neither a day nor the number of an occasion. Give one."
        )
    return found


def day_of(known: Mapping[str, float], table: Table, column: str) -> np.ndarray:
    """The day of each row's date, from `known_days`; NaN where there is none."""
    codes, texts = table.distinct(column)
    return np.floor([known.get(text, np.nan) for text in texts])[codes]


def refuse_far_dates(table: Table, column: str, own: np.ndarray, partner: np.ndarray, every: np.ndarray) -> None:
    """Refuse a date with a mistyped year.

    It lies across a long gap in `every` date from its row's `partner` date, on the side that has the fewer dates.
    """
    days = np.unique(every)
    before_gaps = days[:-1][np.diff(days) > _FAR]
    side, partners_side = np.searchsorted(before_gaps, own), np.searchsorted(before_gaps, partner)
    counts = np.bincount(np.searchsorted(before_gaps, every))
    usual = dates.iso(np.sort(every)[len(every) // 2])
    problem = (
        f"is over {_FAR / dates.DAYS_IN_YEAR:.0f} years from the other dates, which lie around {usual}. Correct it"
    )
    table.refuse(column, (side != partners_side) & (counts[side] <= counts[partners_side]), problem)


def days_within(traps: Schedule, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """The days that lie in any of these spans. Too many to hold each trap's effort on are refused."""
    order = np.argsort(firsts)
    firsts, reached = firsts[order], np.maximum.accumulate(lasts[order])
    opens = np.append(True, firsts[1:] > reached[:-1])
    runs = list(zip(firsts[opens], reached[np.append(opens[1:], True)]))
    count = sum(last - first + 1 for first, last in runs)
    if count > _MOST_DAYS or count * len(traps.table) > _MOST_TRAP_DAYS:
        raise InputError(
            f"The survey has {count:,.0f} days, from {dates.iso(runs[0][0])} to {dates.iso(runs[-1][1])}, which is too "
            f"many for the {len(traps.table):,} rows of {traps.table.name}. Correct any date that is wrong, or keep "
            "a shorter run."
        )
    return np.concatenate([np.arange(first, last + 1) for first, last in runs])
