"""From a path, an example or a DataFrame to a clean table."""

from collections.abc import Container
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from ..examples import EXAMPLES
from . import cells, files
from .forms import refuse_other_forms
from .frames import as_pandas, is_frame
from .header_row import NoHeader, header_row, is_history, named_columns, with_upper_header
from .notices import Notice
from .selection import chosen_rows
from .table import FileLayout, Table
from .totals import refuse_labelled_totals

_MANY_ROWS = 10  # of which it would be no chance if none had a zero in the last column


def source_name(source: object) -> str:
    """Name a source for messages, without the folders above it."""
    if isinstance(source, Table):
        return source.name
    return "the DataFrame" if is_frame(source) else Path(str(source)).name


def example_options(source: object) -> dict[str, Any]:
    """The reader options that a bundled example comes with; none for any other source."""
    example = EXAMPLES.get(files.example_name(source.origin if isinstance(source, Table) else source) or "")
    return example.options if example else {}


def read_table(
    source: files.Source,
    layout: FileLayout,
    content: bytes | None = None,
    histories: bool = False,
    forms: Container[str] = (),
) -> Table:
    """Read a path, `example:NAME` or a DataFrame, and keep the rows that the layout chooses.

    Args:
        source: It may also be a table already read, such as one series of a larger one.
        content: The file's bytes, if already read.
        histories: Whether a file of nothing but capture histories may go without a header.
        forms: Those of the forms in `forms.py` that the reader takes.
    """
    if isinstance(source, Table):
        return source.copy()
    name, delimiter = source_name(source), ""
    notices: list[Notice] = []
    if is_frame(source):
        header, grid = cells.split_frame(as_pandas(source))
        grid, spelt = _without_empty_rows(grid), len(header)
    else:
        content = files.read_bytes(source) if content is None else content
        if example := EXAMPLES.get(files.example_name(source) or ""):
            notices.append(Notice("credit", example.credit))
            layout = replace(layout, columns={**example.options.get("columns", {}), **(layout.columns or {})})
        widths: list[int] = []
        if files.is_workbook(content):
            grid, assumed = cells.split_workbook(content, name, layout.sheet)
        else:
            text, assumed = files.decode(content, name)
            grid, delimiter, widths = cells.split_text(text, name)
        notices += assumed
        header, grid, line = _header_and_data(_without_empty_rows(grid), layout, name, histories, notices)
        spelt = widths[line - 1] if 0 < line <= len(widths) else len(header)
    if grid.empty:
        raise InputError(f"{name} has no rows of data. Put a header row above one or more rows of values.")
    if delimiter != "," and spelt == len(header) - 1 and _counts_rows(grid[0]) and (grid[spelt] != "").all():
        header, spelt = ["", *header[:-1]], len(header)  # R's write.table puts no cell above its row names
    if delimiter == " " and (short := grid[sum(map(bool, header)) - 1] == "").any():
        raise InputError(
            f"{name}, row {short.idxmax()} has fewer values than the header, and spaces do not show which is "
            "missing. Write NA in its place."
        )
    columns, strays = named_columns(header, grid, name, delimiter, spelt)
    origin = source if isinstance(source, str) else ""
    table = Table(name, columns, layout, delimiter, notices, file=name, origin=origin, strays=strays)
    table.warn_of_strays()
    if "freq" in table.cells and any(each.code == "no-header" for each in notices):
        table.warn(
            "doubtful-frequency",
            f"{name} has no header, and the numbers after its histories were taken as how many animals had each. If "
            "they are something else, add a header.",
        )
    refuse_other_forms(table, forms)
    table = chosen_rows(table, layout.where)
    refuse_labelled_totals(table)
    return table


def _without_empty_rows(grid: pd.DataFrame) -> pd.DataFrame:
    filled = np.zeros(len(grid), dtype=bool)
    for column in grid:
        filled |= (grid[column] != "").to_numpy()
    return grid if filled.all() else grid[filled]


def _header_and_data(
    grid: pd.DataFrame, layout: FileLayout, name: str, histories: bool, notices: list[Notice]
) -> tuple[list[str], pd.DataFrame, int]:
    """The header, the rows below it, and its line in the file, which is 0 if it was supplied."""
    try:
        top = header_row(grid, (layout.columns or {}).values(), name)
    except NoHeader as error:
        if not (histories and (header := _history_header(grid.iloc[error.top :]))):
            raise
        notices.append(Notice("no-header", f"{name} has no header. Its columns were named {listing(header, 20)}."))
        return header, grid.iloc[error.top :], 0
    header = list(grid.iloc[top])
    if top and (joined := with_upper_header(header, list(grid.iloc[top - 1]))) != header:
        header = joined
        notices.append(Notice("two-headers", f"{name} has two rows of headers, which were joined."))
    return header, grid.iloc[top + 1 :], grid.index[top]


def _history_header(grid: pd.DataFrame) -> list[str]:
    """Names for a table of histories: any ids, then ch and freq or a column an occasion, then any covariates.

    There are none for a table of another kind.
    """
    texts = [set(grid[column].unique()) for column in grid]
    is_occasion = list(map(_are_codes, texts))
    names = ["id"] if len(texts[0]) == len(grid) and not is_occasion[0] and any(is_occasion[2:3]) else []
    if count := len(list(takewhile(bool, is_occasion[len(names) :]))):
        last = texts[len(names) + count - 1]
        has_counts = count > 2 and len(grid) >= _MANY_ROWS and "0" not in last and last > {"1"}
        names += [f"t{number + 1}" for number in range(count - has_counts)] + ["freq"] * has_counts if count > 1 else []
    elif all(map(is_history, texts[0])):
        has_counts = len(texts) > 1 and all(text.removeprefix("-").isdigit() for text in texts[1])
        names = ["ch", "freq"] if has_counts else ["ch"]
    if names in ([], ["id"]) or len(texts) - len(names) > len(ascii_lowercase):
        return []
    return [*names, *(f"covariate_{letter}" for letter in ascii_lowercase[: len(texts) - len(names)])]


def _are_codes(texts: set[str]) -> bool:
    """Whether a column's distinct cells are those of an occasion: single digits, or letters beside a zero."""
    known = texts - {"NA", "."}
    return all(len(text) == 1 for text in known) and ("0" in known or all(map(str.isdigit, known)))


def _counts_rows(column: pd.Series) -> bool:
    return column.iloc[:1000].tolist() == [str(number + 1) for number in range(min(len(column), 1000))]
