"""Open a table, which may be one of secr's text files: no header, comments after #, and fields in a fixed order."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ...._errors import InputError
from ....tables import files
from ....tables.frames import is_frame
from ....tables.notices import Notice
from ....tables.numbers import is_number
from ....tables.reading import read_table, source_name
from ....tables.selection import chosen_rows
from ....tables.table import FileLayout, Table

Rows = dict[int, list[str]]  # the fields of each line, by its number
Namer = Callable[[list[str]], list[str] | None]  # from a first row to its columns' names, or None if it is a header


def of_captures(row: list[str]) -> list[str] | None:
    """The column names of secr's capture file (session, id, occasion, trap), if the row fits that form."""
    if len(row) < 4 or not re.fullmatch("-?[0-9]{1,4}", row[2]):
        return None
    return ["session", "id", "occasion", "trap"]


def of_traps(row: list[str]) -> list[str] | None:
    """The column names of secr's trap file (trap, x, y and any usage), if the row fits. Covariates follow a slash."""
    if len(row) < 3 or not (is_number(row[1]) and is_number(row[2])):
        return None
    count = (row.index("/") if "/" in row else len(row)) - 3
    if not all(map(is_number, row[3 : 3 + count])):
        count = 0
    return ["trap", "x", "y", *(["usage"] if count == 1 else (f"usage{t + 1}" for t in range(count)))]


def of_mask(row: list[str]) -> list[str] | None:
    """The column names of secr's mask file (x, y), if the row fits that form."""
    return ["x", "y"] if len(row) >= 2 and is_number(row[0]) and is_number(row[1]) else None


def open_table(source: files.Source, layout: FileLayout, namer: Namer) -> Table:
    """A table with a header as it is, or else under the names that secr's order gives."""
    if isinstance(source, Table) or is_frame(source):
        return read_table(source, layout)
    content, name = files.read_bytes(source), source_name(source)
    if files.is_workbook(content):
        return read_table(source, layout, content)
    text, assumed = files.decode(content, name)
    lines = text.split("\n")
    top = next((number for number, line in enumerate(lines) if _fields(line)), 0)
    if ";" in lines[top] or namer(_fields(lines[top])) is None:
        if top and {"x", "y"} <= set(_fields(lines[top])):  # write.mask puts comments above its header
            content = ("\n" * top + "\n".join(lines[top:])).encode()
        return read_table(source, layout, content)
    rows = {number: row for number, line in enumerate(lines, 1) if (row := _fields(line))}
    warnings = _join_usage(rows, name) if namer is of_traps else []
    names = namer(rows[top + 1]) or []
    if names[3:] == ["usage"] and not _is_usage_string([row[3] for row in rows.values() if len(row) > 3]):
        names[3] = "usage1"  # the effort on a single occasion, as counts at traps have
    rows = {number: [each for each in row if each != "/"] for number, row in rows.items()}
    files.check_size(len(rows), width := len(rows[top + 1]), name, 50_000_000)
    commented = [each for each in _fields(lines[top - 1].replace("#", " ")) if each != "/"] if top else []
    if names[-1] == "trap" and [each.casefold() for each in commented[3:5]] == ["x", "y"]:
        names[3:] = ["x", "y"]
    extra = width - len(names)
    given = (
        commented[len(commented) - extra :]
        if len(commented) >= 3 + extra and not set(commented[-extra:]) & set(names)
        else []
    )
    names += given if len(set(given)) == extra else [f"V{number + 1}" for number in range(extra)]
    for number, row in rows.items():
        if len(row) != width and not (namer is of_captures and row[1:2] == ["NONE"]):
            raise InputError(
                f"{name}, row {number} has {len(row)} fields, and the first has {width}. Correct it; write NA for a "
                "missing value."
            )
        row[:] = (row + [""] * width)[:width]
    cells = pd.DataFrame(list(rows.values()), list(rows), names, dtype=object).astype("category")
    notice = f"{name} has no header, and was read in secr's order: {', '.join(names[:8])}{', …' * (len(names) > 8)}."
    table = Table(name, cells, layout, " ", [*assumed, Notice("no-header", notice)], warnings, file=name)
    return chosen_rows(table, layout.where)


def _is_usage_string(fields: list[str]) -> bool:
    """Whether each trap's one field of usage has a digit for each occasion."""
    is_binary = all(not field.strip("01") for field in fields)
    return is_binary or (all(map(str.isdigit, fields)) and len(set(map(len, fields))) == 1)


def _join_usage(rows: Rows, name: str) -> list[Notice]:
    """Read digits of usage as secr's read.traps does by default: it drops the blanks, and takes any digit above 0 as 1.

    Fields that cannot be such digits, as 0.5 or 12 beside 7 cannot, stay as the effort on each occasion.
    """
    usages = [row[3 : row.index("/") if "/" in row else None] for row in rows.values()]
    lengths = {tuple(map(len, usage)) for usage in usages}
    digits = "".join(field for usage in usages for field in usage)
    if len(lengths) > 1 or max(next(iter(lengths)), default=0) < 2 or not digits.isdecimal():
        return []
    if (
        len(usages[0]) > 1
        and digits.strip("01")
        and not any(field[0] == "0" for usage in usages for field in usage if len(field) > 1)
    ):
        return []
    for row, usage in zip(rows.values(), usages):
        row[3 : 3 + len(usage)] = [re.sub("[2-9]", "1", "".join(usage))]
    words = (
        f"The usage in {name} has digits above 1, which were read as 1: the trap was in use. For varying effort, put "
        "a space between the occasions."
    )
    return [Notice("usage-as-binary", words)] if digits.strip("01") else []


def with_places_for_traps(table: Table, is_at_trap: Callable[[np.ndarray], np.ndarray]) -> None:
    """Rename the columns of a capture file with no header if it has secr's other form, with x and y for the trap."""
    names = list(table.cells)
    if not any(each.code == "no-header" for each in table.notices) or names[3:5] != ["trap", "V1"]:
        return
    points = table.cells[names[3:5]].astype(str).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    real = (table.cells["id"] != "NONE").to_numpy()
    if real.any() and not np.isnan(points[real]).any() and is_at_trap(points[real]).mean() > 0.9:
        renamed = [*names[:3], "x", "y", *names[4:-1]]
        table.reshape(table.cells.set_axis(renamed, axis=1))
        table.note("captures-by-place", "Its fourth and fifth fields are the x and y of the traps, and were read so.")


def _fields(line: str) -> list[str]:
    """A line's fields, among which the slash before a trap's covariates is one, even if it touches the usage."""
    bare = re.sub(r"^([^\s,]+(?:[\s,]+[-+0-9.eE]+){2,})/(?![0-9]+/)", r"\1 /", line.partition("#")[0].strip())
    bare = re.sub(r"(?<=[\s,])/|/(?=\s)", " / ", bare)
    if "," in bare:
        return [
            part for each in bare.split(",") for part in (each.split() if " / " in each else [each.strip().strip('"')])
        ]
    return [each.strip('"') for each in bare.split()]
