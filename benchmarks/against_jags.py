"""The least bulk ESS per second against JAGS, on the same model, priors and cores, warm-up counted."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from numpyro_popmodels.engine.runtime.driver import cores

from .cases import ALBACORE, BEVERTON_HOLT, CHAINS, DIPPER, HARVESTMEN, SWORDFISH
from .measures import Row, Sampled, Unavailable

FOLDER = Path(__file__).parent / "jags"

Runner = Callable[[int], Sampled]


def _as_r(values: Mapping[str, Any]) -> str:
    def array(value: Any) -> str:
        items = f"c({', '.join(map(repr, np.ravel(value).tolist()))})".replace("nan", "NA")
        return f"matrix({items}, {len(value)}, byrow = TRUE)" if np.ndim(value) == 2 else items

    return f"list({', '.join(f'{name} = {array(value)}' for name, value in values.items())})"


def run_jags(
    model: str, data: Mapping[str, Any], starts: Mapping[str, Any], draws: int, thin: int, number: int
) -> Sampled:
    """A run of four chains, shared among the cores, which return the node `main`."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(rjags)"], capture_output=True).returncode
    ):
        raise Unavailable("needs JAGS and rjags (Debian: jags r-cran-rjags)")
    shares = np.array_split(1 + CHAINS * number + np.arange(CHAINS), min(cores(), CHAINS))
    with tempfile.TemporaryDirectory() as scratch:
        jobs, running = [Path(scratch, f"{seeds[0]}.R") for seeds in shares], []
        for job, seeds in zip(jobs, shares):
            settings = {"seeds": seeds, "draws": draws, "thin": thin}
            job.write_text(f"data <- {_as_r(data)}\nstarts <- {_as_r(starts)}\nsettings <- {_as_r(settings)}\n")
            command = ["Rscript", FOLDER / "run.R", FOLDER / f"{model}.bug", job, job.with_suffix(".bin")]
            running.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        seconds = max(float(process.communicate()[0].split()[-1]) for process in running)
        values = np.concatenate([np.fromfile(job.with_suffix(".bin")) for job in jobs])
    return Sampled(values.reshape(CHAINS, draws, -1), seconds)


def _stock(data: Any, added: float, start: float, priors: dict[str, Any], draws: int, thin: int) -> Runner:
    index, year = np.nonzero(np.isfinite(data.indices))
    known = {"catch": data.catch, "years": len(data.years), "indices": len(data.names), "values": len(year)}
    known |= {
        "index": index + 1,
        "year": year + 1,
        "y": np.log(data.indices[index, year]),
        "known": np.nan_to_num(data.se[index, year]) ** 2 + added**2,
    }
    starts = {
        "K": start,
        "r": 0.35,
        "P": np.full(len(data.years), 0.7),
        "log_q": np.log(np.nanmean(data.indices, 1) / start / 0.7),
    }
    starts |= {"process": 200, "observation": np.full(len(data.names), 50)}
    return partial(run_jags, "surplus_production", known | priors, starts, draws, thin)


def albacore() -> Runner:
    """Meyer and Millar's model."""
    priors = {"shape": 1, "K_prior": [5.042905, 0.5157], "r_prior": [-1.38, 0.51], "psi_spread": 0}
    priors |= {"process_prior": [3.785518, 0.010223], "observation_prior": [1.708603, 0.008613854]}
    return _stock(ALBACORE.data, 0, 270, priors, 5_000, 6)


def paths() -> Iterator[Row]:
    """Nicolette's BH-GG, albacore, and swordfish as JABBA's base case with a flat prior on each log q."""
    logs = np.log(BEVERTON_HOLT.data.counts)
    counts = partial(run_jags, "beverton_holt", {"y": logs, "years": len(logs)}, {"K": 100, "n": logs}, 5_000, 3)
    priors = {"shape": 0.188, "K_prior": [12.20607, 0.833], "r_prior": [-0.8675, 0.37], "psi_spread": 0.246}
    priors |= {"process_prior": [4, 0.01], "observation_prior": [0.001, 0.001]}
    pairs = [
        BEVERTON_HOLT.race("JAGS", {"": counts}, 50),
        ALBACORE.race("JAGS", {"": albacore()}, 50),
        SWORDFISH.race("JAGS", {"": _stock(SWORDFISH.data, 0.2, 150_000, priors, 3_000, 4)}, 50),
    ]
    yield from (row for pair in pairs for row in pair)
    yield Row("the best of these over JAGS", "", max(speed.ratio for speed, _ in pairs), least=100)


def augmented() -> Iterator[Row]:
    """Jolly-Seber with as few added rows as the posterior of N allows. JAGS gets one run of capped length."""
    for case, rows, draws in ((DIPPER, 400, 2_500), (HARVESTMEN, 1_100, 3_000)):
        seen = np.repeat(case.data.histories, case.data.counts, 0)
        added = np.zeros((rows - len(seen), seen.shape[1]))
        known = {"y": np.concatenate([seen, added]), "rows": rows, "occasions": seen.shape[1]}
        # Each animal starts alive from its first capture to its last, and each added one on a single occasion.
        single = np.eye(seen.shape[1])[np.arange(len(added)) % seen.shape[1]]
        between = (seen.cumsum(1) > 0) & (seen[:, ::-1].cumsum(1)[:, ::-1] > 0)
        real = np.arange(rows) < (rows + len(seen)) / 2
        starts = {"alive": np.concatenate([between, single]), "real": 1.0 * real}
        yield from case.race(
            "JAGS", {f"{draws:,} iterations": partial(run_jags, "jolly_seber", known, starts, draws, 1)}, 1000, rounds=1
        )
