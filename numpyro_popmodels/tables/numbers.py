"""Numbers as people type them: either decimal mark, grouped thousands, and words for missing."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "#n/a", "#n/d", "nan", "<na>", "null", "none", "nd", "-", "--", "–", "—", "."})
MISSING_CODES = (-9, -99, -999, -9999)

AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPACED = re.compile(r"(?<=[0-9])[ '’\u202f\u2009](?=[0-9]{3}(?![0-9]))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][+-]?[0-9]{1,4})?"
    )
    for mark, other in (".,", ",.")
}


def is_missing(text: str) -> bool:
    """Whether a cell stands for no value."""
    return text.casefold() in MISSING


def parse(text: str, mark: str) -> float | None:
    """Read a finite number whose decimal mark is `mark`; None if the text is no such number."""
    if len(text) < 16 and text.isdigit() and text.isascii():  # as most cells are
        return float(text)
    if not text.isascii() or " " in text or "'" in text:
        text = _SPACED.sub("", text.replace("−", "-"))
    if not _FORMS[mark].fullmatch(text):
        return None
    value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return parse(text, ".") is not None or parse(text, ",") is not None


def evidence(texts: Iterable[str]) -> dict[str, str]:
    """Map each decimal mark that some text proves to one such text."""
    found: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            readings = [mark for mark in ".," if parse(text, mark) is not None]
            if len(readings) == 1:
                found.setdefault(readings[0], text)
    return found
