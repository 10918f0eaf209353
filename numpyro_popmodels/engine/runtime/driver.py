"""Run tasks: generators that yield lists of calls and are sent back the results.

A task says what to compute and the driver says where. On a CPU calls run in threads, one to a core. On a GPU, where
threads gain nothing, calls of one program are stacked, and shared among the cards. `streaming` runs many tasks so.
"""

import functools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import TracebackType
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..lazy import jax
from . import devices, memory, programs
from .devices import Device
from .packing import Packed
from .programs import Call, Signature
from .stacks import Held, Stack, has_held_part, stacked

T = TypeVar("T")
Task = Generator[list[Call], list[Any], T]


_blas_guard, _blas_limit, _blas_holders = threading.Lock(), ExitStack(), 0
_blas_limited: ThreadpoolController | None = None


@functools.cache
def _blas_libraries(with_scipy: bool) -> ThreadpoolController:
    """The BLAS libraries loaded so far. `with_scipy` only keys the cache, since SciPy brings its own."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread: the matrices are small, and idle threads spin on the cores that the chains need.

    The setting is the whole process's, so the first to enter makes it and the last to leave restores it.
    """
    global _blas_holders, _blas_limited
    with _blas_guard:
        libraries = _blas_libraries("scipy.linalg" in sys.modules)
        if not _blas_holders or libraries is not _blas_limited:
            _blas_limit.enter_context(libraries.limit(limits=1, user_api="blas"))
            _blas_limited = libraries
        _blas_holders += 1
    try:
        yield
    finally:
        with _blas_guard:
            _blas_holders -= 1
            if not _blas_holders:
                _blas_limit.close()


class Driver:
    """Runs tasks and times their compilation.

    Args:
        width: How many calls a task is likely to make at once.
        batch: Stack calls in batches of this size, or smaller ones if the device runs out of memory. By default that
            is `width` on a GPU, and on a CPU calls are not stacked.
        device: By default the CPU, unless the user has asked for a GPU.
    """

    def __init__(
        self, width: int = 1, *, batch: int | None = None, threads: int | None = None, device: Device | None = None
    ) -> None:
        self.device = device or devices.chosen()
        self.batch = batch or (width if self.device.is_gpu else None)
        self.compile_seconds = self.program_seconds = 0.0
        self._threads = threads or devices.cores()
        self._pool = ThreadPoolExecutor(self._threads)

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self._pool.shutdown(cancel_futures=True)

    def run(self, task: Task[T]) -> T:
        """Run one task to its end."""
        return self.run_together([task])[0]

    @one_blas_thread()
    def run_together(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Run tasks in step, pooling their calls, and return what each returns."""
        finished: dict[int, T] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while replies:
            asked = {}
            for number, reply in replies.items():
                try:
                    with self.device.as_default():
                        asked[number] = tasks[number].send(reply)
                except StopIteration as stop:
                    finished[number] = stop.value
            results = iter(self.execute([call for calls in asked.values() for call in calls]))
            replies = {number: [next(results) for _ in calls] for number, calls in asked.items()}
        return [finished[number] for number in range(len(tasks))]

    def execute(self, calls: Sequence[Call]) -> list[Any]:
        """Run calls and return their results as NumPy arrays, with None for a call that is not wanted."""
        flat = [call.flat for call in calls]
        places: dict[Any, list[int]] = {}
        for place, (call, (_, signature)) in enumerate(zip(calls, flat)):
            places.setdefault(signature, []).extend([place] if call.wanted else [])
        results: dict[int, Any] = {}
        if self.batch:
            for signature, group in places.items():
                if group:
                    with self.device.as_default():
                        buffers = stacked([flat[place][0] for place in group])
                    results |= zip(group, self.run_stacked(signature, buffers).rows())
        else:
            compiled = self._programs(list(places))
            jobs = [(program, place) for program, group in zip(compiled, places.values()) for place in group]
            outputs = self._map(lambda job: self._run(job[0], flat[job[1]][0]), jobs)
            results |= zip((place for _, place in jobs), outputs)
        return [results.get(place) for place in range(len(calls))]

    def run_stacked(self, signature: Signature, buffers: list[Any]) -> Stack:
        """Run any number of calls of one program in batches, given their buffers with a leading axis of calls."""
        parts, done = list[Stack](), 0
        while done < len(buffers[0]):
            try:
                parts.append(self._run_batch(signature, buffers, done))
            except RuntimeError as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._halve_batch()
            else:
                done += parts[-1].size
        return Stack.joined(parts)

    def run_each(self, signature: Signature, buffers: list[np.ndarray]) -> Stack:
        """Run the same calls as `run_stacked` does, but one to a core."""
        (program,), rows = self._programs([signature]), list(zip(*buffers))
        return Stack.joined(self._map(lambda row: Stack.of_one(self._timed(program, row)), rows))

    def _run_batch(self, signature: Signature, buffers: list[Any], first: int) -> Stack:
        """Run one batch of the calls, from the `first`. Copies of the last call fill it, and are marked as such."""
        (program,), size = self._programs([signature]), self.batch or 1
        count = min(size, len(buffers[0]) - first)
        rows = slice(first, first + size) if count == size else first + np.arange(size).clip(max=count - 1)
        with jax.enable_x64(True):
            full = [each[rows] for each in buffers]
        return Stack.of_batch(self._timed(program, [*full, np.arange(size) < count]), count)

    def _halve_batch(self) -> None:
        """Make room on a device that has run out, by halving each card's calls and the draws that go side by side."""
        cards = len(self.device.sharing(self.batch or 1))
        if (self.batch or 1) == cards and not self.device.spare:
            raise memory.TooLarge(
                "The GPU has run out of memory, even for one fit at a time. Close any other program that uses it, or "
                "give --device cpu."
            ) from None
        share = (self.batch or 1) // cards
        self.batch = cards * ((share + 1) // 2)
        self.device = self.device._replace(spare=self.device.spare // 2 if share > 1 else 0)

    def _programs(self, signatures: list[Any]) -> list[Any]:
        found = [programs.ready(signature, self.batch, self.device) for signature in signatures]
        if None in found:
            began = time.perf_counter()
            found = self._map(lambda signature: programs.program(signature, self.batch, self.device), signatures)
            self.compile_seconds += time.perf_counter() - began
        return found

    def _run(self, program: Any, packs: list[Packed]) -> Any:
        with self.device.as_default():
            result = self._timed(program, [buffer for each in packs for buffer in each.resident])
        return result | {"held": Held(result["held"])} if has_held_part(result) else result

    def _timed(self, program: Any, buffers: Sequence[Any]) -> Any:
        """Run a program, and give its result as NumPy's arrays, but for whatever is under the key `held`."""
        began = time.perf_counter()
        with jax.enable_x64(True):
            result = program(*buffers)[0]
        held = {"held": result.pop("held")} if has_held_part(result) else {}
        leaves, tree = jax.tree_util.default_registry.flatten(result)
        result = tree.unflatten(map(np.asarray, leaves))
        self.program_seconds += time.perf_counter() - began
        return result | held if held else result

    def _map(self, function: Callable[[Any], T], items: list[Any]) -> list[T]:
        """Apply a function to each item, in this thread and the pool's. A thread that is free takes the next."""
        if len(items) == 1 or self._threads == 1 or self.batch:
            return [function(item) for item in items]
        waiting, results = deque(enumerate(items)), dict[int, T]()

        def work() -> None:
            try:
                while True:
                    try:
                        place, item = waiting.popleft()
                    except IndexError:
                        return
                    results[place] = function(item)
            finally:
                waiting.clear()  # after an error or an interrupt, no thread begins another

        helpers = [self._pool.submit(work) for _ in range(min(self._threads, len(items)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return [results[place] for place in range(len(items))]
