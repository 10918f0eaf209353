"""The No-U-Turn sampler (Hoffman and Gelman 2014), cut into steps of one leapfrog.

It is the multinomial form, with trees built leaf by leaf (Betancourt 2017; Phan, Pradhan and Jankowiak 2019), as
NumPyro's is. NumPyro's runs a whole tree at once, so in a batch every chain waits for the deepest. Here an iteration is

    begin, then (turn, then leap until the branch is whole, then graft) until the tree has ended, then finish

`transition` nests those loops, and `kernels.in_lanes` lets each chain of a batch take whichever step is its next.

A stretch of only two points is never taken to have turned. The rule treats all stretches alike, so the posterior is
the same; but with one or two parameters, half of all trajectories would otherwise end after a single leapfrog.

Momenta have unit mass, and a move x of unit mass is scale × (basis @ x): see `MassMatrix`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..lazy import Array, JaxArray, jax, jnp
from ..modelling.arrays import either
from .mass_matrix import MassMatrix
from .splitmix import bits, normals, uniform

ValueAndGradient = Callable[[Array], tuple[Array, Array]]  # from a position to the potential and its gradient

STATS = ("potential_energy", "energy", "acceptance_rate", "n_steps", "diverging")
_UNEVALUATED = 1e30
_DIVERGENCE = 1000.0  # the rise in energy that counts as one
_GREATEST_FALL = 600.0  # in energy. A greater one, on the way in from a poor start, would overflow its weight.


class Point(NamedTuple):
    """A place that a chain may move to. `force` is the gradient at unit mass."""

    position: Array
    gradient: Array
    force: Array
    potential: Array
    energy: Array


class End(NamedTuple):
    """One end of a trajectory."""

    position: Array
    momentum: Array
    force: Array


class Chain(NamedTuple):
    """A chain between iterations. Iteration -1 only evaluates its start, which spares a second copy of the gradient.

    `tuning` is the log step size, its average, the average shortfall in acceptance, their count, and the first.
    """

    point: Point
    tuning: Array
    seed: Array
    iteration: Array

    @property
    def is_valid(self) -> Array:
        return jnp.abs(self.point.potential) < _UNEVALUATED


class Transition(NamedTuple):
    """The outcome of one iteration: the next point, and the mean acceptance rate over its leapfrog steps."""

    point: Point
    acceptance_rate: Array
    steps: Array
    diverged: Array


class Tree(NamedTuple):
    """A trajectory that doubles by growing a branch from its `tip`. The signed `step` says which way in time.

    Attributes:
        chosen: The draw so far, from leaves of total `weight`; `candidate` and `branch_weight` are the branch's.
        size: The leaves before the branch, which is whole when it has as many `leaves` of its own.
        total: The sum of all momenta.
        marks: For each unfinished stretch of the branch, its first momentum, and `total` half-way through that leaf.
    """

    tip: End
    root: End
    step: Array
    seed: Array
    first_energy: Array
    chosen: Point
    candidate: Point
    weight: Array
    branch_weight: Array
    size: Array
    leaves: Array
    total: Array
    marks: tuple[Array, Array]
    acceptance: Array
    steps: Array
    diverged: Array
    ended: Array

    @property
    def is_growing(self) -> Array:
        """Whether the branch wants another leaf."""
        return (self.leaves < self.size) & ~self.ended

    @property
    def outcome(self) -> Transition:
        """The transition that the tree makes, once it has ended."""
        return Transition(self.chosen, self.acceptance / self.steps, self.steps, self.diverged)


def unstarted(position: Array, tuning: Array, seed: Array) -> Chain:
    """A chain at a position that is yet to be evaluated."""
    zeros, unknown = jnp.zeros_like(position), jnp.asarray(_UNEVALUATED, float)
    return Chain(Point(position, zeros, zeros, unknown, unknown), tuning, seed, jnp.asarray(-1, int))


def is_running(chain: Chain, count: Array) -> Array:
    """Whether a chain has iterations left, and can make them."""
    return (chain.iteration < 0) | ((chain.iteration < count) & chain.is_valid)


def transition(
    chain: Chain, value_and_gradient: ValueAndGradient, mass: MassMatrix, max_depth: int, depth: Array | None = None
) -> Transition:
    """Choose a chain's next point, by doubling a trajectory until it ends, or has reached any lesser `depth`."""
    add_leaf = partial(leap, value_and_gradient=value_and_gradient, mass=mass, looping=True)
    limit = max_depth if depth is None else depth

    def double(tree: Tree) -> Tree:
        return graft(jax.lax.while_loop(lambda tree: tree.is_growing, add_leaf, turn(tree)), limit)

    return jax.lax.while_loop(lambda tree: ~tree.ended, double, begin(chain, mass, max_depth)).outcome


def begin(chain: Chain, mass: MassMatrix, max_depth: int) -> Tree:
    """Draw a momentum. An inactive coordinate gets none, so it plays no part at all."""
    point, moving, seed = chain.point, chain.iteration >= 0, bits(chain.seed, chain.iteration + 1)
    momentum = jnp.where(moving & (mass.scale > 0), normals(bits(seed, 0), len(mass.scale)), 0.0)
    point = point._replace(energy=point.potential + (momentum**2).sum() / 2)
    end, marks = End(point.position, momentum, point.force), jnp.zeros((max_depth + 1, len(momentum)))
    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    return Tree(
        tip=end,
        root=end,
        step=jnp.where(moving, jnp.exp(chain.tuning[0]), 0.0),
        seed=seed,
        first_energy=point.energy,
        chosen=point,
        candidate=point,
        weight=zero + 1,
        branch_weight=zero,
        size=none + 1,
        leaves=none,
        total=momentum,
        marks=(marks, marks),
        acceptance=zero,
        steps=none,
        diverged=no,
        ended=no,
    )


def turn(tree: Tree) -> Tree:
    """Choose the end from which the next branch grows."""
    back = uniform(tree.seed, 3 * tree.steps + 1) < 0.5
    tip, root, step = either(back, (tree.root, tree.tip, -tree.step), (tree.tip, tree.root, tree.step))
    return tree._replace(tip=tip, root=root, step=step)


def leap(tree: Tree, value_and_gradient: ValueAndGradient, mass: MassMatrix, looping: bool) -> Tree:
    """Add one leaf to the branch, and end the tree if that diverges, or completes a stretch that has turned back.

    With `looping` the stretches are tried in turn, which suits a CPU, and otherwise all at once.
    """
    halfway = tree.tip.momentum - tree.step / 2 * tree.tip.force
    position = tree.tip.position + tree.step * mass.move(halfway)
    potential, gradient = value_and_gradient(position)
    force = mass.force(gradient)
    momentum = halfway - tree.step / 2 * force
    energy = potential + (momentum**2).sum() / 2
    diverged = ~(energy - tree.first_energy <= _DIVERGENCE)  # as it has if the energy is not a number
    weight = jnp.where(diverged, 0.0, jnp.exp(jnp.minimum(tree.first_energy - energy, _GREATEST_FALL)))
    branch_weight = tree.branch_weight + weight
    taken = uniform(tree.seed, 3 * tree.steps + 2) * branch_weight < weight

    # In binary, the leaf's number has a 1 for each stretch that is open, and its last 1s are those that it completes.
    middle, open_ = tree.total + momentum / 2, jax.lax.population_count(tree.leaves)
    first = jax.lax.population_count(tree.leaves + 1) - 1
    momenta, middles = (
        jax.lax.dynamic_update_index_in_dim(marks, value, open_, 0, allow_negative_indices=False)
        for marks, value in zip(tree.marks, (momentum, middle))
    )
    if looping:

        def look(at: tuple[JaxArray, JaxArray]) -> tuple[JaxArray, JaxArray]:
            start, before = (
                jax.lax.dynamic_index_in_dim(marks, at[0], 0, False, allow_negative_indices=False)
                for marks in (momenta, middles)
            )
            return at[0] + 1, at[1] | _has_turned(start, momentum, middle - before)

        ended = jax.lax.while_loop(lambda at: at[0] < open_ - 1, look, (first, diverged))[1]
    else:
        places, turned = jnp.arange(len(momenta)), _has_turned(momenta, momentum, middle - middles)
        ended = diverged | (turned & (places >= first) & (places < open_ - 1)).any()
    return tree._replace(
        tip=End(position, momentum, force),
        candidate=either(taken, Point(position, gradient, force, potential, energy), tree.candidate),
        branch_weight=branch_weight,
        leaves=tree.leaves + 1,
        total=tree.total + momentum,
        marks=(momenta, middles),
        acceptance=tree.acceptance + jnp.minimum(weight, 1.0),
        steps=tree.steps + 1,
        diverged=diverged,
        ended=ended,
    )


def graft(tree: Tree, max_depth: Array | int) -> Tree:
    """Join a sound branch to the tree, favouring its candidate, and end the tree if the whole has turned back."""
    taken = ~tree.ended & (uniform(tree.seed, 3 * tree.steps) * tree.weight < tree.branch_weight)
    tip, root = tree.tip.momentum, tree.root.momentum
    turned = (tree.size > 1) & _has_turned(root, tip, tree.total - (root + tip) / 2)
    return tree._replace(
        chosen=either(taken, tree.candidate, tree.chosen),
        weight=tree.weight + tree.branch_weight,
        branch_weight=jnp.zeros(()),
        size=2 * tree.size,
        leaves=jnp.zeros((), int),
        ended=tree.ended | turned | (2 * tree.size >= 1 << max_depth),
    )


def finish(chain: Chain, outcome: Transition, accept: Array) -> tuple[Chain, Array]:
    """Move the chain, and give its `STATS`. While `accept` is above zero the step size adapts toward that rate."""
    point, rate, steps, diverged = outcome
    # Dual averaging, with Hoffman and Gelman's constants.
    _, average, shortfall, count, first = chain.tuning
    count += 1
    shortfall += (accept - rate - shortfall) / (count + 10)
    log_step = first - jnp.sqrt(count) / 0.05 * shortfall
    average += (log_step - average) * jnp.sqrt(jnp.sqrt(count)) / count
    tuned = jnp.stack([log_step, average, shortfall, count, first])
    tuning = jnp.where((chain.iteration >= 0) & (accept > 0), tuned, chain.tuning)
    stats = jnp.array([point.potential, point.energy, rate, steps, diverged], float)
    return Chain(point, tuning, chain.seed, chain.iteration + 1), stats


def _has_turned(first: Array, last: Array, travel: Array) -> Array:
    """Whether the momentum at either end of a stretch has stopped lengthening it."""
    return jnp.minimum((first * travel).sum(-1), (last * travel).sum(-1)) <= 0
