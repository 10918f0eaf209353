"""The capture models as NumPyro functions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ..engine import random_counts
from ..engine.inputs import Inputs, pass_through_jit, report, unpack
from ..engine.summed_total import draw_unseen, log_sum_over_total
from . import records
from .data import Captures
from .layout import Survey, ratio_pairs
from .likelihood import Chances, history_chances, log_likelihood, vital_rates
from .movement import draw_whereabouts, log_places, position_cdf
from .numbers import Numbers, draw_numbers
from .regional_layout import Regions

pass_through_jit(Captures)

_draw_unseen, _draw_numbers, _draw_whereabouts = jax.jit(draw_unseen), jax.jit(draw_numbers), jax.jit(draw_whereabouts)


def jolly_seber(data: Captures, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Open population: `N` animals enter, survive and are caught independently.

    Options: `phi` ("time" or "constant"), `p` ("constant" or "time"), `group`, `separate` (any of "entry", "phi"
    and "p"), `intervals`, `unsampled` and `area`. Reports `N`, `alive`, `recruits` and `deaths`.
    """
    inputs = unpack(records.JOLLY_SEBER, data, priors, options)
    survey = inputs.arrays
    chances = _chances(inputs, survey, inputs.draw("entry"))
    seen, chance_seen = survey.totals.first.sum((1, 2)), chances.seen[:, 0]
    numpyro.factor("histories", log_likelihood(survey.totals, chances).sum())
    numpyro.factor("never_caught", log_sum_over_total(seen, chance_seen, inputs.blocks["N"]).sum())

    if (key := inputs.key(*chances[:3])) is not None:
        keys, chances = jax.random.split(key), jax.lax.stop_gradient(chances)
        unseen = _draw_unseen(keys[0], seen, chances.seen[:, 0], inputs.blocks["N"])
        numbers = _draw_numbers(keys[1], survey.totals, chances, unseen[:, None])
        _report_abundance(inputs, survey, seen + unseen, Numbers(*(values[:, 0] for values in numbers)))


def cormack_jolly_seber(data: Captures, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Survival and recapture alone, given each animal's first capture.

    Options: `phi`, `p`, `group`, `separate` (any of "phi" and "p"), `intervals` and `unsampled`.
    """
    inputs = unpack(records.CORMACK_JOLLY_SEBER, data, priors, options)
    chances = _chances(inputs, inputs.arrays, entry=jnp.zeros(1))
    numpyro.factor("histories", log_likelihood(inputs.arrays.totals, chances, given_first=True).sum())


def regional_jolly_seber(data: Captures, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Jolly-Seber in many regions, whose abundances are zero-inflated Poisson-lognormal.

    Options: those of `jolly_seber`, `visits`, and `unvisited` ("predicted" or "occupied"). Also reports
    `N_region`, `alive_region`, `N_unvisited` and `alive_unvisited`.
    """
    inputs = unpack(records.REGIONAL_JOLLY_SEBER, data, priors, options)
    regions = inputs.arrays
    chances = _chances(inputs, regions.survey, inputs.draw("entry"))
    mu, sigma, omega = (inputs.draw("mu").reshape(-1, 1), inputs.draw("sigma"), inputs.draw("omega").reshape(-1, 1))
    chance_seen = chances.seen[:, regions.pattern]
    log_rate = numpyro.sample(
        "_log_rate",
        dist.Normal(mu, sigma, validate_args=False).expand(regions.seen.shape).mask(regions.visited).to_event(2),
        infer={"forms": {"guided": partial(_guided_rates, regions, chance_seen, mu, sigma)}},
    )
    # Thinning: the animals seen in an occupied region are Poisson, and their histories multinomial given that.
    expected, found = jnp.exp(log_rate) * chance_seen, regions.seen > 0
    occupied = jnp.log(omega) + regions.seen * log_rate - expected
    either = jnp.logaddexp(occupied, jnp.log1p(-jnp.where(found, 0.0, omega)))
    numpyro.factor("histories", log_likelihood(regions.survey.totals, chances).sum())
    numpyro.factor("regions", jnp.where(regions.visited, jnp.where(found, occupied, either), 0.0).sum())

    if (key := inputs.key(*chances[:3], log_rate)) is not None:
        occupancy = jnp.where(found, 1.0, jnp.exp(occupied - either))
        drawn = _draw_regions(key, regions, *jax.lax.stop_gradient((chances, log_rate, occupancy, mu, sigma, omega)))
        _report_abundance(inputs, regions.survey, *drawn[:2])
        _report_by_group(inputs, **drawn[2])


def spatial_jolly_seber(data: Captures, *, priors: Mapping[str, Any] | None = None, **options: Any) -> None:
    """Jolly-Seber along a line, where each animal moves about a home centre.

    Options: those of `jolly_seber` (`separate` may also hold "sigma" and "pi"), `edges` and `centre`. Also
    reports `home_range`, `N_region` (by centre), `alive_region` (by position) and `whereabouts`.
    """
    inputs = unpack(records.SPATIAL_JOLLY_SEBER, data, priors, options)
    habitat, survey = inputs.arrays, inputs.arrays.survey
    chances = _chances(inputs, survey, inputs.draw("entry"))
    seen = survey.totals.first.sum((1, 2))
    sigma = jnp.broadcast_to(inputs.draw("sigma"), seen.shape)
    pi = jnp.broadcast_to(inputs.draw("pi"), (len(seen), len(habitat.edges) - 1))
    numpyro.factor("histories", log_likelihood(survey.totals, chances).sum())
    numpyro.factor("never_caught", log_sum_over_total(seen, chances.seen[:, 0], inputs.blocks["N"]).sum())
    numpyro.factor("places", sum(log_places(habitat.table, *group) for group in zip(habitat.counts, sigma, pi)))

    if (key := inputs.key(*chances[:3], sigma, pi)) is not None:
        keys = jax.random.split(key)
        chances, sigma, pi = jax.lax.stop_gradient((Chances(*(values[:, 0] for values in chances)), sigma, pi))
        unseen = _draw_unseen(keys[0], seen, chances.seen, inputs.blocks["N"])
        numbers, centres, positions = _draw_whereabouts(keys[1], habitat, chances, unseen, sigma, pi)
        whereabouts = jnp.diff(position_cdf(habitat.centre, habitat.edges, sigma[:, None]))
        _report_abundance(inputs, survey, seen + unseen, numbers)
        _report_by_group(
            inputs, home_range=3.92 * sigma, whereabouts=whereabouts, N_region=centres, alive_region=positions
        )


def _chances(inputs: Inputs, survey: Survey, entry: Any) -> Chances:
    """Draw `phi` and `p`, and return the chances by group, stratum and occasion."""
    by_time = inputs.structure.by_time
    phi, p = (
        value.reshape(-1, 1, *value.shape[value.ndim - varies :])
        for value, varies in zip((inputs.draw("phi"), inputs.draw("p")), by_time)
    )
    entry = entry.reshape(-1, 1, entry.shape[-1])
    return history_chances(entry, *vital_rates(phi, p, survey.intervals, survey.sampled, by_time))


def _guided_rates(regions: Regions, chance_seen: Any, mu: Any, sigma: Any, offsets: Any) -> tuple[Any, Any]:
    """Centre and scale each log rate by what its count says: about log(seen / chance), with precision `seen`."""
    found = regions.seen > 0
    observed = jnp.log(jnp.where(found, regions.seen, 1.0) / jnp.where(found, chance_seen, 1.0))
    precision = sigma**-2 + regions.seen
    log_rate = mu + regions.seen * (observed - mu) / precision + offsets * jax.lax.rsqrt(precision)
    return log_rate, -jnp.where(regions.visited, jnp.log(precision), 0.0).sum() / 2


@jax.jit
def _draw_regions(
    key: Any, regions: Regions, chances: Chances, log_rate: Any, occupancy: Any, mu: Any, sigma: Any, omega: Any
) -> tuple[Any, Numbers, dict[str, Any]]:
    keys, shape = jax.random.split(key, 4), regions.seen.shape
    log_rate = jnp.where(regions.visited, log_rate, mu + sigma * jax.random.normal(keys[0], shape))
    predicted = regions.predicted * jnp.where(regions.all_occupied, 1.0, omega)
    occupied = jax.random.uniform(keys[1], shape) < jnp.where(regions.visited, occupancy, predicted)
    missing = jnp.maximum(1 - chances.seen[:, regions.pattern], 0.0)
    unseen = random_counts.poisson(keys[2], occupied * jnp.exp(jnp.minimum(log_rate, 35.0)) * missing)
    total = regions.seen + unseen
    extras = {"N_region": total, "N_unvisited": (total * regions.predicted).sum(1)}
    if regions.totals is None:  # regions with one pattern of visits are drawn as one
        pooled = jnp.zeros(chances.seen.shape).at[:, regions.pattern].add(unseen)
        numbers = draw_numbers(keys[3], regions.survey.totals, chances, pooled)
        visited = regions.survey.sampled.max(-1, keepdims=True)
    else:
        numbers = draw_numbers(keys[3], regions.totals, Chances(*(x[:, regions.pattern] for x in chances)), unseen)
        visited, extras["alive_region"] = 1.0 * regions.visited[:, None], numbers.alive
    extras["alive_unvisited"] = (numbers.alive * (1 - visited)).sum(1)
    return ((total * regions.visited).sum(1), Numbers(*((values * visited).sum(1) for values in numbers)), extras)


def _report_by_group(inputs: Inputs, **quantities: Any) -> None:
    """Report quantities whose first axis is the group, dropping that axis if the animals are pooled."""
    report(**{name: values if inputs.structure.grouped else values[0] for name, values in quantities.items()})


def _report_abundance(inputs: Inputs, survey: Survey, total: Any, numbers: Numbers) -> None:
    _report_by_group(inputs, N=total, alive=numbers.alive, recruits=numbers.recruits, deaths=numbers.deaths[:, :-1])
    if inputs.structure.grouped:
        report(N_total=total.sum(), alive_total=numbers.alive.sum(0))
    if len(total) > 1:
        report(N_ratio=jnp.stack([total[a] / total[b] for a, b in ratio_pairs(len(total))]))
    if inputs.structure.has_area:
        _report_by_group(inputs, density=total / survey.area, alive_density=numbers.alive / survey.area)
