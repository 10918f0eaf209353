"""How to fit counts again under another curve or structure, with whatever else must change for that to be accepted."""

from ...engine.diagnostics.advice import Advice, dropping, remedy
from ...engine.results.result import Result
from .curves import CURVES


def curve_parameters(result: Result) -> tuple[str, ...]:
    """The parameters that the exponential curve lacks, or in which a prior would mean something else."""
    return (*CURVES[result.options["curve"]], "N0_share", "sigma_r")


def as_exponential(result: Result) -> Advice:
    """The remedy that turns a fit with a ceiling into one without."""
    start = {"start": "free"} if result.options.get("start") == "equilibrium" else {}
    without_ceiling = remedy(curve="exponential", **start)
    return dropping(result, without_ceiling, curve_parameters(result), bool(result.options["preset"]))


def as_separate_paths(result: Result) -> Advice:
    """The remedy that turns a fit of one shared path into one of a path for each site."""
    needs_nuts = result.method == "mle" and result.options["curve"] != "exponential"
    return dropping(result, remedy(structure="separate", **({"method": "nuts"} if needs_nuts else {})), ["scale"])
