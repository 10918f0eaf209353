import numpy as np
import pandas as pd
import pytest
from helpers import failed, fit, log_terms
from scipy import stats

import numpyro_popmodels as pop

pytestmark = pytest.mark.xdist_group("catch-at-age")

WEIGHTS = [0.54, 1.52, 1.91, 1.99, 0.70, 1.12, 0.36, 0.32, 0.34]
CHOSEN = {"weights": WEIGHTS, "deltas": [8, 9, 11], "q0": 0.62e-4}
TRIPS = {"ages": "3:13", "columns": {"effort": "trips"}}


def regress(name, method="regression", **options):
    return fit("catch-at-age", f"example:{name}", method=method, **options)


@pytest.mark.parametrize(
    ("name", "options", "natural", "q", "mse", "freedom"),
    [
        ("snapper", {}, 0.4266, 0.5926, 0.2028, 78),
        ("snapper", {"weights": WEIGHTS}, 0.3872, 0.6281, 0.1410, 78),
        ("croaker", {"columns": {"effort": "days"}}, 1.5946, -1.2540, 0.2153, 75),
        ("croaker", {"columns": {"effort": "corrected_days"}, "ages": (3, 13)}, 0.4485, 0.3773, 0.1451, 68),
        ("croaker", TRIPS, 0.3414, 4.6288, 0.1083, 58),
    ],
)
def test_constant_regressions_give_the_reference_values(name, options, natural, q, mse, freedom):
    fitted = regress(name, **options)
    means = fitted.summary()["mean"]
    assert [means["M"], 1e4 * means["q"], fitted.run["mean_squared_error"]] == pytest.approx(
        [natural, q, mse], abs=5e-5
    )
    assert fitted.run["degrees_of_freedom"] == freedom


@pytest.mark.parametrize(
    ("form", "rates", "deltas"),
    [("linearised", [0.3785, 0.5317], [0.254, 0.216, 0.356]), ("nonlinear", [0.3882, 0.5102], [0.260, 0.209, 0.392])],
)
def test_deltas_give_the_reference_values(form, rates, deltas):
    means = regress("snapper", form=form, **CHOSEN).summary()["mean"]
    assert [means["M"], 1e4 * means["q"]] == pytest.approx(rates, abs=5e-5)
    assert (1e4 * means.filter(like="delta")).tolist() == pytest.approx(deltas, abs=5e-4)


def test_errors_the_f_test_and_cohort_sizes_give_the_reference_values():
    assert (regress("snapper").summary()["sd"][:2] * [1, 1e4]).tolist() == pytest.approx([0.0753, 0.1181], abs=5e-5)
    reduced, full = (
        regress("snapper", weights=WEIGHTS, q0=0.62e-4, form="linearised", deltas=d).run["mean_squared_error"]
        for d in ((), "all")
    )
    assert (78 * reduced - 70 * full) / 8 / full == pytest.approx(5.20, abs=0.005)
    trips = regress("croaker", **TRIPS)
    sizes = trips.summary().loc[[f"N_cohort[{born}]" for born in (1964, 1967, 1970, 1973, 1976)]]
    assert sizes["mean"].tolist() == pytest.approx([3204, 5807, 20019, 92743, 41800], abs=1)
    assert sizes["sd"].tolist() == pytest.approx([2383, 4338, 14761, 68385, 28895], abs=1)
    assert trips.run["correlation_M_q"] == pytest.approx(-0.997, abs=5e-4)


def test_the_unaided_strategy_finds_unequal_variances_and_the_papers_ages(tmp_path):
    fitted = regress("snapper", "strategy")
    steps, residuals = fitted.tables()["steps"], fitted.tables()["residuals"]
    assert (steps.loc[["variances", "age effects"], "p_value"] < 0.01).all()
    assert [steps.loc["weights", "M"], 1e4 * steps.loc["weights", "q"]] == pytest.approx([0.3992, 0.6206], abs=5e-5)
    assert steps.loc["age effects", "statistic"] == pytest.approx(5.04, abs=0.005)
    assert residuals.groupby("age")["weight"].first()[12] == pytest.approx(0.58, abs=0.005)
    assert list(fitted.summary().filter(like="delta", axis=0).index) == ["delta[8]", "delta[9]", "delta[11]"]
    fitted.save(tmp_path)
    pd.testing.assert_frame_equal(pop.load(tmp_path).tables()["steps"], steps)


def test_the_strategy_explains_the_croakers_negative_catchability():
    fitted = regress("croaker", "strategy", columns={"effort": "days"})
    assert "q is negative" in failed(fitted)
    assert fitted.tables()["steps"].loc["years", "p_value"] < 0.01
    assert fitted.tables()["outliers"]["age"].to_dict() == {1978: 14}
    corrected = fitted.data.to_frame().assign(effort=fitted.tables()["corrected_effort"]["corrected_effort"].to_numpy())
    refitted = fit("catch-at-age", corrected, method="regression")
    assert fitted.summary().loc["q", "mean"] < 0 < refitted.summary().loc["q", "mean"]


DESIGN = {"season": [1, 0.5, 0.8] * 4, "selectivity": [0.4, 0.8, 1, 1, 1, 1, 1, 1], "sigma": 0, "deaths": "expected"}
DELTAS = np.array([0, 1e-4, 1e-4, 0, -5e-5, 0, 0, 0])


@pytest.mark.parametrize(("method", "tolerance"), [("vpa", 1e-10), ("cohort-analysis", 0.03)])
def test_cohort_analysis_recovers_a_noise_free_population(method, tolerance):
    data, truth = pop.simulate("catch-at-age", **DESIGN)
    means = fit("catch-at-age", data, method=method, priors={"M": 0.25, "q": 3e-4}).summary()["mean"]
    for name in ("N", "F", "N_cohort"):
        assert means.filter(regex=rf"^{name}\[").tolist() == pytest.approx(truth[name].ravel(), rel=tolerance)
    started = fit("catch-at-age", data, method=method).summary()["mean"]
    assert started.filter(like="N[").tolist() == pytest.approx(truth["N"].ravel(), rel=0.05)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("regression", {"deltas": "4+5,7", "weight_by": "year", "weights": range(1, 13)}),
        ("along-cohorts", {"deltas": [(4, 5), 7]}),
        ("along-cohorts", {"ratios": (3e-4 + DELTAS[1:]) / (3e-4 + DELTAS[:-1])}),
    ],
)
def test_regressions_recover_noise_free_catches_with_seasons_and_selectivity(method, options):
    data = pop.simulate("catch-at-age", delta=DELTAS, **DESIGN)[0]
    means = fit("catch-at-age", data, method=method, **options).summary()["mean"]
    expected = {"M": 0.25, "q": 3e-4} | (
        {"delta[4]": 1e-4, "delta[5]": 1e-4, "delta[7]": -5e-5} if "deltas" in options else {}
    )
    assert means[list(expected)].tolist() == pytest.approx(list(expected.values()), rel=0.03)


def test_differences_along_cohorts_lose_nothing_and_two_groups_recover_the_rates():
    levels, falls = (
        regress("snapper", method).summary().loc[["M", "q"], ["mean", "sd"]]
        for method in ("regression", "along-cohorts")
    )
    pd.testing.assert_frame_equal(levels, falls, rtol=1e-8, atol=0)
    effort, sizes = np.array([500, 900, 1400, 700, 1100, 400]), np.random.default_rng(0).uniform(1, 2, 9)
    total = 0.25 + 3e-4 * effort
    mid_year = 3e-4 * effort * np.exp(total / 2 - total.cumsum())  # the method's own equation, so it is exact
    table = pd.DataFrame({str(age): sizes[4 - age : 10 - age] * mid_year for age in range(1, 5)})
    means = fit("catch-at-age", table.assign(year=range(6), effort=effort), method="two-groups").summary()["mean"]
    assert means[["M", "q"]].tolist() == pytest.approx([0.25, 3e-4], rel=1e-8)


def test_the_likelihood_is_lognormal_about_the_simulated_death_process(x64):
    expected, truth = pop.simulate("catch-at-age", delta=DELTAS, **DESIGN)
    noisy = pop.simulate("catch-at-age", delta=DELTAS, **DESIGN | {"sigma": 0.2, "deaths": "random"})[0]
    values = {
        "M": 0.25,
        "q": 3e-4,
        "sigma": 0.2,
        "sigma_delta": 1.0,
        "_age_effects": np.log1p(DELTAS / 3e-4),
        "_log_size": np.log(truth["N_cohort"]),
    }
    found = log_terms(pop.models.catch_at_age, noisy, values)["catch"]
    assert found == pytest.approx(stats.lognorm.logpdf(noisy.catch, 0.2, scale=expected.catch).sum(), abs=1e-8)
    assert stats.kstest(np.log(noisy.catch / expected.catch).ravel() / 0.2, "norm").pvalue > 1e-4


@pytest.mark.parametrize("data", [("snapper", {}), ("croaker", TRIPS)])
@pytest.mark.further
def test_real_tables_converge_without_divergences(data):
    fitted = regress(data[0], "nuts", **data[1])
    assert (fitted.converged, fitted.run["divergences"]) == (True, 0)
    assert not fitted.draws["delta"][..., -1].any()
    assert (fitted.draws["q"][..., None] + fitted.draws["delta"] > 0).all()


def test_zero_and_missing_cells_and_a_plus_group_are_left_out_with_a_warning():
    table = pop.example("snapper").to_frame().rename(columns={"14": "14+"})
    table.loc[3, "8"], table.loc[5, "9"] = 0, np.nan
    fitted = fit("catch-at-age", table, method="regression")
    assert fitted.run["degrees_of_freedom"] == 88 - 2 - 2 - 16 - 2
    assert [
        word in warning for word, warning in zip(("plus group", "age 8 in 1970", "age 9 in 1972"), fitted.warnings)
    ] == [True] * 3


def test_thousands_separators_are_read_when_the_file_settles_them(write):
    data = pop.read_removals(write("ano;esforço;6;7\n1967;6.576;1.645.863;503.971\n1968;4.105;486.622;735\n"))
    assert (data.effort.tolist(), data.catch.tolist()) == ([6576, 4105], [[1645863, 503971], [486622, 735]])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            pd.DataFrame({"year": [1, 2], "days": 1, "trips": 2, "3": 5, "4": 6}),
            {},
            "'days', 'trips'.*--column effort=NAME",
        ),
        (pd.DataFrame({"year": [1, 3], "effort": 1, "3": 5, "4": 6}), {}, "no effort for 2"),
        ("example:snapper", {"ages": "3:13"}, "6 to 14"),
        ("example:snapper", {"deltas": "8"}, "no effect under --method nuts"),
        ("example:simulated_depletion", {}, "cannot fit catch and effort in 12 periods"),
    ],
)
def test_faults_in_an_age_table_are_refused(table, options, message):
    with pytest.raises(pop.InputError, match=message):
        fit("catch-at-age", table, **options)


def test_a_blank_year_is_unknown_if_fished_and_zero_if_closed(tmp_path):
    table = pop.example("snapper").to_frame()
    table.iloc[5, 2:] = np.nan
    fit("catch-at-age", table, method="vpa").analyse("tables").save(tmp_path)
    assert pd.read_csv(tmp_path / "corrected_effort.csv")["corrected_effort"].isna()[5]
    table.loc[5, "effort"] = 0
    blank, zeros = (fit("catch-at-age", each, method="vpa").summary() for each in (table, table.fillna(0)))
    pd.testing.assert_frame_equal(blank, zeros)


def test_a_table_whose_draws_would_outgrow_the_memory_is_refused():
    table = pd.DataFrame({"year": range(1601, 2002), "effort": 5.0} | {f"age{age}": 9.0 for age in range(1, 51)})
    with pytest.raises(pop.InputError, match="at most 20,000 cells"):
        pop.read_removals(table)
    assert pop.read_removals(table[1:]).catch.size == 20_000
