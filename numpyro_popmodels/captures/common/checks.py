"""The checks that several capture models make. Each model finds the evidence in its own way, and the words are here."""

from collections.abc import Sequence

from ..._errors import listing
from ...engine.diagnostics.advice import Advice, advised, by_nuts
from ...engine.diagnostics.evidence import Check, Name
from ...engine.results.result import Result
from ...engine.spec.formulas.regression import TIME
from ...engine.spec.formulas.syntax import is_formula, parse
from .evidence import Advise, Evidence, judged
from .remedies import Remedies, given_priors, holds

FEW_RECAPTURES = 10
ADVICE = {
    "N": "Too few animals were caught again to bound N: quote its lower limit, or give --prior N=DISTRIBUTION.",
    "phi": "Give what you know of survival as --prior phi=Beta(A,B).",
    "p": "Give what you know of capture as --prior p=Beta(A,B).",
    "scaled_phi": "Give what you know of survival as --prior 'beta_phi[TERM]=Normal(MEAN,SD)'.",
    "scaled_p": "Give what you know of capture as --prior 'beta_p[TERM]=Normal(MEAN,SD)'.",
    "sigma_p": "No data show how many animals are next to uncatchable: quote the lower limit of N.",
    "mixture_share": "The data hardly tell the two classes apart: set this fit beside one without mixture.",
}


def prior_advice(result: Result) -> dict[str, str]:
    """What to do when the answer rests on a prior. A rate that varies can also be made simpler."""
    advice = dict(ADVICE)
    for rate in ("phi", "p"):
        if not is_formula(option := result.options.get(rate, "constant")):
            advice[rate] += "" if option == "constant" else f" Or pool its values, with --{rate} constant."
        elif parse(option).fixed_names:
            advice[f"scaled_{rate}"] += f" Or drop a term of {rate}'s formula."
    for name in ("N", "phi", "p"):
        if given_priors(result, name):
            advice[name] = f"The data add little to your prior for {name}: say so, and report that range."
    return advice


def m_array_fit(evidence: Evidence, advise: Advise) -> list[Check]:
    """Whether the animals released on each occasion are next met when the model expects."""
    fails = "The model fits the m-array poorly ({}), so its intervals are too narrow and its estimates may be biased."
    return judged("fit", "m-array", evidence, "The model fits the m-array", fails, advise)


def transients_check(evidence: Evidence | None, advise: Advise, effect: str = "survival is too low") -> list[Check]:
    """Whether the newly marked are met again as often as the others."""
    fails = (
        "Newly marked animals are caught again less often than those marked before ({}). Some are transients, or are "
        f"young or harmed by marking, so {effect} for the residents."
    )
    return judged("assumption", "transients", evidence, "There is no sign of transients", fails, advise)


def recent_capture_check(evidence: Evidence | None, is_happy: bool, effect: str, advise: Advise) -> list[Check]:
    """Whether a marked animal's capture on one occasion changes its chance on the next. `effect` is a sentence."""
    cause = "less likely to be caught on the next: they are trap-shy"
    if is_happy:
        cause = "more likely to be caught on the next: they are trap-happy, or some are always easier to catch"
    fails = f"Animals caught on one occasion are {cause} ({{}}). {effect}"
    return judged("assumption", "trap-response", evidence, "There is no sign of a trap response", fails, advise)


def first_capture_check(evidence: Evidence | None, is_shy: bool, abundance: str, advise: Advise) -> list[Check]:
    """Whether an animal's first capture in a closed session changes its later chances, which biases the `abundance`."""
    change, response, bias = ("less", "shy", "high") if is_shy else ("more", "happy", "low")
    fails = (
        f"Marked animals are caught {change} readily than the model allows ({{}}). If they are trap-{response}, "
        f"{abundance} is too {bias}."
    )
    passes = "There is no sign of a trap response beyond the model's"
    return judged("assumption", "trap-response", evidence, passes, fails, advise)


def by_occasion_check(evidence: Evidence | None, remedies: Remedies) -> list[Check]:
    """Whether the captures of a closed population are spread over its occasions as the model expects."""
    passes = "The captures by occasion agree with the model"
    fails = "The captures differ between occasions more than the model allows ({}), which biases N."
    return judged("fit", "by-occasion", evidence, passes, fails, lambda: advised(" Try {}.", remedies.by_time("p")))


def heterogeneity_check(name: Name, evidence: Evidence | None, latent_classes: Advise) -> list[Check]:
    """Whether the animals of a closed population differ in capture. `latent_classes` offers a term that allows it."""
    passes = "There is no sign that animals differ in capture more than the model allows"
    fails = (
        "Some animals are caught more often than the model allows ({}), so others are hard to catch, and N is too low. "
        "Add a covariate that explains it"
    )
    return judged(
        name, "heterogeneity", evidence, passes, fails, lambda: advised(", or try {}.", latent_classes(), ".")
    )


def too_few(code: str, opening: str, result: Result, consequence: Advice | str, *rates: str) -> list[Check]:
    """Fail a fit to very few data, which the `opening` counts.

    Under NUTS the `consequence` is that priors decide: those of these `rates`, or of their formulas' coefficients.
    """
    if result.draws:
        doubts = tuple(prefix + rate for rate in rates for prefix in ("", "scaled_", "beta_"))
        return [Check("prior", code, False, f"{opening}, " + consequence, doubts=doubts)]
    return [
        Check("plausibility", code, False, f"{opening}, the standard errors are not to be trusted. " + by_nuts(result))
    ]


def arbitrary_estimates(rows: list[str]) -> list[Check]:
    """Fail a maximum likelihood fit if the data cannot identify any of these rows, on which its answer rests."""
    message = f"The data cannot identify {listing(rows)} here, so its estimate is arbitrary. Simplify the model."
    return [Check("plausibility", "unidentified", False, message)] if rows else []


def bounds_check(result: Result, steady: Sequence[str] | None = None) -> list[Check]:
    """Whether maximum likelihood could identify N, and whether it put a constant rate at 0 or 1.

    Of rates that vary with time, one is often on a bound by chance; the fit only warns of those. The others are
    the `steady` ones: by default, survival and capture if their options say so.
    """
    if result.draws:
        return []
    checks = arbitrary_estimates([row for row in result.run.get("unidentified", ()) if row.partition("[")[0] == "N"])
    if steady is None:
        steady = [name for name in ("phi", "p") if name in result.axes and not holds(result, name, TIME)]
    if not (rows := [row for row in result.run.get("on_bound", ()) if row.partition("[")[0] in steady]):
        return [*checks, Check("plausibility", "on-bound", True, "No constant rate is estimated at 0 or 1.")]
    message = (
        f"The estimate of {listing(rows)} is on a bound, 0 or 1, so it has no interval and those of the other rates "
        "are too narrow. "
    )
    return [*checks, Check("plausibility", "on-bound", False, message + by_nuts(result))]
