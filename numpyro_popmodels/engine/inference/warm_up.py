"""What chains learn from each other between the windows of a warm-up, on NumPy's arrays or inside a program."""

from typing import NamedTuple

from ..lazy import Array
from ..modelling.arrays import namespace
from ..results.mixing import median_of_sorted
from .mass_matrix import MassMatrix

# Shares of the warm-up after each of which the mass matrix is learnt anew; the rest tunes the step size alone.
WINDOWS = (0.03, 0.04, 0.08, 0.15, 0.45)
FIRST_STEP = 0.1


class State(NamedTuple):
    """Where some chains are, (chains, coordinates), with the mass matrix and the step size that they share."""

    positions: Array
    mass: MassMatrix
    step_size: Array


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
    """Each chain's `tuning`, to adapt afresh from the shared step size."""
    xp = namespace(state.positions)
    return xp.log(state.step_size) * xp.asarray([[1.0, 1.0, 0.0, 0.0, 1.0]] * len(state.positions))


def shared_step(tuning: Array) -> Array:
    """The median of the step sizes that the chains have adapted to."""
    xp = namespace(tuning)
    return xp.exp(median_of_sorted(xp.sort(tuning[:, 1])).clip(-30, 3))


def after_window(state: State, run: Run, filled: Array | int, window: Array | int) -> State:
    """Learn from the first `filled` rows of a run, less any chain whose density is negligible beside another's."""
    xp = namespace(run.positions)
    rows = xp.arange(run.positions.shape[1])
    late = (rows >= filled // 2) & (rows < filled)
    level = xp.where(late, run.stats[..., 0], 0.0).sum(1) / late.sum()
    kept = level <= level.min() + 25 + 3 * xp.sqrt((state.mass.scale > 0).sum())
    # At first a chain may only be slow to arrive, and restarting it would hide a second mode.
    restarted = ~kept & (window >= 2) & (filled > 0)
    positions = xp.where(restarted[:, None], state.positions[level.argmin()], state.positions)
    learnt = state.mass.refit(run.positions, run.gradients, kept[:, None] & (rows >= filled // 5) & (rows < filled))
    mass = MassMatrix(*(xp.where(filled > 2, new, old) for new, old in zip(learnt, state.mass)))
    return State(positions, mass, xp.where(filled > 2, xp.maximum(state.step_size, 0.05), state.step_size))
