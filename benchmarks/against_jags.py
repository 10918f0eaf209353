"""The least bulk ESS per second against JAGS, on the same model, priors and cores, warm-up counted."""

import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import numpyro_popmodels as pop
from numpyro_popmodels.engine.driver import cores

from .measures import Row, Unavailable, bulk_ess, public

FOLDER = Path(__file__).parent / "jags"
CHAINS = 4

JABBA_BASE_CASE = {
    "shape": 0.188,
    "K": "LogNormal(12.20607, 0.833)",
    "r": "LogNormal(-0.8675, 0.37)",
    "psi": "LogNormal(0, 0.246)",
    "q": "LogUniform(1e-20, 1e10)",
    "sigma_process^2": "InverseGamma(4, 0.01)",
    "sigma_obs^2": "InverseGamma(0.001, 0.001)",
}


def _as_r(values: Mapping[str, Any]) -> str:
    items = (f"{name} = c({', '.join(map(repr, np.ravel(value).tolist()))})" for name, value in values.items())
    return f"list({', '.join(items)})"


def run_jags(
    model: str, data: Mapping[str, Any], starts: Mapping[str, Any], draws: int, thin: int
) -> tuple[np.ndarray, float]:
    """Run four chains, shared among the cores. Returns the node `main`, (chain, draw, element), and the seconds."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(rjags)"], capture_output=True).returncode
    ):
        raise Unavailable("needs JAGS and rjags (Debian: jags r-cran-rjags)")
    shares = np.array_split(np.arange(1, CHAINS + 1), min(cores(), CHAINS))
    with tempfile.TemporaryDirectory() as scratch:
        running = []
        for number, seeds in enumerate(shares):
            job = Path(scratch, f"{number}.R")
            settings = {"seeds": seeds, "draws": draws, "thin": thin}
            job.write_text(f"data <- {_as_r(data)}\nstarts <- {_as_r(starts)}\nsettings <- {_as_r(settings)}\n")
            command = ["Rscript", FOLDER / "run.R", FOLDER / f"{model}.bug", job, job.with_suffix(".bin")]
            running.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        seconds = max(float(process.communicate()[0].split()[-1]) for process in running)
        values = np.concatenate([np.fromfile(Path(scratch, f"{number}.bin")) for number in range(len(shares))])
    return values.reshape(CHAINS, draws, -1), seconds


def _compare(
    name: str, rows: list[str], peer: tuple[np.ndarray, float], least: float, *model: Any, **options: Any
) -> Iterator[Row]:
    fits = [pop.fit(*model, seed=seed, quiet=True, **options) for seed in range(6)][1:]
    columns = [{row: fit._result.columns(row)[row] for row in rows} for fit in fits]
    ours = statistics.median(bulk_ess(each).min() / fit.run["sample_seconds"] for each, fit in zip(columns, fits))
    theirs = dict(zip(rows, np.moveaxis(peer[0], -1, 0)))
    rate = bulk_ess(theirs).min() / peer[1]
    yield Row(f"{name}: least ESS per second over JAGS's", f"{ours:,.0f}, {rate:,.1f}", ours / rate, least=least)
    sides = [{row: np.log(draws) for row, draws in each.items()} for each in (columns[0], theirs)]
    means, variances = (
        np.array([[measure(draws) for draws in side.values()] for side in sides]) for measure in (np.mean, np.var)
    )
    gaps = np.abs(means[0] - means[1]) / np.sqrt((variances / [bulk_ess(side) for side in sides]).sum(0))
    figures = f"{rows[gaps.argmax()]}; JAGS's least ESS {bulk_ess(theirs).min():,.0f}"
    yield Row(f"{name}: largest gap between log means, in Monte Carlo errors", figures, gaps.max(), most=4)


def nicolette() -> Iterator[Row]:
    """The series BH-GG under its published priors."""
    data = pop.example("nicolette_series")
    logs = np.log(data.counts)
    peer = run_jags("beverton_holt", {"y": logs, "years": len(logs)}, {"K": 100, "n": logs}, 10_000, 3)
    rows = ["K", "lambda", "sigma_process", "sigma_obs"]
    yield from _compare("BH-GG", rows, peer, 30, "state-space", data, curve="beverton-holt", preset="nicolette2008")


def _stock(
    data: Any, added: float, start: float, priors: dict[str, Any], draws: int, thin: int
) -> tuple[np.ndarray, float]:
    index, year = np.nonzero(np.isfinite(data.indices))
    known = {"catch": data.catch, "years": len(data.years), "indices": len(data.names), "values": len(year)}
    known |= {
        "index": index + 1,
        "year": year + 1,
        "y": np.log(data.indices[index, year]),
        "known": data.se[index, year] ** 2 + added**2,
    }
    starts = {
        "K": start,
        "r": 0.35,
        "P": np.full(len(data.years), 0.7),
        "log_q": np.log(np.nanmean(data.indices, 1) / start / 0.7),
    }
    starts |= {"process": 200, "observation": np.full(len(data.names), 50)}
    return run_jags("surplus_production", known | priors, starts, draws, thin)


def albacore() -> Iterator[Row]:
    """Meyer and Millar's model."""
    data = pop.read_fishery(public("albacore.csv"))
    priors = {"shape": 1, "K_prior": [5.042905, 0.5157], "r_prior": [-1.38, 0.51], "psi_spread": 0}
    priors |= {"process_prior": [3.785518, 0.010223], "observation_prior": [1.708603, 0.008613854]}
    rows = ["K", "r", "q[CPUE]", "sigma_process", "sigma_obs[CPUE]", "B_K[1989]"]
    yield from _compare(
        "albacore",
        rows,
        _stock(data, 0, 270, priors, 10_000, 6),
        30,
        "surplus-production",
        data,
        preset="meyer-millar1999",
    )


def swordfish() -> Iterator[Row]:
    """JABBA's base case, with a flat prior on each log q in both."""
    files = {"index": public("swordfish_cpue.csv"), "se": public("swordfish_se.csv")}
    used = ["BRA_LL2", "SPA_LL1", "SPA_LL2", "JPN_LL1", "JPN_LL2", "URU_LL", "SA_LL"]
    data = pop.read_fishery(public("swordfish_catch.csv"), use=used, **files)
    priors = {"shape": 0.188, "K_prior": [12.20607, 0.833], "r_prior": [-0.8675, 0.37], "psi_spread": 0.246}
    priors |= {"process_prior": [4, 0.01], "observation_prior": [0.001, 0.001]}
    rows = ["K", "r", "q[BRA_LL2]", "sigma_process", "sigma_obs[BRA_LL2]", "B_K[2015]"]
    options = {"curve": "pella-tomlinson", "added_error": 0.2, "priors": JABBA_BASE_CASE}
    yield from _compare(
        "swordfish", rows, _stock(data, 0.2, 150_000, priors, 5_000, 5), 10, "surplus-production", data, **options
    )
