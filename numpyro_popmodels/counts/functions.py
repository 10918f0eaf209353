"""The counts models as NumPyro functions."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ..engine.inputs import Inputs, observe, pass_through_jit, report, unpack
from ..engine.parameters import Hints
from ..engine.paths import MarkovPath, Step, sample_path
from . import records
from .curves import growth_rate, maximum_yield
from .data import Counts, Resightings
from .layout import CURVES
from .sightings import Resighted

pass_through_jit(Counts)
pass_through_jit(Resightings)

# The limits of Nicolette's humpback analysis: the least first-year median, and the least N/K then and later.
_LEAST_MEDIAN, _LEAST_FIRST, _LEAST_LATER = 1500.0, 0.03, 0.001


def growth(data: Counts, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Exact counts that follow a growth curve with lognormal error `sigma`, given the first.

    Options: `curve` (default "richards"). Reports `N`, which is latent in missing years, and `MSY`.
    """
    inputs = unpack(records.GROWTH, data, priors, options)
    observed, (values, step), sigma = inputs.arrays, _curve(inputs), inputs.draw("sigma")
    log_n = observed.hints.anchor
    if gaps := inputs.structure.gaps:
        # The density of the missing years is in the path's below; this site only supplies their values.
        offsets = numpyro.sample("_gaps", dist.Normal().expand([gaps]).mask(False).to_event(1))
        missing = observed.active & ~observed.present
        log_n = jnp.where(missing, log_n + sigma * offsets[observed.extra], log_n)
        numpyro.factor("_gaps_scale", missing.sum() * jnp.log(sigma))
    observe("log_count", MarkovPath(step(log_n[0], None), sigma, step, sigma, None, observed.active[1:]), log_n[1:])
    _report(inputs, values, jnp.where(observed.present, observed.values, jnp.exp(log_n)))


def state_space(data: Counts, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """A population that follows a growth curve with process error, counted with observation error.

    Options: `curve` (default "gompertz"), `start` ("free" or "equilibrium"), `observation` ("lognormal" or
    "poisson") and `preset`. Reports `N` for every year, and `MSY`.
    """
    inputs = unpack(records.STATE_SPACE, data, priors, options)
    observed, (values, step) = inputs.arrays, _curve(inputs)
    if inputs.structure.poisson:
        log_n = _log_abundance(inputs, values, step, observed.hints)
        rate = jnp.exp(jnp.where(observed.present, log_n, log_n.clip(max=30.0)))
        observe("count", dist.Poisson(rate, validate_args=False), observed.values, observed.present)
    else:
        variance = inputs.draw("sigma_obs") ** 2 + observed.extra
        precision = observed.present / jnp.where(observed.present, variance, 1.0)
        log_n = _log_abundance(inputs, values, step, observed.hints._replace(precision=precision))
        error = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
        counts = jnp.where(observed.present, observed.values, 1.0)
        observe("count", dist.LogNormal(log_n, error, validate_args=False), counts, observed.present)
    _report(inputs, values, jnp.exp(log_n))


def mark_resight(data: Resightings, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """A population that follows a growth curve, in which known animals are resighted each year.

    Options: `curve` (default "generalised-logistic"), `start`, `observation` ("binomial" or "hypergeometric"),
    `mark_survival` and `preset`. Reports `N` for every year, and `MSY`.
    """
    inputs = unpack(records.MARK_RESIGHT, data, priors, options)
    observed, marks, (values, step) = inputs.arrays, inputs.arrays.extra, _curve(inputs)
    low = jnp.log(jnp.maximum(marks.least, 1e-3))
    high = observed.hints.anchor + 25.0
    if inputs.structure.capped:
        high = jnp.full_like(low, jnp.log(values["K"]))
        low = jnp.maximum(low, high + jnp.log(jnp.where(jnp.arange(len(low)) > 0, _LEAST_LATER, _LEAST_FIRST)))
    abundance = jnp.exp(_log_abundance(inputs, values, step, observed.hints, (low, high)))
    sightings = Resighted(abundance, marks.marked, marks.seen * observed.present, inputs.structure.exact)
    observe("resighted", sightings, observed.values, observed.present)
    _report(inputs, values, abundance)


def _curve(inputs: Inputs) -> tuple[dict[str, Any], Step]:
    """Draw the curve's parameters, and return them with the step from one log abundance to the next."""
    curve = inputs.structure.curve
    values = {name: inputs.draw(name) for name in CURVES[curve]}
    return values, lambda log_n, _: log_n + growth_rate(curve, values, log_n)


def _log_abundance(inputs: Inputs, values: dict[str, Any], step: Step, hints: Hints, bounds: Any = None) -> Any:
    """Sample the latent path from whichever start the model has."""
    sigma, active = inputs.draw("sigma_process"), inputs.arrays.active
    first: Any
    if inputs.has("N0_share"):
        least = jnp.minimum(_LEAST_MEDIAN, values["K"] / 2)
        first = jnp.log(least + (values["K"] - least) * inputs.draw("N0_share")), sigma
    elif not inputs.has("N0"):
        first = jnp.log(values["K"]), sigma
    elif (first := inputs.absorbed("N0")) is None:
        start = jnp.log(inputs.draw("N0"))
        hints, bounds = jax.tree.map(lambda by_year: by_year[1:], (hints, bounds))
        return jnp.append(
            start,
            sample_path("log_N", MarkovPath(step(start, None), sigma, step, sigma, None, active[1:], bounds), hints),
        )
    log_n = sample_path("log_N", MarkovPath(first[0], first[1], step, sigma, None, active, bounds), hints)
    if inputs.has("N0"):
        report(N0=jnp.exp(log_n[0]))
    return log_n


def _report(inputs: Inputs, values: dict[str, Any], abundance: Any) -> None:
    if inputs.derive:
        report(N=abundance)
        if "K" in values:
            report(MSY=maximum_yield(inputs.structure.curve, jax.lax.stop_gradient(values)))
