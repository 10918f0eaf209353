"""The sentences and warnings from which each counts model makes up its answer."""

import numpy as np

from ...engine.diagnostics.analyses import UNINFORMED, spread
from ...engine.diagnostics.check_charts import plottable_prior
from ...engine.results.overview import Overview, by_label
from ...engine.results.pointwise import Values
from ...engine.results.result import Result
from ...engine.results.wording import estimate, per_cent
from .curves import CURVES, curve_name
from .typical import growth_words

GIVEN_OTHERS = "a year's observation given the others, with the latent path integrated out"
HEADLINES = ("N[last]", "trend", "r", "lambda", "K")
COUNTS_OVERVIEW = Overview(
    HEADLINES,
    "N",
    "Points are the counts, and the line is abundance.",
    points=lambda data: by_label(data._times, data.counts),
)


def total_name(result: Result) -> str:
    """The quantity that is the whole population by year."""
    return "N_total" if "N_total" in result.axes else "N"


def last_counted(result: Result) -> int:
    """The place among `N` of the last year with an observation. Any later years are forecasts."""
    return len(result.labels(total_name(result))) - 1 - int(result.data._counted[::-1].argmax())


def path_words(result: Result) -> list[str]:
    """The abundance at the last count, and whether it has grown, followed by any forecast and the curve."""
    years, draws, place = result.labels("N"), result.pooled("N"), last_counted(result)
    first, last, end = years[0], years[place], years[-1]
    year, grown = "year " if not result.data.labels and end < 1000 else "", np.mean(draws[:, place] > draws[:, 0])
    lines = [
        f"In {year}{last} there were about {estimate(result, f'N[{last}]')} animals.",
        f"The chance that this is more than there were in {year}{first} is {per_cent(grown)}.",
    ]
    if last != end:
        lines.append(f"Later years have no count, so are forecasts: for {year}{end}, {estimate(result, f'N[{end}]')}.")
    return [*lines, *scale_words(result), *curve_words(result)]


def scale_words(result: Result) -> list[str]:
    """Say what a number of animals means, if a formula makes it an intercept."""
    if "beta_detectability" not in result.axes:
        return []
    return ["Numbers are those expected where the covariates of detectability are zero, or at their first level."]


def curve_words(result: Result) -> list[str]:
    """The trend, and the curve's parameters."""
    curve, step, lines = result.options["curve"], per(result.data.step), []
    if "trend" in result.axes:
        lines.append(f"From the first count to the last, the trend is {estimate(result, 'trend', '%')} {step}.")
    if "K" in CURVES[curve] and (capacity := estimate(result, "K")):
        lines.append(f"Under the {curve_name(curve)}, the carrying capacity K is {capacity}.")
    if result.axes[rate := CURVES[curve][0]]:
        lines.append(f"The rate {rate} has a value for each step.")
    elif curve == "exponential":
        lines += growth_words(result, "The growth rate r", step)
    elif curve == "beverton-holt":
        lines.append(f"When rare, the population would multiply by lambda, {estimate(result, 'lambda')}, {step}.")
    elif curve in ("gompertz", "richards"):
        lines.append(f"The rate of return to K, r, is {estimate(result, 'r')} {step}.")
    else:
        lines.append(f"When rare, the population would grow at the rate r, {estimate(result, 'r')} {step}.")
    if "shape" in CURVES[curve]:
        lines.append(f"The curve's shape is {estimate(result, 'shape')}.")
    return [*lines, *_yield_words(result)]


def _yield_words(result: Result) -> list[str]:
    """MSY, if it needs a note. There is none where yield rises as N falls to zero, as for gompertz from r = 1."""
    if "MSY" not in result.draws or not (share := np.isnan(result.draws["MSY"]).mean()):
        return []
    cause = "yield keeps rising as N falls to zero"
    if share == 1:
        return [f"There is no maximum sustainable yield (MSY), since {cause}."]
    return [
        f"The maximum sustainable yield (MSY) is {estimate(result, 'MSY')}, leaving out the draws ({per_cent(share)}) "
        f"in which {cause}."
    ]


def per(step: str) -> str:
    """The words that follow a rate."""
    return f"a {step}" if step.isalpha() else f"in {step}"


def curve_warnings(result: Result) -> list[str]:
    """Warn of a shape that the data hardly inform."""
    chosen = plottable_prior(result, "shape")
    if chosen and spread(chosen, result.pooled("shape")) > UNINFORMED:
        return ["The data say little about shape: its posterior is close to its prior. See the figure of priors."]
    return []


def curve_values(result: Result, values: Values) -> dict[str, np.ndarray]:
    """The curve's parameters as columns, (draws, 1). One that has a value for each step is averaged over them."""
    return {
        name: values(name).reshape(len(values(name)), -1).mean(1, keepdims=True)
        for name in CURVES[result.options["curve"]]
    }


def centres(result: Result) -> Values:
    """Posterior means, as one draw. K and N are averaged on the log scale, where their posteriors are near normal."""

    def centre(name: str) -> np.ndarray:
        draws = result.pooled(name)
        return (
            np.exp(np.log(draws).mean(0, keepdims=True)) if name in ("K", "N", "N0") else draws.mean(0, keepdims=True)
        )

    return centre
