"""Read catch and effort, by period or by year and age."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.record import Kind
from ...engine.spec.data import with_finding
from ...engine.spec.options import POSITIVE, Option, number, several
from ...tables.files import Source
from ...tables.headers import names_a
from ...tables.orientation import with_time_down
from ...tables.reading import read_table
from ...tables.table import FileLayout
from ..common.data_figure import ages_figure, removals_figure
from ..data import AgeTable, Removals
from .ages import age_headers, by_age, spread_ages
from .periods import SCHEMA, by_period, pass_columns, with_passes_down


def _span(value: Any) -> tuple[float, float]:
    ends: list[Any] = value.split(":") if isinstance(value, str) else list(value) if np.ndim(value) else []
    try:
        if isinstance(value, range) and value.step == 1:
            ends = [value[0], value[-1]]
        first, last = (
            number()(end) if end not in ("", None) else far for end, far in zip(ends, (-np.inf, np.inf), strict=True)
        )
    except (ValueError, IndexError):
        raise ValueError("the first and the last, as in 3:13") from None
    return first, last


AGES = Option("ages", "the first and last age to use", _span, metavar="3:13")
PERIODS = Option("periods", "the first and last period, or year, to use", _span, metavar="FIRST:LAST")
SELECTIVITY = Option(
    "selectivity", "known selectivity of each age used, which scales its effort", several(POSITIVE), metavar="0.5,1,1"
)


def read_removals(
    source: Source,
    *,
    ages: str | Sequence[int] | None = None,
    periods: str | Sequence[float] | None = None,
    selectivity: Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Removals | AgeTable:
    """Read `catch`, with optional `effort`, `duration` and `season`; or `year`, effort and a column for each age.

    Args:
        ages: The first and last age to use, as "3:13" or (3, 13).
        periods: The first and last period or year to use.
        selectivity: The known selectivity of each age used.

    The other arguments are those of `read_captures`.
    """
    table = read_table(source, FileLayout(columns, sheet, decimal, missing, dates, where))
    SCHEMA.check(table)
    corner = next(iter(table.cells))
    table = with_time_down(table, "catch", corner if names_a(corner, "pass", "period", "day") else "year")
    if not table.is_turned and (passes := pass_columns(table)):
        with_passes_down(table, passes)
    spread_ages(table)
    headers = age_headers(table)
    data = by_age(table, headers) if len(headers) > 1 else by_period(table)
    return with_finding(arrange(data, ages, periods, selectivity))


def _within(labels: np.ndarray, option: Option, value: object) -> np.ndarray:
    first, last = option.check(value) or (-np.inf, np.inf)
    kept = (labels >= first) & (labels <= last)
    if value is not None and (kept.sum() < 2 or -np.inf < first < labels[0] or labels[-1] < last < np.inf):
        raise InputError(
            f"{option.flag} {first:g}:{last:g} is not two or more of those in the data, {labels[0]} to {labels[-1]}. "
            "Correct it."
        )
    return kept


def arrange(
    data: Removals | AgeTable, ages: object = None, periods: object = None, selectivity: object = None
) -> Removals | AgeTable:
    """Keep some ages and periods, and apply a known selectivity."""
    if isinstance(data, Removals):
        if ages is not None or selectivity is not None:
            raise InputError(
                f"{data.source} has no column for each age, so ages and selectivity do not apply. Drop them."
            )
        kept = _within(data.periods, PERIODS, periods)
        return replace(
            data, **{name: getattr(data, name)[kept] for name in ("periods", "catch", "effort", "duration", "season")}
        )
    rows, used = _within(data.years, PERIODS, periods), _within(data.ages, AGES, ages)
    scales = data.selectivity[used] if selectivity is None else np.array(SELECTIVITY.check(selectivity))
    if len(scales) != used.sum():
        raise InputError(f"selectivity has {len(scales)} values for {used.sum()} ages. Give one for each age used.")
    by_year = {name: getattr(data, name)[rows] for name in ("years", "effort", "season")}
    by_year["labels"] = tuple(label for label, kept in zip(data.labels, rows) if kept)
    return replace(data, ages=data.ages[used], catch=data.catch[rows][:, used], selectivity=scales, **by_year)


REMOVALS = Kind(Removals, read_removals, (PERIODS,), ("periods",), arrange, column_role="catch", figure=removals_figure)
AGE_TABLE = Kind(
    AgeTable,
    read_removals,
    (AGES, PERIODS, SELECTIVITY),
    ("ages", "periods", "selectivity"),
    arrange,
    figure=ages_figure,
)
