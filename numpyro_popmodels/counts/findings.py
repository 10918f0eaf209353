"""What a counts fit says in words, what it cannot say, and how well it predicts each observation."""

from collections.abc import Callable

import numpy as np

from ..engine.arrays import log_normal_density
from ..engine.check_charts import plottable_prior
from ..engine.criteria import Pointwise
from ..engine.data import fingerprint
from ..engine.prior_check import UNINFORMED, spread
from ..engine.result import Result
from ..engine.wording import estimate
from .curves import growth_rate
from .layout import CURVES, living_marks, log_variances
from .resighting import log_resighted


def story(result: Result) -> list[str]:
    """The answer in words."""
    lines, has = [], result.axes.__contains__
    if has("sigma_process"):
        first, *_, last = result.labels("N")
        draws = result.pooled("N")
        year, grown = "year " * (last < 1000), np.mean(draws[:, -1] > draws[:, 0])
        lines.append(f"In {year}{last} there were about {estimate(result, f'N[{last}]')} animals.")
        lines.append(f"The chance that this is more than in {year}{first} is {grown:.0%}.")
    if has("K") and (capacity := estimate(result, "K")):
        lines.append(f"Under the {result.options['curve']} curve, the carrying capacity K is {capacity}.")
    rate = "lambda" if has("lambda") else "r"
    lines.append(f"The growth {'factor' if has('lambda') else 'rate'} {rate} is {estimate(result, rate)} a year.")
    if has("shape"):
        lines.append(f"The curve's shape is {estimate(result, 'shape')}.")
    return lines


def review(result: Result) -> list[str]:
    """Warn of an MSY that does not exist, and of a shape that the data hardly inform."""
    messages = []
    if "MSY" in result.draws and (share := np.isnan(result.draws["MSY"]).mean()):
        messages.append(
            f"MSY does not exist in {share:.1%} of the draws, in which yield keeps rising as N falls to zero (for "
            "gompertz, r of 1 or more). It is summarised over the rest."
        )
    chosen = plottable_prior(result, "shape")
    if chosen and spread(chosen, result.pooled("shape")) > UNINFORMED:
        messages.append(
            "The data say little about shape: its posterior is close to its prior. See the figure of priors."
        )
    return messages


def curve_values(result: Result, values: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
    """The curve's parameters as columns, (draws, 1)."""
    return {name: values(name)[:, None] for name in CURVES[result.options["curve"]]}


def pointwise(result: Result) -> Pointwise:
    """For `growth`, each step to a counted year; otherwise each observation, given the latent path."""
    from scipy.special import gammaln

    data, options, exact = result.data, result.options, "sigma" in result.axes
    if resightings := hasattr(data, "resighted"):
        marked = living_marks(data, options["mark_survival"])
        units, described = np.flatnonzero(marked * data.seen > 0), [data.seen, data.resighted, data.marked]
    else:
        units, described = np.flatnonzero(np.isfinite(data.counts)), [data.counts]
    skipped, units = (units[0], units[1:]) if exact else (0, units)

    def log_probabilities(
        values: Callable[[str], np.ndarray], log_n: Callable[[np.ndarray], np.ndarray], part: slice
    ) -> np.ndarray:
        years = units[part]
        if resightings:
            return log_resighted(
                data.resighted[years],
                np.exp(log_n(years)),
                marked[years],
                data.seen[years],
                options["observation"] != "binomial",
            )
        counts = data.counts[years]
        if exact:
            before = log_n(years - 1 - skipped)
            mean, scale = (
                before + growth_rate(options["curve"], curve_values(result, values), before),
                values("sigma")[:, None],
            )
        elif options["observation"] == "poisson":
            return counts * log_n(years) - np.exp(log_n(years)) - gammaln(counts + 1)
        else:
            mean, scale = (log_n(years), np.sqrt(values("sigma_obs")[:, None] ** 2 + log_variances(data)[years]))
        return log_normal_density(np.log(counts), mean, scale) - np.log(counts)

    def log_abundance(years: np.ndarray) -> np.ndarray:
        return np.log(result.pooled("N")[:, years])

    def centre(name: str) -> np.ndarray:  # K is averaged on the log scale, where its posterior is near normal
        draws = result.pooled(name)
        return np.exp(np.log(draws).mean(keepdims=True)) if name == "K" else draws.mean(keepdims=True)

    unit = "a year's count given the year before" if exact else "a year's observation given the latent path"
    unit += " (as a probability)" if options.get("observation") == "poisson" else ""
    return Pointwise(
        unit,
        fingerprint(data.years, *described),
        np.ones(len(units)),
        lambda part: log_probabilities(result.pooled, log_abundance, part),
        log_probabilities(centre, lambda years: log_abundance(years).mean(0, keepdims=True), slice(None))[0],
    )
