"""JAX's experimental and internal entry points, each None where this JAX lacks it.

Every caller has a plainer way to do without them.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np


def _optional(module: str, name: str | None = None) -> Any:
    try:
        found = import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError):
        return None


serialize_executable = _optional("jax.experimental.serialize_executable")
set_xla_metadata = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
define_prng_impl = _optional("jax.extend.random", "define_prng_impl")
core = _optional("jax.extend.core")
_dtypes = _optional("jax._src.dtypes")


@contextmanager
def fresh_constants() -> Iterator[None]:
    """Have JAX read each NumPy array anew while it traces. Only one thread at a time may be inside.

    JAX remembers an array's conversion by the array's identity, whatever the precision and whatever has been written
    to it since. After a stock run in single precision, a fit would get rounded or stale values, and a stock run after
    a fit would get double ones. A view has an identity of its own.
    """
    convert = getattr(_dtypes, "canonicalize_value", None)
    if convert is None:
        yield
        return
    views: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    tracer = threading.get_ident()

    def convert_view(value: object) -> object:
        if isinstance(value, np.ndarray) and type(value) is np.ndarray and threading.get_ident() == tracer:
            value = views.setdefault(id(value), (value, value.view()))[1]
        return convert(value)

    _dtypes.canonicalize_value = convert_view
    try:
        yield
    finally:
        _dtypes.canonicalize_value = convert
