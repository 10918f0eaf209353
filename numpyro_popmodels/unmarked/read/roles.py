"""The roles of the columns in surveys of unmarked animals."""

from dataclasses import replace

from ...tables.deployments import END, START, TRAP, TRAP_NAME, USAGE
from ...tables.flags import is_flag
from ...tables.headers import SYNONYMS
from ...tables.numbered import CAUGHT
from ...tables.roles import Role, is_count
from ...tables.schema import Schema

_SITES = ("site", "plot", "point", "station", "quadrat", "camera", "transect", "route", "location", "unit", "sitio")
_DETECTIONS = ("detected", "detection", "det", "present", "presence", "seen", "observed", "y")

# Visits to sites

SITE = Role("site", "the site", (*_SITES, "parcela", "pond", "patch", "reach", "section", "stream", "id"), ranked=True)
SEASON = Role("season", "the season", ("season", "temporada", *SYNONYMS["session"], *SYNONYMS["year"]), ranked=True)
VISIT = Role(
    "visit",
    "the visit",
    (*SYNONYMS["occasion"], "replicate", "rep", *SYNONYMS["pass"], *SYNONYMS["period"]),
    ranked=True,
)
DATE = Role(
    "date",
    "the date of the visit",
    (*SYNONYMS["date"], "surveydate", "visitdate", *SYNONYMS["day_of_year"], "day"),
    ranked=True,
)
COUNT = Role(
    "count",
    "the count, or 1 for a detection",
    tuple(dict.fromkeys(("count", *_DETECTIONS, *SYNONYMS["count"], *SYNONYMS["catch"], *sorted(CAUGHT)))),
    ranked=True,
    holds="counts",
    gaps=True,
    erratic=True,
    most=1e7,
)
DETECTED = Role("detected", "1 for a detection")
VISITS = Role("visits", "the columns of the visits")
OF_VISITS = Schema(SITE, SEASON, VISIT, DATE, COUNT, DETECTED, VISITS, has_covariates=True)

# A camera survey's records and deployments

SPECIES = Role(
    "species",
    "the species",
    ("species", "scientificname", "commonname", "vernacularname", "taxon", "especie"),
    ("species",),
    ranked=True,
)
WHEN = Role("occasion", "the date of the record")
NUMBER = replace(COUNT, meaning="the number of animals", names=("count", "number", "n", "detected"), may_be=is_flag)
OF_RECORDS = Schema(TRAP, SPECIES, WHEN, NUMBER, has_covariates=True)
OF_DEPLOYMENTS = Schema(TRAP_NAME, SEASON, USAGE, START, END, can_choose_rows=False, has_covariates=True)

# Distances

TRANSECT = Role(
    "transect", "the line or point", ("samplelabel", "transect", "line", "sample", *_SITES, "id"), ranked=True
)
REGION = Role("region", "the region, or stratum", ("regionlabel", "region", "stratum", "strata"), ranked=True)
AREA = Role("area", "the region's area", ("area",), holds="amounts", gaps=True, dimension="area", erratic=True)
EFFORT = Role(
    "effort",
    "the length of the line, or the number of visits to the point",
    ("effort", "length", "linelength", "transectlength", "visits"),
    ranked=True,
    holds="amounts",
    positive=True,
    gaps=True,
    dimension="length",
    erratic=True,
)
DISTANCE = Role(
    "distance",
    "the distance",
    ("distance", "perpendiculardistance", "perpdist", "perpdistance", "dist", "distancia"),
    ranked=True,
    holds="amounts",
    gaps=True,
    dimension="length",
    erratic=True,
)
NEAR = replace(DISTANCE, name="distbegin", meaning="the near edge of the band", names=())
FAR = replace(DISTANCE, name="distend", meaning="the far edge of the band", names=())
SIZE = Role(
    "size",
    "the number of animals in the group",
    ("size", "groupsize", "clustersize", "flocksize", "cluster", "count", "number", "n"),
    ranked=True,
    holds="amounts",
    gaps=True,
    erratic=True,
    may_be=is_count,
)
OBJECT = Role("object", "the detection's number", ("object",))
BANDS = Role("bands", "the columns of the bands")
OF_DISTANCES = Schema(TRANSECT, REGION, AREA, EFFORT, DISTANCE, NEAR, FAR, SIZE, OBJECT, BANDS, has_covariates=True)
