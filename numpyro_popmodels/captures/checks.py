"""The checks that the capture models share."""

from collections.abc import Callable

import numpy as np

from .._errors import listing
from ..engine.diagnostics.checks import Checks
from ..engine.diagnostics.evidence import LEVEL, Check, Name, extrapolation_check, p_words
from ..engine.lazy import special
from ..engine.results.result import Result
from ..engine.spec.parameters import row_names
from .contingency import Component, components, overall
from .data import Captures
from .scoring import Strata, m_array_check

_FEW_RECAPTURES = 10
_ON_BOUND = 1e-4
_M_ARRAY_LEVEL = 0.02  # the data are used twice, to fit and to test, so the real rate is lower
_ADVICE = {
    "N": "Too few animals were caught again to bound N: quote its lower limit, or give --prior N=DISTRIBUTION.",
    "phi": "Pool the intervals with --phi constant, if they are not, or give what you know as --prior phi=Beta(A,B).",
    "p": "Pool the occasions with --p constant, if they are not, or give what you know as --prior p=Beta(A,B).",
}


def capture_checks(strata_of: Callable[[Captures], Strata], *, given_first: bool = False) -> Checks:
    """The checks of a model with these strata. Given first captures, there is no N."""

    def of_histories(result: Result) -> list[Check]:
        strata = strata_of(result.data)
        found = components(result.data, strata)
        decided_by: Name = "prior" if result.draws else "assumption"
        return [
            *_m_array(result, strata),
            *_dispersion(found),
            *_transients(found["3.SR"], given_first),
            *_trap_response(found["2.CT"], given_first),
            *_recaptures(result, given_first),
            *(Check(decided_by, False, message) for message in _confounding(result, strata, opens=not given_first)),
        ]

    if given_first:
        return Checks((of_histories, _bounds), lambda _: ["phi"], advice=_ADVICE)
    return Checks((of_histories, _extrapolation), lambda _: ["N", "N_total"], advice=_ADVICE)


def _m_array(result: Result, strata: Strata) -> list[Check]:
    check = m_array_check(result, strata)
    if check["p"] >= _M_ARRAY_LEVEL:
        return [Check("fit", True, f"The model fits the m-array: {check['tally']}.")]
    options = result.options
    trials = [f"--{name} time" for name in ("p", "phi") if options[name] == "constant"]
    if result.data.group and not {"phi", "p"} <= set(options["separate"]):
        trials.append("--separate phi,p")
    remedy = f"Try {' '.join(trials)}." if trials else "The animals differ among themselves: divide them with --group."
    message = (
        f"The model fits the m-array poorly ({check['tally']}), so its intervals are too narrow and its estimates may "
        f"be biased. {remedy}"
    )
    return [Check("fit", False, message)]


def _dispersion(found: dict[str, Component]) -> list[Check]:
    chi_squared, freedom = overall(found)
    if not freedom:
        return []
    c_hat, p_value = chi_squared / freedom, special.chdtrc(freedom, chi_squared)
    statistic = f"chi-squared {chi_squared:.1f} on {freedom} df, {p_words(p_value)}"
    message = f"The variance inflation c-hat is {c_hat:.2f} ({statistic})."
    if p_value < LEVEL:
        message += (
            f" Animals differ in their fates, or do not meet them independently, so the intervals should be "
            f"{np.sqrt(c_hat):.1f} times as wide. If you know a trait in which they differ, give it as "
            "--group COLUMN --separate phi,p."
        )
    return [Check("fit", p_value >= LEVEL, message, {"c_hat": c_hat})]


def _statistic(name: str, test: Component, p_value: float) -> str:
    return f"TEST{name}: chi-squared {test.chi_squared:.3f} on {test.freedom} df; z = {test.z:.2f}, {p_words(p_value)}"


def _transients(test: Component, given_first: bool) -> list[Check]:
    if not test.freedom:
        return []
    p_value = special.ndtr(test.z)
    statistic = _statistic("3.SR", test, p_value)
    if p_value >= LEVEL:
        return [Check("assumption", True, f"There is no sign of transients ({statistic}).")]
    effect = "survival is too low" if given_first else "survival is too low and N too high"
    message = (
        f"Newly marked animals are caught again less often than those marked before ({statistic}). Some are "
        f"transients, or are young or harmed by marking, so {effect} "
        "for the residents. For their survival, set each first capture to 0, and fit cormack-jolly-seber to the rest."
    )
    return [Check("assumption", False, message)]


def _trap_response(test: Component, given_first: bool) -> list[Check]:
    if not test.freedom:
        return []
    p_value = 2 * special.ndtr(-abs(test.z))
    statistic = _statistic("2.CT", test, p_value)
    if p_value >= LEVEL:
        return [Check("assumption", True, f"There is no sign of a trap response ({statistic}).")]
    if test.z > 0:
        cause = "more likely to be caught on the next: they are trap-happy, or some are always easier to catch"
        effect = "survival is too low" if given_first else "survival and N are too low"
    else:
        cause = "less likely to be caught on the next: they are trap-shy"
        effect = "survival is too high" if given_first else "survival and N are too high"
    message = (
        f"Animals caught on one occasion are {cause} ({statistic}). So {effect}. If you know which animals are "
        "easier to catch, give that as --group COLUMN --separate p."
    )
    return [Check("assumption", False, message)]


def _recaptures(result: Result, given_first: bool) -> list[Check]:
    data = result.data
    recaptured = np.bincount(data._membership, data.counts * (data.histories.sum(1) > 1))
    fewest = recaptured.min() if "p" in result.options["separate"] else recaptured.sum()
    if fewest >= _FEW_RECAPTURES or not result.sampled["p"].any():
        return []
    opening = f"With only {fewest:.0f} animal(s) recaptured{' in one group' if fewest < recaptured.sum() else ''}"
    if not result.draws:
        return [Check("plausibility", False, f"{opening}, the standard errors are not to be trusted. Fit by NUTS.")]
    what = (
        "phi and p; give them priors"
        if given_first
        else "the mean of N; quote its median and interval, or give p a prior"
    )
    return [Check("prior", False, f"{opening}, the prior decides {what}.")]


def _extrapolation(result: Result) -> list[Check]:
    row = "N_total" if result.data.group else "N"
    remedy = "More recaptures would bound it, as would what you know of capture, given as --prior p=Beta(A,B)."
    return [extrapolation_check(result, row, result.data.animals, remedy)]


def _bounds(result: Result) -> list[Check]:
    """Of rates that vary with time, one is often on a bound by chance; the fit warns of those."""
    if result.draws:
        return []
    rows = [
        row
        for name in ("phi", "p")
        if result.options[name] == "constant"
        for row, value, free in zip(
            row_names(name, result.axes[name]), result.estimates[name][0].ravel(), result.sampled[name].ravel()
        )
        if free and not _ON_BOUND < value < 1 - _ON_BOUND
    ]
    if not rows:
        return [Check("plausibility", True, "No constant rate is estimated at 0 or 1.")]
    message = (
        f"The estimate of {listing(rows)} is on a bound, 0 or 1, so it has no interval and those of the other rates "
        "are too narrow. Fit by NUTS."
    )
    return [Check("plausibility", False, message)]


def _confounding(result: Result, strata: Strata, opens: bool) -> list[str]:
    messages, rates = [], ("phi", "p", "entry") if opens else ("phi", "p")
    looked = np.any([searched for _, searched in strata.searches], axis=0)
    first, *_, last = np.repeat(np.flatnonzero(looked) + 1, 2)

    def free(name: str, label: int | np.integer) -> bool:
        labels = result.labels(name) if name in rates and result.options.get(name) != "constant" else ()
        return label in labels and bool(result.sampled[name][..., labels.index(label)].any())

    if looked.sum() < 3 and all(result.sampled[name].any() for name in rates):
        closed = " For a closed population, give --p time --prior phi=1 --prior entry[1]=1." if opens else ""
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
        messages.append(
            f"With p by occasion, the first and last are confounded with entry and survival: the data fix only "
            f"products, and the prior alone separates {listing(dict.fromkeys(names))}. Fix those p, "
            "or use --p constant."
        )
    gaps = [t for t in np.flatnonzero(~looked) + 1 if free("phi", t) or free("phi", t - 1) or free("entry", t)]
    if opens and (ends := [t for t in gaps if not first < t < last]):
        messages.append(
            f"Nobody looked on occasion {listing(ends)}, at an end of the study, so the prior alone says how many "
            "animals were there only then, and N rests on it. Leave such occasions out."
        )
    if gaps := [t for t in gaps if first < t < last or not opens]:
        messages.append(
            f"Nobody looked on occasion {listing(gaps)}, so the prior alone divides survival"
            f"{' and entry' if opens else ''} between the intervals on either side."
        )
    return messages
