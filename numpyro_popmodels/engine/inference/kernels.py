"""The loops that get compiled: chains of NUTS, in turn or in lanes, and the quantities of each draw."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..lazy import Array, jax, jnp
from ..modelling.arrays import either
from ..runtime.batching import batch_device, working_bytes
from . import numpyro_nuts, nuts
from .mass_matrix import MassMatrix
from .nuts import Chain, Transition, Tree
from .splitmix import as_words, bits
from .warm_up import Run

_FIRST_DEPTH = 6


class Schedule(NamedTuple):
    """How a batch's chains share its lanes.

    With fewer lanes, fewer stand idle at the end, but the run takes more steps. A GPU's step costs the same for any
    number of lanes up to a few thousand.

    Attributes:
        turn: The leapfrogs after which the lanes are given out afresh, which copies each lane's data.
    """

    chains_a_lane: int
    fewest_lanes: int
    turn: int

    def lanes(self, chains: int) -> int:
        """How many of so many chains move at once."""
        return min(chains, max(chains // self.chains_a_lane, self.fewest_lanes))


ON_CPU, ON_GPU = Schedule(4, 64, 16), Schedule(2, 4096, 64)


class Kernel(NamedTuple):
    """What a sampling program is compiled for, apart from the shapes of its arguments.

    Attributes:
        potential: From its arguments and a position to minus the log density, and its gradient.
        rows: How many iterations each chain has room to record.
        sampler: Whose NUTS makes each iteration, as the option of that name says.
    """

    potential: Callable[..., Any]
    rows: int
    sampler: str
    max_tree_depth: int


class Segment(NamedTuple):
    """Some iterations for the chains of one posterior to run.

    Attributes:
        positions: Where the chains start. It has a row for each chain, as `tuning` and `seeds` have.
        iterations: If they are more than `kept`, so many are kept, evenly spaced.
        accept: The acceptance rate toward which the step size adapts, or 0 to hold it.
    """

    positions: Array
    tuning: Array
    seeds: Array
    mass: MassMatrix
    iterations: Array
    kept: Array
    accept: Array

    def depth(self, most: int) -> Array:
        """How often a trajectory may double. Until the scales have been learnt, a long one is mostly wasted."""
        is_unlearnt = (self.accept > 0) & ((self.mass.scale == 0) | (self.mass.scale == 1)).all()
        return jnp.where(is_unlearnt, min(most, _FIRST_DEPTH), most)

    def row(self, iteration: Array) -> Array:
        """Where an iteration is recorded."""
        return jax.lax.div(jnp.maximum(iteration, 0) * self.kept, jnp.maximum(self.iterations, self.kept))


def in_turn(kernel: Kernel, arguments: object, segment: Segment) -> Run:
    """Run each chain of a segment to its end. Warm-up and sampling are this one program."""
    value_and_gradient, depth = partial(kernel.potential, arguments), kernel.max_tree_depth
    own = partial(nuts.transition, depth=segment.depth(depth))
    transition = numpyro_nuts.transition if kernel.sampler == "numpyro" else own
    return iterated(
        lambda chain, _: (transition(chain, value_and_gradient, segment.mass, depth), None), None, kernel.rows, segment
    )[0]


def iterated(
    transition: Callable[[Chain, Any], tuple[Transition, Any]], extra: Any, rows: int, segment: Segment
) -> tuple[Run, Any]:
    """Repeat a transition on each chain of a segment, with room to record so many iterations.

    The transition also takes and gives some `extra` arrays, which are recorded too.
    """

    def iterate(carry: tuple[Chain, Any, Any]) -> tuple[Chain, Any, Any]:
        before, latest, records = carry
        outcome, latest = transition(before, latest)
        chain, stats = nuts.finish(before, outcome, segment.accept)
        record = partial(jax.lax.dynamic_update_index_in_dim, index=segment.row(before.iteration), axis=0)
        return (
            chain,
            latest,
            jax.tree.map(record, records, ([chain.point.position, chain.point.gradient, stats], latest)),
        )

    def run(start: tuple[Array, Array, Array]) -> tuple[Run, Any]:
        room = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), extra)
        chain, _, (records, extras) = jax.lax.while_loop(
            lambda carry: nuts.is_running(carry[0], segment.iterations),
            iterate,
            (nuts.unstarted(*start), extra, (_no_records((rows,), len(start[0])), room)),
        )
        return _as_run(chain, records), extras

    if len(segment.positions) == 1:
        return jax.tree.map(lambda leaf: leaf[None], run((segment.positions[0], segment.tuning[0], segment.seeds[0])))
    return jax.lax.map(run, segment[:3])


def in_lanes(
    kernel: Kernel, arguments: object, segments: Segment, gradient_rows: int | None = None
) -> tuple[Run, Array]:
    """Run a batch of segments, each with its own arguments. Also count the leapfrogs that were of use, and all of them.

    A lane takes one leapfrog at a time, whatever the depth of its tree. There are more chains than lanes, and the lanes
    keep going to the chains with most work left, so that all finish at about the same time.

    With `gradient_rows`, only so many gradients are recorded, from the first.

    NumPyro's sampler cannot stop within a tree, so its chains go in step instead, and no leapfrogs are counted.
    """
    if kernel.sampler == "numpyro":
        return jax.vmap(partial(in_turn, kernel))(arguments, segments), jnp.zeros(2, int)
    rows, (batch, each, size) = kernel.rows, segments.positions.shape
    if batch_device().is_gpu:
        # Reading the basis is a third of a leapfrog's traffic. Any fixed basis leaves the posterior exact.
        segments = segments._replace(mass=segments.mass._replace(basis=segments.mass.basis.astype(jnp.float32)))
    total, schedule = batch * each, ON_GPU if batch_device().is_gpu else ON_CPU
    lanes, owner = schedule.lanes(total), jnp.arange(total) // each
    chains = jax.vmap(nuts.unstarted)(*(leaf.reshape(total, *leaf.shape[2:]) for leaf in segments[:3]))
    trees = jax.vmap(partial(nuts.begin, max_depth=kernel.max_tree_depth))(chains, _at(segments.mass, owner))
    step = partial(_one_leapfrog, kernel)

    def take_turn(carry: tuple[Chain, Tree, list[Array], Array, Array]) -> tuple[Any, ...]:
        chains, trees, records, spent, turns = carry
        left = (segments.iterations[owner] - chains.iteration) * (spent + schedule.turn) / (chains.iteration + 2)
        chosen = jnp.argsort(jnp.where(nuts.is_running(chains, segments.iterations[owner]), -left, 0.0))[:lanes]
        own_arguments, segment = _at((arguments, segments), owner[chosen])

        def leap(_: int, carry: tuple[Chain, Tree, list[Array], Array]) -> tuple[Any, ...]:
            before, tree, records, spent = carry
            chain, tree, stats, running = jax.vmap(step)(own_arguments, segment, before, tree)
            row = jnp.where(chain.iteration > before.iteration, segment.row(before.iteration), rows)
            found = (chain.point.position, chain.point.gradient, stats)
            records = [jnp.asarray(old).at[chosen, row].set(new, mode="drop") for old, new in zip(records, found)]
            return chain, tree, records, spent + running

        in_play = (*_at((chains, trees), chosen), records, spent[chosen])
        with jax.named_scope("leapfrogs"):
            chain, tree, records, own = jax.lax.fori_loop(0, schedule.turn, leap, in_play)
        chains, trees, spent = jax.tree.map(
            lambda old, new: old.at[chosen].set(new, unique_indices=True), (chains, trees, spent), (chain, tree, own)
        )
        return chains, trees, records, spent, turns + 1

    blank = _no_records((total, rows), size)
    blank[1] = blank[1][:, :gradient_rows]
    chains, _, records, spent, turns = jax.lax.while_loop(
        lambda carry: nuts.is_running(carry[0], segments.iterations[owner]).any(),
        take_turn,
        (chains, trees, blank, jnp.zeros(total, int), jnp.zeros((), int)),
    )
    runs = jax.tree.map(lambda leaf: leaf.reshape(batch, each, *leaf.shape[1:]), _as_run(chains, records))
    return runs, jnp.stack([spent.sum(), turns * schedule.turn * lanes])


def _one_leapfrog(
    kernel: Kernel, arguments: object, segment: Segment, chain: Chain, tree: Tree
) -> tuple[Chain, Tree, Array, Array]:
    """Take a chain through its next leapfrog, and whatever that completes. Also give its stats, and whether it ran."""
    running, value_and_gradient = nuts.is_running(chain, segment.iterations), partial(kernel.potential, arguments)
    tree = nuts.leap(either(tree.leaves == 0, nuts.turn(tree), tree), value_and_gradient, segment.mass, looping=False)
    tree = either(tree.is_growing, tree, nuts.graft(tree, segment.depth(kernel.max_tree_depth)))
    moved, stats = nuts.finish(chain, tree.outcome, segment.accept)
    chain = either(tree.ended & running, moved, chain)
    fresh = nuts.begin(chain, segment.mass, kernel.max_tree_depth)._replace(marks=tree.marks)
    return chain, either(tree.ended, fresh, tree), stats, running


def advance_all(kernel: Kernel, arguments: object, segments: Segment, used: Array) -> Run:
    """`in_turn` for a batch of calls."""
    return in_lanes(kernel, arguments, segments._replace(iterations=segments.iterations * used))[0]


def _at(tree: Any, places: Array | int) -> Any:
    return jax.tree.map(lambda leaf: leaf[places], tree)


def _no_records(leading: tuple[int, ...], size: int) -> list[Array]:
    return [jnp.zeros((*leading, width)) for width in (size, size, len(nuts.STATS))]


def _as_run(chain: Chain, records: list[Array]) -> Run:
    return Run(records[0], records[1], records[2], chain.point.position, chain.tuning, chain.is_valid)


def derive(quantities: Callable[..., Any], arguments: object, positions: Array, seed: Array) -> dict[str, Any]:
    """The quantities at each of a block of positions, in turn."""
    return jax.lax.map(lambda draw: quantities(arguments, *draw), (positions, _keys(seed, len(positions))))


def derive_all(
    quantities: Callable[..., Any], arguments: object, positions: Array, seeds: Array, _: Array
) -> dict[str, Any]:
    """`derive` for a batch of calls. The draws go side by side: all, or as many as the device has room for."""
    batch, length = positions.shape[:2]
    each = working_bytes(quantities, _at(arguments, 0), positions[0, 0], _keys(seeds[0], 1)[0])
    most = max(batch_device().spare // (batch * each), 1)
    width = max(count for count in range(1, min(most, length) + 1) if length % count == 0)

    def of_one_call(arguments: object, positions: Array, seed: Array) -> dict[str, Any]:
        draws = positions, _keys(seed, length)
        if width == length:
            return jax.vmap(partial(quantities, arguments))(*draws)
        return jax.lax.map(lambda draw: quantities(arguments, *draw), draws, batch_size=width)

    return jax.vmap(of_one_call)(arguments, positions, seeds)


def _keys(seed: Array, count: int) -> Array:
    return as_words(bits(seed, jnp.arange(count)))
