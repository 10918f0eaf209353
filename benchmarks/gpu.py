"""Each model's default study on a GPU, against the cores of the same machine."""

import math
import multiprocessing
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_popmodels import models
from numpyro_popmodels.engine.runtime import devices, programs
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.streaming import stream
from numpyro_popmodels.studies import runner
from numpyro_popmodels.studies.batches import first_calls, helpers_for, replicate_at
from numpyro_popmodels.studies.designs import Plan, read_design

from .measures import Row, Unavailable

_CORE_SECONDS = 300  # about the work of one study. Its replicates are a power of two, within the next two limits.
_FEWEST, _MOST = 256, 32_768
_TRIAL_SECONDS, _FEWEST_IN_A_TRIAL = 3.0, 8
_LEAST_ESS = 400  # of a fit that has converged, which bounds the Monte Carlo error of its means

Record = dict[str, Any]


class Prepared(NamedTuple):
    """What a model's study does on one core, and the size of its batch for the GPU."""

    records: list[Record]
    core_pace: float
    replicates: int
    compile_seconds: float


def studies(chosen: Sequence[str] = ()) -> Iterator[Row]:
    """Run a study of each model in one batch. The programs are compiled first, with a process on each core."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # since several processes open the card
    if not devices.is_accelerated():
        raise Unavailable("JAX has found no GPU")
    yield Row("a matrix product in float64 over float32", jax.devices()[0].device_kind, _cost_of_double_precision())
    names = list(chosen or models._RECORDS)
    with ProcessPoolExecutor(devices.cores(), multiprocessing.get_context("spawn")) as pool:
        prepared = list(pool.map(prepare, names))
    for name, each in zip(names, prepared):
        yield from compare(name, each)


def prepare(model: str) -> Prepared:
    """Time a few replicates on one core, and put the programs for a batch in the cache."""
    plan, records = _plan(model), list[Record]()
    runner.run_one(plan, (1, 1))  # for the imports
    with Driver(threads=1, device=devices.CPU) as driver:
        began, seconds = time.perf_counter(), 0.0
        while seconds < _TRIAL_SECONDS or len(records) < _FEWEST_IN_A_TRIAL:
            records.append(driver.run(replicate_at(plan, (1, len(records) + 1))))
            seconds = time.perf_counter() - began - driver.compile_seconds
    pace = len(records) / seconds
    replicates = int(np.clip(2 ** round(math.log2(pace * _CORE_SECONDS)), _FEWEST, _MOST))
    signatures = {call.flat[1] for number in range(1, 33) for call in first_calls(plan, (1, number))}
    began = time.perf_counter()
    for signature in signatures:
        programs.program(signature, replicates, _card())
    return Prepared(records, pace, replicates, time.perf_counter() - began)


def compare(model: str, prepared: Prepared) -> Iterator[Row]:
    """Time one batch on the card, from simulating to the last record, and then a few seconds on every core."""
    plan, keys = _plan(model), [(1, number) for number in range(1, prepared.replicates + 1)]
    with Driver(batch=len(keys), threads=1, device=_card()) as driver:
        began = time.perf_counter()
        records = list(stream(driver, partial(replicate_at, plan), keys, helpers_for(plan, keys)))
        seconds = time.perf_counter() - began - driver.compile_seconds
    pace, converged = len(keys) / seconds, np.mean([_fit(record)["converged"] for record in records])
    figures = (
        f"{len(keys):,} replicates in {seconds:.1f} s, of which {driver.program_seconds:.1f} on the card; "
        f"{prepared.compile_seconds + driver.compile_seconds:.0f} s to compile; {converged:.1%} converged; "
        f"{pace:,.0f} and {prepared.core_pace:,.1f} a second"
    )
    yield Row(f"{model}: the card's pace over one core's", figures, pace / prepared.core_pace, least=10)
    on_cores = _pace_on_every_core(plan, len(prepared.records))
    yield Row(f"{model}: over that of {devices.cores()} cores", f"{on_cores:,.1f} a second", pace / on_cores)
    gaps = _gaps(prepared.records, records)
    measure = f"{model}: gap between the two devices' means, in Monte Carlo errors"
    yield Row(measure, f"root mean square of {len(gaps):,}", float(np.sqrt(np.mean(gaps**2))), most=1)


def _pace_on_every_core(plan: Plan, known: int) -> float:
    """Replicates a second in threads. They are the first so many again and again, so that nothing is compiled."""
    keys = [(1, 1 + place % known) for place in range(max(2 * known, 4 * devices.cores()))]
    with devices.asking_for("cpu"):
        runner.run_one(plan, (1, 1))
        began = time.perf_counter()
        count = sum(1 for _ in runner._here(plan, keys, None, None))
    return count / (time.perf_counter() - began)


def _gaps(on_core: list[Record], on_card: list[Record]) -> np.ndarray:
    """How far apart the posterior means of the same data lie, wherever both fits converged."""
    by_number, gaps = {record["replicate"]: _fit(record) for record in on_card}, []
    for record in on_core:
        first, second = _fit(record), by_number.get(record["replicate"])
        if second and first["converged"] and second["converged"]:
            for name, (_, mean, sd, *_) in first["rows"].items():
                if sd:
                    gaps.append((mean - second["rows"][name][1]) / (sd * math.sqrt(2 / _LEAST_ESS)))
    return np.array(gaps)


def _fit(record: Record) -> Record:
    return next(iter(record["fits"].values()))


def _plan(model: str) -> Plan:
    return read_design({"model": model}, {})


def _card() -> devices.Device:
    return devices.chosen(lambda: True)


def _cost_of_double_precision() -> float:
    def seconds(kind: type) -> float:
        matrix, times = jax.device_put(np.random.default_rng(0).normal(size=(4096, 4096)).astype(kind)), []
        for _ in range(4):
            began = time.perf_counter()
            jax.numpy.matmul(matrix, matrix, precision="highest").block_until_ready()
            times.append(time.perf_counter() - began)
        return min(times)

    with jax.enable_x64(True):
        return seconds(np.float64) / seconds(np.float32)
