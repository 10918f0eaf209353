"""Whether the answer would move under other priors, found by reweighting the draws, with no refit.

A parameter is put on the scale z on which its prior is standard normal. The other priors are that normal moved down or
up by one standard deviation, or widened by raising it to a power (Kallioinen et al. 2023). Moving it matters because a
flat prior is the same at any power. A number of animals is tried under priors flatter and steeper by a factor of N.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import listing
from ..lazy import special
from ..results.result import Result, evenly
from ..results.wording import rounded
from ..spec.choices import without_power
from ..spec.moved_priors import is_flat_count, is_vague_count
from ..spec.parameters import selected
from ..spec.priors import Prior
from .advice import given_names
from .evidence import Check

_MOST_DRAWS, _FEWEST_DRAWS = 2000, 200
_MOST_ELEMENTS = 30  # of the headlines
_POWER = 0.6
# A median has moved if it shifts by both of these: a share of its posterior spread, and a share of its value.
_OF_SPREAD, OF_VALUE = 0.5, 0.1
_ADVICE = "If you know more of {0}, say so with --prior {0}=DISTRIBUTION."
_OWN_PRIOR = "The prior for {0} is your own: say where it comes from, and report that range."


class Yardstick(NamedTuple):
    """How far an estimate must move for that to count.

    Attributes:
        below: The standard deviation on the lower side of the `centre`, and `above` that on the upper.
        margin: The change that matters, if that is not a tenth of the centre.
    """

    centre: float
    below: float
    above: float
    margin: float | None = None

    @classmethod
    def of(cls, draws: np.ndarray, margin: float | None = None) -> "Yardstick":
        """The yardstick of a posterior median."""
        low, centre, high = np.sort(draws)[(np.array([0.16, 0.5, 0.84]) * len(draws)).astype(int)]
        return cls(centre, centre - low, high - centre, margin)

    def in_spreads(self, others: np.ndarray | float) -> np.ndarray:
        """How many standard deviations some other estimates lie from the centre."""
        spreads = np.where(others > self.centre, self.above, self.below)
        return np.abs(others - self.centre) / np.maximum(spreads, 1e-300)

    def has_moved(self, others: np.ndarray | float) -> np.ndarray:
        """Whether each of some other estimates lies far enough from the centre, by both measures."""
        margin = OF_VALUE * abs(self.centre) if self.margin is None else self.margin
        return (self.in_spreads(others) > _OF_SPREAD) & (np.abs(others - self.centre) > margin)


def prior_check(
    result: Result, headlines: Sequence[str], margins: Mapping[str, float], advice: Mapping[str, str]
) -> list[Check]:
    """Name the priors that move a headline, and give the range that it takes under others."""
    if not result.stats or result.draw_count < _FEWEST_DRAWS or not headlines:
        return []
    chosen = evenly(result, _MOST_DRAWS)
    others = list(_other_priors(result, chosen))
    columns = list(result.columns(headlines).items())[:_MOST_ELEMENTS]
    if not others or not columns:
        return []
    logs = np.array([log_weights for _, log_weights in others])
    weights = np.exp(logs - logs.max(1, keepdims=True))
    influence: dict[str, float] = {}
    moved: list[tuple[float, str]] = []
    for row, chains in columns:
        draws = chains.ravel()[chosen].astype(float)
        if not (np.isfinite(draws).all() and np.ptp(draws)):
            continue
        medians, yardstick = _medians(draws, weights), Yardstick.of(draws, margins.get(row))
        centre, spreads, large = yardstick.centre, yardstick.in_spreads(medians), yardstick.has_moved(medians)
        for place in np.flatnonzero(large):
            influence[others[place][0]] = max(influence.get(others[place][0], 0.0), spreads[place])
        if large.any():
            low, high = min(medians.min(), centre), max(medians.max(), centre)
            moved.append((spreads.max(), f"{row} from {rounded(low)} to {rounded(high)}"))
    if not moved:
        rows = listing((row for row, _ in columns), 4)
        return [Check("prior", "prior-sensitivity", True, f"Other reasonable priors make little difference to {rows}.")]
    names = sorted(influence, key=influence.__getitem__, reverse=True)
    ranges = listing([words for _, words in moved] if len(moved) <= 4 else [w for _, w in sorted(moved)[::-1]], 4)
    own = given_names(result)
    remedies = " ".join(
        _OWN_PRIOR.format(name) if name in own else advice.get(name, _ADVICE.format(name)) for name in names[:3]
    )
    message = (
        f"The answer rests on the prior{'s' if len(names) > 1 else ''} for {listing(names)}. Other reasonable ones "
        f"would put the median of {ranges}. {remedies}"
    )
    return [Check("prior", "prior-sensitivity", False, message, doubts=tuple(names))]


def _medians(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The median of some draws under each row of weights."""
    order = np.argsort(draws)
    reached = np.cumsum(weights[:, order], axis=1)
    return draws[order][(reached < reached[:, -1:] / 2).sum(1)]


def _other_priors(result: Result, chosen: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each other prior, as its parameter's name and the log of its weight for each draw."""
    for name, prior, elements in _priors_by_element(result):
        draws = result.pooled(name)[chosen]
        if is_vague_count(prior):
            log_n = np.log(np.maximum(draws[:, elements], 1.0)).sum(1)
            yield name, -log_n if is_flat_count(prior) else log_n
        elif prior.is_continuous:
            levels = np.clip(prior.cdf(draws)[:, elements], 1e-12, 1 - 1e-12)
            z = special.ndtri(levels)
            together = z.sum(1) / np.sqrt(z.shape[1])
            yield name, -together
            yield name, together
            yield name, (1 - _POWER) * (z**2).sum(1) / np.sqrt(z.shape[1]) / 2


def _priors_by_element(result: Result) -> Iterator[tuple[str, Prior, np.ndarray]]:
    """Each prior with the free elements that it covers. A later prior is the more particular, and takes precedence."""
    taken: dict[str, np.ndarray] = {}
    for key, prior in reversed(result.priors.items()):
        row = without_power(key)
        name = row.partition("[")[0]
        if name not in result.draws:
            continue
        elements = selected(name, result.axes[name], row) & ~taken.get(name, np.False_)
        taken[name] = elements | taken.get(name, np.False_)
        if (elements := elements & result.sampled.get(name, False)).any():
            yield name, prior, elements
