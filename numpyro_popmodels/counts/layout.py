"""Lay the counts models out for a data set, with priors that scale with it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from ..engine.parameters import Axis, Hints, Parameter, Quantity, Request, Setup, Site, pad
from ..engine.priors import FIXED, prior
from .data import Counts, Resightings

CURVES = {
    "exponential": ("r",),
    "ricker": ("r", "K"),
    "gompertz": ("r", "K"),
    "richards": ("r", "K", "shape"),
    "beverton-holt": ("lambda", "K"),
    "generalised-logistic": ("r", "K", "shape"),
}
LEAST_COUNTS = 4
UNREGULATED = (
    "The series shows no clear sign of density dependence, so it says little of K. In a fit by NUTS, K rests "
    "on its prior, as do MSY and long projections: give one that you can defend, or try --curve exponential."
)
_DICKEY_FULLER = -2.6  # the t statistic that a random walk passes one time in ten


class Observed(NamedTuple):
    """What was observed in each of T years, padded; `present` marks real observations and `active` real years."""

    values: Any
    present: Any
    active: Any
    hints: Hints
    extra: Any = None


class Marks(NamedTuple):
    """For mark-resight, by year: animals seen, marks alive, and the least abundance that those allow."""

    seen: Any
    marked: Any
    least: Any


@dataclass(frozen=True)
class Rough:
    """A rough log abundance for each year, NaN where there is none, from which defaults and starts are taken."""

    logs: np.ndarray
    years: np.ndarray
    request: Request

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.logs)

    @property
    def filled(self) -> np.ndarray:
        return np.interp(self.years, self.years[self.present], self.logs[self.present])

    @property
    def rates(self) -> np.ndarray:
        return np.diff(self.logs[self.present]) / np.diff(self.years[self.present])

    @property
    def noise(self) -> float:
        """The spread of a year's change in the logs."""
        return self._spread(0.5)

    def _spread(self, power: float) -> float:
        """The spread of the changes about their trend, each over that power of its gap in years, kept above zero."""
        if len(self.rates) <= 2:
            return 0.5
        gaps = np.diff(self.years[self.present])
        changes = (self.rates - np.average(self.rates, weights=gaps)) * gaps ** (1.0 - power)
        return max(float(np.sqrt(np.mean(changes**2))), 0.05)

    @property
    def axis(self) -> Axis:
        return Axis.of("year", self.years, self.request.size(len(self.years), least=16))

    def observed(self, values: np.ndarray, precision: np.ndarray, extra: Any = None) -> Observed:
        """Pad the observations, with hints at their rough logs."""
        size, filled = self.axis.size, self.filled
        padded = pad(filled, size, fill=filled[-1])
        hints = Hints(padded, pad(np.where(self.present, precision, 0.0), size), padded)
        values = pad(np.nan_to_num(values), size).astype(float)
        return Observed(values, pad(self.present, size), np.arange(size) < len(filled), hints, extra)

    def scale(self, name: str, **details: Any) -> Parameter:
        """A standard deviation on the log scale. Process error adds up over a gap, and observation error does not."""
        spread = self._spread(0.0) if name == "sigma_obs" else self.noise
        return Parameter(name, prior("HalfNormal", 2 * spread), spread / 2, **details)

    def curve(self) -> list[Parameter]:
        """The parameters of the chosen curve."""
        curve, logs = self.request.options["curve"], self.logs[self.present]
        if curve == "exponential":
            spread = self.noise / np.sqrt(len(logs))
            return [
                Parameter(
                    "r", prior("Normal", 0, 1), np.mean(self.rates) if len(logs) > 1 else 0.0, -np.inf, spread=spread
                )
            ]
        high = float(np.quantile(logs, 0.75))
        start = float(np.clip(-self.regression(logs)[0], 0.05, 1.5))
        if curve == "generalised-logistic":  # keep the start clear of a negative abundance
            start = min(start, 0.25 / max(np.expm1(2 * (logs.max() - high)), 0.25))
        known = {
            "r": Parameter("r", prior("HalfNormal", 1, high=2 if curve == "gompertz" else np.inf), start, spread=0.4),
            "lambda": Parameter("lambda", prior("LogNormal", 0, 1.5, low=1), 1 + 2 * start, low=1.0),
            "K": Parameter("K", prior("LogNormal", high, np.sqrt(1 + logs.var())), np.exp(high), spread=0.2),
            "shape": Parameter("shape", prior("Gamma", 2, 2), 1.0, -np.inf if curve == "richards" else 0.0, spread=0.3),
        }
        return [known[name] for name in CURVES[curve]]

    def regression(self, level: np.ndarray) -> tuple[float, float]:
        """The slope of the growth rate on the level before it, and its t statistic."""
        x, y = level[:-1] - level[:-1].sum() / max(len(level) - 1, 1), self.rates
        if len(x) < 3 or not x.any():
            return 0.0, 0.0
        slope = x @ y / (x @ x)
        error = np.sqrt(((y - y.mean() - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
        return float(slope), float(slope / max(error, 1e-12))

    def first(self) -> list[Parameter]:
        """`N0`, unless the path starts at equilibrium. A lognormal prior on it becomes part of the path."""
        if self.request.options["start"] == "equilibrium":
            if self.request.options["curve"] == "exponential":
                raise InputError("The exponential curve has no K, and so no equilibrium to start at. Use --start free.")
            return []
        default = prior("LogNormal", self.filled[0], np.sqrt(1 + self.noise**2 * np.argmax(self.present)))
        absorbed = self.request.priors.get("N0", default).is_plain_lognormal
        return [
            Parameter("N0", default, np.exp(self.filled[0]), kind="lognormal" if absorbed else "continuous", spread=0.1)
        ]

    def setup(
        self, observed: Observed, parameters: list[Parameter], latents: list[Site] | None, **structure: Any
    ) -> Setup:
        """Finish a set-up; `latents` defaults to the whole path, less a first state that is a parameter."""
        curve = self.request.options["curve"]
        quantities = [Quantity("N", (self.axis,), judged=latents is None)] + [Quantity("MSY")] * (
            curve != "exponential"
        )
        forms = ("guided", "centred") if latents is None else ("guided",)
        if latents is None:
            given = any(parameter.name == "N0" and parameter.kind == "continuous" for parameter in parameters)
            latents = [Site("log_N", observed.active[int(given) :])]
        return Setup(observed, {"curve": curve, **structure}, parameters, quantities, latents, self._warnings(), forms)

    def _warnings(self) -> list[str]:
        chosen, logs = self.request.priors.get("K"), self.logs[self.present]
        if self.request.options["curve"] == "exponential" or (chosen and chosen.family == FIXED):
            return []
        if min(self.regression(level)[1] for level in (logs, np.exp(logs - logs.max()))) < _DICKEY_FULLER:
            return []
        return [UNREGULATED]


def _refuse(data: Counts, faulty: np.ndarray, problem: str) -> None:
    if faulty.any():
        raise InputError(
            f"{data.source}: the count of {data.counts[faulty][0]:g} in {data.years[faulty][0]} {problem}."
        )


def _require_counts(data: Counts, least: int) -> None:
    if (number := np.isfinite(data.counts).sum()) < least:
        raise InputError(f"{data.source} has {number} count(s), too few for this model. It needs at least {least}.")


def log_variances(data: Counts) -> np.ndarray:
    """Each count's known variance on the log scale: that of a lognormal with its coefficient of variation."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log1p((data.se / data.counts) ** 2))


def growth_setup(data: Counts, request: Request) -> Setup:
    """Lay out `growth`. It is conditioned on the first count, so years before that are dropped."""
    _require_counts(data, max(LEAST_COUNTS, len(CURVES[request.options["curve"]]) + 2))
    _refuse(data, data.counts == 0, "has no logarithm. Fit state-space with --observation poisson, or mark it missing")
    kept = slice(int(np.isfinite(data.counts).argmax()), None)
    rough = Rough(np.log(data.counts[kept]), data.years[kept], request)
    if np.ptp(rough.rates) < 1e-12:
        raise InputError(
            f"The counts in {data.source} change at one exact rate, which leaves no error to fit. Check them."
        )
    gaps = int((~rough.present).sum())
    slots = np.maximum(np.cumsum(~rough.present) - 1, 0)
    observed = rough.observed(data.counts[kept], np.ones(len(slots)), pad(slots, rough.axis.size))
    size = request.size(gaps) if gaps else 0
    latents = [Site("_gaps", np.arange(size) < gaps)] if gaps else []
    setup = rough.setup(observed, [*rough.curve(), rough.scale("sigma")], latents, gaps=size)
    if np.isfinite(data.se).any():
        setup.warnings.append("growth takes counts as exact, and ignores their standard errors. state-space uses them.")
    return setup


def state_space_setup(data: Counts, request: Request) -> Setup:
    """Lay out `state-space`."""
    _require_counts(data, LEAST_COUNTS)
    poisson = request.options["observation"] == "poisson"
    if poisson:
        _refuse(
            data, data.counts % 1 > 0, "is not a whole number, as a Poisson count must be. Use --observation lognormal"
        )
        if np.nanmax(data.counts) == 0:
            raise InputError(
                f"Every count in {data.source} is zero, so there is no population to follow. Check the file."
            )
    else:
        _refuse(data, data.counts == 0, "has no logarithm. For counts with zeros, use --observation poisson")
    rough = Rough(np.log(data.counts + 0.5 * poisson), data.years, request)
    variances = log_variances(data)
    observed = rough.observed(data.counts, data.counts + 0.5, pad(variances, rough.axis.size))
    parameters = [*rough.curve(), *rough.first(), rough.scale("sigma_process")]
    if not poisson:
        parameters.append(rough.scale("sigma_obs", closed=bool((variances[rough.present] > 0).all())))
    setup = rough.setup(observed, parameters, None, poisson=poisson)
    if poisson and np.isfinite(data.se).any():
        setup.warnings.append("Poisson counts have their own error, so the standard errors in the file were ignored.")
    return setup


def living_marks(data: Resightings, survival: float) -> np.ndarray:
    """The marked animals expected to be alive at each year's survey."""
    living = data.marked.astype(float)
    for year in range(1, len(living) if survival < 1 else 0):
        living[year] = survival * (living[year - 1] + data.marked[year] - data.marked[year - 1])
    return np.maximum(living, 0.0)


def petersen(data: Resightings, marked: np.ndarray) -> np.ndarray:
    """Chapman's estimate of abundance, in the years that have both marks and sightings."""
    return np.where(marked * data.seen > 0, (marked + 1) * (data.seen + 1) / (data.resighted + 1), np.nan)


def mark_resight_setup(data: Resightings, request: Request) -> Setup:
    """Lay out `mark-resight`."""
    options = request.options
    marked, exact = living_marks(data, options["mark_survival"]), options["observation"] == "hypergeometric"
    if (faulty := data.resighted > np.ceil(marked)).any():
        raise InputError(
            f"{data.source}: {data.resighted[faulty][0]} were resighted in {data.years[faulty][0]}, but a survival of "
            f"{options['mark_survival']:g} leaves only {marked[faulty][0]:.1f} marked animals. Raise --mark-survival."
        )
    rough = Rough(np.log(petersen(data, marked)), data.years, request)
    if rough.present.sum() < 2:
        raise InputError(f"{data.source} has too few years with sightings. This model needs at least three.")
    size, least = rough.axis.size, np.where(rough.present, marked + exact * (data.seen - data.resighted), 0.0)
    marks = Marks(pad(data.seen, size), pad(marked, size), pad(least, size))
    precision = (data.resighted + 0.5) / np.maximum(1 - data.resighted / np.maximum(data.seen, 1), 0.1)
    published = options["preset"] == "nicolette2008"
    if published and options["curve"] == "exponential":
        raise InputError(
            "The preset nicolette2008 bounds N by K, which the exponential curve lacks. Choose another curve."
        )
    first = rough.first()
    if published and first and "N0" not in request.priors:
        first = [Parameter("N0_share", prior("Uniform", 0, 1), 0.2, high=1.0, closed=True)]
    parameters = [*rough.curve(), *first, rough.scale("sigma_process")]
    setup = rough.setup(
        rough.observed(data.resighted, precision, marks), parameters, None, exact=exact, capped=published
    )
    if data.resighted.sum() < 10:
        setup.warnings.append(
            f"With only {data.resighted.sum()} resighting(s), the priors decide the upper limit of N."
        )
    return setup
