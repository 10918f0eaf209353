"""The checks of a fit to catch at age, by any method."""

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import (
    LEVEL,
    Check,
    negative_estimate,
    outlier_check,
    outliers,
    p_words,
    times_expected,
)
from ...engine.diagnostics.standing import Alternative, Alternatives, each_choice
from ...engine.lazy import special
from ...engine.results.result import Result, evenly
from .figures import log_expected_catches
from .regressions import Cohorts


def _residuals(result: Result) -> pd.DataFrame | None:
    """By cell, the log residual, and that over its spread. A method that has none borrows the plain regression's."""
    if "residuals" in result.tables:
        return result.tables["residuals"].reset_index()
    cohorts = Cohorts(result.data)
    try:
        year, age = cohorts.cells
        if not result.draws:
            plain = cohorts.fit().residuals
            return pd.DataFrame(cohorts.labels | {"residual": plain, "weighted": plain})
    except InputError:
        return None
    fitted = log_expected_catches(result, year, age, evenly(result, 200)).mean(0)
    residuals = np.log(result.data.catch[year, age]) - fitted
    sigma = np.broadcast_to(result.pooled("sigma").mean(0), len(result.data.ages))[age]
    return pd.DataFrame(cohorts.labels | {"residual": residuals, "weighted": residuals / sigma})


def _other_effort(result: Result) -> str:
    """Where to find a better measure of effort."""
    if "corrected_effort" in result.tables:
        return "Try another effort column, or that in the table corrected_effort."
    if result.method == "strategy":
        return "Try another effort column."
    return "Try another effort column, or the corrected effort that --method strategy gives."


def _patterns(result: Result) -> list[Check]:
    """Outliers, and years in which every age is caught too much or too little."""
    if (table := _residuals(result)) is None or table.empty:
        return []
    year, age, cohort, residual, weighted = (
        table[name].to_numpy() for name in ("year", "age", "cohort", "residual", "weighted")
    )
    # A cohort's own size takes up a share of each of its residuals.
    _, member, cells = np.unique(cohort, return_inverse=True, return_counts=True)
    far = outliers(weighted / np.sqrt(np.maximum(1 - 1 / cells[member], 0.5)))
    named = [f"the catch of age {age[i]} in {year[i]} is {times_expected(residual[i])}" for i in far]
    remedy = "That widens every interval, and distorts the cohort's size. If it is a mistake, correct it or blank it."
    checks = [outlier_check("catch", named, remedy)]
    years, place, counts = np.unique(year, return_inverse=True, return_counts=True)
    means = np.bincount(place, weighted) / counts
    between, freedom = counts @ means**2, len(table) - len(cells) - len(years) - 2
    if freedom < 1 or len(years) < 2:
        return checks
    within = max(weighted @ weighted - between, 1e-12) / freedom
    p_value = special.fdtrc(len(years) - 1, freedom, between / (len(years) - 1) / within)
    if p_value >= LEVEL:
        return [
            *checks,
            Check(
                "assumption", "catchability", True, f"No year's catches depart from its effort ({p_words(p_value)})."
            ),
        ]
    worst = sorted(years[np.argsort(-np.abs(means) * np.sqrt(counts))[:3]])
    message = (
        f"Catchability differs between years ({p_words(p_value)}), most in {listing(worst)}: the effort is a poor "
        f"measure of fishing pressure, so M, q and the cohort sizes may be biased. {_other_effort(result)}"
    )
    return [*checks, Check("assumption", "catchability", False, message)]


def _signs(result: Result) -> list[Check]:
    """A classical estimate of M or q that is negative."""
    if result.draws:
        return []
    (natural, *_, highest_m), (q, *_, highest_q) = (result.estimates[name] for name in ("M", "q"))
    failed = []
    if natural < 0:
        message = "The estimate of M is negative, which no population allows. Fix it with --prior M=VALUE."
        failed.append(negative_estimate(highest_m, message))
    if q <= 0:
        message = (
            f"The catchability q is negative ({q:.3g}): cohorts fell faster when this effort was lower, so it does "
            "not measure fishing pressure, M is inflated, and cohort sizes cannot be given. Look for a pattern in "
            f"the residuals by year. {_other_effort(result)}"
        )
        failed.append(negative_estimate(highest_q, message))
    return failed or [Check("plausibility", "negative-estimate", True, "Neither M nor q is negative.")]


def _contrast(result: Result) -> list[Check]:
    """Whether effort separates M from q, or runs against the catches."""
    if not result.draws or not (result.sampled["M"] and result.sampled["q"]):
        return []
    try:
        cohorts = Cohorts(result.data)
        q, error = cohorts.fit().coefficient(cohorts.q_place)[:2]
    except InputError:
        q, error = 0.0, np.inf
    if q < -2 * error:
        message = (
            "By regression the catchability is clearly negative, which this model forbids: the effort does not measure "
            "fishing pressure, so do not trust q or the cohort sizes. See --method strategy."
        )
        return [Check("assumption", "negative-catchability", False, message)]
    message = (
        "Effort varies too little to tell M from q, so their split, and with it the cohort sizes, leans on the priors. "
        "Fix M with --prior M=VALUE."
    )
    return [Check("prior", "effort-contrast", False, message, doubts=("M", "q"))] if q < 2 * error else []


AGE_CHECKS = Checks((_patterns, _signs, _contrast), lambda _: ["M", "q"])


def _standing(result: Result) -> list[Alternative]:
    return each_choice("how the catches err", "variance", ("common", "age")) if result.stats else []


AGE_ALTERNATIVES = Alternatives(_standing)
