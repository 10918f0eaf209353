"""Simulate animals from the matrices of a pattern, drawing each one's states and events in turn."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, listing
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.record import Simulator
from ...engine.spec.options import PROBABILITY, Option
from ..common.simulation import members, sample_of
from ..common.variables import BUILT_IN
from ..data import Captures
from ..read.events import PATTERN
from ..states.simulation import RELEASES, SPACING, planned_releases
from .matrices import cell_values, given_seen, product_of
from .pattern import Pattern, pattern_of

DEFAULT = replace(PATTERN, default="example:misjudged_states")
_OWN = (DEFAULT, *RELEASES, *SPACING)
_MOST_KINDS = 100


def _names(given: Mapping[str, object]) -> tuple[Option, ...]:
    """A setting for each of the pattern's names, which is by default its start."""
    pattern = pattern_of(DEFAULT.check(given.get("pattern")))
    if taken := [each.name for each in _OWN if each.name in pattern.names] + ["room"] * ("room" in pattern.names):
        raise InputError(f"The pattern's name {taken[0]} is also a setting of the simulator. Rename it, to simulate.")
    return tuple(Option(name, "", PROBABILITY, start) for name, start in pattern.start.items())


def _kinds(pattern: Pattern) -> dict[str, np.ndarray]:
    """The kinds of animal to simulate: each combination of the levels of the columns by which names are fixed."""
    levels: dict[str, dict[str, float]] = {}
    for variable, own in (item for each in pattern.fixed.values() for item in each.items()):
        if variable in BUILT_IN:
            raise InputError(f"The simulator can fix a name by a column of animals, and not by {variable}. Drop that.")
        levels[variable] = levels.get(variable, {}) | own
    kinds = list(itertools.islice(itertools.product(*levels.values()), _MOST_KINDS + 1))
    if len(kinds) > _MOST_KINDS:
        raise InputError(f"The pattern's [fixed] makes over {_MOST_KINDS} kinds of animal to simulate. Fix fewer.")
    return dict(zip(levels, map(np.array, zip(*kinds))))


def _plan(settings: dict[str, Any]) -> tuple[int, dict[str, Array]]:
    """The matrices of each kind of animal: its first state and event, its transitions, and its later events."""
    pattern = pattern_of(settings["pattern"])
    (room, values), kinds = planned_releases(settings, settings["occasions"] - 1), _kinds(pattern)
    count, known = len(next(iter(kinds.values()), "1")), {}
    for name, variables in pattern.fixed.items():
        fixed = np.full(count, np.nan)
        for variable, levels in variables.items():
            fixed = np.array([levels.get(level, before) for level, before in zip(kinds[variable], fixed)])
        known[name] = 1.0 * np.isfinite(fixed), np.nan_to_num(fixed)
    rows = tuple(dict.fromkeys(pattern.shares.values()))
    for shares in rows:
        if sum(repeats * settings[name] for name, repeats in zip(*shares[:2])) > shares.room + 1e-9:
            raise InputError(f"{listing(shares.names)} sum to more than their row has room for. Lower them.")
    cells = cell_values(rows, {name: np.full(count, settings[name]) for name in pattern.names}, known, (), ())
    by_step = dict(cells)
    for name in pattern.per_unit:
        by_step[name] = cells[name] ** values["intervals"][:, None]
        by_step[pattern.shares[name].rest] = 1 - by_step[name]
    emission = product_of(pattern.emission, cells) * np.ones((count, 1, 1))
    first = product_of(pattern.initial, cells).mT * np.pad(given_seen(emission), ((0, 0), (0, 0), (1, 0)))
    if (np.abs(first.sum((1, 2)) - 1) > 1e-6).any():
        raise InputError("initial gives a share to a state that is never seen, so none could be marked. Write 0 there.")
    transition = product_of(pattern.transition, by_step) * np.ones((len(values["intervals"]), count, 1, 1))
    return room, values | {"first": first.reshape(count, -1), "transition": transition, "emission": emission}


def _pick(level: Array, chances: Array) -> Array:
    """For each animal, the outcome in which its uniform `level` falls. One whose chance is 0 is never drawn."""
    reached = jnp.cumsum(chances, -1)
    return (level[:, None] * reached[:, -1:] >= reached[:, :-1]).sum(-1)


def _draw(room: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    real, cohort = members(values["released"], room)
    (kinds, _, events), occasions = values["emission"].shape, len(values["released"])
    kind, (entering, living) = jnp.arange(room) % kinds, jax.random.split(key)
    first_state, first_event = jnp.divmod(_pick(jax.random.uniform(entering, (room,)), values["first"][kind]), events)

    def occasion(carried: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[Any, dict[str, Array]]:
        (at_large, state), (t, key, transition) = carried, at
        moving, showing, losing = jax.random.uniform(key, (3, room))
        is_new = real & (cohort == t)
        state = jnp.where(is_new, first_state, _pick(moving, transition[kind, state]))
        event = jnp.where(is_new, first_event, at_large * _pick(showing, values["emission"][kind, state]))
        removed = (event > 0) & (losing < values["loss"])
        return ((at_large | is_new) & ~removed, state), {"places": event - 1, "removed": removed}

    into_each = jnp.concatenate([values["transition"][:1], values["transition"]])  # none is at large before the first
    steps = (jnp.arange(occasions), jax.random.split(living, occasions), into_each)
    lives = jax.tree.map(jnp.transpose, jax.lax.scan(occasion, (jnp.zeros(room, bool), first_state), steps)[1])
    return lives | {"caught": lives["places"] >= 0, "removed": lives["removed"].any(1), "kind": kind}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    pattern, intervals = (
        pattern_of(settings["pattern"]),
        planned_releases(settings, settings["occasions"] - 1)[1]["intervals"],
    )
    kinds, kind = _kinds(pattern), drawn["kind"][drawn["caught"].any(1)]
    attributes = {}
    for column, of_kind in kinds.items():
        labels, codes = np.unique(of_kind, return_inverse=True)
        attributes[column] = tuple(labels.tolist()), codes[kind]
    more = {"form": "states", "regions": pattern.events[1:], "pattern": settings["pattern"], "attributes": attributes}
    known = [n for n, own in pattern.fixed.items() if any(set(kinds[v]) <= set(levels) for v, levels in own.items())]
    return sample_of(drawn, 1, intervals, **more), {name: settings[name] for name in pattern.names if name not in known}


SIMULATOR = Simulator(_OWN, _plan, _draw, _collect, further=_names)
