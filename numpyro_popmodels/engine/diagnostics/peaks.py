"""Tell chains that sit on different peaks of a posterior from chains that merely mix slowly, and weigh the peaks.

A peak is judged by its mass, the probability that it holds. That is its typical density times its volume, so a low and
wide peak can outweigh a high and narrow one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import listing
from ..results.wording import per_cent, rounded
from ..spec.parameters import Axis, row_names
from .convergence import MAX_DIVERGENT, Verdict

APART, _FEWEST_DRAWS, _MOST_TRIED = 1.2, 100, 10
_SETTLED = 0.9  # the autocorrelation under which a chain has explored its own peak
_STRAYING = 0.2  # the share of a chain's later draws that shows it to have been somewhere

Element = tuple[str, int]  # a quantity, and a flat index into it


class Restart(NamedTuple):
    """A chain, numbered from 1, that was taken off a peak in "warm-up" or after "sampling".

    `log_relative_mass` is the log of that peak's estimated mass over the heaviest peak's.
    """

    chain: int
    stage: str
    log_relative_mass: float


@dataclass(frozen=True)
class Masses:
    """The log mass of the peak that each chain is on, less the greatest, in a posterior of so many `dimensions`."""

    logs: np.ndarray
    dimensions: int

    @property
    def negligible(self) -> np.ndarray:
        """Which chains' peaks hold under a thousandth of the heaviest's mass, allowing for the estimates' error."""
        return self.logs < -(np.log(1000) + np.sqrt(self.dimensions))

    def restart(self, chain: int) -> Restart:
        """The record of giving up a chain, numbered from 0, after its draws."""
        return Restart(chain + 1, "sampling", float(self.logs[chain]))


@dataclass(frozen=True)
class Peaks:
    """Chains that lie apart on one element: for each peak its chains, numbered from 0, and the element's median."""

    element: Element
    chains: list[np.ndarray]
    medians: list[float]

    def negligible(self, masses: Masses) -> np.ndarray:
        """Mark the chains of every peak that holds next to none of the posterior."""
        marked = np.zeros(len(masses.logs), bool)
        for chains in self.chains:
            marked[chains] = masses.negligible[chains].all()
        return marked

    def are_rivals(self, masses: Masses) -> bool:
        """Whether more than one peak matters, so that chains started afresh could only hide one."""
        return sum(not masses.negligible[chains].all() for chains in self.chains) > 1

    def advice(self, masses: Masses, axes: Mapping[str, tuple[Axis, ...]]) -> str:
        """Where the chains are, how much each peak holds, and what to do."""
        weights = np.array([np.exp(masses.logs[chains]).mean() for chains in self.chains])
        places = (
            f"{rounded(self.medians[peak])} in {_chains(self.chains[peak])}, a peak that holds "
            f"{_rough_share(weights[peak] / weights.sum())}"
            for peak in np.argsort(-weights)
        )
        return (
            "The fit has not converged; do not use its estimates. The chains sit on different peaks of the posterior: "
            f"{_row(self.element, axes)} is about {'; and '.join(places)}. Those shares of the probability are "
            "estimates, from each peak's height and width. Longer chains will not join the peaks. Rule one out with a "
            "--prior that you can defend, or simplify the model."
        )


@dataclass(frozen=True)
class Stray:
    """A chain, numbered from 0, that went where the kept draws never go: to about `median` on one element."""

    chain: int
    element: Element
    median: float

    def advice(self, kept: Mapping[str, np.ndarray], axes: Mapping[str, tuple[Axis, ...]]) -> str:
        """What the chain found, and what to do."""
        name, index = self.element
        draws = kept[name].reshape(*kept[name].shape[:2], -1)[..., index]
        return (
            "The fit has not converged; do not use its estimates. The posterior seems to have a peak that these draws "
            f"miss: they put {_row(self.element, axes)} at about {rounded(float(np.median(draws)))}, but a chain of "
            f"another attempt stayed at about {rounded(self.median)}, where they never go. Look again with more "
            "--chains, rule one peak out with a --prior that you can defend, or simplify the model."
        )


def find_peaks(values: Mapping[str, np.ndarray], verdict: Verdict) -> Peaks | None:
    """The peaks, if on some element each chain has settled, and some have no values in common."""
    shape = next(iter(values.values())).shape[:2]
    if verdict.r_hat < APART or verdict.divergent_share >= MAX_DIVERGENT or shape[1] < _FEWEST_DRAWS:
        return None
    for place in np.argsort(-verdict.measures[2])[:_MOST_TRIED]:
        name, index = verdict.elements[place]
        draws = values[name].reshape(*shape, -1)[..., index].astype(float)
        centred = draws - draws.mean(1, keepdims=True)
        if not ((centred[:, 1:] * centred[:, :-1]).sum(1) < _SETTLED * (centred**2).sum(1)).all():
            continue
        order = np.argsort(np.median(draws, 1))
        low, high = np.quantile(draws[order], [0.02, 0.98], axis=1)
        groups = np.split(order, np.flatnonzero(np.maximum.accumulate(high)[:-1] < low[1:]) + 1)
        if len(groups) > 1:
            return Peaks((name, index), list(map(np.sort, groups)), [float(np.median(draws[each])) for each in groups])
    return None


def find_strays(
    discarded: Mapping[str, np.ndarray], kept: Mapping[str, np.ndarray], judged: Mapping[str, Any]
) -> list[Stray]:
    """The chains of a discarded attempt that spent long over a standard deviation beyond all the kept draws."""
    found: dict[int, Stray] = {}
    for name, marked in judged.items():
        indices = np.flatnonzero(np.broadcast_to(marked, kept[name].shape[2:]))
        if not len(indices):
            continue
        ours, theirs = (each[name].reshape(*each[name].shape[:2], -1)[..., indices] for each in (kept, discarded))
        later, margin = theirs[:, theirs.shape[1] // 2 :], ours.std((0, 1))
        beyond = (later < ours.min((0, 1)) - margin) | (later > ours.max((0, 1)) + margin)
        shares = beyond.mean(1)
        for chain in np.flatnonzero(shares.max(1) >= _STRAYING).tolist():
            column = shares[chain].argmax()
            median = float(np.median(later[chain, beyond[chain, :, column], column]))
            found.setdefault(chain, Stray(chain, (name, int(indices[column])), median))
    return list(found.values())


def _row(element: Element, axes: Mapping[str, tuple[Axis, ...]]) -> str:
    return row_names(element[0], axes[element[0]])[element[1]]


def _chains(chains: np.ndarray) -> str:
    return f"chain{'s' * (len(chains) > 1)} {listing(chains + 1)}"


def _rough_share(share: float) -> str:
    return f"roughly {per_cent(share)}" if 0.005 <= share < 0.995 else per_cent(share)
