"""Score a finished capture fit against its data: each animal's likelihood, and the m-array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine.criteria import Pointwise
from ..engine.data import fingerprint
from ..engine.parameters import capacity
from ..engine.result import Result
from . import quadrature
from .data import Captures, distinct_rows
from .layout import sampled_groups
from .likelihood import Chances, history_chances, log_terms, vital_rates
from .movement import lagrange_weights
from .regional_layout import home_regions, visit_patterns
from .replicates import replicate_histories
from .spatial_layout import tabulated
from .totals import indicators

Values = Callable[[str], np.ndarray]  # a parameter's draws, (draws, ...)


def strata_of(result: Result) -> tuple[list[tuple[int, np.ndarray]], np.ndarray]:
    """Return each stratum's group and occasions searched, and each record's stratum."""
    data = result.data
    if "omega" not in result.axes:
        sampled = sampled_groups(data) & (True if data.visits is None else data.visits.any(0))
        return list(enumerate(sampled)), data._membership
    patterns, pattern = visit_patterns(data)
    pairs = np.stack([data._membership, pattern[home_regions(data)]], axis=1)
    distinct, stratum = np.unique(pairs, axis=0, return_inverse=True)
    return [(group, patterns[index]) for group, index in distinct], stratum.ravel()


def _of_group(result: Result, values: Values, name: str, group: int) -> np.ndarray:
    return values(name)[:, group] if name in result.options["separate"] else values(name)


def _chances(result: Result, values: Values, group: int, sampled: np.ndarray) -> Chances:
    phi, p = (_of_group(result, values, name, group) for name in ("phi", "p"))
    entry = _of_group(result, values, "entry", group) if "entry" in result.axes else np.zeros(1)
    by_time = (result.options["phi"] == "time", result.options["p"] == "time")
    return history_chances(entry, *vital_rates(phi, p, np.append(result.data.intervals, 0.0), sampled, by_time))


def _log_places(result: Result, values: Values, group: int, records: np.ndarray) -> np.ndarray:
    data = result.data
    table, _, tally = tabulated(data, capacity(quadrature.rows_needed(data.edges)), True)
    sigma, pi = (_of_group(result, values, name, group) for name in ("sigma", "pi"))
    place = (np.log(sigma) - table.start) / quadrature.STEP
    firsts = np.floor(place).astype(int) - (quadrature.ORDER // 2 - 1)
    logs, tally = np.empty((len(sigma), len(records))), tally[records]
    for first in np.unique(firsts):
        draws, rows = firsts == first, slice(first, first + quadrature.ORDER)
        weights = np.stack(lagrange_weights(place[draws] - first), axis=1)
        mixed = np.einsum("di,ikd->dk", weights, table.profile[rows][:, tally] @ pi[draws].T)
        logs[draws] = weights @ table.level[rows][:, tally] + np.log(np.maximum(mixed, 1e-30))
    return logs


def pointwise(result: Result) -> Pointwise:
    """The log-probability of each distinct record, given that the animal was seen, or given its first capture."""
    data, (strata, stratum) = result.data, strata_of(result)
    given_first, spatial = "entry" not in result.axes, "pi" in result.axes

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        records = np.arange(len(data.counts))[part]
        logs = np.empty((len(values("phi")), len(records)))
        for number in np.unique(stratum[records]):
            inside, chances = stratum[records] == number, _chances(result, values, *strata[number])
            marks = indicators(data.histories[records[inside]], data.removed[records[inside]])
            terms = log_terms(marks, chances, given_first)
            logs[:, inside] = sum(np.log(np.maximum(chance, 1e-300)) @ count.T for count, chance in terms)
            if not given_first:
                logs[:, inside] -= np.log(chances.seen)[:, None]
            if spatial:
                logs[:, inside] += _log_places(result, values, strata[number][0], records[inside])
        return logs

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        record = np.repeat(np.arange(len(data.counts)), data.counts)
        lost = data.counts @ indicators(data.histories, data.removed).removed
        loss = lost / np.maximum(data.counts @ data.histories, 1)
        histories = np.empty((len(result.pooled("phi")), len(record), data.occasions), np.int8)
        for number in np.unique(stratum):
            own, chances = np.flatnonzero(stratum[record] == number), _chances(result, result.pooled, *strata[number])
            first = data.histories.argmax(1)[record[own]] if given_first else None
            histories[:, own] = replicate_histories(rng, chances, len(own), first, loss)
        return {"observed": histories.sum(-1, dtype=np.int16), "history": histories}

    unit = "an animal's history given " + ("its first capture" if given_first else "that it was seen")
    unit += ", with its places" if spatial else " in its region" if "omega" in result.axes else ""
    described = [data.histories, data.removed, *([data.places] if spatial else [])]
    firsts, kinds = distinct_rows(*described)
    return Pointwise(
        unit,
        fingerprint(*(values[firsts] for values in described), np.bincount(kinds, data.counts)),
        data.counts.astype(float),
        lambda part: log_probabilities(result.pooled, part),
        log_probabilities(lambda name: result.pooled(name).mean(0, keepdims=True), slice(None))[0],
        {"observed": data.histories.sum(1), "history": data.histories.astype(np.int8)},
        replicate,
        {"group": np.array(data.groups)[data._membership]} if data.group else {},
    )


def observed_m_array(data: Captures, records: Any = slice(None)) -> np.ndarray:
    """Releases by occasion (rows), and by the occasion of their next capture or never (columns), (T, T + 1)."""
    counts, removed = data.counts[records], data.removed[records]
    record, occasion = np.nonzero(data.histories[records])
    again = np.append(np.diff(record) == 0, False)
    following = np.where(again, np.roll(occasion, -1), data.occasions)
    array = np.zeros((data.occasions, data.occasions + 1))
    np.add.at(array, (occasion, following), counts[record] * (again | ~removed[record]))
    return array


def m_array_check(result: Result) -> dict[str, Any]:
    """A posterior predictive check: the Freeman-Tukey distance of each group's m-array from its expectation."""
    data, (strata, stratum), rng = result.data, strata_of(result), np.random.default_rng(result.run["seed"])
    occasions, total = data.occasions, len(result.pooled("phi"))
    wanted = int(np.clip(2e7 / (len(strata) * occasions**2), 20, 500))
    chosen = np.linspace(0, total - 1, min(wanted, total)).astype(int)
    ahead = np.triu(np.ones((occasions, occasions), bool), 1)
    distances, mean = np.zeros((2, len(chosen))), np.zeros((occasions, occasions + 1))
    for group in range(max(len(data.groups), 1)):
        expected, replicate = np.zeros((2, len(chosen), occasions, occasions + 1))
        for number in (number for number, (own, _) in enumerate(strata) if own == group):
            chances = _chances(result, lambda name: result.pooled(name)[chosen], *strata[number])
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
