"""Work out how many animals were known before each year."""

import numpy as np
import pandas as pd

from ..._errors import InputError, quoted
from ...tables.headers import SYNONYMS
from ...tables.roles import Evidence, Role, is_count
from ...tables.series import Timeline
from ...tables.table import Table


def _tally(name: str, meaning: str, erratic: bool = True, may_be: Evidence | None = None) -> Role:
    return Role(name, meaning, SYNONYMS[name], holds="counts", gaps=True, erratic=erratic, may_be=may_be)


SEEN = _tally("seen", "the number of animals identified", erratic=False)
UNMARKED = _tally("unmarked", "the number of animals seen for the first time", erratic=False)
RESIGHTED = _tally("resighted", "the number seen that were known before")
MARKED = _tally("marked", "the number known before each year")
NEWLY_MARKED = _tally("newly_marked", "the number marked in each year", may_be=is_count)


def marked_before(table: Table, timeline: Timeline, seen: np.ndarray, resighted: np.ndarray) -> np.ndarray:
    """The running total of marks before each year. A column called `marked` is tested against the sightings."""
    fresh = np.nan_to_num(timeline.spread(seen - resighted))
    total, new = MARKED.find(table), NEWLY_MARKED.find(table)
    running = np.cumsum(fresh) - fresh
    if (column := total or new) is None:
        return running
    values = (MARKED if total else NEWLY_MARKED).read(table)
    table.refuse(column, np.isnan(values) & (seen > 0), "is missing in a year with sightings. Fill it in")
    given = timeline.spread(values)
    if total and not MARKED.is_given(table) and (meaning := _other_meaning(table, given, fresh)):
        table.warn(
            "marks-reinterpreted",
            f"{quoted(column)} equals {meaning}, and was read so. If it is the number known before each year, give "
            f"{MARKED.option(column)}.",
            column,
        )
        return running
    if not total:
        table.refuse(column, values > seen - resighted, "is more than the unmarked animals seen that year. Correct it")
        return np.cumsum(np.nan_to_num(given)) - np.nan_to_num(given)
    # A year without a survey inherits the last known total, and the marks added since.
    return running + pd.Series(given - running).ffill().fillna(0).to_numpy()


def _other_meaning(table: Table, given: np.ndarray, fresh: np.ndarray) -> str | None:
    """What the marks are if they are plainly not those known before each year. A doubt is refused."""
    known = ~np.isnan(given)
    marks = given[known]
    if len(marks) < 2 or not marks[0]:
        return None
    if len(marks) > 2 and (marks == fresh[known]).all():
        return "each year's new marks (seen less resighted)"
    if len(marks) > 2 and (marks == np.cumsum(fresh)[known]).all():
        return "the running total of marks after each year's survey"
    if len(marks) > 2 and (marks <= fresh[known]).all() and (np.diff(marks) <= 0).any():
        column = table.taken["marked"]
        raise InputError(
            f"{table.name}: {quoted(column)} may be the animals known before each year, or each year's new marks. Say "
            f"which, with {MARKED.option(column)} or {NEWLY_MARKED.option(column)}."
        )
    return None
