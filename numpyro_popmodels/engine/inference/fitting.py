"""A whole fit, from a job to its result."""

import functools
import itertools
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._version import __version__
from ..diagnostics.checks import checked
from ..diagnostics.convergence import e_bfmi, exploration_warnings, saturated_draws
from ..lazy import jax
from ..record import Job, Model
from ..results.result import Result
from ..runtime import devices
from ..runtime.batching import working_bytes
from ..runtime.driver import Driver, Task
from ..runtime.packing import unpack
from ..runtime.programs import TRACING
from ..runtime.progress import Progress, current, showing
from ..spec.choices import Priors
from ..spec.data import Data, fingerprint
from ..spec.parameters import Axis
from ..spec.priors import FIXED
from ..spec.settings import Settings
from .attempts import Sampling
from .density import DRAWS_VERIFIED, bound_posterior
from .parts import add_parts, axes_of, checks_with
from .sampler import sample
from .user_models import own_model

# A GPU spends some tenths of a millisecond on launching the kernels of a leapfrog, in which time a core works through
# a few megabytes. This leaves a margin, since that time is an estimate.
_BYTES_FOR_A_GPU = 50_000_000


def run(job: Job, quiet: bool) -> Result:
    """Fit one of the package's models, on the device that was asked for or else on the one that suits its size."""
    with devices.settled(lambda: _gradient_bytes(job) >= _BYTES_FOR_A_GPU):
        return _timed(partial(fit, job), job.settings, quiet)


def run_own(
    model: Callable[..., object],
    data: object,
    options: Mapping[str, object],
    priors: Priors | None,
    settings: Settings,
    quiet: bool,
) -> Result:
    """Fit a user's own model. Unless a device was asked for, the size of its data chooses one."""

    def is_large() -> bool:
        return sum(8 * getattr(leaf, "size", 1) for leaf in jax.tree.leaves((data, options))) >= _BYTES_FOR_A_GPU

    with devices.settled(is_large):
        return _timed(partial(fit_own, model, data, options, priors, settings), settings, quiet)


def _gradient_bytes(job: Job) -> int:
    """About how much memory one gradient of a job's density works on. A classical formula takes none."""
    if job.method not in ("nuts", "mle") or not any(site.active.any() for site in job.binding.sites):
        return 0
    posterior = bound_posterior(job.record, job.binding)
    function, packed = posterior.density(posterior.parameterisations[0]).potential
    position = np.zeros(sum(site.active.size for site in posterior.sites))
    with TRACING, jax.enable_x64(True):
        return working_bytes(
            lambda buffers, at: function(unpack(packed.packing, buffers), at), packed.buffers, position
        )


def run_apart(jobs: Sequence[Job], batch: int | None = None, threads: int = 1) -> list[Result | Exception]:
    """Fit jobs in so many threads, or stacked if there is a batch size. A failure is returned, and stops no other."""

    def guarded(job: Job) -> Task[Result | Exception]:
        try:
            return (yield from fit(job, Progress()))
        except (ValueError, ArithmeticError, LookupError, RuntimeError) as error:
            return error

    if not jobs:
        return []
    with Driver(batch=batch and batch * jobs[0].settings.chains, threads=threads) as driver:
        began = time.perf_counter()
        found = driver.run_together(list(map(guarded, jobs)))
        seconds = time.perf_counter() - began
    for result in found:
        if isinstance(result, Result):
            _stamp(result, seconds / len(jobs), driver.compile_seconds / len(jobs))
    return found


def failure_words(error: Exception) -> str:
    """The cause of a failure that `run_apart` returned, for a user."""
    return str(error) if isinstance(error, InputError) else f"The fit failed: {error!r}."


def refit(record: Model, result: Result, requests: Sequence[tuple[Data, dict[str, Any], Priors]]) -> list[Result]:
    """Fit each (data, options, priors) with the sampler settings of an earlier fit, side by side.

    After a fit by maximum likelihood they are by that too, and after any other by NUTS.
    """
    settings, method = Settings.of_run(result.run), "mle" if result.method == "mle" else "nuts"
    jobs = [
        Job(record, *each, record.binding(*each, padded=True, method=method), settings, method) for each in requests
    ]
    progress = current()

    def counted(job: Job) -> Task[Result]:
        found = yield from fit(job, Progress(), checks=False)
        progress.tick(1)
        return found

    progress.stage("refitting", len(jobs))
    with Driver(settings.chains * len(jobs)) as driver:
        return driver.run_together(list(map(counted, jobs)))


def _timed(task: Callable[[Progress], Task[Result]], settings: Settings, quiet: bool) -> Result:
    with Driver(settings.chains) as driver, showing("compiling", quiet) as progress:
        began = time.perf_counter()
        result = driver.run(task(progress))
        _stamp(result, time.perf_counter() - began, driver.compile_seconds)
    return result


def _stamp(result: Result, seconds: float, compiling: float) -> None:
    """Note a fit's timings, its device and the versions."""
    compiling += result.run.pop("compile_seconds", 0.0)
    sampling = seconds - compiling - result.run.pop("review_seconds", 0.0)
    result.run |= {"compile_seconds": compiling, "sample_seconds": sampling}
    result.run |= {"device": devices.chosen().listed()[0].platform, "versions": dict(_versions())}


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpyro", "numpy")}
    return {"numpyro_popmodels": __version__, "python": platform.python_version(), **libraries}


def fit(job: Job, progress: Progress, checks: bool = True) -> Task[Result]:
    """Estimate by the job's method, then review and check the result."""
    for refinement in itertools.count(1):
        if job.method == "nuts":
            posterior = bound_posterior(job.record, job.binding)
            sampling = yield from sample(posterior, job.settings, job.settings.seed, progress)
            result = _result(job.record.name, job.data, job.options, sampling, job.binding.axes, job.settings)
            result.priors = job.binding.in_force
        else:
            progress.stage("finding the estimates")
            result = _classical(job)
        progress.stage("checking the fit")
        too_coarse = job.binding.setup.too_coarse
        if too_coarse is None or not too_coarse(partial(result.some, most=DRAWS_VERIFIED)):
            break
        job = job.refined(refinement)
    if refinement > 1:
        result.run["refinement"] = refinement - 1
    result.given = job.given
    result.sampled = job.binding.free
    began = time.perf_counter()
    result.run["warnings"] += [*job.data.warnings, *job.binding.warnings, *job.record.review(result)]
    if checks:
        result = checked(result, job.record.checks, partial(job.record.can_follow, result))
    result.run["review_seconds"] = time.perf_counter() - began
    return result


def _classical(job: Job) -> Result:
    found = job.record.methods[job.method](job)
    facts = {
        "converged": not found.failures,
        "divergences": 0,
        "warnings": [*found.failures, *found.warnings],
        "convergence_failures": found.failures,
        "seed": job.settings.seed,
    }
    fixed = {key: prior for key, prior in job.binding.in_force.items() if prior.family == FIXED}
    result = Result(job.record.name, job.method, job.data, job.options, {}, fixed, found.axes, facts | found.facts)
    result.draws, result.estimates, result.tables = found.draws, found.values, found.tables
    result.directions = found.directions
    return result


def fit_own(
    model: Callable[..., object],
    data: object,
    options: Mapping[str, object],
    priors: Priors | None,
    settings: Settings,
    progress: Progress,
    pointwise: bool = True,
) -> Task[Result]:
    """Fit a user's own NumPyro model by NUTS, and with `pointwise` score, replicate and check each observation."""
    own = yield from own_model(model, data, options, priors, settings, pointwise)
    sampling = yield from sample(own.posterior, settings, settings.seed, progress)
    progress.stage("checking the fit")
    attempt = sampling.kept
    axes = {
        name: tuple(Axis.of(f"{name}_dim_{i}", range(size)) for i, size in enumerate(draws.shape[2:]))
        for name, draws in attempt.values.items()
    } | axes_of(own.parts)
    name = getattr(getattr(model, "func", model), "__name__", "model")
    result = _result(f"own:{name}", data, dict(options), sampling, axes, settings)
    result.given, result.priors = dict(own.priors), dict(own.priors)
    result.sampled = dict(own.posterior.judged)
    result.likelihoods, result.replicates, result.observed = attempt.likelihoods, attempt.replicates, own.observed
    result.run["warnings"] += own.warnings
    result.run["observations"] = fingerprint(*own.observed.values())
    if own.unscored:
        result.run["unscored"] = own.unscored
    if own.unscored_sites:
        result.run["unscored_sites"] = own.unscored_sites
    add_parts(result, own.parts)
    return checked(result, checks_with(own.parts)) if pointwise else result


def _result(
    name: str,
    data: object,
    options: dict[str, Any],
    sampling: Sampling,
    axes: dict[str, tuple[Axis, ...]],
    settings: Settings,
) -> Result:
    attempt, verdict = sampling.kept, sampling.kept.verdict
    failures = sampling.failures(axes)
    run = {
        "converged": sampling.converged,
        "divergences": verdict.divergences,
        "warnings": [*failures, *sampling.cautions(), *exploration_warnings(attempt.stats, settings.max_tree_depth)],
        "convergence_failures": failures,
        **asdict(settings),
        "total_draws": verdict.draws,
        "least_ess": verdict.least_ess,
        "worst_r_hat": verdict.r_hat,
        "efficiency": float(np.clip(verdict.measures[0].mean() / verdict.draws, 0.01, 2)),
        "saturated_draws": saturated_draws(attempt.stats, settings.max_tree_depth),
        "least_e_bfmi": float(e_bfmi(attempt.stats).min()),
        **sampling.facts(),
    }
    return Result(name, "nuts", data, options, {}, {}, axes, run, attempt.values, attempt.stats)
