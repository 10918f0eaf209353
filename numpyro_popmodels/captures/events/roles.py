"""What each of a pattern's names bears on, found by nudging it and seeing which probabilities move."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...engine.lazy import Array
from .matrices import cell_values, chain_of, given_seen, product_of
from .pattern import Pattern, names_in

_NUDGE, _MOVED = 0.9, 1e-9


class Roles(NamedTuple):
    """The names that bear on each part of the likelihood.

    Attributes:
        of_first_captures: On the event at first capture. A chance of capture that cancels there is not among them.
        of_survival: On whether an animal reaches a state in which its history ends.
        of_capture: On whether an animal is seen at all.
    """

    of_steps: set[str]
    of_sightings: set[str]
    of_first_captures: set[str]
    of_survival: list[str]
    of_capture: list[str]


@lru_cache(maxsize=32)
def roles_of(pattern: Pattern) -> Roles:
    """Sort a pattern's names by what they bear on."""
    chain, names = chain_of(pattern), pattern.names
    # The first case is an arbitrary point, at which no two names are equal. Each later one has one name nudged.
    point = np.array([pattern.start[name] for name in names]) * np.random.default_rng(0).uniform(0.8, 1, len(names))
    cases = np.vstack([point, point * np.where(np.eye(len(names)), _NUDGE, 1.0)])
    values = cell_values(chain.shares, dict(zip(names, cases.T)), {}, (), ())
    initial, transition, emission = (
        product_of(each, values) * np.ones((len(cases), 1, 1))
        for each in (chain.initial, chain.transition, chain.emission)
    )

    def moving(chances: Array) -> list[str]:
        changes = np.abs(chances[1:] - chances[0]).reshape(len(names), -1)
        return [name for name, own in zip(names, changes) if (own > _MOVED).any()]

    return Roles(
        names_in(chain.transition),
        names_in(chain.emission),
        set(moving(initial.mT * given_seen(emission))),
        moving(transition[:, : chain.followed, chain.followed :].sum(-1)),
        moving(emission[..., 0]),
    )
