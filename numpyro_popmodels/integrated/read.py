"""Read the yearly counts and breeding success of a population, with any file of its marked animals."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from .._errors import InputError, quoted
from ..captures.data import Captures
from ..counts.read.columns import with_covariates
from ..counts.read.roles import COUNT, count_column
from ..counts.read.zeros import SURVEYED, without_false_zeros
from ..engine.spec.data import with_finding
from ..tables.covariates import spare_columns
from ..tables.files import Source
from ..tables.reading import example_options, read_table
from ..tables.roles import Role, is_count
from ..tables.schema import Schema
from ..tables.series import TIME, YEAR, read_timeline
from ..tables.table import FileLayout, Table
from .data import Demography
from .marks import INITIAL_AGE, MARKS_FORM, MARKS_START, MarksOptions, with_marks

_OF_BROODS = ("females", "pairs", "nests", "broods")
BROODS = Role(
    "broods",
    "the number of breeding females whose young were counted",
    ("broods", "nbroods", *(noun + verb for noun in _OF_BROODS for verb in ("monitored", "checked", "followed"))),
    holds="counts",
    gaps=True,
    erratic=True,
    may_be=is_count,
)
YOUNG = Role(
    "young",
    "the total of their young, of both sexes",
    ("young", "nyoung", "fledglings", "fledged", "youngfledged", "chicks", "chicksfledged", "offspring"),
    holds="counts",
    gaps=True,
    may_be=is_count,
)
_SCHEMA = Schema(YEAR, TIME, COUNT, SURVEYED, BROODS, YOUNG)


def read_demography(
    source: Source,
    *,
    marks: "Source | Captures | None" = None,
    marks_form: Literal["recaptures", "recoveries"] | None = None,
    marks_start: int | None = None,
    initial_age: str | float | Sequence[float] | None = None,
    covariates: "Source | None" = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Demography:
    """Read `year`, `count`, `broods` and `young`, with gaps anywhere, and any marked animals of the same population.

    The keyword arguments from `columns` on are those of `read_captures`. A role in `columns` that the yearly table does
    not have, such as `id`, applies to the marks; and so does `where`, if they have its column.

    Args:
        marks: An m-array or capture histories, with the age at release; a row for each ringed animal, with its years of
            ringing and of recovery; or what `read_captures` has made of any of these.
        marks_form: Whether the marks are of live recaptures or of dead recoveries, where the file does not show it.
        marks_start: The year of the marks' first occasion, if their file names no years.
        initial_age: The column of the marks that gives the age at marking, with 0 for young; or one age for all.
        covariates: For formulas, a table with a row for each year.
    """
    own = {role: name for role, name in (columns or {}).items() if role in _SCHEMA.names or marks is None}
    table = read_table(source, FileLayout(own, sheet, decimal, missing, dates, where))
    _SCHEMA.check(table)
    timeline = read_timeline(table)
    broods, young = _breeding(table)
    counts = without_false_zeros(table, COUNT.read(table, count_column(table)))
    variables, faults = spare_columns(table)
    data = Demography(
        counts=timeline.spread(counts),
        se=np.full(len(timeline.years), np.nan),
        broods=timeline.spread(broods),
        young=timeline.spread(young),
        variables={name: timeline.spread(values) for name, values in variables.items()},
        faults=faults,
        **timeline.fields(),
        **_SCHEMA.provenance(table),
    )
    marks = example_options(source).get("marks") if marks is None else marks
    given = MARKS_FORM.check(marks_form), MARKS_START.check(marks_start), INITIAL_AGE.check(initial_age)
    if marks is not None:
        others = {role: name for role, name in (columns or {}).items() if role not in own}
        data = with_marks(data, marks, MarksOptions(*given, others, dates, table.chosen))
    elif any(each is not None for each in given):
        raise InputError("--marks-form, --marks-start and --initial-age describe the marks. Give --marks FILE too.")
    return with_finding(with_covariates(data, covariates))


def _breeding(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's broods and young. Young tell fecundity only beside the number of broods that they came from."""
    of_broods, of_young = BROODS.find(table), YOUNG.find(table)
    if of_broods is None and of_young is None:
        return np.full(len(table), np.nan), np.full(len(table), np.nan)
    if of_broods is None:
        raise InputError(
            f"{table.name} has young in {quoted(of_young)}, but no column of the broods that they came from, so "
            "fecundity cannot be told. Name that column with --column broods=NAME. If the young of every counted "
            "female were found, add a column broods that repeats the count."
        )
    broods, young = BROODS.read(table), YOUNG.read(table)
    problem = f"is a number of young with no broods in {quoted(of_broods)}. Give the broods, or leave both blank"
    table.refuse(YOUNG.require(table), (young > 0) & ~(broods > 0), problem)
    return broods, young
