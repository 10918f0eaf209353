"""Split capture histories into shared segments, and pack those into arrays for the forward algorithm.

A capture in a known state restarts the forward recursion. So the animals of a stratum that are caught in one state on
one occasion share one recursion, a *track*, until the last of them is met again. An event that leaves the state unknown
does not end a track, so animals share one only if those events coincide too. Tracks that do not overlap in time are
packed end to end in a *lane*, and one scan runs all lanes. The cost thus grows with the occasions, and hardly with the
animals.

A history's probability is a product of *terms*: one for each encounter after release, and one for never being met
again. If states can be unknown, the event at first capture has a term too.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...distributions.algorithms.hidden_markov import Lanes, Tally
from ...engine.spec.parameters import Request, pad
from ..data import distinct_rows


@dataclass(frozen=True, eq=False)
class Events:
    """H encounter histories over T steps (T + 1 occasions), coded as the events of a hidden Markov model.

    Attributes:
        events: (H, T + 1): 0 for no encounter, 1 to E for an event that shows the state, and then U that do not.
        followed: (H, T), whether the animal's fate over each step is part of the likelihood.
        states: The names of the states of living animals.
        kinds: The names of the E events.
        after: The state in which each of the E events leaves an animal, or -1 for dead.
        unknown_kinds: The names of the U events that leave the state unknown.
        scores_first: Whether the event at first capture has a term in the likelihood.
        deduced: (H, T + 1), the state after each event where the history so far leaves only one, and else -1.
        gone: The name for the animals that are in none of the `states`.
    """

    events: np.ndarray
    followed: np.ndarray
    states: tuple[str, ...]
    kinds: tuple[str, ...]
    after: tuple[int, ...]
    unknown_kinds: tuple[str, ...] = ()
    scores_first: bool = False
    deduced: np.ndarray | None = None
    gone: str = "dead"

    def __getitem__(self, records: np.ndarray | slice) -> "Events":
        deduced = None if self.deduced is None else self.deduced[records]
        return replace(self, events=self.events[records], followed=self.followed[records], deduced=deduced)

    @property
    def all_kinds(self) -> tuple[str, ...]:
        """The names of all the E + U events."""
        return self.kinds + self.unknown_kinds

    @property
    def of_living(self) -> np.ndarray:
        """Whether each of the E + U events can be that of a living animal."""
        return np.array([*(state >= 0 for state in self.after), *[True] * len(self.unknown_kinds)])

    @cached_property
    def known(self) -> np.ndarray:
        """The state that each animal is known to be in after each occasion, or -1; (H, T + 1)."""
        shown = np.array([-1, *self.after, *[-1] * len(self.unknown_kinds)], np.int16)[self.events]
        return shown if self.deduced is None else np.where(self.unknown, self.deduced, shown)

    @property
    def steps(self) -> int:
        return self.followed.shape[1]

    @cached_property
    def unknown(self) -> np.ndarray:
        """Whether each animal was met in an unknown state on each occasion, (H, T + 1)."""
        return self.events > len(self.kinds)

    @cached_property
    def entering(self) -> np.ndarray:
        """Whether each animal enters the likelihood on each occasion: met, and not followed just before; (H, T + 1)."""
        return (self.events > 0) & ~np.pad(self.followed, ((0, 0), (1, 0)))


def followed_until(events: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """Mark the steps in each animal's likelihood, (H, T): from its first event on, but only to its last if `ended`."""
    so_far = (events > 0).cumsum(1, dtype=np.int16)
    return ((so_far > 0) & ~(ended[:, None] & (so_far == so_far[:, -1:])))[:, :-1]


def tally_of(cells: np.ndarray, counts: np.ndarray, terms: int, request: Request, rows: str) -> Tally:
    """Count the animals that have each term, from `cells`: the indices of each history's terms, padded with -1.

    `rows` says which rows of `cells` the tally keeps: one for "each" history, the "distinct" ones, or "none".
    """
    record, column = np.nonzero(cells >= 0)
    totals = np.bincount(cells[record, column], counts[record], terms).astype(float)
    if rows == "none":
        return Tally(totals)
    cells = np.sort(cells, 1)[:, ::-1]
    cells = cells[:, : max((cells >= 0).sum(1).max(), 1)]
    if rows == "each":
        return Tally(totals, cells, counts)
    firsts, kinds = distinct_rows(cells)
    room = request.size(len(firsts), least=32)
    return Tally(
        totals, pad(cells[firsts], room, request.size(cells.shape[1]), fill=-1), pad(np.bincount(kinds, counts), room)
    )


def lanes_of(
    paths: Events, stratum: np.ndarray, shape: tuple[int, int, int], width: Callable[[int], int]
) -> tuple[Lanes, np.ndarray, int]:
    """Pack the histories' tracks. Return the lanes, the indices of each history's terms, and the number of terms.

    Args:
        shape: The padded numbers of steps, strata and states.
        width: Maps the most lanes that any stratum needs to the padded number. It may raise if they are too many.
    """
    (steps, strata, states), count, t = shape, len(paths.kinds), np.arange(paths.steps)
    met, known, vague = paths.events > 0, paths.known, len(paths.unknown_kinds)
    begins = paths.followed & ((known >= 0) | paths.entering)[:, :-1]
    ends = paths.followed & met[:, 1:]
    last = met[:, :-1] & paths.followed & (met[:, :0:-1].cumsum(1)[:, ::-1] == 0)
    # A stretch is the part of one history that lies on one track.
    record, start = np.nonzero(begins)
    stretch = begins.cumsum().reshape(begins.shape) - 1
    # The events, numbered from 1, through which each stretch goes on with its state unknown.
    unknown_steps = np.zeros((len(record), paths.steps if vague else 1), np.int8)
    passing, step = np.nonzero((ends & paths.unknown[:, 1:])[:, :-1] & (paths.followed & ~begins)[:, 1:])
    unknown_steps[stretch[passing, step], step] = paths.events[passing, step + 1] - count
    # A stretch opens with a state, from 0, or else with an event that leaves the state unknown, from -1 down.
    opening = np.where(known[record, start] >= 0, known[record, start], count - paths.events[record, start])
    firsts, track = distinct_rows(stratum[record], start, opening, unknown_steps) if len(record) else (record, record)
    stop = np.zeros(len(firsts), int)
    np.maximum.at(stop, track[stretch[ends | last]], np.broadcast_to(t, ends.shape)[ends | last])
    home, start, opening = stratum[record[firsts]], start[firsts], opening[firsts]
    lane = _packed(home, start, stop)
    room = width(int(lane.max(initial=0)) + 1)

    begun = np.zeros((steps, strata, room, states))
    going = np.zeros((steps, strata, room, 1))
    begins_unknown, ends_unknown = np.zeros((2, steps, strata, room, vague))
    told = opening >= 0
    begun[start[told], home[told], lane[told], opening[told]] = 1.0
    begins_unknown[start[~told], home[~told], lane[~told], -1 - opening[~told]] = 1.0
    for marks, values in ((going, (start[:, None] <= t) & (t < stop[:, None])), (ends_unknown, unknown_steps[firsts])):
        which, step = np.nonzero(values)
        marks[step, home[which], lane[which], values[which, step] - 1] = 1.0
    lanes = Lanes(begun, going, begins_unknown, ends_unknown) if vague else Lanes(begun, going)

    outcomes = count + vague + 1
    slot = ((t * strata + stratum[:, None]) * room + np.append(lane[track], 0)[stretch]) * outcomes
    # Only an event can end a step, and none follows the last, so each step has at most one term.
    cells = np.where(ends, slot + paths.events[:, 1:] - 1, np.where(last, slot + outcomes - 1, -1))
    terms = steps * strata * room * outcomes
    if not paths.scores_first:
        return lanes, np.pad(cells, ((0, 0), (0, 1)), constant_values=-1), terms
    first = met.argmax(1)
    of_first = terms + (first * strata + stratum) * (count + vague) + paths.events[np.arange(len(first)), first] - 1
    return lanes, np.column_stack([cells, of_first]), terms + (steps + 1) * strata * (count + vague)


def _packed(home: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Assign each track a lane in its stratum, `home`: the lane that fell free earliest, or else a new one."""
    lanes, order = np.zeros(len(home), int), np.lexsort((start, home))
    busy, current = list[tuple[int, int]](), -1
    for track, stratum, first, last in zip(
        *(each.tolist() for each in (order, home[order], start[order], stop[order]))
    ):
        if stratum != current:
            busy, current = [], stratum
        lanes[track] = lane = heapq.heappop(busy)[1] if busy and busy[0][0] < first else len(busy)
        heapq.heappush(busy, (last, lane))
    return lanes
