"""Chains that have fallen into a spike of the density, as when a model fits its data exactly and a scale runs to zero.

No further attempt can succeed then, so the sampler stops, and says why.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import listing
from ..spec.parameters import Axis, row_names
from .convergence import Verdict

_TINY_STEP = 1e-9  # in the sampler's coordinates, which are mostly logs and logits
_CUT_SHORT = 0.9  # the share of a chain's trajectories that diverge, or reach the greatest depth
_VANISHED = 1e-7


class Spike(NamedTuple):
    """The step size of the chain that is deepest in a spike, and the elements that are all but zero there."""

    step_size: float
    vanished: list[tuple[str, int]]

    def advice(self, axes: Mapping[str, tuple[Axis, ...]]) -> str:
        """Say why the fit has not converged, and what to try."""
        names = [row_names(name, axes[name])[place] for name, place in self.vanished]
        where = f", where {listing(names, 4)} {'is' if len(names) == 1 else 'are'} all but zero" if names else ""
        return (
            "The fit has not converged; do not use its estimates. The sampler stopped early, since the chains fell "
            f"into a spike of the density{where}, and its step shrank to {self.step_size:.0e}. That happens when the "
            "model can fit the data exactly, as it can counts that never change. Check the data; or give each standard "
            "deviation a prior that keeps it away from zero, such as a LogNormal."
        )


def find_spike(
    values: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    verdict: Verdict,
    step_sizes: np.ndarray,
    max_tree_depth: int,
) -> Spike | None:
    """The spike, if the chains have not mixed and the one with the highest density can hardly move.

    Each of the `step_sizes` is a chain's, along the coordinate in which it is shortest.
    """
    chain = int(stats["potential_energy"].mean(1).argmin())
    is_cut_short = (stats["n_steps"][chain] >= 2**max_tree_depth - 1) | (stats["diverging"][chain] > 0)
    if verdict.mixed or is_cut_short.mean() < _CUT_SHORT or step_sizes[chain] > _TINY_STEP:
        return None
    last = {name: values[name][chain, -1].ravel() for name, _ in verdict.elements}
    vanished = [(name, place) for name, place in verdict.elements if 0 < last[name][place] < _VANISHED]
    return Spike(float(step_sizes[chain]), vanished)
