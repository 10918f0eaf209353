"""SplitMix64 (Steele, Lea and Flood 2014) as a JAX generator, for the sampler's own random choices.

NUTS splits a key at every leapfrog step, and with JAX's Threefry that is up to a third of a small model's time.
JAX's Philox saves half as much and is slower to compile. Simulators and derived quantities keep Threefry, which
some of `jax.random` insists on. Needs 64-bit integers.
"""

import functools
import math
from typing import Any

import numpy as np

from ..lazy import Array, PRNGKey, jax, jnp
from ..runtime import unstable

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def _at(key: PRNGKey, places: Array) -> Array:
    """The numbers at these places, counted from 0, in the stream that the key starts."""
    z = jax.lax.bitcast_convert_type(key, jnp.uint64) + _GOLDEN * (places.astype(jnp.uint64) + 1)
    for shift, factor in _ROUNDS:
        z = (z ^ (z >> shift)) * np.uint64(factor)
    return z ^ (z >> 31)


def _first(key: PRNGKey, shape: tuple[int, ...]) -> Array:
    return _at(key, jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape))


def _as_keys(numbers: Array) -> Array:
    return jax.lax.bitcast_convert_type(numbers.astype(jnp.uint64), jnp.uint32)


@functools.cache
def splitmix() -> Any:
    """The generator, as `jax.random` takes one; Threefry if this JAX cannot be given another."""
    try:
        generator = unstable.define_prng_impl()(
            key_shape=(2,),
            seed=_as_keys,
            split=lambda key, shape: _as_keys(_first(key, shape)),
            random_bits=lambda key, width, shape: _first(key, shape).astype(f"uint{width}"),
            fold_in=lambda key, number: _as_keys(_at(key, number)),
            name="splitmix64",
            tag="mix",
        )
    except TypeError:  # this JAX has no such function, or it takes other arguments
        return "threefry2x32"
    return generator
