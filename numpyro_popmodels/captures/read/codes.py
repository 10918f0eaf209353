"""Tell what the codes in histories stand for: states, or an animal found dead. No advice here changes a code."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._console import shell_word
from ..._errors import InputError, how_many, listing, quoted, unknown
from ...tables.notices import Notice
from ...tables.table import Table
from ..data import Captures, tallied
from .roles import DEAD_WORDS, NO_CODE, Study

# How many animals would have been met again after a state, had it been like the others.
_DOUBTFUL_SILENCE, _SURE_SILENCE = 2.0, 10.0


def codes_advice(cells: np.ndarray) -> str:
    """What to do with histories that hold more than 0 and 1. `cells` are (rows, occasions), with "0" for no capture."""
    met, other = cells != "0", (cells != "0") & (cells != "1")
    found = np.unique(cells[other])
    codes, is_last = listing(map(quoted, found), 5), met[:, ::-1].cumsum(1)[:, ::-1] == 1
    if (cells == "1").any() and not (other & ~is_last).any() and (met.sum(1) > 1)[other.any(1)].all():
        return (
            f"No animal is met again after {codes}, so that seems to mark a dead recovery. To use the recoveries, fit "
            f"live-dead with --dead {shell_word(found[0])}; this model leaves them out, given that option."
        )
    return (
        f"If {codes} are states or sites, fit multi-state (in Python, read them with form='states'). If every code is "
        f"a living animal's, and only its capture is of interest, give --dead {NO_CODE}."
    )


def refuse_codes(table: Table, columns: Sequence[str], plain: np.ndarray, caught: np.ndarray) -> None:
    """Refuse occasion columns unless every cell is `plain`: yes, no or missing. The masks are (rows, columns)."""
    if plain.all():
        return
    cells = np.where(plain, np.where(caught, "1", "0"), table.cells[list(columns)].to_numpy(str))
    place = int((~plain).any(0).argmax())
    table.refuse(columns[place], ~plain[:, place], f"is neither 0 nor 1. {codes_advice(cells).removesuffix('.')}")


def with_codes_read(data: Captures, study: Study) -> Captures:
    """Given captures whose `regions` are the file's codes, keep the states, or turn the codes into what they mean."""
    if study.has_recoveries and data.recovered is None:
        data = _with_recoveries(data, study)
    elif study.dead not in (None, NO_CODE):
        data = _without_dead(data, _place_of(data, str(study.dead)))
    if study.form == "states":
        warnings = [
            *_misspelt_states(data),
            *(_hidden_deaths(data) if study.dead is None and data.recovered is None else ()),
        ]
        data = replace(data, warnings=(*data.warnings, *warnings))
        if study.dead in (None, NO_CODE):
            return data
    else:
        data = replace(data, places=None, regions=())
    return tallied(data, data.names.__getitem__)


def _codes(data: Captures) -> np.ndarray:
    assert data.places is not None
    return data.places


def _place_of(data: Captures, code: str) -> int:
    if code not in data.regions:
        raise unknown(f"code in {data.source} for --dead", code, (*data.regions, NO_CODE))
    return data.regions.index(code)


def _places_of(data: Captures, codes: str) -> list[int]:
    """The places of one code for a death, or of several with commas between them."""
    return [_place_of(data, code) for code in ([codes] if codes in data.regions else codes.split(","))]


def _followed(met: np.ndarray) -> np.ndarray:
    """For each record and occasion, whether it is marked on any later one."""
    return met[:, ::-1].cumsum(1)[:, ::-1] > met


def _refuse_first(data: Captures, faulty: np.ndarray, problem: str) -> None:
    if faulty.any():
        raise InputError(f"{data.source}, {data.names[int(faulty.argmax())]} {problem}.")


def _deaths(data: Captures, *places: int) -> np.ndarray:
    """Where the records have a code for death, which may be repeated, but never followed by another code."""
    dead, codes = np.isin(_codes(data), places), " or ".join(quoted(data.regions[place]) for place in places)
    revived = (dead & _followed(data.histories & ~dead)).any(1)
    _refuse_first(data, revived, f"is met alive after {codes}, which means dead. Correct it")
    return dead


def _without_dead(data: Captures, place: int) -> Captures:
    dead, code = _deaths(data, place), data.regions[place]
    words = (
        f"{how_many(data.counts @ dead.any(1), 'animal was', 'animals were')} found dead ({quoted(code)}), and this "
        "model leaves that out."
    )
    return replace(without_captures(data, dead), notices=(*data.notices, Notice("deaths-left-out", words)))


def without_captures(data: Captures, dropped: np.ndarray) -> Captures:
    """The data with no capture where `dropped`, (H, T), is true, and without the codes that only those had."""
    places, regions = only_used(np.where(dropped, -1, _codes(data)), data.regions)
    return replace(data, histories=data.histories & ~dropped, places=places, regions=regions)


def only_used(places: np.ndarray, codes: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Indices into some codes, with -1 for none, as indices into only the codes that they point to; and those codes."""
    used = np.unique(places[places >= 0])
    return np.where(places < 0, -1, np.searchsorted(used, places)).astype(np.int16), tuple(codes[i] for i in used)


def _silences(data: Captures) -> dict[int, float]:
    """For each code that is never a first capture and that no other follows, how often one was expected to."""
    codes, is_first, found = _codes(data), data.histories.cumsum(1) == 1, {}
    for place in range(len(data.regions)):
        own = codes == place
        others = data.histories & ~own
        if own.any() and others.any() and not (own & _followed(others)).any() and not (own & is_first).any():
            shares = data.counts @ (others & _followed(data.histories)) / np.maximum(data.counts @ others, 1)
            entered = own & (own.cumsum(1) == 1)
            repeats = data.counts @ (own.sum(1) > 1)
            is_padding = (own == own.cumsum(1).astype(bool)).all()  # a death may be repeated to the end of its row
            found[place] = 0.0 if repeats and not is_padding else float(data.counts @ entered @ shares)
    return found


def _hidden_deaths(data: Captures) -> list[Notice]:
    """Ask about a state that is named as death, or surely behaves as it does. One that may is warned of."""
    silences = _silences(data)
    named = [place for place, state in enumerate(data.regions) if state.casefold() in DEAD_WORDS]
    place = next(iter(named), max(silences, key=lambda each: silences[each], default=None))
    if place is None or not (named or silences[place] >= _DOUBTFUL_SILENCE):
        return []
    state = data.regions[place]
    evidence = "its name says so" if named else "no animal leaves it, or is caught after it"
    words = (
        f"The state {quoted(state)} seems to mean found dead, since {evidence}, and the dead are in no live state. If "
        f"so, give --dead {shell_word(state)}, which makes those records recoveries; if not, --dead {NO_CODE}."
    )
    if named or silences[place] >= _SURE_SILENCE:
        raise InputError(f"{data.source}: {words}")
    return [Notice("perhaps-dead", words)]


def _misspelt_states(data: Captures) -> list[Notice]:
    warnings, folded = [], [state.casefold() for state in data.regions]
    if "o" in folded:
        letter = data.regions[folded.index("o")]
        warnings.append(f"The letter {letter} was read as a state. If it was typed for a zero, correct it.")
    has_warned = any(isinstance(each, Notice) and each.code == "similar-labels" for each in data.warnings)
    if not has_warned and (twins := [s for s, plain in zip(data.regions, folded) if folded.count(plain) > 1]):
        warnings.append(
            f"The states {listing(map(quoted, twins))} differ only in case. If they are one, spell them alike."
        )
    return [Notice("doubtful-state", words) for words in warnings]


def with_odd_state_named(data: Captures, options: Mapping[str, Any]) -> Captures:
    """Warn of one word among states that are single letters or digits, unless the user says that it is the unknown."""
    worded = [state for state in data.regions if len(state) > 1 and state.casefold() not in DEAD_WORDS]
    if options["unknown"] or len(data.regions) < 3 or len(worded) != 1 or len(worded[0]) < 3:
        return data
    words = (
        f"{quoted(worded[0])} was read as a state, though it is unlike the others. If it marks a capture whose state "
        f"is not known, give --unknown {shell_word(worded[0])}."
    )
    return data if words in data.warnings else replace(data, warnings=(*data.warnings, Notice("odd-state", words)))


def _with_recoveries(data: Captures, study: Study) -> Captures:
    """Read histories with one code for each occasion, in which a death fell in the interval before its own."""
    if study.layout == "years" and study.dead is None:
        problem = (
            "has more than a ringing and a recovery, which is all that --layout years allows. If it has live "
            "recaptures too, name the code for a recovery, as in --dead 2"
        )
        _refuse_first(data, data.histories.sum(1) > 2, problem)
        dead = data.histories & (data.histories.cumsum(1) == 2)
        dead |= (_codes(data) == data.regions.index("2")) if "2" in data.regions else False
        meaning = "A history's second entry"
    else:
        places = [_code_for_death(data)] if study.dead is None else _places_of(data, study.dead)
        dead, meaning = _deaths(data, *places), listing(quoted(data.regions[place]) for place in places)
        others = [code for place, code in enumerate(data.regions) if place not in places]
        if len(others) > 1 and study.form != "states":
            words = f"Each of the codes {listing(map(quoted, others))} was read as an animal met alive."
            data = replace(data, warnings=(*data.warnings, Notice("codes-pooled", words)))
    alive = data.histories & ~dead
    _refuse_first(data, dead.any(1) & ~alive.any(1), "has a recovery, and no release before it. Correct it")
    note = Notice("recovery-interval", f"{meaning} was read as a death in the interval before its occasion.")
    recovered = np.where(dead.any(1), dead.argmax(1) - 1, -1)
    # The last occasion ends the study, so no recovery could be reported after it.
    data = replace(without_captures(data, dead), recovered=recovered, last_interval=0.0, notices=(*data.notices, note))
    return data if study.form == "states" or (alive.sum(1) > 1).any() else without_last_occasion(data)


def _code_for_death(data: Captures) -> int:
    named = [place for place, code in enumerate(data.regions) if code.casefold() in DEAD_WORDS]
    if len(found := named or list(_silences(data))) != 1:
        raise InputError(
            f"{data.source} does not show which of its codes ({listing(map(quoted, data.regions))}) is a death. Name "
            "it with --dead CODE; or if an animal's second entry is its recovery, give --layout years."
        )
    return found[0]


def without_last_occasion(data: Captures) -> Captures:
    """Live-dead data without their last occasion, which only ends the interval before it."""
    kept, notices = data.histories[:, :-1].any(1), data.notices
    if late := int(data.counts[~kept].sum()):
        words = f"{how_many(late, 'animal was', 'animals were')} followed through no interval, and so left out."
        notices = (*notices, Notice("never-followed", words))
    return replace(
        data,
        histories=data.histories[:, :-1],
        unsampled=data.unsampled[:, :-1],
        counts=data.counts * kept,
        intervals=data.intervals[:-1],
        last_interval=float(data.intervals[-1]),
        labels=data.labels[:-1],
        skipped=None,
        notices=notices,
    )
