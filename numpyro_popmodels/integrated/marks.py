"""Add marked animals to a population's years, as a matrix of releases for young and another for adults."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing, quoted
from ..captures.common.ages import age_by_name, ages_of, as_text, gives_ages, initial_ages
from ..captures.data import MAX_OCCASIONS, Captures
from ..captures.read import holds_ringing, open_as_table, read_captures
from ..engine.spec.data import with_used
from ..engine.spec.options import Option, number
from ..tables.covariates import blank_of
from ..tables.dates import years_of
from ..tables.files import Source
from ..tables.headers import simplified
from ..tables.notices import Notice, as_notice
from ..tables.selection import chosen_rows
from ..tables.table import FileLayout
from ..tables.time_columns import read_times
from ..tables.times import NotATime, parse_times
from .data import Demography

MARKS = Option("marks", "an m-array, histories or ringing recoveries, with the age at release", metavar="FILE")
MARKS_FORM = Option("marks_form", "what those hold, if the file does not show it", choices=("recaptures", "recoveries"))
MARKS_START = Option(
    "marks_start", "the year of their first occasion, if they name no years", number(whole=True), metavar="YEAR"
)
INITIAL_AGE = Option(
    "initial_age",
    "their column of ages at marking, with 0 for young; or one age for all",
    as_text,
    metavar="COLUMN|AGE",
)


class MarksOptions(NamedTuple):
    """How to read a file of marks. `chosen` has the values, by column, of the rows that were kept of the years."""

    form: str | None
    start: int | None
    initial_age: str | None
    columns: Mapping[str, str]
    dates: str | None
    chosen: Mapping[str, Sequence[str]]


def with_marks(data: Demography, source: "Source | Captures", options: MarksOptions) -> Demography:
    """The data with their marked animals, over the years that either covers."""
    if data.step != "year":
        raise InputError(
            f"Marks are matched by year, and one step of {data.source} is {data.step}. Give yearly counts."
        )
    marks, ages = (source, options.initial_age) if isinstance(source, Captures) else _read(source, options)
    _refuse_other_forms(marks)
    ages, notices = ages or age_by_name(marks), list[Notice]()
    is_adult = _are_adults(marks, ages, is_certain=options.initial_age is not None)
    marks = with_used(marks, [str(ages)])
    years = _years_of(marks, data, options.start, notices)
    counted = data.years[data._counted]
    if counted.size and (years[-1] <= counted[0] or years[0] >= counted[-1]):
        raise InputError(
            f"The marks in {marks.source} run from {years[0]} to {years[-1]}, and the counts in {data.source} from "
            f"{counted[0]} to {counted[-1]}, so their years do not overlap. Check the years of both files, or give the "
            "marks' first year with --marks-start YEAR."
        )
    data = _over(data, min(years[0], data.years[0]), max(years[-1], data.years[-1]), notices)
    releases = _releases(marks, is_adult, years - data.years[0], len(data.years))
    searched = _searched(marks, releases, years - data.years[0], data.years, notices)
    of_marks = (each for each in marks.notices if as_notice(each).code != "found")
    return replace(
        data,
        releases=releases,
        searched=searched,
        recoveries=marks.recovered is not None,
        notices=(*data.notices, *of_marks, *notices),
        warnings=(*data.warnings, *(each for each in marks.warnings if as_notice(each).code != "intervals-assumed")),
    )


def _read(source: Source, options: MarksOptions) -> tuple[Captures, str | None]:
    """Read live recaptures or dead recoveries, and return them with where their ages are, if that is known."""
    table = open_as_table(source, FileLayout(options.columns, dates=options.dates))
    if table is None:
        return read_captures(source, form="recoveries" if options.form == "recoveries" else None), options.initial_age
    headers = {simplified(column) for column in table.cells}
    if where := {column: values for column, values in options.chosen.items() if simplified(column) in headers}:
        table = chosen_rows(table, where)
    if options.form == "recoveries" or (options.form is None and holds_ringing(table)):
        marks = read_captures(table, form="recoveries")
    else:
        try:
            marks = read_captures(table)
        except InputError as error:
            raise InputError(f"{error} (If these marks are dead recoveries, give --marks-form recoveries.)") from None
    named = (column for column in table.cells if gives_ages(column, table.distinct(column)[1]))
    given, roles = options.initial_age or next(named, None), {role: column for column, role in marks.roles}
    if given not in table.cells or given is None or given in (*marks.attributes, *marks.traits):
        return marks, given
    if len(texts := table.distinct(given)[1]) == 1 and (ages := ages_of(texts)):
        return marks, as_text(ages)
    if "id" in roles and "occasion" in roles:  # a row for each capture, with the age at that capture
        in_order = table.cells.iloc[np.argsort(read_times(table.copy(), roles["occasion"]).by_row, kind="stable")]
        table.reshape(table.cells.assign(**{given: in_order.groupby(roles["id"])[given].transform("first")}))
        marks = read_captures(table, form=marks.form)
    return marks, given


def _refuse_other_forms(marks: Captures) -> None:
    if marks.known_fates or marks.summary == "totals" or marks.form in ("states", "sessions"):
        what = "known fates" if marks.known_fates else marks.summary or marks.form
        raise InputError(f"{marks.source} holds {what}. As marks, give yearly recaptures or dead recoveries.")
    if marks.recovered is not None and (marks.histories.sum(1) > 1).any():
        raise InputError(
            f"{marks.source} holds both live recaptures and dead recoveries, and this model takes one kind. Keep "
            "either, or join the model with live-dead in one of your own."
        )
    if (marks.unsampled != marks.unsampled[:1]).any():
        raise InputError(
            f"In {marks.source} some animals were not looked for when others were. Leave those animals out."
        )


def _are_adults(marks: Captures, given: str | None, is_certain: bool) -> np.ndarray:
    """Whether each record's animals were at least a year old when they were first released.

    Args:
        given: The column of ages, or an age for all. It `is_certain` if the user named it.
    """
    if given is None:
        raise InputError(
            f"{marks.source} does not give the age at release, so the survival of young cannot be told from that of "
            "adults. Add a column age that holds juvenile or adult, or name one with --initial-age COLUMN. If all were "
            "marked as adults give --initial-age 1, and if all as young, --initial-age 0."
        )
    labels = marks.attributes[given][0] if given in marks.attributes else ()
    if ages_of(labels) is None:
        raise InputError(
            f"{marks.source}: {quoted(given)} holds {listing(map(quoted, labels), 4)}, whose ages are not known. Write "
            "juvenile or adult, or each age in years."
        )
    ages = initial_ages(marks, {"initial_age": given})
    if not is_certain and ages.min() >= 1 and len(np.unique(ages)) > 1:
        raise InputError(
            f"{marks.source}: no age in {quoted(given)} is under 1, so those may be codes, such as 1 for young and "
            f"2 for adults. If so, write juvenile and adult. If they are years, give --initial-age {given}."
        )
    return ages >= 1


def _years_of(marks: Captures, data: Demography, start: int | None, notices: list[Notice]) -> np.ndarray:
    """The year of each of the marks' occasions."""
    years = _named_years(marks.labels)
    if years is None:
        years = np.append(0, marks.intervals.cumsum())
        if start is None and years[-1] + 1 != len(data.years):
            raise InputError(
                f"{marks.source} names no years, and its {marks.occasions} occasions cannot be matched to the "
                f"{len(data.years)} years of {data.source}. Give the year of the first with --marks-start YEAR."
            )
        start = int(data.years[0]) if start is None else start
        words = f"{marks.source} names no years. Its occasions were taken as {start} to {start + years[-1]:.0f}."
        notices.append(Notice("years-assumed", words))
    if (years % 1).any() or (np.diff(years) < 1).any():
        raise InputError(f"{marks.source} has several occasions in a year. Pool each year's captures into one.")
    return (years if start is None else years - years[0] + start).astype(int)


def _named_years(labels: Sequence[str]) -> np.ndarray | None:
    """The years that some occasions' labels give, if they give any."""
    try:
        times = parse_times([label.partition(" to ")[0] for label in labels]) if labels else None
    except NotATime:
        return None
    if times is None or times.unit not in ("year", "season", "month", "day"):
        return None
    if times.unit == "day":
        return years_of(times.values)
    return times.values // 12 if times.unit == "month" else times.values


def _over(data: Demography, first: int, last: int, notices: list[Notice]) -> Demography:
    """The data over a longer run of years, with gaps in those that are added."""
    if last - first >= MAX_OCCASIONS:
        raise InputError(f"The counts and the marks span over {MAX_OCCASIONS:,} years. Look for a mistyped year.")
    added, years = (data.years[0] - first, last - data.years[-1]), np.arange(first, last + 1)
    if not any(added):
        return data

    def extended(values: np.ndarray) -> np.ndarray:
        return np.pad(values, added, constant_values=blank_of(values))

    notices.append(Notice("years-added", f"With the marks, the years run from {first} to {last}."))
    labels = dict(zip(data.years, data.labels))
    return replace(
        data,
        years=years,
        labels=tuple(labels.get(year, f"{year}/{(year + 1) % 100:02}") for year in years) if labels else (),
        variables={name: extended(values) for name, values in data.variables.items()},
        counts=extended(data.counts),
        se=extended(data.se),
        broods=extended(data.broods),
        young=extended(data.young),
    )


def _releases(marks: Captures, is_adult: np.ndarray, places: np.ndarray, years: int) -> np.ndarray:
    """The matrices of releases, given each occasion's place among the years. A recaptured animal leaves as an adult."""
    record, occasion = np.nonzero(marks.histories)
    is_last = np.append(np.diff(record) > 0, True)
    if marks.recovered is None:
        column = np.where(is_last, years, places[np.roll(occasion, -1)] - 1)
        is_released = ~is_last | (~marks.removed[record] & (occasion < marks.occasions - 1))
    else:
        if (np.diff(places) > 1).any():
            raise InputError(f"{marks.source} lacks some years between its first and its last. Give each a column.")
        column = np.where(marks.recovered < 0, years, places[marks.recovered])[record]
        is_released = ~marks.removed[record] & ((occasion < marks.occasions - 1) | (marks.last_interval > 0))
    age = np.where(np.roll(is_last, 1), is_adult[record], True).astype(int)
    releases = np.zeros((2, years, years + 1), np.int64)
    np.add.at(releases, (age, places[occasion], column), marks.counts[record] * is_released)
    if not releases[..., :-1].any():
        raise InputError(f"No animal in {marks.source} was met again, so it tells nothing of survival. Check the file.")
    return releases


def _searched(
    marks: Captures, releases: np.ndarray, places: np.ndarray, years: np.ndarray, notices: list[Notice]
) -> np.ndarray:
    """Whether an animal could have been met in each column of the matrices."""
    every = np.arange(len(years))
    if marks.recovered is not None:
        return np.isin(every, places if marks.last_interval > 0 else places[:-1])
    looked = places[~marks.unsampled.all(0)]
    handled = releases.sum((0, 2))[looked] + releases.sum((0, 1))[looked - 1]
    if (idle := looked[1:-1][handled[1:-1] == 0]).size:
        words = f"No animal was marked or caught in {listing(years[idle])}, so it was taken that nobody looked."
        notices.append(Notice("years-not-searched", words))
    return np.isin(every + 1, np.setdiff1d(looked, idle)) & (releases.sum((0, 2)).cumsum() > 0)
