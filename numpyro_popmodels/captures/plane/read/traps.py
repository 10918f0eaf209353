"""Read the table of traps: their names and places, when each worked, and what else is known of them."""

import re
from dataclasses import dataclass

import numpy as np

from ...._errors import InputError, quoted
from ....tables.accounting import LABEL
from ....tables.covariates import spare_columns
from ....tables.headers import simplified, words
from ....tables.kinds import first_rows, occurs_again
from ....tables.roles import ignoring
from ....tables.table import Table
from ...data import distinct_rows
from .coordinates import Frame, read_places, spacing_of, warn_of_strays
from .roles import DAYS, END, START, TRAP, TRAP_NAME, TRAP_SESSION, USAGE

_STARTS = {
    "start",
    "setup",
    "set",
    "deployed",
    "deployment",
    "installed",
    "begin",
    "first",
    "from",
    "in",
    "on",
    "inicio",
}
_ENDS = {
    "end",
    "retrieval",
    "retrieved",
    "removed",
    "removal",
    "pulled",
    "stop",
    "last",
    "to",
    "out",
    "off",
    "fim",
    "fin",
}
_OCCASION = re.compile(r"(?:usage|use|effort|occasion|occ|night|day|[uxvtod])?([0-9]{1,4})")
_SAME_PLACE = 0.1  # of the spacing of the stations: how far apart the cameras of one may be


@dataclass(frozen=True, eq=False)
class Traps:
    """A table of R rows, in which a trap may have one for each session or deployment.

    Attributes:
        of_row: (R,), each row's trap. One that is moved counts as another, with the same name.
        sessions: (R,), the session of each row, if the table gives them.
        usage: (R, occasions), with NaN past a row's last; `days` are the headers, if those are dates.
        worked: The columns of the first and last day, and `idle` those of each gap between.
        totals: (R,), the occasions worked, if no more is known.
    """

    table: Table
    frame: Frame
    names: tuple[str, ...]
    positions: np.ndarray
    of_row: np.ndarray
    sessions: np.ndarray | None
    usage: np.ndarray | None
    days: list[str]
    worked: tuple[str, str] | None
    idle: list[tuple[str, str]]
    totals: np.ndarray | None


def read_traps(table: Table, detections: Table, unit: str | None) -> Traps:
    """Refuse a trap that is given twice, unless for different sessions or days, or for the cameras of a station."""
    points, frame = read_places(table, unit)
    column = TRAP_NAME.find(table) or _shared_column(table, detections)
    table.refuse(column, table.missing(column)[table.distinct(column)[0]], "is missing. Give every trap a name")
    names, session = table.cells[column].to_numpy(str), TRAP_SESSION.find(table)
    usage, days = _usage(table)
    worked, idle = _spans(table) if usage is None else (None, [])
    if (usage is not None or worked) and not DAYS.is_given(table):
        table.accounted |= dict.fromkeys(DAYS.named(table), LABEL)
    totals = DAYS.read_if_found(table) if usage is None and worked is None else None
    metres = _by_station(table, frame.metres(points))
    firsts, kinds = distinct_rows(table.distinct(column)[0], metres + 0.0)
    order = np.argsort(firsts)
    firsts, of_row = firsts[order], np.argsort(order)[kinds]
    if worked is None:
        cameras = [each for each in TRAP.named(table) if len(firsts) == len(set(names))]
        repeated = occurs_again(table.combinations([column, *filter(None, [session]), *cameras]))
        table.refuse(column, repeated, "occurs again. Keep one row for each trap, or add a column session")
    warn_of_strays(table, names[firsts].tolist(), metres[firsts])
    sessions = table.cells[session].to_numpy(str) if session else None
    return Traps(
        table, frame, tuple(names[firsts].tolist()), metres[firsts], of_row, sessions, usage, days, worked, idle, totals
    )


def _shared_column(table: Table, detections: Table) -> str:
    """The column of names, where none is called so: the one whose values the detections use, or else the first."""
    used = [set(detections.distinct(column)[1]) for column in detections.cells if detections.varies(column)]
    shared = [
        c
        for c in table.cells
        if c not in table.taken.values() and any(own <= set(table.distinct(c)[1]) for own in used)
    ]
    shared.sort(key=lambda column: (column not in detections.cells, not table.is_text(column)))
    if (column := next(iter([*shared, *table.cells]))) in table.taken.values():
        raise InputError(f"{table.name} does not name the traps. Give it a column trap.")
    return TRAP_NAME.take(table, column)


def _by_station(table: Table, metres: np.ndarray) -> np.ndarray:
    """Each row's place, in which the rows of one name that are a few steps apart, as paired cameras are, are one."""
    station = table.distinct(TRAP_NAME.require(table))[0]
    places = metres[first_rows(station)]
    apart = np.hypot(*(metres - places[station]).T)
    near = (apart > 0) & (apart < _SAME_PLACE * spacing_of(places)) if apart.any() else apart > 0
    if near.any():
        table.note(
            "cameras-joined",
            f"Rows of one name that are up to {apart[near].max():.2g} m apart were taken as one trap, at the first's "
            "place. It worked when any of them did.",
        )
    return np.where(near[:, None], places[station], metres)


def trap_covariates(traps: Traps) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Each trap's value of the columns that have no role, and why any of those cannot be used."""
    (columns, faults), firsts = spare_columns(traps.table), first_rows(traps.of_row)
    for name, values in columns.items():
        if ((values != values[firsts][traps.of_row]) & (values == values)).any():
            faults[name] = (
                f"{traps.table.name}: {quoted(name)} differs between the rows of one trap. Keep one value for each."
            )
    return {name: values[firsts] for name, values in columns.items() if name not in faults}, faults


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
