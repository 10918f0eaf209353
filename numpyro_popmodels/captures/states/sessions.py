"""The closed populations within the sessions of a robust design.

For an animal that is available in a session, p* is the chance of being caught in it at all. Given that it was, its
captures in that session have the probability ∏ p^caught (1 − p)^missed / p* (Huggins 1989).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...distributions.algorithms.hidden_markov import Tally, history_logs, log_likelihood, logs_by_class
from ...engine.lazy import Array
from ...engine.modelling.arrays import joined, namespace, run_sums
from ...engine.spec.parameters import Request, pad
from ..data import Captures
from .paths import tally_of
from .survey import Rates


class Sessions(NamedTuple):
    """The captures on T occasions in J sessions, in S strata and G groups.

    Attributes:
        session: (T,), the session of each occasion.
        tally: The terms of each animal's captures within a session, indexed by (past, missed or caught, T, S).
        seen: (J, S), the animals caught in each session.
        counted: (J,), the sessions in which someone looked, and then padding.
        unlooked: (G, J), whether nobody looked for a group in one of those.
        standing: (G, J, S), the animals caught in each of the `counted` sessions, by group; but where none was
            caught, one animal of the group's usual kind.
        caught: For scoring each record, (R, 3): its index, and the session and stratum, for each row of the tally.
        class_logs: If a factor is blank for some records, (C, R), what it adds to their logs in each of its levels.
            An animal keeps its level, so the sessions are then scored together. `among` is, for each row of the tally,
            its flat index into (G, counted sessions).
    """

    session: Array
    tally: Tally
    seen: Array
    counted: Array
    unlooked: Array
    standing: Array
    caught: Array | None = None
    class_logs: Array | None = None
    among: Array | None = None


class Visits(NamedTuple):
    """The standing of each record within its session on each occasion; each array is (H, T).

    Attributes:
        active: Whether the animal was there to be caught, in a session in which it was caught.
        so_far: The number of its earlier captures in the session.
        past: 0 if there are none, 2 if there was one on the occasion before, and else 1.
    """

    active: np.ndarray
    so_far: np.ndarray
    past: np.ndarray


def session_starts(data: Captures) -> np.ndarray:
    """The first occasion of each session."""
    return np.flatnonzero(np.diff(data._session, prepend=-1))


def by_session(data: Captures) -> Captures:
    """The data with each session as one occasion."""
    starts = session_starts(data)
    covariates = {"occasion" if name == "session" else name: values for name, values in data.covariates.items()}
    if "occasion" in data.covariates:  # an interval takes the values of the occasion that opens its session
        rows = np.isin(data.covariates["occasion"], starts + 1)
        covariates = {name: values[rows] for name, values in data.covariates.items()}
        covariates["occasion"] = np.searchsorted(starts, covariates["occasion"] - 1) + 1.0
    return replace(
        data,
        histories=np.logical_or.reduceat(data.histories, starts, 1),
        unsampled=np.logical_and.reduceat(data.unsampled, starts, 1),
        intervals=data.intervals[data.intervals > 0],
        skipped=None if data.skipped is None else data.skipped[data.intervals > 0],
        labels=tuple(data.labels[t] for t in starts) if data.labels else (),
        covariates=covariates,
        regions=data.regions if data.places is not None else (),
        places=None if data.places is None else np.maximum.reduceat(data.places, starts, 1),
    )


def by_occasion(data: Captures) -> Captures:
    """The data with any covariates of sessions repeated for each of their occasions."""
    if "session" not in data.covariates or "occasion" in data.covariates:
        return data
    row, occasion = np.nonzero(data.covariates["session"][:, None] == data._session + 1)
    covariates = {name: values[row] for name, values in data.covariates.items() if name != "session"}
    return replace(data, covariates=covariates | {"occasion": occasion + 1.0})


def visits_of(data: Captures) -> Visits:
    """What the likelihood within sessions needs of each capture history."""
    starts, session, caught = session_starts(data), data._session, data.histories
    before = caught.cumsum(1, dtype=np.int16) - caught
    so_far = before - before[:, starts][:, session]
    lost = data.removed[:, None] & (before == caught.sum(1, keepdims=True))
    just_caught = np.pad(caught, ((0, 0), (1, 0)))[:, :-1] & (so_far > 0)
    active = np.logical_or.reduceat(caught, starts, 1)[:, session] & ~lost
    return Visits(active, so_far, (so_far > 0).astype(np.int8) + just_caught)


def sessions_of(
    data: Captures,
    visits: Visits,
    records: np.ndarray,
    stratum: np.ndarray,
    looked: np.ndarray,
    shape: tuple[int, int, int, int],
    request: Request,
    rows: str,
) -> Sessions:
    """The arrays for some records.

    Args:
        looked: (G, J), whether anyone looked for each group in each session.
        shape: The room for pasts, sessions, occasions and strata.
    """
    (pasts, sessions, occasions, strata), session = shape, data._session
    starts, caught, counts = session_starts(data), data.histories[records], data.counts[records]
    cell = (np.minimum(visits.past[records], pasts - 1).astype(int) * 2 + caught) * occasions + np.arange(len(session))
    cell = np.where(visits.active[records], cell * strata + stratum[:, None], -1)
    record, own = np.nonzero(np.logical_or.reduceat(caught, starts, 1))
    lengths = np.bincount(session)
    visit = np.arange(lengths.max())
    places = np.minimum(starts[own, None] + visit, len(session) - 1)
    cells = np.where(visit < lengths[own, None], cell[record[:, None], places], -1)
    group, seen = data._membership[records], np.zeros((max(len(data.groups), 1), sessions, strata))
    np.add.at(seen, (group[record], own, stratum[record]), counts[record])
    usual = seen.sum(1, keepdims=True) / np.maximum(seen.sum((1, 2), keepdims=True), 1)
    counted = np.flatnonzero(looked.any(0))
    standing, unlooked = seen[:, counted], ~looked[:, counted]
    if request.method == "nuts":
        standing = np.where((standing.any(2) | unlooked)[..., None], standing, usual)
    return Sessions(
        pad(session, occasions, fill=session[-1]),
        tally_of(cells, counts[record], pasts * 2 * occasions * strata, request, rows),
        seen.sum(0),
        pad(counted, sessions),
        pad(unlooked, sessions),
        pad(standing, sessions, strata),
        np.column_stack([record, own, stratum[record]]) if rows == "each" else None,
        among=group[record] * sessions + np.searchsorted(counted, own) if rows == "each" else None,
    )


def caught_by_class(sessions: Sessions, rates: Rates) -> Array:
    """The probability p* that an available animal is caught at least once in each session, (..., C, J, S)."""
    xp, unmarked = namespace(rates["p"]), rates["p"][..., 0, :, :, 0]
    missed = xp.log1p(-xp.minimum(unmarked, 1 - xp.finfo(unmarked.dtype).epsneg))
    return -xp.expm1(run_sums(missed, sessions.session, len(sessions.seen), -2))


def caught_at_all(sessions: Sessions, rates: Rates) -> Array:
    """The probability p* for an animal of any latent class, (..., J, S)."""
    by_class = caught_by_class(sessions, rates)
    return by_class[..., 0, :, :] if "shares" not in rates else (rates["shares"][..., None, None] * by_class).sum(-3)


def visit_terms(rates: Rates) -> Array:
    """The chances of a miss and of a capture in every cell, (..., C, terms)."""
    capture = rates["p"][..., None, :, :, 0]
    terms = joined(1 - capture, capture, axis=-3)
    return terms.reshape(*terms.shape[:-4], -1)


def log_within(sessions: Sessions, rates: Rates) -> Array:
    """The log-likelihood of the captures within sessions, given the sessions in which each animal was caught."""
    xp, chance = namespace(rates["p"]), caught_at_all(sessions, rates)
    given = (sessions.seen * xp.log(xp.where(sessions.seen > 0, chance, 1.0))).sum((-1, -2))
    return log_likelihood(visit_terms(rates), sessions.tally, rates.get("shares")) - given


def logs_within(sessions: Sessions, rates: Rates) -> np.ndarray:
    """Each record's log-likelihood within sessions, given the sessions in which it was caught: (draws, records)."""
    assert sessions.caught is not None
    record, session, stratum = np.asarray(sessions.caught).T
    logs = history_logs(visit_terms(rates), sessions.tally, rates.get("shares"))
    logs = logs - np.log(np.maximum(caught_at_all(sessions, rates)[:, session, stratum], 1e-300))
    return np.add.reduceat(logs, np.flatnonzero(np.diff(record, prepend=-1)), 1)


def logs_by_level(between: Array, sessions: Sessions, rates: Rates) -> Array:
    """Each record's log-likelihood jointly with each level of a factor that is blank for some: (..., C, R).

    `between` is the log-probability of the sessions in which it was caught, in each level.
    """
    assert sessions.caught is not None and sessions.class_logs is not None
    xp, (record, session, stratum) = namespace(between), sessions.caught.T
    chance = xp.maximum(caught_by_class(sessions, rates)[..., session, stratum], xp.finfo(between.dtype).tiny ** 0.4)
    within = logs_by_class(visit_terms(rates), sessions.tally) - xp.log(chance)
    shares = xp.log(rates["shares"])[..., None]
    return between + run_sums(within, record, between.shape[-1], -1) + sessions.class_logs + shares
