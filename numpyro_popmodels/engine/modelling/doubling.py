"""Recurrences over T times in log₂ T rounds, for batched programs (Hillis and Steele 1986).

Each time holds a map from an earlier state to its own. A round composes every map with the one so many times before
it, which doubles the stretch that it spans. That is more arithmetic than a loop, in far fewer kernels. A derivative is
itself a linear recurrence, so the rounds are never differentiated.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from ..lazy import Array, JaxArray, Numeric, jax, jnp

State = tuple[Any, ...]
_UNROLLED = 8  # steps in one trip of a loop, which the compiler can then fuse


def linear(slope: Numeric, offset: Numeric, reverse: bool = False) -> JaxArray:
    """x[t] = slope[t] x[t-1] + offset[t] along the last axis, from zero; with `reverse`, x[t+1] for x[t-1]."""
    return _differentiable(_linear, _linear_step, reverse)(*_as_floats(slope, offset))


def fractional(slope: Numeric, offset: Numeric, damping: Numeric, reverse: bool = False) -> JaxArray:
    """x[t] = slope[t] x[t-1] / (1 + damping[t] x[t-1]) + offset[t], from zero, where nothing is negative.

    The variances of a Kalman filter follow this recurrence, and so does the information of a backward filter.
    """
    return _differentiable(_fractional, _fractional_step, reverse)(*_as_floats(slope, offset, damping))


def states_before(step: Callable[[State, Any], State], start: State, steps: Any) -> State:
    """The state before each step of any recurrence, by time. A state is a tuple of single numbers.

    The values need a loop. Their first derivatives do not, since those follow the recurrence's tangent.
    """

    def looped(state: State, at: Any) -> tuple[State, State]:
        after = step(state, at)
        return after, after

    def earlier(states: State) -> State:
        return tuple(jnp.append(first, each[:-1]) for first, each in zip(start, states))

    def stepped(*before: Array) -> State:
        return jax.vmap(step)(before, steps)

    states = jax.lax.stop_gradient(jax.lax.scan(looped, start, steps, unroll=_UNROLLED)[1])
    before, parts = earlier(states), range(len(start))
    units = [tuple(jnp.full_like(each, part == own) for own, each in enumerate(before)) for part in parts]
    # Each entry of `columns` is how the state after a step responds to one part of the state before it.
    columns = jax.lax.stop_gradient([jax.jvp(stepped, before, unit)[1] for unit in units])
    changes = tuple(each - jax.lax.stop_gradient(each) for each in stepped(*before))  # zero, but for its derivative
    for span in _spans(states[0]):
        carried = partial(_carried, columns, span)
        changes, columns = tuple(map(jnp.add, changes, carried(changes))), list(map(carried, columns))
    return earlier(tuple(map(jnp.add, states, changes)))


def _carried(columns: list[State], span: int, changes: State) -> State:
    """The effect on each state of the changes in the state so many steps before."""
    earlier = [_before(each, span, reverse=False) for each in changes]
    return tuple(sum(map(jnp.multiply, row, earlier)) for row in zip(*columns))


def _as_floats(*values: Numeric) -> list[JaxArray]:
    return jnp.broadcast_arrays(*(jnp.asarray(each, float) for each in values))


def _linear_step(before: Array, slope: Array, offset: Array) -> Array:
    return slope * before + offset


def _fractional_step(before: Array, slope: Array, offset: Array, damping: Array) -> Array:
    return slope * before / (1 + damping * before) + offset


def _linear(reverse: bool, slope: Array, offset: Array) -> Array:
    for span in _spans(offset):
        offset, slope = offset + slope * _before(offset, span, reverse), slope * _before(slope, span, reverse)
    return offset


def _fractional(reverse: bool, slope: Array, offset: Array, damping: Array) -> Array:
    """Two maps of this form, one after the other, are a third. Beyond the end the map is the constant 0."""
    for span in _spans(offset):
        first_slope, first_offset, first_damping = (_before(each, span, reverse) for each in (slope, offset, damping))
        kept = 1 / (1 + damping * first_offset)
        slope, offset, damping = (
            slope * first_slope * kept**2,
            offset + slope * first_offset * kept,
            first_damping + damping * first_slope * kept,
        )
    return offset


def _spans(values: Array) -> Iterator[int]:
    return (2**power for power in range((values.shape[-1] - 1).bit_length()))


def _before(values: Array, span: int, reverse: bool) -> JaxArray:
    """The values so many steps earlier in the recurrence, and 0 before its start."""
    ends = (-span, span, 0) if reverse else (span, -span, 0)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [ends])


@cache
def _differentiable(solve: Callable[..., Array], step: Callable[..., Array], reverse: bool) -> Callable[..., Any]:
    """A recurrence's solution, with its derivative: each step's own change, carried on by the later steps' slopes."""
    function = jax.custom_jvp(lambda *terms: solve(reverse, *terms))

    def differentiate(terms: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
        states = function(*terms)
        before = _before(states, 1, reverse)
        slope = jax.jvp(lambda state: step(state, *terms), (before,), (jnp.ones_like(before),))[1]
        own = jax.jvp(partial(step, before), terms, changes)[1]
        return states, _linear(reverse, slope, own)

    function.defjvp(differentiate)
    return function
