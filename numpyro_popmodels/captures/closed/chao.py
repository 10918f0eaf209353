"""Chao's (1987) lower bound for a closed population whose animals differ in capture.

With n animals seen, f1 of them once and f2 twice, N is at least n + f1²/(2 f2). If none was caught twice it is
n + f1 (f1 − 1)/2 (Chao 2005). The interval takes the number unseen to be lognormal.
"""

import numpy as np

from ..._errors import InputError, how_many
from ...engine.diagnostics.evidence import Check
from ...engine.record import Job
from ...engine.results.result import Estimates, Result
from ...engine.results.summary import lognormal_limits
from ...engine.spec.parameters import Axis
from ..data import Captures

METHOD = "chao"
_FEW_TWICE = 5


def _frequencies(data: Captures) -> np.ndarray:
    """The animals seen, those caught once, and those caught twice: (3, groups)."""
    times, groups = data.histories.sum(1), max(len(data.groups), 1)
    return np.stack(
        [np.bincount(data._membership, data.counts * own, groups) for own in (times > 0, times == 1, times == 2)]
    )


def _unseen(seen: np.ndarray, once: np.ndarray, twice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bound on the number unseen, and its variance."""
    ratio = once / np.maximum(twice, 1)
    corrected = once * (once - 1) / 2
    variance = corrected + once * (2 * once - 1) ** 2 / 4 - once**4 / (4 * (seen + corrected))
    return (
        np.where(twice > 0, once * ratio / 2, corrected),
        np.where(twice > 0, twice * (ratio**2 / 2 + ratio**3 + ratio**4 / 4), np.maximum(variance, 0.0)),
    )


def estimates(job: Job) -> Estimates:
    """The bound for each group, and their sum."""
    data, options = job.data, job.options
    job.fixed(())
    if options["p"] != "constant" or options["separate"] or options["likelihood"] != "full":
        raise InputError("--method chao has no model for capture. Drop --p, --separate and --likelihood.")
    if data.summary == "totals":
        raise InputError("Schnabel's totals do not show how many animals were caught once or twice. Use --method mle.")
    seen, *often = _frequencies(data)
    unseen, variance = _unseen(seen, *often)

    def rows(seen: np.ndarray, unseen: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.stack([seen + unseen, np.sqrt(variance), *lognormal_limits(seen + unseen, np.sqrt(variance), seen)])

    total, axes = rows(seen.sum(), unseen.sum(), variance.sum()), (Axis.of("group", data.groups),) * bool(data.group)
    found = Estimates({"N": axes}, {"N": rows(seen, unseen, variance) if data.group else total})
    if data.group:
        found.axes["N_total"], found.values["N_total"] = (), total
    if options["area"]:
        found.axes["density"], found.values["density"] = axes, found.values["N"] / options["area"]
    return found


def checks(result: Result) -> list[Check]:
    """Whether enough animals were caught twice, and whether each stayed to be caught again."""
    data, twice = result.data, int(_frequencies(result.data)[2].min())
    found = [Check("plausibility", "few-caught-twice", True, f"{twice:,} animals were caught just twice.")]
    if twice < _FEW_TWICE:
        message = (
            f"Only {how_many(twice, 'animal was', 'animals were')} caught just "
            f"twice{' in one group' * bool(data.group)}, and the bound rests on that number. Quote its interval, and "
            "not one number."
        )
        found = [Check("plausibility", "few-caught-twice", False, message)]
    if lost := int(data.counts @ data.removed):
        message = (
            f"{how_many(lost, 'animal was', 'animals were')} lost on capture and could not be caught again, so the "
            "bound is too high."
        )
        found.append(Check("assumption", "losses", False, message))
    return found
