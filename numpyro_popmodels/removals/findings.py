"""What a removals fit says in words, what it cannot say, and how well it predicts each catch."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._errors import InputError
from ..engine.arrays import exprel
from ..engine.binding import Binding
from ..engine.criteria import Moments, Pointwise, of_lognormals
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

    digest, labels = fingerprint(data.catch, data.effort), {"period": data.periods[units]}

    def moments(values: Values, part: slice) -> Moments:
        return np.log(values("N")[:, None] * period_chances(result, values)[:, units[part]]), values("sigma")[:, None]

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        chances, catch = period_chances(result, values), data.catch[units[part]]
        left = values("N")[:, None] - (np.cumsum(data.catch) - data.catch)[units[part]]
        hazard = np.minimum(chances / (1 - np.cumsum(chances, 1) + chances), 1.0)[:, units[part]]
        ways = gammaln(left + 1) - gammaln(catch + 1) - gammaln(left - catch + 1)
        return ways + xlogy(catch, hazard) + xlog1py(left - catch, -hazard)

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        chances = period_chances(result, result.pooled)[:, units]
        cells = np.column_stack([chances, np.maximum(1 - chances.sum(1), 0.0)])
        return {"observed": rng.multinomial(result.pooled("N").astype(np.int64), cells / cells.sum(1)[:, None])[:, :-1]}

    if lognormal:
        at_draws, at_mean = partial(moments, result.pooled), moments(_centres(result), slice(None))
        return of_lognormals("a period's catch", digest, data.catch[units], at_draws, at_mean, labels)
    return Pointwise(
        "a period's catch given N and the catches before it",
        digest,
        np.ones(len(units)),
        partial(log_probabilities, result.pooled),
        log_probabilities(_centres(result), slice(None))[0],
        {"observed": data.catch[units].astype(np.int64)},
        replicate,
        labels,
    )


def _log_sizes(result: Result, binding: Binding, name: str) -> dict[str, np.ndarray]:
    if binding.forms[name].kind != "lognormal":
        return {}
    return {"_log_size": np.log(result.draws[name].reshape(*result.draws[name].shape[:2], -1))}


def depletion_latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of log N, where that is what the model samples."""
    return _log_sizes(result, binding, "N")


def age_latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the cohorts' log sizes and of the ages' standardised effects."""
    log_ratios, spread = np.log1p(result.draws["delta"] / result.draws["q"][..., None]), result.draws["sigma_delta"]
    effects = log_ratios / np.where(spread > 0, spread, 1.0)[..., None]
    # The data see only differences between the effects, so their mean keeps its prior.
    mean = np.random.default_rng(result.run["seed"]).normal(0, effects.shape[-1] ** -0.5, (*spread.shape, 1))
    return _log_sizes(result, binding, "N_cohort") | {"_age_effects": effects - effects.mean(-1, keepdims=True) + mean}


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
    sigma = result.pooled("sigma")
    sigma = np.broadcast_to(sigma.reshape(len(sigma), -1), (len(sigma), len(data.ages)))
    return of_lognormals(
        "the catch of one age in one year",
        fingerprint(data.years, data.ages, data.catch),
        data.catch[year, age],
        lambda part: (log_expected_catches(result, year[part], age[part]), sigma[:, age[part]]),
        (log_expected_catches(result, year, age).mean(0), sigma.mean(0)[age]),
        {"year": data.years[year], "age": data.ages[age]},
    )
