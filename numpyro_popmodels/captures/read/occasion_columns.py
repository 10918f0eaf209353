"""Read a 0/1 column for each occasion."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables import dates, numbers
from ...tables.flags import is_binary, yes_no_and_missing
from ...tables.headers import KNOWN, SYNONYMS, names_a, simplified
from ...tables.orientation import turned
from ...tables.table import Table
from ...tables.time_columns import header_times, holds_times, read_times
from ...tables.times import VISITS_IN_YEAR, DoubtfulOrder, Times
from ...tables.totals import refuse_sums
from ..data import MAX_OCCASIONS
from .codes import refuse_codes
from .histories import check_occasions
from .occasions import Occasions, in_named_unit, nested, pooled, spaced
from .roles import OCCASIONS, STATE

MOST_STATES = 40
_MOST_LETTERS = 8  # in a column that has no zero and no blank
_DASHES = ("-", "--", "–", "—")
_TIME_ROLES = ("occasion", "session", "period", "date", "year", "day", "month", "time")
_OCCASION_STEMS = {"t", "y", "v", "c", "s", "o", "p", *(name for role in _TIME_ROLES for name in SYNONYMS[role])}


def stem_of(column: str) -> str | None:
    """A name without its numbers and its month; None if it has neither."""
    pieces = re.split(r"([0-9]+|[^\W\d_]+)", column.casefold())
    stem = "".join("#" if piece.isdigit() else "@" if dates.month_number(piece) else piece for piece in pieces)
    return stem if {"#", "@"} & set(stem) else None


def columns_alike(table: Table, group: str | None, suits: Callable[[str], bool] = bool) -> list[str]:
    """The columns whose names differ only in their numbers, such as y1998 and y1999: the set in which most suit."""
    stems = {column: stem for column in table.unused if column != group and (stem := stem_of(column))}
    suiting = Counter(stem for column, stem in stems.items() if suits(column))
    best = max(suiting, key=lambda stem: suiting[stem], default=None)
    return [column for column, stem in stems.items() if stem == best]


def numbered_columns(table: Table, group: str | None) -> list[str]:
    """The largest set of 0/1 columns whose names differ only in their numbers."""
    return columns_alike(table, group, partial(_is_binary_above_last, table))


def state_columns(table: Table, group: str | None) -> list[str]:
    """The set of columns whose names differ only in their numbers, and that hold codes, with zeros or blanks.

    Of several such sets, one of measurements gives way to one of letters or of small numbers.
    """

    def holds_states(column: str) -> bool:
        texts = table.distinct(column)[1]
        return len(texts) <= MOST_STATES and ("0" in texts or any(map(table.is_missing, texts)))

    def holds_codes(column: str) -> bool:
        measured = (
            text for text in table.distinct(column)[1] if numbers.is_number(text) and not table.is_missing(text)
        )
        return holds_states(column) and all(re.fullmatch(r"[0-9](\.0)?", text) for text in measured)

    def holds_letters(column: str) -> bool:
        return table.is_text(column) and len(table.distinct(column)[1]) <= _MOST_LETTERS

    if chosen := (table.layout.columns or {}).get(OCCASIONS.name):
        return table.span(chosen)
    coded = columns_alike(table, group, holds_codes)
    if len(coded) < 2:
        return columns_alike(table, group, holds_states) or columns_alike(table, group, holds_letters)
    rivals = columns_alike(table, group, lambda column: column not in coded and holds_codes(column))
    named = [each for each in (coded, rivals) if each and STATE.claim(re.sub("[0-9]", "", each[0]))]
    if len(rivals) == len(coded) and len(named) != 1:
        words = f"The states were read from {listing(coded, 3)}, and not from {listing(rivals, 3)}."
        if not any(each.startswith(words) for each in table.warnings):
            table.warn("doubtful-state", f"{words} --column occasions=FIRST:LAST chooses them.", *rivals)
    return named[0] if len(named) == 1 and len(rivals) == len(coded) else coded


def _is_binary_above_last(table: Table, column: str) -> bool:
    """The last row may hold totals, which are refused by name once the occasions are known."""
    texts = table.distinct(column)[1]
    if len(table) > 2 and len(texts) <= 4 and set(texts[:-1]) <= {"0", "1", ""} and numbers.is_number(texts[-1]):
        return is_binary(table, column) or (table.cells[column] == texts[-1]).iloc[:-1].sum() == 0
    return is_binary(table, column)


def with_occasions_across(table: Table) -> None:
    """Turn a table that has a row for each occasion and a 0/1 column for each animal."""
    animals = [column for column in table.unused if is_binary(table, column) and (table.cells[column] != "").any()]
    first = next((column for column in table.unused if column not in animals and names_a(column, *_TIME_ROLES)), None)
    if first is None or len(animals) < 2 or table.layout.columns or any(names_a(c, "id", "ch") for c in table.cells):
        return
    if table.cells[first].duplicated().any() or not holds_times(table, first):
        return
    stems = {re.sub(r"[\W\d_]", "", column.casefold()) for column in animals}
    if stems <= _OCCASION_STEMS and not names_a(first, "occasion"):
        return
    order = np.argsort(read_times(table, first).by_row)
    table.reshape(table.cells.iloc[order])
    turned(table, animals, "id", "occasion", named_by=first)
    table.layout = table.layout.naming(occasions=list(table.cells)[1:])


def occasion_columns(
    table: Table, count: int | None, group: str | None, sessions: str | None = None, blanks: str | None = None
) -> tuple[np.ndarray, np.ndarray, Occasions]:
    """Return whether each row was caught on each occasion, whether nobody looked, and the occasions.

    Besides the user's choices, `sessions` may be "closed", for those of a robust design.
    """
    columns, times = _find(table, group)
    check_occasions(len(columns), table.name)
    if count not in (None, len(columns)):
        raise InputError(
            f"{table.name} has {len(columns)} occasion columns ({listing(columns)}), but {count} occasions were "
            "expected. Correct one, or name the columns with --column occasions=FIRST:LAST."
        )
    refuse_sums(table, columns)
    yes, missing = _captures(table, columns)
    missing = _unsampled(table, columns, yes, missing, blanks)
    table.accounted |= dict.fromkeys(columns, "occasions")
    table.reshape(table.cells.drop(columns=columns))
    if sessions == "closed" and (found := pooled(table, times.values, times.unit, columns, of_sessions=True)):
        return yes, missing, nested(*found, columns)
    if sessions != "pool":
        return yes, missing, in_named_unit(spaced(table, times.values, times.unit, columns), columns[0])
    if (found := pooled(table, times.values, times.unit, columns)) is None:
        raise InputError(f"The columns {listing(columns, 4)} of {table.name} show no sessions. Drop --sessions.")
    firsts = np.flatnonzero(np.diff(found[0], prepend=-1))
    check_occasions(len(firsts), f"{table.name}, once pooled,")
    return np.logical_or.reduceat(yes, firsts, axis=1), np.logical_and.reduceat(missing, firsts, axis=1), found[1]


def _captures(table: Table, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which cells of the occasion columns are captures, and which are missing. Any other code is refused."""
    marks = (yes_no_and_missing(table, column) for column in columns)
    yes, no, missing = (np.stack(part, axis=1) for part in zip(*marks))
    refuse_codes(table, columns, yes | no | missing, yes)
    return yes, missing


def _unsampled(
    table: Table, columns: list[str], yes: np.ndarray, missing: np.ndarray, blanks: str | None
) -> np.ndarray:
    """A blank means that nobody looked, unless the user says otherwise. A table of ones and blanks is asked about."""
    if blanks == "unsampled" or not missing.any():
        return missing
    has_zeros, cells = not (yes | missing).all(), table.cells[columns].to_numpy(str)
    dashes = np.isin(cells, _DASHES) & (not has_zeros) & ~np.isin(cells, table.layout.missing_codes)
    if dashes.any():
        table.note("dashes-not-seen", "The occasions have dashes and no zero, so a dash was read as not seen.")
    if blanks == "zero":
        return missing & (cells != "") & has_zeros
    if not has_zeros and not dashes.any() and (missing.any(0) & yes.any(0)).any():
        raise InputError(
            f"The occasion columns of {table.name} hold ones and blanks, and no zero. If a blank means not caught, "
            "give --blanks zero; if it means that nobody looked, --blanks unsampled."
        )
    return missing & ~dashes


def _find(table: Table, group: str | None) -> tuple[list[str], Times]:
    """The occasion columns in order of time, and their times."""
    if chosen := (table.layout.columns or {}).get("occasions"):
        columns = table.span(chosen)
        times = _times(table, columns)
        return columns, times if times and (np.diff(times.values) > 0).all() else _evenly(columns)
    numbered = numbered_columns(table, group)
    plain = [c for c in table.unused if c != group and simplified(c) not in KNOWN and is_binary(table, c)]
    plain = [c for c in plain if c in numbered or (table.cells[c] != "").any()]
    if len(numbered) < 2:
        if not plain:
            if len(coded := state_columns(table, group)) > 1:
                _captures(table, coded)
            raise _no_histories(table)
        table.warn(
            "all-columns-occasions",
            f"Every 0/1 column of {table.name} was taken as an occasion: {listing(plain)}. "
            "If one is something else, give --column occasions=FIRST:LAST.",
        )
        return plain, _evenly(plain)
    if strays := [column for column in plain if column not in numbered]:
        raise InputError(
            f"{table.name}: the 0/1 column {quoted(strays[0])} may or may not be an occasion, "
            f"like {listing(numbered, 3)}. "
            "Say which columns are with --column occasions=FIRST:LAST."
        )
    if (times := _times(table, numbered)) is None:
        return numbered, _evenly(numbered)
    order = np.argsort(times.values, kind="stable")
    columns, gaps = [numbered[place] for place in order], np.diff(times.values[order])
    if not gaps.all() or (columns != numbered and times.unit == "number" and gaps.max() > 1):
        raise InputError(
            f"{table.name}: the numbers in the columns {listing(numbered)} do not give their order in time. "
            "Give the order with --column occasions=FIRST:LAST."
        )
    return columns, Times(times.values[order], times.unit)


def _no_histories(table: Table) -> InputError:
    names = {simplified(column) for column in table.cells}
    if {"x", "y"} <= names:
        return InputError(
            f"{table.name} holds places and no captures: it is a file of traps or a mask, for spatial "
            "capture–recapture on a plane (spatial-capture) as --traps. Give the file of captures."
        )
    return InputError(
        f"{table.name} has no capture histories that can be recognised; its columns are "
        f"{listing(map(quoted, table.cells))}. Give a ch column, a 0/1 column for each occasion, or id and "
        "occasion columns; --column ROLE=NAME names them."
    )


def _evenly(columns: list[str]) -> Times:
    return Times(np.arange(1.0, len(columns) + 1), "number")


def _times(table: Table, columns: list[str]) -> Times | None:
    """The times that these headers give. Numbers such as 11, 12, 13, 21, 22 or 1_1, 1_2 are visits in sessions."""
    evenly = "Unless --intervals is given, they are taken as evenly spaced."
    try:
        times = header_times(columns, table.layout.dates)
    except DoubtfulOrder as doubt:
        table.warn("intervals-assumed", f"Among the occasions of {table.name}, {doubt} {evenly}")
        return None
    found = [list(map(int, re.findall("[0-9]{1,9}", column))) for column in columns]
    if times is not None and times.unit == "number":
        found = [list(divmod(int(value), 10)) for value in times.values]
    if (times is None or times.unit == "number") and all(len(each) == 2 for each in found) and _restart(found):
        return Times(np.array([VISITS_IN_YEAR * session + visit for session, visit in found], dtype=float), "visit")
    if times is None and any(len(each) > 1 for each in found):
        table.warn(
            "intervals-assumed", f"The occasions of {table.name} have names that are not understood as times. {evenly}"
        )
    elif times is None and all(len(each) == 1 for each in found):
        years = all(MAX_OCCASIONS < each[0] < 3000 for each in found)
        return Times(np.ravel(found).astype(float), "year" if years else "number")
    elif times is not None and times.warning:
        table.warn("doubtful-times", f"The header of {table.name} {times.warning}.")
    return times


def _restart(pairs: list[list[int]]) -> bool:
    """Whether (session, visit) pairs count the visits from 1 in each of several sessions."""
    sessions = Counter(session for session, _ in pairs)
    expected = [[session, visit + 1] for session in sorted(sessions) for visit in range(sessions[session])]
    return 1 < len(sessions) < len(pairs) and min(sessions) > 0 and pairs == expected
