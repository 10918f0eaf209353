"""Every model against CmdStan's better metric, and against stock NumPyro at its best.

`POPMODELS_MODELS` keeps to some of them, with spaces between their names.
"""

import os
import statistics
from collections.abc import Iterable, Iterator

from . import against_stan, against_stock, events, integrated, plane, sites, states, unmarked
from .cases import EACH_MODEL
from .measures import Row

_INPUTS = dict.fromkeys(EACH_MODEL, against_stan.inputs)
_INPUTS |= dict.fromkeys((states.GEESE, states.ROBUST, states.LIVE_DEAD), states.stan_inputs)
_INPUTS |= {events.MISJUDGED: events.stan_inputs, events.NESTS: events.nest_inputs}
_INPUTS |= {integrated.CONSTANT: integrated.stan_inputs}
_INPUTS |= {plane.SECRDEMO: plane.stan_inputs, sites.PENGUINS: sites.stan_inputs}
_INPUTS |= dict.fromkeys(unmarked.CASES, unmarked.stan_inputs)
if chosen := os.environ.get("POPMODELS_MODELS", "").split():
    _INPUTS = {case: inputs for case, inputs in _INPUTS.items() if case.model in chosen}


def _with_median(peer: str, pairs: Iterable[tuple[Row, Row]], least: float = 0.0) -> Iterator[Row]:
    """Each model's speed and agreement, then the median speed."""
    ratios = []
    for speed, agreement in pairs:
        ratios.append(speed.ratio)
        yield from (speed, agreement)
    yield Row(f"the median over {peer}", "", statistics.median(ratios), least=least)


def stan() -> Iterator[Row]:
    races = (case.race("CmdStan", against_stan.forms(case, *inputs(case)), 2) for case, inputs in _INPUTS.items())
    yield from _with_median("CmdStan", races, 5)


def stock() -> Iterator[Row]:
    yield from _with_median("stock NumPyro", map(against_stock.race, _INPUTS))
