"""The devices that programs run on, and the choice between the CPU and a GPU."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._errors import InputError
from ..lazy import jax

T = TypeVar("T")

# A batch on a GPU takes some tens of seconds however few its fits, with compiling. That is worth it from about so many
# fits for each core, by the estimates of `python -m benchmarks h100`.
_FITS_A_CORE = 100
_SPARE_SHARE = 16  # of a GPU's memory, for the draws that are derived side by side
_asked: ContextVar[str | None] = ContextVar("device", default=None)


class Device(NamedTuple):
    """Where a program runs: on the CPU, or on the GPUs.

    Attributes:
        spare: The bytes that a batch may spend on deriving its draws side by side.
    """

    is_gpu: bool = False
    spare: int = 2**28

    @classmethod
    def gpu(cls, memory: int) -> "Device":
        """GPUs that each have so many bytes."""
        return cls(True, memory // _SPARE_SHARE)

    def listed(self) -> list[Any]:
        """JAX's devices of this kind. If JAX_PLATFORMS leaves out the CPU, the GPUs stand in for it."""
        if not self.is_gpu:
            with suppress(RuntimeError):
                return list(jax.local_devices(backend="cpu"))
        return list(jax.local_devices())

    def sharing(self, batch: int) -> list[Any]:
        """The most devices that can take equal shares of a batch."""
        listed = self.listed()
        return listed[: max(count for count in range(1, len(listed) + 1) if batch % count == 0)]

    def as_default(self) -> AbstractContextManager[Any]:
        """Have this thread compile, and put new arrays, here."""
        return jax.default_device(self.listed()[0] if is_accelerated() else None)


CPU = Device()


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_accelerated() -> bool:
    """Whether JAX has found something other than the CPU."""
    return bool(jax.default_backend() != "cpu")


def memory_of_each() -> int:
    """The bytes that JAX may use on its smallest device."""
    return int(min((device.memory_stats() or {}).get("bytes_limit", 2**32) for device in jax.local_devices()))


@contextmanager
def asking_for(name: str | None) -> Iterator[None]:
    """Have this thread's work go to the "cpu" or the "gpu", whatever its size. None leaves the choice as it is."""
    token = _asked.set(name or _asked.get())
    try:
        yield
    finally:
        _asked.reset(token)


def asked() -> str | None:
    """The device that the user asked for, if any."""
    return _asked.get()


def chosen(is_large: Callable[[], bool] = lambda: False) -> Device:
    """The device that the user asked for; or else a GPU, if there is one and the work `is_large`."""
    if asked() == "gpu" and not is_accelerated():
        raise InputError(
            "--device gpu was asked for, but JAX has found no GPU. Install its CUDA plugin, with pip install "
            '".[cuda13]" or ".[cuda]" in the checkout, and see that JAX_PLATFORMS is not cpu; or drop --device.'
        )
    if asked() == "gpu" or (asked() is None and is_accelerated() and is_large()):
        require_double_precision()
        return Device.gpu(memory_of_each())
    return CPU


def settled(is_large: Callable[[], bool]) -> AbstractContextManager[None]:
    """Choose a device for a piece of work, and keep to it in all its parts."""
    return asking_for("gpu" if chosen(is_large).is_gpu else "cpu")


def run_on(name: str | None, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function on the device that the user asked for, in another thread or on another machine."""
    with asking_for(name):
        return function(*arguments)


def are_many(fits: int, threads: int | None = None) -> bool:
    """Whether so many small fits by NUTS should end sooner on a GPU than in so many threads, or on every core here."""
    return fits >= _FITS_A_CORE * (threads or cores())


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error of JAX's says that a device had no room for an array."""
    return "RESOURCE_EXHAUSTED" in str(error)


@functools.cache
def require_double_precision() -> None:
    """Refuse a device that lacks 64-bit numbers, or only imitates them: the likelihoods subtract large terms."""
    for device in jax.local_devices():
        try:
            with jax.enable_x64(True):
                numbers = jax.device_put(np.array([1 + 2.0**-51, 1e200]), device)
                found = np.asarray(jax.jit(lambda x: 2 * x - 2)(numbers))
        except (RuntimeError, TypeError, ValueError):
            found = np.zeros(2)
        if found.tolist() != [2.0**-50, 2e200]:
            raise InputError(
                f"The device {device.device_kind} has no true double precision (float64), which these models need. "
                "Give --device cpu, or set JAX_PLATFORMS=cpu."
            )
