"""What an assessment says in words and tables, and how well it fits each index."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing
from ..engine.binding import Binding
from ..engine.criteria import Moments, Pointwise, of_lognormals
from ..engine.data import fingerprint
from ..engine.result import Result
from ..engine.wording import estimate, rounded
from .layout import SHAPES, index_units, known_variances

QUADRANTS = ("healthy", "overfishing", "overfished", "both")


def shape_draws(result: Result) -> Any:
    """The curve's shape: its draws, or the number at which the curve fixes it."""
    return result.pooled("shape") if "shape" in result.draws else SHAPES[result.options["curve"]]


def by_index(result: Result, name: str) -> np.ndarray:
    """The draws of `q` or `sigma_obs` for every index, shared or not: (draws, I)."""
    draws = result.pooled(name)
    return np.broadcast_to(draws.reshape(len(draws), -1), (len(draws), len(result.data.names)))


def expected_index(result: Result, index: int) -> np.ndarray:
    """The draws of an index's median, in the units of the user's file: (draws, T)."""
    return index_units(result.data, result.options)[index] * by_index(result, "q")[:, index, None] * result.pooled("B")


def log_residuals(result: Result) -> np.ndarray:
    """Each log index value less its posterior mean, (I, T)."""
    scales = np.log(index_units(result.data, result.options)) + np.log(by_index(result, "q")).mean(0)
    return np.log(result.data.indices) - scales[:, None] - np.log(result.pooled("B")).mean(0)


def quadrants(biomass: np.ndarray, harvest: np.ndarray) -> np.ndarray:
    """The probability of each Kobe quadrant, (..., 4), from draws of B/Bmsy and H/Hmsy along the first axis."""
    quadrant = 2 * (biomass <= 1) + (harvest >= 1)
    return np.stack([(quadrant == number).mean(0) for number in range(4)], axis=-1)


def status_table(result: Result) -> pd.DataFrame:
    """By year: the catch, the medians of status, and the quadrants' probabilities."""
    medians = {name: np.median(result.pooled(name), axis=0) for name in ("B", "B_Bmsy", "H_Hmsy")}
    chances = dict(zip(QUADRANTS, quadrants(result.pooled("B_Bmsy"), result.pooled("H_Hmsy")).T))
    return pd.DataFrame({"catch": result.data.catch} | medians | chances, pd.Index(result.data.years, name="year"))


def runs_test(signs: np.ndarray) -> tuple[int, float]:
    """The number of runs, and the exact probability of so few if the order were random (Wald and Wolfowitz).

    Signs that are all alike have only one order, so they get the chance of that under fair signs.
    """
    above, below, runs = int(signs.sum()), int((~signs).sum()), 1 + int(np.count_nonzero(np.diff(signs)))
    if not (above and below):
        return runs, 2.0 ** (1 - len(signs))
    ways = sum(
        math.comb(above - 1, first - 1) * math.comb(below - 1, count - first - 1)
        for count in range(2, runs + 1)
        for first in (count // 2, (count + 1) // 2)
    )
    return runs, ways / math.comb(above + below, above)


def runs_table(result: Result) -> pd.DataFrame:
    """For each index, the size of its residuals and their runs test."""
    rows = {}
    for name, row in zip(result.data.names, log_residuals(result)):
        if (present := row[np.isfinite(row)]).size:
            rows[name] = (len(present), np.sqrt(np.mean(present**2)), *runs_test(present > 0))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["values", "rmse", "runs", "p_value"]).rename_axis(
        "index"
    )


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """The tables of the report."""
    return {"status": status_table(result), "runs_test": runs_table(result)}


def story(result: Result) -> list[str]:
    """The answer in words."""
    year = result.data.years[-1]
    healthy, overfishing, overfished, both = quadrants(*(result.pooled(name)[:, -1] for name in ("B_Bmsy", "H_Hmsy")))
    return [
        f"In {year} the stock was at {estimate(result, f'B_Bmsy[{year}]')} times the biomass that gives the maximum "
        "sustainable yield.",
        f"Its harvest rate was {estimate(result, f'H_Hmsy[{year}]')} times the rate that gives it.",
        f"The chance that it was overfished is {overfished + both:.0%}, of overfishing {overfishing + both:.0%}, "
        f"and of neither {healthy:.0%}.",
        f"MSY is {estimate(result, 'MSY')}, against a last catch of {rounded(result.data.catch[-1])}.",
    ]


def review(result: Result) -> list[str]:
    """Warn of indices that the model does not follow."""
    table = runs_table(result)
    failing = table.index[table["p_value"] < 0.05]
    message = (
        f"The residuals of {listing(failing)} come in runs (p < 0.05): the model misses a trend there, or the "
        "indices conflict. See the figure of indices."
    )
    return [message] * bool(len(failing))


def pointwise(result: Result) -> Pointwise:
    """Each index value, given the latent path."""
    data, (index, year) = result.data, np.nonzero(np.isfinite(result.data.indices))
    units = np.log(index_units(data, result.options))
    known = known_variances(data, result.options)[index, year]
    draws = (np.log(by_index(result, "q")) + units, np.log(result.pooled("B")), by_index(result, "sigma_obs"))

    def moments(log_q: np.ndarray, log_b: np.ndarray, sigma: np.ndarray, part: slice) -> Moments:
        return log_q[:, index[part]] + log_b[:, year[part]], np.sqrt(sigma[:, index[part]] ** 2 + known[part])

    means = [values.mean(0, keepdims=True) for values in draws]
    return of_lognormals(
        "an index value given the latent path",
        fingerprint(data.years, data.catch, data.indices),
        data.indices[index, year],
        lambda part: moments(draws[0], draws[1], draws[2], part),
        moments(means[0], means[1], means[2], slice(None)),
        {"index": np.array(data.names)[index], "year": data.years[year]},
    )


def latents(result: Result, binding: Binding) -> dict[str, np.ndarray]:
    """The draws of the latent path."""
    return {"log_P": np.log(result.draws["B_K"])}
