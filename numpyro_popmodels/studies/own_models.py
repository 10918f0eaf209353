"""Simulate for a user's own model: with their simulator, or from the model's prior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.inference.overrides import Overrides
from ..engine.lazy import dist, handlers, jax, numpyro
from ..engine.runtime.programs import TRACING
from ..engine.spec.choices import read_choices
from .designs import Estimator


def call_simulator(simulator: Callable[..., Any], settings: dict[str, Any], seed: int) -> tuple[Any, dict[str, Any]]:
    """Call `simulator(key, **settings)`, which returns the data and a dictionary of true values."""
    with TRACING, jax.enable_x64(True):  # it may use NumPyro's handlers
        drawn = simulator(jax.random.key(seed), **settings)
        if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[1], dict)):
            raise InputError("a simulator must return (data, truth), the truth as a dictionary by parameter name.")
        return drawn[0], {name: np.asarray(value) for name, value in drawn[1].items()}


def _run(estimator: Estimator, data: Any) -> None:
    estimator.model(*(() if data is None else (data,)), **estimator.options)


def _unobserve(site: dict[str, Any]) -> None:
    """Have an observed site drawn anew. Unlike `handlers.uncondition`, this reaches inside `scan` and `cond`."""
    if site["type"] == "sample" and site["is_observed"]:
        site.update(is_observed=False, value=None, infer=site["infer"] | {"was_observed": True})
        site["kwargs"]["rng_key"] = numpyro.prng_key()


def prior_draw(estimator: Estimator, data: Any, seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Draw the parameters, and new values for the observed sites, in the shapes that `data` gives them."""
    with TRACING, jax.enable_x64(True):
        model = Overrides(read_choices(estimator.priors)).applied(
            handlers.substitute(lambda: _run(estimator, data), substitute_fn=_unobserve)
        )
        trace = handlers.trace(handlers.seed(model, seed)).get_trace()
        sites = {name: site for name, site in trace.items() if site["type"] in ("sample", "deterministic")}
        if any(isinstance(site.get("fn"), dist.Unit) for site in sites.values()):
            raise InputError("a likelihood written with numpyro.factor cannot be drawn from. Give a simulator.")
        observed = {
            name: np.asarray(site["value"]) for name, site in sites.items() if site.get("infer", {}).get("was_observed")
        }
        if not observed:
            raise InputError("the model observes nothing. Give data= of the right shape, or a simulator.")
        return observed, {name: np.asarray(site["value"]) for name, site in sites.items() if name not in observed}


def observing(estimator: Estimator, data: Any, observed: dict[str, Any]) -> None:
    """The user's model, with drawn values in place of those it observes."""
    with handlers.condition(data=observed):
        _run(estimator, data)
