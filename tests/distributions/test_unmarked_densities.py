"""The distributions of unmarked animals, against plain sums and quadrature; and their samplers against them."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import plain_sums
import pytest
from helpers import assert_frequencies
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import numpyro_popmodels as pop
from numpyro_popmodels.distributions import DetectionDistance, DynamicOccupancy, NMixture, Occupancy, RoyleNichols
from numpyro_popmodels.distributions.algorithms.detection_curves import DetectionCurve
from numpyro_popmodels.distributions.algorithms.mixed_poisson import MixedPoisson
from numpyro_popmodels.distributions.algorithms.n_mixture import log_overlaps, removal_counts, repeated_counts
from numpyro_popmodels.distributions.algorithms.occupancy import royle_nichols

pytestmark = pytest.mark.usefixtures("x64")
NAN = np.nan
MIXINGS = {
    "poisson": {},
    "negative binomial": {"size": 0.7},
    "nearly poisson": {"size": 300.0},
    "zero-inflated": {"omega": 0.6},
    "lognormal": {"sigma": 0.5},
    "both": {"omega": 0.6, "size": 2.0},
}
COUNTS = np.array([[0, 0, 0], [3, NAN, 5], [0, 1, NAN], [NAN, NAN, NAN], [7, 7, 2], [NAN, 0, 0]])
P = np.array([0.3, 0.55, 0.2])


def log_prob(distribution, value):
    return np.asarray(jax.jit(lambda: distribution().log_prob(value))())


@given(st.lists(st.integers(0, 12), min_size=1, max_size=5), st.integers(0, 70))
def test_the_overlaps_rebuild_the_product_of_binomial_coefficients(counts, animals):
    logs = log_overlaps(np.array(counts))
    ways = np.exp(logs + special.gammaln(np.arange(len(logs)) + 1))
    rebuilt = ways @ [float(math.comb(animals, m)) for m in range(len(logs))]
    assert rebuilt == pytest.approx(math.prod(math.comb(animals, each) for each in counts), rel=1e-11)


@pytest.mark.parametrize("removal", [False, True])
@pytest.mark.parametrize("mixing", MIXINGS)
def test_counts_with_missing_visits_agree_with_a_plain_sum(mixing, removal):
    more, made = MIXINGS[mixing], ~np.isnan(COUNTS)
    expected = [plain_sums.n_mixture(each, P, 4.0, removal, **more) for each in COUNTS]
    found = log_prob(lambda: NMixture(4.0, P, removal=removal, sampled=made, **more), np.nan_to_num(COUNTS, nan=9))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.parametrize("removal", [False, True])
def test_the_moments_of_the_animals_given_their_counts_agree_with_a_plain_sum(mixing, removal):
    abundance = MixedPoisson(np.array(4.0), **{name: np.array(each) for name, each in MIXINGS[mixing].items()})
    known = abundance, P, ~np.isnan(COUNTS), np.nan_to_num(COUNTS)
    seen = removal_counts(*known) if removal else repeated_counts(*known, log_overlaps(known[-1]))
    for site, counts in enumerate(COUNTS):
        n, logs = plain_sums.n_mixture_terms(counts, P, 4.0, removal, **MIXINGS[mixing])
        weights = special.softmax(logs)
        expected = weights @ n, weights @ (n - weights @ n) ** 2
        np.testing.assert_allclose([each[site] for each in seen.moments()], expected, 1e-7)


@pytest.mark.parametrize("mixing", ["poisson", "negative binomial", "zero-inflated"])
def test_counts_in_the_hundreds_agree_with_a_plain_sum_at_any_detection(mixing):
    counts = np.array([[310.0, 295, 322, 301], [0, 0, 0, 0], [1, 240, 3, 2], [12, 15, 9, 14], [60, 60, 60, 59]])
    overlaps, more = log_overlaps(counts), {name: np.array(each) for name, each in MIXINGS[mixing].items()}
    for p, rate in itertools.product((0.004, 0.02, 0.1, 0.5, 0.9, 0.999), (0.3, 1.0)):
        abundance = MixedPoisson(np.array(300 * rate / p), **more)
        found = repeated_counts(abundance, np.array([p]), np.ones(4, bool), counts, overlaps).log_likelihood()
        expected = [plain_sums.n_mixture(each, p, 300 * rate / p, most=int(2000 / p), **more) for each in counts]
        np.testing.assert_allclose(found, expected, atol=1e-8, rtol=1e-10)


@pytest.mark.parametrize("counts", [[3, 0, 5], [0, 0, 0], [140, 120, 133]])
def test_traced_counts_give_the_same_density_and_derivatives(counts):
    def logs(x, value):
        return NMixture(x[0] * (1 + max(counts)), x[1] * P, size=x[2], omega=0.8).log_prob(value)

    def to_second_order(x, value):
        return logs(x, value), jax.grad(logs)(x, value), jax.hessian(logs)(x, value)

    x, value = jnp.array([2.0, 0.9, 1.5]), np.array(counts)
    plain, traced = jax.jit(lambda x: to_second_order(x, value))(x), jax.jit(to_second_order)(x, value)
    for one, other in zip(plain, traced):
        np.testing.assert_allclose(one, other, 1e-7, 1e-7)


def test_a_vast_size_is_poisson():
    counts = np.array([4, 2, 6])
    assert log_prob(lambda: NMixture(7.0, P, size=1e13), counts) == pytest.approx(
        plain_sums.n_mixture(counts, P, 7.0), abs=1e-10
    )


@pytest.mark.parametrize("visits", [3, 21])
def test_occupancy_agrees_with_every_path(visits):
    rng = np.random.default_rng(visits)
    histories = np.where(rng.random((12, 4, visits)) < 0.3, NAN, rng.random((12, 4, visits)) < 0.6 / visits)
    p, gained, lost = rng.uniform(0.1, 0.6, (4, visits)), rng.random(3), rng.random(3)
    made, values = ~np.isnan(histories), np.nan_to_num(histories, nan=1)
    dynamic, first = DynamicOccupancy(0.4, gained, lost, p, sampled=made), Occupancy(0.4, p[0], sampled=made[:, 0])
    for distribution, seasons, value in ((dynamic, 4, values), (first, 1, values[:, 0])):
        logs, occupied = jax.jit(lambda each, x: (each.log_prob(x), each.occupied(x)))(distribution, value)
        for site, history in enumerate(histories):
            paths, chances = plain_sums.occupancy_paths(history[:seasons], p[:seasons], 0.4, gained, lost)
            assert logs[site] == pytest.approx(np.log(chances.sum()), abs=1e-11)
            np.testing.assert_allclose(occupied[site], (chances @ paths / chances.sum()).squeeze(), atol=1e-11)
    paths, chances = plain_sums.occupancy_paths(np.full((4, 1), NAN), 0.5, 0.4, gained, lost)
    np.testing.assert_allclose(dynamic.occupancy, chances @ paths)


@pytest.mark.parametrize("visits", [3, 60])
@pytest.mark.parametrize("abundance", [0.01, 2.0, 15.0, 40.0, 3000.0])
def test_royle_and_nichols_agree_with_a_plain_sum(abundance, visits):
    rng = np.random.default_rng(0)
    shares = np.array([0, 0.1, 0.5, 0.9, 1])[:, None]
    histories = np.where(rng.random((5, visits)) < 0.2, NAN, rng.random((5, visits)) < shares)
    for scale in (0.02, 0.7):
        p = rng.uniform(0.5, 1, visits) * scale / max(abundance, 1)
        expected = [plain_sums.royle_nichols_terms(each, p, abundance, 5000)[1].sum() for each in histories]
        found = royle_nichols(np.array(abundance), p, ~np.isnan(histories), np.nan_to_num(histories))
        np.testing.assert_allclose(found, np.log(expected), atol=1e-8)


@pytest.mark.parametrize("transect", ["line", "point"])
@pytest.mark.parametrize(
    ("detection", "shape"),
    [
        ("half-normal", None),
        ("exponential", None),
        *(("hazard-rate", each) for each in (0.3, 1.0, 2.0, 2.7, 14.0, 80.0)),
    ],
)
def test_the_chance_of_each_band_agrees_with_quadrature(detection, shape, transect):
    for sigma, edges in itertools.product((12.0, 60.0, 99.0, 400.0, 3e4), ([0, 10, 30, 100.0], [5, 100.0])):
        curve = DetectionCurve(detection, transect, np.array(sigma), shape and np.array(shape), np.array(edges))
        expected = plain_sums.band_chances(detection, transect, edges, sigma, shape)
        np.testing.assert_allclose(curve.band_chances(), expected, 1e-9, 1e-13)


SAMPLED = {
    "occupancy": lambda: Occupancy(0.6, P, sampled=np.array([True, False, True])),
    "seasons": lambda: DynamicOccupancy(0.6, [0.2, 0.5], [0.4, 0.1], P[:, None] * np.ones(2)),
    "abundance": lambda: RoyleNichols(1.7, P),
    "counts": lambda: NMixture(1.2, P[:2], size=1.5, omega=0.8),
    "lognormal removals": lambda: NMixture(1.2, P[:2], sigma=0.4, removal=True),
}


@pytest.mark.parametrize("name", SAMPLED)
def test_the_draws_follow_the_density(name):
    distribution = SAMPLED[name]()
    shape, base = distribution.event_shape, 30 if isinstance(distribution, NMixture) else 2
    values = np.array(list(itertools.product(range(base), repeat=math.prod(shape))))
    possible = ~(values.reshape(-1, *shape) * ~np.asarray(distribution.sampled)).reshape(len(values), -1).any(1)
    chances = np.exp(log_prob(SAMPLED[name], values.reshape(-1, *shape))) * possible
    drawn = np.asarray(jax.jit(lambda key: distribution.sample(key, (20_000,)))(jax.random.key(0))).reshape(20_000, -1)
    assert_frequencies(np.bincount(drawn @ base ** np.arange(drawn.shape[1])[::-1], minlength=len(values)), chances)


@pytest.mark.parametrize(
    ("transect", "detection", "shape"),
    [("line", "half-normal", None), ("point", "exponential", None), ("point", "hazard-rate", 4.0)],
)
def test_distances_follow_their_density_and_their_bands(transect, detection, shape):
    edges, how = np.array([0, 10, 25, 50, 80.0]), {"transect": transect, "detection": detection, "shape": shape}
    exact, banded = DetectionDistance(30.0, 80.0, **how), DetectionDistance(30.0, bins=edges, **how)
    chances = plain_sums.band_chances(detection, transect, edges, 30.0, shape)
    drawn = jax.jit(lambda key: exact.sample(key, (5000,)))(jax.random.key(0))
    assert_frequencies(np.histogram(drawn, edges)[0], chances / chances.sum())
    np.testing.assert_allclose(np.exp(log_prob(lambda: banded, edges[1:])), chances / chances.sum())
    ground = 1 / 80 if transect == "line" else 2 * edges[1:] / 80**2
    density = plain_sums.curve(detection, edges[1:], 30.0, shape) * ground / chances.sum()
    np.testing.assert_allclose(np.exp(log_prob(lambda: exact, edges[1:])), density)
    assert exact.probability == pytest.approx(chances.sum())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: NMixture(1.0, P, size=1.0, sigma=1.0), "Give one"),
        (lambda: Occupancy(0.5, 0.5), "number of visits"),
        (lambda: DetectionDistance(1.0, transect="line"), "truncation"),
        (lambda: DetectionDistance(1.0, 2.0, transect="strip"), "Unknown transect"),
        (lambda: DetectionDistance(1.0, 2.0, transect="line", detection="hazard-rate"), "needs a shape"),
    ],
)
def test_arguments_that_cannot_be_meant_are_refused(build, words):
    with pytest.raises(pop.InputError, match=words):
        build()
