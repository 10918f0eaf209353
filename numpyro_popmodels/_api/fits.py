"""The public functions that fit, simulate and load. Each checks its input before JAX is imported."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, ParamSpec, overload

from .. import models
from .._console import say
from .._errors import unknown, warn
from .._fit import Fit, saved_fit
from ..biomass.production import ProductionCurve
from ..counts.common.curves import Curve
from ..engine.inference import fitting
from ..engine.inference.simulation import simulated
from ..engine.record import Job
from ..engine.results.wording import describe_priors
from ..engine.runtime.devices import asking_for
from ..engine.runtime.driver import Driver
from ..engine.spec.choices import Priors
from ..engine.spec.options import Option
from ..engine.spec.settings import DEVICE, NUTS_OPTIONS, SEED, Settings, take_options
from ..examples import EXAMPLES

ModelLike = str | Callable[..., object]
_Keywords = ParamSpec("_Keywords")


@overload
def fit(
    model: ModelLike,
    data: object = None,
    *,
    curve: Curve | ProductionCurve | None = None,
    priors: Priors | None = None,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    min_ess: float = 400,
    sampler: str = "popmodels",
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    device: Literal["cpu", "gpu"] | None = None,
    quiet: bool = False,
    **options: object,
) -> Fit: ...


@overload  # for a user's own model with a keyword `curve`
def fit(model: Callable[_Keywords, object], *data: _Keywords.args, **options: _Keywords.kwargs) -> Fit: ...


def fit(  # type: ignore[misc]
    model: ModelLike,
    data: object = None,
    *,
    priors: Priors | None = None,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    min_ess: float = 400,
    quiet: bool = False,
    **options: object,
) -> Fit:
    """Fit a model, sampling until it has converged or the budget is spent.

    Args:
        model: A function of `pop.models`, its name, or your own NumPyro model, called as `model(data, **options)`.
        data: What the model's reader returns, or a path or DataFrame for it to read.
        priors: By parameter name, a NumPyro distribution, the same as text, or a number to fix it at. A name
            may have an index (`"p[3]"`) or a power (`"sigma_obs^2"`).
        method: "nuts", or another estimator that the model offers.
        seed: The same seed gives the same draws.
        chains: The number of chains.
        warmup: Warm-up iterations of each chain.
        draws: The first draws of each chain; more are taken if needed.
        min_ess: The bulk and tail effective sample size to reach.
        quiet: Do not print the priors or show progress. Warnings are still raised, as `FitWarning`.
        **options: The model's own options and `preset`, and those of its reader. With the method "mle", `c_hat` is
            the variance inflation, by whose square root every error and interval widens.

    Four more keywords are the engine's, unless your own model has an argument of that name, which then gets the value.
    `sampler` is "popmodels", or "numpyro" for NumPyro's own NUTS. `target_accept` (0.8) is the acceptance rate to which
    the step size is first tuned. `max_tree_depth` (10) is how often a trajectory may double.
    `device` is "cpu" or "gpu"; by default only a very large fit goes to a GPU.
    """
    record = models._record(model)
    nuts = take_options((*NUTS_OPTIONS, DEVICE), options, model if record is None and callable(model) else None)
    device = DEVICE.check(nuts.pop(DEVICE.name, None))
    settings = Settings.checked(seed=seed, chains=chains, warmup=warmup, draws=draws, min_ess=min_ess, **nuts)
    if record is None:
        assert callable(model)
        Option("method", "", choices=("nuts",)).check(method)
        with asking_for(device):
            result = fitting.run_own(model, data, options, priors, settings, quiet)
    else:
        job = record.job(data, options, priors, settings, method)
        if not quiet:
            say(_announcement(job))
        with asking_for(device):
            result = fitting.run(job, quiet)
        result.run["command"] = record.command(result)
    warn(result.run["warnings"])
    return Fit(result)


def _announcement(job: Job) -> str:
    """What was read, and the priors in force."""
    lines = list(job.data.notices)
    if job.method == "nuts":
        lines += ["Priors:", *(f"  {line}" for line in describe_priors(job.binding.in_force))]
    return "\n".join(lines)


def simulate(model: ModelLike, *, seed: int = 0, **settings: object) -> tuple[Any, dict[str, Any]]:
    """Simulate a data set, and return it with the true values under the names that a fit gives them.

    `popmodels simulate MODEL --help` lists each model's settings.
    """
    record, seed = models._built_in(model, "simulated; draw from it with numpyro.infer.Predictive"), SEED.check(seed)
    record.simulator.plan(record.simulator.settle(settings) | {"room": 0})  # refuses bad settings at once

    with Driver() as driver:
        return driver.run(simulated(record, settings, seed))


def example(name: str, **options: object) -> Any:
    """Read a bundled data set, passing any options to its reader. `popmodels examples` lists them."""
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    return models._RECORDS[EXAMPLES[name].model].kind.read(f"example:{name}", **options)


def load(path: str | os.PathLike[str]) -> Fit:
    """Restore a saved fit from its folder, or from its `posterior.nc`."""
    return saved_fit(Path(path))
