"""The options that a failed check advises. None is offered that is in force already, or that the model would refuse."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError
from ...engine.diagnostics.advice import Advice, advised, remedy
from ...engine.results.result import Result
from ...engine.spec.choices import without_power
from ...engine.spec.formulas.regression import ANIMAL, TIME
from ...engine.spec.formulas.syntax import is_formula, parse
from ...engine.spec.parameters import Request
from ...engine.spec.priors import FIXED
from .layout import Builder, layout_of


def holds(result: Result, rate: str, variable: str) -> bool:
    """Whether a rate depends on one of the built-in variables, by its formula or by a word such as `time`."""
    option = result.options[rate]
    return not {variable, f"model.{variable}"}.isdisjoint(parse(option).names if is_formula(option) else [option])


def given_priors(result: Result, name: str) -> list[str]:
    """The keys of the user's priors and fixed values for a parameter."""
    return [key for key in result.given if without_power(key).partition("[")[0] == name]


def can_be_maximised(result: Result) -> bool:
    """Whether the same model could be fitted by maximum likelihood, which takes no priors and few random effects."""
    formulas = {
        rate: parse(option)
        for rate, option in result.options.items()
        if is_formula(option) and f"beta_{rate}" in result.axes
    }
    has_random_effects = any(
        set(formula.random) - {ANIMAL} or (rate == "rate" and formula.has_term("spatial"))
        for rate, formula in formulas.items()
    )
    return not has_random_effects and all(prior.family == FIXED for prior in result.given.values())


def prior_option(result: Result, rate: str) -> str:
    """How to say what is known of a chance, or "" if the user has said so already."""
    if given_priors(result, rate) or given_priors(result, f"beta_{rate}"):
        return ""
    prior = f"'beta_{rate}[TERM]=Normal(MEAN,SD)'" if is_formula(result.options[rate]) else f"{rate}=Beta(A,B)"
    return f"--prior {prior}{'' if result.draws else ' in a fit by NUTS'}"


@dataclass(frozen=True)
class Remedies:
    """Changes to a fit's rates. Each method gives advice, which is empty if it has nothing to offer.

    Attributes:
        build: Lays the model out, and raises `InputError` if it refuses some options.
        takes_traits: Whether the model's formulas can hold covariates of animals.
    """

    result: Result
    build: Builder[Any]
    takes_traits: bool = True

    def _as_formula(self, rate: str) -> str:
        """A rate's option, or the formula that it stands for if it is a word other than `constant` or `time`."""
        word, plan = self.result.options[rate], layout_of(self.build, self.result).plans.get(rate)
        by_state = {"state": "~ state", TIME: "~ state * time"} if plan and len(plan.states) > 1 else {}
        return str(({"session": "~ session"} | by_state).get(word, word))

    def term(self, rate: str, variable: str, is_random: bool = False, even_if_refused: bool = False) -> Advice:
        """Add a built-in variable to a rate, or its random effect, keeping what the rate depends on now."""
        if holds(self.result, rate, variable):
            return Advice()
        options, group = self.result.options, self.result.data.group
        now = self._as_formula(rate)
        terms, replaced = [now[2:]] if is_formula(now) else [TIME] * (now == TIME), list[str]()
        changes: dict[str, Any] = {}
        if rate in options["separate"]:
            terms = [" * ".join([group if re.fullmatch(r"[^\W\d][\w.]*", group) else f"`{group}`", *terms])]
            replaced.append(f"--separate {rate}")
            changes["separate"] = tuple(name for name in options["separate"] if name != rate)
        further = dict(changes)
        if given := given_priors(self.result, rate):  # a rate that follows a formula has priors on its coefficients
            replaced.append(f"--prior {given[0]}")
            further["priors"] = {rate: None}
        # The second spelling is needed if the data have a column of the same name.
        formulas = [
            f"~ {' + '.join([*terms, f'(1 | {spelling})' if is_random else spelling])}"
            for spelling in (variable, f"model.{variable}")
        ]
        accepted = (formula for formula in formulas if self._is_accepted({**options, **changes, rate: formula}))
        if (formula := next(accepted, formulas[0] if even_if_refused else None)) is None:
            return Advice()
        in_place = advised(" in place of {}", replaced, between=" and ")
        return remedy(**{rate: formula}).together_with(in_place.words, **further)

    def by_time(self, rate: str) -> Advice:
        """Let a rate differ between occasions."""
        if is_formula(self.result.options[rate]):
            return self.term(rate, TIME)
        is_settled = holds(self.result, rate, TIME) or not self.result.is_estimated(rate)
        return Advice() if is_settled else remedy(**{rate: TIME})

    def constant(self, rate: str) -> Advice:
        """Give a rate one value."""
        return remedy(**{rate: "constant"})

    def separate(self, rates: Sequence[str]) -> Advice:
        """Let the groups differ in those of some rates that they share, and that follow no formula."""
        options = self.result.options
        shared = [rate for rate in rates if rate not in options["separate"] and not is_formula(options.get(rate))]
        return remedy(separate=(*options["separate"], *shared)) if shared and self.result.data.group else Advice()

    def trait(self, rates: Sequence[str]) -> str:
        """Let some rates depend on a trait of the animals that the fit does not use. The words follow a verb."""
        has_formula = any(is_formula(self.result.options[rate]) for rate in rates)
        in_formula = f"put it in the formula for {' or '.join(rates)}"
        if self.result.data.group:
            return in_formula if self.takes_traits else ""
        if has_formula:
            return in_formula if self.takes_traits else f"give it as --group COLUMN, and {in_formula}"
        return f"give it as --group COLUMN --separate {','.join(rates)}"

    def _is_accepted(self, options: Mapping[str, Any]) -> bool:
        try:
            layout = self.build(self.result.data, Request(options, {}, False, method=self.result.method))
            return layout.regressions is not None
        except InputError:
            return False
