"""The attempts that the sampler made at one posterior, and the account of them that a fit gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..diagnostics.convergence import Verdict
from ..diagnostics.peaks import Masses, Peaks, Restart, Stray
from ..diagnostics.spikes import Spike
from ..spec.parameters import Axis

# A few divergences that a smaller step ends are a matter of tuning. From this share on they point to the posterior.
_TELLING_DIVERGENCES = 0.0025


@dataclass(eq=False)
class Attempt:
    """The draws of one run of the chains, and the verdict on them.

    Attributes:
        peaks: Where the chains sit, if they lie apart, and `masses` how much the peak of each chain holds.
        restarts: The chains that were taken off negligible peaks, in this attempt's warm-up or after its draws.
        summaries: Each quantity's summary, in place of its `values`, if the draws stayed on the device.
        by_surrogate: Whether trajectories were built on a surrogate of the density.
        spike: What the chains fell into, if the density seems to rise without limit.
    """

    verdict: Verdict
    parameterisation: str
    accept: float
    step_size: float = np.nan
    values: dict[str, np.ndarray] = field(default_factory=dict)
    likelihoods: dict[str, np.ndarray] = field(default_factory=dict)
    replicates: dict[str, np.ndarray] = field(default_factory=dict)
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    peaks: Peaks | None = None
    masses: Masses | None = None
    restarts: list[Restart] = field(default_factory=list)
    summaries: dict[str, np.ndarray] | None = None
    by_surrogate: bool = False
    spike: Spike | None = None

    @property
    def rank(self) -> tuple[Any, ...]:
        """A key by which to sort attempts, the best first."""
        return not self.verdict.converged, not self.verdict.mixed, self.verdict.divergent_share

    @property
    def has_rival_peaks(self) -> bool:
        """Whether the chains sit on several peaks that each hold a part of the posterior."""
        return bool(self.peaks and self.masses and self.peaks.are_rivals(self.masses))


@dataclass(frozen=True, eq=False)
class Sampling:
    """All the attempts at a posterior, in order, and the one whose draws are `kept`.

    Attributes:
        stray: A chain of a discarded attempt that found a part of the posterior which the kept draws lack.
    """

    attempts: list[Attempt]
    kept: Attempt
    gradients: int
    stray: Stray | None = None

    @property
    def converged(self) -> bool:
        """Whether the kept draws pass, and cover all that any attempt found."""
        return self.kept.verdict.converged and self.stray is None

    @property
    def peak_count(self) -> int:
        """How many peaks the chains were seen on, and could not move between."""
        return len(self.kept.peaks.chains) if self.kept.peaks else 1 + (self.stray is not None)

    def facts(self) -> dict[str, Any]:
        """What `run.json` says of the attempts. They and the chains are numbered from 1."""
        numbered = list(enumerate(self.attempts, 1))
        discarded = [
            {
                "attempt": number,
                "parameterisation": attempt.parameterisation,
                "target_acceptance": attempt.accept,
                "total_draws": attempt.verdict.draws,
                "divergences": attempt.verdict.divergences,
                "worst_r_hat": attempt.verdict.r_hat,
            }
            for number, attempt in numbered
            if attempt is not self.kept
        ]
        restarts = [{"attempt": number, **each._asdict()} for number, attempt in numbered for each in attempt.restarts]
        return {
            "attempts": len(self.attempts),
            "discarded_attempts": discarded,
            "restarts": restarts,
            "peaks": self.peak_count,
            "parameterisation": self.kept.parameterisation,
            "target_acceptance": self.kept.accept,
            "step_size": self.kept.step_size,
            "gradients": self.gradients,
            "surrogate": self.kept.by_surrogate,
        }

    def failures(self, axes: Mapping[str, tuple[Axis, ...]]) -> list[str]:
        """Say why the fit has not converged, if it has not, and what to try."""
        kept = self.kept
        if kept.spike:
            return [kept.spike.advice(axes)]
        messages = [kept.peaks.advice(kept.masses, axes)] if kept.peaks and kept.masses else kept.verdict.failures(axes)
        if self.stray:
            messages.insert(0, self.stray.advice(kept.values, axes))
        return messages

    def cautions(self) -> list[str]:
        """Warn of divergences, unless a few in the first attempt were all, and a smaller step ended them."""
        discarded = [each for each in self.attempts if each is not self.kept and each.verdict.divergences]
        if not discarded:
            return self.kept.verdict.cautions()
        cured = discarded == self.attempts[:1] and not self.kept.verdict.divergences
        return [] if cured and discarded[0].verdict.divergent_share < _TELLING_DIVERGENCES else [self._of_divergences()]

    def _of_divergences(self) -> str:
        several_forms = len({attempt.parameterisation for attempt in self.attempts}) > 1
        counts = [
            f"{attempt.verdict.divergences:,} of {attempt.verdict.draws:,} at a target acceptance of {attempt.accept:g}"
            + f", {attempt.parameterisation}" * several_forms
            + " (these draws were kept)" * (attempt is self.kept)
            for attempt in self.attempts
        ]
        return (
            f"Draws diverged in attempts that were discarded. Each attempt's divergences were: {'; '.join(counts)}. "
            "Divergences mark a part of the posterior that is too narrow for the sampler's steps, often where a scale "
            "nears zero. A smaller step may cure them, or the kept draws may only have missed that part. See whether "
            "the answer moves under another --seed, or under a prior that keeps the scales away from zero. In a model "
            "of your own, non-centre the effects that a scale governs."
        )
