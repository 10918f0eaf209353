"""Kalman's filter and smoother for many paths at once, each with its own random addition u to every step.

    x[t] ~ Normal(slope[t] x[t-1] + drift[t] + moves[t] u, noise[t]),    u ~ Normal(0, spread)

Each state has a normal observation or pseudo-observation, which weights it by exp(−precision (x − value)² / 2). The
means are linear in u, so the filter carries their response to it, and u is marginalised at the end. Arrays are JAX's or
NumPy's, and broadcast to (..., paths, years).
"""

from typing import NamedTuple

from ...engine.lazy import Array
from ...engine.modelling import doubling
from ...engine.modelling.arrays import is_batched, namespace, recurrence, scan, shifted, sum_of_logs


class StateSpace(NamedTuple):
    """A linear Gaussian state-space model with its observations, in the symbols of the module's equation.

    `noise` and `spread` are variances. The first year has a slope of 0, and so has any year of padding.
    """

    slope: Array
    drift: Array
    noise: Array
    moves: Array
    spread: Array
    value: Array
    precision: Array


class Filtered(NamedTuple):
    """The Kalman filter's output at u = 0: each state as forecast from the earlier years.

    Attributes:
        variance: The state's forecast variance, of which the share `kept` is left after the year's own value.
        error: The value less its forecast, and `response` the slope of that forecast in u.
        weight: One over the variance of the error.
    """

    chain: StateSpace
    variance: Array
    kept: Array
    error: Array
    response: Array
    weight: Array

    @property
    def addition(self) -> tuple[Array, Array]:
        """The mean and the variance of u given all the values, each (..., paths, 1)."""
        spread, weighted = self.chain.spread, self.weight * self.response
        variance = spread / (1 + spread * (weighted * self.response).sum(-1, keepdims=True))
        return variance * (weighted * self.error).sum(-1, keepdims=True), variance


def _forecasts(chain: StateSpace, kept: Array, drift: Array, update: Array | float = 0.0) -> Array:
    return chain.slope * shifted(recurrence(kept * chain.slope, kept * drift + update), 1) + drift


def _forecast_variances(chain: StateSpace) -> Array:
    xp = namespace(*chain)
    growth, noise, precision = xp.broadcast_arrays(chain.slope**2, chain.noise, chain.precision)
    if is_batched(growth):
        return doubling.fractional(growth, noise, shifted(precision, 1))

    def step(before: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
        variance = at[0] * before + at[1]
        return variance / (1 + variance * at[2]), variance

    steps = tuple(xp.moveaxis(each, -1, 0) for each in (growth, noise, precision))
    return xp.moveaxis(scan(step, xp.zeros_like(steps[1][0]), steps), 0, -1)


def filtered(chain: StateSpace) -> Filtered:
    """Run the Kalman filter forward over the years."""
    variance = _forecast_variances(chain)
    kept = 1 / (1 + variance * chain.precision)
    weight = kept * chain.precision
    error = chain.value - _forecasts(chain, kept, chain.drift, variance * weight * chain.value)
    return Filtered(chain, variance, kept, error, _forecasts(chain, kept, chain.moves), weight)


def log_evidence(found: Filtered, by_path: bool = False) -> Array:
    """The log of the prior mean of the weights' product: the total of all the paths, or (..., paths) if `by_path`."""
    xp, weighted, spread = namespace(found.error), found.weight * found.response, found.chain.spread
    axis = -1 if by_path else None
    gain = 1 + spread * (weighted * found.response).sum(-1, keepdims=True)
    information_vector = (weighted * found.error).sum(-1)[..., None]
    squares = (found.weight * found.error**2).sum(axis) - (spread / gain * information_vector**2).sum(axis)
    can_multiply = found.kept.dtype.itemsize == 8 and not by_path
    logs = sum_of_logs(found.kept) if can_multiply else xp.log(found.kept).sum(axis)
    return (logs - xp.log(gain).sum(axis) - squares) / 2


def _backward(found: Filtered) -> tuple[Array, Array]:
    """Each state's regression slope on the next, and its variance about that line."""
    chain, after = found.chain, found.variance * found.kept
    slope, noise = shifted(chain.slope, -1), namespace(after).roll(chain.noise, -1, -1)
    total = slope**2 * after + noise
    return after * slope / total, after * noise / total


def _given(found: Filtered, gain: Array, forecast: Array, error: Array, shocks: Array | float = 0.0) -> Array:
    own = forecast + (1 - found.kept) * error - gain * shifted(forecast, -1)
    return recurrence(gain, own + shocks, reverse=True)


def paths(found: Filtered, for_u: Array, for_states: Array) -> tuple[Array, Array]:
    """From standard normal values, (..., paths, 1) and (..., paths, years), to u and the states given the values."""
    xp, (mean, variance), (gain, left) = namespace(found.error), found.addition, _backward(found)
    u = mean + xp.sqrt(variance + 1e-30) * for_u
    error = found.error - u * found.response
    return u, _given(found, gain, found.chain.value - error, error, xp.sqrt(left) * for_states)


def offsets_of(found: Filtered, u: Array, states: Array) -> tuple[Array, Array]:
    """The standard normal values from which `paths` makes u and the states."""
    xp, (mean, variance), (gain, left) = namespace(found.error), found.addition, _backward(found)
    error = found.error - u * found.response
    apart = states - _given(found, gain, found.chain.value - error, error)
    return (u - mean) / xp.sqrt(variance + 1e-30), (apart - gain * shifted(apart, -1)) / xp.sqrt(left)


def smoothed(found: Filtered) -> tuple[Array, Array]:
    """The mean and the variance of each state, given all the values."""
    (mean, variance), (gain, left) = found.addition, _backward(found)
    error, response = found.error - mean * found.response, _given(found, gain, found.response, -found.response)
    spread = recurrence(gain**2, left, reverse=True) + variance * response**2
    return _given(found, gain, found.chain.value - error, error), spread


def innovations(found: Filtered) -> Array:
    """Each value's standardised error, as forecast from the earlier ones alone. They are independent."""
    weighted, spread = found.weight * found.response, found.chain.spread
    variance = spread / (1 + spread * shifted((weighted * found.response).cumsum(-1), 1))
    error = found.error - found.response * variance * shifted((weighted * found.error).cumsum(-1), 1)
    return error * (found.weight / (1 + weighted * found.response * variance)) ** 0.5


def of_common_shocks(found: Filtered) -> tuple[Array, Array]:
    """The information matrix and vector of shocks that all paths take at each step, in which the evidence is normal."""
    xp, years = namespace(found.error), found.error.shape[-1]
    responses = _forecasts(found.chain, found.kept, xp.eye(years)[1:, None] * found.chain.moves)
    (mean, variance), weighted = found.addition, responses * found.weight
    with_u, flat = (weighted * found.response).sum(-1), weighted.reshape(years - 1, -1)
    information = flat @ responses.reshape(years - 1, -1).T - (with_u * variance[:, 0]) @ with_u.T
    return information, flat @ (found.error - mean * found.response).ravel()
