"""Tell each detection's animal, in a survey whose sessions may each number their animals afresh."""

import numpy as np

from ...._errors import quoted
from ....tables.headers import simplified
from ....tables.table import Table
from ...read.ids import capture_ids, warn_of_reuse
from ...read.roles import ID, SESSION

_FEWEST_SHARED = 8  # ids, for a run of them in every session to be no chance
_MOST_SLIPS = 0.2  # the share of the animals of several sessions whose sex may differ by mistake
_FAR_APART = 10.0  # times the width of a session's array


def detected_animals(table: Table, session: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each detection's animal, and the animals' names. `places` are those of the detections, in metres."""
    animal, ids = capture_ids(table)
    column = table.taken.get(SESSION.name)
    if column and not ID.is_given(table) and (evidence := _restart(table, session, animal, ids, places)):
        table.warn(
            "ids-by-session",
            f"The ids seem to start again in each {quoted(column)}, since {evidence}, so each session's animals were "
            f"kept apart. If an id is one animal throughout, give {ID.option(ID.require(table))}.",
        )
        _, firsts, animal = np.unique(session * len(ids) + animal, return_index=True, return_inverse=True)
        ids = [" ".join(row) for row in table.cells[[column, ID.require(table)]].iloc[firsts].to_numpy(str)]
    warn_of_reuse(table, animal)
    return animal, ids


def _restart(table: Table, session: np.ndarray, animal: np.ndarray, ids: list[str], places: np.ndarray) -> str | None:
    """What shows that the same id is another animal in another session, if anything does."""
    seen = np.zeros((len(ids), session.max() + 1), bool)
    seen[animal, session] = True
    shared = seen.sum(1) > 1
    if not shared.any():
        return None
    if all(map(str.isdecimal, ids)) and shared.sum() >= _FEWEST_SHARED:
        numbers = np.array(ids, float)
        if all(numbers[own].max() == own.sum() for own in seen.T if own.any()):
            return "each has every number from 1 to its last"
    for column in (each for each in table.unused if simplified(each) in ("sex", "sexo", "gender")):
        codes = table.labels(column)[0]
        kinds = np.zeros((len(ids), codes.max() + 2), bool)
        kinds[animal, codes] = True
        if (changed := (kinds[shared, :-1].sum(1) > 1).sum()) > max(_MOST_SLIPS * shared.sum(), 2):
            return f"{changed:,} would change their {quoted(column)}"
    width = max(np.ptp(places[session == own], axis=0).max() for own in np.unique(session))
    moved = [np.ptp(places[animal == each], axis=0).max() for each in np.flatnonzero(shared)[:50]]
    if width and np.median(moved) > _FAR_APART * width:
        return f"they would move {np.median(moved) / 1000:,.3g} km"
    return None
