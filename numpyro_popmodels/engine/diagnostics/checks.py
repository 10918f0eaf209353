"""What an answer rests on. A model lists its tests in its record, and every fit by every method runs them here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._errors import how_many
from ..results.result import Result
from ..results.wording import several_answers
from .advice import Advice, Remedy, as_keywords, by_nuts
from .convergence import MAX_DIVERGENT
from .evidence import Check
from .modes import find_modes
from .replicates import replicate_check
from .sensitivity import prior_check

Test = Callable[[Result], list[Check]]  # empty where the test does not apply

_OF_MODES = (
    "The summary's means and medians may lie between the modes, where there is little probability. Report each answer, "
    "or rule one out with a --prior that you can defend."
)


def single_numbers(result: Result) -> list[str]:
    """The quantities that have no index."""
    return [name for name, axes in result.axes.items() if not axes]


@dataclass(frozen=True)
class Checks:
    """A model's checks. Convergence, and the headlines' sensitivity to the priors, are checked for every model.

    Attributes:
        tests: The model's own.
        headlines: From a result to the quantities, or rows of the summary, that are its answer.
        margins: The change that matters in a headline, where that is not a tenth of its value.
        advice: By parameter, what to do when the answer rests on its prior; or a function from a result to that.
        question: From a result to a question that ends its `prior` check: what else the user may know.
    """

    tests: tuple[Test, ...] = ()
    headlines: Callable[[Result], Sequence[str]] = single_numbers
    margins: Mapping[str, float] = field(default_factory=dict)
    advice: Mapping[str, str] | Callable[[Result], Mapping[str, str]] = field(default_factory=dict)
    question: Callable[[Result], Advice] = lambda _: Advice()

    def advice_for(self, result: Result) -> Mapping[str, str]:
        """By parameter, what to do when this fit's answer rests on its prior."""
        return self.advice(result) if callable(self.advice) else self.advice


OF_OWN_MODELS = Checks((replicate_check,))


def checked(result: Result, checks: Checks, can_follow: Callable[[Remedy], bool] = lambda _: True) -> Result:
    """The result with its `checks` in `run`, and the failures among its warnings.

    Args:
        can_follow: Whether the model would accept a remedy, and be changed by it. No other is offered.
    """
    result = replace(result, run=result.run | _modes(result, checks))
    warnings = [*(f"{sentence} {_OF_MODES}" for sentence in several_answers(result.run)), *result.run["warnings"]]
    found, errors = make_checks(result, checks)
    warnings += [
        f"A check of this fit could not be made ({error}), so a fault may have gone unseen." for error in errors
    ]
    warnings += [check.message for check in found[1:] if not check.passed and check.message not in warnings]
    listed = [
        {
            "name": check.name,
            "code": check.code,
            "passed": bool(check.passed),
            "message": check.message,
            "remedies": list(filter(can_follow, (as_keywords(result, each) for each in check.remedies))),
        }
        for check in found
    ]
    facts = {name: value for check in found for name, value in check.facts.items()}
    return replace(result, run=result.run | facts | {"warnings": warnings, "checks": listed})


def make_checks(result: Result, checks: Checks) -> tuple[list[Check], list[Exception]]:
    """The outcome of every check, with convergence first, and the errors of any that could not be made."""
    found, errors = [_convergence(result)], list[Exception]()

    def priors(result: Result) -> list[Check]:
        return prior_check(result, checks.headlines(result), checks.margins, checks.advice_for(result))

    for test in (*checks.tests, priors):
        try:
            with np.errstate(all="ignore"):
                found += test(result)
        except (ArithmeticError, ValueError) as error:  # the draws took long to make, and are worth keeping
            errors.append(error)
    if of_priors := [place for place, check in enumerate(found) if check.name == "prior"]:
        asking = min(of_priors, key=lambda place: found[place].passed)  # the first that failed, if any did
        found[asking] = replace(found[asking], says=found[asking].says + checks.question(result))
    return found, errors


def _modes(result: Result, checks: Checks) -> dict[str, object]:
    """The `modes` of the headlines and parameters, unless chains that stuck or never met would make false ones."""
    run = result.run
    if not result.draws or run.get("peaks", 1) > 1 or run["divergences"] >= MAX_DIVERGENT * result.draw_count:
        return {}
    return {"modes": find_modes(result.columns(checks.headlines(result)) | result.columns())}


def _convergence(result: Result) -> Check:
    run = result.run
    if not run["converged"]:
        causes = " ".join(run.get("convergence_failures", ())) or "The fit has not converged; do not use its estimates."
        if not result.stats:
            return Check("convergence", "convergence", False, by_nuts(result, causes))
        longer = {"warmup": 4 * run["warmup"], "draws": 4 * run["draws"]}  # which cannot join two peaks
        return Check("convergence", "convergence", False, Advice(causes, (longer,) * (run.get("peaks", 1) == 1)))
    if not result.stats:
        return Check("convergence", "convergence", True, f"The {result.method} method reached its estimate.")
    return Check(
        "convergence",
        "convergence",
        True,
        f"The worst R-hat is {run['worst_r_hat']:.3f} (limit 1.01), the least effective sample size is "
        f"{run['least_ess']:.0f} (needed: {run['min_ess']:g}), and {run['divergences']} of {run['total_draws']} draws "
        f"diverged.{_of_discarded(run)}",
    )


def _of_discarded(run: Mapping[str, Any]) -> str:
    """What the sampler gave up on its way to the kept draws: diverging attempts, and negligible peaks."""
    words = ""
    if diverged := [each for each in run.get("discarded_attempts", ()) if each["divergences"]]:
        counts = " and ".join(f"{each['divergences']:,} of {each['total_draws']:,}" for each in diverged)
        words += f" In {how_many(len(diverged), 'discarded attempt')}, {counts} diverged."
    if restarts := run.get("restarts"):
        words += (
            f" {how_many(len(restarts), 'chain was', 'chains were')} restarted from a place that holds a negligible "
            "share of the probability; `restarts` in run.json estimates each share."
        )
    return words
