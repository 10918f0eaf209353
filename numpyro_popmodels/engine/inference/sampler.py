"""Sample until the draws can be trusted, or until the budget is spent.

The budget: each parameterisation gets up to three attempts, at the target acceptance rate and then at 0.95 and 0.99,
or at the target again where that is higher. An attempt may extend its chains to 16 times their first length, or to 64
if their pace would reach the target ESS by then. Chains that length cannot help are not extended, and a spike in the
density ends all attempts.

Nothing that a chain finds is dropped in silence. A chain leaves a peak only if the peak's mass is negligible, and
that is recorded. Kept draws that lack a place which another attempt found have not converged.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..diagnostics.convergence import MAX_DIVERGENT, Verdict, judge, saturated_draws
from ..diagnostics.peaks import Masses, Stray, find_peaks, find_strays
from ..diagnostics.spikes import find_spike
from ..lazy import jax
from ..runtime import memory
from ..runtime.driver import Task
from ..runtime.progress import Progress
from ..spec.settings import Settings
from .attempts import Attempt, Sampling
from .chains import Chains, joined
from .surrogate_chains import suited_chains
from .target import Posterior

_HIGH_ACCEPTANCE, _HIGHEST_ACCEPTANCE = 0.95, 0.99
MAX_EXTENSION, MAX_PROMISING_EXTENSION = 16, 64
# A share of divergences, at a small step, at which the costly guided parameterisation is left for the other.
_HOPELESS = 0.03
_GROWTH = 1.5, 2.0  # the least and the most that one extension multiplies the chains' length by
_LONG_ENOUGH_TO_TELL = 4  # times their first length, from which chains that diverge too often are not extended
_STALLED = 0.9  # the share of trajectories cut short, at which chains that have not mixed are not extended
_SHARE_OF_MEMORY = 0.2  # at which extension stops, since the draws are copied as they are joined


def sample(
    posterior: Posterior,
    settings: Settings,
    seed: int,
    progress: Progress,
    flawless: bool = True,
    kind: Callable[..., Chains] = suited_chains,
) -> Task[Sampling]:
    """Make attempts and keep the best, stopping at the first that converges: if `flawless`, with no divergence."""
    sampler = _Sampler(posterior, settings, np.random.default_rng(seed), progress, kind)
    rates = [max(settings.target_accept, least) for least in (0.0, _HIGH_ACCEPTANCE, _HIGHEST_ACCEPTANCE)]
    for parameterisation in posterior.parameterisations:
        for number, accept in enumerate(rates):
            # Chains that mixed keep their mass matrix, and need only a smaller step.
            if number and sampler.attempts[-1].verdict.mixed:
                if accept == rates[number - 1]:
                    continue
                attempt = yield from sampler.retuned(accept)
            else:
                attempt = yield from sampler.afresh(parameterisation, settings.warmup * 2**number, accept)
            if attempt.peaks and not attempt.has_rival_peaks:
                attempt = yield from sampler.off_negligible_peaks(accept)
            if attempt.has_rival_peaks or attempt.spike:
                return (yield from sampler.keeping(attempt))
            verdict = attempt.verdict
            hopeless = (
                accept >= _HIGH_ACCEPTANCE
                and parameterisation == "guided"
                and len(posterior.parameterisations) > 1
                and verdict.divergent_share > _HOPELESS
            )
            costly = verdict.draws > 4 * settings.chains * settings.draws  # too long to repeat for a few divergences
            if hopeless or (verdict.converged and (costly or not flawless)) or _is_final(verdict):
                break
        best = min(sampler.attempts, key=lambda attempt: attempt.rank)
        if best.verdict.converged or _is_final(best.verdict):
            break
    return (yield from sampler.keeping(best))


def _is_final(verdict: Verdict) -> bool:
    """Whether another attempt has nothing to cure: all is well, or only the length of the chains is wanting."""
    return not verdict.divergences and (verdict.converged or verdict.efficient)


class _Sampler:
    """Makes attempts at one posterior, and holds each with the chains that made it."""

    def __init__(
        self,
        posterior: Posterior,
        settings: Settings,
        rng: np.random.Generator,
        progress: Progress,
        kind: Callable[..., Chains],
    ) -> None:
        self._posterior, self._settings, self._rng = posterior, settings, rng
        self._progress, self._kind = progress, kind
        self.attempts: list[Attempt] = []
        self._chains: list[Chains] = []

    def afresh(self, parameterisation: str, warmup: int, accept: float) -> Task[Attempt]:
        """Make an attempt with new chains."""
        self._progress.stage("compiling")
        chains = self._kind(self._posterior, parameterisation, self._settings, self._rng, self._progress.tick)
        yield from chains.start()
        self._progress.stage("warming up", warmup)
        yield from chains.warm_up(warmup, accept)
        return (yield from self._attempt(chains, accept))

    def retuned(self, accept: float) -> Task[Attempt]:
        """Make an attempt with the latest chains, at a new step size."""
        chains, iterations = self._chains[-1], max(self._settings.warmup // 2, 20)
        self._progress.stage("tuning a smaller step", iterations)
        yield from chains.retune(iterations, accept)
        return (yield from self._attempt(chains, accept))

    def off_negligible_peaks(self, accept: float) -> Task[Attempt]:
        """Make an attempt with the latest chains, after moving those on negligible peaks to the heaviest."""
        latest, chains = self.attempts[-1], self._chains[-1]
        assert latest.peaks and latest.masses
        negligible = latest.peaks.negligible(latest.masses)
        latest.restarts += map(latest.masses.restart, np.flatnonzero(negligible).tolist())
        chains.state = chains.state.restarting(negligible, int(latest.masses.logs.argmax()))
        self._progress.stage("warming up", self._settings.warmup)
        yield from chains.warm_up(self._settings.warmup, accept)
        return (yield from self._attempt(chains, accept))

    def keeping(self, kept: Attempt) -> Task[Sampling]:
        """End with an attempt's draws. If they pass, make sure that they cover what the other attempts found."""
        strays: list[Stray] = []
        for attempt, chains in zip(self.attempts, self._chains):
            if kept.verdict.converged and attempt is not kept:
                strays += yield from self._strays(attempt, chains, kept)
        gradients = sum(chains.gradients for chains in set(self._chains))
        return Sampling(self.attempts, kept, gradients, strays[0] if strays else None)

    def _strays(self, discarded: Attempt, chains: Chains, kept: Attempt) -> Task[list[Stray]]:
        """The chains of a discarded attempt that lay beyond the kept draws, but for those on negligible peaks."""
        strays = find_strays(discarded.values, kept.values, self._posterior.judged)
        if not strays or discarded.verdict.mixed:  # chains that mixed were all on one peak
            return strays
        masses = discarded.masses or (yield from self._weigh(chains))
        given_up = [masses.restart(stray.chain) for stray in strays if masses.negligible[stray.chain]]
        discarded.restarts += [each for each in given_up if each not in discarded.restarts]
        return [stray for stray in strays if not masses.negligible[stray.chain]]

    def _weigh(self, chains: Chains) -> Task[Masses]:
        """Estimate the mass of the peak that each chain is on."""
        self._progress.stage("weighing peaks")
        logs = yield from chains.log_masses()
        return Masses(logs - logs.max(), int(chains.starts.active.sum()))

    def _attempt(self, chains: Chains, accept: float) -> Task[Attempt]:
        # After the first attempt the draws themselves are needed, to be set against those that were discarded.
        if not self.attempts and (summarised := (yield from chains.summarise())):
            attempt = Attempt(summarised[0], chains.parameterisation, accept, summaries=summarised[1])
        else:
            attempt = yield from _drawn(chains, self._settings, accept, self._progress.stage)
        attempt.restarts, chains.restarts = chains.restarts, []
        if attempt.peaks:
            attempt.masses = yield from self._weigh(chains)
        self.attempts.append(attempt)
        self._chains.append(chains)
        return attempt


def _diverges_too_often(verdict: Verdict, accept: float, extension: float) -> bool:
    """Whether to give up some chains for their divergences, which greater length does not cure.

    While a smaller step is still to be tried, that is the better course. At the smallest, short chains get the benefit
    of the doubt, since divergences come in bursts.
    """
    if accept < _HIGH_ACCEPTANCE:
        return verdict.divergences > 0
    is_in_doubt = accept >= _HIGHEST_ACCEPTANCE and extension < _LONG_ENOUGH_TO_TELL
    return verdict.divergent_share >= MAX_DIVERGENT * (3 if is_in_doubt else 1)


def _drawn(chains: Chains, settings: Settings, accept: float, announce: Callable[[str, int], None]) -> Task[Attempt]:
    """Draw from chains that have warmed up, and extend them for as long as that may help."""
    draws: dict[str, Any] = {}
    length, more = 0, settings.draws
    while True:
        announce("sampling further" if length else "sampling", more)
        new = yield from chains.draw(more)
        draws = joined([draws, new]) if length else new
        length += more
        verdict = judge(draws["values"], chains.posterior.judged, draws["stats"]["diverging"], settings.min_ess)
        per_draw = sum(leaf.nbytes for leaf in jax.tree.leaves(draws)) / length
        promising = verdict.least_ess / length * MAX_PROMISING_EXTENSION * settings.draws > settings.min_ess
        most = (MAX_PROMISING_EXTENSION if promising else MAX_EXTENSION) * settings.draws
        room = int(min(most, memory.available() * _SHARE_OF_MEMORY / per_draw)) - length
        steps, depth = chains.state.shortest_steps, settings.max_tree_depth
        spike = find_spike(draws["values"], draws["stats"], verdict, steps, depth)
        peaks = None if spike else find_peaks(draws["values"], verdict)
        is_stalled = not verdict.mixed and saturated_draws(draws["stats"], depth) >= _STALLED * verdict.draws
        is_hopeless = spike or peaks or is_stalled or _diverges_too_often(verdict, accept, length / settings.draws)
        if verdict.converged or is_hopeless or room <= 0:
            break
        shortfall = 1.2 * settings.min_ess / max(verdict.least_ess, 1)
        more = min(room, math.ceil(length * (np.clip(shortfall, *_GROWTH) - 1)))
    stats = draws["stats"] | {
        "diverging": draws["stats"]["diverging"] > 0,
        "n_steps": draws["stats"]["n_steps"].astype(int),
    }
    return Attempt(
        verdict,
        chains.parameterisation,
        accept,
        step_size=float(np.median(chains.state.step_sizes)),
        values=draws["values"],
        likelihoods=draws.get("likelihoods", {}),
        replicates=draws.get("replicates", {}),
        stats=stats,
        peaks=peaks,
        spike=spike,
        by_surrogate=chains.drew_by_surrogate,
    )
