"""A stock's status by year, against the biomass and the harvest rate that give MSY."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.results.result import Result
from .production import SHAPES

QUADRANTS = ("healthy", "overfishing", "overfished", "both")


def shape_draws(result: Result) -> Any:
    """The curve's shape: its draws, or the number at which the curve fixes it."""
    return result.pooled("shape") if "shape" in result.draws else SHAPES[result.options["curve"]]


def quadrants(biomass: np.ndarray, harvest: np.ndarray) -> np.ndarray:
    """The probability of each Kobe quadrant, (..., 4), from draws of B/Bmsy and H/Hmsy along the first axis."""
    quadrant = 2 * (biomass <= 1) + (harvest >= 1)
    return np.stack([(quadrant == number).mean(0) for number in range(4)], axis=-1)


def status_table(result: Result) -> pd.DataFrame:
    """By year: the catch, the medians of status, and the quadrants' probabilities."""
    medians = {name: np.median(result.pooled(name), axis=0) for name in ("B", "B_Bmsy", "H_Hmsy")}
    chances = dict(zip(QUADRANTS, quadrants(result.pooled("B_Bmsy"), result.pooled("H_Hmsy")).T))
    return pd.DataFrame({"catch": result.data.catch} | medians | chances, pd.Index(result.data._times, name="year"))
