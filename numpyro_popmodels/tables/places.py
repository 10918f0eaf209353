"""Where sites lie: their coordinates among a table's covariates, and the distances between them."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._errors import InputError, listing
from .headers import simplified

MOST_CORRELATED = 500
_AXES = (
    ("x", "y"),
    ("easting", "northing"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("x",),
    ("position",),
)
_EARTH = 6371.0  # km


def coordinate_names(columns: Iterable[str]) -> tuple[str, ...]:
    """The columns that hold the east and north coordinates, or one position along a line; none if there are none."""
    named = {simplified(column): column for column in columns}
    axes = next((axes for axes in _AXES if set(axes) <= set(named)), ())
    return tuple(named[axis] for axis in axes)


def in_degrees(names: Sequence[str]) -> bool:
    """Whether the columns from `coordinate_names` are longitude and latitude."""
    return simplified(names[0]).startswith("lon")


def distances_between(
    points: Sequence[np.ndarray], names: Sequence[str], places: Sequence[str], what: str
) -> np.ndarray:
    """The distances that the term `spatial` needs: in the coordinates' own unit, or from degrees in kilometres.

    Args:
        points: The values of the coordinates, whose columns have these `names`.
        places: The name of each place, and `what` the word for them all, such as "sites".
    """
    if len(places) > MOST_CORRELATED:
        raise InputError(f"spatial takes at most {MOST_CORRELATED} {what}, and there are {len(places):,}. Merge some.")
    if in_degrees(names):  # chords, which keep the kernel positive definite
        east, north = np.radians(points)
        points = list(_EARTH * np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]))
    apart = np.sqrt(sum((each[:, None] - each) ** 2 for each in points))
    if len(same := np.argwhere(np.triu(apart == 0, 1))):
        raise InputError(f"The {what} {listing(places[i] for i in same[0])} have the same coordinates. Correct one.")
    return apart
