"""Write files whole or not at all, with labels that stay text in a spreadsheet."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from .._errors import InputError
from .numbers import is_number


def write_csv(frame: pd.DataFrame, path: Path, append: bool = False) -> None:
    """Write a table without its index. A label that a spreadsheet would run as a formula gets a quote."""
    safe = frame.rename(columns=_inert)
    for column in safe:
        if not pd.api.types.is_numeric_dtype(safe[column]):
            safe[column] = safe[column].map(_inert)
    header = not (append and path.exists())
    safe.to_csv(
        path,
        mode="a" if append else "w",
        header=header,
        index=False,
        sep="\t" if path.suffix == ".tsv" else ",",
        lineterminator="\n",
    )


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(cell)
    return f"'{cell}" if risky else cell


def check_writable(folder: str | os.PathLike[str]) -> None:
    """Refuse an output folder that cannot be made, before any work is done for it."""
    existing = next(path for path in (Path(folder), *Path(folder).absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file, not a folder. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: permission denied. Choose another --out.")


@contextmanager
def staged(folder: str | os.PathLike[str], replaces: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` together, once all are written.

    Files named in `replaces` that were not written anew are removed, so that none outlives its fit.
    """
    check_writable(folder)
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=target))
        try:
            yield scratch
            written = sorted(scratch.iterdir())
            for path in written:
                if (target / path.name).is_dir():
                    raise IsADirectoryError(0, f"{path.name} is a folder")
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
            with _uninterrupted():
                for name in set(replaces) - {path.name for path in written}:
                    (target / name).unlink(missing_ok=True)
                for path in written:
                    path.replace(target / path.name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Earlier results there are unchanged; "
            "free some space or choose another --out."
        ) from None


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and termination for the instant in which old and new files are mixed."""
    held: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(ValueError):
                previous[number] = signal.signal(number, lambda caught, _: held.append(caught))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
