"""What every model must do. The model list drives these tests, so a new model is covered once it is listed."""

import dataclasses
import functools
import inspect
import json
import re
import shlex
import typing
from collections import defaultdict

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import fit
from numpyro import handlers, optim
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.util import potential_energy, unconstrain_fn

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.inference.simulation import seeded
from numpyro_popmodels.engine.modelling.bound import BoundModel
from numpyro_popmodels.engine.runtime import programs

# Simulator settings for a first data set, and for a second of like size; by default, the simulator's own.
SIZES = defaultdict(lambda: ({}, {})) | {
    "jolly-seber": ({}, {"occasions": 7, "N": 700}),
    "cormack-jolly-seber": ({}, {"occasions": 7, "N": 700}),
    "regional-jolly-seber": ({"regions": 14}, {"regions": 15, "occasions": 7}),
    "spatial-jolly-seber": ({"regions": 6, "N": 400, "sigma": 15}, {"regions": 6, "N": 380, "sigma": 15, "width": 33}),
    "growth": ({}, {"years": 110}),
    "state-space": ({}, {"years": 27, "K": 50}),
    "mark-resight": ({}, {"years": 13}),
    "surplus-production": ({"years": 30}, {"years": 28, "K": 500, "q": 2}),
    "depletion": ({}, {"periods": 10, "N": 900}),
    "multi-state": ({}, {"released": 140, "p": 0.55}),
    "spatial-capture": tuple({"rows": 5, "cell": 22, "D": density, "detector": "multi"} for density in (11, 12)),
    "catch-at-age": ({"sigma": 0.05}, {"years": 11, "ages": 7}),
    "occupancy": ({}, {"sites": 110, "psi": 0.5}),
    "n-mixture": ({"abundance": 6, "p": 0.7}, {"sites": 110, "abundance": 6, "p": 0.65}),
    "integrated": ({}, {"years": 14, "N0": 70}),
    "distance": ({"size": 20, "density": 0.7}, {"transects": 22, "size": 20, "density": 0.75}),
}

ONE_OF_EACH_FAMILY = "cormack-jolly-seber", "state-space", "surplus-production", "depletion"
REFUSED = {"unobservable": "A"}  # any name will do for such a state, but for that of one that is seen

pytestmark = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in models._RECORDS]
)


def function(name):
    return getattr(pop.models, name.replace("-", "_"))


@functools.cache
def simulated(name):
    return pop.simulate(function(name), seed=1, **SIZES[name][0])


@functools.cache
def fitted(name):
    return fit(function(name), simulated(name)[0], seed=1)


def sampled(name):
    return [key for key, free in fitted(name)._result.sampled.items() if free.any()]


def headline(name):
    if name == "n-mixture":  # a site's own number is so small that its median may move by a whole animal
        return "N_total"
    return next(
        quantity
        for quantity in ("N", "B", "N_cohort", "occupied", "phi", *sampled(name))
        if quantity in fitted(name).draws
    )


def test_it_recovers_simulated_truth(name):
    result, truth = fitted(name), simulated(name)[1]
    assert result.converged
    assert headline(name) in truth
    for quantity, value in truth.items():
        draws = result.draws[quantity].reshape(-1, *np.shape(value))
        low, high = np.nanquantile(draws, [0.025, 0.975], axis=0)
        margin = 0.6 * (high - low) + 1e-9 * np.abs(value)  # for a normal posterior, 4.3 standard deviations in all
        inside = (low - margin <= value) & (value <= high + margin)
        assert inside.mean() >= 0.99, quantity  # a region can be occupied against long odds
    draws = result.draws[headline(name)]
    assert np.median(draws.std((0, 1)) / draws.mean((0, 1))) < 0.5


def test_every_estimate_in_its_words_is_a_row_of_the_summary(name):
    summary, equal_tailed = fitted(name).summary(), fitted(name).summary(interval="equal-tailed")
    is_ratio = summary.index.str.replace(r"\[.*", "", regex=True).isin(models._RECORDS[name].ratios)
    summary[is_ratio] = equal_tailed[is_ratio]
    rows = summary[["median", "lower", "upper"]].to_numpy()
    # A stock's advice is a projection, and no row.
    of_rows = repr(fitted(name)).partition("The ICES rule")[0]
    quoted = re.findall(r"([-\d.,e]+) \((?:95% interval )?([-\d.,e]+%?) to (\S+?)\)", of_rows)
    assert quoted
    for words in quoted:
        numbers = [float(word.replace(",", "")) for word in words]
        assert np.isclose(numbers, rows, rtol=0.0051, atol=0).all(1).any(), words


def test_its_function_has_a_typed_keyword_for_each_option_of_a_fit_by_nuts(name):
    record = models._RECORDS[name]
    keywords = inspect.signature(record.function).parameters
    options = {option.name: option for option in record.options if "nuts" in (option.methods or ["nuts"])}
    own = set(keywords) - {option.name for option in record.kind.options}  # a model may name an option of its reader
    assert own == {"data", "priors", "reading", *options, *(["preset"] if record.presets else [])}
    for option in options.values():
        # A default of None leaves the choice to a preset.
        preset = any(option.name in each.options for each in record.presets.values())
        assert keywords[option.name].default == (None if preset else option.default)
    for keyword, choices in {**{key: each.choices for key, each in options.items()}, "preset": record.presets}.items():
        if choices:
            kind = keywords[keyword].annotation
            literal = kind if typing.get_origin(kind) is typing.Literal else typing.get_args(kind)[0]
            assert set(typing.get_args(literal)) == set(choices)
    # Each keyword reaches the model: a value that is no value of any option is refused by its name.
    for keyword in set(keywords) - {"data", "priors", "reading"}:
        with pytest.raises(pop.InputError):
            record.function(simulated(name)[0], **{keyword: REFUSED.get(keyword, "nonsense")})


@pytest.mark.few(*ONE_OF_EACH_FAMILY, rest="slow")
def test_the_same_seed_gives_the_same_draws(name):
    again, other = (fit(function(name), simulated(name)[0], seed=seed) for seed in (1, 2))
    np.testing.assert_equal(again.draws, fitted(name).draws)
    assert not any(np.array_equal(other.draws[key], again.draws[key]) for key in sampled(name))
    first, second = (pop.simulate(name, seed=seed, **SIZES[name][0])[0].to_frame() for seed in (1, 2))
    assert first.equals(simulated(name)[0].to_frame())
    assert not first.equals(second)


@pytest.mark.few(*ONE_OF_EACH_FAMILY, rest="slow")
def test_a_second_data_set_of_like_size_compiles_nothing(name):
    fitted(name)
    data = pop.simulate(name, seed=2, **SIZES[name][1])[0]
    before = programs.TALLY.copy()
    second = fit(name, data)
    assert before == programs.TALLY
    assert second.run["compile_seconds"] == 0


@pytest.mark.few(*ONE_OF_EACH_FAMILY)
def test_save_and_load_lose_nothing(name, tmp_path):
    import arviz

    original = fitted(name)
    original.save(tmp_path)
    loaded = pop.load(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"summary.csv", "posterior.nc", "run.json", "report.html"}
    for field in dataclasses.fields(original._result):
        before, after = (getattr(each._result, field.name) for each in (original, loaded))
        np.testing.assert_equal(*((dataclasses.asdict(x) if field.name == "data" else x) for x in (after, before)))
    pd.testing.assert_frame_equal(loaded.summary(), original.summary())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "summary.csv", index_col=0), original.summary())
    assert json.loads((tmp_path / "run.json").read_text()) == loaded.run
    for exported in (arviz.from_netcdf(tmp_path / "posterior.nc"), loaded.to_arviz()):
        np.testing.assert_array_equal(exported.posterior[headline(name)], original.draws[headline(name)])
        assert exported.sample_stats["diverging"].dtype == bool
        if models._RECORDS[name].pointwise:
            assert exported.log_likelihood["observed"].shape[2:] == exported.observed_data["observed"].shape
    if models._RECORDS[name].pointwise:
        assert np.isfinite(loaded.criteria()).all()


@pytest.mark.few(*ONE_OF_EACH_FAMILY)
def test_the_simulated_file_is_fitted_by_the_printed_command(name, tmp_path, capsys):
    settings = [f"--set={key}={value}" for key, value in SIZES[name][0].items()]
    assert main(["simulate", name, "--out", str(tmp_path / "data.csv"), "--seed", "1", *settings]) == 0
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert main([*command, "--seed", "1", "--out", str(tmp_path / "out"), "--no-report"]) == 0
    summary, expected = pop.load(tmp_path / "out").summary(), fitted(name).summary()
    assert list(summary.index) == list(expected.index)
    # One seed and the same data, but for a file's rounding: only Monte Carlo error can part the two.
    error = (expected["sd"] * np.sqrt(1 / summary["ess_bulk"] + 1 / expected["ess_bulk"])).fillna(0)
    assert ((summary["mean"] - expected["mean"]).abs() <= 4.5 * error + 1e-9 * expected["mean"].abs()).all()
    assert set(pd.read_csv(tmp_path / "data_truth.csv")["parameter"]) <= set(summary.index)


@pytest.mark.differential
@pytest.mark.few(*ONE_OF_EACH_FAMILY, rest="slow")
def test_it_runs_under_stock_mcmc_and_predictive_in_single_precision(name):
    data, key, tuned = simulated(name)[0], jax.random.key(0), fitted(name).draws[headline(name)]
    mcmc = MCMC(NUTS(function(name)), num_warmup=300, num_samples=300, progress_bar=False, jit_model_args=True)
    mcmc.run(key, data)
    samples = mcmc.get_samples()
    predicted = Predictive(function(name), samples)(key, data)
    for draws in (samples[headline(name)], (samples | predicted)[headline(name)]):
        assert draws.dtype == np.float32
        assert (np.abs(np.median(draws, 0) - np.median(tuned, (0, 1))) <= tuned.std((0, 1)) + 1e-5 * tuned.mean()).all()
    prior = Predictive(function(name), num_samples=20)(key, data)
    assert all(np.isfinite(prior[site]).all() and np.ptp(prior[site]) > 0 for site in sampled(name))


@pytest.mark.differential
@pytest.mark.few(*ONE_OF_EACH_FAMILY, rest="slow")
def test_svi_with_an_autoguide_comes_near_the_posterior(name):
    model, tuned = function(name), fitted(name).draws
    guide = autoguide.AutoNormal(model)
    run = SVI(model, guide, optim.Adam(0.01), Trace_ELBO()).run(
        jax.random.key(0), 4000, simulated(name)[0], progress_bar=False
    )
    assert np.isfinite(run.losses).all()
    medians = guide.median(run.params)
    for site in set(sampled(name)) & set(medians):
        low, high = np.quantile(tuned[site], [0.001, 0.999], axis=(0, 1))
        assert ((low <= medians[site]) & (medians[site] <= high)).all(), site


def some(draws, count=200):
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    return {name: values[:: len(values) // count] for name, values in pooled.items()}


@pytest.mark.differential
@pytest.mark.few(*ONE_OF_EACH_FAMILY, "spatial-capture", "site-counts", rest="slow")
def test_predictive_and_log_likelihood_take_the_fits_own_latent_states(name, x64):
    model, data, draws = function(name), simulated(name)[0], some(fitted(name).draws)
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(data)
    assert {key for key, site in trace.items() if site["type"] == "sample" and not site["is_observed"]} <= set(draws)
    predicted = Predictive(model, draws)(jax.random.key(0), data)
    again = Predictive(model, draws)(jax.random.key(1), data)
    for quantity in set(predicted) & set(draws):
        ours, theirs = draws[quantity], np.asarray(predicted[quantity])
        if ours.dtype.kind == "f" and np.array_equal(theirs, again[quantity], equal_nan=True):
            np.testing.assert_allclose(theirs, ours, rtol=1e-6, atol=1e-12, err_msg=quantity)
        else:  # what was summed out is drawn anew, given the data
            assert (np.abs((theirs - ours).mean(0)) <= 5 * (theirs - ours).std(0) / np.sqrt(len(ours))).all(), quantity
    terms = log_likelihood(model, draws, data)
    assert all(np.isfinite(values).all() for values in terms.values())
    # Where the data are an observed site, and not a factor, it holds the units that are exported, unless those have
    # the path integrated out.
    sites = [key for key in terms if not isinstance(trace[key]["fn"], dist.Unit)]
    if sites and models._RECORDS[name].pointwise and "integrated out" not in fitted(name)._pointwise().unit:
        exported = some({"all": fitted(name).to_arviz().log_likelihood["observed"].values})["all"].sum(1)
        scored = sites if name in ("distance", "integrated") else sites[:1]  # these have several kinds of data
        total = sum(np.asarray(terms[site]).reshape(len(exported), -1).sum(1) for site in scored)
        assert np.ptp(total - exported) < 1e-6  # a density of logs differs by a constant


def test_arviz_gets_the_data_with_replicates_that_resemble_them(name):
    if not models._RECORDS[name].pointwise:
        pytest.skip("the model has no units of data")
    exported = fitted(name).to_arviz()
    observed, replicated = (each["observed"].values for each in (exported.observed_data, exported.posterior_predictive))
    assert replicated.shape == exported.log_likelihood["observed"].shape == (*replicated.shape[:2], *observed.shape)
    low, high = np.quantile(replicated, [0.025, 0.975], axis=(0, 1))
    assert np.mean((low <= observed) & (observed <= high)) >= 0.8
    totals = np.log1p(replicated).sum(-1)
    assert 0.005 < np.mean(totals < np.log1p(observed).sum()) < 0.995


@pytest.mark.few(*ONE_OF_EACH_FAMILY)
def test_gradients_are_finite_across_the_prior(name):
    record, data = models._RECORDS[name], simulated(name)[0]

    inputs = BoundModel.of(record.binding(*record.settle(data, {}), None, padded=False), derive=False)
    model = functools.partial(function(name), inputs)

    @jax.jit
    @jax.vmap
    def at_prior_draw(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace()
        latent = {k: site["value"] for k, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
        return jax.value_and_grad(lambda z: potential_energy(model, (), {}, z))(unconstrain_fn(model, (), {}, latent))

    energy, gradients = at_prior_draw(jax.random.split(jax.random.key(0), 64))
    possible = np.abs(energy) < 1e12
    assert possible.sum() >= 8
    assert all(np.isfinite(gradient[possible]).all() for gradient in jax.tree.leaves(gradients))


@pytest.mark.few(*ONE_OF_EACH_FAMILY, rest="slow")
def test_the_simulator_maps_over_keys(name, x64):
    simulator = models._RECORDS[name].simulator
    settings = simulator.settle(SIZES[name][0])
    static, arguments = simulator.plan(settings | {"room": 0})
    keys = np.array([np.random.SeedSequence([1, seed]).generate_state(2) for seed in (1, 2)])
    drawn = jax.jit(
        jax.vmap(lambda key: seeded((simulator.draw, static), jax.tree.map(jax.numpy.asarray, arguments), key))
    )(keys)
    data, _ = simulator.collect(jax.tree.map(lambda leaf: np.asarray(leaf[0]), drawn), settings)
    pd.testing.assert_frame_equal(data.to_frame(), simulated(name)[0].to_frame())
