"""Find the header and the data in a grid of cells."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, quoted
from ..examples import EXAMPLES
from . import cells, files, numbers
from .frames import as_pandas, is_frame
from .headers import KNOWN, simplified, words
from .table import ROW_NAMES, Layout, Table

_TITLE_ROWS = 50
_TOTALS = {"total", "totals", "sum", "totais", "soma", "totales", "suma"}


def source_name(source: files.Source) -> str:
    """Name a source for messages, without the folders above it."""
    return "the DataFrame" if is_frame(source) else Path(str(source)).name


def example_options(source: files.Source) -> dict[str, Any]:
    """The reader options that a bundled example comes with; none for any other source."""
    example = EXAMPLES.get(files.example_name(source) or "")
    return example.options if example else {}


def read_table(source: files.Source, layout: Layout, content: bytes | None = None) -> Table:
    """Read a path, `example:NAME` or a DataFrame. `content` is the file's bytes, if already read."""
    name, delimiter = source_name(source), ""
    notices: list[str] = []
    if is_frame(source):
        header, grid = cells.split_frame(as_pandas(source))
        grid = _without_empty_rows(grid)
    else:
        content = files.read_bytes(source) if content is None else content
        if example := EXAMPLES.get(files.example_name(source) or ""):
            notices.append(example.credit)
            columns = {**example.options.get("columns", {}), **(layout.columns or {})}
            layout = replace(layout, columns=columns)
        if files.is_workbook(content):
            grid, assumed = cells.split_workbook(content, name, layout.sheet)
            notices += assumed
        else:
            text, assumed = files.decode(content, name)
            notices += assumed
            grid, delimiter = cells.split_text(text, name)
        grid = _without_empty_rows(grid)
        top = _header_row(grid, layout, name)
        header, grid = list(grid.iloc[top]), grid.iloc[top + 1 :]
    if grid.empty:
        raise InputError(f"{name} has no rows of data. Put a header row above one or more rows of values.")
    for label in grid.iloc[-1]:
        if 0 < len(parts := words(label)) <= 2 and set(parts) & _TOTALS:
            raise InputError(f"{name}, row {grid.index[-1]}: {quoted(label)} marks a row of totals. Delete it.")
    if delimiter == " " and (short := grid[sum(map(bool, header)) - 1] == "").any():
        raise InputError(
            f"{name}, row {short.idxmax()} has fewer values than the header, and spaces do not show which is "
            "missing. Write NA in its place."
        )
    return Table(name, _name_columns(header, grid, name, delimiter), layout, delimiter, notices)


def _without_empty_rows(grid: pd.DataFrame) -> pd.DataFrame:
    filled = np.zeros(len(grid), dtype=bool)
    for column in grid:
        filled |= (grid[column] != "").to_numpy()
    return grid[filled]


def _header_row(grid: pd.DataFrame, layout: Layout, name: str) -> int:
    """Return the first row about as wide as the data, preferring one with familiar names."""
    rows = [[cell for cell in row if cell] for row in grid.iloc[:_TITLE_ROWS].to_numpy()]
    if not rows:
        raise InputError(f"{name} is empty. Give a file with a header and data.")
    known = KNOWN | {simplified(str(column)) for column in (layout.columns or {}).values()}
    usual = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    wide = [i for i, row in enumerate(rows) if len(row) >= max(min(usual, 2), usual / 2)]
    # A header cannot lie below data, where a label such as "N" or "male" might pass for one.
    data = next((i for i in wide if 2 * sum(map(numbers.is_number, rows[i])) >= usual and i > wide[0]), None)
    above = [i for i in wide if data is None or i <= data]
    # A cell that ends in a colon, such as "Species:", belongs to a title.
    scores = [(sum(simplified(c) in known and c[-1] != ":" for c in rows[i]), len(rows[i]), -i) for i in above]
    best = max(scores, key=lambda score: (min(score[0], 2), *score[1:]))
    top = -best[2] if best[0] else next((i for i in above if len(rows[i]) >= usual), wide[0])
    if all(map(numbers.is_number, rows[top])) and not _counts_up(rows[top]):
        raise InputError(
            f"{name} has no header: row {grid.index[top]} begins with {quoted(rows[top][0])}. "
            "Add a row of column names above the data."
        )
    return top


def _counts_up(row: list[str]) -> bool:
    """Whether a row of numbers could name occasions, as 1, 2, 3 or 1998, 1999, 2001 do."""
    if len(row) < 3 or not all(cell.isascii() and cell.isdigit() and len(cell) < 9 for cell in row):
        return False
    return bool((np.diff([int(cell) for cell in row]) > 0).all())


def _name_columns(header: list[str], grid: pd.DataFrame, name: str, delimiter: str) -> pd.DataFrame:
    named = {}
    for position, title in enumerate(header):
        column = grid[position]
        filled = (column != "").to_numpy()
        if not title and not filled.any():
            continue
        if not title and any(header[:position]):
            row = int(np.argmax(filled))
            cause = " A comma inside a number or a label splits it in two." if delimiter == "," else ""
            raise InputError(
                f"{name}, row {grid.index[row]}: {quoted(column.iloc[row])} is in a column with no name.{cause} "
                "Correct the row, or give the column a name."
            )
        title = title or ROW_NAMES
        if title in named:
            raise InputError(f"{name} has two columns named {quoted(title)}. Rename or delete one.")
        named[title] = column
    return pd.DataFrame(named)
