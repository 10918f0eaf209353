"""From the detections to those arrays of the likelihood that no mask bears on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import InputError, quoted
from ...distributions.algorithms.activity_centres import Detector, Exposure, Histories, Returns
from ...engine.spec.parameters import Request, pad
from ..data import distinct_rows
from .data import Detections
from .masks import squared_distances

PASTS = 3  # of an animal in a session: not yet caught, caught before, and caught on the last occasion
AT_SAME_TRAP = 2  # added to either of the last two, at a trap that has had the animal
_MOST_PAIRS = 250_000


@dataclass(frozen=True, eq=False)
class Units:
    """The U animals of the likelihood. In closed sessions, one that is caught in several is a unit in each."""

    data: Detections
    detector: Detector
    is_open: bool

    @cached_property
    def kept(self) -> np.ndarray:
        """The detections that count. One that is seen or not on an occasion counts once at each trap."""
        data = self.data
        if self.detector == "count":
            return np.arange(len(data.animal))
        firsts = np.sort(distinct_rows(data.animal, data.occasion, data.trap)[0])
        if self.detector == "multi":
            once = distinct_rows(data.animal[firsts], data.occasion[firsts])[0]
            for again in np.delete(firsts, once)[:1]:
                raise InputError(
                    f"{data._where(again)}: {quoted(data.ids[data.animal[again]])} is at a second trap on one "
                    "occasion, which cannot happen in traps that hold an animal. Keep its first capture, or give "
                    "--detector proximity."
                )
        return firsts

    @cached_property
    def _numbered(self) -> tuple[np.ndarray, np.ndarray]:
        session = self.data._session[self.data.occasion] * (not self.is_open)
        _, firsts, unit = np.unique(session * self.data.animals + self.data.animal, True, True)
        return firsts, unit

    @property
    def animal(self) -> np.ndarray:
        """The index of each unit's animal, (U,)."""
        return self.data.animal[self._numbered[0]]

    @property
    def session(self) -> np.ndarray:
        return self.data._session[self.data.occasion[self._numbered[0]]] * (not self.is_open)

    @cached_property
    def detections(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unit, occasion and trap of each detection that is `kept`."""
        return self._numbered[1][self.kept], self.data.occasion[self.kept], self.data.trap[self.kept]

    @cached_property
    def caught(self) -> np.ndarray:
        """Whether each unit was detected on each occasion, (U, T)."""
        marks = np.zeros((len(self.animal), len(self.data._session)), bool)
        marks[self.detections[:2]] = True
        return marks

    @cached_property
    def lost(self) -> np.ndarray:
        """Whether each unit was lost on capture, (U,)."""
        return np.bincount(self._numbered[1], self.data.lost) > 0

    @cached_property
    def span(self) -> tuple[np.ndarray, np.ndarray]:
        """The occasions of each unit's first and last capture."""
        return self.caught.argmax(1), self.caught.shape[1] - 1 - self.caught[:, ::-1].argmax(1)

    @cached_property
    def present(self) -> np.ndarray:
        """Whether each unit is known to have been available for capture on each occasion, (U, T)."""
        session, (first, last) = self.data._session, self.span
        within = (session >= session[first, None]) & (session <= session[last, None])
        return within & ~(self.lost[:, None] & (np.arange(len(session)) > last[:, None]))

    @cached_property
    def past(self) -> np.ndarray:
        """Each unit's past, (U, T): 0 if not yet caught in the session, 2 if caught on the occasion before, else 1."""
        before = self.caught.cumsum(1, dtype=np.int16) - self.caught
        marked = before > before[:, np.arange(before.shape[1]) - self.data._visit]
        return marked.astype(np.int8) + (marked & np.roll(self.caught, 1, 1))

    @cached_property
    def first_at_trap(self) -> np.ndarray:
        """The detections, as indices into `detections`, that are a unit's first at a trap in a session."""
        unit, occasion, trap = self.detections
        order = np.argsort(occasion, kind="stable")
        return order[distinct_rows(unit[order], self.data._session[occasion[order]], trap[order])[0]]

    @cached_property
    def is_return(self) -> np.ndarray:
        """Whether each of the `detections` is at a trap that had the unit on an earlier occasion of the session."""
        unit, occasion, trap = self.detections
        kinds = distinct_rows(unit, self.data._session[occasion], trap)[1]
        first = np.full(kinds.max() + 1, len(self.data._session))
        np.minimum.at(first, kinds, occasion)
        return np.asarray(occasion > first[kinds])

    @cached_property
    def middles(self) -> np.ndarray:
        """(U, 2), the mean place of each unit's detections."""
        unit, _, trap = self.detections
        totals = np.stack([np.bincount(unit, axis) for axis in self.data.positions[trap].T], 1)
        return totals / np.bincount(unit)[:, None]

    @cached_property
    def movers(self) -> int:
        """How many units were detected at more than one place."""
        unit, _, trap = self.detections
        places = distinct_rows(unit, self.data.positions[trap] + 0.0)[0]
        return int((np.bincount(unit[places]) > 1).sum())

    @cached_property
    def spread(self) -> float:
        """A rough sigma: that at which two detections of an animal would lie as far apart as they do.

        The spread of the detections themselves is less, since the traps cover only part of each animal's range.
        """
        unit, _, trap = self.detections
        places, effort = self.data.positions, self.data.usage.sum(1)
        variance = ((places[trap] - self.middles[unit]) ** 2).sum() / max(2 * (len(unit) - len(self.animal)), 1)
        some = slice(None, None, len(places) ** 2 // _MOST_PAIRS + 1)
        squares, weights = squared_distances(places[some], places), np.outer(effort[some], effort)
        tried = variance * np.geomspace(0.8, 2.0, 9) ** 2
        expected = [np.average(squares, weights=weights * np.exp(-squares / (4 * each)) + 1e-300) for each in tried]
        return math.sqrt(np.interp(4 * variance, expected, tried))


def tabulate(
    units: Units,
    stratum: np.ndarray,
    settings: np.ndarray,
    request: Request,
    every_session: bool,
    class_logs: np.ndarray | None = None,
) -> tuple[Exposure, Histories, np.ndarray]:
    """The arrays that no mask bears on, and each unit's history.

    Args:
        settings: (pasts, strata, T), the setting of each cell. The pasts after the first three are those of a trap that
            has had the animal before.
        class_logs: (C, U), if a factor is known for only some units.
        every_session: Whether a session in which nothing was caught is a population too.
    """
    data, (unit, occasion, trap) = units.data, units.detections
    count, t = len(data.sessions), np.arange(len(data._session))
    setting = settings[np.minimum(units.past, len(settings) - 1), stratum[:, None], t]
    labels = stratum * count + units.session
    populations = np.arange(count) if every_session and not units.is_open else np.unique(labels)
    population, (own_stratum, own_session) = np.searchsorted(populations, labels), np.divmod(populations, count)
    sessions = np.arange(count)[None] if units.is_open else own_session[:, None]
    unseen = np.where(data._session == sessions[..., None], settings[0, own_stratum, None], -1)

    # Each row of `wanted` has a setting for the occasions whose hazards it sums, and -1 for the others.
    wanted = [unseen.reshape(-1, len(t)), np.where(units.present, setting, -1)]
    competing = units.detector == "multi"
    if competing:
        pairs, of_detection = np.unique(setting[unit, occasion] * len(t) + occasion, return_inverse=True)
        wanted.append(np.where(pairs[:, None] % len(t) == t, pairs[:, None] // len(t), -1))
    profile_setting, effort, weights = _profiles(np.vstack(wanted), data.usage)
    unseen, met, catching = np.split(weights, np.cumsum([len(each) for each in wanted[:2]]))
    caught, of_capture = np.zeros((len(met), 1)), None
    if competing:
        firsts, kinds = distinct_rows(catching)
        catching, caught = catching[firsts], np.zeros((len(met), len(firsts)))
        np.add.at(caught, (unit, of_capture := kinds[of_detection]), 1.0)
    first, last = (data._session[each] * units.is_open for each in units.span)
    released = 1.0 * ~(units.lost & units.is_open)
    bases, base = distinct_rows(met, caught, population, first, last, released)

    learns = len(settings) > PASTS
    # The setting of each unit and occasion at a trap that has had it before.
    here = settings[units.past + AT_SAME_TRAP, stratum[:, None], t] if learns else setting
    at_trap = np.where(units.is_return, here[unit, occasion], setting[unit, occasion])
    described = (trap, at_trap, data.usage[trap, occasion])
    examples, kind = distinct_rows(*described)
    entries, times = np.unique(unit * len(examples) + kind, return_counts=True)
    owner, kind = np.divmod(entries, len(examples))
    starts, known = np.flatnonzero(np.diff(owner)) + 1, dict[tuple[int, bytes, bytes], int]()
    # Animals that learn their traps differ in when they did, so each is a history of its own.
    alike = np.arange(len(base)) if learns else distinct_rows(base, base if class_logs is None else class_logs.T)[1]
    keys = zip(
        alike.tolist(),
        map(np.ndarray.tobytes, np.split(kind, starts)),
        map(np.ndarray.tobytes, np.split(times, starts)),
    )
    history = np.array([known.setdefault(key, len(known)) for key in keys])
    standing = np.unique(history, return_index=True)[1]
    chosen = np.isin(owner, standing)

    def room(length: int, least: int) -> int:
        return request.size(length, least) if length > 1 else 1

    def of_entries(values: np.ndarray) -> np.ndarray:
        return pad(values[examples][kind[chosen]], entry_room, fill=values[0])

    profiles, base_room, history_room = room(len(effort), 2), room(len(bases), 8), room(len(standing), 32)
    entry_room, single = room(chosen.sum(), 32), room(caught.shape[1], 2)
    exposure = Exposure(
        pad(profile_setting, profiles),
        pad(effort, profiles, effort.shape[1]),
        pad(
            unseen.reshape(*sessions.shape, -1) if not units.is_open else unseen.reshape(len(populations), count, -1),
            profiles,
        ),
        own_session,
        1.0 * np.bincount(population, minlength=len(populations)),
        pad(met[bases], base_room, profiles),
        pad(population[bases], base_room),
        pad(first[bases], base_room),
        pad(last[bases], base_room),
        pad(released[bases], base_room),
        pad(catching, single, profiles) if competing else None,
        pad(caught[bases], base_room, single) if competing else None,
    )
    histories = Histories(
        pad(base[standing], history_room),
        pad(1.0 * np.bincount(history), history_room),
        pad(history[owner[chosen]], entry_room, fill=history_room - 1),
        of_entries(trap),
        of_entries(described[1]),
        of_entries(described[2]),
        pad(1.0 * times[chosen], entry_room),
        None if class_logs is None else pad(class_logs[:, standing], history_room),
    )
    if learns:
        entry = np.searchsorted(entries, unit * len(examples) + distinct_rows(*described)[1])
        histories = histories._replace(returns=_returns(units, entry, here, setting, of_capture, room))
    return exposure, histories, history


def _returns(
    units: Units,
    entry: np.ndarray,
    here: np.ndarray,
    usual: np.ndarray,
    of_capture: np.ndarray | None,
    room: Callable[[int, int], int],
) -> Returns:
    """The occasions on which each trap could detect again an animal that it has had, summed by their settings.

    Args:
        entry: Each detection's entry among those of the histories, each of which is one unit.
        here: (U, T), each unit's setting at such a trap; and `usual` that at any other.
        of_capture: If the traps compete, each detection's place among the kinds of occasion with a capture.
        room: From a length, and the least room to give it, to the room that it is given.
    """
    data, (unit, occasion, trap), first = units.data, units.detections, units.first_at_trap
    is_later = (np.arange(len(data._session)) > occasion[first, None]) & (
        data._session == data._session[occasion[first], None]
    )
    pair, t = np.nonzero(is_later & units.present[unit[first]] & (data.usage[trap[first]] > 0))
    # One row of no effort keeps the arrays from being empty.
    source, t = np.append(first[pair], first[0]), np.append(t, 0)
    effort = np.append(data.usage[trap[source], t][:-1], 0.0)
    keys = np.column_stack([entry[source], here[unit[source], t], usual[unit[source], t]])
    rows, row = np.unique(keys, axis=0, return_inverse=True)
    size = room(len(rows), 32)
    of_row, setting, otherwise = (pad(each, size, fill=each[-1]) for each in rows.T)
    found = Returns(of_row, setting, otherwise, np.bincount(row, effort, size))
    if of_capture is None:
        return found
    detection = np.full(units.caught.shape, -1)
    detection[unit, occasion] = np.arange(len(unit))
    counts = np.append(units.caught[unit[source], t][:-1], True)
    captures, capture = np.unique((unit[source] * len(data._session) + t)[counts], return_inverse=True)
    owner, when = np.divmod(captures, len(data._session))
    described = np.stack([owner, of_capture[detection[owner, when]], np.ones(len(owner), int)])
    spare = np.tile([[owner[-1]], [0], [0]], room(len(owner), 32) - len(owner))
    order, size = np.argsort(capture, kind="stable"), room(len(capture), 32)
    return found._replace(
        capture=pad(capture[order], size, fill=capture.max()),
        row=pad(row[counts][order], size),
        effort_then=pad(effort[counts][order], size),
        of_capture=np.hstack([described, spare]).T,
    )


def _profiles(wanted: np.ndarray, usage: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The setting and the efforts of each profile, and how much of each makes up each of the sums wanted."""
    firsts, kinds = distinct_rows(wanted)
    row, t = np.nonzero(wanted[firsts] >= 0)
    parts, part = np.unique(row * (wanted.max() + 1) + wanted[firsts][row, t], return_inverse=True)
    row, setting = np.divmod(parts, wanted.max() + 1)
    member = np.zeros((len(parts), wanted.shape[1]))
    member[part, t] = 1.0
    effort = member @ usage.T
    size = effort.max(1)
    effort = effort / np.where(size > 0, size, 1.0)[:, None]
    examples, profile = distinct_rows(setting, effort.round(12))
    weights = np.zeros((len(firsts), len(examples)))
    weights[row, profile] = size
    return setting[examples], effort[examples], weights[kinds]
