"""Read histories written as text: 0110, the states in 0AB0, or live-dead pairs such as 101100."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, quoted
from ...tables.headers import natural_order
from ...tables.notices import Notice
from ..data import MAX_OCCASIONS, MAX_REGIONS
from .codes import codes_advice, only_used
from .roles import Study

_ENOUGH_TO_TELL = 12
_STATES_IN_PAIRS = "live-dead (LD) pairs with states"
_BY_YEAR = "If the file has one digit for each year, and not a pair, give --layout years"
_OF_STATES = re.compile("[0-9A-Za-z.]+")

Where = Callable[[int], str]  # locates the i-th history for a message


class Histories(NamedTuple):
    """Some histories, in the fields of `Captures` that have these names."""

    histories: np.ndarray
    unsampled: np.ndarray
    places: np.ndarray | None = None
    recovered: np.ndarray | None = None
    regions: tuple[str, ...] = ()

    def take(self, rows: np.ndarray) -> "Histories":
        """The histories in these rows."""
        return self._replace(**{name: each[rows] for name, each in self.fields().items() if name != "regions"})

    def fields(self) -> dict[str, Any]:
        """The fields that are present."""
        return {name: each for name, each in self._asdict().items() if each is not None}


def check_occasions(count: int, where: str) -> None:
    """Refuse too few occasions to learn from, and more than the limit."""
    if count < 2:
        raise InputError(f"{where} has {count} occasion. Capture-recapture needs at least two; check the columns.")
    if count > MAX_OCCASIONS:
        raise InputError(f"{where} has {count:,} occasions, over the limit of {MAX_OCCASIONS:,}. Pool some.")


def parse_histories(texts: Sequence[str], where: Where, study: Study, restore_zeros: bool) -> Histories:
    """A row for each text. If the study has codes, they are its `regions`."""
    texts = [text.lstrip("'").replace(" ", "") for text in texts]
    if study.form == "states" and not study.in_pairs and any("," in text for text in texts):
        return _with_commas(texts, where)
    for i, text in enumerate(texts):
        if not (_OF_STATES.fullmatch(text) if study.has_codes else text and not text.strip("01.")):
            raise InputError(f"{where(i)}: {quoted(text)} is not a capture history. {_diagnosis(text, texts, study)}")
    marks = _characters(texts, where, study.occasions, restore_zeros, 1 + study.in_pairs)
    unsampled = marks == ord(".")
    found = Histories(~unsampled & (marks != ord("0")), unsampled)
    if study.has_codes:
        letters = np.unique(marks[found.histories])
        places = np.where(found.histories, np.searchsorted(letters, marks), -1).astype(np.int16)
        found = found._replace(places=places, regions=tuple(map(chr, letters)))
    return _pairs(found, lambda i: f"{where(i)}: {quoted(texts[i])}") if study.in_pairs else found


def _with_commas(texts: Sequence[str], where: Where) -> Histories:
    """Histories whose codes have commas between them, and so may be longer than one character."""
    rows = [text.split(",") for text in texts]
    length = max(map(len, rows))
    check_occasions(length, where(0))
    for i, row in enumerate(rows):
        if len(row) != length or not all(row):
            raise InputError(
                f"{where(i)}: {quoted(texts[i])} has {sum(map(bool, row))} codes, not {length}. Give every history one "
                "for each occasion, with 0 for no capture and a dot where nobody looked."
            )
    regions = tuple(sorted({code for row in rows for code in row} - {"0", "."}, key=natural_order))
    if len(regions) > MAX_REGIONS:
        raise InputError(f"{where(0)} and the rest hold {len(regions):,} codes, over the limit of {MAX_REGIONS:,}.")
    place = {code: number for number, code in enumerate(regions)} | {"0": -1, ".": -2}
    places = np.array([[place[code] for code in row] for row in rows], np.int16)
    return Histories(places >= 0, places == -2, np.maximum(places, -1), regions=regions)


def _characters(texts: list[str], where: Where, occasions: int | None, restore_zeros: bool, each: int) -> np.ndarray:
    """The texts' codes, (texts, characters), given how many characters `each` occasion takes."""
    lengths = np.array([len(text) for text in texts])
    length = each * (occasions or -(-int(lengths.max()) // each))
    check_occasions(length, where(int(lengths.argmax())))
    for i in np.flatnonzero(lengths != length).tolist():
        text = texts[i]
        stripped = restore_zeros and lengths[i] < length and (text[0] in "123456789" or text == "0")
        if not (stripped and occasions):
            remedy = (
                f"A spreadsheet strips leading zeros; if it did, restore them with --occasions {length // each}."
                if stripped
                else "Give every history one character for each occasion."
                if each == 1
                else f"Give every history a pair of digits for each occasion. {_BY_YEAR}."
            )
            unit = "occasions" if each == 1 else "digits"
            raise InputError(f"{where(i)}: {quoted(text)} has {lengths[i]} {unit}, not {length}. {remedy}")
    return np.frombuffer("".join(text.rjust(length, "0") for text in texts).encode(), np.uint8).reshape(-1, length)


def _diagnosis(text: str, texts: Sequence[str], study: Study) -> str:
    if not text:
        return "Fill it in, or delete the row."
    if "e+" in text.lower():
        return "A spreadsheet has rounded it as a number; format the column as text and enter it again."
    if "," in text:
        return "Codes with commas between them are states or events: fit multi-state, or multi-event with a --pattern."
    if study.has_codes:
        return "It may hold a letter or a digit for each state, 0 for no capture, and a dot where nobody looked."
    cells = np.array([list(each.replace(".", "0")) for each in set(texts) if len(each) == len(text)])
    if len(text) % 2 == 0 and _fits_pairs(cells != "0") and len(cells) >= _ENOUGH_TO_TELL:
        return f"The file holds {_STATES_IN_PAIRS}. Fit multi-state, which takes the recoveries too."
    return f"It may hold only 0, 1 and a dot. {codes_advice(cells)}"


def _pairs(found: Histories, where: Where) -> Histories:
    """Each pair is a live capture, and then a recovery in the interval that follows."""
    alive, dead, dots = found.histories[:, ::2], found.histories[:, 1::2], found.unsampled
    faults = {
        "has a recovery before the animal's release. Each pair of digits is a live capture and then a recovery, so "
        f"an animal found dead just after it was marked has 11. {_BY_YEAR}": dead & (alive.cumsum(1) == 0),
        "has a capture or a second recovery after the animal's death. Correct it; if these are plain capture "
        "histories, fit cormack-jolly-seber": (dead.cumsum(1) > dead) & (alive | dead),
        "has a dot for a recovery, and only a live capture can have one. If nobody could report a death then, write 0 "
        "and give --reporting time --prior 'reporting[INTERVAL]=0'": dots[:, 1::2],
        "has a state in the place of a recovery. The second of each pair is 1 or 0": _states_among_deaths(found),
    }
    for problem, faulty in faults.items():
        if faulty.any():
            raise InputError(f"{where(int(faulty.any(1).argmax()))} {problem}.")
    paired = Histories(alive, dots[:, ::2], recovered=np.where(dead.any(1), dead.argmax(1), -1))
    if found.places is None:
        return paired
    places, regions = only_used(found.places[:, ::2], found.regions)
    return paired._replace(places=places, regions=regions)


def _states_among_deaths(found: Histories) -> np.ndarray:
    """Where the second of a pair is neither 0 nor 1."""
    others = [place for place, code in enumerate(found.regions) if code != "1"]
    return np.zeros((len(found.histories), 1), bool) if found.places is None else np.isin(found.places[:, 1::2], others)


def _fits_pairs(marked: np.ndarray) -> bool:
    """Whether histories could be live-dead pairs, which begin with a live capture and end at their first recovery."""
    alive, dead = marked[:, ::2], marked[:, 1::2]
    after_death = np.cumsum(dead, axis=1) > dead
    return marked.shape[1] >= 4 and not (marked.argmax(1) % 2).any() and not (after_death & (alive | dead)).any()


def holds_states_in_pairs(found: Histories, counts: np.ndarray) -> bool:
    """Whether histories with states are surely live-dead pairs. Real captures soon break the rules of those."""
    caught = found.histories[counts > 0]
    if caught.shape[1] % 2 or len(found.regions) < 2 or counts.sum() < _ENOUGH_TO_TELL:
        return False
    return _fits_pairs(caught) and bool(caught[:, 1::2].any()) and not _states_among_deaths(found).any()


def pairs_notice(name: str, found: Histories) -> Notice:
    """Say that histories were read as live-dead pairs, and how to read them otherwise."""
    length = 2 * found.histories.shape[1]
    return Notice(
        "read-as-pairs",
        f"{name} was read as {_STATES_IN_PAIRS}: a capture, and then a 1 for a recovery in the interval that follows. "
        f"If they are captures on {length} occasions, give --occasions {length}.",
    )


def refuse_live_dead(found: Histories, counts: np.ndarray, name: str, declared: bool) -> None:
    """Refuse MARK's live-dead pairs, unless --occasions vouches for them. Real captures soon break their rules."""
    if found.histories.shape[1] % 2 or found.recovered is not None:
        return
    caught, counts = found.histories[counts > 0], counts[counts > 0]
    alive, dead = caught[:, ::2], caught[:, 1::2]
    if not (declared or (_fits_pairs(caught) and counts.sum() >= _ENOUGH_TO_TELL)):
        return
    if len(found.regions) > 1:
        raise InputError(
            f"{name} seems to hold {_STATES_IN_PAIRS}. If so, fit multi-state with --layout pairs. If they really are "
            f"captures on {caught.shape[1]} occasions, say so with --occasions {caught.shape[1]}."
        )
    kind = "live captures with dead recoveries"
    if not (dead & ~alive).any():
        kind = "known-fate records"
    elif (alive.sum(1) <= 1).all():
        kind = "dead recoveries"
    raise InputError(
        f"{name} holds {kind} in MARK's live-dead (LD) format, not capture histories: each pair of digits is a live "
        "capture, then a death in the following interval. Fit the live-dead model (in Python, read them with "
        f"form='recoveries'). If they really are captures on {caught.shape[1]} occasions, say so with --occasions "
        f"{caught.shape[1]}."
    )
