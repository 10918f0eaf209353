"""How many trips the loops of unknown length make in a model's derived quantities.

While a program is traced, each such loop is named for the line that it was called from. The same lines are then run on
the CPU with a counter, so that a loop in the program for a GPU can be given the trips that it took here.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from numpyro_popmodels.engine.inference import kernels
from numpyro_popmodels.engine.runtime.batching import tracing_for
from numpyro_popmodels.engine.runtime.devices import CPU, Device
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.packing import unpack
from numpyro_popmodels.engine.runtime.programs import Call

from .hlo import Instruction, Trips

_REPEATS = 32  # of each of a fit's few positions, with other random numbers
_UNSEEN = 10  # the trips of a loop that was not run here, as one in a branch that was not taken


def _caller() -> str:
    frame = sys._getframe(2)
    return f"loop_{Path(frame.f_code.co_filename).stem}_{frame.f_lineno}"


@contextmanager
def naming_loops(note: Callable[[str, Any], None] | None = None) -> Iterator[None]:
    """Name each loop that is traced. With `note`, a program also calls that with a loop's name and trips as it runs."""
    plain_while, plain_for = jax.lax.while_loop, jax.lax.fori_loop

    def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
        with jax.named_scope(name := _caller()):
            if note is None:
                return plain_while(goes_on, step, start)
            trips, end = plain_while(lambda at: goes_on(at[1]), lambda at: (at[0] + 1, step(at[1])), (0, start))
            jax.debug.callback(partial(note, name), trips)
            return end

    def fori_loop(lower: Any, upper: Any, *arguments: Any, **options: Any) -> Any:
        with jax.named_scope(name := _caller()):
            if note:
                jax.debug.callback(partial(note, name), upper - lower)
            return plain_for(lower, upper, *arguments, **options)

    with mock.patch.multiple(jax.lax, while_loop=while_loop, fori_loop=fori_loop):
        yield


def measured_trips(call: Call) -> Trips:
    """Fit one replicate, given its call, and count trips at its draws. The slowest of a batch is given one more."""
    with Driver(threads=1, device=CPU) as driver:
        (result,) = driver.execute([call])
    most, shape, packed = defaultdict[str, int](int), call.flat[1].static, call.flat[0][1]

    def note(name: str, trips: Any) -> None:
        most[name] = max(most[name], int(np.max(trips)))

    def derive(buffers: list[Any], positions: Any) -> Any:
        return kernels.derive(shape.quantities, unpack(packed.packing, buffers), positions, np.uint64(1))

    # No other trace is for such a device, so none that JAX has cached will lack the counters, or gain them.
    with jax.enable_x64(True), tracing_for(Device(spare=-1)), naming_loops(note):
        jax.block_until_ready(jax.jit(derive)(packed.buffers, np.tile(result["some"], (_REPEATS, 1))))
        jax.effects_barrier()

    def trips(loop: Instruction) -> float:
        names = re.findall(r"loop_\w+_\d+", loop.source)
        return most[names[-1]] + 1 if names and names[-1] in most else _UNSEEN

    return trips
