"""MacKenzie and Bailey's (2004) test: whether each detection history occurs as often as the model expects.

Sites with the same visits missing form a cohort. Histories that are expected less than twice are pooled, so the
statistic is set against a chi-squared distribution and needs no bootstrap. Over six visits, runs of them are merged.
Each season is tested given the earlier ones, and the seasons are summed.
"""

from typing import NamedTuple

import numpy as np

from ...distributions.algorithms.occupancy import Evidence, royle_nichols
from ...engine.lazy import special
from ...engine.results.nearby import Nearby
from ...engine.results.result import Result
from ...engine.spec.settings import inflation_of
from .checks import sample_of_sites
from .layout import layout_of
from .scoring import Fitted, at_draws

_MOST_VISITS, _LEAST_EXPECTED = 6, 2.0
_DRAWS = 200
_MOST_TERMS = 100_000  # histories × visits, over the sites that are tested


class HistoriesTest(NamedTuple):
    """The statistic, and what it would be on average if the model were true."""

    chi_squared: float
    degrees: float

    @property
    def c_hat(self) -> float:
        return self.chi_squared / self.degrees

    def p_value(self, allowed: float = 1.0) -> float:
        """The chance of so large a statistic, if the variance is inflated by the factor `allowed`."""
        return float(
            special.chdtrc(
                max(round(self.degrees), 1), self.chi_squared / allowed * max(round(self.degrees), 1) / self.degrees
            )
        )


def histories_test(result: Result) -> HistoriesTest | None:
    """The test of a fit, or None if its parameters leave nothing to test."""
    layout = layout_of(result)
    runs = np.array_split(np.arange(layout.made.shape[2]), min(layout.made.shape[2], _MOST_VISITS))
    bits = 2 ** np.arange(len(runs))
    histories = 1.0 * (np.arange(2 ** len(runs))[:, None] & bits > 0)
    sites = sample_of_sites(layout, _MOST_TERMS * layout.made.shape[2] // histories.size)
    made, detected = (
        np.stack([each[sites][..., run].any(-1) for run in runs], -1) for each in (layout.made, layout.counts)
    )
    keys, cohort = np.unique(np.arange(layout.seasons) * len(histories) + made @ bits, return_inverse=True)
    members = 1.0 * (cohort.reshape(-1, 1) == np.arange(len(keys)))  # (site-seasons, cohorts)
    is_possible = np.all(histories <= made[..., None, :], -1) & (made @ bits > 0)[..., None]

    def chances(fitted: Fitted) -> np.ndarray:
        """The probability of each history, (draws, site-seasons, histories)."""
        missed = 1 - fitted.p * (fitted.made if len(runs) < fitted.made.shape[2] else np.ones(len(runs)))
        p = 1 - np.stack([missed[..., run].prod(-1) for run in runs], -1)[..., None, :]
        if fitted.has_animals:
            found = np.exp(royle_nichols(fitted.abundance.rate[..., None], p, made[..., None, :], histories))
        else:
            evidence = Evidence.of(histories, p, made[..., None, :])
            found = np.asarray(evidence.weighed(fitted.filtered.predicted[..., None])[0])
        return (found * is_possible).reshape(len(found), -1, len(histories))

    nearby = Nearby.of(result, _DRAWS // (8 if "abundance" in layout.links else 1))
    expected = at_draws(lambda fitted: members.T @ chances(fitted), layout, nearby.values, sites)
    typical = chances(Fitted(layout, lambda name: nearby.centre(nearby.values(name))[None], sites))[0]
    observed = members.T @ (((detected @ bits)[..., None] == np.arange(len(histories))) & is_possible).reshape(
        typical.shape
    )
    is_kept = nearby.centre(expected) >= _LEAST_EXPECTED
    if is_kept.any() and 0 < nearby.centre(expected)[~is_kept].sum() < _LEAST_EXPECTED:  # the next rarest joins them
        is_kept.flat[np.where(is_kept, nearby.centre(expected), np.inf).argmin()] = False
    rare = (typical * ~is_kept[cohort.ravel()]).sum(1)
    variances = np.append((members.T @ (typical * (1 - typical)))[is_kept], rare @ (1 - rare))
    expected = np.column_stack([expected[:, is_kept], expected[:, ~is_kept].sum(1)])
    observed, centre = np.append(observed[is_kept], observed[~is_kept].sum()), nearby.centre(expected)
    tested = centre >= _LEAST_EXPECTED
    # Each estimated parameter takes from the statistic as much as it leaves the expected numbers in doubt.
    spare = variances - nearby.variance(expected) / inflation_of(result.options)
    degrees = float((spare / centre)[tested].sum())
    return HistoriesTest(float(((observed - centre) ** 2 / centre)[tested].sum()), degrees) if degrees > 0.5 else None
