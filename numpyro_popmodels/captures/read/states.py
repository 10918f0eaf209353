"""Find the states in a table: in a column for each occasion, or in one column of a list of captures."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._console import shell_word
from ..._errors import InputError, listing, quoted
from ...tables.accounting import LABEL
from ...tables.flags import NO, YES
from ...tables.headers import natural_order
from ...tables.roles import varies_within
from ...tables.table import Table
from .fates import is_first_capture
from .histories import Histories
from .occasion_columns import MOST_STATES, state_columns
from .occasions import Occasions
from .roles import ID, REGION, STATE, Study

_NOT_SEEN = ("0", "0.0")


def state_column(table: Table, animal: np.ndarray, when: np.ndarray) -> str:
    """The column that gives the state at each capture. It must be one in which the animals move."""
    if column := STATE.given(table) or REGION.given(table):
        table.taken.pop(REGION.name, None)
        return STATE.take(table, column)
    is_first = is_first_capture(animal, when)

    def marks_recaptures(column: str) -> bool:
        codes = table.distinct(column)[0]
        return not is_first.all() and not np.isin(codes[~is_first], codes[is_first]).any()

    def has_moves(column: str) -> bool:
        return varies_within(table, column, ID.require(table)) and not marks_recaptures(column)

    named = STATE.named(table)
    if moving := list(filter(has_moves, named)):
        table.accounted |= {column: LABEL for column in named if table.is_text(column) and marks_recaptures(column)}
        return STATE.take(table, moving[0])
    few = [c for c in table.unused if table.is_text(c) and 1 < len(table.distinct(c)[1]) <= MOST_STATES]
    shown, varying = list(filter(has_moves, few)), list(filter(table.varies, named))
    if named and (varying or not shown):
        column = (varying or named)[0]
        if marks_recaptures(column) or shown:
            finding = (
                "only tells first captures from later ones"
                if marks_recaptures(column)
                else "never changes for an animal"
            )
            table.warn(
                "doubtful-state",
                f"{quoted(column)} was taken for the state, but it {finding}. If another column is the state, give "
                f"{STATE.option(next(iter(shown), 'NAME'))}.",
                column,
            )
        return STATE.take(table, column)
    if len(shown) == 1:
        table.warn(
            "doubtful-state",
            f"{quoted(shown[0])} was taken for the state, as the only column of labels that changes for an animal. "
            f"{STATE.option(shown[0])} confirms that.",
        )
        return STATE.take(table, shown[0])
    raise InputError(
        f"{table.name} does not say in which state each capture was; its columns are "
        f"{listing(map(quoted, table.cells))}. Name that column with --column state=NAME."
    )


def with_na_as_state(table: Table, columns: list[str]) -> None:
    """NA is a state, such as North America, among codes that are all two capitals. Elsewhere it is missing."""
    texts = {text for column in columns for text in table.distinct(column)[1]}
    others = [text for text in texts if text not in _NOT_SEEN and not table.is_missing(text)]
    if "NA" not in texts or "NA" in table.layout.missing_codes or not others:
        return
    holds = np.column_stack([(table.cells[column] == "NA").to_numpy() for column in columns])
    if not (holds.any(0) & ~holds.all(0)).any() or any(map(str.isdigit, others)):
        return
    if all(re.fullmatch("[A-Z]{2}", text) for text in others):
        table.labels_like_missing = {"NA"}
        words = f"was read as a state, like {listing(sorted(others), 3)}. If it means missing, give --missing NA"
    elif len(columns) > 1 and texts & set(_NOT_SEEN):
        words = "was read as missing: nobody looked for that animal then. If it is a state, give it another name"
    else:
        return
    table.warn("doubtful-state", f"NA {words}.")


def read_state_columns(
    table: Table, study: Study, read: Callable[[], tuple[Histories, Occasions]]
) -> tuple[Histories, Occasions]:
    """Put a 1 in place of each state, `read` the table as any other, and then put the states back."""
    cells = {column: table.cells[column].to_numpy(object) for column in state_columns(table, study.group)}
    with_na_as_state(table, list(cells))
    texts = {text for column in cells for text in table.distinct(column)[1]}
    codes = {text for text in texts if text not in _NOT_SEEN and not table.is_missing(text)}
    if study.form != "states" and any(code.casefold() in YES - {"1"} for code in codes):  # yes and no, beside a death
        codes = {code for code in codes if code.casefold() not in NO}
    states = sorted(codes, key=natural_order)
    place = {state: number for number, state in enumerate(states)}
    places = {name: np.array([place.get(text, -1) for text in own], np.int16) for name, own in cells.items()}
    ones = {name: pd.Categorical(np.where(places[name] >= 0, "1", own)) for name, own in cells.items()}
    table.reshape(table.cells.assign(**ones))
    found, occasions = read()
    if strays := [label for label in occasions.labels if label not in places]:
        raise InputError(
            f"{table.name}: an animal has one state on each occasion, and {quoted(strays[0])} is no column of states. "
            "Name those with --column occasions=FIRST:LAST, and drop any --sessions."
        )
    stacked = np.stack([places[label] for label in occasions.labels], 1)
    if (stacked >= 0).all() and len(states) > 1:
        commonest = states[int(np.bincount(stacked.ravel()).argmax())]
        table.warn(
            "doubtful-state",
            f"No cell is a zero or blank, so every animal was taken as seen on every occasion. If a code such as "
            f"{quoted(commonest)} means not seen, give --missing {shell_word(commonest)} --blanks zero.",
        )
    return found._replace(places=stacked, regions=tuple(states)), occasions
