"""Fit the trials side by side, and keep of each refit only what is needed to set it against the fit."""

import functools
import hashlib
import threading
from collections.abc import Iterator, Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from .. import _source
from .._errors import InputError
from .._version import __version__
from ..engine.diagnostics import criteria
from ..engine.diagnostics.information import rank_by_aicc
from ..engine.inference import fitting
from ..engine.record import Job
from ..engine.results.journal import Journal
from ..engine.results.result import Result
from ..engine.results.wording import failed_checks, failed_names
from ..engine.runtime import devices
from ..engine.runtime.progress import Progress
from ..engine.spec.data import fingerprint
from ..engine.spec.settings import C_HAT, Settings
from ..studies.pool import first_finished, in_turn
from .headlines import Estimate, counterparts, headlines_of
from .plan import Planner, Trial


@dataclass(frozen=True)
class Refit:
    """What became of one alternative.

    Attributes:
        refusal: Why it was not fitted, if it was not.
        failed: The names of its failed checks, and `codes` their codes.
        gap: How far its LOO or AICc is behind the fit's, with the standard error of that. NaN if they do not compare.
        estimates: Its counterpart of each of the fit's headlines.
    """

    refusal: str = ""
    converged: bool = False
    failed: Sequence[str] = ()
    codes: Sequence[str] = ()
    gap: float = np.nan
    gap_error: float = 0.0
    estimates: dict[str, Estimate] = field(default_factory=dict)
    advice: dict[str, float] = field(default_factory=dict)

    @property
    def is_worse(self) -> bool:
        """Whether the data clearly favour the fit over it."""
        return bool(criteria.is_clearly_behind(self.gap, self.gap_error))

    @property
    def is_better(self) -> bool:
        """Whether the data clearly favour it over the fit."""
        return bool(criteria.is_clearly_behind(-self.gap, self.gap_error))

    @property
    def is_credible(self) -> bool:
        """Whether it was fitted, converged, and is not clearly worse than the fit."""
        return self.converged and not self.is_worse


class Refitter:
    """Makes the refits of one fit, but for those that its journal holds.

    Args:
        threads: How many cores to use.
    """

    def __init__(self, planner: Planner, journal: Journal, progress: Progress, threads: int) -> None:
        self._planner, self._journal, self._progress, self._threads = planner, journal, progress, threads
        self._record, self._fit, self._scoring = planner.record, planner.result, threading.Lock()
        self.headlines = headlines_of(self._record, self._fit)
        self._digest = _digest(self._fit)

    def as_fitted(self) -> Refit:
        """The fit itself, in the form of a refit."""
        return self._outline(self._fit)

    def run(self, trials: Sequence[Trial]) -> list[Refit]:
        """Fit each trial. One that is refused, or fails, stops no other."""
        self._progress.stage("trying alternatives", len(trials))
        found, waiting = dict[str, Refit](), list[tuple[str, Job]]()
        for trial in trials:
            if known := self._known(trial):
                found[trial.flags] = known
                continue
            try:
                waiting.append((trial.flags, self._planner.job(trial.changes)))
            except InputError as error:
                found[trial.flags] = Refit(str(error))
        self._progress.tick(len(found))
        for some in self._side_by_side(waiting):
            found |= some
        return [found[trial.flags] for trial in trials]

    def _side_by_side(self, waiting: Sequence[tuple[str, Job]]) -> Iterator[dict[str, Refit]]:
        """Fit jobs in one batch if a GPU was asked for, and else one to a core. If they are few, their chains share."""
        if devices.chosen().is_gpu:
            yield self._fit_and_keep(waiting, batch=len(waiting))
        elif self._threads == 1:
            yield from (self._fit_and_keep([one]) for one in waiting)
        elif waiting:
            fit = functools.partial(self._fit_and_keep, threads=max(self._threads // len(waiting), 1))
            with futures.ThreadPoolExecutor(self._threads) as pool:
                yield from in_turn(lambda one: pool.submit(fit, [one]), first_finished, waiting, self._threads)

    def _known(self, trial: Trial) -> Refit | None:
        with suppress(TypeError, AttributeError):  # the journal may be damaged
            if stored := self._journal.get(self._digest, trial.flags):
                refit = Refit(**stored)
                return replace(refit, estimates={row: Estimate(*each) for row, each in refit.estimates.items()})
        return None

    def _fit_and_keep(
        self, waiting: Sequence[tuple[str, Job]], batch: int | None = None, threads: int = 1
    ) -> dict[str, Refit]:
        """Fit some jobs, and put each outcome in the journal."""
        found = {}
        for (flags, _), result in zip(waiting, fitting.run_apart([job for _, job in waiting], batch, threads)):
            if isinstance(result, Result):
                gap, error = self._gap(result)
                found[flags] = replace(self._outline(result), gap=gap, gap_error=error)
                self._journal.put(self._digest, flags, asdict(found[flags]))
            else:
                found[flags] = Refit(fitting.failure_words(result))
            self._progress.tick(1)
        return found

    def _outline(self, result: Result) -> Refit:
        return Refit(
            converged=bool(result.run["converged"]),
            failed=failed_names(result.run),
            codes=[check.get("code", "") for check in failed_checks(result.run)],
            estimates=counterparts(self._record, self._fit, self.headlines, result),
            advice=dict(self._record.alternatives.advice(result)),
        )

    def _gap(self, result: Result) -> tuple[float, float]:
        """How far a refit is behind the fit, by LOO or AICc, and the standard error of that."""
        with suppress(ValueError, ArithmeticError):  # they may be of different likelihoods, or have no criterion
            if self._fit.stats and result.stats:
                with self._scoring:
                    own = self._own_score
                table = criteria.rank({"fit": own, "refit": self._score(result)})[0]
                return float(table["loo"]["refit"] - table["loo"]["fit"]), float(table["delta_loo_se"].iloc[1])
            criterion = rank_by_aicc({"fit": self._fit, "refit": result}, self._fit.options.get(C_HAT.name))[0].iloc[
                :, 0
            ]
            return float(criterion["refit"] - criterion["fit"]), 0.0
        return np.nan, 0.0

    @functools.cached_property
    def _own_score(self) -> criteria.Score:
        return self._score(self._fit)

    def _score(self, result: Result) -> criteria.Score:
        return criteria.score(result, self._record.likelihood_by_unit(result))


def _digest(result: Result) -> str:
    """Tell a fit from any other by its estimates and settings, and by the package that would make its refits."""
    priors = {key: str(prior) for key, prior in result.given.items()}
    parts = [result.model, result.method, result.options, priors, Settings.of_run(result.run)]
    words = repr([*parts, fingerprint(result.table.to_numpy()), __version__, _source.digest()])
    return hashlib.sha256(words.encode()).hexdigest()
