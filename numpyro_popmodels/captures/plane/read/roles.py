"""The roles of the columns in the three tables of a spatial survey: the detections, the traps and the mask."""

from dataclasses import replace

from ....tables.deployments import END, START, TRAP, TRAP_NAME, USAGE
from ....tables.flags import is_flag
from ....tables.headers import SYNONYMS, simplified
from ....tables.roles import Role, is_count
from ....tables.schema import Schema
from ....tables.table import Table
from ...read import roles as of_captures
from ...read.roles import FORMER_ID, ID, OCCASION, REMOVED, SESSION, says_detected

LONGITUDES, LATITUDES = ("longitude", "lon", "long", "lng", "longitud"), ("latitude", "lat", "latitud")
_EASTINGS = ("x", "easting", "east", "utmx", "utme", "utmeasting", "xcoord", "coordx", "xutm", "pointx", "leste")
_NORTHINGS = ("y", "northing", "north", "utmy", "utmn", "utmnorthing", "ycoord", "coordy", "yutm", "pointy", "norte")
_TOTALS = ("days", "nights", "trapnights", "trapdays", "effort", "daysactive", "activedays", "cameradays")


def _may_be_effort(table: Table, column: str) -> bool:
    is_known = "usage" in table.accounted.values() or not table.taken.keys().isdisjoint(("usage", "start"))
    return not is_known and is_count(table, column) and not is_flag(table, column)


X = Role(
    "x",
    "the easting or longitude",
    (*_EASTINGS, *LONGITUDES),
    LONGITUDES,
    ranked=True,
    holds="numbers",
    dimension="length",
)
Y = Role(
    "y",
    "the northing or latitude",
    (*_NORTHINGS, *LATITUDES),
    LATITUDES,
    ranked=True,
    holds="numbers",
    dimension="length",
)
TRAP_SESSION = replace(SESSION, names=(*SYNONYMS["session"], "year", "season"), ranked=True)
ZONE = Role("zone", "the UTM zone", ("zone", "utmzone", "zona", "fuso"), ranked=True, suits=Table.varies)
DAYS = Role(
    "days",
    "the number of occasions on which each trap worked",
    _TOTALS,
    ranked=True,
    holds="amounts",
    erratic=True,
    may_be=_may_be_effort,
)
ACTIVE = Role(
    "active",
    "yes for the traps that worked at all",
    ("active", "operational", "operating", "working", "worked", "functional", "deployed", "ativo", "activo"),
    holds="flags",
    suits=is_flag,
    may_be=is_flag,
)
HABITAT = Role("habitat", "1 in the cells where animals can live", holds="flags", may_be=is_flag)
DETECTED = replace(
    of_captures.DETECTED,
    shown_by=lambda table, column: says_detected(column) and (is_flag(table, column) or table.is_numeric(column)),
)

OF_DETECTIONS = Schema(ID, FORMER_ID, TRAP, OCCASION, SESSION, REMOVED, DETECTED, X, Y)
OF_TRAPS = Schema(
    TRAP_NAME, X, Y, TRAP_SESSION, USAGE, START, END, DAYS, ACTIVE, can_choose_rows=False, has_covariates=True
)
OF_MASK = Schema(X, Y, HABITAT, can_choose_rows=False, has_covariates=True)


def is_named_habitat(column: str) -> bool:
    """Whether a header says that its ones are the habitat. "Habitat" alone may be a kind of habitat."""
    return simplified(column) in ("avail", "available", "ishabitat", "suitable", "hab", "habmat")
