"""A model's log-likelihood at fixed values, by each of the routes that the package takes to it."""

import jax
import numpy as np
from numpyro import handlers

from numpyro_popmodels import models
from numpyro_popmodels.engine.modelling.bound import BoundModel
from numpyro_popmodels.engine.results.result import Result


def traced(model, data, values, padded=False, **options):
    """The sites of a model whose parameters are all fixed."""
    record = models._RECORDS[model]
    binding = record.binding(*record.settle(data, options), values, padded=padded)

    def unused(site):
        return jax.numpy.full(site["fn"].shape(), 0.5) if site["type"] == "sample" and not site["is_observed"] else None

    with jax.enable_x64(True):
        function = handlers.substitute(handlers.seed(record.function, 0), substitute_fn=unused)
        return handlers.trace(function).get_trace(BoundModel.of(binding))


def log_likelihood(model, data, values, **options):
    """The total log-likelihood, which must be the same with the sampler's padding as without."""
    found = []
    for padded in (False, True):
        sites = traced(model, data, values, padded, **options).values()
        with jax.enable_x64(True):
            found.append(sum(float(s["fn"].log_prob(s["value"]).sum()) for s in sites if s.get("is_observed")))
    np.testing.assert_allclose(found[1], found[0], rtol=1e-7)
    return found[0]


def scored(model, data, values, **options):
    """The log-likelihood as a finished fit scores it, unit by unit, and the result that stands for such a fit."""
    record = models._RECORDS[model]
    typed, settled = record.settle(data, options)
    binding, sites = record.binding(typed, settled, values, padded=False), traced(model, data, values, **options)
    draws = {name: np.asarray(sites[name]["value"])[None, None] for name in binding.axes if name in sites}
    result = Result(model, "nuts", typed, settled, dict(binding.in_force), {}, binding.axes, {}, draws)
    units = record.pointwise(result)
    return float(units.at_draws(slice(None))[0] @ units.counts), result
