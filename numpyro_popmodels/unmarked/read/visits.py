"""Read visits to sites, from a table with a column for each visit or with a row for each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, how_many, listing, quoted
from ...tables import dates
from ...tables.accounting import COVARIATE
from ...tables.covariates import blank_of, column_values, has_value, one_along, spare_columns
from ...tables.flags import is_binary, yes_no_and_missing
from ...tables.headers import SYNONYMS, simplified
from ...tables.kinds import occurs_again
from ...tables.numbered import CAUGHT, numbered_columns, numbered_families
from ...tables.roles import Role, is_count
from ...tables.selection import repeat_remedy
from ...tables.table import ROW_NAMES, Table
from ...tables.time_columns import header_times, holds_times, read_times
from ...tables.times import NotATime, parse_times
from ..data import MAX_CELLS, Visits
from .roles import COUNT, DATE, DETECTED, OF_VISITS, SEASON, SITE, VISIT, VISITS

# The words in the headers of visits, from the surest. Any others, such as c1 and c2, are known by their values.
_VISIT_STEMS = (
    {"y"},
    CAUGHT - {"n"} | {*SYNONYMS["catch"], "counts", "det", "detected", "detection"},
    {*SYNONYMS["occasion"], *SYNONYMS["pass"], *SYNONYMS["period"], "rep", "replicate", "o"},
    {""},
)
MAX_SEASONS = 200
_MOST_SHARED_LABELS = 60  # of visits, beyond which they are taken to be each site's own


class Places(NamedTuple):
    """Where each row of a table belongs: its site, among their names; and its season, among theirs."""

    site: np.ndarray
    sites: tuple[str, ...]
    season: np.ndarray
    seasons: tuple[str, ...]

    @property
    def site_season(self) -> np.ndarray:
        """A number for each row's site and season together."""
        return self.site.astype(np.int64) * len(self.seasons) + self.season


def visits_of(table: Table, seasons: int | None) -> Visits:
    """Read a table of either layout. `seasons` is the number into which each site's visits divide evenly."""
    OF_VISITS.check(table)
    is_long = any(role.is_given(table) for role in (COUNT, DETECTED, VISIT))
    columns = [] if is_long else numbered_counts(table, VISITS, _VISIT_STEMS, by_values=not _names_a_count(table))
    places = _places(table, numbered=bool(columns))
    if seasons and len(places.seasons) > 1:
        if seasons != len(places.seasons):
            raise InputError(
                f"{table.name} has {len(places.seasons)} seasons in {quoted(table.taken['season'])}, but --seasons "
                f"is {seasons}. Drop it."
            )
        seasons = None
    counts, covariates, faults = _wide(table, places, columns, seasons) if columns else _long(table, places)
    labels = places.seasons
    if seasons:
        if counts.shape[2] % seasons:
            raise InputError(
                f"{table.name} has {counts.shape[2]} visits, which do not divide evenly into {seasons} seasons. Give "
                "every season as many columns, with blanks for visits not made; or use a row for each visit, with "
                "a column season."
            )
        labels, counts = tuple(str(number + 1) for number in range(seasons)), counts.reshape(len(counts), seasons, -1)
        covariates = {name: _in_seasons(values, counts.shape) for name, values in covariates.items()}
    return finished(
        table, Visits(sites=places.sites, seasons=labels, counts=counts, covariates=covariates, faults=faults)
    )


def finished(table: Table, data: Visits) -> Visits:
    """Hold each covariate once along any axis on which it is alike, and account for the table's columns."""
    if not data._made.any():
        raise InputError(f"{table.name} has no count and no detection, not even a zero. Write 0 where none was found.")
    if (data.counts[data._made] > 0).all() and data._made.sum() > 10 and np.nanmin(data.counts) < 2:
        table.warn(
            "no-zeros",
            f"{table.name} has no zero, and a blank or an absent row was taken as a visit not made. If those visits "
            "found nothing, write 0 for each: without them, detection and occupancy are far too high.",
        )
    if unvisited := len(data.sites) - len(data._surveyed):
        table.note("never-visited", f"{unvisited:,} of the sites were never visited, and take no part in the answer.")
    said = OF_VISITS.provenance(table)
    return replace(data, covariates=compacted(data.covariates, data._made), **said)


def compacted(covariates: Mapping[str, np.ndarray], made: np.ndarray) -> dict[str, np.ndarray]:
    """Reduce each covariate to the length 1 along any axis on which it is alike, unless that would fill in a blank.

    A blank for a visit that was not made is filled in.
    """
    found = {}
    for name, values in covariates.items():
        for axis in (2, 1, 0):
            if values.shape[axis] > 1 and (one := one_along(values, axis)) is not None:
                values = values if (made & ~has_value(values) & has_value(one)).any() else one
        found[name] = values
    return found


def _in_seasons(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Share out among the seasons a covariate that has a value for each visit, or for each season."""
    return values.reshape(len(values), shape[1] if values.shape[2] > 1 else 1, -1)


def _names_a_count(table: Table) -> bool:
    return any(simplified(column) != "y" for column in COUNT.named(table))


def numbered_counts(table: Table, role: Role, stems: Sequence[set[str]], by_values: bool = True) -> list[str]:
    """The columns, in order, that each hold the counts of one visit or band: by the user's word, names or values."""
    if role.is_given(table):
        return table.span((table.layout.columns or {})[role.name])
    for own in stems:
        if numbers := numbered_columns(table, own):
            return _in_sequence(table, role, list(numbers), list(numbers.values()))
    if not by_values:
        return []
    if len(dated := [c for c in table.unused if re.fullmatch(r"X?[0-9]{1,4}([-/.])\w{1,3}\1[0-9]{1,4}", c)]) > 1:
        times = header_times(dated, table.layout.dates)
        return [dated[place] for place in np.argsort(times.values)] if times else []
    families = [
        [column for _, column in sorted(own.items())]
        for own in numbered_families(table.unused).values()
        if all(is_count(table, column) or is_binary(table, column) for column in own.values())
    ]
    if len(families) > 1:
        spans = " or ".join(f"{columns[0]}:{columns[-1]}" for columns in families)
        raise InputError(
            f"{table.name}: the {role.name} could be {spans}. Choose with --column {role.name}=FIRST:LAST."
        )
    for columns in families:
        table.note(
            "role-from-values",
            f"Going by their values, {quoted(columns[0])} to {quoted(columns[-1])} were taken for the {role.name}. "
            f"If other columns are, give --column {role.name}=FIRST:LAST.",
        )
    return families[0] if families else []


def _in_sequence(table: Table, role: Role, columns: list[str], numbers: Sequence[float]) -> list[str]:
    """The columns, if they are numbered on by ones; a column that is missing from the run is an error."""
    if numbers[0] > 1000 or (np.diff(numbers) != 1).any():
        raise InputError(
            f"{table.name}: the columns {listing(map(quoted, columns))} are not numbered 1, 2, 3 and so on. If they "
            f"are the {role.name}, in the file's order, give --column {role.name}=FIRST:LAST."
        )
    return columns


def _places(table: Table, numbered: bool) -> Places:
    """Each row's site and season. With no column of sites, each row is a site if `numbered`, or else all are one."""
    column = SITE.find(table) or (SITE.take(table, ROW_NAMES) if numbered and ROW_NAMES in table.cells else None)
    if column:
        table.labels(column)  # warns of names that are spelt nearly alike
        site, names = SITE.read(table), tuple(table.distinct(column)[1])
        table.row_label = column
    else:
        site = np.arange(len(table)) * numbered
        names = tuple(str(number + 1) for number in range(site[-1] + 1))
    trial = table.copy()
    if (column := SEASON.find(trial)) is None or not table.varies(column):
        return Places(site, names, np.zeros(len(table), int), ("1",))
    season, labels = read_seasons(trial, column)
    if len(np.unique(site.astype(np.int64) * len(labels) + season)) == len(names) and not SEASON.is_given(table):
        table.note("season-as-covariate", f"No site has more than one {quoted(column)}, so that is only a covariate.")
        return Places(site, names, np.zeros(len(table), int), ("1",))
    return Places(site, names, *read_seasons(table, SEASON.take(table, column)))


def read_seasons(table: Table, column: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's season, and the seasons' names in order. A number that the column skips is a season without visits."""
    season, labels = table.labels(column)
    table.refuse(column, season < 0, "is missing. Fill it in")
    if table.has_numbers(column):
        numbers = table.numbers(column, whole=True).astype(np.int64)
        read_times(table, column)  # warns of a year that is far from the rest
        step = max(np.gcd.reduce(np.diff(np.unique(numbers))), 1)
        if np.ptp(numbers) // step >= MAX_SEASONS:
            table.refuse(
                column, numbers == numbers.max(), f"makes over {MAX_SEASONS} seasons. Correct it, or the first"
            )
        every = np.arange(numbers.min(), numbers.max() + 1, step)
        if len(skipped := np.setdiff1d(every, numbers)):
            table.note("skipped-seasons", f"Nobody looked in {listing(skipped)}, which count as seasons all the same.")
        return (numbers - every[0]) // step, tuple(map(str, every))
    if holds_times(table, column):
        times = read_times(table, column)
        distinct, season = np.unique(times.by_row, return_inverse=True)
        labels = tuple(times.labels(distinct))
    elif len(labels) > 1 and not all(re.search("[0-9]", label) for label in labels):
        season, labels = table.distinct(column)[0], tuple(table.distinct(column)[1])
        table.warn(
            "seasons-in-file-order",
            f"The seasons were taken in the file's order: {listing(labels)}. If that is not their order, number them.",
            column,
        )
    return season, labels


def read_counts(table: Table, column: str) -> np.ndarray:
    """A column's counts, with NaN for a visit not made. Yes and no are 1 and 0."""
    if table.is_text(column) and is_binary(table, column):
        yes, _, missing = yes_no_and_missing(table, column)
        return np.where(missing, np.nan, yes)
    return COUNT.read(table, column)


def require_room(table: Table, shape: tuple[int, ...]) -> None:
    """Refuse more sites, seasons and visits than a fit can hold."""
    if np.prod(shape, dtype=float) > MAX_CELLS:
        raise InputError(
            f"{table.name} has {shape[0]:,} sites, {how_many(shape[1], 'season')} and up to {shape[2]:,} visits in "
            f"each, and the limit is {MAX_CELLS:,} in all. Keep fewer visits to the most visited sites, or fit parts "
            "with --by."
        )


Cells = tuple[np.ndarray, dict[str, np.ndarray], dict[str, str]]  # the counts, the covariates, and the others' faults


def laid(values: np.ndarray, places: Places) -> np.ndarray:
    """Put each row's values, (rows, visits or 1), at its site and season."""
    cells = np.full((len(places.sites), len(places.seasons), values.shape[1]), blank_of(values), values.dtype)
    cells[places.site, places.season] = values
    return cells


def _wide(table: Table, places: Places, columns: list[str], seasons: int | None) -> Cells:
    """Read a row for each site, or for each site and season."""
    require_room(table, (len(places.sites), len(places.seasons), len(columns)))
    table.accounted |= dict.fromkeys(columns, "visits")
    if (repeated := occurs_again(places.site_season)).any():
        otherwise = "Keep one row for each site, or add a column season; or name the sites with --column site=NAME."
        remedy = repeat_remedy(table, places.site_season, otherwise)
        table.refuse(SITE.require(table), repeated, f"occurs again. {remedy.rstrip('.')}")
    counts = laid(np.column_stack([read_counts(table, column) for column in columns]), places)
    covariates, faults, shared_out = {}, {}, list[str]()
    for stem, own in numbered_families(table.spare).items():
        if len(own) in (len(columns), seasons) and np.ptp(list(own)) == len(own) - 1:
            try:
                covariates[stem] = laid(_side_by_side(table, stem, [own[number] for number in sorted(own)]), places)
                shared_out += own.values()
            except InputError as error:
                faults[stem] = str(error)
        else:
            faults[stem] = (
                f"{table.name} has {len(own)} columns of {stem}, for {len(columns)} visits. Give it one for each "
                "visit, or for each season."
            )
    # Columns such as x1, x2 and x3 may as well be three covariates of the sites, so they keep their own names too.
    table.accounted |= {column: COVARIATE for column in shared_out if "." in column}
    of_sites, of_others = spare_columns(table)
    table.accounted |= dict.fromkeys(shared_out, COVARIATE)
    covariates |= {name: laid(values[:, None], places) for name, values in of_sites.items() if name not in covariates}
    return counts, covariates, faults | of_others


def _side_by_side(table: Table, stem: str, columns: Sequence[str]) -> np.ndarray:
    """The values of a covariate that has a column for each visit, (rows, visits)."""
    quiet = table.copy()
    filled = {column: column_values(quiet, column) for column in columns if not table.missing(column).all()}
    if len({values.dtype.kind for values in filled.values()}) != 1:
        raise InputError(f"{table.name}: the columns of {stem} are blank, or mix numbers and words. Make them alike.")
    blank = np.full(len(table), blank_of(next(iter(filled.values()))))
    values = np.column_stack([filled.get(column, blank) for column in columns])
    return _as_days(table, stem, values) if DATE.claim(stem) else values


def _as_days(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """Turn texts that are dates into days of the year, counted on past a new year that falls within the visits."""
    texts, places = np.unique(values, return_inverse=True)
    known = has_value(texts)
    try:
        times = parse_times(texts[known].tolist(), "date", table.layout.dates) if values.dtype.kind != "f" else None
    except NotATime as error:
        raise InputError(f"{table.name}: {quoted(texts[known][error.place])} in {name} {error.problem}.") from None
    if times is None or times.unit != "day":
        return values
    days = np.floor(times.values)
    in_year = days - np.array([dates.ordinal(int(year), 1, 1) for year in dates.years_of(days)]) + 1
    ordered = np.unique(in_year)
    gaps = np.diff(ordered, prepend=ordered[-1] - 365)
    found = np.full(len(texts), np.nan)
    found[known] = np.where(in_year < ordered[gaps.argmax()], in_year + 365, in_year)
    table.note(
        "date-as-day",
        f"In a formula, {name} is the day of the year, from {np.nanmin(found):g} to {np.nanmax(found):g}.",
    )
    return found[places].reshape(values.shape)


def _long(table: Table, places: Places) -> Cells:
    """Read a row for each visit."""
    column = DETECTED.given(table) or COUNT.find(table)
    if column is None:
        raise InputError(
            f"{table.name} has no column count or detected, nor columns such as y.1 and y.2 for the visits; its "
            f"columns are {listing(map(quoted, table.cells))}. Give --column count=NAME, or --column visits=FIRST:LAST."
        )
    counts, date = read_counts(table, column), DATE.find(table)
    visit = _visit_numbers(table, places, date)
    shape = (len(places.sites), len(places.seasons), int(visit.max()) + 1)
    require_room(table, shape)
    covariates, faults = spare_columns(table)
    if date:
        try:
            covariates[date] = _as_days(table, date, column_values(table.copy(), date))
        except InputError as error:
            faults[date] = str(error)

    def in_cells(values: np.ndarray) -> np.ndarray:
        cells = np.full(shape, blank_of(values), values.dtype)
        cells[places.site, places.season, visit] = values
        return cells

    return in_cells(counts), {name: in_cells(values) for name, values in covariates.items()}, faults


def _visit_numbers(table: Table, places: Places, date: str | None) -> np.ndarray:
    """Each row's place among the visits of its site and season: by its label, by its date, or by the file's order."""
    if column := VISIT.find(table):
        is_timed = holds_times(table, column) or table.has_numbers(column)  # a word among numbers is then refused
        order = read_times(table, column).by_row if is_timed else table.labels(column)[0]
        table.refuse(column, table.missing(column)[table.distinct(column)[0]], "is missing. Fill it in")
    elif column := date:
        times = read_times(table, date)
        order = times.by_row
        if times.unit == "day":
            _warn_of_long_season(table, places, date, order)
    else:
        if not occurs_again(places.site_season).any() or "site" not in table.taken:
            raise InputError(
                f"{table.name} does not say to which site and visit each count belongs. Give --column site=NAME "
                "--column visit=NAME; or if each visit has a column, --column visits=FIRST:LAST."
            )
        order = np.arange(len(table))
        table.warn(
            "visits-in-file-order",
            f"{table.name} has no column visit or date, so each site's rows were taken as its visits, in order. If "
            "they are different species or places, choose one with --where.",
        )
    rank = np.unique(order, return_inverse=True)[1]
    cells = places.site_season * (rank.max() + 1) + rank
    if column and (repeated := occurs_again(cells)).any():
        otherwise = "Keep one row for each visit" + ", or add a column site." * ("site" not in table.taken)
        table.refuse(
            column, repeated, "occurs again at this site. " + repeat_remedy(table, cells, otherwise).rstrip(".")
        )
    in_season, at_site = (
        pd.Series(rank).groupby(by).rank("dense").to_numpy(int) for by in (places.season, places.site_season)
    )
    if in_season.max() > rank.max() / 2 + 1:  # the seasons use the same labels, and do not number on
        in_season = rank + 1
    is_shared = "visit" in table.taken and in_season.max() <= max(_MOST_SHARED_LABELS, 2 * at_site.max())
    return (in_season if is_shared else at_site) - 1


def _warn_of_long_season(table: Table, places: Places, column: str, days: np.ndarray) -> None:
    span = pd.Series(days).groupby(places.site_season).transform("max") - pd.Series(days)
    problem = (
        "is over 300 days before another visit to its site, and the site was taken not to change between them. If "
        "they are in different seasons, add a column season"
    )
    table.doubt("long-season", column, span.to_numpy() > 300, problem)
