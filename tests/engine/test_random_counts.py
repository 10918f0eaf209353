import jax
import numpy as np
import pytest
from helpers import assert_frequencies
from scipy import stats

from numpyro_popmodels.engine.modelling import random_counts

DRAWS = 100_000


def assert_follows(drawn, distribution):
    cuts = np.unique(distribution.ppf(np.linspace(0.001, 0.999, 40)))
    observed = np.bincount(np.searchsorted(cuts, np.asarray(drawn, float)), minlength=len(cuts) + 1)
    assert_frequencies(observed, np.diff(distribution.cdf(cuts), prepend=0, append=1))


@pytest.mark.parametrize("double", [True, False])
def test_counts_follow_their_distributions_at_any_size(double):
    with jax.enable_x64(double):
        binomial, poisson, key = jax.jit(random_counts.binomial), jax.jit(random_counts.poisson), jax.random.key(0)
        for count, chance in [(3, 0.5), (40, 0.97), (33, 0.2), (10**6, 3e-6), (5000, 0.4), (10**6, 0.3)]:
            assert_follows(binomial(key, np.full(DRAWS, float(count)), chance), stats.binom(count, chance))
        for rate in [0.3, 4.0, 31.5, 2000.0, 1e6, 1e8]:
            assert_follows(poisson(key, np.full(DRAWS, rate)), stats.poisson(rate))


def test_certain_outcomes_are_exact():
    key = jax.random.key(0)
    assert random_counts.binomial(key, np.array([0, 7, 7, 0, 7]), np.array([0.5, 0, 1, 1, -0.0])).tolist() == [
        0,
        0,
        7,
        0,
        0,
    ]
    assert random_counts.poisson(key, 0.0) == 0
    assert random_counts.multinomial(key, 9, np.array([0.0, 2.0, 0.0])).tolist() == [0, 9, 0]


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("pool", [7.0, 2047.0, 2048.0])
def test_departures_are_multinomial_within_the_table_of_factorials_and_beyond_it(pool, double):
    chances, arrivals = np.array([0.3, 0.0, 0.9, 1.0, 0.5]), np.tile([pool, 0, 0, 0, 0], (DRAWS // 5, 1))
    with jax.enable_x64(double):
        gone = np.asarray(jax.jit(random_counts.departures)(jax.random.key(0), arrivals, chances))
    assert (gone.sum(1) == pool).all() and not gone[:, [1, 4]].any()
    for step, share in ((0, 0.3), (2, 0.63), (3, 0.07)):
        assert_follows(gone[:, step], stats.binom(pool, share))
