"""Whole commands in new processes: the first ever, a later one, and their peak memory."""

import json
import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from . import against_jags
from .measures import Row, process, public

_STOCK = """
import sys, jax, numpyro_popmodels as pop
from numpyro.infer import MCMC, NUTS
jax.config.update("jax_enable_x64", True)
mcmc = MCMC(NUTS(getattr(pop.models, sys.argv[1])), num_warmup=300, num_samples=1000, num_chains=4, jit_model_args=True)
mcmc.run(jax.random.key(0), pop.example(sys.argv[2]))
jax.block_until_ready(mcmc.get_samples())
"""


def _fit(cache: Path | str, *arguments: object) -> tuple[float, float]:
    command = [sys.executable, "-m", "numpyro_popmodels", "fit", *map(str, arguments), "--quiet"]
    return process(command, os.environ | {"POPMODELS_CACHE": str(cache)})


def start_up() -> Iterator[Row]:
    """Albacore with an empty cache, then its first 21 years with the cache that the first command left."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        pd.read_csv(public("albacore.csv"))[:21].to_csv(scratch / "new.csv", index=False)

        def fit(cache: str, file: Path, *flags: str) -> tuple[float, float]:
            options = ("--preset", "meyer-millar1999", "--out", scratch / "out", *flags)
            seconds = _fit(scratch / cache, "surplus-production", file, *options)[0]
            return seconds, json.loads((scratch / "out" / "run.json").read_text())["compile_seconds"]

        def one_round(number: int) -> list[float]:
            run = against_jags.albacore()(number)
            return [
                400 / run.rate + process(["Rscript", "-e", "library(rjags)"])[0],
                *fit(str(number), public("albacore.csv"), "--no-report"),
                *fit(str(number), scratch / "new.csv", "--no-report"),
                process([sys.executable, "-c", "import jax, numpyro, pandas"])[0],
                fit(str(number), scratch / "new.csv")[0],
            ]

        jags, first, compiling, later, loading, imports, reported = map(
            statistics.median, zip(*map(one_round, range(3)))
        )
    yield Row("first command on albacore over JAGS to ESS 400", f"{first:.1f} s, {jags:.1f} s", first / jags, most=1)
    figures = f"{loading:.2f} s, {compiling:.1f} s"
    yield Row("later command: its compiling over the first's", figures, loading / compiling, most=0.1)
    for label, seconds in (("later command, `--no-report`,", later), ("later command, with its report,", reported)):
        yield Row(f"{label} over the imports", f"{seconds:.2f} s, {imports:.2f} s", seconds / imports, most=2)


def memory() -> Iterator[Row]:
    """The peak resident memory of a first fit, compiling included."""
    for model, example in (("surplus-production", "simulated_fishery"), ("spatial-jolly-seber", "simulated_stream")):
        ours = _fit("off", model, f"example:{example}")[1]
        stock = process([sys.executable, "-c", _STOCK, model.replace("-", "_"), example])[1]
        yield Row(f"{model}: peak memory over stock NumPyro's", f"{ours:.0f}, {stock:.0f} MB", ours / stock, most=1.5)
