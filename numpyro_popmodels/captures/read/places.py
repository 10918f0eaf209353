"""Attach a visits table or a habitat's edges to captures, checking that they agree."""

from dataclasses import replace

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables.files import Source
from ...tables.reading import read_table
from ...tables.table import FileLayout
from ..data import MAX_REGIONS, Captures
from .occasion_columns import occasion_columns
from .roles import REGION


def read_region_visits(source: Source) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the regions, sorted, and whether each was visited on each occasion."""
    table = read_table(source, FileLayout())
    column = REGION.find(table) or REGION.take(table, next(iter(table.cells)))
    codes, regions = table.labels(column)
    table.refuse(column, codes < 0, "is missing. Name every region")
    table.refuse(column, table.cells[column].duplicated().to_numpy(), "is repeated. Keep one row for each region")
    if len(regions) > MAX_REGIONS:
        raise InputError(f"{table.name} has {len(regions):,} regions, over the limit of {MAX_REGIONS:,}. Merge some.")
    table.row_label = column
    visited, missing, _ = occasion_columns(table, None, None, blanks="unsampled")
    if missing.any():
        row, occasion = np.argwhere(missing)[0]
        raise InputError(f"{table.where(row)}: occasion {occasion + 1} is blank. Write 1 if visited and 0 if not.")
    return regions, visited[np.argsort(codes)]


def with_visits(data: Captures, regions: tuple[str, ...], visits: np.ndarray) -> Captures:
    """Take the regions from a visits table. Trailing occasions that it adds must be asked for."""
    if data.places is None:
        raise InputError(f"{data.source} has no region column to match the visits. Name it with --column region=NAME.")
    if visits.shape[1] != data.occasions:
        raise InputError(
            f"The visits table has {visits.shape[1]} occasions, but {data.source} has {data.occasions}. Correct one, "
            f"or if the last occasions had no captures, give --occasions {visits.shape[1]}."
        )
    index = {region: number for number, region in enumerate(regions)}
    used = [data.regions[number] for number in np.unique(data.places[data.places >= 0])]
    if absent := [region for region in used if region not in index]:
        raise InputError(
            f"Region {listing(map(quoted, absent))} has captures but is missing from the visits table. "
            "Add its row, or make the spelling match."
        )
    places = np.array([*(index.get(region, -1) for region in data.regions), -1], np.int16)[data.places]
    for record, occasion in np.argwhere((places >= 0) & ~visits[places, np.arange(data.occasions)])[:1]:
        raise InputError(
            f"{data.source}, {data.names[record]}: a capture in region {quoted(regions[places[record, occasion]])} on "
            f"occasion {occasion + 1}, when the visits table says that nobody looked there. Correct one of the two."
        )
    return replace(data, regions=regions, places=places, visits=visits)


def with_edges(data: Captures, edges: np.ndarray) -> Captures:
    """Number the regions from 1 along the habitat. A region includes its upper edge, and the first its lower too."""
    if len(edges) < 3 or (np.diff(edges) <= 0).any():
        raise InputError(
            f"The edges {listing(f'{edge:g}' for edge in edges)} do not cut the habitat into two or more regions. "
            "Give its start, each cut and its end, in increasing order."
        )
    if len(edges) > MAX_REGIONS + 1:
        raise InputError(f"The edges make {len(edges) - 1:,} regions, over the limit of {MAX_REGIONS:,}. Merge some.")
    regions = tuple(str(number) for number in range(1, len(edges)))
    if data.positions is not None:
        for record, occasion in np.argwhere((data.positions < edges[0]) | (data.positions > edges[-1]))[:1]:
            raise InputError(
                f"{data.source}, {data.names[record]}: position {data.positions[record, occasion]:.10g} on occasion "
                f"{occasion + 1} is outside the edges, {edges[0]:g} to {edges[-1]:g}. Correct it, or widen --edges."
            )
        places = np.where(np.isnan(data.positions), -1, np.searchsorted(edges[1:-1], data.positions))
    elif data.places is not None:
        numbers = [int(label) if label.isdecimal() and len(label) < 9 else 0 for label in data.regions]
        for label, number in zip(data.regions, numbers):
            if not 1 <= number <= len(regions):
                raise InputError(
                    f"{data.source}: region {quoted(label)} is outside the edges, which make regions 1 to "
                    f"{len(regions)}. Number the regions along the habitat from 1, or give a position column."
                )
        places = np.array([*numbers, 0])[data.places] - 1
    else:
        raise InputError(
            f"{data.source} does not say where the captures were. Give a row for each capture, with id, occasion, "
            "and region or position."
        )
    return replace(data, regions=regions, places=places.astype(np.int16), edges=edges)
