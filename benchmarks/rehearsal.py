"""Some replicates of a study, run on one core and recorded, so that the host's share of a batch can be timed alone."""

import itertools
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from numpyro_popmodels.engine.runtime.devices import CPU
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.programs import Call, Signature
from numpyro_popmodels.engine.runtime.stacks import Stack, has_held_part
from numpyro_popmodels.engine.runtime.streaming import stream
from numpyro_popmodels.studies.batches import replicate_at
from numpyro_popmodels.studies.designs import read_design
from numpyro_popmodels.studies.store import Folder

_FEWEST, _MOST, _SECONDS = 8, 128, 12.0  # replicates that are run, and the time after which no more begin


class Rehearsal(Driver):
    """The first replicates of a model's default study.

    Attributes:
        seconds: What a replicate took, on average and without compiling.
        steps: By lot, for each call of the sampler, the leapfrogs of each stage and chain.
    """

    def __init__(self, model: str) -> None:
        super().__init__(threads=1, device=CPU)
        self.plan, self.keys = read_design({"model": model}, {}), list[tuple[int, int]]()
        self.steps: dict[Any, list[np.ndarray]] = {}
        self.results: dict[bytes, Any] = {}
        with Driver(threads=1, device=CPU) as first:  # for the imports
            first.run(replicate_at(self.plan, (1, 1)))
        began, spent = time.perf_counter(), 0.0
        while len(self.keys) < (_MOST if spent < _SECONDS else _FEWEST):
            self.keys.append((1, len(self.keys) + 1))
            self.run(replicate_at(self.plan, self.keys[-1]))
            spent = time.perf_counter() - began - self.compile_seconds
        self.seconds = spent / len(self.keys)

    def execute(self, calls: Sequence[Call]) -> list[Any]:
        results = super().execute(calls)
        for call, result in zip(calls, results):
            self.results[_identity([buffer for pack in call.flat[0] for buffer in pack.buffers])] = result
            if isinstance(result, dict) and "steps" in result:
                self.steps.setdefault(call.lot, []).append(result["steps"])
        return results

    def host_seconds(self, replicates: int, helpers: int = 0) -> float:
        """The host's time for each of a batch of replicates, from simulating to saving, if the device takes none.

        With no `helpers` it is the time of one core. With some it is by the clock, and includes starting them.
        """
        keys, clock = itertools.islice(itertools.cycle(self.keys), replicates), time.perf_counter
        with (
            tempfile.TemporaryDirectory() as out,
            Folder.create(Path(out), self.plan.outline).appending() as save,
            _Replay(self.results, replicates) as replay,
        ):
            began = clock()
            for record in stream(replay, partial(replicate_at, self.plan), keys, helpers):
                save(record)
            return (clock() - began - replay.program_seconds) / replicates


class _Replay(Driver):
    """Answers a batch with the results that its calls had before."""

    def __init__(self, results: dict[bytes, Any], batch: int) -> None:
        super().__init__(batch=batch, threads=1, device=CPU)
        self._results = {key: _as_in_a_batch(result) for key, result in results.items() if result is not None}

    def run_stacked(self, signature: Signature, buffers: list[Any]) -> Stack:
        began = time.thread_time()
        found = Stack.joined([self._results[_identity(row)] for row in zip(*buffers)])
        self.program_seconds += time.thread_time() - began
        return found


def _as_in_a_batch(result: Any) -> Stack:
    if not has_held_part(result):
        return Stack.of_one(result)
    rest = jax.tree.map(lambda leaf: leaf[None], {name: each for name, each in result.items() if name != "held"})
    return Stack(1, rest, {0: result["held"].fetch()} if result["is_wanted"] else {})


def _identity(buffers: Sequence[np.ndarray]) -> bytes:
    return b"".join(each.tobytes() for each in buffers)
