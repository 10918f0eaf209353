"""From a fit to a paper: derived quantities, the covariance, labels, and the fits of a comparison of formulas."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import fit

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main

MODEL = "cormack-jolly-seber"


@functools.cache
def birds():
    data = pop.simulate(MODEL, N=[300, 300], occasions=5, p=0.6)[0]
    records = np.repeat(np.arange(len(data.counts)), data.counts)
    table = pd.DataFrame(data.histories[records].astype(int), columns=range(2011, 2016))
    return table.assign(sex=np.array(["F", "M"])[data._membership[records]])


@functools.cache
def fitted(method, phi="constant", p="constant"):
    return fit(MODEL, birds(), method=method, phi=phi, p=p)


def test_draws_are_transformed_one_by_one():
    found = fitted("nuts", "time")
    phi, p = found.draws["phi"], found.draws["p"]
    table = found.derive("life = -1/log(phi)", "whole=prod(phi)", "x = -2^2 * life[2] + logit(p)")
    assert list(table) == list(found.summary())
    assert table.index.tolist() == [*(f"life[{t}]" for t in range(1, 5)), "whole", "x"]
    expected = [
        *(-1 / np.log(phi)).mean((0, 1)),
        phi.prod(-1).mean(),
        (4 / np.log(phi[..., 1]) + np.log(p / (1 - p))).mean(),
    ]
    assert table["mean"].tolist() == pytest.approx(expected)
    assert found.covariance.loc["phi[1]", "p"] == pytest.approx(np.cov(phi[..., 0].ravel(), p.ravel())[0, 1])


def test_the_delta_method_and_the_covariance_agree_with_each_other_and_with_the_summary():
    found = fitted("mle")
    (phi, p), covariance = found.summary().loc[["phi", "p"], "mean"], found.covariance
    assert np.sqrt(np.diag(covariance)) == pytest.approx(found.summary()["sd"].to_numpy())
    table = found.derive(life="-1/log(phi)", back="phi * p")
    slopes = np.array([[1 / (phi * np.log(phi) ** 2), 0], [p, phi]])
    errors = np.sqrt(np.diag(slopes @ covariance.loc[["phi", "p"], ["phi", "p"]] @ slopes.T))
    assert table["mean"].tolist() == pytest.approx([-1 / np.log(phi), phi * p])
    assert table["sd"].tolist() == pytest.approx(errors, rel=1e-4)


@pytest.mark.further
def test_a_product_may_have_an_error_where_its_factors_have_none():
    found = fitted("mle", "time", "time")
    assert found.covariance.loc["phi[4]"].isna().all()
    with pytest.warns(pop.FitWarning, match="cannot identify ratio"):
        table = found.derive(product="phi[4] * p[5]", ratio="phi[4] / p[5]")
    last = birds()[birds()[2014] == 1][2015]
    assert table.loc["product", ["mean", "sd"]].tolist() == pytest.approx(
        [last.mean(), last.std(ddof=0) / len(last) ** 0.5], rel=1e-3
    )


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("1/phi", "has no name"),
        ("x=__import__('os')", "function"),
        ("x=phi.real", "not arithmetic"),
        ("x=phi if p else 1", "not arithmetic"),
        ("x=(phi)(p)", "not arithmetic"),
        ("x=log()", "not arithmetic"),
        ("x=phi // p", "not arithmetic"),
        ("x=psi", "row of the summary"),
        ("x=phi[3]", "row of the summary"),
        ("phi=p", "already a row"),
        ("x=log(-phi)", "no finite value"),
        ("x=9^9^9^9", "no finite value"),
        ("x=" + "-" * 500 + "p", "over 200 parts"),
        ("x=" + "p+" * 600 + "p", "over the limit"),
    ],
)
def test_a_faulty_expression_is_refused(expression, words):
    with pytest.raises(pop.InputError, match=words):
        fitted("mle").derive(expression)


def test_any_jumble_of_parts_is_worked_out_or_refused():
    parts = [*"()()[]+-*/^=,.`'x ", "phi", "p", "phi", "log(", "mean(", "2", "1e400", "**", "lambda", "None"]
    outcomes = set()
    for seed in range(1500):
        rng = np.random.default_rng(seed)
        try:
            outcomes.add(len(fitted("mle").derive("y=" + "".join(rng.choice(parts, rng.integers(1, 7))))))
        except pop.InputError:
            outcomes.add(0)
    assert outcomes == {0, 1}


def test_the_command_writes_derived_csv_from_a_saved_fit(tmp_path):
    fitted("mle").save(tmp_path)
    assert main(["derive", str(tmp_path), "life=-1/log(phi)", "--quiet"]) == 0
    written = pd.read_csv(tmp_path / "derived.csv", index_col=0)
    assert list(written) == list(pd.read_csv(tmp_path / "summary.csv", index_col=0))
    assert written.loc["life", "sd"] == pytest.approx(fitted("mle").derive("life=-1/log(phi)").loc["life", "sd"])


BY_AGE = "~ I(age == '0'):sex + time"


def test_labels_spell_out_each_row_in_the_summary_the_words_and_the_report(tmp_path):
    found = fitted("mle", BY_AGE)
    found.save(tmp_path)
    summary = pop.load(tmp_path).summary(labels=True)
    assert summary.drop(columns="label").equals(found.summary())
    assert summary.loc[["phi[0,M,4]", "beta_phi[time3]", "p"], "label"].tolist() == [
        "age=0, sex=M, time=2014",
        "term=time2013",
        "",
    ]
    assert "time=201" in repr(found)
    assert "age=0, sex=M, time=2014" in (tmp_path / "report.html").read_text()
    assert fitted("nuts", "time").summary(labels=True).loc["phi[1]", "label"] == "time=2011"


def test_a_figure_shows_a_set_of_estimates_once_under_the_years():
    axes = fitted("mle", BY_AGE).plot("rates").axes[0]
    assert [each.get_text() for each in axes.get_legend().get_texts()] == ["age=0, sex=F", "age=0, sex=M", "age=1/2/3"]
    assert [each.get_text() for each in axes.get_xticklabels()] == ["2011", "2012", "2013", "2014"]


@pytest.mark.further
def test_formulas_keeps_each_fit_and_averages_in_the_order_of_the_summary(tmp_path):
    ranking = pop.compare_formulas(MODEL, birds(), phi=["~ time + sex", "~ 1"], quiet=True)
    ranking.save(tmp_path)
    table = pd.read_csv(tmp_path / "comparison.csv", index_col=0)
    assert table.index.tolist() == list(ranking.fits)
    assert [pop.load(tmp_path / each).run["aicc"] for each in table["folder"]] == pytest.approx(table["aicc"].tolist())
    averaged = ranking.tables["averaged"]
    rows = [f"phi[{sex},{time}]" for sex, time in averaged.loc["phi", ["sex", "time"]].to_numpy()]
    assert [*rows, averaged.index[-1]] == ranking.fits["phi(~time+sex) p(constant)"].summary().index[:9].tolist()


@pytest.mark.further
def test_the_formulas_of_a_patterns_names_are_compared():
    choices = {"phi_b": ["~ 1", "~ Time"]}
    ranking = pop.compare_formulas("multi-event", "example:simulated_petrels", formula=choices, quiet=True)
    assert ranking.tables["comparison"]["parameters"].to_dict() == {"phi_b(~1)": 9, "phi_b(~Time)": 10}
