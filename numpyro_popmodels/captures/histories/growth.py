"""Entry that follows from a population's growth or its recruitment, as in Pradel's (1996) models.

Per unit of time, growth is survival plus recruitment. With n[t] the expected number alive, and n[1] = 1:

    n[t+1] = n[t] growth[t]^length        entry[t+1] ∝ n[t+1] − n[t] phi[t]^length
"""

from collections.abc import Mapping

import numpy as np

from ...engine.lazy import Array
from ...engine.modelling.arrays import joined, namespace

INSTEAD_OF_ENTRY = ("growth", "recruitment")
WALL = 0.005  # the scale of the normal penalty that keeps recruitment from falling below zero


def recruitment_of(rates: Mapping[str, Array]) -> Array:
    """The recruits for each animal, per unit of time. A growth of 0 marks an interval that only pads the arrays."""
    if "recruitment" in rates:
        return rates["recruitment"]
    growth = rates["growth"]
    return namespace(growth).where(growth > 0, growth - rates["phi"], 0.0)


def entry_of(rates: Mapping[str, Array], intervals: Array | int) -> Array:
    """The shares entering on each occasion, from `phi` and either `growth` or `recruitment` over each interval."""
    xp = namespace(*rates.values())
    survival = xp.maximum(rates["phi"], xp.finfo(rates["phi"].dtype).tiny ** 0.4)
    growth = (survival + recruitment_of(rates)) ** intervals
    alive = xp.exp(xp.cumsum(xp.log(growth), -1))
    entering = joined(np.ones(1), alive * (1 - survival**intervals / growth))
    return entering / entering.sum(-1, keepdims=True)
