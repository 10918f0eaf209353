"""What every distribution promises: batches, JAX's transformations, stock NumPyro, extreme values and refusals."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import assert_means, fit
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood

import numpyro_popmodels as pop
from numpyro_popmodels.distributions import (
    BreedingPopulation,
    CaptureHistory,
    CormackJollySeber,
    DetectionDistance,
    DynamicOccupancy,
    GaussianStateSpace,
    LatentPath,
    MArray,
    MultiEvent,
    NMixture,
    Occupancy,
    ReleaseMatrix,
    Removals,
    RoyleNichols,
    SpatialHistory,
    ZeroInflatedPoissonLogNormal,
)

ONES = np.ones(4)
DISTANCES = np.abs(np.arange(3.0)[:, None] - np.linspace(-1, 3, 5))


def alive_or_dead(phi, p, occasions, first=0):
    """The Cormack-Jolly-Seber model as a hidden Markov model, but for the term of the first capture."""
    phi, p = (jnp.asarray(each)[..., None, None, None] for each in (phi, p))
    transition = np.array([[0, 1], [0, 1]]) + phi * np.array([[1, -1], [0, 0]])
    emission = np.array([[1, 0], [1, 0]]) + p * np.array([[-1, 1], [0, 0]]) * np.ones((occasions, 1, 1))
    return MultiEvent([1, 0], transition, emission, first)


# Each from one number between 0 and 1, or a batch of them.
BUILDERS = {
    "MultiEvent": lambda x: alive_or_dead(x, 0.6, 5, first=1),
    "CormackJollySeber": lambda x: CormackJollySeber(x[..., None], 0.6 * ONES, 1),
    "LatentPath": lambda x: LatentPath(1.0, 0.2, jax.tree_util.Partial(lambda x, state, _: x * state, x), 0.3, 5),
    "CaptureHistory": lambda x: CaptureHistory(ONES / 4, x[..., None], 0.6),
    "MArray": lambda x: MArray(x[..., None], 0.6, 5 * ONES),
    "Removals": lambda x: Removals(20, x[..., None] * jnp.ones(4), 0.1),
    "SpatialHistory": lambda x: SpatialHistory(DISTANCES, x[..., None, None], 1.0, np.ones((4, 3))),
    "GaussianStateSpace": lambda x: GaussianStateSpace(1.0, 0.2, x[..., None], 0.1 * ONES, 0.2, 0.3),
    "ZeroInflatedPoissonLogNormal": lambda x: ZeroInflatedPoissonLogNormal(1.5, 0.3, x),
    "BreedingPopulation": lambda x: BreedingPopulation(20.0, 0.3, x[..., None] * jnp.ones(4), 3.0, first_breeding=2),
    "ReleaseMatrix": lambda x: ReleaseMatrix(x[..., None] * jnp.ones(3), 4, reporting=0.5, phi_first=0.4),
    "Occupancy": lambda x: Occupancy(0.7, x[..., None] * jnp.ones(4)),
    "DynamicOccupancy": lambda x: DynamicOccupancy(0.7, 0.2, 0.3, x[..., None, None] * jnp.ones((3, 2))),
    "RoyleNichols": lambda x: RoyleNichols(1.5, x[..., None] * jnp.ones(4)),
    "NMixture": lambda x: NMixture(4.0, x[..., None] * jnp.ones(3), size=2.0),
    "DetectionDistance": lambda x: DetectionDistance(x, 1.5, transect="point", detection="hazard-rate", shape=3.0),
}


def test_every_class_is_tried_here():
    assert set(BUILDERS) == set(pop.distributions.__all__)
    assert pop.CaptureHistory is CaptureHistory


def test_neither_the_package_nor_the_algorithms_import_jax():
    code = "import sys, numpyro_popmodels as pop; pop.distributions, pop.models; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.few(1)
def test_a_batch_is_its_members_in_either_precision(name):
    build, x = BUILDERS[name], np.array([0.3, 0.8, 0.6, 0.5])
    batch = jax.jit(build)(x)
    values = np.asarray(jax.jit(lambda each: each.sample(jax.random.key(0), (2, 3)))(batch))
    assert (batch.batch_shape, values.shape) == ((4,), (2, 3, 4, *batch.event_shape))

    def together(x):
        logs = build(x).log_prob(values)
        return logs.sum(), logs

    slopes, logs = jax.jit(jax.grad(together, has_aux=True))(x)
    assert logs.dtype == np.float32
    with jax.enable_x64(True):
        alone = jax.value_and_grad(lambda x, value: build(x).log_prob(value))
        expected = jax.jit(jax.vmap(jax.vmap(alone), (None, 0)))(x, values.reshape(6, *values.shape[2:]))
        expected = [np.asarray(each) for each in expected]
    assert expected[0].dtype == np.float64
    np.testing.assert_allclose(logs.reshape(6, 4), expected[0], rtol=1e-4, atol=1e-5, equal_nan=False)
    np.testing.assert_allclose(slopes, expected[1].sum(0), rtol=1e-4, atol=1e-4, equal_nan=False)


def model_of(name):
    def model(values=None):
        x = numpyro.sample("x", dist.Uniform())
        with numpyro.plate("animals", 60):
            numpyro.sample("values", BUILDERS[name](x), obs=values)

    return model


def simulated(name):
    """Values at x = 0.6, and the posterior mean and standard deviation of x by quadrature."""
    values = Predictive(model_of(name), {"x": jnp.array([0.6])})(jax.random.key(1))["values"][0]
    grid = (np.arange(500) + 0.5) / 500
    logs = log_likelihood(model_of(name), {"x": grid}, values)["values"]
    assert logs.shape == (500, 60)
    weights = np.asarray(jax.nn.softmax(logs.sum(1)))
    return values, weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


@pytest.mark.differential
@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.few(3, rest="slow")
def test_stock_numpyro_finds_the_posterior_in_a_plate(name):
    values, mean, sd = simulated(name)
    assert abs(mean - 0.6) < 4 * sd < 0.5
    mcmc = MCMC(NUTS(model_of(name)), num_warmup=200, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(2), values)
    drawn = np.asarray(mcmc.get_samples()["x"])
    assert abs(drawn.mean() - mean) < 4 * sd / np.sqrt(numpyro.diagnostics.effective_sample_size(drawn[None]))


@pytest.mark.differential
def test_the_packages_sampler_fits_a_model_made_with_a_distribution(x64):
    values, mean, _ = simulated("MultiEvent")
    assert_means(fit(model_of("MultiEvent"), np.asarray(values)), {"x": mean})


LONG = 300
AFTER_A_LONG_ABSENCE = np.array([1, *[0] * (LONG - 2), 1])
NEVER_AGAIN, NEVER = np.eye(LONG)[0], np.zeros(LONG)
# A distribution of x, a value, and its log-probability. Every probability is far below the least single float.
EXTREMES = {
    "a hidden state that is seen after a long absence": (
        lambda x: alive_or_dead(0.9, x, LONG),
        AFTER_A_LONG_ABSENCE,
        lambda x: (LONG - 1) * jnp.log(0.9) + (LONG - 2) * jnp.log1p(-x) + 2 * jnp.log(x),
    ),
    "certain survival and no recapture": (
        lambda x: CormackJollySeber(np.ones(LONG - 1), x, 0),
        NEVER_AGAIN,
        lambda x: (LONG - 1) * jnp.log1p(-x),
    ),
    "a late first capture": (
        lambda x: CaptureHistory(np.eye(LONG)[0], 1.0, x, given="nothing"),
        NEVER_AGAIN[::-1],
        lambda x: (LONG - 1) * jnp.log1p(-x) + jnp.log(x),
    ),
    "no capture": (
        lambda x: CaptureHistory(np.eye(LONG)[0], 1.0, x, given="nothing"),
        NEVER,
        lambda x: LONG * jnp.log1p(-x),
    ),
    "an m-array with one late recapture": (
        lambda x: MArray(0.9, x, NEVER_AGAIN[:-1]),
        np.outer(NEVER_AGAIN[:-1], np.eye(LONG)[-2]),
        lambda x: (LONG - 1) * jnp.log(0.9) + (LONG - 2) * jnp.log1p(-x) + jnp.log(x),
    ),
    "an animal that escapes every removal": (lambda x: Removals(1, x * np.ones(LONG)), NEVER, lambda x: -LONG * x),
    "an animal at a trap that is never detected": (
        lambda x: SpatialHistory([[0, 0]], x, 1.0, np.ones((LONG, 1)), density=[0, 1], given="nothing"),
        NEVER[:, None],
        lambda x: -LONG * x,
    ),
}


@pytest.mark.parametrize("case", EXTREMES)
@pytest.mark.few(1)
def test_hundreds_of_occasions_do_not_underflow_in_single_precision(case):
    build, value, closed_form = EXTREMES[case]
    found = jax.jit(jax.value_and_grad(lambda x: build(x).log_prob(value)))(0.5)
    np.testing.assert_allclose(found, jax.value_and_grad(closed_form)(0.5), rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "ZeroInflatedPoissonLogNormal"])
@pytest.mark.few(1)
def test_gradients_are_finite_at_0_and_1_even_for_an_impossible_value(name):
    values = jax.jit(lambda x: BUILDERS[name](x).sample(jax.random.key(0), (30,)))(0.6)
    slope = jax.value_and_grad(lambda x, value: BUILDERS[name](x).log_prob(value))
    logs, slopes = jax.jit(jax.vmap(jax.vmap(slope, (0, None)), (None, 0)))(np.array([0.0, 1.0]), values)
    assert np.isfinite(slopes).all()
    assert np.isfinite(logs).any() and not np.isnan(logs).any()


def total_of(distribution, histories):
    return distribution.log_prob_totals(distribution.totals(histories))


EYE = np.eye(2)
REFUSALS = [
    (lambda: CormackJollySeber(ONES / 2, np.full(5, 0.5), 0), r"p has the shape \(5,\).* 6 occasions, but phi"),
    (lambda: CormackJollySeber(0.5, 0.5, 0), "no argument shows the number of occasions"),
    (lambda: CormackJollySeber(ONES / 2, 0.5, 5), "from 0 to 4, and cannot be 5"),
    (lambda: CormackJollySeber(ONES / 2, 0.5, [0, -1]), "cannot be -1"),
    (lambda: CormackJollySeber(np.ones((3, 4)), 0.5, [0, 1]), r"do not broadcast together: phi \(3,\), first \(2,\)"),
    (lambda: CormackJollySeber(ONES / 2, 0.5, 0).log_prob(ONES), r"one draw has the shape \(5,\)"),
    (lambda: CormackJollySeber(ONES / 2, 0.5, [0, 1]).log_prob(np.ones((3, 5))), r"batch has the shape \(2,\)"),
    (lambda: CormackJollySeber(ONES / 2, 0.5, 0).totals(np.ones((3, 5)), [1, 2]), "one count for each"),
    (lambda: total_of(CormackJollySeber(np.ones((3, 4)), 0.5, 0), np.ones((3, 5))), "no common totals"),
    (lambda: CormackJollySeber(2 * ONES, 0.5, 0), "invalid phi"),
    (lambda: CaptureHistory(ONES / 4, ONES / 2, 0.5), "5 occasions, but entry"),
    (lambda: CaptureHistory([1.0], ONES / 2, 0.5), "Give it all 5 occasions"),
    (lambda: MArray(ONES / 2, 0.5, ONES, sampled=ONES), "4 occasions, but phi"),
    (lambda: MultiEvent([1, 0, 0], EYE, [EYE] * 3, 0), "2 states, but initial"),
    (lambda: MultiEvent([1, 0], [EYE] * 3, [EYE] * 3, 0), "3 occasions, but transition"),
    (lambda: MultiEvent([1, 0], [1, 0], [EYE] * 3, 0), "missing axes"),
    (lambda: MultiEvent([1, 0], [[0.8, 0], [0.2, 1]], [EYE] * 3, 0), "invalid transition"),
    (lambda: Removals(10, ONES, np.ones(3)), "4 periods, but natural"),
    (lambda: SpatialHistory(DISTANCES.T, 0.5, 1.0, np.ones((4, 3))), "3 traps, but distances"),
    (lambda: SpatialHistory(DISTANCES, 0.5, 1.0, np.ones((4, 3)), detector="single"), "Unknown detector"),
    (lambda: LatentPath(0.0, 1.0, lambda x, _: x, 1.0, 5, forcing=ONES), "4 occasions, but length"),
    (lambda: GaussianStateSpace(0.0, 1.0, ONES, 0.0, 1.0, ONES), "4 occasions, but slope"),
]


@pytest.mark.parametrize(("attempt", "words"), REFUSALS)
def test_a_wrong_argument_is_refused_by_name(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt()
