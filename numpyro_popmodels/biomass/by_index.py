"""Options that take a value for each index, or name sets of them."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import InputError, quoted, unknown
from ..engine.spec.options import Option, Reader, number, several

SHARED = ("q", "sigma_obs")
BY_INDEX = ("creep", "share", "absolute")  # the options of the model that may name an index


def as_words(value: object) -> tuple[str, ...]:
    """An option's value as words such as "survey=0.8", from text, a list of texts, or a dictionary."""
    if isinstance(value, Mapping):
        return tuple(f"{name}={each}" for name, each in value.items())
    return tuple(word for item in several()(value) for word in several()(item))


def _for_indices(each: Reader) -> Reader:
    def read(value: object) -> tuple[str, ...]:
        for word in as_words(value):
            each(word.rpartition("=")[2])
        return as_words(value)

    return read


def _within_year(value: str) -> float:
    if not 0 <= (share := number()(value)) <= 1:
        raise InputError(
            f"The timing {value} is outside the year. Give the share of it that has gone by, from 0 to 1: 0.8 is "
            "mid-October."
        )
    return share


TIMING = Option(
    "timing",
    "when in the year an index is taken, from 0 (default) to 1",
    _for_indices(_within_year),
    metavar="NAME=0.8",
    repeats=True,
)
CREEP = Option(
    "creep",
    "the yearly growth of catchability, for every index or as NAME=0.02",
    _for_indices(number(-0.5, 0.5)),
    (),
    metavar="0.02",
    repeats=True,
)
SHARE = Option(
    "share",
    "what the indices have in common; q=a+b is for those two alone",
    as_words,
    (),
    metavar="q,sigma_obs",
    repeats=True,
)


def values_by_index(words: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """From words such as "0.5" and "survey=0.8" to a number for each index, or NaN. A named one goes first."""
    values = np.full(len(names), np.nan)
    for name, _, value in sorted(word.rpartition("=") for word in words):
        if name and name not in names:
            raise unknown("index", name, names)
        values[names.index(name) if name else slice(None)] = float(value)
    return values


def leaders(words: Sequence[str], names: Sequence[str]) -> dict[str, np.ndarray]:
    """For each parameter that is shared within sets, the place of the first index in each one's set."""
    found, seen = dict[str, np.ndarray](), set[tuple[str, str]]()
    for parameter, _, members in (word.partition("=") for word in words):
        if parameter not in SHARED:
            raise unknown("parameter to share", parameter, SHARED)
        if not members:
            continue
        own = [name.strip() for name in members.split("+")]
        for name in own:
            if name not in names:
                raise unknown("index", name, names)
            if (parameter, name) in seen or parameter in words:
                raise InputError(f"{quoted(name)} shares {parameter} in two sets. Join them, or leave it out of one.")
            seen.add((parameter, name))
        places = sorted(map(names.index, own))
        found.setdefault(parameter, np.arange(len(names)))[places] = places[0]
    return found


def without(option: str, words: Sequence[str], kept: Sequence[str]) -> tuple[str, ...]:
    """The words of one of the options `BY_INDEX`, as they apply to the indices that are `kept`."""
    found = []
    for word in words:
        left, sign, right = word.partition("=")
        if left in SHARED and sign:
            members = [name for name in right.split("+") if name.strip() in kept]
            found += [f"{left}={'+'.join(members)}"] if members else []
        elif left in kept or not (sign or option == "absolute"):  # any other bare word is for all the indices
            found.append(word)
    return tuple(found)
