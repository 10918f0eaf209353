"""Simulated data with a known fault, for measuring each check's power. Each function takes a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import numpyro_popmodels as pop


def _simulated(model: str, **settings: Any) -> Callable[[int], pd.DataFrame]:
    return lambda seed: pop.simulate(model, seed=seed, **settings)[0].to_frame()


def _captures(transients: float = 0.0, after_capture: float = 0.4) -> Callable[[int], pd.DataFrame]:
    """Eighty animals marked on each of six occasions, with survival 0.7 and capture 0.4."""

    def draw(seed: int) -> pd.DataFrame:
        rng, first = np.random.default_rng(seed), np.repeat(np.arange(6), 80)
        caught, alive = first[:, None] == np.arange(7), rng.random(len(first)) >= transients
        for t in range(1, 7):
            alive &= (first >= t) | (rng.random(len(first)) < 0.7)
            chance = np.where(caught[:, t - 1], after_capture, 0.4)
            caught[:, t] |= alive & (first < t) & (rng.random(len(first)) < chance)
        return pd.DataFrame({"ch": ["".join(row) for row in np.where(caught, "1", "0")]})

    return draw


def _one_value_times_ten(model: str, column: str) -> Callable[[int], pd.DataFrame]:
    def draw(seed: int) -> pd.DataFrame:
        frame = _simulated(model)(seed)
        frame.loc[np.random.default_rng(seed).integers(2, len(frame) - 2), column] *= 10
        return frame

    return draw


def _overdispersed_catches(seed: int) -> pd.DataFrame:
    frame = _simulated("depletion", observation="lognormal")(seed)
    return frame.assign(catch=frame["catch"].round())


def _drifting_index(seed: int) -> pd.DataFrame:
    frame = _simulated("surplus-production", indices=2)(seed)
    return frame.assign(index2=frame["index2"] * 1.03 ** np.arange(len(frame)))


def _wrong_effort(seed: int) -> pd.DataFrame:
    frame = _simulated("catch-at-age")(seed)
    return frame.assign(effort=frame["effort"] * np.random.default_rng(seed).lognormal(0, 0.2, len(frame)))


class Fault(NamedTuple):
    """`words` pick out the failed check that is meant to find it."""

    about: str
    model: str
    draw: Callable[[int], pd.DataFrame]
    check: str
    words: str
    options: dict[str, Any] = {}  # noqa: RUF012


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
