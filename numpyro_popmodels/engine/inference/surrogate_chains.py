"""Chains on a costly posterior, which build their trajectories on a surrogate for as long as it stays true."""

from typing import Any

import numpy as np

from ..lazy import jax
from ..runtime.driver import Task
from ..runtime.programs import Call
from ..spec.settings import Settings
from . import surrogate
from .chains import Chains, Draws, named
from .surrogate import Surrogate
from .target import Posterior, coordinates_of
from .warm_up import Run

_MOST_COORDINATES = 16
_FEWEST_DRAWS = 40  # of all chains in one run, to fit a surrogate to. The first window of a warm-up is shorter.
_MOST_TRIES = 6


def suited_chains(posterior: Posterior, parameterisation: str, settings: Settings, *others: Any) -> Chains:
    """Chains with a surrogate if the density is costly and has few coordinates, and otherwise plain ones."""
    is_small = coordinates_of(posterior.sites)[0].sum() <= _MOST_COORDINATES
    suits = is_small and posterior.density(parameterisation).both and settings.sampler != "numpyro"
    return (SurrogateChains if suits else Chains)(posterior, parameterisation, settings, *others)


class SurrogateChains(Chains):
    """After each run on the true density they fit a surrogate to it, and use that until it errs."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._surrogate: Surrogate | None = None
        self._tries = 0
        self._values: list[dict[str, np.ndarray]] | None = None  # of each chain's latest block, if by surrogate

    def run(self, iterations: int, accept: float = 0.0) -> Task[Run]:
        state, gradients = self.state, self.gradients
        if self._surrogate:
            run = yield from super().run(iterations, accept)
            self.gradients = gradients
            if not named(run.stats)["diverging"].any():
                return run
            self.state, self._surrogate, self._values = state, None, None
            self.tick(-iterations)
        run = yield from super().run(iterations, accept)
        # A step that is being tuned may diverge anywhere. Other divergences are for the verdict to count.
        if not accept and named(run.stats)["diverging"].any():
            self._tries = _MOST_TRIES
        if self._tries < _MOST_TRIES and iterations * len(run.last) >= _FEWEST_DRAWS:
            self._surrogate, self._tries = surrogate.fitted_to(run, self.starts.active), self._tries + 1
        return run

    def _needed_next(self, advance: Call) -> Call:
        return self._through(Surrogate.blank(self.starts.active), advance)

    def _advanced(self, calls: list[Call]) -> Task[list[Run]]:
        if not self._surrogate:
            return (yield calls)
        found = yield [self._through(self._surrogate, call) for call in calls]
        self._values = [values for _, values in found]
        return [run for run, _ in found]

    def _derived(self, run: Run) -> Task[list[Draws]]:
        if self._values is None:
            return (yield from super()._derived(run))
        self.drew_by_surrogate, length = True, run.positions.shape[1]
        return [{"values": jax.tree.map(lambda leaf: leaf[0, :length], values)} for values in self._values]

    def _through(self, stand_in: Surrogate, advance: Call) -> Call:
        """A call that advances a chain, made to build its trajectories on a surrogate."""
        assert self.density.both
        kernel = self._kernel(self.posterior.rows)._replace(potential=self.density.both)
        return Call(surrogate.in_turn, kernel, (*advance.args, stand_in))
