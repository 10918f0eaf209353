"""Helpers for mathematics that runs on JAX arrays inside a model, and on NumPy arrays of finished draws."""

import math
import operator
import sys
from collections.abc import Callable
from functools import cache, reduce
from types import ModuleType
from typing import TypeVar

import numpy as np

from ..lazy import Array, Numeric, jax, special
from ..runtime.batching import in_batch
from . import doubling

T = TypeVar("T")
_FACTORS = 8  # probabilities whose product stays within the range of double precision
TABLED_FACTORIALS = 2048  # whole numbers whose log factorials are looked up
_STIRLING_FROM, _STIRLING_TERMS = 8, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_UNROLLED = 16  # the most steps of a loop that a batched program writes out


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy."""
    traced = "jax" in sys.modules and any(isinstance(array, jax.Array) for array in arrays)
    return jax.numpy if traced else np


def special_functions(*arrays: object) -> ModuleType:
    """`jax.scipy.special` if any array is JAX's, and otherwise SciPy's."""
    return special if namespace(*arrays) is np else jax.scipy.special


def held(values: T) -> T:
    """Arrays of JAX or NumPy, through which no derivative passes."""
    is_traced = "jax" in sys.modules and namespace(*jax.tree.leaves(values)) is not np
    return jax.lax.stop_gradient(values) if is_traced else values


def iterated(step: Callable[[Array], Array], start: Array, count: int) -> Array:
    """Apply a step so many times to a JAX or NumPy array."""
    if namespace(start) is not np:
        return jax.lax.fori_loop(0, count, lambda _, x: step(x), start, unroll=in_batch() and count <= _UNROLLED)
    for _ in range(count):
        start = step(start)
    return start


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


def short_product(chances: Array) -> Array | None:
    """The product of some probabilities along the last axis, or None if they are so many that it could underflow."""
    if chances.shape[-1] > (_FACTORS if chances.dtype == np.float64 else 1):
        return None
    return _product(chances) if namespace(chances) is np else _with_slopes(_product, _products_of_others)(chances)


def log_product(chances: Array) -> Array:
    """The log of the product of probabilities along the last axis, taking one log for up to eight of them."""
    if namespace(chances) is np:
        return _log_product(chances)
    return _with_slopes(_log_product, _reciprocals)(chances)


def _product(values: Array) -> Array:
    return reduce(operator.mul, (values[..., place] for place in range(values.shape[-1])))


def _products_of_others(values: Array) -> Array:
    places = np.arange(values.shape[-1])
    return reduce(operator.mul, (jax.numpy.where(places == place, 1.0, values[..., place, None]) for place in places))


def _reciprocals(values: Array) -> Array:
    return (values > 0) / jax.numpy.where(values > 0, values, 1.0)


def _log_product(chances: Array) -> Array:
    xp, count = namespace(chances), chances.shape[-1]
    if chances.dtype != np.float64 or count > _FACTORS**2:
        return xp.log(chances).sum(-1)
    return reduce(operator.add, (xp.log(_product(chances[..., i : i + _FACTORS])) for i in range(0, count, _FACTORS)))


@cache
def _with_slopes(function: Callable[[Array], Array], slopes: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of the last axis, told its partial derivatives. JAX's own for a slice pad it, which is slow."""
    told = jax.custom_jvp(function)
    told.defjvp(lambda at, change: (told(*at), (slopes(*at) * change[0]).sum(-1)))
    return told


def log_gamma(x: Array) -> Array:
    """The log of the gamma function, for positive x.

    A program takes Stirling's series at x + 8 and steps back. That is several times as quick as JAX's own function and
    its derivative, which must allow for negative numbers.
    """
    if (xp := namespace(x)) is np:
        return special.gammaln(x)
    is_small = x < _STIRLING_FROM
    small, far = xp.where(is_small, x, 1.0), xp.where(is_small, x + _STIRLING_FROM, x)
    steps = xp.where(is_small, reduce(operator.mul, (small + step for step in range(_STIRLING_FROM))), 1.0)
    inverse = 1 / far
    series = inverse * reduce(lambda total, term: total * inverse**2 + term, _STIRLING_TERMS[::-1])
    return (far - 0.5) * xp.log(far) - far + math.log(2 * math.pi) / 2 + series - xp.log(steps)


def log_factorials(numbers: Array) -> Array:
    """log n! for whole numbers. A program looks them up if all are small, since its log gamma is slow."""
    if namespace(numbers) is np:
        return special.gammaln(numbers + 1)
    is_small = numbers.max() < TABLED_FACTORIALS
    return jax.lax.cond(is_small, tabled_log_factorials, lambda each: jax.scipy.special.gammaln(each + 1), numbers)


def tabled_log_factorials(numbers: Array) -> Array:
    """log n! in a program, for whole numbers below `TABLED_FACTORIALS`."""
    table = np.array([math.lgamma(n + 1) for n in range(TABLED_FACTORIALS)], numbers.dtype)
    return jax.numpy.take(table, numbers.astype(int), mode="clip")


def log_sum(logs: Array) -> Array:
    """The log of the sum of the exponentials of finite numbers, along the last axis."""
    if logs.shape[-1] == 1:
        return logs[..., 0]
    xp, largest = namespace(logs), held(logs).max(-1)
    return largest + xp.log(xp.exp(logs - largest[..., None]).sum(-1))


def run_sums(values: Array, runs: Array, count: int, axis: int) -> Array:
    """Sum along an axis over each of so many runs, numbered in order from 0. Any that do not occur are 0."""
    xp = namespace(values, runs)
    values = xp.moveaxis(values, axis, 0)
    if xp is not np:
        return xp.moveaxis(jax.ops.segment_sum(values, runs, count, indices_are_sorted=True), 0, axis)
    starts, totals = np.flatnonzero(np.diff(runs, prepend=-1)), np.zeros((count, *values.shape[1:]))
    totals[runs[starts]] = np.add.reduceat(values, starts)
    return np.moveaxis(totals, 0, axis)
