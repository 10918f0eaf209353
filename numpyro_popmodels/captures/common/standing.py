"""The standing alternatives of the capture models, and the words for what their checks' remedies change."""

from collections.abc import Callable, Iterable
from typing import Any

from ...engine.diagnostics.standing import Alternative, Alternatives, each_choice, from_advice
from ...engine.results.result import Result
from ...engine.spec.formulas.regression import ANIMAL, TIME
from .layout import Builder, layout_of
from .remedies import Remedies, holds

Standing = Callable[[Remedies], Iterable[Alternative]]

# By the code of a check, what its remedies change.
ASSUMPTIONS = {
    "m-array": "how the rates vary",
    "by-occasion": "how capture varies between occasions",
    "transients": "whether some animals are transients",
    "trap-response": "whether animals respond to capture",
    "heterogeneity": "how animals differ in capture",
    "closure": "whether one capture makes the next more likely",
    "confounded": "rates that the design cannot separate",
    "no-recruits": "whether growth or recruitment is modelled",
    "on-bound": "how it was estimated",
    "few-recaptures": "how it was estimated",
    "few-recaptures-within": "how it was estimated",
    "memory": "whether animals remember their states",
    "emigration": "whether animals are sometimes away",
    "markov-emigration": "whether absences come in runs",
    "early-deaths": "whether the first interval after marking differs",
}


def with_term(code: str, rate: str, variable: str, is_random: bool = False) -> Standing:
    """The alternative that adds a variable to a rate, to allow for the fault that the check of this code seeks.

    It is listed even if these data do not allow it, so that the user learns that it was not tried, and why.
    """

    def standing(remedies: Remedies) -> list[Alternative]:
        return from_advice(ASSUMPTIONS[code], remedies.term(rate, variable, is_random, even_if_refused=True))

    return standing


def by_time(code: str, rate: str) -> Standing:
    """The alternative that lets a rate differ between occasions, if the fit has that rate."""
    return lambda remedies: (
        from_advice(ASSUMPTIONS[code], remedies.by_time(rate)) if rate in remedies.result.axes else []
    )


def other_survival(remedies: Remedies) -> Iterable[Alternative]:
    """Survival that is constant, or that differs between intervals, whichever the fit does not have.

    An open population's capture is not let vary unless a check asks for it. No data show its value on the first
    occasion, so that would widen the interval of N however many animals were caught.
    """
    if remedies.result.options["phi"] == "time":
        return each_choice(ASSUMPTIONS["m-array"], "phi", ["constant"])
    return by_time("m-array", "phi")(remedies)


def capture_by_time(remedies: Remedies) -> Iterable[Alternative]:
    """Capture that differs between occasions, unless survival does too, which would leave the last of each unknown."""
    return [] if holds(remedies.result, "phi", TIME) else by_time("by-occasion", "p")(remedies)


def unlike_animals(remedies: Remedies) -> Iterable[Alternative]:
    """Capture that differs between animals by a normal effect, unless the fit has latent classes already.

    A mixture would not serve: no data rule out a small class of uncatchable animals, so it would always matter.
    """
    if layout_of(remedies.build, remedies.result).uses("class"):
        return []
    return with_term("heterogeneity", "p", ANIMAL, is_random=True)(remedies)


def capture_alternatives(build: Builder[Any], *own: Standing) -> Alternatives:
    """The alternatives of a model that `build` lays out. Survival with transients is compared as the residents'."""
    return Alternatives(
        lambda result: [each for standing in own for each in standing(Remedies(result, build))],
        ASSUMPTIONS,
        chances=("phi",),
        variables=_variables,
        references={"transient": "0"},
    )


def _variables(result: Result) -> dict[str, str]:
    return {"interval": TIME, "group": result.data.group}
