"""Know some forms of data by sight, so that a reader that does not take one refuses it by its name."""

import re
from collections.abc import Container

from .._errors import InputError
from .headers import SYNONYMS, simplified
from .table import Table

NESTS = "nest-survival records, with the days on which each nest was found, last active and last checked, and its fate"
SITE_VISITS = (
    "detections or counts of unmarked animals, with a row for each site and a column for each visit or distance band"
)
DISTANCES = "a distance-sampling survey, with a row for each detection along a transect or at a point"
FREQUENCIES = "capture frequencies: how many animals were caught once, twice and so on"
_MODELS = {
    SITE_VISITS: "occupancy, n-mixture or distance",
    DISTANCES: "distance",
    NESTS: "nest-survival",
    FREQUENCIES: "closed-population",
}
_OF_DISTANCES = ({"distance", "samplelabel"}, {"distance", "transect", "effort"})
TIMES_CAUGHT = ("nbcap", "ncap", "ncaptures", "captures", "timescaught", "timescaptured", "times", "nbcaptures")


def wrong_form(name: str, form: str) -> InputError:
    """Build the error for a file of a form that another model fits."""
    return InputError(f"{name} holds {form}. Fit it with the model {_MODELS[form]}.")


def refuse_other_forms(table: Table, accepted: Container[str] = ()) -> None:
    """Refuse a table that plainly has such a form, unless it is `accepted` or the user has named its columns."""
    if not table.layout.columns and (form := _form(table)) and form not in accepted:
        raise wrong_form(table.name, form)


def _form(table: Table) -> str | None:
    columns = {simplified(column): column for column in table.cells}
    names = set(columns)
    if {"firstfound", "lastpresent", "lastchecked"} <= names:
        return NESTS
    if any(own <= names for own in _OF_DISTANCES):
        return DISTANCES
    visits = [column for column in table.cells if re.fullmatch(r"y[._][0-9]{1,2}", column)]
    is_by_site = len(visits) > 1 and "site" in names and names.isdisjoint(SYNONYMS["id"])
    if is_by_site and len(table.distinct(columns["site"])[1]) == len(table):
        return SITE_VISITS
    if len(names) == 2 and names & set(TIMES_CAUGHT) and names & set(SYNONYMS["freq"]):
        return FREQUENCIES
    return None
