"""The roles of the columns of a table of captures, and what the user says of the study."""

import re
from dataclasses import dataclass
from typing import Literal

from ...tables.flags import is_flag
from ...tables.headers import SYNONYMS, simplified, words
from ...tables.roles import Role, is_count
from ...tables.schema import Schema
from ...tables.table import Table
from ..data import Form

DEAD_WORDS = {
    "dead",
    "died",
    "death",
    "recovery",
    "recovered",
    "found dead",
    "shot",
    "killed",
    "harvested",
    "mortality",
}
DEAD_WORDS |= {"morto", "muerto", "mort", "tot"}
NO_CODE = "none"  # the value of --dead which says that every code is a living animal's

_ID_WORDS = (*SYNONYMS["id"], "pit", "eartag", "pittag", "ind", "indiv", "ringno", "tagno", "bandno")
_WITH_ID = {"no", "nr", "num", "number", "code", "name", "ear", "metal", "leg", "fish", "bird", "unique"}
_DETECTED = re.compile("caught|captured?|seen|detect(ed|ions?)?|presente?|count|freq|capturado|visto")


@dataclass(frozen=True)
class Study:
    """What the user says of the study: the options of `read_captures` that bear on how a file is read."""

    occasions: int | None = None
    group: str | None = None
    sessions: str | None = None
    blanks: str | None = None
    form: Form | None = None
    dead: str | None = None
    layout: Literal["pairs", "years"] | None = None
    has_pattern: bool = False

    @property
    def may_be_pairs(self) -> bool:
        """Whether it is left to histories with states to show if they are live-dead pairs."""
        return self.form == "states" and (self.occasions, self.dead, self.layout) == (None, None, None)

    @property
    def in_pairs(self) -> bool:
        """Whether a history has two digits for each occasion, as MARK's live-dead form has."""
        return self.layout == "pairs" if self.form == "states" else self.form == "recoveries" and not self.has_codes

    @property
    def has_recoveries(self) -> bool:
        """Whether the records of animals found dead are kept."""
        return self.form == "recoveries" or (self.form == "states" and self.dead not in (None, NO_CODE))

    @property
    def has_codes(self) -> bool:
        """Whether a history has one character for each occasion, which may be another than 0 and 1."""
        return self.form == "states" or self.dead is not None or self.layout == "years"


def says_detected(column: str) -> bool:
    """Whether a header names whether, or how often, an animal was detected."""
    return bool(_DETECTED.fullmatch(simplified(column)))


def _is_listed(table: Table) -> bool:
    return OCCASION.name in table.taken or SESSION.name in table.taken or "visits, pooled" in table.accounted.values()


def _may_mark_losses(table: Table, column: str) -> bool:
    return "recovered" not in table.taken and is_flag(table, column)


ID = Role(
    "id",
    "the animal's name or tag",
    SYNONYMS["id"],
    _ID_WORDS,
    suits=lambda _, column: set(words(column)) <= {*_ID_WORDS, *_WITH_ID},
)
FORMER_ID = Role("former_id", "the tag that the animal had before")
HISTORY = Role("ch", "the capture history", SYNONYMS["ch"])
FREQUENCY = Role(
    "freq",
    "the number of animals with each history",
    SYNONYMS["freq"],
    holds="numbers",
    may_be=lambda table, column: not _is_listed(table) and is_count(table, column) and not is_flag(table, column),
)
OCCASION, OCCASIONS = Role("occasion", "the occasion"), Role("occasions", "the columns of the occasions")
SESSION = Role("session", "the session", SYNONYMS["session"])
REGION = Role("region", "the region", SYNONYMS["region"])
POSITION = Role(
    "position",
    "the position along the habitat",
    SYNONYMS["position"],
    holds="numbers",
    gaps=True,
    suits=lambda table, column: table.is_numeric(column) or simplified(column) == "position",
)
REMOVED = Role(
    "removed", "yes for an animal that was lost on capture", SYNONYMS["removed"], holds="flags", may_be=_may_mark_losses
)
DETECTED = Role(
    "detected",
    "whether, or how often, the row's animal was detected",
    holds="counts",
    erratic=True,
    may_be=lambda table, column: _is_listed(table) and (is_flag(table, column) or is_count(table, column)),
)
STATE = Role(
    "state",
    "the state at each capture",
    (
        "state",
        "stratum",
        "estado",
        "status",
        "stage",
        "region",
        "site",
        "colony",
        "location",
        "area",
        *SYNONYMS["region"],
    ),
    ranked=True,
)
RECOVERED = Role("recovered", "what marks a recovery, or gives its year or date")

# The roles of summarised data.

RELEASED = Role(
    "released",
    "the number released",
    ("released", "releases", "ringed", "banded", "marked", "tagged", "r", "ri", "nreleased", "anilhados", "anillados"),
    ("released", "releases", "ringed", "banded"),
    holds="counts",
)
NEVER = Role(
    "never",
    "the number never met again",
    ("never", "neverseen", "neverrecaptured", "neverrecovered", "notseen", "notrecaptured", "notrecovered", "nunca"),
    ("never",),
    holds="counts",
)
CAUGHT = Role(
    "caught", "the number caught, marked or not", (*SYNONYMS["seen"], "captured", "catch", "c"), holds="counts"
)
RECAPTURED = Role(
    "recaptured",
    "the number caught that had marks",
    (*SYNONYMS["resighted"], "recaps", "r"),
    holds="counts",
    erratic=True,
)
UNMARKED = Role(
    "unmarked", "the number caught that had no mark", (*SYNONYMS["unmarked"], "new", "u"), holds="counts", erratic=True
)
MARKED = Role(
    "marked",
    "the number of marked animals at large",
    (*SYNONYMS["marked"], "atlarge", "markedatlarge"),
    holds="counts",
    erratic=True,
)
AT_RISK = Role(
    "at_risk",
    "the number watched in each interval",
    ("atrisk", "nrisk", "watched", "monitored"),
    ("risk",),
    holds="counts",
)
DEATHS = Role(
    "deaths", "the number that died", ("deaths", "died", "dead", "nevent", "mortalities"), holds="counts", erratic=True
)

NEWLY_MARKED = Role("newly_marked", "the number given a mark", SYNONYMS["newly_marked"], holds="counts", erratic=True)
LOST = Role(
    "removed",
    "the number that died or were kept",
    (*SYNONYMS["removed"], *DEATHS.names),
    holds="counts",
    erratic=True,
    may_be=is_count,
)
SURVIVED = Role("survived", "the number that survived", ("survived", "survivors", "alive"), holds="counts")

_COMMON = (HISTORY, FREQUENCY, ID, FORMER_ID, OCCASION, OCCASIONS, REGION, POSITION, REMOVED, DETECTED)
SCHEMAS: dict[Form | None, Schema] = {
    None: Schema(*_COMMON),
    "states": Schema(*_COMMON, STATE, RECOVERED),
    "sessions": Schema(*_COMMON, SESSION),
    "recoveries": Schema(*_COMMON, RECOVERED),
}
OF_MATRIX = Schema(OCCASION, OCCASIONS, RELEASED, NEVER)
OF_TOTALS = Schema(OCCASION, CAUGHT, RECAPTURED, UNMARKED, MARKED, NEWLY_MARKED, LOST)
OF_KNOWN_FATES = Schema(OCCASION, AT_RISK, DEATHS, SURVIVED)
OF_ANY_FORM = Schema(*OF_MATRIX.roles, *OF_TOTALS.roles, *OF_KNOWN_FATES.roles, *_COMMON, STATE, SESSION, RECOVERED)
