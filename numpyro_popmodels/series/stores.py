"""Where the fits of many series are kept: in memory, or in a folder.

Folder format 1. `series.json` holds the format, the model, the by-columns, and each series' labels and folder. It may
hold an `identity` of those fits, by which their indicator is known to be out of date. `fits/NAME/` is an ordinary saved
fit without its report, whose `run.json` has a `request`: a digest of the data, the options and the package that made
it. A series whose digest is unchanged is not fitted again.
"""

import hashlib
import json
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pandas as pd

from .._errors import InputError
from .._fit import Fit, saved_fit
from ..engine.results.journal import Journal
from ..tables.locks import sole_writer
from ..tables.ownership import is_ours
from ..tables.staging import check_writable

FORMAT = 1
MANIFEST = "series.json"
FILES = (MANIFEST, "series.csv", "summary.csv", "report.html")
_LONGEST_NAME = 60
_RESERVED = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\..*)?", re.IGNORECASE)  # on Windows


class Store(Protocol):
    """Finished fits, by the name of their series."""

    def claimed(self) -> AbstractContextManager[object]:
        """A context in which no other command may write here. It refuses to begin while another does."""

    def finished(self, name: str, request: str) -> dict[str, Any] | None:
        """The `run` of the fit that answers this request, if there is one."""

    def put(self, name: str, fit: Fit, summary: pd.DataFrame) -> None:
        """Keep a fit."""

    def summary(self, name: str) -> pd.DataFrame:
        """A fit's summary."""

    def fit(self, name: str) -> Fit:
        """A whole fit."""

    def journal(self, name: str) -> Journal:
        """The refits that have been made for a fit's alternatives."""


class InMemory:
    """Keeps each summary and, with `draws`, each whole fit."""

    def __init__(self, draws: bool) -> None:
        self._draws, self._fits, self._summaries = draws, dict[str, Fit](), dict[str, pd.DataFrame]()

    def claimed(self) -> AbstractContextManager[object]:
        return nullcontext()

    def finished(self, name: str, request: str) -> dict[str, Any] | None:
        return None

    def put(self, name: str, fit: Fit, summary: pd.DataFrame) -> None:
        self._summaries[name] = summary
        if self._draws:
            self._fits[name] = fit

    def summary(self, name: str) -> pd.DataFrame:
        return self._summaries[name]

    def fit(self, name: str) -> Fit:
        return self._fits[name]

    def journal(self, name: str) -> Journal:
        return self._fits[name]._journal


class Folder:
    """Saves each fit as it finishes, and holds nothing in memory."""

    def __init__(self, path: Path, inputs: Sequence[object] = ()) -> None:
        check_writable(path, FILES, inputs)
        for marker, what in (("posterior.nc", "a single fit"), ("design.json", "a study")):
            if is_ours(path / marker, {}):
                raise InputError(f"{path} holds {what}, whose files these would replace. Choose another --out.")
        if is_ours(path / MANIFEST, {}):
            _manifest(path)
        self.path, self.inputs = path, inputs

    def claimed(self) -> AbstractContextManager[object]:
        return sole_writer(self.path, wait=False)

    def finished(self, name: str, request: str) -> dict[str, Any] | None:
        own = self.path / "fits" / name
        if not all(is_ours(own / file, {}) for file in ("run.json", "summary.csv", "posterior.nc")):
            return None
        run = json.loads((own / "run.json").read_text(encoding="utf-8"))
        return run if run.get("request") == request else None

    def put(self, name: str, fit: Fit, summary: pd.DataFrame) -> None:
        fit._save(self.path / "fits" / name, False, summary, self.inputs)

    def summary(self, name: str) -> pd.DataFrame:
        path = self.path / "fits" / name / "summary.csv"
        table = pd.read_csv(path, index_col=0, dtype=object, keep_default_na=False, na_values=[""])
        # Python's parser, unlike that of some pandas versions, keeps every digit.
        return table.astype({column: float for column in table if column != "label"}).fillna({"label": ""})

    def fit(self, name: str) -> Fit:
        return saved_fit(self.path / "fits" / name)

    def journal(self, name: str) -> Journal:
        return Journal(self.path / "fits" / name)

    def others(self, names: set[str]) -> list[str]:
        """The folders under `fits/` that are of none of these series."""
        return sorted(path.name for path in self.path.glob("fits/*/") if path.name not in names)


class Listed(NamedTuple):
    """A series of a finished batch. `open` gives its fit; if it has none, `refusal` says why."""

    labels: tuple[str, ...]
    open: Callable[[], Fit] | None
    refusal: str = ""


def listed_in(path: Path) -> tuple[tuple[str, ...], list[Listed]]:
    """The by-columns and the series of a folder."""
    if not is_ours(path / MANIFEST, {}):
        raise InputError(f"{path} holds no fits of many series. Make them with popmodels fit … --by species --out DIR.")
    manifest, messages = _manifest(path), dict[int, str]()
    with suppress(OSError, ValueError, KeyError):  # the causes are a courtesy, and the user may have edited that file
        table = pd.read_csv(path / "series.csv", dtype=str, keep_default_na=False)
        messages = dict(enumerate(table["message"])) if len(table) == len(manifest["series"]) else {}
    return tuple(manifest["by"]), [
        Listed(tuple(each["labels"]), each["fit"] and partial(saved_fit, path / each["fit"]), messages.get(place, ""))
        for place, each in enumerate(manifest["series"])
    ]


def _manifest(path: Path) -> dict[str, Any]:
    manifest: dict[str, Any] = json.loads((path / MANIFEST).read_text(encoding="utf-8"))
    if (version := manifest["format"]) > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade numpyro_popmodels."
        )
    return manifest


def batch_identity(path: Path) -> str | None:
    """What tells the fits that a folder lists from any others, if it lists any."""
    return _manifest(path).get("identity") if is_ours(path / MANIFEST, {}) else None


def folder_name(labels: Sequence[str], taken: set[str]) -> str:
    """Name a series' folder: its label if any system would keep that as it is, and else a like name with a digest.

    `taken` holds the names so far in lower case, since some systems ignore case; this one is added.
    """
    label = ",".join(labels)
    name = re.sub(r"[^\w.,+-]", "_", unicodedata.normalize("NFC", label))[:_LONGEST_NAME].strip(".").lstrip("-+")
    plain = name == label and name and not _RESERVED.fullmatch(name) and not any("," in each for each in labels)
    if not plain or name.casefold() in taken:
        digest = hashlib.sha256(json.dumps(list(labels)).encode()).hexdigest()[:8]
        name = f"{name.replace('.', '_')[:50]}~{digest}"
    taken.add(name.casefold())
    return name
