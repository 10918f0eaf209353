"""Put a command's files into a folder together or not at all, and lose nothing that is there."""

import filecmp
import itertools
import os
import re
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .._errors import FileNotice, InputError, listing, warn
from . import ownership
from .locks import sole_writer
from .ownership import LEDGER, Entry

PathLike = str | os.PathLike[str]

_HOST = re.sub(r"\W", "_", socket.gethostname())[:40]
_SCRATCH = re.compile(r"\.partial-(?P<host>\w*)-(?P<process>[0-9]+)-\w+")
_UNSIGNED_SCRATCH = re.compile(r"\.partial-[a-z0-9_]{8}")  # as version 0.1 named it
_DAY = 86_400


@dataclass(frozen=True)
class Output:
    """What a command's files are, and what they make obsolete.

    Attributes:
        maker: The command. Its earlier files go if they are not written anew, unless it is "".
        fits: The identities of the fits that the files come from.
        replaces: Names that must not outlive the earlier files, written anew or not.
        outdates: The identity of a fit that is being replaced, whose analyses go with it.
        inputs: The files that the command read, which it may not touch.
        remakes: An analysis that the command goes on to make again, so that the loss of its files needs no notice.
    """

    maker: str = ""
    fits: Sequence[str] = ()
    replaces: Sequence[str] = ()
    outdates: str | None = None
    inputs: Sequence[object] = ()
    remakes: str | None = None


def check_writable(folder: PathLike, names: Iterable[str] = (), inputs: Sequence[object] = ()) -> None:
    """Refuse an output folder that cannot be made, or where these files would replace an input, before any work."""
    existing = next(path for path in (Path(folder), *Path(folder).absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file, not a folder. Choose another --out.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: permission denied. Choose another --out.")
    for path in (Path(folder, name) for name in names):
        if _is_input(path, inputs):
            raise InputError(f"The results would replace {path}, which is this command's input. Choose another --out.")


def _is_input(path: Path, inputs: Sequence[object]) -> bool:
    for source in inputs:
        with suppress(OSError, ValueError, RuntimeError):
            if isinstance(source, str | os.PathLike) and path.samefile(Path(source).expanduser()):
                return True
    return False


@contextmanager
def staged(folder: PathLike, output: Output | None = None) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` together, once all are written.

    A file in their way that the package did not write is kept under a backup name, with a warning.
    """
    check_writable(folder)
    target = Path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
        _sweep(target)
        scratch = Path(tempfile.mkdtemp(prefix=f".partial-{_HOST}-{os.getpid()}-", dir=target))
        try:
            (scratch / "new").mkdir()
            yield scratch / "new"
            with sole_writer(target):
                messages = _deliver(scratch, target, output or Output())
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Earlier results there are unchanged; "
            "free some space or choose another --out."
        ) from None
    warn(messages, category=FileNotice)


def _deliver(scratch: Path, target: Path, output: Output) -> list[str]:
    """Decide what each file displaces, make the changes, and return what the user must be told."""
    fresh, ledger = scratch / "new", ownership.read_ledger(target)
    written = sorted(path.name for path in fresh.iterdir())
    check_writable(target, [*written, *output.replaces], output.inputs)
    outdated = [name for name, entry in ledger.items() if output.outdates in entry.fits]
    outdated += ownership.unlisted_analyses(target, ledger) if output.outdates else []
    superseded = [name for name, entry in ledger.items() if output.maker and entry.maker == output.maker]
    removed = [
        name
        for name in dict.fromkeys([*output.replaces, *outdated, *superseded])
        if name not in written and (target / name).is_file() and not _is_input(target / name, output.inputs)
    ]
    for name in written:
        if (target / name).is_dir():
            raise IsADirectoryError(0, f"{name} is a folder")
    entries = {name: entry for name, entry in ledger.items() if name not in removed}
    for name in itertools.filterfalse(ownership.is_self_evident, written):
        entries[name] = Entry(ownership.digest(fresh / name), output.maker, list(output.fits))
    if entries != ledger and entries:
        ownership.write_ledger(entries, fresh / LEDGER)
        written.insert(0, LEDGER)
    elif entries != ledger:
        removed.append(LEDGER)
    foreign = [
        name
        for name in (*written, *removed)
        if os.path.lexists(target / name)
        and not ownership.is_ours(target / name, ledger)
        and not _is_unchanged(fresh / name, target / name)
    ]
    backups = _swap(scratch, target, written, removed, foreign)
    messages = [
        f"{target / name} {'may be of the earlier fit' if name in outdated else 'is not as this package wrote it'}, "
        f"so it was kept as {backup.name}."
        for name, backup in backups.items()
    ]
    unmissed = [name for name, entry in ledger.items() if name.startswith(".") or entry.maker == output.remakes]
    if gone := [name for name in removed if name in outdated and name not in (*backups, *unmissed)]:
        messages.append(f"The earlier fit's analyses were removed from {target}: {listing(gone)}. Run them again.")
    return messages


def _is_unchanged(new: Path, old: Path) -> bool:
    with suppress(OSError):
        return not old.is_symlink() and filecmp.cmp(new, old, shallow=False)
    return False


def _swap(scratch: Path, target: Path, written: list[str], removed: list[str], foreign: list[str]) -> dict[str, Path]:
    """Replace and remove files, undoing it all if one is refused. Returns where the `foreign` ones are kept."""
    for name in written:
        with (scratch / "new" / name).open("r+b") as file:
            os.fsync(file.fileno())
    earlier, backups, changed, name = scratch / "old", dict[str, Path](), list[str](), ""
    earlier.mkdir()
    with _uninterrupted():
        try:
            for name in (*written, *removed):
                with suppress(FileNotFoundError):
                    _duplicate(target / name, earlier / name)
            for name in foreign:
                backups[name] = _back_up(target / name)
            for name in (*written, *removed):
                if name in written:
                    os.replace(scratch / "new" / name, target / name)
                else:
                    (target / name).unlink(missing_ok=True)
                changed.append(name)
        except OSError as error:
            stuck = [each for each in reversed(changed) if not _restore(earlier / each, target / each)]
            for backup in (path for each, path in backups.items() if each not in stuck):
                with suppress(OSError):
                    backup.unlink()
            state = f"{listing(stuck)} could not be put back" if stuck else "Earlier results there are unchanged"
            remedy = "close it in any program that has it open" if isinstance(error, PermissionError) else "free space"
            raise InputError(
                f"Cannot write {target / name}: {error.strerror or error}. {state}; {remedy}, or choose another --out."
            ) from None
    return backups


def _duplicate(source: Path, copy: Path) -> None:
    """Give a file a second name, or a copy where the file system has no links."""
    try:
        os.link(source, copy, follow_symlinks=False)
    except (FileExistsError, FileNotFoundError):
        raise
    except (OSError, NotImplementedError):
        shutil.copy2(source, copy, follow_symlinks=False)


def _back_up(path: Path) -> Path:
    """Keep `summary.csv` as `summary.backup.csv`, or `summary.backup-2.csv` if that is taken."""
    names = (path.with_stem(f"{path.stem}.backup" + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    _duplicate(path, backup)
    return backup


def _restore(earlier: Path, path: Path) -> bool:
    try:
        if os.path.lexists(earlier):
            os.replace(earlier, path)
        else:
            path.unlink()
    except OSError:
        return False
    return True


def _sweep(folder: Path) -> None:
    """Remove the scratch folders of runs that were killed. They never hold the only copy of a user's file."""
    for path in folder.glob(".partial-*"):
        with suppress(OSError):
            if _is_abandoned(path):
                shutil.rmtree(path)


def _is_abandoned(scratch: Path) -> bool:
    if not (signed := _SCRATCH.fullmatch(scratch.name)):
        names = [path.name for path in scratch.iterdir()]
        return bool(_UNSIGNED_SCRATCH.fullmatch(scratch.name)) or all(map(ownership.is_self_evident, names))
    import psutil

    dead = signed["host"] == _HOST and not psutil.pid_exists(int(signed["process"]))
    return dead or time.time() - scratch.stat().st_mtime > _DAY  # another machine's process cannot be asked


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
