"""Find the occasions in a table, as 0/1 columns or as a column of numbers or dates, and their intervals."""

import re
from collections import Counter

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables.headers import KNOWN, simplified
from ...tables.table import Table
from ..data import MAX_OCCASIONS
from .histories import check_occasions

YES = {"1", "1.0", "true", "yes", "y", "x", "sim", "si", "sí", "verdadeiro", "verdadero"}
_NO = {"0", "0.0", "false", "no", "n", "nao", "não", "falso"}


def yes_or_no(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Read a 0/1 column as (yes, missing)."""
    codes, texts = table.distinct(column)
    yes, no = (np.array([text.casefold().replace(",", ".") in kind for text in texts])[codes] for kind in (YES, _NO))
    missing = np.array(list(map(table.is_missing, texts)))[codes]
    table.refuse(column, ~(yes | no | missing), "is neither 0 nor 1. Write 1 or 0, whatever the state or the number")
    return yes, missing


def is_binary(table: Table, column: str) -> bool:
    return all(text.casefold() in YES | _NO or table.is_missing(text) for text in table.distinct(column)[1])


def numbered_columns(table: Table, group: str | None) -> dict[str, tuple[int, ...]]:
    """The largest set of columns whose names differ only in their numbers, such as y1998 and y1999."""
    stems = {c: re.sub("[0-9]+", "#", c.casefold()) for c in table.unused if c != group and re.search("[0-9]", c)}
    binary = Counter(stem for column, stem in stems.items() if is_binary(table, column))
    best = max(binary, key=lambda stem: binary[stem], default=None)
    return {c: tuple(map(int, re.findall("[0-9]{1,18}", c))) for c, stem in stems.items() if stem == best}


def occasion_columns(
    table: Table, occasions: int | None, group: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read a 0/1 column for each occasion, as (yes, missing, intervals)."""
    columns, intervals = _find_occasions(table, group)
    check_occasions(len(columns), table.name)
    if occasions not in (None, len(columns)):
        raise InputError(
            f"{table.name} has {len(columns)} occasion columns ({listing(columns)}), but {occasions} occasions were "
            "expected. Correct one, or name the columns with --column occasions=FIRST:LAST."
        )
    yes, missing = (np.stack(part, axis=1) for part in zip(*(yes_or_no(table, column) for column in columns)))
    table.notices.append(f"Occasions 1 to {len(columns)} of {table.name} are the columns {listing(columns)}.")
    table.cells = table.cells.drop(columns=columns)
    return yes, missing, intervals


def _find_occasions(table: Table, group: str | None) -> tuple[list[str], np.ndarray]:
    if chosen := (table.layout.columns or {}).get("occasions"):
        names = list(table.cells)
        if isinstance(chosen, str) and chosen.count(":") == 1:
            first, last = (names.index(table.named(end.strip())) for end in chosen.split(":"))
            columns = names[first : last + 1]
        else:
            columns = [table.named(str(c).strip()) for c in (chosen.split(",") if isinstance(chosen, str) else chosen)]
        return columns, _intervals_in_order(table, columns)
    numbered = numbered_columns(table, group)
    plain = [c for c in table.unused if c != group and simplified(c) not in KNOWN and is_binary(table, c)]
    plain = [c for c in plain if c in numbered or (table.cells[c] != "").any()]
    if len(numbered) < 2:
        if not plain:
            raise InputError(
                f"{table.name} has no capture histories that can be recognised; its columns are "
                f"{listing(map(quoted, table.cells))}. Give a ch column, a 0/1 column for each occasion, or id and "
                "occasion columns; --column ROLE=NAME names them."
            )
        table.warnings.append(
            f"Every 0/1 column of {table.name} was taken as an occasion: {listing(plain)}. "
            "If one is something else, give --column occasions=FIRST:LAST."
        )
        return plain, np.ones(len(plain) - 1)
    if strays := [column for column in plain if column not in numbered]:
        raise InputError(
            f"{table.name}: the 0/1 column {quoted(strays[0])} may or may not be an occasion, "
            f"like {listing(numbered, 3)}. "
            "Say which columns are with --column occasions=FIRST:LAST."
        )
    if any(len(numbers) > 1 for numbers in numbered.values()):  # dates, whose order only the file knows
        return list(numbered), _intervals_in_order(table, list(numbered))
    columns = sorted(numbered, key=lambda column: numbered[column])
    times = np.array([numbered[column][0] for column in columns])
    if columns != list(numbered) and np.diff(times).max() > 1 and times.min() < MAX_OCCASIONS:
        raise InputError(
            f"{table.name}: the numbers in the columns {listing(numbered)} do not give their order in time. "
            "Give the order with --column occasions=FIRST:LAST."
        )
    return columns, _intervals(table, times)


def _intervals_in_order(table: Table, columns: list[str]) -> np.ndarray:
    """The intervals between occasion columns whose order is settled."""
    numbers = [list(map(int, re.findall("[0-9]{1,18}", column))) for column in columns]
    if {len(each) for each in numbers} == {1} and (np.diff(np.ravel(numbers)) > 0).all():
        return _intervals(table, np.ravel(numbers))
    if any(len(each) > 1 for each in numbers):
        table.warnings.append(
            f"The occasions of {table.name} are named by date. Unless --intervals is given, they are taken as evenly "
            "spaced."
        )
    return np.ones(max(len(columns) - 1, 0))


def _intervals(table: Table, times: np.ndarray) -> np.ndarray:
    """The gaps between occasions that are named by year; otherwise ones."""
    gaps = np.diff(times).astype(float)
    are_years = times.min() > MAX_OCCASIONS and times.max() < 3000
    if (gaps != 1).any():
        taken = f"as {listing(gaps.astype(int))} years" if are_years else "as equal"
        table.warnings.append(
            f"The occasions of {table.name} are not consecutive. Unless --intervals is given, "
            f"the intervals are taken {taken}."
        )
    return gaps if are_years and gaps.all() else np.ones(len(gaps))


def occasion_numbers(table: Table, occasions: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's occasion, from 0, and the intervals. Occasions are numbers from 1, years or ISO dates."""
    column = table.taken["occasion"]
    codes, labels = table.labels(column)
    table.refuse(column, codes < 0, "is missing. Fill it in, or delete the row")
    if all(re.fullmatch(r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?", label) for label in labels):
        table.warnings.append(
            f"Each of the {len(labels)} dates in {quoted(column)} is one occasion, and unless --intervals is given "
            "they are taken as evenly spaced. To pool dates, number the occasions instead."
        )
        when, intervals = codes, np.ones(len(labels) - 1)
    else:
        numbered = np.array([bool(re.fullmatch("[-+0-9., ]+", label)) for label in labels])
        table.refuse(column, ~numbered[codes], "is not an occasion. Number them from 1, or give dates as 2024-03-31")
        times = table.numbers(column, whole=True).astype(np.int64)
        if times.min() > MAX_OCCASIONS:
            distinct, when = np.unique(times, return_inverse=True)
            intervals = _intervals(table, distinct)
        else:
            if times.min() == 0:
                table.warnings.append(f"Column {quoted(column)} counts from 0; results count occasions from 1.")
            when = times - min(times.min(), 1)
            most = occasions or MAX_OCCASIONS
            table.refuse(column, when >= most, f"is beyond the limit of {most:,} occasions. Correct it, or --occasions")
            intervals = np.ones((occasions or int(when.max()) + 1) - 1)
    check_occasions(len(intervals) + 1, table.name)
    if occasions not in (None, len(intervals) + 1):
        raise InputError(
            f"{table.name} has captures on {len(intervals) + 1} occasions, not {occasions}. To include occasions "
            "with no capture, number them all from 1."
        )
    return when, intervals
