"""Which work goes to a GPU, and in what batches. The CPU stands in for the card."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.inference import fitting
from numpyro_popmodels.engine.runtime import devices, disk_cache, programs
from numpyro_popmodels.engine.spec.settings import Settings
from numpyro_popmodels.studies import batches, runner
from numpyro_popmodels.studies.designs import read_design

DESIGN = {"model": "depletion", "replicates": 12}
CATCHES = "example:simulated_depletion"


@pytest.fixture
def on_the_card(monkeypatch):
    """Pretend that JAX has found a GPU, and list the function and the batch of each program that is asked of it."""
    asked, ready = [], programs.ready

    def watched(signature, batch, device):
        if device.is_gpu:
            asked.append((signature.function.__name__, batch))
        return ready(signature, batch, device)

    monkeypatch.setattr(devices, "is_accelerated", lambda: True)
    monkeypatch.setattr(programs, "ready", watched)
    return asked


def study(out, design=DESIGN, **options):
    pop.study(design, out=out, quiet=True, report=False, **options)
    return pd.read_csv(out / "replicates.csv")


def assert_same_data_and_like_answers(first, second):
    assert first[["replicate", "parameter", "truth"]].equals(second[["replicate", "parameter", "truth"]])
    assert ((first["mean"] - second["mean"]).abs() <= 4.5 * first["sd"] * np.sqrt(2 / 400)).all()


def test_small_work_stays_on_the_cpu_though_there_is_a_gpu(on_the_card, tmp_path):
    pop.fit("depletion", CATCHES, quiet=True)
    pop.fit("closed-population", "example:simulated_voles", method="mle", quiet=True)
    pop.fit_each("depletion", pd.DataFrame({"site": ["a"], "pass1": [60], "pass2": [30]}), by="site", quiet=True)
    study(tmp_path)
    assert on_the_card == []


@pytest.mark.differential
@pytest.mark.parametrize("name", models._RECORDS)
def test_no_method_of_any_model_sends_its_example_to_the_gpu(name):
    record, data = models._RECORDS[name], pop.simulate(name)[0]
    sizes = []
    for method in ("nuts", *record.methods):
        with suppress(pop.InputError):  # a method may need other options
            job = record.job(data, {}, None, Settings.checked(), method)
            sizes.append(fitting._gradient_bytes(job))
    assert 0 < max(sizes) < fitting._BYTES_FOR_A_GPU


@pytest.mark.further
def test_a_fit_is_large_by_the_work_of_its_gradient():
    def size(name, data, **options):
        return fitting._gradient_bytes(models._RECORDS[name].job(data, options, None, Settings.checked()))

    assert size("depletion", CATCHES) < 10_000
    small = pop.simulate("site-counts", sites=10, years=30)[0]
    large = pop.simulate("site-counts", sites=1000, years=30)[0]
    assert 50 < size("site-counts", large) / size("site-counts", small) < 150


@pytest.mark.differential
def test_device_gpu_overrules_and_so_does_a_large_fit_unless_the_cpu_is_asked_for(on_the_card, monkeypatch):
    on_cpu = pop.fit("depletion", CATCHES, quiet=True).summary().loc["N"]
    on_gpu = pop.fit("depletion", CATCHES, quiet=True, device="gpu").summary().loc["N"]
    assert set(on_the_card) == {("in_turn", 4), ("derive", 4)}
    assert on_gpu["mean"] == pytest.approx(on_cpu["mean"], abs=4.5 * on_cpu["sd"] * np.sqrt(2 / 400))
    monkeypatch.setattr(fitting, "_BYTES_FOR_A_GPU", 1)
    for device, is_used in (("cpu", False), (None, True)):
        on_the_card.clear()
        pop.fit("closed-population", "example:simulated_voles", method="mle", quiet=True, device=device)
        assert bool(on_the_card) == is_used


@pytest.mark.parametrize("command", [["fit", "depletion", CATCHES], ["study", "depletion"]])
@pytest.mark.parametrize(("device", "words"), [("gpu", "has found no GPU"), ("tpu", "cpu")])
def test_a_device_that_is_not_there_is_refused(command, device, words, tmp_path, capsys):
    if devices.is_accelerated():
        pytest.skip("this machine has a GPU")
    assert main([*command, "--device", device, "--out", str(tmp_path)]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.further
def test_a_users_model_keeps_its_own_argument_named_device():
    def camera(counts, device):
        numpyro.sample("rate", dist.Normal({"gpu": 5.0}[device], 0.1))

    assert pop.fit(camera, np.ones(2), device="gpu", quiet=True).draws["rate"].mean() == pytest.approx(5, abs=0.02)


def test_the_choice_of_a_device_is_each_threads_own_and_ends_with_its_work():
    with devices.asking_for("cpu"), devices.asking_for(None), ThreadPoolExecutor(1) as pool:
        assert (devices.asked(), pool.submit(devices.asked).result()) == ("cpu", None)
    assert devices.asked() is None


def test_many_fits_by_nuts_suit_a_gpu_and_no_number_by_another_method_does():
    keys = [(1, number) for number in range(1, 100 * devices.cores() + 1)]
    plan, classical = (read_design(DESIGN | {"fit": {"method": method}}, {}) for method in ("nuts", "leslie"))
    assert batches.suits_a_gpu(plan, keys)
    assert not batches.suits_a_gpu(plan, keys[1:]) and not batches.suits_a_gpu(classical, keys * 10)


@pytest.mark.differential
def test_a_resumed_study_has_the_same_data_in_a_batch_the_size_of_what_is_left(on_the_card, tmp_path):
    whole = study(tmp_path / "whole")
    study(tmp_path / "resumed", shard="1/3")
    resumed = study(tmp_path / "resumed", device="gpu")
    assert set(on_the_card) == {("seeded", 8), ("fit_one", 8)}
    assert_same_data_and_like_answers(whole, resumed)
    assert "device" not in json.loads((tmp_path / "resumed" / "design.json").read_text())


@pytest.mark.differential
@pytest.mark.parametrize("more", [{"compare": {"leslie": {"method": "leslie"}}}, {"checks": True}])
def test_helpers_give_the_records_that_one_process_does(more, on_the_card, monkeypatch, tmp_path):
    design = DESIGN | {"replicates": 8, "fit": {"min_ess": 700}} | more
    alone = study(tmp_path / "alone", design, device="gpu")
    monkeypatch.setattr(batches, "helpers_for", lambda *_: 2)
    pd.testing.assert_frame_equal(study(tmp_path / "helped", design, device="gpu"), alone)


def test_helpers_start_only_for_many_replicates_of_the_packages_own_code(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    keys, plan = [(1, 1)] * 1000, read_design(DESIGN, {})
    custom = read_design(DESIGN | {"fit": {"priors": {"q": dist.FoldedDistribution(dist.Normal(0.002, 0.01))}}}, {})
    assert [batches.helpers_for(*each) for each in ((plan, keys), (plan, keys[1:]), (custom, keys))] == [2, 0, 0]


def test_batches_and_workers_shares_are_of_equal_size():
    assert [batches.equal_batches(count, 100) for count in (1, 100, 101, 250)] == [1, 100, 51, 84]
    keys = [(scenario, number) for scenario, count in ((1, 10), (2, 3)) for number in range(count)]
    shares = list(runner._shares(keys, 3))
    assert sorted(key for share in shares for key in share) == keys
    assert [(share[0][0], len(share)) for share in shares] == [(1, 5), (1, 5), (2, 3)]


@pytest.mark.differential
def test_dask_workers_with_gpus_take_whole_batches(on_the_card, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    design = DESIGN | {"replicates": 16}
    local = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster:
        shared = study(tmp_path / "shared", design, scheduler=cluster.scheduler_address, device="gpu")
        assert set(on_the_card) == {("seeded", 8), ("fit_one", 8)}
        monkeypatch.setattr(devices, "is_accelerated", lambda: False)
        with pytest.raises(pop.InputError, match=r"no worker .* has found a GPU"):
            study(tmp_path / "refused", design, scheduler=cluster.scheduler_address, device="gpu")
    assert_same_data_and_like_answers(study(tmp_path / "here", design), shared)


def test_a_new_cuda_plugin_finds_none_of_the_old_ones_programs(monkeypatch, tmp_path):
    monkeypatch.setenv("POPMODELS_CACHE", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_plugins", lambda: [("jax-cuda12-pjrt", "0.12.1")])
    disk_cache.write("program", b"code")
    assert disk_cache.read("program") == b"code"
    monkeypatch.setattr(disk_cache, "_plugins", lambda: [("jax-cuda13-pjrt", "0.12.1")])
    assert disk_cache.read("program") is None


@pytest.mark.slow
@pytest.mark.parametrize("name", models._RECORDS)
def test_calibration_passes_on_the_batched_path(name, on_the_card, monkeypatch, tmp_path):
    monkeypatch.setattr(batches, "batch_size", lambda *_, **__: 25)
    plan = read_design("calibration", {})
    numbers = [number for number, each in enumerate(plan.scenarios, 1) if each.estimators[0].model == name]
    study(tmp_path, "calibration", scenario=numbers[0], replicates=100, device="gpu")
    assert ("fit_one", 25) in on_the_card
    assert pd.read_csv(tmp_path / "calibration.csv")["passed"].all()
