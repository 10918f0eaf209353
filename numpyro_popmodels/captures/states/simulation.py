"""What the simulators of marked releases share. They draw each animal's life, and never use the forward algorithm."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError
from ...engine.spec.options import POSITIVE, PROBABILITY, Option, number, several
from ..common.simulation import room_for
from ..data import MAX_OCCASIONS

RELEASES = (
    Option("occasions", "number of occasions", number(2, MAX_OCCASIONS, whole=True), 6),
    Option(
        "released", "animals newly marked: one value, or one for each occasion", several(number(0, whole=True)), (150,)
    ),
)
SPACING = (
    Option("intervals", "time between occasions, one value or one for each interval", several(POSITIVE), (1.0,)),
    Option("loss", "probability that a captured animal is not released", PROBABILITY, 0.0),
)


def each_of(settings: Mapping[str, Any], name: str, count: int, what: str) -> np.ndarray:
    """A setting that has one value, or one for each of so many."""
    if len(settings[name]) not in (1, count):
        raise InputError(f"{name} has {len(settings[name])} values. Give one, or one for each of the {count} {what}.")
    return np.resize(np.array(settings[name], float), count)


def planned_releases(settings: Mapping[str, Any], intervals: int) -> tuple[int, dict[str, np.ndarray]]:
    """The room for the animals, and the arrays of the study's design."""
    released = each_of(settings, "released", settings["occasions"], "occasions")
    values = {"released": released.astype(int), "intervals": each_of(settings, "intervals", intervals, "intervals")}
    return room_for(released.sum(), {"entry": released}), values | {"loss": np.asarray(settings["loss"])}


def as_given(settings: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Rates as a fit reports them: a number if one was given."""
    return {name: settings[name] if len(settings[name]) > 1 else settings[name][0] for name in names}


def recoveries_in(drawn: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each animal that was caught, the occasion after which it was `found` dead, or -1."""
    found = drawn["found"][drawn["caught"].any(1)]
    return np.where(found.any(1), found.argmax(1), -1)
