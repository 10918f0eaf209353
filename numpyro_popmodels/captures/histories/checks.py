"""The checks of an open population with plain capture histories."""

from functools import partial

import numpy as np

from ..._errors import how_many, listing
from ...engine.diagnostics.advice import Advice, advised, remedy
from ...engine.diagnostics.checks import Checks
from ...engine.diagnostics.evidence import Check, Name, extrapolation_check, p_words
from ...engine.lazy import special
from ...engine.results.result import Result
from ...engine.spec.formulas.regression import TIME
from ...engine.spec.settings import inflation_of
from ..common.checks import (
    FEW_RECAPTURES,
    bounds_check,
    m_array_fit,
    prior_advice,
    recent_capture_check,
    too_few,
    transients_check,
)
from ..common.evidence import Evidence
from ..common.goodness.contingency import components
from ..common.goodness.dispersion import dispersion_check
from ..common.goodness.independence import Component
from ..common.layout import Builder, layout_of
from ..common.rates import formula_of
from ..common.remedies import Remedies, prior_option
from .encounters import encounters_of
from .layout import HistoryLayout, Rules, layout_of_animals
from .m_array import m_array_check

_M_ARRAY_LEVEL = 0.02  # the data are used twice, to fit and to test, so the real rate is lower


def capture_checks(build: Builder[HistoryLayout], *, given_first: bool = False) -> Checks:
    """The checks of an open population whose data `build` lays out. Given first captures, there is no N."""

    def of_histories(result: Result) -> list[Check]:
        layout = layout_of(build, result)
        remedies = Remedies(result, build, takes_traits="animal" not in layout.rules.refused)
        encounters = encounters_of(layout)
        found = components(encounters) if encounters else {}
        return [
            *_m_array(layout, remedies),
            *dispersion_check(encounters, found, remedies, ("phi", "p")),
            *_transients(found.get("3.SR"), layout, remedies),
            *_trap_response(found.get("2.CT"), layout, remedies),
            *few_recaptures(result),
            *_confounding(result, layout),
        ]

    if given_first:
        return Checks((of_histories, bounds_check), lambda _: ["phi"], advice=prior_advice)
    return Checks((of_histories, unbounded_total, bounds_check), lambda _: ["N", "N_total"], advice=prior_advice)


def _in_model_of_animals(result: Result, given_first: bool) -> Remedies:
    """The changes that cormack-jolly-seber would take, or if not `given_first`, jolly-seber."""
    return Remedies(result, partial(layout_of_animals, Rules(("phi", "p"), {}, given_first)))


def _m_array(layout: HistoryLayout, remedies: Remedies) -> list[Check]:
    result, check = remedies.result, m_array_check(remedies.result, layout)

    def advise() -> Advice:
        of_capture = remedies.by_time("p")
        if of_capture and not layout.rules.given_first:  # a free p on every occasion would leave N unidentifiable
            about_a_mean = remedies.term("p", TIME, is_random=True)
            of_capture = about_a_mean if result.draws else about_a_mean.together_with(" --method nuts", method="nuts")
            if inflation_of(result.options) > 1:  # which NUTS would refuse
                of_capture = Advice()
        trials = [of_capture, remedies.by_time("phi"), remedies.separate(("phi", "p"))]
        by_trait = advised(" If you know a trait in which the animals differ, {}.", remedies.trait(("phi", "p")))
        return advised(" Try {}.", trials, by_trait, between=" ")

    return m_array_fit(Evidence(check["p"], check["tally"], _M_ARRAY_LEVEL), advise)


def _of_component(name: str, test: Component, p_value: float) -> Evidence:
    direction = f"for a consistent direction, z = {test.z:.2f} and {p_words(p_value)}"
    return Evidence(p_value, f"TEST{name}: chi-squared {test.chi_squared:.3f} on {test.freedom} df; {direction}")


def _transients(test: Component | None, layout: HistoryLayout, remedies: Remedies) -> list[Check]:
    def advise() -> Advice:
        if layout.rules.given_first:
            return advised(" For their survival, give {}.", remedies.term("phi", "transient"))
        term = _in_model_of_animals(remedies.result, given_first=True).term("phi", "transient")
        return advised(
            " For their survival, fit cormack-jolly-seber with {}.", term.words
        )  # no remedy changes the model

    effect = "survival is too low" if layout.rules.given_first else "survival is too low and N too high"
    return transients_check(_of_component("3.SR", test, special.ndtr(test.z)), advise, effect) if test else []


def _trap_response(test: Component | None, layout: HistoryLayout, remedies: Remedies) -> list[Check]:
    if test is None:
        return []

    def advise() -> Advice:
        by_trait = advised(" If you know a trait that makes animals easier to catch, {}.", remedies.trait(("p",)))
        if "response" not in layout.rules.refused:
            return advised(" Give {}.", remedies.term("p", "caught_last")) + by_trait
        term = _in_model_of_animals(remedies.result, given_first=False).term("p", "caught_last")
        return advised(" Fit jolly-seber with {}.", term.words) + by_trait

    effect = f"So survival {'is' if layout.rules.given_first else 'and N are'} too {'low' if test.z > 0 else 'high'}."
    return recent_capture_check(_of_component("2.CT", test, 2 * special.ndtr(-abs(test.z))), test.z > 0, effect, advise)


def few_recaptures(result: Result) -> list[Check]:
    """With under ten animals recaptured, the data hardly bound the chance of capture."""
    data, given_first = result.data, "N" not in result.axes
    recaptured = np.bincount(data._membership, data.counts * (data.histories.sum(1) > 1))
    fewest = recaptured.min() if "p" in result.options["separate"] else recaptured.sum()
    if fewest >= FEW_RECAPTURES or not result.is_estimated("p"):
        return []
    opening = (
        f"With only {how_many(round(fewest), 'animal')} "
        f"recaptured{' in one group' if fewest < recaptured.sum() else ''}"
    )
    if given_first:
        lacking = [rate for rate in ("phi", "p") if prior_option(result, rate)]
        what = "phi and p" + advised("; give a prior to {}", lacking, between=" and ").words
    else:
        what = "the mean of N; quote its median and interval" + ", or give p a prior" * bool(prior_option(result, "p"))
    return too_few("few-recaptures", opening, result, f"the prior decides {what}.", "phi" if given_first else "N", "p")


def unbounded_total(result: Result) -> list[Check]:
    """Whether N is far beyond the animals seen."""
    row = "N_total" if result.data.group else "N"
    knowledge = advised(", as would what you know of capture, given as {}", prior_option(result, "p"))
    return [extrapolation_check(result, row, result.data.animals, "More recaptures would bound it" + knowledge + ".")]


def _confounding(result: Result, layout: HistoryLayout) -> list[Check]:
    """What the design cannot separate. The rows at the ends of the study are kept as the fact `confounded`."""
    messages: list[Advice | str] = []
    rates, opens = layout.rules.rates, not layout.rules.given_first
    looked, decides = np.asarray(layout.looked.any(0)), "the prior alone" if result.draws else "nothing"
    first, *_, last = np.repeat(np.flatnonzero(looked) + 1, 2)

    def free(name: str, label: int | np.integer) -> bool:
        if formula := formula_of(result.options, name):  # if it gives every occasion a rate of its own
            everything = [{each for part in term for each in part.names} for term in formula.terms]
            inside = 1 <= label <= len(looked) - (name == "phi") and (name != "p" or looked[label - 1])
            has_time = formula.has_term(TIME) or formula.has_term(f"model.{TIME}")
            return bool(inside and has_time and set(formula.fixed_names) in everything)
        labels = result.labels(name) if name in rates and result.options.get(name) != "constant" else ()
        return label in labels and bool(result.sampled[name][..., labels.index(label)].any())

    if looked.sum() < 3 and all(result.is_estimated(name) for name in rates):
        closed = " If the population is closed, fit closed-population --p time." if opens else ""
        messages.append(
            "With fewer than three occasions searched, the data cannot tell survival from capture: the prior decides "
            f"{'phi, p and N' if opens else 'phi and p'}. Add an occasion, or give phi or p a value or a prior.{closed}"
        )
    names = []
    if opens and free("p", first) and free("entry", first):
        names += [f"p[{first}]", f"entry[{first}]", f"entry[{first + 1}]", f"alive[{first}]", "N"]
    if free("p", last) and free("phi", last - 1):
        names += [f"p[{last}]", f"phi[{last - 1}]", *([f"entry[{last}]", f"alive[{last}]", "N"] if opens else [])]
    if names:
        which = "the first and last are confounded with entry and" if opens else "the last is confounded with"
        can_vary = bool(result.draws) and "p" not in result.options["separate"]  # a formula would be refused
        messages.append(
            f"With p by occasion, {which} survival: the data fix only "
            f"products, and {decides} separates {listing(dict.fromkeys(names))}. Fix those p, or use "
            + remedy(p="constant")
            + (", or let p vary about a mean with " + remedy(p="~ (1 | time)") if can_vary else "")
            + "."
        )
    gaps = [t for t in np.flatnonzero(~looked) + 1 if free("phi", t) or free("phi", t - 1) or free("entry", t)]
    if opens and (ends := [t for t in gaps if not first < t < last]):
        messages.append(
            f"Nobody looked on occasion {listing(ends)}, at an end of the study, so {decides} says how many "
            "animals were there only then, and N rests on it. Leave such occasions out."
        )
    if gaps := [t for t in gaps if first < t < last or not opens]:
        messages.append(
            f"Nobody looked on occasion {listing(gaps)}, so {decides} divides survival"
            f"{' and entry' if opens else ''} between the intervals on either side."
        )
    decided_by: Name = "prior" if result.draws else "assumption"
    return [
        Check(decided_by, "confounded", False, message, {"confounded": list(dict.fromkeys(names))})
        for message in messages
    ]
