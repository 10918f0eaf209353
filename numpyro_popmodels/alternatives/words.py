"""An assessment of the alternatives in words: the opening sentence, the failed checks ranked, and the methods."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._errors import how_many, joined, listing
from ..engine.diagnostics.criteria import CLEAR_LEAD
from ..engine.diagnostics.evidence import Check
from ..engine.diagnostics.sensitivity import OF_VALUE
from ..engine.record import Model
from ..engine.results.result import Result
from ..engine.results.wording import rounded
from .assessment import RANKS, Assessment, Tried, has_moved

_MOST_ROWS, _MOST_ASSUMPTIONS = 3, 4
_PRIOR_FOR = "the prior for "


class Words:
    """Describes the assessment of one fit."""

    def __init__(self, record: Model, result: Result, assessment: Assessment) -> None:
        self._own, self._result, self._assessment = record.alternatives, result, assessment
        self._credible = [each for each in assessment.tried if each.refit.is_credible]
        self._mattering = sorted((each for each in self._credible if each.matters_for), key=self._largest, reverse=True)

    def name(self, row: str) -> str:
        """A headline as a sentence names it."""
        return self._own.words(self._result, row)[0]

    def main_rows(self, least: int = 0) -> list[str]:
        """Of each quantity, the headline that the alternatives move most; and others, up to so many, that move next."""
        headlines = self._assessment.headlines

        def weight(row: str) -> tuple[bool, float]:
            shifts = [self._assessment.shift(each, row) for each in self._credible]
            return any(row in each.matters_for for each in self._mattering), max(shifts, default=0.0)

        by_weight = sorted(headlines, key=weight, reverse=True)
        chosen = {headlines[row].quantity: row for row in reversed(by_weight)}.values()
        others = [row for row in by_weight if row not in chosen][: max(least - len(chosen), 0)]
        return [row for row in headlines if row in chosen or row in others]

    def opening(self) -> str:
        """One sentence: the answer holds under these alternatives, or it depends on these assumptions."""
        assessment = self._assessment
        if not assessment.fitted.converged:
            return "The fit has not converged, so it has no answer to hold."
        if assessment.holds is None:
            cause = "none of its alternatives could be fitted" if assessment.tried else "it has no alternative to try"
            return f"Whether the answer holds is not known, since {cause}."
        return self._holding() if assessment.holds else self._depending()

    def _holding(self) -> str:
        assessment = self._assessment
        answered = [each for each in assessment.tried if each.refit.converged]
        outcome = joined(self._range(row, "stays between", "and") for row in self.main_rows())
        outcome += ", and the other estimates move less" * (len(self.main_rows()) < len(assessment.headlines))
        if not self._credible:
            outcome = "each fits the data clearly worse" if len(answered) > 1 else "it fits the data clearly worse"
        elif worse := len(answered) - len(self._credible):
            outcome = f"apart from {worse} that fit{'s' * (worse == 1)} the data clearly worse, {outcome}"
        untried = sum(assessment.rank_of(check) == "not tried" for check in assessment.failures)
        gaps = [f"{how_many(untried, 'failed check')} could not be tried"] * bool(untried)
        unsettled = sum(not (each.refit.converged or each.refit.refusal) for each in assessment.tried)
        gaps += [f"{how_many(unsettled, 'other')} did not converge"] * bool(unsettled)
        return f"The answer holds under {how_many(len(answered), 'alternative')}: {outcome}" + (
            f"; however, {joined(gaps)}." if gaps else "."
        )

    def _depending(self) -> str:
        assessment = self._assessment
        rows = [row for row in self.main_rows() if any(row in each.matters_for for each in self._mattering)]
        advised = [name for name in assessment.fitted.advice if self._moves_advice(name)]
        topics = [self._own.topics.get(assessment.headlines[row].quantity, "answer") for row in rows]
        topics = list(dict.fromkeys(topics + ["advice"] * bool(advised)))
        changes = [self._change(row) for row in rows] + [self._range(name) for name in advised]
        return (
            f"The {joined(topics)} depend{'s' * (len(topics) == 1)} {self._assumptions()}: among the alternatives "
            f"that the data do not rule out, {joined(changes)}."
        )

    def _assumptions(self) -> str:
        """What the alternatives that matter change, each after "on": the weightiest first, and the priors together."""
        single = [each for each in self._mattering if not each.trial.is_joint]
        changed = list(dict.fromkeys(each.trial.assumption for each in single or self._mattering))
        priors = [each for each in changed if each.startswith(_PRIOR_FOR)]
        if len(priors) > 1:
            together = f"the priors for {listing(each.removeprefix(_PRIOR_FOR) for each in priors)}"
            changed = list(dict.fromkeys(together if each in priors else each for each in changed))
        rest = len(changed) - _MOST_ASSUMPTIONS
        return joined(
            f"on {each}" for each in [*changed[:_MOST_ASSUMPTIONS], *[how_many(rest, "other assumption")] * (rest > 0)]
        )

    def _moves_advice(self, name: str) -> bool:
        own = self._assessment.fitted.advice[name]
        return any(abs(each.refit.advice.get(name, own) - own) > OF_VALUE * own for each in self._mattering)

    def _change(self, row: str) -> str:
        """The range of a headline's medians or, if it is only its interval that changes, how far that does."""
        headline = self._assessment.headlines[row]
        estimates = [each.estimate(row) for each in self._mattering if row in each.matters_for]
        if any(has_moved(headline, each) for each in estimates):
            return self._range(row)
        return f"the interval of {self.name(row)} {_width_words(headline.estimate.width, [e.width for e in estimates])}"

    def _range(self, row: str, verb: str = "ranges from", link: str = "to") -> str:
        refits = [self._assessment.fitted, *(each.refit for each in self._credible)]
        values = [
            each.estimates[row].median if row in each.estimates else each.advice.get(row, np.nan) for each in refits
        ]
        low, high = rounded(np.fmin.reduce(values)), rounded(np.fmax.reduce(values))
        name, unit = self._own.words(self._result, row)
        return f"{name} {f'stays at {low}' if low == high else f'{verb} {low} {link} {high}'}{unit}"

    def _largest(self, tried: Tried) -> float:
        return max((self._assessment.shift(tried, row) for row in tried.matters_for), default=0.0)

    def _effect(self, tried: Tried) -> str:
        """What an alternative that matters does to the headline that it changes most."""
        row = max(tried.matters_for, key=lambda row: self._assessment.shift(tried, row))
        headline, other = self._assessment.headlines[row], tried.estimate(row)
        if has_moved(headline, other):
            (name, unit), own = self._own.words(self._result, row), rounded(headline.estimate.median)
            return f"Under {tried.trial.flags}, {name} is {rounded(other.median)}{unit}, in place of {own}."
        width = _width_words(headline.estimate.width, [other.width])
        return f"Under {tried.trial.flags}, the interval of {self.name(row)} {width}."

    def ranked_checks(self) -> list[str]:
        """The failed checks: those that matter, then those that were not tried, then those that do not matter."""
        assessment = self._assessment

        def place(check: Check) -> tuple[int, float]:
            largest = max(map(self._largest, assessment.evidence_on(check)), default=0.0)
            return RANKS.index(assessment.rank_of(check)), -largest

        return list(dict.fromkeys(map(self._of_check, sorted(assessment.failures, key=place))))

    def _of_check(self, check: Check) -> str:
        rank, evidence = self._assessment.rank_of(check), self._assessment.evidence_on(check)
        opening = f"Failed check ({check.name}, {check.code})"
        if rank == "matters":
            return f"{opening}, which matters: {check.message} {self._effect(max(evidence, key=self._largest))}"
        if rank == "not tried":
            was_asked = any(check.code in each.trial.reasons for each in self._assessment.tried)
            cause = "No refit for it gave an answer" if was_asked else "No option of this model can try it"
            return f"{opening}, not tried: {check.message} {cause}, so it may matter."
        names = listing(map(self.name, self._assessment.headlines), _MOST_ROWS)
        remedies = [each for each in evidence if each.trial.is_remedy]
        is_unmended = check.name != "prior" and all(check.code in each.refit.codes for each in remedies)
        outcome = (
            "changes the answer little" if any(each.refit.is_credible for each in evidence) else "fits clearly worse"
        )
        tried = f"What was tried for it {outcome}{', though the check still fails' * is_unmended}."
        return f"{opening}, which does not matter to {names}: {check.message} {tried}"

    def tally(self) -> list[str]:
        """How many alternatives there were of each kind, what the standing ones that matter do, and any refusals."""
        tried = self._assessment.tried
        if not tried:
            return []
        worse, refused = sum(each.refit.converged and each.refit.is_worse for each in tried), _refused(tried)
        parts = [f"{len(self._mattering) or 'none'} matter{'s' * (len(self._mattering) < 2)}"]
        parts += [f"{worse} fit{'s' * (worse == 1)} the data clearly worse"] * bool(worse)
        parts += [f"{len(_not_converged(tried))} did not converge"] * bool(_not_converged(tried))
        parts += [f"{len(refused)} {'was' if len(refused) == 1 else 'were'} refused"] * bool(refused)
        return [
            f"Of {how_many(len(tried), 'alternative')}, {joined(parts)}. The fit itself is unchanged.",
            *(self._effect(each) for each in self._mattering if not each.trial.reasons or each.trial.is_joint),
            *(f"{each.trial.flags} was refused: {each.refit.refusal}" for each in refused),
        ]

    def warnings(self) -> list[str]:
        """Name the refits that have not converged."""
        failed = _not_converged(self._assessment.tried)
        message = (
            f"These alternatives did not converge, so they may matter though they are not counted: {_flags(failed)}."
        )
        return [message] if failed else []

    def methods(self) -> str:
        """The alternatives that were tried, the rule by which they were judged, and the outcome."""
        tried, sampled = self._assessment.tried, bool(self._result.stats)
        if not tried:
            return "The model had no alternative to try."
        lead = f"LOO by over {CLEAR_LEAD:g} and two standard errors" if sampled else f"any AICc by over {CLEAR_LEAD:g}"
        spread = "standard deviation" if sampled else "standard error"
        sentences = [
            f"To see whether the answer holds, we tried {how_many(len(tried), 'alternative')}, with the same data and "
            f"seed: {_flags(tried)}.",
            f"An alternative was taken to matter if it converged, was not behind the fit in {lead}, and either moved a "
            f"main estimate by half its {spread} and by {self._margin_words()}, or changed "
            "the width of its interval by half.",
            f"Those that mattered were: {_flags(self._mattering)}." if self._mattering else "None mattered.",
        ]
        sentences += [f"These did not converge: {_flags(_not_converged(tried))}."] * bool(_not_converged(tried))
        return " ".join(sentences + [f"These could not be fitted: {_flags(_refused(tried))}."] * bool(_refused(tried)))

    def _margin_words(self) -> str:
        own = {}
        for headline in self._assessment.headlines.values():
            if headline.quantity in self._own.chances:
                own[headline.quantity] = "a tenth of its distance from 0 or 1"
            elif headline.yardstick.margin is not None:
                own[headline.quantity] = f"{headline.yardstick.margin:g}"
        exceptions = "; ".join(f"for {quantity}, by {margin}" for quantity, margin in own.items())
        return "a tenth of its value" + (f" ({exceptions})" if own else "")


def _width_words(own: float, others: Sequence[float]) -> str:
    """How the widths of some intervals compare with the fit's, as words to follow "the interval of N"."""
    if np.isinf(own) or np.isinf(max(others)):
        return "gains an upper limit" if np.isinf(own) else "loses its upper limit"
    low, high = (rounded(each(others) / own, 2) for each in (min, max))
    return f"is {low if low == high else f'from {low} to {high}'} times as wide"


def _refused(tried: Iterable[Tried]) -> list[Tried]:
    return [each for each in tried if each.refit.refusal]


def _not_converged(tried: Iterable[Tried]) -> list[Tried]:
    return [each for each in tried if not (each.refit.refusal or each.refit.converged)]


def _flags(tried: Iterable[Tried]) -> str:
    return "; ".join(each.trial.flags for each in tried)
