"""What the package's source was when it was imported, to tell whether the code that runs is still that on disk."""

import functools
import hashlib
import os

_ROOT = os.path.dirname(__file__)


def _stamps() -> list[tuple[str, int, int]]:
    found = []
    for folder, _, names in os.walk(_ROOT):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            try:
                status = os.stat(path)
            except OSError:  # an editor's lock file, or an upgrade under way
                continue
            found.append((path, status.st_mtime_ns, status.st_size))
    return sorted(found, key=lambda stamp: stamp[0].split(os.sep))


_AT_IMPORT = _stamps()


def digest() -> str | None:
    """A digest of the source that is running; None if a file has changed since the import, and nothing can tell."""
    try:
        text = _digest_of_files()
    except OSError:
        return None
    return text if _AT_IMPORT and _stamps() == _AT_IMPORT else None


@functools.cache
def _digest_of_files() -> str:
    total = hashlib.sha256()
    for path, *_ in _AT_IMPORT:
        with open(path, "rb") as file:
            total.update(file.read().replace(b"\r\n", b"\n"))
    return total.hexdigest()
