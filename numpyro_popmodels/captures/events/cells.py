"""Read the matrices of a pattern, cell by cell. The text is parsed and never evaluated."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import InputError, how_many, listing, quoted

MAX_WIDTH, MAX_MATRICES, MAX_NAMES = 128, 8, 200
REST = "*"
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_DECIMAL = r"(?:[0-9]{1,20}\.?[0-9]{0,20}|\.[0-9]{1,20})(?:[eE][-+]?[0-9]{1,2})?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:/([1-9][0-9]{{0,8}}))?")
# The names that a fit gives to things of its own.
_TAKEN = re.compile(r"(beta|scaled|sigma|effect|row)_\w*|\w*_each|mixture_share|share|histories|chain|draw|range")
_ROUNDING = 1e-6

Cell = str | float  # a parameter's name, the rest of a row, or a number
Matrix = tuple[tuple[Cell, ...], ...]


class Shares(NamedTuple):
    """The names that stand together in a row, and so share it with its `*`.

    Attributes:
        repeats: How many cells of the row each name fills.
        room: What the row's numbers leave for the names and the `*`.
    """

    names: tuple[str, ...]
    repeats: tuple[int, ...]
    room: float

    @property
    def rest(self) -> str:
        """The cell that stands for the `*` of these rows."""
        return REST + self.names[0]

    @property
    def is_simple(self) -> bool:
        """Whether it is one chance, which can take any value from 0 to 1."""
        return self.repeats == (1,) and self.room == 1


class CellReader:
    """Reads the matrices of one pattern, and gathers the `shares` of their rows by name."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.shares: dict[str, Shares] = {}
        self._first_place: dict[str, str] = {}

    def product(self, part: str, given: object, shape: tuple[int, int], columns: str) -> tuple[Matrix, ...]:
        """One matrix or a list of them, whose product must have this shape. `columns` says what its columns are."""
        is_list = isinstance(given, list | tuple) and any(isinstance(each, list | tuple) for each in given)
        listed: Sequence[object] = given if is_list else [given]  # type: ignore[assignment]
        if len(listed) > MAX_MATRICES:
            raise self._fault(part, f"has {len(listed)} matrices, over the limit of {MAX_MATRICES}. Multiply some out")
        matrices, height = [], shape[0]
        for number, each in enumerate(listed, 1):
            place = f"{part}, matrix {number}"
            rows = self._rows(place, each)
            if len(rows) != height:
                wanted = "state" if shape[0] > 1 else "first capture"
                wanted = f"column of matrix {number - 1}" if number > 1 else wanted
                raise self._fault(
                    place, f"has {how_many(len(rows), 'row')}, and needs {height}. Give one for each {wanted}"
                )
            is_last = number == len(listed)
            height = shape[1] if is_last else min(len(rows[0]), MAX_WIDTH)
            why = f"one for each {columns}" if is_last else f"as many in each row, and at most {MAX_WIDTH}"
            for row_number, row in enumerate(rows, 1):
                if len(row) != height:
                    raise self._fault(
                        f"{place}, row {row_number}",
                        f"has {how_many(len(row), 'cell')}, and needs {height}. Give {why}",
                    )
            matrices.append(tuple(self._row(f"{place}, row {i}", row) for i, row in enumerate(rows, 1)))
        return tuple(matrices)

    def _fault(self, place: str, problem: str) -> InputError:
        return InputError(f"{self.source}: {place} {problem}.")

    def _rows(self, place: str, matrix: object) -> list[list[str]]:
        rows = [line for line in matrix.splitlines() if line.strip()] if isinstance(matrix, str) else matrix
        if not isinstance(rows, list | tuple) or not all(isinstance(row, str) for row in rows):
            raise self._fault(place, 'is no list of rows. Write each row as one text, as in ["phi *", "0 1"]')
        return [row.split() for row in rows]

    def _cell(self, place: str, text: str) -> Cell:
        if text == REST or (_NAME.fullmatch(text) and not _TAKEN.fullmatch(text)):
            return text
        if _NAME.fullmatch(text):
            raise self._fault(place, f"is {quoted(text)}, which is a kind of name that a fit uses itself. Rename it")
        if not (found := _NUMBER.fullmatch("0" if text == "-" else text)):
            raise self._fault(
                place,
                f"is {quoted(text)}. Give a number from 0 to 1, a name of up to 40 letters, digits and underscores, or "
                "* for the rest of the row. For a product, give a list of matrices",
            )
        if (value := float(found[1]) / int(found[2] or 1)) > 1:
            raise self._fault(place, f"is {quoted(text)}, which is no probability. Give a number from 0 to 1")
        return value

    def _row(self, place: str, texts: list[str]) -> tuple[Cell, ...]:
        cells = [self._cell(f"{place}, cell {number}", text) for number, text in enumerate(texts, 1)]
        names = [cell for cell in cells if isinstance(cell, str) and cell != REST]
        rests = [number for number, cell in enumerate(cells, 1) if cell == REST]
        total = sum(cell for cell in cells if isinstance(cell, float))
        if len(rests) > 1:
            raise self._fault(f"{place}, cell {rests[1]}", "is a second *. Only one cell can take the rest of a row")
        if names and not rests:
            raise self._fault(
                f"{place}, cell {cells.index(names[-1]) + 1}",
                f"is {names[-1]}, and no cell takes the rest, so the row cannot sum to 1. Write * in one of its cells",
            )
        if total > 1 + _ROUNDING or (total < 1 - _ROUNDING and not rests):
            last = max((number for number, cell in enumerate(cells, 1) if cell not in (0.0, REST, *names)), default=1)
            raise self._fault(
                f"{place}, cell {last}",
                f"brings the row's numbers to {total:g}, so it cannot sum to 1. Correct them, or write * for the rest",
            )
        room = round(1 - total, 12) if total < 1 - _ROUNDING else 0.0
        if names and not room:
            raise self._fault(
                f"{place}, cell {cells.index(names[0]) + 1}",
                f"is {names[0]}, but the row's numbers sum to 1 and leave it nothing. Write 0 there, or lower them",
            )
        rest = self._shared(place, cells, names, room).rest if names else room
        return tuple(rest if cell == REST else cell for cell in cells)

    def _shared(self, place: str, cells: list[Cell], names: list[str], room: float) -> Shares:
        distinct = tuple(sorted(set(names)))
        shares = Shares(distinct, tuple(map(names.count, distinct)), room)
        for name in names:
            if (earlier := self.shares.setdefault(name, shares)) != shares:
                raise self._fault(
                    f"{place}, cell {cells.index(name) + 1}",
                    f"is {name}, which also stands in {self._first_place[name]}. A name can recur only in rows that "
                    f"have the same names (there, {listing(earlier.names)}) and leave them as much room. Rename it, "
                    "or give it a matrix of its own in the product",
                )
            self._first_place.setdefault(name, place)
        if len(self.shares) > MAX_NAMES:
            raise self._fault(place, f"brings the names over the limit of {MAX_NAMES}. Use fewer, with formulas")
        return shares
