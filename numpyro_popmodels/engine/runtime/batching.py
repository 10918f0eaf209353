"""What code that is being traced may know of the batch that it will run in.

A CPU core is quickest at plain loops, with little work in all. A GPU pays a few microseconds for each kernel that it
launches, however little that does, and every trip of a loop launches its own. So a batched program does more arithmetic
in fewer steps. The results differ only by rounding.
"""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from ..lazy import jax
from .devices import CPU, Device


@functools.cache
def _context() -> Any:
    """JAX keys its cached traces by this setting, so a jitted function is traced anew for a batch."""
    return jax.make_user_context(default_value=None)


def tracing_for(device: Device) -> AbstractContextManager[Any]:
    """Trace for a batch on a device."""
    return _context()(device)


def in_batch() -> bool:
    """Whether the code is being traced for a batch."""
    return _context().value is not None


def batch_device() -> Device:
    """The device of the batch that is being traced."""
    return _context().value or CPU


def working_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """Roughly the most memory that a function holds at once, given its arguments or their shapes.

    It counts every array that its results need, from when that is made until its last use. A compiler keeps fewer.
    """
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr)


def _peak(jaxpr: Any) -> int:
    """Walk a trace backward, keeping the set of arrays that are still needed."""
    needed = {id(each): _bytes(each) for each in jaxpr.outvars}
    held = peak = sum(needed.values())
    given = {id(each) for each in (*jaxpr.invars, *jaxpr.constvars)}
    for step in reversed(jaxpr.eqns):
        if not any(id(each) in needed for each in step.outvars):
            continue
        for each in step.invars:
            if id(each) not in needed and id(each) not in given and not hasattr(each, "val"):  # a literal has `val`
                needed[id(each)] = _bytes(each)
                held += needed[id(each)]
        peak = max(peak, held + max(map(_peak, _inner_traces(step)), default=0))
        held -= sum(needed.pop(id(each), 0) for each in step.outvars)
    return peak


def _inner_traces(step: Any) -> list[Any]:
    """The traces within a loop, a branch or a call."""
    values = [each for value in step.params.values() for each in (value if isinstance(value, tuple) else [value])]
    return [getattr(each, "jaxpr", each) for each in values if hasattr(each, "eqns")]


def _bytes(variable: Any) -> int:
    return 8 * math.prod(getattr(variable.aval, "shape", ()))
