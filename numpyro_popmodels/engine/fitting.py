"""A whole fit as a task, from settled inputs to a result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .choices import read_choices
from .convergence import e_bfmi, exploration_warnings, saturated_draws
from .data import fingerprint
from .driver import Driver, Task
from .parameters import Axis
from .posteriors import bound_posterior
from .priors import FIXED
from .progress import Progress
from .record import Job, Model
from .result import Result
from .sampler import Attempt, sample
from .settings import SAMPLING, Settings


def fit_by_nuts(job: Job, progress: Progress) -> Task[Result]:
    """Fit one of the package's models by NUTS."""
    attempt = yield from sample(bound_posterior(job.record, job.binding), job.settings, job.settings.seed, progress)
    result = _result(job.record.name, job.data, job.options, attempt, job.binding.axes, job.settings)
    result.priors = job.binding.in_force
    return _completed(result, job)


def fit_by_method(job: Job, method: str) -> Task[Result]:
    """Fit by one of the model's other methods."""
    yield []  # a task like any other, with no calls of its own
    found = job.record.methods[method](job)
    run = {
        "converged": found.converged,
        "divergences": 0,
        "warnings": found.warnings,
        "seed": job.settings.seed,
        **found.facts,
    }
    result = Result(job.record.name, method, job.data, job.options, {}, {}, found.axes, run, found.draws)
    result.estimates, result.tables = found.values, found.tables
    result.priors = {key: prior for key, prior in job.binding.in_force.items() if prior.family == FIXED}
    return _completed(result, job)


def refit(record: Model, result: Result, requests: Sequence[tuple[Any, dict[str, Any], Any]]) -> list[Result]:
    """Fit each (data, options, priors) with the sampler settings of an earlier fit."""
    settings = Settings(**{option.name: result.run[option.name] for option in SAMPLING})
    jobs = [Job(record, *request, record.bind(*request, padded=True), settings) for request in requests]
    with Driver(settings.chains * len(jobs)) as driver:
        return driver.run_together([fit_by_nuts(job, Progress()) for job in jobs])


def _completed(result: Result, job: Job) -> Result:
    result.given = {choice.key: choice.prior for choice in read_choices(job.priors)}
    result.sampled = job.binding.free
    began = time.perf_counter()
    reviewed = job.record.review(result) if job.record.review else []
    result.run["review_seconds"] = time.perf_counter() - began
    result.run["warnings"] += [*job.data.warnings, *job.binding.warnings, *reviewed]
    return result


def fit_own(
    model: Callable[..., Any],
    data: Any,
    options: Mapping[str, Any],
    priors: Any,
    settings: Settings,
    progress: Progress,
    pointwise: bool = True,
) -> Task[Result]:
    """Fit a user's own NumPyro model by NUTS, and with `pointwise` score and replicate each observation."""
    from .user_models import own_model

    own = yield from own_model(model, data, options, priors, settings, pointwise)
    attempt = yield from sample(own.posterior, settings, settings.seed, progress)
    axes = {
        name: tuple(Axis.of(f"{name}_dim_{i}", range(size)) for i, size in enumerate(draws.shape[2:]))
        for name, draws in attempt.values.items()
    }
    name = getattr(getattr(model, "func", model), "__name__", "model")
    result = _result(f"own:{name}", data, dict(options), attempt, axes, settings)
    result.given = result.priors = own.priors
    result.sampled = own.posterior.judged
    result.likelihoods, result.replicates, result.observed = attempt.likelihoods, attempt.replicates, own.observed
    result.run["warnings"] += own.warnings
    result.run["observations"] = fingerprint(*own.observed.values())
    if own.unscored:
        result.run["unscored"] = own.unscored
    return result


def _result(
    name: str,
    data: Any,
    options: dict[str, Any],
    attempt: Attempt,
    axes: dict[str, tuple[Axis, ...]],
    settings: Settings,
) -> Result:
    verdict = attempt.verdict
    run = {
        "converged": verdict.converged,
        "divergences": verdict.divergences,
        "warnings": verdict.advice(axes) + exploration_warnings(attempt.stats),
        **asdict(settings),
        "total_draws": verdict.draws,
        "least_ess": verdict.least_ess,
        "worst_r_hat": verdict.r_hat,
        "efficiency": float(np.clip(verdict.measures[0].mean() / verdict.draws, 0.01, 2)),
        "saturated_draws": saturated_draws(attempt.stats),
        "least_e_bfmi": float(e_bfmi(attempt.stats).min()),
        "attempts": attempt.attempts,
        "parameterisation": attempt.form,
        "target_acceptance": attempt.accept,
        "step_size": attempt.step_size,
        "gradients": attempt.gradients,
    }
    return Result(name, "nuts", data, options, {}, {}, axes, run, attempt.values, attempt.stats)
