"""Score a finished fit of a model with states: each animal's likelihood, its probable states, and replicates of it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...distributions.algorithms.hidden_markov import HiddenMarkov
from ...engine.inference.maximum import maximise
from ...engine.lazy import Array
from ...engine.modelling.arrays import joined
from ...engine.record import Job
from ...engine.results.pointwise import Pointwise, Values
from ...engine.results.result import Estimates, Result, once_per_result
from ...engine.spec.parameters import Request
from ..common.blank_factor import uncounted_shares
from ..common.layout import layout_of
from ..common.scoring import observations, pick
from .filtering import Filter
from .layout import StateLayout
from .survey import Rates, Survey

_MOST_DRAWS, _FEWEST_DRAWS, _WORK = 200, 8, 10_000_000  # over which chances are averaged, and the values that buys


def draws_for(cost: int) -> int:
    """How many draws to average over, if each takes so many values."""
    return int(np.clip(_WORK // max(cost, 1), _FEWEST_DRAWS, _MOST_DRAWS))


def _filter(layout: StateLayout, records: np.ndarray, chain: HiddenMarkov, shares: Array | None) -> Filter:
    stratum = np.unique(layout.strata.of_unit[records], return_inverse=True)[1]
    lasting = shares is not None and layout.has_lasting_classes
    shares = np.broadcast_to(shares if lasting else 1.0, chain.unseen.shape[:2])  # type: ignore[arg-type]
    return Filter(chain, layout.paths[records], stratum, shares)


def probable_states(result: Result, layout: StateLayout) -> np.ndarray:
    """The chance of each state, and last of being dead, for each record on each occasion, over the posterior."""
    paths = layout.paths
    found = np.zeros((*paths.events.shape, len(paths.states) + 1))
    most = draws_for(found.size * len(layout.nodes))
    for records in layout.blocks(max(_WORK // (found[0].size * most * len(layout.nodes) * 8), 50)):
        survey = layout.survey(records)
        for rates in layout.rates_at(records, survey, partial(result.some, most=most)):
            found[records] += _filter(
                layout, records, layout.hidden_markov(survey, rates), rates.get("shares")
            ).probable_states()
    return found / np.maximum(found.sum(-1, keepdims=True), 1e-300)


def _mean_chain(layout: StateLayout, records: np.ndarray, values: Values) -> tuple[HiddenMarkov, np.ndarray]:
    """The chain and the shares of its classes, averaged over some draws, as one draw."""
    sums, count, survey = dict[str, Any](), 0, layout.survey(records)
    for rates in layout.rates_at(records, survey, values):
        chain = layout.hidden_markov(survey, rates)
        shares = np.broadcast_to(rates["shares"] if layout.has_lasting_classes else 1.0, chain.unseen.shape[:2])
        for name, each in (chain._asdict() | {"shares": shares}).items():
            if each is not None:
                sums[name] = sums.get(name, 0.0) + each.sum(0, keepdims=True)
        count += len(shares)
    shares = sums.pop("shares") / count
    return HiddenMarkov(**{name: total / count for name, total in sums.items()}), shares


@once_per_result
def forecasts(result: Result, layout: StateLayout) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each event at the end of each step, and of its being the next event: each (H, T, events).

    They are taken under the posterior mean of the transition matrices, which a ridge in the parameters does not upset.
    """
    paths = layout.paths
    found = np.zeros((2, *paths.followed.shape, len(paths.all_kinds)))
    most = draws_for(len(layout.strata.units) * paths.steps * len(paths.states) ** 2 * len(layout.nodes))
    for records in layout.blocks():
        mean = _mean_chain(layout, records, partial(result.some, most=most))
        found[:, records] = _filter(layout, records, *mean).forecasts()
    return found[0], found[1]


def observable_logs(kind: type[StateLayout], result: Result) -> Iterator[np.ndarray]:
    """The logs of all that the data can tell, (draws, some): their own chances, and those of other events."""
    return layout_of(kind, result).observable_logs(result.pooled)


def maximum_likelihood(kind: type[StateLayout], starts: int = 12) -> Callable[[Job], Estimates]:
    """The method of maximum likelihood. The sample size for AICc is the number of releases."""

    def facts(job: Job) -> dict[str, Any]:
        layout = kind(job.data, Request(job.options, {}, False))
        return (uncounted_shares(job) if layout.blank_factor else {}) | {
            "likelihood": layout.likelihood,
            "observations": observations(layout.data, layout.paths.events),
            "sample_size": layout.releases,
        }

    return partial(maximise, describe=facts, observable=partial(observable_logs, kind), starts=starts)


def pointwise(kind: type[StateLayout], result: Result) -> Pointwise:
    """The log-probability of each distinct record."""
    layout, data = layout_of(kind, result), result.data
    records, events = np.arange(len(data.counts)), layout.paths.events

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        drawn = replicated_events(rng, layout, result)
        return {"observed": (drawn > 0).sum(-1, dtype=np.int16), "history": drawn}

    return Pointwise(
        layout.unit,
        observations(layout.data, layout.paths.events),
        data.counts.astype(float),
        lambda part: layout.record_logs(result.pooled, records[part]),
        layout.record_logs(lambda name: result.pooled(name).mean(0, keepdims=True), records)[0],
        {"observed": (events > 0).sum(1), "history": events.astype(np.int8)},
        replicate,
        {"group": np.array(data.groups)[data._membership]} if data.group else {},
        10_000_000,
    )


def replicated_events(rng: np.random.Generator, layout: StateLayout, result: Result) -> np.ndarray:
    """New events for each animal from its first, (draws, animals, T + 1). They are lost at the data's own rates."""
    counts, paths = layout.data.counts, layout.paths
    records = np.arange(len(counts))
    survey, animals = layout.survey(records), np.repeat(records, counts)
    living = np.append(False, paths.of_living)[paths.events[:, :-1]]
    loss = (counts @ (living & ~paths.followed)) / np.maximum(counts @ living, 1)
    parts = [
        _replicate(rng, layout, survey, rates, animals, loss)
        for rates in layout.rates_at(records, survey, result.pooled)
    ]
    return np.concatenate(parts)


def _replicate(
    rng: np.random.Generator, layout: StateLayout, survey: Survey, rates: Rates, animals: np.ndarray, loss: np.ndarray
) -> np.ndarray:
    chain, paths, stratum = layout.hidden_markov(survey, rates), layout.paths[animals], layout.strata.of_unit[animals]
    (draws, classes), strata, states = chain.unseen.shape[:2], survey.lanes.going.shape[1], chain.unseen.shape[-1]
    shown, vague = len(paths.kinds), len(paths.unknown_kinds)
    outcomes = [chain.died[..., None], chain.unseen, chain.seen]
    if chain.unknown is not None:
        emitted = np.ones((1, 1)) if chain.unknown_as is None else chain.unknown_as
        outcomes += [chain.unknown * emitted[..., None, :, kind] for kind in range(vague)]
    table = joined(*outcomes, np.zeros((strata, 1, 0)))
    next_state = np.array([-1, *range(states), *paths.after, *[*range(states)] * vague], np.int16)
    event_of = np.repeat(np.arange(1 + shown + vague, dtype=np.int8), [states + 1, *[1] * shown, *[states] * vague])
    row = np.repeat(np.arange(draws)[:, None], len(animals), 1)
    if classes > 1:
        row = row * classes + pick(rng, np.broadcast_to(rates["shares"], (draws, classes)), row)
    row, first = row * strata + stratum, (paths.events > 0).argmax(1)
    state, events = np.full(row.shape, -1, np.int16), np.zeros((*row.shape, paths.steps + 1), np.int8)
    for t in range(paths.steps + 1):
        new = first == t
        events[:, new, t] = paths.events[new, t]
        state[:, new] = paths.known[new, t]
        if chain.opening is not None and (unknown := new & paths.unknown[:, t]).any():
            opening = np.asarray(chain.opening)[:, :, min(t, chain.opening.shape[2] - 1)]
            opening = np.broadcast_to(opening, (draws, classes, strata, vague, states)).reshape(-1, states)
            state[:, unknown] = pick(rng, opening, row[:, unknown] * vague + paths.events[unknown, t] - shown - 1)
        if t < paths.steps:
            if loss[t]:
                state[(events[..., t] > 0) & (rng.random(row.shape, np.float32) < loss[t])] = -1
            alive = state >= 0
            outcome = pick(rng, table[:, :, t].reshape(-1, table.shape[-1]), row[alive] * states + state[alive])
            state[alive], events[..., t + 1][alive] = next_state[outcome], event_of[outcome]
    return events
