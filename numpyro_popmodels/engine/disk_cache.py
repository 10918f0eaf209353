"""Compiled programs on disk, so that a later process neither traces nor compiles.

An entry is a checksum and a payload, moved into place whole. Any failure to read or write is a cache miss.
`POPMODELS_CACHE` names another folder, or is `off`.
"""

import functools
import hashlib
import os
import platform
import tempfile
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs

MAX_BYTES = 500_000_000
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy")


def folder() -> Path | None:
    """The cache's folder, or None if it is switched off."""
    chosen = os.environ.get("POPMODELS_CACHE")
    if chosen == "off":
        return None
    return Path(chosen or platformdirs.user_cache_dir("numpyro_popmodels"))


@functools.cache
def environment() -> str:
    """Digest what a compiled program depends on besides its description: code, libraries and processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    processor = platform.node()  # where the features cannot be listed, only this machine may reuse its code
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as info:
        processor = next(line for line in info if line.startswith(("flags", "Features")))
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    facts = [*map(version, _LIBRARIES), platform.python_version(), platform.machine(), processor, flags]
    digest.update(repr(facts).encode())
    return digest.hexdigest()


def _path(description: str) -> Path | None:
    directory = folder()
    name = hashlib.sha256((environment() + description).encode()).hexdigest()
    return directory and directory / f"{name}.program"


def read(description: str) -> bytes | None:
    """Return an entry's payload, if it is there and intact."""
    path = _path(description)
    try:
        # Loading an entry runs code, so another user's is not trusted.
        if path is None or (hasattr(os, "getuid") and path.stat().st_uid != os.getuid()):
            return None
        content = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()
    return content[32:] if _checksum(path, content[32:]) == content[:32] else None


def write(description: str, payload: bytes) -> None:
    """Store an entry, then drop the least recently used beyond the size limit."""
    path = _path(description)
    if path is None:
        return
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program-part", delete=False) as file:
            file.write(_checksum(path, payload) + payload)
        os.replace(file.name, path)
        _trim(path.parent)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _trim(directory: Path) -> None:
    entries = []
    for path in directory.glob("*.program*"):
        with suppress(OSError):  # another process may be trimming too
            entries.append((path.stat().st_mtime, path.stat().st_size, path))
    total = 0
    for used, size, path in sorted(entries, reverse=True):
        total += size
        abandoned = path.suffix != ".program" and time.time() - used > 3600
        if total > MAX_BYTES or abandoned:
            path.unlink(missing_ok=True)
