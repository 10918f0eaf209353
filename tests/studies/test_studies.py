import json
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.runtime import programs
from numpyro_popmodels.studies import designs, runner
from numpyro_popmodels.studies.batches import batch_size
from numpyro_popmodels.studies.built_in import BUILT_IN
from numpyro_popmodels.studies.store import Folder

pytestmark = pytest.mark.xdist_group("depletion")

TOML = """
model = "depletion"
replicates = 20
seed = 3
parameters = ["N", "q"]
simulate = {q = "LogNormal(-4.5, 0.1)"}
vary = {N = [500, 5000]}
compare = {leslie = {method = "leslie"}}
target = {parameter = "N", within = 0.1}
"""


@pytest.fixture(scope="module")
def design(tmp_path_factory):
    path = tmp_path_factory.mktemp("design") / "design.toml"
    path.write_text(TOML)
    return path


@pytest.fixture(scope="module")
def whole(design):
    assert main(["study", str(design), "--out", str(design.parent / "whole"), "--quiet"]) == 0
    return design.parent / "whole"


def assert_same(folder, whole):
    for name in ("replicates.csv", "performance.csv"):
        assert (folder / name).read_text() == (whole / name).read_text()


def test_the_measures_follow_from_the_replicates(whole):
    header = "scenario,parameter,bias,relative_bias,mae,rmse,width,coverage,replicates,failed,"
    assert (whole / "performance.csv").read_text().startswith(header)
    performance = pd.read_csv(whole / "performance.csv", index_col=[0, 1])
    assert list(performance.loc[1].index) == ["N", "q", "leslie:N", "leslie:q"]
    rows = pd.read_csv(whole / "replicates.csv").query("scenario == 2 and parameter == 'q'")
    errors, covered = rows["mean"] - rows["truth"], rows["truth"].between(rows["lower"], rows["upper"])
    expected = {
        "bias": errors.mean(),
        "bias_se": errors.sem(),
        "rmse": np.sqrt((errors**2).mean()),
        "coverage": covered.mean(),
    }
    expected |= {
        "relative_bias": (errors / rows["truth"]).mean(),
        "median_mae": (rows["median"] - rows["truth"]).abs().mean(),
    }
    assert performance.loc[(2, "q"), list(expected)].tolist() == pytest.approx(list(expected.values()))
    assert rows["truth"].nunique() == performance["replicates"].max() == 20
    assert pd.read_csv(whole / "planning.csv")["met"].tolist() == [False, True]
    assert "within ±10% in scenario 2" in (whole / "report.html").read_text()


def test_shards_and_growing_runs_give_the_same_results_and_compile_nothing(design, whole, tmp_path):
    before = programs.TALLY.copy()
    for part in (1, 2, 3):
        pop.study(design, out=tmp_path / str(part), shard=f"{part}/3", quiet=True, report=False)
    pop.study(design, out=tmp_path / "4", scenario=2, replicates=5, quiet=True, report=False)
    assert (
        main(["merge", *(str(tmp_path / part) for part in "1234"), "--out", str(tmp_path / "all"), "--no-report"]) == 0
    )
    assert_same(tmp_path / "all", whole)
    assert before == programs.TALLY


def test_a_killed_study_resumes_with_nothing_lost_or_doubled(design, whole, tmp_path):
    command = [sys.executable, "-m", "numpyro_popmodels", "study", str(design), "--out", str(tmp_path), "--quiet"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and sum(path.stat().st_size for path in tmp_path.glob("results/*")) < 2000:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    (results,) = tmp_path.glob("results/*")
    results.write_bytes(results.read_bytes()[:-20])
    kept = len(Folder.open(tmp_path).index())
    assert 0 < kept < 40
    pop.study(design, out=tmp_path, quiet=True, report=False)
    assert (
        sum(len(path.read_text().splitlines()) for path in tmp_path.glob("results/*") if path != results) == 40 - kept
    )
    assert_same(tmp_path, whole)


def test_a_changed_design_is_refused(design, whole):
    with pytest.raises(pop.InputError, match=r"scenarios.2.settings.N is 5000 there and 6000 here"):
        pop.study(design, out=whole, vary={"N": [500, 6000]})
    assert json.loads((whole / "design.json").read_text())["format"] == 1


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(design, whole, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        victim, unfinished = next(iter(cluster.workers.values())).pid, []

        def kill():
            deadline = time.monotonic() + 120
            while not list(tmp_path.glob("results/*")) and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            unfinished.append(40 - len(Folder.open(tmp_path).index()))

        killer = threading.Thread(target=kill)
        killer.start()
        pop.study(design, out=tmp_path, scheduler=cluster.scheduler_address, quiet=True, report=False)
        killer.join()
    assert unfinished[0] > 0
    assert_same(tmp_path, whole)


@pytest.mark.further
def test_batches_for_an_accelerator_agree_and_are_sized_to_its_memory(design, whole, tmp_path):
    plan = designs.read_design(design, {})
    runner.run(plan, runner.select(plan, 2, None), Folder.create(tmp_path, plan.outline), batch=8)
    pop.merge(out=tmp_path, report=False)
    batched, threaded = (
        pd.read_csv(path / "replicates.csv").query("scenario == 2").reset_index() for path in (tmp_path, whole)
    )
    np.testing.assert_allclose(batched["truth"], threaded["truth"])
    assert ((batched["mean"] - threaded["mean"]).abs() <= 4.5 * threaded["sd"] * np.sqrt(2 / 400)).all()
    small, large = (batch_size(plan, (1, 1), memory) for memory in (10**7, 10**8))
    assert 1 < small <= large / 10 < small + 1


@pytest.mark.further
def test_failed_fits_are_retried_kept_and_counted(tmp_path, write):
    path = write('model = "depletion"\nreplicates = 2\nparameters = "N"\nfit = {min_ess = 1e5, draws = 10}', "a.toml")
    assert main(["study", str(path), "--out", str(tmp_path / "a"), "--no-report", "--quiet"]) == 3
    assert pd.read_csv(tmp_path / "a" / "replicates.csv")["tries"].tolist() == [2, 2]
    weak = pop.study(
        "depletion",
        out=tmp_path / "b",
        simulate={"N": 60, "q": 0.002},
        fit={"method": "leslie"},
        replicates=30,
        quiet=True,
    )
    refused = pd.read_csv(tmp_path / "b" / "replicates.csv")["error"].str.contains("does not decline").sum()
    assert 0 < refused == weak.tables["performance"].loc[(1, "N"), "failed"]
    assert not weak.converged


def normal_mean(y):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.sample("y", dist.Normal(mean, 1).expand([len(y)]), obs=y)


@pytest.mark.further
def test_a_users_model_calibrates_against_itself_and_not_against_a_noisier_simulator(tmp_path):
    def noisy(key, mean):
        return mean + 2.5 * jax.random.normal(key, (6,)), {"mean": mean}

    common = {"calibrate": True, "replicates": 60, "quiet": True, "fit": {"priors": {"mean": dist.Normal(1, 2)}}}
    right = pop.study(normal_mean, data=np.zeros(6), out=tmp_path / "right", **common)
    wrong = pop.study(normal_mean, simulator=noisy, out=tmp_path / "wrong", **common)
    assert [each.tables["calibration"]["passed"].item() for each in (right, wrong)] == [True, False]
    assert right.tables["performance"]["width"].item() == pytest.approx(3.92 / 2.5, rel=0.03)


def test_the_built_in_designs_have_their_published_order():
    plans = {name: designs.read_design(name, {}) for name in BUILT_IN}
    assert [len(plan.scenarios) for plan in plans.values()][:4] == [18, 24, 6, 4]
    assert [plans["regional"].scenarios[7].settings[name] for name in ("expected", "omega", "p")] == [2000, 0.6, 0.3]
    assert [plans["spatial"].scenarios[10].settings[name] for name in ("N", "p", "sigma")] == [600, 0.3, 30]
    assert [scenario.simulator for scenario in plans["calibration"].scenarios[: len(models._RECORDS)]] == [
        name for name, record in models._RECORDS.items() if record.calibration
    ]


@pytest.mark.slow
def test_every_model_is_calibrated_and_a_wrong_prior_is_not(tmp_path):
    study = pop.study("calibration", out=tmp_path / "right", quiet=True)
    assert study.tables["calibration"]["passed"].all()
    assert study.converged
    wrong = BUILT_IN["calibration"]["scenarios"][0]
    wrong = pop.study(wrong | {"simulate": {"p": "Beta(12, 8)"}, "calibrate": True}, out=tmp_path / "wrong", quiet=True)
    assert not wrong.tables["calibration"].loc[(1, "p"), "passed"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicates = 3", "model: it is missing"),
        ('model = "growth"\nreplicate = 3', "Unknown key 'replicate'. Did you mean 'replicates'"),
        ('model = "growth"\nvary = {r = 3}', "vary.r"),
        ('model = "growth"\nvary = {K = [5, -5]}', "scenario 2, simulate: K cannot be '-5'"),
        ('model = "growth"\nsimulate = {r = "Nromal(0, 1)"}', "simulate.r: Unknown distribution"),
        ('model = "growth"\nfit = {curv = "ricker"}', "fit: Unknown option.*'curve'"),
        ('model = "growth"\ncalibrate = true', "fit.priors"),
        ('model = "depletion"\nparameters = ["n"]', "parameters: Unknown quantity.*'N'"),
        ('model = "depletion"\nfit = {priors = {k = 1}}', "fit.priors: Unknown parameter 'k'"),
        ("model = growth", "not valid TOML"),
    ],
)
def test_a_bad_design_is_refused_by_its_key(write, tmp_path, text, message):
    with pytest.raises(pop.InputError, match=message):
        pop.study(write(text, "bad.toml"), out=tmp_path / "out", quiet=True)
    pop.study("depletion", out=tmp_path / "out", fit={"method": "leslie"}, replicates=1, quiet=True, report=False)


VALUES = st.recursive(
    st.sampled_from(["growth", "jolly-seber", "Beta(1,2)", "Dirichlet(2)", "x", 0, 3, -1, 0.5, float("inf"), True]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from([*designs._KEYS, "p", "N", "K", "priors", "method", "within"]), inner, max_size=3
        )
    ),
    max_leaves=8,
)


@given(st.dictionaries(st.sampled_from(designs._KEYS), VALUES, max_size=3), st.sampled_from(list(models._RECORDS)))
def test_the_design_reader_accepts_or_refuses_anything(keys, model):
    try:
        plan = designs.read_design({"model": model} | keys, {})
    except pop.InputError:
        return
    assert json.loads(json.dumps(plan.outline)) == plan.outline


@pytest.mark.parametrize("cut", [{"ages": "5:9"}, {"periods": "2004:2012"}])
def test_a_cut_table_is_measured_against_its_own_truth(cut, tmp_path):
    exact = {"simulate": {"sigma": 0, "deaths": "expected"}, "replicates": 1, "parameters": ["N", "N_cohort"]}
    method = {"method": "vpa", "priors": {"M": 0.25, "q": 3e-4}}
    study = pop.study("catch-at-age", out=tmp_path, fit=method | cut, quiet=True, report=False, **exact)
    assert study.tables["performance"]["relative_bias"].abs().max() < 1e-9


def test_unbounded_and_missing_intervals_are_not_dropped_in_silence(tmp_path):
    folder = Folder.create(tmp_path, designs.read_design("depletion", {"replicates": 3}).outline)
    with folder.appending() as save:
        for number, limits in enumerate([(1, float("inf")), (6, 9), (None, None)], 1):
            fit = {"converged": True, "tries": 1, "rows": {"N": [5, 7, 1, 7, *limits, None, False]}}
            save({"scenario": 1, "replicate": number, "redrawn": 0, "fits": {"": fit}})
    study = pop.merge(out=tmp_path)
    assert study.tables["performance"][["coverage", "width"]].to_numpy().tolist() == [[0.5, np.inf]]
    assert "1 of 3 for N in scenario 1" in study.warnings[0]


def test_a_models_name_with_a_design_is_the_model_and_not_the_built_in_study():
    plans = [designs.read_design("state-space", keys) for keys in ({"vary": {"years": [10, 30]}}, {"replicates": 2})]
    assert [len(plan.scenarios) for plan in plans] == [2, 6]


SPREAD = 1


def with_spread(y, prior=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", prior), SPREAD), obs=y)


def test_a_changed_distribution_or_constant_changes_the_design(monkeypatch):
    def outline(location=0, scale=1):
        custom = dist.TransformedDistribution(dist.Normal(0, scale), dist.transforms.ExpTransform())
        fit = {"prior": dist.Normal(location, 1), "priors": {"mean": custom}}
        return designs.read_design(with_spread, {"data": np.zeros(3), "fit": fit}).outline

    first = outline()
    assert outline() == first
    assert first not in (outline(location=9), outline(scale=9))
    monkeypatch.setitem(globals(), "SPREAD", 2)
    assert outline() != first
