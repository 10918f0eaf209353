"""Follow each history through a finished fit: what was to be expected of it next, and the states it was probably in."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...distributions.algorithms.hidden_markov import HiddenMarkov
from ...engine.lazy import Array
from .paths import Events


@dataclass(frozen=True, eq=False)
class Filter:
    """H histories under a chain at D draws. The states are the chain's K, and then dead.

    Attributes:
        stratum: (H,), each history's place among the chain's strata.
        shares: (D, C), of the latent classes.
    """

    chain: HiddenMarkov
    paths: Events
    stratum: np.ndarray
    shares: np.ndarray

    def _at(self, values: Array, t: int, axes: int) -> np.ndarray:
        """Each history's own part of an array whose last `axes` follow the stratum; once if all have the same."""
        values = np.asarray(values).take(min(t, values.shape[-axes - 2] - 1), -axes - 2)
        return values if values.shape[-axes - 1] == 1 else values.take(self.stratum, -axes - 1)

    @staticmethod
    def _times(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return rows @ matrices[:, :, 0] if matrices.shape[2] == 1 else (rows[..., None, :] @ matrices)[..., 0, :]

    @cached_property
    def _count(self) -> int:
        return self.chain.unseen.shape[-1]

    def _shown(self, t: int) -> np.ndarray:
        """The states after the events of an occasion, as far as those alone tell."""
        paths, event = self.paths, self.paths.events[:, t]
        shown = np.eye(self._count + 1)[np.array([0, *paths.after, *[0] * len(paths.unknown_kinds)])[event]]
        if self.chain.opening is None:
            return shown
        opening = self._of_unknown_event(t, self._at(self.chain.opening, t, 2))
        return np.where(paths.unknown[:, t, None], np.pad(opening, ((0, 0), (0, 0), (0, 0), (0, 1))), shown)

    def _of_unknown_event(self, t: int, rows: np.ndarray) -> np.ndarray:
        """From a row for each event that leaves the state unknown, that of each history's event on an occasion."""
        which = self.paths.events[:, t, None] == 1 + len(self.paths.kinds) + np.arange(len(self.paths.unknown_kinds))
        return self._times(np.broadcast_to(1.0 * which, (*rows.shape[:2], *which.shape)), rows)

    def _step(self, t: int, values: np.ndarray, backward: bool = False) -> np.ndarray:
        """Take states over a step, given what happened in it; or take the chances of what followed back over it."""
        chain, paths, event = self.chain, self.paths, self.paths.events[:, t + 1]
        living, dead, shown = values[..., :-1], values[..., -1:], self._shown(t + 1)
        died, unseen = self._at(chain.died, t, 1), self._at(chain.unseen, t, 2)
        column = 1.0 * (event[:, None] == 1 + np.arange(len(paths.kinds)))
        seen = self._times(
            np.broadcast_to(column, (*values.shape[:-1], column.shape[-1])), self._at(chain.seen, t, 2).mT
        )
        unknown = unseen if chain.unknown is None else self._at(chain.unknown, t, 2)
        none = np.zeros_like(dead)
        if backward:
            ahead = (values * shown).sum(-1, keepdims=True)
            missed = np.concatenate([self._times(living, unseen.mT) + died * dead, dead], -1)
            met, entered = np.concatenate([seen * ahead, none], -1), ahead
        else:
            missed = np.concatenate([self._times(living, unseen), dead + (living * died).sum(-1, keepdims=True)], -1)
            met, entered = (living * seen).sum(-1, keepdims=True) * shown, values.sum(-1, keepdims=True) * shown
        if chain.unknown is not None:
            emitted: np.ndarray | float = 1.0
            if chain.unknown_as is not None:
                emitted = self._of_unknown_event(t + 1, self._at(chain.unknown_as, t, 2).mT)
            moved = self._times(living * emitted, unknown.mT) if backward else self._times(living, unknown) * emitted
            met_unknown = np.concatenate([moved, none], -1)
            met = np.where(paths.unknown[:, t + 1, None], met_unknown, met)
        idle = np.where(paths.entering[:, t + 1, None], entered, values)
        return _normalised(np.where(paths.followed[:, t, None], np.where(event[:, None] > 0, met, missed), idle))

    def _forward(self) -> Iterator[np.ndarray]:
        """After each occasion, the chance of each class and state given the history so far, (D, C, H, K + 1)."""
        states = self.shares[..., None, None] * self._shown(0)
        yield states
        for t in range(self.paths.steps):
            yield (states := self._step(t, states))

    def probable_states(self) -> np.ndarray:
        """The smoothed state probabilities, summed over the draws: (H, T + 1, the model's states and dead)."""
        before, count = list(self._forward()), len(self.paths.states)
        after, found = np.ones_like(before[0]), []
        for t in range(self.paths.steps, -1, -1):
            found.append(_normalised(before.pop() * after).sum((0, 1)))
            after = self._step(t - 1, after, backward=True) if t else after
        whole = np.stack(found[::-1], 1)
        living = whole[..., :-1].reshape(*whole.shape[:2], -1, count).sum(2)
        return np.concatenate([living, whole[..., -1:]], -1)

    def forecasts(self) -> tuple[np.ndarray, np.ndarray]:
        """At one draw, the chance of each event at the end of a step, and of its being the next one: (H, T, events)."""
        events = np.asarray(self.chain.events)
        eventual = events.copy()
        for t in range(events.shape[2] - 2, -1, -1):
            eventual[:, :, t] += self.chain.unseen[:, :, t] @ eventual[:, :, t + 1]
        found = np.zeros((2, *self.paths.followed.shape, events.shape[-1]))
        for t, states in zip(range(self.paths.steps), self._forward()):
            for place, chances in enumerate((events, eventual)):
                found[place, :, t] = self._times(states[..., :-1], self._at(chances, t, 2))[0].sum(0)
        return found[0], found[1]


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum((1, 3), keepdims=True), 1e-300)
