"""The classical estimators for one cohort (Kinas 1986, chapter 2; and Leslie's and DeLury's regressions)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import InputError, how_many
from ...distributions.algorithms.catch_equation import log_catch_chances
from ...engine.inference.maximum import refuse_if_lost_in_rounding
from ...engine.lazy import special
from ...engine.record import Job
from ...engine.results.result import Estimates
from ...engine.spec.settings import inflation_of
from ..common.least_squares import Regression, at_fixed_point, linear
from ..data import Removals, declines, has_contrast
from .surface import Surface

NO_CONTRAST = (
    "Effort per unit of time and the season hardly vary, so the data cannot tell M from q: they give only the total "
    "mortality rate Z. Fix M with --prior M=VALUE."
)


def _before(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values) - values


def _no_decline(data: Removals) -> InputError:
    return InputError(
        f"Catch per effort does not decline in {data.source}, so this method would give a negative or infinite "
        "abundance. Too little was removed, or catchability rose, or animals arrived; try later --periods."
    )


def _could_use_mle(job: Job) -> bool:
    """Whether the multinomial likelihood is another method than this, and would take these catches."""
    return job.method != "mle" and not (job.data.catch % 1).any()


def _usable(job: Job, logs: bool) -> tuple[Removals, np.ndarray, Estimates]:
    """The data, the periods that the method can use, and estimates to fill in."""
    data, found = job.data, Estimates({})
    if not declines(data):
        raise _no_decline(data)
    used = (data.effort > 0) & ((data.catch > 0) | (not logs))
    if zeros := int((data.effort > 0).sum() - used.sum()):
        found.warnings.append(
            f"Zero has no logarithm, so {how_many(zeros, 'empty catch was', 'empty catches were')} left out, which "
            "flatters N." + (" --method mle uses them." if _could_use_mle(job) else "")
        )
    return data, used, found


def _finished(
    found: Estimates, fit: Regression | None, data: Removals, expected: np.ndarray | None = None
) -> Estimates:
    found.axes = dict.fromkeys(found.values, ())
    found.facts |= {"mean_squared_error": fit.mean_square, "degrees_of_freedom": fit.freedom} if fit else {}
    if expected is not None:
        found.tables["fitted"] = pd.DataFrame(
            {"catch": data.catch, "expected": expected}, pd.Index(data.periods, name="period")
        )
    return found


def leslie(job: Job) -> Estimates:
    """Catch per effort on the catch before the period."""
    job.fixed(())
    data, used, found = _usable(job, logs=False)
    design = np.column_stack([np.ones(len(used)), -_before(data.catch)])
    fit = linear(design[used], data.catch[used] / data.effort[used])
    level, q = fit.coefficients
    found.values = {"N": fit.row(level / q, np.array([1 / q, -level / q**2]), positive=True), "q": fit.coefficient(1)}
    return _finished(found, fit, data, design @ fit.coefficients * data.effort)


def delury(job: Job) -> Estimates:
    """Log catch per effort on the effort before the period."""
    job.fixed(())
    data, used, found = _usable(job, logs=True)
    design = np.column_stack([np.ones(len(used)), -_before(data.effort)])
    fit = linear(design[used], np.log(data.catch[used] / data.effort[used]))
    found.values = {"N": _abundance(fit, data), "q": fit.coefficient(-1)}
    return _finished(found, fit, data, np.exp(design @ fit.coefficients) * data.effort)


def _abundance(fit: Regression, data: Removals) -> np.ndarray:
    """N from a regression whose first coefficient is log(N q) and whose last is q."""
    q = fit.coefficients[-1]
    if q <= 0:
        raise _no_decline(data)
    size = np.exp(fit.coefficients[0]) / q
    return fit.row(size, size * np.r_[1, np.zeros(len(fit.coefficients) - 2), -1 / q], positive=True)


def _mean_time_of_capture(total: np.ndarray) -> np.ndarray:
    """The mean time of capture as a share of the season, given total mortality Z; also −d/dZ log((1 − e^−Z)/Z)."""
    safe = np.where(np.abs(total) < 1e-4, 1.0, total)
    return np.where(np.abs(total) < 1e-4, 0.5 - total / 12, 1 / safe - 1 / np.expm1(safe))


def _on_logs(method: str, differenced: bool, exact: bool | None) -> Callable[[Job], Estimates]:
    """Make a regression of z = log(catch / effort), or of its successive differences, on time and effort.

    The approximate forms take each period's mean abundance at its middle; the exact ones iterate on
    k = (1 - exp(-Z)) / Z. Differences of z inherit its covariance, which makes theirs tridiagonal.
    """

    def estimate(job: Job) -> Estimates:
        known = job.fixed(["M"]).get("M")
        data, used, found = _usable(job, logs=True)
        is_exact = job.options["form"] == "exact" if exact is None else exact
        logs, fished = np.log(data.catch[used] / data.effort[used]), data.season * data.duration
        before = np.column_stack([_before(data.duration), _before(data.effort)])[used]
        middles = before + np.column_stack([fished, data.effort])[used] / 2
        contrast = -np.diff(np.eye(len(logs)), axis=0) if differenced else np.eye(len(logs))

        def design(exposure: np.ndarray) -> np.ndarray:
            return contrast @ (-exposure if differenced else np.column_stack([np.ones(len(logs)), -exposure]))

        def regress(exposure: np.ndarray, response: np.ndarray, covariance: np.ndarray) -> Regression:
            return linear(design(exposure), contrast @ response, contrast @ covariance @ contrast.T)

        if known is None and not has_contrast(data):
            fit = regress(middles[:, :1], logs, np.eye(len(logs)))
            found.values["Z"] = fit.coefficient(-1)
            found.warnings.append(NO_CONTRAST)
            return _finished(found, fit, data)
        exposure, offset, covariance, rates = middles, 0.0, np.eye(len(logs)), np.full(2, np.inf)
        for _ in range(500):
            free = slice(0 if known is None else 1, None)
            fit = regress(exposure[:, free], logs - offset + (known or 0.0) * exposure[:, 0], covariance)
            rates, previous = np.array([fit.coefficients[-2] if known is None else known, fit.coefficients[-1]]), rates
            if rates[1] <= 0:
                raise InputError(
                    f"--method {method} finds a negative catchability ({rates[1]:.3g}) in {data.source}: once natural "
                    "mortality is allowed for, catch per effort does not decline with effort. "
                    + ("Fix M with --prior M=VALUE." if known is None else f"M may be lower than the {known:g} given.")
                )
            chances = np.exp(log_catch_chances(rates[0] * data.duration, rates[1] * data.effort, data.season))
            if np.allclose(rates, previous, rtol=1e-10, atol=0):
                break
            if is_exact:
                exposure, offset = before, np.log(special.exprel(-rates[0] * fished - rates[1] * data.effort))[used]
            if job.options["covariance"] == "multinomial":
                if chances[used].sum() >= 1 and not differenced:
                    raise InputError(
                        "With a negative M the multinomial covariance does not exist. Fix M with --prior M=VALUE."
                    )
                covariance = np.diag(1 / chances[used]) - (not differenced)
        else:
            advice = "Try --method mle." if _could_use_mle(job) else "Fit by NUTS."
            found.failures.append(f"The iteration has not converged; do not use its estimates. {advice}")
        if is_exact:
            during = 2 * (middles - before)
            moving = before + _mean_time_of_capture(during @ rates)[:, None] * during
            fit = at_fixed_point(
                fit, design(before[:, free]), design(moving[:, free]), contrast @ covariance @ contrast.T
            )
        found.values = {
            "q": fit.coefficient(-1),
            "M": fit.coefficient(-2) if known is None else np.array([known, 0, known, known]),
        }
        rate = data.effort.sum() / data.duration.sum()
        gradient = np.r_[np.zeros(int(not differenced)), np.array([1, rate])[free]]
        found.values["Z"] = fit.row(rates[0] + rates[1] * rate, gradient)
        if differenced:
            return _finished(found, fit, data)
        found.values = {"N": _abundance(fit, data)} | found.values
        spread = fit.covariance
        found.facts["bias_factor"] = 1 + spread[0, 0] / 2 - spread[0, -1] / rates[1] + spread[-1, -1] / rates[1] ** 2
        return _finished(found, fit, data, found.values["N"][0] * chances * (data.effort > 0))

    return estimate


paloheimo = _on_logs("paloheimo", differenced=True, exact=False)
beverton_holt = _on_logs("beverton-holt", differenced=True, exact=True)
chapman = _on_logs("chapman", differenced=False, exact=None)


def mle(job: Job) -> Estimates:
    """Maximise the multinomial likelihood, with N continuous. A prior on M only says to estimate it."""
    known = job.fixed(["M"], ["M"]).get("M", 0.0)
    data, _, found = _usable(job, logs=False)
    if (data.catch % 1).any():
        raise InputError(
            f"The catches in {data.source} are not whole numbers, as the multinomial needs. "
            "Use --method chapman or NUTS."
        )
    if known is None and not has_contrast(data):
        if inflation_of(job.options) > 1:  # the regression takes its errors from the scatter already
            raise InputError(f"{NO_CONTRAST} Or drop --c-hat.")
        return paloheimo(replace(job, priors=None))
    refuse_if_lost_in_rounding(data.catch.sum())  # the terms of the log-likelihood are about as large as the catch
    surface = Surface(data, known)
    if surface.unbounded:
        if known is not None:
            raise _no_decline(data)
        raise InputError(
            f"The decline in {data.source} is best explained by natural mortality alone, so the data cannot tell M "
            "from q and N would be infinite. Fix M with --prior M=VALUE, or give it a prior and fit by NUTS."
        )
    inflation = inflation_of(job.options)
    rows = np.column_stack([surface.best, np.sqrt(inflation) * surface.errors(), surface.intervals(inflation)])
    found.values = dict(zip(("N", "q", "M"), rows))
    if np.isnan(rows[0, 1]):
        found.warnings.append(
            "An estimate lies on its boundary, so there are no standard errors. The intervals still allow for that."
        )
    found.facts["log_likelihood"] = surface.log_likelihood(*surface.best)
    return _finished(found, None, data, surface.best[0] * surface.chances(*surface.best[1:]))
