"""Turn a table whose years, passes or occasions run across, so that every reader sees them running down."""

import re
from collections import defaultdict
from collections.abc import Sequence

from .._errors import InputError, listing, quoted
from . import dates, numbers
from .flags import is_flag
from .headers import KNOWN, SYNONYMS, names_a, simplified
from .roles import ignoring
from .table import ROW_NAMES, Table
from .time_columns import header_times, holds_times
from .times import DoubtfulOrder

_MOST_ROWS = 100_000
_TIME_ROLES = ("year", "time", "date", "day", "period", "pass", "occasion")
_TIME_WORDS = {name for role in _TIME_ROLES for name in SYNONYMS[role]}


def time_headers(table: Table) -> list[str]:
    """The headers that are years, seasons, months or dates; or any numbers, after a corner cell such as "year"."""
    corner, *others = table.cells
    names_header = table.is_text(corner) and not holds_times(table, corner) and _heads_times(table, corner)
    if names_header and len(others) > 1 and all(map(numbers.is_number, others)):
        return others
    if any(simplified(c) in _TIME_WORDS and len(table) > 1 and holds_times(table, c) for c in table.cells):
        return []
    alike = defaultdict(list)
    for column in table.cells:
        if re.search("[0-9]{2}", column):
            pieces = (part for part in dates.parts(column) if not part.isdigit() and not dates.month_number(part))
            alike[" ".join(pieces)].append(column)
    names = max(alike.values(), key=len, default=[])
    try:
        times = header_times(names, table.layout.dates) if len(names) > 1 else None
    except DoubtfulOrder:
        return names
    return names if times and times.unit != "number" else []


def _heads_times(table: Table, corner: str) -> bool:
    """Whether the corner cell names the header's numbers as times, or is blank above rows such as catch and effort."""
    if corner == ROW_NAMES:
        return any(simplified(text) in (*SYNONYMS["catch"], "count") for text in table.distinct(corner)[1])
    return names_a(corner, *_TIME_ROLES)


def with_time_down(table: Table, value: str, title: str = "year") -> Table:
    """Turn a table if time runs along its header. A lone row with no telling name is taken for the `value`."""
    chosen = table.layout.columns or {}
    named = [str(name) for role, name in chosen.items() if role in ("year", "time", "period")]
    if any(name in table.cells and holds_times(table, name) for name in named) or not (across := time_headers(table)):
        return table
    return turned(table, across, named[0] if named else title, value)


def turned(table: Table, across: Sequence[str], title: str, value: str, named_by: str | None = None) -> Table:
    """Make a row of each of these columns, with their headers in a column `title`, and a column of each row.

    The headers are taken for times, unless the rows are `named_by` a column of times.
    """
    others = [column for column in table.cells if column not in across]
    naming = [c for c in others if not table.cells[c].duplicated().any() and (table.cells[c] != "").all()]
    naming.sort(key=lambda column: not any(simplified(text) in KNOWN for text in table.distinct(column)[1]))
    naming = [named_by] if named_by else naming
    chosen = {simplified(str(name)) for name in (table.layout.columns or {}).values()}
    names = list(table.cells[naming[0]]) if naming else []
    if len(table) == 1 and not (names and simplified(names[0]) in chosen):
        names, naming = [value], []
    if not names or len(table) > _MOST_ROWS or title in names:
        raise several_rows(table, across)
    columns = {title: across if named_by else _without_prefix(across)} | dict(
        zip(names, table.cells[list(across)].to_numpy())
    )
    table.accounted |= dict.fromkeys(across, title if naming else f"{value} by {title}")
    table.accounted |= {column: "row names" if [column] == naming[:1] else table.standing(column) for column in others}
    for flag in (c for c in others if c not in (*naming[:1], *table.ignored) and is_flag(table, c)):
        table.warn(
            "column-not-used",
            f"Column {quoted(flag)} was not used, and holds {listing(map(quoted, table.distinct(flag)[1]))}. If it "
            "marks rows that should not count, keep the others with --where. If it has no bearing, give "
            f"{ignoring(flag)}.",
            flag,
        )
    table.turn(columns, across, [title] if naming else [title, value])
    return table


def several_rows(table: Table, across: Sequence[str]) -> InputError:
    """Build the error for a table with a series in each row."""
    labels = [column for column in table.cells if column not in (*across, ROW_NAMES) and table.is_text(column)]
    labels = [column for column in labels if len(table.distinct(column)[1]) == len(table)]
    one = f", or one with {table.where_flag(labels[0])}" if labels else ""
    return InputError(
        f"{table.name} has a series in each of its {len(table):,} rows, across the columns {listing(across, 4)}. "
        f"Fit them all with --by row{one}."
    )


def _without_prefix(names: Sequence[str]) -> list[str]:
    """Headers such as X2001 or count_2001, without the word that they share."""
    found = [re.fullmatch(r"([^\W\d_][^\d]*)([0-9].*)", name) for name in names]
    stems = {each and each[1] for each in found}
    if len(stems) > 1 or not found[0] or dates.month_number(found[0][1].strip(" -_")):
        return list(names)
    return [each[2] for each in found if each]
