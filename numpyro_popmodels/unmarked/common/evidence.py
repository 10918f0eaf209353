"""Tests that set the data beside replicates of them, and the checks of counts that two models share."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...engine.diagnostics.advice import Advice, advised
from ...engine.diagnostics.evidence import LEVEL, Check, Name
from ...engine.diagnostics.remedies import Remedies
from ...engine.results.wording import rounded
from ...engine.spec.settings import inflation_of
from .abundance import DISTRIBUTIONS

REPLICATES = 499
_VAST_SIZE = 1e3


def _residuals(statistics: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Standardised statistics, less what the `given` ones explain. Any that those determine are left out.

    Both have a row for the data, and then one for each replicate. The estimates were fitted to the data and not to the
    replicates, and to hold fixed the statistics from which the estimates come makes up for that.
    """
    design = np.column_stack([np.ones(len(given)), given])
    residuals = statistics - design @ np.linalg.lstsq(design, statistics, rcond=None)[0]
    spread = residuals.std(0)
    varies = spread > 1e-6 * statistics.std(0) + 1e-12
    return residuals[:, varies] / spread[varies]


def p_above(statistic: np.ndarray, given: np.ndarray) -> float | None:
    """The share of replicates in which a statistic is as large as in the data; None if that cannot be told."""
    residuals = _residuals(statistic[:, None], given)
    return float(np.mean(residuals >= residuals[0] - 1e-9)) if residuals.size else None


def p_apart(statistics: np.ndarray, given: np.ndarray) -> float | None:
    """The share of replicates in which several statistics lie as far out as in the data; None if none varies."""
    squares = (_residuals(statistics, given) ** 2).sum(1)
    return float(np.mean(squares >= squares[0] - 1e-9)) if squares.any() else None


def replicate_words(p_value: float) -> str:
    """A p value from replicates, for a reader."""
    return f"p < {2 / (REPLICATES + 1):g}" if p_value <= 1 / (REPLICATES + 1) else f"p = {p_value:.2g}"


def judged(
    name: Name, code: str, p_value: float | None, passes: str, fails: str, choices: Iterable[Advice | str] = ()
) -> list[Check]:
    """The check of a test by replicates, if it could be made. `fails` has {} where the p value goes."""
    if p_value is None:
        return []
    if p_value >= LEVEL:
        return [Check(name, code, True, f"{passes} ({replicate_words(p_value)}).")]
    return [Check(name, code, False, fails.format(replicate_words(p_value)) + advised(" Give {}.", choices))]


def other_distributions(remedies: Remedies, wanted: Iterable[str] = DISTRIBUTIONS) -> list[Advice]:
    """The advice to give the numbers of animals each of some other distributions."""
    return [remedies.change(["size", "omega"], distribution=each) for each in wanted]


def count_checks(remedies: Remedies, totals: np.ndarray, expected: np.ndarray, rate: str, unit: str) -> list[Check]:
    """Whether the sites' counts vary more, and are more often zero, than their distribution allows.

    Args:
        totals: (1 + replicates, sites), the counts of the data and then of the replicates; `expected` their means.
        rate: The name of the rate that says how many animals a site has, and `unit` the word for a site.
    """
    result, given = remedies.result, totals.sum(1)
    scatter = ((totals - expected) ** 2 / (expected + expected.mean())).sum(1)
    c_hat, allowed = float(scatter[0] / scatter[1:].mean()), inflation_of(result.options)
    scatter[0] /= allowed
    covariates = f"a covariate in --{rate}"

    def wider() -> Iterable[Advice | str]:
        yield from other_distributions(remedies, ["negative-binomial"])
        yield remedies.term(rate, "site", "(1 | {})")
        yield covariates

    def emptier() -> Iterable[Advice | str]:
        yield from other_distributions(remedies, ["zero-inflated", "negative-binomial"])
        yield covariates

    fails = (
        f"The counts vary {rounded(c_hat, 2)} times as much between {unit}s as the model allows ({{}}), so its "
        "intervals are too narrow and its total may be biased."
    )
    passes = f"The counts vary between {unit}s as the model allows"
    found = judged("fit", "count-scatter", p_above(scatter, given), passes, fails, wider())
    found = [replace(each, facts={"c_hat": c_hat, "c_hat_p_value": p_above(scatter, given)}) for each in found]
    zeros = (totals == 0).sum(1)
    fails = f"Nothing was counted at {zeros[0]:,} {unit}s, where the model expects {zeros[1:].mean():,.0f} ({{}})."
    return found + judged(
        "fit", "extra-zeros", p_above(zeros, given), "There are no more zeros than expected", fails, emptier()
    )


def distribution_bound_check(remedies: Remedies) -> list[Check]:
    """Fail a distribution whose further parameter has gone to the bound at which it is the Poisson."""
    result, distribution = remedies.result, remedies.result.options["distribution"]
    if distribution == "zero-inflated" and result.is_estimated("omega"):
        centre, lower, upper = result.ranges("omega")
        is_on_bound = upper > 0.995 and lower > 0.8 if result.draws else centre > 0.999
        cause = "omega is on its bound of 1: the counts have no extra zeros"
    elif distribution == "negative-binomial" and not result.draws and result.is_estimated("size"):
        is_on_bound, cause = result.ranges("size")[0] > _VAST_SIZE, "size has no upper bound: the numbers are Poisson"
    else:
        return []
    if not is_on_bound:
        return [Check("plausibility", "needless-distribution", True, f"The {distribution} parameter is off its bound.")]
    words = f"{cause}, so that parameter cannot be estimated, and adds nothing."
    return [
        Check(
            "plausibility",
            "needless-distribution",
            False,
            words + advised(" Give {}.", other_distributions(remedies, ["poisson"])),
        )
    ]
