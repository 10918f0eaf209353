"""What the counts models share when they are laid out for a data set: options, and priors that scale with it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ..._errors import InputError, how_many, quoted
from ...engine.lazy import Array
from ...engine.spec.options import POSITIVE, Option
from ...engine.spec.parameters import Axis, Parameter, PseudoObservations, Quantity, Request, Setup, Site, pad
from ...engine.spec.priors import FIXED, prior
from ..data import Counts
from .curves import CURVES, Curve

Start = Literal["free", "equilibrium"]

LEAST_COUNTS = 4

NICOLETTE = (
    "Nicolette, R. F. (2008). Inferência estatística para modelos estado-espaço não-lineares e não-gaussianos de "
    "dinâmica populacional. Master's dissertation, Universidade Federal do Rio Grande"
)

START = Option(
    "start",
    "first abundance: with its own prior N0 (default), or about K",
    default="free",
    choices=get_args(Start),
)

DETECTION_LIMIT = Option(
    "detection_limit",
    "a zero in an index is a value below this (default: its smallest other value)",
    POSITIVE,
    metavar="VALUE",
)


def curve_option(default: Curve) -> Option:
    """The option that chooses the curve."""
    return Option("curve", f"growth curve (default {default})", default=default, choices=tuple(CURVES))


def observation_option(*choices: str) -> Option:
    """The option that chooses the observation error; the first is the default."""
    return Option("observation", f"observation error (default {choices[0]})", default=choices[0], choices=choices)


class Observed(NamedTuple):
    """What was observed in each of T years, padded; `present` marks real observations and `active` real years.

    `slope` holds the weights whose sum with the path of log N is its trend.
    """

    values: Array
    present: Array
    active: Array
    pseudo: PseudoObservations
    slope: Array
    extra: Any = None


@dataclass(frozen=True)
class Rough:
    """A rough log abundance for each year, NaN where there is none, from which defaults and starts are taken."""

    logs: np.ndarray
    years: np.ndarray
    request: Request
    labels: np.ndarray  # of the years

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
        return Axis.of("year", self.labels, self.request.size(len(self.years), least=16))

    def observed(
        self, values: np.ndarray, precision: np.ndarray, extra: object = None, counted: np.ndarray | None = None
    ) -> Observed:
        """Pad the observations, with pseudo-observations at their rough logs. The trend spans the years `counted`."""
        size, filled = self.axis.size, self.filled
        padded = pad(filled, size, fill=filled[-1])
        pseudo = PseudoObservations(padded, pad(np.where(self.present, precision, 0.0), size), padded)
        values = pad(np.nan_to_num(values), size).astype(float)
        slope = pad(slope_weights(self.present if counted is None else counted), size)
        return Observed(values, pad(self.present, size), np.arange(size) < len(filled), pseudo, slope, extra)

    def scale(self, name: str, closed: bool = False) -> Parameter:
        """A standard deviation on the log scale. Process error adds up over a gap, and observation error does not."""
        spread = self._spread(0.0) if name == "sigma_obs" else self.noise
        return Parameter(name, prior("HalfNormal", 2 * spread), spread / 2, closed=closed)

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
        start = float(np.clip(-rate_on_level(self.rates, logs)[0], 0.05, 1.5))
        if curve == "generalised-logistic":  # keep the start clear of a negative abundance
            start = min(start, 0.25 / max(np.expm1(2 * (logs.max() - high)), 0.25))
        known = {
            "r": Parameter("r", prior("HalfNormal", 1, high=2 if curve == "gompertz" else np.inf), start, spread=0.4),
            "lambda": Parameter("lambda", prior("LogNormal", 0, 1.5, low=1), 1 + 2 * start, low=1.0),
            "K": Parameter("K", prior("LogNormal", high, np.sqrt(1 + logs.var())), np.exp(high), spread=0.2),
            "shape": Parameter("shape", prior("Gamma", 2, 2), 1.0, -np.inf if curve == "richards" else 0.0, spread=0.3),
        }
        return [known[name] for name in CURVES[curve]]

    def with_steps(self, rate: Parameter) -> Parameter:
        """A curve's rate of growth, with an axis of steps if the function's caller gave it a value for each."""
        given = self.request.priors.get(rate.name)
        if self.request.padded or given is None or given.family != FIXED or not np.ndim(given.args[0]):
            return rate
        return replace(rate, axes=(Axis.of("step", self.labels[:-1]),))

    def first(self, least: float = 0.0) -> list[Parameter]:
        """`N0`, of at `least` so many, unless the path starts about K. A lognormal prior on it joins the path."""
        if self.request.options["start"] == "equilibrium":
            if self.request.options["curve"] == "exponential":
                raise InputError("The exponential curve has no K, and so no equilibrium to start at. Use --start free.")
            return []
        default = prior("LogNormal", self.filled[0], np.sqrt(1 + self.noise**2 * np.argmax(self.present)))
        absorbed = self.request.priors.get("N0", default).is_plain_lognormal
        if absorbed:  # the path has its own bounds
            return [Parameter("N0", default, np.exp(self.filled[0]), kind="lognormal", spread=0.1)]
        return [Parameter("N0", default, np.exp(self.filled[0]), low=least, closed=least > 0, spread=0.1)]

    def setup(
        self, observed: Observed, parameters: list[Parameter], latents: list[Site], **structure: Hashable
    ) -> Setup:
        """Finish the set-up of a model whose `N` is known, but for any `latents`."""
        curve, quantities = self.request.options["curve"], [Quantity("N", (self.axis,)), Quantity("trend")]
        if "K" in CURVES[curve] and not parameters[0].axes:  # a rate that changes has no one greatest yield
            quantities.append(Quantity("MSY"))
        return Setup(observed, {"curve": curve, **structure}, parameters, quantities, latents)

    def path_setup(self, observed: Observed, parameters: list[Parameter], **structure: Hashable) -> Setup:
        """Finish the set-up of a model whose whole path is latent, less a first state that is a parameter."""
        given = any(parameter.name == "N0" and parameter.kind == "continuous" for parameter in parameters)
        setup = self.setup(
            observed, parameters, [Site("log_N", np.asarray(observed.active[int(given) :]))], **structure
        )
        setup.quantities[0] = Quantity("N", (self.axis,), judged=True)
        return replace(setup, parameterisations=("guided", "centred"))


def slope_weights(counted: np.ndarray, fitted: bool = False) -> np.ndarray:
    """Weights for a least-squares slope on year: from the first count to the last, or `fitted` to the counts alone."""
    years = np.arange(len(counted))
    used = counted if fitted else (years >= years[counted][0]) & (years <= years[counted][-1])
    centred = np.where(used, years - years[used].mean(), 0.0)
    return centred / (centred @ centred)


def rate_on_level(rates: np.ndarray, level: np.ndarray) -> tuple[float, float]:
    """The slope of the growth rate on the level before it, and its t statistic."""
    x, y = level[:-1] - level[:-1].sum() / max(len(level) - 1, 1), rates
    if len(x) < 3 or not x.any():
        return 0.0, 0.0
    slope = x @ y / (x @ x)
    error = np.sqrt(((y - y.mean() - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))
    return float(slope), float(slope / max(error, 1e-12))


def refuse_counts(data: Counts, faulty: np.ndarray, problem: str, per_effort: bool = False) -> None:
    """Raise for the first faulty count, of one series or of many sites, quoting it as made or `per_effort`."""
    if faulty.any():
        *site, year = np.argwhere(faulty)[0]
        value = (data.counts if per_effort else data._as_counted)[faulty][0]
        where = "".join(f"at {quoted(data._sites[each])} " for each in site) + f"in {data._times[year]}"
        raise InputError(f"{data.source}: the count of {value:g} {where} {problem}.")


def require_counts(data: Counts, least: int) -> None:
    """Refuse a series with too few counts."""
    if (number := np.isfinite(data.counts).sum()) < least:
        raise InputError(
            f"{data.source} has {how_many(number, 'count')}, too few for this model. It needs at least {least}."
        )
