"""Write to a terminal that may lack a letter, be full, or be closed; and spell commands for its shell."""

import os
import re
import shlex
import sys
import threading
from collections.abc import Callable, Iterable
from typing import TextIO

failures: list[OSError] = []  # of standard output, for the command to report once its work is saved
wipers: list[Callable[[], None]] = []  # each clears a progress bar from the line that is about to be written
writing = threading.RLock()  # held by whichever thread is writing a line or drawing a bar


def say(text: str, *, error: bool = False) -> None:
    """Print a line to standard output, or standard error. A stream that cannot take it never stops the work."""
    stream = sys.stderr if error else sys.stdout
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        with writing:
            for wipe in wipers[:]:
                wipe()
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    except OSError as failure:
        _abandon(stream, failure)
    except ValueError:  # closed by the program itself
        return
    flush(stream)


def flush(stream: TextIO | None) -> None:
    """Write out what a stream holds, noting any failure."""
    try:
        if stream is not None and not stream.closed:
            stream.flush()
    except OSError as failure:
        _abandon(stream, failure)


def _abandon(stream: TextIO | None, failure: OSError) -> None:
    if stream is sys.stdout:
        failures[:] = [failure]


def discard_unwritten() -> None:
    """Point a failed standard stream at the null device, or Python would try it again on exit, with a traceback."""
    for stream in (sys.stdout, sys.stderr):
        try:
            if stream is not None and not stream.closed:
                stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def shell_word(word: str) -> str:
    """Quote a word of a command. Windows' command prompt knows only double quotes."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w+=:./\\-]+", word) else '"' + word.replace('"', '""') + '"'


def shell_command(words: Iterable[str]) -> str:
    """Spell a command for the reader to paste."""
    return " ".join(map(shell_word, words))
