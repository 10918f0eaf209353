"""One check's outcome, and the tests from which the models make up theirs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..._errors import listing
from ..lazy import special
from ..results.result import Result
from ..results.thresholds import clear_of
from ..results.wording import rounded
from ..spec.parameters import row_names
from .advice import Advice, Remedy, as_advice

Name = Literal["convergence", "fit", "prior", "plausibility", "assumption"]
NAMES: tuple[Name, ...] = ("convergence", "fit", "prior", "plausibility", "assumption")

LEVEL = 0.01  # of one test. A model has a few under each name, and together they must stay under 5%.
_MOST_OUTLIERS = 3
_FEWEST_RESIDUALS = 6
_MANY_TIMES = 10
_WIDE = 3  # the upper limit of an interval over its lower


@dataclass(frozen=True)
class Check:
    """The outcome of one test.

    Attributes:
        name: The kind of fault that it looks for. Several checks share one.
        code: Which test it is. Programs rely on it, so it never changes; the words may.
        says: The message. A failure's says what the fault does to the answer, and what to do.
        facts: Values for `run.json`.
        doubts: The parameters whose priors a failure puts in doubt. `popmodels alternatives` moves those priors.
        trials: Further changes that would show whether a failure matters, though the message does not advise them.
    """

    name: Name
    code: str
    passed: bool
    says: Advice | str
    facts: Mapping[str, object] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    trials: tuple[Remedy, ...] = ()

    @property
    def message(self) -> str:
        return as_advice(self.says).words

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        """The changes to the fit that its message advises."""
        return () if self.passed else as_advice(self.says).remedies


def p_words(p_value: float) -> str:
    """A p value for a reader."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def outliers(residuals: np.ndarray, level: float = LEVEL) -> list[int]:
    """The places of residuals that are too large for the spread of the rest, by a t test with Bonferroni's bound.

    The largest few are set aside in turn, so that one outlier cannot hide behind another (Rosner 1983).
    """
    order, found = np.argsort(-np.abs(residuals)), 0
    for count in range(1, min(_MOST_OUTLIERS, len(order) - _FEWEST_RESIDUALS + 1) + 1):
        rest = residuals[order[count:]]
        size = abs(residuals[order[count - 1]]) / max(np.sqrt(np.mean(rest**2)), 1e-9)
        # Small samples often have two or three residuals well beyond the rest, so the later steps are stricter.
        if 2 * special.stdtr(len(rest) - 1, -size) * len(order) < level / 10 ** (count - 1):
            found = count
    return order[:found].tolist()


def outlier_check(what: str, named: Sequence[str], remedy: Advice | str) -> Check:
    """The check for a kind of value, such as "count", given a phrase for each that lies far out."""
    if not named:
        return Check("fit", "outliers", True, f"No {what} is an outlier.")
    opening = "There is an outlier" if len(named) == 1 else "There are outliers"
    return Check("fit", "outliers", False, f"{opening}: {listing(named, between='; ')}. " + remedy)


def times_expected(log_ratio: float) -> str:
    """A residual on the log scale, in words. One that is small is never rounded to 1 times."""
    ratio = float(np.exp(log_ratio))
    return f"{clear_of(ratio, (1,), 2) if abs(log_ratio) < 0.1 else rounded(ratio, 2)} times what was expected"


def negative_estimate(upper: float, message: str) -> Check:
    """Fail an estimate that should be positive. If its interval reaches above zero, only a prior could settle it."""
    if upper > 0:
        return Check(
            "prior",
            "negative-estimate",
            False,
            f"{message} Its interval includes zero, so these data alone cannot settle it.",
        )
    return Check("plausibility", "negative-estimate", False, message)


def extrapolation_check(result: Result, row: str, seen: float, remedy: Advice | str) -> Check:
    """Fail an abundance that is many times the animals seen, unless the data pin it down."""
    name = row.partition("[")[0]
    centre, lower, upper = result.ranges(name).reshape(3, -1)[:, row_names(name, result.axes[name]).index(row)].tolist()
    if centre > _MANY_TIMES * seen and not upper < _WIDE * lower:
        reliable = f"rely on its lower limit, {rounded(lower)}" if np.isfinite(lower) else "do not rely on it"
        return Check(
            "plausibility",
            "extrapolation",
            False,
            f"{row} is {rounded(centre / seen, 2)} times the {rounded(seen)} animals caught, with a very wide "
            f"interval, so it is an extrapolation: {reliable}. " + remedy,
        )
    return Check("plausibility", "extrapolation", True, f"{row} is {centre / seen:.1f} times the animals caught.")
