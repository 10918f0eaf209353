"""One replicate as a task: simulate, fit with each estimator, and reduce to a few numbers.

Its random numbers depend only on the study's seed, the scenario's number and its own.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import models
from .._errors import InputError, unknown
from ..engine.inference import fitting
from ..engine.inference.attempts import Sampling
from ..engine.inference.density import bound_posterior
from ..engine.inference.joint_chains import Columns, JointChains
from ..engine.inference.sampler import sample
from ..engine.inference.simulation import simulated
from ..engine.record import Job
from ..engine.results.summary import describe, rank_draws
from ..engine.runtime import memory
from ..engine.runtime.driver import Task
from ..engine.runtime.progress import Progress
from ..engine.spec.choices import PriorError
from ..engine.spec.parameters import Axis, row_names
from ..engine.spec.settings import Settings
from . import own_models
from .designs import Estimator, Plan, Scenario, draw_settings

_SIMULATION_TRIES = 50
_MOST_ELEMENTS = 10  # of a quantity that is measured without being asked for

Axes = Mapping[str, tuple[Axis, ...]]
Truths = Mapping[str, np.ndarray | None]  # for each element that a fit reports; None where the two cannot be matched


class Mismatch(InputError):
    """A fault of the design that shows only once a data set exists. It stops the study."""


def replicate(plan: Plan, scenario_number: int, number: int) -> Task[dict[str, Any]]:
    """Return the replicate's record: its rows of (truth, mean, sd, median, lower, upper, rank), and any failures."""
    scenario, record = plan.scenarios[scenario_number - 1], {"scenario": scenario_number, "replicate": number}
    rng = np.random.default_rng([plan.seed, scenario_number, number])
    for redrawn in range(_SIMULATION_TRIES):  # a data set with no captures, say, is drawn again and counted
        try:
            data, truth = yield from _simulate(plan, scenario, rng)
            break
        except InputError as error:
            if redrawn == _SIMULATION_TRIES - 1:
                raise Mismatch(f"In the design, scenario {scenario_number}, simulate: {error}") from None
    outcomes = {}
    for estimator in scenario.estimators:
        seeds = rng.integers(2**53, size=3).tolist()
        for tries in (1, 2):
            settings = estimator.settings
            longer = replace(
                settings, seed=seeds[tries], warmup=settings.warmup * tries**2, draws=settings.draws * tries
            )
            try:
                outcome = yield from _estimate(estimator, longer, scenario, plan, data, truth, seeds[0])
            except (Mismatch, PriorError, memory.TooLarge) as error:
                key = "fit.priors: " * isinstance(error, PriorError)
                raise Mismatch(f"In the design, scenario {scenario_number}, {key}{error}") from None
            except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
                outcome = {"converged": False, "error": str(error), "rows": {}}
            # Chains that found several peaks are not tried again: new ones might all land on one, and pass.
            if outcome.pop("peaks", 1) > 1 or outcome["converged"] or estimator.method != "nuts":
                break
        outcomes[estimator.prefix] = outcome | {"tries": tries}
    return record | {"redrawn": redrawn, "fits": outcomes}


def _simulate(plan: Plan, scenario: Scenario, rng: np.random.Generator) -> Task[tuple[Any, dict[str, Any]]]:
    settings, seed = draw_settings(scenario.settings, rng), int(rng.integers(2**32))
    if isinstance(scenario.simulator, str):
        return (yield from simulated(models._RECORDS[scenario.simulator], settings, seed))
    if scenario.simulator is None:
        return own_models.prior_draw(scenario.estimators[0], plan.data, seed)
    return own_models.call_simulator(scenario.simulator, settings, seed)


def _tracked(wanted: tuple[str, ...] | None, truth: Mapping[str, Any], known: Mapping[str, Any]) -> list[str]:
    """The quantities to measure: those asked for, or else the small ones that both sides have."""
    both = [name for name in known if name in truth]
    names = [name.partition("[")[0] for name in wanted or ()]
    for name in names:
        if name not in truth:
            raise Mismatch(f"parameters: {unknown('quantity of the simulator', name, truth)}")
    tracked = [name for name in both if (name in names if wanted else np.size(truth[name]) <= _MOST_ELEMENTS)]
    if not tracked:
        raise Mismatch("parameters: the fit has none of these quantities of the simulator. Name one that both have.")
    return tracked


def _estimate(
    estimator: Estimator,
    settings: Settings,
    scenario: Scenario,
    plan: Plan,
    data: Any,
    truth: dict[str, Any],
    seed: int,
) -> Task[dict[str, Any]]:
    checks, limits = plan.outline.get("checks", False), {}
    if not isinstance(estimator.model, str):
        model, options = estimator.model, estimator.options
        if scenario.simulator is None:
            model, options = partial(own_models.observing, estimator, plan.data), {}
        result = yield from fitting.fit_own(model, data, options, estimator.priors, settings, Progress(), checks)
    else:
        job = _job(estimator.model, estimator, settings, plan, data)
        truth = job.data._truth_within(data if type(data) is type(job.data) else job.data, truth)
        data, limits = job.data, {each.name: (each.low, each.high) for each in job.binding.setup.parameters}
        if estimator.method == "nuts" and not checks:
            for refinement in itertools.count(1):
                axes = job.binding.axes
                true = _truths(scenario, truth, axes, axes, data)
                sampling = yield from _on_device(job, true, estimator.settings.draws)
                if sampling:
                    summaries = sampling.kept.summaries or _summaries(sampling.kept.values, true)
                    rows = _rows(scenario, true, summaries, axes, limits, seed)
                    return {"converged": bool(sampling.converged), "rows": rows, "peaks": sampling.peak_count}
                job = job.refined(refinement)
        result = yield from fitting.fit(job, Progress(), checks)
    true = _truths(scenario, truth, result.draws or result.estimates, result.axes, data)
    if result.draws:
        summaries = _summaries(result.draws, true)
    else:
        summaries = {name: _without_ranks(*result.estimates[name].reshape(4, -1)) for name in true}
    rows = _rows(scenario, true, summaries, result.axes, limits, seed)
    outcome = {"converged": bool(result.run["converged"]), "rows": rows, "peaks": result.run.get("peaks", 1)}
    return outcome | {"checks": _passed(result.run["checks"])} if checks else outcome


def _job(model: str, estimator: Estimator, settings: Settings, plan: Plan, data: Any) -> Job:
    record = models._RECORDS[model]
    try:
        data, options = record.settle(data, estimator.options)
    except InputError as error:
        raise Mismatch(f"fit: {error}") from None
    defaults = plan.outline.get("defaults", {}).get(record.name, 1)
    binding = record.binding(data, options, estimator.priors, padded=True, defaults=defaults, method=estimator.method)
    if estimator.method == "nuts":
        memory.require_room_for_draws(settings, binding.values_per_draw)
    return Job(record, data, options, estimator.priors, binding, settings, estimator.method)


def _on_device(job: Job, true: Truths, block: int) -> Task[Sampling | None]:
    """Fit in one program, which derives and judges only the quantities that are measured.

    Gives None if the likelihood is an approximation that proves too coarse at the draws.
    """
    posterior, latest = bound_posterior(job.record, job.binding, true), dict[str, JointChains]()
    columns = Columns.laid_out(job.binding, posterior, true)

    def new_chains(*arguments: Any) -> JointChains:
        chains = JointChains(*arguments, columns=columns, block=block)
        latest[chains.parameterisation] = chains
        return chains

    sampling = yield from sample(
        posterior, job.settings, job.settings.seed, Progress(), flawless=False, kind=new_chains
    )
    if too_coarse := job.binding.setup.too_coarse:
        draws = yield from latest[sampling.kept.parameterisation].some_draws(bound_posterior(job.record, job.binding))
        if too_coarse(draws.__getitem__):
            return None
    return sampling


def _truths(scenario: Scenario, truth: Mapping[str, Any], known: Mapping[str, Any], axes: Axes, data: Any) -> Truths:
    true = {name: _aligned(name, truth[name], axes[name], data) for name in _tracked(scenario.parameters, truth, known)}
    for name, values in true.items():
        if values is None and scenario.parameters:
            raise Mismatch(
                f"parameters: the simulator's {name} and the fit's differ in shape. Leave it out, or make them match."
            )
    return true


def _summaries(draws: Mapping[str, np.ndarray], true: Truths) -> dict[str, np.ndarray]:
    """For each quantity, the rows of `describe` and then those of `rank_draws`."""
    found = {}
    for name, values in true.items():
        if values is not None:
            pooled = draws[name].reshape(math.prod(draws[name].shape[:2]), -1)
            found[name] = np.vstack([describe(pooled), *np.broadcast_arrays(*rank_draws(pooled, values))])
    return found


def _without_ranks(estimate: np.ndarray, error: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A classical estimate in the form of `_summaries`."""
    return np.vstack([estimate, error, estimate, lower, upper, np.full((3, len(estimate)), np.nan)])


def _rows(
    scenario: Scenario,
    true: Truths,
    summaries: Mapping[str, np.ndarray],
    axes: Axes,
    limits: Mapping[str, tuple[float, float]],
    seed: int,
) -> dict[str, list[Any]]:
    """The rows that are stored. The truth's rank among draws is spread evenly over (0, 1), and over its ties."""
    rows, rng, wanted = {}, np.random.default_rng(seed), scenario.parameters
    for name, values in true.items():
        if values is None:
            continue
        *described, below, ties, count = summaries[name]
        ranks = (below + rng.random(len(values)) * (1 + ties)) / (count + 1)
        table = np.array([values, *described, ranks], float).T
        ends = limits.get(name, ())  # no interval from draws can cover a truth that is at one
        for row, numbers in zip(row_names(name, axes[name]), np.where(np.isnan(table), None, table).tolist()):  # type: ignore[call-overload]
            if not wanted or name in wanted or row in wanted:
                rows[row] = [*numbers, numbers[0] in ends]
    return rows


def _passed(checks: list[dict[str, Any]]) -> dict[str, bool]:
    """By name, whether all the checks of that name passed."""
    return {check["name"]: all(each["passed"] for each in checks if each["name"] == check["name"]) for check in checks}


def _aligned(name: str, truth: Any, axes: tuple[Axis, ...], data: Any) -> np.ndarray | None:
    """The truth for each element that the fit reports, flattened; None if the two cannot be matched."""
    truth, shape = np.asarray(truth, dtype=float), tuple(len(axis.labels) for axis in axes)
    if truth.shape == shape:
        return truth.ravel()
    if (truth == truth.flat[0]).all():  # a constant matches a parameter of any shape
        return np.full(math.prod(shape), truth.flat[0])
    if truth.ndim == len(axes) and hasattr(data, "_labels"):  # a method may report only some cohorts or ages
        labels = [list(each) for each in data._labels(name, truth.shape)]
        if all(set(axis.labels) <= set(own) for axis, own in zip(axes, labels)):
            return truth[
                np.ix_(*([own.index(label) for label in axis.labels] for axis, own in zip(axes, labels)))
            ].ravel()
    return None
