import jax
import numpy as np
import pytest
from scipy import stats

from numpyro_popmodels.engine.inference.splitmix import splitmix


@pytest.fixture(autouse=True)
def wide_integers():
    with jax.enable_x64(True):
        yield


def test_the_stream_is_the_published_one():
    drawn = jax.random.bits(jax.random.key(1234567, impl=splitmix()), (3,), "uint64")
    assert drawn.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_keys_split_in_a_chain_or_folded_give_independent_uniform_numbers():
    def step(key, number):
        key, one, other = jax.random.split(key, 3)
        return key, [jax.random.uniform(each) for each in (one, other, jax.random.fold_in(start, number))]

    first, start = jax.random.split(jax.random.key(0, impl=splitmix()))
    one, other, folded = np.array(jax.lax.scan(step, first, np.arange(200_000))[1])
    for pair in ((one, other), (one, folded), (one[1:], one[:-1]), (one[1:], other[:-1]), (folded[1:], folded[:-1])):
        cells = np.histogram2d(*pair, bins=32, range=[(0, 1)] * 2)[0]
        assert 1e-4 < stats.chisquare(cells.ravel()).pvalue < 1 - 1e-4
