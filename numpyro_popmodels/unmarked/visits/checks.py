"""The checks that `occupancy` and `n-mixture` share, and the replicates on which they rest."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...engine.diagnostics.advice import Advice
from ...engine.diagnostics.evidence import Check
from ...engine.diagnostics.remedies import Remedies
from ...engine.results.result import Result, once_per_result
from ..common.evidence import REPLICATES, judged, p_apart
from .layout import VisitLayout, layout_of
from .scoring import Fitted
from .variables import DETECTION, SEASON, VISIT

_MOST_CELLS = 8000  # visits that are replicated. A larger survey is checked on an even sample of its sites.


def sample_of_sites(layout: VisitLayout, cells: int = _MOST_CELLS) -> np.ndarray:
    """The places of as many sites as have about so many visits, spread evenly through the survey."""
    count = min(len(layout.made), max(cells // layout.made[0].size, 1))
    return np.linspace(0, len(layout.made) - 1, count).astype(int)


class Replicates(NamedTuple):
    """The data and then their replicates, (1 + replicates, S, T, J), and the visits that were `made`, (S, T, J).

    Attributes:
        levels: For each, two statistics from which the levels of the two main rates are estimated.
    """

    counts: np.ndarray
    made: np.ndarray
    levels: np.ndarray


@once_per_result
def replicates_of(result: Result) -> Replicates:
    """Simulate from the estimates, or from as many draws as there are to be replicates."""
    layout = layout_of(result)
    sites, rng = sample_of_sites(layout), np.random.default_rng([3, result.run["seed"]])
    fitted = Fitted(layout, lambda name: result.some(name, REPLICATES), sites)
    counts = np.concatenate([fitted.counts[None], fitted.simulate(rng, None if result.draws else REPLICATES)])
    by_site = counts @ np.ones(counts.shape[-1])
    if layout.is_removal:  # how soon the animals were caught fixes p
        second = counts.sum((1, 2)) @ np.arange(counts.shape[-1])
    else:
        second = (counts.max(-1) if layout.is_counted else by_site > 0).sum((1, 2))
    return Replicates(counts, fitted.made, np.column_stack([by_site.sum((1, 2)), second]))


def by_visit_check(remedies: Remedies) -> list[Check]:
    """Whether the first, second and later visits each find as much as the model expects."""
    (counts, _, levels), is_removal = replicates_of(remedies.result), layout_of(remedies.result).is_removal
    fails = "Some visits find more than others, beyond what the model allows ({}). Detection changes between them, or "
    fails += "the sites do, which the model cannot take."
    if is_removal:
        fails = "The counts do not fall from pass to pass as the model expects ({}). If the animals that are left are "
        fails += "harder to catch, the total is too low."

    def choices() -> Iterable[Advice | str]:
        yield "" if is_removal else remedies.term(DETECTION, VISIT)
        yield "a covariate of the visits in --p"

    p_value = p_apart(counts.sum((1, 2)), levels)
    return judged(
        "assumption", "by-visit", p_value, "The visits differ no more than the model allows", fails, choices()
    )


def by_season_check(remedies: Remedies, rates: Iterable[str]) -> list[Check]:
    """Whether each season finds as much as the model expects. Its remedies let some `rates` differ by season."""
    counts, _, levels = replicates_of(remedies.result)
    if counts.shape[2] < 2:
        return []
    fails = "The seasons differ more than the model allows ({}), so its trend is too sure, and may be biased."
    choices = (remedies.term(rate, SEASON) for rate in rates)
    p_value = p_apart(counts.sum((1, 3)), levels)
    return judged(
        "assumption", "by-season", p_value, "The seasons differ no more than the model allows", fails, choices
    )


def single_visit_check(result: Result) -> list[Check]:
    """Fail a survey in which no site was visited twice in a season, unless detection is known."""
    if layout_of(result).made.sum(2).max() > 1 or DETECTION in result.given:
        return [Check("assumption", "single-visits", True, "Repeated visits, or your own p, tell of detection.")]
    words = (
        "No site was visited twice in a season, so animals that were missed cannot be told from animals that were not "
        "there. The answer rests on the priors and the shapes of the formulas. Repeat some visits, or give p from "
        "another study with --prior p=VALUE."
    )
    return [Check("assumption", "single-visits", False, words)]
