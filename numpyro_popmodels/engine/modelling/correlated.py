"""Normal effects whose correlation falls with the distance between their places."""

from ..lazy import Array, jax, jnp


def covariance_root(scales: Array, distances: Array, reach: Array, correlated: Array) -> Array:
    """The Cholesky factor of the covariance of effects with these standard deviations.

    Two that are both marked as `correlated` have the correlation exp(−distance / `reach`). The rest are independent.
    """
    correlation = jnp.where(correlated & correlated[:, None], jnp.exp(-distances / reach), jnp.eye(len(distances)))
    return jnp.reshape(scales, (-1, 1)) * jnp.linalg.cholesky(correlation)


def from_whitened(root: Array, offsets: Array, information: Array, excess: Array) -> tuple[Array, Array]:
    """Map the sampler's coordinates to the effects, and give the log Jacobian.

    The coordinates would be standard normal if the data observed each effect at `excess`, with the precision
    `information`.
    """
    solve = jax.scipy.linalg.solve_triangular
    precision = jnp.linalg.cholesky(jnp.eye(len(root)) + root.T @ (information[:, None] * root))
    white = solve(precision.T, offsets + solve(precision, root.T @ (information * excess), lower=True))
    return root @ white, jnp.log(jnp.diag(root) / jnp.diag(precision)).sum()
