"""The programs that get compiled: NumPyro's NUTS in a loop, and the quantities of each draw."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..lazy import Array, jax, jnp, numpyro
from ..spec.settings import MAX_TREE_DEPTH
from .splitmix import splitmix
from .target import as_key

_UNEVALUATED = 1e30


Static = tuple[Callable[..., Any], int]  # the function of a density, and how many draws a call returns


def advance(static: Static, arguments: object, chain: dict[str, Array]) -> dict[str, Any]:
    """Move one chain by `count` iterations of NUTS: warm-up and sampling are this one program.

    The chain moves in x, with unit mass, at position + scale × (basis @ x): see `MassMatrix`. A coordinate of scale 0
    gets no momentum, so it plays no part at all. While `accept` is above zero the step size adapts toward that
    acceptance rate.
    """
    potential_and_gradient, length = static
    origin, scale, basis = chain["position"], chain["scale"], chain["basis"]
    zeros, dense = jnp.zeros_like(origin), len(basis)

    def place(x: Array) -> Array:
        return origin + scale * jnp.concatenate([basis @ x[:dense], x[dense:]])

    @jax.custom_vjp
    def potential(position: Array) -> Array:
        return potential_and_gradient(arguments, position)[0]

    potential.defvjp(partial(potential_and_gradient, arguments), lambda gradient, weight: (weight * gradient,))
    start_kernel, kernel = numpyro.infer.hmc.hmc(lambda x: potential(place(x)), algo="NUTS")
    momentum_key, key = jax.random.split(jax.random.wrap_key_data(jnp.asarray(chain["key"]), impl=splitmix()))
    state = start_kernel(
        numpyro.infer.util.ParamInfo(zeros, jnp.asarray(_UNEVALUATED), zeros),
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        max_tree_depth=MAX_TREE_DEPTH,
        rng_key=key,
    )
    average = numpyro.infer.hmc_util.dual_averaging()[1]

    # Iteration -1 has no momentum, so it stays put and only evaluates the start. That spares a second copy
    # of the gradient, a good part of the time to compile.
    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        i, state, tuning, rows = carry
        momentum = jax.random.normal(jax.random.fold_in(momentum_key, i + 1), zeros.shape)
        step_size = jnp.where(i < 0, 1e-100, jnp.exp(tuning[0]))
        state = kernel(
            state._replace(
                r=jnp.where((i >= 0) & (scale > 0), momentum, 0.0),
                adapt_state=state.adapt_state._replace(step_size=step_size),
            )
        )
        tuned = jnp.stack(average(chain["accept"] - state.accept_prob, tuple(tuning)))
        tuning = jnp.where((i >= 0) & (chain["accept"] > 0), tuned, tuning)
        stats = [state.potential_energy, state.energy, state.accept_prob, state.num_steps, state.diverging]
        row = (place(state.z), state.z_grad, jnp.array(stats, float))
        rows = [jax.lax.dynamic_update_index_in_dim(a, b, jnp.maximum(i, 0), 0) for a, b in zip(rows, row)]
        return i + 1, state._replace(r=None), tuning, rows

    def is_valid(state: "numpyro.infer.hmc.HMCState") -> Array:
        return jnp.abs(state.potential_energy) < _UNEVALUATED

    empty = [jnp.zeros((length, width)) for width in (len(origin), len(origin), 5)]
    _, state, tuning, rows = jax.lax.while_loop(
        lambda carry: (carry[0] < 0) | ((carry[0] < chain["count"]) & is_valid(carry[1])),
        iterate,
        (-1, state, chain["tuning"], empty),
    )
    return dict(zip(("positions", "gradients", "stats"), rows), tuning=tuning, valid=is_valid(state))


def derive(static: Static, arguments: object, draws: dict[str, Array]) -> dict[str, Any]:
    """The quantities at each of a block of positions: in turn on a CPU, side by side elsewhere."""
    quantities, length = static

    def one(draw: tuple[Array, Array]) -> dict[str, Any]:
        return quantities(arguments, *draw)

    pairs = (draws["positions"], jax.random.key_data(jax.random.split(as_key(draws["key"]), length)))
    return jax.lax.map(one, pairs) if jax.default_backend() == "cpu" else jax.vmap(one)(pairs)
