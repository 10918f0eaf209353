"""Read a table of catch by year and age, whichever way it runs."""

import re
from dataclasses import replace

import numpy as np

from ..._errors import InputError, how_many, listing, quoted
from ...tables.accounting import bearing
from ...tables.headers import names_a
from ...tables.roles import varies_within
from ...tables.selection import repeat_remedy
from ...tables.series import read_timeline, time_column
from ...tables.table import Table
from ...tables.units import unit_of
from ..data import AgeTable
from .periods import CATCH, EFFORT, SCHEMA, read_season

_AGE = re.compile(
    r"(?:age|idade|edad|a|x)?[ _.]*([0-9]{1,3})(?:\.0)? *(\+|plus)? *(?:years?|yrs?|anos?|años?)?", re.IGNORECASE
)
_MAX_CELLS = 20_000  # the draws of N and F in so many take 1.3 GB

_AT_AGE = replace(CATCH, gaps=True)

Headers = dict[str, re.Match[str]]


def age_headers(table: Table) -> Headers:
    """The columns that are named by an age."""
    return {column: found for column in table.unused if (found := _AGE.fullmatch(column))}


def spread_ages(table: Table) -> None:
    """Turn a table with a row for each year and age into one with a column for each age."""
    age = next((column for column in table.unused if column.casefold() in ("age", "idade", "edad")), None)
    if not (age and table.varies(age) and any(names_a(column, "year", "time") for column in table.cells)):
        return
    year, catch = time_column(table), CATCH.require(table)
    if not table.cells[year].duplicated().any():
        return
    keys = table.combinations([year, age])
    if (repeated := np.bincount(keys)[keys] > 1).any():
        remedy = repeat_remedy(table, keys, "Keep one row for each year and age.")
        table.refuse(age, repeated, "is repeated within a year. " + remedy.rstrip("."))
    by_year = [column for column in table.unused if column != age]
    for column in [c for c in by_year if varies_within(table, c, year)]:
        if names_a(column, "effort"):
            raise InputError(f"{table.name}: {quoted(column)} differs between the ages of a year. Give one a year.")
        table.accounted[column] = table.standing(column)
        by_year.remove(column)
    cells = table.cells.astype(object)
    wide = cells.pivot(index=year, columns=age, values=catch).fillna("")
    firsts = cells.drop_duplicates(year)[[year, *by_year]]
    table.accounted |= {age: "age", table.taken.pop("catch"): "catch"}
    table.reshape(firsts.join(wide, on=year).astype("category"))


def by_age(table: Table, headers: Headers) -> AgeTable:
    """Read a row for each year, with its effort and a column for each age."""
    timeline, season = read_timeline(table), read_season(table)
    if timeline.step != "year":
        raise InputError(f"{table.name} has steps of {timeline.step}, but ages move on by years. Give a row a year.")
    plus = [column for column, found in headers.items() if found[2]]
    if len(plus) > 1:  # as freshwater biologists write ages
        table.warn(
            "single-ages",
            f"{listing(plus)} were read as single ages. If {plus[-1]} holds all older fish too, leave it out "
            "with --ages.",
        )
        plus = []
    elif plus:
        table.warn("plus-group", f"The plus group {listing(plus)} mixes cohorts, and was left out.")
    ages = {int(found[1]): column for column, found in headers.items() if column not in plus}
    if len(ages) + len(plus) < len(headers):
        raise InputError(f"{table.name} has two columns for one age among {listing(headers)}. Delete one.")
    if len(ages) < 2 or (max(ages) - min(ages) + 1) * len(timeline.years) > _MAX_CELLS:
        raise InputError(
            f"{table.name} has {how_many(len(ages), 'age')} over {len(timeline.years)} years. Give two or more, "
            f"and at most {_MAX_CELLS:,} cells."
        )
    if not EFFORT.find(table):
        candidates = [column for column in table.unused if column not in headers and table.is_numeric(column)]
        if len(candidates) != 1 or re.search("total|sum|soma", candidates[0], re.IGNORECASE):
            found = f"could be any of {listing(map(quoted, candidates))}" if candidates else "is missing"
            raise InputError(f"{table.name}: the effort {found}. Choose its column with --column effort=NAME.")
        EFFORT.take(table, candidates[0])
        if bearing(candidates[0]) != "effort" and not unit_of(candidates[0], "time"):
            table.warn(
                "taken-as-effort",
                f"{quoted(candidates[0])} was taken for the effort, as the only other column of numbers. If it is, say "
                f"so with {EFFORT.option(candidates[0])}; if not, add the effort.",
            )
    for column in table.unused:
        if column not in headers and re.search(r"\d", column) and table.is_numeric(column):
            table.warn(
                "age-left-out", f"Column {quoted(column)} was left out. If it is an age, name it as 7 or age7.", column
            )
    efforts = EFFORT.read(table)
    span = np.arange(min(ages), max(ages) + 1)
    cells = np.stack(
        [_AT_AGE.read(table, ages[age]) if age in ages else efforts * np.nan for age in span.tolist()], axis=1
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
        table.warn(
            "year-without-effort", f"{listing(timeline.years[np.isnan(effort)])} has no effort, and was left out."
        )
    catch = np.stack([timeline.spread(column) for column in cells.T], axis=1)
    table.accounted |= dict.fromkeys(ages.values(), "catch at age")
    return AgeTable(
        ages=span,
        catch=catch[kept],
        effort=effort[kept],
        season=timeline.spread(season)[kept],
        selectivity=np.ones(len(span)),
        **timeline.fields(kept),
        **SCHEMA.provenance(table),
    )
