"""What an N-mixture's total rests on."""

import numpy as np

from ...engine.diagnostics.advice import Advice, advised
from ...engine.diagnostics.evidence import Check
from ...engine.diagnostics.remedies import Remedies
from ...engine.results.wording import rounded
from ..common.evidence import count_checks, judged, other_distributions, p_above
from .checks import replicates_of
from .layout import layout_of
from .variables import DETECTION

_MANY_TIMES, _SEVERAL_TIMES = 10.0, 6.0  # the total over the animals surely present
_WIDE = 3.0  # the upper limit of an interval over its lower


def between_sites_checks(remedies: Remedies) -> list[Check]:
    """Whether the sites' totals follow the distribution of abundance."""
    counts, made, _ = replicates_of(remedies.result)
    totals = (counts @ np.ones(counts.shape[-1]))[:, made.any(-1)]
    return count_checks(remedies, totals, totals[1:].mean(0) + 1e-9, "abundance", "site")


def within_sites_check(remedies: Remedies) -> list[Check]:
    """Whether a site's counts are shared among its visits as evenly as binomial counts of one number are."""
    counts, _, levels = replicates_of(remedies.result)
    ones, means = np.ones(counts.shape[-1]), counts[1:].mean(0)
    expected = (counts @ ones)[..., None] * (means / np.maximum(means @ ones, 1e-9)[..., None])
    scatter = ((counts - expected) ** 2 / (expected + 0.5)).sum((1, 2, 3))
    fails = (
        "The counts at a site differ between visits more than the model allows ({}). Animals come and go, are counted "
        "in groups or twice, or detection varies. Any of those makes p too low, and the total too high."
    )

    passes = "The counts at a site differ between visits as the model allows"
    return judged(
        "assumption",
        "visit-scatter",
        p_above(scatter, levels[:, 0]),
        passes,
        fails,
        ["a covariate of the visits in --p"],
    )


def low_detection_check(remedies: Remedies) -> list[Check]:
    """Fail a total that has run far beyond the animals counted, as it does when p goes toward zero."""
    result, layout = remedies.result, layout_of(remedies.result)
    # A season in which a site was not visited is predicted, and is no sign of low detection.
    surely = layout.least.sum() / layout.made.any(2).mean()
    centre, lower, upper = result.ranges("N_total").reshape(3, -1).sum(1) / surely
    is_unbounded = not upper < _WIDE * lower and not upper < _SEVERAL_TIMES
    if DETECTION in result.given or (centre < _MANY_TIMES and not is_unbounded):
        return [
            Check("plausibility", "low-detection", True, f"The total is {centre:.1f} times the animals surely present.")
        ]
    words = (
        f"p goes toward zero, and abundance rises with it: the total is {rounded(centre, 2)} times the animals surely "
        "present. The counts fix only the product of the two, so do not rely on N_total, whatever AIC says; the "
        "effects of covariates may still hold."
    )
    is_wider = result.options["distribution"] == "negative-binomial"
    others = other_distributions(remedies, ["poisson", "zero-inflated"] * is_wider)
    choices: list[Advice | str] = [*others, "p from another study, with --prior"]
    return [Check("plausibility", "low-detection", False, words + advised(" Give {}.", choices))]
