"""Read counts, or resightings, by year."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from ..._errors import InputError
from ...engine.record import Kind
from ...engine.spec.data import with_finding
from ...tables.covariates import spare_columns
from ...tables.files import Source
from ...tables.orientation import with_time_down
from ...tables.reading import read_table
from ...tables.schema import Schema
from ...tables.series import TIME, YEAR, read_timeline
from ...tables.table import FileLayout
from ..common.covariates import account
from ..common.data_figure import counts_figure, resightings_figure
from ..data import Counts, Resightings
from .columns import COVARIATES, LOGS, MEASURES, read_measures, with_covariates
from .marks import MARKED, NEWLY_MARKED, RESIGHTED, SEEN, UNMARKED, marked_before

_COUNTS = Schema(YEAR, TIME, *MEASURES)
_RESIGHTINGS = Schema(YEAR, TIME, SEEN, RESIGHTED, MARKED, NEWLY_MARKED, UNMARKED)


def read_counts(
    source: Source,
    *,
    logs: Literal["e", "10", "no"] | None = None,
    covariates: "Source | None" = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Counts:
    """Read `year` (or `time`), `count` and an optional `se` and `effort` from a file or a DataFrame.

    A year that is absent is missing, not skipped. `logs` is the base, if the counts are logarithms. `covariates` is a
    table by `year`, for formulas. The other keyword arguments are those of `read_captures`.
    """
    table = with_time_down(read_table(source, FileLayout(columns, sheet, decimal, missing, dates, where)), "count")
    _COUNTS.check(table)
    timeline, logs = read_timeline(table), LOGS.check(logs and str(logs))
    counts, errors, effort = read_measures(table, logs)
    (variables, faults), divisor = spare_columns(table), 1.0 if effort is None else effort
    data = Counts(
        counts=timeline.spread(counts / divisor),
        se=timeline.spread(errors / divisor),
        effort=None if effort is None else timeline.spread(effort),
        variables={name: timeline.spread(values) for name, values in variables.items()},
        faults=faults,
        **timeline.fields(),
        **_COUNTS.provenance(table),
    )
    return with_finding(with_covariates(data, covariates))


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
    table = with_time_down(read_table(source, FileLayout(columns, sheet, decimal, missing, dates, where)), "seen")
    _RESIGHTINGS.check(table)
    timeline = read_timeline(table)
    roles = (UNMARKED if not SEEN.find(table) and UNMARKED.find(table) else SEEN, RESIGHTED)
    names = [role.require(table) for role in roles]
    seen, resighted = (role.read(table) for role in roles)
    if roles[0] is UNMARKED:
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
        seen=seen,
        resighted=resighted,
        marked=marked.astype(np.int64),
        **timeline.fields(),
        **_RESIGHTINGS.provenance(table),
    )
    return with_finding(data)


COUNTS = Kind(
    Counts,
    read_counts,
    (LOGS, COVARIATES),
    ("covariates",),
    with_covariates,
    "count",
    account=account,
    figure=counts_figure,
)
RESIGHTINGS = Kind(Resightings, read_resightings, figure=resightings_figure)
