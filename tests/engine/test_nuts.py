"""The sampler's parts against independent routes: known distributions, NumPy's measures, and one chain at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from numpyro_popmodels.engine.inference import kernels, reductions, splitmix
from numpyro_popmodels.engine.inference.mass_matrix import MassMatrix
from numpyro_popmodels.engine.results.mixing import mixing
from numpyro_popmodels.engine.results.summary import describe, rank_draws
from numpyro_popmodels.engine.runtime.batching import tracing_for
from numpyro_popmodels.engine.runtime.devices import CPU
from numpyro_popmodels.engine.runtime.driver import Driver
from numpyro_popmodels.engine.runtime.programs import Call

pytestmark = pytest.mark.xdist_group("nuts")


def skewed(spread, x):
    """x[0] is the log of a Gamma(2), x[1] is normal about it, and x[2] is inactive."""
    return jax.value_and_grad(lambda x: jnp.exp(x[0]) - 2 * x[0] + ((x[1] - x[0]) / spread) ** 2 / 2)(x)


def call(rows, step, seed, spread=0.5, iterations=None, accept=0.0, sampler="popmodels"):
    mass = MassMatrix(np.array([1.0, 1.5, 0.0]), np.array([[1.0, 0, 0], [0.3, 0.8, 0], [0, 0, 1]]))
    tuning, numbers = np.log(step) * np.array([[1.0, 1, 0, 0, 1]]), (iterations or rows, rows, accept)
    segment = kernels.Segment(
        np.array([[0.5, 0.5, 7.0]]), tuning, np.array([seed], np.uint64), mass, *map(np.asarray, numbers)
    )
    kernel = kernels.Kernel(skewed, rows, sampler, 10)
    return Call(kernels.in_turn, kernel, (np.asarray(spread), segment), kernels.advance_all)


@pytest.mark.parametrize("step", [0.04, 0.25, 0.55])
@pytest.mark.parametrize("sampler", ["popmodels", pytest.param("numpyro", marks=pytest.mark.differential)])
def test_draws_have_the_targets_distribution_with_deep_trees_and_with_large_energy_errors(step, sampler):
    with Driver() as driver:
        (run,) = driver.execute([call(20_000, step, 1, iterations=200_000, sampler=sampler)])
    x = run.positions[0]
    assert stats.kstest(np.exp(x[:, 0]), stats.gamma(2).cdf).pvalue > 1e-3
    assert stats.kstest(x[:, 1] - x[:, 0], stats.norm(0, 0.5).cdf).pvalue > 1e-3
    assert (x[:, 2] == 7).all()
    # The kinetic energy of two coordinates is exponential.
    assert stats.kstest(run.stats[0, :, 1] - run.stats[0, :, 0], stats.expon().cdf).pvalue > 1e-3


def test_lanes_give_each_chain_the_draws_that_it_has_alone_though_there_are_more_chains_than_lanes():
    settings = [(0.02 * (1 + n % 17), n, 0.3 + n / 100, 5 + n % 16, 0.8 * (n % 2)) for n in range(150)]
    calls = [call(20, *each) for each in settings]
    with Driver() as alone, Driver(batch=160) as together:
        for first, second in zip(alone.execute(calls), together.execute(calls)):
            np.testing.assert_array_equal(first.stats[..., 3], second.stats[..., 3])
            np.testing.assert_allclose(first.positions, second.positions, atol=1e-6)
            np.testing.assert_allclose(first.tuning, second.tuning, atol=1e-6)


def test_the_samplers_normals_are_standard_and_independent(x64):
    draws = np.asarray(jax.vmap(lambda n: splitmix.normals(splitmix.bits(np.uint64(3), n), 5))(jnp.arange(40_000)))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(np.hstack([draws, draws**2]).T) - np.eye(10)).max() < 4.5 / 200


def test_the_mass_matrix_of_a_normal_is_its_covariance_in_numpy_and_in_a_program(x64):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4)) * [[1], [10], [0.1], [1]] + 2 * np.diag([1, 10, 0.1, 1])
    draws = rng.normal(size=(2, 40, 4)) @ root.T
    padded = [np.insert(each, 2, 0.0, axis=2) for each in (draws, draws @ np.linalg.inv(root @ root.T))]
    used, unit = np.arange(40) < [[30], [40]], MassMatrix.unit(np.arange(5) != 2)
    padded[0][0, 30:] = np.inf
    with np.errstate(all="ignore"):
        for mass in (unit.refit(*padded, used), jax.jit(MassMatrix.refit)(unit, *padded, used)):
            move = np.delete(np.asarray(mass.scale[:, None] * mass.basis), 2, axis=0)
            np.testing.assert_allclose(move @ move.T, root @ root.T, rtol=0.02, atol=1e-3)


@pytest.mark.parametrize("length", [200, 37])
@pytest.mark.parametrize("batch", [None, CPU], ids=["alone", "in a batch"])
def test_a_programs_diagnostics_and_summaries_are_numpys(length, batch, x64):
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(6, 2, length))
    walk, antithetic = noise[1].cumsum(1), np.diff(noise[2], prepend=0)
    columns = np.stack([noise[0], walk, antithetic, noise[3].round(), noise[4] + [[0], [1]], 0 * noise[5] + 3])
    truth = np.array([0.1, 0, -1, 1, 0.5, 3])

    @jax.jit
    def reduce(columns):
        found = reductions.sort_columns(columns, len(columns))
        measures = jax.vmap(reductions.measures)(found.halves, found.halves_ordered, found.ordered)
        return measures.T, jax.vmap(reductions.summary)(found.draws, found.ordered, truth).T

    with tracing_for(batch):
        (measures, summary), pooled = reduce(columns), columns.reshape(6, -1).T
    same = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12)
    same(measures, [*mixing(np.moveaxis(columns, 0, 2)), np.ptp(pooled, axis=0)])
    same(summary, [*describe(pooled), *np.broadcast_arrays(*rank_draws(pooled, truth))])
