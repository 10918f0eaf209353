"""Read surveys of unmarked animals: visits to sites, and distances from lines or points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from ..._errors import InputError, how_many, listing
from ...distributions.algorithms.detection_curves import Transect
from ...engine.spec.data import with_finding
from ...engine.spec.options import POSITIVE, Option, number, several
from ...tables.files import Source
from ...tables.forms import DISTANCES, SITE_VISITS
from ...tables.notices import Notice, as_notice
from ...tables.reading import example_options, read_table
from ...tables.table import FileLayout, Table
from ...tables.units import UNITS
from ..data import Distances, Visits
from .cameras import camera_visits
from .transects import distances_of
from .visits import MAX_SEASONS, visits_of

_MOST_BANDS = 100


def _units(value: object) -> tuple[str, ...]:
    found = [UNITS.get(str(each).casefold()) for each in several()(value)]
    if [unit and unit.dimension for unit in found] not in (["length", "area"], ["length", "length", "area"]):
        raise ValueError(
            "those of distance, effort and area, as in m,km,ha, from m, km, ft, mi, nmi, ha, m2, km2 and nmi2"
        )
    return tuple(unit.symbol for unit in found if unit)


def _truncation(value: object) -> float | str:
    try:
        is_share = isinstance(value, str) and value.strip().endswith("%")
        return f"{number(0, 90)(str(value).strip()[:-1]):g}%" if is_share else float(POSITIVE(value))
    except ValueError:
        raise ValueError("a distance above 0, or a share of the detections up to 90%, such as 5%") from None


def _edges(value: object) -> tuple[float, ...]:
    edges: tuple[float, ...] = several(number(0))(value)
    if not 3 <= len(edges) <= _MOST_BANDS + 1 or (np.diff(edges) <= 0).any():
        raise ValueError(f"the rising edges of 2 to {_MOST_BANDS} bands, as in 0,100,200,300")
    return edges


SEASONS = Option(
    "seasons",
    "the number of seasons into which the visits divide evenly",
    number(1, MAX_SEASONS, whole=True),
    metavar="N",
)
TRAPS = Option("traps", "for a camera survey's records, a row for each camera with its dates", metavar="FILE")
SPECIES = Option("species", "whose records to use", str, metavar="NAME")
OCCASION_DAYS = Option(
    "occasion_days", "the days of records that make one visit (default 1)", number(1, 1000, whole=True), metavar="N"
)
TRANSECT = Option("transect", "whether distances are from lines or from points", choices=get_args(Transect))
UNITS_OF = Option("units", "of distance, effort and area; for points, of distance and area", _units, metavar="m,km,ha")
TRUNCATE = Option(
    "truncate", "the greatest distance used, or the share of detections left out", _truncation, metavar="100|5%"
)
BINS = Option("bins", "the edges of the distance bands", _edges, metavar="0,100,200")


def open_survey(source: Source, layout: FileLayout, _: Mapping[str, Any] | None = None) -> Table:
    """Open a file that may hold visits."""
    return read_table(source, layout, forms=(SITE_VISITS,))


def open_distances(source: Source, layout: FileLayout, _: Mapping[str, Any] | None = None) -> Table:
    """Open a file that may hold distances, or counts by band."""
    return read_table(source, layout, forms=(SITE_VISITS, DISTANCES))


def read_visits(
    source: Source,
    *,
    seasons: int | None = None,
    traps: "Source | None" = None,
    species: str | None = None,
    occasion_days: int | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Visits:
    """Read detections or counts of unmarked animals, on repeated visits to sites. A blank is a visit not made.

    A wide table has `site`, then `y.1`, `y.2` and so on, with any covariates of visits as `date.1`, `date.2`. A long
    one has `site`, `visit` or `date`, and `detected` or `count`. Either may have a column `season` or `year`.

    Args:
        seasons: The number of seasons into which each site's visits divide evenly, if no column gives them.
        traps: If the source is a camera survey's records, its table of cameras, with the dates `start` and `end`.
        species: The species whose records to use.
        occasion_days: The days of records that make one visit.

    The other arguments are those of `read_captures`.
    """
    seasons, species, days = SEASONS.check(seasons), SPECIES.check(species), OCCASION_DAYS.check(occasion_days)
    table = open_survey(source, FileLayout(columns, sheet, decimal, missing, dates, where))
    if traps is None:
        if species or days:
            raise InputError(
                "--species and --occasion-days make visits from a camera survey's records, and need its cameras as "
                "--traps FILE. To keep one species of a table of visits, give --where species=NAME."
            )
        return with_finding(visits_of(table, seasons if seasons != 1 else None))
    if seasons:
        raise InputError(
            "A camera survey's seasons come from a column season of --traps. Add that, and drop --seasons."
        )
    cameras = read_table(traps, FileLayout(None, None, decimal, missing, dates))
    return with_finding(camera_visits(table, cameras, species, days or 1))


def read_distances(
    source: Source,
    *,
    transect: Literal["line", "point"] | None = None,
    units: str | Sequence[str] | None = None,
    truncate: float | str | None = None,
    bins: str | Sequence[float] | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Distances:
    """Read a distance survey: Distance's flat table, or a row for each transect with a count for each band.

    The flat table has `Sample.Label`, `Effort` and `distance`, and may have `Region.Label`, `Area` and `size`. A row
    with no distance is a transect on which nothing was detected.

    Args:
        transect: "line" or "point". There is no default.
        units: Those of distance, effort and area, such as "m,km,ha", unless the headers give them.
        truncate: The greatest distance to use, or a share of the detections to leave out, such as "5%".
        bins: The edges of the bands, into which exact distances are grouped too.

    The other arguments are those of `read_captures`.
    """
    own = example_options(source)
    transect, units = (
        TRANSECT.check(transect or own.get("transect")),
        UNITS_OF.check(own.get("units") if units is None else units),
    )
    truncate, edges = (
        TRUNCATE.check(own.get("truncate") if truncate is None and bins is None else truncate),
        BINS.check(bins),
    )
    table = open_distances(source, FileLayout(columns, sheet, decimal, missing, dates, where))
    if transect is None:
        raise InputError(f"Say what the distances of {table.name} are from: give --transect line or --transect point.")
    return arrange_distances(distances_of(table, transect, units, edges), truncate=truncate, bins=edges)


def arrange_distances(
    data: Distances, transect: object = None, units: object = None, truncate: object = None, bins: object = None
) -> Distances:
    """Choose the distances to use, and their bands. The `transect` and `units` can only repeat what was read."""
    symbols = UNITS_OF.check(units) or data.units
    kept = (symbols[0], symbols[1] * (data.transect == "line"), symbols[-1])
    if TRANSECT.check(transect) not in (None, data.transect) or kept != data.units:
        raise InputError("transect and units apply while a file is read. Give them to pop.read_distances instead.")
    limit, edges = TRUNCATE.check(truncate), BINS.check(bins) or data.bins
    if data.recorded_bins and not set(edges) <= set(data.recorded_bins):
        recorded = listing(f"{edge:g}" for edge in data.recorded_bins)
        raise InputError(f"{data.source} has its distances in the bands {recorded}. Choose --bins from those edges.")
    if isinstance(limit, str):
        limit = float(np.quantile(data.distances, 1 - float(limit[:-1]) / 100))
        limit = min((edge for edge in edges if edge >= limit), default=edges[-1]) if edges else limit
    if edges:
        _refuse_beyond(data, edges[-1], data.truncation if limit is None else limit)
        limit = min(data.truncation, edges[-1]) if limit is None and data.truncation in edges else limit or edges[-1]
        if limit not in edges[2:]:
            allowed = listing(f"{edge:g}" for edge in edges[2:])
            raise InputError(f"--truncate {limit:g} must be the far edge of a band after the first: {allowed}.")
    notices = tuple(each for each in data.notices if as_notice(each).code not in ("truncated", "found"))
    arranged = replace(data, bins=edges, truncation=limit or data.truncation, notices=notices)
    if not len(arranged._used) or arranged.truncation <= 0:
        raise InputError(
            f"{data.source} has no detection at a distance above 0 and within those used. Check --truncate and --bins."
        )
    if beyond := len(data.distances) - len(arranged._used):
        near, far = arranged._edges[[0, -1]]
        words = (
            f"{how_many(beyond, 'detection was', 'detections were')} left out for lying outside {near:g} to {far:g} "
            f"{data.units[0]}. Every {data.transect} keeps its effort."
        )
        arranged = replace(arranged, notices=(*notices, Notice("truncated", words)))
    return with_finding(arranged)


def _refuse_beyond(data: Distances, last_edge: float, limit: float) -> None:
    """Refuse a distance that is in no band, unless truncation leaves it out."""
    for place in np.flatnonzero((data.distances > last_edge) & (limit > last_edge))[:1]:
        raise InputError(
            f"{data.source}, row {data.rows[place]}: the distance {data.distances[place]:g} is beyond the last band, "
            f"which ends at {last_edge:g}. Add a band to --bins, or leave such detections out with "
            f"--truncate {last_edge:g}."
        )
