"""Nest survival: its likelihood, its simulator, its reader, and MARK's mallards."""

import numpy as np
import pandas as pd
import pytest
from captures.fixed_values import log_likelihood, scored
from captures.path_sums import nest_logs
from helpers import assert_frequencies, fit
from scipy.special import expit

import numpyro_popmodels as pop

MODEL = "nest-survival"
NESTS = pd.DataFrame(
    {"FirstFound": [1, 3, 4, 9], "LastPresent": [8, 5, 12, 9], "LastChecked": [8, 9, 12, 14], "Fate": [0, 1, 0, 1]}
)


def test_the_likelihood_sums_over_the_day_of_failure_with_covariates_of_nests_days_and_ages():
    table = pop.simulate(MODEL, nests=60, beta_phi=[3, 0.5])[0].to_frame()
    rain = pd.DataFrame({"occasion": np.arange(1, table["LastChecked"].max() + 1)}).assign(
        rain=lambda t: t["occasion"] % 7
    )

    def survival(nest, day):
        age = nest.AgeFound + day - nest.FirstFound
        return expit(2.5 + 0.5 * nest.cover + 0.03 * age - 0.01 * (day - 1) - 0.1 * (day % 7))

    given, options = (
        {"beta_phi": [2.5, 0.5, 0.03, -0.01, -0.1]},
        {"phi": "~ cover + Age + Time + rain", "covariates": rain},
    )
    expected = table["Freq"] @ nest_logs(table, survival)
    assert log_likelihood(MODEL, table, given, **options) == pytest.approx(expected, rel=1e-10)
    assert scored(MODEL, table, given, **options)[0] == pytest.approx(expected, rel=1e-10)


def test_each_group_may_have_its_own_survival():
    table = NESTS.assign(site=list("abba"))
    expected = nest_logs(table, lambda nest, _: 0.9 if nest.site == "a" else 0.8).sum()
    assert log_likelihood(MODEL, table, {"phi": [0.9, 0.8]}, group="site", separate="phi") == pytest.approx(expected)


def test_the_simulator_draws_records_as_often_as_the_likelihood_says():
    table = pop.simulate(MODEL, nests=40_000, days=1, period=10, interval=3, phi=0.9)[0].to_frame()
    assert_frequencies(table["Freq"].to_numpy(), np.exp(nest_logs(table, lambda *_: 0.9)) / 5)


def dated(starts):
    days = {
        column: pd.to_datetime(starts) + pd.to_timedelta(NESTS[column].to_numpy(), "D") for column in NESTS.columns[:3]
    }
    return NESTS.assign(**{column: each.strftime("%d/%m/%Y") for column, each in days.items()})


def test_dates_words_and_marks_file_are_read_as_the_same_nests(tmp_path):
    expected = pop.read_nests(NESTS).to_frame()
    (path := tmp_path / "nests.inp").write_text(
        "/* nests */\nNest Survival Group=1;\n" + "".join(f"{' '.join(map(str, row))} 1;\n" for row in NESTS.to_numpy())
    )
    for source in (dated(["2020-05-10"] * 4), NESTS.assign(Fate=["Hatched", "depredated", "fledged", "failed"]), path):
        assert pop.read_nests(source).to_frame().equals(expected)


def test_seasons_that_cross_the_new_year_are_laid_over_each_other():
    found = pop.read_nests(dated(["2018-12-25", "2021-12-25", "2018-12-25", "2021-12-25"])).to_frame()
    found = found.sort_values("FirstFound", ignore_index=True)
    assert found[NESTS.columns].equals(NESTS)
    assert found["season"].tolist() == ["2018", "2021", "2018", "2021"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"Fate": [1, 0, 1, 0]}, "row 1.*if 'Fate' is 1 for success, reverse it"),
        ({"Fate": [0, 1, 2, 1]}, "row 3.*is no fate"),
        ({"LastPresent": [8, 2, 12, 9]}, "row 2.*before the nest was found"),
        ({"LastChecked": [7, 9, 12, 14]}, "row 1.*before the last day"),
        ({"LastChecked": [8, 9, 12, 45000]}, "row 4.*--dates excel"),
        ({"AgeDay1": [1, -5, 1, 1]}, "row 2.*negative"),
    ],
)
def test_a_faulty_record_is_refused_by_its_row(change, words):
    with pytest.raises(pop.InputError, match=words):
        pop.read_nests(NESTS.assign(**change))


def test_a_late_check_of_a_successful_nest_is_warned_of_and_age_needs_a_column():
    assert [each.code for each in pop.read_nests(NESTS.assign(LastChecked=[10, 9, 12, 14])).warnings] == [
        "checked-after-success"
    ]
    with pytest.raises(pop.InputError, match="no column AgeFound or AgeDay1"):
        fit(MODEL, NESTS, phi="~ Age")


@pytest.mark.answers
@pytest.mark.parametrize(
    ("phi", "expected", "deviance"),
    [
        ("constant", {"phi": 0.952829}, 1567.116),
        ("~ PpnGrass", {"beta_phi[Intercept]": 2.75173, "beta_phi[PpnGrass]": 0.40978}, 1563.366),
        ("~ Age", {"beta_phi[Intercept]": 2.63744, "beta_phi[Age]": 0.019669}, 1560.064),
    ],
)
def test_the_mallards_have_the_reference_estimates_from_either_file(public, phi, expected, deviance):
    names = {"mark_covariates": "Robel,PpnGrass,Native,Planted,Wetland,AgeDay1"}
    for name, options in (("mallard_nests.csv", {}), ("mallard_nests.inp", names)):
        found = fit(MODEL, public(name), phi=phi, method="mle", **options)
        assert found.summary().loc[list(expected), "mean"].tolist() == pytest.approx(list(expected.values()), abs=1e-5)
        assert found.run["minus_two_log_likelihood"] == pytest.approx(deviance, abs=1e-3)
