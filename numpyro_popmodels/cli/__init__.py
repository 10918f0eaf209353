"""The `popmodels` command: arguments in, files out."""

import atexit
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

from .. import _console
from .._console import say
from .._errors import FileNotice, FitWarning, InputError

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141


def _keep_interrupts(lost: "sys.UnraisableHookArgs") -> None:
    """Python discards a Ctrl-C that lands in a garbage collector's callback, as JAX has; send it again."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # help must not crash a console that lacks its letters
    earlier_hook, sys.unraisablehook = sys.unraisablehook, _keep_interrupts
    _console.failures.clear()
    if arguments is None:  # the process is ours, and collecting garbage during its many imports costs a tenth of a run
        gc.set_threshold(100_000, 20, 100)
        atexit.register(gc.freeze)
    try:
        status = _run(list(sys.argv[1:] if arguments is None else arguments))
        for failure in _console.failures if status in (0, NOT_CONVERGED) else ():
            if isinstance(failure, BrokenPipeError):  # the reader, such as `head`, has left
                return BROKEN_PIPE
            say(f"popmodels: cannot write to standard output ({failure.strerror}). Any files were saved.", error=True)
            return FAILED
        return status
    finally:
        sys.unraisablehook = earlier_hook
        _console.discard_unwritten()


def _run(arguments: list[str]) -> int:
    # Warnings wait until the work is done, so that a refusal is the only message, unless a file has been moved.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            from ..engine.runtime.devices import asking_for
            from ..engine.runtime.progress import showing
            from ..engine.spec.settings import DEVICE
            from .parser import parse

            parsed = parse(arguments)
            quiet, device = getattr(parsed, "quiet", False), DEVICE.check(getattr(parsed, "device", None))
            with asking_for(device), showing("reading", quiet):
                converged, lines = parsed.command(parsed)
        except InputError as error:
            status, message = BAD_INPUT, str(error)
        except MemoryError:
            status, message = (
                FAILED,
                "out of memory. Use fewer draws or a smaller data set; earlier results are intact.",
            )
        except KeyboardInterrupt:
            status, message = INTERRUPTED, "interrupted; earlier results are intact."
        else:
            status, message = 0 if converged else NOT_CONVERGED, ""
    shown = [warning for warning in caught if not message or issubclass(warning.category, FileNotice)]
    answer = "" if message or quiet else "\n".join(lines)
    for text in dict.fromkeys(str(warning.message) for warning in shown):
        if not (text in answer and _one_screen()):  # a failed check stands beside the answer, and once is enough
            say(f"warning: {text}", error=True)
    if message:
        say(f"popmodels: {message}", error=True)
    elif answer:
        say(answer)
    return status


def _one_screen() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdout, sys.stderr))
