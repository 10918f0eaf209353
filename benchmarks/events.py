"""The multi-event model: against Stan and JAGS, and against the built-in models that a pattern can equal."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import numpyro_popmodels as pop

from .against_jags import run_jags
from .against_stan import forms
from .cases import Case
from .measures import Row, public
from .states import GEESE, span

MISJUDGED = Case(
    "multi-event, 900 simulated",
    "multi-event",
    lambda: pop.simulate("multi-event")[0],
    "phi_b phi_r rest breed p_b p_r sure_b sure_r",
)
_LONGER = replace(
    MISJUDGED, name="multi-event, 12 occasions", read=lambda: pop.simulate("multi-event", occasions=12)[0]
)


def stan_inputs(case: Case) -> list[dict[str, Any]]:
    events = case.data.places + 1
    sizes = dict(zip(("records", "occasions", "first", "last"), (*events.shape, *span(events))))
    return [sizes | {"events": events, "counts": case.data.counts}]


NESTS = Case("nest-survival, mallards", "nest-survival", lambda: pop.read_nests(public("mallard_nests.csv")), "phi")


def nest_inputs(case: Case) -> list[dict[str, Any]]:
    (found, present, checked), counts = case.data.days, case.data.counts
    failures = np.bincount(checked - present, counts * case.data.failed)[1:]
    return [{"longest": len(failures), "survived": counts @ (present - found), "failures": failures}]


def against_stan() -> Iterator[Row]:
    for case in (MISJUDGED, _LONGER):
        yield from case.race("CmdStan", forms(case, *stan_inputs(case)), 3)


def against_jags() -> Iterator[Row]:
    events = np.repeat(MISJUDGED.data.places + 1, MISJUDGED.data.counts, 0)
    (first, last), t = span(events), np.arange(1, events.shape[1] + 1)
    is_told = (events == 1) | (events == 2)
    known = {"z": np.where(is_told, events, np.nan), "y": np.where(events > 0, events, 4), "first": first}
    known |= dict(zip(("animals", "occasions"), events.shape))
    starts = {"z": np.where(~is_told & (t >= first[:, None]), np.where(t <= last[:, None], 1, 3), np.nan)}
    yield from MISJUDGED.race(
        "JAGS", {"1,500 iterations": partial(run_jags, "multi_event", known, starts, 1500, 1)}, 100, 1
    )


_ALIVE = {"states": ["alive", "dead"], "events": ["0", "1"], "initial": "1 0"}
_ALIVE |= {"transition": ["phi *", "0 1"], "emission": ["* p", "1 0"]}
_SITES = {
    "states": ["1", "2", "3", "dead"],
    "events": ["0", "1", "2", "3"],
    "initial": "1/3 1/3 1/3 0",
    "transition": [
        ["phi_1 0 0 *", "0 phi_2 0 *", "0 0 phi_3 *", "0 0 0 1"],
        ["* psi_12 psi_13 0", "psi_21 * psi_23 0", "psi_31 psi_32 * 0", "0 0 0 1"],
    ],
    "emission": ["* p_1 0 0", "* 0 p_2 0", "* 0 0 p_3", "1 0 0 0"],
}
_BURNHAM = {
    "states": ["present", "away", "just dead", "dead"],
    "events": ["0", "1", "2"],
    "initial": "1 0 0 0",
    "transition": [
        ["phi 0 * 0", "0 phi * 0", "0 0 0 1", "0 0 0 1"],
        ["fidelity * 0 0", "0 1 0 0", "0 0 1 0", "0 0 0 1"],
    ],
    "emission": ["* p 0", "1 0 0", "* 0 reporting", "1 0 0"],
}


def against_built_in() -> Iterator[Row]:
    """The time of sampling, once compiled, under a pattern and as the model that it equals."""
    dippers, storks = pop.read_captures(public("dipper.csv")), public("storks.csv")
    pairs = [
        ("cormack-jolly-seber", dippers, {"phi": "constant"}, dippers, _ALIVE),
        ("multi-state", GEESE.data, {}, GEESE.data, _SITES),
        ("live-dead", pop.read_captures(storks, form="recoveries"), {}, storks, _BURNHAM),
    ]
    for model, data, options, histories, pattern in pairs:
        sides = [("multi-event", histories, {"pattern": pattern}), (model, data, options)]
        runs = [
            [pop.fit(*side[:2], seed=seed, quiet=True, **side[2]).run["sample_seconds"] for side in sides]
            for seed in range(8)
        ]
        ours, theirs = (statistics.median(each) for each in zip(*runs[1:]))
        yield Row(f"a pattern over {model}", f"{ours:.3f} and {theirs:.3f} s of sampling", ours / theirs, most=2)
