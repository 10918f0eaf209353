"""The log rates of the regions in `regional-jolly-seber`: sampled, alone or correlated, or integrated out."""

from functools import partial
from typing import NamedTuple

from ...distributions.algorithms.capture_histories import Totals
from ...engine.lazy import Array, dist, jax, jnp, numpyro
from ...engine.modelling.correlated import covariance_root, from_whitened
from ..histories.layout import Survey


class Regions(NamedTuple):
    """R regions, whose S patterns of visits and covariates are the survey's strata.

    Attributes:
        pattern: (R,), each region's stratum.
        seen: (G, R), the animals seen there.
        visited: (R,), whether it was ever searched; `predicted`, whether it is real and was not.
        totals: The sufficient statistics, each (G, R, T), or None if numbers by region and occasion are not kept.
        all_occupied: Whether to take every predicted region as occupied.
        distances: (R, R), if the rates are correlated.
    """

    survey: Survey
    pattern: Array
    seen: Array
    visited: Array
    predicted: Array
    totals: Totals | None
    all_occupied: Array
    distances: Array | None


def _observed(regions: Regions, chance_seen: Array) -> Array:
    """What each count says of its log rate, with a precision of about the count."""
    found = regions.seen > 0
    return jnp.log(jnp.where(found, regions.seen, 1.0) / jnp.where(found, chance_seen, 1.0))


def sample_log_rates(regions: Regions, chance_seen: Array, mu: Array, sigma: Array) -> Array:
    """Independent log rates of the visited regions, (G, R)."""

    def guided(offsets: Array) -> tuple[Array, Array]:
        """Centre and scale each by what its count says."""
        precision = sigma**-2 + regions.seen
        log_rate = (
            mu + regions.seen * (_observed(regions, chance_seen) - mu) / precision + offsets * jax.lax.rsqrt(precision)
        )
        return log_rate, -jnp.where(regions.visited, jnp.log(precision), 0.0).sum() / 2

    normal = dist.Normal(mu, sigma, validate_args=False).expand(regions.seen.shape).mask(regions.visited)
    return jnp.asarray(numpyro.sample("_log_rate", normal.to_event(2), infer={"parameterisations": {"guided": guided}}))


def sample_correlated_log_rates(regions: Regions, chance_seen: Array, mu: Array, sigma: Array, reach: Array) -> Array:
    """The log rates of all regions, whose correlation is exp(−distance / `reach`)."""
    assert regions.distances is not None
    mu = jnp.broadcast_to(mu, regions.seen.shape)
    real = regions.visited | regions.predicted
    root = covariance_root(jnp.where(real, sigma, 1.0), regions.distances, reach, real)
    of_group = partial(from_whitened, root)

    def guided(offsets: Array) -> tuple[Array, Array]:
        departures, log_jacobians = jax.vmap(of_group)(offsets, regions.seen, _observed(regions, chance_seen) - mu)
        return mu + departures, log_jacobians.sum()

    normal = dist.MultivariateNormal(mu, scale_tril=root, validate_args=False)
    return jnp.asarray(numpyro.sample("_log_rate", normal.to_event(1), infer={"parameterisations": {"guided": guided}}))


def integrated(
    regions: Regions, chance_seen: Array, mu: Array, sigma: Array, omega: Array
) -> tuple[Array, Array, Array]:
    """Each region's log-likelihood with its rate integrated out, and the mean and variance of its unseen animals."""
    from ...distributions import ZeroInflatedPoissonLogNormal

    seen, chance = regions.seen, jnp.where(regions.visited, chance_seen, 1.0)
    more = jnp.arange(3.0)[:, None, None]
    logs = ZeroInflatedPoissonLogNormal(mu + jnp.log(chance), sigma, omega, validate_args=False).log_prob(seen + more)
    # A mixed Poisson's chances of one and two more give the moments of its rate (Robbins 1956).
    ratios, missing = jnp.exp(logs - logs[0]), (1 - chance) / chance
    mean, square = (seen + 1) * ratios[1] * missing, (seen + 1) * (seen + 2) * ratios[2] * missing**2
    occupied = regions.predicted * jnp.where(regions.all_occupied, 1.0, omega)
    mean = jnp.where(regions.visited, mean, occupied * jnp.exp(mu + sigma**2 / 2))
    square = jnp.where(regions.visited, square, occupied * jnp.exp(2 * mu + 2 * sigma**2))
    return jnp.where(regions.visited, logs[0] - seen * jnp.log(chance), 0.0), mean, mean + square - mean**2
