"""The classical diagnostics of any fit by NUTS, with their plots, as an analysis."""

from typing import Any

from .._errors import InputError, unknown
from .check_charts import check_charts
from .classical_diagnostics import diagnostics_table
from .result import Findings, Result


def diagnose(_: Any, result: Result, options: dict[str, Any]) -> Findings:
    """Tabulate and plot the named quantities, or every sampled parameter."""
    if not result.stats:
        raise InputError(f"A fit by --method {result.method} has no chains to diagnose. Fit by NUTS.")
    names = options["parameters"]
    for name in names or ():
        if not result.columns(name):
            raise unknown("parameter", name, result.draws)
    table = diagnostics_table(result.columns(names))
    if table.empty:
        raise InputError("None of these quantities varies between draws. Name others, or none.")
    story = [
        f"The largest upper limit of the Gelman-Rubin factor is {table['gelman_rubin_upper'].max():.3f}; values near "
        "1 mean that the chains agree. The columns follow R's coda."
    ]
    return Findings("Diagnostics", story, {"diagnostics": table}, check_charts(result, names))
