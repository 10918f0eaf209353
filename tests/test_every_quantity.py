"""Every quantity that a model derives from its parameters agrees with an independent route to it, from `routes/`."""

import numpy as np
import pytest
import routes.counts
import routes.events
import routes.harvests
import routes.integrated
import routes.plane
import routes.populations
import routes.states
import routes.unmarked
from routes import ROUTES, Estimate, Moments

from numpyro_popmodels import models

# The classical methods for removals are set against published values and brute force in `removals/`.
TESTED_WITH_THEIR_FAMILY = {
    "depletion": {"leslie", "delury", "carle-strub", "paloheimo", "beverton-holt", "chapman", "mle"},
    "catch-at-age": {"regression", "along-cohorts", "two-groups", "strategy", "cohort-analysis", "vpa"},
}
SIGMAS = (
    5  # of Monte Carlo error. The routes compare some hundreds of such numbers, so chance alone seldom reaches this.
)


def assert_moments(draws, expected, name):
    mean, variance = (np.asarray(each, float) for each in (expected.mean, expected.variance))
    assert draws.shape[1:] == mean.shape, name
    squares, count = (draws - mean) ** 2, len(draws)
    a_few_draws = 3 / count  # an event may be too rare to have been drawn at all
    for found, target, spread in ((draws, mean, np.sqrt(variance)), (squares, variance, squares.std(0))):
        excess = np.abs(found.mean(0) - target) - SIGMAS * spread / np.sqrt(count) - a_few_draws * (variance < 0.01)
        assert (excess <= 0).all(), (name, found.mean(0), target)


def assert_estimate(found, expected, name):
    assert np.shape(found.value) == np.shape(expected.value), name
    noise = SIGMAS / np.sqrt(expected.simulations)
    # The Monte Carlo error of a median is 1.25 times that of a mean, and that of a standard deviation 0.71 times.
    allowed = 1e-4 * np.abs(expected.value) + (1e-3 + 1.25 * noise) * expected.error + 1e-9
    assert (np.abs(found.value - expected.value) <= allowed).all(), (name, found.value, expected.value)
    allowed = 1e-6 * np.abs(expected.value) + (2e-3 + 0.71 * noise) * expected.error + 1e-9
    assert (np.abs(found.error - expected.error) <= allowed).all(), (name, found.error, expected.error)


def as_case(each):
    """A route by maximum likelihood has a whole fit to compile, and the other routes one small program."""
    family = each.run.__module__.removeprefix(f"{routes.__name__}.")
    return pytest.param(each, id=f"{family}.{each.run.__name__}", marks=[pytest.mark.further] * (each.method == "mle"))


@pytest.mark.parametrize("route", [as_case(each) for each in ROUTES])
def test_every_derived_quantity_agrees_with_an_independent_route(route, x64):
    found, expected = route.run()
    assert found
    assert set(found) == set(expected)
    for name, value in expected.items():
        if isinstance(value, Moments):
            assert_moments(found[name], value, name)
        elif isinstance(value, Estimate):
            assert_estimate(found[name], value, name)
        else:  # the same in every draw, or a function of that draw's other quantities
            assert np.shape(value) in (found[name].shape, found[name].shape[1:]), name
            np.testing.assert_allclose(
                found[name], np.broadcast_to(value, found[name].shape), 1e-4, 1e-10, err_msg=name
            )


@pytest.mark.parametrize("name", models._RECORDS)
def test_every_method_of_every_model_has_a_route(name):
    tested = {each.method for each in ROUTES if each.model == name} | TESTED_WITH_THEIR_FAMILY.get(name, set())
    assert tested == {"nuts", *models._RECORDS[name].methods}
