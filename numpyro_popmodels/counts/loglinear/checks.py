"""The checks of a log-linear fit: whether its errors are wide enough, and what it had to assume of gaps and zeros."""

import numpy as np

from ..._errors import listing
from ...engine.diagnostics.advice import Advice, advised, remedy
from ...engine.diagnostics.evidence import LEVEL, Check, p_words
from ...engine.lazy import special
from ...engine.results.result import Result
from ...engine.spec.settings import inflation_of
from ..common.layout import slope_weights
from ..common.site_totals import imputed_share, total_check
from .layout import Scheme, scheme_of

_LEAST_SITES, _LEAST_EXCESS, _LEAST_RHO = 10, 1.5, 0.1
_MOST_IMPUTED = 0.9


def _trend_influences(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """What each site's residuals add to the error of the model's trend, and the variance that it expects of that."""
    found, weights = scheme.solution, slope_weights(scheme.is_counted) / scheme.total
    by_level, by_effect = (each @ weights for each in scheme.slopes(scheme.expected))
    change = scheme.coverage.design @ scheme.effect_covariance @ by_effect
    of_levels = by_level / found.site_information - found.shares @ change
    influence = found.by_effect @ change + found.by_level * of_levels[found.tally.site]
    return found.by_site(influence * found.whitened(found.residuals)), found.by_site(influence**2)


def _scatter_of_trends(result: Result) -> list[Check]:
    """The trend's variance from the scatter between sites, which assumes only that they are independent."""
    scheme = scheme_of(result)
    if len(scheme.weights) < _LEAST_SITES or scheme.dispersion.is_about_line:
        return []
    seen, variances = _trend_influences(scheme)
    excess = seen @ seen / (variances.sum() * scheme.dispersion.value)
    ratio, freedom = excess / inflation_of(result.options), variances.sum() ** 2 / (variances @ variances)
    if (p_value := special.chdtrc(freedom, freedom * ratio)) >= LEVEL or ratio < _LEAST_EXCESS:
        return [Check("fit", "site-trends", True, "The sites' own trends scatter no more than the model allows.")]
    message = (
        f"The sites' own trends scatter more than the model allows ({p_words(p_value)}). The answer stands as the "
        f"trend of these sites. If they stand for a wider region, its interval should be {np.sqrt(ratio):.1f} times as "
        "wide."
    )
    is_serial = scheme.pairs > 0 and scheme.solution.lag_correlation(scheme.coverage.freedom) > _LEAST_RHO
    remedies = [remedy(serial_correlation=True)] * (is_serial and not result.options["serial_correlation"])
    remedies.append(remedy(**({"method": "mle"} if result.draws else {}), c_hat=float(np.ceil(10 * excess) / 10)))
    return [Check("fit", "site-trends", False, message + advised(" Try {}.", remedies))]


def _overdispersion(result: Result) -> list[Check]:
    """If the dispersion was fixed, whether the counts scatter more."""
    scheme = scheme_of(result)
    if not (known := scheme.known_dispersion) or (freedom := scheme.coverage.freedom) < 1:
        return []
    squares = (scheme.solution.residuals[~scheme.coverage.is_lost] ** 2).sum()
    if special.chdtrc(freedom, squares / known / inflation_of(result.options)) >= LEVEL:
        return [Check("fit", "overdispersion", True, "The counts do not look overdispersed.")]
    advice = Advice("Let it be estimated.", ({"observation": None, "priors": {"dispersion": None}},))
    message = (
        f"The counts are overdispersed: their dispersion is {squares / freedom:.3g}, not {known:g}, so the "
        "intervals are too narrow. "
    )
    return [Check("fit", "overdispersion", False, message + advice)]


def _replication(result: Result) -> list[Check]:
    if not scheme_of(result).dispersion.is_about_line:
        return []
    message = (
        "Too few sites were counted in the same years to tell error from change. The dispersion was taken from the "
        "scatter about a straight line, which includes real change, so the intervals are rough and likely too wide."
    )
    return [Check("assumption", "unreplicated", False, message)]


def _empty_years(result: Result) -> list[Check]:
    coverage = scheme_of(result).coverage
    if not coverage.is_lost.any():
        return [Check("plausibility", "empty-years", True, "Animals were seen in every year with a count.")]
    times = listing(result.data._times[np.unique(coverage.year[coverage.is_lost])], 5)
    message = (
        f"In {times} the sites that link the years had only zeros, and an index of zero has no logarithm. A few "
        "animals were put in their place, so the trend and the index rest on that, and a disappearance is "
        "understated. Quote the counts too, or give the command trend the years with animals, as --first and --last."
    )
    return [Check("plausibility", "empty-years", False, message)]


def _imputation(result: Result) -> list[Check]:
    scheme, shares = scheme_of(result), imputed_share(result)
    if not (years := np.flatnonzero(scheme.is_counted & (shares > _MOST_IMPUTED))).size:
        return [Check("assumption", "uncounted-sites", True, "In every year, a fair part of the total was counted.")]
    message = (
        f"In {listing(result.data._times[years], 4)}, over {_MOST_IMPUTED:.0%} of the total is at sites that were not "
        "counted. The total takes them to have changed as those few did. If that is doubtful, keep only the years that "
        "are better covered."
    )
    return [Check("assumption", "uncounted-sites", False, message)]


TESTS = (_scatter_of_trends, _overdispersion, _replication, _empty_years, _imputation, total_check)
