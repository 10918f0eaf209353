"""Compile a function once for each static description and set of shapes, and keep it in memory and on disk."""

import dataclasses
import functools
import gc
import inspect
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
from . import batching, disk_cache, marking, memory, unstable
from .devices import CPU, Device
from .packing import Packed, Packing, buffer_shapes, unpack

TRACING = threading.RLock()  # NumPyro's handlers share one stack between threads
TALLY: Counter[str] = Counter()  # how many programs were "compiled" and "loaded"

_SETTINGS = ("jax_threefry_partitionable", "jax_default_prng_impl", "jax_default_matmul_precision")
_KEPT = 128
_MOST_MAPS = 0.5  # the share of its memory maps that the process may hold before another program is made
_programs: OrderedDict[Any, Any] = OrderedDict()
_building: dict[Any, threading.Lock] = {}
_guard = threading.Lock()


class Signature(NamedTuple):
    """What the calls of one program share. `packings` are those of their arguments."""

    function: Callable[..., Any]
    static: Hashable
    packings: tuple[Packing, ...]
    batched: Callable[..., Any] | None


@dataclass(frozen=True, eq=False)
class Call:
    """A call of `function(static, *args)`. Calls share a program if their static parts are equal.

    Attributes:
        args: Any may be `Packed` already.
        batched: The function for a batch of calls, if there is a better one than `vmap` makes. It takes the stacked
            arguments, and then whether each call is real or only fills the batch.
        wanted: False asks only that the program be made ready, while others compile.
        lot: Among calls of one program, those of one lot cost about the same, and so make a batch together.
    """

    function: Callable[..., Any]
    static: Hashable
    args: tuple[object, ...]
    batched: Callable[..., Any] | None = None
    wanted: bool = True
    lot: Hashable = None

    @functools.cached_property
    def flat(self) -> tuple[list[Packed], Signature]:
        """The packed arguments, and the signature that calls of one program share."""
        packs = [each if type(each) is Packed else Packed(each) for each in self.args]
        return packs, Signature(self.function, self.static, tuple([each.packing for each in packs]), self.batched)


def apply(function: Callable[..., Any], *args: Any) -> Any:
    """The function of a `Call` whose static part is itself the function to run."""
    return function(*args)


def ready(signature: Signature, batch: int | None, device: Device = CPU) -> Any:
    """Return the program if it is in memory."""
    key = signature, batch, device
    with _guard:
        if key in _programs:
            _programs.move_to_end(key)
        return _programs.get(key)


def program(signature: Signature, batch: int | None = None, device: Device = CPU) -> Any:
    """Return the program for a signature, mapped over a leading axis of length `batch` if that is given."""
    key = signature, batch, device
    with _guard:
        lock = _building.setdefault(key, threading.Lock())
    with lock, jax.enable_x64(True), device.as_default():
        found = ready(*key) or _load_or_compile(*key)
        with _guard:
            _programs[key] = found
            _building.pop(key, None)
            while len(_programs) > _KEPT:
                _programs.popitem(last=False)
    return found


def traceable(signature: Signature, batch: int | None, device: Device = CPU) -> tuple[Any, list[Any]]:
    """Return a signature's function of buffers, and the shapes to trace it with.

    A batch is shared among the devices, and its last buffer marks the real calls.
    """
    function, static, packings, batched = signature
    shapes = [buffer_shapes(packing) for packing in packings]

    def arguments(buffers: tuple[Any, ...], leading: tuple[int, ...] = ()) -> list[Any]:
        rest = iter(buffers)
        return [unpack(packing, [next(rest) for _ in own], leading) for packing, own in zip(packings, shapes)]

    def one(*buffers: Any) -> Any:
        return function(static, *arguments(buffers))

    def many(*buffers: Any) -> Any:
        if not batched:
            return jax.vmap(one)(*buffers)
        with batching.tracing_for(device):
            return batched(static, *arguments(buffers, buffers[-1].shape), buffers[-1])

    flat = [each for own in shapes for each in own]
    if batch is None:
        return one, [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in flat]
    mesh, rows = jax.sharding.Mesh(device.sharing(batch), ("calls",)), jax.sharding.PartitionSpec("calls")
    sharding = jax.sharding.NamedSharding(mesh, rows) if mesh.size > 1 else None
    abstract = [
        jax.ShapeDtypeStruct((batch, *shape), dtype, sharding=sharding)
        for shape, dtype in [*flat, ((), np.dtype(bool))]
    ]
    if sharding:
        return jax.shard_map(many, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False), abstract
    return many, abstract


def compile_program(signature: Signature, batch: int | None, device: Device = CPU, *, small: bool) -> Any:
    """Trace and compile a program that returns its result and a dummy output.

    With `small` it is marked as one kernel, if that suits it, or has such parts as it names marked.
    """
    with TRACING:
        function, abstract = traceable(signature, batch, device)
        inner = marking.with_dummy_output(function)
        if not small:
            lowered, parts = inner.lower(*abstract), [False]
        else:
            with marking.allowing_parts() as parts:
                traced = inner.trace(*abstract)
            lowered = traced.lower() if parts else jax.jit(marking.marked(inner)).lower(*abstract)
            if not parts:
                parts = [marking.suits(lowered.as_text())]
                lowered = lowered if parts[0] else traced.lower()
    TALLY["marked" if any(parts) else "unmarked"] += 1
    return lowered.compile(marking.compiler_options(any(parts)) if small else None)


def bytes_needed(compiled: Any) -> int:
    """The memory that a compiled program needs on each of its devices, or 0 if the compiler does not say."""
    needs = compiled.memory_analysis()
    return int(needs.argument_size_in_bytes + needs.temp_size_in_bytes + needs.output_size_in_bytes) if needs else 0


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


def _description(signature: Signature, batch: int | None, device: Device) -> str | None:
    """What a program is stored under; None if it cannot be stored."""
    function, static, packings, batched = signature
    if unstable.serialize_executable() is None:
        return None
    try:
        name = _name((function, static, batched))
    except LookupError:
        return None
    settings = [getattr(jax.config, option, None) for option in _SETTINGS]
    # The platform's version names the CUDA that a plugin was built for.
    hardware = [(each.device_kind, each.client.platform_version) for each in device.sharing(batch or 1)]
    return repr((name, packings, batch, device, hardware, settings, marking.is_enabled()))


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. A stored program that calls sooner crashes."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def make_room() -> None:
    """Drop programs, the least recently used first, while the process is short of memory maps.

    Each kernel of a program takes a few maps, a large program hundreds, and XLA aborts the process when none is left.
    """
    while memory.share_of_maps_used() > _MOST_MAPS:
        with _guard:
            dropped = (len(_programs) + 1) // 2
            for _ in range(dropped):
                _programs.popitem(last=False)
        with TRACING:
            jax.clear_caches()  # which hold the code of eager operations, and may hold that of the dropped programs
        gc.collect()
        if not dropped:
            return


def _load_or_compile(signature: Signature, batch: int | None, device: Device = CPU) -> Any:
    make_room()
    listed = device.sharing(batch or 1)
    description = _description(signature, batch, device)
    if description and (payload := disk_cache.read(description)) is not None:
        with suppress(Exception):  # whatever is wrong with an entry, compiling anew is the cure
            code, takes, gives = pickle.loads(payload)
            if re.search(rb"(lapack|blas)_\w+", code):
                _bind_lapack()
            loaded = unstable.serialize_executable().deserialize_and_load(
                code, takes, gives, backend=listed[0].client, execution_devices=listed
            )
            TALLY["loaded"] += 1
            return loaded
    compiled = None
    if not batch and listed[0].platform == "cpu" and marking.is_enabled():
        with suppress(Exception):  # a fault of the model's own is raised again by the plain way
            compiled = compile_program(signature, batch, device, small=True)
    compiled = compiled or compile_program(signature, batch, device, small=False)
    TALLY["compiled"] += 1
    if description:
        with suppress(Exception):  # a program that cannot be stored is only compiled again
            disk_cache.write(description, pickle.dumps(unstable.serialize_executable().serialize(compiled)))
    return compiled
