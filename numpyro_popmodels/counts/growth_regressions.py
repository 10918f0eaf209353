"""`growth` without MCMC: at a fixed shape, the growth rate is linear in the Box-Cox transform of abundance."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, how_many
from ..engine.lazy import Array, optimize, special
from ..engine.record import Job
from ..engine.results.result import Estimates
from ..engine.results.summary import Z_95
from ..engine.runtime import memory
from .common.layout import slope_weights

SHAPES = {"ricker": 1.0, "gompertz": 0.0}
WIDEST_SHAPE = 20  # on either side of zero, that a profile can search
_GRID = 401


class Transitions(NamedTuple):
    """Growth rates, and the log abundance before each, measured from `pivot`, its mean."""

    rates: np.ndarray
    levels: np.ndarray
    pivot: float

    @classmethod
    def of(cls, counts: np.ndarray) -> "Transitions":
        """The steps between counts in successive years."""
        logs = np.log(counts)
        paired = np.isfinite(np.diff(logs))
        pivot = logs[:-1][paired].sum() / max(paired.sum(), 1)
        return cls(np.diff(logs)[paired], logs[:-1][paired] - pivot, pivot)

    def design(self, shape: float | None) -> np.ndarray:
        """The intercept and, unless the curve is exponential (no shape), the Box-Cox transform."""
        ones = np.ones_like(self.rates)
        return (
            ones[:, None] if shape is None else np.stack([ones, self.levels * special.exprel(shape * self.levels)], 1)
        )

    def regress(self, shape: float | None) -> tuple[np.ndarray, float]:
        """The least-squares coefficients and the residual sum of squares."""
        design = self.design(shape)
        scales = np.abs(design).max(0)
        coefficients = np.linalg.lstsq(design / scales, self.rates)[0] / scales
        return coefficients, float(((self.rates - design @ coefficients) ** 2).sum())

    def log_likelihood(self, shape: float | None) -> float:
        """The log-likelihood, maximised over everything but the shape."""
        count = len(self.rates)
        return -count / 2 * (np.log(2 * np.pi * self.regress(shape)[1] / count) + 1)

    def posterior(self, shape: float | None, rng: np.random.Generator, size: tuple[int, ...]) -> tuple[Any, Any]:
        """Draw the coefficients, along a first axis, and sigma: a gamma precision, then normals given it."""
        (coefficients, squares), design = self.regress(shape), self.design(shape)
        sigma = rng.gamma((len(design) - len(coefficients)) / 2, 2 / squares, size) ** -0.5
        noise = rng.standard_normal((*size, len(coefficients))) @ np.linalg.cholesky(np.linalg.inv(design.T @ design)).T
        return np.moveaxis(coefficients + sigma[..., None] * noise, -1, 0), sigma

    def parameters(self, coefficients: Array, shape: float | None) -> dict[str, Any]:
        """r and K from the coefficients. K is NaN where the growth rate never falls through zero."""
        if shape is None:
            return {"r": coefficients[0]}
        intercept, slope = coefficients
        with np.errstate(all="ignore"):
            root = -intercept / slope
            log_k = self.pivot + (np.log1p(shape * root) / shape if shape else root)
            return {"r": shape * intercept - slope, "K": np.where((slope < 0) & (log_k < 300), np.exp(log_k), np.nan)}


def _prepare(job: Job, curves: tuple[str, ...]) -> tuple[Transitions, float | None, Estimates]:
    curve = job.options["curve"]
    if curve not in curves:
        raise InputError(
            f"--method {job.method} cannot fit the {curve} curve. Choose --curve from {', '.join(curves)}, or use NUTS."
        )
    job.fixed(())
    steps = Transitions.of(job.data.counts)
    before, least = steps.levels, {"exponential": 3, "richards": 5}.get(curve, 4)
    if len(before) < least or np.ptp(before) == 0:
        raise InputError(
            f"{job.data.source} has {how_many(len(before), 'pair')} of counts in successive years, too few or too "
            f"alike for --method {job.method}, which needs {least}. NUTS can bridge the gaps."
        )
    found = Estimates(dict.fromkeys(("r", "K", "shape", "sigma"), ()))
    if bridged := int(np.isfinite(job.data.counts).sum() - 1 - len(before)):
        found.warnings.append(
            f"This method leaves out {how_many(bridged, 'step')} across missing years, which a fit by NUTS would use."
        )
    return steps, SHAPES.get(curve), found


def _trend(counts: np.ndarray) -> float:
    """The trend in per cent a year. The counts are exact, so it has no error; a gap is bridged by a straight line."""
    years, counted = np.arange(len(counts)), np.isfinite(counts)
    return 100 * float(np.expm1(slope_weights(counted) @ np.interp(years, years[counted], np.log(counts[counted]))))


def profile(job: Job) -> Estimates:
    """Maximum likelihood, with a profile-likelihood interval for the shape and Fisher intervals for the rest."""
    data, shape, found = _prepare(job, ("richards", "ricker", "gompertz", "exponential"))
    limits = _profile_shape(data, job.options["shape_range"], found) if job.options["curve"] == "richards" else None
    shape = limits[0] if limits else shape
    (coefficients, squares), count = data.regress(shape), len(data.rates)
    # Count-based viability analysis quotes the sample variance of the growth rates, so the exponential does too.
    sigma = np.sqrt(squares / (count - (shape is None)))
    values, design = data.parameters(coefficients, shape), data.design(shape)

    def natural(point: np.ndarray) -> np.ndarray:
        own = data.parameters(point[: len(coefficients)], point[-1] if limits else shape)
        return np.array([own["r"], *([np.log(own["K"])] if "K" in own else []), *point[len(coefficients) :]])

    point = np.append(coefficients, [shape] * bool(limits))
    if limits:
        bend = (data.design(limits[0] + 1e-5) - data.design(limits[0] - 1e-5))[:, 1] / 2e-5
        design = np.column_stack([design, coefficients[1] * bend])
    steps = 1e-6 * np.maximum(np.abs(point), 1e-3)
    slopes = np.transpose([natural(point + step) - natural(point - step) for step in np.diag(steps)]) / (2 * steps)
    errors = sigma * np.linalg.norm(slopes @ np.linalg.pinv(design), axis=1)
    found.values["r"] = np.array([values["r"], errors[0], *(values["r"] + Z_95 * errors[0] * np.array([-1, 1]))])
    if "K" in values:
        found.values["K"] = values["K"] * np.array(
            [1, errors[1], *np.exp(np.clip(Z_95 * errors[1], 0, 700) * np.array([-1, 1]))]
        )
        if np.isnan(values["K"]):
            found.warnings.append(
                "The fitted growth rate never falls through zero, so there is no K. Try --curve exponential."
            )
    if limits:
        found.values["shape"] = np.array([shape, errors[2], *limits[1:]])
    relative = 1 / np.sqrt(2 * count)
    found.values["sigma"] = sigma * np.array([1, relative, np.exp(-Z_95 * relative), np.exp(Z_95 * relative)])
    found.values["trend"] = _trend(job.data.counts) * np.array([1, 0, 1, 1])
    found.axes = dict.fromkeys(found.values, ())
    found.facts = {"transitions": count, "log_likelihood": data.log_likelihood(shape)}
    return found


def _profile_shape(data: Transitions, span: tuple[float, ...], found: Estimates) -> tuple[float, float, float]:
    """Return the best shape and its limits, and record the profile."""
    if len(span) != 2 or span[0] >= span[1]:
        raise InputError(f"shape_range cannot be {span}. Give its low and high end, as in 0,4.")
    grid = np.linspace(*span, _GRID)
    heights = np.array([data.log_likelihood(shape) for shape in grid])
    bracket = grid[np.clip(heights.argmax() + np.array([-1, 1]), 0, _GRID - 1)]
    best = optimize.minimize_scalar(lambda s: -data.log_likelihood(s), bounds=bracket, options={"xatol": 1e-10}).x
    place = np.searchsorted(grid, best)
    grid, heights = np.insert(grid, place, best), np.insert(heights, place, data.log_likelihood(best))
    cut = heights.max() - Z_95**2 / 2
    inside, limits = np.flatnonzero(heights >= cut), []
    for last, outward in ((inside[0], -1), (inside[-1], 1)):
        if 0 <= last + outward < len(grid):
            limits.append(optimize.brentq(lambda s: data.log_likelihood(s) - cut, grid[last], grid[last + outward]))
        else:
            limits.append(grid[last])
            advice = "Widen --shape-range, or choose" if abs(grid[last]) < WIDEST_SHAPE else "Choose"
            found.warnings.append(
                f"The interval for shape reaches the edge of the search range at {grid[last]:g}: the data do not "
                f"bound it there. {advice} a curve with a fixed shape."
            )
    found.tables["profile"] = pd.DataFrame({"log_likelihood": heights}, pd.Index(grid, name="shape"))
    return best, limits[0], limits[1]


def conjugate(job: Job) -> Estimates:
    """Exact draws under the Jeffreys prior."""
    data, shape, found = _prepare(job, ("ricker", "gompertz", "exponential"))
    memory.require_room_for_draws(job.settings, 4)
    rng, size = np.random.default_rng(job.settings.seed), (job.settings.chains, job.settings.draws)
    coefficients, sigma = data.posterior(shape, rng, size)
    found.draws = data.parameters(coefficients, shape) | {
        "sigma": sigma,
        "trend": np.full(size, _trend(job.data.counts)),
    }
    found.axes = dict.fromkeys(found.draws, ())
    if "K" in found.draws and (share := np.isnan(found.draws["K"]).mean()):
        found.warnings.append(f"In {share:.2%} of the draws the curve has no stable K; K is summarised over the rest.")
    return found
