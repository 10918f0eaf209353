"""Padding and masks change nothing: the engine's density is the plain function's, whatever the sizes and options."""

import jax
import numpy as np
import pytest
from numpyro import handlers

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.inference.chains import Chains
from numpyro_popmodels.engine.inference.density import Place, Target, bound_posterior, potential, trace_model
from numpyro_popmodels.engine.inference.target import shapes_of
from numpyro_popmodels.engine.modelling.bound import BoundModel
from numpyro_popmodels.engine.spec.settings import Settings

GROUPS = {"N": [200, 300, 150], "occasions": 5}
CASES = [
    ("jolly-seber", GROUPS, {"p": "time", "separate": "p"}, {"p[2,1]": 0.4}),
    ("cormack-jolly-seber", GROUPS, {"p": "time", "separate": "phi"}, {}),
    ("regional-jolly-seber", {"groups": 2, "regions": 9, "unvisited": 2, "visit": 0.8}, {"p": "time"}, {}),
    ("spatial-jolly-seber", GROUPS | {"regions": 5}, {"separate": "sigma,pi"}, {}),
    ("jolly-seber", GROUPS, {"growth": "~ group + Time"}, {}),
    ("multi-event", {"pattern": "example:causes_of_death", "occasions": 7}, {"formula": "p ~ time"}, {}),
    ("nest-survival", {"nests": 40, "beta_phi": [3, 0.5]}, {"phi": "~ cover + Age", "period": 9}, {}),
    ("growth", {"years": 21, "missing": 0.2}, {}, {}),
    ("state-space", {"years": 19, "cv": 0.1, "missing": 0.2}, {"curve": "richards"}, {"sigma_obs": 0}),
    ("state-space", {"years": 19, "observation": "poisson"}, {"observation": "poisson"}, {"N0": "Gamma(9, 3e-5)"}),
    ("mark-resight", {"years": 9}, {"observation": "hypergeometric", "mark_survival": 0.95}, {}),
    ("surplus-production", {"years": 21, "indices": 3, "missing": 0.2}, {"curve": "pella-tomlinson"}, {}),
    ("surplus-production", {"years": 21, "indices": 7}, {"share": "sigma_obs"}, {"q[index1]": 1e-3}),
    ("depletion", {"periods": 7}, {"observation": "lognormal"}, {"M": "HalfNormal(0.1)"}),
    ("catch-at-age", {"years": 7, "ages": 5}, {"variance": "age"}, {}),
    ("catch-at-age", {"years": 7, "ages": 5}, {}, {"N_cohort": "Gamma(2, 1e-6)"}),
    ("occupancy", {"sites": 13, "visits": 9, "seasons": 3, "missing": 0.2}, {"extinction": "~ season"}, {}),
    ("occupancy", {"sites": 13, "visits": 9, "beta_p": [0, 1]}, {"abundance": "constant", "p": "~ w1"}, {}),
    ("n-mixture", {"sites": 300, "beta_abundance": [0, 1.2], "beta_p": [0, 1]}, {"abundance": "~ x1", "p": "~ w1"}, {}),
    ("n-mixture", {"sites": 13, "protocol": "removal"}, {"protocol": "removal", "distribution": "zero-inflated"}, {}),
    ("distance", {"transects": 13, "beta_sigma": [3.5, 0.3]}, {"sigma": "~ w1"}, {}),
    ("distance", {"transects": 13, "beta_density": [0, 0.3]}, {"sigma": "~ x1", "density": "~ x1"}, {}),
    ("integrated", {"years": 9, "missing": 0.3}, {"phi_adult": "~ density + (1 | time)", "p": "~ age"}, {}),
    ("integrated", {"years": 9, "reporting": 0.2}, {"first_breeding": 3, "observation": "normal"}, {}),
]


def likelihood(trace):
    observed = (site for name, site in trace.items() if site.get("is_observed") and name != "_gaps_scale")
    return sum(site["fn"].log_prob(site["value"]).sum() for site in observed)


@pytest.mark.parametrize(("name", "settings", "options", "priors"), CASES)
@pytest.mark.few(2)
def test_the_padded_likelihood_is_the_plain_one_and_its_gradient_is_finite(name, settings, options, priors, x64):
    record = models._RECORDS[name]
    data, options = record.settle(pop.simulate(name, **settings)[0], options)
    padded, plain = (record.binding(data, options, priors, padded) for padded in (True, False))
    posterior = bound_posterior(record, padded)
    chains = Chains(
        posterior, padded.setup.parameterisations[0], Settings.checked(chains=1), np.random.default_rng(0), print
    )
    target = Target(record.function, padded.static, shapes_of(padded.sites), chains.parameterisation)
    shared = {each.name for each in padded.setup.parameters if each.groups and not each.separate}

    @jax.jit
    def evaluate(position):
        wide = trace_model(target, padded.arguments, Place(target, position))

        def cut(site):
            """A plain site's value: the padded site's, or for a piece its whole parameter's, less the padding."""
            owner = next(
                (key for key, form in plain.assemblies.items() if site["name"] in (p.site for p in form.pieces)), None
            )
            if site["type"] != "sample" or site["is_observed"]:
                return None
            value = wide[owner or site["name"]]["value"]
            return (value[0] if owner in shared else value)[tuple(map(slice, site["fn"].shape()))]

        narrow = handlers.trace(handlers.substitute(record.function, substitute_fn=cut))
        slope = jax.grad(potential, 2)(target, padded.arguments, position)
        return likelihood(wide), likelihood(narrow.get_trace(BoundModel.of(plain, derive=False))), slope

    ours, expected, slope = map(np.asarray, evaluate(chains.starts.centre))
    assert np.isfinite([ours, *slope]).all()
    assert ours == pytest.approx(expected, rel=1e-9)
