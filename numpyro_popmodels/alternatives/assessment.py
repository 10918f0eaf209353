"""Try a fit's alternatives, and judge which of them matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..engine.diagnostics.checks import make_checks
from ..engine.diagnostics.evidence import Check
from ..engine.record import Model
from ..engine.results.journal import Journal
from ..engine.results.result import Result
from ..engine.runtime.progress import Progress
from .headlines import Estimate, Headline
from .plan import Planner, Trial
from .refits import Refit, Refitter

WIDTH_CHANGE = 0.5  # as a share of the fit's own interval
Rank = Literal["matters", "not tried", "does not matter"]
RANKS: tuple[Rank, ...] = ("matters", "not tried", "does not matter")


class Tried(NamedTuple):
    """An alternative, what became of it, and the rows of the headlines for which it matters."""

    trial: Trial
    refit: Refit
    matters_for: tuple[str, ...]

    def estimate(self, row: str) -> Estimate:
        """Its estimate of one of the fit's headlines, which is NaN if it has none."""
        return self.refit.estimates.get(row, Estimate())


@dataclass(frozen=True, eq=False)
class Assessment:
    """A fit's headlines and failed checks, with everything that was tried. It holds no draws."""

    headlines: dict[str, Headline]
    fitted: Refit
    failures: Sequence[Check]
    tried: Sequence[Tried]

    @property
    def holds(self) -> bool | None:
        """Whether the fit converged, and no alternative matters. None if no alternative gave an answer."""
        if not self.fitted.converged or any(each.matters_for for each in self.tried):
            return False
        return any(each.refit.converged for each in self.tried) or None

    def evidence_on(self, check: Check) -> list[Tried]:
        """The refits that a failed check asked for, and that converged. Remedies tried together speak for none."""
        return [
            each
            for each in self.tried
            if check.code in each.trial.reasons and each.refit.converged and not each.trial.is_joint
        ]

    def rank_of(self, check: Check) -> Rank:
        """Whether a failed check matters to the answer."""
        if not (evidence := self.evidence_on(check)):
            return "not tried"
        return "matters" if any(each.matters_for for each in evidence) else "does not matter"

    def shift(self, tried: Tried, row: str) -> float:
        """How far a refit moves a headline, by which to put the largest first: in standard deviations, or in width."""
        headline, estimate = self.headlines[row], tried.estimate(row)
        with np.errstate(all="ignore"):
            widening = abs(np.log(np.divide(estimate.width, headline.estimate.width)))
        return float(np.nan_to_num(np.fmax(headline.yardstick.in_spreads(estimate.median), widening)))


def has_moved(headline: Headline, other: Estimate) -> bool:
    """Whether another estimate of a headline lies half a standard deviation from it, and beyond its margin."""
    return bool(headline.yardstick.has_moved(other.median))


def has_changed_width(headline: Headline, other: Estimate) -> bool:
    """Whether another interval for a headline is wider or narrower by half. An unbounded one is wider than any."""
    own = headline.estimate.width
    if np.isinf(own):
        return bool(np.isfinite(other.width))
    return bool(own > 0 and abs(other.width - own) >= WIDTH_CHANGE * own)


def assess(record: Model, result: Result, journal: Journal, progress: Progress, threads: int) -> Assessment:
    """Refit under each alternative, and then under the remedies that helped, together.

    The checks are made again, since a stored fit holds only their words and remedies, or not even those.
    """
    planner = Planner(record, result)
    refitter = Refitter(planner, journal, progress, threads)
    failures = [check for check in make_checks(planner.result, record.checks)[0] if not check.passed]

    def judged(trials: Sequence[Trial]) -> list[Tried]:
        refits = refitter.run(trials)
        return [Tried(trial, refit, matters_for(refitter.headlines, refit)) for trial, refit in zip(trials, refits)]

    tried = judged(planner.trials(failures))
    helpful = sorted(filter(_helps, tried), key=lambda each: np.nan_to_num(each.refit.gap))
    joint = planner.together([each.trial for each in helpful])
    if joint and joint.flags not in {each.trial.flags for each in tried}:
        tried += judged([joint])
    failures = [check for check in failures if check.name != "convergence"]
    return Assessment(refitter.headlines, refitter.as_fitted(), failures, tried)


def matters_for(headlines: dict[str, Headline], refit: Refit) -> tuple[str, ...]:
    """The headlines that a refit moves, or whose intervals it changes, unless it is not to be believed."""
    estimates = refit.estimates if refit.is_credible else {}
    return tuple(
        row
        for row, other in estimates.items()
        if has_moved(headlines[row], other) or has_changed_width(headlines[row], other)
    )


def _helps(tried: Tried) -> bool:
    """Whether a remedy passes a check that asked for it, or clearly fits better, and is otherwise sound."""
    trial, refit, _ = tried
    return trial.is_remedy and refit.is_credible and (refit.is_better or not set(trial.reasons) <= set(refit.codes))
