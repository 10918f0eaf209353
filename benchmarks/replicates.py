"""What a study's replicate costs the host and a core, and how busy it keeps a batch's lanes."""

import cProfile
import pstats
import statistics
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import numpyro_popmodels as pop
from numpyro_popmodels.engine.inference.chains import Chains
from numpyro_popmodels.engine.inference.density import bound_posterior
from numpyro_popmodels.engine.runtime import devices
from numpyro_popmodels.engine.runtime.devices import Device
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.programs import Call, Signature
from numpyro_popmodels.engine.runtime.stacks import Stack
from numpyro_popmodels.engine.runtime.streaming import stream
from numpyro_popmodels.engine.spec.settings import Settings
from numpyro_popmodels.studies import runner
from numpyro_popmodels.studies.batches import helpers_for, replicate_at
from numpyro_popmodels.studies.designs import Plan, read_design
from numpyro_popmodels.studies.replicate import replicate

from .cases import Case
from .measures import Row
from .rehearsal import Rehearsal

MODELS = ("depletion", "jolly-seber", "state-space")
_BATCH, _LARGE_BATCH = 256, 8192


class _Counting(Driver):
    """Totals the iterations that its fits ran, and in batches their useful leapfrogs and all their leapfrogs."""

    iterations, leapfrogs = 0, np.zeros(2)

    def execute(self, calls: Sequence[Call]) -> list[Any]:
        results = super().execute(calls)
        self.iterations += sum(int(each.get("iterations", 0)) for each in results)
        return results

    def run_stacked(self, signature: Signature, buffers: list[Any]) -> Stack:
        results = super().run_stacked(signature, buffers)
        self.leapfrogs = self.leapfrogs + results.arrays.get("leapfrogs", np.zeros((1, 2))).sum(0)
        return results


def _plan(model: str, replicates: int) -> Plan:
    return read_design({"model": model, "replicates": replicates}, {})


def _seconds_an_iteration(model: str) -> float:
    """Within one long chain, with its derived quantities, as the mean over five data sets."""
    times = []
    for seed in range(5):
        case = Case(model, model, lambda seed=seed: pop.simulate(model, seed=seed)[0], "")
        posterior = bound_posterior(case.record, case.binding(padded=True))
        settings = Settings.checked(chains=1)
        chains = Chains(posterior, posterior.parameterisations[0], settings, np.random.default_rng(0), lambda _: None)
        with Driver(threads=1) as driver:
            driver.run(chains.start())
            driver.run(chains.warm_up(400, 0.8))
            before = driver.program_seconds
            driver.run(chains.draw(10_000))
            times.append((driver.program_seconds - before) / 10_000)
    return statistics.mean(times)


def on_a_core() -> Iterator[Row]:
    """Each model's default study. The host's time is all that is spent outside compiled programs."""
    for model in MODELS:
        plan, count, profile = _plan(model, 60), 60, cProfile.Profile()
        runner.run_one(plan, (1, 1))
        with _Counting(threads=1) as driver:
            began = time.perf_counter()
            for number in range(count):
                driver.run(replicate(plan, 1, number + 1))
            seconds = time.perf_counter() - began - driver.compile_seconds
        for number in range(10):
            profile.runcall(runner.run_one, plan, (1, number + 1))
        host, calls = (seconds - driver.program_seconds) / count, pstats.Stats(profile).total_calls / 10
        yield Row(f"{model}: a replicate's ms on the host", "", 1e3 * host, most=2)
        yield Row(f"{model}: its Python calls", "", calls, most=3000)
        alone = driver.iterations * _seconds_an_iteration(model)
        figures = f"{1e3 * seconds / count:.1f} and {1e3 * alone / count:.1f} ms"
        yield Row(f"{model}: a replicate over its iterations in a long chain", figures, seconds / alone, most=1.3)


def _batched(plan: Plan, size: int, device: Device) -> tuple[_Counting, float]:
    keys = runner.select(plan, None, None)
    with _Counting(batch=size, threads=1, device=device) as driver:
        began = time.perf_counter()
        for _ in stream(driver, partial(replicate_at, plan), keys, helpers_for(plan, keys)):
            pass
    return driver, time.perf_counter() - began - driver.compile_seconds


def lanes() -> Iterator[Row]:
    """One batch of 256 replicates on the CPU, with any further calls that its slowest need."""
    for model in MODELS[:2]:
        useful, taken = _batched(_plan(model, _BATCH), _BATCH, devices.CPU)[0].leapfrogs
        yield Row(f"{model}: useful share of the lanes' leapfrogs", f"{useful:,.0f}", useful / taken, least=0.8)


def on_the_host() -> Iterator[Row]:
    """The host's time for a replicate in a large batch, if the device took none: in one process, and on every core."""
    for model in MODELS:
        with Rehearsal(model) as here:
            alone, shared = (here.host_seconds(_LARGE_BATCH, helpers) for helpers in (0, devices.cores()))
        figures = f"{1e3 * alone:.2f} in one process"
        yield Row(f"{model}: a replicate's ms on the host's {devices.cores()} cores", figures, 1e3 * shared, most=1)
