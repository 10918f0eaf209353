"""Turn a diary of collared animals into the intervals through which each was watched."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.spec.data import with_finding
from ...tables.notices import Notice
from ..data import Captures, tallied
from ..read.codes import without_last_occasion

MOST_GAPS = 0.1  # of the occasions between an animal's first capture and its last, if fates are known


def share_of_gaps(data: Captures) -> float:
    """The share of the occasions between an animal's first and last live record on which it has none."""
    caught = data.histories
    between = (caught.cumsum(1) - caught > 0) & (caught[:, ::-1].cumsum(1)[:, ::-1] > 0) & ~data.unsampled
    return float(data.counts @ (between & ~caught).sum(1) / max(data.counts @ between.sum(1), 1))


def with_known_fates(data: Captures, options: Mapping[str, Any]) -> Captures:
    """The data as known fates, if they are records of checks or of the two ends of each collar. Others are unchanged.

    MARK's pairs need no change, since each already stands for an interval.
    """
    encounters, is_listed = options["encounters"], "recovered" in dict(data.roles).values()
    if data.known_fates and encounters not in ("auto", "known-fate"):
        raise InputError(f"{data.source} holds known fates. Drop --encounters {encounters}.")
    if data.known_fates or data.recovered is None or encounters not in ("auto", "known-fate"):
        return data
    if not (is_listed or data.last_interval == 0):
        return data
    dead, last = data.recovered >= 0, data.occasions - 1 - data.histories[:, ::-1].argmax(1)
    records = data.histories.sum(1) + dead
    if is_listed and records.max() == 2 and data.occasions > 2:
        return _between_ends(data, last) if encounters == "known-fate" else _warned(data, records)
    # A death is recorded at the check that follows the last one alive, or by its date between the two.
    delays = (data.recovered - last)[dead] - (is_listed and not data.step)
    is_watched = (data.histories.sum(1) > 1).any() and share_of_gaps(data) <= MOST_GAPS
    follows_at_once = data.counts[dead] @ (delays > bool(data.step)) <= MOST_GAPS * data.counts[dead].sum()
    if (delays < 0).any() or not (encounters == "known-fate" or (is_watched and follows_at_once and dead.any())):
        return data
    return _between_checks(data, last[dead] + np.maximum(delays - bool(data.step), 0))


def _between_checks(data: Captures, died: np.ndarray) -> Captures:
    """An animal was watched between two checks if it has a record at both. `died` is each death's interval."""
    assert data.recovered is not None
    dead, recovered = data.recovered >= 0, data.recovered.copy()
    watched = data.histories & np.pad(data.histories[:, 1:], ((0, 0), (0, 1)))
    recovered[dead] = died
    watched[np.flatnonzero(dead), died] = True
    words = "These are known fates: an animal was watched from one check to the next if it has a record at both."
    return _as_known_fates(replace(data, histories=watched, recovered=recovered), words)


def _between_ends(data: Captures, last: np.ndarray) -> Captures:
    """An animal was watched from its first record to its last. A number is an interval, and a date is a moment."""
    assert data.recovered is not None
    occasions = np.arange(data.occasions)
    end = np.where(data.recovered >= 0, data.recovered, last - bool(data.step))
    watched = (occasions >= data.histories.argmax(1)[:, None]) & (occasions <= end[:, None])
    through = "to its last" if data.step else "through the interval of its last"
    words = f"No animal has more than two records, so each was taken as watched from its first {through}."
    return _as_known_fates(replace(data, histories=watched), words)


def _as_known_fates(data: Captures, words: str) -> Captures:
    notices = tuple(each for each in data.notices if getattr(each, "code", "") not in ("found", "recovery-interval"))
    data = replace(
        data, known_fates=True, removed=np.zeros_like(data.removed), notices=(*notices, Notice("known-fates", words))
    )
    if data.occasions > 2 and not data.histories[:, -1].any():
        data = without_last_occasion(data)
    return with_finding(tallied(replace(data, counts=data.counts * data.histories.any(1)), data.names.__getitem__))


def _warned(data: Captures, records: np.ndarray) -> Captures:
    """Where nearly every animal has two records, they are more likely a collar's ends than chance encounters."""
    words = (
        "Nearly every animal has two records, which were taken as chance encounters. If they are when it was collared, "
        "and when it died or was last followed, give --encounters known-fate."
    )
    if words in data.warnings or data.counts @ (records == 2) < 0.9 * data.animals:
        return data
    return replace(data, warnings=(*data.warnings, Notice("perhaps-collars", words)))
