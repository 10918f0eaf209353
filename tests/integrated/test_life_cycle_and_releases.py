"""The two distributions of the integrated model, against matrices, enumeration and whole animals."""

import itertools

import jax
import numpy as np
import pytest
from helpers import assert_frequencies
from scipy import integrate, stats

import numpyro_popmodels as pop
from numpyro_popmodels.distributions import BreedingPopulation, MArray, ReleaseMatrix
from numpyro_popmodels.distributions.algorithms.life_cycle import VitalRates, steps_along
from numpyro_popmodels.distributions.algorithms.releases import Tallies
from numpyro_popmodels.integrated import simulation


def leslie(rates, age):
    matrix = np.diag(np.full(age - 1, rates.phi_adult), -1)
    matrix[0, -1] += rates.fecundity / 2 * rates.phi_young
    matrix[-1, -1] += rates.phi_adult + rates.immigration
    values, vectors = np.linalg.eig(matrix)
    stable = vectors[:, values.real.argmax()].real
    return values.real.max(), stable[:-1] / stable[-1]


@pytest.mark.parametrize("age", [1, 2, 4, 12])
def test_stable_growth_its_ages_and_its_elasticities_are_those_of_the_matrix(age):
    for values in np.random.default_rng(age).uniform([0.02, 0.2, 0.1, 0.01], [0.9, 0.98, 12, 0.5], (20, 4)):
        rates = VitalRates(*values)
        growth, younger = leslie(rates, age)
        assert rates.stable_growth(age) == pytest.approx(growth, rel=1e-9)
        np.testing.assert_allclose(rates.stable_younger(age), younger, rtol=1e-7)
        nudged = [leslie(VitalRates(*(values * np.exp(1e-6 * unit))), age)[0] for unit in np.eye(4)]
        np.testing.assert_allclose(rates.elasticities(age), np.log(nudged / growth) / 1e-6, atol=1e-5)


@pytest.mark.parametrize(("first", "survival", "error"), [(20, 0.4, 0.01), (20, 0.9, 0.05), (500, 0.6, 0.002)])
def test_one_step_is_close_to_the_sum_over_whole_animals(first, survival, error, x64):
    numbers = np.arange(4 * first)
    exact = np.convolve(stats.binom.pmf(numbers, first, survival), stats.poisson.pmf(numbers, first * (1 - survival)))
    step = BreedingPopulation(first, [0.5], survival, 3 * (1 - survival), (1 - survival) / 4)
    assert np.abs(np.exp(step.log_prob(numbers[1:, None])) - exact[numbers[1:]]).sum() / 2 < error


@pytest.mark.parametrize("first", [0.3, 4.0])
def test_a_step_integrates_to_one_and_is_what_is_sampled_even_near_zero(first, x64):
    step, edges = BreedingPopulation(first, [0.3], 0.5, 3.0), [0, 0.1, 0.5, 1, 2, 4, 60]
    density = jax.jit(lambda number: jax.numpy.exp(step.log_prob(number[None])))
    chances = [integrate.quad(lambda x: density(np.asarray(x)), *ends)[0] for ends in itertools.pairwise(edges)]
    assert_frequencies(np.histogram(step.sample(jax.random.key(0), (20_000,)), edges)[0], chances)


@pytest.mark.parametrize("age", [1, 2, 4])
def test_the_steps_have_the_moments_of_whole_animals_with_delayed_breeding_and_density(age, x64):
    """Both the simulator's paths and the distribution's own must have standard, uncorrelated errors at every step."""
    rng = np.random.default_rng(0)
    rates = VitalRates(*rng.uniform([0.3, 0.6, 2, 0], [0.5, 0.8, 3, 0.1], (8, 4)).T)
    slopes = {"fecundity": -0.4, "phi_adult": -0.6}
    settings = {"years": 8, "first_breeding": age, **rates._asdict(), **{f"density_{n}": s for n, s in slopes.items()}}
    study, values = simulation._plan(simulation.SIMULATOR.settle(settings))
    keys = jax.random.split(jax.random.key(0), 10_000)
    whole = jax.jit(jax.vmap(lambda key: simulation._population(study, key, values)[0]))(keys)
    later = BreedingPopulation(100.0, *rates, first_breeding=age, slopes=slopes, usual=100.0).sample(keys[0], (10_000,))
    for numbers in (np.asarray(whole), np.column_stack([np.full(10_000, 100.0), later[:, :-1]])):
        mean, variance = steps_along(numbers, rates.at_density(slopes, np.log(numbers / 100)), age)
        errors = (numbers[:, 1:] - mean[:, :-1]) / np.sqrt(variance[:, :-1])
        np.testing.assert_allclose(errors.mean(0), 0, atol=0.045)
        np.testing.assert_allclose(np.cov(errors.T), np.eye(7), atol=0.06)


def by_enumeration(first, later, is_dead):
    """Each cell's chance, from every sequence of living or dying, and of being met or not."""
    years = len(later[0])
    cells = np.zeros((years, years + 1))
    for release in range(years):
        for fates in itertools.product(itertools.product([True, False], repeat=2), repeat=years - release):
            chance, column, is_alive = 1.0, years, True
            for year, (lives, is_met) in enumerate(fates, release):
                phi, met = (each[year] for each in (first if year == release else later))
                chance *= (phi if lives else 1 - phi) * (met if is_met else 1 - met)
                column = min(column, year) if is_alive and is_met and lives != is_dead else column
                is_alive &= lives
            cells[release, column] += chance
    return cells


@pytest.mark.parametrize("name", ["p", "reporting"])
def test_a_matrix_of_releases_agrees_with_enumeration(name, x64):
    first, later = np.random.default_rng(0).uniform(0.1, 0.9, (2, 2, 4))
    first[1, 2] = later[1, 2] = 0  # nobody looked
    released, cells = np.array([50, 0, 70, 40]), by_enumeration(first, later, name == "reporting")
    matrix = ReleaseMatrix(later[0], released, phi_first=first[0], met_first=first[1], **{name: later[1]})
    np.testing.assert_allclose(matrix.probs, cells, atol=1e-14)
    value = np.array(matrix.sample(jax.random.key(0)))
    expected = sum(stats.multinomial.logpmf(*row) for row in zip(value, released, cells) if row[1])
    assert matrix.log_prob(value) == pytest.approx(expected)
    assert matrix._meetings.total(Tallies.of(value).pooled()) == pytest.approx(
        value[value > 0] @ np.log(cells[value > 0])
    )
    value[0, [2, 4]] += [1, -1]
    assert matrix.log_prob(value) == -np.inf


def test_with_one_age_it_is_the_m_array(x64):
    phi, p = np.random.default_rng(0).uniform(0.1, 0.9, (2, 5))
    np.testing.assert_allclose(ReleaseMatrix(phi, 9, p=p).probs, MArray(phi, p, 9).probs, atol=1e-14)
    with pytest.raises(pop.InputError, match="either p"):
        ReleaseMatrix(phi, 9)


@pytest.mark.parametrize("name", ["p", "reporting"])
def test_the_simulated_marks_follow_the_likelihood(name, x64):
    phi = np.array([0.5, 0.7, 0.6, 0.8, 0.4, 0.6])
    settings = {"years": 6, "phi_adult": phi, "marked_young": 9000, "marked_adults": 9000, "missing": 0.3, name: 0.4}
    data = pop.simulate("integrated", **settings)[0]
    for releases, first in zip(data.releases, (0.25, phi)):
        cells = np.asarray(ReleaseMatrix(phi, 1, phi_first=first, **{name: 0.4 * data.searched}).probs)
        assert_frequencies(releases.ravel(), (releases.sum(1, keepdims=True) * cells).ravel() / releases.sum())
