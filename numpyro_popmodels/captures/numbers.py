"""Draw back the integers that the likelihood sums out, conditioned on the histories."""

from typing import NamedTuple

from ..engine.lazy import Array, PRNGKey, jax, jitted, jnp
from ..engine.modelling import random_counts
from ..engine.modelling.arrays import recurrence, shifted
from .likelihood import Chances
from .totals import Totals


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
    dying = 1 - chances.survival
    return jnp.where(chances.vanishing > dying, dying / chances.vanishing, 1.0)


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
    leaving = jnp.stack(jnp.broadcast_arrays(newcomer_chance(chances)[..., ::-1], unseen_entry, pools[0])[:2])
    marked, hidden = random_counts.departures(entering, pools, leaving)
    recruits = marked[..., ::-1] + hidden
    deaths = random_counts.departures(dying, totals.released + hidden, death_chance(chances))
    return Numbers(recurrence(1.0, recruits - shifted(deaths + totals.removed, 1)), recruits, deaths)
