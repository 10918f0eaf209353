"""What maximum likelihood needs to know of a capture model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...engine.inference.maximum import maximise
from ...engine.record import Job
from ...engine.results.result import Estimates
from ..common.blank_factor import uncounted_shares
from ..common.scoring import observations
from ..data import Captures, distinct_rows

_FEW_HISTORIES = 8


def maximum_likelihood(of_what: str, closed: bool = False, with_places: bool = False) -> Callable[[Job], Estimates]:
    """A capture model's maximum likelihood method. `of_what` names the likelihood, since only like ones compare."""
    return partial(maximise, describe=partial(_facts, of_what, closed=closed, with_places=with_places), probe=_probe)


def _facts(of_what: str, job: Job, closed: bool = False, with_places: bool = False) -> dict[str, Any]:
    """What tells whether two maximised likelihoods compare, and the sample size for AICc.

    As in MARK, that is the number of releases, or in a closed population the animals seen times the occasions.
    """
    data, structure = job.data, job.binding.setup.structure
    released = data.counts @ (data.histories[:, :-1].sum(1) - (data.removed & ~data.histories[:, -1]))
    if structure["conditional"]:
        of_what += ", given capture"
    elif data.group and "N" in job.binding.axes:
        of_what += f", with an N for each {data.group}"
    return uncounted_shares(job) | {
        "likelihood": of_what,
        "observations": observations(data, data.places if with_places else None),
        "sample_size": data.animals * int((~data.unsampled.all(0)).sum()) if closed else int(released),
    }


def _probe(job: Job) -> Captures:
    """If the histories are very few, as when no animal is ever missed, add those that lack one of their captures."""
    data: Captures = job.data
    if len(distinct_rows(data.histories)[0]) > _FEW_HISTORIES:
        return data
    optional = data.histories & ~data.removed[:, None] & (data.histories.sum(1, keepdims=True) > 1)
    if "N" not in job.binding.axes:  # the likelihood is given the first
        optional &= data.histories.cumsum(1) > 1
    record, occasion = np.nonzero(optional)
    rows = np.append(np.arange(len(data.counts)), record)
    histories = data.histories[rows]
    histories[len(data.counts) + np.arange(len(record)), occasion] = False
    return replace(
        data,
        histories=histories,
        counts=data.counts[rows],
        removed=data.removed[rows],
        unsampled=data.unsampled[rows],
        names=tuple(data.names[row] for row in rows),
        attributes={name: (labels, codes[rows]) for name, (labels, codes) in data.attributes.items()},
        traits={name: values[rows] for name, values in data.traits.items()},
        places=None if data.places is None else np.where(histories, data.places[rows], -1),
        positions=None,
    )
