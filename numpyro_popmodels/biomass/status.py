"""A stock's status by year, against the biomass and the harvest rate that give MSY."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.results.analysis import with_headings
from ..engine.results.result import Result
from ..engine.results.thresholds import at_least, at_most
from ..engine.results.wording import estimate, per_cent, rounded
from .catches import catch_draws
from .production import SHAPES, next_log_p

# The quadrants of a Kobe plot: their columns in the table of status, and their names for a reader.
QUADRANTS = {"healthy": "neither", "overfishing": "overfishing only", "overfished": "overfished only", "both": "both"}


def shape_draws(result: Result) -> Any:
    """The curve's shape: its draws, or the number at which the curve fixes it."""
    return result.pooled("shape") if "shape" in result.draws else SHAPES[result.options["curve"]]


def is_overfished(level: np.ndarray) -> np.ndarray:
    """Whether B/Bmsy is below 1. A stock at Bmsy is not overfished."""
    return ~at_least(level, 1)


def is_overfishing(harvest_ratio: np.ndarray) -> np.ndarray:
    """Whether H/Hmsy is above 1. To fish at Hmsy is not overfishing."""
    return ~at_most(harvest_ratio, 1)


def quadrants(biomass: np.ndarray, harvest: np.ndarray) -> np.ndarray:
    """The probability of each Kobe quadrant, (..., 4), from draws of B/Bmsy and H/Hmsy along the first axis."""
    quadrant = 2 * is_overfished(biomass) + is_overfishing(harvest)
    return np.stack([(quadrant == number).mean(0) for number in range(4)], axis=-1)


def status_table(result: Result) -> pd.DataFrame:
    """By year: the catch, the medians of status, and the quadrants' probabilities."""
    medians = {name: np.median(result.pooled(name), axis=0) for name in ("B", "B_Bmsy", "H_Hmsy")}
    chances = dict(zip(QUADRANTS, quadrants(result.pooled("B_Bmsy"), result.pooled("H_Hmsy")).T))
    data = result.data
    table = pd.DataFrame({"catch": data.catch} | medians | chances, pd.Index(data._times, name="year"))
    return with_headings(table, QUADRANTS | {name: data._titled(name) for name in ("catch", "B")})


def process_deviations(result: Result, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The log of each year's biomass over that expected from the year before, (draws, T − 1)."""
    log_p, capacity, r = np.log(result.pooled("B_K")[draws]), result.pooled("K")[draws], result.pooled("r")[draws]
    shape = np.broadcast_to(shape_draws(result), result.draw_count)[draws, None]
    taken = catch_draws(result)[draws, :-1] / capacity[:, None]
    return log_p[:, 1:] - np.asarray(next_log_p(log_p[:, :-1], taken, r[:, None], shape))


def status_words(result: Result) -> list[str]:
    """The last year's status, and MSY."""
    data, year = result.data, result.data._times[-1]
    healthy, overfishing, overfished, both = quadrants(*(result.pooled(name)[:, -1] for name in ("B_Bmsy", "H_Hmsy")))
    biomass, harvest = (estimate(result, f"{name}[{year}]", equal_tails=True) for name in ("B_Bmsy", "H_Hmsy"))
    return [
        f"In {year} the stock was at {biomass} times Bmsy, the biomass that gives the maximum sustainable yield (MSY).",
        f"Its harvest rate was {harvest} times Hmsy, the rate that gives MSY. The intervals of both ratios have equal "
        "tails.",
        f"The chance that it was overfished is {per_cent(overfished + both)}, of overfishing "
        f"{per_cent(overfishing + both)}, of both {per_cent(both)}, and of neither {per_cent(healthy)}.",
        f"MSY is {estimate(result, 'MSY', data._unit)} a {data._period}, against a last catch of "
        f"{rounded(data._last_catch)}{data._unit or ', in the unit of the catches'}.",
    ]


def last_medians(result: Result) -> dict[str, float]:
    """The medians of the last year's status, and of MSY."""
    return {name: np.ravel(np.median(result.pooled(name), 0))[-1] for name in ("B_Bmsy", "H_Hmsy", "MSY")}
