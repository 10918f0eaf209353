"""Have XLA's CPU runtime run a function as one kernel, not operation by operation.

That makes these tiny programs several times faster. The mark is internal to XLA, and cannot hold every operation.
Where XLA cannot honour it, it may abort the process, so it is used only on the versions that have been tested.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..lazy import Array, jax, jnp
from . import unstable

T = TypeVar("T")

# The versions of JAX and jaxlib on which the tests have passed with the mark. To add one, run them with
# POPMODELS_XLA_MARK=on.
TESTED_VERSIONS = ("0.10.2", "0.12.1", "0.12.2")

_UNMARKABLE = "custom_call|sort|fft|cholesky|triangular_solve|convolution|rng"
_HEAVY = 20_000  # exponentials in a function, beyond which it is quicker run operation by operation
_parts: ContextVar[list[bool] | None] = ContextVar("parts", default=None)


def is_enabled() -> bool:
    """Whether to mark programs: on a tested version of JAX, unless `POPMODELS_XLA_MARK` is `on` or `off`."""
    import jaxlib

    chosen = os.environ.get("POPMODELS_XLA_MARK")
    wanted = chosen == "on" if chosen else {jax.__version__, jaxlib.__version__} <= set(TESTED_VERSIONS)
    return wanted and unstable.set_xla_metadata() is not None


def _is_older_jax() -> bool:
    """Whether JAX is from before 0.11.2, in which XLA lost its older code generators."""
    return tuple(map(int, re.findall(r"[0-9]+", jax.__version__)[:3])) < (0, 11, 2)


def compiler_options(any_marked: bool) -> dict[str, Any]:
    """The options for a program on a CPU. One with no mark has loops long enough to be worth optimising."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # bits, if the processor has such vectors
    if not any_marked:
        return options | {"xla_backend_optimization_level": 3}
    # Further optimisation of code this branchy takes up to half as long again to compile, and runs no faster.
    options |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 1}
    # In an older JAX, matrix products and scatters can be marked only if they are kept from newer code generators.
    return options | {"xla_cpu_use_fusion_emitters": False} if _is_older_jax() else options


def suits(text: str) -> bool:
    """Whether a lowered function can take the mark, and gains by it. Each loop's exponentials are counted once."""
    if re.search(rf"stablehlo\.({_UNMARKABLE if _is_older_jax() else _UNMARKABLE + '|scatter'})", text):
        return False
    shapes = re.findall(r"stablehlo\.exponential %\S+ : tensor<([0-9x]+)xf", text)
    return sum(math.prod(map(int, shape.split("x"))) for shape in shapes) <= _HEAVY


def with_dummy_output(function: Callable[..., T]) -> Any:
    """Have a function also return a number that reads all its arguments, and which must reach the program's results.

    XLA aborts the process if a marked call has a parameter that nothing reads.
    """

    @jax.jit
    def with_dummy(*arguments: Any) -> tuple[T, Array]:
        arguments = jax.tree.map(lambda leaf: leaf if leaf.size else jnp.zeros(leaf.shape, leaf.dtype), arguments)
        firsts = [leaf[(0,) * leaf.ndim].astype(float) for leaf in jax.tree.leaves(arguments) if leaf.size]
        return function(*arguments), sum(firsts, jnp.zeros(()))

    return with_dummy


def marked(function: Callable[..., T]) -> Callable[..., T]:
    """Mark the call of a function from `with_dummy_output`."""
    return lambda *arguments: unstable.set_xla_metadata()(
        function(*arguments), xla_cpu_small_call="true", inlineable="false"
    )


@contextmanager
def allowing_parts() -> Iterator[list[bool]]:
    """Let `as_one_kernel` take effect while a program is traced, and list whether it marked each part."""
    parts: list[bool] = []
    token = _parts.set(parts)
    try:
        yield parts
    finally:
        _parts.reset(token)


def as_one_kernel(function: Callable[..., T], *arguments: Any) -> tuple[T, Array]:
    """Call part of a program that cannot be marked whole. Gives the result and a dummy output.

    The first part to be traced must be the heaviest. If it cannot be marked, no other is, since a program with any mark
    is optimised less.
    """
    parts, inner = _parts.get(), with_dummy_output(function)
    if parts is not None:
        parts.append(all(parts[:1]) and suits(inner.trace(*arguments).lower().as_text()))
    return (marked(inner) if parts and parts[-1] else inner)(*arguments)
