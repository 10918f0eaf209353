"""The log-linear model by `mle`: the estimating equations' solution, with errors by the delta method."""

import numpy as np

from ...engine.record import Job
from ...engine.results.result import Estimates
from ...engine.results.summary import student_limits
from ...engine.spec.settings import inflation_of
from ..common.layout import slope_weights
from .layout import Scheme, power_of


def _roots(scheme: Scheme, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose products give the joint covariance of the model's totals and of the imputed ones."""
    of_gaps = scheme.coverage.by_year(scheme.filling[1].T * (scheme.weights @ scheme.expected))
    common = power_of(variance * scheme.covariance_of(scheme.expected) + of_gaps.T @ of_gaps, 0.5)
    own = np.sqrt(variance) * scheme.residual_roots
    return np.vstack([common, 0 * own]), np.vstack([common, own])


def estimates(job: Job) -> Estimates:
    """The trend, the totals and the index, with intervals by Student's t on the dispersion's degrees of freedom."""
    job.fixed(("dispersion",))
    scheme = Scheme(job.data, job.options, job.given.get("dispersion"))
    (dispersion, freedom, _), found = scheme.dispersion, scheme.solution
    of_total, of_imputed = (
        np.pad(each, ((0, 2), (0, 0))) for each in _roots(scheme, dispersion * inflation_of(job.options))
    )
    of_dispersion, of_rho = np.eye(len(of_total))[-2:]
    logs, of_logs, weights = np.log(scheme.indexed), of_imputed / scheme.indexed, slope_weights(scheme.is_counted)
    growth, index = np.exp(logs @ weights), scheme.indexed / scheme.indexed[scheme.base]
    # Each row's value, the roots of its covariance, and its bounds.
    rows = {
        "trend": (100 * (growth - 1), 100 * growth * of_logs @ weights, -100.0, np.inf),
        "dispersion": (dispersion, of_dispersion * dispersion * np.sqrt(2 / freedom), 0.0, np.inf),
        "rho": (found.rho, of_rho * (1 - found.rho**2) / np.sqrt(max(scheme.pairs, 1)), -1.0, 1.0),
        "N_imputed": (scheme.indexed, of_imputed, 0.0, np.inf),
        "N_total": (scheme.total, of_total, 0.0, np.inf),
        "index": (index, index * (of_logs - of_logs[:, [scheme.base]]), 0.0, np.inf),
    }
    result = Estimates({name: job.binding.axes[name] for name in rows if name in job.binding.axes})
    for name in result.axes:
        value, roots, low, high = rows[name]
        error = np.linalg.norm(roots, axis=0)
        result.values[name] = np.stack([value, error, *student_limits(value, error, freedom, low, high)])
        result.directions[name] = (roots, roots[:0], roots[:0])
    imputed = result.values["N_imputed"]
    imputed[0] = scheme.counted + scheme.uncounted  # without any stand-ins
    imputed[2] = np.minimum(imputed[2], imputed[0])
    result.facts = {"degrees_of_freedom": freedom} if freedom < np.inf else {}
    if not found.converged:
        remedy = "Drop --serial-correlation." if found.rho else "Check the counts for a value far from the rest."
        result.failures.append(f"The estimating equations have not converged; do not use their estimates. {remedy}")
    return result
