"""The host's side of many tasks: moving each on to its next calls, and stacking those by program.

Python does that work, so it can use several cores only as several processes. A `Desk` holds some of the tasks, and a
`Helper` is a desk in a process of its own. Only stacks of arrays pass between them and the process that has the GPU.
"""

import gc
import itertools
import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from .driver import Task, one_blas_thread
from .packing import Packed
from .programs import Call, Signature
from .stacks import Stack, stacked

_YOUNG_OBJECTS = 200_000  # that may be made between two searches for garbage, which are slow among so many tasks
_SERVE = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"


class Request(NamedTuple):
    """Some calls of one program and one lot, stacked. A desk knows each call by its ticket."""

    signature: Signature
    lot: Hashable
    tickets: np.ndarray
    buffers: list[np.ndarray]

    def part(self, rows: slice) -> "Request":
        """Some of the calls."""
        return self._replace(tickets=self.tickets[rows], buffers=[each[rows] for each in self.buffers])


class Turn(NamedTuple):
    """What came of moving some tasks on: the values of those that ended, and the calls of the others."""

    finished: list[Any]
    requests: list[Request]


@dataclass(eq=False)
class _Waiting:
    """A task, and the results of its calls so far."""

    task: Task[Any]
    results: list[Any] | None = None
    missing: int = 0


class Desk:
    """Holds tasks while they wait for their calls. `make_task` makes one from an item."""

    def __init__(self, make_task: Callable[[Any], Task[Any]]) -> None:
        self._make_task, self._tickets = make_task, itertools.count()
        self._waiting: dict[int, tuple[_Waiting, int]] = {}

    def start(self, items: Sequence[Any]) -> Turn:
        """Begin a task for each item."""
        return self._move_on(_Waiting(self._make_task(item)) for item in items)

    def resume(self, tickets: np.ndarray, results: Stack) -> Turn:
        """Give calls their results, and move on each task that then has them all."""
        ready = []
        for ticket, result in zip(tickets.tolist(), results.rows()):
            waiting, place = self._waiting.pop(ticket)
            assert waiting.results
            waiting.results[place] = result
            waiting.missing -= 1
            ready += [waiting] * (not waiting.missing)
        return self._move_on(ready)

    def _move_on(self, ready: Iterable[_Waiting]) -> Turn:
        finished, groups = [], dict[tuple[Signature, Hashable], dict[int, list[Packed]]]()
        for waiting in ready:
            try:
                wanted = self._next_calls(waiting)
            except StopIteration as stop:
                finished.append(stop.value)
                continue
            for place, call in wanted:
                self._waiting[ticket := next(self._tickets)] = waiting, place
                packs, signature = call.flat
                groups.setdefault((signature, call.lot), {})[ticket] = packs
        requests = [
            Request(signature, lot, np.array(list(own)), stacked(list(own.values()), on_host=True))
            for (signature, lot), own in groups.items()
        ]
        return Turn(finished, requests)

    @staticmethod
    def _next_calls(waiting: _Waiting) -> list[tuple[int, Call]]:
        """Run a task until it has calls that are wanted, and give those with their places."""
        while True:
            calls = waiting.task.send(waiting.results)  # type: ignore[arg-type]
            wanted = [(place, call) for place, call in enumerate(calls) if call.wanted]
            waiting.results, waiting.missing = [None] * len(calls), len(wanted)
            if wanted:
                return wanted


class Helper:
    """A desk in another process, which never opens the GPU. `make_task`, and all that its tasks call, must pickle.

    The process is started directly, since `multiprocessing` would run the user's script again, and is barred to a Dask
    worker.
    """

    def __init__(self, make_task: Callable[[Any], Task[Any]]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
        )
        self._unsent: list[object] = [sys.path, make_task]

    def start(self, items: Sequence[Any]) -> Turn:
        """Begin a task for each item."""
        return self._ask("start", items)

    def resume(self, tickets: np.ndarray, results: Stack) -> Turn:
        """Give calls their results, and move on each task that then has them all."""
        return self._ask("resume", tickets, results)

    def close(self) -> None:
        """End the process."""
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()

    def _ask(self, *message: object) -> Turn:
        assert self._process.stdin and self._process.stdout
        messages, self._unsent = [*self._unsent, message], []
        try:
            for each in messages:
                pickle.dump(each, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            answer: Turn | Exception = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise InputError(
                "A process that was preparing the fits has died, perhaps for lack of memory. Run the same command "
                "again to resume; finished fits are saved."
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Search for garbage less often. Each search visits all the waiting tasks, of which there are thousands."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], _YOUNG_OBJECTS), *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def serve() -> None:
    """Be a helper's process: answer each message on standard input, until that is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process, which ends this one
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing which is printed can spoil an answer
    with suppress(EOFError, BrokenPipeError), seldom_collecting(), one_blas_thread():
        desk = Desk(pickle.load(sys.stdin.buffer))
        while True:
            method, *arguments = pickle.load(sys.stdin.buffer)
            try:
                answer = getattr(desk, method)(*arguments)
            except Exception as error:
                if not isinstance(error, InputError):
                    error.add_note(traceback.format_exc())
                answer = error
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
