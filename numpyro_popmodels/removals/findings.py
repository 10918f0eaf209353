"""What a removals fit says in words, what it cannot say, and how well it predicts each catch."""

from collections.abc import Callable

import numpy as np

from .._errors import InputError
from ..engine.arrays import exprel, log_normal_density
from ..engine.criteria import Pointwise
from ..engine.data import fingerprint
from ..engine.result import Result
from ..engine.wording import estimate, rounded
from .equation import log_catch_chances
from .layout import declines, has_contrast

Values = Callable[[str], np.ndarray]


def _centres(result: Result) -> Values:
    """Posterior means, as one draw; on the log scale for what is positive, since sizes and q trade off as ratios."""

    def centre(name: str) -> np.ndarray:
        draws = result.pooled(name)
        with np.errstate(divide="ignore"):
            return np.exp(np.log(draws).mean(0, keepdims=True))

    return centre


def period_chances(result: Result, values: Values) -> np.ndarray:
    """The chance of being caught in each period, (draws, periods)."""
    data = result.data
    logs = log_catch_chances(values("M")[:, None] * data.duration, values("q")[:, None] * data.effort, data.season)
    return np.exp(logs) * (data.effort > 0)


def depletion_story(result: Result) -> list[str]:
    """The answer in words."""
    phrases = {
        "N": f"At the start the cohort was about {{}}, of which {rounded(result.data.catch.sum())} were caught.",
        "remaining": "About {} remained at the end.",
        "q": "Catchability q is {} per unit of effort.",
        "M": "Natural mortality M is {} per unit of time.",
        "Z": "Total mortality Z is {} per unit of time.",
    }
    return [phrase.format(estimate(result, name)) for name, phrase in phrases.items() if name in result.axes]


def depletion_review(result: Result) -> list[str]:
    """Warn where the prior decides, and where counts vary more than a multinomial allows."""
    data, messages = result.data, []
    if not result.draws:
        return []
    if not declines(data):
        messages.append(
            "Catch per effort does not decline, so the data give only a lower limit on N: "
            "its estimate rests on the priors."
        )
    if result.sampled["M"] and result.sampled["q"] and not has_contrast(data):
        messages.append(
            "Effort per unit of time and the season hardly vary, so only the priors tell M from q, and N rests on "
            f"them too. The data give the total mortality rate Z, {estimate(result, 'Z')}."
        )
    if "sigma" in result.axes:
        zeros = int(((data.catch == 0) & (data.effort > 0)).sum())
        return messages + [f"{zeros} catch(es) of zero have no logarithm and were left out, which flatters N."] * bool(
            zeros
        )
    from scipy.special import chdtrc

    chances = period_chances(result, _centres(result))[0, data.effort > 0]
    expected, freedom = data.catch.sum() * chances / chances.sum(), len(chances) - 2 - int(result.sampled["M"])
    pearson = ((data.catch[data.effort > 0] - expected) ** 2 / expected).sum()
    if freedom > 0 and chdtrc(freedom, pearson) < 0.01:
        messages.append(
            f"The catches vary {pearson / freedom:.1f} times as much as a multinomial allows, so the intervals are too "
            "narrow. Try --observation lognormal."
        )
    return messages


def depletion_pointwise(result: Result) -> Pointwise:
    """Each period's catch: lognormal, or binomial given N and the catches before it."""
    from scipy.special import gammaln, xlog1py, xlogy

    data, lognormal = result.data, "sigma" in result.axes
    units = np.flatnonzero((data.effort > 0) & ((data.catch > 0) | (not lognormal)))

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        chances, size, catch = period_chances(result, values), values("N")[:, None], data.catch[units[part]]
        if lognormal:
            return log_normal_density(
                np.log(catch), np.log(size * chances[:, units[part]]), values("sigma")[:, None]
            ) - np.log(catch)
        left = size - (np.cumsum(data.catch) - data.catch)[units[part]]
        hazard = np.minimum(chances / (1 - np.cumsum(chances, 1) + chances), 1.0)[:, units[part]]
        ways = gammaln(left + 1) - gammaln(catch + 1) - gammaln(left - catch + 1)
        return ways + xlogy(catch, hazard) + xlog1py(left - catch, -hazard)

    return Pointwise(
        "a period's catch" + ("" if lognormal else " given N and the catches before it"),
        fingerprint(data.catch, data.effort),
        np.ones(len(units)),
        lambda part: log_probabilities(result.pooled, part),
        log_probabilities(_centres(result), slice(None))[0],
    )


def log_expected_catches(result: Result, year: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The draws of the log expected catch in the given cells."""
    numbers, fishing = (result.pooled(name)[:, year, age] for name in ("N", "F"))
    return np.log(numbers * fishing * exprel(-fishing - result.pooled("M")[:, None] * result.data.season[year]))


def age_story(result: Result) -> list[str]:
    """The answer in words, followed by the strategy's steps if it was run."""
    lines = [
        f"Natural mortality M is {estimate(result, 'M')} a year.",
        f"Catchability q is {estimate(result, 'q')} per unit of effort.",
    ]
    if "N_cohort" in result.axes:
        born = result.labels("N_cohort")[-1]
        lines.append(
            f"The youngest cohort estimated, born in {born}, "
            f"numbered {estimate(result, f'N_cohort[{born}]')} on first appearing."
        )
    return lines + (list(result.tables["steps"]["finding"]) if "steps" in result.tables else [])


def age_review(result: Result) -> list[str]:
    """Warn if effort does not separate M from q, or runs against the catches."""
    if not result.draws or not (result.sampled["M"] and result.sampled["q"]):
        return []
    from .age_regressions import Cohorts

    try:
        cohorts = Cohorts(result.data)
        q, error = cohorts.fit().coefficient(cohorts.q_place)[:2]
    except InputError:
        q, error = 0.0, np.inf
    if q < -2 * error:
        return [
            "By regression the catchability is clearly negative, which this model forbids: the effort does not measure "
            "fishing pressure, so do not trust q or the cohort sizes. See --method strategy."
        ]
    weak = (
        "Effort varies too little to tell M from q, so their split, and with it the cohort sizes, leans on the priors."
    )
    return [weak] * int(q < 2 * error)


def age_pointwise(result: Result) -> Pointwise:
    """Each cell's catch."""
    data, (year, age) = result.data, np.nonzero(result.data.catch > 0)
    observed, sigma = np.log(data.catch[year, age]), result.pooled("sigma")
    sigma = np.broadcast_to(sigma.reshape(len(sigma), -1), (len(sigma), len(data.ages)))

    def at_draws(part: slice) -> np.ndarray:
        return (
            log_normal_density(observed[part], log_expected_catches(result, year[part], age[part]), sigma[:, age[part]])
            - observed[part]
        )

    at_mean = (
        log_normal_density(observed, log_expected_catches(result, year, age).mean(0), sigma.mean(0)[age]) - observed
    )
    return Pointwise(
        "the catch of one age in one year",
        fingerprint(data.years, data.ages, data.catch),
        np.ones(len(year)),
        at_draws,
        at_mean,
    )
