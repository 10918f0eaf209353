"""The forward algorithm of a hidden Markov model, arranged so that many animals share its terms.

The states are those of living animals. A step's transition matrix is multiplied by the emission probabilities of the
occasion that ends it, and so split by what is observed. An animal in state i moves to state j and is not met
(`unseen`), is met in an event e that shows its state (`seen`), is met in state j with its state unknown (`unknown`), or
dies unnoticed (`died`). With a[t] the chance of each state after occasion t, and of no event since the last one:

    a[t+1] = a[t] unseen[t]
    P(the next event is e, on occasion t+1) = a[t] seen[t]
    P(no event again) = a[t] chi[t],   where chi[t] = died[t] + unseen[t] chi[t+1]

A history's probability is a product of such terms. An event that shows the state starts `a` afresh, so all the animals
met in one way on one occasion share it, as a *track*. The functions take JAX arrays in a model, and NumPy ones, with a
leading axis of draws, when scoring a finished fit.
"""

from typing import Any, NamedTuple

import numpy as np

from ...engine.lazy import Array
from ...engine.modelling.arrays import joined, namespace, scan


class HiddenMarkov(NamedTuple):
    """Transition times emission probabilities over T steps, for C latent classes, S strata, K states and E events.

    Attributes:
        unseen: (..., C, T, S, K, K), as is `unknown`.
        seen: (..., C, T, S, K, E).
        died: (..., C, T, S, K).
        first: If the event at first capture has a term, (..., C, T + 1, S, E + U), the chance of each.
        opening: (..., C, T + 1, S, U, K), the chance of each state after a first event that leaves it unknown.
        unknown_as: (..., C, T, S, K, U), the emission probabilities by which `unknown` is split among U events.
            Without them there is one such event.
    """

    unseen: Array
    seen: Array
    died: Array
    unknown: Array | None = None
    first: Array | None = None
    opening: Array | None = None
    unknown_as: Array | None = None

    @classmethod
    def of(
        cls, transition: Array, detection: Array, died: Array, shown: int | None = None, recovered: Array | None = None
    ) -> "HiddenMarkov":
        """The model in which a capture shows an animal's state.

        Args:
            transition: (..., K, K), the chance of being alive in each state at the end of a step.
            detection: (..., K), the chance of being caught then: the emission probability of that state's event.
            died: (..., K), the chance of dying unnoticed in the step.
            shown: How many of the states, from the first, have an event. By default all do.
            recovered: (..., K), the chance of dying and being found, which is then one more event.
        """
        detection = detection[..., None, :]
        seen = transition[..., :shown] * detection[..., :shown]
        return cls(
            transition * (1 - detection), seen if recovered is None else joined(seen, recovered[..., None]), died
        )

    @property
    def events(self) -> Array:
        """`seen`, followed by a column for each event that leaves the state unknown."""
        if self.unknown is None:
            return self.seen
        if self.unknown_as is None:
            return joined(self.seen, self.unknown.sum(-1, keepdims=True))
        return joined(self.seen, times(self.unknown, self.unknown_as))


class Lanes(NamedTuple):
    """The tracks of each stratum, packed end to end into W lanes so that one pass over the occasions runs them all.

    Attributes:
        begun: (T, S, W, K), the state in which a track begins.
        going: (T, S, W, 1), whether the track goes on after this step.
        begins_unknown: (T, S, W, U), the event with which a track begins, if that leaves the state unknown.
        ends_unknown: (T, S, W, U), the event that ends the step, if the track goes on with the state unknown.
    """

    begun: Array
    going: Array
    begins_unknown: Array | None = None
    ends_unknown: Array | None = None


class Tally(NamedTuple):
    """How the histories are made of terms.

    Attributes:
        counts: (terms,), how many animals have each.
        cells: (R, most), the terms of each distinct history, with -1 for none; `weights` are its animals. They are
            needed only where latent classes are mixed, or each history is scored.
    """

    counts: Array
    cells: Array | None = None
    weights: Array | None = None


def times(rows: Array, matrices: Array) -> Array:
    """A matrix product. Compiled, small ones are quicker as sums, which fuse with their neighbours."""
    if namespace(rows, matrices) is np:
        return rows @ matrices
    return sum(rows[..., k, None] * matrices[..., None, k, :] for k in range(rows.shape[-1]))  # type: ignore[return-value]


def never_again(chain: HiddenMarkov) -> Array:
    """The chance of no event after each occasion from each state, known as chi: (..., C, T, S, K)."""
    xp = namespace(chain.unseen)

    def step(later: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
        now = at[1] + (at[0] * later[..., None, :]).sum(-1)
        return now, now

    died = xp.moveaxis(xp.broadcast_to(chain.died, chain.unseen.shape[:-1]), -3, 0)
    return xp.moveaxis(scan(step, xp.ones_like(died[0]), (xp.moveaxis(chain.unseen, -4, 0), died), True), 0, -3)


def forward(chain: HiddenMarkov, lanes: Lanes) -> Array:
    """Every term, (..., C, terms): for each step of each lane, each event and then none again; and any of `first`."""
    xp = namespace(chain.unseen)
    begun = lanes.begun
    if chain.opening is not None and lanes.begins_unknown is not None:
        begun = xp.moveaxis(begun + times(lanes.begins_unknown, chain.opening[..., : len(begun), :, :, :]), -4, 0)

    def step(carried: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
        begun, going, unseen, *if_unknown = at
        states = carried + begun
        moved = times(states, unseen)
        if if_unknown:  # the chance of this event is a term of its own, so the states are made to sum to one
            unknown, ends_unknown = times(states, if_unknown[0]) * if_unknown[1], if_unknown[2]
            moved = xp.where(ends_unknown, unknown / _positive(unknown.sum(-1, keepdims=True), ends_unknown), moved)
        return moved * going, states

    steps: tuple[Array, ...] = (begun, lanes.going, xp.moveaxis(chain.unseen, -4, 0))
    if chain.unknown is not None and (ends := lanes.ends_unknown) is not None:
        emitted = ends if chain.unknown_as is None else times(ends, xp.swapaxes(chain.unknown_as, -1, -2))
        steps += (xp.moveaxis(chain.unknown, -4, 0), xp.moveaxis(emitted, -4, 0), ends.sum(-1, keepdims=True) > 0)
    leading = chain.unseen.shape[:-4]
    states = xp.moveaxis(scan(step, xp.zeros((*leading, *lanes.begun.shape[1:])), steps), 0, -4)
    terms = times(states, joined(chain.events, never_again(chain)[..., None])).reshape(*leading, -1)
    if chain.first is None:
        return terms
    first = xp.broadcast_to(chain.first, (*leading, len(lanes.begun) + 1, lanes.begun.shape[1], chain.first.shape[-1]))
    return joined(terms, first.reshape(*leading, -1))


def _positive(values: Array, used: Array | bool = True) -> Array:
    """Keep chances off zero, and put 1 where they are not used, so that no derivative is lost to 0 × infinity."""
    xp = namespace(values)
    return xp.where(used, xp.maximum(values, xp.finfo(values.dtype).tiny ** 0.9), 1.0)


def logs_by_class(terms: Array, tally: Tally) -> Array:
    """The log-probability of each history in each latent class, (..., C, R), from terms (..., C, terms)."""
    xp, cells = namespace(terms), tally.cells
    assert cells is not None
    logs = joined(xp.log(_positive(terms, tally.counts > 0)), xp.zeros(1))
    by_class: Any = sum(logs[..., column] for column in cells.T) if xp is np else logs[..., cells].sum(-1)
    return by_class


def history_logs(terms: Array, tally: Tally, shares: Array | None) -> Array:
    """The log-probability of each history, (..., R), from terms (..., C, terms) and the classes' shares (..., C)."""
    xp, by_class = namespace(terms), logs_by_class(terms, tally)
    if shares is None:
        return by_class[..., 0, :]
    most = by_class.max(-2)
    return most + xp.log((shares[..., None] * xp.exp(by_class - most[..., None, :])).sum(-2))


def log_likelihood(terms: Array, tally: Tally, shares: Array | None) -> Array:
    """The total log-likelihood of all the animals."""
    if tally.weights is None:
        return (namespace(terms).log(_positive(terms[..., 0, :], tally.counts > 0)) * tally.counts).sum(-1)
    return history_logs(terms, tally, shares) @ tally.weights


def without_pasts(chain: HiddenMarkov) -> HiddenMarkov:
    """Remove the axis that follows the classes', along which rates differ by an animal's past captures.

    If any does, each state is split in two: just met, and not (Pradel and Sanz-Aguilar 2012).
    """
    xp = namespace(chain.unseen)
    shape = np.broadcast_shapes(chain.unseen.shape[:-1], chain.seen.shape[:-1], chain.died.shape)

    def rows(values: Array) -> Array:
        values = xp.broadcast_to(values, (*shape, values.shape[-1]))
        if shape[-4] == 1:
            return values[..., 0, :, :, :, :]
        return xp.concatenate([values[..., past, :, :, :, :] for past in (2, 1)], -2)

    def into(values: Array, just_met: bool) -> Array:
        if shape[-4] == 1:
            return values
        return joined(values, 0 * values) if just_met else joined(0 * values, values)

    plain = HiddenMarkov(into(rows(chain.unseen), False), rows(chain.seen), rows(chain.died[..., None])[..., 0])
    if chain.unknown is None or chain.first is None or chain.opening is None:
        return plain
    first, opening = chain.first[..., 0, :, :, :], chain.opening[..., 0, :, :, :, :]
    return plain._replace(unknown=into(rows(chain.unknown), True), first=first, opening=into(opening, True))
