"""How well an assessment follows each abundance index: fitted values, residuals and likelihoods."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..engine.results.pointwise import Moments, Pointwise, of_lognormals
from ..engine.results.result import Result
from ..engine.spec.data import fingerprint
from .data import Fishery


def index_units(data: Fishery, options: Mapping[str, Any]) -> np.ndarray:
    """What each index is divided by before it is fitted, (I,)."""
    seen = np.isfinite(data.indices).sum(1)
    means = np.where(seen, np.nansum(data.indices, 1) / np.maximum(seen, 1), 1.0)
    return means if options["index_scale"] == "mean" else np.ones(len(means))


def known_variances(data: Fishery, options: Mapping[str, Any]) -> np.ndarray:
    """The observation variance that is not estimated, (I, T)."""
    return np.nan_to_num(data.se) ** 2 + options["added_error"] ** 2


def by_index(result: Result, name: str) -> np.ndarray:
    """The draws of `q` or `sigma_obs` for every index, shared or not: (draws, I)."""
    draws = result.pooled(name)
    return np.broadcast_to(draws.reshape(len(draws), -1), (len(draws), len(result.data.names)))


def expected_index(result: Result, index: int) -> np.ndarray:
    """The draws of an index's median, in the units of the user's file: (draws, T)."""
    return index_units(result.data, result.options)[index] * by_index(result, "q")[:, index, None] * result.pooled("B")


def log_residuals(result: Result, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Each log index value less its posterior mean, (I, T)."""
    scales = np.log(index_units(result.data, result.options)) + np.log(by_index(result, "q")[draws]).mean(0)
    return np.log(result.data.indices) - scales[:, None] - np.log(result.pooled("B")[draws]).mean(0)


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


def runs_table(result: Result, residuals: np.ndarray | None = None) -> pd.DataFrame:
    """For each index, the size of its residuals and their runs test."""
    rows = {}
    for name, row in zip(result.data.names, log_residuals(result) if residuals is None else residuals):
        if (present := row[np.isfinite(row)]).size:
            rows[name] = (len(present), np.sqrt(np.mean(present**2)), *runs_test(present > 0))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["values", "rmse", "runs", "p_value"]).rename_axis(
        "index"
    )


def index_pointwise(result: Result) -> Pointwise:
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
