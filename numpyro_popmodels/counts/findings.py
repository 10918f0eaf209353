"""The sentences and warnings from which each counts model makes up its answer."""

import numpy as np

from ..engine.diagnostics.analyses import UNINFORMED, spread
from ..engine.diagnostics.check_charts import plottable_prior
from ..engine.results.overview import Overview, by_label
from ..engine.results.pointwise import Values
from ..engine.results.result import Result
from ..engine.results.wording import estimate
from .curves import CURVES

GIVEN_PATH = "a year's observation given the latent path"
HEADLINES = ("N[last]", "r", "lambda", "K")
COUNTS_OVERVIEW = Overview(
    HEADLINES,
    "N",
    "Points are the counts, and the line is abundance.",
    points=lambda data: by_label(data._times, data.counts),
)


def path_words(result: Result) -> list[str]:
    """The last abundance, and whether it has grown, followed by the curve."""
    (first, *_, last), draws = result.labels("N"), result.pooled("N")
    year, grown = "year " if not result.data.labels and last < 1000 else "", np.mean(draws[:, -1] > draws[:, 0])
    return [
        f"In {year}{last} there were about {estimate(result, f'N[{last}]')} animals.",
        f"The chance that this is more than in {year}{first} is {grown:.0%}.",
        *curve_words(result),
    ]


def curve_words(result: Result) -> list[str]:
    """The curve's parameters."""
    curve, lines = result.options["curve"], []
    if "K" in CURVES[curve] and (capacity := estimate(result, "K")):
        lines.append(f"Under the {curve} curve, the carrying capacity K is {capacity}.")
    kind, rate = ("factor", "lambda") if "lambda" in CURVES[curve] else ("rate", "r")
    lines.append(f"The growth {kind} {rate} is {estimate(result, rate)} {_per(result.data.step)}.")
    if "shape" in CURVES[curve]:
        lines.append(f"The curve's shape is {estimate(result, 'shape')}.")
    return lines


def _per(step: str) -> str:
    return f"a {step}" if step.isalpha() else f"in {step}"


def curve_warnings(result: Result) -> list[str]:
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


def curve_values(result: Result, values: Values) -> dict[str, np.ndarray]:
    """The curve's parameters as columns, (draws, 1)."""
    return {name: values(name)[:, None] for name in CURVES[result.options["curve"]]}


def centres(result: Result) -> Values:
    """Posterior means, as one draw. K and N are averaged on the log scale, where their posteriors are near normal."""

    def centre(name: str) -> np.ndarray:
        draws = result.pooled(name)
        return np.exp(np.log(draws).mean(0, keepdims=True)) if name in ("K", "N") else draws.mean(0, keepdims=True)

    return centre
