"""Run one scenario's replicates in batches, sized by the device's memory and by how many are left."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from .. import _source
from ..engine.lazy import jax
from ..engine.runtime import devices, memory, programs
from ..engine.runtime.batching import working_bytes
from ..engine.runtime.devices import CPU, Device
from ..engine.runtime.driver import Driver, Task
from ..engine.runtime.programs import Call, Signature
from ..engine.runtime.streaming import stream
from ..engine.spec.priors import CUSTOM, Prior
from .designs import Plan, Scenario
from .replicate import replicate
from .store import Key

TRIAL_BATCH = 64  # the size at which a program is compiled to learn its needs
_MOST_IN_A_BATCH = 65_536  # on each device
_SHARE_OF_CARD = 0.63  # of what JAX may use, which on a card of 80 GB is 40 GB
_SHARE_OF_HOST = 1 / 3  # the replicates under way take less room on the host than one batch does on the card
_FOR_A_HELPER = 500  # replicates, whose preparing is worth the seconds that a process takes to start
_HELPERS_BYTES = 500_000_000  # that each takes for its libraries


def suits_a_gpu(plan: Plan, keys: Sequence[Key], cores: int | None = None) -> bool:
    """Whether some replicates of one scenario have too many fits by NUTS for so many cores, or for this machine's.

    Other methods work mostly on the host, wherever their programs run.
    """
    estimators = plan.scenarios[keys[0][0] - 1].estimators
    return devices.are_many(len(keys) * sum(each.method == "nuts" for each in estimators), cores)


def in_batches(plan: Plan, keys: Sequence[Key], device: Device, size: int | None = None) -> Iterator[dict[str, Any]]:
    """Run replicates of one scenario, in batches of a given size or else of the best, and yield their records."""
    if size is None:
        cards = min(len(device.listed()), len(keys))
        room = min(devices.memory_of_each() * _SHARE_OF_CARD, memory.available() * _SHARE_OF_HOST / cards)
        share = math.ceil(len(keys) / cards)
        size = cards * equal_batches(share, batch_size(plan, keys[0], int(room), device, enough=share))
    with Driver(batch=size, threads=1, device=device) as driver:
        yield from stream(driver, partial(replicate_at, plan), keys, helpers_for(plan, keys))


def equal_batches(count: int, most: int) -> int:
    """The size of the fewest equal batches, of at most `most`, that hold so many replicates."""
    return math.ceil(count / math.ceil(count / most))


def batch_size(plan: Plan, key: Key, room: int, device: Device = CPU, enough: int | None = None) -> int:
    """About how many replicates like this one fit in so many bytes, apart from what the device has to spare.

    The compiler is asked, unless a count that errs on the safe side shows that there is room for `enough`. If the
    answer proves too large, the driver halves it.
    """
    signatures, lean = {call.flat[1] for call in first_calls(plan, key)}, device._replace(spare=0)

    def roughly(signature: Signature) -> float:
        with programs.TRACING, jax.enable_x64(True):
            function, shapes = programs.traceable(signature, 1, lean)
            return working_bytes(function, *shapes)

    def as_compiled(signature: Signature) -> float:
        return programs.bytes_needed(programs.program(signature, TRIAL_BATCH * len(lean.listed()), lean)) / TRIAL_BATCH

    if enough and enough <= calls_that_fit(room, max(map(roughly, signatures), default=0)):
        return enough
    return calls_that_fit(room, max(map(as_compiled, signatures), default=0))


def calls_that_fit(room: int, bytes_each: float) -> int:
    """The size of a batch that fills so many bytes."""
    return max(1, min(int(room / max(bytes_each, 1)), _MOST_IN_A_BATCH))


def first_calls(plan: Plan, key: Key) -> list[Call]:
    """A replicate's calls, up to its first of the sampler. Those before it are run, on the CPU."""
    task, calls, results = replicate(plan, *key), list[Call](), None
    with Driver(threads=1, device=CPU) as driver, suppress(StopIteration):
        while True:
            with CPU.as_default():
                calls += (asked := task.send(results))  # type: ignore[arg-type]
            if any(call.batched for call in asked):
                break
            results = driver.execute(asked)
    return calls


def helpers_for(plan: Plan, keys: Sequence[Key]) -> int:
    """How many further processes should lay out some replicates.

    None do if the study holds any of the user's code, or if they would not load the source that is running here.
    """
    if any(map(_holds_users_code, plan.scenarios)) or _source.digest() is None:
        return 0
    count = min(devices.cores(), len(keys) // _FOR_A_HELPER, memory.available() // (4 * _HELPERS_BYTES))
    return count if count > 1 else 0


def _holds_users_code(scenario: Scenario) -> bool:
    functions = [scenario.simulator, *(each.model for each in scenario.estimators)]
    priors = [*scenario.settings.values(), *(prior for each in scenario.estimators for prior in each.priors.values())]
    has_own_prior = any(isinstance(each, Prior) and each.family == CUSTOM for each in priors)
    return has_own_prior or not all(isinstance(each, str) for each in functions)


def replicate_at(plan: Plan, key: Key) -> Task[dict[str, Any]]:
    """The task of the replicate with this key."""
    return replicate(plan, *key)
