"""Routes to the quantities of the integrated model."""

import numpy as np

import numpyro_popmodels as pop

from . import drawn, route


@route("integrated")
def numbers_growth_and_trend():
    table = pop.simulate("integrated", years=7)[0].to_frame()
    table.loc[[0, 3, 6], "count"] = np.nan
    numbers = np.array([90.0, 95, 120, 101, 80, 85, 70])
    known = {"phi_young": 0.2, "phi_adult": 0.6, "fecundity": 3, "immigration": 0.1, "N0": numbers[0]}
    trend = 100 * np.expm1(np.polyfit(range(5), np.log(numbers[1:6]), 1)[0])
    expected = {"N": numbers, "lambda": numbers[1:] / numbers[:-1], "trend": trend}
    return drawn("integrated", table, known, {"later_N": numbers[1:]}, draws=2), expected
