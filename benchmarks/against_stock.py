"""Against NumPyro's stock `MCMC`, on the package's plain functions, in the same precision and for as long."""

import contextlib
import io
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.modelling.bound import BoundModel
from numpyro_popmodels.engine.runtime.devices import cores

from .cases import CHAINS, DRAWS, WARMUP, Case
from .measures import Row, Sampled, fit_seconds, repeat_seconds

_SLOW = ("spatial-capture", "site-counts")  # to keep the run short, each core gets only one chain
TUNED: dict[str, dict[str, Any]] = {
    "chains in turn": {"jit_model_args": True, "chain_method": "sequential"},
    "chains vectorised": {"jit_model_args": True, "chain_method": "vectorized"},
}


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Hide the progress bars, without which stock `MCMC` compiles anew on every run."""
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        yield


def inputs(model: str, data: Any, derive: bool = True, **options: Any) -> BoundModel:
    """A data set as arrays, which stock `MCMC` can take as arguments of its program."""
    record = models._RECORDS[model]
    return BoundModel.of(record.binding(*record.settle(data, options), None, padded=False), derive)


def stock_seconds(data: Any, repeats: int, **settings: Any) -> float:
    """The time to run one `MCMC` object again. It is spared the set-up and the derived quantities."""
    with jax.enable_x64(True), silenced():
        arrays = inputs("jolly-seber", data, derive=False)
        mcmc = MCMC(NUTS(pop.models.jolly_seber), num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, **settings)

        def run(seed: int) -> None:
            mcmc.run(jax.random.key(seed), arrays)
            jax.block_until_ready(mcmc.get_samples())

        return repeat_seconds(run, repeats)


def repeat_fit() -> Iterator[Row]:
    """Four chains of 300 warm-up iterations and 1,000 draws, on the harvestmen."""
    data = pop.example("harvestmen")
    ours, plain = fit_seconds("jolly-seber", data), stock_seconds(data, 1)
    yield Row("repeat fit: stock `MCMC` as it comes over ours", f"{plain:.1f} s, {ours:.3f} s", plain / ours, least=20)
    best, how = min((stock_seconds(data, 2, **settings), name) for name, settings in TUNED.items())
    yield Row(
        f"repeat fit: stock `MCMC` at its best ({how}) over ours", f"{best:.2f} s, {ours:.3f} s", best / ours, least=5
    )


def _lowered(case: Case, dense: bool) -> Any:
    """One chain of stock `MCMC` inside one `jit`, which is faster than any of its own settings."""
    kernel = NUTS(case.record.function, dense_mass=dense)

    def chain(key: Any) -> dict[str, Any]:
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key, BoundModel.of(case.binding()))
        return mcmc.get_samples()

    with jax.enable_x64(True), silenced():
        return jax.jit(chain).lower(jax.random.key(0))


def _run(case: Case, program: Any, pool: ThreadPoolExecutor, number: int) -> Sampled:
    def chain(seed: int) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, program(jax.random.key(seed)))

    count, began = min(CHAINS, max(cores(), 2)) if case.model in _SLOW else CHAINS, time.perf_counter()
    chains = list(pool.map(chain, range(count * number, count * (number + 1))))
    seconds = time.perf_counter() - began
    return Sampled(case.columns(jax.tree.map(lambda *each: np.stack(each), *chains)), seconds)


def race(case: Case) -> tuple[Row, Row]:
    """A model against the better of a diagonal and a dense mass matrix, with chains in threads."""
    with ThreadPoolExecutor(cores()) as pool:
        building = {name: pool.submit(_lowered(case, name == "dense").compile) for name in ("diagonal", "dense")}
        forms = {name: partial(_run, case, future.result(), pool) for name, future in building.items()}
        return case.race("stock NumPyro", forms, 1.5)
