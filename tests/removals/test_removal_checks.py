import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, assert_means, failed, fit
from scipy import special, stats

import numpyro_popmodels as pop

pytestmark = pytest.mark.answers


def passes(*catches):
    return pd.DataFrame({"catch": catches, "effort": 1})


@pytest.mark.parametrize(("catches", "size"), [((38, 26, 12), 91), ((17, 10, 7), 41), ((4, 2, 0), 6)])
def test_carle_strub_gives_the_published_estimates(catches, size):
    assert fit("depletion", passes(*catches), method="carle-strub").summary().loc["N", "mean"] == size


def test_carle_strub_has_fsas_error_and_refuses_unequal_efforts():
    found = fit("depletion", passes(38, 26, 12), method="carle-strub").summary()
    assert found.loc["N", "sd"] == pytest.approx(9.7, abs=0.05)
    with pytest.raises(pop.InputError, match="equal efforts"):
        fit("depletion", passes(38, 26, 12).assign(effort=[1, 1, 2]), method="carle-strub")


def test_small_samples_are_near_carle_strubs_estimate_and_the_former_priors_give_the_former_one():
    assert np.median(fit("depletion", FAULTS / "removals/four_two_zero.csv").draws["N"]) in (6, 7)
    assert 41 <= np.median(fit("depletion", passes(17, 10, 7)).draws["N"]) < 52
    former = {"N": "NegativeBinomial2(1e6, 1)", "q": f"LogNormal({-np.log(3)}, 1.5)"}
    assert np.median(fit("depletion", passes(17, 10, 7), priors=former).draws["N"]) == pytest.approx(89, rel=0.25)


@pytest.mark.parametrize(("kind", "weights"), [("first", [0, 1, 1, 1]), ("trend", [0, 1 / 3, 2 / 3, 1])])
def test_a_changing_catchability_agrees_with_a_sum_over_a_grid(kind, weights):
    catch, sizes = np.array([60, 21, 14, 9]), np.arange(104, 500)[:, None, None]
    q, change = np.linspace(0.01, 2, 150)[:, None], np.linspace(-2.5, 2.5, 100)
    rates = q[..., None] * np.exp(change[:, None] * weights)
    chances = np.exp(rates - rates.cumsum(-1)) * -np.expm1(-rates)
    logs = np.log(chances) @ catch - (sizes - 104) * rates.sum(-1) + special.gammaln(sizes + 1)
    logs += stats.poisson.logpmf(sizes, 150) - special.gammaln(sizes - 103) - q + stats.norm.logpdf(change, 0, 0.5)
    weight = special.softmax(logs)
    exact = {name: (weight * values).sum() for name, values in {"N": sizes, "q": q, "q_change": change}.items()}
    found = fit("depletion", passes(*catch), catchability=kind, priors={"N": "Poisson(150)"})
    assert_means(found, exact, reference_ess=1e9)


def test_a_fall_in_catchability_is_found_and_the_advice_recovers_the_truth():
    data, truth = pop.simulate("depletion", catchability="first", N=20000)
    plain = fit("depletion", data)
    assert "Use --catchability first" in failed(plain, "assumption")
    mended = fit("depletion", data, catchability="first")
    assert not failed(mended)
    for name in ("N", "q_change"):
        assert abs(mended.draws[name].mean() - truth[name]) < 3 * mended.draws[name].std()
    assert abs(plain.draws["N"].mean() - truth["N"]) > 3 * plain.draws["N"].std()


def test_the_blue_crabs_are_overdispersed_and_the_advice_gives_sebers_width(public):
    narrow = fit("depletion", public("blue_crab.csv"), method="mle")
    assert narrow.run["c_hat"] == pytest.approx(779, abs=0.5)
    assert "Use --observation lognormal" in failed(narrow, "fit")
    # With the default draws, the Monte Carlo error of the upper limit is about 4,000.
    wide = fit("depletion", public("blue_crab.csv"), observation="lognormal", draws=100_000)
    assert wide.summary().loc["N", ["lower", "upper"]].tolist() == pytest.approx([299_600, 373_600], rel=0.1)
    assert not failed(wide, "fit")


def test_a_catch_that_hardly_falls_rests_on_the_prior_until_q_is_known():
    assert "rests on the" in failed(fit("depletion", passes(20, 19, 17)), "prior")
    assert not failed(fit("depletion", passes(20, 19, 17), priors={"q": "LogNormal(-2.3, 0.05)"}), "prior")
    assert not failed(fit("depletion", passes(200, 98, 52)))


def test_an_outlying_catch_at_age_is_named_and_blanking_it_mends_the_fit():
    table = pop.simulate("catch-at-age")[0].to_frame()
    assert not failed(fit("catch-at-age", table, method="regression"))
    table.iloc[4, 4] *= 20
    assert f"in {table['year'][4]} is" in failed(fit("catch-at-age", table, method="regression"), "fit")
    table.iloc[4, 4] = np.nan
    assert not failed(fit("catch-at-age", table, method="regression"), "fit")
