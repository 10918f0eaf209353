"""A pattern: the states, the events and the matrices of a multi-event model, from TOML or a dictionary.

A fit keeps its pattern as one line of JSON, or as the name of a bundled one, and so never needs the file again.
"""

import json
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from ..._errors import InputError, listing, quoted, unknown
from ...engine.spec.formulas.syntax import is_formula, parse
from ...examples import locate_pattern
from ...tables import files
from .cells import CellReader, Matrix, Shares

MAX_STATES, MAX_EVENTS, MAX_BYTES = 64, 64, 100_000
MEMORY = "example:memory"
_MOST_REMEMBERED = 5  # sites, whose pairs are the states of the pattern for memory
_REQUIRED = ("states", "events", "initial", "transition", "emission")
_KEYS = (*_REQUIRED, "formulas", "fixed", "start", "per_unit")

PatternSource = str | os.PathLike[str] | Mapping[str, object]
Levels = dict[str, dict[str, float]]  # by a variable, and then by its level, the value at which a chance is fixed


@dataclass(frozen=True, eq=False)
class Pattern:
    """A checked pattern. Each of `initial`, `transition` and `emission` is a product of matrices.

    Attributes:
        events: The codes in the histories, of which the first is "not seen".
        shares: By each parameter's name, in the order that they are written, the names with which it shares its rows.
        fixed: By name, the animals or the times for which it has a known value.
        start: By name, a likely value, about which the search begins, and which the simulator takes by default.
        per_unit: The chances, such as survival, that are per unit of time and not per interval.
    """

    states: tuple[str, ...]
    events: tuple[str, ...]
    initial: tuple[Matrix, ...]
    transition: tuple[Matrix, ...]
    emission: tuple[Matrix, ...]
    shares: dict[str, Shares]
    formulas: dict[str, str]
    fixed: dict[str, Levels]
    start: dict[str, float]
    per_unit: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters."""
        return tuple(self.shares)


def names_in(matrices: Sequence[Matrix]) -> set[str]:
    """The names, and the cells for the rest of their rows, that some matrices hold."""
    return {cell for matrix in matrices for row in matrix for cell in row if isinstance(cell, str)}


def as_stored(source: object) -> str:
    """Check a pattern, and return it in the form that a fit keeps."""
    if files.example_name(source) is not None:
        pattern_of(str(source))
        return str(source)
    if isinstance(source, Mapping):
        name, content = "The pattern", source
    elif isinstance(source, str) and (source.lstrip().startswith("{") or "\n" in source):
        name, content = "The pattern", _parsed(source, "The pattern")
    elif isinstance(source, str | os.PathLike):
        name, content = str(source), _parsed(files.decode(files.read_bytes(source), str(source))[0], str(source))
    else:
        raise ValueError("a TOML file, example:NAME, or a dictionary")
    _checked(content, name)
    text = json.dumps(_plain(content), ensure_ascii=False)
    _refuse_large(text, name)
    return text


@lru_cache(maxsize=32)
def pattern_of(stored: str) -> Pattern:
    """The pattern that `as_stored` gave."""
    example = files.example_name(stored)
    text = stored if example is None else locate_pattern(example).read_text("utf-8")
    return _checked(_parsed(text, stored), "The pattern")


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def _refuse_large(text: str, name: str) -> None:
    if len(text) > MAX_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_BYTES:,} characters. Check that it is the pattern's file.")


def _parsed(text: str, name: str) -> Mapping[str, object]:
    _refuse_large(text, name)
    try:
        content: Mapping[str, object] = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}. Correct it; `popmodels examples` lists some.") from None
    return content


def _checked(content: Mapping[str, object], source: str) -> Pattern:
    for key in content:
        if key not in _KEYS:
            raise InputError(f"{source}: {unknown('key of a pattern', key, _KEYS)}")
    if lacking := [key for key in _REQUIRED if key not in content]:
        raise InputError(f"{source} has no {listing(lacking)}. Give {listing(_REQUIRED)}, before any [table].")
    states, events = _labels(content, "states", MAX_STATES, source), _labels(content, "events", MAX_EVENTS, source)
    if "0" in events[1:] or "." in events or any("," in event or " " in event for event in events):
        raise InputError(
            f"{source}: among the events, 0 can only be the first, which is not being seen. A dot stands for an "
            "occasion on which nobody looked, and no event can hold a comma or a space. Correct the events."
        )
    reader = CellReader(source)
    initial = reader.product("initial", content["initial"], (1, len(states)), "state")
    transition = reader.product("transition", content["transition"], (len(states), len(states)), "state")
    emission = reader.product("emission", content["emission"], (len(states), len(events)), "event")
    if not (shares := reader.shares):
        raise InputError(f"{source} has no name in any cell, and so nothing to estimate. Name a parameter.")
    tables = _Tables(content, source, shares)
    per_unit = tables.per_unit(names_in(transition) - names_in(initial + emission))
    return Pattern(
        states,
        events,
        initial,
        transition,
        emission,
        shares,
        tables.formulas(),
        tables.fixed(),
        tables.start(),
        per_unit,
    )


def _labels(content: Mapping[str, object], key: str, most: int, source: str) -> tuple[str, ...]:
    given = content[key]
    if not isinstance(given, list | tuple) or not all(isinstance(each, str | int | np.integer) for each in given):
        raise InputError(f'{source}: {key} is no list of names. Write it as {key} = ["0", "A", "B"].')
    labels = tuple(str(each).strip() for each in given)
    if not 2 <= len(labels) <= most:
        raise InputError(f"{source} has {len(labels):,} {key}. Give 2 to {most}.")
    for label in labels:
        if not label or labels.count(label) > 1:
            raise InputError(f"{source}: among the {key}, {quoted(label)} is blank or occurs twice. Name each once.")
    return labels


@dataclass(frozen=True)
class _Tables:
    """The parts of a pattern that say more of its names."""

    content: Mapping[str, object]
    source: str
    shares: Mapping[str, Shares]

    def _by_name(self, key: str) -> Mapping[str, object]:
        table = self.content.get(key, {})
        if not isinstance(table, Mapping):
            raise InputError(f"{self.source}: {key} is no table. Write [{key}], and under it a line for each name.")
        for name in table:
            if name not in self.shares:
                raise InputError(f"{self.source}, [{key}]: {unknown('name in the matrices', name, self.shares)}")
        return table

    def _chance(self, value: object, place: str, name: str, is_inside: bool = False) -> float:
        shares = self.shares[name]
        most = shares.room / shares.repeats[shares.names.index(name)]
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        number = float(value) if is_number and abs(value) <= 1 else np.nan  # type: ignore[arg-type]
        if 0 < number < most or (number in (0, most) and not is_inside):
            return number
        ends = "between 0 and" if is_inside else "from 0 to"
        raise InputError(f"{self.source}, {place} is {quoted(value)}. Give a number {ends} {most:g}.")

    def formulas(self) -> dict[str, str]:
        found = {}
        for name, text in self._by_name("formulas").items():
            if not is_formula(text):
                raise InputError(f'{self.source}, [formulas]: {name} is {quoted(text)}. Give a formula, as "~ time".')
            try:
                found[name] = parse(str(text).strip().removeprefix(name)).text
            except InputError as error:
                raise InputError(f"{self.source}, [formulas], {name}: {error}") from None
        return found

    def fixed(self) -> dict[str, Levels]:
        found = {}
        for name, variables in self._by_name("fixed").items():
            if not isinstance(variables, Mapping) or not all(isinstance(v, Mapping) and v for v in variables.values()):
                raise InputError(
                    f"{self.source}, [fixed]: {name} needs a variable and its levels, as in {name}.sex = {{ M = 0 }}. "
                    f"To fix it for all animals, write the number in its cells, or give --prior {name}=VALUE."
                )
            found[name] = {
                str(variable): {
                    str(level): self._chance(value, f"[fixed]: {name}.{variable}.{level}", name)
                    for level, value in levels.items()
                }
                for variable, levels in variables.items()
            }
        return found

    def start(self) -> dict[str, float]:
        """Those that are given, and for the others equal parts of what those leave of their row."""
        given = {
            name: self._chance(value, f"[start]: {name}", name, is_inside=True)
            for name, value in self._by_name("start").items()
        }
        found = {}
        for name, shares in self.shares.items():
            cells = dict(zip(shares.names, shares.repeats))
            left = shares.room - sum(repeats * given.get(each, 0.0) for each, repeats in cells.items())
            if left <= 0:
                raise InputError(
                    f"{self.source}, [start]: {listing(cells)} leave nothing for their row's *. Lower them."
                )
            found[name] = given.get(name, left / (1 + sum(cells[each] for each in cells if each not in given)))
        return found

    def per_unit(self, of_transitions: set[str]) -> tuple[str, ...]:
        names = self.content.get("per_unit", [])
        for name in names if isinstance(names, list | tuple) else [None]:
            if not (isinstance(name, str) and name in self.shares and name in of_transitions) or not (
                self.shares[name].is_simple
            ):
                raise InputError(
                    f"{self.source}: per_unit cannot hold {quoted(name or names)}. Give a list of names that stand "
                    'only in transition, each alone with its *, as in per_unit = ["phi"].'
                )
        return tuple(dict.fromkeys(names))  # type: ignore[call-overload]


def memory_of(sites: Sequence[str]) -> str:
    """The bundled pattern for memory of the site before, written out for these sites, as a fit keeps it."""
    if not 2 <= len(sites) <= _MOST_REMEMBERED:
        raise InputError(
            f"{MEMORY} takes 2 to {_MOST_REMEMBERED} sites, and the histories have {len(sites)} ({listing(sites)}). "
            "Pool some, or write a pattern of your own."
        )
    is_plain = all(len(site) == 1 and site.isascii() and site.isalnum() for site in sites)
    short = dict(zip(sites, sites if is_plain else "123456789"))
    pairs = list(product(sites, sites))  # the site before, and the site now
    named = {pair: short[pair[0]] + short[pair[1]] for pair in pairs}

    def move(pair: tuple[str, str], goal: tuple[str, str]) -> str:
        return "0" if goal[0] != pair[1] else "*" if goal[1] == pair[1] else f"move_{named[pair]}_{short[goal[1]]}"

    dead = " ".join([*"0" * len(pairs), "1"])
    survival = [" ".join([*(f"phi_{named[pair]}" if each == pair else "0" for each in pairs), "*"]) for pair in pairs]
    moves = [" ".join([*(move(pair, goal) for goal in pairs), "0"]) for pair in pairs]
    seen = [" ".join(["*", *(f"p_{short[site]}" if site == now else "0" for site in sites)]) for _, now in pairs]
    content = {
        "states": [*(f"{before} then {now}" for before, now in pairs), "dead"],
        "events": ["0", *sites],
        "initial": " ".join([*(f"pi_{named[pair]}" for pair in pairs[:-1]), "*", "0"]),
        "transition": [[*survival, dead], [*moves, dead]],
        "emission": [*seen, " ".join(["1", *"0" * len(sites)])],
        "per_unit": [f"phi_{named[pair]}" for pair in pairs],
    }
    return as_stored(content)
