"""Read catch and effort, by period or by year and age."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, quoted
from ...engine.record import Kind
from ...engine.spec.options import POSITIVE, Option, number, several
from ...tables.files import Source
from ...tables.headers import simplified
from ...tables.reading import read_table
from ...tables.series import MAX_STEPS, read_timeline
from ...tables.table import Layout, Table
from ..data import AgeTable, Removals

_AGE = re.compile(
    r"(?:age|idade|edad|a|x)?[ _.]*([0-9]{1,3})(?:\.0)? *(\+|plus)? *(?:years?|yrs?|anos?|años?)?", re.IGNORECASE
)
_DATE = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}")
_CYCLIC = ("day", "week", "month", "dia", "semana", "mes")
_MAX_CELLS = 100_000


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
) -> Removals | AgeTable:
    """Read `catch` and `effort`, with optional `duration` and `season`; or `year`, effort and a column for each age.

    Args:
        ages: The first and last age to use, as "3:13" or (3, 13).
        periods: The first and last period or year to use.
        selectivity: The known selectivity of each age used.

    The other arguments are those of `read_captures`.
    """
    table = read_table(source, Layout(columns, sheet, decimal, missing))
    table.allow_roles("year", "time", "period", "catch", "effort", "duration", "season")
    by_age = {column: found for column in table.unused if (found := _AGE.fullmatch(column))}
    data = _by_age(table, by_age) if len(by_age) > 1 else _by_period(table)
    data = replace(data, source=table.name, notices=table.report(), warnings=tuple(table.warnings))
    return arrange(data, ages, periods, selectivity)


def _season(table: Table) -> np.ndarray:
    if not (column := table.find("season")):
        return np.ones(len(table))
    season = table.numbers(column, sign="positive")
    table.refuse(column, season > 1, "is above 1. The season is the fraction of the period that is fished")
    return season


def _by_period(table: Table) -> Removals:
    catch, effort = (table.numbers(table.require(role)) for role in ("catch", "effort"))
    table.refuse(table.taken["effort"], (effort == 0) & (catch > 0), "is zero in a period with a catch. Correct it")
    duration = table.numbers(column, sign="positive") if (column := table.find("duration")) else np.ones(len(table))
    season, periods = _season(table), np.arange(1.0, len(table) + 1)
    if len(table) > MAX_STEPS:
        raise InputError(f"{table.name} has {len(table):,} periods, over the limit of {MAX_STEPS:,}. Pool some.")
    given = [role for role in ("year", "time") if role in (table.layout.columns or {})]
    dated = [c for c in table.unused if all(map(_DATE.fullmatch, table.distinct(c)[1]))]
    if dated and not given and "period" not in (table.layout.columns or {}):
        table.taken["period"] = dated[0]
    if label := table.taken.get("period") or table.find(given[0] if given else "period") or table.find("date"):
        times = periods
        if table.is_numeric(label):
            times = periods = table.numbers(label, sign="any")
            falls = np.append(False, np.diff(periods) < 0)
            if simplified(label) in _CYCLIC and falls.sum() == 1 and periods[-1] < periods[0] and len(periods) > 2:
                table.refuse(
                    label, falls, "seems to begin a new month or year. Number the periods upward, or sort them"
                )
        elif all(map(_DATE.fullmatch, table.distinct(label)[1])):
            codes, dates = table.labels(label)
            days = pd.to_datetime(list(dates), format="%Y-%m-%d", errors="coerce")
            table.refuse(label, days.isna()[codes], "is not a date. Write it as year-month-day")
            periods, times = codes + 1.0, (days - days.min()).days.to_numpy()[codes]
        else:
            table.warnings.append(
                f"Column {quoted(label)} is neither numbers nor ISO dates, so the rows were taken in the file's order."
            )
        repeated = np.ones(len(table), bool)
        repeated[np.unique(periods, return_index=True)[1]] = False
        table.refuse(label, repeated, "is repeated. Keep one row for each period")
        steps = np.diff(np.sort(times))
        if not column and steps.size and steps.max() > 1.11 * steps.min():  # months count as even
            table.warnings.append(
                f"The values of {quoted(label)} are unevenly spaced, but each period was given a duration of 1. "
                "That matters only with natural mortality; then add a duration column."
            )
    order = np.argsort(periods)
    periods = periods if (periods % 1).any() else periods.astype(np.int64)
    return Removals(
        periods=periods[order], catch=catch[order], effort=effort[order], duration=duration[order], season=season[order]
    )


def _by_age(table: Table, headers: dict[str, re.Match[str]]) -> AgeTable:
    timeline, season = read_timeline(table), _season(table)
    if plus := [column for column, found in headers.items() if found[2]]:
        table.warnings.append(f"The plus group {listing(plus)} mixes cohorts, and was left out.")
    ages = {int(found[1]): column for column, found in headers.items() if not found[2]}
    if len(ages) + len(plus) < len(headers):
        raise InputError(f"{table.name} has two columns for one age among {listing(headers)}. Delete one.")
    if len(ages) < 2 or (max(ages) - min(ages) + 1) * len(timeline.years) > _MAX_CELLS:
        raise InputError(
            f"{table.name} has {len(ages)} age(s) over {len(timeline.years)} years. Give two or more, "
            f"and at most {_MAX_CELLS:,} cells."
        )
    if not table.find("effort"):
        candidates = [column for column in table.unused if column not in headers and table.is_numeric(column)]
        if len(candidates) != 1 or re.search("total|sum|soma", candidates[0], re.IGNORECASE):
            found = f"could be any of {listing(map(quoted, candidates))}" if candidates else "is missing"
            raise InputError(f"{table.name}: the effort {found}. Choose its column with --column effort=NAME.")
        table.taken["effort"] = candidates[0]
    for column in table.unused:
        if column not in headers and re.search(r"\d", column) and table.is_numeric(column):
            table.warnings.append(f"Column {quoted(column)} was left out. If it is an age, name it as 7 or age7.")
    efforts = table.numbers(table.taken["effort"], gaps=True)
    span = np.arange(min(ages), max(ages) + 1)
    cells = np.stack(
        [table.numbers(ages[age], gaps=True) if age in ages else efforts * np.nan for age in span.tolist()], axis=1
    )
    table.refuse(
        table.taken["effort"], (efforts == 0) & (np.nansum(cells, 1) > 0), "is zero in a year with a catch. Correct it"
    )
    effort = timeline.spread(efforts)
    known = np.flatnonzero(~np.isnan(effort))
    kept = slice(known[0], known[-1] + 1) if known.size else slice(None)
    if np.isnan(effort[kept]).any():
        raise InputError(
            f"{table.name} has no effort for {listing(timeline.years[kept][np.isnan(effort[kept])])}, "
            "so cohorts cannot be followed through it. Give it, or 0 for a closed year."
        )
    if np.isnan(effort).any():
        table.warnings.append(f"{listing(timeline.years[np.isnan(effort)])} has no effort, and was left out.")
    catch = np.stack([timeline.spread(column) for column in cells.T], axis=1)
    return AgeTable(
        years=timeline.years[kept],
        ages=span,
        catch=catch[kept],
        effort=effort[kept],
        season=timeline.spread(season)[kept],
        selectivity=np.ones(len(span)),
    )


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
    return replace(data, ages=data.ages[used], catch=data.catch[rows][:, used], selectivity=scales, **by_year)


REMOVALS = Kind(Removals, read_removals, (PERIODS,), ("periods",), arrange)
AGE_TABLE = Kind(AgeTable, read_removals, (AGES, PERIODS, SELECTIVITY), ("ages", "periods", "selectivity"), arrange)
