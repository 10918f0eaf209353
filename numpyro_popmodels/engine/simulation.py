"""Run a model's compiled simulator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .data import Data
from .driver import Task
from .programs import Call
from .record import Lazy, Model

_SEEDED = Lazy("engine.kernels:seeded")


def simulate(record: Model, given: Mapping[str, Any], seed: Any) -> Task[tuple[Data, dict[str, Any]]]:
    """Return simulated data, and the true values under the names that a fit gives them."""
    settings = record.simulator.settle(given)
    # The extra word keeps this stream apart from that of a fit with the same seed.
    key = np.random.SeedSequence([1, *np.ravel(seed)]).generate_state(2)
    room: int | None = 0
    while room is not None:
        static, arguments = record.simulator.plan(settings | {"room": room})
        (drawn,) = yield [Call(_SEEDED, (record.simulator.draw, static), (arguments, key))]
        room = int(drawn.get("overflow", 0)) or None
    data, truth = record.simulator.collect(drawn, settings)
    truth = {name: np.array(value)[()] for name, value in truth.items()}
    return replace(data, source="simulated data", notices=(f"Simulated from {record.name}.",)), truth
