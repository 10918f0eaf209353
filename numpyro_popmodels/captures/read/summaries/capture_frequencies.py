"""Read a table of how many animals were caught once, twice and so on."""

from dataclasses import replace

import numpy as np

from ...._errors import InputError
from ....tables.forms import TIMES_CAUGHT
from ....tables.kinds import occurs_again
from ....tables.roles import Role
from ....tables.schema import Schema
from ....tables.table import Table
from ...data import MAX_OCCASIONS, Captures
from ..roles import FREQUENCY, HISTORY, ID, Study
from .records import Rows, records

CAPTURES = Role(
    "captures", "the number of times caught", TIMES_CAUGHT, holds="counts", most=MAX_OCCASIONS, erratic=True
)
ANIMALS = replace(
    FREQUENCY, names=(*FREQUENCY.names, "animals", "individuals", "f"), holds="counts", erratic=True, may_be=None
)
SCHEMA = Schema(CAPTURES, ANIMALS)
_MOST_COLUMNS = 3  # with one of groups


def read_frequencies(table: Table, study: Study) -> Captures | None:
    """The table as records whose captures fall on the first occasions; None if it has another form."""
    is_named = CAPTURES.named(table) and ANIMALS.named(table) and len(table.unused) <= _MOST_COLUMNS
    if not CAPTURES.is_given(table) and (not is_named or HISTORY.named(table) or ID.named(table)):
        return None
    SCHEMA.check(table)
    times, counts = CAPTURES.read(table).astype(int), ANIMALS.read(table)
    column, groups = (
        table.taken[CAPTURES.name],
        [each for each in table.spare if table.is_text(each) or each == study.group],
    )
    table.refuse(column, occurs_again(table.combinations([column, *groups])), "occurs again. Keep one row for each")
    problem = "is not a number of captures, since the animals never caught are what is estimated. Delete the row"
    table.refuse(column, (times == 0) & (counts > 0), problem)
    if study.occasions:
        problem = f"is more than the {study.occasions} occasions. Correct it, or --occasions"
        table.refuse(column, (times > study.occasions) & (counts > 0), problem)
    if not (kept := np.flatnonzero(counts > 0)).size:
        raise InputError(f"{table.name} holds no animal: every number is zero. Check the file.")
    table.accounted |= dict.fromkeys(groups, "group")
    names = [table.where(row).removeprefix(f"{table.name}, ") for row in range(len(table))]
    rows = Rows(table.name, names, {each: table.cells[each].astype(str).tolist() for each in groups})
    histories = np.arange(study.occasions or max(times[kept].max(), 2)) < times[kept, None]
    form = {"summary": "frequencies", "occasions_unknown": study.occasions is None}
    return records(rows, kept, histories, counts[kept], **form, **SCHEMA.provenance(table))
