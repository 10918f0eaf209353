"""The package's one error and one warning, and the wording they share."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import SupportsInt


class InputError(ValueError):
    """Data, an option or a prior cannot be used. The message gives the cause and the remedy."""


class FitWarning(UserWarning):
    """Something that bears on how far a result can be trusted."""


class FileNotice(FitWarning):
    """A file was moved or removed to make way for new results."""


def warn(messages: Iterable[str], category: type[FitWarning] = FitWarning) -> None:
    """Raise a warning for each message, from the user's own line, even if it was raised before."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib"):
        frame = frame.f_back
    for message in messages:
        # With its usual registry, Python would stay silent about a second fit that fails in the same way.
        warnings.warn_explicit(message, category, frame.f_code.co_filename, frame.f_lineno, registry={})


def listing(items: Iterable[object], most: int = 12, between: str = ", ") -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return between.join(names[:most]) + rest


def joined(items: Iterable[str]) -> str:
    """A list in a sentence, with "and" before its last item."""
    *rest, last = items
    return f"{', '.join(rest)} and {last}" if rest else last


def how_many(count: SupportsInt, one: str, many: str = "") -> str:
    """A number with the words that agree with it, as "1 check", "3 checks", or "2 rows have" for "1 row has"."""
    return f"{int(count):,} {one if int(count) == 1 else many or one + 's'}"


def quoted(value: object) -> str:
    """Quote a user's value, cutting a long one short."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not among `known`, offering the nearest."""
    choices = list(dict.fromkeys(known))
    if not choices:
        return InputError(f"Unknown {kind} {quoted(name)}: there is none to choose here, so leave it out.")
    typed = str(name)[:200]
    nearest = get_close_matches(typed.lower(), [choice.lower() for choice in choices], n=1, cutoff=0.5)
    spellings = [choice for choice in choices if choice.lower() in nearest]  # such as time and Time
    hint = f" Did you mean {get_close_matches(typed, spellings, n=1, cutoff=0)[0]!r}?" if spellings else ""
    return InputError(f"Unknown {kind} {quoted(name)}.{hint} Choose from: {listing(choices, 20)}.")
