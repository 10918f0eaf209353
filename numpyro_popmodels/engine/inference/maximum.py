"""Maximum likelihood for any bound model without latent variables, with errors from the observed information."""

from typing import Any

import numpy as np

from ..lazy import Array, jax, jnp, optimize
from ..record import Job
from ..results.result import Estimates
from ..results.summary import Z_95
from ..runtime.driver import Driver
from ..runtime.programs import Call
from ..spec.binding import Arguments
from .density import Place, Target, bound_posterior, log_densities, quantities, trace_model
from .target import shapes_of


def expand(target: Target, arguments: Arguments, position: Array) -> dict[str, Any]:
    """Minus the log-likelihood to second order, and the parameters to first order, about a position."""

    def loss(x: Array) -> Array:
        return -log_densities(trace_model(target, arguments, Place(target, x)), only_observed=True)

    def values(x: Array) -> Array:
        return quantities(target, arguments, x, jnp.zeros(2, jnp.uint32))["values"]

    value, gradient = jax.value_and_grad(loss)(position)
    slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), jax.jacfwd(values)(position))
    return {
        "loss": value,
        "gradient": gradient,
        "hessian": jax.hessian(loss)(position),
        "values": values(position),
        "slopes": slopes,
    }


def maximise_probabilities(job: Job) -> Estimates:
    """Maximise over parameters that are all probabilities; intervals are normal on the logit scale."""
    binding = job.binding
    job.fixed(binding.assemblies)
    posterior = bound_posterior(job.record, binding)
    target = Target(job.record.function, binding.static, shapes_of(binding.sites), outputs=tuple(binding.axes))
    active = np.concatenate([site.active.ravel() for site in binding.sites])
    start = np.concatenate([np.broadcast_to(site.start, site.active.shape).ravel() for site in binding.sites])
    last: dict[bytes, Any] = {}

    with Driver() as driver:

        def at(free: np.ndarray) -> dict[str, Any]:
            if free.tobytes() not in last:
                position = np.zeros(len(active))
                position[active] = free.clip(-30, 30)
                call = Call(expand, target, (binding.arguments, position))
                last.clear()
                last[free.tobytes()] = driver.execute([call])[0]
            return last[free.tobytes()]

        found = optimize.minimize(
            lambda free: (float(at(free)["loss"]), at(free)["gradient"][active]),
            start[active],
            jac=True,
            hess=lambda free: at(free)["hessian"][np.ix_(active, active)],
            method="trust-exact",
            options={"gtol": 1e-8, "maxiter": 500},
        )
        best = at(found.x)
    curvature, directions = np.linalg.eigh(best["hessian"][np.ix_(active, active)])
    known = curvature > max(1e-5, 1e-10 * curvature.max())
    estimates = Estimates(binding.axes, facts={"minus_two_log_likelihood": 2 * float(best["loss"])})
    estimates.facts |= {"estimable_parameters": int(known.sum()), "aic": 2 * float(best["loss"] + known.sum())}
    estimates.facts["compile_seconds"] = driver.compile_seconds
    estimates.converged = bool(np.abs(best["gradient"][active]).max() < 1e-4 * max(1.0, curvature.max() ** 0.5))
    values = posterior.tidy({name: value[None, None] for name, value in best["values"].items()})
    slopes = posterior.tidy({name: slope[None, active] for name, slope in best["slopes"].items()})
    for name, value in values.items():
        value, along = value[0, 0], np.tensordot(directions.T, slopes[name][0], 1)
        error = np.sqrt(np.tensordot(1 / curvature[known], along[known] ** 2, 1))
        # A parameter that moves along a flat direction is confounded, or on its boundary.
        error = np.where((along[~known] ** 2).sum(0) > 1e-6 * (along**2).sum(0), np.nan, error)
        with np.errstate(all="ignore"):
            reach = np.exp(np.where(error == 0, 0.0, Z_95 * error / (value * (1 - value))))
            limits = [value / (value + (1 - value) * factor) for factor in (reach, 1 / reach)]
        estimates.values[name] = np.stack([value, error, *limits])
    if not known.all():
        estimates.warnings.append(
            "The likelihood is flat in some direction: parameters shown without a standard error are confounded "
            "with one another or lie on a boundary. Fix one, make it constant, or fit by NUTS."
        )
    if not estimates.converged:
        estimates.warnings.append("The optimiser has not converged; do not use its estimates. Fit by NUTS instead.")
    return estimates
