"""Tests of what a fit expected of each animal, given its history so far.

Outcomes less their forecasts are uncorrelated whatever the model, so one score test and one Pearson statistic serve
every formula. Forecasts made from the same data err towards passing.
"""

from typing import NamedTuple

import numpy as np

from ...tables.kinds import row_kinds

_LEAST_VARIANCE = 3.0  # under which a score is too far from normal to test
_LEAST_EXPECTED = 2.0


class Trials(NamedTuple):
    """R kinds of trial, each with O outcomes.

    Attributes:
        outcomes: (R, O), which happened, and `chances` what was forecast. They need not cover every case.
        counts: (R,), how many animals.
    """

    outcomes: np.ndarray
    chances: np.ndarray
    counts: np.ndarray


def classes_of(*keys: np.ndarray) -> np.ndarray:
    """Number the combinations of some labels."""
    return row_kinds(keys, len(keys[0])) if len(keys[0]) else np.zeros(0, int)


def _sums(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(classes, column) for column in values.T], 1)


def score(trials: Trials, covariate: np.ndarray, within: np.ndarray | None = None) -> float | None:
    """The z statistic for an effect of a covariate, (R, O), on the outcomes, `within` classes. None if data are few."""
    outcomes, chances, counts = trials._replace(chances=np.clip(trials.chances, 0.0, 1.0))
    if not len(counts):
        return None
    covariate = np.broadcast_to(covariate, chances.shape).astype(float)
    if within is not None:
        weights = counts[:, None] * chances * (1 - chances)
        covariate = covariate - (_sums(weights * covariate, within) / np.maximum(_sums(weights, within), 1e-12))[within]
    variance = counts @ ((covariate**2 * chances).sum(1) - (covariate * chances).sum(1) ** 2)
    if variance < _LEAST_VARIANCE:
        return None
    return float(counts @ (covariate * (outcomes - chances)).sum(1) / np.sqrt(variance))


def pearson(trials: Trials, classes: np.ndarray) -> tuple[float, int]:
    """Chi-squared and its cells, over the outcomes in each class and the lack of any. Rare outcomes are pooled."""
    if not len(classes):
        return 0.0, 0
    observed, expected = (
        _sums(trials.counts[:, None] * np.column_stack([each, 1 - each.sum(1)]), classes) for each in trials[:2]
    )
    rare = expected < _LEAST_EXPECTED
    # If the rare ones are too few even together, they join the commonest.
    short = (expected * rare).sum(1) < _LEAST_EXPECTED
    rare |= short[:, None] & (np.arange(expected.shape[1]) == expected.argmax(1)[:, None])
    observed, expected = (np.column_stack([each * ~rare, (each * rare).sum(1)]) for each in (observed, expected))
    kept = expected > 1e-9
    return float(((observed - expected)[kept] ** 2 / expected[kept]).sum()), int(kept.sum() - kept.any(1).sum())
