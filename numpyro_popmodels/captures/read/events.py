"""Read the codes in capture histories as the events of a multi-event pattern."""

from dataclasses import replace

import numpy as np

from ..._errors import InputError, listing, quoted
from ...engine.spec.options import Option
from ...tables.notices import as_notice
from ..data import Captures, tallied
from ..events.pattern import MEMORY, as_stored, memory_of, pattern_of
from .codes import without_captures

PATTERN = Option("pattern", "the states, events and matrices: a TOML file, or example:NAME", as_stored, metavar="FILE")
_SETTLED = ("doubtful-state", "perhaps-dead")  # the doubts about codes that a pattern's list of events ends


def with_pattern(data: Captures, stored: str) -> Captures:
    """The data under a pattern, which must have every code that they hold. Histories without codes have only 1."""
    if data.clash:
        raise InputError(data.clash)
    if data.form != "states" or data.places is None:
        data = replace(data, form="states", places=np.where(data.histories, 0, -1).astype(np.int16), regions=("1",))
    assert data.places is not None
    if stored == MEMORY and not set(data.regions) <= set(pattern_of(MEMORY).events):
        stored = memory_of(data.regions)
    not_seen, *events = pattern_of(stored).events
    strays = [place for place, code in enumerate(data.regions) if code not in (not_seen, *events)]
    for record, t in np.argwhere(data.histories & np.isin(data.places, [-1, *strays]))[:1]:
        code = [*map(quoted, data.regions), "blank"][data.places[record, t]]
        raise InputError(
            f"{data.source}, {data.names[record]}, occasion {t + 1}: the event is {code}, and the pattern has only "
            f"{listing([not_seen, *events], 20)}. Correct the history, or add that event to the pattern."
        )
    if not_seen in data.regions:
        data = without_captures(data, data.places == data.regions.index(not_seen))
        if not data.histories.any():
            raise InputError(
                f"{data.source} holds only {quoted(not_seen)}, the pattern's event for not seen. Check both."
            )
        data = tallied(data, data.names.__getitem__)
    warnings = tuple(each for each in data.warnings if as_notice(each).code not in _SETTLED)
    return replace(data, pattern=stored, warnings=warnings)
