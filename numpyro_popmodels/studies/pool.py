"""Keep a bounded number of tasks under way, so that memory does not grow with their number."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import suppress
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


def first_finished(running: set[futures.Future[Value]]) -> tuple[list[Value], set[futures.Future[Value]]]:
    """Wait until some tasks have finished, and return their results and the tasks still running."""
    finished, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
    return [future.result() for future in finished], running


def in_turn(
    submit: Callable[[Item], futures.Future[Value]],
    wait: Callable[[set[futures.Future[Value]]], tuple[list[Value], set[futures.Future[Value]]]],
    items: Iterable[Item],
    window: int,
) -> Iterator[Value]:
    """Submit each item, with at most `window` under way, and yield the results as they come."""
    waiting, running = iter(items), set[futures.Future[Value]]()
    try:
        while running := running | set(map(submit, itertools.islice(waiting, window - len(running)))):
            finished, running = wait(running)
            yield from finished
    finally:
        for future in running:
            with suppress(Exception):  # the scheduler may be gone
                future.cancel()
