"""Lay out summarised data as records of animals."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError
from ....tables.headers import natural_order
from ...data import Captures, tallied
from ..histories import check_occasions
from ..roles import Study


class Rows(NamedTuple):
    """The rows of a summary: how to point to each in the user's file, and its label in each column of groups."""

    source: str
    names: Sequence[str]
    groups: Mapping[str, Sequence[str]]


def records(rows: Rows, of_row: np.ndarray, histories: np.ndarray, counts: np.ndarray, **fields: Any) -> Captures:
    """Captures whose records each come from a row of a summary. Any `fields` replace the defaults."""
    check_occasions(histories.shape[1], rows.source)
    if not counts.any():
        raise InputError(f"{rows.source} holds no animal: every number is zero. Check the file.")
    attributes = {}
    for title, own in rows.groups.items():
        labels = sorted(set(own), key=natural_order)
        attributes[title] = (tuple(labels), np.array([labels.index(label) for label in own])[of_row])
    defaults: dict[str, Any] = {
        "source": rows.source,
        "removed": np.zeros(len(counts), bool),
        "unsampled": np.zeros_like(histories),
        "intervals": np.ones(histories.shape[1] - 1),
    }
    data = Captures(
        histories=histories, counts=counts.astype(np.int64), names=(), attributes=attributes, **defaults | fields
    )
    return tallied(data, lambda record: rows.names[of_row[record]])


def refuse_idle_options(data: Captures, study: Study) -> Captures:
    """Return a summary that was read, unless an option for histories was given that it could not follow."""
    given = {"--sessions": study.sessions, "--blanks": study.blanks, "--dead": study.dead, "--layout": study.layout}
    given["--occasions"] = None if study.occasions in (None, data.occasions) else str(study.occasions)
    if idle := [flag for flag, value in given.items() if value is not None]:
        raise InputError(
            f"{data.source} is a summary over {data.occasions} occasions, so {idle[0]} does not apply. Drop it."
        )
    return data


def _cells(rows: Rows, matrix: np.ndarray, released: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the column and the number of every cell with animals. Those never met again are in column -1."""
    never = released - matrix.sum(1)
    for row in np.flatnonzero(never < 0)[:1]:
        raise InputError(
            f"{rows.source}, {rows.names[row]}: {matrix[row].sum():,.0f} animals were met again, of only "
            f"{released[row]:,.0f} released. Correct one of the two."
        )
    cells = np.column_stack([never, matrix])
    row, column = np.nonzero(cells)
    return row, column - 1, cells[row, column]


def of_m_array(rows: Rows, first: np.ndarray, matrix: np.ndarray, released: np.ndarray, **fields: Any) -> Captures:
    """A record for each release, which ends at its next capture as if the animal had been lost there.

    Such an animal is released again in a later row, so the likelihood is that of the whole histories.
    """
    row, column, counts = _cells(rows, matrix, released)
    occasions, is_met = np.arange(matrix.shape[1] + 1), column >= 0
    histories = (occasions == first[row, None]) | (is_met[:, None] & (occasions == column[:, None] + 1))
    return records(rows, row, histories, counts, removed=is_met, summary="m-array", **fields)


def of_recoveries(rows: Rows, first: np.ndarray, matrix: np.ndarray, released: np.ndarray, **fields: Any) -> Captures:
    """A record for each cohort and interval of recovery. These are the whole histories, so nothing is lost."""
    row, column, counts = _cells(rows, matrix, released)
    histories = np.arange(matrix.shape[1]) == first[row, None]
    return records(rows, row, histories, counts, recovered=column, form="recoveries", **fields)


def of_known_fates(
    rows: Rows, interval: np.ndarray, at_risk: np.ndarray, deaths: np.ndarray, **fields: Any
) -> Captures:
    """A record for each animal and interval in which it was watched, since the intervals are independent trials."""
    for row in np.flatnonzero(deaths > at_risk)[:1]:
        raise InputError(
            f"{rows.source}, {rows.names[row]}: {deaths[row]:,.0f} animals died, of only {at_risk[row]:,.0f} at risk. "
            "Give the number at risk first, and then the deaths."
        )
    of_row = np.tile(np.arange(len(interval)), 2)
    histories = np.arange(interval.max() + 1) == interval[of_row, None]
    recovered = np.append(np.full(len(interval), -1), interval)
    kind = {"form": "recoveries", "summary": "known fates", "known_fates": True}
    return records(rows, of_row, histories, np.append(at_risk - deaths, deaths), recovered=recovered, **kind, **fields)


def totals_as_histories(
    caught: np.ndarray, recaptured: np.ndarray, lost: np.ndarray
) -> list[tuple[list[int], int, bool]]:
    """Some histories with these totals by occasion: each one's occasions, its number, and whether it ends in a loss.

    Which marked animals were recaptured is unknown, and no model that is allowed depends on it.
    """
    waiting: list[tuple[list[int], int]] = []
    found = []
    for occasion, (total, again, removed) in enumerate(zip(caught.tolist(), recaptured.tolist(), lost.tolist())):
        taken = [([], int(total - again)), *_split_off(waiting, int(again))]
        taken = [([*history, occasion], count) for history, count in taken if count]
        found += [(history, count, True) for history, count in _split_off(taken, int(removed))]
        waiting += taken
    return found + [(history, count, False) for history, count in waiting]


def _split_off(queue: list[tuple[list[int], int]], wanted: int) -> list[tuple[list[int], int]]:
    """Take so many animals from the front of a queue of histories with their numbers."""
    taken = []
    while wanted:
        history, count = queue.pop(0)
        if count > wanted:
            queue.insert(0, (history, count - wanted))
        taken.append((history, min(count, wanted)))
        wanted -= taken[-1][1]
    return taken
