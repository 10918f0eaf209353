"""The units that a header may give, as in "X (ft)" or "rain_mm"."""

import functools
import re
from typing import Literal, NamedTuple

from .dates import DAYS_IN_YEAR
from .headers import words

Dimension = Literal["length", "time", "mass", "area", "other"]


class Unit(NamedTuple):
    """A unit's usual symbol, what it measures, and its size in metres, days, kilograms or hectares."""

    symbol: str
    dimension: Dimension
    size: float


_SPELLINGS: list[tuple[str, Dimension, float]] = [
    ("m metre metres meter meters metro metros", "length", 1.0),
    ("km kilometre kilometres kilometer kilometers quilometros", "length", 1000.0),
    ("ft foot feet ftus usft", "length", 0.3048),
    ("yd yds yard yards", "length", 0.9144),
    ("mi mile miles", "length", 1609.344),
    ("nmi", "length", 1852.0),
    ("cm", "length", 0.01),
    ("mm", "length", 0.001),
    ("inch inches", "length", 0.0254),
    ("year years yr yrs y anos", "time", DAYS_IN_YEAR),
    ("month months mo mths meses", "time", DAYS_IN_YEAR / 12),
    ("week weeks wk wks semanas", "time", 7.0),
    ("day days d nights dias", "time", 1.0),
    ("hour hours h hr hrs horas", "time", 1 / 24),
    ("minute minutes mins", "time", 1 / 1440),
    ("kg kilogram kilograms kilo kilos", "mass", 1.0),
    ("t tonne tonnes ton tons mt toneladas", "mass", 1000.0),
    ("kt", "mass", 1e6),
    ("g gram grams", "mass", 0.001),
    ("lb lbs pound pounds", "mass", 0.45359237),
    ("ha hectare hectares", "area", 1.0),
    ("km2 km²", "area", 100.0),
    ("m2 m²", "area", 1e-4),
    ("nmi2 nmi²", "area", 1852.0**2 / 1e4),
    ("% percent pct", "other", 1.0),
    ("°c ºc c degc celsius °f degf", "other", 1.0),
    ("hpa mb mbar ppm ppt psu knots kph mph m/s km/h m3/s mg/l", "other", 1.0),
]
UNITS = {
    spelling: Unit(spellings.split()[0], dimension, size)
    for spellings, dimension, size in _SPELLINGS
    for spelling in spellings.split()
}
# In a column of units, these short forms cannot be mistaken for anything else.
UNITS_ALONE = UNITS | {"min": UNITS["minute"]} | dict.fromkeys(("s", "sec", "secs"), Unit("second", "time", 1 / 86_400))


def in_brackets(column: str) -> str:
    """What stands in brackets at the end of a header, in lower case."""
    found = re.search(r"[(\[]([^()\[\]]*)[)\]]\s*$", column)
    return found[1].strip().casefold() if found else ""


@functools.lru_cache(maxsize=8192)
def unit_of(column: str, dimension: Dimension | None = None) -> Unit | None:
    """The unit in a header's brackets, or in its last word.

    A last word of one letter, as in "Plot C", is a unit only if it is of the `dimension` that is expected.
    """
    inside, own = in_brackets(column), words(column)
    spellings = [inside, *words(inside)[-1:]] if inside else ["%"] * ("%" in column)
    if len(own) > 2 and own[-1] == "2" and dimension == "area":  # a square, as in area_km2
        spellings.append(own[-2] + "2")
    if len(own) > 1 and not inside and (dimension or len(own[-1]) > 1):
        spellings.append(own[-1])
    found = (UNITS[spelling] for spelling in spellings if spelling in UNITS)
    return next((unit for unit in found if dimension in (None, unit.dimension)), None)


def without_unit(column: str, dimension: Dimension) -> str:
    """A header without its last word, if that is a unit of this dimension."""
    has_suffix = unit_of(column, dimension) and not in_brackets(column)
    return " ".join(words(column)[: -2 if column.endswith("2") else -1]) if has_suffix else column


def bare_unit(column: str) -> str:
    """The unit of a header such as "Catch (t)" or "catch_kg". There is none if more words might scale it: "1000 t"."""
    name, *rest = words(column) or [""]
    return rest[0] if len(rest) == 1 and rest[0] in UNITS and not name.isdecimal() else ""
