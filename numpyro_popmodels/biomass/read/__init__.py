"""Read a fishery from one table, or from JABBA's three."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, how_many, listing, quoted
from ...engine.record import Kind
from ...engine.spec.data import with_finding
from ...engine.spec.options import Option, several
from ...tables.files import Source
from ...tables.frames import is_frame
from ...tables.headers import simplified
from ...tables.notices import Notice
from ...tables.orientation import with_time_down
from ...tables.reading import read_table
from ...tables.selection import chosen_rows
from ...tables.series import Timeline, read_timeline, time_column
from ...tables.table import FileLayout, Table
from ...tables.units import bare_unit
from ...tables.workbooks import SeveralSheets
from ..by_index import TIMING, values_by_index
from ..data import Fishery
from . import roles
from .data_figure import fishery_figure

INDEX = Option("index", "a table of year and a column for each abundance index", metavar="FILE")
SE = Option("se", "a table of year and each index's standard errors, on the log scale", metavar="FILE")
USE = Option("use", "the indices to fit (default: all)", several(), metavar="NAME,NAME")
_LONGEST_UNIT = 40


def _unit_text(value: object) -> str:
    if not (isinstance(value, str) and value.isprintable() and 0 < len(value.strip()) <= _LONGEST_UNIT):
        raise ValueError("a short name, such as t or kg")
    return value.strip()


CATCH_UNIT = Option("catch_unit", "the unit of the catches, for words and axes", _unit_text, metavar="t")

_MAX_INDICES = 100  # each q is tied to K, and the mass matrix learns such ties among 128 coordinates at most

Timing = float | str | Sequence[str] | Mapping[str, float]
Series = dict[str, dict[int, float]]  # by column, the values present by year


def read_fishery(
    source: Source,
    *,
    index: "Source | None" = None,
    se: "Source | None" = None,
    use: str | Sequence[str] | None = None,
    timing: "Timing | None" = None,
    catch_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Fishery:
    """Read one table of year, catch, and indices or effort; or JABBA's three tables, joined by year.

    Args:
        source: The table with the catches. `columns={"catch": "A+B"}` adds fleets.
        index: A table of year and a column for each index. Without it, they are the source's other columns.
        se: A table of year and the indices' standard errors, on the log scale.
        use: The indices to keep.
        timing: When in the year the indices were taken, from 0 to 1: one value, or one by name.
        catch_unit: The unit of the catches, for words and axes, if their header does not give it. Nothing is converted.

    The other arguments are those of `read_captures`.
    """
    main = with_time_down(read_table(source, FileLayout(columns, sheet, decimal, missing, dates, where)), "catch")
    roles.SCHEMA.check(main)
    shares, wanted = _shares_of_year(main), USE.check(use)
    timeline, catch_errors = read_timeline(main), _catch_errors(main)
    catch, unit = _catch(main, alone=index is not None)
    if np.isnan(catch).all() or not np.nanmax(catch) > 0:
        raise InputError(f"{main.name} records no catch, so nothing sets the stock's scale. Check the catch column.")
    tables = [main, *(_side_table(other, source, main) for other in (index, se) if other is not None)]
    times = [timeline.years[timeline.places] + shares, *(_side_times(table, timeline) for table in tables[1:])]
    holder = tables[index is not None]
    indices, errors, timings, every = _indices(
        holder, times[index is not None], catch if index is None else None, wanted
    )
    if index is not None and not indices:
        raise InputError(f"{holder.name} has no abundance index. Give it a column for each.")
    timeline, kept = _years_kept(main, timeline, catch, indices)
    years, totals = timeline.years[kept], timeline.spread(catch)[kept]
    if len(gaps := years[np.isnan(totals)]):
        main.warn(
            "catch-estimated",
            f"{main.name} has no catch for {listing(gaps)}, so that is estimated from the neighbouring years. If "
            "nothing was caught, write 0.",
        )
    if se is not None:
        errors = _errors(tables[-1], times[-1], every, list(indices))
    for name, values in indices.items():
        if outside := sorted(year for year in values if not years[0] <= year <= years[-1]):
            raise InputError(
                f"{holder.name}: index {quoted(name)} has a value for {listing(outside)}, outside the catch series "
                f"({years[0]} to {years[-1]}). It may lie a year after the last catch. Add the catches, or delete "
                "those values."
            )
    matrix, spreads, taken = (
        np.reshape([[each.get(name, {}).get(y, np.nan) for y in years] for name in indices], (-1, len(years)))
        for each in (indices, errors, timings)
    )
    if errors or se is not None:
        main.warnings += _fill_errors(spreads, matrix, list(indices), years)
    accounts = [roles.SCHEMA.provenance(table) for table in tables]
    joined = {name: tuple(each for one in accounts for each in one[name]) for name in ("notices", "warnings", "roles")}
    known_errors = np.where(np.isnan(matrix), np.nan, np.nan_to_num(spreads))
    fields: dict[str, Any] = timeline.fields(kept) | accounts[0] | joined
    fields["catch_se"] = None if catch_errors is None else timeline.spread(catch_errors)[kept]
    if np.nansum(taken):
        fields["timing"] = pd.DataFrame(taken).ffill(axis=1).bfill(axis=1).to_numpy().copy()
    data = Fishery(catch=totals, names=tuple(indices), indices=matrix, se=known_errors, catch_unit=unit, **fields)
    return with_finding(described(data, timing, catch_unit))


def described(data: Fishery, timing: Timing | None = None, catch_unit: str | None = None) -> Fishery:
    """Say when in the year the indices were taken, and in what unit the catches are."""
    data = replace(data, catch_unit=CATCH_UNIT.check(catch_unit) or data.catch_unit)
    if (words := TIMING.check(timing)) is None:
        return data
    shares = values_by_index(words, data.names)[:, None]
    for name, share, own in zip(data.names, shares[:, 0], data._timing):
        if own.any() and np.isfinite(share) and not np.allclose(own, share):
            raise InputError(f"The data already say when {quoted(name)} was taken. Leave it out of --timing.")
    return replace(data, timing=np.where(np.isnan(shares), data._timing, shares))


def _years_kept(table: Table, timeline: Timeline, catch: np.ndarray, indices: Series) -> tuple[Timeline, slice]:
    """The years to keep: from the first catch to the last, or to the year after if an index has a value then."""
    recorded = np.flatnonzero(np.isfinite(timeline.spread(catch)))
    after = int(timeline.years[recorded[-1]]) + 1
    later = any(after in values for values in indices.values())
    if later and after > timeline.years[-1] and timeline.step == "year":
        labels = (*timeline.labels, f"{after}/{(after + 1) % 100:02}") if timeline.labels else ()
        timeline = replace(timeline, years=np.append(timeline.years, after), labels=labels)
    kept = slice(recorded[0], recorded[-1] + 1 + later)
    if blank := [*timeline.years[: kept.start], *timeline.years[kept.stop :]]:
        table.note(
            "years-without-catch", f"No catch is given for {listing(blank)}, so the series runs without those years."
        )
    return timeline, kept


def _shares_of_year(table: Table) -> np.ndarray:
    """Take the fractions off years such as 1995.8, and return them."""
    column = time_column(table.copy())
    if not any(re.fullmatch(r"[12][0-9]{3}[.,][0-9]*[1-9][0-9]*", text) for text in table.distinct(column)[1]):
        return np.zeros(len(table))
    times = pd.to_numeric(table.cells[column].astype(str).str.replace(",", "."), errors="coerce").to_numpy(float)
    table.refuse(column, np.isnan(times), "is not a year. Correct it")
    table.reshape(
        table.cells.assign(**{column: pd.Categorical(np.floor(times).astype(int).astype(str).astype(object))})
    )
    table.note(
        "timing-from-years",
        f"The fraction of each year in {table.name} is when its indices were taken: .5 is mid-year.",
    )
    return (times % 1).round(9)


def _catch_errors(table: Table) -> np.ndarray | None:
    named = (column for column in table.unused if roles.is_error_of_catch(column))
    if (column := roles.CATCH_SE.given(table) or next(named, None)) is None:
        return None
    errors = roles.CATCH_SE.read(table, roles.CATCH_SE.take(table, column))
    table.refuse(column, errors > 2, "is too large for the log scale. Give a coefficient of variation, such as 0.15")
    if lacking := int(np.isnan(errors).sum()):
        table.note(
            "catch-errors-missing",
            f"{how_many(lacking, 'row has', 'rows have')} no {quoted(column)}. The catch of such a row takes "
            "--catch-error, by default 0.",
        )
    return errors


def _side_table(source: Source, main_source: Source, main: Table) -> Table:
    """Read the indices or their errors, with as much of the catch table's layout and choice of rows as applies."""
    same = not is_frame(source) and not is_frame(main_source) and str(source) in (str(main_source), main.origin)
    layout = replace(main.layout, columns=None, where=None)
    try:
        table = read_table(source, replace(layout, sheet=None))
    except SeveralSheets:
        if same or layout.sheet is None:
            raise InputError(
                f"{source} has several sheets. Save the indices, and their errors, each as a file of its own."
            ) from None
        table = read_table(source, layout)
    names = {simplified(column) for column in table.cells}
    table = chosen_rows(
        table, {column: values for column, values in main.chosen.items() if simplified(column) in names}
    )
    years = {k: v for k, v in (main.layout.columns or {}).items() if k in ("year", "time") and simplified(v) in names}
    table.layout = replace(table.layout, columns=years)
    return with_time_down(table, "index")


def _side_times(table: Table, main: Timeline) -> np.ndarray:
    """The year of each row of a further table, as the catch table counts them, with any fraction."""
    if (shares := _shares_of_year(table)).any():  # then a year may have a row for each of its surveys
        return table.numbers(time_column(table)) + shares
    own = read_timeline(table)
    if own.step == main.step == "year":
        return own.years[own.places]
    years, labels = dict(zip(main.labels, main.years)), [own.labels[place] for place in own.places if own.labels]
    if not labels or not set(labels) <= set(years):
        raise InputError(f"The times of {table.name} are not all among those of the catches. Write them alike.")
    return np.array([years[label] for label in labels])


def _catch(table: Table, alone: bool) -> tuple[np.ndarray, str]:
    """The catch of all the fleets, and its unit if a header leaves no doubt of that."""
    fleets = roles.catches(table, alone)
    table.accounted |= dict.fromkeys(fleets, "catch")
    units = {name: found for name in fleets if (found := roles.CATCH.unit_in(table, name))}
    header, unit = next(iter(units.items()), ("", None))
    values = np.array([roles.CATCH.read(table, name, unit) for name in fleets])
    for name, absent in zip(fleets, np.isnan(values)):
        table.refuse(
            name, absent & ~np.isnan(values).all(0), "is missing beside another fleet's catch. Write 0 if none"
        )
    return values.sum(0), bare_unit(header)


def _by_year(years: np.ndarray, values: np.ndarray) -> dict[int, float]:
    found = {int(np.floor(year)): value for year, value in zip(years, values) if not np.isnan(value)}
    if len(found) < np.isfinite(values).sum():
        raise InputError("An index has two values in one year. Give each season's survey a column of its own.")
    return found


def _indices(
    table: Table, years: np.ndarray, catch: np.ndarray | None, wanted: Sequence[str] | None
) -> tuple[Series, Series, Series, list[str]]:
    """Return the chosen indices, their errors and timing, and the names of all the table's indices in order."""
    timed = {c.removesuffix("_timing"): c for c in table.unused if c.endswith("_timing") and c[:-7] in table.cells}
    table.accounted |= dict.fromkeys(timed.values(), "timing")
    every, paired, effort = roles.indices(table, wanted, with_catch=catch is not None)
    lone_error = table.taken.get("se")
    if effort and catch is not None:
        efforts = roles.EFFORT.read(table)
        table.refuse(
            effort, (efforts == 0) & (catch > 0), "is zero in a year with a catch. Correct it, or leave it blank"
        )
        table.refuse(
            effort, (efforts > 0) & (catch == 0), "caught nothing, and an index of 0 has no logarithm. Leave it blank"
        )
        table.note("index-from-effort", f"The index cpue is the catch over {quoted(effort)}.")
        every, values = ["cpue"], {"cpue": catch / np.where(efforts > 0, efforts, np.nan)}
    else:
        values = {}
    chosen = [roles.matched(name, every) for name in wanted] if wanted else every
    if len(chosen) > _MAX_INDICES:
        raise InputError(
            f"{table.name} has {len(chosen)} indices, over the limit of {_MAX_INDICES}. Choose with --use."
        )
    indices, errors, timings = {}, {}, {}
    for name in (name for name in every if name in chosen):
        if name not in values:
            values[name], table.accounted[name] = roles.INDEX.read(table, name), "index"
            table.refuse(
                name, values[name] == 0, "is zero, which has no logarithm. Leave it blank if there was no survey"
            )
        if np.isnan(values[name]).all():
            table.warn("empty-index", f"The index {quoted(name)} has no values, and was left out.")
            continue
        indices[name], shares = _by_year(years, values[name]), (years % 1).round(9)
        if name in timed:
            shares = np.nan_to_num(table.numbers(timed[name], gaps=True))
            table.refuse(timed[name], shares > 1, "is outside the year. Give the share of it that has gone by")
        timings[name] = _by_year(years, shares + 0 * values[name])
        if lone_error and len(every) > 1:
            raise InputError(
                f"{table.name}: {quoted(lone_error)} could belong to any index. Name it after its own, as {name}_se."
            )
        if column := lone_error or paired.get(name):
            errors[name], table.accounted[column] = _by_year(years, roles.SE.read(table, column)), "se"
    return indices, errors, timings, every


def _errors(table: Table, years: np.ndarray, every: list[str], kept: list[str]) -> Series:
    """Match error columns to indices by name or, where names do not match, by position."""
    columns = table.unused
    matched = {name: column for column in columns if (name := roles.index_named_by(column, every))}
    if spare := [column for column in columns if column not in matched.values()]:
        by_position = dict(zip(every, columns))
        if len(columns) == len(every) and all(by_position[name] == column for name, column in matched.items()):
            pairs = listing(f"{column} for {name}" for name, column in by_position.items() if column in spare)
            table.warn(
                "errors-by-position",
                f"The columns of {table.name} are not named as the indices, and were matched by position: {pairs}.",
            )
            matched = by_position
        elif not all(name in matched for name in kept):
            raise InputError(
                f"The columns of {table.name} ({listing(columns)}) cannot be matched to the indices ({listing(every)}) "
                "by name or by position. Name each after its index."
            )
    table.accounted |= {matched[name]: "se" for name in kept if name in matched}
    return {name: _by_year(years, roles.SE.read(table, matched[name])) for name in kept if name in matched}


def _fill_errors(errors: np.ndarray, indices: np.ndarray, names: list[str], years: np.ndarray) -> list[Notice]:
    """Give an index value with no error the largest of that index's others, and say so."""
    warnings = []
    for name, row, values in zip(names, errors, indices):
        given, lacking = row[~np.isnan(values) & ~np.isnan(row)], ~np.isnan(values) & np.isnan(row)
        if not given.size:
            warnings.append(
                Notice(
                    "index-without-errors",
                    f"The index {quoted(name)} has no standard errors; its error is sigma_obs alone.",
                )
            )
        elif lacking.any():
            row[lacking] = given.max()
            warnings.append(
                Notice(
                    "errors-filled",
                    f"The index {quoted(name)} has no standard error for {listing(years[lacking])}; its largest, "
                    f"{given.max():.3g}, was used.",
                )
            )
        if given.size and np.median(given) > 1:
            warnings.append(
                Notice(
                    "large-errors",
                    f"The errors of {quoted(name)} are above 1, which is huge on the log scale. If they are in the "
                    "index's own units or in percent, give the coefficient of variation instead.",
                )
            )
    return warnings


FISHERY = Kind(
    Fishery,
    read_fishery,
    (INDEX, SE, USE, TIMING, CATCH_UNIT),
    ("timing", "catch_unit"),
    described,
    "index",
    figure=fishery_figure,
)
