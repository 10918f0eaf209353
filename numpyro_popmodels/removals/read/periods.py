"""Read the catch and effort of one population, pass by pass."""

import re

import numpy as np
import pandas as pd

from ..._console import shell_word
from ..._errors import InputError, listing, quoted
from ...tables import dates
from ...tables.accounting import bearing
from ...tables.headers import EFFORT_WORDS, SYNONYMS, TIME_SPENT_WORDS, names_a, simplified, words
from ...tables.numbered import CAUGHT, numbered_columns
from ...tables.orientation import several_rows
from ...tables.roles import Role, ignoring, numbers_the_rows
from ...tables.schema import Schema
from ...tables.selection import repeat_remedy
from ...tables.series import MAX_STEPS, TIME, YEAR
from ...tables.table import Table
from ...tables.time_columns import holds_times, join_calendar, read_times, wraps_round
from ...tables.totals import refuse_sums
from ..data import Removals

_PASS_STEMS = {"", "p", "c", "r", "n", "t", *CAUGHT}
_PASS_STEMS |= {name for role in ("pass", "period", "catch", "day", "occasion") for name in SYNONYMS[role]}
_EFFORT_STEMS = {"sec", "min", "time", *TIME_SPENT_WORDS, *SYNONYMS["effort"]}


def _has_numbers(table: Table, column: str) -> bool:
    return table.varies(column) and table.has_numbers(column)


def _may_give_effort(table: Table, column: str) -> bool:
    is_needed = table.taken.keys().isdisjoint(("effort", "cpue"))
    return is_needed and _has_numbers(table, column) and not (table.is_turned or numbers_the_rows(table, column))


CATCH = Role("catch", "the catch", SYNONYMS["catch"], holds="amounts")
EFFORT = Role(
    "effort",
    "the effort, which was taken as equal",
    SYNONYMS["effort"],
    EFFORT_WORDS,
    holds="amounts",
    gaps=True,
    may_be=_may_give_effort,
)
CATCH_RATE = Role(
    "cpue",
    "the catch per effort",
    ("cpue", "lpue", "ce", "catchpereffort", "catcheffort", "catchperuniteffort", "catchrate"),
    holds="amounts",
    may_be=_may_give_effort,
)
DURATION = Role(
    "duration", "each period's length", SYNONYMS["duration"], holds="amounts", positive=True, dimension="time"
)
SEASON = Role(
    "season", "the fraction of the period that is fished", SYNONYMS["season"], holds="amounts", positive=True, most=1
)
PERIOD, PASSES = Role("period", "the period"), Role("passes", "the columns of the passes")
SCHEMA = Schema(YEAR, TIME, PERIOD, CATCH, PASSES, EFFORT, CATCH_RATE, DURATION, SEASON)


def pass_columns(table: Table) -> list[str]:
    """The columns that each hold one pass's catch, if the passes run across."""
    chosen = table.layout.columns or {}
    if "passes" in chosen:
        return table.span(chosen["passes"])
    numbers = {} if "catch" in chosen else numbered_columns(table, _PASS_STEMS)
    columns = list(numbers)
    if not columns or list(numbers.values()) != list(range(1, len(columns) + 1)):
        return []
    if all(re.fullmatch("[0-9]+", column) for column in columns):  # bare numbers are ages, in a table of years
        of_years = any(names_a(column, "year", "time") for column in table.cells) or {"year", "time"} & set(chosen)
        of_sites = any(bearing(column) == "place" for column in (*table.cells, *table.chosen))
        return [] if of_years and len(table) > 1 and (EFFORT.find(table) or not of_sites) else columns
    return columns


def with_passes_down(table: Table, passes: list[str]) -> None:
    """Turn one row of passes into a row for each. Blank passes at the end were not fished."""
    if len(table) > 1:
        raise several_rows(table, passes)
    row = table.cells.iloc[0]
    chosen = (table.layout.columns or {}).get("effort")
    numbered = (
        table.span(chosen)
        if chosen
        else numbered_columns(table, _EFFORT_STEMS)
        or numbered_columns(table, _EFFORT_STEMS | _PASS_STEMS - {""} - CAUGHT)
    )
    efforts = [column for column in numbered if column not in passes]
    if efforts and len(efforts) != len(passes):
        raise InputError(
            f"{table.name} has the passes {listing(passes)}, but the efforts {listing(efforts)}. Match them."
        )
    fished = max((number + 1 for number, column in enumerate(passes) if not table.is_missing(row[column])), default=1)
    if fished < len(passes):
        table.note("blank-period", f"{listing(map(quoted, passes[fished:]))} is blank, and was taken as not fished.")
    columns = {"pass": [str(number + 1) for number in range(fished)], "catch": list(row[passes[:fished]])}
    columns |= {"effort": list(row[efforts[:fished]])} if efforts else {}
    table.accounted |= dict.fromkeys(passes, "catch") | dict.fromkeys(efforts, "effort")
    table.accounted |= {column: table.standing(column) for column in table.unused}
    table.layout = table.layout.naming(effort="effort") if chosen else table.layout
    table.turn(columns, passes[:fished], made=columns)


def _catch_column(table: Table) -> str:
    if CATCH.find(table) is None:
        named = [c for c in table.unused if set(words(c)) <= {*CAUGHT, *SYNONYMS["catch"], "no", "of"} and words(c)]
        named = [column for column in named if simplified(column) != "no"]
        if not named and len(table.cells.columns) == 2 and names_a(table.cells.columns[0], "pass"):
            named = [table.cells.columns[1]]  # such as Run,Trout
        if len(named) == 1:
            CATCH.take(table, named[0])
    return CATCH.require(table)


def _effort(table: Table, catch: np.ndarray) -> np.ndarray:
    if column := EFFORT.find(table):
        effort = EFFORT.read(table)
        table.refuse(column, ~(effort >= 0), "is missing. Fill it in or delete the row")
        table.refuse(column, (effort == 0) & (catch > 0), "is zero in a period with a catch. Correct it")
        return effort
    if column := CATCH_RATE.find(table):
        rate = CATCH_RATE.read(table)
        table.refuse(column, (rate == 0) | (catch == 0), "does not show the effort, since nothing was caught. Add that")
        table.note("effort-from-rate", f"The effort is the catch over {quoted(column)}.")
        return catch / rate
    for column in table.unused:
        if _has_numbers(table, column) and bearing(column) == "effort":
            raise InputError(
                f"{table.name} has no effort column, but {quoted(column)} may be it. If so, give "
                f"{EFFORT.option(column)}; if every pass had the same effort, {ignoring(column)}."
            )
    table.note("equal-effort", f"{table.name} gives no effort, so every pass is taken to have had the same.")
    return np.ones(len(table))


def read_season(table: Table) -> np.ndarray:
    """The first fraction of each period that is fished."""
    return SEASON.read(table) if SEASON.find(table) else np.ones(len(table))


def _durations(table: Table) -> np.ndarray:
    if (column := DURATION.find(table)) is None:
        return np.ones(len(table))
    if unit := DURATION.unit_in(table, column):
        table.note("unit-of-time", f"The unit of time is a {unit.symbol}, as in {quoted(column)}, so M is per that.")
    return DURATION.read(table)


def by_period(table: Table) -> Removals:
    """Read a row for each pass or period, in any order."""
    if len(table) > MAX_STEPS:
        raise InputError(f"{table.name} has {len(table):,} periods, over the limit of {MAX_STEPS:,}. Pool some.")
    caught, fished, lasting = _catch_column(table), EFFORT.find(table), DURATION.find(table)
    season, label = read_season(table), _period_column(table)
    if label is None or table.is_missing(table.cells[label].iloc[-1]) or not holds_times(table, label):
        refuse_sums(
            table, [caught, fished] if fished and not table.is_missing(table.cells[fished].iloc[-1]) else [caught]
        )
    periods = _periods(table, label, warn_if_uneven=not lasting) if label else _in_file_order(table)
    catch = CATCH.read(table)
    effort = _effort(table, catch)
    duration = _durations(table)
    order = np.argsort(periods)
    _warn_of_running_total(table, catch[order], effort[order])
    return Removals(
        periods=(periods if (periods % 1).any() else periods.astype(np.int64))[order],
        catch=catch[order],
        effort=effort[order],
        duration=duration[order],
        season=season[order],
        **SCHEMA.provenance(table),
    )


def _warn_of_running_total(table: Table, catch: np.ndarray, effort: np.ndarray) -> None:
    """Catches that rise with every pass, by less each time, are more likely their own running total."""
    gains = np.diff(catch, prepend=0)
    if len(catch) > 2 and (gains > 0).all() and gains[-1] < gains[0] / 2 and not (np.diff(effort) > 0).all():
        column = CATCH.require(table)
        table.warn(
            "perhaps-cumulative",
            f"The catches in {quoted(column)} only rise, as a running total does. If so, give each period's own.",
            column,
        )


def _period_column(table: Table) -> str | None:
    """The column that orders the rows: that of passes, or else the finest time that tells them all apart."""
    if column := PERIOD.given(table) or YEAR.given(table) or TIME.given(table):
        return column
    column = next((c for c in table.unused if names_a(c, "pass") and table.varies(c)), None) or join_calendar(table)
    if column is None:
        dated = [
            c
            for c in table.unused
            if all(dates.day_number(text, "ymd") and "-" in text for text in table.distinct(c)[1])
        ]
        roles = ("date", "period", "day", "occasion", "session", "time", "month", "year")
        named = [c for role in roles for c in table.unused if names_a(c, role) and not _is_time_spent(table, c)]
        varying = [c for c in (*dated, *named) if table.varies(c)]
        column = next((c for c in varying if not table.cells[c].duplicated().any()), next(iter(varying), None))
    spent = (
        column and simplified(column) in SYNONYMS["time"] and "effort" not in table.taken and table.is_numeric(column)
    )
    if column and spent and (np.diff(table.numbers(column, sign="any")) != 1).any():
        raise InputError(
            f"{table.name}: {quoted(column)} may be the time spent fishing, or the time of each pass. Say which, with "
            f"{EFFORT.option(column)} or {PERIOD.option(column)}."
        )
    return column and PERIOD.take(table, column)


def _is_time_spent(table: Table, column: str) -> bool:
    """Whether a name such as "trap nights" or "fishing time" is that of an effort."""
    return bearing(column) == "effort" or (
        len(words(column)) > 1 and names_a(column, "time") and table.is_numeric(column)
    )


def _in_file_order(table: Table) -> np.ndarray:
    for column in table.unused:
        if bearing(column) == "place" and table.varies(column) and np.bincount(table.distinct(column)[0]).min() > 1:
            raise InputError(
                f"{table.name} holds the passes of more than one {column}. Fit them all with "
                f"--by {shell_word(column)}, or one with {table.where_flag(column)}."
            )
    return np.arange(1.0, len(table) + 1)


def _periods(table: Table, column: str, warn_if_uneven: bool) -> np.ndarray:
    """Each row's period: its own number or year, or else its place in time, from 1."""
    if table.is_text(column) and not holds_times(table, column) and not re.search("[0-9]", table.cells[column].iloc[0]):
        table.warn(
            "rows-in-file-order",
            f"Column {quoted(column)} holds no times, so the rows were taken in the file's order.",
            column,
        )
        _refuse_repeats(table, column, table.distinct(column)[0], if_apart=True)
        return _in_file_order(table)
    read = read_times(table, column)
    times = read.by_row
    falls = np.append(False, np.diff(times) < 0)
    _refuse_repeats(table, column, times)
    if read.unit == "number" and wraps_round(times, column, in_order=True):
        table.refuse(column, falls, "seems to begin a new month or year. Number the periods upward, or sort them")
    if falls.any():
        table.note("rows-sorted", f"The rows were put in the order of {quoted(column)}.")
    steps = np.diff(np.sort(times))
    if warn_if_uneven and steps.size and steps.max() > 1.11 * steps.min():  # months count as even
        table.warn(
            "uneven-periods",
            f"The values of {quoted(column)} are unevenly spaced, but each period was given a duration of 1. "
            "That matters only with natural mortality; then add a duration column.",
            column,
        )
    if read.unit in ("number", "year", "season"):
        return times
    table.note("period-labels", f"Periods 1 to {len(times)} are {listing(read.labels(np.sort(times)))}.")
    return np.argsort(np.argsort(times)) + 1.0


def _refuse_repeats(table: Table, column: str, times: np.ndarray, if_apart: bool = False) -> None:
    """Refuse a period that comes twice; with `if_apart`, only if another column shows that the rows are two series."""
    if (repeated := pd.Series(times).duplicated().to_numpy()).any():
        remedy = repeat_remedy(table, times, "Keep one row for each period, with its whole catch.")
        if not if_apart or not remedy.startswith("Keep"):
            table.refuse(column, repeated, "is repeated. " + remedy.rstrip("."))
