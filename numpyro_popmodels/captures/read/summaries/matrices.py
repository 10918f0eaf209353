"""Read an m-array or a matrix of recoveries from a table: a row for each release, and a column for each later time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._errors import InputError, listing, quoted
from ....tables.accounting import LABEL
from ....tables.headers import names_a
from ....tables.kinds import occurs_again
from ....tables.numbers import AMBIGUOUS, parse
from ....tables.table import ROW_NAMES, Table
from ....tables.time_columns import header_times
from ....tables.times import NotATime, Times
from ...data import Captures
from ..occasion_columns import columns_alike
from ..occasions import Occasions, spaced
from ..roles import HISTORY, ID, NEVER, OCCASION, OCCASIONS, OF_MATRIX, RELEASED, Study
from .records import Rows, of_m_array, of_recoveries

_MOST_BLOCKS = 40  # one for each age or group
_LARGEST_CODE = 3  # a table with no larger number may be of histories with states


class _Cohorts(NamedTuple):
    """When each row's animals were released.

    Attributes:
        first: For each row, the first of the matrix's columns in which its animals can be met.
        column: The column that says so, if any, and `earlier` its label of a time before the first of the headers.
        is_dated: Whether that column and the headers are times of one calendar.
    """

    first: np.ndarray
    column: str | None = None
    earlier: str | None = None
    is_dated: bool = False


def read_matrix(table: Table, study: Study) -> Captures | None:
    """Read a table that is empty below a diagonal, and counts animals above it; None if it is of another form."""
    chosen = (table.layout.columns or {}).get(OCCASIONS.name)
    columns = table.span(chosen) if chosen else columns_alike(table, None)
    if len(columns) < 2 or len(table) > _MOST_BLOCKS * len(columns) or HISTORY.named(table) or ID.named(table):
        return None
    if (headers := _times(columns, table)) and len(set(headers.values)) == len(columns):
        columns = [columns[place] for place in np.argsort(headers.values)]
    matrix = np.column_stack([_rough_counts(table, column) for column in columns])
    is_count, matrix = matrix % 1 == 0, np.nan_to_num(matrix)
    if is_count.mean() < 0.7:
        return None
    others = [column for column in table.cells if column not in columns]
    cohorts = _cohorts(table, columns, others)
    others = [column for column in others if column != cohorts.column]
    has_totals = any(role.is_given(table) or set(role.named(table)) & set(others) for role in (RELEASED, NEVER))
    # Without a column of totals, only large numbers in whole blocks tell such a matrix from histories with states.
    is_square = len(table) % (cohorts.first.max() + 1) == 0 and is_count.all()
    if not has_totals and (matrix.max() <= _LARGEST_CODE or study.has_codes or not is_square):
        return None
    if not is_count.all():
        if study.has_codes or matrix.max() <= _LARGEST_CODE:
            return None
        place = int((~is_count).any(0).argmax())
        table.refuse(columns[place], ~is_count[:, place], "is no whole number of animals. Correct it")
    return _read_if_triangular(table, study, columns, matrix, cohorts, has_totals)


def _read_if_triangular(
    table: Table, study: Study, columns: list[str], matrix: np.ndarray, cohorts: _Cohorts, has_totals: bool
) -> Captures | None:
    """Read counts in which no animal is met before its release. The columns may instead count the times since that."""
    early = (matrix > 0) & (np.arange(len(columns)) < cohorts.first[:, None])
    is_too_late = (matrix > 0) & (np.arange(len(columns))[::-1] < cohorts.first[:, None])
    if early.any() and has_totals and matrix.max() > 1 and not is_too_late.any() and not cohorts.is_dated:
        table.note("columns-since-release", f"The columns {listing(columns, 4)} were read as times since each release.")
        matrix = np.array([np.roll(row, first) for row, first in zip(matrix, cohorts.first)])
    elif early.any() or cohorts.first.max() >= len(columns):
        if not has_totals or matrix.max() <= 1 or study.has_codes:
            return None
        place = int(early.any(0).argmax())
        table.refuse(columns[place], early[:, place], "is from before its row's release. Correct it")
        raise InputError(f"{table.name} has more rows of releases than columns of later times. Name each row's time.")
    return _read(table, study, columns, matrix, cohorts)


def _rough_counts(table: Table, column: str) -> np.ndarray:
    """A column's numbers, with 0 for a blank and NaN for what cannot be a count. A comma or a point groups digits."""
    codes, texts = table.distinct(column)
    grouped = (re.sub("[.,]", "", text) if AMBIGUOUS.fullmatch(text) else text for text in texts)
    values = np.array([0.0 if table.is_missing(text) else parse(text, ".") for text in grouped], float)
    return np.where((values >= 0) & (values < 1e12), values, np.nan)[codes]


def _times(texts: Sequence[str], table: Table) -> Times | None:
    try:
        return header_times(texts, table.layout.dates)
    except NotATime:
        return None


def _cohorts(table: Table, columns: list[str], others: list[str]) -> _Cohorts:
    """Find the rows' times in a column whose labels are those of the headers, or else go by the rows' order."""
    headers = _times(columns, table)
    for column in others if headers and (np.diff(headers.values) > 0).all() else ():
        assert headers is not None
        codes, texts = table.distinct(column)
        if len(texts) > 1 and (own := _times(texts, table)) and own.unit == headers.unit:
            strays = np.setdiff1d(own.values, headers.values)
            is_earlier = len(strays) == 1 and 0 < headers.values[0] - strays[0] <= 2 * np.diff(headers.values).max()
            if own.values.min() <= headers.values[0] and (is_earlier or not len(strays)):
                starts = np.append(strays, headers.values)
                earlier = texts[int(own.values.argmin())] if is_earlier else None
                return _Cohorts(np.searchsorted(starts, own.values)[codes], column, earlier, own.unit != "number")
    for column in (each for each in others if table.varies(each) and not RELEASED.claim(each)):
        codes, texts = table.distinct(column)
        if (own := _times(texts, table)) and own.unit in ("year", "season") and np.ptp(own.values) < len(columns):
            return _Cohorts((own.values - own.values.min()).astype(int)[codes], column)
    blocks = table.combinations([c for c in others if table.is_text(c) and len(table.distinct(c)[1]) < len(table)])
    places = np.array([np.sum(blocks[:row] == block) for row, block in enumerate(blocks)])
    return _Cohorts(places % len(columns) if len(table) % len(columns) == 0 else places)


def _read(table: Table, study: Study, columns: list[str], matrix: np.ndarray, cohorts: _Cohorts) -> Captures:
    """Read the matrix as recoveries if the model has those, and otherwise as an m-array."""
    OF_MATRIX.check(table)
    is_m_array = study.form != "recoveries"
    begins_at_release = cohorts.is_dated and cohorts.earlier is None
    has_diagonal = matrix[np.arange(len(matrix)), cohorts.first].any()
    if is_m_array and begins_at_release and has_diagonal:
        raise InputError(
            f"{table.name} is a matrix of dead recoveries, since animals are met in the year of their release. Fit "
            "live-dead (in Python, read it with form='recoveries')."
        )
    if is_m_array and not (has_diagonal or cohorts.earlier) and cohorts.first.max() + 1 < len(columns):
        cohorts = cohorts._replace(earlier=columns[0])  # an m-array that keeps an empty first column
        table.accounted[columns[0]], columns, matrix = LABEL, columns[1:], matrix[:, 1:]
    elif is_m_array and begins_at_release:
        raise InputError(f"{table.name} has a release on its last occasion, which tells nothing. Delete that row.")
    if study.form in ("states", "sessions"):
        raise InputError(f"{table.name} is an m-array, which shows no {study.form}. Fit cormack-jolly-seber.")
    if blank := [column for column in columns if table.missing(column).all()]:
        table.warn(
            "blank-column", f"{listing(map(quoted, blank))} is blank, and was read as a search that met no animal."
        )
    table.accounted |= dict.fromkeys(columns, "first recaptures" if is_m_array else "recoveries")
    if cohorts.column:
        OCCASION.take(table, cohorts.column)
    released, count = _released(table, columns, matrix, cohorts)
    columns, matrix = columns[:count], matrix[:, :count]
    groups = {column: list(table.cells[column]) for column in table.spare if _is_grouping(table, column, cohorts)}
    table.accounted |= dict.fromkeys(groups, "group")
    repeated = occurs_again(table.combinations(list(groups)) * len(table) + cohorts.first)
    for row in np.flatnonzero(repeated)[:1]:
        raise InputError(
            f"{table.name} is an m-array or a matrix of recoveries with several blocks of releases, of which the "
            f"second begins at row {table.cells.index[row]}. Add a column that names each one's age or group."
        )
    occasions = _occasions(table, columns, cohorts, is_m_array)
    rows = Rows(table.name, [f"row {line}" for line in table.cells.index], groups)
    table.note("summary-read", f"{table.name} was read as {'an m-array' if is_m_array else 'a matrix of recoveries'}.")
    fields = vars(occasions) | OF_MATRIX.provenance(table)
    return (of_m_array if is_m_array else of_recoveries)(rows, cohorts.first, matrix, released, **fields)


def _is_grouping(table: Table, column: str, cohorts: _Cohorts) -> bool:
    """Whether a column labels blocks of rows: it has few values, and tells apart the rows of each release."""
    releases, kinds = np.bincount(cohorts.first), len(table.distinct(column)[1])
    pairs = np.unique(table.distinct(column)[0] * len(table) + cohorts.first)
    is_label = table.is_text(column) or names_a(column, "group") or len(pairs) == len(table)
    return bool(is_label and 1 < kinds <= releases.max() and len(pairs) > np.count_nonzero(releases))


def _released(table: Table, columns: list[str], matrix: np.ndarray, cohorts: _Cohorts) -> tuple[np.ndarray, int]:
    """The number that each row released, and how many of the matrix's columns are times."""
    met = matrix.sum(1)
    released, never = RELEASED.read_if_found(table), NEVER.read_if_found(table)
    counts = {c: table.copy().numbers(c, sign="any", gaps=True) for c in table.unused if table.is_numeric(c)}
    table.accounted |= {column: LABEL for column, values in counts.items() if (values == met).all()}
    if released is not None:
        if never is not None:
            table.refuse(
                NEVER.require(table),
                released != met + never,
                "and the rest of its row do not add up to those released. Correct it",
            )
        return released, len(columns)
    if never is not None:
        return met + never, len(columns)
    order = list(table.cells)
    before = [
        c for c in counts if c in table.unused and order.index(c) < order.index(columns[0]) and (counts[c] >= met).all()
    ]
    if len(before) == 1 and before[0] != ROW_NAMES:
        RELEASED.take_by_values(table, before[0])
        return RELEASED.read(table), len(columns)
    candidates = [column for column in counts if column in table.unused]
    if not candidates and cohorts.first.max() + 2 == len(columns) and (matrix[:, -1] >= matrix[:, -2]).all():
        table.note("last-column-never", f"The last column, {quoted(columns[-1])}, was taken for {NEVER.meaning}.")
        table.accounted[columns[-1]] = NEVER.name
        return met, len(columns) - 1
    remedy = (
        f"Say what {listing(map(quoted, candidates))} holds, with --column released=NAME or --column never=NAME"
        if candidates
        else "Add a column released, or a column never for those that were not met again"
    )
    raise InputError(
        f"{table.name} is an m-array or a matrix of recoveries, with a row for each release, but it does not show how "
        f"many animals each was. {remedy}."
    )


def _occasions(table: Table, columns: list[str], cohorts: _Cohorts, is_m_array: bool) -> Occasions:
    """The times of release, with that of the last recaptures for an m-array."""
    labels = [cohorts.earlier, *columns] if cohorts.earlier else columns
    labels = labels if is_m_array else labels[: len(columns)]
    count, times = len(columns) + is_m_array, _times(labels, table)
    if len(labels) != count or times is None or times.unit == "number" or (np.diff(times.values) <= 0).any():
        return Occasions(np.ones(count - 1))
    return spaced(table, times.values, times.unit, labels)
