"""Lognormal counts that read zero, whose values the engine samples while it marginalises the paths."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import fit
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import special, stats

import numpyro_popmodels as pop
from numpyro_popmodels.counts.panel.site_counts import SITE_COUNTS_MODEL as MODEL
from numpyro_popmodels.engine.modelling.arrays import log_gamma
from numpyro_popmodels.engine.modelling.bound import BoundModel

pytestmark = pytest.mark.usefixtures("x64")

COUNTS = np.array([[5, 3, 0, np.nan, 0, 2], [9, np.nan, 12, 15, 7, 4]])
COMMON = np.array([0.1, -0.05, 0.0, -0.2, 0.07])
PRIORS = {"r": -0.04, "sigma_process": 0.3, "sigma_obs": 0.4, "N0": "LogNormal(2, 1.5)"}
PRIORS |= {"sigma_r": 0.06, "sigma_common": 0.1}


def table(counts):
    site, year = np.indices(counts.shape)
    return pd.DataFrame({"site": site.ravel(), "year": 2001 + year.ravel(), "count": counts.ravel()})


def test_the_density_summed_over_the_zeros_is_the_normal_chance_that_they_lie_below_the_limit():
    model = BoundModel.of(MODEL.binding(*MODEL.settle(table(COUNTS), {}), PRIORS, True), False)
    room, years = len(model.arrays.zeros.real), len(model.arrays.moves)

    def density(offsets):
        values = {"common": np.pad(COMMON, (0, years - 6)), "_zeros": jax.numpy.pad(offsets, (0, room - 2))}
        trace = handlers.trace(handlers.substitute(handlers.seed(pop.models.site_counts, 0), values)).get_trace(model)
        return sum(trace[name]["fn"].log_prob(0.0) for name in ("counts", "zeros"))

    line = np.arange(-25, 12, 0.25)
    grid = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    found = special.logsumexp(jax.jit(jax.vmap(density))(grid)) + 2 * np.log(0.25)

    t = np.arange(6)
    mean = np.tile(2 - 0.04 * t + np.append(0, COMMON.cumsum()), 2)
    covariance = np.kron(np.eye(2), 1.5**2 + 0.3**2 * np.minimum.outer(t, t) + 0.06**2 * np.outer(t, t))
    covariance += 0.4**2 * np.eye(12)
    seen, zero = np.flatnonzero(COUNTS > 0), np.flatnonzero(COUNTS == 0)
    logs, among = np.log(COUNTS.ravel()[seen]), covariance[np.ix_(seen, seen)]
    slopes = covariance[np.ix_(zero, seen)] @ np.linalg.inv(among)
    spread = covariance[np.ix_(zero, zero)] - slopes @ covariance[np.ix_(seen, zero)]
    below = stats.multivariate_normal.cdf(np.log([2, 2]), mean[zero] + slopes @ (logs - mean[seen]), spread)
    expected = stats.multivariate_normal.logpdf(logs, mean[seen], among) - logs.sum() + np.log(below)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.further
@pytest.mark.parametrize("options", [{}, {"structure": "shared"}, {"curve": "gompertz"}, {"separate": "sigma_obs"}])
def test_the_plain_model_function_makes_the_same_paths_from_a_fits_draws(options):
    fitted = fit("site-counts", table(COUNTS), draws=20, warmup=40, min_ess=1, target_accept=0.99, **options)
    draws = {name: each[:, :5] for name, each in fitted.draws.items() if name != "N"}
    again = Predictive(pop.models.site_counts, draws, return_sites=["N"], batch_ndims=2)
    np.testing.assert_allclose(again(jax.random.key(0), fitted.data, **options)["N"], fitted.draws["N"][:, :5], 1e-6)


@pytest.mark.answers
def test_the_cape_vultures_converge_though_their_zeros_are_years_apart(public):
    fitted = fit("site-counts", public("living_planet_birds.txt"), where={"Binomial": "Gyps_coprotheres"})
    assert fitted.converged and fitted.run["gradients"] < 2_000_000


def test_the_quick_log_gamma_and_its_slope_are_scipys():
    x = np.concatenate([np.geomspace(1e-12, 1e15, 200), np.linspace(0.5, 9, 35)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(x)
    np.testing.assert_allclose(values, special.gammaln(x), rtol=1e-14, atol=1e-13)
    np.testing.assert_allclose(slopes, special.digamma(x), rtol=1e-13, atol=1e-12)
