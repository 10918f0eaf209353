"""Score a finished capture fit against its data: each animal's likelihood, and the m-array."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine.diagnostics.evidence import evenly
from ..engine.results.pointwise import Pointwise, Values
from ..engine.results.result import Result
from ..engine.spec.data import fingerprint
from .data import Captures, distinct_rows
from .layout import sampled_groups
from .likelihood import Chances, history_chances, log_terms, vital_rates
from .totals import indicators


class Strata(NamedTuple):
    """Sets of animals that had the same chances of capture.

    Attributes:
        searches: Each stratum's group, and whether it was searched for on each occasion.
        of_record: Each record's stratum.
    """

    searches: list[tuple[int, np.ndarray]]
    of_record: np.ndarray


def group_strata(data: Captures) -> Strata:
    """A stratum for each group."""
    sampled = sampled_groups(data) & (True if data.visits is None else data.visits.any(0))
    return Strata(list(enumerate(sampled)), data._membership)


def of_group(result: Result, values: Values, name: str, group: int) -> np.ndarray:
    """A group's draws of a parameter that it may share."""
    return values(name)[:, group] if name in result.options["separate"] else values(name)


def _chances(result: Result, values: Values, group: int, sampled: np.ndarray, given_first: bool = True) -> Chances:
    phi, p = (of_group(result, values, name, group) for name in ("phi", "p"))
    entry = np.zeros(1) if given_first else of_group(result, values, "entry", group)
    by_time = (result.options["phi"] == "time", result.options["p"] == "time")
    return history_chances(entry, *vital_rates(phi, p, np.append(result.data.intervals, 0.0), sampled, by_time))


def history_pointwise(
    result: Result,
    strata: Strata,
    unit: str,
    *,
    given_first: bool = False,
    log_places: Callable[[Values, int, np.ndarray], np.ndarray] | None = None,
) -> Pointwise:
    """The log-probability of each distinct record, given that the animal was seen, or given its first capture.

    `log_places` adds that of where it was caught, from the draws, a group and some of its records.
    """
    data, (searches, stratum) = result.data, strata

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        records = np.arange(len(data.counts))[part]
        logs = np.empty((len(values("phi")), len(records)))
        for number in np.unique(stratum[records]):
            (group, sampled), inside = searches[number], stratum[records] == number
            chances = _chances(result, values, group, sampled, given_first)
            marks = indicators(data.histories[records[inside]], data.removed[records[inside]])
            terms = log_terms(marks, chances, given_first)
            logs[:, inside] = sum(np.log(np.maximum(chance, 1e-300)) @ count.T for count, chance in terms)
            if not given_first:
                logs[:, inside] -= np.log(chances.seen)[:, None]
            if log_places:
                logs[:, inside] += log_places(values, group, records[inside])
        return logs

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        record = np.repeat(np.arange(len(data.counts)), data.counts)
        lost = data.counts @ indicators(data.histories, data.removed).removed
        loss = lost / np.maximum(data.counts @ data.histories, 1)
        histories = np.empty((len(result.pooled("phi")), len(record), data.occasions), np.int8)
        for number in np.unique(stratum):
            (group, sampled), own = searches[number], np.flatnonzero(stratum[record] == number)
            chances = _chances(result, result.pooled, group, sampled, given_first)
            first = data.histories.argmax(1)[record[own]] if given_first else None
            histories[:, own] = replicate_histories(rng, chances, len(own), first, loss)
        return {"observed": histories.sum(-1, dtype=np.int16), "history": histories}

    described = [data.histories, data.removed, *([data.places] if log_places else [])]
    firsts, kinds = distinct_rows(*described)
    return Pointwise(
        unit,
        fingerprint(*(values[firsts] for values in described), np.bincount(kinds, data.counts)),
        data.counts.astype(float),
        partial(log_probabilities, result.pooled),
        log_probabilities(lambda name: result.pooled(name).mean(0, keepdims=True), slice(None))[0],
        {"observed": data.histories.sum(1), "history": data.histories.astype(np.int8)},
        replicate,
        {"group": np.array(data.groups)[data._membership]} if data.group else {},
    )


def replicate_histories(
    rng: np.random.Generator, chances: Chances, animals: int, first: np.ndarray | None, loss: np.ndarray
) -> np.ndarray:
    """From chances of shape (draws, T) to histories (draws, animals, T), given that each animal was seen.

    `first`, if given, holds each animal's first capture. `loss` is the share of each occasion's captures not released.
    """
    draws, occasions = chances.capture.shape
    shape = (draws, animals)
    if first is None:
        reached = np.cumsum(chances.unmarked * chances.capture, axis=1)
        level = rng.random(shape) * reached[:, -1:]
        first = sum((level >= reached[:, t : t + 1] for t in range(occasions - 1)), np.zeros(shape, np.int16))
    histories, alive = np.zeros((*shape, occasions), np.int8), np.zeros(shape, bool)
    for t in range(occasions):
        caught = (first == t) | (alive & (rng.random(shape, np.float32) < chances.capture[:, t : t + 1]))
        histories[..., t] = caught
        staying = chances.survival[:, t : t + 1] * (1 - loss[t] * caught if loss[t] else 1)
        alive = (alive | caught) & (rng.random(shape, np.float32) < staying)
    return histories


def observed_m_array(data: Captures, records: slice | np.ndarray = slice(None)) -> np.ndarray:
    """Releases by occasion (rows), and by the occasion of their next capture or never (columns), (T, T + 1)."""
    counts, removed = data.counts[records], data.removed[records]
    record, occasion = np.nonzero(data.histories[records])
    again = np.append(np.diff(record) == 0, False)
    following = np.where(again, np.roll(occasion, -1), data.occasions)
    array = np.zeros((data.occasions, data.occasions + 1))
    np.add.at(array, (occasion, following), counts[record] * (again | ~removed[record]))
    return array


def m_array_check(result: Result, strata: Strata) -> dict[str, Any]:
    """The Freeman-Tukey distance of each group's m-array from its expectation, against that of replicates.

    They are simulated from the posterior's draws, or from the estimates of a classical method.
    """
    data, (searches, stratum), rng = result.data, strata, np.random.default_rng(result.run["seed"])
    occasions = data.occasions
    wanted = int(np.clip(2e7 / (len(searches) * occasions**2), 20, 500))
    chosen = evenly(result, wanted) if result.draws else np.zeros(wanted, int)

    def values(name: str) -> np.ndarray:
        return (result.pooled(name) if result.draws else result.estimates[name])[chosen]

    ahead = np.triu(np.ones((occasions, occasions), bool), 1)
    distances, mean = np.zeros((2, len(chosen))), np.zeros((occasions, occasions + 1))
    for group in range(max(len(data.groups), 1)):
        expected, replicate = np.zeros((2, len(chosen), occasions, occasions + 1))
        for number in (number for number, (own, _) in enumerate(searches) if own == group):
            chances = _chances(result, values, *searches[number])
            # Released at i and next caught at j: survive each interval between, and be missed until j.
            passing = np.where(ahead, (chances.survival * (1 - chances.capture))[:, None], 1.0).cumprod(-1)
            cells = ahead * chances.survival[..., None] * np.roll(passing, 1, -1) * chances.capture[:, None]
            cells = np.concatenate([cells, np.maximum(1 - cells.sum(-1, keepdims=True), 0.0)], axis=-1)
            releases = observed_m_array(data, stratum == number).sum(1)
            expected += releases[:, None] * cells
            replicate += rng.multinomial(releases.astype(np.int64), cells / cells.sum(-1, keepdims=True))
        for distance, array in zip(distances, (observed_m_array(data, data._membership == group), replicate)):
            distance += ((np.sqrt(array) - np.sqrt(expected)) ** 2).sum((1, 2))
        mean += expected.mean(0)
    as_far = distances[1] >= distances[0]
    return {
        "observed": distances[0],
        "replicated": distances[1],
        "expected": mean,
        "p": as_far.mean(),
        "tally": f"{as_far.sum()} of {len(as_far)} simulated data sets fit as badly",
    }
