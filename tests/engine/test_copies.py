"""A built-in model's function can be copied into a script, changed with public names alone, and fitted."""

import __future__

import ast
import inspect

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import fit
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_popmodels as pop

pytestmark = pytest.mark.xdist_group("copies")

PUBLIC = {name: getattr(pop, name) for name in ("bind", "distributions", "model_function")}
EFFORT = np.array([2.0, 6, 3, 8, 1, 5])


def copied(name, old="", new=""):
    """A model's function, run from its source with one change, where only public names and libraries are known."""
    source = inspect.getsource(getattr(pop.models, name))
    assert source.count(old) == 1 or not old
    names = PUBLIC | {"jnp": jnp, "dist": dist, "numpyro": numpyro, "EFFORT": EFFORT}
    exec(compile(source.replace(old, new), name, "exec", __future__.annotations.compiler_flag), names)
    return names[name]


def density(model, data, values, **options):
    return float(log_density(handlers.seed(model, 0), (data,), options, values)[0])


@pytest.mark.parametrize("name", ["jolly_seber", "cormack_jolly_seber", "closed_population", "state_space"])
def test_a_copy_names_nothing_private_and_has_the_models_own_density(name, x64):
    model, data = getattr(pop.models, name), pop.simulate(name)[0]
    attributes = [
        node.attr for node in ast.walk(ast.parse(inspect.getsource(model))) if isinstance(node, ast.Attribute)
    ]
    assert not [each for each in attributes if each.startswith("_")]
    trace = handlers.trace(handlers.seed(model, 1)).get_trace(data)
    values = {key: site["value"] for key, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    assert density(copied(name), data, values) == density(model, data, values)


def with_effort():
    return copied("jolly_seber", 'model.rate("p")', '1 - (1 - model.rate("p")) ** EFFORT')


@pytest.mark.further
def test_a_changed_rate_is_the_one_that_the_likelihood_and_the_numbers_alive_use(x64):
    by_occasion = 1 - 0.85**EFFORT
    data = pop.simulate("jolly-seber", N=300, occasions=6, p=by_occasion, beta_phi=[0.8, 0.5])[0]
    options, known = {"phi": "~ mass"}, {"beta_phi": [0.8, 0.5], "entry": np.full(6, 1 / 6)}
    changed, plain = (
        options | {"priors": known | {"p": 0.15}},
        options | {"p": "time", "priors": known | {"p": by_occasion}},
    )
    assert density(with_effort(), data, {}, **changed) == pytest.approx(
        density(pop.models.jolly_seber, data, {}, **plain)
    )
    ours, theirs = (
        Predictive(model, num_samples=400)(jnp.array([0, seed], "uint32"), data, **own)["alive"]
        for seed, (model, own) in enumerate([(with_effort(), changed), (pop.models.jolly_seber, plain)])
    )
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < 4.5 * np.sqrt((ours.var(0) + theirs.var(0)) / 400)).all()


def test_a_changed_error_has_the_density_written_out(x64):
    data = pop.simulate("state-space", years=8)[0]
    old = "model.count_distribution(log_n + model.log_offset, sigma_obs)"
    new = "dist.TransformedDistribution(dist.StudentT(4, log_n, sigma_obs), dist.transforms.ExpTransform())"
    logs, known = np.log(data.counts), {"r": 0.4, "K": 1000, "sigma_obs": 0.1, "sigma_process": 0.15}
    models = copied("state_space", old, new), pop.models.state_space
    changed, plain = (density(model, data, {"log_N": logs + 0.2}, priors=known) for model in models)
    assert changed - plain == pytest.approx(8 * (stats.t.logpdf(2, 4) - stats.norm.logpdf(2)))


@pytest.mark.further
def test_a_copy_cannot_lose_the_effort_or_the_occasions_when_nobody_looked(x64):
    counts = pd.DataFrame(
        {"year": range(2001, 2007), "count": [50, 90, 160, 210, 240, 55], "effort": [1, 2, 3, 4, 5, 1]}
    )
    old = "model.count_distribution(log_n + model.log_offset, sigma_obs)"
    changed = copied("state_space", old, "dist.Poisson(jnp.exp(log_n + model.log_offset))")
    values, options = {"log_N": np.full(6, 3.9), "r": 0.4, "K": 50.0, "sigma_process": 0.1}, {"observation": "poisson"}
    assert density(changed, counts, values, **options) == pytest.approx(
        density(pop.models.state_space, counts, values, **options)
    )
    histories = pd.DataFrame({"ch": ["1001", "0101", "1100", "1000"], "freq": [5, 7, 20, 4]})
    options = {"unsampled": [3], "priors": {"phi": 0.7, "p": 0.4, "entry": np.full(4, 0.25)}}
    careless = copied("jolly_seber", ", sampled=model.sampled", "")
    assert density(careless, histories, {}, **options) == density(pop.models.jolly_seber, histories, {}, **options)


@pytest.mark.further
def test_a_formulas_coefficients_can_be_drawn_before_its_rate():
    model = copied(
        "jolly_seber",
        "    entering, survival, capture =",
        '    numpyro.deterministic("b", model.draw("beta_phi"))\n    entering, survival, capture =',
    )
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(pop.simulate("jolly-seber")[0], phi="~ Time")
    assert (trace["b"]["value"] == trace["beta_phi"]["value"]).all()
    assert trace["b"]["value"].all()


def test_a_process_error_for_each_year_is_refused_and_not_taken_for_many_paths():
    model = copied("state_space", "step, sigma_process,", "step, sigma_process * jnp.ones(8),")
    with pytest.raises(pop.InputError, match="the model has one population"):
        handlers.seed(model, 0)(pop.simulate("state-space", years=8)[0])


def test_a_changed_step_reports_no_yield_of_the_built_in_curve():
    model = copied("state_space", "first_scale, step,", "first_scale, lambda log_n, _: step(log_n) - 0.1,")
    data = pop.simulate("state-space", years=8)[0]
    assert "MSY" in handlers.seed(copied("state_space"), 0)(data)
    assert {"N", "trend", "MSY"} & set(handlers.seed(model, 0)(data)) == {"N", "trend"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('given="nothing"', 'given="seen"', "only a CaptureHistory with given='nothing'"),
        ("sampled=model.sampled", "sampled=jnp.ones((2, 1, 1, 1, 1, 1), bool)", "Keep the five axes"),
        ('model.rate("p")', 'model.rate("capture")', "Unknown rate 'capture'"),
        ('model.rate("p")', 'model.draw("N")', "N is summed out"),
        ('"jolly-seber"', '"joly-seber"', "Did you mean 'jolly-seber'"),
    ],
)
def test_a_change_that_the_model_cannot_follow_is_refused(old, new, words):
    with pytest.raises(pop.InputError, match=words):
        handlers.seed(copied("jolly_seber", old, new), 0)(pop.simulate("jolly-seber")[0])


@pytest.mark.further
def test_a_fitted_copy_keeps_its_labels_and_claims_none_of_the_built_in_checks(tmp_path):
    data, truth = pop.simulate("jolly-seber", N=600, occasions=6, p=1 - 0.85**EFFORT)
    fitted = fit(with_effort(), data, phi="constant")
    summary = fitted.summary()
    assert fitted.converged
    for row, true in (("p", 0.15), ("N", 600), ("alive[4]", truth["alive"][3])):
        assert abs(summary.loc[row, "mean"] - true) < 4 * summary.loc[row, "sd"]
    assert "m-array" not in [check["code"] for check in fitted.checks]
    assert any("changed copy of jolly-seber" in each for each in fitted.warnings)
    with pytest.raises(pop.InputError, match="observes nothing"):
        fitted.criteria()
    fitted.save(tmp_path)
    assert pop.load(tmp_path).summary().equals(summary)


@pytest.mark.further
def test_a_copy_may_replace_a_parameter_with_one_of_its_own():
    model = copied("state_space", 'model.draw("sigma_process")', 'numpyro.sample("shocks", dist.Gamma(9, 60))')
    fitted = fit(model, pop.simulate("state-space")[0])
    assert fitted.converged
    assert {"shocks", "N[30]", "K"} <= set(fitted.summary().index)
    assert "sigma_process" not in {*fitted.priors, *fitted.draws}
    assert np.isfinite(fitted.criteria()).all()
