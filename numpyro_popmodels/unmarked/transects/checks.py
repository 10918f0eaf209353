"""What a density from distances rests on."""

from collections.abc import Iterator
from typing import get_args

import numpy as np

from ..._errors import how_many, listing, quoted
from ...distributions.algorithms.detection_curves import Detection, DetectionCurve
from ...engine.diagnostics.advice import Advice, advised
from ...engine.diagnostics.evidence import LEVEL, Check, p_words
from ...engine.diagnostics.remedies import Remedies
from ...engine.lazy import special
from ...engine.results.nearby import Nearby
from ...engine.results.result import Result
from ...engine.results.wording import rounded
from ..common.evidence import REPLICATES, count_checks, distribution_bound_check
from .layout import layout_of
from .scoring import Fitted, at_draws

_FEWEST_DETECTIONS, _FEWEST_TRANSECTS = 40, 10
_NEAR = 0.05  # the share of the truncation distance in which a spike is sought
_MOST_REPLICATED = 5000  # transects
_LEAST_EXPECTED = 2.0


def other_curves(remedies: Remedies) -> Iterator[Advice]:
    """Each of the other detection functions."""
    return (remedies.change(["shape"], detection=each) for each in get_args(Detection))


def typical(result: Result) -> Fitted:
    """The fit at its estimates, or at the posterior medians."""
    return Fitted(layout_of(result), lambda name: np.median(result.some(name, 1000), 0, keepdims=True))


def _shares_within(curves: DetectionCurve, distances: np.ndarray) -> np.ndarray:
    """For each detection, the fitted chance of a distance up to one that is given."""
    return np.asarray(curves.integral(distances) / curves.integral(curves.edges[-1]))[0]


def cramer_von_mises_p(statistic: float) -> float:
    """The chance of so large a statistic in a large sample, by Anderson and Darling's (1952) series."""
    if statistic > 3:  # the series loses the tail in rounding
        return 0.0
    k = np.arange(12)
    exponents = (4 * k + 1) ** 2 / (16 * statistic)
    weights = np.exp(special.gammaln(k + 0.5) - special.gammaln(k + 1)) * np.sqrt(4 * k + 1)
    return float(1 - weights @ (np.exp(-exponents) * special.kv(0.25, exponents)) / np.pi**1.5 / np.sqrt(statistic))


def _exact_test(result: Result) -> tuple[str, float, dict[str, float]]:
    levels = np.sort(_shares_within(typical(result).detection_curves, layout_of(result).distances))
    statistic = float(1 / (12 * len(levels)) + ((levels - (np.arange(len(levels)) + 0.5) / len(levels)) ** 2).sum())
    p_value = cramer_von_mises_p(statistic)
    return f"Cramér–von Mises statistic {statistic:.3f}", p_value, {"cvm_statistic": statistic, "cvm_p_value": p_value}


def band_counts(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The detections in each band, and the numbers that the fit expects."""
    layout, chances = fitted.layout, fitted.of_detections(fitted.band_chances)[0]
    observed = np.bincount(np.searchsorted(layout.data._edges[1:-1], layout.distances), minlength=chances.shape[-1])
    return observed, (chances / chances.sum(-1, keepdims=True)).mean(0) * len(layout.distances)


def _banded_test(result: Result) -> tuple[str, float, dict[str, float]] | None:
    """Pearson's test, with any sparse far bands pooled. Only the curve's level and shape cost a degree of freedom."""
    observed, expected = band_counts(typical(result))
    last = max(int((expected[::-1].cumsum() >= _LEAST_EXPECTED).sum()), 1)
    observed, expected = (np.add.reduceat(each, np.arange(last)) for each in (observed, expected))
    if (degrees := last - 2 - (result.options["detection"] == "hazard-rate")) < 1:
        return None
    statistic = float(((observed - expected) ** 2 / expected).sum())
    p_value = float(special.chdtrc(degrees, statistic))
    return (
        f"chi-squared {statistic:.1f} on {degrees} degrees of freedom",
        p_value,
        {"chi_squared": statistic, "chi_squared_p_value": p_value},
    )


def curve_check(remedies: Remedies) -> list[Check]:
    """Whether the distances follow the fitted detection function."""
    result = remedies.result
    if (test := _banded_test(result) if result.data.bins else _exact_test(result)) is None:
        return []
    words, p_value, facts = test
    if p_value >= LEVEL:
        return [Check("fit", "distances", True, f"The curve fits the distances ({words}, {p_words(p_value)}).", facts)]
    fails = f"The curve fits the distances poorly ({words}, {p_words(p_value)}), so the density may be biased."
    choices: list[Advice | str] = [*other_curves(remedies), "a covariate in --sigma", "a shorter --truncate"]
    return [Check("fit", "distances", False, fails + advised(" Give {}.", choices), facts)]


def _is_multiple(values: np.ndarray, step: float) -> np.ndarray:
    return np.abs(values / step - np.round(values / step)) < 1e-4


def heaping_check(result: Result) -> list[Check]:
    """Whether many distances were rounded to steps of a tenth of the truncation distance, or more."""
    data = result.data
    if data.bins:
        return []
    distances = data.distances[data._used]
    steps = np.sort(np.outer(10.0 ** (np.floor(np.log10(data.truncation)) + np.arange(-6, 1)), [1, 2.5, 5]).ravel())
    shares = {step: np.mean(_is_multiple(distances, step)) for step in steps}
    fine = max((step for step in steps if step < data.truncation / 10 and shares[step] > 0.8), default=steps[0])
    for step in steps[(steps >= data.truncation / 10) & (steps <= data.truncation / 2)][::-1]:
        by_chance = max(np.mean(_is_multiple(fine * np.arange(1, 101), step)), 0.01)
        is_sure = special.bdtrc(round(shares[step] * len(distances)) - 1, len(distances), by_chance) < LEVEL / 10
        if is_sure and shares[step] > by_chance + 0.15:
            words = (
                f"The distances are heaped: {shares[step]:.0%} are multiples of {step:g} {data.units[0]}, as when they "
                "are judged by eye. That can bias the curve near zero, and with it the density. Group them with --bins "
                "whose edges lie between the heaps."
            )
            return [Check("assumption", "heaping", False, words)]
    return [Check("assumption", "heaping", True, "The distances are not heaped on coarse round numbers.")]


def spike_check(remedies: Remedies) -> list[Check]:
    """Whether the distances pile up near zero, where the density is decided."""
    result, fitted = remedies.result, typical(remedies.result)
    data, causes = result.data, []
    if not data.bins:
        near = _NEAR * data.truncation
        found, count = int((fitted.layout.distances <= near).sum()), len(fitted.layout.distances)
        share = float(_shares_within(fitted.detection_curves, np.array(near)).mean())
        if special.bdtrc(found - 1, count, share) < LEVEL / 2:
            causes.append(
                f"{found:,} lie within {near:g} {data.units[0]}, where the curve expects {rounded(share * count, 2)}"
            )
    if (shape := fitted.curve.shape) is not None:
        kept = np.exp(fitted.detection_curves.log_chance(np.array(_NEAR * data.truncation))).mean()
        if shape.item() < 1 and kept < 0.9:
            causes.append(f"the hazard rate's shape is {rounded(shape.item(), 2)}, so the curve falls at once")
    if not causes:
        return [Check("assumption", "spike", True, "There is no spike of distances at zero.")]
    words = (
        f"There is a spike at zero: {', and '.join(causes)}. Animals may be drawn to the observer, or small distances "
        "rounded to 0, and a curve that follows the spike makes the density too high. Group the distances with --bins, "
        "with a wide first band."
    )
    shoulder = remedies.change(["shape"], detection="half-normal")
    return [Check("assumption", "spike", False, words + advised(" Or give {}.", shoulder))]


def sample_size_checks(result: Result) -> list[Check]:
    """Whether there are enough detections to fit a curve, and enough transects to tell how the counts vary."""
    data, detections = result.data, len(result.data._used)
    found = f"There are {how_many(detections, 'detection')}"
    few = (
        f"{found}. A curve needs 60 to 80, and with under {_FEWEST_DETECTIONS} its shape, and so the density, is "
        "unsure. Add effort, or pool surveys."
    )
    is_enough = detections >= _FEWEST_DETECTIONS
    checks = [Check("plausibility", "few-detections", is_enough, f"{found}." if is_enough else few)]
    counts = np.bincount(data.region)
    lone = [quoted(name) for name, count in zip(data.regions, counts) if count < 2 and not result.options["density"]]
    found = f"There are {how_many(len(data.transects), data.transect)}"
    if len(data.transects) >= _FEWEST_TRANSECTS and not lone:
        return [*checks, Check("plausibility", "few-transects", True, f"{found}.")]
    few = (
        f"{found}{f', with only one in {listing(lone, 4)}' * bool(lone)}. The interval of the density rests on how "
        f"they differ, which takes {_FEWEST_TRANSECTS} to 20 to tell, so it may be too narrow. Lay out more."
    )
    return [*checks, Check("plausibility", "few-transects", False, few)]


def transect_count_checks(remedies: Remedies) -> list[Check]:
    """Whether the transects' counts follow the distribution that the options give them."""
    result, layout = remedies.result, layout_of(remedies.result)
    if not (result.options["density"] or result.options["distribution"]):  # their spread was estimated, or is free
        return []
    rng, kept = (
        np.random.default_rng([3, result.run["seed"]]),
        slice(None, None, -(-len(layout.data.transects) // _MOST_REPLICATED)),
    )
    points = (
        Nearby.of(result, REPLICATES).values
        if result.draws
        else lambda name: result.some(name, 1).repeat(REPLICATES, 0)
    )
    replicated = at_draws(lambda each: each.simulate(rng)[:, kept], layout, points)
    totals = np.vstack([layout.survey.counts[kept], replicated])
    found = count_checks(remedies, totals, replicated.mean(0) + 1e-9, "density", layout.data.transect)
    return [*found, *distribution_bound_check(remedies)]
