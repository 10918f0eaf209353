"""Compile a function once for each static description and set of shapes, and keep it in memory and on disk."""

import dataclasses
import inspect
import math
import pickle
import re
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..lazy import jax
from . import disk_cache, unstable

TRACING = threading.RLock()  # NumPyro's handlers share one stack between threads
TALLY: Counter[str] = Counter()  # how many programs were "compiled" and "loaded"

_UNMARKABLE = "custom_call|sort|fft|cholesky|triangular_solve|convolution|rng"
_SETTINGS = ("jax_threefry_partitionable", "jax_default_prng_impl", "jax_default_matmul_precision")
_HEAVY = 20_000  # exponentials in a program, beyond which it is quicker run operation by operation
_KEPT = 128
_programs: OrderedDict[Any, Any] = OrderedDict()
_building: dict[Any, threading.Lock] = {}
_guard = threading.Lock()


class Signature(NamedTuple):
    """What the calls of one program share: `tree` and `shapes` are those of their arguments."""

    function: Callable[..., Any]
    static: Hashable
    tree: "jax.tree_util.PyTreeDef"
    shapes: tuple[tuple[tuple[int, ...], str], ...]


@dataclass(frozen=True, eq=False)
class Call:
    """A call of `function(static, *args)`. Calls share a program if their static parts are equal.

    Attributes:
        wanted: False asks only that the program be made ready, while others compile.
    """

    function: Callable[..., Any]
    static: Hashable
    args: tuple[object, ...]
    wanted: bool = True

    def flatten(self) -> tuple[list[Any], Signature]:
        """Return the argument arrays, and the signature that calls of one program share."""
        leaves, tree = jax.tree.flatten(self.args)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype.str) for leaf in leaves)
        return leaves, Signature(self.function, self.static, tree, shapes)


def apply(function: Callable[..., Any], *args: Any) -> Any:
    """The function of a `Call` whose static part is itself the function to run."""
    return function(*args)


def ready(signature: Signature, batch: int | None) -> Any:
    """Return the program if it is in memory."""
    with _guard:
        if (signature, batch) in _programs:
            _programs.move_to_end((signature, batch))
        return _programs.get((signature, batch))


def program(signature: Signature, batch: int | None = None) -> Any:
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


def traceable(signature: Signature, batch: int | None) -> tuple[Any, list[Any]]:
    """Return a signature's function of flat arguments, and the shapes to trace it with."""
    function, static, tree, shapes = signature

    def flat(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    leading = () if batch is None else (batch,)
    abstract = [jax.ShapeDtypeStruct(leading + shape, np.dtype(dtype)) for shape, dtype in shapes]
    return flat if batch is None else jax.vmap(flat), abstract


def compile_program(signature: Signature, batch: int | None, *, small: bool) -> Any:
    """Trace and compile a program that returns (result, ballast).

    `small` has XLA's CPU runtime run the whole as one kernel, not operation by operation, which makes these tiny
    programs several times faster. The mark is internal to XLA, and cannot hold every operation.
    """
    # Further optimisation of code this branchy takes up to half as long again to compile, and runs no faster.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_backend_optimization_level": 1}
    # Before 0.12, matrix products and scatters can be marked only if they are kept from newer code generators.
    if tuple(map(int, jax.__version__.split(".")[:2])) < (0, 12):
        options["xla_cpu_use_fusion_emitters"], unmarkable = False, _UNMARKABLE
    else:
        unmarkable = f"{_UNMARKABLE}|scatter"
    with TRACING:
        function, abstract = traceable(signature, batch)

        @jax.jit
        def inner(*leaves: Any) -> Any:
            # XLA aborts the process if a marked call has a parameter that nothing reads, so read them all.
            leaves = tuple(leaf if leaf.size else np.zeros(leaf.shape, leaf.dtype) for leaf in leaves)
            return function(*leaves), sum(leaf[(0,) * leaf.ndim].astype(float) for leaf in leaves if leaf.size)

        def marked(*leaves: Any) -> Any:
            return unstable.set_xla_metadata()(inner(*leaves), xla_cpu_small_call="true", inlineable="false")

        lowered = (jax.jit(marked) if small else inner).lower(*abstract)
        text = lowered.as_text() if small else ""
        if re.search(rf"stablehlo\.({unmarkable})", text) or _exponentials(text) > _HEAVY:
            small, lowered = False, inner.lower(*abstract)
    TALLY["marked" if small else "unmarked"] += 1
    if text and not small:  # it was meant for a CPU, and its loops are long enough to be worth optimising
        options = {"xla_backend_optimization_level": 3}
    return lowered.compile(options if text else None)


def _exponentials(text: str) -> int:
    """How many numbers a lowered program takes the exponential of, with each loop counted once."""
    shapes = re.findall(r"stablehlo\.exponential %\S+ : tensor<([0-9x]+)xf", text)
    return sum(math.prod(map(int, shape.split("x"))) for shape in shapes)


def _name(static: object) -> str:
    """Spell a static part so that it means the same in any process, or raise LookupError.

    Only plain values, and the package's own records and top-level functions, can be spelt. So a program that holds any
    of a user's code never reaches the disk.
    """
    kind = type(static)
    if static is None or kind in (str, int, float, bool):
        return repr(static)
    if isinstance(static, tuple):
        return f"{kind.__name__}({', '.join(map(_name, static))})"
    owner = static if inspect.isfunction(static) else kind
    if owner.__module__.partition(".")[0] == __name__.partition(".")[0] and "<" not in owner.__qualname__:
        name = f"{owner.__module__}.{owner.__qualname__}"
        if inspect.isfunction(static):
            return name
        if dataclasses.is_dataclass(static) and all(field.compare for field in dataclasses.fields(static)):
            return name + _name(tuple(getattr(static, field.name) for field in dataclasses.fields(static)))
    raise LookupError(kind.__name__)


def _description(signature: Signature, batch: int | None) -> str | None:
    """What a program is stored under; None if it cannot be stored."""
    function, static, tree, shapes = signature
    if unstable.serialize_executable() is None:
        return None
    try:
        name = _name((function, static))
    except LookupError:
        return None
    settings = [getattr(jax.config, option, None) for option in _SETTINGS]
    return repr((name, tree, shapes, batch, jax.devices()[0].device_kind, settings))


def _load_or_compile(signature: Signature, batch: int | None) -> Any:
    device, description = jax.devices()[0], _description(signature, batch)
    if description and (payload := disk_cache.read(description)) is not None:
        with suppress(Exception):  # whatever is wrong with an entry, compiling anew is the cure
            code, takes, gives = pickle.loads(payload)
            loaded = unstable.serialize_executable().deserialize_and_load(
                code, takes, gives, execution_devices=[device]
            )
            TALLY["loaded"] += 1
            return loaded
    compiled = None
    if device.platform == "cpu" and unstable.set_xla_metadata():
        with suppress(Exception):  # a fault of the model's own is raised again by the plain way
            compiled = compile_program(signature, batch, small=True)
    compiled = compiled or compile_program(signature, batch, small=False)
    TALLY["compiled"] += 1
    if description:
        with suppress(Exception):  # a program that cannot be stored is only compiled again
            disk_cache.write(description, pickle.dumps(unstable.serialize_executable().serialize(compiled)))
    return compiled
