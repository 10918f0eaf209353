"""Write tables that a spreadsheet opens as they were meant: labels stay text, in any alphabet."""

import codecs
from pathlib import Path

import pandas as pd

from .numbers import is_number


def write_csv(frame: pd.DataFrame, path: Path, append: bool = False) -> None:
    """Write a table without its index. A label that a spreadsheet would run as a formula gets a quote."""
    safe = frame.rename(columns=_inert)
    for column in safe:
        if not pd.api.types.is_numeric_dtype(safe[column]):
            safe[column] = safe[column].map(_inert)
    append = append and path.exists()
    text = safe.to_csv(header=not append, index=False, sep="\t" if path.suffix == ".tsv" else ",", lineterminator="\n")
    with path.open("ab" if append else "wb") as file:
        file.write(text.encode(errors="backslashreplace"))
    if not text.isascii():
        _mark_as_utf8(path)


def _mark_as_utf8(path: Path) -> None:
    """Excel takes a file without a byte-order mark to be in the local code page. Plain ASCII needs none."""
    with path.open("rb") as file:
        if file.read(3) == codecs.BOM_UTF8:
            return
    path.write_bytes(codecs.BOM_UTF8 + path.read_bytes())


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(cell)
    return f"'{cell}" if risky else cell
