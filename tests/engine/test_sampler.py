import dataclasses
import gc
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_means, fit
from threadpoolctl import threadpool_info, threadpool_limits

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.diagnostics.convergence import Verdict
from numpyro_popmodels.engine.inference import fitting, maximum, sampler
from numpyro_popmodels.engine.inference.chains import Chains
from numpyro_popmodels.engine.inference.density import bound_posterior
from numpyro_popmodels.engine.inference.splitmix import as_words
from numpyro_popmodels.engine.runtime import disk_cache, marking, memory, programs
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.progress import Progress
from numpyro_popmodels.engine.spec.settings import Settings

pytestmark = pytest.mark.xdist_group("sampler")

Y = np.array([1.2, 0.4, 2.2, 1.9, 0.8])
SCALE = [1.0]


def normal_mean(y):
    mean = numpyro.sample("mean", dist.Normal(0, SCALE[0]))
    numpyro.deterministic("twice", 2 * mean)
    with numpyro.plate("data", len(y)):
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def job(name, data, **options):
    return models._RECORDS[name].job(data, options, None, Settings.checked())


def test_a_users_model_gives_its_conjugate_posterior_and_survives_saving(tmp_path):
    fitted = fit(normal_mean, Y)
    assert_means(fitted, {"mean": Y.sum() / 6, "twice": Y.sum() / 3}, reference_ess=np.inf)
    assert fitted.summary().loc["mean", "sd"] == pytest.approx(6**-0.5, rel=0.08)
    fitted.save(tmp_path)
    loaded = pop.load(tmp_path)
    np.testing.assert_array_equal(loaded.data, Y)
    assert loaded.criteria()["loo"] == fitted.criteria()["loo"]
    assert "gelman_rubin" in loaded.diagnostics()
    assert all(loaded.plot(name).axes for name in ("trace", "autocorrelation", "geweke"))


def test_a_users_model_is_reused_for_new_data_but_not_after_it_changes(monkeypatch):
    fit(normal_mean, Y)
    before = programs.TALLY.copy()
    assert_means(fit(normal_mean, Y + 6), {"mean": (Y.sum() + 30) / 6}, reference_ess=np.inf)
    assert before == programs.TALLY
    monkeypatch.setitem(globals(), "SCALE", [0.1])
    assert_means(fit(normal_mean, Y), {"mean": Y.sum() / 105}, reference_ess=np.inf)


def test_priors_replace_those_of_a_users_model():
    assert_means(
        fit(normal_mean, Y, priors={"mean": dist.Normal(5, 0.5)}), {"mean": (Y.sum() + 20) / 9}, reference_ess=np.inf
    )
    with pytest.raises(pop.InputError, match="Did you mean 'mean'"):
        fit(normal_mean, Y, priors={"maen": 1})
    with pytest.raises(pop.InputError, match="discrete"):
        fit(lambda: numpyro.sample("z", dist.Poisson(0.5)))


def test_chains_extend_until_the_ess_is_reached_or_the_budget_is_spent():
    assert fit(normal_mean, Y, draws=100, min_ess=800).run["least_ess"] >= 800
    for _ in range(2):
        with pytest.warns(pop.FitWarning, match="has not converged.*mean.*more --draws"):
            spent = fit(normal_mean, Y, draws=100, min_ess=1e6)
    assert not spent.converged
    assert spent.draws["mean"].shape == (4, 1600)


def test_divergences_bring_smaller_steps_and_are_reported():
    def walled():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x > 0.3, -jnp.inf, 0.0))

    fitted = fit(walled, draws=200)
    assert (fitted.converged, fitted.run["attempts"]) == (False, 3)
    assert any("diverged" in warning for warning in fitted.warnings)


def test_a_spike_in_the_density_ends_all_attempts_and_is_named():
    def exact():
        mean, scale = numpyro.sample("mean", dist.Normal()), numpyro.sample("scale", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(mean, scale), obs=jnp.ones(6))

    fitted = fit(exact, draws=100)
    assert not fitted.converged and fitted.run["attempts"] < 3 and fitted.draws["mean"].shape == (4, 100)
    assert "spike of the density, where scale is all but zero" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("share", "accept", "extension", "stops"),
    [
        (0.001, 0.8, 1, True),
        (0.005, 0.95, 8, False),
        (0.02, 0.99, 2, False),
        (0.02, 0.99, 4, True),
        (0.03, 0.99, 1, True),
    ],
)
def test_chains_that_go_on_diverging_are_not_extended(share, accept, extension, stops):
    verdict = Verdict([], np.zeros((3, 0)), round(4000 * share), 4000, 400)
    assert sampler._diverges_too_often(verdict, accept, extension) == stops


def test_chains_in_separate_modes_do_not_pass():
    def two_modes():
        x = numpyro.sample("x", dist.Normal(0, 5))
        numpyro.factor("wells", -200 * (x**2 - 1) ** 2)

    assert not fit(two_modes, chains=12, draws=50).converged


@pytest.mark.further
def test_both_forms_of_a_path_give_one_posterior():
    guided = job("mark-resight", "example:humpback", preset="nicolette2008")
    setup = dataclasses.replace(guided.binding.setup, parameterisations=("centred",))
    centred = dataclasses.replace(guided, binding=dataclasses.replace(guided.binding, setup=setup))
    with Driver() as driver:
        first, second = (pop.Fit(driver.run(fitting.fit(each, Progress()))) for each in (guided, centred))
    assert (first.run["parameterisation"], second.run["parameterisation"]) == ("guided", "centred")
    assert_means(second, first.summary()["mean"].to_dict(), reference_ess=first.run["least_ess"])


def first_call(name="cormack-jolly-seber", **options):
    own = job(name, pop.simulate(name, seed=1)[0], **options)
    chains = Chains(bound_posterior(own.record, own.binding), "guided", own.settings, np.random.default_rng(0), print)
    start = chains.starts.centre[None]
    return chains._advance(start, np.full((1, 5), -2.0), 5, 0.0)[0], chains._derive(start)


@pytest.mark.skipif(not marking.is_enabled(), reason="the mark is off, or is untested on this version of JAX")
def test_the_marked_and_unmarked_programs_agree(x64):
    packs, signature = first_call()[0].flat
    leaves = [buffer for each in packs for buffer in each.buffers]
    marked, unmarked = (programs.compile_program(signature, None, small=small)(*leaves)[0] for small in (True, False))
    assert np.ptp(marked.positions[0, :5], axis=0).any()
    np.testing.assert_allclose(marked.positions, unmarked.positions, atol=1e-9)


@pytest.mark.parametrize(
    ("version", "chosen", "enabled"),
    [("0.10.2", "", True), ("0.10.2", "off", False), ("0.11.1", "", False), ("99.0", "", False), ("99.0", "on", True)],
)
def test_the_mark_is_used_on_tested_versions_unless_the_environment_chooses(version, chosen, enabled, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.10.2")
    monkeypatch.setattr(jaxlib, "__version__", version)
    monkeypatch.setenv("POPMODELS_XLA_MARK", chosen)
    assert marking.is_enabled() == enabled


@pytest.mark.skipif(not marking.is_enabled(), reason="the mark is off, or is untested on this version of JAX")
def test_with_the_mark_off_no_marked_program_is_made_or_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))

    def tally():
        monkeypatch.setattr(programs, "_programs", type(programs._programs)())
        before = programs.TALLY.copy()
        with Driver() as driver:
            (words,) = driver.execute([programs.Call(programs.apply, as_words, (np.arange(3, dtype=np.uint64),))])
        assert words.sum() == 3
        return set(programs.TALLY - before)

    assert [tally(), tally()] == [{"compiled", "marked"}, {"loaded"}]
    monkeypatch.setenv("POPMODELS_XLA_MARK", "off")
    assert [tally(), tally()] == [{"compiled", "unmarked"}, {"loaded"}]


@pytest.mark.further
def test_the_batched_path_for_accelerators_gives_the_same_posterior():
    own = job("cormack-jolly-seber", pop.simulate("cormack-jolly-seber", seed=1)[0])
    with Driver() as threads, Driver(batch=4) as batched:
        first, second = (pop.Fit(driver.run(fitting.fit(own, Progress()))) for driver in (threads, batched))
    assert second.converged
    assert_means(second, first.summary()["mean"].to_dict(), reference_ess=first.run["least_ess"])


def test_fits_in_threads_match_fits_in_turn():
    data = pop.simulate("cormack-jolly-seber", seed=1)[0]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda seed: fit("cormack-jolly-seber", data, seed=seed).draws, range(3)))
    np.testing.assert_equal(together[2], fit("cormack-jolly-seber", data, seed=2).draws)


def test_blas_has_one_thread_during_a_task_and_its_own_setting_afterwards():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    def task():
        yield []
        return threads()

    with threadpool_limits(2, "blas"), Driver() as driver:
        assert (driver.run(task()), threads()) == ({1}, {2})


def test_the_disk_cache_skips_compiling_and_survives_corruption_an_upgrade_and_no_home(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())

    def outcome():
        programs._programs.clear()
        before = programs.TALLY.copy()
        counts = pop.simulate("growth", years=5, curve="exponential")[0].counts.tolist()
        return counts, "loaded" if (programs.TALLY - before)["loaded"] else "compiled"

    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))
    counts, how = outcome()
    assert (how, outcome()) == ("compiled", (counts, "loaded"))
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [outcome(), outcome()] == [(counts, "compiled"), (counts, "loaded")]
    monkeypatch.setattr(jax, "__version__", "99")
    assert outcome() == (counts, "compiled")
    monkeypatch.setenv("POPMODELS_CACHE", str(entry / "cannot" / "exist"))
    assert outcome() == (counts, "compiled")


def test_the_disk_cache_drops_its_oldest_entries_and_never_serves_half_of_one(tmp_path, monkeypatch):
    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 2500)
    for age, name in enumerate("abc"):
        disk_cache.write(name, bytes(1000))
        os.utime(disk_cache._path(name), (age, age))
    assert [disk_cache.read(name) is not None for name in "abc"] == [False, True, True]

    def race(number):
        disk_cache.write("shared", bytes([number]) * 1000)
        return disk_cache.read("shared")

    with ThreadPoolExecutor(8) as pool:
        assert all(payload is None or payload == payload[:1] * 1000 for payload in pool.map(race, range(200)))


@pytest.mark.further
@pytest.mark.skipif(not memory.share_of_maps_used(), reason="only Linux limits a process's memory maps")
def test_programs_are_dropped_before_they_use_up_the_memory_maps(monkeypatch):
    """A stored program is loaded again and again under other names, with room for about five."""
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    signature = first_call()[0].flat[1]
    programs.program(signature)
    jax.clear_caches()
    gc.collect()

    def load(name):
        with jax.enable_x64(True):
            programs._programs[name] = programs._load_or_compile(signature, None)
        return memory.share_of_maps_used()

    before, after = load("first"), load("second")
    assert after > before
    monkeypatch.setattr(programs, "_MOST_MAPS", after + 3 * (after - before))
    assert max(map(load, range(40))) < after + 8 * (after - before)
    assert 39 in programs._programs


@pytest.mark.further
@pytest.mark.parametrize("model", ["multi-state", "jolly-seber"])
def test_quasi_newton_steps_lead_to_the_maximum_that_newtons_do(model, monkeypatch):
    data = pop.simulate(model)[0]
    monkeypatch.setattr(maximum, "_COSTLY_HESSIAN", np.inf)
    exact = fit(model, data, method="mle", p="time")
    monkeypatch.setattr(maximum, "_COSTLY_HESSIAN", 0)
    quick = fit(model, data, method="mle", p="time")
    assert quick.run["minus_two_log_likelihood"] == pytest.approx(exact.run["minus_two_log_likelihood"], abs=1e-6)
    assert (quick.run["unidentified"], quick.run["on_bound"]) == (exact.run["unidentified"], exact.run["on_bound"])
    np.testing.assert_allclose(
        quick.summary().dropna(subset="sd")["sd"], exact.summary().dropna(subset="sd")["sd"], 1e-4
    )
