"""A population's course through the years, with its uncertainty, from any fit of counts."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...engine.results.result import Result
from .findings import total_name
from .site_totals import is_loglinear

_TINY = 1e-300


class Course(NamedTuple):
    """Log abundance, up to a constant, from the first year with a count to the last.

    Attributes:
        logs: (draws, years). Estimates, and counts that are taken as exact, are one draw.
        roots: For estimates, rows whose products give their covariance, (roots, years).
    """

    years: np.ndarray
    logs: np.ndarray
    roots: np.ndarray | None = None

    def within(self, first: float = -np.inf, last: float = np.inf) -> "Course":
        """The part from one year to another, which must hold a change."""
        if (kept := (self.years >= first) & (self.years <= last)).sum() < 2:
            raise InputError(
                f"The counts run from {self.years[0]} to {self.years[-1]}, and under two of those years lie from "
                "--first to --last. Widen the period."
            )
        return Course(self.years[kept], self.logs[:, kept], None if self.roots is None else self.roots[:, kept])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """An even number of draws, in a random order, so that two fits from one seed are not alike by chance."""
        if self.roots is None:
            return self.logs[np.resize(rng.permutation(len(self.logs)), count)]
        roots = np.linalg.qr(self.roots, "r")
        half = rng.standard_normal((count // 2, len(roots))) @ roots
        return np.asarray(self.logs + np.concatenate([half, -half]))


def course_of(result: Result) -> Course:
    """The course of the total; under the log-linear structure, that of the index, which follows the imputed totals."""
    data, name = result.data, total_name(result)
    name = "index" if is_loglinear(result.options) else name
    first, last = data.years[data._counted][[0, -1]]
    if name not in result.axes:
        years = np.arange(first, last + 1)
        return Course(years, np.interp(years, data.years[data._counted], np.log(data.counts[data._counted]))[None])
    years = np.array(list(map(data._year_of, result.labels(name))))
    kept = (years >= first) & (years <= last)
    if result.draws:
        return Course(years[kept], np.log(np.maximum(result.pooled(name)[:, kept], _TINY)))
    if name not in result.directions:
        raise InputError(f"This fit by --method {result.method} has no covariance for {name}. Fit by NUTS.")
    value, error = result.estimates[name][:2, kept]
    roots = np.nan_to_num(result.directions[name][0][:, kept])
    # A fit stored by an earlier version has its paths' own variance in the errors alone.
    lacking = np.nan_to_num(error**2 - (roots**2).sum(0))
    roots = np.vstack([roots, np.diag(np.sqrt(lacking * (lacking > 1e-6 * error**2)))])
    return Course(years[kept], np.log(value)[None], roots / value)
