"""A repeat fit against NumPyro's stock `MCMC` on the same model, data, precision and number of iterations."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from numpyro.infer import MCMC, NUTS

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.inputs import Inputs

from .measures import Row, fit_seconds, repeat_seconds

TUNED: dict[str, dict[str, Any]] = {
    "chains in turn": {"jit_model_args": True, "chain_method": "sequential"},
    "chains vectorised": {"jit_model_args": True, "chain_method": "vectorized"},
    "vectorised, no progress bar": {"jit_model_args": True, "chain_method": "vectorized", "progress_bar": False},
}


def stock_seconds(model: str, data: Any, repeats: int, **settings: Any) -> float:
    """The time to run one `MCMC` object again. It is spared the set-up and the derived quantities."""
    record = models._RECORDS[model]
    with jax.enable_x64(True), contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        inputs = Inputs.of(record.bind(*record.settle(data, {}), None, padded=False), derive=False)
        mcmc = MCMC(NUTS(record.function.load()), num_warmup=300, num_samples=1000, num_chains=4, **settings)

        def run(seed: int) -> None:
            mcmc.run(jax.random.key(seed), inputs)
            jax.block_until_ready(mcmc.get_samples())

        return repeat_seconds(run, repeats)


def repeat_fit() -> Iterator[Row]:
    """Four chains of 300 warm-up iterations and 1,000 draws, on the harvestmen."""
    data = pop.example("harvestmen")
    ours, plain = fit_seconds("jolly-seber", data), stock_seconds("jolly-seber", data, 1)
    yield Row("repeat fit: stock `MCMC` as it comes over ours", f"{plain:.1f} s, {ours:.3f} s", plain / ours, least=20)
    best, how = min((stock_seconds("jolly-seber", data, 2, **settings), name) for name, settings in TUNED.items())
    yield Row(
        f"repeat fit: stock `MCMC` at its best ({how}) over ours", f"{best:.2f} s, {ours:.3f} s", best / ours, least=5
    )
