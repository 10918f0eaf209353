"""Named settings that arrive as Python values or as command-line text, and are checked in one way."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import InputError, quoted, unknown

Reader = Callable[[Any], Any]


@dataclass(frozen=True)
class Option:
    """A keyword argument and its flag. `read` checks a value, raising ValueError with what it expects."""

    name: str
    help: str
    read: Reader = lambda value: value
    default: Any = None
    choices: tuple[str, ...] = ()
    metavar: str = "VALUE"
    methods: tuple[str, ...] = ()  # if given, the only methods that it applies to
    takes_formula: bool = False
    repeats: bool = False  # on the command line it may be given several times
    is_positional: bool = False  # on the command line it has no flag, and takes one value or more
    is_switch: bool = False  # on the command line it takes no value
    meanings: tuple[tuple[str, str], ...] = ()  # the formula that each of its words stands for
    # If it gives formulas to rates by their names: from what is given to (name, formula) pairs, and back.
    by_name: tuple[Callable[[Any], list[tuple[str, str]]], Callable[[Any], Any]] | None = None
    serves: tuple[str, ...] = ()  # the variables of formulas that it defines, if it does nothing else
    sets_prior: str = ""  # the parameter whose prior it sets, if it does nothing else

    @property
    def flag(self) -> str:
        """The option as the command line spells it."""
        return "--" + self.name.replace("_", "-")

    @staticmethod
    def write(value: Any) -> str:
        """Spell a value as the command line takes it."""
        return ",".join(f"{item:.15g}" if isinstance(item, float) else str(item) for item in np.ravel(value).tolist())

    def check(self, value: Any) -> Any:
        """Return the value in its standard form; None means the default."""
        if value is None:
            return self.default
        if self.choices:
            if not isinstance(value, str) or value not in self.choices:
                raise unknown(self.name, value, self.choices)
            return value
        try:
            return self.read(value)
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.name} cannot be {quoted(value)}. Give {error}.") from None


def settle(options: Sequence[Option], given: Mapping[str, Any], kind: str = "option") -> dict[str, Any]:
    """Check given values and fill in the defaults. An unknown name is an error."""
    names = [option.name for option in options]
    for name in given:
        if name not in names:
            raise unknown(kind, name, names)
    return {each.name: each.check(given[each.name]) if each.name in given else each.default for each in options}


def as_flags(values: Mapping[str, Any]) -> list[str]:
    """Spell options as command-line words, leaving out those that are None."""
    given = {name: value for name, value in values.items() if value is not None}
    words = []
    for name, value in given.items():
        flag = Option(name, "").flag
        words += [flag] * value if isinstance(value, bool) else [flag, Option.write(value)]
    return words


def switch(name: str, about: str) -> Option:
    """An option that is off unless it is named."""

    def read(value: Any) -> bool:
        if str(value).casefold() not in ("true", "false"):
            raise ValueError("true or false")
        return str(value).casefold() == "true"

    return Option(name, about, read, False, is_switch=True)


def number(low: float = -math.inf, high: float = math.inf, *, whole: bool = False, above: bool = False) -> Reader:
    """Read one finite number from `low` (or `above` it) to `high`."""
    limits = f" {'above' if above else 'of at least'} {low:,.15g}" if low > -math.inf else ""
    limits += f"{' and' if limits else ''} at most {high:,.16g}" if high < math.inf else ""
    expected = f"a {'whole ' if whole else ''}number{limits}"

    def read(value: Any) -> float:
        try:
            parsed = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            parsed = math.nan
        if not (math.isfinite(parsed) and low <= parsed <= high) or (above and parsed == low):
            raise ValueError(expected)
        if whole and parsed % 1:
            raise ValueError(expected)
        return int(parsed) if whole else parsed

    return read


def _items(text: str) -> list[str]:
    """Split text at its commas, but for those inside an index, as in `p,entry[a,2]`. The whole may be in brackets."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return [item.strip() for item in re.split(r",(?![^\[\]]*\])", text)] if text else []


def several(each: Reader = str) -> Reader:
    """Read a sequence, a single value, or text with commas between the values."""

    def read(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            items: Iterable[Any] = _items(value)
        elif isinstance(value, set | frozenset):
            items = sorted(value)
        else:
            items = np.ravel(np.asarray(value, dtype=object)).tolist()
        try:
            return tuple(each(item) for item in items)
        except InputError:
            raise
        except ValueError as error:
            raise ValueError(f"values with commas between them, each {error}") from None

    return read


POSITIVE = number(0, above=True)
PROBABILITY = number(0, 1)
