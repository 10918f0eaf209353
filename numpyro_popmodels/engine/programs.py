"""Compile a function once for each static description and set of shapes, and keep it in memory and on disk."""

import pickle
import re
import threading
from collections import Counter, OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata

from . import disk_cache
from .record import Lazy

TRACING = threading.RLock()  # NumPyro's handlers share one stack between threads
TALLY: Counter[str] = Counter()  # how many programs were "compiled" and "loaded"

# Before 0.12, matrix products and scatters can be marked only if they are kept from newer code generators.
_OLD_XLA = jax.__version_info__ < (0, 12)
_MARKED_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_MARKED_OPTIONS |= {"xla_cpu_use_fusion_emitters": False} if _OLD_XLA else {}
# Further optimisation of code this branchy takes up to half as long again to compile, and runs no faster.
_MARKED_OPTIONS |= {"xla_backend_optimization_level": 1}
_UNMARKABLE = re.compile(
    r"stablehlo\.(custom_call|sort|fft|cholesky|triangular_solve|convolution|rng" + (")" if _OLD_XLA else "|scatter)")
)
_KEPT = 128
_programs: OrderedDict[Any, Any] = OrderedDict()
_building: dict[Any, threading.Lock] = {}
_guard = threading.Lock()


@dataclass(frozen=True, eq=False)
class Call:
    """A call of `function(static, *args)`. The static part must hash, and its repr must identify it.

    Attributes:
        lasting: Whether the program may be stored on disk, as it may if it holds none of the user's code.
        wanted: False asks only that the program be made ready, while others compile.
    """

    function: Lazy
    static: Any
    args: tuple[Any, ...]
    lasting: bool = True
    wanted: bool = True

    def flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Return the argument arrays, and the signature that calls of one program share."""
        leaves, tree = jax.tree.flatten(self.args)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)
        return leaves, (self.function, self.static, tree, shapes, self.lasting)


def ready(signature: tuple[Any, ...], batch: int | None) -> Any:
    """Return the program if it is in memory."""
    with _guard:
        if (signature, batch) in _programs:
            _programs.move_to_end((signature, batch))
        return _programs.get((signature, batch))


def program(signature: tuple[Any, ...], batch: int | None = None) -> Any:
    """Return the program for a signature, mapped over a leading axis of length `batch` if that is given."""
    key = signature, batch
    with _guard:
        lock = _building.setdefault(key, threading.Lock())
    with lock, jax.enable_x64(True):
        found = ready(*key) or _load_or_compile(*key)
        with _guard:
            _programs[key] = found
            _building.pop(key, None)
            while len(_programs) > _KEPT:
                _programs.popitem(last=False)
    return found


def traceable(signature: tuple[Any, ...], batch: int | None) -> tuple[Any, list[Any]]:
    """Return a signature's function of flat arguments, and the shapes to trace it with."""
    function, static, tree, shapes, _ = signature
    loaded = function.load()

    def flat(*leaves: Any) -> Any:
        return loaded(static, *jax.tree.unflatten(tree, leaves))

    leading = () if batch is None else (batch,)
    abstract = [jax.ShapeDtypeStruct(leading + shape, np.dtype(dtype)) for shape, dtype in shapes]
    return flat if batch is None else jax.vmap(flat), abstract


def compile_program(signature: tuple[Any, ...], batch: int | None, *, small: bool) -> Any:
    """Trace and compile a program that returns (result, ballast).

    `small` has XLA's CPU runtime run the whole as one kernel, not operation by operation, which makes these tiny
    programs several times faster. The mark is internal to XLA, and cannot hold every operation.
    """
    with TRACING:
        function, abstract = traceable(signature, batch)

        @jax.jit
        def inner(*leaves: Any) -> Any:
            # XLA aborts the process if a marked call has a parameter that nothing reads, so read them all.
            leaves = tuple(leaf if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves)
            return function(*leaves), sum(leaf[(0,) * leaf.ndim].astype(float) for leaf in leaves if leaf.size)

        def marked(*leaves: Any) -> Any:
            return set_xla_metadata(inner(*leaves), xla_cpu_small_call="true", inlineable="false")

        lowered = (jax.jit(marked) if small else inner).lower(*abstract)
        if small and _UNMARKABLE.search(lowered.as_text()):
            small, lowered = False, inner.lower(*abstract)
    TALLY["marked" if small else "unmarked"] += 1
    return lowered.compile(_MARKED_OPTIONS if small else None)


def _load_or_compile(signature: tuple[Any, ...], batch: int | None) -> Any:
    device = jax.devices()[0]
    lasting = signature[-1]
    description = repr((signature, batch, device.device_kind, jax.threefry_partitionable.value))
    payload = disk_cache.read(description) if lasting else None
    if payload is not None:
        with suppress(Exception):  # whatever is wrong with an entry, compiling anew is the cure
            code, takes, gives = pickle.loads(payload)
            loaded = serialize_executable.deserialize_and_load(code, takes, gives, execution_devices=[device])
            TALLY["loaded"] += 1
            return loaded
    try:
        compiled = compile_program(signature, batch, small=device.platform == "cpu")
    except jax.errors.JaxRuntimeError:
        compiled = compile_program(signature, batch, small=False)
    TALLY["compiled"] += 1
    if lasting:
        with suppress(ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError):
            disk_cache.write(description, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled
