"""Read a fishery from one table, or from JABBA's three."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, listing, quoted
from ...engine.record import Kind
from ...engine.spec.data import with_finding
from ...engine.spec.options import Option, several
from ...tables.files import Source
from ...tables.frames import is_frame
from ...tables.headers import simplified
from ...tables.orientation import with_time_down
from ...tables.reading import read_table
from ...tables.selection import chosen_rows
from ...tables.series import Timeline, read_timeline
from ...tables.table import Layout, Table
from ...tables.workbooks import SeveralSheets
from ..data import Fishery
from . import roles

INDEX = Option("index", "a table of year and a column for each abundance index", metavar="FILE")
SE = Option("se", "a table of year and each index's standard errors, on the log scale", metavar="FILE")
USE = Option("use", "the indices to fit (default: all)", several(), metavar="NAME,NAME")

_MAX_INDICES = 200

Series = dict[str, dict[int, float]]  # by column, the values present by year


def read_fishery(
    source: Source,
    *,
    index: "Source | None" = None,
    se: "Source | None" = None,
    use: str | Sequence[str] | None = None,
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

    The other arguments are those of `read_captures`.
    """
    main = with_time_down(read_table(source, Layout(columns, sheet, decimal, missing, dates, where)), "catch")
    main.allow_roles("year", "time", "catch", "effort", "index", "se")
    timeline, wanted = read_timeline(main), USE.check(use)
    catch = _catch(main, alone=index is not None)
    if np.isnan(catch).all() or not np.nanmax(catch) > 0:
        raise InputError(f"{main.name} records no catch, so nothing sets the stock's scale. Check the catch column.")
    years, totals = timeline.years, timeline.spread(catch)
    recorded = np.flatnonzero(~np.isnan(totals))
    if blank := [*years[: recorded[0]], *years[recorded[-1] + 1 :]]:
        main.notices.append(f"No catch is given for {listing(blank)}, so the series runs without those years.")
    kept = slice(recorded[0], recorded[-1] + 1)
    years, totals = years[kept], totals[kept]
    if np.isnan(totals).any():
        raise InputError(
            f"{main.name} has no catch for {listing(years[np.isnan(totals)])}. Every year needs one: write 0 if "
            "nothing was caught, or your best estimate."
        )
    tables = [main, *(_side_table(other, source, main) for other in (index, se) if other is not None)]
    by_row = [timeline.years[timeline.places], *(_side_years(table, timeline) for table in tables[1:])]
    holder = tables[index is not None]
    indices, errors, every = _indices(holder, by_row[index is not None], catch if index is None else None, wanted)
    if se is not None:
        errors = _errors(tables[-1], by_row[-1], every, list(indices))
    for name, values in indices.items():
        if outside := sorted(year for year in values if not years[0] <= year <= years[-1]):
            raise InputError(
                f"{holder.name}: index {quoted(name)} has a value for {listing(outside)}, outside the catch series "
                f"({years[0]} to {years[-1]}). Add the catches for those years, or delete those values."
            )
    matrix, spreads = (
        np.array([[each.get(name, {}).get(y, np.nan) for y in years] for name in indices]) for each in (indices, errors)
    )
    if errors or se is not None:
        main.warnings += _fill_errors(spreads, matrix, list(indices), years)
    accounts = [table.provenance() for table in tables]
    joined = {name: tuple(each for one in accounts for each in one[name]) for name in ("notices", "warnings", "roles")}
    known_errors = np.where(np.isnan(matrix), np.nan, np.nan_to_num(spreads))
    fields: dict[str, Any] = timeline.fields(kept) | accounts[0] | joined
    return with_finding(Fishery(catch=totals, names=tuple(indices), indices=matrix, se=known_errors, **fields))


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


def _side_years(table: Table, main: Timeline) -> np.ndarray:
    """The year of each row of a further table, as the catch table counts them."""
    own = read_timeline(table)
    if own.step == main.step == "year":
        return own.years[own.places]
    years, labels = dict(zip(main.labels, main.years)), [own.labels[place] for place in own.places if own.labels]
    if not labels or not set(labels) <= set(years):
        raise InputError(f"The times of {table.name} are not all among those of the catches. Write them alike.")
    return np.array([years[label] for label in labels])


def _catch(table: Table, alone: bool) -> np.ndarray:
    fleets = roles.catches(table, alone)
    table.accounted |= dict.fromkeys(fleets, "catch")
    values = np.array([table.numbers(name, gaps=True) for name in fleets])
    for name, absent in zip(fleets, np.isnan(values)):
        table.refuse(
            name, absent & ~np.isnan(values).all(0), "is missing beside another fleet's catch. Write 0 if none"
        )
    return values.sum(0)


def _by_year(years: np.ndarray, values: np.ndarray) -> dict[int, float]:
    return {int(year): value for year, value in zip(years, values) if not np.isnan(value)}


def _indices(
    table: Table, years: np.ndarray, catch: np.ndarray | None, wanted: Sequence[str] | None
) -> tuple[Series, Series, list[str]]:
    """Return the chosen indices, any errors in the same table, and the names of all its indices in order."""
    every, paired, effort = roles.indices(table, wanted, with_catch=catch is not None)
    lone_error = table.taken.get("se")
    if effort and catch is not None:
        efforts = table.numbers(effort, gaps=True)
        table.refuse(
            effort, (efforts == 0) & (catch > 0), "is zero in a year with a catch. Correct it, or leave it blank"
        )
        table.refuse(
            effort, (efforts > 0) & (catch == 0), "caught nothing, and an index of 0 has no logarithm. Leave it blank"
        )
        table.notices.append(f"The index cpue is the catch over {quoted(effort)}.")
        every, values = ["cpue"], {"cpue": catch / np.where(efforts > 0, efforts, np.nan)}
    else:
        values = {}
    chosen = [roles.matched(name, every) for name in wanted] if wanted else every
    if len(chosen) > _MAX_INDICES:
        raise InputError(
            f"{table.name} has {len(chosen)} indices, over the limit of {_MAX_INDICES}. Choose with --use."
        )
    indices, errors = {}, {}
    for name in (name for name in every if name in chosen):
        if name not in values:
            values[name], table.accounted[name] = table.numbers(name, gaps=True), "index"
            table.refuse(
                name, values[name] == 0, "is zero, which has no logarithm. Leave it blank if there was no survey"
            )
        if np.isnan(values[name]).all():
            table.warnings.append(f"The index {quoted(name)} has no values, and was left out.")
            continue
        indices[name] = _by_year(years, values[name])
        if lone_error and len(every) > 1:
            raise InputError(
                f"{table.name}: {quoted(lone_error)} could belong to any index. Name it after its own, as {name}_se."
            )
        if column := lone_error or paired.get(name):
            errors[name], table.accounted[column] = _by_year(years, table.numbers(column, gaps=True)), "se"
    if not indices:
        raise InputError(
            f"{table.name} has no abundance index. Add a column of an index or of effort, or give --index FILE."
        )
    return indices, errors, every


def _errors(table: Table, years: np.ndarray, every: list[str], kept: list[str]) -> Series:
    """Match error columns to indices by name or, where names do not match, by position."""
    columns = table.unused
    matched = {name: column for column in columns if (name := roles.index_named_by(column, every))}
    if spare := [column for column in columns if column not in matched.values()]:
        by_position = dict(zip(every, columns))
        if len(columns) == len(every) and all(by_position[name] == column for name, column in matched.items()):
            pairs = listing(f"{column} for {name}" for name, column in by_position.items() if column in spare)
            table.warnings.append(
                f"The columns of {table.name} are not named as the indices, and were matched by position: {pairs}."
            )
            matched = by_position
        elif not all(name in matched for name in kept):
            raise InputError(
                f"The columns of {table.name} ({listing(columns)}) cannot be matched to the indices ({listing(every)}) "
                "by name or by position. Name each after its index."
            )
    table.accounted |= {matched[name]: "se" for name in kept if name in matched}
    return {name: _by_year(years, table.numbers(matched[name], gaps=True)) for name in kept if name in matched}


def _fill_errors(errors: np.ndarray, indices: np.ndarray, names: list[str], years: np.ndarray) -> list[str]:
    """Give an index value with no error the largest of that index's others, and say so."""
    warnings = []
    for name, row, values in zip(names, errors, indices):
        given, lacking = row[~np.isnan(values) & ~np.isnan(row)], ~np.isnan(values) & np.isnan(row)
        if not given.size:
            warnings.append(f"The index {quoted(name)} has no standard errors; its error is sigma_obs alone.")
        elif lacking.any():
            row[lacking] = given.max()
            warnings.append(
                f"The index {quoted(name)} has no standard error for {listing(years[lacking])}; its largest, "
                f"{given.max():.3g}, was used."
            )
        if given.size and np.median(given) > 1:
            warnings.append(
                f"The errors of {quoted(name)} are above 1, which is huge on the log scale. If they are in the "
                "index's own units or in percent, give the coefficient of variation instead."
            )
    return warnings


FISHERY = Kind(Fishery, read_fishery, (INDEX, SE, USE), column_role="index")
