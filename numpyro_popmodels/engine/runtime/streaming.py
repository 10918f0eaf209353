"""Run many tasks in batches, with the host's cores preparing the next batch while the device runs one.

Calls queue by program and by lot. A task that needs another round joins a later batch, so batches stay full.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from . import devices
from .desks import Desk, Helper, Request, Turn, seldom_collecting
from .driver import Driver, Task, one_blas_thread
from .programs import Signature
from .stacks import Stack

Item = TypeVar("Item")
T = TypeVar("T")
_Queued = tuple[int, Request]  # with the number of the desk that it is from

BATCHES_HELD = 3  # the tasks under way are at most so many batches
_MOST_STARTED = 512  # tasks that a desk begins in one turn
_STRAGGLERS = 16  # the last calls are few if they would fill no more than one part in so many of a batch


def stream(
    driver: Driver, make_task: Callable[[Item], Task[T]], items: Iterable[Item], helpers: int = 0
) -> Iterator[T]:
    """Run a task for each item, and yield what each returns as it ends.

    Args:
        helpers: How many other processes hold the tasks. With none, a thread of this one does.
    """
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        stack.enter_context(seldom_collecting())
        processes = [Helper(make_task) for _ in range(helpers)]
        desks: list[Desk | Helper] = [*processes] or [Desk(make_task)]
        *hosts, device = threads = [futures.ThreadPoolExecutor(1) for _ in range(len(desks) + 1)]
        for thread in threads:
            stack.callback(thread.shutdown, cancel_futures=True)
        for process in processes:
            stack.callback(process.close)
        yield from _Stream(driver, desks, hosts, device).run(iter(items))


class _Stream:
    """The queues between some desks, each with its own thread, and the thread that runs the batches."""

    def __init__(
        self, driver: Driver, desks: list[Desk | Helper], hosts: Sequence[futures.Executor], device: futures.Executor
    ) -> None:
        self._driver, self._desks, self._hosts, self._device = driver, desks, hosts, device
        self._queues: dict[Any, deque[_Queued]] = {}
        self._turns: dict[futures.Future[Any], int] = {}  # what the desks are doing, each with its desk's number
        self._batches: dict[futures.Future[Any], list[_Queued]] = {}
        self._in_order, self._under_way = itertools.cycle(range(len(desks))), 0

    @property
    def _size(self) -> int:
        return self._driver.batch or 1

    def run(self, items: Iterator[Any]) -> Iterator[Any]:
        """Keep the desks and the device at work until every task has ended."""
        while True:
            self._start_tasks(items)
            self._start_batch()
            if not (self._turns or self._batches):
                return
            for done in futures.wait([*self._turns, *self._batches], return_when=futures.FIRST_COMPLETED).done:
                if done in self._batches:
                    self._hand_out(self._batches.pop(done), done.result())
                else:
                    yield from self._queue_calls(self._turns.pop(done), done.result())

    def _start_tasks(self, items: Iterator[Any]) -> None:
        share = min(_MOST_STARTED, -(-self._size // len(self._desks)))
        while self._under_way < BATCHES_HELD * self._size and (some := list(itertools.islice(items, share))):
            self._under_way += len(some)
            number = next(self._in_order)
            self._turns[self._hosts[number].submit(self._desks[number].start, some)] = number

    def _queue_calls(self, desk: int, turn: Turn) -> list[Any]:
        for request in turn.requests:
            self._queues.setdefault((request.signature, request.lot), deque()).append((desk, request))
        self._under_way -= len(turn.finished)
        return turn.finished

    def _start_batch(self) -> None:
        """Run the longest queue, once it fills a batch or nothing can lengthen it. Other lots then fill the gap."""
        by_length = sorted(self._queues.items(), key=lambda item: -_calls_in(item[1]))
        longest = _calls_in(by_length[0][1]) if by_length else 0
        if not longest or self._batches or (self._turns and longest < self._size):
            return
        taken, room, signature = list[_Queued](), self._size, by_length[0][0][0]
        for queue in (queue for (own, _), queue in by_length if own == signature):
            while queue and room:
                desk, request = queue.popleft()
                if len(request.tickets) > room:
                    queue.appendleft((desk, request.part(slice(room, None))))
                taken.append((desk, request.part(slice(room))))
                room -= len(taken[-1][1].tickets)
        buffers = [np.concatenate(parts) for parts in zip(*(request.buffers for _, request in taken))]
        self._batches[self._device.submit(self._run, signature, buffers)] = taken

    def _run(self, signature: Signature, buffers: list[np.ndarray]) -> Stack:
        """Run one batch. It would take a GPU as long for a few stragglers as for all, so those go to the cores."""
        count = len(buffers[0])
        if self._driver.device.is_gpu and count * _STRAGGLERS <= self._size and not devices.are_many(count):
            with Driver(device=devices.CPU) as on_cores:
                return on_cores.run_each(signature, buffers)
        return self._driver.run_stacked(signature, buffers)

    def _hand_out(self, taken: list[_Queued], results: Stack) -> None:
        first = 0
        for desk, request in taken:
            own = results.part(first, len(request.tickets))
            self._turns[self._hosts[desk].submit(self._desks[desk].resume, request.tickets, own)] = desk
            first += own.size


def _calls_in(queue: deque[_Queued]) -> int:
    return sum(len(request.tickets) for _, request in queue)
