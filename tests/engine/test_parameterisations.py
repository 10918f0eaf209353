"""A guided parameterisation changes the sampler's coordinates, and never the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_means, fit
from scipy import stats

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.counts.common.bound import Growth
from numpyro_popmodels.counts.common.curves import LINEAR
from numpyro_popmodels.engine.inference.density import Place, Target, log_densities, potential, trace_model
from numpyro_popmodels.engine.inference.target import coordinates_of, shapes_of
from numpyro_popmodels.engine.modelling.paths import guided_path
from numpyro_popmodels.engine.spec.parameters import PseudoObservations

CASES = {
    "richards": ("growth", {"years": 12}, {}, {"r": jnp.log}),
    "ricker with gaps": ("growth", {"years": 14, "missing": 0.3}, {"curve": "ricker"}, {"r": jnp.log}),
    "ages": ("catch-at-age", {"years": 5, "ages": 4, "sigma_delta": 0.3}, {}, {"_age_effects": jnp.asarray}),
}


def bound(model, data, priors=None, **options):
    record = models._RECORDS[model]
    return record.binding(*record.settle(data, options), priors, padded=True)


@pytest.mark.parametrize("case", CASES)
def test_the_guided_density_is_the_plain_one_times_the_jacobian(case, x64):
    model, settings, options, plain_coordinate = CASES[case]
    binding = bound(model, pop.simulate(model, **settings)[0], **options)
    active, start, _ = coordinates_of(binding.sites)
    guided = Target(models._RECORDS[model].function, binding.static, shapes_of(binding.sites), "guided")

    class Plainly(Place):
        """Takes the usual transform at the sites under test, and is guided at any other."""

        def __call__(self, site):
            self.parameterisation = "" if site.get("name") in plain_coordinate else "guided"
            return super().__call__(site)

    def moved(position):
        place = Place(guided, position)
        offsets, trace = dict(place.offsets), trace_model(guided, binding.arguments, place)
        offsets |= {name: inverse(trace[name]["value"]) for name, inverse in plain_coordinate.items()}
        return jnp.concatenate([each.ravel() for each in offsets.values()])

    def gap(position):
        place = Plainly(guided, moved(position))
        plain = log_densities(trace_model(guided, binding.arguments, place)) + place.log_jacobian
        volume = jnp.linalg.slogdet(jax.jacfwd(moved)(position))[1]
        return plain + volume + potential(guided, binding.arguments, position), volume

    positions = active * (start + np.random.default_rng(0).normal(0, 0.5, (8, len(start))))
    gaps, volumes = jax.jit(jax.vmap(gap))(positions)
    assert np.ptp(volumes) > 0.1
    assert np.ptp(gaps) < 1e-8


def test_r_is_sampled_plainly_under_a_prior_of_the_users():
    data = pop.simulate("growth", years=12)[0]
    assert bound("growth", data).setup.structure["regressed"]
    assert not bound("growth", data, {"r^2": "Uniform(0.1, 1)"}).setup.structure["regressed"]


@pytest.mark.parametrize("curve", LINEAR)
def test_a_linear_curve_is_guided_alike_with_the_filter_and_without_it(curve, x64):
    offsets, pushes, logs = np.random.default_rng(0).normal(0, 0.3, (3, 8))
    step, pseudo = (
        Growth(curve, {"r": 0.4, "K": 150.0}),
        PseudoObservations(5 + logs, 30.0 * (logs > -0.2), 5 + logs),
    )
    path = pop.distributions.LatentPath(4.5, 0.7, step, 0.1, forcing=pushes, active=np.arange(8) < 6)
    for plain, filtered in zip(guided_path(path, offsets, pseudo, linear=True), guided_path(path, offsets, pseudo)):
        np.testing.assert_allclose(plain, filtered, rtol=1e-12)


def test_a_half_normal_scale_that_reaches_zero_has_the_posterior_that_quadrature_gives():
    """The counts' spread is all but explained by a known process error, so `sigma_obs` may well be zero."""
    logs = 4 + np.random.default_rng(3).normal(0, 0.2, 15).cumsum()
    priors = {"r": 0, "sigma_process": 0.2, "N0": "LogNormal(4, 1)", "sigma_obs": "HalfNormal(0.3)"}
    counts = pd.DataFrame({"site": "a", "year": range(15), "count": np.exp(logs)})
    fitted = fit("site-counts", counts, priors=priors, draws=4000)
    scales, walk = np.linspace(0, 1.2, 2401)[1::2], 1 + 0.04 * np.minimum.outer(range(15), range(15))
    weights = [stats.multivariate_normal.pdf(logs, np.full(15, 4), walk + each**2 * np.eye(15)) for each in scales]
    weights = weights * stats.halfnorm.pdf(scales, scale=0.3)
    assert_means(fitted, {"sigma_obs": np.average(scales, weights=weights)}, reference_ess=np.inf)
    expected, is_small = weights[scales < 0.02].sum() / weights.sum(), fitted.draws["sigma_obs"] < 0.02
    error = np.sqrt(expected * (1 - expected) / fitted.summary().loc["sigma_obs", "ess_tail"])
    assert expected > 0.02 and abs(is_small.mean() - expected) < 4 * error
