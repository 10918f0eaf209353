"""Whole fits of the integrated model: against whole animals, with planted faults, and in the analyses."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_means, failed, fit
from scipy import special, stats

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main

RATES = {"phi_young": 0.25, "phi_adult": 0.55, "fecundity": 3.0, "immigration": 0.075}
BY_YEAR = dict.fromkeys(RATES, "~ (1 | time)")
IN_REFERENCES = dict(zip(("phij", "phia", "f", "omega"), RATES))


@functools.cache
def plain_fit():
    return fit("integrated", pop.simulate("integrated")[0])


@pytest.mark.further
@pytest.mark.parametrize("observation", ["poisson", "normal", "lognormal"])
def test_the_numbers_are_those_of_a_forward_and_backward_sum_over_whole_animals(observation):
    data = pop.simulate("integrated", N0=40, years=8, missing=0.3, observation=observation)[0]
    numbers, sigma = np.arange(1, 200), {"normal": 4.0, "lognormal": 0.1}.get(observation)
    survivors, arrivals = stats.binom.pmf(np.arange(200), numbers[:, None], 0.55), 0.45 * numbers
    moves = np.array(
        [np.convolve(row, stats.poisson.pmf(np.arange(200), mean))[numbers] for row, mean in zip(survivors, arrivals)]
    )
    errors = {"poisson": stats.poisson(numbers).pmf, "normal": stats.norm(numbers, 4).pdf}
    chance = errors.get(observation, stats.lognorm(0.1, scale=numbers).pdf)
    seen = np.nan_to_num(chance(data.counts[:, None]), nan=1.0)
    forward, backward = [stats.lognorm.pdf(numbers, 1, scale=np.exp(3.5)) * seen[0]], [np.ones(len(numbers))]
    for earlier, later in zip(seen[1:], seen[:0:-1]):
        forward, backward = [*forward, forward[-1] @ moves * earlier], [moves @ (later * backward[0]), *backward]
    weights = np.array(forward) * backward
    weights /= weights.sum(1, keepdims=True)
    mean, sd = weights @ numbers, np.sqrt(weights @ numbers**2 - (weights @ numbers) ** 2)
    priors = RATES | {"N0": "LogNormal(3.5, 1)"} | ({"sigma_obs": sigma} if sigma else {})
    drawn = fit("integrated", data, observation=observation, priors=priors, draws=4000).draws["N"]
    np.testing.assert_allclose((drawn.mean((0, 1)) - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(drawn.std((0, 1)) / sd, 1, atol=0.04)


@pytest.mark.answers
@pytest.mark.parametrize("place", range(4))
def test_the_posteriors_of_jags_with_whole_animals_are_met(place, public):
    reference = json.loads(public("integrated/references.json").read_text())["fits"][place]
    years, marks = (public(f"integrated/{name}") for name in reference["files"])
    options, priors = {}, {"fecundity": "Uniform(0, 20)", "immigration": "Uniform(0, 2)"}
    if reference["model"] == "yearly":
        # These normals rise as exp(x) where the posterior lies, which is a flat prior on the rate itself.
        intercepts = ("Logistic(0, 1)", "Logistic(0, 1)", "Normal(10.9, 3, high=2.996)", "Normal(7.7, 3, high=0.693)")
        priors = {f"beta_{rate}": each for rate, each in zip(RATES, intercepts)}
        options, priors = BY_YEAR, priors | {f"sigma_{rate}": "HalfNormal(0.5)" for rate in RATES}
    fitted = fit("integrated", years, marks=marks, priors=priors | {"N0": "Uniform(1, 150)"}, **options)
    draws, numbers = fitted.draws, np.moveaxis(fitted.draws["N"], -1, 0)
    found = {f"N[{year}]": each for year, each in enumerate(numbers, 1)}
    found |= {"p": draws["p"], "growth": (numbers[-1] / numbers[0]) ** (1 / (len(numbers) - 1))}
    for number, (name, rate) in enumerate(IN_REFERENCES.items(), 1):
        found[name] = (special.expit if "phi" in rate else np.exp)(draws[f"beta_{rate}"]) if options else draws[rate]
        found[f"sd[{number}]"] = draws.get(f"sigma_{rate}")
    assert fitted.converged
    for name, expected in reference["posterior"].items():
        assert found[name].mean() == pytest.approx(expected["mean"], abs=0.2 * expected["sd"]), name
        assert found[name].std() == pytest.approx(expected["sd"], rel=0.15), name


def test_the_hoopoes_histories_and_their_m_array_are_the_same_data(public):
    years, *marks = (public(f"integrated/hoopoe_{name}.csv") for name in ("years", "histories", "marray"))
    np.testing.assert_array_equal(*(pop.read_demography(years, marks=each).releases for each in marks))


@pytest.mark.answers
@pytest.mark.parametrize(("rate", "age"), [("phi_young", 1), ("phi_adult", 1), ("fecundity", 1), ("phi_young", 3)])
def test_contributions_add_up_and_find_the_rate_that_varied(rate, age):
    settings = {"years": 24, "N0": 500, "marked_young": 300, "marked_adults": 100, "broods": 100, "first_breeding": age}
    settings |= {"phi_adult": 0.72} if age > 1 else {}
    data = pop.simulate("integrated", **settings, **{f"sigma_{rate}": 0.4})[0]
    tables = fit("integrated", data, first_breeding=age, **BY_YEAR).analyse("contributions").tables
    assert tables["contributions"]["share"].idxmax() == rate
    assert tables["contributions"]["share"].sum() == pytest.approx(1)
    variance, total = tables["variance"]["value"]
    assert total == pytest.approx(variance, rel=0.05 if age == 1 else 0.25)


@pytest.mark.answers
def test_a_conflict_is_found_in_either_direction_and_immigration_explains_only_one():
    data = pop.simulate("integrated", immigration=0, phi_adult=0.625)[0]
    higher, lower = (pop.simulate("integrated", phi_adult=phi)[0].releases for phi in (0.8, 0.45))
    assert not failed(fit("integrated", data, immigration="none"), "assumption")
    assert "--immigration constant" in failed(
        fit("integrated", replace(data, releases=lower), immigration="none"), "assumption"
    )
    assert not failed(fit("integrated", replace(data, releases=lower)), "assumption")
    assert "conflict" in failed(fit("integrated", replace(data, releases=higher)), "assumption")


@pytest.mark.answers
def test_a_large_population_with_rough_counts_and_late_breeding_converges():
    options = {"observation": "lognormal", "first_breeding": 4}
    settings = {"N0": 50_000, "sigma_obs": 0.2, "sigma_fecundity": 0.3, "phi_adult": 0.8, "missing": 0.2, "years": 24}
    assert fit(
        "integrated", pop.simulate("integrated", **settings, **options)[0], fecundity="~ (1 | time)", **options
    ).converged


@pytest.mark.further
@pytest.mark.parametrize("age", [1, 3])
def test_a_projection_of_known_rates_grows_as_they_say(age):
    known = RATES | {"phi_adult": 0.7}
    data = pop.simulate("integrated", N0=20_000, first_breeding=age, **known)[0]
    fitted = fit("integrated", data, first_breeding=age, priors=known)
    for factor in (1, 0.9):
        phi = 0.7 * factor
        growth = np.roots(
            np.append(1, np.zeros(age))
            - np.eye(age + 1)[1] * (phi + 0.075)
            - np.eye(age + 1)[-1] * 0.375 * phi ** (age - 1)
        )
        medians = fitted.analyse("viability", years=20, change={"phi_adult": factor}).tables["projection"]["median"]
        assert medians.iloc[-1] / medians.iloc[-2] == pytest.approx(growth.real.max(), rel=2e-3)
        assert (medians % 0.5 == 0).all()
        assert factor < 1 or medians.iloc[1] / medians.iloc[0] == pytest.approx(growth.real.max(), rel=0.01)


def test_the_analyses_run_from_the_command_and_a_bad_change_is_refused(tmp_path, capsys):
    plain_fit().save(tmp_path, report=False)
    for words in (
        ["contributions"],
        ["viability", "--change", "phi_adult=1.05"],
        ["red-list", "--generation-time", "9"],
    ):
        assert main([words[0], str(tmp_path), *words[1:], "--no-report"]) == 0
    assert "phi_adult is multiplied by 1.05" in capsys.readouterr().out
    for change in ("p=2", "phi_adult", "phi_adult=-1"):
        with pytest.raises(pop.InputError):
            plain_fit().analyse("viability", change=change)


@pytest.mark.further
def test_a_formula_with_no_terms_gives_the_constant_model():
    by_formula = fit("integrated", plain_fit().data, phi_adult="~ 1", p="~ 1")
    assert_means(by_formula, plain_fit().summary()["mean"][["phi_adult", "p", "trend"]].to_dict())
