"""Whole fits of unmarked animals: random effects, predictions, comparisons, many series, and planning."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import plain_sums
import pytest
from helpers import fit, log_terms
from scipy import stats

import numpyro_popmodels as pop
from numpyro_popmodels.distributions import DetectionDistance
from numpyro_popmodels.examples import EXAMPLES
from numpyro_popmodels.unmarked.visits import n_mixture

MLE = {"method": "mle"}


def lognormal_counts(sites=60):
    data = pop.simulate("n-mixture", sites=sites, beta_abundance=[1, 0.7], p=0.6, missing=0.1)[0]
    return replace(data, covariates={})


@pytest.mark.further
def test_a_random_effect_of_sites_makes_the_numbers_poisson_lognormal_by_either_method():
    data = lognormal_counts()
    estimated, sampled = (fit("n-mixture", data, abundance="~ (1 | site)", method=each) for each in ("mle", "nuts"))
    rate, p, sigma = estimated.summary().loc[["abundance", "p", "sigma_abundance[site]"], "mean"]
    expected = sum(plain_sums.n_mixture(each, p, rate, sigma=sigma, most=200) for each in data.counts[:, 0])
    assert -estimated.run["minus_two_log_likelihood"] / 2 == pytest.approx(expected, abs=1e-6)
    rows = ["N_total", "p", "sigma_abundance[site]"]
    gaps = (sampled.summary().loc[rows, "median"] - estimated.summary().loc[rows, "mean"]) / estimated.summary().loc[
        rows, "sd"
    ]
    assert sampled.converged
    assert (gaps.abs() < 0.5).all()


def test_spatial_effects_have_the_exponential_kernel(x64):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(2, (6, 2)), columns=["y.1", "y.2"]).assign(
        x=rng.random(6), y=rng.random(6), group=[*"aabbcc"]
    )
    effects = rng.normal(size=9)
    values = {"scaled_abundance": np.ones(1), "sigma_abundance": np.array([0.4, 0.7]), "range": 0.3, "p": 0.5}
    terms = log_terms(
        pop.models.n_mixture, table, values | {"effect_abundance": effects}, abundance="~ spatial + (1 | group)"
    )
    distances = np.hypot(*(table[axis].to_numpy()[:, None] - table[axis].to_numpy() for axis in "xy"))
    expected = stats.norm.logpdf(effects[:3], 0, 0.4).sum()
    expected += stats.multivariate_normal.logpdf(effects[3:], cov=0.49 * np.exp(-distances / 0.3))
    assert terms["effect_abundance"] == pytest.approx(expected)
    rates = np.exp(1 + effects[:3].repeat(2) + effects[3:])
    assert terms["counts"] == pytest.approx(
        sum(plain_sums.n_mixture(y, 0.5, rate) for y, rate in zip(table.iloc[:, :2].to_numpy(float), rates))
    )


@pytest.mark.further
def test_a_spatial_pattern_is_found_and_mapped():
    rng, (east, north) = np.random.default_rng(0), np.divmod(np.arange(36.0), 6)
    animals = rng.poisson(np.exp(1.5 + np.sin(east / 1.5)))
    table = pd.DataFrame(rng.binomial(animals[:, None], 0.6, (36, 3)), columns=["y.1", "y.2", "y.3"]).assign(
        x=east, y=north
    )
    found = fit("n-mixture", table, abundance="~ spatial")
    assert found.converged
    assert np.corrcoef(found.draws["effect_abundance"].mean((0, 1)), np.sin(east / 1.5))[0, 1] > 0.8
    assert "in space" in repr(found)
    assert found.plot("map").axes
    with pytest.raises(pop.InputError, match="cannot integrate out correlated"):
        fit("n-mixture", table, abundance="~ spatial", **MLE)


@pytest.mark.further
def test_counts_in_the_hundreds_need_no_setting():
    data, truth = pop.simulate("n-mixture", sites=30, visits=3, abundance=400, p=0.75)
    found = fit("n-mixture", data)
    assert found.converged
    assert abs(found.summary().loc["N_total", "median"] - truth["N_total"]) < 4 * found.summary().loc["N_total", "sd"]


def test_a_covariate_named_time_is_only_a_covariate():
    table = pop.simulate("occupancy", beta_p=[0, 0.6])[0].to_frame()
    one, other = (
        fit("occupancy", table.rename(columns={"w1": name}), p=f"~ {name}", **MLE) for name in ("time", "hour")
    )
    np.testing.assert_array_equal(one.summary(), other.summary())
    np.testing.assert_array_equal(one.predict({"time": [0.5, 1]}), other.predict({"hour": [0.5, 1]}))


def test_rates_are_reported_and_predicted_by_season():
    table = pop.simulate("occupancy", seasons=4, sites=200)[0].to_frame()
    table = table.assign(season=table["season"].astype(int) + 2010, frost=table["season"].astype(int) ** 2)
    found = fit("occupancy", table, extinction="~ frost", p="~ season", **MLE)
    summary = found.summary()
    assert list(summary.filter(regex=r"^extinction", axis=0).index) == [
        f"extinction[{year}]" for year in (2011, 2012, 2013)
    ]
    predicted = found.predict({"season": ["2013"]})
    np.testing.assert_allclose(predicted["mean"], summary.loc[["extinction[2013]", "p[2013]"], "mean"])
    assert len(found.tables()["sites"]) == 800


def test_formulas_are_compared_on_the_visits_that_all_of_them_can_use():
    table = pop.simulate("occupancy", beta_p=[0, 1.0])[0].to_frame()
    table.loc[::10, "w1"] = np.nan
    ranking = pop.compare_formulas("occupancy", table, p=["~ 1", "~ w1"], quiet=True).tables["comparison"]
    assert list(ranking.index) == ["p(~w1)", "p(~1)"]
    alone = fit("occupancy", table.dropna(), **MLE).run["minus_two_log_likelihood"]
    assert ranking.loc["p(~1)", "minus_two_log_likelihood"] == pytest.approx(alone)


def test_the_sites_table_adds_up_to_the_total_and_a_large_survey_keeps_only_that(monkeypatch):
    monkeypatch.setattr(n_mixture, "_MOST_ROWS", 50)
    found = fit("n-mixture", pop.simulate("n-mixture")[0])
    total, sites = found.summary().loc["N_total"], found.tables()["sites"]
    assert "N" not in found.draws
    assert abs(sites["N"].sum() - total["mean"]) < 4 * total["sd"] / np.sqrt(total["ess_bulk"])
    assert (sites["N"] >= sites["at_least"]).all()


def test_totals_by_band_are_the_sum_of_log_prob(x64):
    curve = DetectionDistance(np.array([20.0, 50.0]), bins=[0, 10, 40, 60.0], transect="point")
    counts = np.array([[3, 0, 1], [0, 2, 5]])
    each = jax.jit(curve.log_prob)(np.array([[5.0], [40], [41]]))
    assert curve.total_log_prob(counts) == pytest.approx((counts.T * each).sum())


@pytest.mark.further
def test_covariates_of_the_animals_give_like_densities_by_every_route():
    data, truth = pop.simulate("distance", transects=60, beta_sigma=[3.4, 0.5], group_size=3)
    routes = [MLE, MLE | {"density": "constant"}, {}, {"density": "constant"}]
    rows = pd.DataFrame([fit("distance", data, sigma="~ w1", **each).summary().loc["D"] for each in routes])
    assert np.ptp(rows["mean"]) < 0.3 * rows["sd"].min()
    assert rows["sd"].max() < 1.3 * rows["sd"].min()
    assert abs(rows["mean"].iloc[0] - truth["D"]) < 3 * rows["sd"].iloc[0]


@pytest.mark.further
def test_each_species_of_a_camera_survey_is_a_series():
    rng = np.random.default_rng(0)
    cameras = pd.DataFrame({"station": [f"S{k}" for k in range(40)], "start": "2020-03-01", "end": "2020-03-28"})
    rows = [
        (f"S{k}", species, f"2020-03-{day:02d}")
        for species, stations in (("fox", 30), ("lynx", 10))
        for k in range(stations)
        for day in 1 + np.flatnonzero(rng.random(28) < 0.15)
    ]
    records = pd.DataFrame(rows, columns=["station", "species", "date"])
    fits = pop.fit_each("occupancy", records, by="species", traps=cameras, occasion_days=7, quiet=True, **MLE)
    assert [round(fits[name].summary().loc["occupied", "mean"]) for name in ("fox", "lynx")] == pytest.approx(
        [30, 10], abs=1
    )


@pytest.mark.further
def test_a_study_shows_what_more_sites_and_visits_are_worth(tmp_path):
    design = {"model": "occupancy", "vary": {"sites": [40, 160], "visits": [2, 5]}, "fit": MLE, "parameters": ["psi"]}
    errors = (
        pop.study(design, replicates=40, out=tmp_path, quiet=True, report=False)
        .tables["performance"]["rmse"]
        .to_numpy()
    )
    assert errors[0] > max(errors[1:3]) and min(errors[1:3]) > errors[3]


@pytest.mark.further
@pytest.mark.parametrize(
    ("example", "options"),
    [
        ("simulated_newts", {"psi": "~ forest", "p": "~ date"}),
        ("simulated_warblers", {"abundance": "~ scrub", "p": "~ wind"}),
        ("simulated_antelope", {}),
    ],
)
@pytest.mark.parametrize("method", ["nuts", "mle"])
def test_an_example_passes_its_checks_and_every_figure_is_drawn(example, options, method, tmp_path):
    data = pop.example(example)
    found = fit(EXAMPLES[example].model, data, method=method, **options)
    assert found.warnings == []
    found.save(tmp_path)
    assert repr(pop.load(tmp_path)) == repr(found)
    assert len(found.analyse("alternatives", quiet=True).tables["alternatives"]) > 1
