"""Replicates as whole programs: alone, in batches, and on several devices."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels.engine.inference import joint_chains
from numpyro_popmodels.engine.runtime import devices, driver, stacks
from numpyro_popmodels.studies import runner
from numpyro_popmodels.studies.designs import read_design
from numpyro_popmodels.studies.replicate import replicate

pytestmark = pytest.mark.xdist_group("depletion")

DESIGN = {"model": "depletion", "replicates": 20}
ON_FOUR_DEVICES = """
import json, sys, jax
from numpyro_popmodels.engine.runtime import devices, programs
from numpyro_popmodels.studies import designs, runner
plan = designs.read_design(json.loads(sys.argv[1]), {})
records = list(runner._here(plan, runner.select(plan, None, None), None, 8))
used = {len(jax.tree.leaves(each.input_shardings)[0].device_set) for each in programs._programs.values()}
print(json.dumps([sorted(used), sorted(records, key=lambda record: record["replicate"])]))
"""


def rows_of(record):
    return record["fits"][""]["rows"]


def assert_alike(first, second, ess=400):
    """The same data, and means within Monte Carlo error."""
    for (truth, mean, sd, *_), other in zip(rows_of(first).values(), rows_of(second).values(), strict=True):
        assert other[0] == truth
        assert abs(other[1] - mean) <= 4.5 * sd * np.sqrt(2 / ess)
        assert other[2] == pytest.approx(sd, rel=0.25)


def test_a_replicate_is_two_calls_and_its_draws_stay_on_the_device(monkeypatch):
    called, execute = [], driver.Driver.execute
    monkeypatch.setattr(driver.Driver, "execute", lambda self, calls: called.extend(calls) or execute(self, calls))
    monkeypatch.setattr(stacks.Held, "fetch", None)
    record = runner.run_one(read_design(DESIGN, {}), (1, 1))
    assert [call.function.__name__ for call in called] == ["seeded", "fit_one"]
    assert record["fits"][""]["converged"]


def test_its_row_is_that_of_an_ordinary_fit_and_of_its_own_draws(monkeypatch):
    plan = read_design(DESIGN, {})
    record = runner.run_one(plan, (1, 2))
    assert_alike(record, runner.run_one(read_design(DESIGN | {"checks": True}, {}), (1, 2)))
    monkeypatch.setattr(joint_chains.JointChains, "summarise", joint_chains.Chains.summarise)
    fetched = runner.run_one(plan, (1, 2))
    for name, row in rows_of(record).items():
        assert rows_of(fetched)[name] == pytest.approx(row, rel=1e-9)


@pytest.mark.parametrize(("min_ess", "on_host"), [(100, False), (1000, True)])
@pytest.mark.further
def test_short_chains_are_extended_on_the_device_or_else_by_the_host(min_ess, on_host):
    plan = read_design(DESIGN | {"fit": {"min_ess": min_ess, "draws": 100}}, {})
    iterations = []
    with driver.Driver(threads=1) as own:
        execute = own.execute

        def counting(calls):
            results = execute(calls)
            iterations.extend(int(each["iterations"]) for each in results if "iterations" in each)
            return results

        own.execute = counting
        records = [own.run(replicate(plan, 1, number)) for number in range(1, 21)]
    assert all(record["fits"][""]["converged"] for record in records)
    assert (len(iterations) > 40) == on_host
    assert (max(iterations) > 600) != on_host


def test_a_stored_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    pop.study("depletion", replicates=1, out=tmp_path / "here", quiet=True, report=False)
    command = ["study", "depletion", "--replicates", "1", "--out", tmp_path / "there", "--no-report"]
    assert subprocess.run([sys.executable, "-m", "numpyro_popmodels", *command], capture_output=True).returncode == 0


@pytest.mark.differential
def test_batches_are_shared_among_the_devices_and_agree_with_threads():
    design = DESIGN | {"scenarios": [{}, {"fit": {"min_ess": 1500}}]}
    flags = {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"}
    command = [sys.executable, "-c", ON_FOUR_DEVICES, json.dumps(design)]
    used, records = json.loads(subprocess.check_output(command, env=os.environ | flags))
    assert (used, len(records)) == ([4], 40)
    for record in records:
        assert record["fits"][""]["converged"]
        assert_alike(runner.run_one(read_design(design, {}), (record["scenario"], record["replicate"])), record)


def test_a_device_without_double_precision_is_refused(monkeypatch):
    devices.require_double_precision.__wrapped__()
    monkeypatch.setattr(jax, "device_put", lambda numbers, _: numbers.clip(max=1e30).astype(np.float32))
    with pytest.raises(pop.InputError, match=r"no true double precision.*JAX_PLATFORMS=cpu"):
        devices.require_double_precision.__wrapped__()
