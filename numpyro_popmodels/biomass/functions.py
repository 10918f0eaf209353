"""The surplus-production model as a NumPyro function."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ..engine.arrays import shifted, sum_of_logs
from ..engine.inputs import observe, pass_through_jit, report, unpack
from ..engine.parameters import Hints
from ..engine.paths import CENTRED_SCALE, MarkovPath, sample_path
from . import production
from .data import Fishery
from .records import SURPLUS_PRODUCTION

pass_through_jit(Fishery)


def surplus_production(data: Fishery, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """A stock that grows along a production curve, loses its catches, and is tracked by abundance indices.

    Options: `curve` ("schaefer", "fox" or "pella-tomlinson"), `share` (any of "q" and "sigma_obs"), `added_error`,
    `index_scale` and `preset`. Reports `MSY`, `Bmsy`, `Hmsy`, `Bmsy_K`, and by year `B`, `B_K`, `B_Bmsy`
    and `H_Hmsy`.
    """
    inputs = unpack(SURPLUS_PRODUCTION, data, priors, options)
    known, capacity, r = inputs.arrays, inputs.draw("K"), inputs.draw("r")
    shape = inputs.draw("shape") if inputs.has("shape") else inputs.structure.shape
    catch, curve = known.catch / capacity, {"r": r, "shape": shape}
    log_scale = jnp.log(inputs.draw("q") * capacity).reshape(-1, 1)
    variance = inputs.draw("sigma_obs").reshape(-1, 1) ** 2 + known.variances
    variance = jnp.where(variance > 0, variance, 1.0)

    weights = known.present / variance
    precision = weights.sum(0)
    hinted = (weights * (known.logs - log_scale)).sum(0) / jnp.where(precision > 0, precision, 1.0)
    step, sigma = partial(production.next_log_p, **curve), inputs.draw("sigma_process")
    path = MarkovPath(jnp.log(inputs.draw("psi")), sigma, step, sigma, shifted(catch, 1), known.active)

    def centred(offsets: Any) -> tuple[Any, Any]:
        # Until the first index only the process error holds the path, so there its spread is the unit.
        spread = jnp.where(known.before_indices, sigma / 2, CENTRED_SCALE)
        states, slopes = production.within_walls(known.anchor + spread * offsets, catch, **curve)
        return states, jnp.where(known.active, slopes, 0.0).sum() + known.before_indices.sum() * jnp.log(sigma)

    def log_indices() -> Any:
        squares = (weights * (known.logs - log_scale - log_p) ** 2).sum()
        return -(squares + sum_of_logs(jnp.where(known.present, variance, 1.0))) / 2

    hints, guide = Hints(hinted, precision, known.anchor), partial(production.tame_log_p, **curve)
    log_p = sample_path("log_P", path, hints, guide, centred)
    yields = (production.multiplier(log_p, catch, **curve) > production.EMPTY) | ~known.active
    numpyro.factor("catches", jnp.where(yields.all(), 0.0, -jnp.inf))
    observe(
        "index",
        dist.LogNormal(log_scale + log_p, jnp.sqrt(variance), validate_args=False),
        known.indices,
        known.present,
        log_indices,
    )

    if inputs.derive:
        points, share = production.reference_points(r, capacity, shape), jnp.exp(log_p)
        report(
            B=capacity * share,
            B_K=share,
            B_Bmsy=share / points["Bmsy_K"],
            H_Hmsy=catch / share / points["Hmsy"],
            **points,
        )
