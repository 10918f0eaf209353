"""The public function that pools assessments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from .._analysis import Analysis
from .._errors import warn
from ..biomass.analyses import ensemble as pooling
from ..engine.spec.options import settle
from ..report.methods import of_ensemble
from .comparisons import SavedFit, failure_notes, named_fits

ENSEMBLE_OPTIONS = pooling.OPTIONS


def ensemble(
    *fits: SavedFit | Sequence[SavedFit] | Mapping[str, SavedFit],
    weights: Sequence[float] | None = None,
    **options: object,
) -> Analysis:
    """Pool the status and the advice of several fits of `surplus_production` to one stock.

    Give fits or their folders, or one dictionary from names to either. The result's tables are "ensemble_members",
    "ensemble_status" and, from the pooled projections, "ensemble_advice" and others.

    Args:
        weights: One for each fit; by default they are equal.
        **options: Those of the analysis "project". By default the advice is at Hmsy, and by the ICES rule.
    """
    named, settled = named_fits(fits), settle(ENSEMBLE_OPTIONS, options | {"weights": weights})
    found = pooling.ensemble({name: fit._result for name, fit in named.items()}, settled)
    if flagged := [note for name, fit in named.items() for note in failure_notes(name, fit)]:
        found.warnings.append(f"Pooling does not mend a failed check, and these fits have one: {'; '.join(flagged)}.")
    warn(found.warnings)
    tables = {f"ensemble_{name}": table for name, table in found.tables.items()}
    given = {name: value for name, value in settled.items() if name in options or name == "weights"}
    methods = of_ensemble([fit._methods for fit in named.values()], given)
    return Analysis("ensemble", replace(found, tables=tables), methods, [fit._identity for fit in named.values()])
