"""Make visits from a camera survey: its records of animals, and the table of when each camera worked."""

from dataclasses import replace

import numpy as np

from ..._errors import InputError, how_many, listing, quoted, unknown
from ...tables import dates
from ...tables.accounting import LABEL
from ...tables.covariates import has_value, spare_columns
from ...tables.deployments import TRAP, TRAP_NAME, dated_columns, day_of, holds_days, known_days, read_schedule
from ...tables.headers import simplified
from ...tables.schema import share_columns
from ...tables.table import Table
from ...tables.time_columns import join_calendar
from ..data import Visits
from .roles import NUMBER, OF_DEPLOYMENTS, OF_RECORDS, SEASON, SPECIES, WHEN
from .visits import Places, compacted, laid, read_counts, read_seasons, require_room

_LONG_SEASON = 366  # days


def camera_visits(records: Table, cameras: Table, species: str | None, occasion_days: int) -> Visits:
    """A visit is a run of so many days, counted from the first on which any camera worked in its season."""
    share_columns(records.layout.columns, [(records, OF_RECORDS), (cameras, OF_DEPLOYMENTS)])
    station = TRAP_NAME.require(cameras)
    site, names = TRAP_NAME.read(cameras), tuple(cameras.distinct(station)[1])
    column = SEASON.find(cameras)
    places = Places(site, names, *(read_seasons(cameras, column) if column else (np.zeros(len(site), int), ("1",))))
    schedule = read_schedule(cameras)
    if not schedule.is_by_day:
        raise InputError(
            f"{cameras.name} does not say on which days each camera worked. Give it the columns start and end, or a "
            "column of 0 and 1 for each date."
        )
    _keep_species(records, species)
    key, recorded_at = _sites_of_records(records, cameras, site)
    when = WHEN.take(records, _date_column(records))
    known = known_days(records, schedule)
    day = day_of(known, records, when)
    every, effort = schedule.effort_by_day(known, day)
    visit_of_day = [
        _visits_of_days(cameras, every, effort[places.season == t], occasion_days) for t in range(len(places.seasons))
    ]
    shape = (len(names), len(places.seasons), max(each.max() for each in visit_of_day) + 1)
    require_room(cameras, shape)
    days_worked, counts, was_working = np.zeros(shape), np.zeros(shape), np.zeros(len(records), bool)
    place = np.minimum(np.searchsorted(every, day), len(every) - 1)
    for season, visit in enumerate(visit_of_day):
        worked = np.zeros((len(names), len(every)), bool)  # a station works on a day if any of its cameras does
        np.logical_or.at(worked, site[places.season == season], effort[places.season == season] > 0)
        np.add.at(days_worked[:, season].T, visit[visit >= 0], worked.T[visit >= 0])
        inside = worked[recorded_at, place] & (every[place] == day)
        counts[recorded_at[inside], season, visit[place[inside]]] = 1
        was_working |= inside
    problem = f"was not working on that day, according to {cameras.name}. Correct the date, or the camera's"
    records.refuse(key, ~was_working, problem)
    records.note(
        "days-as-visits",
        f"A visit is {how_many(occasion_days, 'day')}, counted from {dates.iso(every[0])}"
        + " and anew in each season" * (shape[1] > 1)
        + ". The covariate effort is the days on which the station worked in it.",
    )
    covariates, faults = _station_covariates(cameras, places)
    covariates["effort"] = np.where(days_worked > 0, days_worked, np.nan)
    counts[days_worked == 0] = np.nan
    data = Visits(sites=names, seasons=places.seasons, counts=counts, faults=faults, **OF_RECORDS.provenance(records))
    said = OF_DEPLOYMENTS.provenance(cameras)
    notes = {name: (*getattr(data, name), *said[name]) for name in ("notices", "warnings", "roles")}
    return replace(data, covariates=compacted(covariates, data._made), **notes)  # type: ignore[arg-type]


def _keep_species(records: Table, species: str | None) -> None:
    """Leave out the records of other species, and any that say that no animal was seen."""
    column = SPECIES.require(records) if species else SPECIES.find(records)
    if column:
        codes, texts = records.distinct(column)
        named = [text for text in texts if not records.is_missing(text)]
        if species is None and len(named) > 1:
            raise InputError(
                f"{records.name} has records of several species ({listing(map(quoted, named))}). Choose one with "
                f"--species NAME, or fit them all with --by {column}."
            )
        wanted = [text for text in named if species is None or simplified(text) == simplified(species)]
        if not wanted:
            raise unknown("species", species, named)
        records.keep(np.isin(texts, wanted)[codes])
    if column := NUMBER.find(records):
        records.keep(read_counts(records, column) != 0)
    if not len(records):
        raise InputError(f"{records.name} has no record of an animal, so nothing can be estimated.")


def _sites_of_records(records: Table, cameras: Table, site: np.ndarray) -> tuple[str, np.ndarray]:
    """The records' column of cameras, and each record's site. They may name a deployment in place of its station."""
    own = TRAP_NAME.require(cameras)
    column = TRAP.find(records) or next((each for each in records.unused if simplified(each) == simplified(own)), None)
    column = TRAP.take(records, column) if column else TRAP.require(records)
    codes, texts = records.distinct(column)
    site_of = dict(zip(cameras.cells[own], site))
    for key in (each for each in cameras.unused if simplified(each) == simplified(column)):
        site_of = dict(zip(cameras.cells[key], site))
        cameras.accounted[key] = "what the records name"
    found = np.array([site_of.get(text, -1) for text in texts])[codes]
    records.refuse(column, found < 0, f"is not in {cameras.name}. Correct it, or add it there")
    return column, found


def _date_column(records: Table) -> str:
    dated = [column for column in dated_columns(records) if holds_days(records, column)]
    dated = dated or [column for column in records.unused if records.is_text(column) and holds_days(records, column)]
    if (column := WHEN.given(records) or next(iter(dated), None) or join_calendar(records)) is None:
        raise InputError(
            f"{records.name} does not say on which day each record was made; its columns are "
            f"{listing(map(quoted, records.cells))}. Name the date with --column occasion=NAME."
        )
    records.accounted |= {each: LABEL for each in dated if each != column}
    return column


def _visits_of_days(cameras: Table, every: np.ndarray, effort: np.ndarray, occasion_days: int) -> np.ndarray:
    """Each day's visit in one season, given the effort of its cameras; −1 for a day on which none of them worked."""
    worked, visits = (effort > 0).any(0), np.full(len(every), -1)
    if worked.any():
        elapsed = every[worked] - every[worked][0]
        visits[worked] = np.unique(elapsed // occasion_days, return_inverse=True)[1]
        if np.ptp(np.where(effort > 0, every, every[effort.argmax(1), None]), axis=1).max() > _LONG_SEASON:
            cameras.warn(
                "long-season",
                f"A camera of {cameras.name} worked for over a year, in which its site was taken not to change. Keep "
                "a shorter run, or give a row for each season, with a column season.",
            )
    return visits


def _station_covariates(cameras: Table, places: Places) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    (columns, faults), covariates = spare_columns(cameras), {}
    for name, values in columns.items():
        cells = laid(values[:, None], places)
        if ((cells[places.site, places.season, 0] != values) & has_value(values)).any():
            faults[name] = f"{cameras.name}: {quoted(name)} differs between the rows of one station. Keep one value."
        else:
            covariates[name] = cells
    return covariates, faults
