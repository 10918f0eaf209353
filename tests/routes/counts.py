"""The models of counts, by least squares, a search for the top of the yield curve, and the sites' joint normal."""

import numpy as np
import pandas as pd
from helpers import fit
from scipy import optimize

from . import Estimate, Moments, drawn, estimates, route

NAN = np.nan
SERIES = pd.DataFrame({"year": range(2001, 2010), "count": [40, 55, NAN, 70, 66, 90, 84, NAN, NAN]})
PATH = np.array([42.0, 52, 61, 68, 71, 85, 88, 60, 120])
COUNTED = 7  # the years from the first count to the last; the rest are forecasts


def trend(sizes, years=COUNTED):
    """The yearly change in per cent along a straight line through the logs, over the last axis."""
    logs = np.log(np.asarray(sizes))[..., :years]
    slopes = np.polyfit(np.arange(years), logs.reshape(-1, years).T, 1)[0]
    return 100 * np.expm1(slopes).reshape(logs.shape[:-1])


def one_population(sizes, next_year, capacity):
    """What is reported of a path, given the curve from one year's abundance to the next."""
    top = optimize.minimize_scalar(lambda size: size - next_year(size), bounds=(0, capacity))
    return {"N": sizes, "trend": trend(sizes), "MSY": -top.fun}


@route("growth")
def exact_counts_with_gaps():
    values = {"r": 0.5, "K": 100, "shape": 2, "sigma": 0.2}
    found = drawn("growth", SERIES, values, {"_gaps": [0.5, -1, 2]}, draws=1)
    sizes = SERIES["count"].fillna(pd.Series(found["N"][0])).to_numpy()  # a missing year is latent, and not derived
    return found, one_population(sizes, lambda size: size * np.exp(0.5 / 2 * (1 - (size / 100) ** 2)), 100)


def _trend_of_the_counts():
    return trend(np.exp(np.log(SERIES["count"]).interpolate()))


@route("growth", "profile")
def trend_by_maximum_likelihood():
    """The other rows are parameters, which `counts/test_count_fits.py` sets against brute force."""
    found = estimates(fit("growth", SERIES, curve="exponential", method="profile"))
    derived = {name: each for name, each in found.items() if name not in ("r", "sigma")}
    return derived, {"trend": Estimate(_trend_of_the_counts(), 0.0)}


@route("growth", "conjugate")
def trend_beside_conjugate_draws():
    found = fit("growth", SERIES, curve="exponential", method="conjugate").draws
    derived = {name: each.ravel() for name, each in found.items() if name not in ("r", "sigma")}
    return derived, {"trend": _trend_of_the_counts()}


@route("state-space")
def a_path_with_forecasts():
    values = {"lambda": 1.8, "K": 100, "sigma_process": 0.2, "sigma_obs": 0.1}
    found = drawn("state-space", SERIES, values, {"log_N": np.log(PATH)}, draws=1, curve="beverton-holt")
    return found, one_population(PATH, lambda size: 1.8 * size / (1 + 0.8 * size / 100), 100)


@route("mark-resight")
def a_path_under_resightings():
    table = pd.DataFrame({"year": SERIES["year"], "seen": [9, 8, 9, 7, 9, 8, 9, 0, 0]})
    table["resighted"] = [0, 1, 3, 2, 4, 3, 4, 0, 0]
    values = {"r": 0.3, "K": 150, "shape": 2, "sigma_process": 0.2}
    found = drawn("mark-resight", table, values, {"log_N": np.log(PATH)}, draws=1)
    return found, one_population(PATH, lambda size: size + 0.3 * size * (1 - (size / 150) ** 2), 150)


# Many sites

COUNTS = np.array([[50, 61, NAN, 40, 44, NAN], [NAN, NAN, 12, 15, 19, NAN], [200, NAN, NAN, 170, NAN, NAN]])
SITES = pd.DataFrame(
    {"site": np.repeat(list("abc"), 6), "year": np.tile(range(2001, 2007), 3), "count": COUNTS.ravel()}
)
FIRST = np.array([55.0, 10.0, 190.0])
ERRORS = {"sigma_r": 0.06, "sigma_common": 0.1, "sigma_process": 0.12, "sigma_obs": 0.2, "N0": FIRST}
SPREADS = np.repeat([0.06, 0.12], [3, 15])  # of each site's departure from r, and then of its own shock in each step


def separate_paths(r, common, own):
    """The rates and the abundances, (..., site, year), from r, the common shocks, and the terms of `SPREADS`."""
    rates, shocks = r[..., None] + own[..., :3], own[..., 3:].reshape(*own.shape[:-1], 3, 5)
    steps = np.insert(rates[..., None] + common[..., None, :] + shocks, 0, 0.0, -1)
    return rates, FIRST[:, None] * np.exp(steps.cumsum(-1))


def given_the_counts(log_sizes, spreads):
    """The mean and covariance of independent normal terms, of which the log abundances are a linear function."""
    counted, at_zero = np.isfinite(COUNTS), log_sizes(np.zeros(len(spreads)))
    design = (log_sizes(np.eye(len(spreads))) - at_zero)[:, counted].T
    covariance = np.linalg.inv(design.T @ design / 0.2**2 + np.diag(spreads**-2.0))
    return covariance @ design.T @ (np.log(COUNTS) - at_zero)[counted] / 0.2**2, covariance


def imputed(expected):
    return np.where(np.isnan(COUNTS), expected, COUNTS).sum(-2)


def over_sites(sizes):
    total = sizes.sum(-2)
    return {
        "N_imputed": imputed(sizes),
        "N_total": total,
        "index": total / total[..., :1],
        "trend": trend(total, 5),
        "trend_site": trend(sizes, 5),
    }


@route("site-counts")
def separate_sites():
    r, common = np.array(-0.04), np.array([0.1, -0.05, 0.0, -0.2, 0.07])
    found = drawn("site-counts", SITES, ERRORS | {"r": r}, {"common": common})
    mean, covariance = given_the_counts(lambda own: np.log(separate_paths(r, common, own)[1]), SPREADS)
    rates, medians = separate_paths(r, common, mean)
    slopes = np.log(separate_paths(r, common, mean + np.eye(len(mean)))[1] / medians)
    variances = np.einsum("ist,ij,jst->st", slopes, covariance, slopes)
    sizes = Moments(medians * np.exp(variances / 2), medians**2 * np.exp(variances) * np.expm1(variances))
    expected = {"N": sizes, "r_each": Moments(rates, np.diag(covariance)[:3]), "common": common}
    return found, expected | over_sites(found["N"])


@route("site-counts")
def sites_that_share_a_path():
    values = {"r": -0.04, "sigma_process": 0.12, "sigma_obs": 0.2, "N0": 55, "scale[b]": 0.3, "scale[c]": 4}
    found = drawn("site-counts", SITES, values, structure="shared")
    before = np.tril(np.ones((6, 5)), -1)  # which steps come before each year

    def log_path(shocks):
        return np.log(55) + (shocks - 0.04) @ before.T

    scales = np.log([[1], [0.3], [4]])
    mean, covariance = given_the_counts(lambda shocks: log_path(shocks)[..., None, :] + scales, np.full(5, 0.12))
    variances = np.diag(before @ covariance @ before.T)
    means = np.exp(log_path(mean) + variances / 2)
    sizes = Moments(means, means**2 * np.expm1(variances))
    return found, {
        "N": sizes,
        "index": found["N"] / 55,
        "trend": trend(found["N"], 5),
        "N_imputed": imputed(found["N"][:, None] * np.exp(scales)),
    }


@route("site-counts", "mle")
def predictions_at_separate_sites():
    """With the variances known, r and the predictions are jointly normal, as they are under a flat prior for r."""
    found = estimates(fit("site-counts", SITES, priors=ERRORS, method="mle"))

    def paths(terms):
        return separate_paths(terms[..., 0], terms[..., 1:6], terms[..., 6:])

    spreads = np.concatenate([[np.inf], np.full(5, 0.1), SPREADS])
    mean, covariance = given_the_counts(lambda terms: np.log(paths(terms)[1]), spreads)
    terms = np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)
    rates, sizes = paths(terms)
    expected = {name: Estimate(value, 0 * np.asarray(value)) for name, value in ERRORS.items()}
    expected["r"] = Estimate(mean[0], covariance[0, 0] ** 0.5)
    for name, draws in {"r_each": rates, "common": terms[:, 1:6]}.items():
        expected[name] = Estimate(draws.mean(0), draws.std(0), simulations=2000)
    for name, draws in (over_sites(sizes) | {"N": sizes}).items():
        floor, median = -100 * name.startswith("trend"), np.median(draws, 0)
        expected[name] = Estimate(median, (median - floor) * np.log(draws - floor).std(0), simulations=2000)
    value, error, _ = expected["N_imputed"]  # whose counts are random too
    expected["N_imputed"] = Estimate(value, np.sqrt(error**2 + np.nansum((0.2 * COUNTS) ** 2, 0)), simulations=2000)
    return found, expected


@route("site-counts")
def totals_under_an_effect_for_each_site_and_year():
    """Given the years' effects, each level is gamma, with its site's counts over the dispersion as its shape."""
    table, effects = SITES[SITES["year"] < 2006], np.array([0.2, 0.3, -0.1, 0.0, -0.3])
    counts, options = COUNTS[:, :5], {"structure": "loglinear", "base_year": 2002}
    found = drawn("site-counts", table, {"dispersion": 3.0}, {"_effects": [0.7, *effects]}, **options)
    exposure = np.isfinite(counts) @ np.exp(effects)
    means, variances = np.nansum(counts, 1) / exposure, 3.0 * np.nansum(counts, 1) / exposure**2
    uncounted = np.isnan(counts) * np.exp(effects)
    return found, {
        "N_total": Moments(means.sum() * np.exp(effects), variances.sum() * np.exp(2 * effects)),
        "N_imputed": Moments(means @ uncounted, variances @ uncounted**2 + 3.0 * means @ uncounted)
        + np.nansum(counts, 0),
        "index": np.exp(effects - effects[1]),
        "trend": trend(np.exp(effects), 5),
    }
