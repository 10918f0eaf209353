"""Populations whose counts, broods and marks break the assumptions of the integrated model."""

from dataclasses import replace

from helpers import fit

import numpyro_popmodels as pop

from . import PRIOR, Check, misfit, sound


def population(seed=0, **settings):
    return pop.simulate("integrated", seed=seed, **settings)[0]


@sound("integrated")
def counts_broods_and_marks(model, seed):
    return fit(model, population(seed))


@misfit("integrated", Check("fit", "The counts vary .* times", "The counts vary as"))
def counts_that_are_far_rougher_than_poisson(model):
    data = population(observation="lognormal", sigma_obs=0.5)
    return fit(model, replace(data, counts=data.counts.round()))


@misfit(
    "integrated",
    Check("fit", "young in a brood varies", "numbers of young vary"),
    Check("fit", "are not met again", "are met again as"),
)
def good_and_bad_years(model):
    return fit(model, population(sigma_fecundity=0.5, sigma_phi_adult=1))


@misfit("integrated", Check("assumption", "The data conflict", "These agree|make up the gap"))
def marked_animals_that_outlive_the_rest(model):
    return fit(model, replace(population(), releases=population(phi_adult=0.85).releases))


@misfit("integrated", Check("plausibility", "there were only about", "never under"))
def a_population_that_dies_out(model):
    return fit(model, population(N0=40, phi_adult=0.3))


@misfit("integrated", PRIOR)
def counts_and_broods_with_no_marks(model):
    return fit(model, population(marked_young=0, marked_adults=0))
