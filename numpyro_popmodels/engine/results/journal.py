"""The outcomes of the refits that have been made, so that a run which was cut short, or is repeated, makes none again.

It is a cache: one that is damaged, or is of another fit or another version of the package, is passed over.
"""

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...tables.staging import staged

FILE = ".alternatives.refits.json"
Entries = dict[str, dict[str, dict[str, Any]]]  # by the fit's digest, and then by each alternative's flags


class Journal:
    """Holds the refits of one fit in memory and, given a folder, in a file there too."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self.entries: Entries = {}
        if folder:
            with suppress(OSError, ValueError, TypeError, RecursionError):
                self.entries = dict(json.loads((folder / FILE).read_text(encoding="utf-8")))

    def get(self, fit: str, flags: str) -> dict[str, Any] | None:
        """The outcome of a refit, if it is known."""
        own = self.entries.get(fit)
        return own.get(flags) if isinstance(own, dict) else None

    def put(self, fit: str, flags: str, outcome: dict[str, Any]) -> None:
        """Keep the outcome of a refit, and forget those of any other fit."""
        with self._lock:
            own = self.entries.get(fit)
            self.replace({fit: (own if isinstance(own, dict) else {}) | {flags: outcome}})

    def replace(self, entries: Entries) -> None:
        """Keep these entries in place of all others."""
        if self._folder and json.dumps(entries) != json.dumps(self.entries):
            with staged(self._folder) as scratch:
                (scratch / FILE).write_text(json.dumps(entries), encoding="utf-8")
        self.entries = entries
