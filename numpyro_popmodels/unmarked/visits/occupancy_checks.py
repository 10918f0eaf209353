"""What an estimate of occupancy rests on."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..._errors import listing, quoted
from ...engine.diagnostics.advice import Advice, advised, by_nuts, remedy
from ...engine.diagnostics.evidence import LEVEL, Check, p_words
from ...engine.diagnostics.remedies import Remedies
from ...engine.results.nearby import Nearby
from ...engine.results.result import Result
from ...engine.results.wording import per_cent, rounded
from ...engine.spec.formulas.regression import Regression
from ...engine.spec.settings import inflation_of
from ..common.evidence import judged, p_above
from .checks import replicates_of, sample_of_sites
from .history_fit import histories_test
from .layout import layout_of
from .scoring import Fitted, at_draws
from .variables import DETECTION

_LOW_DETECTION = 0.6  # the chance that all the visits to an occupied site find the species
_MANY_ANIMALS = 30.0  # at a site, which detections alone can hardly tell from more
_VAST_ERROR = 10.0  # of a linear predictor, on the logit scale


def as_abundance(remedies: Remedies) -> Advice:
    """Royle and Nichols's model in place of plain occupancy, with the same covariates."""
    options = remedies.result.options
    if options["abundance"]:
        return Advice()
    moved = {"psi": "constant"} if options["psi"] != "constant" else {}
    return remedies.change(["psi", "beta_psi", "scaled_psi", "sigma_psi"], abundance=options["psi"], **moved)


def _unlike_sites(remedies: Remedies) -> Iterator[Advice | str]:
    yield as_abundance(remedies)
    yield remedies.term(DETECTION, "site", "(1 | {})")
    yield "a covariate in --p"


def histories_check(remedies: Remedies) -> list[Check]:
    """MacKenzie and Bailey's test, with the variance inflation that it estimates."""
    result = remedies.result
    if (test := histories_test(result)) is None:
        return []
    p_value = test.p_value(inflation_of(result.options))
    facts = {"chi_squared": test.chi_squared, "c_hat": test.c_hat, "c_hat_p_value": test.p_value()}
    found = f"MacKenzie and Bailey's test: ĉ = {test.c_hat:.2f}, {p_words(p_value)}"
    if p_value >= LEVEL:
        return [Check("fit", "detection-histories", True, f"The model fits the detection histories ({found}).", facts)]
    widened = remedy(c_hat=round(test.c_hat, 2)) if not result.draws and test.c_hat > 1.01 else ""
    words = f"The model fits the detection histories poorly ({found}), so its intervals are too narrow."
    return [
        Check(
            "fit",
            "detection-histories",
            False,
            words + advised(" Give {}.", [*_unlike_sites(remedies), widened]),
            facts,
        )
    ]


def heterogeneity_check(remedies: Remedies) -> list[Check]:
    """Whether the detections bunch at some sites more than the model allows."""
    counts, made, levels = replicates_of(remedies.result)
    found = counts @ np.ones(counts.shape[-1])
    pairs = (found * (found - 1) / np.maximum(made.sum(-1) - 1, 1)).sum((1, 2))
    fails = (
        "The species is easier to detect at some sites than at others ({}), as where it is more abundant. The hardest "
        "sites then pass for empty, so occupancy is too low."
    )
    passes = "There is no sign that the sites differ in detection"
    return judged("assumption", "site-heterogeneity", p_above(pairs, levels), passes, fails, _unlike_sites(remedies))


def low_detection_check(result: Result) -> list[Check]:
    """Fail an occupancy that may be 1, when the visits are too few to show that any site is empty."""
    layout = layout_of(result)
    nearby, sites = Nearby.of(result, 200), sample_of_sites(layout)
    surveyed = layout.made[sites].any(2)

    def means(fitted: Fitted) -> np.ndarray:
        found = 1 - (1 - fitted.p * fitted.made).prod(-1)
        state = fitted.abundance.rate if fitted.has_animals else fitted.expected_states()
        return np.stack([np.broadcast_to(each, found.shape)[:, surveyed].mean(1) for each in (state, found)], 1)

    state, found = at_draws(means, layout, nearby.values, sites).T
    centre, error, chance = nearby.centre(state), np.nan_to_num(nearby.error(state), nan=np.inf), nearby.centre(found)
    more = "Make more visits, or give p from another study with --prior."
    if "abundance" in layout.links:
        if centre + 2 * error < _MANY_ANIMALS:
            return [Check("plausibility", "low-detection", True, "The detections bound the abundance.")]
        words = (
            f"The detections set no upper bound to abundance: many animals, each with a p near 0, fit as well as few. "
            f"Rely on neither. Leave out --abundance. {more}"
        )
        return [Check("plausibility", "low-detection", False, words)]
    found_words = f"the visits to an occupied site have a {per_cent(chance)} chance of finding the species"
    if chance >= _LOW_DETECTION or centre < 0.6 or centre + 2 * error < 0.98:
        return [Check("plausibility", "low-detection", True, f"Together, {found_words}.")]
    words = (
        f"psi is at or near its bound of 1 (on average {rounded(float(centre), 2)}), and p is low: together, "
        f"{found_words}. The data cannot tell a species that is everywhere and seldom detected from a rarer one, so "
        f"only the lower limit of occupancy means anything. {more}"
    )
    return [Check("plausibility", "low-detection", False, words, doubts=("psi",) * ("psi" in result.priors))]


def _separating(regression: Regression, is_found: np.ndarray) -> Iterable[str]:
    """The variables, or their levels, that by themselves part the sites with a detection from those without."""
    for name in regression.formula.fixed_names:
        variable = regression.variables[name]
        values = np.broadcast_to(variable.values[:, 0, 0], is_found.shape)
        if variable.levels is None and name not in regression.formula.factors:
            sides = {name: values}
        else:
            factor = variable.as_factor()
            places = np.broadcast_to(factor.values[:, 0, 0], is_found.shape)
            sides = {
                f"{name} {quoted((factor.levels or ())[int(place)])}": 1.0 * (places == place)
                for place in np.unique(places)
            }
        for words, own in sides.items():
            if np.ptp(own) and (
                own[is_found].min() >= own[~is_found].max() or own[is_found].max() <= own[~is_found].min()
            ):
                yield words


def separation_check(result: Result) -> list[Check]:
    """Fail a formula whose coefficients the data push toward infinity."""
    layout = layout_of(result)
    regressions = {
        name: each
        for name, each in layout.regressions.items()
        if each.link.kind == "logit" and each.formula.fixed_names
    }
    if not regressions:
        return []
    causes, surveyed = [], layout.made[:, 0].any(1)
    is_found = layout.least[:, 0] > 0
    can_part = "psi" in regressions and surveyed.all() and 0 < is_found.sum() < len(is_found)
    if can_part and (parting := list(_separating(regressions["psi"], is_found))):
        causes.append(
            f"{listing(parting, 4)} parts the sites where the species was found from the rest, on one side at least"
        )
    for name in () if result.draws or causes else regressions:
        errors = result.estimates[f"beta_{name}"][1] / np.abs(np.diag(regressions[name].design.unscale))
        rates = Fitted(layout, lambda each: result.some(each, 1), slice(None)).rate(name)
        if not (errors < _VAST_ERROR).all() and np.minimum(rates, 1 - rates).min() < 1e-4:
            causes.append(f"{name} is fitted as exactly 0 or 1 for some values of its covariates")
    if not causes:
        return [Check("plausibility", "separation", True, "No covariate separates the data.")]
    words = f"There is separation: {'; '.join(causes)}. "
    if result.draws:
        words += (
            "The size of that effect comes from its prior. Report only its direction, or merge levels or drop the term."
        )
        return [
            Check("plausibility", "separation", False, words, doubts=("scaled_psi",) * ("scaled_psi" in result.priors))
        ]
    advice = by_nuts(result, "Fit by NUTS, whose priors keep it finite; or merge levels, or drop the term.")
    return [Check("plausibility", "separation", False, words + "A coefficient then has no finite estimate. " + advice)]
