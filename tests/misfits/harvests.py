"""Catches that break the assumptions of a stock assessment, of a depletion, and of catch at age."""

import numpy as np
import pandas as pd
from helpers import fit

import numpyro_popmodels as pop

from . import EXTRAPOLATION, OUTLIER, PRIOR, Check, misfit, sound

# Surplus production

STOCK, YEARS = "surplus-production", np.arange(40)
UNFISHED = {"psi": "LogNormal(-0.1, 0.1)"}


def stock(seed=0, **settings):
    return pop.simulate(STOCK, seed=seed, indices=2, **settings)[0].to_frame()


@sound(STOCK)
def a_stock(model, seed):
    return fit(model, stock(seed, sigma_obs=0.05, sigma_process=0.02), priors=UNFISHED)


@misfit(STOCK, OUTLIER)
def an_index_value_with_a_zero_too_many(model):
    return fit(model, stock().eval("index1 = index1 * (1 + 9 * (year == 25))"), priors=UNFISHED)


@misfit(STOCK, Check("fit", "come in runs", "come in runs"))
def indices_that_conflict(model):
    return fit(model, stock().eval("index2 = index2 * 1.05 ** year"), priors=UNFISHED)


@misfit(STOCK, Check("assumption", "productivity has shifted", "productivity has shifted"))
def a_stock_with_good_and_bad_decades(model):
    table = stock(sigma_obs=0.01, sigma_process=0.01)
    table[["index1", "index2"]] *= np.exp(0.6 * np.sin(YEARS / 2.5))[:, None]
    return fit(model, table, priors=UNFISHED)


@misfit(STOCK, Check("plausibility", "times the carrying capacity", "Biomass is at most"))
def a_stock_that_triples_from_what_was_taken_to_be_unfished(model):
    table = stock(sigma_obs=0.02)
    table[["index1", "index2"]] = np.random.default_rng(0).lognormal(np.maximum(YEARS - 30, 0) / 8, 0.02, (2, 40)).T
    return fit(model, table, priors=UNFISHED)


@misfit(STOCK, Check("prior", "say little of the stock's size"), PRIOR, slow=True)
def indices_that_ignore_the_catches(model):
    """K's default prior is the one in question. The others are narrow, to keep so vague a posterior quick to sample."""
    table = stock()
    table[["index1", "index2"]] = np.random.default_rng(0).lognormal(0, 3, (40, 2))
    return fit(model, table, priors=UNFISHED | {"sigma_process": 0.03, "r": "LogNormal(-0.2, 0.1)"})


@misfit(STOCK, Check("plausibility", "said to be absolute"), slow=True)
def an_absolute_index_of_a_small_part_of_the_stock(model):
    return fit(model, stock(q=0.05, sigma_obs=0.05), priors=UNFISHED | {"r": "LogNormal(-0.9, 0.1)"}, absolute="index1")


@misfit(STOCK, Check("prior", "With no index"), slow=True)
def catches_alone(model):
    return fit(model, stock()[["year", "catch"]], priors={"B_K[last]": "Beta(4, 6)"}, resilience="medium")


# Depletion

DEPLETION = "depletion"


def passes(*catches, effort=1):
    return pd.DataFrame({"catch": catches, "effort": effort})


@sound(DEPLETION)
def a_depletion(model, seed):
    return fit(model, pop.simulate(model, seed=seed, q=0.02)[0])


@misfit(DEPLETION, Check("fit", "overdispersion", "within chance"))
def catches_that_come_in_shoals(model):
    return fit(model, passes(900, 350, 700, 200, 420, 90, 250, 60))


@misfit(DEPLETION, Check("assumption", "at one catchability", "catchability changes"))
def a_first_pass_that_takes_the_easy_animals(model):
    return fit(model, passes(2000, 500, 400, 320, 256, 205, 164, 131))


@misfit(DEPLETION, Check("prior", "does not decline"), PRIOR)
def catches_that_do_not_fall(model):
    return fit(model, passes(20, 21, 19, 22, 20, 21, 23, 22))


@misfit(DEPLETION, EXTRAPOLATION, slow=True)
def catches_that_fall_too_little_for_a_small_catchability(model):
    return fit(model, passes(22, 21, 23, 20, 21, 19, 21, 20), priors={"q": "LogNormal(-7, 1)"})


@misfit(DEPLETION, Check("prior", "tell M from q"), slow=True)
def deaths_under_an_even_effort(model):
    return fit(model, passes(400, 300, 225, 170, 127, 95, 71, 53), priors={"M": "HalfNormal(0.2)"})


@misfit(DEPLETION, Check("plausibility", "no upper limit on N"))
def catches_that_hardly_fall_by_maximum_likelihood(model):
    return fit(model, passes(20, 19, 17), method="mle")


@misfit(DEPLETION, Check("plausibility", "below the total catch"))
def a_regression_that_ends_below_the_catch(model):
    return fit(model, passes(100, 90, 5, 4, 30, effort=[1, 1, 1, 1, 30]), method="leslie")


NEGATIVE_M = Check("plausibility", "M is negative", "Neither M nor q")


def _with_immigration(noise):
    """A population that gains a tenth in each period."""
    effort = np.resize([4.0, 16, 9, 2, 14], 15)
    sizes = 5000 * np.exp(np.cumsum(np.append(0, 0.1 - 0.02 * effort[:-1])))
    errors = np.random.default_rng(0).lognormal(0, noise, 15)
    return pd.DataFrame({"catch": sizes * -np.expm1(-0.02 * effort) * errors, "effort": effort})


@misfit(DEPLETION, NEGATIVE_M)
def immigration(model):
    return fit(model, _with_immigration(0.01), method="paloheimo")


@misfit(DEPLETION, NEGATIVE_M._replace(name="prior"))
def immigration_seen_through_noise(model):
    return fit(model, _with_immigration(0.1), method="paloheimo")


# Catch at age

AGES = "catch-at-age"
EFFORT = np.resize([400.0, 1500, 900, 1600, 500, 1200], 14)


def age_table(seed=0, natural=0.25, q=4e-4, effort=EFFORT, noise=0.1):
    """Fourteen years of eight ages, whose catches are in proportion to effort and to the cohort at the year's start."""
    rng, sizes = np.random.default_rng(seed), np.full((14, 8), 1e6)
    for year in range(1, 14):
        sizes[year, 1:] = sizes[year - 1, :-1] * np.exp(-natural - q * effort[year - 1])
    total = natural + q * effort
    catch = sizes * (abs(q) * effort * -np.expm1(-total) / total)[:, None] * rng.lognormal(0, noise, sizes.shape)
    return pd.DataFrame(catch, columns=[str(age) for age in range(1, 9)]).assign(year=range(2001, 2015), effort=effort)


@sound(AGES)
def an_age_table(model, seed):
    return fit(model, age_table(seed, noise=0.03))


@sound(AGES)
def an_age_table_by_regression(model, seed):
    return fit(model, age_table(seed), method="regression")


@misfit(AGES, OUTLIER)
def a_catch_with_a_zero_too_many(model):
    table = age_table()
    table.loc[6, "4"] *= 10
    return fit(model, table)


@misfit(AGES, Check("assumption", "differs between years", "depart from its effort"))
def effort_that_is_badly_measured(model):
    return fit(model, age_table().assign(effort=EFFORT * np.random.default_rng(0).lognormal(0, 0.4, 14)))


@misfit(AGES, NEGATIVE_M)
def cohorts_that_grow(model):
    return fit(model, age_table(natural=-0.2, noise=0.02), method="regression")


@misfit(AGES, Check("plausibility", "q is negative", "Neither M nor q"))
def cohorts_that_fall_faster_under_less_effort(model):
    return fit(model, age_table(natural=0.9, q=-3e-4, noise=0.02), method="regression")


@misfit(AGES, Check("assumption", "catchability is clearly negative"))
def cohorts_that_fall_faster_under_less_effort_by_nuts(model):
    return fit(model, age_table(natural=0.9, q=-3e-4))


@misfit(AGES, Check("prior", "Effort varies too little"), PRIOR)
def an_effort_that_never_changes(model):
    return fit(model, age_table(effort=np.full(14, 1000.0)))
