"""The histories of a model with states, as the contingency tests need them."""

import numpy as np

from ..common.goodness.encounters import (
    AFTER_A_CAPTURE,
    AFTER_A_MISS,
    Encounters,
    animal_variables,
    future_classes,
    has_immediate_response,
)
from .layout import StateLayout
from .rates import StateRatePlan
from .sessions import session_starts


def encounters_with_states(layout: StateLayout) -> Encounters | None:
    """The encounters, by occasion or by session. There are none to test if the animals differ in unseen ways."""
    data, paths, units = layout.data, layout.paths, layout.strata.units
    if layout.has_hidden_differences or paths.steps < 2:
        return None
    of_survival, of_intervals, of_occasions = list[np.ndarray](), list[np.ndarray](), list[np.ndarray]()
    for rate in layout.plans.values():
        own = of_survival if rate.name == "phi" else of_occasions if rate.period == "occasion" else of_intervals
        own += _variables(layout, rate)
    same_rates, same_if_alive = future_classes(
        paths.steps, [data._membership[units, None]], of_survival, of_intervals, of_occasions
    )
    events, has_deaths = paths.events, min(paths.after) < 0
    if has_deaths and "p" not in layout.plans:
        # A recovery stands for the recapture. If fates are known, an animal is recaptured for as long as it lives.
        events = (events > 0 if "reporting" in layout.plans else events == 1).view(np.int8)
    return Encounters(
        events,
        data.counts,
        np.pad(paths.followed, ((0, 0), (0, 1))),
        _looked(layout),
        data._membership,
        layout.strata.of_unit,
        same_rates,
        same_rates if has_deaths else same_if_alive,  # an animal that is found dead need not have lived long
        sum(state >= 0 for state in paths.after),
        _allowed_for(layout),
    )


def _variables(layout: StateLayout, rate: StateRatePlan) -> list[np.ndarray]:
    """The variables by which a rate differs between the strata, each with a column for every period, or one in all."""
    units = layout.strata.units
    found = [] if rate.looked is None else [rate.looked[units]]
    found += animal_variables(rate, units, layout.data.animals)
    constant, varying = ([each for each in found if (each.shape[1] > 1) == wanted] for wanted in (False, True))
    if rate not in layout.between:  # a rate within the sessions gives a variable for each visit of a session
        starts = session_starts(layout.data)
        lengths = np.diff(starts, append=layout.data.occasions)
        visits = [starts + np.minimum(visit, lengths - 1) for visit in range(lengths.max())]
        varying = [each[:, occasions] for each in varying for occasions in visits]
    return constant + [np.pad(each, ((0, 0), (0, layout.periods - each.shape[1])), "edge") for each in varying]


def _looked(layout: StateLayout) -> np.ndarray:
    """Whether each record's animals could have been met in each period."""
    capture, shape = layout.plans.get("p"), layout.paths.events.shape
    if capture is None or capture.looked is None:
        return np.ones(shape, bool)
    if capture not in layout.between:
        return np.logical_or.reduceat(capture.looked, session_starts(layout.data), 1)
    return np.pad(capture.looked, ((0, 0), (0, shape[1] - layout.data.occasions)), constant_values=True)


def _allowed_for(layout: StateLayout) -> tuple[str, ...]:
    """The components that would take the model's own structure for a misfit."""
    rates = layout.plans
    if "p" not in rates and "reporting" not in rates:  # with known fates, no animal that is watched is missed
        return ("3.Sm", *AFTER_A_MISS)
    if "stay_away" in rates or ("p" in rates and not rates["p"].in_use.all()):  # a missed animal may be out of reach
        return AFTER_A_MISS
    responds = any(map(has_immediate_response, layout.between))
    return AFTER_A_CAPTURE if responds else ()
