"""Many tasks in batches: full batches, a device that runs out, stragglers, and desks in other processes."""

import os
import sys

import jax
import numpy as np
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels.engine.runtime import programs
from numpyro_popmodels.engine.runtime.devices import Device
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.packing import Packed
from numpyro_popmodels.engine.runtime.programs import Call
from numpyro_popmodels.engine.runtime.streaming import BATCHES_HELD, stream


def doubled(_, x):
    return {"twice": 2 * x, "is_wanted": x % 3 == 0, "held": {"square": x**2}}


def negated(_, x):
    return -x


def task(number):
    """Asks for nothing, then for two programs at once, and then doubles its number up to three times more."""
    yield []
    first, negative, nothing = yield [
        Call(doubled, None, (np.asarray(number),)),
        Call(negated, None, (np.asarray(number),)),
        Call(negated, "never run", (np.asarray(number),), wanted=False),
    ]
    assert (negative, nothing) == (-number, None)
    assert number % 3 or first["held"].fetch()["square"] == number**2
    value = first["twice"]
    for _ in range(number % 4):
        value = (yield [Call(doubled, None, (value,), lot="again")])[0]["twice"]
    return number, int(value), os.getpid()


def expected(count):
    return [(number, number << 1 + number % 4) for number in range(count)]


class Watched(Driver):
    def __init__(self, **options):
        super().__init__(threads=1, **options)
        self.sizes = []

    def run_stacked(self, signature, buffers):
        self.sizes.append(len(buffers[0]))
        return super().run_stacked(signature, buffers)


def test_each_task_gets_its_own_results_batches_are_mostly_full_and_few_tasks_are_under_way():
    started, found = [], []
    with Watched(batch=8) as driver:
        for result in stream(driver, task, (started.append(number) or number for number in range(200))):
            found.append(result[:2])
            assert len(started) - len(found) <= (BATCHES_HELD + 1) * 8
    assert sorted(found) == expected(200)
    assert sum(driver.sizes) == 200 * 3.5 and max(driver.sizes) == 8 and np.mean(driver.sizes) > 7


def test_a_gpu_leaves_its_last_few_calls_to_the_cores():
    with Watched(batch=64, device=Device(True)) as driver:
        assert sorted(each[:2] for each in stream(driver, task, range(13))) == expected(13)
    assert driver.sizes == [13, 13, 9, 6]


def running_out(monkeypatch, room):
    real = programs.program

    def refuse(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")

    monkeypatch.setattr(programs, "ready", lambda *_: None)
    monkeypatch.setattr(programs, "program", lambda *key: refuse if key[1] > room else real(*key))


def test_a_device_that_runs_out_of_memory_halves_its_batch_and_goes_on(monkeypatch):
    running_out(monkeypatch, 9)
    with Driver(batch=31, device=Device(spare=800)) as driver:
        assert sorted(each[:2] for each in stream(driver, task, range(70))) == expected(70)
    assert (driver.batch, driver.device.spare) == (8, 200)


def test_a_device_with_no_room_for_one_call_says_what_to_do(monkeypatch):
    running_out(monkeypatch, 0)
    with Driver(batch=4) as driver, pytest.raises(pop.InputError, match=r"out of memory.*--device cpu"):
        list(stream(driver, task, range(5)))


def test_helpers_share_the_tasks_among_their_processes():
    with Driver(batch=8) as driver:
        found = sorted(stream(driver, task, range(40), helpers=2))
    assert [each[:2] for each in found] == expected(40)
    processes = {each[2] for each in found}
    assert len(processes) == 2 and os.getpid() not in processes


def failing(how):
    print("What a task prints spoils no answer.", flush=True)
    yield [Call(negated, None, (np.asarray(1),))]
    raise pop.InputError("The design is wrong.") if how == "refuses" else sys.exit()


@pytest.mark.further
@pytest.mark.parametrize(("how", "words"), [("refuses", "The design is wrong"), ("dies", "has died.*resume")])
def test_a_helpers_refusal_or_death_reaches_the_user(how, words):
    with Driver(batch=8) as driver, pytest.raises(pop.InputError, match=words):
        list(stream(driver, failing, [how], helpers=1))


def total(_, shared, x):
    return shared.sum() + x


def test_a_large_argument_that_calls_share_keeps_its_precision_in_full_batches_and_in_the_last():
    shared = Packed(np.full(30_000, 1 + 2.0**-30))
    with Driver(batch=2) as driver:
        found = driver.execute([Call(total, None, (shared, np.asarray(1.0 * number))) for number in range(3)])
    assert found == [30_000 * (1 + 2.0**-30) + number for number in range(3)]
