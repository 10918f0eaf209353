"""The roles that a table's columns play. A kind of data declares them, and this one reader finds and reads each.

A column takes a role on evidence alone: the user's word, then its name, then its values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._console import shell_word
from .._errors import InputError, listing, quoted
from . import outliers
from .accounting import LABEL, bearing
from .flags import said_yes
from .headers import NUMBERING, is_rate, names_a_covariate, simplified, words
from .table import IGNORE, Sign, Table
from .units import UNITS, Dimension, Unit, unit_of, without_unit

Evidence = Callable[[Table, str], bool]  # from a table and one of its columns
Holds = Literal["labels", "flags", "numbers", "amounts", "counts"]


@dataclass(frozen=True, eq=False)
class Role:
    """What one column may hold, and the evidence by which it is known.

    Attributes:
        name: The key in `--column NAME=HEADER`, and a header that always claims the role.
        meaning: What the column holds, to end the sentence "If it is ...".
        names: The usual headers, in lower case and without signs. A unit, or for labels a word like "ID", may follow.
        words: Words that claim the role wherever they stand in a header, unless it names a rate.
        ranked: Whether the earlier of several names wins. Otherwise the user is asked.
        holds: Labels; yes and no; any numbers; amounts, which are never negative; or counts, which are also whole.
        positive: Whether zero is refused too. `most` is the greatest value allowed.
        gaps: Whether a value may be missing.
        dimension: What the values measure, if they have a unit, which a header may give.
        within: The role that this one nests in, as counts do in sites.
        erratic: Whether a value far from the rest is usual, and so not worth a warning.
        suits: What the values must be like for a name to claim the role.
        shown_by: What shows the role in a column of any name, if it is the only such column.
        may_be: What makes a column that was left over worth a warning, since it could have this role.
    """

    name: str
    meaning: str = ""
    names: Sequence[str] = ()
    words: Sequence[str] = ()
    ranked: bool = False
    holds: Holds = "labels"
    positive: bool = False
    most: float = np.inf
    gaps: bool = False
    dimension: Dimension | None = None
    within: "Role | None" = None
    erratic: bool = False
    suits: Evidence | None = None
    shown_by: Evidence | None = None
    may_be: Evidence | None = None

    def option(self, column: str) -> str:
        """The option that gives a column this role."""
        return f"--column {shell_word(f'{self.name}={column}')}"

    # Finding the column

    def given(self, table: Table) -> str | None:
        """The column that the user gave this role, if any. Columns of labels may be joined, as in grid+tag."""
        chosen = (table.layout.columns or {}).get(self.name)
        if chosen is None:
            return None
        if self.holds == "labels" and "+" in str(chosen) and chosen not in table.cells:
            chosen = table.join([table.named(part.strip()) for part in str(chosen).split("+")], " ".join)
            table.layout = table.layout.naming(**{self.name: chosen})
        return self.take(table, table.named(str(chosen)))

    def is_given(self, table: Table) -> bool:
        """Whether the user named the column for this role."""
        return self.name in (table.layout.columns or {})

    def take(self, table: Table, column: str) -> str:
        """Give a column this role, and return it."""
        table.taken[self.name] = column
        return column

    def claim(self, column: str) -> tuple[int, int] | None:
        """How well a header claims the role, with the better claim sorting first; None if it does not."""
        names = self.names if self.name in self.names else (*self.names, simplified(self.name))
        bare = simplified(without_unit(column, self.dimension) if self.dimension else column)
        spellings = [bare]
        if self.holds == "labels":
            spellings += [bare.removesuffix(word) for word in NUMBERING if len(word) > 1 and len(bare) > len(word) + 1]
        for spelling in spellings:
            if spelling in names:
                closeness = 0 if bare == self.name else 1 if spelling == bare else 2
                return (names.index(spelling), closeness) if self.ranked else (0, closeness)
        if set(self.words) & set(words(column)) and not is_rate(column):
            return len(names), 3
        return None

    def named(self, table: Table) -> list[str]:
        """The unused columns whose names claim the role and whose values suit it, the best claim first."""
        claims = {column: claim for column in table.unused if (claim := self.claim(column))}
        suiting = [column for column in claims if self.suits is None or self.suits(table, column)]
        return sorted(suiting, key=lambda column: claims[column])

    def find(self, table: Table) -> str | None:
        """Return the column that plays the role, if there is one."""
        if column := table.taken.get(self.name) or self.given(table):
            return column
        if named := self.named(table):
            tied = [column for column in named if self.claim(column) == self.claim(named[0])]
            return self.take(table, named[0] if self.ranked else self.only(table, tied))
        if shown := [column for column in table.unused if self.shown_by and self.shown_by(table, column)]:
            return self.take_by_values(table, self.only(table, shown))
        return None

    def take_by_values(self, table: Table, column: str) -> str:
        """Give a column this role because of its values, and say so."""
        table.note(
            "role-from-values",
            f"Going by its values, {quoted(column)} was taken for {self.meaning}. If another column is, give "
            f"--column {self.name}=NAME.",
            column,
        )
        return self.take(table, column)

    def only(self, table: Table, candidates: Sequence[str]) -> str:
        """The one candidate for the role. If there are several, the user is asked."""
        if len(candidates) > 1:
            raise InputError(
                f"{table.name}: the {self.name} could be any of the columns {listing(map(quoted, candidates))}. "
                f"Choose one with --column {self.name}=NAME."
            )
        return candidates[0]

    def require(self, table: Table) -> str:
        """Return the column that plays the role, which must exist."""
        if (column := self.find(table)) is None:
            raise InputError(
                f"{table.name} has no {self.name} column; its columns are {listing(map(quoted, table.cells))}. "
                f"Name the one that is {self.meaning} with --column {self.name}=NAME."
            )
        return column

    def outer(self, table: Table) -> str | None:
        """The column of the role that this one nests in, if the table has it."""
        column = table.taken.get(self.within.name) if self.within else None
        return column if column in table.cells else None

    # Reading its values

    def read(self, table: Table, column: str | None = None, unit: Unit | None = None) -> np.ndarray:
        """The checked values of the role's column, or of another `column` of its kind.

        If the table gives their unit, they are converted to `unit`.
        Labels come as each row's index into `table.distinct`, flags as booleans, and the rest as floats.
        """
        column = column or self.require(table)
        if self.holds == "flags":
            return said_yes(table, column)
        if self.holds == "labels":
            codes = table.distinct(column)[0]
            table.refuse(column, table.missing(column)[codes] & (not self.gaps), "is missing. Fill it in")
            return codes
        sign: Sign = "any" if self.holds == "numbers" else "positive" if self.positive else "non-negative"
        values = table.numbers(column, sign=sign, whole=self.holds == "counts", gaps=self.gaps)
        table.refuse(column, values > self.most, f"is above {self.most:g}, and cannot be {self.meaning}. Correct it")
        if self.holds != "numbers":
            self.quote_far(table, column, values)
        if unit and (own := self.unit_in(table, column)) and own != unit:
            table.note("unit-converted", f"{quoted(column)} is in {own.symbol}, and was converted to {unit.symbol}.")
            return values * own.size / unit.size
        return values

    def read_if_found(self, table: Table) -> np.ndarray | None:
        """The values of the role's column, or None if the table has none."""
        return self.read(table) if self.find(table) else None

    def unit_in(self, table: Table, column: str) -> Unit | None:
        """The unit that the table gives for a column: in its header, or as the one value of a column of units."""
        if unit := unit_of(column, self.dimension):
            return unit
        for other in table.cells:
            if simplified(other) in ("unit", "units") and len(texts := table.distinct(other)[1]) == 1:
                unit = UNITS.get(texts[0].casefold())
                if unit and unit.dimension == self.dimension:
                    table.accounted[other] = LABEL
                    return unit
        return None

    def quote_far(self, table: Table, column: str, values: np.ndarray) -> None:
        """Warn of amounts that lie far from all the others, or from the others of their own site or series."""
        if (coded := outliers.sentinels(values)).any():
            code = table.cells[column].iloc[int(coded.argmax())]
            remedy = f"If it stands for a missing value, give --missing {code}"
            table.doubt("far-value", column, coded, f"is far above the rest, and was used as it stands. {remedy}")
            return
        if self.erratic:
            return
        far = outliers.far_amounts(values)
        if outer := self.outer(table):  # a site may be far larger than all the others
            series = table.distinct(outer)[0]
            far = outliers.far_within(values, series) | (far & (np.bincount(series, far)[series] == 1))
        if far.any():
            usual = np.median(values[~far & (values > 0)])
            more = f", as are {far.sum() - 1:,} more" if far.sum() > 1 else ""
            table.doubt(
                "far-value",
                column,
                far,
                f"is far from the rest{more}; a usual value is {usual:.4g}. It was used as it stands: check it for a "
                "slip, or a change of unit",
            )


def ignoring(column: str) -> str:
    """The option which says that a column has no role, and no bearing on the answer."""
    return f"--column {shell_word(f'{IGNORE}={column}')}"


def is_count(table: Table, column: str) -> bool:
    """Whether a column varies and holds whole numbers that reach down to a few, as counts of anything do."""
    if unit_of(column) or (names_a_covariate(column) and bearing(column) is None):
        return False
    texts = [text for text in table.distinct(column)[1][:200] if not table.is_missing(text)]
    whole = [text.removesuffix(".0") for text in texts]
    if len(whole) < 2 or not all(text.isascii() and text.isdigit() and len(text) < 9 for text in whole):
        return False
    return min(map(int, whole)) <= 5 and not numbers_the_rows(table, column)


def numbers_the_rows(table: Table, column: str) -> bool:
    """Whether a column is a running number, from 0 or 1."""
    texts = table.distinct(column)[1]
    if len(table) < 3 or len(texts) < len(table) or texts[0] not in ("0", "1"):
        return False
    return texts[:1000] == [str(int(texts[0]) + row) for row in range(min(len(table), 1000))]


def varies_within(table: Table, column: str, outer: str) -> bool:
    """Whether a column has several values under some value of the `outer` one."""
    return bool(table.combinations([outer, column]).max() >= len(table.distinct(outer)[1]))
