"""Simulated data with a known fault, for measuring the power of the checks and the alternatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import numpyro_popmodels as pop


class Sample(NamedTuple):
    """Some data, and the true values behind them by quantity."""

    frame: pd.DataFrame
    truth: dict[str, Any]


Sampler = Callable[[int], Sample]


def _simulated(model: str, **settings: Any) -> Sampler:
    def draw(seed: int) -> Sample:
        data, truth = pop.simulate(model, seed=seed, **settings)
        return Sample(data.to_frame(), truth)

    return draw


def _captures(transients: float = 0.0, after_capture: float = 0.4) -> Sampler:
    """Eighty animals marked on each of six occasions, with survival 0.7 and capture 0.4."""

    def draw(seed: int) -> Sample:
        rng, first = np.random.default_rng(seed), np.repeat(np.arange(6), 80)
        caught, alive = first[:, None] == np.arange(7), rng.random(len(first)) >= transients
        for t in range(1, 7):
            alive &= (first >= t) | (rng.random(len(first)) < 0.7)
            chance = np.where(caught[:, t - 1], after_capture, 0.4)
            caught[:, t] |= alive & (first < t) & (rng.random(len(first)) < chance)
        return Sample(pd.DataFrame({"ch": ["".join(row) for row in np.where(caught, "1", "0")]}), {"phi": 0.7})

    return draw


def _one_value_times_ten(model: str, column: str) -> Sampler:
    def draw(seed: int) -> Sample:
        frame, truth = _simulated(model)(seed)
        frame.loc[np.random.default_rng(seed).integers(2, len(frame) - 2), column] *= 10
        return Sample(frame, truth)

    return draw


def _overdispersed_catches(seed: int) -> Sample:
    frame, truth = _simulated("depletion", observation="lognormal")(seed)
    return Sample(frame.assign(catch=frame["catch"].round()), truth)


def _drifting_index(seed: int) -> Sample:
    frame, truth = _simulated("surplus-production", indices=2)(seed)
    return Sample(frame.assign(index2=frame["index2"] * 1.03 ** np.arange(len(frame))), truth)


def _wrong_effort(seed: int) -> Sample:
    frame, truth = _simulated("catch-at-age")(seed)
    return Sample(
        frame.assign(effort=frame["effort"] * np.random.default_rng(seed).lognormal(0, 0.2, len(frame))), truth
    )


class Fault(NamedTuple):
    """`words` pick out the failed check that is meant to find it."""

    about: str
    model: str
    sample: Sampler
    check: str
    words: str
    options: dict[str, Any] = {}  # noqa: RUF012

    def draw(self, seed: int) -> pd.DataFrame:
        """The data alone."""
        return self.sample(seed).frame


_CJS, _CLOSED = "cormack-jolly-seber", "closed-population"
FAULTS = (
    Fault(
        "capture alternates between 0.2 and 0.4",
        "jolly-seber",
        _simulated("jolly-seber", p=[0.2, 0.4] * 3),
        "fit",
        "m-array",
    ),
    Fault("40% of new animals are transients", _CJS, _captures(transients=0.4), "assumption", "TEST3.SR"),
    Fault("capture is 0.7 after a capture, else 0.4", _CJS, _captures(after_capture=0.7), "assumption", "TEST2.CT"),
    Fault("marked animals' odds of capture treble", _CLOSED, _simulated(_CLOSED, response=1.1), "assumption", "trap-"),
    Fault("the logit of capture has an sd of 1", _CLOSED, _simulated(_CLOSED, sigma_p=1), "fit", "more often"),
    Fault("survival is 0.7, with recruits", _CLOSED, _simulated("jolly-seber", N=400), "assumption", "be closed"),
    Fault("capture is 0.02", "jolly-seber", _simulated("jolly-seber", p=0.02), "prior", ""),
    Fault(
        "a steady fall of 3% a year",
        "state-space",
        _simulated("state-space", curve="exponential", r=-0.03),
        "assumption",
        "steady decline",
    ),
    Fault(
        "counts of about 50 have a further CV of 0.5",
        "state-space",
        _simulated("state-space", K=50, observation="negative-binomial", sigma_obs=0.5),
        "fit",
        "overdispersed",
        {"observation": "poisson"},
    ),
    Fault(
        "one count is ten times too high", "state-space", _one_value_times_ten("state-space", "count"), "fit", "outlier"
    ),
    Fault(
        "one index value is ten times too high",
        "surplus-production",
        _one_value_times_ten("surplus-production", "index1"),
        "fit",
        "outlier",
    ),
    Fault("one of two indices drifts by 3% a year", "surplus-production", _drifting_index, "fit", "runs"),
    Fault(
        "a stock that began at 0.1 K is said to begin at 0.9",
        "surplus-production",
        _simulated("surplus-production", psi=0.1, pressure=0.3),
        "plausibility",
        "",
        {"priors": {"psi": 0.9}},
    ),
    Fault("catches have a further CV of 0.2", "depletion", _overdispersed_catches, "fit", "overdispersion"),
    Fault(
        "catchability falls by 40% after the first period",
        "depletion",
        _simulated("depletion", catchability="first"),
        "assumption",
        "catchability",
    ),
    Fault(
        "three passes catch 10% each of 200",
        "depletion",
        _simulated("depletion", N=200, q=0.105, effort=[1, 1, 1]),
        "prior",
        "",
    ),
    Fault("effort is recorded with a CV of 0.2", "catch-at-age", _wrong_effort, "assumption", "between years"),
)
