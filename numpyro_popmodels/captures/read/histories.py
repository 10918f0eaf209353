"""Read histories written as text, such as 0110, and know the look-alikes that are something else."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._errors import InputError, quoted
from ..data import MAX_OCCASIONS

_ENOUGH_TO_TELL = 12


def check_occasions(count: int, where: str) -> None:
    """Refuse too few occasions to learn from, and more than the limit."""
    if count < 2:
        raise InputError(f"{where} has {count} occasion. Capture-recapture needs at least two; check the columns.")
    if count > MAX_OCCASIONS:
        raise InputError(f"{where} has {count:,} occasions, over the limit of {MAX_OCCASIONS:,}. Pool some.")


def parse_histories(
    texts: Sequence[str], where: Callable[[int], str], occasions: int | None, restore_zeros: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return (caught, unsampled), each (texts, T). `where(i)` locates the i-th text for a message."""
    texts = [text.lstrip("'").replace(" ", "") for text in texts]
    for i, text in enumerate(texts):
        if not text or text.strip("01."):
            raise InputError(f"{where(i)}: {quoted(text)} is not a capture history. {_diagnosis(text)}")
    lengths = np.array([len(text) for text in texts])
    length = occasions or int(lengths.max())
    check_occasions(length, where(int(lengths.argmax())))
    for i in np.flatnonzero(lengths != length).tolist():
        stripped = restore_zeros and lengths[i] < length and (texts[i][0] == "1" or texts[i] == "0")
        if not (stripped and occasions):
            remedy = (
                f"A spreadsheet strips leading zeros; if it did, restore them with --occasions {length}."
                if stripped
                else "Give every history one character for each occasion."
            )
            raise InputError(f"{where(i)}: {quoted(texts[i])} has {lengths[i]} occasions, not {length}. {remedy}")
    marks = np.frombuffer("".join(text.rjust(length, "0") for text in texts).encode(), np.uint8).reshape(-1, length)
    return marks == ord("1"), marks == ord(".")


def _diagnosis(text: str) -> str:
    if not text:
        return "Fill it in, or delete the row."
    if "e+" in text.lower():
        return "A spreadsheet has rounded it as a number; format the column as text and enter it again."
    return (
        "It may hold only 0, 1 and a dot. Other letters or digits are states, for a multi-state model, which this "
        "version lacks; to ignore the states, write 1 for every capture."
    )


def refuse_live_dead(caught: np.ndarray, counts: np.ndarray, name: str, declared: bool) -> None:
    """Refuse MARK's live-dead pairs, unless --occasions vouches for them.

    Every such history begins with a live capture, and ends at its first recovery. Real captures soon break that rule.
    """
    if caught.shape[1] % 2:
        return
    caught, counts = caught[counts > 0], counts[counts > 0]
    alive, dead = caught[:, ::2], caught[:, 1::2]
    after_death = np.cumsum(dead, axis=1) > dead
    fits = not (caught.argmax(1) % 2).any() and not (after_death & (alive | dead)).any()
    if not (declared or (fits and caught.shape[1] >= 4 and counts.sum() >= _ENOUGH_TO_TELL)):
        return
    kind = "live captures with dead recoveries"
    if not (dead & ~alive).any():
        kind = "known-fate records"
    elif (alive.sum(1) <= 1).all():
        kind = "dead recoveries"
    raise InputError(
        f"{name} holds {kind} in MARK's live-dead (LD) format, not capture histories: each pair of digits is a live "
        "capture, then a death in the following interval. They need a live-dead model, which this version lacks. If "
        f"they really are captures on {caught.shape[1]} occasions, say so with --occasions {caught.shape[1]}."
    )
