"""Show what long work is doing: as a bar on a terminal or in a notebook, and elsewhere as a line now and then.

The work only notes its stage and its count. A thread shows them, so the clock runs on during a long compilation too.
"""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from ... import _console

FIRST_LINE = 2.0  # seconds. Each later line waits half as long again as the last did, up to the next limit.
_LONGEST_SILENCE = 60.0
_FIRST_BAR, _REDRAWING = 0.5, 0.2


class Progress:
    """Hears of the stages of some work, and of the steps in each. This one stays silent."""

    def stage(self, name: str, steps: int = 0) -> None:
        """A stage begins, of so many steps if they can be counted."""

    def tick(self, steps: int) -> None:
        """Record that so many more steps are done."""


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current() -> Progress:
    """What hears of this thread's work."""
    return _current.get() or Progress()


@contextmanager
def showing(stage: str, quiet: bool = False) -> Iterator[Progress]:
    """Begin a stage, and show the work within it unless that, or the work that it is a part of, is `quiet`."""
    progress = Progress() if quiet else _current.get()
    display = None
    if progress is None:
        is_watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        progress = display = _Bar() if is_watched else _Lines()
    token = _current.set(progress)
    try:
        progress.stage(stage)
        yield progress
    finally:
        _current.reset(token)
        if display:
            display.close()


class _Display(Progress):
    """Has a thread show the stage at intervals, until it is closed."""

    def __init__(self) -> None:
        self._name, self._steps, self._done = "starting", 0, 0
        self._began, self._closed = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._keep_showing, daemon=True)
        self._thread.start()

    def stage(self, name: str, steps: int = 0) -> None:
        self._name, self._steps, self._done = name, steps, 0

    def tick(self, steps: int) -> None:
        self._done += steps

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _keep_showing(self) -> None:
        raise NotImplementedError


class _Lines(_Display):
    """Plain lines on standard error, for a log."""

    def _keep_showing(self) -> None:
        wait = FIRST_LINE
        while not self._closed.wait(wait):
            count = f": {self._done:,} of {self._steps:,}" if self._steps else ""
            _console.say(f"[{time.monotonic() - self._began:.0f} s] {self._name}{count}", error=True)
            wait = min(1.5 * wait, _LONGEST_SILENCE)


class _Bar(_Display):
    """A bar that is drawn over and over, and is wiped whenever anything else is printed."""

    def __init__(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # tqdm warns when a notebook lacks widgets
            from tqdm.auto import tqdm
        self._make, self._bar = tqdm, None
        self._drawn: tuple[str, int] | None = None
        super().__init__()

    def _keep_showing(self) -> None:
        _console.wipers.append(self._wipe)
        wait = _FIRST_BAR
        with suppress(OSError, ValueError):  # a terminal that has gone is no reason to stop the work
            while not self._closed.wait(wait):
                with _console.writing:
                    self._draw()
                wait = _REDRAWING
            if self._bar is not None:
                self._bar.close()
        _console.wipers.remove(self._wipe)

    def _draw(self) -> None:
        name, steps, done = self._name, self._steps, self._done
        bar: Any = self._make(total=1, leave=False, bar_format="{desc}") if self._bar is None else self._bar
        counted = "{desc}: {bar} {n:,} of {total:,} [{elapsed}, {remaining} left]"
        bar.desc, bar.bar_format = name, counted if steps else "{desc} [{elapsed}]"
        if (name, steps) != self._drawn:
            bar.reset(steps or 1)
        self._bar, self._drawn, bar.n = bar, (name, steps), min(done, steps)
        bar.refresh()

    def _wipe(self) -> None:
        if self._bar is not None:
            with suppress(OSError, ValueError):
                self._bar.clear()
