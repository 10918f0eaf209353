"""Find the coordinates in a table, and put them in metres from the middle of the traps."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._errors import InputError, listing, quoted
from ....tables.accounting import LABEL
from ....tables.headers import simplified, words
from ....tables.kinds import occurs_again
from ....tables.table import Table
from ....tables.units import UNITS, in_brackets
from ..masks import MAX_CELLS, squared_distances
from .roles import LATITUDES, LONGITUDES, ZONE, X, Y

_RADIUS, _SQUARED_ECCENTRICITY = 6_378_137.0, 0.00669438  # of WGS 84
_LEAST_SPAN = 5.0  # metres, under which traps are more likely in another unit
_LEAST_SPACING = 3.0  # metres, likewise
_MOST_DISTORTION = 0.02
_MOST_STRAYS, _FAR = 3, 5.0  # points that are so many times further from the middle than any other
_ZONE_GAP = 300_000.0  # metres between eastings, as on the two sides of the boundary between UTM zones
_OF_PROJECTIONS = {
    "utm",
    "wgs",
    "nad",
    "epsg",
    "sirgas",
    "etrs",
    "zone",
    "dd",
    "deg",
    "degrees",
    "decimal",
    "°",
    "e",
    "n",
}


def _in_degrees(column: str) -> bool:
    return not {*LONGITUDES, *LATITUDES}.isdisjoint([simplified(column), *words(column)])


def coordinate_columns(table: Table) -> tuple[str, str] | None:
    """The names of the columns of x and y, if there are both. Map coordinates are preferred to degrees."""
    trial = table.copy()
    if (x := X.find(trial)) is None or (y := Y.find(trial)) is None:
        return None
    table.taken |= {X.name: x, Y.name: y}
    table.accounted |= dict.fromkeys(filter(_in_degrees, table.unused), LABEL)
    return x, y


def _require_columns(table: Table) -> tuple[str, str]:
    if (columns := coordinate_columns(table)) is None:
        raise InputError(
            f"{table.name} has no coordinates that can be recognised; its columns are "
            f"{listing(map(quoted, table.cells))}. Name them with --column x=NAME --column y=NAME, and give their "
            "--unit unless that is metres."
        )
    return columns


def read_points(table: Table, unit: str) -> np.ndarray:
    """The coordinates of each row, (rows, 2), in the unit of the traps."""
    _require_columns(table)
    return np.column_stack([axis.read(table, unit=UNITS.get(unit)) for axis in (X, Y)])


@dataclass(frozen=True)
class Frame:
    """How a file's coordinates become metres. Degrees take the scale of the ellipsoid at the origin."""

    unit: str
    origin: tuple[float, float]
    scale: tuple[float, float]

    def metres(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.origin
        if self.unit == "degrees":
            offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
        return offsets * self.scale


def read_places(table: Table, unit: str | None) -> tuple[np.ndarray, Frame]:
    """The coordinates of the traps in their own unit, and their frame. A unit other than metres gets a notice."""
    x, y = _require_columns(table)
    stated = X.unit_in(table, x) or Y.unit_in(table, y)
    points = read_points(table, stated.symbol if stated else "")
    if unit and stated and unit != stated.symbol:
        table.warn(
            "unit-overruled",
            f"{table.name} says that its coordinates are in {stated.symbol}, but --unit {unit} was followed.",
        )
    unit = unit or (stated.symbol if stated else _guessed_unit(table, points))
    if unit == "degrees":
        return points, _projection(table, points)
    size = UNITS[unit].size
    _check_zones(table, points * size)
    if unit != "m":
        table.note(
            "coordinates-converted",
            f"The coordinates are in {unit}, of {size:g} m each. Sigma, the buffer and the cells are in metres.",
        )
    middle = np.round((points.min(0) + points.max(0)) / 2, 3 if size >= 1000 else 0)
    return points, Frame(unit, tuple(middle.tolist()), (size, size))


def _guessed_unit(table: Table, points: np.ndarray) -> str:
    """Degrees, if the names or the values show it; or else metres, with a doubt if the traps are then very close."""
    x, span = X.require(table), np.ptp(points, axis=0).max()
    if _in_degrees(x) or _looks_like_degrees(points):
        return "degrees" if (np.abs(points) <= (360, 90)).all() or not (np.abs(points) > 1000).any() else "m"
    remedy = "Give --unit km or --unit degrees; or --unit m, if it is."
    if 0 < span < _LEAST_SPAN:
        raise InputError(f"The traps of {table.name} span only {span:.3g}, which is unlikely to be metres. {remedy}")
    east, north = np.median(points, axis=0)
    is_utm_in_km = 160 < east < 840 and 1000 < north < 10_000 and span < 150 and (points % 1).any()
    if is_utm_in_km or 0 < spacing_of(points) < _LEAST_SPACING:
        table.warn(
            "doubtful-unit",
            f"The traps of {table.name} are only {spacing_of(points):.3g} apart, which was taken as metres; --unit m "
            "confirms that. If the coordinates are kilometres, give --unit km. If they are the rows and columns of a "
            "grid, multiply them by its spacing.",
        )
    elif (inside := in_brackets(x)) and _OF_PROJECTIONS.isdisjoint(words(inside) or ["°"]):
        table.warn(
            "doubtful-unit", f"{quoted(x)} may give a unit that is not known, and was read as metres. Give --unit."
        )
    return "m"


def spacing_of(points: np.ndarray) -> float:
    """The median distance from a point to the nearest that is not at the same place; 0 if there is none."""
    squares = squared_distances(points[:: len(points) // 200 + 1], points)
    nearest = np.sqrt(np.where(squares > 0, squares, np.inf).min(1))
    return float(np.nan_to_num(np.median(nearest), posinf=0.0))


def _check_zones(table: Table, metres: np.ndarray) -> None:
    """UTM eastings begin anew in each zone, so that neighbours across a boundary seem hundreds of kilometres apart."""
    gaps = np.diff(np.sort(metres, axis=0), axis=0)
    sides = int(gaps[:, 0].argmax()) + 1 if len(gaps) else 0
    if not len(gaps) or gaps.max() < _ZONE_GAP / 10:
        return
    remedy = "Give longitude and latitude, or project every trap in one zone."
    zones = [
        each
        for each in ZONE.named(table)
        if all(re.fullmatch("[0-9]{1,2} ?[A-Z]?", text) for text in table.distinct(each)[1])
    ]
    if zones and gaps.max() > 50 * spacing_of(metres):
        raise InputError(
            f"{table.name}: the traps are in several UTM zones ({listing(table.distinct(zones[0])[1])}, in "
            f"{quoted(zones[0])}), whose coordinates cannot be compared. {remedy}"
        )
    is_utm = ((metres[:, 0] > 100_000) & (metres[:, 0] < 900_000)).all() and gaps[:, 0].max() > _ZONE_GAP
    if is_utm and gaps[:, 1].max() < _ZONE_GAP / 3 and 1 < sides < len(metres) - 1:
        table.warn(
            "perhaps-two-zones",
            f"The eastings of {table.name} jump by {gaps[:, 0].max() / 1000:.0f} km, as they do between UTM zones. "
            f"If the traps are in two, their distances are wrong. {remedy}",
        )


def warn_of_strays(table: Table, names: Sequence[str], metres: np.ndarray) -> None:
    """Name the few traps that lie far from all the rest, as when a digit or a minus sign is lost."""
    distances = np.hypot(*(metres - np.median(metres, axis=0)).T)
    order = np.argsort(-distances)
    for count in range(min(_MOST_STRAYS, len(metres) // 4), 0, -1):
        rest = distances[order[count]]
        if 0 < _FAR * rest < distances[order[count - 1]]:
            strays = listing(f"{quoted(names[trap])} ({distances[trap] / 1000:,.1f} km)" for trap in order[:count])
            table.warn(
                "far-trap",
                f"In {table.name}, the trap {strays} lies far from the middle of the others, which are all within "
                f"{rest / 1000:,.2g} km of it. Check its coordinates, which may have lost a digit or a sign.",
            )
            return


def _projection(table: Table, points: np.ndarray) -> Frame:
    x, y = X.require(table), Y.require(table)
    table.refuse(y, np.abs(points[:, 1]) >= 90, "is no latitude. Correct it; are the two columns the wrong way round?")
    table.refuse(x, np.abs(points[:, 0]) > 360, "is no longitude. Correct it")
    east = (points[:, 0] - points[0, 0] + 180) % 360 - 180 + points[0, 0]
    origin = (
        round(float(east.min() + east.max()) / 2, 5),
        round(float(points[:, 1].min() + points[:, 1].max()) / 2, 5),
    )
    latitude = math.radians(origin[1])
    flattening = 1 - _SQUARED_ECCENTRICITY * math.sin(latitude) ** 2
    degree = math.radians(_RADIUS) / math.sqrt(flattening)
    table.note(
        "coordinates-projected",
        f"{quoted(x)} and {quoted(y)} were taken as longitude and latitude, and projected to metres about "
        f"{origin[0]:g}, {origin[1]:g}. If they are not, give --unit m or --unit km.",
    )
    distortion = np.abs(np.cos(np.radians(points[:, 1])) / math.cos(latitude) - 1).max()
    if distortion > _MOST_DISTORTION:
        table.warn(
            "distorted-projection",
            f"The traps lie so far apart that the projection distorts distances by up to {distortion:.0%}. Give them "
            "in a map's coordinates, such as UTM.",
        )
    return Frame("degrees", origin, (degree * math.cos(latitude), degree * (1 - _SQUARED_ECCENTRICITY) / flattening))


def _looks_like_degrees(points: np.ndarray) -> bool:
    """Whether points look like degrees: in range, to four decimals or more, and closer together than to zero."""
    span = np.ptp(points, axis=0).max()
    precise = np.mean(np.abs(points - points.round(3)) > 1e-9) > 0.5
    return bool((np.abs(points) <= (180, 90)).all() and precise and span < min(3.0, np.abs(points).min(0).max() / 3))


def on_grid(table: Table, points: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """A mask's centres without their rounding, and the sides of its cells."""
    if len(points) > MAX_CELLS:
        raise InputError(f"{table.name} has {len(points):,} cells, and the limit is {MAX_CELLS:,}. Use larger ones.")
    exact, sides = np.zeros_like(points), []
    for axis, name in enumerate("xy"):
        lines, line = np.unique(points[:, axis].round(6), return_inverse=True)
        if len(lines) == 1:
            exact[:, axis] = lines[0]
            continue
        gaps = np.diff(lines)
        side = float(np.mean(gaps[gaps < 1.5 * gaps.min()]))
        places = np.append(0, np.round(gaps / side).cumsum())
        side, start = np.polyfit(places, lines, 1)
        exact[:, axis] = (start + side * places)[line]
        sides.append(float(side))
        problem = "is off the grid of the other cells. A mask is the centres of equal cells, in rows and columns"
        table.refuse(table.taken[name], np.abs(exact[:, axis] - points[:, axis]) > 0.1 * side, problem)
    if not sides:
        raise InputError(f"{table.name} has one cell, whose size cannot be known. Give a grid of them, or --buffer.")
    sides = (sides * 2)[:2]
    places = np.round((exact - exact.min(0)) / sides) @ [1, 1j]
    repeated = occurs_again(places)
    table.refuse(table.taken["x"], repeated, "is that of a cell that occurs twice. Keep one")
    if np.mean(np.isin(places + 1, places) | np.isin(places + 1j, places)) < 0.4 and len(points) > 4:
        raise InputError(
            f"The points of {table.name} do not lie side by side in rows and columns, so the area of a cell cannot be "
            "known. Give the centres of a square grid, and not an outline or a turned grid."
        )
    return exact, (sides[0], sides[1])
