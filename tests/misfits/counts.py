"""Series of counts, at one site or many, that break the assumptions of their models."""

import numpy as np
import pandas as pd
from helpers import fit

import numpyro_popmodels as pop

from . import OUTLIER, PRIOR, Check, misfit, sound

RUNS = Check("fit", "years come in runs", "do not come in runs")
CEILING = Check("assumption", "cannot rule out a steady decline", "rule out a steady decline")
OVERDISPERSION = Check("fit", "overdispersed", "overdispersed")
NO_REGULATION = Check("prior", "no clear sign of density dependence")
YEARS = np.arange(60)
ONE_SERIES = "growth state-space"


def regulated(seed=0):
    """The log of a population that is pulled back to 1,000."""
    logs, shocks = [0.0], np.random.default_rng(seed).normal(0, 0.15, len(YEARS) - 1)
    for shock in shocks:
        logs.append(0.3 * logs[-1] + shock)
    return np.log(1000) + np.array(logs)


def fit_series(model, counts, **options):
    return fit(model, pd.DataFrame({"year": YEARS[: len(counts)], "count": counts}), **{"curve": "gompertz"} | options)


@sound(ONE_SERIES)
def a_regulated_population(model, seed):
    return fit_series(model, np.exp(regulated(seed)))


@misfit(ONE_SERIES, OUTLIER)
def a_count_with_a_zero_too_many(model):
    return fit_series(model, np.exp(regulated()) * np.where(YEARS == 30, 10, 1))


@misfit(ONE_SERIES, RUNS)
def a_cycle(model):
    return fit_series(model, np.exp(regulated() / 10 + 6 + np.sin(YEARS / 2)))


@misfit(ONE_SERIES, CEILING, NO_REGULATION)
def a_steady_decline(model):
    return fit_series(model, 5000 * np.exp(np.random.default_rng(0).normal(-0.05, 0.05, len(YEARS)).cumsum()))


@misfit("growth", CEILING, NO_REGULATION._replace(name="assumption"))
def a_steady_decline_by_maximum_likelihood(model):
    counts = 5000 * np.exp(np.random.default_rng(0).normal(-0.05, 0.05, len(YEARS)).cumsum())
    return fit_series(model, counts, method="profile")


@misfit("state-space", PRIOR, slow=True)
def counts_that_say_less_than_the_prior(model):
    errors = {"sigma_process": 0.05, "sigma_obs": 5.0}
    return fit_series(model, np.exp(regulated()), priors={"K": "LogNormal(7, 0.3)", "r": 0.7} | errors)


@misfit("growth", PRIOR, slow=True)
def a_gap_that_the_prior_fills(model):
    """The counts do not show how fast the population reached K, and its trend depends on that."""
    counts = [10, *[np.nan] * 8, 100, 101, 99, 100]
    return fit_series(model, counts, priors={"K": 100, "r": "LogNormal(-0.7, 0.5)", "sigma": 0.3})


@sound("state-space", slow=True)
def poisson_counts(model, seed):
    return fit(model, pop.simulate(model, seed=seed, years=60, observation="poisson", K=300)[0], observation="poisson")


@misfit("state-space", OVERDISPERSION, slow=True)
def counts_far_noisier_than_poisson(model):
    return fit_series(model, np.random.default_rng(0).negative_binomial(4, 0.1, len(YEARS)), observation="poisson")


# Resightings

MARKS = Check("assumption", "no marked animal dies", "taken to survive")


def fit_resightings(sizes, seen, seed=0, **options):
    """Each year `seen` animals are sighted, and a tenth of the marked ones die."""
    rng, marked, resighted = np.random.default_rng(seed), 0.0, []
    for size in sizes:
        resighted.append(rng.binomial(seen, marked / size))
        marked = 0.9 * (marked + seen - resighted[-1])
    table = pd.DataFrame({"year": np.arange(len(sizes)), "seen": seen, "resighted": resighted})
    return fit("mark-resight", table, **{"curve": "gompertz", "mark_survival": 0.9} | options)


@sound("mark-resight")
def resightings(model, seed):
    return fit_resightings(10 * np.exp(regulated(seed)[:40]), 500, seed)


@misfit("mark-resight", MARKS)
def marks_that_are_taken_never_to_die(model):
    return fit_resightings(10 * np.exp(regulated()[:40]), 500, mark_survival=1)


@misfit("mark-resight", CEILING, NO_REGULATION)
def resightings_of_a_steady_decline(model):
    return fit_resightings(40_000 * 0.95 ** np.arange(40), 500)


@misfit("mark-resight", Check("prior", "resightings?, the priors decide"), PRIOR)
def hardly_any_resightings(model):
    return fit_resightings(np.full(40, 10_000), 2, priors={"K": "LogNormal(10, 0.3)", "r": 0.7, "sigma_process": 0.05})


@misfit("mark-resight", Check("fit", "resightings vary more", "replicates of the resightings"), slow=True)
def resightings_that_swing_more_than_the_population_may(model):
    return fit_resightings(np.resize([6000, 20_000], 40), 500, priors={"sigma_process": 0.02, "r": 0.3})


# Many sites

SITES = "site-counts"
SITE, YEAR = np.indices((6, 24))


def site_logs(seed=0, noise=0.15):
    """The log counts at six sites, each with its own trend and shocks, and a common shock."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(-0.02, 0.02, (6, 1)) + rng.normal(0, 0.04, 24) + rng.normal(0, 0.05, SITE.shape)
    return 5 + steps.cumsum(1) + noise * rng.normal(size=SITE.shape)


def fit_sites(counts, **options):
    return fit(
        SITES, pd.DataFrame({"site": SITE.ravel() + 1, "year": YEAR.ravel(), "count": counts.ravel()}), **options
    )


@sound(SITES)
def separate_sites(model, seed):
    return fit_sites(np.exp(site_logs(seed)))


@misfit(SITES, OUTLIER)
def a_site_with_a_zero_too_many(model):
    return fit_sites(np.exp(site_logs()) * np.where((SITE == 2) & (YEAR == 9), 10, 1))


@misfit(SITES, Check("fit", "much noisier", "about as noisy"))
def a_site_that_is_counted_carelessly(model):
    return fit_sites(np.exp(site_logs(noise=np.where(SITE == 2, 0.8, 0.08))))


@misfit(SITES, RUNS)
def sites_that_cycle_out_of_step(model):
    return fit_sites(np.exp(site_logs(noise=0.02) + np.sin(YEAR / 2 + SITE)))


@misfit(SITES, Check("assumption", "no count within", "counted about then"))
def a_large_site_that_was_counted_only_at_first(model):
    return fit_sites(np.exp(site_logs()) * np.where(SITE == 0, np.where(YEAR < 6, 50, np.nan), 1))


@misfit(SITES, PRIOR, slow=True)
def sites_whose_counts_say_less_than_the_prior(model):
    errors = {"sigma_obs": 3.0, "sigma_process": 0.01, "sigma_common": 0.01, "sigma_r": 0.01}
    return fit_sites(np.exp(site_logs()), priors={"r": "Normal(0, 0.025)"} | errors)


@misfit(SITES, CEILING, slow=True)
def sites_in_decline_under_a_curve_with_a_ceiling(model):
    return fit_sites(np.exp(site_logs() - 0.05 * YEAR), curve="gompertz")


def _one_path(seed):
    return 100 * np.exp(np.random.default_rng(seed).normal(0, 0.1, 24).cumsum()) * (1 + SITE)


@sound(SITES, slow=True)
def poisson_indices_of_one_population(model, seed):
    return fit_sites(np.random.default_rng(seed).poisson(_one_path(seed)), structure="shared", observation="poisson")


@misfit(SITES, Check("assumption", "do not share one trend", "share one trend"), slow=True)
def indices_that_part(model):
    counts = np.random.default_rng(0).poisson(_one_path(0) * np.where(SITE == 1, 1.05, 1) ** YEAR)
    return fit_sites(counts, structure="shared", observation="poisson")


@misfit(SITES, OVERDISPERSION, slow=True)
def indices_far_noisier_than_poisson(model):
    counts = np.random.default_rng(0).negative_binomial(5, 5 / (5 + _one_path(0)))
    return fit_sites(counts, structure="shared", observation="poisson")


TOTALS = Check("plausibility", "The total (for|goes from)", "in keeping with the animals counted")
PLOT, SEASON = np.indices((40, 12))


def scheme_counts(seed=0, slopes=0.0):
    """Overdispersed counts at 40 sites of very different sizes, a third of them missing."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(3, 1, (40, 1)) + rng.normal(0, 0.2, 12) + rng.normal(0, slopes, (40, 1)) * SEASON)
    return np.where(rng.random(means.shape) < 1 / 3, np.nan, rng.negative_binomial(means / 3, 1 / 4))


def fit_scheme(counts, **options):
    table = pd.DataFrame({"site": PLOT.ravel() + 1, "year": SEASON.ravel() + 2001, "count": counts.ravel()})
    return fit(SITES, table, **{"structure": "loglinear"} | options)


@sound(SITES)
def a_monitoring_scheme(model, seed):
    return fit_scheme(scheme_counts(seed))


@misfit(SITES, Check("fit", "own trends scatter more", "own trends scatter no more"))
def sites_with_trends_of_their_own(model):
    return fit_scheme(scheme_counts(slopes=0.15))


@misfit(SITES, OVERDISPERSION)
def a_scheme_taken_to_be_poisson(model):
    return fit_scheme(scheme_counts(), observation="poisson", method="mle")


@misfit(SITES, Check("plausibility", "had only zeros", "seen in every year"))
def a_species_that_vanishes(model):
    return fit_scheme(scheme_counts() * (SEASON < 10))


@misfit(SITES, Check("assumption", "scatter about a straight line"))
def a_scheme_of_one_site(model):
    return fit_scheme(np.where(PLOT == 0, 50.0 + SEASON % 5, np.nan), method="mle")


@misfit(SITES, TOTALS, Check("assumption", "at sites that were not counted", "a fair part"))
def a_year_with_one_odd_count(model):
    return fit_scheme(np.where(SEASON == 5, np.where(PLOT == 0, 400, np.nan), scheme_counts()), method="mle")


@misfit(SITES, TOTALS)
def a_shared_path_that_follows_the_many_small_sites(model):
    noise = np.random.default_rng(0).lognormal(0, 0.1, PLOT.shape)
    return fit_scheme(noise * np.where(PLOT < 5, 1000 * 1.2**SEASON, 20 * 0.8**SEASON), structure="shared")
