"""The directions in which parameters can move together without changing the probability of any of the data.

They are the null space of the derivatives of each unit's log-probability (Catchpole and Morgan 1997). That is taken at
an arbitrary point, and not at the maximum, where an estimate on a bound would pass for one that is confounded.
"""

from collections.abc import Mapping

import numpy as np

from ..record import Job
from ..results.result import Result

STATISTICS = "_statistics"  # a model reports here whatever else its likelihood depends on, beyond its units
_STEP, _RANK, _BLOCK = 1e-5, 1e-6, 2000


def confounded_directions(job: Job, values: Mapping[str, np.ndarray], slopes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Orthonormal rows, given the quantities at a point and their slopes, each (coordinates, ...)."""
    assert job.record.pointwise is not None
    draws = {name: (values[name] + _STEP * np.concatenate([each, -each]))[None] for name, each in slopes.items()}
    nearby = Result(job.record.name, job.method, job.data, job.options, {}, {}, job.binding.axes, {}, draws)
    pointwise, count = job.record.pointwise(nearby), len(next(iter(slopes.values())))
    root = np.vstack([np.zeros((count, count)), slopes.get(STATISTICS, np.zeros((count, 0))).reshape(count, -1).T])
    for first in range(0, len(pointwise.counts), _BLOCK):
        logs = pointwise.at_draws(slice(first, first + _BLOCK))
        root = np.asarray(np.linalg.qr(np.vstack([root, (logs[:count] - logs[count:]).T / (2 * _STEP)]), mode="r"))
    _, lengths, directions = np.linalg.svd(np.nan_to_num(root))
    return directions[lengths <= _RANK * max(lengths.max(), 1.0)]
