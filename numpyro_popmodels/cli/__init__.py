"""The `popmodels` command: arguments in, files out."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from .._errors import FitWarning, InputError

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def _keep_interrupts(lost: Any) -> None:
    """Python discards a Ctrl-C that lands in a garbage collector's callback, as JAX has; send it again."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a label must not crash a console that lacks its letters
    earlier_hook, sys.unraisablehook = sys.unraisablehook, _keep_interrupts
    try:
        from .parser import parse

        parsed = parse(list(sys.argv[1:] if arguments is None else arguments))
        # Warnings wait until the work is done, so that a refusal is the only message on standard error.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            converged, lines = parsed.command(parsed)
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            print(f"warning: {message}", file=sys.stderr)
        if lines and not getattr(parsed, "quiet", False):
            print("\n".join(lines), flush=True)
    except InputError as error:
        print(f"popmodels: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print(
            "popmodels: out of memory. Use fewer draws or a smaller data set; earlier results are intact.",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print("popmodels: interrupted; earlier results are intact.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has left
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        sys.unraisablehook = earlier_hook
    return 0 if converged else NOT_CONVERGED
