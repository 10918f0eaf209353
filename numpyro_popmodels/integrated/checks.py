"""The checks of the integrated model: the fit of each kind of data, and whether the kinds agree."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..distributions.algorithms.releases import Tallies
from ..engine.diagnostics.advice import Advice, advised, dropping, remedy
from ..engine.diagnostics.evidence import LEVEL, Check, p_words
from ..engine.diagnostics.remedies import Remedies
from ..engine.lazy import special
from ..engine.results.result import Result
from ..engine.results.wording import rounded
from .layout import AGE, TIME, log_count_variance, set_up
from .scoring import Drawn, is_free, layout_of

_DRAWS, _DRAWS_FOR_CONFLICT = 1000, 100
_FEW_FEMALES = 10
_SCORING_STEPS, _NUDGE = 8, 1e-4
_WEAK_PRECISION = 0.1  # of a normal prior on each shift, which keeps it finite where the marks say nothing


def remedies_for(result: Result) -> Remedies:
    """The changes that the model would accept."""
    return Remedies(result, set_up)


def year_effects(result: Result, *rates: str) -> list[Advice]:
    """For each of some rates that the model has, the advice to let it vary at random between years."""
    remedies, used = remedies_for(result), layout_of(result).used
    return [remedies.term(rate, TIME, "(1 | {})") for rate in rates if rate in used]


def _judged(code: str, p_value: float, passes: str, fails: str, choices: Iterable[Advice | str]) -> Check:
    """A check of fit. `fails` has {} where the p value goes, and the choices are only made if it does fail."""
    if p_value >= LEVEL:
        return Check("fit", code, True, f"{passes} ({p_words(p_value)}).")
    return Check("fit", code, False, fails.format(p_words(p_value)) + advised(" Give {}.", choices))


class Forecasts(NamedTuple):
    """The errors of forecasting each log count from the earlier ones and the rates, (draws, counts - 1).

    Attributes:
        errors: Each error over its standard deviation.
        drifts: How far each of those would move if the log of every year's growth were greater by 1.
    """

    errors: np.ndarray
    drifts: np.ndarray

    @classmethod
    def of(cls, drawn: Drawn) -> "Forecasts":
        """Run a Kalman filter of log N, which takes a random walk about the growth that the rates give."""
        layout, (mean, variance) = drawn.layout, drawn.steps
        data, observation = layout.data, layout.options["observation"]
        growth, noise = np.log(mean / drawn.numbers), variance / mean**2
        errors = log_count_variance(observation, drawn.numbers, drawn.sigma_obs)
        logs = np.log(data.counts + 0.5 * (observation != "lognormal"))
        first, found = int(data._counted.argmax()), []
        state, spread = np.full((2, len(mean)), [[logs[first]], [first]]), errors[:, first]
        for year in range(first + 1, len(data.years)):
            state[0], spread = state[0] + growth[:, year - 1], spread + noise[:, year - 1]
            if data._counted[year]:
                missed, total = np.array([[logs[year]], [year]]) - state, spread + errors[:, year]
                found.append(missed / np.sqrt(total))
                state, spread = state + spread / total * missed, spread * errors[:, year] / total
        return cls(*np.stack(found, -1))

    def extra_growth(self) -> tuple[np.ndarray, np.ndarray]:
        """How much faster the counts grow than the rates imply, on the log scale, and the variance of that."""
        information = (self.drifts**2).sum(1)
        return (self.errors * self.drifts).sum(1) / information, 1 / information


def fit_checks(result: Result) -> list[Check]:
    """Whether each kind of data scatters more than the model allows."""
    drawn, data = Drawn.of(result, _DRAWS), result.data
    found = [_count_check(result, drawn)]
    found += [_young_check(result, drawn)] if data._monitored.sum() > 1 else []
    return found + ([] if data.releases is None else [_marks_check(result, drawn)])


def _count_check(result: Result, drawn: Drawn) -> Check:
    def choices() -> Iterable[Advice]:
        if result.options["observation"] == "poisson":
            remedies = remedies_for(result)
            yield remedies.change(observation="lognormal") or remedies.change(observation="normal")
        yield from year_effects(result, "immigration", "phi_young", "phi_adult")

    errors = Forecasts.of(drawn).errors
    squares = (errors**2).sum(1)
    fails = (
        f"The counts vary {rounded(squares.mean() / errors.shape[1], 2)} times as much as the rates and the error of "
        "counting allow ({}), so the intervals of N are too narrow."
    )
    p_value = float(special.chdtrc(errors.shape[1], squares).mean())
    return _judged("yearly-counts", p_value, "The counts vary as the model allows", fails, choices())


def _share_as_far(observed: np.ndarray, replicates: np.ndarray, expected: np.ndarray) -> float:
    """The share of draws whose replicate lies as far out as the data, by Freeman and Tukey's measure."""
    ours, theirs = (
        ((np.sqrt(each) - np.sqrt(expected)) ** 2).reshape(len(expected), -1) for each in (observed, replicates)
    )
    return float(np.mean(theirs.sum(1) >= ours.sum(1)))


def _young_check(result: Result, drawn: Drawn) -> Check:
    def choices() -> Iterable[Advice]:
        yield from year_effects(result, "fecundity")

    data, expected = result.data, drawn.expected_young
    p_value = _share_as_far(data.young[data._monitored], np.random.default_rng(0).poisson(expected), expected)
    fails = (
        "The number of young in a brood varies more between years than the model allows ({}), so its intervals are "
        "too narrow."
    )
    return _judged("yearly-young", p_value, "The numbers of young vary as the model allows", fails, choices())


def _outcomes(drawn: Drawn) -> np.ndarray:
    """For each release, the chances of being met in its first year, in a later one, and never: (draws, 2, years, 3)."""
    return np.clip(np.stack(drawn.meetings.outcomes(), -1), 0, 1)


def _marks_check(result: Result, drawn: Drawn) -> Check:
    data, meeting = result.data, "reporting" if result.data.recoveries else "p"

    def choices() -> Iterable[Advice]:
        yield from year_effects(result, "phi_young", "phi_adult", meeting)
        yield remedies_for(result).term(meeting, AGE)

    chances, observed = _outcomes(drawn), np.stack(Tallies.of(data.releases)[:3], -1)
    replicates = np.random.default_rng(0).multinomial(data._released, chances / chances.sum(-1, keepdims=True))
    p_value = _share_as_far(observed, replicates, data._released[..., None] * chances)
    fails = (
        "The marked animals are not met again as the model expects ({}), so survival may be biased, and its intervals "
        "too narrow."
    )
    return _judged("releases", p_value, "The marked animals are met again as the model expects", fails, choices())


def _fitted_apart(result: Result, drawn: Drawn) -> tuple[Drawn, list[str], np.ndarray]:
    """Move the level of each free rate to where the marks and the broods alone would put it, by Fisher's scoring.

    It returns the moved draws, the names of those rates, and the covariance of their levels on the links' scales.
    """
    data = result.data
    names = [name for name in drawn.rates if name != "immigration" and is_free(result, name)]
    levels, weak = np.zeros((len(drawn.numbers), len(names))), _WEAK_PRECISION * np.eye(len(names))

    def expected(levels: np.ndarray) -> np.ndarray:
        at = drawn.moved_by(dict(zip(names, levels.T)))
        marks = [] if data.releases is None else [(data._released[..., None] * _outcomes(at)).reshape(len(levels), -1)]
        return np.hstack([at.expected_young, *marks]) + 1e-9

    marks = [] if data.releases is None else [np.stack(Tallies.of(data.releases)[:3], -1).ravel()]
    observed, covariance = np.concatenate([data.young[data._monitored], *marks]), weak[None]
    for _ in range(_SCORING_STEPS * bool(names)):
        means = expected(levels)
        slopes = np.stack([(expected(levels + _NUDGE * unit) - means) / _NUDGE for unit in np.eye(len(names))], 1)
        covariance = np.linalg.inv((slopes / means[:, None]) @ slopes.swapaxes(1, 2) + weak)
        score = slopes @ (observed / means - 1)[..., None] - _WEAK_PRECISION * levels[..., None]
        levels = levels + np.clip((covariance @ score)[..., 0], -1, 1)
    return drawn.moved_by(dict(zip(names, levels.T))), names, covariance


def conflict_check(result: Result) -> list[Check]:
    """Set the growth that the marks and the broods imply by themselves against that of the counts.

    Estimated immigration can make up any shortfall, so it is left out, and only an excess of implied growth can fail.
    """
    data, drawn = result.data, Drawn.of(result, _DRAWS_FOR_CONFLICT)
    if any(is_free(result, rate) for rate in data._uninformed):
        return []
    is_open = is_free(result, "immigration")
    if is_open:
        drawn = replace(drawn, rates={name: each for name, each in drawn.rates.items() if name != "immigration"})
    drawn, names, covariance = _fitted_apart(result, drawn)
    extra, variance = Forecasts.of(drawn).extra_growth()
    nudged = [Forecasts.of(drawn.moved_by({name: np.full(len(extra), _NUDGE)})).extra_growth()[0] for name in names]
    slopes = (np.reshape(nudged, (len(names), len(extra))) - extra).T / _NUDGE
    of_rates = (slopes[:, None] @ covariance @ slopes[..., None]).mean()
    score = extra.mean() / np.sqrt(variance.mean() + of_rates + extra.var())
    p_value = float(special.ndtr(score) if is_open else 2 * special.ndtr(-abs(score)))
    implied = np.log(drawn.steps.mean / drawn.numbers)[:, :-1].mean()
    words = (
        f"By themselves the rates imply a change of {100 * np.expm1(implied):+.1f}% a year"
        f"{' without immigrants' * is_open}, and the counts {100 * np.expm1(implied + extra.mean()):+.1f}%"
    )
    if p_value >= LEVEL:
        verdict = "Immigrants can make up the gap" if is_open and score > 0 else f"These agree ({p_words(p_value)})"
        return [Check("assumption", "conflict", True, f"{words}. {verdict}.")]
    if score < 0:
        cause: Advice | str = "Check that the marked animals and the broods are typical of those counted"
        later = remedies_for(result).change(first_breeding=result.options["first_breeding"] + 1)
        cause += advised(". If females breed later, give {}.", later, ".")
    else:
        opened = dropping(result, remedy(immigration="constant"), ["immigration"])
        cause = "Marked animals may leave or lose their marks, and others may arrive: give " + opened + "."
    words += f". The data conflict ({p_words(p_value)}), and the fit has bent the rates to agree with the counts. "
    return [Check("assumption", "conflict", False, words + cause)]


def size_check(result: Result) -> list[Check]:
    """Fail a population that is too small for the approximation of its whole numbers."""
    medians = np.median(result.pooled("N"), axis=0)
    if medians.min() >= _FEW_FEMALES:
        return [Check("plausibility", "few-females", True, f"N is never under {_FEW_FEMALES} females.")]
    words = (
        f"In {result.labels('N')[medians.argmin()]} there were only about {rounded(medians.min(), 2)} females. Under "
        f"{_FEW_FEMALES}, the continuous approximation that stands in for whole animals is rough, and it never lets a "
        "population die out. Treat the smallest N as approximate, or leave out those years."
    )
    return [Check("plausibility", "few-females", False, words)]
