"""Split delimited text, a workbook or a DataFrame into a grid of trimmed text cells.

A grid is a DataFrame of categorical columns, indexed by the row numbers that the user sees. Categories keep
millions of rows small, and let every later step work on the distinct values alone.
"""

import csv
import datetime
import io
import math
import re
import unicodedata
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, quoted, unknown
from .files import MAX_BYTES, MAX_ROWS, too_many_rows
from .numbers import AMBIGUOUS

_MAX_COLUMNS = 5_000
_MAX_CELLS = 250_000_000
_MAX_SHEET_CELLS = 30_000_000


class SeveralSheets(InputError):
    """A workbook has more than one sheet in use, and none was chosen."""


def split_text(text: str, name: str) -> tuple[pd.DataFrame, str]:
    """Return the grid of a delimited text, and its delimiter."""
    declared = re.match(r'"?sep=(.)"?[ \t,;]*\n', text)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    text = re.sub(r"(?m)\A(?:[ \t]*#.*\n|\n)+", lambda found: found[0].replace('"', ""), text)
    lines = text.split("\n")
    delimiter = declared[1] if declared else _delimiter(lines)
    if delimiter == " ":
        lines = ["\t".join(re.findall(r'"[^"]*"|\S+', line)) for line in lines]
        text = "\n".join(lines)
    separator = delimiter.replace(" ", "\t")
    width = 1 + max(line.count(separator) for line in lines)
    _check_size(len(lines), width, name, _MAX_CELLS)
    del lines
    try:
        raw = pd.read_csv(
            io.StringIO(separator * (width - 1) + "\n" + text),  # a full first row fixes the width
            sep=separator,
            header=None,
            names=range(width),
            dtype="category",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"{name} cannot be split into cells ({str(error).strip()}). Look for an unclosed quotation mark."
        ) from None
    return _grid(raw.iloc[1:], first_row=1), delimiter


def split_workbook(content: bytes, name: str, sheet: str | int | None) -> tuple[pd.DataFrame, list[str]]:
    """Return the grid of the chosen sheet, or of the only visible one that holds anything, and any notice."""
    import python_calamine

    try:
        _check_archive(content, name)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        visible = python_calamine.SheetVisibleEnum.Visible
        hidden = [each.name for each in book.sheets_metadata if each.visible != visible]
        title = _sheet_name(book, hidden, name, sheet)
        chosen = book.get_sheet_by_name(title)
        _check_size(chosen.total_height, chosen.total_width, name, _MAX_SHEET_CELLS)
        rows = chosen.to_python(skip_empty_area=False)
    except (python_calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{name} cannot be opened as a workbook ({error}). Save it as xlsx or CSV.") from None
    notices = (
        [f"Read the sheet {quoted(title)} of {name}, which has hidden sheets: {listing(hidden)}."] if hidden else []
    )
    return _grid(pd.DataFrame(rows, dtype=object), first_row=1), notices


def split_frame(frame: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """Return the header and the grid of a DataFrame. A named index counts as a column."""
    if len(frame) > MAX_ROWS:
        raise too_many_rows("The DataFrame")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    return [_cell_text(column) for column in frame.columns], _grid(frame, first_row=1)


def _delimiter(lines: list[str]) -> str:
    """Pick the delimiter from data rows, below any title. Commas come last: they also mark decimals."""
    sample = [line[:100_000] for line in lines[:400] if line.strip() and not line.lstrip().startswith("#")]
    sample = sample[len(sample) // 2 :]
    for delimiter in "\t;|, ":
        rows = [next(csv.reader([line.strip(" ")], delimiter=delimiter)) for line in sample]
        if sum(len(row) > 1 for row in rows) > len(sample) / 2:
            return delimiter
    return ","


def _check_size(rows: int, columns: int, name: str, most_cells: int) -> None:
    if rows > MAX_ROWS + 1:
        raise too_many_rows(name)
    if columns > _MAX_COLUMNS or rows * columns > most_cells:
        raise InputError(
            f"{name} spans {rows:,} rows by {columns:,} columns, which is too large. "
            "Delete stray cells and unused columns."
        )


def _check_archive(content: bytes, name: str) -> None:
    """Refuse a workbook that would not fit in memory, before it is unpacked."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{name} is over the limit of 200 MB when unpacked. Save the data as CSV.")
        for member in archive.namelist():
            if member.startswith("xl/worksheets/") and member.endswith(".xml"):
                with archive.open(member) as file:
                    corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
                if corner:
                    columns = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(corner[1])))
                    _check_size(int(corner[2]), columns, name, _MAX_SHEET_CELLS)


def _sheet_name(book: Any, hidden: list[str], name: str, sheet: str | int | None) -> str:
    names = book.sheet_names
    visible = [title for title in names if title not in hidden]
    if sheet is None:
        used = [title for title in names if book.get_sheet_by_name(title).start is not None]
        shown = [title for title in used if title in visible]
        if len(shown) > 1:
            raise SeveralSheets(f"{name} has several sheets ({listing(shown)}). Choose one with --sheet NAME.")
        if used and not shown:
            raise SeveralSheets(
                f"{name} has data only in hidden sheets ({listing(used)}). If one is meant, name it with --sheet NAME."
            )
        return (shown or names)[0]
    for title in (*visible, *hidden):
        if title.strip().casefold() == str(sheet).strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        # A number that falls on a hidden sheet was counted along the tabs that show.
        title = names[int(sheet) - 1]
        return visible[int(sheet) - 1] if title in hidden and int(sheet) <= len(visible) else title
    raise unknown("sheet", sheet, names)


def _grid(raw: pd.DataFrame, first_row: int) -> pd.DataFrame:
    columns = {}
    for position in range(raw.shape[1]):
        try:
            codes, values = pd.factorize(raw.iloc[:, position])
        except TypeError:
            raise InputError(f"Column {position + 1} holds lists or the like. Give one value a cell.") from None
        # An absent value has code -1, which picks the empty text at the end.
        merged, texts = pd.factorize(np.array([*map(_cell_text, values), ""], dtype=object))
        columns[position] = pd.Categorical.from_codes(merged[codes], pd.Index(texts, dtype=object))
    return pd.DataFrame(columns, index=pd.RangeIndex(first_row, first_row + len(raw)))


def _cell_text(value: Any) -> str:
    if isinstance(value, str):
        text = value.strip()
        if not text.isascii():
            text = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f]", "", text))
            text = text.replace("\xa0", " ").strip()
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # ="0101" keeps zeros
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        value = float(value)
        if math.isnan(value):
            return ""
        if abs(value) >= 1e15:  # digits are lost here, which a capture history must not hide
            return f"{value:.17e}"
        text = str(int(value)) if value == int(value) else repr(value)
        return text + "0" if AMBIGUOUS.fullmatch(text) else text  # a typed number is in no doubt
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value).strip()
