"""Run a study's replicates: in threads, in batches on a GPU, or on a Dask cluster."""

import itertools
import math
import re
from collections.abc import Iterator
from concurrent import futures
from functools import partial
from typing import Any

from .._errors import InputError, how_many, quoted
from ..engine.runtime import devices, memory
from ..engine.runtime.driver import Driver
from ..engine.runtime.progress import showing
from ..engine.spec.options import Option, number, several
from .batches import in_batches, suits_a_gpu
from .cluster import connected
from .designs import Plan
from .pool import first_finished, in_turn
from .replicate import replicate
from .store import Folder, Key

_MOST_FOR_A_CARD = 32_768  # replicates in one task of a Dask worker, whose results are saved only when it ends
# Bytes for each replicate of the study, to find it in its files; and for each of the scenario being summarised.
_TO_INDEX, _TO_SUMMARISE = 400, 4000


def select(plan: Plan, scenarios: object, shard: str | None) -> list[Key]:
    """The (scenario, replicate) pairs to run. A shard takes every n-th, so that all are of like cost."""
    numbers = Option("scenario", "", several(number(1, len(plan.scenarios), whole=True))).check(scenarios)
    parts = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", "1/1" if shard is None else str(shard))
    if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
        raise InputError(f"shard cannot be {quoted(shard)}. Give i/n, with i from 1 to n, as in 2/10.")
    chosen = sorted(set(numbers or range(1, len(plan.scenarios) + 1)))
    memory.require_room(
        plan.replicates * (len(chosen) * _TO_INDEX + _TO_SUMMARISE) / int(parts[2]),
        f"{plan.replicates:,} replicates of {how_many(len(chosen), 'scenario')}",
        "Use fewer --replicates: 2,000 measure a coverage of 95% to within one point.",
    )
    pairs = itertools.product(chosen, range(1, plan.replicates + 1))
    return list(itertools.islice(pairs, int(parts[1]) - 1, None, int(parts[2])))


def run(
    plan: Plan,
    wanted: list[Key],
    folder: Folder,
    *,
    scheduler: str | None = None,
    quiet: bool = True,
    threads: int | None = None,
    batch: int | None = None,
) -> None:
    """Run and save the wanted replicates that the folder lacks. `threads` and `batch` override what is chosen."""
    done = folder.index()
    waiting = [key for key in wanted if key not in done]
    if not waiting:
        return
    with showing("compiling", quiet) as progress, folder.appending() as save:
        progress.stage("fitting the replicates", len(waiting))
        for record in _on_cluster(plan, waiting, scheduler) if scheduler else _here(plan, waiting, threads, batch):
            save(record)
            progress.tick(1)
        progress.stage("summarising")


def run_one(plan: Plan, key: Key) -> dict[str, Any]:
    """Run a replicate in the calling thread."""
    with Driver(threads=1) as driver:
        return driver.run(replicate(plan, *key))


def _by_scenario(keys: list[Key]) -> list[list[Key]]:
    return [list(own) for _, own in itertools.groupby(keys, key=lambda key: key[0])]


def _here(plan: Plan, keys: list[Key], threads: int | None, batch: int | None) -> Iterator[dict[str, Any]]:
    on_cores = []
    for group in _by_scenario(keys):
        device = devices.chosen(partial(suits_a_gpu, plan, group))
        if batch or device.is_gpu:
            yield from in_batches(plan, group, device, batch)
        else:
            on_cores += group
    threads = threads or devices.cores()
    with futures.ThreadPoolExecutor(threads) as pool:
        yield from in_turn(lambda key: pool.submit(run_one, plan, key), first_finished, on_cores, 2 * threads)


def run_some(plan: Plan, keys: list[Key], is_for_a_gpu: bool) -> list[dict[str, Any]]:
    """Run replicates of one scenario as a task of a Dask worker: in batches on its GPU, or else in turn."""
    device = devices.chosen(lambda: is_for_a_gpu)
    return list(in_batches(plan, keys, device)) if device.is_gpu else [run_one(plan, key) for key in keys]


def _on_cluster(plan: Plan, keys: list[Key], scheduler: str) -> Iterator[dict[str, Any]]:
    """Share replicates among workers. The plan travels with each task, so none is lost with a worker."""
    with connected(scheduler) as cluster:
        cards = [] if devices.asked() == "cpu" else cluster.workers_with_gpus()
        if devices.asked() == "gpu" and not cards:
            raise InputError(
                f"--device gpu was asked for, but no worker of the Dask scheduler at {scheduler} has found a GPU. "
                "Start one worker for each card, with JAX's CUDA plugin installed; or drop --device."
            )

        def submit(task: tuple[list[Key], bool]) -> futures.Future[Any]:
            return cluster.submit(run_some, plan, *task, preferring=cards if task[1] else ())

        for_cards, for_cores, threads = list[Key](), list[Key](), cluster.threads()
        for group in _by_scenario(keys):
            suits = cards and (devices.asked() == "gpu" or suits_a_gpu(plan, group, threads))
            (for_cards if suits else for_cores).extend(group)
        shares = [(share, True) for share in _shares(for_cards, len(cards))] if for_cards else []
        tasks = itertools.chain(shares, (([key], False) for key in for_cores))
        for records in in_turn(submit, cluster.wait, tasks, max(4 * threads, 256)):
            yield from records


def _shares(keys: list[Key], cards: int) -> Iterator[list[Key]]:
    """Cut replicates into tasks for so many GPUs: each of one scenario, and as large as leaves work for every card."""
    most = min(math.ceil(len(keys) / cards), _MOST_FOR_A_CARD)
    for group in _by_scenario(keys):
        parts = math.ceil(len(group) / most)
        yield from (group[part::parts] for part in range(parts))
