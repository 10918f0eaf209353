"""Know the standard columns of a Camera Trap Data Package (Camtrap DP), and of camtrapR's table of records."""

import numpy as np

from ...._errors import InputError, listing, quoted
from ....tables.accounting import LABEL
from ....tables.table import IGNORE, Table
from ...read.roles import ID

_REQUIRED = {"deploymentID", "observationType", "individualID"}
# The standard's fields that say nothing of the animal. Its count is of the individuals seen, not of the detections.
_BOOKKEEPING = ("observation", "media", "event", "sequence", "cameraSetup", "scientific", "count", "bbox", "classifi")
_OF_DEPLOYMENTS = ("camera", "coordinateUncertainty", "detectionDistance", "baitUse")  # covariates, and no effort
_OF_CAMTRAPR = ("delta.time", "n_images", "Directory", "FileName")


def apply_standards(detections: Table, traps: Table) -> None:
    """Give the standard columns their meaning, if the tables follow either standard."""
    if "DateTimeOriginal" in detections.cells:
        detections.accounted |= {column: LABEL for column in detections.unused if column.startswith(_OF_CAMTRAPR)}
    if set(detections.cells) >= _REQUIRED:
        _keep_known_animals(detections)
        known = [column for column in traps.unused if column.startswith(_OF_DEPLOYMENTS)]
        traps.layout = traps.layout.naming(**{IGNORE: [*traps.ignored, *known]})


def _keep_known_animals(table: Table) -> None:
    """Leave out the blanks, the people and the animals that were not identified."""
    ids = ID.given(table) or "individualID"
    kept = (table.cells["observationType"] == "animal").to_numpy() & ~table.missing(ids)[table.distinct(ids)[0]]
    if "observationLevel" in table.cells:  # one visit may be recorded both as an event and in each of its pictures
        is_event = (table.cells["observationLevel"] == "event").to_numpy()
        kept &= is_event | ~np.any(kept & is_event)
    if not kept.any():
        raise InputError(f"{table.name} has no animal with an individualID, and this model needs known individuals.")
    table.note(
        "camtrap-dp",
        f"{table.name} follows Camtrap DP. Of its {len(table):,} observations, {kept.sum():,} are of known animals.",
    )
    table.keep(kept)
    if "scientificName" in table.cells and table.varies("scientificName"):
        species = listing(map(quoted, table.distinct("scientificName")[1]))
        raise InputError(
            f"{table.name} has known animals of several species ({species}). Fit them all with --by scientificName, or "
            f"one with {table.where_flag('scientificName')}."
        )
    table.accounted |= {c: LABEL for c in table.unused if c.startswith(_BOOKKEEPING) and c != "eventStart"}
