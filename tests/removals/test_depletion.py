import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_frequencies, assert_means, fit, log_terms
from numpyro.infer import Predictive
from scipy import linalg, optimize, special, stats

import numpyro_popmodels as pop
from numpyro_popmodels.removals import simulators

pytestmark = pytest.mark.xdist_group("depletion")

DESIGN = {
    "effort": [10, 4, 0, 15, 6, 12, 3],
    "duration": [1, 2, 1, 0.5, 1, 3, 1],
    "season": [1, 0.5, 1, 1, 0.2, 0.8, 1],
}
TABLE = pd.DataFrame({"catch": [170, 52, 0, 140, 41, 55, 9]} | DESIGN)


def chances(q, natural, table=TABLE):
    """By the matrix exponential of the death process, whose states are alive, caught and dead."""
    alive, found = 1.0, []
    for effort, duration, season in table[["effort", "duration", "season"]].to_numpy():
        fishing = q * effort / (season * duration)
        moved = linalg.expm(
            season * duration * np.array([[-fishing - natural, fishing, natural], [0, 0, 0], [0, 0, 0]])
        )[0]
        found.append(alive * moved[1])
        alive *= moved[0] * np.exp(-natural * (1 - season) * duration)
    return np.array(found)


def log_multinomial(size, q, natural):
    each, left = chances(q, natural), size - TABLE["catch"].sum()
    return (
        special.gammaln(size + 1)
        - special.gammaln(left + 1)
        + special.xlogy(TABLE["catch"], each).sum()
        + left * np.log1p(-each.sum())
    )


def test_the_likelihood_equals_the_plain_sum_over_n_and_n_is_drawn_from_it(x64):
    sizes, gaps, priors = np.arange(467, 6000), [], {"N": "NegativeBinomial(2, 0.999)", "M": "HalfNormal(1)"}
    for q, natural in ((0.012, 0.2), (0.03, 0.01), (0.02, 0.05)):
        joint = log_multinomial(sizes, q, natural) + stats.nbinom.logpmf(sizes, 2, 0.001)
        found = log_terms(pop.models.depletion, TABLE, {"q": q, "M": natural}, priors=priors)
        gaps.append(found["catches"] + found["never_caught"] - special.logsumexp(joint))
    assert np.ptp(gaps) < 1e-10
    drawn = Predictive(pop.models.depletion, {"q": np.full(20_000, q), "M": np.full(20_000, natural)})(
        jax.random.key(0), TABLE, priors=priors
    )
    assert_frequencies(np.bincount(np.asarray(drawn["N"], int) - 467, minlength=len(sizes)), special.softmax(joint))


def test_the_simulated_death_process_has_the_multinomial_likelihood(x64):
    table, values = TABLE[:2], {"N": 3.0, "q": 0.05, "M": 0.2, "sigma": 0.0}
    values |= {name: table[name].to_numpy(float) for name in DESIGN}
    drawn = jax.vmap(lambda key: simulators.depletion(False, key, values))(jax.random.split(jax.random.key(0), 20_000))[
        "catch"
    ]
    each, outcomes = (
        chances(0.05, 0.2, table),
        [pair for pair in itertools.product(range(4), repeat=2) if sum(pair) <= 3],
    )
    expected = [stats.multinomial.pmf([*pair, 3 - sum(pair)], 3, [*each, 1 - each.sum()]) for pair in outcomes]
    assert_frequencies([(np.asarray(drawn) == pair).all(1).sum() for pair in outcomes], expected)


def test_a_lognormal_fit_with_natural_mortality_matches_quadrature():
    priors = {"M": "LogNormal(-3, 0.7)", "q": "LogNormal(-4, 0.5)", "N": "LogNormal(7, 0.4)", "sigma": 0.1}
    fitted, fished = fit("depletion", TABLE, observation="lognormal", priors=priors, draws=3000), TABLE["effort"] > 0
    grid = np.array(list(itertools.product(np.linspace(-6, -2.5, 60), np.linspace(-7, -1, 40))))
    errors = [np.log(TABLE["catch"][fished] / chances(*np.exp(point))[fished]) for point in grid]
    logs = stats.multivariate_normal.logpdf(errors, np.full(6, 7), 0.01 * np.eye(6) + 0.16) + stats.norm.logpdf(
        grid, [-4, -3], [0.5, 0.7]
    ).sum(1)
    assert_means(fitted, dict(zip(("q", "M"), special.softmax(logs) @ np.exp(grid))), reference_ess=np.inf)


@pytest.mark.parametrize(
    ("name", "options", "size", "q"),
    [
        ("bass.csv", {"method": "leslie"}, 1060.296, 0.01484403),
        ("bass.csv", {"method": "delury"}, 1098.503, 0.01319375),
        ("lobster.csv", {"method": "leslie", "periods": "17:"}, 120.5214, 0.00736547),
    ],
)
def test_leslie_and_delury_give_the_reference_values(public, name, options, size, q):
    assert fit("depletion", public(name), **options).summary()["mean"].tolist() == pytest.approx([size, q], rel=7e-7)


@pytest.mark.parametrize("name", ["bass.csv", "lobster.csv"])
def test_real_depletions_converge_without_divergences(public, name):
    fitted = fit("depletion", public(name))
    assert (fitted.converged, fitted.run["divergences"]) == (True, 0)
    assert ("sigma" in fitted.draws) == (name == "lobster.csv")


@pytest.mark.parametrize("covariance", ["independent", "multinomial"])
@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [("beverton-holt", {}, 1e-8), ("chapman", {"form": "exact"}, 1e-8), ("paloheimo", {}, 0.02), ("chapman", {}, 0.02)],
)
def test_regressions_recover_noise_free_catches(method, options, tolerance, covariance):
    table = TABLE.assign(catch=1000 * chances(0.02, 0.05))
    means = fit("depletion", table, method=method, covariance=covariance, **options).summary()["mean"]
    expected = {"N": 1000, "q": 0.02, "M": 0.05} if method == "chapman" else {"q": 0.02, "M": 0.05}
    assert means[list(expected)].tolist() == pytest.approx(list(expected.values()), rel=tolerance)


def test_paloheimo_is_generalised_least_squares_with_the_tridiagonal_covariance():
    table = TABLE.drop(index=2)
    catch, effort, duration, season = table.to_numpy().T
    design = np.column_stack([duration[:-1] + np.diff(season * duration) / 2, (effort[1:] + effort[:-1]) / 2])
    falls, inverse = -np.diff(np.log(catch / effort)), np.linalg.inv(linalg.toeplitz([2, -1, 0, 0, 0]))
    information = design.T @ inverse @ design
    estimate = np.linalg.solve(information, design.T @ inverse @ falls)
    variance = (falls - design @ estimate) @ inverse @ (falls - design @ estimate) / 3
    summary = fit("depletion", table, method="paloheimo").summary().loc[["M", "q"]]
    assert summary["mean"].tolist() == pytest.approx(estimate)
    assert summary["sd"].tolist() == pytest.approx(np.sqrt(variance * np.diag(np.linalg.inv(information))))


def test_chapmans_errors_and_bias_factor_match_the_sampling_distribution():
    rng, each = np.random.default_rng(0), chances(0.02, 0.05)
    tables = (TABLE.assign(catch=rng.multinomial(20_000, [*each, 1 - each.sum()])[:-1]) for _ in range(250))
    fits = [fit("depletion", table, method="chapman", form="exact", covariance="multinomial") for table in tables]
    sizes, errors = np.transpose([one._result.estimates["N"][:2] for one in fits])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(sizes.std(), rel=0.2)
    assert sizes.mean() / np.mean([one.run["bias_factor"] for one in fits]) == pytest.approx(
        20_000, abs=4 * sizes.std() / np.sqrt(250)
    )


def test_the_mle_is_the_brute_force_maximum():
    best = optimize.minimize(
        lambda x: -log_multinomial(*np.exp(x)),
        np.log([900, 0.02, 0.05]),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-11},
    )
    summary = fit("depletion", TABLE, method="mle", priors={"M": "HalfNormal(1)"}).summary()
    assert summary["mean"].tolist() == pytest.approx(np.exp(best.x), rel=1e-4)
    steps = np.diag(np.exp(best.x) * 1e-4)
    slopes = [
        optimize.approx_fprime(np.exp(best.x) + step, lambda x: log_multinomial(*x), np.diag(steps))
        for step in (*steps, 0)
    ]
    assert summary["sd"].tolist() == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv((slopes[3] - np.array(slopes[:3])) / np.diag(steps)[:, None]))), rel=0.05
    )


def test_without_contrast_only_total_mortality_is_given(tmp_path):
    fitted = fit(
        "depletion", pd.DataFrame({"catch": 100 * np.exp(-0.3 * np.arange(6)), "effort": 5}), method="paloheimo"
    )
    assert fitted.summary()["mean"].to_dict() == pytest.approx({"Z": 0.3})
    assert "cannot tell M from q" in fitted.warnings[0]
    fitted.save(tmp_path)
    pd.testing.assert_frame_equal(pop.load(tmp_path).summary(), fitted.summary())


@pytest.mark.parametrize("method", ["leslie", "delury", "paloheimo", "beverton-holt", "chapman", "mle"])
def test_catch_per_effort_that_does_not_decline_is_refused(method):
    with pytest.raises(pop.InputError, match="does not decline"):
        fit("depletion", pd.DataFrame({"catch": [5, 12, 8, 20], "effort": [1, 2, 1, 2]}), method=method)
