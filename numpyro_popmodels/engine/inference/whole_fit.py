"""A replicate's fit as one program: warm-up, draws, derived quantities, diagnostics and summaries.

It is written once, and runs either on one fit, with its loops marked as kernels, or on a batch, in lanes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.convergence import MAX_DIVERGENT, MAX_R_HAT
from ..diagnostics.peaks import APART
from ..lazy import Array, JaxArray, jax, jnp
from ..modelling.arrays import either
from ..runtime.marking import as_one_kernel
from . import kernels, reductions
from .density import DRAWS_VERIFIED
from .kernels import Kernel, Segment
from .nuts import STATS
from .splitmix import bits
from .warm_up import WINDOWS, Run, State, adapted_steps, after_window, first_tuning

KEPT_IN_WARM_UP = 100  # draws of a window, from each chain, that the mass matrix is learnt from
MOST_DOUBLINGS = 2  # within the call. In a batch, more would leave most lanes waiting for a few slow chains.
_SAMPLING = len(WINDOWS) + 1  # the stage of the first draws, after which each is a doubling


class Shape(NamedTuple):
    """What the program is compiled for.

    Attributes:
        draws: The most that each chain makes in one call.
        sizes: The name and padded shape of each quantity. One that groups share has a further, leading axis.
        judged: How many of the columns, from the first, get diagnostics.
    """

    kernel: Kernel
    quantities: Callable[..., Any]
    draws: int
    sizes: tuple[tuple[str, tuple[int, ...]], ...]
    judged: int


class Order(NamedTuple):
    """What one call is to do.

    Attributes:
        lengths: The iterations of each window, of the tuning that follows them, and of the first draws.
        doublings: How often the chains may double in length to converge. They then keep every second draw.
        places: Which elements of the quantities, laid end to end, are the columns. `truth` is for their ranks.
        least_range: For each column with diagnostics, the range from which it counts toward the verdict.
        wants_draws: Whether the host needs the draws even if they have converged.
    """

    state: State
    seed: Array
    lengths: Array
    accept: Array
    doublings: Array
    min_ess: Array
    places: Array
    truth: Array
    least_range: Array
    wants_draws: Array


class _Drawn(NamedTuple):
    """The draws that are kept, as (chain, draw, the columns and then `STATS`), and what is made of them."""

    table: Array
    measures: Array
    summary: Array
    too_short: Array
    iterations: Array  # of all chains, with those of the warm-up
    some: Array  # a few positions, evenly spread, at which an approximate likelihood can be verified


@dataclass(frozen=True)
class _Way:
    """How the heavy parts run. Each also gives two numbers, whose sums are returned.

    Attributes:
        each: Maps a function over the orders.
    """

    each: Callable[[Any], Any]
    run: Callable[[Segment], tuple[Run, Array]]
    derive: Callable[[Array, Array], tuple[dict[str, Any], Array]]
    reduce: Callable[[reductions.Sorted, Array], tuple[tuple[Array, Array], Array]]


def fit_one(shape: Shape, potential_arguments: object, quantity_arguments: object, order: Order) -> dict[str, Any]:
    """Run one order. Its draws and its chains' state are held on the device, and `is_wanted` if the host needs them.

    Its `steps` are each chain's leapfrogs in each stage, estimated from the iterations that are kept.
    """
    way = _Way(
        lambda function: function,
        partial(as_one_kernel, partial(kernels.in_turn, shape.kernel), potential_arguments),
        partial(as_one_kernel, partial(kernels.derive, shape.quantities), quantity_arguments),
        partial(as_one_kernel, partial(_reduce, jax.lax.map)),
    )
    result, dummy = _fit(shape, order, way)
    return result | {"dummy": dummy}


def fit_batch(
    shape: Shape, potential_arguments: object, quantity_arguments: object, orders: Order, used: Array
) -> dict[str, Any]:
    """Run a batch of orders. The first result's `leapfrogs` are those that were of use, and all that the lanes took."""
    reduce = jax.vmap(partial(_reduce, lambda function, each: jax.vmap(function)(each)))
    way = _Way(
        jax.vmap,
        partial(kernels.in_lanes, shape.kernel, potential_arguments, gradient_rows=KEPT_IN_WARM_UP),
        lambda positions, seeds: (
            kernels.derive_all(shape.quantities, quantity_arguments, positions, seeds, used),
            jnp.zeros(2),
        ),
        lambda *columns: (reduce(*columns), jnp.zeros(2)),
    )
    results, leapfrogs = _fit(shape, orders._replace(lengths=orders.lengths * used[:, None]), way)
    return results | {"leapfrogs": jnp.zeros((len(used), 2)).at[0].set(leapfrogs)}


def _fit(shape: Shape, order: Order, way: _Way) -> tuple[dict[str, Any], Array]:
    """Warm up, draw and extend in one loop, so that the gradient is compiled once."""

    def learn(stage: Array, state: State, drawn: _Drawn, segment: Segment, ran: Run) -> tuple[State, _Drawn, Array]:
        return way.each(partial(_learn, stage))(state, segment, ran), drawn, jnp.zeros(2)

    def judge(stage: Array, state: State, drawn: _Drawn, segment: Segment, ran: Run) -> tuple[State, _Drawn, Array]:
        positions = ran.positions[..., : shape.draws, :].reshape(*orders, -1, ran.positions.shape[-1])
        raw, extra = way.derive(positions, bits(order.seed, stage))
        table, columns = way.each(partial(_tabulate, shape, stage))(order, drawn, raw["values"], ran.stats)
        found, more = way.reduce(columns, order.truth)
        some = positions[..., np.linspace(0, positions.shape[-2] - 1, DRAWS_VERIFIED).astype(int), :]
        drawn = way.each(partial(_judged, stage))(order, drawn, segment, table, *found, some)
        return state, drawn, jnp.zeros(2) + extra + more

    def one_stage(carry: tuple[Array, State, _Drawn, Array, Array, JaxArray]) -> tuple[Any, ...]:
        stage, state, drawn, valid, total, steps = carry
        segment = way.each(partial(_segment, shape, stage))(order, state, drawn.too_short & valid.all(-1))
        ran, extra = way.run(segment)
        state = way.each(_moved)(state, segment, ran)
        drawn = drawn._replace(iterations=drawn.iterations + chains * segment.iterations)
        steps = steps.at[..., stage, :].set(way.each(_leapfrogs)(segment, ran.stats))
        kind = jnp.where((stage < len(WINDOWS)) & (segment.iterations > 0).any(), 1, 2 * (stage >= _SAMPLING))
        branches = (lambda _, state, drawn, *__: (state, drawn, jnp.zeros(2)), learn, judge)
        state, drawn, more = jax.lax.switch(kind, branches, stage, state, drawn, segment, ran)
        return stage + 1, state, drawn, valid & ran.valid, total + extra + more, steps

    *orders, chains, size = order.state.positions.shape
    width = order.places.shape[-1]
    blanks = (chains, shape.draws, width + len(STATS)), (shape.judged, 4), (width, 8), (DRAWS_VERIFIED, size)
    table, measures, summary, some = (jnp.zeros((*orders, *each)) for each in blanks)
    drawn = _Drawn(table, measures, summary, jnp.ones(orders, bool), jnp.zeros(orders, int), some)
    valid, steps = jnp.ones((*orders, chains), bool), jnp.zeros((*orders, _SAMPLING + 1 + MOST_DOUBLINGS, chains))
    _, state, drawn, valid, total, steps = jax.lax.while_loop(
        lambda carry: (carry[0] <= _SAMPLING) | carry[2].too_short.any(),
        one_stage,
        (jnp.zeros((), int), order.state, drawn, valid, jnp.zeros(2), steps),
    )
    row = {"measures": drawn.measures, "summary": drawn.summary, "divergences": _divergences(drawn.table)}
    row |= {"valid": valid, "iterations": drawn.iterations, "steps": steps, "some": drawn.some}
    is_wanted = order.wants_draws | ~way.each(_is_settled)(order, drawn)
    return row | {"is_wanted": is_wanted, "held": {"state": state, "table": drawn.table}}, total


def _leapfrogs(segment: Segment, stats: Array) -> Array:
    return stats[..., STATS.index("n_steps")].sum(-1) * jnp.maximum(segment.iterations / segment.kept, 1)


def _segment(shape: Shape, stage: Array, order: Order, state: State, wanted: Array) -> Segment:
    seeds = bits(~order.seed, stage * len(state.positions) + jnp.arange(len(state.positions)))
    count = wanted * order.lengths[jnp.minimum(stage, _SAMPLING)] << jnp.maximum(stage - _SAMPLING - 1, 0)
    kept, accept = jnp.where(stage < _SAMPLING, KEPT_IN_WARM_UP, shape.draws), order.accept * (stage < _SAMPLING)
    return Segment(state.positions, first_tuning(state), seeds, state.mass, count, kept, accept)


def _moved(state: State, segment: Segment, ran: Run) -> State:
    tuned = (segment.accept > 0) & (segment.iterations > 0)
    return State(ran.last, state.mass, jnp.where(tuned, adapted_steps(ran.tuning), state.step_sizes))


def _learn(stage: Array, state: State, segment: Segment, ran: Run) -> State:
    kept = ran._replace(
        positions=ran.positions[:, :KEPT_IN_WARM_UP],
        gradients=ran.gradients[:, :KEPT_IN_WARM_UP],
        stats=ran.stats[:, :KEPT_IN_WARM_UP],
    )
    return after_window(state, kept, jnp.minimum(segment.iterations, KEPT_IN_WARM_UP), stage)[0]


def _tabulate(
    shape: Shape, stage: Array, order: Order, drawn: _Drawn, values: dict[str, Array], stats: Array
) -> tuple[Array, reductions.Sorted]:
    """Put new draws in the table: alone, or after as many earlier ones, keeping every second."""
    parts = []
    for name, sizes in shape.sizes:
        draws = values[name] if values[name].ndim == len(sizes) + 1 else values[name][:, 0]
        padding = [(0, 0, 0), *((0, size - own, 0) for size, own in zip(sizes, draws.shape[1:]))]
        parts.append(jax.lax.pad(draws.astype(float), 0.0, padding).reshape(len(stats), shape.draws, -1))
    table = jnp.concatenate([jnp.concatenate(parts, 2)[..., order.places], stats[:, : shape.draws]], 2)
    table = jnp.where(stage > _SAMPLING, jnp.concatenate([drawn.table, table], 1)[:, 1::2], table)
    return table, reductions.sort_columns(jnp.moveaxis(table[..., : -len(STATS)], 2, 0), shape.judged)


def _reduce(over: Callable[..., Any], columns: reductions.Sorted, truth: Array) -> tuple[Array, Array]:
    judged = (columns.halves, columns.halves_ordered, columns.ordered[: len(columns.halves)])
    return (
        over(lambda each: reductions.measures(*each), judged),
        over(lambda each: reductions.summary(*each), (columns.draws, columns.ordered, truth)),
    )


def _judged(
    stage: Array,
    order: Order,
    before: _Drawn,
    segment: Segment,
    table: Array,
    found: Array,
    summary: Array,
    some: Array,
) -> _Drawn:
    """Whether only length is wanting. Whatever else is wrong is left for the sampler to deal with."""
    counted, failing = _counted_and_failing(order, found)
    healthy = (~counted | (found[:, 2] < APART)).all() & (_divergences(table) == 0)
    too_short = failing.any() & healthy & (stage - _SAMPLING < order.doublings)
    return either(
        segment.iterations > 0,
        _Drawn(table, found, summary, too_short, before.iterations, some),
        before._replace(too_short=jnp.zeros((), bool)),
    )


def _counted_and_failing(order: Order, measures: Array) -> tuple[Array, Array]:
    """Which judged columns vary enough to count toward the verdict, and which of those miss a threshold."""
    counted = measures[:, 3] >= order.least_range
    return counted, counted & ((measures[:, :2].min(1) < order.min_ess) | (measures[:, 2] > MAX_R_HAT))


def _is_settled(order: Order, drawn: _Drawn) -> Array:
    """Whether the draws have converged, by the rule of `Verdict`, and their row holds nothing but numbers."""
    counted, failing = _counted_and_failing(order, drawn.measures)
    too_many = math.ceil(round(MAX_DIVERGENT * math.prod(drawn.table.shape[:2]), 6))
    is_finite = jnp.isfinite(drawn.summary).all() & (jnp.isfinite(drawn.measures[:, :3]).all(1) | ~counted).all()
    return is_finite & ~failing.any() & (_divergences(drawn.table) < too_many)


def _divergences(table: Array) -> Array:
    return table[..., STATS.index("diverging") - len(STATS)].sum((-2, -1))
