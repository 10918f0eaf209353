"""What the benchmarks measure, and how they report it."""

import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.inference.chains import Chains
from numpyro_popmodels.engine.inference.density import bound_posterior
from numpyro_popmodels.engine.results.mixing import mixing
from numpyro_popmodels.engine.runtime import programs
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.spec.settings import Settings

PUBLIC = Path(os.environ.get("POPMODELS_PUBLIC_DATA", Path(__file__).parents[2] / "shared" / "data" / "public"))
BUILDS = Path(platformdirs.user_cache_dir("numpyro_popmodels_benchmarks"))


class Unavailable(Exception):
    """A peer or a data set is not on this machine."""


@dataclass(frozen=True)
class Row:
    """One ratio, with the figures it came from and its target."""

    measure: str
    figures: str
    ratio: float
    least: float = 0.0
    most: float = math.inf

    @property
    def met(self) -> bool:
        return self.least <= self.ratio <= self.most

    def __str__(self) -> str:
        target = " and ".join([f"≥ {self.least:g}"] * (self.least > 0) + [f"≤ {self.most:g}"] * (self.most < math.inf))
        verdict = ("yes" if self.met else "**no**") * bool(target)
        ratio = f"{self.ratio:,.{0 if self.ratio >= 20 else 2}f}"
        return f"| {self.measure} | {self.figures} | {ratio} | {target} | {verdict} |"


def public(name: str) -> Path:
    """The path of a third-party data file."""
    if not (PUBLIC / name).exists():
        raise Unavailable(f"{name} is not bundled; set POPMODELS_PUBLIC_DATA to its folder")
    return PUBLIC / name


def kept(name: str, source: str) -> Path:
    """A peer's program as a file in `BUILDS`, rewritten only if it has changed, so that its build is reused."""
    path = BUILDS / name
    if not path.exists() or path.read_text() != source:
        BUILDS.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    return path


def repeat_seconds(run: Callable[[int], Any], repeats: int = 5) -> float:
    """The median time of `run(seed)`, after a first call that may compile."""
    times = []
    for seed in range(repeats + 1):
        began = time.perf_counter()
        run(seed)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def fit_seconds(model: str, data: Any, **options: Any) -> float:
    """The median time of a whole repeat fit: set-up, warm-up, draws, derived quantities and the verdict."""
    return repeat_seconds(
        lambda seed: pop.fit(model, data(seed) if callable(data) else data, seed=seed, quiet=True, **options)
    )


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """The bulk ESS of each column of (chain, draw, column): one estimator for the package and its peers."""
    return mixing(draws)[0]


@dataclass(frozen=True, eq=False)
class Sampled:
    """A run's draws of the main quantities, (chain, draw, column), and its seconds of warm-up and sampling."""

    draws: np.ndarray
    seconds: float

    @property
    def rate(self) -> float:
        """The least ESS per second; none if a quantity never moved."""
        return float(np.nan_to_num(bulk_ess(self.draws)).min()) / self.seconds


def rscript(library: str) -> str:
    """The Rscript on the path, if it has a library."""
    found = shutil.which("Rscript")
    if not found or subprocess.run([found, "-e", f"library({library})"], capture_output=True).returncode:
        raise Unavailable(f"needs R with {library}; docs/benchmarks.md says how to install it")
    return found


def as_r(values: Mapping[str, Any]) -> str:
    """Write numbers, vectors and matrices as a list of R's."""

    def array(value: Any) -> str:
        items = f"c({', '.join(map(repr, np.ravel(value).tolist()))})".replace("nan", "NA")
        return f"matrix({items}, {len(value)}, byrow = TRUE)" if np.ndim(value) == 2 else items

    return f"list({', '.join(f'{name} = {array(value)}' for name, value in values.items())})"


def process(command: list[str], environment: Mapping[str, str] | None = None) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak resident memory in MB."""
    # A child's peak starts from its parent's, so a small process stands between.
    launcher = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    done = subprocess.run([sys.executable, "-c", launcher, *command], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak


def gradient_cost(model: str, data: Any, **options: Any) -> tuple[Callable[[], float], int]:
    """A timer of one warmed-up chain, in seconds per leapfrog step, and the bytes of the sampler's program and data."""
    record = models._RECORDS[model]
    binding = record.binding(*record.settle(data, options), None, padded=True)
    chains = Chains(
        bound_posterior(record, binding),
        binding.setup.parameterisations[0],
        Settings.checked(chains=1),
        np.random.default_rng(0),
        lambda _: None,
    )
    (call,) = chains._advance(chains.state.positions, np.zeros((1, 5)), 0, 0.0)
    with Driver(threads=1) as driver:
        driver.run(chains.start())
        driver.run(chains.warm_up(150, 0.8))

    def timer() -> float:
        with Driver(threads=1) as driver:
            before, began = chains.gradients, time.perf_counter()
            driver.run(chains.run(250))
            return (time.perf_counter() - began) / (chains.gradients - before)

    memory = programs.program(call.flat[1]).memory_analysis()
    arguments = sum(buffer.nbytes for each in call.flat[0] for buffer in each.buffers)
    return timer, arguments + memory.temp_size_in_bytes + memory.output_size_in_bytes


class WholeFit(NamedTuple):
    """The seconds of a fit with its checks, compiling apart, and its process's peak memory in GB."""

    data: str
    converged: bool
    seconds: float
    memory: float

    def memory_row(self, name: str, most: float = 2) -> Row:
        figures = f"{self.data}; {self.seconds:.0f} s; {'converged' if self.converged else 'not converged'}"
        return Row(f"{name}: peak memory in GB", figures, self.memory, most=most if self.converged else 0)


_WHOLE_FIT = """
import json, resource, sys, time
import numpyro_popmodels as pop
data, _ = pop.simulate(sys.argv[1], **json.loads(sys.argv[2]))
began = time.perf_counter()
fit = pop.fit(sys.argv[1], data, quiet=True, **json.loads(sys.argv[3]))
seconds = time.perf_counter() - began - fit.run["compile_seconds"]
fit.summary()
print(json.dumps([data._outline(), fit.converged, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))
"""


def whole_fit(model: str, options: Mapping[str, Any] | None = None, /, **settings: Any) -> WholeFit:
    """Simulate with some settings, and fit with any options, in a new process."""
    command = [sys.executable, "-W", "ignore", "-c", _WHOLE_FIT, model, json.dumps(settings), json.dumps(options or {})]
    return WholeFit(*json.loads(subprocess.check_output(command)))
