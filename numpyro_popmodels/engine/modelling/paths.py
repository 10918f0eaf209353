"""Two ways for the sampler to hold a `LatentPath`.

*Guided*, it samples standardised offsets from a Gaussian approximation of the path's conditional
posterior, so it mixes whether the process error is small or large. The approximation only sets coordinates:
with the Jacobian, the posterior stays exact. *Centred*, it samples the states themselves. It has no
recursion, so it is cheaper, and it is steadier where the dynamics are far from linear.
"""

from collections.abc import Callable
from typing import Any

from ..lazy import Array, JaxArray, Numeric, dist, jax, jnp, numpyro
from ..runtime.batching import in_batch
from ..spec.parameters import PseudoObservations
from . import doubling
from .arrays import recurrence
from .filter_steps import carried_back, informed_at_once, updated
from .sites import anchored

Step = Callable[[Array, Any], Array]  # from a state and the next year's forcing to the mean of the next state
Bounds = tuple[Array, Array]
Parameterisation = Callable[[Array], tuple[Array, Array]]  # from coordinates to a value and its log Jacobian

CENTRED_SCALE = 0.1  # of a centred path's coordinates


def sample_path(
    name: str,
    path: "dist.Distribution",
    pseudo: PseudoObservations,
    guide_step: Step | None = None,
    centred: Parameterisation | None = None,
    linear: bool = False,
) -> Array:
    """Sample a `LatentPath` that has no batch, offering the engine both of its parameterisations.

    `guide_step` is a tamer stand-in for its step, and `centred` a model's own centred parameterisation. `linear`
    promises that the step is a straight line in the state.
    """
    offered = {
        "guided": lambda offsets: guided_path(path, offsets, pseudo, guide_step, linear),
        "centred": centred or (lambda offsets: _centred_path(path, offsets, pseudo.anchor)),
    }
    return numpyro.sample(name, _starting_near(path, pseudo.anchor), infer={"parameterisations": offered})


def guided_path(
    path: "dist.Distribution",
    offsets: Array,
    pseudo: PseudoObservations,
    step: Step | None = None,
    linear: bool = False,
) -> tuple[Array, Array]:
    """Map standardised offsets to a path, given pseudo-observations of it, and return it with the log Jacobian.

    Each step is replaced by its tangent where a Kalman filter puts the state. A `linear` one needs no filter.
    """
    variances, all_moves = path._scales**2, path._moves

    def expected(previous: Array, forcing: Array | None, moves: Array) -> Array:
        return path._expected(previous, forcing, moves, step)

    def tangent(at: Array, forcing: Array | None, moves: Array) -> tuple[Array, Array, Array]:
        predicted, slope = jax.jvp(lambda x: expected(x, forcing, moves), (at,), (jnp.ones_like(at),))
        return predicted, slope, predicted - slope * at

    def filter_forward(belief: tuple[JaxArray, JaxArray], at: tuple[Any, ...]) -> tuple[Any, Any]:
        (mean, variance), (forcing, moves, noise, value, precision) = belief, at
        predicted, slope, intercept = tangent(mean, forcing, moves)
        return updated(predicted, slope**2 * variance + noise, value, precision), (slope, intercept)

    def advance(before: tuple[JaxArray], at: tuple[Any, ...]) -> tuple[Any, Any]:
        (previous,), (forcing, moves, weight, shift, limits) = before, at
        state, squeeze = _squeezed(weight * expected(previous, forcing, moves) + shift, limits)
        return (state,), (state, squeeze)

    zero, seen = jnp.zeros(()), (variances, pseudo.value, pseudo.precision)
    start = zero + path.initial
    if linear:
        lines = tangent(jnp.zeros_like(variances), path.forcing, all_moves)[1:]
    else:
        lines = _through_the_years(filter_forward, (start, zero), (path.forcing, all_moves, *seen))
    weights, pulls, spreads = informed_steps(*lines, *seen)
    shifts, limits = pulls + spreads * offsets, path.bounds and (*path.bounds, spreads)
    if in_batch() and linear and limits is None:
        slopes, intercepts = lines
        from_start = jnp.where(jnp.arange(len(slopes)) == 0, slopes * start, 0.0)
        states, squeeze = recurrence(weights * slopes, weights * (intercepts + from_start) + shifts), zero
    else:
        states, squeeze = _through_the_years(advance, (start,), (path.forcing, all_moves, weights, shifts, limits))
    return states, jnp.where(path.active, jnp.log(spreads) + squeeze, 0.0).sum()


def informed_steps(
    slopes: Array, intercepts: Array, variances: Array, values: Array, precisions: Array
) -> tuple[Array, Array, Array]:
    """The steps of a linear Gaussian path, given pseudo-observations of each state and of all the later ones.

    It returns `weights`, `pulls` and `spreads`. A state is normal about its weight times the mean of its plain step,
    plus its pull, with that spread.
    """

    def inform_backward(later: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[Any, Any]:
        """The information filter, which carries a state's information and its information vector."""
        slope, intercept, noise, value, precision = at
        information, vector = later[0] + precision, later[1] + precision * value
        return carried_back(information, vector, slope, intercept, noise), (information, vector)

    years, zero = (slopes, intercepts, variances, values, precisions), jnp.zeros(())
    if in_batch():
        information, vector = informed_at_once(*years)
    else:
        information, vector = jax.lax.scan(inform_backward, (zero, zero), years, reverse=True)[1]
    weights = 1 / (1 + variances * information)
    return weights, variances * weights * vector, jnp.sqrt(variances * weights)


def _through_the_years(step: Callable[[Any, Any], tuple[Any, Any]], start: doubling.State, years: Any) -> Any:
    """The outputs of a scan whose state is a few numbers. In a batch, its gradient takes no loop."""
    if not in_batch():
        return jax.lax.scan(step, start, years)[1]
    before = doubling.states_before(lambda state, year: step(state, year)[0], start, years)
    return jax.vmap(step)(before, years)[1]


def _centred_path(path: "dist.Distribution", offsets: Array, anchor: Array) -> tuple[Array, Array]:
    """Map offsets from the anchor to a path, and return it with the log Jacobian."""
    states, squeeze = _squeezed(anchor + CENTRED_SCALE * offsets, path.bounds and (*path.bounds, CENTRED_SCALE))
    return states, jnp.where(path.active, squeeze, 0.0).sum()


def _starting_near(path: "dist.Distribution", anchor: Array) -> "dist.Distribution":
    """The path's distribution, with coordinates in which plain NumPyro starts near the anchor."""
    if path.bounds is None:
        return anchored(path, anchor, CENTRED_SCALE)
    low, high = path.bounds
    share = jnp.clip((anchor - low) / (high - low), 0.01, 0.99)
    return anchored(path, jnp.log(share / (1 - share)), CENTRED_SCALE / 2)


def _squeezed(state: Array, limits: tuple[Numeric, ...] | None) -> tuple[Array, Array]:
    """Bend a state smoothly into (low, high), over a given width, and return it with the log slope."""
    if limits is None:
        return state, jnp.zeros(())
    low, high, width = limits
    below, above = (low - state) / width, (state - high) / width
    raised, lowered = jax.nn.softplus(below), jax.nn.softplus(above)
    return state + width * (raised - lowered), jnp.log(-jnp.expm1(below + above)) - raised - lowered
