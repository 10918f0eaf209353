"""What a counts fit says in words, what it cannot say, and how well it predicts each observation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..engine.binding import Binding
from ..engine.check_charts import plottable_prior
from ..engine.criteria import Moments, Pointwise, of_lognormals
from ..engine.data import fingerprint
from ..engine.prior_check import UNINFORMED, spread
from ..engine.result import Result
from ..engine.wording import estimate
from .curves import growth_rate
from .layout import CURVES, living_marks, log_variances
from .resighting import log_resighted

Values = Callable[[str], np.ndarray]

_GIVEN_PATH = "a year's observation given the latent path"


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


def _centres(result: Result) -> Values:
    """Posterior means, as one draw. K and N are averaged on the log scale, where their posteriors are near normal."""

    def centre(name: str) -> np.ndarray:
        draws = result.pooled(name)
        return np.exp(np.log(draws).mean(0, keepdims=True)) if name in ("K", "N") else draws.mean(0, keepdims=True)

    return centre


def growth_pointwise(result: Result) -> Pointwise:
    """Each step to a counted year."""
    data = result.data
    first, *counted = np.flatnonzero(np.isfinite(data.counts))
    years = np.array(counted)

    def moments(values: Values, part: slice) -> Moments:
        before = np.log(values("N")[:, years[part] - 1 - first])
        rate = growth_rate(result.options["curve"], curve_values(result, values), before)
        return before + rate, values("sigma")[:, None]

    return of_lognormals(
        "a year's count given the year before",
        fingerprint(data.years, data.counts),
        data.counts[years],
        partial(moments, result.pooled),
        moments(_centres(result), slice(None)),
        {"year": data.years[years]},
    )


def state_space_pointwise(result: Result) -> Pointwise:
    """Each count, given the latent path."""
    from scipy.special import gammaln

    data, years = result.data, np.flatnonzero(np.isfinite(result.data.counts))
    counts, digest, labels = data.counts[years], fingerprint(data.years, data.counts), {"year": data.years[years]}

    def moments(values: Values, part: slice) -> Moments:
        variance = values("sigma_obs")[:, None] ** 2 + log_variances(data)[years[part]]
        return np.log(values("N")[:, years[part]]), np.sqrt(variance)

    def log_poisson(values: Values, part: slice) -> np.ndarray:
        rate = values("N")[:, years[part]]
        return counts[part] * np.log(rate) - rate - gammaln(counts[part] + 1)

    if result.options["observation"] == "lognormal":
        at_mean = moments(_centres(result), slice(None))
        return of_lognormals(_GIVEN_PATH, digest, counts, partial(moments, result.pooled), at_mean, labels)
    return Pointwise(
        f"{_GIVEN_PATH} (as a probability)",
        digest,
        np.ones(len(years)),
        partial(log_poisson, result.pooled),
        log_poisson(_centres(result), slice(None))[0],
        {"observed": counts.astype(np.int64)},
        lambda rng: {"observed": rng.poisson(result.pooled("N")[:, years])},
        labels,
    )


def mark_resight_pointwise(result: Result) -> Pointwise:
    """Each year's resightings, given the latent path."""
    data, exact = result.data, result.options["observation"] == "hypergeometric"
    living = living_marks(data, result.options["mark_survival"])
    years = np.flatnonzero(living * data.seen > 0)
    resighted, marked, seen = data.resighted[years], living[years], data.seen[years]

    def log_probabilities(values: Values, part: slice) -> np.ndarray:
        return log_resighted(resighted[part], values("N")[:, years[part]], marked[part], seen[part], exact)

    def replicate(rng: np.random.Generator) -> dict[str, np.ndarray]:
        abundance = result.pooled("N")[:, years]
        if not exact:
            return {"observed": rng.binomial(seen, np.minimum(marked / abundance, 1.0))}
        found = np.zeros(abundance.shape, np.int64)
        for number in range(seen.max()):  # one by one, since N and the marks need not be whole
            found += (number < seen) & (rng.random(found.shape) * (abundance - number) < marked - found)
        return {"observed": found}

    return Pointwise(
        _GIVEN_PATH,
        fingerprint(data.years, data.seen, data.resighted, data.marked),
        np.ones(len(years)),
        partial(log_probabilities, result.pooled),
        log_probabilities(_centres(result), slice(None))[0],
        {"observed": resighted},
        replicate,
        {"year": data.years[years]},
    )


def growth_latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the missing years, as the standardised offsets that the model samples."""
    observed = binding.setup.arrays
    gaps = np.flatnonzero(observed.active & ~observed.present)
    offsets = (np.log(result.draws["N"][..., gaps]) - observed.hints.anchor[gaps]) / result.draws["sigma"][..., None]
    return {"_gaps": offsets} if gaps.size else {}


def path_latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the latent path, less a first state that is a parameter."""
    (path,) = binding.setup.latents
    return {"log_N": np.log(result.draws["N"][..., -path.active.sum() :])}
