"""Compiled programs on disk, so that a later process neither traces nor compiles.

An entry is a checksum and a payload, moved into place whole. Any failure to read or write is a cache miss.
`POPMODELS_CACHE` names another folder, or is `off`.
"""

import functools
import hashlib
import os
import platform
import sys
import tempfile
import time
from contextlib import suppress
from importlib.metadata import entry_points, version
from pathlib import Path

import platformdirs

from ... import _source

MAX_BYTES = 500_000_000
_LIBRARIES = ("jax", "jaxlib", "numpyro", "numpy")


def folder() -> Path | None:
    """The cache's folder, or None if it is switched off."""
    chosen = os.environ.get("POPMODELS_CACHE")
    if chosen == "off":
        return None
    return Path(chosen or platformdirs.user_cache_dir("numpyro_popmodels"))


@functools.cache
def _machine() -> str:
    processor = platform.node()  # where the features cannot be listed, only this machine may reuse its code
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as info:
        processor = next(line for line in info if line.startswith(("flags", "Features")))
    return repr([platform.python_version(), platform.machine(), processor])


def _library_version(name: str) -> str:
    """The version that is running, which an upgrade on disk does not change; or else that which would be imported."""
    return getattr(sys.modules.get(name), "__version__", None) or version(name)


@functools.cache
def _plugins() -> list[tuple[str, str]]:
    """The name and version of each of JAX's plugins, such as that for CUDA, which holds the compiler for a GPU."""
    found = entry_points(group="jax_plugins")
    return sorted((each.dist.name, each.dist.version) for each in found if each.dist)


def _path(description: str) -> Path | None:
    """Where an entry belongs, by all that its program depends on; nowhere if the running code cannot be identified."""
    directory = folder()
    if directory is None or (source := _source.digest()) is None:
        return None
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    facts = [source, *map(_library_version, _LIBRARIES), _plugins(), _machine(), flags, description]
    return directory / f"{hashlib.sha256(repr(facts).encode()).hexdigest()}.program"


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
