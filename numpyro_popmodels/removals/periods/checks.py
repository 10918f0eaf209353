"""The checks of a depletion, by any method."""

import numpy as np

from ...distributions.algorithms.catch_equation import log_catch_chances
from ...engine.diagnostics.advice import Advice, advised, by_nuts, remedy
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import LEVEL, Check, extrapolation_check, negative_estimate, p_words
from ...engine.lazy import special
from ...engine.results.result import Result, evenly
from ...engine.results.wording import estimate, rounded
from ...engine.spec.settings import inflation_of, inflation_words
from ..data import declines, has_contrast, has_lognormal_error
from .chances import centres, change_weights, period_chances

_MULTINOMIAL_METHODS = ("mle", "carle-strub")
_FEWEST_LOGNORMAL = 3  # periods with a catch
_CHANGES = {"first": "differs between the first period and the rest", "trend": "drifts from period to period"}


def _is_lognormal(result: Result) -> bool:
    return bool(result.draws) and has_lognormal_error(result.data, result.options["observation"])


def _is_multinomial(result: Result) -> bool:
    return not _is_lognormal(result) if result.draws else result.method in _MULTINOMIAL_METHODS


def _estimates_m(result: Result) -> bool:
    return bool(result.sampled["M"]) if result.draws else "M" in result.estimates and result.estimates["M"][1] != 0


def under_nuts(result: Result, **changes: str) -> Advice:
    """A remedy that only NUTS takes."""
    if result.draws:
        return remedy(**changes)
    leaving_out = f", and leave out --method{' and --c-hat' * (inflation_of(result.options) > 1)}"
    return remedy(**changes).together_with(leaving_out, **by_nuts(result).remedies[0])


def _support(result: Result) -> list[Check]:
    """Whether the data hold what the answer needs."""
    checks = []
    if not declines(result.data):
        message = (
            "Catch per effort does not decline, so the data give only a lower limit on N: its estimate rests on the "
            "priors. Add periods until the catch falls"
        )
        message += "." if "q" in result.given else ", or give what you know as --prior q=DISTRIBUTION."
        checks.append(Check("prior", "no-decline", False, message, doubts=("N", "q")))
    if result.draws and result.sampled["M"] and result.sampled["q"] and not has_contrast(result.data):
        message = (
            "Effort per unit of time and the season hardly vary, so only the priors tell M from q, and N rests on "
            f"them too. The data give the total mortality rate Z, {estimate(result, 'Z')}. Fix M with --prior M=VALUE."
        )
        checks.append(Check("prior", "effort-contrast", False, message, doubts=("M", "q")))
    return checks


def _dispersion(result: Result) -> list[Check]:
    """Pearson's statistic for the shares of the catch, at the draw that fits best."""
    data, fished = result.data, result.data.effort > 0
    changing = result.draws and bool(result.sampled.get("q_change", False))
    freedom = int(fished.sum()) - 1 - bool(result.sampled["q"]) - _estimates_m(result) - bool(changing)
    if not _is_multinomial(result) or freedom < 1:
        return []
    if result.draws:
        chosen = evenly(result, 200)
        chances = period_chances(result, lambda name: result.pooled(name)[chosen])[:, fished]
    elif "fitted" in result.tables:
        chances = result.tables["fitted"]["expected"].to_numpy()[None, fished]
    else:
        return []
    catch = data.catch[fished]
    expected = np.maximum(catch.sum() * chances / chances.sum(1, keepdims=True), 1e-12)
    pearson = ((catch - expected) ** 2 / expected).sum(1).min()
    # A stray animal where next to none was expected inflates Pearson's statistic, and not the deviance.
    statistic = min(pearson, 2 * special.xlogy(catch, catch / expected).sum(1).min())
    c_hat, allowed = float(pearson / freedom), inflation_of(result.options)
    p_value, given = special.chdtrc(freedom, statistic / allowed), inflation_words(result.options)
    message = f"The catches vary {c_hat:,.1f} times as much as a multinomial allows ({p_words(p_value)}{given})"
    if p_value >= LEVEL:
        return [Check("fit", "overdispersion", True, f"{message}, which is within chance.", {"c_hat": c_hat})]
    says = Advice(
        f"{message}. With such overdispersion the intervals should be {np.sqrt(c_hat / allowed):.1f} times as wide."
    )
    if (catch > 0).sum() >= _FEWEST_LOGNORMAL:
        says += advised(" Use {}.", under_nuts(result, observation="lognormal"))
    if result.method == "mle":
        says += advised(" To widen them, give {}.", remedy(c_hat=round(c_hat, 2)))
    if result.draws and result.options.get("catchability", "constant") == "constant":
        says += advised(" If it is the first period that stands apart, try {} instead.", remedy(catchability="first"))
    return [Check("fit", "overdispersion", False, says, {"c_hat": c_hat})]


def _catchability(result: Result) -> list[Check]:
    """A score test of each way in which catchability might change, given the other estimates."""
    if "q" not in result.axes or "q_change" in result.axes:
        return []
    tests = {kind: found for kind in _CHANGES if (found := _score(result, kind))}
    if not tests:
        return []
    kind = min(tests, key=lambda each: (round(float(np.log(max(tests[each], 1e-300))), 3), each))
    if tests[kind] >= LEVEL:
        return [
            Check(
                "assumption",
                "catchability",
                True,
                f"There is no sign that catchability changes ({p_words(tests[kind])}).",
            )
        ]
    message = (
        f"The catches do not fall as they would at one catchability: it {_CHANGES[kind]} ({p_words(tests[kind])}), or "
        "animals come and go. If it falls, as where the easiest are caught first, N is too low; if it rises, N is too "
        "high. "
    ) + advised("Use {}.", under_nuts(result, catchability=kind))
    return [Check("assumption", "catchability", False, message)]


def _score(result: Result, kind: str) -> float | None:
    """The p value of a change in catchability, from a regression of the residuals on the model's slopes."""
    data = result.data
    if result.draws:
        q, natural = (float(centres(result)(name)[0]) for name in ("q", "M"))
    else:
        q, natural = (float(result.estimates.get(name, [0.0])[0]) for name in ("q", "M"))
    counted, lognormal = _is_multinomial(result), _is_lognormal(result)
    used, weights = (data.effort > 0) & ((data.catch > 0) | counted), change_weights(data.effort, kind)

    def logs(q_step: float = 0.0, m_step: float = 0.0, change: float = 0.0) -> np.ndarray:
        fishing = q * np.exp(q_step + change * weights) * data.effort
        deaths = (natural + m_step / data.duration.sum()) * data.duration
        return np.asarray(log_catch_chances(deaths, fishing, data.season))[used]

    fitted, catch = logs(), data.catch[used]
    slopes = [np.ones(len(catch)), *[logs(q_step=1e-5) - fitted] * bool(result.sampled["q"])]
    if _estimates_m(result):
        slopes.append(logs(m_step=1e-5) - fitted)
    design = np.column_stack([*slopes, logs(change=1e-5) - fitted])
    freedom = len(catch) - design.shape[1]
    if not np.isfinite(design).all() or freedom < (0 if counted else 1):
        return None
    expected = np.maximum(np.exp(fitted) * catch.sum() / np.exp(fitted).sum(), 0.5)
    p_values = []
    if not lognormal:
        extra, left = _extra_squares(design * np.sqrt(expected)[:, None], (catch - expected) / np.sqrt(expected))
        if counted and (freedom == 0 or special.chdtrc(freedom, left) > 0.05):
            return float(special.chdtrc(1, extra))
        p_values.append(special.fdtrc(1, freedom, extra * freedom / max(left, 1e-12)))
    if not counted:  # a regression makes no claim of how the errors scale, so both ways must find the change
        extra, left = _extra_squares(design, np.log(catch) - fitted)
        p_values.append(special.fdtrc(1, freedom, extra * freedom / max(left, 1e-6)))
    return float(max(p_values))


def _extra_squares(design: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """The sum of squares that the last column explains beyond the others, and what is left."""
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    without, full = (
        float(np.sum((residuals - part @ np.linalg.lstsq(part, residuals, rcond=1e-5)[0]) ** 2))
        for part in (design[:, :-1], design)
    )
    return max(without - full, 0.0), full


def _plausibility(result: Result) -> list[Check]:
    total, failures, negative = float(result.data.catch.sum()), list[Advice | str](), []
    if "M" in result.estimates and result.estimates["M"][0] < 0:
        message = "The estimate of M is negative, which no population allows. Fix it with --prior M=VALUE."
        negative.append(negative_estimate(result.estimates["M"][3], message))
    if "N" in result.axes and (size := result.ranges("N"))[0] < total and not _is_lognormal(result):
        failures.append(
            f"The estimate of N is below the total catch of {rounded(total)}, so this method does not suit the data. "
            + by_nuts(result, "Leave out --method.")
        )
    elif "N" in result.axes and np.isinf(size[2]):
        advice = "Fix M with --prior M=VALUE" if _estimates_m(result) else "Too little was removed: add periods"
        failures.append(f"The data set no upper limit on N, so do not rely on its estimate. {advice}.")
    if failures or negative or "N" not in result.axes:
        return negative + [Check("plausibility", "impossible-total", False, message) for message in failures]
    return [extrapolation_check(result, "N", total, "Too little was removed to bound it: add periods.")]


DEPLETION_CHECKS = Checks(
    (_dispersion, _catchability, _support, _plausibility),
    lambda _: ["N"],
    advice={
        "N": "The catch has not fallen far enough to bound N: quote its lower limit, or add periods.",
        "q": "If other samples with this gear tell you q, give --prior 'q=LogNormal(LOG_MEDIAN,SD)'.",
        "q_change": "If you know how catchability changes, give --prior q_change=Normal(MEAN,SD).",
    },
)
