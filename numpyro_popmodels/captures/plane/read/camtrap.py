"""Know the standard columns of a Camera Trap Data Package (Camtrap DP), and of camtrapR's table of records."""

from collections.abc import Mapping

import numpy as np

from ...._errors import InputError, listing, quoted
from ....tables.accounting import LABEL
from ....tables.headers import simplified
from ....tables.table import IGNORE, Table
from ...read.fates import says
from ...read.roles import ID

# All these names are simplified, as `headers.simplified` leaves them.
_REQUIRED = {"deploymentid", "observationtype", "individualid"}
# The standard's fields that say nothing of the animal. Its count is of the individuals seen, not of the detections.
_BOOKKEEPING = ("observation", "media", "event", "sequence", "camerasetup", "scientific", "count", "bbox", "classifi")
_OF_DEPLOYMENTS = ("camera", "coordinateuncertainty", "detectiondistance", "baituse")  # covariates, and no effort
_OF_CAMTRAPR = ("deltatime", "nimages", "directory", "filename")


def apply_standards(detections: Table, traps: Table) -> None:
    """Give the standard columns their meaning, if the tables follow either standard."""
    columns = {simplified(column): column for column in detections.cells}
    if "datetimeoriginal" in columns:
        detections.accounted |= dict.fromkeys(_beginning_with(detections, _OF_CAMTRAPR), LABEL)
    if columns.keys() >= _REQUIRED:
        _keep_known_animals(detections, columns)
        bookkeeping = [c for c in _beginning_with(detections, _BOOKKEEPING) if c != columns.get("eventstart")]
        detections.accounted |= dict.fromkeys(bookkeeping, LABEL)
        traps.layout = traps.layout.naming(**{IGNORE: [*traps.ignored, *_beginning_with(traps, _OF_DEPLOYMENTS)]})


def _beginning_with(table: Table, stems: tuple[str, ...]) -> list[str]:
    return [column for column in table.unused if simplified(column).startswith(stems)]


def _keep_known_animals(table: Table, columns: Mapping[str, str]) -> None:
    """Leave out the blanks, the people and the animals that were not identified."""
    ids = ID.given(table) or columns["individualid"]
    kept = says(table, columns["observationtype"], ["animal"]) & ~table.missing(ids)[table.distinct(ids)[0]]
    if level := columns.get("observationlevel"):  # one visit may be both an event and each of its pictures
        is_event = says(table, level, ["event"])
        kept &= is_event | ~np.any(kept & is_event)
    if not kept.any():
        raise InputError(f"{table.name} has no animal with an individualID, and this model needs known individuals.")
    table.note(
        "camtrap-dp",
        f"{table.name} follows Camtrap DP. Of its {len(table):,} observations, {kept.sum():,} are of known animals.",
    )
    table.keep(kept)
    if (species := columns.get("scientificname")) and table.varies(species):
        raise InputError(
            f"{table.name} has known animals of several species ({listing(map(quoted, table.distinct(species)[1]))}). "
            f"Fit them all with --by {species}, or one with {table.where_flag(species)}."
        )
