"""How well an assessment follows each abundance index: fitted values, residuals and likelihoods."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._errors import InputError
from ..engine.lazy import stats
from ..engine.results.pointwise import Moments, Pointwise, of_lognormals
from ..engine.results.result import Result
from ..engine.spec.data import fingerprint
from .by_index import values_by_index
from .data import Fishery

Observation = Literal["lognormal", "student-t"]


def index_means(data: Fishery, options: Mapping[str, Any]) -> np.ndarray:
    """Each index's mean if the indices are fitted over their means, and otherwise 1."""
    seen = np.isfinite(data.indices).sum(1) * (options["index_scale"] == "mean")
    return np.where(seen, np.nansum(data.indices, 1) / np.maximum(seen, 1), 1.0)


def index_units(data: Fishery, options: Mapping[str, Any]) -> np.ndarray:
    """What each index value is divided by before it is fitted, (I, T): any mean, and any creep since the first year."""
    creep = 1 + np.nan_to_num(values_by_index(options.get("creep", ()), data.names))
    return index_means(data, options)[:, None] * creep[:, None] ** np.arange(len(data.years))


def known_variances(data: Fishery, options: Mapping[str, Any]) -> np.ndarray:
    """The observation variance that is not estimated, (I, T)."""
    return np.nan_to_num(data.se) ** 2 + options["added_error"] ** 2


def by_index(result: Result, name: str) -> np.ndarray:
    """The draws of `q` or `sigma_obs` for every index, shared or not: (draws, I)."""
    draws = result.pooled(name)
    return np.broadcast_to(draws.reshape(len(draws), -1), (len(draws), len(result.data.names)))


def _log_biomass(result: Result, draws: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    """Log B at the start of each year, and its change by the start of the next, if that is known; each (draws, T)."""
    logs = np.log(result.pooled("B")[draws])
    if "_log_P" in result.draws:
        return logs, np.diff(result.pooled("_log_P")[draws])
    return logs, np.diff(logs, append=logs[:, -1:])


def expected_index(result: Result, index: int) -> np.ndarray:
    """The draws of an index's median, in the units of the user's file: (draws, T)."""
    logs, changes = _log_biomass(result)
    seen = np.exp(logs + result.data._timing[index] * changes)
    return index_units(result.data, result.options)[index] * by_index(result, "q")[:, index, None] * seen


def log_residuals(result: Result, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Each log index value less its posterior mean, (I, T)."""
    data = result.data
    if not data.names:
        return data.indices
    scales = np.log(index_units(data, result.options)) + np.log(by_index(result, "q")[draws]).mean(0)[:, None]
    logs, changes = (each.mean(0) for each in _log_biomass(result, draws))
    return np.log(data.indices) - scales - logs - data._timing * changes


def replicated_errors(result: Result, index: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New errors of log values of these indices, with these known variances: (draws, values)."""
    scales = np.sqrt(by_index(result, "sigma_obs")[:, index] ** 2 + known)
    if "nu" in result.draws:
        return scales * rng.standard_t(result.pooled("nu")[:, None], scales.shape)
    return scales * rng.standard_normal(scales.shape)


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
    if not data.names:
        raise InputError("A catch-only fit has no observations to score, and so no DIC or LOO.")
    units, timing = np.log(index_units(data, result.options))[index, year], data._timing[index, year]
    known, observed = known_variances(data, result.options)[index, year], data.indices[index, year]
    draws = (np.log(by_index(result, "q")), *_log_biomass(result), by_index(result, "sigma_obs"))

    def moments(values: Sequence[np.ndarray], part: slice) -> Moments:
        log_q, log_b, change, sigma = values
        seen = log_b[:, year[part]] + timing[part] * change[:, year[part]]
        return units[part] + log_q[:, index[part]] + seen, np.sqrt(sigma[:, index[part]] ** 2 + known[part])

    means = [values.mean(0, keepdims=True) for values in draws]
    found = of_lognormals(
        "an index value given the latent path",
        fingerprint(data.years, data.catch, data.indices),
        observed,
        partial(moments, draws),
        moments(means, slice(None)),
        {"index": np.array(data.names)[index], "year": data.years[year]},
    )
    if "nu" not in result.draws:
        return found
    freedom, logs = result.pooled("nu")[:, None], np.log(observed)
    return replace(
        found,
        at_draws=lambda part: stats.t.logpdf(logs[part], freedom, *moments(draws, part)) - logs[part],
        at_mean=stats.t.logpdf(logs, freedom.mean(), *moments(means, slice(None))).ravel() - logs,
        replicate=lambda rng: {
            "observed": np.exp(moments(draws, slice(None))[0] + replicated_errors(result, index, known, rng))
        },
    )
