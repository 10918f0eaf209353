"""Surveys of unmarked animals that break the assumptions of occupancy, of an N-mixture, and of distance sampling."""

from dataclasses import replace

import numpy as np
from helpers import fit

import numpyro_popmodels as pop

from . import PRIOR, Check, misfit, sound

MLE = {"method": "mle"}
BY_VISIT = Check("assumption", "Some visits find more|do not fall from pass to pass", "The visits differ no more")
BY_SEASON = Check("assumption", "The seasons differ more", "The seasons differ no more")
SINGLE_VISITS = Check("assumption", "No site was visited twice", "Repeated visits")
SCATTER = Check("fit", "times as much between", "The counts vary between")
ZEROS = Check("fit", "Nothing was counted at", "no more zeros")
NEEDLESS = Check("plausibility", "adds nothing", "off its bound")


def survey(model, seed=0, **settings):
    return pop.simulate(model, seed=seed, **settings)[0]


def thinned(data, kept):
    """Visits on which each animal, or each detection, is kept with some chance."""
    return replace(data, counts=1.0 * np.random.default_rng(0).binomial(data.counts.astype(int), kept))


@sound("occupancy n-mixture distance")
def a_survey(model, seed):
    return fit(model, survey(model, seed))


@misfit("occupancy n-mixture", BY_VISIT)
def a_last_visit_in_bad_weather(model):
    return fit(model, thinned(survey(model), [1, 1, 1, 0.1]), **MLE)


@misfit("occupancy n-mixture", SINGLE_VISITS, PRIOR)
def one_visit_to_each_site(model):
    return fit(model, survey(model, visits=1))


# Occupancy


@sound("occupancy")
def seasons_with_a_covariate(model, seed):
    return fit(model, survey(model, seed, seasons=4, beta_psi=[0.3, 0.6]), psi="~ x1", **MLE)


@misfit(
    "occupancy",
    Check("fit", "detection histories poorly", "fits the detection histories"),
    Check("assumption", "easier to detect at some sites", "no sign that the sites differ"),
)
def sites_of_very_unlike_abundance(model):
    return fit(
        model, thinned(survey(model, sites=300, visits=6, p=0.9), np.resize([1, 0.2], 300)[:, None, None]), **MLE
    )


@misfit("occupancy", BY_SEASON)
def a_season_of_poor_detection(model):
    return fit(model, thinned(survey(model, seasons=4), np.array([1, 1, 0.1, 1])[:, None]), **MLE)


@misfit(
    "occupancy",
    Check(
        "plausibility", "near its bound of 1|no upper bound to abundance", "Together, the visits|bound the abundance"
    ),
)
def a_species_that_is_everywhere_and_seldom_detected(model):
    return fit(model, survey(model, psi=1, p=0.1, sites=300))


@misfit("occupancy", Check("plausibility", "There is separation", "No covariate separates"))
def a_habitat_in_which_the_species_is_never_found(model):
    data = survey(model)
    habitat = np.resize(["marsh", "wood", "wood", "field"], (100, 1, 1))
    return fit(
        model,
        replace(thinned(data, 1.0 * (habitat != "field")), covariates={"habitat": habitat}),
        psi="~ habitat",
        **MLE,
    )


# N-mixtures


@sound("n-mixture")
def removals_with_empty_sites(model, seed):
    data = survey(model, seed, protocol="removal", omega=0.6, abundance=6)
    return fit(model, data, protocol="removal", distribution="zero-inflated", **MLE)


@misfit("n-mixture", SCATTER, ZEROS)
def sites_that_cannot_hold_any(model):
    return fit(model, survey(model, omega=0.5, abundance=10), **MLE)


@misfit("n-mixture", Check("assumption", "differ between visits more", "differ between visits as"))
def animals_that_are_counted_in_flocks(model):
    data = survey(model, abundance=1.5)
    return fit(model, replace(data, counts=6 * data.counts), **MLE)


@misfit("n-mixture", Check("plausibility", "p goes toward zero", "times the animals surely present"))
def counts_that_vary_as_much_within_a_site_as_poisson_counts(model):
    data, rng = survey(model), np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 2, (100, 1, 1)) * rng.gamma(20, 1 / 20, (100, 1, 4)))
    return fit(model, replace(data, counts=1.0 * counts), distribution="negative-binomial")


@misfit("n-mixture", NEEDLESS)
def extra_zeros_where_there_are_none(model):
    return fit(model, survey(model, abundance=10), distribution="zero-inflated", **MLE)


@misfit("n-mixture", BY_SEASON)
def a_population_that_halves(model):
    table = survey(model, sites=120).to_frame().astype({"site": int, "count": int})
    table = table.assign(year=2001 + table["site"] % 2, site=(table["site"] - 1) // 2)
    return fit(model, table.assign(count=table["count"] // (table["year"] - 2000)), **MLE)


# Distances


@sound("distance")
def bands_about_points_with_a_model_of_the_counts(model, seed):
    data = survey(model, seed, transect="point", transects=200)
    return fit(model, data, bins="0,20,40,60,80,100", density="constant", **MLE)


@misfit("distance", Check("fit", "fits the distances poorly", "The curve fits the distances ."))
def animals_that_flee_the_line(model):
    data = survey(model)
    return fit(model, replace(data, distances=np.minimum(data.distances + 25, 100)), **MLE)


@misfit("distance", Check("assumption", "are heaped", "not heaped"))
def distances_that_were_judged_by_eye(model):
    data = survey(model)
    return fit(
        model,
        replace(data, distances=np.where(data.rows % 2, data.distances, (data.distances / 25).round() * 25)),
        **MLE,
    )


@misfit("distance", Check("assumption", "There is a spike", "no spike"))
def near_distances_that_were_written_as_zero(model):
    data = survey(model)
    return fit(model, replace(data, distances=data.distances * (data.distances > 18)), detection="hazard-rate", **MLE)


@misfit(
    "distance",
    Check("plausibility", "A curve needs", r"There are [\d,]+ detections\.$"),
    Check("plausibility", "Lay out more", r"There are [\d,]+ (line|point)s\.$"),
    PRIOR,
)
def two_short_lines(model):
    return fit(model, survey(model, transects=2, effort=0.4), priors={"density": "LogNormal(0, 0.4)"})


@misfit("distance", SCATTER, ZEROS)
def patchy_animals_with_poisson_counts(model):
    return fit(model, survey(model, size=0.3, transects=40), density="constant", **MLE)
