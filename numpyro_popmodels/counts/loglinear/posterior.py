"""The log-linear model for NUTS: the Poisson likelihood, tempered by the dispersion.

The sites' levels, with flat priors on their logs, integrate out to leave a multinomial for each site's counts over its
times, and are drawn back from their gamma distributions. Under serial correlation that likelihood is moved to the
estimating equations' solution and given their curvature (Chandler and Bate 2007), with rho at its estimate.
"""

from ...engine.lazy import Array, PRNGKey, dist, jax, jnp, numpyro
from ...engine.modelling import random_counts
from ...engine.modelling.bound import BoundModel
from ...engine.modelling.sites import report
from .layout import EFFECT_SPREAD, Arrays


def loglinear(model: BoundModel) -> None:
    """Sample the dispersion and the effects of the months and years, and report the totals."""
    arrays: Arrays = model.arrays
    dispersion = model.draw("dispersion")
    effects = _draw_effects(arrays, dispersion)
    numpyro.factor("counts", _log_likelihood(arrays, effects, dispersion))
    if (key := model.key(effects)) is not None:
        _report(arrays, effects, dispersion, key, model.structure.serial)


def _draw_effects(arrays: Arrays, dispersion: Array) -> Array:
    """The sampler moves in standard normal offsets from a normal approximation to their posterior."""

    def guided(offsets: Array) -> tuple[Array, Array]:
        precision = arrays.information / dispersion
        variance = 1 / (precision + EFFECT_SPREAD**-2)
        mean = variance * precision * (arrays.effects @ arrays.directions)
        return arrays.directions @ (mean + jnp.sqrt(variance) * offsets), jnp.log(variance).sum() / 2

    normal = dist.Normal(jnp.zeros_like(arrays.effects), EFFECT_SPREAD).to_event(1)
    return jnp.asarray(numpyro.sample("_effects", normal, infer={"parameterisations": {"guided": guided}}))


def _log_likelihood(arrays: Arrays, effects: Array, dispersion: Array) -> Array:
    """Relative to its maximum. The dispersion's own terms are those of Pearson's mean square, and of the tempering."""
    change, (estimate, freedom, count) = arrays.bend @ (effects - arrays.effects), arrays.pearson
    multinomial = arrays.site_counts @ (arrays.shares @ change - jnp.log(arrays.shares @ jnp.exp(change)))
    return (multinomial - freedom * estimate / 2) / dispersion - (freedom + count) / 2 * jnp.log(dispersion)


def _report(arrays: Arrays, effects: Array, dispersion: Array, key: PRNGKey, is_serial: bool) -> None:
    keys, years = jax.random.split(key, 4), len(arrays.counted)

    def by_year(of_sites: Array) -> Array:
        return (of_sites * jnp.exp(arrays.fill @ effects)).reshape(-1, years).sum(0)

    shape = arrays.site_information / dispersion
    levels = arrays.levels / (arrays.shares @ jnp.exp(arrays.design @ (effects - arrays.effects)))
    levels *= random_counts.gamma(keys[0], shape) / shape
    levels = jnp.maximum(levels, 1e-30 * arrays.levels)
    total = by_year(levels.sum())
    mean, variance = (by_year((levels * each) @ arrays.uncounted) for each in (1.0, dispersion * arrays.weights))
    scale = jnp.where(mean > 0, variance / mean, 1.0)
    uncounted = jnp.where(mean > 0, scale * random_counts.gamma(keys[1], jnp.maximum(mean / scale, 1e-30)), 0.0)
    noise = jnp.sqrt(dispersion) * jax.random.normal(keys[2], (years,)) @ arrays.residual_roots
    logs = jnp.log(total) + arrays.residual + noise
    report(trend=100 * jnp.expm1(logs @ arrays.trend_weights), index=jnp.exp(logs - logs @ arrays.base))
    report(N_total=total, N_imputed=arrays.counted + uncounted)
    if is_serial:
        report(rho=jnp.tanh(jnp.arctanh(arrays.rho[0]) + arrays.rho[1] * jax.random.normal(keys[3])))
