"""A clean table: named columns of text, read as numbers or labels on request."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from .._errors import InputError, listing, quoted, unknown
from . import numbers
from .headers import SYNONYMS, natural_order, simplified

ROW_NAMES = "(row names)"  # the first column, when R or pandas has written it under an empty header
Sign = Literal["any", "non-negative", "positive"]


@dataclass(frozen=True)
class Layout:
    """What the user says of a file, where the file itself leaves doubt."""

    columns: Mapping[str, str] | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    missing: str | float | Sequence[str | float] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark {quoted(self.decimal)} is neither '.' nor ','. Give one.")

    @property
    def missing_codes(self) -> list[str]:
        """The user's own codes for a missing value."""
        if self.missing is None:
            return []
        codes = self.missing if isinstance(self.missing, Sequence) else [self.missing]
        return [code.strip() for code in (codes.split(",") if isinstance(codes, str) else map(str, codes))]


@dataclass
class Table:
    """Text cells under unique column names, indexed by row number, with what was assumed in reading them."""

    name: str
    cells: pd.DataFrame
    layout: Layout
    delimiter: str = ""
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    taken: dict[str, str] = field(default_factory=dict)
    consulted: set[str] = field(default_factory=set)
    row_label: str | None = None  # the column, such as the year, that names a row in messages

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def unused(self) -> list[str]:
        """The columns that no role has taken or been promised."""
        promised = {ROW_NAMES, *map(str, (self.layout.columns or {}).values())}
        loosely = {simplified(name) for name in promised - {ROW_NAMES, *self.cells}}
        return [c for c in self.cells if c not in {*promised, *self.taken.values()} and simplified(c) not in loosely]

    def allow_roles(self, *roles: str) -> None:
        """Refuse a `--column ROLE=NAME` whose role this kind of data does not have."""
        for role in self.layout.columns or {}:
            if role not in roles:
                raise unknown("column role", role, roles)

    def named(self, name: str) -> str:
        """Return the column that the user means by `name`."""
        if name in self.cells:
            return name
        matches = [column for column in self.cells if simplified(column) == simplified(name)]
        if len(matches) != 1:
            raise unknown(f"column of {self.name}", name, self.cells)
        return matches[0]

    def find(self, role: str, synonyms: str | None = None) -> str | None:
        """Return the column that plays a role, if there is one."""
        chosen = (self.layout.columns or {}).get(role)
        if chosen is not None:
            matches = [self.named(str(chosen))]
        else:
            matches = [column for column in self.unused if simplified(column) in SYNONYMS[synonyms or role]]
            matches = [column for column in matches if simplified(column) == role] or matches
        if len(matches) > 1:
            raise InputError(
                f"{self.name}: the {role} could be any of the columns {listing(map(quoted, matches))}. "
                f"Choose one with --column {role}=NAME."
            )
        if matches:
            self.taken[role] = matches[0]
        return self.taken.get(role)

    def require(self, role: str, *, or_last_one: bool = False) -> str:
        """Return the column that plays a role; with `or_last_one`, the only numeric one left will do."""
        if self.find(role) is None:
            left = [column for column in self.unused if self.is_numeric(column)]
            if not (or_last_one and len(left) == 1):
                raise InputError(
                    f"{self.name} has no {role} column; its columns are {listing(map(quoted, self.cells))}. "
                    f"Name the right one with --column {role}=NAME."
                )
            self.taken[role] = left[0]
        return self.taken[role]

    def report(self) -> tuple[str, ...]:
        """Say which column was taken for what and which were passed over, after any other notices."""
        uses = ", ".join(f"{role} from {quoted(column)}" for role, column in self.taken.items())
        spare = listing(quoted(column) for column in self.unused if column not in self.consulted)
        read = f"Read {len(self):,} rows of {self.name}" + (f": {uses}." if uses else ".")
        return (*self.notices, read + f" Not used: {spare}." * bool(spare))

    def distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's index into the column's distinct texts, and those texts."""
        codes, texts = pd.factorize(self.cells[column])
        return codes, list(texts)

    def is_numeric(self, column: str) -> bool:
        """Whether the column holds numbers and, apart from missing values, nothing else."""
        present = [text for text in self.distinct(column)[1] if not self.is_missing(text)]
        return bool(present) and all(map(numbers.is_number, present))

    def is_text(self, column: str) -> bool:
        """Whether the column holds words, and no number at all."""
        present = [text for text in self.distinct(column)[1] if not self.is_missing(text)]
        return bool(present) and not any(map(numbers.is_number, present))

    def labels(self, column: str) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return each row's index into the column's sorted labels (-1 if missing), and those labels."""
        codes, texts = self.distinct(column)
        self.consulted.add(column)
        labels = sorted((text for text in texts if not self.is_missing(text)), key=natural_order)
        for first, second in pairwise(labels):
            if first.casefold() == second.casefold():
                self.warnings.append(
                    f"{quoted(first)} and {quoted(second)} in column {quoted(column)} differ only in case, and were "
                    "kept apart. If they are one, spell them alike."
                )
                break
        position = {label: index for index, label in enumerate(labels)}
        return np.array([position.get(text, -1) for text in texts], dtype=np.int32)[codes], tuple(labels)

    def numbers(
        self, column: str, *, sign: Sign = "non-negative", whole: bool = False, gaps: bool = False
    ) -> np.ndarray:
        """Read a column as floats, with NaN for a missing value if `gaps` allows one."""
        codes, texts = self.distinct(column)
        mark = self._decimal_mark(column, texts)
        self.consulted.add(column)
        declared = [numbers.parse(code, ".") for code in self.layout.missing_codes]
        parsed = [np.nan if self.is_missing(text) else numbers.parse(text, mark) for text in texts]
        self.refuse(
            column,
            np.array([value is None for value in parsed])[codes],
            "is not a number. Correct it, delete the row if it is a note or a total, "
            "or declare it missing with --missing CODE",
        )
        values = np.array([np.nan if value in declared else value for value in parsed], dtype=float)[codes]
        if sign != "any":
            self.refuse(
                column,
                np.isin(values, numbers.MISSING_CODES),
                "is negative and looks like a missing-value code. If it is one, say so with --missing={value}",
            )
            self.refuse(column, values < 0, "is negative, which it cannot be. Correct it")
        if sign == "positive":
            self.refuse(column, values == 0, "must be above zero. Correct it")
        if not gaps:
            self.refuse(column, np.isnan(values), "is missing. Fill it in or delete the row")
        if whole:
            self.refuse(column, values % 1 > 0, "is not a whole number. Correct it")
        self.refuse(column, np.abs(values) > (2**53 if whole else 1e30), "is too large. Correct it")
        return values

    def refuse(self, column: str, faulty: np.ndarray, problem: str) -> None:
        """Raise for the first faulty row, quoting its value and where it is."""
        if faulty.any():
            row = int(np.argmax(faulty))
            value = self.cells[column].iloc[row]
            problem = problem.replace("{value}", value)
            raise InputError(f"{self.where(row)}: {quoted(value)} in column {quoted(column)} {problem}.")

    def where(self, row: int) -> str:
        """Name a row, given by position, as the user knows it."""
        label = f" ({self.row_label} {self.cells[self.row_label].iloc[row]})" if self.row_label else ""
        return f"{self.name}, row {self.cells.index[row]}{label}"

    def is_missing(self, text: str) -> bool:
        """Whether a cell stands for no value, by a usual word or by one of the user's codes."""
        return numbers.is_missing(text) or text in self.layout.missing_codes

    def _decimal_mark(self, column: str, texts: Iterable[str]) -> str:
        """Settle the decimal mark by the user's word, the column, the other columns, then the delimiter."""
        if self.layout.decimal:
            return self.layout.decimal
        proof = numbers.evidence(texts)
        if len(proof) == 2:
            raise InputError(
                f"{self.name}: column {quoted(column)} mixes decimal marks, as in {quoted(proof['.'])} and "
                f"{quoted(proof[','])}. Use one throughout."
            )
        doubtful = [text for text in texts if numbers.AMBIGUOUS.fullmatch(text.replace("−", "-"))]
        if proof or not doubtful:
            return next(iter(proof), ".")
        for other in self.cells:
            if self.is_numeric(other):
                proof |= numbers.evidence(self.distinct(other)[1])
        if not proof and self.delimiter == ";" and all("," in text for text in doubtful):
            proof = {",": doubtful[0]}
        if len(proof) != 1:
            self.refuse(
                column,
                (self.cells[column] == doubtful[0]).to_numpy(),
                "could have a decimal mark or a thousands separator. "
                "Name the decimal mark with --decimal . or --decimal ,",
            )
        mark = next(iter(proof))
        self.notices.append(
            f"{quoted(doubtful[0])} in column {quoted(column)} was read as {numbers.parse(doubtful[0], mark):g}, "
            "as the rest of the file suggests; --decimal overrides that."
        )
        return mark
