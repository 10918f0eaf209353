"""Find the columns of a list of captures that tell the first capture from the rest, or the living from the dead."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._console import shell_word
from ..._errors import InputError, how_many, quoted
from ...tables.accounting import LABEL
from ...tables.flags import is_binary
from ...tables.headers import spelling_key
from ...tables.notices import Notice
from ...tables.table import Table
from .roles import DEAD_WORDS, NO_CODE, REMOVED

ALIVE_WORDS = {
    "alive",
    "a",
    "l",
    "live",
    "release",
    "released",
    "marked",
    "new",
    "ringed",
    "banded",
    "tagged",
    "capture",
}
ALIVE_WORDS |= {"recapture", "recaptured", "retrap", "resighted", "resighting", "seen", "vivo", "collared", "survived"}
ALIVE_WORDS |= {"censored", "censor", "lost", "dropped", "collar failure", "collar dropped"}
MOST_WORDS = 20  # of a column that tells the living from the dead
_DOUBTFUL_SILENCE = 6.0  # how many animals would have been met again after a word, had it been like the others


def _few_valued(table: Table) -> Iterator[str]:
    return (column for column in table.unused if 1 < len(table.distinct(column)[1]) <= MOST_WORDS)


def says(table: Table, column: str, words: Iterable[str]) -> np.ndarray:
    """Mark the rows in which a column has one of these words, whatever its case, accents and punctuation."""
    (codes, texts), keys = table.distinct(column), set(map(spelling_key, words))
    return np.array([spelling_key(text) in keys for text in texts])[codes]


def words_for_death(given: str | None) -> Iterable[str]:
    """The user's words for a death, which commas separate; or else the usual ones."""
    return {*DEAD_WORDS, "d"} if given is None else {given, *given.split(",")}


def dead_by_words(table: Table, column: str, given: str | None) -> np.ndarray:
    """Whether each row is a death. Unless the user has given the words for that, an unknown word is refused."""
    dead, is_blank = says(table, column, words_for_death(given)), table.missing(column)[table.distinct(column)[0]]
    problem = "is neither alive nor dead. Correct it, or list every word that means dead, as in --dead shot,predated"
    table.refuse(column, ~(dead | is_blank | says(table, column, ALIVE_WORDS)) & (given is None), problem)
    return dead


def leave_out_dead(table: Table, word: str | None) -> None:
    """Leave out the rows that have the user's word for an animal found dead."""
    if word in (None, NO_CODE):
        return
    marks = {
        column: says(table, column, words_for_death(word)) for column in table.cells if not table.is_numeric(column)
    }
    marks = {column: rows for column, rows in marks.items() if rows.any()}
    if len(marks) != 1 or all(rows.all() for rows in marks.values()):
        raise InputError(
            f"{table.name} has no one column of words in which some rows are {quoted(word)}. Correct --dead."
        )
    ((column, dead),) = marks.items()
    table.note(
        "deaths-left-out",
        f"{how_many(dead.sum(), 'row was', 'rows were')} left out, in which {quoted(column)} is {quoted(word)}.",
    )
    table.keep(~dead)


def lost_on_capture(table: Table) -> np.ndarray:
    """Whether each row's animal was not released, by a column of yes and no, or of words such as alive and dead."""
    if (column := REMOVED.find(table)) is None:
        return np.zeros(len(table), bool)
    dead = says(table, column, DEAD_WORDS) if len(table.distinct(column)[1]) <= MOST_WORDS else np.zeros(0, bool)
    return dead if dead.any() and not is_binary(table, column) else REMOVED.read(table)


def is_first_capture(animal: np.ndarray, when: np.ndarray) -> np.ndarray:
    """Whether each row is of the first occasion on which its animal was caught."""
    first = np.full(animal.max() + 1, when.max())
    np.minimum.at(first, animal, when)
    return when == first[animal]


def explain_by_order(table: Table, animal: np.ndarray, when: np.ndarray, look_for_deaths: bool) -> None:
    """Account for a column that only marks recaptures, and warn of a word that no capture of its animal follows."""
    if not (columns := list(_few_valued(table))):
        return
    last = np.zeros(animal.max() + 1, when.dtype)
    np.maximum.at(last, animal, when)
    is_first, is_followed = is_first_capture(animal, when), when < last[animal]
    for column in columns:
        codes, texts = table.distinct(column)
        if len(texts) == 2 and ((codes == codes[is_first][0]) == is_first).all():
            table.accounted[column] = LABEL
        elif look_for_deaths and not table.has_numbers(column):
            table.warnings += _of_deaths(table, column, when, is_first, is_followed)[:1]


def _of_deaths(
    table: Table, column: str, when: np.ndarray, is_first: np.ndarray, is_followed: np.ndarray
) -> list[Notice]:
    (codes, texts), warnings = table.distinct(column), []
    for place, text in enumerate(texts):
        own = codes == place
        if table.is_missing(text) or is_followed[own].any():
            continue
        shares = np.bincount(when, is_followed) / np.maximum(np.bincount(when, ~own), 1)
        is_silent = shares[when[own]].sum() >= _DOUBTFUL_SILENCE and not is_first[own].any()
        if is_silent or not DEAD_WORDS.isdisjoint([text.casefold(), *text.casefold().split()]):
            words = (
                f"No animal is met again after its {quoted(column)} is {quoted(text)}, but in "
                f"{how_many(own.sum(), 'row')} such an animal was counted as alive. If these are animals found dead, "
                f"give --dead {shell_word(text)} to leave them out, or fit live-dead. If they died in the trap, give "
                f"{REMOVED.option(column)}."
            )
            warnings.append(Notice("perhaps-dead", words, column))
    return warnings
