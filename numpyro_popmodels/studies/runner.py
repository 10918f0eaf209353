"""Run a study's replicates: in threads, in batches on an accelerator, or on a Dask cluster."""

import itertools
import re
from collections.abc import Iterator
from concurrent import futures
from typing import Any

from .._errors import InputError, quoted
from ..engine.options import Option, number, several
from ..engine.progress import Bar, Progress
from .designs import Plan
from .store import Folder, Key

_MAX_BATCH = 4096


def select(plan: Plan, scenarios: Any, shard: str | None) -> list[Key]:
    """The (scenario, replicate) pairs to run. A shard takes every n-th, so that all are of like cost."""
    numbers = Option("scenario", "", several(number(1, len(plan.scenarios), whole=True))).check(scenarios)
    parts = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", "1/1" if shard is None else str(shard))
    if not parts or not 1 <= int(parts[1]) <= int(parts[2]):
        raise InputError(f"shard cannot be {quoted(shard)}. Give i/n, with i from 1 to n, as in 2/10.")
    pairs = itertools.product(sorted(set(numbers or range(1, len(plan.scenarios) + 1))), range(1, plan.replicates + 1))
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
    progress = Progress() if quiet else Bar("fit", always=True)
    progress.stage("study", len(waiting))
    try:
        with folder.appending() as save:
            for record in _on_cluster(plan, waiting, scheduler) if scheduler else _here(plan, waiting, threads, batch):
                save(record)
                progress.tick(1)
    finally:
        progress.close()


def run_some(plan: Plan, keys: list[Key], batch: int | None = None) -> list[dict[str, Any]]:
    """Run replicates in the calling thread, together if there is a batch size."""
    from ..engine.driver import Driver
    from .replicate import replicate

    with Driver(_chains(plan), batch=batch and batch * _chains(plan), threads=1) as driver:
        return driver.run_together([replicate(plan, *key) for key in keys])


def _chains(plan: Plan) -> int:
    return max(estimator.settings.chains for scenario in plan.scenarios for estimator in scenario.estimators)


def batch_size(plan: Plan, key: Key, memory: int) -> int:
    """How many replicates fit in half of a device's memory, judged by the largest program that one of them runs."""
    from ..engine.driver import Driver
    from .replicate import replicate

    with Driver(batch=1, threads=1) as driver:
        driver.run(replicate(plan, *key))
    return max(1, min(memory // (2 * _chains(plan) * max(driver.largest_program, 1)), _MAX_BATCH))


def _here(plan: Plan, keys: list[Key], threads: int | None, batch: int | None) -> Iterator[dict[str, Any]]:
    import jax

    from ..engine.driver import cores

    if batch or jax.default_backend() != "cpu":
        memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
        for _, own in itertools.groupby(keys, key=lambda key: key[0]):
            group = list(own)
            size = batch or min(batch_size(plan, group[0], memory), plan.replicates)
            for first in range(0, len(group), size):
                yield from run_some(plan, group[first : first + size], size)
        return
    threads = threads or cores()
    with futures.ThreadPoolExecutor(threads) as pool:
        yield from _in_turn(lambda key: pool.submit(run_some, plan, [key]), futures.wait, keys, 2 * threads)


def _on_cluster(plan: Plan, keys: list[Key], scheduler: str) -> Iterator[dict[str, Any]]:
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask. Install the extra: pip install ".[dask]" in the checkout.') from None
    try:
        client = distributed.Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {quoted(scheduler)}: {error}. Start one with `dask scheduler`."
        ) from None
    with client, client.as_current():
        # Dask itself reruns the tasks of a worker that dies. The plan travels with each, so none is lost with it.
        window = max(4 * sum(client.nthreads().values()), 256)
        try:
            yield from _in_turn(
                lambda key: client.submit(run_some, plan, [key], pure=False), distributed.wait, keys, window
            )
        except (distributed.KilledWorker, futures.CancelledError) as error:
            raise InputError(
                f"The cluster lost a replicate ({quoted(error)}). Check the workers' memory, and run again to resume."
            ) from None


def _in_turn(submit: Any, wait: Any, keys: list[Key], window: int) -> Iterator[dict[str, Any]]:
    """Keep at most `window` replicates under way, so that memory does not grow with the study."""
    waiting, running = iter(keys), set[Any]()
    try:
        while running := running | set(map(submit, itertools.islice(waiting, window - len(running)))):
            finished, running = wait(running, return_when="FIRST_COMPLETED")
            for future in finished:
                yield from future.result()
    finally:
        for future in running:
            future.cancel()
