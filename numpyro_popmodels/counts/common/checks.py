"""The checks that the counts models share. Each is given the model's rough log abundance by year."""

from collections.abc import Callable

import numpy as np

from ...engine.diagnostics.advice import advised, given_names
from ...engine.diagnostics.checks import Checks, Test
from ...engine.diagnostics.evidence import LEVEL, Check, outlier_check, outliers, p_words, times_expected
from ...engine.lazy import special
from ...engine.results.result import Result
from ...engine.results.thresholds import at_most
from ...engine.spec.priors import FIXED
from .advice import as_exponential
from .curves import curve_name
from .layout import rate_on_level, slope_weights
from .likelihood_ratios import against_decline

Logs = Callable[[Result], np.ndarray]

_SLOWEST_DECLINE = 0.02  # a step; in a long series, the slower one that halves it
_RULED_OUT = 7.0  # about what a random walk's own chance curvature passes one time in ten
_FALLEN = 0.6  # the end of the trend line over its start
_DICKEY_FULLER = -2.6  # the t statistic that a random walk passes one time in ten


def count_checks(logs: Logs, *own: Test) -> Checks:
    """A counts model's own tests, with those of its curve."""

    def of_curve(result: Result) -> list[Check]:
        if result.options["curve"] == "exponential":
            return []
        return [ceiling_check(result, logs(result)), *_regulation(result, logs(result))]

    def headlines(result: Result) -> list[str]:
        last = result.data._times[np.flatnonzero(np.isfinite(logs(result)))[-1]]
        return [f"N[{last}]", "trend"]

    return Checks((*own, of_curve), headlines, margins={"trend": 1.0})


def ceiling_check(result: Result, logs: np.ndarray) -> Check:
    """A curve with a K pulls a falling population back up. That is safe only if the data rule out a steady decline."""
    years = np.flatnonzero(np.isfinite(logs))
    span = years[-1] - years[0]
    change = np.exp(span * slope_weights(np.isfinite(logs), fitted=True)[years] @ logs[years])
    has_fallen = at_most(change, _FALLEN)
    if not has_fallen and against_decline(logs, min(_SLOWEST_DECLINE, np.log(2) / span)) > _RULED_OUT:
        return Check("assumption", "ceiling", True, "The data rule out a steady decline.")
    fallen = f"The series has fallen by {1 - change:.0%} along its trend, and the" if has_fallen else "The"
    message = (
        f"{fallen} data cannot rule out a steady decline. The {curve_name(result.options['curve'])} takes for granted "
        "that the population returns to a ceiling K, so its forecasts may be too hopeful and its risk far too low. "
    )
    both = "; popmodels viability gives the risk under both" if result.draws else ""
    advice = advised(f"Fit {{}} too{both}.", as_exponential(result))
    return Check("assumption", "ceiling", False, message + advice)


def _regulation(result: Result, logs: np.ndarray) -> list[Check]:
    """Whether growth falls as the population rises, without which the data say nothing of K."""
    if (chosen := result.priors.get("K")) and chosen.family == FIXED:
        return []
    years = np.flatnonzero(np.isfinite(logs))
    counted = logs[years]
    rates = np.diff(counted) / np.diff(years)
    if min(rate_on_level(rates, level)[1] for level in (counted, np.exp(counted - counted.max()))) < _DICKEY_FULLER:
        return []
    opening = "The series shows no clear sign of density dependence, so it says little of K"
    if result.method != "nuts":
        return [
            Check(
                "assumption",
                "density-dependence",
                False,
                advised(f"{opening}, and K may not exist. Try {{}}.", as_exponential(result)),
            )
        ]
    if "K" in given_names(result) or result.options["preset"]:
        return []
    message = (
        f"{opening}. K rests on its default prior, as do MSY and long projections: give one that you can defend, as "
        "--prior 'K=LogNormal(LOG_MEDIAN,SD)'"
    ) + advised(", or try {}.", as_exponential(result))
    return [Check("prior", "density-dependence", False, message, doubts=("K",))]


def forecast_checks(
    result: Result, years: np.ndarray, errors: np.ndarray, spreads: np.ndarray, remedy: str
) -> list[Check]:
    """Outliers and runs, among the errors of forecasting each log count from those before it."""
    scaled = errors / spreads
    far = sorted(outliers(scaled))
    far = [i for i in far if not (i - 1 in far and scaled[i] * scaled[i - 1] < 0)]  # the return from an outlier is none
    named = [f"the count in {result.data._times[years[i]]} is {times_expected(errors[i])}" for i in far]
    advice = (
        "If an outlier is a mistake, it makes the population look more variable and more at risk than it is: correct "
        "it, or blank it. If it is real, the population has crashes or booms that the projections lack."
    )
    checks = [outlier_check("count", named, advice)]
    if len(scaled) >= 8:
        p_value = special.ndtr(-np.sqrt(len(scaled)) * (scaled[1:] @ scaled[:-1]) / (scaled @ scaled))
        failure = (
            f"Good and bad years come in runs ({p_words(p_value)}), as in a cycle or after a shift, which this model "
            f"lacks. So the trend and the projections are less sure than they look. {remedy}"
        )
        passed = not p_value < LEVEL
        checks.append(Check("fit", "runs", passed, "Good and bad years do not come in runs." if passed else failure))
    return checks
