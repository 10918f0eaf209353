"""Trends with their classes, and the indicator of many species."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main
from numpyro_popmodels.counts.analyses.trend import trend_class

MODEL, TRIM = "site-counts", {"structure": "loglinear", "method": "mle"}
SPANS = {"007": (2000, 10), "=wren": (2000, 7), "<b>lark": (2003, 7), "owl": (2002, 6)}


def species(seed, first=2000, years=10):
    survey = {"sites": 20, "first_year": first, "years": years, "r": 0.04 * seed - 0.06}
    return pop.simulate(MODEL, structure="loglinear", seed=seed, **survey)[0].to_frame()


@pytest.fixture(scope="module")
def counts():
    tables = [species(seed, *span).assign(species=name) for seed, (name, span) in enumerate(SPANS.items())]
    once = pd.DataFrame({"site": "a", "year": [2001, 2002], "count": [3, 4], "species": "stray"})
    return pd.concat([*tables, once])


@pytest.fixture(scope="module")
def fits(counts):
    return pop.fit_each(MODEL, counts, by="species", quiet=True, **TRIM)


def log_changes(fits):
    indices = {name: each.summary().filter(like="index[", axis=0)["mean"] for name, each in fits.items()}
    return np.log(pd.DataFrame(indices).sort_index()).diff().iloc[1:]


@pytest.mark.parametrize(
    ("lower", "upper", "name"),
    [
        (5.1, 9, "strong increase"),
        (0.1, 9, "moderate increase"),
        (-9, -5.1, "steep decline"),
        (-9, -0.1, "moderate decline"),
        (-4.9, 4.9, "stable"),
        (-5.1, 1, "uncertain"),
        (-1, 5.1, "uncertain"),
    ],
)
def test_the_classes_are_trims(lower, upper, name):
    assert trend_class(lower, upper) == name


def test_the_indicator_is_the_chained_geometric_mean_and_names_what_it_left_out(fits):
    with pytest.warns(pop.FitWarning, match="1 of the 5 series were left out: stray"):
        tables = pop.indicator(fits).tables
    changes = log_changes(fits)
    np.testing.assert_allclose(tables["indicator"]["median"], np.exp([0, *changes.mean(axis=1).cumsum()]), 1e-4)
    assert list(tables["indicator"]["series"]) == [2, *changes.count(axis=1)]
    assert "only 2 counts" in tables["left_out"].loc["stray", "reason"]
    for name in fits:
        rest = np.exp(changes.drop(columns=name).mean(axis=1).sum())
        assert tables["indicator_without"].loc[name, "last_value"] == pytest.approx(rest, rel=1e-4)
        assert tables["trend"].loc[name, "sd"] == pytest.approx(fits[name].summary().loc["trend", "sd"])


def test_the_interval_is_that_of_the_fits_covariances(fits):
    shares, variance = log_changes(fits).notna().pipe(lambda spans: spans.div(spans.sum(axis=1), axis=0)), 0.0
    for name, each in fits.items():
        index = each.summary().filter(like="index[", axis=0)["mean"]
        own = shares[name][shares[name] > 0].to_numpy()
        slopes = (np.append(0, own) - np.append(own, 0)) / index
        variance += slopes @ each.covariance.loc[index.index, index.index] @ slopes
    last = pop.indicator(fits).tables["indicator"].iloc[-1]
    assert np.log(last["upper"] / last["lower"]) == pytest.approx(2 * 1.96 * np.sqrt(variance), rel=0.06)


def test_fits_from_one_seed_count_as_independent():
    twins = pd.concat([species(0).assign(species=name) for name in "abcd"])
    fits = pop.fit_each(MODEL, twins, by="species", structure="loglinear", quiet=True)
    last, alone = pop.indicator(fits).tables["indicator"].iloc[-1], np.log(fits["a"].draws["index"][..., -1])
    assert np.log(last["median"]) == pytest.approx(alone.mean(), abs=0.1 * alone.std())
    assert np.log(last["upper"] / last["lower"]) == pytest.approx(2 * 1.96 * alone.std() / 2, rel=0.08)


WEIGHTS = pd.DataFrame({"species": ["007", "=wren", "<b>lark", "owl"], "group": list("aabb"), "weight": [3, 3, 1, 1]})


def test_groups_are_averaged_and_then_weighed(fits):
    changes = log_changes(fits)
    groups = pd.DataFrame({name: changes[own["species"]].mean(axis=1) for name, own in WEIGHTS.groupby("group")})
    expected = (groups * [3, 1]).sum(axis=1) / (groups.notna() * [3, 1]).sum(axis=1)
    found = pop.indicator(fits, weights=WEIGHTS, first=2001).tables["indicator"]["median"]
    np.testing.assert_allclose(found, np.exp([0, *expected[1:].cumsum()]), 1e-4)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (WEIGHTS[:3], "no row for 'owl'"),
        (WEIGHTS.assign(weight=[3, 3, -1, -1]), "negative"),
        (WEIGHTS.assign(weight=[3, 3, None, 1]), "missing"),
        (WEIGHTS.assign(weight=[3, 2, 1, 1]), "another weight"),
        (WEIGHTS.assign(weight=0), "weight of zero"),
        (WEIGHTS[["species"]], "no column group or weight"),
    ],
)
def test_bad_weights_are_refused(fits, weights, words):
    with pytest.raises(pop.InputError, match=words):
        pop.indicator(fits, weights=weights)


def test_the_commands_keep_names_as_text_and_remove_an_indicator_that_is_out_of_date(counts, tmp_path, capsys):
    counts.to_csv(file := tmp_path / "counts.csv", index=False)
    out = tmp_path / "birds"
    command = f"fit {MODEL} {file} --by species --structure loglinear --method mle --no-report --out {out}".split()
    assert main(command) == 3
    assert main(["indicator", str(out)]) == 0
    assert list(pd.read_csv(out / "indicator.csv")) == ["year", "median", "lower", "upper", "series"]
    assert list(pd.read_csv(out / "trend.csv", dtype=str)["species"]) == ["007", "'=wren", "<b>lark", "owl"]
    page = (out / "indicator.html").read_text("utf-8")
    assert "<b>lark" not in page
    assert "&lt;b&gt;lark" in page
    main(command)
    assert (out / "indicator.csv").exists()
    main([*command, "--serial-correlation"])
    assert not (out / "indicator.csv").exists()
    assert main(["trend", str(out), "--first", "2004"]) == 0
    assert set(pd.read_csv(out / "trend.csv")["first"]) == {2004}
    assert main(["indicator", str(out / "fits" / "owl")]) == 2
    assert "no fits of many series" in capsys.readouterr().err


def test_a_trend_by_habitat_is_that_of_its_own_sites():
    table = species(1).assign(habitat=lambda t: np.where(t["site"].str.len() > 5, "heath", "dunes"))
    found = fit(MODEL, table, **TRIM).analyse("trend", by="habitat", first=2002, last=2008).tables["trend"]
    alone = fit(MODEL, table.query("habitat == 'heath'"), **TRIM)
    slope = "+".join(f"{(year - 2005) / 28}*log(index[{year}])" for year in range(2002, 2009))
    expected = alone.derive(own=f"100*(exp({slope})-1)").iloc[0]
    assert list(found.index) == ["all", "dunes", "heath"]
    assert list(found.loc["heath", ["trend", "sd"]]) == pytest.approx(list(expected[["mean", "sd"]]), rel=1e-3)


def test_a_trend_by_level_of_separate_paths_sums_their_draws():
    table = pop.example("simulated_plots").to_frame().assign(side=lambda t: pd.factorize(t["site"])[0] % 2)
    fitted = fit(MODEL, table)
    logs = np.log(fitted.draws["N"][:, :, 1::2].sum(2)).reshape(-1, len(fitted.data.years))
    expected = np.median(100 * np.expm1(np.polyfit(fitted.data.years, logs.T, 1)[0]))
    assert fitted.analyse("trend", by="side").tables["trend"].loc["1", "trend"] == pytest.approx(expected)


@pytest.mark.further
@pytest.mark.parametrize("structure", ["separate", "shared"])
def test_the_covariance_of_predicted_paths_has_their_own_variance(structure):
    fitted = fit(MODEL, "example:simulated_plots", structure=structure, method="mle")
    summary = fitted.summary().filter(regex=r"^(trend$|index|N_imputed)", axis=0)
    np.testing.assert_allclose(
        np.diag(fitted.covariance.loc[summary.index, summary.index]) ** 0.5, summary["sd"], 1e-3, 1e-9
    )
    assert fitted.analyse("trend").tables["trend"]["sd"].item() == pytest.approx(summary.loc["trend", "sd"], rel=0.03)


@pytest.mark.further
@pytest.mark.parametrize("model", ["state-space", "growth", "mark-resight", "integrated"])
def test_every_model_of_counts_has_a_trend(model):
    fitted = fit(model, pop.simulate(model)[0])
    found = fitted.analyse("trend").tables["trend"].iloc[0]
    years = np.arange(found["first"], found["last"] + 1) - fitted.data.years[0]
    sizes = fitted.data.counts[None] if model == "growth" else fitted._result.pooled("N")
    slopes = np.polyfit(years, np.log(sizes[:, years]).T, 1)[0]
    assert found["trend"] == pytest.approx(np.median(100 * np.expm1(slopes)))


def test_the_living_planets_birds_give_trends_and_an_indicator(public):
    fits = pop.fit_each(MODEL, public("living_planet_birds.txt"), by="Binomial", quiet=True, **TRIM)
    tables = pop.indicator(fits).tables
    assert (len(tables["trend"]), len(tables["left_out"])) == (44, 7)
    assert np.isfinite(tables["indicator"]).all(axis=None)
    assert len(fits["Ciconia_ciconia"].data.sites) == 2
    assert "No site links" in tables["left_out"].loc["Milvus_migrans", "reason"]
