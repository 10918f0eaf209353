"""What to try: the remedies of each failed check, the priors in doubt moved, and the model's standing alternatives."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from .._console import shell_command
from .._errors import InputError
from ..engine.diagnostics.advice import Remedy, priors_under
from ..engine.diagnostics.evidence import Check
from ..engine.diagnostics.standing import Alternative
from ..engine.record import Job, Model
from ..engine.results.result import Result
from ..engine.spec.choices import read_choices, without_power
from ..engine.spec.formulas.syntax import is_formula, joined_formulas
from ..engine.spec.moved_priors import is_vague_count, moved, other_count_prior
from ..engine.spec.options import as_flags
from ..engine.spec.priors import Prior
from ..engine.spec.settings import SAMPLING, Settings

_TOGETHER = "several changes together"
# What the remedies of the checks that all the families share change, by their codes.
_OF_ANY_MODEL: Mapping[str, str] = {
    "convergence": "how it was estimated",
    "outliers": "how much weight outliers have",
    "overdispersion": "the allowance for overdispersion",
    "extrapolation": "what is assumed of the animals never caught",
    "unidentified": "parameters that the data cannot identify",
}


@dataclass(frozen=True)
class Trial:
    """One alternative to try.

    Attributes:
        flags: Its changes, as a user would type them after the fit's own command.
        reasons: The codes of the failed checks that ask for it; none for a standing alternative.
        is_remedy: Whether it may mend those failures, and does not only probe them as a moved prior does.
    """

    flags: str
    assumption: str
    changes: Remedy
    reasons: tuple[str, ...] = ()
    is_remedy: bool = False

    @property
    def is_joint(self) -> bool:
        """Whether it is several remedies together."""
        return self.assumption == _TOGETHER

    @property
    def reason(self) -> str:
        """The code of the first check that asked for it, or "standing"."""
        return self.reasons[0] if self.reasons else "standing"


class Planner:
    """Lists the trials of one fit, and makes the job of each."""

    def __init__(self, record: Model, result: Result) -> None:
        if (options := record.with_defaults(result.options)).keys() != result.options.keys():
            result = replace(result, options=options)
        self.record, self.result = _with_the_fits_defaults(record, result), result

    def trials(self, failures: Sequence[Check]) -> list[Trial]:
        """What the failed checks ask for, and then the standing alternatives. Each comes once, and none is in force."""
        found: dict[str, Trial] = {}
        standing = (self._trial(each) for each in self.record.alternatives.standing(self.result))
        for trial in (*(each for check in failures for each in self._asked_by(check)), *standing):
            first = found.get(trial.flags, trial)
            reasons = tuple(dict.fromkeys((*first.reasons, *trial.reasons)))
            # A standing alternative's own words say best what it changes.
            assumption = first.assumption if trial.reasons else trial.assumption
            is_remedy = first.is_remedy or trial.is_remedy
            found[trial.flags] = replace(first, assumption=assumption, reasons=reasons, is_remedy=is_remedy)
        return [trial for trial in found.values() if trial.flags]

    def together(self, helpful: Sequence[Trial]) -> Trial | None:
        """Join remedies, of which the best come first. One is left out if it conflicts with a better one.

        A second remedy for the same check is added only if it changes other options, or models would grow too large.
        """
        changes, members = dict[str, Any](), list[Trial]()
        for trial in helpful:
            is_needed = not set(trial.reasons) <= {code for member in members for code in member.reasons}
            if (is_needed or changes.keys().isdisjoint(trial.changes)) and (
                more := self._joined(changes, trial.changes)
            ):
                changes, members = more, [*members, trial]
        if len(members) < 2:
            return None
        return self._trial(Alternative(_TOGETHER, changes), *dict.fromkeys(c for each in members for c in each.reasons))

    def job(self, changes: Remedy) -> Job:
        """The fit under some changes, with the same seed and sampler. It raises `InputError` if they are refused."""
        result, sampling = self.result, {option.name for option in SAMPLING}
        options = {name: value for name, value in changes.items() if name not in ("priors", "method", *sampling)}
        settings = asdict(Settings.of_run(result.run)) | {name: changes[name] for name in sampling & set(changes)}
        method, priors = changes.get("method", result.method), priors_under(result, changes)
        return self.record.job(result.data, result.options | options, priors, Settings.checked(**settings), method)

    def _asked_by(self, check: Check) -> Iterator[Trial]:
        assumption = _OF_ANY_MODEL.get(check.code, f"what the check {check.code} found")
        assumption = self.record.alternatives.assumptions.get(check.code, assumption)
        for changes in (*check.remedies, *check.trials):
            trial = self._trial(Alternative(assumption, changes), check.code)
            yield replace(trial, is_remedy=check.code != "convergence")
        for name in check.doubts:
            for changes in self._moved_priors(name):
                yield self._trial(Alternative(f"the prior for {name}", changes), check.code)

    def _moved_priors(self, name: str) -> list[Remedy]:
        """A parameter's priors moved down, and moved up. An option that would set them too is dropped."""
        own = [choice for choice in read_choices(self.result.priors) if choice.name == name]
        dropped = {each.name: None for each in self.record.options if each.sets_prior == name}
        found: list[Remedy] = []
        for side in (-1, 1):
            others = {choice.key: _other_prior(choice.prior, side) for choice in own}
            if any(others.values()):
                priors = {
                    without_power(choice.key) if others[choice.key] else choice.key: others[choice.key] or choice.prior
                    for choice in own
                }
                found.append(dropped | {"priors": {name: None} | priors})
        return found

    def _trial(self, alternative: Alternative, *reasons: str) -> Trial:
        changes = self._without_unused_priors(alternative.changes)
        return Trial(self._flags(changes), alternative.assumption, changes, reasons)

    def _without_unused_priors(self, changes: Remedy) -> Remedy:
        """Drop the user's priors for any parameter that the changed model lacks, as Fox's curve does `shape`."""
        result = self.result
        if not result.given or changes.keys() == {"priors"}:
            return changes
        with suppress(InputError):  # if it is refused, its job will say why
            options = {name: value for name, value in changes.items() if name in result.options}
            settled, priors = self.record.settle_options(result.options | options)[0], priors_under(result, changes)
            names = self.record.parameter_names(result.data, settled, priors, changes.get("method", result.method))
            if unused := {choice.name: None for choice in read_choices(priors) if choice.name not in names}:
                return {**changes, "priors": {**changes.get("priors", {}), **unused}}
        return changes

    def _flags(self, changes: Remedy) -> str:
        """What differs from the fit, in the words of the command line. It is empty if nothing does."""
        result = self.result
        in_force = result.options | {"method": result.method}
        options = {name: value for name, value in changes.items() if name != "priors" and value != in_force.get(name)}
        dropped = [as_flags({name: ""})[0] for name, value in options.items() if not value and in_force.get(name)]
        words = as_flags({name: value for name, value in options.items() if value})
        priors = {choice.key: choice.prior for choice in read_choices(priors_under(result, changes))}
        for key, prior in priors.items():
            words += ["--prior", f"{key}={prior}".replace(", ", ",")] * (prior != result.given.get(key))
        dropped += [f"--prior {key}" for key in result.given if key not in priors]
        without = f"(without {' or '.join(dropped)})" if dropped else ""
        return " ".join(filter(None, [shell_command(words), without]))

    def _joined(self, first: Remedy, second: Remedy) -> dict[str, Any] | None:
        """Two sets of changes as one, with the terms of both for a rate that each changes. None if they conflict."""
        joined, meanings = {**first, **second}, {each.name: dict(each.meanings) for each in self.record.options}
        for name in first.keys() & second.keys():
            one, other = first[name], second[name]
            formulas = [str(meanings[name].get(each, each)) for each in (one, other)] if meanings.get(name) else []
            if name == "priors" and all(one[key] == other[key] for key in one.keys() & other.keys()):
                joined[name] = {**one, **other}
            elif formulas and all(map(is_formula, formulas)):
                joined[name] = joined_formulas(*formulas)
            elif one != other:
                return None
        methods = {each.get("method", self.result.method) for each in (first, second) if each}
        return joined if len(methods) == 1 else None


def _other_prior(given: Prior, side: int) -> Prior | None:
    """A prior as the `prior` check moves it to one side. None if it is fixed, or cannot be moved."""
    if is_vague_count(given):
        return other_count_prior(given)
    return moved(given, side) if given.is_continuous else None


def _with_the_fits_defaults(record: Model, result: Result) -> Model:
    """The record with the edition of default priors under which a stored fit was made."""
    if not result.stats or record.defaults == 1:
        return record

    def agreement(edition: Model) -> int:
        with suppress(InputError):
            in_force = edition.binding(result.data, result.options, result.given, padded=True).in_force
            return sum(str(prior) == str(in_force.get(key)) for key, prior in result.priors.items())
        return 0

    return max((replace(record, defaults=number) for number in range(record.defaults, 0, -1)), key=agreement)
