"""Run a model's compiled simulator."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..lazy import Array
from ..record import Model
from ..runtime.driver import Task
from ..runtime.programs import Call
from ..spec.data import Data
from .target import as_key


def seeded(function: tuple[Callable[..., Any], Hashable], arguments: object, key: Array) -> Any:
    """Call a (function, static) pair that draws random numbers, such as a simulator."""
    return function[0](function[1], as_key(key), arguments)


def simulated(record: Model, given: Mapping[str, object], seed: int) -> Task[tuple[Data, dict[str, Any]]]:
    """Return simulated data, and the true values under the names that a fit gives them."""
    settings = record.simulator.settle(given)
    # The extra word keeps this stream apart from that of a fit with the same seed.
    key = np.random.SeedSequence([1, *np.ravel(seed)]).generate_state(2)
    room: int | None = 0
    while room is not None:
        static, arguments = record.simulator.plan(settings | {"room": room})
        (drawn,) = yield [Call(seeded, (record.simulator.draw, static), (arguments, key))]
        room = int(drawn.get("overflow", 0)) or None
    data, truth = record.simulator.collect(drawn, settings)
    truth = {name: np.array(value)[()] for name, value in truth.items()}
    return replace(data, source="simulated data", notices=(f"Simulated from {record.name}.",)), truth
