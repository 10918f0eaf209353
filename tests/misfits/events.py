"""Histories that break the assumptions of a multi-event pattern, and nests that break those of their model."""

import numpy as np
import pandas as pd
from helpers import fit

import numpyro_popmodels as pop

from . import PRIOR, Check, misfit, sound
from .captures import FEW_FOR_ERRORS, M_ARRAY, NOT_IDENTIFIED, ON_A_BOUND, TRANSIENTS

EVENTS, NESTS = "multi-event", "nest-survival"
TRAP_RESPONSE = Check("assumption", "trap-happy", "trap response")
ALIVE = {"states": ["alive", "dead"], "events": ["0", "1"], "initial": "1 0"}
ALIVE |= {"transition": ["phi *", "0 1"], "emission": ["* p", "1 0"]}


def _seen_as_alike(model, states, transition, emission):
    """Animals of two hidden states, fitted as if they had one."""
    truth = ALIVE | {"states": [*states, "dead"], "initial": "1 0 0", "transition": transition, "emission": emission}
    return fit(model, pop.simulate(model, pattern=truth)[0].to_frame(), pattern=ALIVE, method="mle")


@sound(EVENTS)
def events_by_nuts(model, seed):
    return fit(model, pop.simulate(model, seed=seed)[0])


@sound(EVENTS)
def events_by_maximum_likelihood(model, seed):
    return fit(model, pop.simulate(model, seed=seed)[0], method="mle")


@misfit(EVENTS, TRANSIENTS, M_ARRAY)
def half_of_the_newly_marked_leave(model):
    return _seen_as_alike(model, ["new", "resident"], ["0 0.4 *", "0 0.9 *", "0 0 1"], ["* p", "* p", "1 0"])


@misfit(EVENTS, TRAP_RESPONSE)
def animals_that_stay_near_the_traps_for_a_while(model):
    moves = [["0.9 0 *", "0 0.9 *", "0 0 1"], ["* leave 0", "0.3 * 0", "0 0 1"]]
    return _seen_as_alike(model, ["near", "far"], moves, ["* 0.95", "* 0.05", "1 0"])


@misfit(EVENTS, NOT_IDENTIFIED)
def causes_of_death_and_their_reporting_both_free(model):
    return fit(model, pop.simulate(model, pattern="example:causes_of_death")[0], method="mle")


@misfit(EVENTS, PRIOR, NOT_IDENTIFIED._replace(name="prior"))
def the_priors_that_then_decide_the_causes(model):
    return fit(model, pop.simulate(model, pattern="example:causes_of_death")[0])


@misfit(EVENTS, ON_A_BOUND, FEW_FOR_ERRORS)
def a_few_animals_that_are_never_missed(model):
    return fit(model, pd.DataFrame({"ch": ["111", "110", "100", "011"]}), pattern=ALIVE, method="mle")


SEASON = Check("fit", "parts of the season", "through the season")
NEST_AGE = Check("assumption", "survival changes with", "no sign that a nest")
FEW_FAILURES = Check("plausibility", "failed nest")


@sound(NESTS)
def nests_by_nuts(model, seed):
    return fit(model, pop.simulate(model, seed=seed)[0], period=25)


@sound(NESTS)
def nests_by_maximum_likelihood(model, seed):
    return fit(model, pop.simulate(model, seed=seed, beta_phi=[3, 0.5])[0], phi="~ cover", method="mle")


@misfit(NESTS, NEST_AGE)
def young_nests_that_fail_most(model):
    return fit(model, pop.simulate(model, nests=400, phi=0.85, age_slope=0.12)[0], method="mle")


@misfit(NESTS, SEASON)
def late_nests_that_fail_most(model):
    early, late = (pop.simulate(model, phi=phi)[0].to_frame() for phi in (0.98, 0.93))
    late[late.columns[:3]] += 40
    return fit(model, pd.concat([early, late]), method="mle")


def _safe_nests():
    return pd.DataFrame({"FirstFound": np.arange(1, 5), "LastPresent": 6, "LastChecked": 6, "Fate": 0})


@misfit(NESTS, FEW_FAILURES, ON_A_BOUND)
def no_nest_failed(model):
    return fit(model, _safe_nests(), method="mle")


@misfit(NESTS, FEW_FAILURES._replace(name="prior"), PRIOR)
def the_prior_that_then_decides_success(model):
    return fit(model, _safe_nests(), period=30)


@misfit(NESTS, NOT_IDENTIFIED)
def a_survival_for_each_day_between_the_same_checks(model):
    table = pop.simulate(model, days=1, period=8)[0].to_frame().query("AgeFound == 1")
    return fit(model, table, phi="~ time", method="mle")
