"""One replicate as a task: simulate, fit with each estimator, and reduce to a few numbers.

Its random numbers depend only on the study's seed, the scenario's number and its own.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import models
from .._errors import InputError, unknown
from ..engine.inference import fitting
from ..engine.inference.density import bound_posterior
from ..engine.inference.sampler import sample
from ..engine.inference.simulation import simulated
from ..engine.record import Job
from ..engine.results.summary import describe
from ..engine.runtime import memory
from ..engine.runtime.driver import Task
from ..engine.runtime.progress import Progress
from ..engine.spec.choices import PriorError
from ..engine.spec.parameters import Axis, row_names
from . import own_models
from .designs import Estimator, Plan, Scenario, draw_settings

_SIMULATION_TRIES = 50
_RANK_DRAWS = 99
_MOST_ELEMENTS = 10  # of a quantity that is measured without being asked for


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
                outcome = yield from _estimate(
                    replace(estimator, settings=longer), scenario, plan, data, truth, seeds[0]
                )
            except (Mismatch, PriorError, memory.TooLarge) as error:
                key = "fit.priors: " * isinstance(error, PriorError)
                raise Mismatch(f"In the design, scenario {scenario_number}, {key}{error}") from None
            except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
                outcome = {"converged": False, "error": str(error), "rows": {}}
            if outcome["converged"] or estimator.method != "nuts":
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
    estimator: Estimator, scenario: Scenario, plan: Plan, data: Any, truth: dict[str, Any], seed: int
) -> Task[dict[str, Any]]:
    settings, limits, values = estimator.settings, {}, {}
    checks, result = plan.outline.get("checks", False), None
    if not isinstance(estimator.model, str):
        model, options = estimator.model, estimator.options
        if scenario.simulator is None:
            model, options = partial(own_models.observing, estimator, plan.data), {}
        result = yield from fitting.fit_own(model, data, options, estimator.priors, settings, Progress(), checks)
        axes, draws, converged = result.axes, result.draws, result.run["converged"]
    else:
        record, whole = models._RECORDS[estimator.model], data
        try:
            data, options = record.settle(data, estimator.options)
        except InputError as error:
            raise Mismatch(f"fit: {error}") from None
        truth = data._truth_within(whole if type(whole) is type(data) else data, truth)
        defaults = plan.outline.get("defaults", {}).get(record.name, 1)
        binding = record.binding(
            data, options, estimator.priors, padded=True, defaults=defaults, method=estimator.method
        )
        job = Job(record, data, options, estimator.priors, binding, settings, estimator.method)
        limits = {parameter.name: (parameter.low, parameter.high) for parameter in job.binding.setup.parameters}
        if estimator.method == "nuts":
            memory.require_room_for_draws(settings, job.binding.values_per_draw)
        if estimator.method == "nuts" and not checks and not binding.setup.too_coarse:
            axes = job.binding.axes
            posterior = bound_posterior(record, job.binding, _tracked(scenario.parameters, truth, axes))
            attempt = yield from sample(posterior, settings, settings.seed, Progress(), flawless=False)
            draws, converged = attempt.values, attempt.verdict.converged
        else:
            result = yield from fitting.fit(job, Progress(), checks)
            axes, draws, values, converged = result.axes, result.draws, result.estimates, result.run["converged"]
    rows, rng = {}, np.random.default_rng(seed)
    for name in _tracked(scenario.parameters, truth, draws or values):
        true = _aligned(name, truth[name], axes[name], data)
        if true is None:
            if scenario.parameters:
                raise Mismatch(
                    f"parameters: the simulator's {name} and the fit's differ in shape. Leave it out, "
                    "or make them match."
                )
            continue
        summary = (
            _summary(draws[name], true, rng)
            if draws
            else [*values[name].reshape(4, -1)[[0, 1, 0, 2, 3]].tolist(), [None] * true.size]
        )
        for row, value, *numbers in zip(row_names(name, axes[name]), true.tolist(), *summary):
            if not scenario.parameters or name in scenario.parameters or row in scenario.parameters:
                at_limit = value in limits.get(name, ())  # no interval from draws can cover it
                rows[row] = [None if x is None or math.isnan(x) else x for x in (value, *numbers)] + [at_limit]
    outcome = {"converged": bool(converged), "rows": rows}
    return outcome | {"checks": _passed(result.run["checks"])} if checks and result else outcome


def _passed(checks: list[dict[str, Any]]) -> dict[str, bool]:
    """By name, whether all the checks of that name passed."""
    return {check["name"]: all(each["passed"] for each in checks if each["name"] == check["name"]) for check in checks}


def _aligned(name: str, truth: Any, axes: tuple[Axis, ...], data: Any) -> np.ndarray | None:
    """The truth for each element that the fit reports, flattened; None if the two cannot be matched."""
    truth, shape = np.asarray(truth, dtype=float), tuple(len(axis.labels) for axis in axes)
    if truth.shape == shape or not np.ptp(truth):  # a constant matches a parameter of any shape
        return np.broadcast_to(truth if truth.shape == shape else truth.flat[0], shape).ravel()
    if truth.ndim == len(axes) and hasattr(data, "_labels"):  # a method may report only some cohorts or ages
        labels = [list(each) for each in data._labels(name, truth.shape)]
        if all(set(axis.labels) <= set(own) for axis, own in zip(axes, labels)):
            return truth[
                np.ix_(*([own.index(label) for label in axis.labels] for axis, own in zip(axes, labels)))
            ].ravel()
    return None


def _summary(draws: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> list[Any]:
    """The posterior summaries, and the truth's rank among thinned draws, spread evenly over (0, 1) and its ties."""
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    thinned = pooled[np.unique(np.linspace(0, len(pooled) - 1, _RANK_DRAWS).astype(int))]
    ties = np.isclose(thinned, truth, rtol=1e-12, atol=0)
    rank = (((thinned < truth) & ~ties).sum(0) + rng.random(len(truth)) * (1 + ties.sum(0))) / (len(thinned) + 1)
    return [*describe(pooled).tolist(), rank.tolist()]
