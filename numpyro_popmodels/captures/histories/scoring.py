"""Score a finished capture fit against its data: each animal's likelihood, and replicates of its history."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...distributions.algorithms.capture_histories import (
    Chances,
    Totals,
    by_occasion,
    chances_by_past,
    indicators,
    log_likelihood,
    log_sum_of_classes,
    log_terms,
)
from ...engine.lazy import Array
from ...engine.modelling.linear import rate_at
from ...engine.results.pointwise import Pointwise, Values, in_blocks
from ...engine.results.result import Result
from ..common.scoring import observations, pick
from ..common.strata import Strata
from ..common.variables import along
from ..data import distinct_rows
from .growth import INSTEAD_OF_ENTRY, entry_of
from .layout import HistoryLayout, Records

_CELLS = 1_000_000  # that are worked on at once
_RECORDS = 1000
_FEW_STRATA = 32
_TOLERANCE = 0.01  # of an interpolated log-likelihood


def of_group(result: Result, values: Values, name: str, group: int) -> np.ndarray:
    """A group's draws of a parameter that it may share."""
    return values(name)[:, group] if name in result.options["separate"] else values(name)


def chances_by_block(layout: HistoryLayout, strata: Strata, values: Values, each: int = 0) -> Iterator[Chances]:
    """The chances in some strata, for a few draws at a time. A draw takes the room of its rates, or `each` if more."""
    rates, sampled, intervals = layout.rates(strata), layout.sampled_in(strata), layout.data.intervals
    occasions, power = layout.data.occasions, 1 if (intervals == 1).all() else intervals
    for part in in_blocks(values, rates["p"].site, _CELLS // (layout.class_count * max(sampled.size, each))):
        found = {name: rate_at(rate, part) for name, rate in rates.items()}
        entry: Array = found.get("entry", along(4, np.arange(occasions) == 0))
        if not found.keys().isdisjoint(INSTEAD_OF_ENTRY):
            entry = entry_of(found, power)
        survival = by_occasion(found.get("phi", along(4, [1])) ** power, occasions, 0, 1)
        capture = by_occasion(found["p"], occasions, 1, 0) if layout.rules.given_first else found["p"]
        yield chances_by_past(entry, survival, capture * sampled, layout.shares_at(part))


def too_coarse(layout: HistoryLayout, values: Values) -> bool:
    """Whether the interpolated log-likelihood departs from the exact one at any of some draws."""

    def logs(strata: Strata) -> np.ndarray:
        survey, found = layout.survey(strata), []
        for chances in chances_by_block(layout, strata, values):
            total = log_likelihood(survey.totals, chances, layout.rules.given_first)
            if layout.conditional:
                seen = survey.totals.first.sum(-1)
                total = total - seen * np.log(np.where(seen != 0, chances.seen, 1.0))
            found.append(total.sum((1, 2)))
        return np.concatenate(found)

    with np.errstate(all="ignore"):
        return not np.abs(logs(layout.strata) - logs(layout.exact)).max() < _TOLERANCE


def record_logs(layout: HistoryLayout, values: Values, records: np.ndarray) -> np.ndarray:
    """The log-probability of some records, (draws, records), given first capture or given that they were seen."""
    data, strata, given_first = layout.data, layout.strata, layout.rules.given_first
    shares = np.ones((len(records), 1)) if strata.weights is None else strata.weights[records]
    only, places = np.unique(layout.of_record(strata)[records, None] + np.arange(shares.shape[1]), return_inverse=True)
    flat = data._membership[records, None] * len(only) + places.reshape(shares.shape)
    marks = Totals(*(1.0 * each for each in indicators(data.histories[records], data.removed[records])))
    by_record = strata.weights is None and (layout.class_count > 1 or len(only) > _FEW_STRATA)
    membership = np.zeros((len(records), len(layout.sampled) * len(only)))
    np.put_along_axis(membership, flat, shares, 1)
    found, spread = [], None
    logs: Any
    for chances in chances_by_block(layout, strata.some(only), values, marks.first.size * by_record):
        if by_record:
            own = Records(marks, flat[:, 0], data.counts[records], layout.class_logs(records))
            logs = log_sum_of_classes(own.by_class(chances, given_first), chances)
        else:
            counts, terms = zip(*log_terms(marks, chances, given_first))
            spread = spread or [(membership[..., None] * each[:, None]).reshape(len(records), -1) for each in counts]
            logs = sum(
                np.log(np.maximum(term, 1e-300)).reshape(len(term), -1) @ each.T for term, each in zip(terms, spread)
            )
        if not given_first:
            logs = logs - np.log(np.maximum(chances.seen, 1e-300)).reshape(len(logs), -1) @ membership.T
        found.append(logs)
    return np.concatenate(found)


def history_pointwise(
    result: Result,
    layout: HistoryLayout,
    unit: str,
    log_places: Callable[[Values, int, np.ndarray], np.ndarray] | None = None,
) -> Pointwise:
    """The log-probability of each distinct record, given that the animal was seen, or given its first capture.

    `log_places` adds that of where it was caught, from the draws, a group and some of its records.
    """
    data = result.data

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        records = np.arange(len(data.counts))[part]
        # Records may differ only in covariates that this model does not use.
        stratum, weights = layout.of_record(layout.strata), layout.strata.weights
        described = [stratum, data._membership, data.histories, data.removed, layout.known_levels]
        described += [] if weights is None else [weights]
        firsts, kinds = distinct_rows(*(each[records] for each in described))
        blocks = np.array_split(records[firsts], -(-len(firsts) // _RECORDS))
        logs = np.hstack([record_logs(layout, values, block) for block in blocks])[:, kinds]
        for group in np.unique(data._membership[records]) if log_places else ():
            inside = data._membership[records] == group
            logs[:, inside] += log_places(values, group, records[inside])  # type: ignore[misc]
        return logs

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        animals = np.repeat(np.arange(len(data.counts)), data.counts)
        histories = replicated_histories(rng, layout, result.pooled, animals)
        return {"observed": histories.sum(-1, dtype=np.int16), "history": histories}

    return Pointwise(
        unit,
        observations(data, data.places if log_places else None),
        data.counts.astype(float),
        partial(log_probabilities, result.pooled),
        log_probabilities(lambda name: result.pooled(name).mean(0, keepdims=True), slice(None))[0],
        {"observed": data.histories.sum(1), "history": data.histories.astype(np.int8)},
        replicate,
        {"group": np.array(data.groups)[data._membership]} if data.group else {},
        10_000_000 if len(layout.exact.units) > _RECORDS else Pointwise.most_stored,
    )


def replicated_histories(
    rng: np.random.Generator, layout: HistoryLayout, values: Values, records: np.ndarray
) -> np.ndarray:
    """A new history for an animal of each of these records, (draws, animals, T), conditioned as the likelihood is."""
    data, strata = layout.data, layout.binned
    stratum = (data._membership * len(strata.units) + layout.of_record(strata))[records]
    lost = data.counts @ indicators(data.histories, data.removed).removed
    loss = lost / np.maximum(data.counts @ data.histories, 1)
    first = data.histories.argmax(1)[records] if layout.rules.given_first else None
    blocks = chances_by_block(layout, strata, values, len(records))
    return np.concatenate([replicate_histories(rng, chances, stratum, first, loss) for chances in blocks])


def replicate_histories(
    rng: np.random.Generator, chances: Chances, stratum: np.ndarray, first: np.ndarray | None, loss: np.ndarray
) -> np.ndarray:
    """From chances of shape (draws, [classes], G, S, T) to histories (draws, animals, T), given that each was seen.

    Args:
        stratum: Each animal's flat index into (G, S).
        first: If given, each animal's first capture.
        loss: The share of each occasion's captures that are not released.
    """
    draws, occasions = len(chances.capture), chances.capture.shape[-1]
    shares = np.ones(1) if chances.shares is None else chances.shares
    shape, classes = (draws, len(stratum)), shares.shape[-1]

    def table(values: Array) -> np.ndarray:
        return np.broadcast_to(values, chances.capture.shape).reshape(draws, classes, -1, occasions)

    starts = table(chances.unmarked * chances.capture)
    row = np.arange(draws)[:, None] * starts[0, ..., 0].size + stratum
    if classes > 1:
        likely = shares[..., None] * (starts.sum(-1) if first is None else np.ones(starts.shape[:3]))
        row = row + starts.shape[2] * pick(
            rng, likely.swapaxes(1, 2).reshape(-1, classes), np.arange(draws)[:, None] * starts.shape[2] + stratum
        )
    first = pick(rng, starts.reshape(-1, occasions), row) if first is None else first
    marked = chances.response or chances
    capture, survival = (table(each).reshape(-1, occasions).T for each in (marked.capture, marked.survival))
    histories, (alive, caught) = np.zeros((*shape, occasions), np.int8), np.zeros((2, *shape), bool)
    for t in range(occasions):
        chance, staying = capture[t][row], survival[t][row]
        if chances.response:
            chance = np.where(caught, table(chances.response.next_capture)[..., t].ravel()[row], chance)
        caught = (first == t) | (alive & (rng.random(shape, np.float32) < chance))
        histories[..., t] = caught
        if chances.response:
            staying = np.where(caught, table(chances.response.next_survival)[..., t].ravel()[row], staying)
        alive = (alive | caught) & (rng.random(shape, np.float32) < staying * (1 - loss[t] * caught if loss[t] else 1))
    return histories
