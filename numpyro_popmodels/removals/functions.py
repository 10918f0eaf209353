"""The removal models as NumPyro functions."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ..engine import random_counts
from ..engine.anchoring import Anchored
from ..engine.inputs import Inputs, observe, pass_through_jit, report, unpack
from ..engine.summed_total import draw_unseen, log_sum_over_total
from . import records
from .data import AgeTable, Removals
from .equation import log_catch_chances, log_survival_before

pass_through_jit(Removals)
pass_through_jit(AgeTable)


def depletion(data: Removals, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """One cohort of `N` animals, which die at rate `M` and are caught at rate `q` × effort.

    Options: `observation` ("multinomial" or "lognormal") and `periods`. `M` is 0 unless given a prior or a value.
    Reports `N`, the mean total mortality rate `Z`, and the number `remaining` at the end.
    """
    inputs = unpack(records.DEPLETION, data, priors, options)
    cells, (natural, q) = inputs.arrays, _mortality(inputs, inputs.arrays.rate)
    log_chances = log_catch_chances(natural * cells.duration, q * cells.effort, cells.season)
    survival = jnp.exp(-(natural * cells.duration + q * cells.effort).sum())
    report(Z=natural + q * cells.rate)
    if inputs.structure.lognormal:
        report(remaining=survival * _lognormal_catches(inputs, "N", log_chances)[0])
        return
    caught, chance_caught = cells.catch.sum(), jnp.where(cells.present, jnp.exp(log_chances), 0.0).sum()
    numpyro.factor("catches", (cells.catch * log_chances).sum())
    numpyro.factor("never_caught", log_sum_over_total(caught, chance_caught, inputs.blocks["N"]))

    if (key := inputs.key(natural, q)) is not None:
        keys, (chance_caught, survival) = jax.random.split(key), jax.lax.stop_gradient((chance_caught, survival))
        missed = draw_unseen(keys[0], caught, chance_caught, inputs.blocks["N"])
        report(
            N=caught + missed,
            remaining=random_counts.binomial(keys[1], missed, survival / jnp.maximum(1 - chance_caught, 1e-30)),
        )


def catch_at_age(data: AgeTable, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Cohorts that run along the diagonals of a year × age table, caught with lognormal error `sigma`.

    Age j has catchability `q` + `delta[j]`, with `delta` zero for the oldest. The ages' log catchabilities are
    exchangeable, with spread `sigma_delta`. Options: `variance` ("common" or "age"), `ages`, `periods` and
    `selectivity`. Reports `delta`, `N_cohort`, and `N` and `F` by year and age.
    """
    inputs = unpack(records.CATCH_AT_AGE, data, priors, options)
    cells, ages = inputs.arrays, inputs.arrays.real_ages
    effects = inputs.draw("sigma_delta") * numpyro.sample("_age_effects", dist.Normal().expand(ages.shape).to_event(1))
    oldest = jnp.arange(len(ages)) == ages.sum() - 1
    ratio = jnp.exp(effects - (effects * oldest).sum())
    natural, q = _mortality(inputs, cells.rate * (ratio * ages).sum() / ages.sum())
    deaths, fishing = natural * cells.duration, q * ratio * cells.effort
    sizes = _lognormal_catches(inputs, "N_cohort", log_catch_chances(deaths, fishing, cells.season))

    if inputs.derive:
        by_cohort = {"N": sizes[:, None] * jnp.exp(log_survival_before(deaths, fishing)), "F": fishing}
        report(
            delta=jnp.where(oldest, 0.0, q * (ratio - 1)),  # fused arithmetic can leave a rounding error in the zero
            **{k: jnp.where(cells.places < 0, jnp.nan, v.ravel()[cells.places]) for k, v in by_cohort.items()},
        )


def _mortality(inputs: Inputs, rate: Any) -> tuple[Any, Any]:
    """Draw `M` and `q`. The data fix M + q × rate, so the engine samples that total and fishing's share of it."""

    def total_and_share(offsets: dict[str, Any]) -> dict[str, Any]:
        log_total, logit = offsets["M"] + jnp.log(2.0), offsets["q"] - jnp.log(inputs.arrays.q_start)
        return {"M": log_total - jax.nn.softplus(logit), "q": log_total - jax.nn.softplus(-logit) - jnp.log(rate)}

    both = inputs.on_log_scale("M") and inputs.on_log_scale("q")
    return inputs.draw("M", rearrange=total_and_share if both else None), inputs.draw("q")


def _lognormal_catches(inputs: Inputs, name: str, log_chances: Any) -> Any:
    """Draw the cohorts' sizes, (cohorts,), and observe their catches."""
    cells, sigma = inputs.arrays, inputs.draw("sigma")
    catch = jnp.where(cells.present, cells.catch, 1.0)
    if (prior := inputs.absorbed(name)) is None:
        sizes = inputs.draw(name).reshape(-1)
    else:
        (loc, scale), block = (value.reshape(-1) for value in prior), inputs.blocks[name]

        def given_the_rest(offsets: Any) -> tuple[Any, Any]:  # a log size is exactly normal then
            weights = cells.present * block["free"].reshape(-1, 1) / sigma**2
            precision = scale**-2 + weights.sum(1)
            mean = loc + (weights * (jnp.log(catch) - log_chances - loc[:, None])).sum(1) / precision
            return mean + offsets * jax.lax.rsqrt(precision), -jnp.log(precision).sum() / 2

        normal = Anchored(dist.Normal(loc, scale, validate_args=False).to_event(1), jnp.log(2 * catch.sum(1)), 0.5)
        drawn = jnp.exp(numpyro.sample("_log_size", normal, infer={"forms": {"guided": given_the_rest}}))
        sizes = numpyro.deterministic(
            name, jnp.where(block["free"], drawn.reshape(block["free"].shape), block["fixed"])
        ).reshape(-1)
    observe(
        "catch", dist.LogNormal(jnp.log(sizes)[:, None] + log_chances, sigma, validate_args=False), catch, cells.present
    )
    return sizes
