"""Maximum likelihood for the models of visits, with what follows from the estimates by the delta method."""

from collections.abc import Callable

import numpy as np

from ...engine.inference.maximum import maximise
from ...engine.record import Job
from ...engine.results.nearby import Nearby
from ...engine.results.result import Estimates
from ...engine.results.summary import lognormal_limits, wald_limits
from ...engine.spec.parameters import Quantity
from ...engine.spec.settings import inflation_of
from ..common.estimates import Derived, with_derived
from .bound import trend
from .layout import VisitLayout, lay_out
from .scoring import Fitted, at_draws, facts_of


def maximum_likelihood(quantities_of: Callable[[VisitLayout], list[Quantity]], job: Job) -> Estimates:
    """Estimate the parameters, and then the model's quantities.

    A number of sites or of animals is its expectation given the data. Its error takes in both the estimates' and the
    spread of the number about that expectation.
    """
    estimates, layout = maximise(job, facts_of), lay_out(job.data, job.options, job.method)
    nearby, inflation = Nearby.of_estimates(estimates.values, estimates.directions), inflation_of(job.options)
    with np.errstate(all="ignore"):
        means, variances = at_draws(Fitted.states, layout, nearby.values).swapaxes(0, 1)
        levels = at_draws(lambda each: each.expected_states().mean(1), layout, nearby.values)

        def number(found: np.ndarray, variance: np.ndarray, least: np.ndarray, most: float = np.inf) -> Derived:
            error = np.sqrt(nearby.error(found) ** 2 + inflation * variance)
            lower, upper = lognormal_limits(found[0], error, least)
            return Derived(found[0], error, [lower, np.minimum(upper, most)])

        def smooth(found: np.ndarray, low: float, high: float) -> Derived:
            return Derived(found[0], nearby.error(found), wald_limits(found[0], nearby.error(found), low, high))

        totals = means.sum(1), variances[0].sum(0), layout.least.sum(0)
        if layout.is_counted:
            derived = {"N_total": number(*totals), "N": number(means, variances[0], layout.least)}
        else:
            derived = {"occupied": number(*totals, len(layout.made))}
            derived |= dict.fromkeys(("occupancy", "psi"), smooth(levels, 0.0, 1.0))
        derived["trend"] = smooth(np.asarray(trend(levels)), -100.0, np.inf)
    return with_derived(estimates, quantities_of(layout), derived)
