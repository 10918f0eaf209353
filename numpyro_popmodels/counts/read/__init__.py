"""Read counts, or resightings, by year."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, quoted
from ...engine.record import Kind
from ...tables.files import Source
from ...tables.headers import words
from ...tables.reading import read_table
from ...tables.series import read_timeline
from ...tables.table import Layout, Table
from ..data import Counts, Resightings


def _provenance(table: Table) -> dict[str, Any]:
    return {"source": table.name, "notices": table.report(), "warnings": tuple(table.warnings)}


def read_counts(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> Counts:
    """Read `year` (or `time`), `count` and an optional `se` from a file or a DataFrame.

    A year that is absent is missing, not skipped. The keyword arguments are those of `read_captures`.
    """
    table = read_table(source, Layout(columns, sheet, decimal, missing))
    table.allow_roles("year", "time", "count", "se")
    timeline, has_errors = read_timeline(table), table.find("se")
    if has_errors and ("%" in has_errors or {"log", "ln", "cv"} & set(words(has_errors))):
        raise InputError(
            f"{table.name}: the errors in {quoted(has_errors)} must be in animals. Convert them, and name them se."
        )
    counts = table.numbers(table.require("count", or_last_one=True), gaps=True)
    errors = table.numbers(has_errors, gaps=True) if has_errors else np.full(len(table), np.nan)
    errors[np.isnan(counts)] = np.nan
    if has_errors and (lacking := np.isnan(errors) & ~np.isnan(counts)).any():
        table.warnings.append(
            f"{lacking.sum()} count(s) have no standard error, the first at {table.where(int(lacking.argmax()))}. "
            "They get sigma_obs alone, which treats them as more precise than the rest."
        )
    return Counts(
        years=timeline.years, counts=timeline.spread(counts), se=timeline.spread(errors), **_provenance(table)
    )


def read_resightings(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> Resightings:
    """Read `year`, `seen`, `resighted` and an optional `marked` from a file or a DataFrame.

    Without `marked`, the animals known before a year are the running sum of seen less resighted. The keyword
    arguments are those of `read_captures`.
    """
    table = read_table(source, Layout(columns, sheet, decimal, missing))
    table.allow_roles("year", "time", "seen", "resighted", "marked")
    timeline, names = read_timeline(table), [table.require("seen"), table.require("resighted")]
    seen, resighted = (table.numbers(name, whole=True, gaps=True) for name in names)
    for name, own, other in zip(names, (seen, resighted), (resighted, seen)):
        table.refuse(name, np.isnan(own) & (other > 0), "is missing in a year with sightings. Fill it in; 0 is allowed")
    seen, resighted = np.nan_to_num(seen), np.nan_to_num(resighted)
    table.refuse(names[1], resighted > seen, "is more than were seen that year. Correct one of the two")
    fresh = np.nan_to_num(timeline.spread(seen - resighted))
    marked = np.cumsum(fresh) - fresh
    if column := table.find("marked"):
        given = table.numbers(column, whole=True, gaps=True)
        table.refuse(column, np.isnan(given) & (seen > 0), "is missing in a year with sightings. Fill it in")
        # A year without a survey inherits the last known total, and the marks added since.
        marked = marked + pd.Series(timeline.spread(given) - marked).ffill().fillna(0).to_numpy()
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
    return Resightings(
        years=timeline.years, seen=seen, resighted=resighted, marked=marked.astype(np.int64), **_provenance(table)
    )


COUNTS, RESIGHTINGS = Kind(Counts, read_counts), Kind(Resightings, read_resightings)
