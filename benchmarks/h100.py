"""Compile each model's default study for an H100 that is not there, count its work, and estimate its pace.

XLA needs only its CUDA plugin and a description of the card. The counts are exact for that compiler. The pace is an
estimate from them, under the assumptions below, and nothing here is measured on a GPU.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from numpyro_popmodels import models
from numpyro_popmodels.engine.inference.kernels import ON_GPU
from numpyro_popmodels.engine.inference.warm_up import WINDOWS
from numpyro_popmodels.engine.runtime import marking, programs
from numpyro_popmodels.engine.runtime.devices import Device
from numpyro_popmodels.engine.runtime.programs import Signature
from numpyro_popmodels.studies.batches import TRIAL_BATCH, calls_that_fit, first_calls
from numpyro_popmodels.studies.designs import read_design

from .hlo import Program, Trips, Work
from .loop_trips import measured_trips, naming_loops
from .measures import Row, Unavailable
from .rehearsal import Rehearsal
from .replicates import MODELS as TUNED

BATCH, ROOM = 1024, 40 * 10**9
_MEMORY, _BANDWIDTH = 84_942_979_072, 3_352_320_000_000
_DEVICE = Device.gpu(int(0.75 * _MEMORY))  # as much of the card as JAX takes
_LAUNCH, _WAIT = 3e-6, 10e-6  # seconds
_BYTES_A_SECOND = 0.7 * _BANDWIDTH
_OPERATIONS_A_SECOND = 0.5 * 132 * 64 * 1.98e9  # half of what its 64 double-precision units a core could do
_LANES_FILLED = 0.9  # while there are more chains with work left than lanes
ASSUMPTIONS = (
    f"The pace is an estimate, and no measurement. It adds up {1e6 * _LAUNCH:g} µs for a launch, {1e6 * _WAIT:g} µs "
    f"for a wait, bytes at {_BYTES_A_SECOND / 1e12:.1f} TB/s with nothing kept in the cache, and arithmetic at "
    f"{_OPERATIONS_A_SECOND / 1e12:.0f} trillion operations a second. A library call counts as one launch. A loop "
    "that draws random counts takes one trip more than the most that it took here. "
    "The leapfrogs, and the further calls that slow replicates need, are those of up to 128 replicates run here. Each "
    f"stage lasts as long as the slowest of those chains, or as all take in lanes that are {_LANES_FILLED:.0%} full. "
    "Every batch is full, and simulating and compiling are left out."
)
# The H100 SXM's figures, under the names of XLA's GpuTargetConfigProto.
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 232_448,
    "shared_memory_per_core": 233_472,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "device_memory_size": _MEMORY,
    "memory_bandwidth": _BANDWIDTH,
    "l2_cache_size": 52_428_800,
}
_CARD = (
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" dnn_version_info { major: 9 minor: 10 } '
    "gpu_device_info { cuda_compute_capability { major: 9 } "
    + " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    + " }"
)


def _absent_card() -> Any:
    from jax.experimental import topologies

    try:
        return topologies.get_topology_desc(platform="cuda", target_config=_CARD, topology="1x1x1").devices[0]
    except Exception as error:  # its kind differs between versions of JAX
        cause = " ".join(str(error).split())[:200]
        raise Unavailable(f'it needs pip install "jax[cuda12]>=0.12.1", but no GPU ({cause})') from None


def _compiled(card: Any, signature: Signature, size: int, device: Device = _DEVICE) -> tuple[str, int]:
    """The optimised program that takes a batch from warm-up to its rows, and the bytes of memory that it needs."""
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"), naming_loops():
        function, shapes = programs.traceable(signature, size, device)
        there = jax.sharding.NamedSharding(jax.sharding.Mesh([card], ("card",)), jax.sharding.PartitionSpec())
        placed = [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=there) for each in shapes]
        compiled = marking.with_dummy_output(function).lower(*placed).compile()
    return compiled.as_text(), programs.bytes_needed(compiled)


@dataclass(frozen=True)
class Parts:
    """The work of each part of that program, each time that it runs.

    Attributes:
        turn: Giving out the lanes afresh.
        stage: What every stage does besides, with `learning` after a window of warm-up and `judging` after draws.
        whole: All of it, with each loop of unknown length taken once.
    """

    leapfrog: Work
    turn: Work
    stage: Work
    learning: Work
    judging: Work
    whole: Work

    @classmethod
    def of(cls, program: Program, trips: Trips) -> "Parts":
        """Find the parts by the loop of leapfrogs, which lies in that of turns, within that of stages."""
        ((stages, turns, leapfrogs),) = (
            each for each in program.loops() if re.search(r"leapfrogs/\w+/while$", each[-1].source)
        )
        in_stage = program.computations[program.body(stages)]
        (switch,) = (each for each in in_stage if each.opcode == "conditional")
        return cls(
            program.work([program.body(leapfrogs)], trips),
            program.work(turns.called, trips, lambda each: each is leapfrogs) + Work(waits=1),
            program.work(stages.called, trips, lambda each: each in (turns, switch)) + Work(waits=2),
            *(program.work([branch], trips) for branch in switch.called[1:]),
            whole=program.work([program.entry]),
        )

    def of_batch(self, steps: np.ndarray, size: int) -> Work:
        """The work of one batch, whose calls are like those with these leapfrogs, by (call, stage, chain)."""
        chains = size * steps.shape[2]
        lanes = ON_GPU.lanes(chains)
        in_lanes = steps.mean((0, 2)) * chains / lanes / _LANES_FILLED * (lanes < chains)
        turns = np.ceil(np.maximum(steps.max((0, 2)), in_lanes) / ON_GPU.turn)
        windows, stages = len(WINDOWS), np.flatnonzero(turns)[-1] + 1
        sampling = (self.leapfrog * ON_GPU.turn + self.turn) * turns.sum() + self.stage * stages
        return sampling + self.learning * windows + self.judging * (stages - windows - 1)


def seconds_for(work: Work) -> float:
    """The estimated time of some work on the card."""
    overhead = work.launches * _LAUNCH + work.waits * _WAIT
    return overhead + work.bytes / _BYTES_A_SECOND + work.operations / _OPERATIONS_A_SECOND


def estimate(names: Sequence[str] = (), hlo: Path | None = None) -> Iterator[Row]:
    """For each model, the counts, the times measured here, and the estimated pace. The programs go in `hlo`."""
    card = _absent_card()
    for model in names or models._RECORDS:
        call = first_calls(read_design({"model": model}, {}), (1, 1))[-1]
        signature, trips = call.flat[1], measured_trips(call)
        text, memory = _compiled(card, signature, BATCH)
        if hlo:
            hlo.mkdir(parents=True, exist_ok=True)
            (hlo / f"{model}.hlo").write_text(text, encoding="utf-8")
        parts = Parts.of(Program(text), trips)
        yield Row(f"{model}: launches in a leapfrog", "", parts.leapfrog.launches, most=_target(model, 100))
        yield Row(f"{model}: launches in the program", "", parts.whole.launches, most=_target(model, 20_000))
        yield Row(f"{model}: GB of memory for a batch of {BATCH:,}", "", memory / 1e9)
        each = _compiled(card, signature, TRIAL_BATCH, _DEVICE._replace(spare=0))[1] / TRIAL_BATCH
        size = calls_that_fit(int(0.99 * ROOM), each)
        text, memory = _compiled(card, signature, size)
        while memory > ROOM and size > 1:
            size = int(0.95 * size * ROOM / memory) or 1
            text, memory = _compiled(card, signature, size)
        yield Row(f"{model}: replicates in a batch for 40 GB", f"it needs {memory / 1e9:.1f} GB", size)
        yield from _pace(model, Parts.of(Program(text), trips), size)


def _target(model: str, most: float) -> float:
    return most if model in TUNED else np.inf


def _pace(model: str, parts: Parts, size: int) -> Iterator[Row]:
    with Rehearsal(model) as here:
        host = here.host_seconds(8 * len(here.keys))
    each = Work()
    for calls in here.steps.values():
        each += parts.of_batch(np.array(calls), size) * (len(calls) / len(here.keys) / size)
    figures = f"{each.waits:,.2f} waits; {sum(map(len, here.steps.values())) / len(here.keys):.1f} calls"
    yield Row(f"{model}: launches in series for a replicate", figures, each.launches, most=_target(model, 300))
    yield Row(f"{model}: ms of a host's core for a replicate, measured", "", 1e3 * host, most=_target(model, 1))
    card = seconds_for(each)
    figures = (
        f"{1 / card:,.0f} replicates a second, from {each.bytes / 1e9:,.2f} GB each; one core measures "
        f"{1 / here.seconds:,.1f}; {host / card:,.1f} cores of the host would keep up"
    )
    least = 50 if model in TUNED else 10
    yield Row(f"{model}: the card's estimated pace over one core's", figures, here.seconds / card, least=least)
