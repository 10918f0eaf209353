"""A clean table: named columns of text, read as numbers or labels on request."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._console import shell_word
from .._errors import InputError, quoted, unknown
from . import accounting, numbers
from .accounting import LABEL, PASSED_OVER
from .dates import ORDERS
from .headers import natural_order, simplified, spelling_key
from .kinds import first_rows, row_kinds
from .notices import Notice

ROW_NAMES = "(row names)"  # the first column, when R or pandas has written it under an empty header
IGNORE = "ignore"  # the role, in --column, of columns that are to have none
Sign = Literal["any", "non-negative", "positive"]


@dataclass(frozen=True)
class FileLayout:
    """What the user says of a file, where the file itself leaves doubt, and which of its rows are wanted."""

    columns: Mapping[str, str] | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    missing: str | float | Sequence[str | float] | None = None
    dates: str | None = None
    where: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark {quoted(self.decimal)} is neither '.' nor ','. Give one.")
        if self.dates not in (None, *ORDERS):
            raise unknown("order of dates", self.dates, ORDERS)

    def naming(self, **columns: Any) -> "FileLayout":
        """A copy of the layout, with these columns given their roles."""
        return replace(self, columns={**(self.columns or {}), **columns})

    @cached_property
    def missing_codes(self) -> list[str]:
        """The user's own codes for a missing value."""
        if self.missing is None:
            return []
        codes = self.missing if isinstance(self.missing, Sequence) else [self.missing]
        return [code.strip() for code in (codes.split(",") if isinstance(codes, str) else map(str, codes))]


@dataclass
class Table:
    """Text cells under unique column names, indexed by row number, with what was assumed in reading them.

    Attributes:
        name: For messages: the `file`, and any `chosen` values of its columns.
        taken: The column that plays each role.
        accounted: What became of other columns, including those that are no longer among the `cells`.
        row_label: The column, such as the year, that names a row in messages.
        made: Columns that the reader made in turning the table, which the user would not know.
        origin: The source, if it was text, which may name a bundled example.
        labels_like_missing: Texts such as NA that stand for something here, and so are not missing.
        strays: The cells, by row, of each column that has no name.
        whole: The table from which these rows were chosen. It may settle a doubt that they leave.
    """

    name: str
    cells: pd.DataFrame
    layout: FileLayout
    delimiter: str = ""
    notices: list[Notice] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    taken: dict[str, str] = field(default_factory=dict)
    accounted: dict[str, str] = field(default_factory=dict)
    row_label: str | None = None
    file: str = ""
    origin: str = ""
    chosen: Mapping[str, Sequence[str]] = field(default_factory=dict)
    whole: "Table | None" = None
    strays: Sequence[pd.Series] = ()
    labels_like_missing: Container[str] = ()
    is_turned: bool = False
    made: frozenset[str] = frozenset()
    _distinct: dict[str, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False)
    _marks: dict[str, str] | None = field(default=None, init=False)

    def __len__(self) -> int:
        return len(self.cells)

    def copy(self) -> "Table":
        """A copy of the table that shares its cells, and can be read without changing this one's notices and roles."""
        notes = {name: getattr(self, name).copy() for name in ("notices", "warnings", "taken", "accounted")}
        return replace(self, **notes)

    def note(self, code: str, words: str, *columns: str) -> None:
        """Tell the user what was assumed in reading."""
        self.notices.append(Notice(code, words, *columns))

    def warn(self, code: str, words: str, *columns: str) -> None:
        """Warn of a doubt that bears on the answer. No further warning says that these `columns` were not used."""
        self.warnings.append(Notice(code, words, *columns))

    def warn_of_strays(self) -> None:
        """Warn of cells that lie under no name in the rows that the table now has, and no longer of any others."""
        self.warnings[:] = [each for each in self.warnings if each.code != "stray-cells"]
        for column in self.strays:
            for row, text in column[column.index.isin(self.cells.index)].iloc[:1].items():
                self.warn(
                    "stray-cells",
                    f"{self.file}, row {row}: {quoted(text)} is in a column with no name, which was passed over. "
                    "Check that the row's cells have not slipped.",
                )

    def keep(self, rows: np.ndarray) -> None:
        """Leave out all but the marked rows."""
        if not rows.all():
            self.reshape(self.cells[rows])

    def reshape(self, cells: pd.DataFrame) -> None:
        """Put other cells in the place of these."""
        self.cells, self._distinct = cells, {}

    def turn(self, columns: Mapping[str, Any], across: Sequence[str], made: Iterable[str]) -> None:
        """Put these columns in the place of the cells, with a row for each of the columns `across`."""
        self.reshape(pd.DataFrame(columns, list(map(quoted, across)), dtype=object).astype("category"))
        self.is_turned, self.made = True, frozenset(made)

    def join(self, columns: Sequence[str], write: Callable[[Sequence[str]], str]) -> str:
        """Replace columns by one that is written from their cells, and return its name. A blank part is refused."""
        for column in columns:
            self.refuse(column, self.missing(column)[self.distinct(column)[0]], "is missing. Fill it in")
        codes, name = self.combinations(columns), "+".join(columns)
        firsts = self.cells[list(columns)].iloc[first_rows(codes)]
        merged, texts = pd.factorize(np.array(list(map(write, firsts.to_numpy())), dtype=object))
        joined = pd.Categorical.from_codes(merged[codes], pd.Index(texts, dtype=object))
        self.reshape(self.cells.drop(columns=list(columns)).assign(**{name: joined}))
        return name

    def combinations(self, columns: Sequence[str]) -> np.ndarray:
        """Number the distinct combinations of these columns as they first appear, and return each row's."""
        return row_kinds((self.distinct(column)[0] for column in columns), len(self))

    @property
    def ignored(self) -> list[str]:
        """The columns of which the user says that they have no role, and no bearing on the answer."""
        chosen: Any = (self.layout.columns or {}).get(IGNORE, ())
        names = {simplified(str(name)) for name in (chosen.split(",") if isinstance(chosen, str) else chosen)}
        return [column for column in self.cells if simplified(column) in names] if names else []

    @property
    def unused(self) -> list[str]:
        """The columns that no role has taken or been promised, and that may still take one."""
        promised = {ROW_NAMES, *map(str, (self.layout.columns or {}).values()), *self.ignored}
        loosely = {simplified(name) for name in promised - {ROW_NAMES, *self.cells}}
        spoken_for = {*promised, *self.taken.values(), *(self.accounted.keys() - self.made)}
        return [column for column in self.cells if column not in spoken_for and simplified(column) not in loosely]

    @property
    def spare(self) -> list[str]:
        """The columns without a role, which a formula may use."""
        return [*self.unused, *self.ignored]

    def named(self, name: str) -> str:
        """Return the column that the user means by `name`."""
        if name in self.cells:
            return name
        matches = [column for column in self.cells if simplified(column) == simplified(name)]
        if len(matches) != 1:
            raise unknown(f"column of {self.name}", name, self.cells)
        return matches[0]

    def span(self, chosen: str | Sequence[str]) -> list[str]:
        """Return the columns that the user means by FIRST:LAST, or by a list."""
        if isinstance(chosen, str) and chosen.count(":") == 1:
            names = list(self.cells)
            first, last = (names.index(self.named(end.strip())) for end in chosen.split(":"))
            return names[first : last + 1]
        return [self.named(str(name).strip()) for name in (chosen.split(",") if isinstance(chosen, str) else chosen)]

    def standing(self, column: str) -> str:
        """Whether a column that has no role is a label, with one value throughout, or is passed over."""
        names_something = accounting.bearing(column) or self.is_text(column)
        return LABEL if column == ROW_NAMES or (names_something and not self.varies(column)) else PASSED_OVER

    def distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Return each row's index into the column's distinct texts, and those texts as they first appear."""
        if column not in self._distinct:
            cells = self.cells[column].array
            assert isinstance(cells, pd.Categorical)
            codes, used = pd.factorize(cells.codes)
            self._distinct[column] = (codes.astype(np.int32), cells.categories.take(used).tolist())
        return self._distinct[column]

    def missing(self, column: str) -> np.ndarray:
        """Whether each of the column's distinct texts stands for no value."""
        codes, texts = set(self.layout.missing_codes), self.distinct(column)[1]
        if codes.isdisjoint(texts if codes else ()) and numbers.MISSING.isdisjoint(map(str.casefold, texts)):
            return np.zeros(len(texts), bool)
        usual = (text.casefold() in numbers.MISSING and text not in self.labels_like_missing for text in texts)
        return np.array([is_usual or text in codes for text, is_usual in zip(texts, usual)])

    def varies(self, column: str) -> bool:
        """Whether the column holds more than one value, leaving aside blanks."""
        return len(set(self.distinct(column)[1][:3]) - {""}) > 1

    def is_numeric(self, column: str) -> bool:
        """Whether the column holds numbers and, apart from missing values, nothing else."""
        texts = self.distinct(column)[1]
        return all(self.is_missing(t) or numbers.is_number(t) for t in texts) and not all(map(self.is_missing, texts))

    def is_text(self, column: str) -> bool:
        """Whether the column holds words, and no number at all."""
        texts = self.distinct(column)[1]
        return not any(map(numbers.is_number, texts)) and not all(map(self.is_missing, texts))

    def has_numbers(self, column: str) -> bool:
        """Whether any of the column's cells is a number."""
        return any(map(numbers.is_number, self.distinct(column)[1]))

    def labels(self, column: str) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return each row's index into the column's sorted labels (-1 if missing), and those labels."""
        codes, texts = self.distinct(column)
        labels = sorted((text for text in texts if not self.is_missing(text)), key=natural_order)
        spellings: dict[str, str] = {}
        for label in labels:
            if (first := spellings.setdefault(spelling_key(label), label)) != label:
                self.warn(
                    "similar-labels",
                    f"{quoted(first)} and {quoted(label)} in column {quoted(column)} differ only in case, accents or "
                    "punctuation, and were kept apart. If they are one, spell them alike.",
                    column,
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
        declared = [numbers.parse(code, ".") for code in self.layout.missing_codes]
        absent = self.missing(column).tolist()
        parsed = [np.nan if is_absent else numbers.parse(text, mark) for text, is_absent in zip(texts, absent)]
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
                np.isin(values, (-1, *numbers.MISSING_CODES)),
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
            raise InputError(self._of_first(column, faulty, problem))

    def doubt(self, code: str, column: str, doubtful: np.ndarray, problem: str) -> None:
        """Warn of the first doubtful row, quoting its value and where it is."""
        if doubtful.any():
            self.warn(code, self._of_first(column, doubtful, problem), column)

    def _of_first(self, column: str, marked: np.ndarray, problem: str) -> str:
        row = int(np.argmax(marked))
        value = self.cells[column].iloc[row]
        return f"{self.where(row)}: {quoted(value)} in column {quoted(column)} {problem.replace('{value}', value)}."

    def where(self, row: int) -> str:
        """Name a row, given by position, as the user knows it."""
        label = f" ({self.row_label} {self.cells[self.row_label].iloc[row]})" if self.row_label else ""
        return f"{self.name}, {'column' if self.is_turned else 'row'} {self.cells.index[row]}{label}"

    def where_flag(self, column: str) -> str:
        """The option that keeps the rows with this column's first value."""
        return f"--where {shell_word(f'{column}={self.cells[column].iloc[0]}')}"

    def is_missing(self, text: str) -> bool:
        """Whether a cell stands for no value, by a usual word or by one of the user's codes."""
        is_usual = numbers.is_missing(text) and text not in self.labels_like_missing
        return is_usual or text in self.layout.missing_codes

    def _decimal_mark(self, column: str, texts: Sequence[str]) -> str:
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
        proof = (self.whole or self)._proven_marks()
        # Semicolons go with decimal commas, but not where 1,234 stands beside 980.
        hundreds = any(text.isdigit() and len(text) == 3 for text in texts)
        if not proof and self.delimiter == ";" and all("," in text for text in doubtful) and not hundreds:
            self.warn(
                "decimal-comma",
                f"{quoted(doubtful[0])} in column {quoted(column)} was read as {numbers.parse(doubtful[0], ','):g}, "
                "since the file has semicolons. If the comma separates thousands, give --decimal .",
                column,
            )
            return ","
        if len(proof) != 1:
            self.refuse(
                column,
                (self.cells[column] == doubtful[0]).to_numpy(),
                "could have a decimal mark or a thousands separator. "
                "Name the decimal mark with --decimal . or --decimal ,",
            )
        mark = next(iter(proof))
        self.note(
            "decimal-mark",
            f"{quoted(doubtful[0])} in column {quoted(column)} was read as {numbers.parse(doubtful[0], mark):g}, "
            "as the rest of the file suggests; --decimal overrides that.",
        )
        return mark

    def _proven_marks(self) -> dict[str, str]:
        if self._marks is None:
            numeric = filter(self.is_numeric, self.cells)
            self._marks = numbers.evidence(text for column in numeric for text in self.distinct(column)[1])
        return self._marks
