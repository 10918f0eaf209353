"""The models with states: against JAGS with each animal's states sampled, against Stan, and as the data grow."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import numpyro_popmodels as pop
from numpyro_popmodels.captures.states.sessions import by_session, session_starts

from .against_jags import run_jags
from .cases import Case
from .measures import Row, public
from .scaling import growth

_SESSIONS = [0, 1, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]

GEESE = Case(
    "multi-state, geese", "multi-state", lambda: pop.read_captures(public("geese.inp"), form="states"), "phi p psi"
)
ROBUST = Case(
    "robust-design, MARK's example",
    "robust-design",
    lambda: pop.read_captures(public("robust.csv"), form="sessions", intervals=_SESSIONS),
    "N phi p leave stay_away",
    {"emigration": "markov"},
)
LIVE_DEAD = Case(
    "live-dead, MARK's example",
    "live-dead",
    lambda: pop.read_captures(public("ld1.inp"), form="recoveries"),
    "phi reporting p fidelity",
)


def _events(data: Any) -> np.ndarray:
    """Each record's events, with 0 for none."""
    if data.form == "sessions":
        return 1 * by_session(data).histories
    if data.form == "states":
        return data.places + 1
    events = np.pad(1 * data.histories, ((0, 0), (0, 1)))
    events[data.recovered >= 0, data.recovered[data.recovered >= 0] + 1] = 2
    return events


def span(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last occasion of each history, from 1."""
    return (events > 0).argmax(1) + 1, events.shape[1] - (events > 0)[:, ::-1].argmax(1)


def _within(data: Any) -> dict[str, Any]:
    captures, visits = np.add.reduceat(1 * data.histories, session_starts(data), 1), np.bincount(data._session)
    times = np.array([np.bincount(own, data.counts, visits.max() + 1)[1:] for own in captures.T], int)
    return {"visits": visits, "seen": times.sum(1), "times": times}


def stan_inputs(case: Case) -> list[dict[str, Any]]:
    """For programs that run the forward algorithm over the distinct histories."""
    data = case.data
    events, kinds = np.unique(_events(data), axis=0, return_inverse=True)
    inputs = {"events": events, "counts": np.bincount(kinds, data.counts), "states": len(data.regions)}
    inputs |= dict(zip(("records", "occasions", "first", "last"), (*events.shape, *span(events))))
    if data.form == "sessions":
        inputs |= _within(data) | {"captures": data.counts @ data.histories.sum(1)}
    return [inputs]


def _simulated(case: Case) -> Case:
    return replace(case, name=f"{case.model}, 900 simulated", read=lambda: pop.simulate(case.model)[0])


def against_jags() -> Iterator[Row]:
    """On about a thousand animals each. JAGS's cost grows with the animals, and ours does not."""
    for case in (_simulated(GEESE), ROBUST, _simulated(LIVE_DEAD)):
        data = case.data
        events = np.repeat(_events(data), data.counts, 0)
        events = events[span(events)[0] < events.shape[1]]
        (first, last), t = span(events), np.arange(1, events.shape[1] + 1)
        told = np.where(events == 2, 3, events) if data.form == "recoveries" else events
        shown = events if data.form == "sessions" else np.where(events > 0, events, events.max() + 1)
        known = {"z": np.where(events > 0, told, np.nan), "y": shown, "first": first}
        known |= dict(zip(("animals", "occasions"), events.shape)) | (_within(data) if data.form == "sessions" else {})
        # Each animal starts in the first state between its captures, and dead after them.
        guess = np.where(t < last[:, None], 1, 3 if data.form == "sessions" else 4)
        starts = {"z": np.where((events == 0) & (t > first[:, None]), guess, np.nan)}
        run = partial(run_jags, case.model.replace("-", "_"), known, starts, 1500, 1)
        yield from case.race("JAGS", {"1,500 iterations": run}, 100, rounds=1)


def scaling() -> Iterator[Row]:
    """Ten times the occasions, and ten times the distinct histories or more."""
    for model, length in (("multi-state", "occasions"), ("robust-design", "sessions"), ("live-dead", "occasions")):
        yield from growth(f"{model}, 20 → 200 {length}", model, {length: 20}, {length: 200}, 12, memory=True)
        sizes = [{length: 20, "N" if length == "sessions" else "released": count} for count in (30, 3000)]
        few, many = (len(pop.simulate(model, **each)[0].counts) for each in sizes)
        yield from growth(f"{model}, {few:,} → {many:,} distinct histories", model, *sizes, 12, memory=True)
