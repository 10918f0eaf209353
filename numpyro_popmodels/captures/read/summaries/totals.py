"""Read a row of totals for each occasion: Schnabel's captures and recaptures, or the animals at risk and the deaths."""

from itertools import permutations

import numpy as np

from ...._errors import InputError, quoted
from ....tables.flags import is_binary
from ....tables.headers import names_a
from ....tables.roles import ignoring, numbers_the_rows
from ....tables.table import Table
from ....tables.time_columns import holds_times, read_times
from ....tables.totals import refuse_sums
from ...data import MAX_OCCASIONS, Captures
from ..occasions import Occasions, spaced
from ..roles import (
    AT_RISK,
    CAUGHT,
    DEATHS,
    HISTORY,
    ID,
    LOST,
    MARKED,
    NEWLY_MARKED,
    OCCASION,
    OF_KNOWN_FATES,
    OF_TOTALS,
    RECAPTURED,
    SURVIVED,
    UNMARKED,
    Study,
)
from .records import Rows, of_known_fates, records, totals_as_histories

_TIME_ROLES = ("occasion", "period", "day", "date", "week", "month", "year", "time", "pass", "session")
_SYMBOLS = {"n": CAUGHT, "m": RECAPTURED, "M": MARKED}  # as in Seber (1982), where the case tells them apart


def read_totals(table: Table, study: Study) -> Captures | None:
    """Read a table of totals by occasion; None if it is of another form."""
    if len(table) > MAX_OCCASIONS or ID.named(table) or ID.is_given(table) or HISTORY.named(table):
        return None
    trial = table.copy()
    if study.form == "recoveries":
        return (
            _known_fates(table, study) if AT_RISK.find(trial) and (DEATHS.find(trial) or SURVIVED.find(trial)) else None
        )
    for symbol, role in _SYMBOLS.items() if {"n", "m"} <= set(table.cells) else [("M", MARKED)]:
        if symbol in trial.unused and not role.is_given(trial):
            role.take(trial, symbol)
    if not (RECAPTURED.find(trial) and (CAUGHT.find(trial) or UNMARKED.find(trial))):
        _ask_about_totals(table)
        return None
    table.taken = trial.taken
    return _schnabel(table, study)


def _ask_about_totals(table: Table) -> None:
    """Name the form, if a table without histories has two columns that could be the captures and the recaptures."""
    numeric = [c for c in table.unused if table.is_numeric(c) and not names_a(c, *_TIME_ROLES)]
    if table.layout.columns or not 2 <= len(numeric) <= 6 or sum(is_binary(table, column) for column in numeric) > 1:
        return
    values = {c: table.copy().numbers(c, sign="any", gaps=True) for c in numeric if not numbers_the_rows(table, c)}
    for caught, again in permutations(values, 2):
        if _could_be_totals(values[caught], values[again]):
            raise InputError(
                f"{table.name} seems to hold Schnabel's totals, with a row for each occasion. If so, give "
                f"{RECAPTURED.option(again)}, and {CAUGHT.option(caught)} if that includes the recaptures, or "
                f"{UNMARKED.option(caught)} if it does not."
            )


def _could_be_totals(caught: np.ndarray, again: np.ndarray) -> bool:
    """Whether the recaptures begin with none, and never exceed those caught or those marked so far."""
    new = caught - again
    is_possible = (new >= 0).all() and (again >= 0).all() and (again <= new.cumsum() - new).all()
    return bool(is_possible and again.any() and caught.min() > 0 and caught.max() > 9)


def _may_be_times(table: Table, column: str) -> bool:
    """Whether a column is to be read as times. A word among numbers is a fault, but names of weekdays are none."""
    return table.has_numbers(column) or holds_times(table, column)


def _in_order(table: Table, repeats: bool) -> tuple[np.ndarray, Occasions]:
    """Each row's occasion, from a column of times or else from the rows' order, and the occasions."""
    named = (c for role in _TIME_ROLES for c in table.unused if names_a(c, role) and _may_be_times(table, c))
    if (column := OCCASION.given(table) or next(filter(table.varies, named), None)) is None:
        return np.arange(len(table)), Occasions(np.ones(len(table) - 1))
    times = read_times(table, OCCASION.take(table, column))
    if not repeats:
        problem = "occurs again. Keep one row for each occasion, or fit each population apart with --by"
        table.refuse(column, table.cells[column].duplicated().to_numpy(), problem)
    distinct, when = np.unique(times.by_row, return_inverse=True)
    if times.unit == "number":
        return when, Occasions(np.ones(len(distinct) - 1))
    return when, spaced(table, distinct, times.unit, times.labels(distinct))


def _known_fates(table: Table, study: Study) -> Captures:
    OF_KNOWN_FATES.check(table)
    at_risk = AT_RISK.read(table)
    deaths = DEATHS.read(table) if DEATHS.find(table) else at_risk - SURVIVED.read(table)
    table.refuse(AT_RISK.require(table), deaths < 0, "is fewer than survived. Correct one of the two")
    refuse_sums(table, list(table.taken.values()))
    labels = [
        column for column in table.unused if table.is_text(column) and 1 < len(table.distinct(column)[1]) < len(table)
    ]
    groups = {
        column: list(table.cells[column]) for column in labels if names_a(column, "group") or column == study.group
    }
    when, occasions = _in_order(table, repeats=bool(groups))
    table.accounted |= dict.fromkeys(groups, "group")
    rows = Rows(table.name, [f"row {line}" for line in table.cells.index], groups)
    return of_known_fates(rows, when, at_risk, deaths, **vars(occasions) | OF_KNOWN_FATES.provenance(table))


def _schnabel(table: Table, study: Study) -> Captures:
    if study.form:
        raise InputError(f"{table.name} holds Schnabel's totals, which show no {study.form}. Fit closed-population.")
    OF_TOTALS.check(table)
    refuse_sums(table, list(table.taken.values()))
    when, occasions = _in_order(table, repeats=False)
    table.reshape(table.cells.iloc[np.argsort(when)])
    column, again = RECAPTURED.require(table), RECAPTURED.read(table)
    new = UNMARKED.read_if_found(table)
    caught = CAUGHT.read(table) if CAUGHT.find(table) or new is None else new + again
    table.refuse(column, again > caught, "is more than were caught on that occasion. Correct one of the two")
    if new is not None:
        table.refuse(
            UNMARKED.require(table),
            new + again != caught,
            "and the recaptures do not add up to those caught. Correct it",
        )
    earlier, lost = _earlier_and_lost(table, caught, again)
    gained = caught - again - lost
    problem = "is more than had been marked by then. Correct it, or give the marks at large in a column marked"
    table.refuse(column, again > earlier + gained.cumsum() - gained, problem)
    names = [f"row {line}" for line in table.cells.index]
    if earlier:
        table.warn(
            "marked-before",
            f"{earlier:,.0f} animals were marked before the first row, which was made an occasion of its own. Give "
            "--p time, unless that was a sample like the others.",
        )
        caught, again, lost = np.append(earlier, caught), np.append(0, again), np.append(0, lost)
        names, occasions = [names[0], *names], Occasions(np.ones(len(caught) - 1))
    found = totals_as_histories(caught, again, lost)
    histories = np.array([np.isin(np.arange(len(caught)), own) for own, _, _ in found]).reshape(-1, len(caught))
    counts, removed = np.array([each[1] for each in found]), np.array([each[2] for each in found], bool)
    fields = vars(occasions) | OF_TOTALS.provenance(table)
    return records(
        Rows(table.name, names, {}), histories.argmax(1), histories, counts, removed=removed, summary="totals", **fields
    )


def _earlier_and_lost(table: Table, caught: np.ndarray, again: np.ndarray) -> tuple[float, np.ndarray]:
    """The animals marked before the first occasion, and those that were not put back with a mark on each."""
    new, told = caught - again, LOST.read_if_found(table)
    earlier, lost, role = 0.0, np.zeros(len(caught)) if told is None else told, LOST
    if MARKED.find(table):
        marked, column = MARKED.read(table), MARKED.require(table)
        own_marks = (new, new.cumsum(), caught, caught - lost, new - lost)
        if not MARKED.is_given(table) and marked[0] and any((marked[:-1] == each[:-1]).all() for each in own_marks):
            table.note("marks-reinterpreted", f"{quoted(column)} counts each occasion's own marks, and adds nothing.")
        else:
            earlier, lost, role = float(marked[0]), np.append(new[:-1] - np.diff(marked), lost[-1]), MARKED
    elif NEWLY_MARKED.find(table):
        lost, role = new - NEWLY_MARKED.read(table), NEWLY_MARKED
    if not lost.any():
        return earlier, lost
    column, faulty = role.require(table), (lost < 0) | (lost > caught)
    problem = f"cannot be {role.meaning}, given those caught. Correct it, or give {ignoring(column)}"
    table.refuse(column, np.roll(faulty, role is MARKED), problem)
    if told is None or (told != lost).any():
        table.warn(
            "marks-lost",
            f"By {quoted(column)}, {lost.sum():,.0f} of the animals caught did not join the marked, and were taken as "
            "removed. If they were put back without a mark, N is too high by up to that many.",
            column,
        )
    return earlier, lost
