"""Counts at many sites from files: their forms, covariates, checks, the Red List, and published values."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import failed, fit

import numpyro_popmodels as pop
from numpyro_popmodels.counts.panel.site_counts import SITE_COUNTS_MODEL

answers = pytest.mark.answers
MODEL = "site-counts"
WIDE = pd.DataFrame({"year": [2001, 2002, 2004, 2005], "north": [10, 12, None, 9], "south": [None, 31, 28, 25]})
LONG = WIDE.melt("year", var_name="site", value_name="count").dropna()
RAIN = pd.DataFrame({"year": range(2001, 2006), "rain": [3, 1, 4, 1, 5]})


def setup(frame=LONG, method="nuts", **options):
    return SITE_COUNTS_MODEL.binding(*SITE_COUNTS_MODEL.settle(frame, options), None, padded=False, method=method)


@pytest.mark.parametrize(
    "frame",
    [
        LONG,
        LONG.sort_values("year", ascending=False).rename(columns={"site": "Colony name", "count": "Pairs"}),
        LONG.assign(year=[f"{year}-0{5 + i % 2}-{11 + i}" for i, year in enumerate(LONG["year"])]).rename(
            columns={"year": "date"}
        ),
        WIDE,
        WIDE.assign(Total=WIDE["north"].fillna(0) + WIDE["south"].fillna(0)),
        WIDE.assign(region_wide=WIDE["north"].fillna(0) + WIDE["south"].fillna(0)),
        WIDE.assign(east=0),
        WIDE.set_index("year").T.rename_axis("site").reset_index(),
    ],
)
def test_every_form_gives_the_same_counts(frame):
    data = pop.read_site_counts(frame)
    assert (sorted(data.sites), data.years.tolist()) == (["north", "south"], [2001, 2002, 2003, 2004, 2005])
    np.testing.assert_array_equal(data.counts[data.sites.index("north")], [10, 12, np.nan, np.nan, 9])
    np.testing.assert_array_equal(pop.read_site_counts(data.to_frame()).counts, data.counts)


def test_winter_counts_on_either_side_of_the_new_year_are_one_season():
    days = ["2001-12-20", "2003-01-05", "2003-12-28", "2002-01-09", "2002-12-30", "2004-01-02"]
    data = pop.read_site_counts(pd.DataFrame({"site": list("aaabbb"), "date": days, "count": range(1, 7)}))
    assert (data.years.tolist(), data.counts.tolist()) == ([2001, 2002, 2003], [[1, 2, 3], [4, 5, 6]])


def test_covariates_are_matched_by_year_and_site_whatever_their_order():
    grid = pd.DataFrame([(s, y, 10 * i + y % 7) for i, s in enumerate(WIDE.columns[1:]) for y in RAIN["year"]])
    grid = grid.set_axis(["site", "year", "food"], axis=1).sample(frac=1, random_state=0)
    values = setup(covariates=grid, growth="~ food").setup.regressions["growth"].variables["food"].values
    np.testing.assert_array_equal(values, np.array([[0], [10]]) + RAIN["year"].to_numpy() % 7)


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (LONG, {"growth": "~ rain", "covariates": RAIN.drop(2)}, "'rain' has no value for year 2003"),
        (LONG.assign(food=range(6)), {"growth": "~ food"}, "site 'north' in year 2003"),
        (LONG, {"growth": "~ rian", "covariates": RAIN}, "rain"),
        (LONG, {"detectability": "~ site"}, "cannot be told from abundance"),
        (LONG, {"growth": "~ site", "structure": "shared"}, "shared path"),
        (WIDE.assign(moon=[3, 1, 1, 5]), {"growth": "~ moon"}, "--sites"),
        (pd.concat([LONG, LONG[:1]]), {}, "2001 is repeated"),
        (LONG.replace("south", "Total"), {}, "is a total"),
        (LONG.assign(count=LONG["count"] + 0.5), {"observation": "poisson"}, "'north' in 2001 is not a whole number"),
        (LONG, {"observation": "poisson", "method": "mle"}, "linear Gaussian"),
        (LONG.assign(effort=[1, 2, 0, 1, 1, 1]), {}, "above zero beside a count"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(frame, options, words):
    with pytest.raises(pop.InputError, match=words):
        setup(frame, **options)


def test_a_covariate_far_from_zero_widens_the_prior_of_the_intercept_and_says_so():
    near, far = (setup(growth="~ rain", covariates=RAIN.assign(rain=RAIN["rain"] + add)) for add in (-2.25, 800))
    assert near.in_force["r"].args[1] == 1 and far.in_force["r"].args[1] > 500
    assert "scale(rain)" in " ".join(far.warnings) and not near.warnings


@functools.cache
def steady_decline():
    """Counts that fall by 5% a year, all but exactly."""
    errors = dict.fromkeys(("sigma_r", "sigma_common", "sigma_process"), 0.001) | {"sigma_obs": 0.002}
    return fit(MODEL, pop.simulate(MODEL, r=np.log(0.95), **errors)[0])


@pytest.mark.parametrize(
    ("generation_time", "criterion", "years", "category"),
    [
        (2, "A2", 10, "VU"),
        (2, "A1", 10, "LC or NT"),
        (5.5, "A2", 16.5, "EN"),
        (12, "A2", 36, "CR"),
        (5.5, "A1", 16.5, "VU"),
        (12, "A1", 36, "CR"),  # partly projected, and so under A4
    ],
)
def test_the_red_list_change_is_over_three_generations_or_ten_years(generation_time, criterion, years, category):
    found = steady_decline().analyse("red-list", generation_time=generation_time, criterion=criterion)
    change = found.tables["change"]["value"]
    assert change["median"] == pytest.approx(100 * (0.95**years - 1), abs=1.0)
    assert (change["years"], change["years_projected"]) == (years, max(years - 19, 0))
    assert found.tables["categories"].loc[category, "probability"] > 0.99
    assert "assessor's judgement" in repr(found)


def test_the_rows_and_the_projection_of_separate_paths():
    found = steady_decline()
    assert {"r", "r[site1]", "N_total[20]", "index[1]", "N[site1,3]"} <= set(found.summary().index)
    np.testing.assert_allclose(found.draws["N"].sum(2), found.draws["N_total"])
    median = found.analyse("viability", years=10, harvest=5).tables["projection"]["median"]
    assert median.iloc[-1] == pytest.approx(1000 * 0.95**29 - 5 * (1 - 0.95**10) / 0.05, rel=0.02)
    with pytest.raises(pop.InputError, match="--generation-time"):
        found.analyse("red-list")


@answers
@pytest.mark.parametrize("model", ["growth", "state-space", "mark-resight"])
def test_any_counts_fit_has_a_red_list_change(model):
    found = fit(model, pop.simulate(model, seed=1)[0])
    sizes = found.draws["N"]
    change = found.analyse("red-list", generation_time=3).tables["change"].loc["median", "value"]
    assert change == pytest.approx(np.median(100 * (sizes[..., -1] / sizes[..., -11] - 1)), abs=1e-6)


@answers
@pytest.mark.parametrize("model", ["site-counts", "state-space"])
@pytest.mark.slow
def test_effects_on_growth_and_detectability_are_recovered_and_projected(model):
    rng, years = np.random.default_rng(0), np.arange(1981, 2021)
    rain, trained, effort = rng.normal(3, 1, 40), 1.0 * (years > 2000), rng.uniform(1, 4, (4, 40))
    sizes = 200 * np.exp(np.cumsum(np.append(0, -0.62 + 0.2 * rain[:-1] + rng.normal(0, 0.02, 39))))
    counts = pd.DataFrame({"site": np.repeat(list("abcd"), 40), "year": np.tile(years, 4), "effort": effort.ravel()})
    counts["count"] = rng.poisson(sizes * effort * np.exp(0.5 * trained)).ravel()
    options = {"covariates": pd.DataFrame({"year": years, "rain": rain, "trained": trained})[::-1]}
    options |= {"growth": "~ rain", "detectability": "~ trained", "curve": "exponential", "observation": "poisson"}
    found = fit(model, counts if model == MODEL else counts[:40].drop(columns="site"), **options)
    summary = found.summary()
    for row, truth in {"r": -0.62, "beta_growth[rain]": 0.2, "beta_detectability[trained]": 0.5}.items():
        assert abs(summary.loc[row, "mean"] - truth) < 3.5 * summary.loc[row, "sd"] < 0.5 * abs(truth)
    assert found.converged and not failed(found, "fit") and np.isfinite(found.criteria()).all()
    projection = np.log(found.analyse("viability", years=16, threshold=1e-9).tables["projection"].iloc[[0, -1], :3])
    assert projection["median"].diff().iloc[-1] == pytest.approx(16 * (-0.62 + 0.2 * rain[:-1].mean()), abs=0.25)
    assert (projection["upper"] - projection["lower"]).iloc[-1] > 3.5 * 0.2 * rain.std() * 4


@pytest.mark.slow
def test_the_checks_find_a_slip_sites_that_part_and_overdispersion():
    frame = pop.simulate(MODEL, missing=0)[0].to_frame()
    slip = frame.assign(count=frame["count"] * np.where(frame.index == 47, 10, 1))
    assert "the count at 'site3' in 8 is" in failed(fit(MODEL, slip))
    assert "do not share one trend" in failed(fit(MODEL, frame, structure="shared"))
    noisy = pop.simulate(MODEL, observation="negative-binomial", sigma_obs=0.4)[0]
    assert "overdispersed" in failed(fit(MODEL, noisy, observation="poisson"))


@answers
def test_the_harbour_seals_meet_marss(public):
    run = functools.partial(fit, MODEL, public("harbour_seals_wa_log.csv"), logs="e", structure="shared", method="mle")
    scales = dict(zip(("SJI", "EBays", "PSnd", "HC"), np.exp([0.80153, 0.28245, -0.54802, -0.62665])))
    published = {"r": 0.04759, "sigma_process": 0.00429**0.5, "sigma_obs": 0.04523**0.5}
    published |= {f"scale[{site}]": scale for site, scale in scales.items()}
    ours, theirs = run(), run(priors=published)
    summary = ours.summary().loc[list(published)]
    # MARSS's EM stops just short of the maximum, so the two are compared in standard errors, and by their likelihood.
    assert (np.abs(summary["mean"] - list(published.values())) < 0.1 * summary["sd"]).all()
    assert 0 <= theirs.run["minus_two_log_likelihood"] - ours.run["minus_two_log_likelihood"] < 0.02


@answers
@pytest.mark.parametrize("model", ["site-counts", "state-space"])
def test_the_house_martins_meet_kery_and_schaub(model, public):
    counts = pd.concat([pd.read_csv(public("house_martin.csv")), pd.DataFrame({"year": [2015]})])
    found = fit(model, counts, curve="exponential", draws=4000)
    summary = found.summary()
    assert summary.loc["r", ["mean", "sd"]].tolist() == pytest.approx([-0.022, 0.025], abs=0.003)
    assert summary.loc["N[2015]", "median"] == pytest.approx(159.8, rel=0.02)


@pytest.mark.further
def test_a_study_gives_the_power_to_detect_a_fall(tmp_path):
    design = {"model": MODEL, "parameters": ["r"], "vary": {"r": [-0.002, -0.2]}}
    found = pop.study(
        design | {"target": {"parameter": "r", "power": 0.8}}, replicates=5, out=tmp_path, quiet=True, report=False
    )
    detected = (pd.read_csv(tmp_path / "replicates.csv")["upper"] < 0).to_numpy().reshape(2, 5).mean(1)
    assert found.tables["planning"]["power"].tolist() == detected.tolist()
    assert found.tables["planning"]["met"].tolist() == [False, True]


@answers
def test_a_study_of_an_effect_does_not_wait_for_its_fixed_intercept_to_mix(tmp_path):
    design = {
        "model": MODEL,
        "parameters": ["beta_growth"],
        "simulate": {"beta_growth": 0.1},
        "fit": {"growth": "~ rain"},
    }
    assert pop.study(design, replicates=2, out=tmp_path, quiet=True, report=False).converged
