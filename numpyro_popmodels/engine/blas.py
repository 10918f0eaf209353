"""Hold NumPy's and SciPy's linear algebra to one thread while a fit runs.

The matrices here are small, and BLAS threads spin after each call, on the cores that the chains need.
"""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_guard, _limit, _holders = threading.Lock(), ExitStack(), 0


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """Those loaded so far; SciPy brings its own."""
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The setting is the whole process's, so the first to enter makes it and the last to leave restores it."""
    global _holders
    with _guard:
        if not _holders:
            _limit.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _guard:
            _holders -= 1
            if not _holders:
                _limit.close()
