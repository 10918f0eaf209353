"""The sections that analyses add to their fit's report.

Each is kept in a hidden file beside the fit, as plain text and pictures, so that a later analysis can write the report
again without losing it. Those files are only a cache, and one that cannot be read is passed over.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..engine.results.analysis import Top
from ..tables import ownership
from .methods import Step

_ENDING = ".section.json"


@dataclass(frozen=True)
class Section:
    """An analysis as the templates show it. `figures` and `tables` are by name."""

    title: str
    sentences: list[str]
    warnings: list[str]
    figures: dict[str, dict[str, str]]
    tables: dict[str, dict[str, Any]]
    top: Top
    step: Step

    def write(self, folder: Path) -> None:
        """Write the section's file."""
        (folder / f".{self.step.name}{_ENDING}").write_text(json.dumps(asdict(self)), encoding="utf-8")


def saved_sections(folder: Path, fit: str) -> dict[str, Section]:
    """The sections in a folder that are of the fit with this identity, by the names of their analyses."""
    ledger, found = ownership.read_ledger(folder), {}
    for name, entry in ledger.items():
        if name.endswith(_ENDING) and fit in entry.fits and ownership.is_ours(folder / name, ledger):
            with suppress(OSError, ValueError, KeyError, TypeError):
                stored = json.loads((folder / name).read_text(encoding="utf-8"))
                section = Section(**stored | {"top": Top(**stored["top"]), "step": Step(*stored["step"])})
                found[section.step.name] = section
    return found
