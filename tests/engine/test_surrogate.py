"""Trajectories on a surrogate: the posterior stays exact, and a surrogate that errs is given up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_means, fit
from scipy import special, stats

import numpyro_popmodels as pop
from numpyro_popmodels.engine.inference import density, surrogate
from numpyro_popmodels.engine.inference.sampler import sample
from numpyro_popmodels.engine.inference.surrogate import Surrogate
from numpyro_popmodels.engine.inference.target import Density, Posterior
from numpyro_popmodels.engine.inference.warm_up import Run
from numpyro_popmodels.engine.results.mixing import mixing
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.packing import Packed
from numpyro_popmodels.engine.runtime.progress import Progress
from numpyro_popmodels.engine.runtime.recording import Closure
from numpyro_popmodels.engine.spec.parameters import Site
from numpyro_popmodels.engine.spec.settings import Settings

SHAPES = np.array([9.0, 20.0])


def potential(known, x):
    """The logs of two gamma variables, with a wall above which the first cannot lie."""
    shapes, wall = known
    return (jnp.exp(x) - shapes * x).sum() + jnp.where(x[0] > wall, jnp.inf, 0.0)


def with_gradient(known, x):
    return potential(known, x), jnp.exp(x) - known[0]


def quantities(known, x, key):
    return {"values": {"x": x, "energy": potential(known, x)}}


def both(known, x, key):
    return quantities(known, x, key) | {"potential": potential(known, x)}


def sampled(wall=np.inf, batch=None, **settings):
    known = Packed((SHAPES, np.asarray(wall)))
    found = Density(Closure(with_gradient, known), Closure(quantities, known), both)
    site = Site("x", np.ones(2, bool), np.log(SHAPES), 0.1)
    posterior = Posterior(lambda _: found, ("guided",), [site], 500, dict, {"x": np.True_})
    with Driver(batch=batch) as driver:
        return driver.run(sample(posterior, Settings.checked(**settings), 0, Progress()))


def assert_gamma(draws):
    """The chance below each of five quantiles is right, within four Monte Carlo errors."""
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    below = (draws[..., None] < np.log(stats.gamma.ppf(levels, SHAPES[:, None]))).reshape(*draws.shape[:2], -1)
    expected, sizes = np.tile(levels, 2), np.minimum(mixing(1.0 * below)[0], below[..., 0].size)
    assert (np.abs(below.mean((0, 1)) - expected) < 4 * np.sqrt(expected * (1 - expected) / sizes)).all()


def test_the_draws_are_of_the_true_posterior_and_take_few_of_its_gradients():
    sampling = sampled(draws=5000)
    kept = sampling.kept
    assert kept.by_surrogate and sampling.converged and sampling.gradients < 10_000
    assert_gamma(kept.values["x"])
    np.testing.assert_allclose(kept.stats["potential_energy"], kept.values["energy"])
    np.testing.assert_allclose(kept.values["energy"], (np.exp(kept.values["x"]) - SHAPES * kept.values["x"]).sum(-1))


def test_they_still_are_under_a_surrogate_that_is_plainly_wrong(monkeypatch):
    """This one is a normal curve, too wide and a standard deviation out of place, so many proposals are refused."""
    wrong = Surrogate(np.log(SHAPES) + SHAPES**-0.5, np.diag(np.sqrt(SHAPES) / 1.3), np.zeros((6, 6)))
    monkeypatch.setattr(surrogate, "fitted_to", lambda *_: wrong)
    monkeypatch.setattr(surrogate, "_GREATEST_ERROR", np.inf)
    monkeypatch.setattr(surrogate, "_GREATEST_ERROR_IN_WARM_UP", np.inf)
    kept = sampled(draws=5000, max_tree_depth=9).kept  # another depth, for a program with those limits
    assert kept.by_surrogate and 0.3 < (np.diff(kept.values["x"][..., 0]) == 0).mean() < 0.8
    assert_gamma(kept.values["x"])
    np.testing.assert_allclose(kept.stats["potential_energy"], kept.values["energy"])


def test_a_wall_that_the_surrogate_would_hide_still_gives_divergences():
    sampling = sampled(wall=special.digamma(9) + 0.4)
    assert not sampling.kept.by_surrogate and not sampling.converged
    assert sampling.kept.verdict.divergent_share > 0.01


def test_a_fitted_surrogate_follows_a_skewed_density_into_its_tails_and_none_is_fitted_to_two_peaks(x64):
    def run_of(x, gradients, potentials):
        return Run(x[None], gradients[None], potentials[None, :, None], None, None, None)

    x, active = np.log(np.random.default_rng(0).gamma(SHAPES, size=(200, 2))), np.ones(2, bool)
    found = surrogate.fitted_to(run_of(x, np.exp(x) - SHAPES, (np.exp(x) - SHAPES * x).sum(1)), active)
    fresh = np.log(np.random.default_rng(1).gamma(SHAPES, size=(4000, 2)))
    values, slopes = jax.vmap(found.potential_and_gradient)(fresh)
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(lambda at: found.potential_and_gradient(at)[0]))(fresh))
    errors = values - (np.exp(fresh) - SHAPES * fresh).sum(1)
    assert errors.std() < surrogate._TYPICAL_ERROR / 5 and np.abs(errors).max() < surrogate._GREATEST_ERROR_IN_WARM_UP
    x = np.random.default_rng(0).normal(size=(200, 2))
    apart, lower = x + np.where(np.arange(200) % 2, 8.0, -8.0)[:, None], 5.0 * (np.arange(200) % 2)
    assert surrogate.fitted_to(run_of(apart, x, (x**2).sum(1) / 2 + lower), active) is None


@pytest.mark.differential
@pytest.mark.parametrize("model", ["spatial-capture", "n-mixture", "closed-population"])
def test_a_model_has_one_posterior_with_a_surrogate_and_without(model, monkeypatch):
    data = pop.simulate(model)[0]
    monkeypatch.setattr(density, "_COSTLY_DATA", np.inf)
    plain = fit(model, data)
    monkeypatch.setattr(density, "_COSTLY_DATA", 0)
    quick = fit(model, data)
    assert (plain.run["surrogate"], quick.run["surrogate"]) == (False, True)
    assert quick.run["gradients"] < plain.run["gradients"] / 3
    expected = plain.summary().query("sd > 0")[:8]
    assert_means(quick, expected["mean"].to_dict(), reference_ess=expected["ess_bulk"].min())
    np.testing.assert_allclose(quick.summary()["sd"][expected.index], expected["sd"], rtol=0.12)


@pytest.mark.differential
def test_a_surrogate_serves_in_the_batches_of_an_accelerator():
    kept = sampled(batch=4).kept
    assert kept.by_surrogate
    assert_gamma(kept.values["x"])
