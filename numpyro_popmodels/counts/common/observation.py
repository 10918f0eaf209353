"""How the counts of `state-space` err, as a finished fit is scored and checked."""

from functools import cache

import numpy as np

from ...engine.diagnostics.advice import advised, remedy
from ...engine.diagnostics.evidence import Check
from ...engine.lazy import special
from ...engine.results.pointwise import Pointwise, Values
from ...engine.results.result import Result, evenly, once_per_result
from ...engine.spec.data import fingerprint
from ...engine.spec.formulas.regression import Regression
from ..data import Counts
from .checks import forecast_checks
from .count_errors import log_variances, log_whole_count
from .covariates import GROWTH, centred_growth, count_regressions, terms_at
from .filtering import Reading, Readings, first_belief, forecasts, left_out
from .findings import GIVEN_OTHERS, centres
from .likelihood_ratios import extra_noise

BELOW_LIMIT = 0.5  # roughly, the variance of the log of what is only known to lie below a limit
_OVERDISPERSED = 5.4  # the 1% point of a likelihood ratio for a variance on its bound
_NO_MEMORY = 0.2


def limit_of(data: Counts, given: float | None) -> float:
    """Below this an index reads zero: by default, its smallest value that does not."""
    return given or float(data.counts[data.counts > 0].min())


def rough_logs(data: Counts, observation: str, limit: float | None) -> np.ndarray:
    """The log counts, with a stand-in for each zero."""
    if observation != "lognormal":
        return np.log((data._as_counted + 0.5) / data._efforts)
    return np.log(np.where(data.counts == 0, limit_of(data, limit) / 2, data.counts))


def _counted_logs(result: Result) -> np.ndarray:
    return rough_logs(result.data, result.options["observation"], result.options.get("detection_limit"))


@once_per_result
def _regressions(result: Result) -> dict[str, Regression]:
    return count_regressions(result.data, result.options)


def _terms(result: Result, values: Values) -> tuple[np.ndarray, np.ndarray | None]:
    """What the formulas add to the log of each count, and to the step from each year; (draws or 1, years)."""
    terms = terms_at(_regressions(result), values)
    steps, pushes = (result.data.years < result.data.years[-1])[None], None
    if GROWTH.name in terms:
        pushes = np.asarray(centred_growth(terms[GROWTH.name], steps, result.options["curve"]))[:, 0]
    return terms["detectability"][:, 0] if "detectability" in terms else np.zeros((1, len(result.data.years))), pushes


def logs_of(result: Result) -> np.ndarray:
    """What a fit's counts roughly say of log N."""
    return _counted_logs(result) - _terms(result, centres(result))[0][0]


def _readings(result: Result, values: Values) -> Readings:
    data, observation, logs = result.data, result.options["observation"], _counted_logs(result)
    known, (shifts, pushes) = log_variances(data), _terms(result, values)
    counts, efforts = data._as_counted, np.log(data._efforts)
    extra = np.zeros(1) if observation == "poisson" else values("sigma_obs") ** 2

    def reading(year: int) -> Reading:
        count, effort, variance = counts[year], efforts[year], extra + known[year]
        if observation == "lognormal" and count > 0:
            return Reading(logs[year], variance)
        if observation == "lognormal":
            limit, error = logs[year] + np.log(2), np.sqrt(variance)
            return Reading(logs[year], variance + BELOW_LIMIT, lambda log_n: special.log_ndtr((limit - log_n) / error))
        return Reading(
            logs[year],
            1 / (count + 0.5) + extra,
            lambda log_n: log_whole_count(observation, count, log_n + effort, extra),
        )

    counted = np.flatnonzero(np.isfinite(logs)).tolist()
    readings = {year: reading(year)._replace(shift=shifts[:, year]) for year in counted}
    return Readings(first_belief(result, values), readings, pushes)


def count_pointwise(result: Result) -> Pointwise:
    """Each count, given the others. Replicates are of the counts of the same path."""
    data, observation = result.data, result.options["observation"]
    years = np.flatnonzero(np.isfinite(data.counts))
    whole = observation != "lognormal"
    counts, efforts = (data._as_counted[years], data._efforts[years]) if whole else (data.counts[years], 1.0)
    limit = limit_of(data, result.options.get("detection_limit")) if not (whole or counts.all()) else 0.0

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        level = (result.pooled("N") * np.exp(_terms(result, result.pooled)[0]))[:, years] * efforts
        if observation == "poisson":
            return {"observed": rng.poisson(level)}
        extra = result.pooled("sigma_obs")[:, None] ** 2
        if whole:
            return {"observed": rng.poisson(level * rng.gamma(1 / extra, extra, level.shape))}
        drawn = rng.lognormal(np.log(level), np.sqrt(extra + log_variances(data)[years]))
        return {"observed": np.where(drawn < limit, 0.0, drawn)}

    at_draws = cache(lambda: left_out(result, result.pooled, _readings))
    return Pointwise(
        f"{GIVEN_OTHERS} (as a probability)" if whole else GIVEN_OTHERS,
        fingerprint(data.years, data.counts, limit),
        np.ones(len(years)),
        lambda part: at_draws()[:, part],
        left_out(result, centres(result), _readings)[0],
        {"observed": counts.astype(np.int64) if whole else counts},
        replicate,
        {"year": data.years[years]},
    )


def forecast_errors(result: Result) -> list[Check]:
    """Outliers and runs. The log of a zero or of a small count is far from normal, so those are left out."""
    chosen, logs = evenly(result, 40), _counted_logs(result)
    means, spreads = np.median(forecasts(result, lambda name: result.pooled(name)[chosen], _readings), axis=1)
    years = np.flatnonzero(np.isfinite(logs))
    errors = logs[years] - means
    kept = result.data.counts[years] > 0
    if result.options["observation"] != "lognormal":
        kept = np.minimum(result.data._as_counted[years], np.exp(means) * result.data._efforts[years]) >= 5
    kept[0] = False  # its forecast is the prior's
    advice = "Try another --curve, or fit the recent years alone."
    return forecast_checks(result, years[kept], errors[kept], spreads[kept], advice)


def overdispersion(result: Result) -> list[Check]:
    """Under Poisson error, any further noise in the counts passes for change in the population."""
    if result.options["observation"] != "poisson":
        return []
    logs = logs_of(result)
    present = np.isfinite(logs)
    filled = np.interp(np.arange(len(logs)), np.flatnonzero(present), result.data._as_counted[present] + 0.5)
    nearby = np.convolve(np.pad(filled, 1, mode="edge"), np.ones(3) / 3, "valid")
    noise = extra_noise(logs, 1 / nearby)
    if noise.evidence > _OVERDISPERSED:
        cause = "The counts are overdispersed: they jump about more than Poisson error and the curve allow."
    elif noise.persistence <= _NO_MEMORY and noise.excess > 1:
        cause = (
            f"The counts look overdispersed: they vary {1 + noise.excess:.1f} times as much as Poisson error allows, "
            "and a high year says nothing of the next."
        )
    else:
        return [Check("fit", "overdispersion", True, "There is no sign that the counts are overdispersed.")]
    effect = "This fit takes that noise for real change, so its intervals for N are too narrow."
    return [
        Check(
            "fit",
            "overdispersion",
            False,
            advised(f"{cause} {effect} Use {{}}.", remedy(observation="negative-binomial")),
        )
    ]
