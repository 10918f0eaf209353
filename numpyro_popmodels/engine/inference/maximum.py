"""Maximum likelihood for a bound model whose latent variables are all summed out.

The search runs from several starts, in the sampler's coordinates. Standard errors come from the observed information.
Given a variance inflation `c_hat`, the log-likelihood is divided by it wherever an error or an interval is worked out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..diagnostics.information import small_sample_aic
from ..lazy import Array, jax, jnp, optimize
from ..record import Job
from ..results.result import Estimates
from ..results.summary import Z_95, standard_errors, wald_limits
from ..results.wording import rounded
from ..runtime.driver import Driver
from ..runtime.packing import Packed
from ..runtime.programs import Call
from ..spec.binding import Arguments, Binding
from ..spec.parameters import row_names
from ..spec.settings import inflation_of
from .density import Place, Target, log_densities, trace_model, trimmed
from .identifiability import Observable, confounded_directions
from .newton import MAX_RADIUS, Descent, Expansion, descend
from .target import as_key, coordinates_of, shapes_of

STARTS = 6
_MANY_COORDINATES = 50
_QUICK_STEPS, _CHEAP_STEPS = 40, 1000  # of a climb, that are made in one call: with Hessians, and without
_COSTLY_HESSIAN = 100_000  # coordinates times numbers in the data, from which a second program is worth compiling
_PULL = 1e-3  # a curvature in log-likelihood, as of a normal prior with a spread of 30
_RIVAL = 6.0  # in deviance: a peak that is lower by less than this has a twentieth of the likelihood, or more
_SAME_PEAK, _SAME_HEIGHT = 0.005, 1e-6  # in log-likelihood, unless its rounding error is larger
_ROUNDING = 1e-14  # of a log-likelihood, as a share of its size
_MOST_ROUNDING = 0.02  # in log-likelihood, beyond which a profile's fall of 1.92 cannot be placed
_FLAT = 1e-4  # the curvature along which a step of 100 on the link scale costs only half a unit of log-likelihood
_MOST_SLOPES = 100_000  # of a derived quantity whose covariance is kept
_ON_BOUND = 1e-4
_NEAREST, _FARTHEST = -12.0, 14.0  # of a profile, on the log scale: about 0, and a million times the estimate


def _loss(target: Target, arguments: Arguments, position: Array) -> Array:
    return -log_densities(trace_model(target, arguments, Place(target, position)), only_observed=True)


def expand(target: Target, arguments: Arguments, position: Array) -> dict[str, Any]:
    """Minus the log-likelihood to second order, and the quantities to first order, about a position."""

    loss = partial(_loss, target, arguments)

    def values(x: Array) -> dict[str, Array]:
        trace = trace_model(target, arguments, Place(target, x), as_key(jnp.zeros(2, jnp.uint32)))
        return {name: jnp.asarray(trace[name]["value"], float) for name in target.outputs}

    found, along = jax.linearize(lambda x: (jax.value_and_grad(loss)(x), values(x)), position)
    (_, hessian), slopes = jax.lax.map(along, jnp.eye(len(position)))  # one direction at a time, to spare memory
    return {"loss": found[0][0], "gradient": found[0][1], "hessian": hessian, "values": found[1], "slopes": slopes}


def _descended(target: Target, arguments: Arguments, descent: Descent) -> tuple[Array, Expansion]:
    return descend(jax.jit(partial(expand, target, arguments)), descent)


def _approached(target: Target, arguments: Arguments, descent: Descent, centre: Array, pull: Array) -> Array:
    """Where a descent ends that has only the gradient to go by, with a spring of some `pull` toward the centre."""

    @jax.jit
    @jax.value_and_grad
    def pulled(x: Array) -> Array:
        return _loss(target, arguments, x) + pull * ((x - centre) ** 2).sum() / 2

    return descend(lambda x: dict(zip(("loss", "gradient"), pulled(x))), descent)[0]


@dataclass(frozen=True, eq=False)
class Point:
    """The expansion about some free coordinates. Each of `slopes` is (coordinates, ...)."""

    position: np.ndarray
    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    values: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]

    def is_below(self, other: "Point", margin: float) -> bool:
        """Whether the likelihood is lower here than at another point, by more than a margin and its rounding error."""
        return self.loss - other.loss > max(margin, _ROUNDING * abs(other.loss))

    @property
    def is_summit(self) -> bool:
        """Whether the climb has ended."""
        steepness = max(1.0, np.abs(self.hessian).max() ** 0.5)
        return bool(self.loss < 1e300 and np.abs(self.gradient).max() < 1e-4 * steepness)


class Surface:
    """A binding's likelihood over its free coordinates."""

    def __init__(self, job: Job, driver: Driver) -> None:
        binding = self.binding = job.binding
        self._target = Target(
            job.record.function, binding.static, shapes_of(binding.sites), outputs=tuple(binding.axes)
        )
        self._driver, self._arguments = driver, Packed(binding.arguments)
        self._last: Point | None = None
        self._active, centre, spread = coordinates_of(binding.sites)
        self.centre, self.spread = centre[self._active], spread[self._active]
        self.sites = np.repeat([site.name for site in binding.sites], [site.active.sum() for site in binding.sites])

    def at(self, free: np.ndarray) -> Point:
        """Expand about these coordinates."""
        if self._last is None or not np.array_equal(self._last.position, free):
            (self._last,) = self._descend([free], np.zeros(len(free), bool), 0.0)
        return self._last

    def climb(self, starts: Sequence[np.ndarray], held: int | None = None) -> list[Point]:
        """Maximise the likelihood from each start, with one coordinate perhaps held there.

        The program's own steps finish nearly every climb. SciPy's exact method goes on with any other. Where
        Hessians are costly, quasi-Newton steps come first.
        """
        moving, tolerance = np.arange(len(self.centre)) != held, 1e-8 if held is None else 1e-5
        if held is None and len(moving) * sum(buffer.size for buffer in self._arguments.buffers) >= _COSTLY_HESSIAN:
            starts = self._approach(starts, moving, tolerance)
        return [
            end if np.linalg.norm(end.gradient[moving]) < tolerance else self._persist(end, moving, tolerance)
            for end in self._descend(starts, moving, tolerance)
        ]

    def _persist(self, start: Point, moving: np.ndarray, tolerance: float) -> Point:
        def at(some: np.ndarray) -> Point:
            position = start.position.copy()
            position[moving] = some
            return self.at(position)

        self._last = start
        with np.errstate(all="ignore"):  # where the likelihood is flat, the optimiser's own steps overflow
            found = optimize.minimize(
                lambda some: (at(some).loss, at(some).gradient[moving]),
                start.position[moving],
                jac=True,
                hess=lambda some: at(some).hessian[np.ix_(moving, moving)],
                method="trust-exact",
                options={"gtol": tolerance, "maxiter": 300, "max_trust_radius": MAX_RADIUS},
            )
        return at(found.x)

    def _approach(self, starts: Sequence[np.ndarray], moving: np.ndarray, tolerance: float) -> Sequence[np.ndarray]:
        """Climb by quasi-Newton steps. They may strand a rate on its bound, so at first a spring holds it off."""
        centre = np.zeros(len(self._active))
        centre[self._active] = self.centre
        for pull, near_enough in ((_PULL, _PULL), (0.0, tolerance)):
            exact = self._calls(starts, moving, _CHEAP_STEPS, near_enough)
            calls = [Call(_approached, call.static, (*call.args, centre, np.asarray(pull))) for call in exact]
            *ends, _ = self._driver.execute([*calls, replace(exact[0], wanted=False)])
            starts = [end[self._active] for end in ends]
        return starts

    def _descend(self, starts: Sequence[np.ndarray], moving: np.ndarray, tolerance: float) -> list[Point]:
        calls = self._calls(starts, moving, _QUICK_STEPS if moving.any() else 0, tolerance)
        return [self._point(*found) for found in self._driver.execute(calls)]

    def _calls(self, starts: Sequence[np.ndarray], moving: np.ndarray, steps: int, tolerance: float) -> list[Call]:
        positions, movable = np.zeros((len(starts), len(self._active))), self._active.copy()
        positions[:, self._active], movable[self._active] = starts, moving
        limits = np.asarray(steps), np.asarray(tolerance)
        return [Call(_descended, self._target, (self._arguments, Descent(x, movable, *limits))) for x in positions]

    def _point(self, position: np.ndarray, raw: Expansion) -> Point:
        active = self._active
        gradient, hessian = raw["gradient"][active], raw["hessian"][active][:, active]
        valid = np.isfinite(raw["loss"]) and np.isfinite(gradient).all() and np.isfinite(hessian).all()
        return Point(
            position[active],
            float(raw["loss"]) if valid else 1e300,
            gradient if valid else np.zeros(len(gradient)),
            hessian if valid else np.eye(len(gradient)),
            trimmed(self.binding, raw["values"], 0),
            trimmed(self.binding, {name: slope[active] for name, slope in raw["slopes"].items()}, 1),
        )


def maximise(
    job: Job,
    describe: Callable[[Job], dict[str, Any]] = lambda _: {},
    probe: Callable[[Job], object] = lambda job: job.data,
    observable: Observable | None = None,
    starts: int = STARTS,
) -> Estimates:
    """Find the estimates, with their errors and intervals.

    Args:
        describe: Gives the facts that AICc needs, and as `uncounted` the number of any parameters that it leaves out.
        probe: Gives the data from which to tell what is identifiable, if the real ones may be too few for that.
        observable: Gives what the data can tell, if that is more than their units' probabilities.
        starts: How many. Those beyond the usual number lie further out, to find other peaks.
    """
    binding, rng = job.binding, np.random.default_rng(job.settings.seed)
    inflation = inflation_of(job.options)
    job.fixed(binding.assemblies)
    with Driver() as driver:
        surface = Surface(job, driver)
        starts = starts if len(surface.centre) <= _MANY_COORDINATES else max(starts // 3, STARTS)
        reach = np.where(np.arange(starts) < STARTS, 2.5, 4.0)[:, None] * surface.spread
        points = surface.centre + reach * rng.uniform(-1, 1, reach.shape)
        peaks = surface.climb([surface.centre, *points[1:]])
        highest = min(peaks, key=lambda peak: peak.loss)
        refuse_if_lost_in_rounding(highest.loss)
        best, *equals = (peak for peak in peaks if not peak.is_below(highest, _SAME_HEIGHT))
        generic = surface.at(surface.centre + 0.3 * (points[0] - surface.centre))
        confounded = confounded_directions(replace(job, data=probe(job)), generic.values, generic.slopes, observable)
        mirrors = [peak for peak in equals if not len(confounded) and _is_another_peak(peak, best)]
        equals = [peak for peak in equals if peak not in mirrors]
        estimates, unidentified, on_bound = _estimates(binding, best, equals, generic, confounded, inflation)
        for name, parameter in binding.setup.profiled.items():
            _profile(surface, best, estimates.values[name], name, parameter, unidentified, inflation)
    # A latent site here is the sampling error of a predicted number, which is no parameter.
    count = len(surface.centre) - len(confounded) - sum(int(site.active.sum()) for site in binding.setup.latents)
    facts, deviance = describe(job), 2 * best.loss
    count -= facts.pop("uncounted", 0)
    estimates.facts = {"minus_two_log_likelihood": deviance, "estimable_parameters": count, "aic": deviance + 2 * count}
    estimates.facts |= facts | {"unidentified": unidentified, "on_bound": on_bound}
    if "sample_size" in facts:
        estimates.facts["aicc"] = small_sample_aic(deviance, count, facts["sample_size"])
        if inflation > 1:
            estimates.facts["qaicc"] = small_sample_aic(deviance / inflation, count, facts["sample_size"])
    agreeing = sum(not peak.is_below(best, _SAME_PEAK) for peak in peaks)
    estimates.facts |= {"starts": starts, "starts_at_maximum": agreeing, "compile_seconds": driver.compile_seconds}
    if not best.is_summit:
        estimates.failures.append("The optimiser has not converged; do not use its estimates. Fit by NUTS instead.")
    estimates.warnings = _warnings(estimates)
    _report_peaks(estimates, binding, [best, *peaks], mirrors, inflation)
    return estimates


def refuse_if_lost_in_rounding(log_likelihood: float) -> None:
    """Refuse data whose log-likelihood is so large that floating point cannot hold the changes that matter in it."""
    if _MOST_ROUNDING / _ROUNDING < abs(log_likelihood) < 1e300:  # the last stands for no value at all
        raise InputError(
            "The data count too many animals for maximum likelihood: rounding would hide the small changes in the "
            "likelihood from which the intervals come. Check that the frequencies or catches are numbers of animals, "
            "and not tag numbers or dates."
        )


def _is_another_peak(point: Point, best: Point) -> bool:
    """Whether two points of one height are distinct peaks, as when two hidden states swap their names, and no ridge."""
    apart = point.position - best.position
    is_curved = all(np.linalg.eigvalsh(each.hessian).min() > _FLAT for each in (point, best))
    return point.is_summit and is_curved and bool(apart @ best.hessian @ apart > 1)


def _report_peaks(
    estimates: Estimates, binding: Binding, ends: Sequence[Point], mirrors: Sequence[Point], inflation: float
) -> None:
    """Add a table of the maxima, if the starts reached more than one, and warn of any that rivals the first.

    The first of the `ends` is the best, and the `mirrors` are those among them that are as high but elsewhere.
    """
    summits = sorted(
        (end for end in ends[1:] if end.is_summit and end.is_below(ends[0], _SAME_PEAK)), key=lambda end: end.loss
    )
    peaks, reached = [ends[0]], [estimates.facts["starts_at_maximum"]]
    for mirror in mirrors:
        place = next((i for i, peak in enumerate(peaks) if not _is_another_peak(mirror, peak)), len(peaks))
        if place == len(peaks):
            peaks, reached = [*peaks, mirror], [*reached, 0]
        reached[0], reached[place] = reached[0] - 1, reached[place] + 1
    for summit in summits:
        if summit.is_below(peaks[-1], _SAME_PEAK):
            peaks, reached = [*peaks, summit], [*reached, 0]
        reached[-1] += 1
    estimates.facts["peaks"] = len(peaks)
    if len(peaks) == 1:
        return
    names = [name for name in estimates.values if name in binding.assemblies or name in binding.setup.regressions]
    rows = [row for name in names for row in row_names(name, binding.axes[name])]
    values = np.array([np.concatenate([peak.values[name].ravel() for name in names]) for peak in peaks])
    table = pd.DataFrame(values, pd.RangeIndex(1, len(peaks) + 1, name="peak"), rows)
    table.insert(0, "starts", reached)
    table.insert(0, "minus_two_log_likelihood", [2 * peak.loss for peak in peaks])
    estimates.tables["peaks"] = table
    change = np.abs(values[1] - values[0]) / np.maximum(np.abs(values[:2]).max(0), 1.0)
    apart = listing(f"{rows[i]} {rounded(values[1, i])} for {rounded(values[0, i])}" for i in np.argsort(-change)[:3])
    if mirrors:
        estimates.facts["mirrored"] = [row for row, own in zip(rows, change) if own > 0.01]
        estimates.warnings.append(
            f"The likelihood has another peak that is equally high, with {apart}, as when hidden states swap their "
            "names. The data cannot choose: see the table of peaks, and keep the one that makes sense."
        )
    elif (drop := 2 * (peaks[1].loss - peaks[0].loss)) < _RIVAL * inflation:
        estimates.warnings.append(
            f"The likelihood has {len(peaks)} peaks, and the second is only {drop:.2f} lower in deviance, with "
            f"{apart}. The intervals cover the highest alone: see the table of peaks, and fit by NUTS."
        )


def _estimates(
    binding: Binding, best: Point, equals: Sequence[Point], generic: Point, confounded: np.ndarray, inflation: float
) -> tuple[Estimates, list[str], list[str]]:
    """The estimates with Wald intervals, and the rows that are not identifiable, or are on a bound."""
    curvature, directions = np.linalg.eigh(best.hessian)
    known = curvature > max(_FLAT, 1e-11 * curvature.max())
    roots, flat = (directions[:, known] / np.sqrt(curvature[known])).T, directions[:, ~known].T
    setup = binding.setup
    hidden = {parameter.name for parameter in setup.parameters if parameter.auxiliary}
    axes = {name: own for name, own in binding.axes.items() if name not in hidden and not name.startswith("_")}
    limits: dict[str, tuple[Any, float]] = {each.name: (each.low, each.high) for each in setup.parameters}
    limits |= {each.name: (each.low, each.high) for each in setup.quantities}
    primary = {
        *binding.assemblies,
        *setup.regressions,
        *setup.profiled,
        *(q.name for q in setup.quantities if q.judged),
    }
    estimates, unidentified, on_bound = Estimates(axes), list[str](), list[str]()
    for name, own in axes.items():
        value, slopes, (low, high) = best.values[name], best.slopes[name], limits[name]
        spread = np.tensordot(roots, slopes, 1)
        # Along a ridge that is straight in the coordinates, only some combinations of the coefficients are lost.
        ridge = np.concatenate([np.tensordot(flat, slopes, 1), np.tensordot(confounded, generic.slopes[name], 1)])
        error = standard_errors(spread, ridge)
        moves = np.abs(generic.slopes[name]).max(0) > 0
        lost = np.isnan(standard_errors(generic.slopes[name], ridge[len(flat) :]))
        if high == 1:  # on a bound, a rate may cut others off from the data, as p = 0 does phi
            lost |= np.ptp([peak.values[name] for peak in (best, *equals)], axis=0) > 0.01
        ends = moves & ~lost & (np.minimum(value - low, high - value) < _ON_BOUND * np.where(high == 1, 1, 10))
        ends &= np.isnan(error) | (np.minimum(value - low, high - value) < 1e-7)
        spread, error = (np.sqrt(inflation) * each for each in (spread, np.where(ends | lost, np.nan, error)))
        estimates.values[name] = np.stack([value, error, *wald_limits(value, error, low, high)])
        if name.startswith("beta_") or name in primary or slopes.size <= _MOST_SLOPES:
            estimates.directions[name] = (spread, ridge[: len(flat)], ridge[len(flat) :])
        if name in primary and not name.startswith("beta_"):
            rows = np.array(row_names(name, own)).reshape(value.shape)
            on_bound += rows[ends].tolist()
            unidentified += rows[np.isnan(error) & ~ends].tolist()
    return estimates, unidentified, on_bound


def _profile(
    surface: Surface,
    best: Point,
    rows: np.ndarray,
    name: str,
    parameter: str,
    unidentified: list[str],
    inflation: float,
) -> None:
    """Replace the limits in `rows` by those at which the likelihood, maximised over the rest, has fallen by 1.92.

    Under a variance `inflation` it must fall so many times as far.
    """
    binding = surface.binding
    sites = [piece.site for piece in binding.assemblies[parameter].pieces]
    elements = np.flatnonzero(binding.free[parameter])
    for element, place in zip(elements, np.flatnonzero(np.isin(surface.sites, sites))):
        if row_names(name, binding.axes[name])[element] not in unidentified:
            points = (_profile_limit(surface, best, int(place), side, inflation) for side in (-1, 1))
            rows.reshape(4, -1)[2:, element] = [
                point.values[name].flat[element] if point else np.inf for point in points
            ]


def _profile_limit(surface: Surface, best: Point, place: int, side: int, inflation: float) -> Point | None:
    """One profile-likelihood limit of a log-scale coordinate; None if the likelihood never falls so far above."""
    inside, latest = best.position.copy(), best
    inside[place] = max(inside[place], _NEAREST)

    def excess(coordinate: float) -> float:
        nonlocal latest
        (latest,) = surface.climb([np.where(np.arange(len(inside)) == place, coordinate, inside)], place)
        return 2 * (latest.loss - best.loss) - inflation * Z_95**2

    step, end = 0.25, _NEAREST if side < 0 else max(inside[place], 0) + _FARTHEST
    while side * (end - inside[place]) > 0:
        outside = inside[place] + side * step
        if excess(outside) > 0:
            excess(optimize.brentq(excess, inside[place], outside, xtol=1e-6))
            return latest
        inside, step = latest.position, min(1.5 * step, 2.0)
    return latest if side < 0 else None


def _warnings(estimates: Estimates) -> list[str]:
    facts, messages = estimates.facts, []
    if facts["unidentified"]:
        messages.append(
            f"The likelihood is flat along {listing(facts['unidentified'])}: these are not identifiable, so their "
            "estimates are arbitrary and have no standard error. Fix one, or simplify the model."
        )
    if facts["on_bound"]:
        messages.append(
            f"These estimates are on a bound, and have no standard error: {listing(facts['on_bound'])}. They count as "
            "parameters. Fit by NUTS for their intervals."
        )
    if facts["starts_at_maximum"] == 1:
        messages.append(
            f"Only one of {facts['starts']} starts reached this maximum, so the likelihood has several peaks, and "
            "there may be a higher one. Try another --seed."
        )
    return messages
