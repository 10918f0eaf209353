"""The changes that a failed check advises. None is offered that is in force already, or that the model would refuse."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from ..._errors import InputError
from ..results.result import Result
from ..spec.formulas.syntax import is_formula, joined_formulas, parse
from ..spec.parameters import Request, Setup
from .advice import Advice, dropping, remedy

LayOut = Callable[[Any, Request], Setup]


@dataclass(frozen=True)
class Remedies:
    """Changes to a fit. Each method gives advice, which is empty if it has nothing to offer.

    Attributes:
        lay_out: The model's set-up, which raises `InputError` if it refuses some options.
    """

    result: Result
    lay_out: LayOut

    def change(self, drops: Iterable[str] = (), **options: Any) -> Advice:
        """Give some options, without the user's priors for the parameters that this `drops`."""
        result = self.result
        if all(result.options[name] == value for name, value in options.items()):
            return Advice()
        try:
            self.lay_out(result.data, Request(result.options | options, {}, False, method=result.method))
        except InputError:
            return Advice()
        return dropping(result, remedy(**options), drops)

    def holds(self, rate: str, variable: str) -> bool:
        """Whether a rate's formula has a variable."""
        option = self.result.options[rate]
        return is_formula(option) and variable in parse(option).names

    def term(self, rate: str, variable: str, spelling: str = "{}") -> Advice:
        """Add a variable to a rate, keeping what the rate depends on now. The `spelling` may be "(1 | {})"."""
        if self.holds(rate, variable):
            return Advice()
        now = self.result.options[rate]
        formula = joined_formulas(now if is_formula(now) else "~ 1", "~ " + spelling.format(variable))
        return self.change([rate], **{rate: formula})
