"""What is traced for a batch has no loop over draws, and computes what the plain loops do."""

import math
import pickle
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.engine.inference import kernels
from numpyro_popmodels.engine.inference.density import bound_posterior
from numpyro_popmodels.engine.inference.splitmix import as_quick_key
from numpyro_popmodels.engine.inference.target import coordinates_of
from numpyro_popmodels.engine.modelling import doubling, random_counts
from numpyro_popmodels.engine.modelling.arrays import scan
from numpyro_popmodels.engine.runtime import programs
from numpyro_popmodels.engine.runtime.batching import tracing_for, working_bytes
from numpyro_popmodels.engine.runtime.devices import CPU, Device
from numpyro_popmodels.engine.runtime.packing import unpack
from numpyro_popmodels.engine.spec.settings import Settings
from numpyro_popmodels.studies.batches import first_calls
from numpyro_popmodels.studies.designs import read_design

# Primes, which no loop over a model's occasions, years or states has as a factor of its length.
REPLICATES, CHAINS, DRAWS = 43, 13, 37
ROOMY = Device(True, 2**60)


def for_cuda(function, *shapes):
    return jax.jit(function).trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()


def serial_loops(text):
    """The lengths of the loops that run over draws, chains or replicates."""
    limits = re.findall(r"cond \{\s+%\S+ = stablehlo\.constant dense<(\d+)>", text)
    return [limit for limit in map(int, limits) if limit and math.gcd(limit, REPLICATES * CHAINS * DRAWS) > 1]


@pytest.mark.parametrize("name", models._RECORDS)
def test_a_batch_of_replicates_has_no_loop_over_draws_chains_or_replicates_and_no_call_to_the_host(name, x64):
    plan = read_design({"model": name, "fit": {"chains": CHAINS, "draws": DRAWS}}, {})
    calls = first_calls(plan, (1, 1))
    assert calls[-1].function.__name__ == "fit_one"
    for signature in {call.flat[1] for call in calls}:
        assert pickle.loads(pickle.dumps(signature)) == signature  # as it must be, to come from a helper
        function, shapes = programs.traceable(signature, REPLICATES, ROOMY)
        text = for_cuda(function, *shapes)
        assert serial_loops(text) == []
        assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)


def derived(quantities, device=ROOMY):
    def function(*arguments):
        with tracing_for(device):
            return kernels.derive_all(quantities, (), *arguments, None)

    return function, np.ones((REPLICATES, CHAINS * DRAWS, 1)), np.arange(REPLICATES, dtype=np.uint64)


@pytest.mark.parametrize(("gamma", "is_serial"), [(jax.random.gamma, True), (random_counts.gamma, False)])
def test_the_search_for_loops_finds_the_one_that_hides_in_jaxs_gamma(gamma, is_serial, x64):
    text = for_cuda(*derived(lambda _, position, key: gamma(as_quick_key(key), position)))
    assert bool(serial_loops(text)) == is_serial


def test_large_draws_are_derived_in_blocks_that_keep_within_the_memory_to_spare(x64):
    def over_many_cells(_, position, key):
        return jnp.sort(position * jax.random.uniform(as_quick_key(key), (500,)))[250]

    found = {}
    for spare in (10**7, 10**10):
        function, *arguments = derived(over_many_cells, Device(True, spare))
        compiled = jax.jit(function).lower(*arguments).compile()
        found[spare] = programs.bytes_needed(compiled), compiled(*arguments)
    assert found[10**7][0] < 10**7 < found[10**10][0] / 5
    np.testing.assert_array_equal(found[10**7][1], found[10**10][1])


def test_working_bytes_counts_what_is_held_at_once_and_nothing_that_is_unused(x64):
    def function(x):
        jnp.outer(x, jnp.ones(10**4))
        return jnp.exp(jnp.sin(jnp.cos(x))).sum()

    assert working_bytes(function, np.ones(1000)) == 2 * 8000
    assert working_bytes(lambda x: jax.lax.map(function, x), np.ones((3, 1000))) == 2 * 8000 + 3 * 8


@pytest.mark.parametrize("length", [1, 2, 7, 32, 33])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("kind", ["linear", "fractional"])
@pytest.mark.few("linear-False-7", "fractional-True-33")
def test_a_recurrence_by_doubling_has_the_values_and_the_gradient_of_a_loop(kind, reverse, length, x64):
    rng = np.random.default_rng(length)
    terms = rng.lognormal(0, 2, (2 + (kind == "fractional"), 3, length))
    terms *= rng.random(terms.shape) > 0.15
    weights = rng.normal(size=(3, length))

    def step(x, at):
        return (at[0] * x / (1 + sum(at[2:]) * x) + at[1],) * 2

    def looped(*terms):
        return scan(step, jnp.zeros(3), tuple(each.T for each in terms), reverse).T

    def with_gradient(function):
        return jax.jit(lambda terms: (function(*terms), jax.grad(lambda t: (function(*t) * weights).sum())(terms)))

    doubled = partial(getattr(doubling, kind), reverse=reverse)
    for found, expected in zip(with_gradient(doubled)(terms), with_gradient(looped)(terms)):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


VARIANTS = {
    "ricker": ("state-space", {"curve": "ricker"}),
    "known start": ("state-space", {"curve": "exponential", "priors": {"N0": 300}}),
    "trap response": ("cormack-jolly-seber", {"p": "~ caught_last"}),
}


@pytest.mark.parametrize("case", [*models._RECORDS, *VARIANTS])
@pytest.mark.few("state-space", "ricker")
def test_the_density_its_gradient_and_the_derived_draws_are_the_same_in_a_batch(case, x64):
    name, options = VARIANTS.get(case, (case, {}))
    record, options = models._RECORDS[name], dict(options)
    priors = options.pop("priors", None)
    job = record.job(pop.simulate(name, seed=2)[0], options, priors, Settings.checked())
    posterior = bound_posterior(record, job.binding)
    (potential, packed), (quantities, _), _ = posterior.density(posterior.parameterisations[0])
    active, centre, spread = coordinates_of(posterior.sites)
    position = active * (centre + 0.2 * spread * np.random.default_rng(0).uniform(-1, 1, len(centre)))

    def both(buffers, position):
        arguments = unpack(packed.packing, buffers)
        return potential(arguments, position), quantities(arguments, position, np.array([1, 2], np.uint32))

    plain = jax.jit(both)(packed.buffers, position)
    with tracing_for(CPU):
        batched = jax.jit(both)(packed.buffers, position)
    assert np.isfinite(plain[0][0])
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-8), batched, plain)


def test_gamma_draws_follow_their_distribution_from_tiny_shapes_to_huge(x64):
    shapes = np.array([0.05, 0.6, 1.0, 1.01, 3.0, 400.0, 1e12])
    keys = np.random.default_rng(0).integers(2**32, size=(20_000, 2), dtype=np.uint32)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: random_counts.gamma(as_quick_key(key), shapes)))(keys))
    levels = stats.gamma(shapes[:-1]).cdf(draws[:, :-1])
    levels = np.column_stack([levels, stats.norm(1e12, 1e6).cdf(draws[:, -1])])
    assert min(stats.kstest(column, "uniform").pvalue for column in levels.T) > 1e-3
    assert np.abs(np.corrcoef(levels.T) - np.eye(len(shapes))).max() < 4.5 / np.sqrt(len(draws))
    assert np.isnan(random_counts.gamma(jax.random.key(0), np.nan))
