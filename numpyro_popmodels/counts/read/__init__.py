"""Read counts, or resightings, by year."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from ..._console import shell_word
from ..._errors import InputError, quoted
from ...engine.record import Kind
from ...engine.spec.data import with_finding
from ...engine.spec.options import Option
from ...tables.accounting import bearing
from ...tables.files import Source
from ...tables.headers import simplified, words
from ...tables.orientation import with_time_down
from ...tables.reading import read_table
from ...tables.series import read_timeline
from ...tables.table import Layout, Table
from ..data import Counts, Resightings
from .marks import marked_before
from .roles import count_column, read_animals

LOGS = Option("logs", "the base, if the counts are logarithms", choices=("e", "10", "no"))


def read_counts(
    source: Source,
    *,
    logs: Literal["e", "10", "no"] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Counts:
    """Read `year` (or `time`), `count` and an optional `se` from a file or a DataFrame.

    A year that is absent is missing, not skipped. `logs` is the base, if the counts are logarithms. The other keyword
    arguments are those of `read_captures`.
    """
    table = with_time_down(read_table(source, Layout(columns, sheet, decimal, missing, dates, where)), "count")
    table.allow_roles("year", "time", "count", "se", "effort")
    timeline, has_errors = read_timeline(table), table.find("se")
    column, logs = count_column(table), LOGS.check(logs and str(logs))
    if has_errors and ("%" in has_errors or {"log", "ln", "cv"} & set(words(has_errors)) or logs in ("e", "10")):
        raise InputError(
            f"{table.name}: the errors in {quoted(has_errors)} must be in animals, as must their counts. "
            "Convert them, and name them se."
        )
    counts = read_animals(table, column, logs)
    errors = _errors(table, has_errors, counts) if has_errors else np.full(len(table), np.nan)
    effort = _effort(table, counts)
    counts, errors = timeline.spread(counts / effort), timeline.spread(errors / effort)
    return with_finding(Counts(counts=counts, se=errors, **timeline.fields(), **table.provenance()))


def _errors(table: Table, column: str, counts: np.ndarray) -> np.ndarray:
    errors = table.numbers(column, gaps=True)
    errors[np.isnan(counts)] = np.nan
    sizes = [name for name in table.unused if simplified(name) in ("n", "samplesize") and table.has_numbers(name)]
    if sizes and simplified(column) == "sd" and "se" not in (table.layout.columns or {}):
        table.taken["sample_size"] = sizes[0]
        errors /= np.sqrt(table.numbers(sizes[0], sign="positive", gaps=True))
        table.warnings.append(
            f"The standard error was taken as {quoted(column)} over the square root of {quoted(sizes[0])}. If it is "
            f"{quoted(column)} itself, give --column {shell_word('se=' + column)}."
        )
    if (lacking := np.isnan(errors) & ~np.isnan(counts)).any():
        table.warnings.append(
            f"{lacking.sum()} count(s) have no standard error, the first at {table.where(int(lacking.argmax()))}. "
            "They get sigma_obs alone, which treats them as more precise than the rest."
        )
    return errors


def _effort(table: Table, counts: np.ndarray) -> np.ndarray:
    """What to divide each count by: its effort if the user names that column. An effort that varies is pointed out."""
    if column := table.find("effort", "none"):
        effort = table.numbers(column, gaps=True)
        table.refuse(column, ~(effort > 0) & ~np.isnan(counts), "must be above zero beside a count. Correct it")
        table.notices.append(f"Each count was divided by its {quoted(column)}, so N is per unit of that.")
        return np.where(effort > 0, effort, np.nan)
    for column in table.unused:
        if bearing(column) == "effort" and table.varies(column) and table.has_numbers(column):
            table.warnings.append(
                f"The effort in {quoted(column)} varies but was not used, so a change in effort will pass for a change "
                f"in abundance. To fit counts per effort, give --column {shell_word('effort=' + column)}."
            )
    return np.ones(len(table))


def read_resightings(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Resightings:
    """Read `year`, `seen`, `resighted` and an optional `marked` from a file or a DataFrame.

    Without `marked`, the animals known before a year are the running sum of seen less resighted. The keyword
    arguments are those of `read_captures`.
    """
    table = with_time_down(read_table(source, Layout(columns, sheet, decimal, missing, dates, where)), "seen")
    table.allow_roles("year", "time", "seen", "resighted", "marked", "newly_marked", "unmarked")
    timeline, unmarked = read_timeline(table), None if table.find("seen") else table.find("unmarked")
    names = [unmarked or table.require("seen"), table.require("resighted")]
    seen, resighted = (table.numbers(name, whole=True, gaps=True) for name in names)
    if unmarked:
        seen += np.nan_to_num(resighted)
    for name, own, other in zip(names, (seen, resighted), (resighted, seen)):
        table.refuse(name, np.isnan(own) & (other > 0), "is missing in a year with sightings. Fill it in; 0 is allowed")
    seen, resighted = np.nan_to_num(seen), np.nan_to_num(resighted)
    table.refuse(names[1], resighted > seen, "is more than were seen that year. Correct one of the two")
    marked = marked_before(table, timeline, seen, resighted)
    table.refuse(
        names[1],
        resighted > marked[timeline.places],
        "is more than were marked before that year. Correct it, or give earlier marks in a marked column",
    )
    if not (marked[timeline.places] * seen).any():
        raise InputError(
            f"{table.name} has no sightings after the first marks. Give at least two years with sightings."
        )
    seen, resighted = (np.nan_to_num(timeline.spread(values)).astype(np.int64) for values in (seen, resighted))
    data = Resightings(
        seen=seen, resighted=resighted, marked=marked.astype(np.int64), **timeline.fields(), **table.provenance()
    )
    return with_finding(data)


COUNTS = Kind(Counts, read_counts, (LOGS,), column_role="count")
RESIGHTINGS = Kind(Resightings, read_resightings)
