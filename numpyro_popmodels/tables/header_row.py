"""Find the header in a grid of cells, and name the columns by it."""

import re
from collections import Counter
from collections.abc import Container, Iterable

import numpy as np
import pandas as pd

from .._errors import InputError, quoted
from . import numbers
from .headers import KNOWN, names_a, simplified
from .table import ROW_NAMES

_TITLE_ROWS = 50


class NoHeader(InputError):
    """A table begins with its data, in the row at position `top`."""

    top = 0


def header_row(grid: pd.DataFrame, named: Iterable[object], name: str) -> int:
    """Return the first row about as wide as the data, preferring one with familiar names, or those `named`."""
    cells = np.array([grid[column].iloc[:_TITLE_ROWS].tolist() for column in grid], dtype=object).T
    rows = [[cell for cell in row if cell] for row in cells]
    if not rows:
        raise InputError(f"{name} is empty. Give a file with a header and data.")
    known = KNOWN | {simplified(str(column)) for column in named}
    usual = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    # R and pandas leave the corner above their row names empty.
    corner = int(np.argmax((cells != "").any(0)))
    widths = [len(row) + (not line[corner]) for row, line in zip(rows, cells)]
    wide = [i for i, width in enumerate(widths) if width >= max(min(usual, 2), usual / 2)]
    # A header cannot lie below data, where a label such as "N" or "male" might pass for one.
    data = next((i for i in wide if 2 * sum(map(numbers.is_number, rows[i])) >= usual and i > wide[0]), None)
    above = [i for i in wide if data is None or i <= data]

    def familiar(i: int) -> int:
        # A cell that ends in a colon, such as "Species:", belongs to a title.
        names = sum((simplified(c) in known or names_a(c, "pass", "occasion")) and c[-1] != ":" for c in rows[i])
        times_across = _has_years(rows[i]) or (not cells[i][corner] and all(re.search("[0-9]", c) for c in rows[i]))
        return 2 if i == wide[0] and times_across and widths[i] >= usual else min(names, 2)

    top = max(above, key=lambda i: (familiar(i), widths[i], -i))
    if not familiar(top):
        top = next((i for i in above if len(rows[i]) >= usual or (widths[i] >= usual and i + 1 == data)), wide[0])
    first, *rest = rows[top]
    all_numbers = all(map(numbers.is_number, rows[top])) and not _counts_up(rows[top])
    a_history = len(rest) > 1 and set(rest) <= {"0", "1"} and simplified(first) not in known
    if all_numbers or a_history or _is_like_the_rest(cells[top:], known):
        error = NoHeader(
            f"{name} has no header: row {grid.index[top]} begins with {quoted(first)}. "
            "Add a row of column names above the data."
        )
        error.top = top
        raise error
    return top


def _is_like_the_rest(cells: np.ndarray, known: Container[str]) -> bool:
    """Whether the first of these rows is a history, as those below it are: in a cell an occasion, or in one cell."""
    first = [cell for cell in cells[0] if cell]
    if len(cells) < 2 or any(simplified(cell) in known for cell in first):
        return False
    if all(is_history(row[0]) and len(row[0]) == len(cells[0, 0]) for row in cells) and "0" in "".join(cells[:, 0]):
        return len(first) == 1 or first[1].removeprefix("-").isdigit()
    codes = [cell for cell in first if len(cell) == 1]
    return len(codes) >= 3 and (len(set(codes)) < len(codes) or _has_zero_among_letters(codes)) and "0" in cells


def _has_zero_among_letters(codes: list[str]) -> bool:
    return "0" in codes and not any(code in "123456789" for code in codes)


def is_history(text: str) -> bool:
    """Whether a cell could be a capture history, with digits or capitals for the states."""
    return bool(re.fullmatch("[0-9A-Z.]{3,}|[01.]{2}", text))


def with_upper_header(header: list[str], above: list[str]) -> list[str]:
    """If names repeat, put before each the label that stands over its run of columns in the row above."""
    repeated = {name for name, count in Counter(header).items() if name and count > 1}
    if not repeated:
        return header
    over = pd.Series([cell or None for cell in above], dtype=object).ffill().fillna("")
    joined = [f"{label} {name}" if name in repeated and label else name for label, name in zip(over, header)]
    return joined if len(set(filter(None, joined))) == sum(map(bool, joined)) else header


def _counts_up(row: list[str]) -> bool:
    """Whether a row of numbers could name occasions, as 1, 2, 3 or 1998, 1999, 2001 do."""
    if len(row) < 3 or not all(cell.isascii() and cell.isdigit() and len(cell) < 9 for cell in row):
        return False
    gaps = np.diff([int(cell) for cell in row])
    return bool((gaps > 0).all() or (gaps == -1).all())


def _has_years(row: list[str]) -> bool:
    years = [int(cell[:4]) for cell in row if re.fullmatch(r"(?:19|20)[0-9]{2}(?:[/-][0-9]+)?", cell)]
    return len(years) >= max(3, len(row) - 3) and bool((np.abs(np.diff(years)) <= 10).all())


def named_columns(
    header: list[str], grid: pd.DataFrame, name: str, delimiter: str, spelt: int
) -> tuple[pd.DataFrame, list[pd.Series]]:
    """Return the columns under their names, and the stray cells of each column that has none.

    The header line spells out `spelt` cells. A value beyond those shows that a row was split in too many.
    """
    named, strays = {}, []
    for position, title in enumerate(header):
        column = grid[position]
        if not title and not (filled := (column != "").to_numpy()).any():
            continue
        if not title and any(header[:position]):
            valued = filled & ~column.map(numbers.is_missing).to_numpy(bool)
            row = int(np.argmax(valued if valued.any() else filled))
            stray = f"{name}, row {grid.index[row]}: {quoted(column.iloc[row])} is in a column with no name"
            if position >= spelt or valued.mean() > 0.5:
                cause = " A comma inside a number or a label splits it in two." if delimiter == "," else ""
                raise InputError(f"{stray}.{cause} Correct the row, or give the column a name.")
            strays += [column[valued]] if valued.any() else []
            continue
        title = title or ROW_NAMES
        if title in named:
            raise InputError(f"{name} has two columns named {quoted(title)}. Rename or delete one.")
        named[title] = column
    return pd.DataFrame(named), strays
