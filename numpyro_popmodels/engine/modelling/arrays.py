"""Helpers for mathematics that runs on JAX arrays inside a model, and on NumPy arrays of finished draws."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import numpy as np

from ..lazy import Array, Numeric, jax
from ..runtime.batching import in_batch
from . import doubling

T = TypeVar("T")
_UNROLLED = 16  # the most steps of a loop that a batched program writes out


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy."""
    traced = "jax" in sys.modules and any(isinstance(array, jax.Array) for array in arrays)
    return jax.numpy if traced else np


def is_batched(*arrays: object) -> bool:
    """Whether any array is JAX's, and is being traced for a batch, in which loops are costly."""
    return namespace(*arrays) is not np and in_batch()


def either(condition: Array, first: T, second: T) -> T:
    """Choose, inside a program, between two values of like structure."""
    return jax.tree.map(lambda a, b: a if a is b else jax.lax.select(condition, a, b), first, second)


def scan(
    step: Callable[[Array, tuple[Array, ...]], tuple[Array, Array]],
    start: Array,
    steps: tuple[Array, ...],
    reverse: bool = False,
) -> Array:
    """Loop as `jax.lax.scan` does, over JAX or NumPy arrays, and return only the stacked outputs of the steps."""
    if namespace(start, *steps) is not np:
        return jax.lax.scan(step, start, steps, reverse=reverse, unroll=in_batch() and len(steps[0]) <= _UNROLLED)[1]
    found = []
    for t in range(len(steps[0]))[:: -1 if reverse else 1]:
        start, out = step(start, tuple(each[t] for each in steps))
        found.append(out)
    return np.stack(found[::-1] if reverse else found)


def recurrence(slope: Numeric, offset: Numeric, reverse: bool = False) -> Array:
    """x[t] = slope[t] x[t-1] + offset[t] along the last axis, from zero; with `reverse`, x[t+1] for x[t-1]."""
    if is_batched(slope, offset):
        return doubling.linear(slope, offset, reverse)
    xp = namespace(slope, offset)
    slope, offset = (xp.moveaxis(values, -1, 0) for values in xp.broadcast_arrays(slope, offset))
    values = scan(lambda x, at: (at[0] * x + at[1],) * 2, xp.zeros_like(offset[0], float), (slope, offset), reverse)
    return xp.moveaxis(values, 0, -1)


def shifted(values: Array, by: int) -> Array:
    """Move values one step later (1) or earlier (-1), filling with zero."""
    xp = namespace(values)
    zero = xp.zeros_like(values[..., :1])
    return xp.concatenate([zero, values[..., :-1]] if by > 0 else [values[..., 1:], zero], axis=-1)


def joined(*parts: Array, axis: int = -1) -> Array:
    """Concatenate along one axis, broadcasting along the others."""
    xp = namespace(*parts)
    moved = [xp.moveaxis(part, axis, -1) for part in parts]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in moved))
    return xp.moveaxis(xp.concatenate([xp.broadcast_to(p, (*shape, p.shape[-1])) for p in moved], -1), -1, axis)


def exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, with the right value and gradient through zero."""
    xp = namespace(x)
    small = xp.abs(x) < 0.02
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    series = 1 + near / 2 * (1 + near / 3 * (1 + near / 4 * (1 + near / 5 * (1 + near / 6 * (1 + near / 7)))))
    return xp.where(small, series, xp.expm1(far) / far)


def log_normal_density(value: Array, mean: Array, scale: Numeric) -> Array:
    """The log density of a normal distribution."""
    xp = namespace(value, mean, scale)
    return -(((value - mean) / scale) ** 2 + np.log(2 * np.pi)) / 2 - xp.log(scale)


def sum_of_logs(values: Array) -> Array:
    """The sum of the logs of positive numbers of moderate size, taking one log for up to eight of them."""
    values = values.ravel()
    for _ in range(3):
        if len(values) % 2 == 0:
            values = values[: len(values) // 2] * values[len(values) // 2 :]
    return namespace(values).log(values).sum()


def run_sums(values: Array, runs: Array, count: int, axis: int) -> Array:
    """Sum along an axis over each of so many runs, numbered in order from 0. Any that do not occur are 0."""
    xp = namespace(values, runs)
    values = xp.moveaxis(values, axis, 0)
    if xp is not np:
        return xp.moveaxis(jax.ops.segment_sum(values, runs, count, indices_are_sorted=True), 0, axis)
    starts, totals = np.flatnonzero(np.diff(runs, prepend=-1)), np.zeros((count, *values.shape[1:]))
    totals[runs[starts]] = np.add.reduceat(values, starts)
    return np.moveaxis(totals, 0, axis)
