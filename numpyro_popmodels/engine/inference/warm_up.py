"""What chains learn from each other between the windows of a warm-up, on NumPy's arrays or inside a program."""

from typing import NamedTuple

import numpy as np

from ..lazy import Array
from ..modelling.arrays import namespace
from ..results.mixing import median_of_sorted
from .mass_matrix import MassMatrix

# Shares of the warm-up after each of which the mass matrix is learnt anew; the rest tunes the step size alone.
WINDOWS = (0.03, 0.04, 0.08, 0.15, 0.45)
FIRST_STEP = 0.1
_STEP_TOLERANCE = 0.3  # how far a chain's step size may exceed the one it adapted to, on the log scale
_FIRST_RESTART = 2  # the window. Before it a chain may only be slow to arrive.
_FEWEST_TO_WEIGH = 8  # draws in a window, from which to judge a peak's mass


class State(NamedTuple):
    """Where some chains are, (chains, coordinates), with the mass matrix that they share and each one's step size."""

    positions: Array
    mass: MassMatrix
    step_sizes: Array

    @property
    def shortest_steps(self) -> np.ndarray:
        """Each chain's step along the narrowest coordinate."""
        scales = np.asarray(self.mass.scale)
        return np.asarray(self.step_sizes) * scales[scales > 0].min()

    def restarting(self, marked: Array, leader: Array | int) -> "State":
        """The state in which the marked chains have moved to where the leading chain is."""
        xp = namespace(self.positions)
        positions = xp.where(marked[:, None], self.positions[leader], self.positions)
        return State(positions, self.mass, xp.where(marked, self.step_sizes[leader], self.step_sizes))


class Run(NamedTuple):
    """What chains did. `stats` are those that `nuts.STATS` names, and `valid` says whether the density stayed finite.

    The first three are (chains, rows, ...), and the rest have a row for each chain.
    """

    positions: Array
    gradients: Array
    stats: Array
    last: Array
    tuning: Array
    valid: Array


def window_lengths(iterations: int) -> list[int]:
    """The iterations of each window, and then those that are left."""
    lengths = [round(share * iterations) for share in WINDOWS]
    return [*lengths, iterations - sum(lengths)]


def first_tuning(state: State) -> Array:
    """Each chain's `tuning`, to adapt afresh from its step size."""
    xp = namespace(state.positions)
    return xp.log(state.step_sizes)[:, None] * xp.asarray([1.0, 1.0, 0.0, 0.0, 1.0])


def adapted_steps(tuning: Array) -> Array:
    """Each chain's step size: the median of those that the chains have adapted to, unless its own is much smaller.

    The median is the less noisy, but a chain that sits on a narrower peak than the others would diverge with it.
    """
    xp, own = namespace(tuning), tuning[:, 1]
    return xp.exp(xp.minimum(median_of_sorted(xp.sort(own)), own + _STEP_TOLERANCE).clip(-30, 3))


def after_window(state: State, run: Run, filled: Array | int, window: Array | int) -> tuple[State, Array]:
    """Learn from the first `filled` rows of a run, and restart any chain whose peak holds a negligible probability.

    Also returns, for each chain, an upper bound on the log of its peak's mass over that of the heaviest peak if it was
    restarted, and otherwise 0.
    """
    xp, active = namespace(run.positions), state.mass.scale > 0
    rows = xp.arange(run.positions.shape[1])
    early, late = rows < filled // 2, (rows >= filled // 2) & (rows < filled)
    level = _mean(run.stats[..., :1], late)[:, 0]
    margin = 25 + 3 * xp.sqrt(active.sum())  # a mean log density varies with the root of the dimension

    least_volume, most_volume = _log_volume_bounds(run, late, active)
    least_mass = least_volume - level
    # A chain that is still climbing has yet to show its peak, so it is credited with climbing three times as far again.
    climb = xp.maximum(_mean(run.stats[..., :1], early)[:, 0] - level, 0.0)
    relative_mass = most_volume - level + 3 * climb - least_mass.max()
    restarted = (relative_mass < -margin) & (window >= _FIRST_RESTART) & (filled >= _FEWEST_TO_WEIGH)

    # Chains far below the highest in density would blur the mass matrix, so they go on without adding to it.
    teaching = ~restarted & (level <= xp.where(restarted, xp.inf, level).min() + margin)
    learnt = state.mass.refit(run.positions, run.gradients, teaching[:, None] & (rows >= filled // 5) & (rows < filled))
    mass = MassMatrix(*(xp.where(filled > 2, new, old) for new, old in zip(learnt, state.mass)))
    steps = xp.where(filled > 2, xp.maximum(state.step_sizes, 0.25), state.step_sizes)
    moved = State(state.positions, mass, steps).restarting(restarted, xp.argmax(least_mass))
    return moved, xp.where(restarted, relative_mass, 0.0)


def _log_volume_bounds(run: Run, used: Array, active: Array) -> tuple[Array, Array]:
    """Bounds on the log volume of each chain's peak, whose mass is that volume times its typical density.

    The log volume is the entropy, up to a constant. It is at most the sum of the logs of the coordinates' standard
    deviations, and at least minus that of their gradients' (Stam's inequality). A few draws can give the two widths of
    a coordinate in either order.
    """
    xp = namespace(run.positions)
    deviations = run.positions - _mean(run.positions, used)[:, None]
    by_draws = xp.log(xp.where(active, _mean(deviations**2, used), 1.0)) / 2
    by_gradients = -xp.log(xp.where(active, _mean(run.gradients**2, used), 1.0)) / 2
    return xp.minimum(by_draws, by_gradients).sum(1), xp.maximum(by_draws, by_gradients).sum(1)


def _mean(values: Array, used: Array) -> Array:
    """The mean of (chains, rows, columns) over the rows that are used."""
    return namespace(values).where(used[:, None], values, 0.0).sum(1) / used.sum()
