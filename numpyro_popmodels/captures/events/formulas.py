"""The option that gives a formula to any of a pattern's names, and the remedies that use it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ..._errors import InputError
from ...engine.diagnostics.advice import Advice, dropping, remedy
from ...engine.spec.formulas.regression import TIME
from ...engine.spec.formulas.syntax import joined_formulas, parse
from ...engine.spec.options import Option
from ..common.layout import layout_of
from ..common.remedies import Remedies

CONSTANT = "constant"
_NAMED = re.compile(r"\s*([A-Za-z]\w*)\s*(?:=\s*(constant)\s*|=?\s*(~.*))", re.DOTALL)
_BETWEEN = re.compile(r",(?=\s*[A-Za-z]\w*\s*(?:=\s*constant|=?\s*~))")


def named_formulas(given: object) -> list[tuple[str, str]]:
    """Pairs of a name and its formula, from a dictionary or from texts such as "phi ~ time". A name may recur."""
    if isinstance(given, Mapping):
        lists = {
            name: [own] if isinstance(own, str) or not isinstance(own, Iterable) else own for name, own in given.items()
        }
        texts = [f"{name}={str(text).strip().removeprefix(str(name))}" for name, own in lists.items() for text in own]
    else:
        listed = given if isinstance(given, list | tuple) else [given]
        texts = [part for text in listed for part in _BETWEEN.split(str(text))]
    if not all(found := [_NAMED.fullmatch(text) for text in texts]):
        raise ValueError("a name and its formula, as in 'phi ~ time', or 'phi=constant'")
    return [(each[1], each[2] or parse(each[3]).text) for each in found if each]


def as_texts(formulas: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    """Names and their formulas, as the option holds them."""
    return tuple(f"{name}={CONSTANT}" if text == CONSTANT else f"{name} {text}" for name, text in formulas)


def _read(given: object) -> tuple[str, ...]:
    pairs = named_formulas(given)
    names = [name for name, _ in pairs]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name} has two formulas. Keep one; to compare several, use the command formulas.")
    return as_texts(pairs)


FORMULA = Option(
    "formula",
    "a formula for one of the pattern's names, in place of any in the pattern; NAME=constant drops that",
    _read,
    (),
    metavar="'NAME ~ FORMULA'",
    repeats=True,
    by_name=(named_formulas, as_texts),
)


@dataclass(frozen=True)
class PatternRemedies(Remedies):
    """Changes to the formulas of a pattern's names. "phi" stands for all that decide survival, and "p" for capture."""

    def _changed(self, formulas: Mapping[str, str]) -> Advice:
        options = self.result.options
        changes = {
            "formula": as_texts((dict(named_formulas(options["formula"])) | dict(formulas)).items()),
            **(
                {"separate": kept}
                if (kept := tuple(n for n in options["separate"] if n not in formulas)) != options["separate"]
                else {}
            ),
        }
        if not formulas or not self._is_accepted(options | changes):
            return Advice()
        return dropping(self.result, remedy(**changes), formulas)

    def _with_term(self, names: Sequence[str], variable: str, is_random: bool = False) -> Advice:
        plans, separate = layout_of(self.build, self.result).plans, self.result.options["separate"]
        formulas = {}
        for name in (name for name in names if self.result.is_estimated(name)):
            now = plans[name].formula or parse(f"~ `{self.result.data.group}`" if name in separate else "~ 1")
            if variable not in now.names:
                formulas[name] = joined_formulas(now.text, f"~ (1 | {variable})" if is_random else f"~ {variable}")
        return self._changed(formulas)

    def term(self, rate: str, variable: str, is_random: bool = False, even_if_refused: bool = False) -> Advice:
        layout = layout_of(self.build, self.result)
        return self._with_term({"phi": layout.of_survival, "p": layout.of_capture}[rate], variable, is_random)

    def by_time(self, rate: str) -> Advice:
        return self.term(rate, TIME)

    def constant(self, rate: str) -> Advice:
        return self._changed({rate: CONSTANT})

    def separate(self, rates: Sequence[str]) -> Advice:
        layout = layout_of(self.build, self.result)
        return super().separate([name for name in rates if name in layout.separable])
