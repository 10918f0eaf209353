"""The checks that the models with states share."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ..._errors import how_many, listing
from ...engine.diagnostics.advice import Advice, advised
from ...engine.diagnostics.checks import Checks, Test
from ...engine.diagnostics.evidence import Check
from ...engine.inference.identifiability import confounded_rows
from ...engine.results.result import Result
from ...engine.spec.formulas.regression import ANIMAL
from ..common.checks import (
    FEW_RECAPTURES,
    bounds_check,
    m_array_fit,
    prior_advice,
    recent_capture_check,
    too_few,
    transients_check,
)
from ..common.evidence import of_chi_squared, of_z
from ..common.goodness.contingency import components
from ..common.goodness.dispersion import dispersion_check
from ..common.layout import layout_of
from .encounters import encounters_with_states
from .layout import StateLayout
from .moves import Moves
from .score_tests import Trials, classes_of, pearson, score
from .scoring import forecasts, observable_logs


class Steps:
    """Each step over which each record was followed, with what came before it, and what the fit expected of it."""

    def __init__(self, result: Result, layout: StateLayout) -> None:
        self.result, self.layout, paths = result, layout, layout.paths
        self.record, self.t = np.nonzero(paths.followed)
        self.remedies = layout.remedies(result)
        self.counts, self.group = layout.data.counts[self.record], layout.data._membership[self.record]
        self.now, self.eventual = (each[self.record, self.t] for each in forecasts(result, layout))
        met, times = paths.events > 0, np.arange(paths.steps + 1)
        latest = np.maximum.accumulate(np.where(met, times, 0), 1)
        coming = np.minimum.accumulate(np.where(met, times, paths.steps + 1)[:, ::-1], 1)[:, ::-1]
        events, last = np.pad(paths.events, ((0, 0), (0, 1))), latest[self.record, self.t]
        self.gap, self.latest = self.t - last, events[self.record, last]
        self.is_new = last == met.argmax(1)[self.record]
        self.previous = np.where(self.is_new, 0, events[self.record, latest[self.record, last - 1]])
        self.event, self.next = events[self.record, self.t + 1], events[self.record, coming[self.record, self.t + 1]]

    @cached_property
    def alive(self) -> np.ndarray:
        """Which events are of a living animal."""
        return self.layout.paths.of_living

    def as_columns(self, events: np.ndarray) -> np.ndarray:
        return 1.0 * (events[:, None] == 1 + np.arange(self.now.shape[1]))

    def caught(self, chosen: np.ndarray) -> Trials:
        """Whether animals that were met again were caught at the end of this very step."""
        chance = self.now[chosen] @ self.alive / np.maximum(self.eventual[chosen].sum(1), 1e-300)
        outcome = self.as_columns(self.event[chosen]) @ self.alive
        return Trials(outcome[:, None], chance[:, None], self.counts[chosen])

    def classes(self, chosen: np.ndarray, *more: np.ndarray) -> np.ndarray:
        return classes_of(*(each[chosen] for each in (self.t, self.group, self.latest, *more)))


StepTest = Callable[[Steps], list[Check]]


def goodness_of_fit(steps: Steps) -> list[Check]:
    """Pearson's statistic over the m-array, step by step, with the newly marked apart from the others.

    It is divided by any `c_hat` that the fit was given.
    """
    result, layout, everything = steps.result, steps.layout, np.ones(len(steps.t), bool)
    classes = steps.classes(everything, np.minimum(steps.gap, 2), steps.is_new)
    chi_squared, cells = pearson(Trials(steps.as_columns(steps.event), steps.now, steps.counts), classes)
    names = [f"{prefix}{rate.name}" for rate in layout.between for prefix in ("", "beta_", "scaled_")]
    fitted = sum(int(result.sampled[name].sum()) for name in names if name in result.sampled)
    fitted -= sum(
        int(result.sampled[rate.name].any(-1).sum())
        for rate in layout.moving
        if isinstance(rate, Moves) and not rate.formula
    )
    if cells <= fitted:
        return []
    freedom = max(cells - fitted, -(-cells // 2))  # parameters may also be spent on cells that were pooled away

    def advise() -> Advice:
        trials = [steps.remedies.by_time(name) for name in layout.worth_varying]
        trials.append(steps.remedies.separate(list(layout.plans)))
        return advised(" Try any of: {}.", trials, " Add what you know of the animals to a formula.", between="; ")

    return m_array_fit(of_chi_squared(chi_squared, freedom, result.options), advise)


def _dispersion(steps: Steps) -> list[Check]:
    encounters = encounters_with_states(steps.layout)
    rates = [name for name in ("phi", "p", "psi", "reporting") if name in steps.layout.plans]
    return dispersion_check(encounters, components(encounters) if encounters else {}, steps.remedies, rates)


def transients(steps: Steps) -> list[Check]:
    """Whether the newly marked are met again alive as often as the others."""
    chosen = steps.gap == 0
    outcome, chance = (each @ steps.alive for each in (steps.as_columns(steps.next[chosen]), steps.eventual[chosen]))
    trials = Trials(outcome[:, None], chance[:, None], steps.counts[chosen])
    return transients_check(
        of_z(score(trials, ~steps.is_new[chosen, None], steps.classes(chosen)), sides=1),
        lambda: advised(" For their survival, give {}.", steps.remedies.term("phi", "transient")),
    )


def recent_capture(steps: Steps) -> float | None:
    """The z statistic for being caught more readily just after a capture."""
    chosen = steps.next > 0
    return score(steps.caught(chosen), steps.gap[chosen, None] == 0, steps.classes(chosen))


def trap_response(steps: Steps) -> list[Check]:
    """Whether one capture changes the chance of the next."""
    z = recent_capture(steps)
    return recent_capture_check(
        of_z(z, sides=2),
        z is not None and z > 0,
        "That biases the other rates.",
        lambda: advised(" Give {}.", steps.remedies.term("p", "caught_last")),
    )


def _few_encounters(steps: Steps) -> list[Check]:
    result = steps.result
    again = np.bincount(steps.group, steps.counts * (steps.is_new & (steps.event > 0)), max(len(result.data.groups), 1))
    fewest = again.min() if result.options["separate"] else again.sum()
    if fewest >= FEW_RECAPTURES or not len(steps.t):
        return []
    opening = f"With only {how_many(round(fewest), 'animal')} met on a later {steps.layout.period}"
    opening += " in one group" if fewest < again.sum() else ""
    return too_few(
        "few-recaptures",
        opening,
        result,
        "the priors decide the rates. Give those that you can defend.",
        "phi",
        "p",
        "reporting",
    )


def identifiability(kind: type[StateLayout], result: Result) -> list[Check]:
    """Whether any parameters could move together without changing the probability of any history."""
    layout = layout_of(kind, result)
    if result.draws:
        names = [each.name for each in layout.parameters if not each.auxiliary] + [
            f"beta_{name}" for name in layout.regressions
        ]
        names += [f"sigma_{name}" for name, each in layout.regressions.items() if each.formula.random == (ANIMAL,)]
        lost = confounded_rows(result, names, partial(observable_logs, kind))
    else:
        lost = result.run["unidentified"]
    if not lost:
        return [Check("assumption", "unidentified", True, "The data can identify every parameter.")]
    message = (
        f"The data cannot identify {listing(lost, 12)}: other values fit exactly as well, so "
        f"{'the priors alone decide them' if result.draws else 'their estimates are arbitrary'}. "
    )
    involved = {row.partition("[")[0].removeprefix("beta_") for row in lost}
    # Of the rates that are involved, capture is of the least interest.
    rates = sorted(layout.plans.values(), key=lambda rate: (rate.name not in involved, rate.name != "p"))
    simpler = [layout.remedies(result).constant(rate.name) for rate in rates if rate.word not in ("constant", "~ 1")]
    advice = advised("Make a rate constant, as with {}, or fix", simpler[:1], "Fix")
    advice += " one of them, as with --prior 'NAME=VALUE'."
    return [Check("prior" if result.draws else "assumption", "unidentified", False, message + advice)]


def on_bounds(kind: type[StateLayout], result: Result) -> list[Check]:
    """Whether maximum likelihood put a rate that is the same at all times at 0 or 1."""
    return bounds_check(result, layout_of(kind, result).steady_rates)


def state_checks(kind: type[StateLayout], of_steps: Sequence[StepTest], headlines: Sequence[str] = ()) -> Checks:
    """The checks of a model that `kind` lays out, with its own tests `of_steps`."""

    def of_histories(result: Result) -> list[Check]:
        steps = Steps(result, layout_of(kind, result))
        return [check for test in (goodness_of_fit, _dispersion, *of_steps, _few_encounters) for check in test(steps)]

    tests: tuple[Test, ...] = (of_histories, partial(identifiability, kind), partial(on_bounds, kind))
    return Checks(tests, lambda _: headlines, advice=prior_advice)
