"""Capture histories that break the assumptions of the open and closed populations, and of the models with states."""

import numpy as np
import pandas as pd
from helpers import fit

import numpyro_popmodels as pop

from . import EXTRAPOLATION, PRIOR, Check, misfit, sound

M_ARRAY = Check("fit", "m-array poorly", "fits the m-array")
C_HAT = Check("fit", "c-hat|ĉ", "c-hat|ĉ")
TRANSIENTS = Check("assumption", "transient", "transient")
TRAP_RESPONSE = Check("assumption", "caught_last", "trap response")
ON_A_BOUND = Check("plausibility", "is on a bound", "No constant rate")
FEW_FOR_ERRORS = Check("plausibility", r"With only \d+ animal")
FEW_FOR_PRIORS = Check("prior", r"With only \d+ animal")
BY_OCCASION = Check("fit", "differ between occasions", "captures by occasion")

WITH_PLACES = "regional-jolly-seber spatial-jolly-seber"
OPEN_WITH_N = f"jolly-seber {WITH_PLACES}"
OPEN = f"cormack-jolly-seber {OPEN_WITH_N}"
WITH_STATES = "multi-state live-dead"
GIVEN_FIRST_CAPTURE = f"cormack-jolly-seber {WITH_STATES}"
CLOSED = "closed-population"


def lives(rng, animals, occasions, phi=0.7, transients=0.0):
    """Whether each animal is alive, (animals, occasions). They enter evenly, and a transient stays for one occasion."""
    entered = rng.integers(-2, occasions, (animals, 1)) <= np.arange(occasions)
    survival = np.where(rng.random((animals, 1)) < transients, 0.0, phi)
    dies = entered & (rng.random(entered.shape) >= survival)
    return entered & (dies.cumsum(1) == dies)


def captures(rng, present, p=0.45, just_caught=None, once_caught=None):
    """`p` may vary by animal and occasion. It changes to `just_caught` or `once_caught` after a capture."""
    caught = np.zeros(present.shape, bool)
    for t, chance in enumerate(np.broadcast_to(p, present.shape).T):
        if once_caught is not None:
            chance = np.where(caught.any(1), once_caught, chance)
        if just_caught is not None:
            chance = np.where(caught[:, t - 1], just_caught, chance)
        caught[:, t] = present[:, t] & (rng.random(len(present)) < chance)
    return caught


def table_of(marks):
    """From the mark of each animal on each occasion, with "0" for none, to the histories of the animals seen."""
    return pd.DataFrame({"ch": ["".join(row) for row in marks if (row != "0").any()]})


def states_of(rng, shape, loyalty=None):
    """Two states, in which an animal stays with the chance 0.7; or with `loyalty`, it is at a home with that chance."""
    if loyalty is None:
        return (rng.integers(2, size=(shape[0], 1)) + (rng.random(shape) > 0.7).cumsum(1)) % 2
    return (rng.integers(2, size=(shape[0], 1)) + (rng.random(shape) > loyalty)) % 2


def fit_histories(model, caught, rng=None, alive=None, loyalty=None, method="mle", **options):
    """Fit the captures with constant survival, adding the places, states or recoveries that the model needs."""
    rng, marks = rng or np.random.default_rng(0), np.where(caught, "1", "0")
    options = {"method": method} | ({} if model == CLOSED else {"phi": "constant"}) | options
    if model in WITH_PLACES.split():
        animal, t = np.nonzero(caught)
        homes = rng.choice(4, len(caught), p=[0.1, 0.2, 0.3, 0.4])[animal]
        rows = pd.DataFrame({"id": animal, "occasion": t + 1})
        options["occasions"] = caught.shape[1]
        if model == "regional-jolly-seber":
            return fit(model, rows.assign(region=homes + 1), **options)
        regions = np.clip(homes + rng.choice([-1, 0, 0, 1], len(homes)), 0, 3) + 1
        return fit(model, rows.assign(region=regions), edges=[0, 10, 20, 30, 40], **options)
    if model == "multi-state":
        marks = np.where(caught, np.array(["A", "B"])[states_of(rng, caught.shape, loyalty)], "0")
        options = {"p": "constant"} | options
    if model == "live-dead":  # `alive` has one more occasion, to give the deaths in the last interval
        found = alive[:, :-1] & ~alive[:, 1:] & (caught.cumsum(1) > 0) & (rng.random(caught.shape) < 0.4)
        marks = np.stack([marks, np.where(found, "1", "0")], -1).reshape(len(caught), -1)
        options["encounters"] = "both"
    return fit(model, table_of(marks), **options)


def fit_open(model, seed=0, animals=4000, occasions=6, phi=0.7, transients=0.0, capture=None, **options):
    """Simulate an open population and fit it. `capture` holds any arguments of `captures`."""
    rng = np.random.default_rng(seed)
    alive = lives(rng, animals, occasions + 1, phi, transients)
    # Only live-dead can tell emigration from death. For it, a fifth of the animals leave in each interval.
    emigration, alive_before = 0.2 if model == "live-dead" else 0.0, np.pad(alive[:, :-1], ((0, 0), (1, 0)))
    left = alive_before & (rng.random(alive.shape) < emigration)
    caught = captures(rng, (alive & (left.cumsum(1) == 0))[:, :-1], **capture or {})
    return fit_histories(model, caught, rng, alive, **options)


# Open populations, with or without states


@sound(f"{OPEN} {WITH_STATES}")
def an_open_population(model, seed):
    return fit_open(model, seed)


@sound(f"{OPEN} {WITH_STATES}", slow=True)
def an_open_population_by_nuts(model, seed):
    return fit_open(model, seed, animals=2000, method="nuts")


@misfit(f"{OPEN} {WITH_STATES}", M_ARRAY)
def capture_that_alternates(model):
    return fit_open(model, capture={"p": [0.2, 0.7] * 3})


@misfit(f"{OPEN} {WITH_STATES}", TRANSIENTS, C_HAT)
def transients(model):
    return fit_open(model, animals=8000, phi=0.85, transients=0.6)


@misfit(f"{OPEN} {WITH_STATES}", TRAP_RESPONSE)
def trap_happy_animals(model):
    """In live-dead most of this response passes for emigration, so it takes many animals to show."""
    return fit_open(model, animals=20_000, phi=0.9, capture={"p": 0.3, "just_caught": 0.8})


@misfit(f"{OPEN} {WITH_STATES}", TRAP_RESPONSE)
def trap_shy_animals(model):
    return fit_open(model, capture={"p": 0.6, "just_caught": 0.15})


@misfit(f"{OPEN} {WITH_STATES}", ON_A_BOUND)
def animals_that_are_never_missed(model):
    return fit_open(model, capture={"p": 1.0})


def _hardly_recaptured(model, method, **options):
    """Of 60 animals caught on each occasion, two in all are caught again, and for live-dead five die."""
    caught = np.repeat(np.eye(6, dtype=bool), 60, 0)
    caught[0, 1] = caught[60, 3] = True
    alive = np.ones((len(caught), 7), bool)
    alive[1:6, 1:] = False
    return fit_histories(model, caught, alive=alive, method=method, **options)


@misfit(GIVEN_FIRST_CAPTURE, FEW_FOR_ERRORS)
def two_recaptures_for_survival(model):
    return _hardly_recaptured(model, "mle")


@misfit(f"{OPEN_WITH_N} {CLOSED}", FEW_FOR_ERRORS, EXTRAPOLATION)
def two_recaptures_for_abundance(model):
    return _hardly_recaptured(model, "mle")


@misfit(f"{OPEN} {WITH_STATES} {CLOSED}", FEW_FOR_PRIORS, PRIOR, slow=True)
def two_recaptures_by_nuts(model):
    """Each prior says more than the data do, and is still wide enough to matter."""
    informed = {"phi": "Beta(4, 16)"} if model in GIVEN_FIRST_CAPTURE.split() else {"p": "Beta(10, 2000)"}
    return _hardly_recaptured(model, "nuts", priors=informed)


def _everything_by_time(model):
    rng = np.random.default_rng(0)
    alive = lives(rng, 1500, 5)
    return fit_histories(model, captures(rng, alive[:, :-1]), rng, alive, phi="time", p="time")


@misfit("cormack-jolly-seber", Check("assumption", "With p by occasion"), slow=True)
def the_last_capture_and_survival_both_free(model):
    return _everything_by_time(model)


@misfit(OPEN_WITH_N, Check("assumption", "With p by occasion"), Check("plausibility", "cannot identify N"), slow=True)
def the_first_capture_and_entry_both_free(model):
    return _everything_by_time(model)


@misfit(OPEN, Check("assumption", "fewer than three occasions"))
def two_occasions(model):
    return fit_open(model, occasions=2)


@misfit(OPEN_WITH_N, Check("assumption", "at an end of the study"), Check("assumption", "on either side"), slow=True)
def occasions_on_which_nobody_looked(model):
    return fit_open(model, capture={"p": [0.5, 0.5, 0, 0.5, 0.5, 0]}, unsampled=[3, 6])


NOT_IDENTIFIED = Check("assumption", "other values fit exactly as well", "can identify every parameter")


@misfit("multi-state", NOT_IDENTIFIED, slow=True)
def the_last_recapture_and_survival_of_each_state_both_free(model):
    return _everything_by_time(model)


@misfit("multi-state", Check("assumption", "return to the state", "memory"))
def animals_that_keep_to_a_home(model):
    return fit_open(model, loyalty=0.8)


# Recoveries and known fates


def _recoveries(seed=0, first_year=0.7, method="mle", **options):
    """Birds ringed in each of five years, with a survival of 0.7 after their first, and 0.4 of the dead reported."""
    rng, ringed = np.random.default_rng(seed), np.repeat(np.eye(5, dtype=bool), 600, 0)
    dies = (ringed.cumsum(1) > 0) & (rng.random(ringed.shape) >= np.where(ringed, first_year, 0.7))
    found = dies & (dies.cumsum(1) == 1) & (rng.random(ringed.shape) < 0.4)
    marks = np.where(np.stack([ringed, found], -1), "1", "0").reshape(len(ringed), -1)
    return fit("live-dead", table_of(marks), method=method, **options)


@sound("live-dead")
def recoveries_alone(model, seed):
    return _recoveries(seed)


@misfit("live-dead", Check("assumption", "just after marking", "a first interval"))
def birds_ringed_as_chicks(model):
    return _recoveries(first_year=0.3)


@misfit("live-dead", NOT_IDENTIFIED)
def the_last_survival_and_reporting_both_free(model):
    return _recoveries(phi="time", reporting="time")


@misfit("live-dead", NOT_IDENTIFIED._replace(name="prior"), slow=True)
def the_last_survival_and_reporting_both_free_by_nuts(model):
    return _recoveries(phi="time", reporting="time", method="nuts")


def _collared(seed, failure):
    """300 animals with a survival of 0.85, whose collars fail in each interval with some chance."""
    rng = np.random.default_rng(seed)
    dies, fails = rng.random((300, 5)) > 0.85, rng.random((300, 5)) < failure
    watched = (dies | fails).cumsum(1) == (dies | fails)
    marks = np.where(np.stack([watched, watched & dies], -1), "1", "0").reshape(300, -1)
    return fit("live-dead", table_of(marks), encounters="known-fate", method="mle")


@sound("live-dead")
def known_fates(model, seed):
    return _collared(seed, failure=0.03)


@misfit("live-dead", Check("assumption", "lost from sight", "lost from sight"))
def collars_that_fail_more_often_than_animals_die(model):
    return _collared(0, failure=0.4)


# Closed populations


def _closed(seed=0, present=None, method="mle", **capture):
    rng = np.random.default_rng(seed)
    present = np.ones((600, 6), bool) if present is None else present
    return fit_histories(CLOSED, captures(rng, present, **{"p": 0.3} | capture), method=method)


@sound(CLOSED)
def a_closed_population(model, seed):
    return _closed(seed)


@sound(CLOSED, slow=True)
def a_closed_population_by_nuts(model, seed):
    return _closed(seed, method="nuts")


@misfit(CLOSED, BY_OCCASION)
def a_closed_population_with_good_and_bad_nights(model):
    return _closed(p=[0.15, 0.5] * 3)


@misfit(CLOSED, Check("fit", "Some animals are caught more often", "animals differ in capture"))
def a_closed_population_of_bold_and_wary_animals(model):
    return _closed(p=np.resize([0.15, 0.7], (600, 1)))


@misfit(CLOSED, Check("assumption", "may not be closed", "test of closure"))
def a_population_that_is_not_closed(model):
    return _closed(present=lives(np.random.default_rng(1), 900, 6), p=0.6)


@misfit(CLOSED, Check("assumption", "trap-happy", "trap response"))
def a_closed_population_that_learns_the_bait(model):
    return _closed(p=0.2, once_caught=0.6)


@misfit(CLOSED, Check("assumption", "trap-shy", "trap response"))
def a_closed_population_that_learns_to_fear_the_traps(model):
    return _closed(p=0.5, once_caught=0.15)


@misfit(CLOSED, ON_A_BOUND)
def a_closed_population_that_is_never_missed(model):
    return fit_histories(model, np.ones((600, 6), bool), likelihood="conditional")


# The robust design

ROBUST, SESSIONS, NIGHTS = "robust-design", 5, 4
INTERVALS = ([0] * (NIGHTS - 1) + [1]) * (SESSIONS - 1) + [0] * (NIGHTS - 1)


def _sessions(seed=0, transients=0.0, leave=0.0, stay_away=0.0, half_time=False, options=None, **capture):
    """With `half_time`, an animal is there for only the first or the last two nights of a session."""
    rng, sessions, away = np.random.default_rng(seed), [], np.zeros(2000, bool)
    for alive in lives(rng, 2000, SESSIONS, 0.85, transients).T:
        away = rng.random(2000) < np.where(away, stay_away, leave)
        nights = (rng.integers(2, size=(2000, 1)) == np.arange(NIGHTS) // 2) | (not half_time)
        sessions.append(captures(rng, (alive & ~away)[:, None] & nights, **{"p": 0.3} | capture))
    table = table_of(np.where(np.hstack(sessions), "1", "0"))
    return fit(ROBUST, table, intervals=INTERVALS, **{"method": "mle"} | (options or {}))


@sound(ROBUST)
def sessions(model, seed):
    return _sessions(seed)


@sound(ROBUST, slow=True)
def sessions_with_emigration_by_nuts(model, seed):
    return _sessions(seed, leave=0.3, stay_away=0.3, options={"emigration": "random", "method": "nuts"})


@misfit(ROBUST, TRANSIENTS, C_HAT)
def sessions_with_transients(model):
    return _sessions(transients=0.6)


@misfit(ROBUST, Check("assumption", "missed in whole sessions", "temporary emigration"))
def animals_that_are_away_at_random(model):
    return _sessions(leave=0.4, stay_away=0.4)


@misfit(ROBUST, Check("assumption", "depends on whether it was in the last", "absences that depend"), M_ARRAY)
def animals_that_stay_away(model):
    return _sessions(leave=0.2, stay_away=0.7, p=0.5)


@misfit(ROBUST, BY_OCCASION)
def sessions_with_good_and_bad_nights(model):
    return _sessions(p=[0.15, 0.5] * 2)


@misfit(ROBUST, Check("assumption", "Some animals are caught more often", "animals differ in capture"))
def sessions_of_bold_and_wary_animals(model):
    return _sessions(p=np.resize([0.15, 0.7], (2000, 1)))


@misfit(ROBUST, Check("assumption", "come closer together", "comings and goings"))
def sessions_that_are_not_closed(model):
    return _sessions(half_time=True, p=0.6)


@misfit(ROBUST, Check("assumption", "trap-happy", "trap response"))
def sessions_in_which_animals_learn_the_bait(model):
    return _sessions(p=0.2, once_caught=0.6)


@misfit(ROBUST, Check("assumption", "trap-shy", "trap response"))
def sessions_in_which_animals_learn_to_fear_the_traps(model):
    return _sessions(p=0.5, once_caught=0.15)


@misfit(ROBUST, ON_A_BOUND)
def sessions_in_which_no_animal_is_missed(model):
    return _sessions(p=1.0)


def _sparse_sessions(method, **options):
    """Of 15 animals caught each night, two in all are caught again in that session, and one in the next."""
    caught = np.repeat(np.eye(SESSIONS * NIGHTS, dtype=bool), 15, 0)
    caught[0, 1] = caught[1, 2] = caught[2, NIGHTS] = True
    return fit(ROBUST, table_of(np.where(caught, "1", "0")), intervals=INTERVALS, method=method, **options)


@misfit(ROBUST, FEW_FOR_ERRORS, Check("plausibility", "within sessions"), EXTRAPOLATION)
def sessions_with_three_recaptures(model):
    return _sparse_sessions("mle")


@misfit(ROBUST, FEW_FOR_PRIORS, Check("prior", "within sessions"), PRIOR, slow=True)
def sessions_with_three_recaptures_by_nuts(model):
    return _sparse_sessions("nuts", priors={"p": "Beta(10, 1000)"})


@misfit(ROBUST, NOT_IDENTIFIED, slow=True)
def the_last_survival_and_emigration_both_free(model):
    return _sessions(leave=0.3, stay_away=0.3, options={"emigration": "random", "phi": "time", "leave": "time"})


@misfit("jolly-seber", Check("plausibility", "leaves no recruits", "Growth is above survival"))
def growth_in_a_population_that_nothing_joins(model):
    data = pop.simulate(model, entry=[1, 0, 0, 0, 0], p=0.6)[0]
    return fit(model, data, growth="~ time", phi="constant", method="mle")


@misfit("closed-population", Check("plausibility", "caught just twice", "caught just twice"))
def a_bound_from_two_animals_caught_twice(model):
    return fit(model, pd.DataFrame({"captures": [1, 2], "freq": [30, 2]}), method="chao")
