"""JAX's experimental and internal entry points, each None where this JAX lacks it."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np


@functools.cache
def find(module: str, name: str | None = None) -> Any:
    """A module of JAX, or a name in it; None if it is not there."""
    try:
        found = import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError):
        return None


def serialize_executable() -> Any:
    """The module that stores compiled programs. Without it, each process compiles its own."""
    return find("jax.experimental.serialize_executable")


def set_xla_metadata() -> Any:
    """The function that marks a program to run as one kernel. Without it, programs run more slowly."""
    return find("jax.experimental.xla_metadata", "set_xla_metadata")


def define_prng_impl() -> Any:
    """The function that defines a random generator. Without it, the sampler uses JAX's own."""
    return find("jax.extend.random", "define_prng_impl")


def core() -> Any:
    """The module of traces' parts. Without it, a user's model is compiled for every fit."""
    return find("jax.extend.core")


@contextmanager
def fresh_constants() -> Iterator[None]:
    """Have JAX read each NumPy array anew while it traces. Only one thread at a time may be inside.

    JAX remembers an array's conversion by the array's identity, whatever the precision and whatever has been written
    to it since. After a stock run in single precision, a fit would get rounded or stale values, and a stock run after
    a fit would get double ones. A view has an identity of its own.
    """
    dtypes = find("jax._src.dtypes")
    convert = getattr(dtypes, "canonicalize_value", None)
    if convert is None:
        yield
        return
    views: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    tracer = threading.get_ident()

    def convert_view(value: object) -> object:
        if isinstance(value, np.ndarray) and type(value) is np.ndarray and threading.get_ident() == tracer:
            value = views.setdefault(id(value), (value, value.view()))[1]
        return convert(value)

    dtypes.canonicalize_value = convert_view
    try:
        yield
    finally:
        dtypes.canonicalize_value = convert
