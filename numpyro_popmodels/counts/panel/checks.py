"""The checks of a fit of many sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import listing, quoted
from ...distributions.algorithms import kalman
from ...engine.diagnostics.advice import advised, remedy
from ...engine.diagnostics.evidence import LEVEL, Check, outlier_check, outliers, p_words, times_expected
from ...engine.lazy import special
from ...engine.results.result import Result
from ..common.advice import as_separate_paths
from ..common.checks import ceiling_check
from ..common.covariates import GROWTH
from ..common.findings import last_counted
from ..common.site_totals import total_check
from .findings import extrapolated_share, total_logs
from .layout import SMALL_COUNT
from .scoring import Fitted, fitted
from .system import System

_DRAWS = 15
_MOST_EXTRAPOLATED = 0.5


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The log counts against what the others say of them, at a few draws."""

    result: Result
    fit: Fitted

    @cached_property
    def system(self) -> System:
        return self.fit.at(lambda name: self.result.some(name, _DRAWS))

    @cached_property
    def errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each count's error, its standard deviation, and whether it is usable; each (draws, S, T)."""
        (mean, variance), layout = self.fit.given_others(self.system), self.fit.layout
        usable = layout.present & (layout.data.counts > 0) & (layout.present.sum(1, keepdims=True) > 2)
        if layout.structure.observation != "lognormal":
            usable &= (layout.data.counts >= SMALL_COUNT) & (np.median(mean, 0) >= np.log(SMALL_COUNT))
        spreads = np.sqrt(variance + 1 / np.maximum(self.system.precision, 1e-12))
        return np.asarray(layout.sites.value) - mean, spreads, usable

    def outliers(self) -> list[Check]:
        (errors, spreads, usable), data = self.errors, self.result.data
        scaled, places = np.median(errors / spreads, 0)[usable], np.argwhere(usable)
        far = [places[i] for i in outliers(scaled)]
        # The neighbours of an outlier look wrong too, the other way.
        far = [(s, t) for i, (s, t) in enumerate(far) if not any(s == a and abs(t - b) <= 2 for a, b in far[:i])]
        named = [
            f"the count at {quoted(data.sites[s])} in {data._times[t]} is {times_expected(np.median(errors[:, s, t]))}"
            for s, t in far
        ]
        return [
            outlier_check(
                "count", named, "If an outlier is a mistake, correct it or blank it: it widens every interval."
            )
        ]

    def uneven_noise(self) -> list[Check]:
        """Bartlett's test, with half the counts taken as independent."""
        (errors, spreads, usable), data = self.errors, self.result.data
        sizes, squares = usable.sum(1), (np.median(errors / spreads, 0) ** 2 * usable).sum(1)
        kept = np.flatnonzero(sizes >= 4)
        if self.result.options["separate"] or len(kept) < 2 or self.fit.layout.structure.observation == "poisson":
            return []
        sizes, ratios = sizes[kept], squares[kept] / sizes[kept] / (squares[kept].sum() / sizes[kept].sum())
        statistic = -(sizes * np.log(np.maximum(ratios, 1e-9)) / (1 + 1 / sizes)).sum() / 1.6
        if (p_value := special.chdtrc(len(kept) - 1, max(statistic, 0))) >= LEVEL / 2:
            return [Check("fit", "uneven-noise", True, "The counts are about as noisy at one site as at another.")]
        message = (
            f"Some sites' counts are much noisier than others' ({p_words(p_value)}), above all those of "
            f"{quoted(data.sites[kept[ratios.argmax()]])}, so they have too much weight. "
        ) + advised("Give {}.", remedy(separate=("sigma_obs",)))
        return [Check("fit", "uneven-noise", False, message)]

    def apart(self) -> list[Check]:
        """Under a shared path, whether the sites' residuals have trends."""
        layout, data = self.fit.layout, self.result.data
        if not layout.structure.shared or len(data.sites) == 1:
            return []
        weights = np.median(self.system.precision, 0)
        errors = np.median(layout.sites.value - self.fit.expected(self.system)[0], 0)
        times = data.years - (weights @ data.years / weights.sum(1))[:, None]
        scores = (weights * times * errors).sum(1) / np.sqrt((weights * times**2).sum(1) + 1e-12)
        if (p_value := special.chdtrc(len(scores) - 1, scores @ scores)) >= LEVEL:
            return [Check("assumption", "shared-trend", True, "The sites share one trend.")]
        worst = np.abs(scores).argmax()
        message = (
            f"The sites do not share one trend ({p_words(p_value)}): {quoted(data.sites[worst])} "
            f"{'rises' if scores[worst] > 0 else 'falls'} against the rest. The trend is then only their average, "
            "whatever their size. "
        ) + advised("If they are different places, give {}.", as_separate_paths(self.result))
        return [Check("assumption", "shared-trend", False, message)]

    def runs(self) -> list[Check]:
        """The correlation of each forecast's error with the next. It is negative if the counts are too noisy."""
        layout, usable = self.fit.layout, self.errors[2]
        path, year = np.nonzero(usable.any(0, keepdims=True) if layout.structure.shared else usable)
        errors = np.asarray(kalman.innovations(kalman.filtered(self.system.chain)))[:, path, year]
        follows = np.diff(path, prepend=-1) == 0  # the forecast of a path's first count is the prior's
        if (pairs := follows[1:] & follows[:-1]).sum() < 8:
            return []
        products = (errors[:, 1:] * errors[:, :-1])[:, pairs].sum(1) / np.mean(errors[:, follows] ** 2, 1)
        score = float(np.median(products)) / np.sqrt(pairs.sum())
        failure = (
            f"Good and bad years come in runs ({p_words(special.ndtr(-score))}), as in a cycle or after a shift, which "
            "this model lacks. So gaps, and projections, are less sure than they look. "
            f"Try {'another' if GROWTH.name in layout.regressions else 'a'} covariate in --growth."
        )
        passed = special.ndtr(-score) >= LEVEL
        checks = [Check("fit", "runs", passed, "Good and bad years do not come in runs." if passed else failure)]
        if layout.structure.observation == "poisson":
            scatter = self._scatter() if layout.structure.shared else 1.0
            passed = min(special.ndtr(score), scatter) >= LEVEL
            noisy = (
                "The counts are overdispersed: they jump about more than Poisson error allows. This fit takes that for "
                "real change, so its intervals for N are too narrow. "
            ) + advised("Use {}.", remedy(observation="negative-binomial"))
            checks.append(
                Check("fit", "overdispersion", passed, "The counts do not look overdispersed." if passed else noisy)
            )
        return checks

    def _scatter(self) -> float:
        errors, spreads, usable = self.errors
        squares = np.median(errors / spreads, 0)[usable] ** 2
        return float(special.chdtrc(len(squares) / 2, squares.sum() / 2))


def _of_residuals(result: Result) -> list[Check]:
    own = _Residuals(result, fitted(result))
    return [*own.outliers(), *own.uneven_noise(), *own.runs(), *own.apart()]


def _extrapolation(result: Result) -> list[Check]:
    """A total that is mostly sites far from any count of them rests on the model."""
    if fitted(result).layout.structure.shared:
        return []
    shares, times = extrapolated_share(result), result.data._times
    if not (years := np.flatnonzero(shares[: last_counted(result) + 1] > _MOST_EXTRAPOLATED)).size:
        return [
            Check(
                "assumption",
                "uncounted-sites",
                True,
                "In every year, most of the total is at sites that were counted about then.",
            )
        ]
    message = (
        f"In {listing(times[years], 4)}, up to {shares[years].max():.0%} of the total is at sites with no count within "
        "two years. The total takes them to have kept their own trends, and shared the other sites' good and bad "
        "years. If that is doubtful, keep only the years that are better covered."
    )
    return [Check("assumption", "uncounted-sites", False, message)]


def _ceiling(result: Result) -> list[Check]:
    return [] if result.options["curve"] == "exponential" else [ceiling_check(result, total_logs(result))]


def _totals(result: Result) -> list[Check]:
    """A formula for detectability puts N on a scale of its own, which the counts cannot judge."""
    if "beta_detectability" in result.axes or len(result.data.sites) == 1:
        return []
    if not fitted(result).layout.structure.shared:
        return total_check(
            result, for_swing=[remedy(priors={"sigma_common": 0.001})] * result.is_estimated("sigma_common")
        )
    scales = result.some("scale", 1000) @ fitted(result).layout.sites.weights
    return total_check(result, np.median(result.some("N", 1000) * scales, 0))


TESTS = (_of_residuals, _extrapolation, _ceiling, _totals)
