"""Read a distance survey: Distance's flat table, with a row for each detection, or a column of counts for each band."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, how_many, listing, quoted
from ...tables.accounting import LABEL
from ...tables.covariates import blank_of, has_value, spare_columns
from ...tables.files import MAX_ROWS
from ...tables.headers import simplified
from ...tables.kinds import first_rows, occurs_again, row_kinds
from ...tables.outliers import far_amounts
from ...tables.roles import Role
from ...tables.selection import repeat_remedy
from ...tables.table import Table
from ...tables.units import UNITS
from ..data import Distances
from .roles import AREA, BANDS, DISTANCE, EFFORT, FAR, NEAR, OBJECT, OF_DISTANCES, REGION, SIZE, TRANSECT
from .visits import numbered_counts, read_counts

_BAND_STEMS = ({"y"}, {"band", "bin", "dc", "class", "interval", "count"}, {""})
MAX_REGIONS = 500


class Found(NamedTuple):
    """The detections: each one's row among the table's, its distance and any size; and the edges of any bands."""

    row: np.ndarray
    distances: np.ndarray
    sizes: np.ndarray | None = None
    bins: tuple[float, ...] = ()


def distances_of(table: Table, transect: str, units: Sequence[str] | None, bins: Sequence[float] | None) -> Distances:
    """Read every detection, whatever its distance."""
    OF_DISTANCES.check(table)
    is_flat = not BANDS.is_given(table) and bool(DISTANCE.find(table) or (NEAR.find(table) and FAR.require(table)))
    bands = [] if is_flat else _band_columns(table, bins)
    region, regions = _regions(table)
    of_row, names = _transects(table, region, regions, is_flat)
    EFFORT.require(table) if transect == "line" else EFFORT.find(table)
    has_area = bool(regions or is_flat or AREA.is_given(table)) and AREA.find(table)
    symbols = _units(table, transect, units)
    found = _flat(table, symbols[0], bins) if is_flat else _wide(table, bands, bins or ())
    if not len(found.row):
        raise InputError(f"{table.name} holds no detection, so the chance of one cannot be estimated.")
    effort = np.ones(len(names))
    if "effort" in table.taken:
        values = EFFORT.read(table, unit=UNITS[symbols[1]] if symbols[1] else None)
        effort = _one_for_each(
            table, EFFORT, values, of_row, f"this {transect}'s", "Give its whole effort in every row"
        )
    areas = _areas(table, region, symbols[2]) if has_area else np.full(max(len(regions), 1), np.nan)
    order = np.argsort(of_row[found.row], kind="stable")
    rows, covariates, traits = found.row[order], {}, {}
    columns, faults = spare_columns(table)
    for name, values in columns.items():
        if (own := _of_transects(values, of_row, rows)) is not None:
            covariates[name] = own
        else:
            traits[name] = values[rows]
    return Distances(
        transect=transect,
        units=symbols,
        transects=names,
        regions=regions,
        region=region[first_rows(of_row)],
        areas=areas,
        effort=effort,
        detected_on=of_row[rows],
        distances=found.distances[order],
        sizes=None if found.sizes is None else found.sizes[order],
        rows=table.cells.index.to_numpy()[rows],
        recorded_bins=found.bins,
        bins=found.bins,
        truncation=float(found.bins[-1] if found.bins else found.distances.max()),
        covariates=covariates,
        traits=traits,
        faults=faults,
        **OF_DISTANCES.provenance(table),
    )


def _band_columns(table: Table, bins: Sequence[float] | None) -> list[str]:
    """The columns of the bands. A row in which all are blank was not surveyed, and is left out."""
    if not (columns := numbered_counts(table, BANDS, _BAND_STEMS)):
        raise InputError(
            f"{table.name} has no column distance, nor columns such as y.1 and y.2 for the bands; its columns are "
            f"{listing(map(quoted, table.cells))}. Give --column distance=NAME, or --column bands=FIRST:LAST."
        )
    if len(bins or ()) != len(columns) + 1:
        raise InputError(
            f"{table.name} has counts in {len(columns)} bands, from {quoted(columns[0])} to {quoted(columns[-1])}. "
            f"Give their {len(columns) + 1} edges with --bins, as in --bins 0,100,200,300."
        )
    table.accounted |= dict.fromkeys(columns, "bands")
    is_blank = np.all([table.missing(column)[table.distinct(column)[0]] for column in columns], 0)
    if is_blank.any() and not is_blank.all():
        table.note(
            "never-visited",
            f"{how_many(is_blank.sum(), 'row was', 'rows were')} blank in every band, and so taken as not surveyed.",
        )
        table.keep(~is_blank)
    return columns


def _regions(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    if (column := REGION.find(table)) is None:
        return np.zeros(len(table), int), ()
    region, labels = table.labels(column)
    table.refuse(column, region < 0, "is missing. Fill it in")
    if len(labels) > MAX_REGIONS:
        raise InputError(f"{table.name} has {len(labels):,} regions, and the limit is {MAX_REGIONS}. Merge some.")
    return region, labels


def _transects(
    table: Table, region: np.ndarray, regions: Sequence[str], is_flat: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's transect, and their names, region by region. Equal labels in different regions are different ones."""
    if (column := TRANSECT.require(table) if is_flat else TRANSECT.find(table)) is None:
        label, texts = np.arange(len(table)), [str(number + 1) for number in range(len(table))]
    else:
        label, texts = TRANSECT.read(table), table.distinct(column)[1]
        table.labels(column)  # warns of names that are spelt nearly alike
        table.row_label = column
    kinds = row_kinds((region, label), len(table))
    if column and not is_flat and (repeated := occurs_again(kinds)).any():
        remedy = repeat_remedy(table, kinds, "Add up its counts and its efforts in one row.")
        table.refuse(column, repeated, f"occurs again. {remedy.rstrip('.')}")
    order = np.argsort(region[first_rows(kinds)], kind="stable")
    firsts, is_reused = first_rows(kinds)[order], kinds.max() >= len(texts)
    names = tuple(f"{regions[region[row]]}/{texts[label[row]]}" if is_reused else texts[label[row]] for row in firsts)
    return np.argsort(order)[kinds], names


def _units(table: Table, transect: str, given: Sequence[str] | None) -> tuple[str, str, str]:
    """The units of distance, effort and area: the user's, or else the headers'. Values in other units are converted."""
    is_line = transect == "line"
    if given is None:
        stated = [
            role.unit_in(table, table.taken[role.name]) if role.name in table.taken else None
            for role in (DISTANCE if DISTANCE.name in table.taken else NEAR, *[EFFORT] * is_line, AREA)
        ]
        if not all(stated):
            what, example = ("distance, effort and area", "m,km,ha") if is_line else ("distance and area", "m,ha")
            raise InputError(
                f"{table.name} does not give all its units. Give those of {what}, as in --units {example}."
            )
        given = [unit.symbol for unit in stated if unit]
    if is_line and len(given) == 2:
        raise InputError("Lines need the unit of their lengths too. Give --units three, as in m,km,ha.")
    return given[0], given[1] * is_line, given[-1]


def _flat(table: Table, unit: str, bins: Sequence[float] | None) -> Found:
    """Read a row for each detection. One with no distance stands for a transect on which there was none."""
    edges: tuple[float, ...] = ()
    if DISTANCE.name in table.taken:
        distances = DISTANCE.read(table, unit=UNITS[unit])
        table.accounted |= {column: LABEL for role in (NEAR, FAR) for column in role.named(table)}
        far = far_amounts(np.sort(distances)) if np.isfinite(distances).sum() > 10 else np.zeros(0, bool)
        if far.any() and (least := np.sort(distances)[far].min()) > np.nanmedian(distances):
            problem = "is far beyond the other distances. Check it for a slip, or leave it out with --truncate"
            table.doubt("far-value", table.taken["distance"], distances >= least, problem)
    else:
        near, far = (role.read(table, unit=UNITS[unit]) for role in (NEAR, FAR))
        edges = tuple(np.unique(np.concatenate([near[near >= 0], far[far >= 0], bins or []])).tolist())
        steps = np.searchsorted(edges, far) - np.searchsorted(edges, near)
        problem = f"does not end one of the bands {listing(f'{edge:g}' for edge in edges)}. Correct it, or --bins"
        table.refuse(table.taken[FAR.name], (steps != 1) & ~(np.isnan(near) & np.isnan(far)), problem)
        distances = (near + far) / 2
    is_detection, column = np.isfinite(distances), table.taken.get("distance") or table.taken[NEAR.name]
    sizes = SIZE.read_if_found(table)
    lacks_distance = ~is_detection & (False if sizes is None else sizes > 0)
    if number := OBJECT.find(table):
        has_number = ~table.missing(number)[table.distinct(number)[0]]
        _refuse_second_observers(table, number, has_number & is_detection)
    problem = "is missing for a group that was seen, and to leave it out would lower the density. Fill it in"
    table.refuse(column, lacks_distance, problem)
    if sizes is not None:
        table.refuse(table.taken["size"], is_detection & ~(sizes > 0), "is no size for a detection. Fill it in")
    return Found(
        np.flatnonzero(is_detection), distances[is_detection], None if sizes is None else sizes[is_detection], edges
    )


def _refuse_second_observers(table: Table, number: str, is_detection: np.ndarray) -> None:
    """A double-observer survey has a row for each observer of each object, which would count it twice."""
    if {"observer", "detected"} <= set(map(simplified, table.cells)):
        again = occurs_again(table.combinations([table.taken["transect"], number])) & is_detection
        table.refuse(number, again, "has a row for a second observer. Keep one row for each object that was detected")


def _wide(table: Table, columns: Sequence[str], bins: Sequence[float]) -> Found:
    counts = np.column_stack([read_counts(table, column) for column in columns])
    for column, own in zip(columns, counts.T):
        table.refuse(column, np.isnan(own), "is blank, though other bands were counted. Write 0 if nothing was there")
    if counts.sum() > MAX_ROWS:
        raise InputError(
            f"{table.name} has {counts.sum():,.0f} detections, over the limit of {MAX_ROWS:,}. Use a sample."
        )
    row, band = np.divmod(np.repeat(np.arange(counts.size), counts.ravel().astype(int)), len(columns))
    return Found(row, (np.take(bins, band) + np.take(bins, band + 1)) / 2, None, tuple(bins))


def _one_for_each(
    table: Table, role: Role, values: np.ndarray, owner: np.ndarray, whose: str, remedy: str
) -> np.ndarray:
    """The one value of each transect or region. It may be blank in some of that one's rows, but not in all."""
    own, column = _first_known(values, owner), role.require(table)
    table.refuse(column, np.isnan(own[owner]), "is missing. Fill it in")
    differs = np.abs(values - own[owner]) > 1e-9 * values
    if differs.any():
        table.refuse(
            column,
            differs,
            f"differs from {whose} {role.name} in an earlier row, {own[owner[differs.argmax()]]:g}. {remedy}",
        )
    return own


def _first_known(values: np.ndarray, owner: np.ndarray) -> Any:
    own, known = np.full(owner.max() + 1, blank_of(values), values.dtype), np.flatnonzero(has_value(values))[::-1]
    own[owner[known]] = values[known]
    return own


def _areas(table: Table, region: np.ndarray, unit: str) -> np.ndarray:
    """Each region's area. As in Distance, 0 says that it is not known."""
    values = AREA.read(table, unit=UNITS[unit])
    if not (values > 0).any():
        return np.full(region.max() + 1, np.nan)
    remedy = "If it is not the area of a region, give --column ignore=" + AREA.require(table)
    areas = _one_for_each(table, AREA, values, region, "this region's", remedy)
    table.refuse(AREA.require(table), values == 0, "gives no area, though other regions have one. Fill it in")
    return areas


def _of_transects(values: np.ndarray, of_row: np.ndarray, detections: np.ndarray) -> np.ndarray | None:
    """Each transect's value of a column; or None if it differs between the detections of one."""
    own = _first_known(values, of_row)
    is_known = has_value(values)
    is_alike = (values == own[of_row]) | ~has_value(own)[of_row]
    return own if is_alike[is_known].all() and is_alike[detections].all() else None
