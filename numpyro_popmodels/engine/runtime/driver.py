"""Run tasks: generators that yield lists of calls and are sent back the results.

A task says what to compute and the driver says where. On a CPU calls run in threads, one to a core. On an
accelerator, where threads gain nothing, calls of one program are stacked and run under `vmap`.
"""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import TracebackType
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ..lazy import jax
from . import programs
from .programs import Call

T = TypeVar("T")
Task = Generator[list[Call], list[Any], T]


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_device(arguments: Any) -> Any:
    """Copy arguments to the device once, for the many calls that will share them."""
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(np.asarray, arguments))


_blas_guard, _blas_limit, _blas_holders = threading.Lock(), ExitStack(), 0


@functools.cache
def _blas_libraries(with_scipy: bool) -> ThreadpoolController:
    """Those loaded so far; SciPy brings its own."""
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The matrices here are small, and BLAS threads spin after each call, on the cores that the chains need.

    The setting is the whole process's, so the first to enter makes it and the last to leave restores it.
    """
    global _blas_holders
    with _blas_guard:
        if not _blas_holders:
            _blas_limit.enter_context(_blas_libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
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
        batch: Stack calls in batches of this size. By default that is `width` on an accelerator, and on a
            CPU calls are not stacked.
        width: How many calls a task is likely to make at once.
    """

    def __init__(self, width: int = 1, *, batch: int | None = None, threads: int | None = None) -> None:
        self.batch = batch or (None if jax.default_backend() == "cpu" else width)
        self.compile_seconds = 0.0
        self.largest_program = 0  # in bytes of device memory, among the batched ones run
        self._threads = threads or cores()
        self._pool = ThreadPoolExecutor(self._threads)

    def __enter__(self) -> "Driver":
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self._pool.shutdown(cancel_futures=True)

    def run(self, task: Task[T]) -> T:
        """Run one task to its end."""
        return self.run_together([task])[0]

    @_one_blas_thread()
    def run_together(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Run tasks in step, pooling their calls, and return what each returns."""
        finished: dict[int, T] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while replies:
            asked = {}
            for number, reply in replies.items():
                try:
                    asked[number] = tasks[number].send(reply)
                except StopIteration as stop:
                    finished[number] = stop.value
            results = iter(self.execute([call for calls in asked.values() for call in calls]))
            replies = {number: [next(results) for _ in calls] for number, calls in asked.items()}
        return [finished[number] for number in range(len(tasks))]

    def execute(self, calls: Sequence[Call]) -> list[Any]:
        """Run calls and return their results as NumPy arrays, with None for a call that is not wanted."""
        flat = [call.flatten() for call in calls]
        places: dict[Any, list[int]] = {}
        for place, (call, (_, signature)) in enumerate(zip(calls, flat)):
            places.setdefault(signature, []).extend([place] if call.wanted else [])
        compiled = self._programs(list(places))
        size = self.batch or 1
        jobs = [
            (program, group[first : first + size])
            for program, group in zip(compiled, places.values())
            for first in range(0, len(group), size)
        ]
        outputs = self._map(lambda job: self._run(job[0], [flat[place][0] for place in job[1]]), jobs)
        results = {place: value for job, values in zip(jobs, outputs) for place, value in zip(job[1], values)}
        return [results.get(place) for place in range(len(calls))]

    def _programs(self, signatures: list[Any]) -> list[Any]:
        found = [programs.ready(signature, self.batch) for signature in signatures]
        if None in found:
            began = time.perf_counter()
            found = self._map(lambda signature: programs.program(signature, self.batch), signatures)
            self.compile_seconds += time.perf_counter() - began
        return found

    def _run(self, program: Any, inputs: list[list[Any]]) -> list[Any]:
        with jax.enable_x64(True):
            if self.batch is None:
                return [jax.tree.map(np.asarray, program(*inputs[0])[0])]
            if memory := program.memory_analysis():
                needs = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
                self.largest_program = max(self.largest_program, needs)
            filled = inputs + inputs[-1:] * (self.batch - len(inputs))
            stacked = jax.tree.map(np.asarray, program(*(np.stack(leaves) for leaves in zip(*filled)))[0])
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(inputs))]

    def _map(self, function: Callable[[Any], T], items: list[Any]) -> list[T]:
        if len(items) == 1 or self._threads == 1:
            return [function(item) for item in items]
        return list(self._pool.map(function, items))
