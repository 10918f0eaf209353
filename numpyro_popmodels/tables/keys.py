"""Find the columns by which a table of covariates is matched to the data, whatever those call their sites and times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing, quoted
from . import dates
from .headers import SYNONYMS, simplified
from .roles import Role
from .table import Table
from .time_columns import holds_times, join_calendar, read_times
from .times import NotATime, parse_times

REGION = Role("region", "the site", ("site", *SYNONYMS["region"]), ranked=True)
ORIGIN = Role("region", "the state that a move leaves", ("state", "from", "origin", *REGION.names), ranked=True)
DESTINATION = Role("to", "the state that a move reaches", ("to", "tostate", "tostratum", "tosite", "destination"))
_NUMBERED = tuple(Role(key, f"the {key}", SYNONYMS[key], ranked=True) for key in ("occasion", "year", "session"))
_MOST_MISSED = 0.5  # of the data's labels, that a column may lack and still be known by its values


class DataNames(NamedTuple):
    """What the data call their sites and times.

    Attributes:
        roles: Each column of the data's file, with its role.
        times: The labels of the occasions or steps, unless they are only numbered; `sessions` those of the sessions.
        counted_in: The key that a column of plain numbers is, if it has the header of the data's own times.
    """

    roles: Sequence[tuple[str, str]] = ()
    sites: Sequence[str] = ()
    times: Sequence[str] = ()
    sessions: Sequence[str] = ()
    counted_in: str = "occasion"

    def headers(self, *roles: str) -> set[str]:
        """The simplified headers of the data's columns that have these roles."""
        return {simplified(column) for column, role in self.roles if role in roles}


def read_keys(table: Table, names: DataNames) -> dict[str, np.ndarray]:
    """Each row's keys: any `region`, and its `occasion`, `year` or `session` as a number. A move has `to` as well.

    Rows that are labelled with a time which the data lack are left out of the table.
    """
    if _finer_than_years(names.times):
        join_calendar(table)
    destination = next((each for each in DESTINATION.named(table) if _holds_sites(table, each, names.sites)), None)
    if destination:
        DESTINATION.take(table, destination)
    site = ORIGIN.require(table) if destination else REGION.find(table)
    site = site or _headed(table, names.headers("site", "region", "state", "row names"))
    if not site and (state := _headed(table, {"state"})) and _holds_sites(table, state, names.sites):
        site = state
    if site:
        REGION.take(table, site)
    times = {role.name: column for role in _NUMBERED[:2] if (column := role.find(table))}
    if not times and not _tells_rows_apart(table, [site, destination]):
        times = _other_times(table, names)
    if not site and not _tells_rows_apart(table, list(times.values())):
        site = next((column for column in table.unused if _covers(table, column, names.sites)), None)
    if not (site or times):
        own = listing(map(quoted, [*names.sites[:2], *names.times[:2]])) or "the occasions, from 1"
        raise InputError(
            f"{table.name} has no column occasion, year, region or site (or session) by which to match its rows, and "
            f"none that holds the data's own labels, such as {own}. Its columns are "
            f"{listing(map(quoted, table.cells))}. Add one."
        )
    keys = {}
    for key, column in times.items():
        table.taken.pop(key, None)
        key, values = _numbers(table, key, column, names)
        keys[key], table.taken[key] = values, column
    if site:
        REGION.read(table, REGION.take(table, site))
        keys["region"] = table.cells[site].to_numpy(str)
    if destination:
        keys["to"] = table.cells[destination].to_numpy(str)
    kept = np.all(
        [~np.isnan(values) for key, values in keys.items() if key not in ("region", "to")] or [[True] * len(table)], 0
    )
    table.keep(kept)
    return {key: values[kept] for key, values in keys.items()}


def _headed(table: Table, headers: set[str]) -> str | None:
    return next((column for column in table.unused if simplified(column) in headers), None)


def _holds_sites(table: Table, column: str, sites: Sequence[str]) -> bool:
    """Whether a column has any of the data's sites or states."""
    return not set(sites).isdisjoint(table.distinct(column)[1])


def _tells_rows_apart(table: Table, columns: Sequence[str | None]) -> bool:
    known = [column for column in columns if column]
    return bool(known) and table.combinations(known).max() + 1 == len(table)


def _covers(table: Table, column: str, labels: Sequence[str]) -> bool:
    """Whether a column holds most of the data's labels."""
    return len(labels) > 1 and len(set(labels) - set(table.distinct(column)[1])) < _MOST_MISSED * len(labels)


def _other_times(table: Table, names: DataNames) -> dict[str, str]:
    """The key of time, where no column is called occasion or year: by a header of the data's, or by its values."""
    if column := _NUMBERED[2].find(table) or _headed(table, names.headers("session")):
        return {"session": column}
    if column := _headed(table, names.headers("occasion", "year", "time", "intervals")):
        return {names.counted_in: column}
    if column := next((each for each in table.unused if _covers(table, each, names.sessions)), None):
        return {"session": column}
    timed = [read_times(table.copy(), c) for c in table.unused if holds_times(table, c) and not table.missing(c).any()]
    if dated := [times for times in timed if times.unit != "number"]:
        # Of the two ends of each interval, a covariate goes by the first.
        steps = np.diff(dated[0].by_row)
        ends = [times for times in dated if np.allclose(np.diff(times.by_row), steps, rtol=0.1)]
        return {"occasion": min(ends, key=lambda times: times.values.min()).name}
    column = next((each for each in table.unused if _covers(table, each, names.times)), None)
    return {"occasion": column} if column else {}


def _finer_than_years(labels: Sequence[str]) -> bool:
    try:
        return bool(labels) and parse_times(labels).unit in ("month", "day")
    except NotATime:
        return False


def _numbers(table: Table, key: str, column: str, names: DataNames) -> tuple[str, np.ndarray]:
    """The key that a column of times turns out to be, and each row's number under it; NaN where the data have none."""
    codes, texts = table.distinct(column)
    labels = names.sessions if key == "session" and names.sessions else names.times
    is_standard = key != "session" and simplified(column) in SYNONYMS[key]
    if table.is_numeric(column) and (is_standard or set(texts).isdisjoint(labels)):
        values = table.numbers(column, sign="positive", whole=True)
        return "year" if not is_standard and key != "session" and values.min() > 1000 else key, values
    times = read_times(table, column) if holds_times(table, column) else None
    if times and times.unit in ("year", "season") and key != "session":
        return "year", times.by_row
    if times and times.unit in ("day", "month") and key != "session" and not _finer_than_years(labels):
        return "year", times.by_row // 12 if times.unit == "month" else dates.years_of(times.by_row)
    places = {label: place + 1.0 for place, label in enumerate(labels)}
    found = np.array([places.get(text, np.nan) for text in texts])
    if times and np.isnan(found).all() and _finer_than_years(labels):
        by_value = dict(zip(np.floor(parse_times(labels).values).tolist(), places.values()))
        found = np.array([by_value.get(value, np.nan) for value in np.floor(times.values).tolist()])
    own = listing(map(quoted, labels), 3) if labels else "numbered from 1"
    table.refuse(column, np.full(len(table), np.isnan(found).all()), f"is none of the data's times, which are {own}")
    return "session" if key == "session" and names.sessions else "occasion", found[codes]
