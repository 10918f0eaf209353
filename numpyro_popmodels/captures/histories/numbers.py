"""Draw back the integers that the likelihood sums out, conditioned on the histories."""

from typing import NamedTuple

from ...distributions.algorithms.capture_histories import Chances, Totals
from ...engine.lazy import Array, PRNGKey, jax, jitted, jnp
from ...engine.modelling import random_counts
from ...engine.modelling.arrays import recurrence, shifted
from .layout import Survey


class Numbers(NamedTuple):
    """Animals by occasion, each (..., T). Deaths follow the occasion; the last is of no meaning."""

    alive: Array
    recruits: Array
    deaths: Array


def newcomer_chance(chances: Chances) -> Array:
    """The probability that an animal alive now, and not caught before, has just entered."""
    return jnp.where(chances.unmarked > chances.entry, chances.entry / chances.unmarked, 1.0)


def death_chance(chances: Chances) -> Array:
    """The probability that an animal alive now, and never caught later, dies before the next occasion."""
    return _dying(chances.survival, chances.vanishing)


def _dying(survival: Array, vanishing: Array) -> Array:
    return jnp.where(vanishing > 1 - survival, (1 - survival) / vanishing, 1.0)


@jitted
def draw_numbers(key: PRNGKey, totals: Totals, chances: Chances, unseen: Array) -> Numbers:
    """Draw the numbers alive, recruited and dead, given the totals and the number never caught, (...).

    Animals with a like past are exchangeable, so pools of them are thinned binomially: backward from first
    captures to entries, and forward from last captures, and the entries of the unseen, to deaths.
    """
    entering, dying = jax.random.split(key)
    unseen_entry = random_counts.share_of_rest(chances.entry * (1 - chances.capture) * chances.vanishing)
    at_start = unseen[..., None] * (jnp.arange(totals.first.shape[-1]) == 0)
    pools = jnp.stack(jnp.broadcast_arrays(totals.first[..., ::-1], at_start))
    leaving = jnp.stack(jnp.broadcast_arrays(newcomer_chance(chances)[..., ::-1], unseen_entry))
    marked, hidden = random_counts.departures(entering, pools, leaving)
    recruits = marked[..., ::-1] + hidden
    if (response := chances.response) is None:
        deaths = random_counts.departures(dying, totals.released + hidden, death_chance(chances))
    else:  # the unmarked, those just released, and those released earlier each vanish in their own way
        keys = jax.random.split(dying)
        at_once = random_counts.binomial(
            keys[0], totals.released, _dying(response.next_survival, response.next_vanishing)
        )
        pools = jnp.stack([hidden, shifted(totals.released - at_once, 1)])
        leaving = jnp.stack([death_chance(chances), _dying(response.survival, response.vanishing)])
        deaths = at_once + random_counts.departures(keys[1], pools, leaving).sum(0)
    return Numbers(recurrence(1.0, recruits - shifted(deaths + totals.removed, 1)), recruits, deaths)


@jitted
def draw_population(key: PRNGKey, survey: Survey, chances: Chances, unseen: Array) -> Numbers:
    """Draw the numbers by occasion for each group and stratum. The animals are first dealt among any latent classes."""
    if survey.records is None or chances.shares is None:
        return draw_numbers(key, survey.totals, chances, unseen)
    keys, (marks, stratum, counts, _) = jax.random.split(key, 3), survey.records
    logs = survey.records.by_class(chances, given_first=False).T
    members = random_counts.multinomial(keys[0], counts, chances.shares * jnp.exp(logs - logs.max(1, keepdims=True)))

    def by_class(own: Array) -> Array:
        summed = jax.ops.segment_sum(members[..., None] * own[:, None], stratum, unseen.size)
        return summed.swapaxes(0, 1).reshape(chances.capture.shape)

    missing = jnp.maximum(1 - (chances.unmarked * chances.capture).sum(-1), 0.0)
    hidden = random_counts.multinomial(keys[1], unseen, chances.shares * jnp.moveaxis(missing, 0, -1))
    numbers = draw_numbers(keys[2], Totals(*map(by_class, marks)), chances, jnp.moveaxis(hidden, -1, 0))
    return Numbers(*(values.sum(0) for values in numbers))


def expected_numbers(survey: Survey, chances: Chances, sizes: Array) -> Numbers:
    """The numbers by group and occasion that are expected of `sizes` animals in each stratum."""
    recruits = sizes[..., None] * chances.entry
    alive = recurrence(shifted(chances.survival, 1), recruits - shifted(survey.totals.removed * chances.survival, 1))
    deaths = (alive - survey.totals.removed) * (1 - chances.survival)
    return Numbers(*(chances.averaged(values).sum(1) for values in (alive, recruits, deaths)))
