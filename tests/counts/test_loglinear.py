"""TRIM's model: against rtrim, dense estimating equations and quadrature, and on awkward counts."""

import numpy as np
import pandas as pd
import pytest
from helpers import failed, fit
from scipy import linalg, special

import numpyro_popmodels as pop

MODEL = "site-counts"


def trim(data, method="mle", **options):
    return fit(MODEL, data, structure="loglinear", method=method, **options)


def rows(fitted, name):
    table = fitted.summary()
    return table[table.index.str.split("[").str[0] == name]


def scheme(seed=0, sites=12, years=7, months=1):
    """Patchy counts whose errors persist, with an effort and a weight."""
    rng = np.random.default_rng(seed)
    site, month, year = np.indices((sites, months, years))
    effort, noise = rng.uniform(0.5, 2, site.shape), rng.normal(0, 0.15, site.shape).cumsum(-1)
    means = effort * np.exp(rng.normal(3.5, 0.7, sites)[site] + rng.normal(0, 0.2, years) - 0.4 * month + noise)
    counts = np.where((rng.random(site.shape) < 0.3) & (site > 0) & (year != site % years), np.nan, rng.poisson(means))
    columns = {"site": site + 1, "year": year + 2001, "count": counts, "effort": effort, "area": 1.0 + site % 3}
    columns |= {"month": month + 1} if months > 1 else {}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def dense(table, is_serial):
    """The equations with a column for every parameter, and the totals' errors through their slopes in every count."""
    factors = [name for name in ("site", "year", "month") if name in table]
    design = pd.get_dummies(table[factors].astype("category"), drop_first=True).assign(one=1).to_numpy(float)
    made, year = table["count"].notna().to_numpy(), table["year"].to_numpy()
    x, y, effort = design[made], table["count"].to_numpy()[made], table["effort"].to_numpy()[made]
    series = table.groupby([name for name in factors if name != "year"]).ngroup().to_numpy()[made]
    lags = np.where(series[:, None] == series, np.abs(year[made, None] - year[made]), np.inf)
    beta, rho = np.linalg.lstsq(x, np.log((y + 0.5) / effort), rcond=None)[0], 0.0
    for _ in range(200):
        means = effort * np.exp(x @ beta)
        pearson = (y - means) / np.sqrt(means)
        dispersion = pearson @ pearson / (len(y) - len(beta))
        rho = is_serial * np.outer(pearson, pearson)[lags == 1].mean() / dispersion
        covariance = dispersion * np.sqrt(np.outer(means, means)) * rho**lags
        weighted = linalg.solve(covariance, means[:, None] * x).T
        influence = linalg.solve(weighted @ (means[:, None] * x), weighted)
        beta = beta + influence @ (y - means)
    sums, expected = (np.unique(year)[:, None] == year) * table["area"].to_numpy(), np.exp(design @ beta)
    slopes = expected[:, None] * design @ influence
    totals = {"N_total": (sums @ expected, sums @ slopes)}
    expected[made], slopes[made] = y / effort, np.diag(1 / effort)
    total, slope = totals["N_imputed"] = sums @ expected, sums @ slopes
    logs, line = slope / total[:, None], np.polyfit(np.unique(year), np.eye(len(total)), 1)[0]
    totals["index"] = total / total[2], (total / total[2])[:, None] * (logs - logs[2])
    growth = np.exp(line @ np.log(total))
    totals["trend"] = 100 * (growth - 1), 100 * growth * (line @ logs)[None]
    found = {name: (value, np.sqrt(np.diag(own @ covariance @ own.T))) for name, (value, own) in totals.items()}
    return found, dispersion, rho


@pytest.mark.parametrize(("months", "is_serial"), [(1, False), (1, True), (3, False), (2, True)])
def test_the_estimates_and_errors_are_those_of_the_dense_equations(months, is_serial):
    table = scheme(months, months=months)
    options = {"weights": "area", "base_year": 2003, "serial_correlation": is_serial}
    fitted = trim(table, within="month" if months > 1 else None, **options)
    expected, dispersion, rho = dense(table, is_serial)
    for name, (value, error) in expected.items():
        np.testing.assert_allclose(rows(fitted, name)["mean"], value, 1e-6)
        np.testing.assert_allclose(rows(fitted, name)["sd"], error, 1e-5, 1e-9)
    assert rows(fitted, "dispersion")["mean"].item() == pytest.approx(dispersion)
    assert list(rows(fitted, "rho")["mean"]) == pytest.approx([rho] * is_serial)
    ratio = fitted.derive(ratio="N_imputed[2007]/N_imputed[2003]")
    assert ratio["sd"].item() == pytest.approx(expected["index"][1][-1], rel=1e-3)
    assert trim(fitted.data.to_frame(), **fitted.data._companions()[1], **options).summary().equals(fitted.summary())


RTRIM = [
    ("skylark.csv", {}, (4.972, 1.298), 1.3439, (511, 45), (606, 42)),
    ("skylark.csv", {"serial_correlation": True}, (4.892, 1.491), 1.3672, (509, 45), (601, 42)),
    ("oystercatchers.csv", {"where": {"month": 1}}, (-0.511, 0.564), 719.40, (101_304, 10_309), (67_579, 7860)),
    ("oystercatchers.csv", {"within": "month"}, (-0.542, 0.390), 753.90, (226_006, 16_851), (152_675, 14_131)),
]


@pytest.mark.parametrize(("file", "options", "trend", "dispersion", "first", "last"), RTRIM)
def test_the_estimates_are_those_of_rtrim(public, file, options, trend, dispersion, first, last):
    fitted = trim(public(file), **options)
    np.testing.assert_allclose(rows(fitted, "trend")[["mean", "sd"]], [trend], atol=6e-4)
    np.testing.assert_allclose(rows(fitted, "N_imputed")[["mean", "sd"]].iloc[[0, -1]], [first, last], atol=0.5)
    assert rows(fitted, "dispersion")["mean"].item() == pytest.approx(dispersion, rel=5e-5)
    assert ("stable" if trend[0] < 0 else "moderate increase") in repr(fitted)
    assert not failed(fitted, "plausibility")


@pytest.mark.answers
@pytest.mark.parametrize(("file", "options", "trend"), [each[:3] for each in RTRIM])
def test_by_nuts_the_trend_is_rtrims_and_no_total_is_below_the_counts(public, file, options, trend):
    fitted = trim(public(file), "nuts", **options)
    assert fitted.converged
    assert rows(fitted, "trend")["median"].item() == pytest.approx(trend[0], abs=0.15 * trend[1])
    assert rows(fitted, "trend")["sd"].item() == pytest.approx(trend[1], rel=0.1)
    assert (fitted.draws["N_imputed"] >= np.nansum(fitted.data.counts, 0)).all()


def test_by_nuts_the_index_is_that_of_the_tempered_poisson_likelihood_by_quadrature():
    counts = np.array([[9, 2], [30, 14], [0, 5], [7, np.nan]])
    table = pd.DataFrame({"site": np.repeat(list("abcd"), 2), "year": [1, 2] * 4, "count": counts.ravel()})
    logs = np.log(trim(table, "nuts", priors={"dispersion": 4.0}, draws=5000).draws["index"][..., 1])
    change, level = np.linspace(-6, 4, 501), np.linspace(-40, 8, 2001)[:, None]
    density = -(change**2) / (2 * 2 * 5.0**2)
    for first, second in counts[:3]:
        terms = first * level - np.exp(level) + second * (level + change) - np.exp(level + change)
        density += special.logsumexp(terms / 4, 0)
    mean = special.softmax(density) @ change
    spread = np.sqrt(special.softmax(density) @ (change - mean) ** 2)
    assert (logs.mean(), logs.std()) == pytest.approx((mean, spread), abs=0.04 * spread)


def test_by_nuts_weights_and_serial_correlation_give_the_estimates_trend_and_error():
    table, options = scheme(3, sites=40), {"weights": "area", "serial_correlation": True}
    classical, sampled = (rows(trim(table, method, **options), "trend").iloc[0] for method in ("mle", "nuts"))
    assert sampled["median"] == pytest.approx(classical["mean"], abs=0.15 * classical["sd"])
    assert sampled["sd"] == pytest.approx(classical["sd"], rel=0.1)


def test_intervals_cover_in_patchy_overdispersed_counts():
    covered = []
    for seed in range(150):
        data, truth = pop.simulate(MODEL, structure="loglinear", sites=30, years=8, N0=10, missing=0.4, seed=seed)
        table = rows(trim(data), "N_imputed")
        covered.append(np.mean((table["lower"] < truth["N_total"]) & (truth["N_total"] < table["upper"])))
    assert 0.92 < np.mean(covered) < 0.98


def changed(where, value):
    table = scheme()
    table.loc[table.eval(where), "count"] = value
    return table


AWKWARD = {
    "a year with no count": (changed("year == 2004", np.nan), "counted in 2004"),
    "no count at either end": (changed("year == 2001 or year == 2007", np.nan), "counted in 2001, 2007"),
    "a species that vanishes": (changed("year > 2005", 0), "In 2006, 2007 the sites"),
    "a species that arrives": (changed("year == 2001", 0), "In 2001 the sites"),
    "a site counted once": (changed("site == 2 and year != 2002", np.nan), ""),
    "one site": (scheme().query("site == 1"), "about a straight line"),
    "counts that never change": (changed("count >= 0", 5).drop(columns="effort"), ""),
}


@pytest.mark.parametrize("method", ["mle", pytest.param("nuts", marks=pytest.mark.further)])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_counts_get_an_answer_with_no_nan_and_a_warning_that_names_the_cause(case, method, tmp_path):
    table, words = AWKWARD[case]
    fitted = trim(table, method)
    assert fitted.converged
    assert np.isfinite(fitted.summary()[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert words in " ".join(fitted.warnings)
    assert "could not be made" not in " ".join(fitted.warnings)
    trend = fitted.analyse("trend").tables["trend"].iloc[0]
    assert trend["trend"] == pytest.approx(
        fitted.summary().loc["trend", "median" if fitted.draws else "mean"], abs=1e-6
    )
    if case == "a species that vanishes":
        assert "decline" in trend["class"]
        fitted.save(tmp_path)
        assert pop.load(tmp_path).summary().equals(fitted.summary())


def test_a_year_with_no_count_lies_between_its_neighbours_with_a_wider_interval():
    totals = rows(trim(AWKWARD["a year with no count"][0]), "N_total").iloc[2:5]
    (before, gap, after), errors = totals["mean"], totals["sd"] / totals["mean"]
    assert gap == pytest.approx(np.sqrt(before * after))
    assert errors.argmax() == 1


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (scheme().eval("area = area - 2"), {"weights": "area"}, "'area' is -1 for site '1'.*negative"),
        (scheme().assign(area=lambda t: t.area.where(t.site != 3)), {"weights": "area"}, r"no value for .*'3'"),
        (scheme().eval("area = year"), {"weights": "area"}, "changes within"),
        (scheme(), {"weights": "size"}, "size"),
        (scheme(), {"base_year": 1999}, "--base-year cannot be '1999'"),
        (scheme(), {"growth": "~ area"}, "no --growth"),
        (changed("(site < 6) == (year < 2004)", np.nan), {}, "No site links 2001, 2002, 2003 with 2004"),
        (scheme().query("site == 1 and year < 2003"), {}, "dispersion=VALUE"),
        (
            scheme(months=2).query("month == 1 + site % 2"),
            {"within": "month"},
            "cannot be told from those of the sites",
        ),
        (scheme(months=2), {"within": "month", "structure": "shared"}, "--within is only for --structure loglinear"),
        (scheme(), {"serial_correlation": True, "structure": "separate"}, "only for --structure loglinear"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(table, options, words):
    with pytest.raises(pop.InputError, match=words):
        fit(MODEL, table, **{"structure": "loglinear", "method": "mle"} | options)


def test_a_log_linear_fit_is_not_ranked_but_is_projected():
    with pytest.raises(pop.InputError, match="has no likelihood"):
        pop.compare(trim(scheme()), trim(scheme(), serial_correlation=True))
    fitted = trim(scheme(3, sites=40), "nuts")
    with pytest.raises(pop.InputError, match="no likelihood"):
        fitted.criteria()
    assert fitted.analyse("red-list", generation_time=3).tables["categories"]["probability"].sum() == pytest.approx(1)
    assert "random walk" in repr(fitted.analyse("viability", years=5, paths=200))


def test_weights_and_a_base_year_apply_to_separate_paths():
    fitted = fit(MODEL, changed("site == 2 and year > 2003", np.nan).query("site < 5"), weights="area", base_year=2003)
    totals = np.einsum("s,...st->...t", [1, 2, 3, 1], fitted.draws["N"])
    np.testing.assert_allclose(fitted.draws["N_total"], totals)
    np.testing.assert_allclose(fitted.draws["index"], totals / totals[..., 2:3])
    assert "imputed" in repr(fitted)


@pytest.mark.answers
def test_the_penguins_rise_in_years_that_few_counted_is_implausible(public):
    check = next(each for each in fit(MODEL, public("african_penguin.csv")).checks if each["code"] == "totals")
    assert not check["passed"]
    assert check["remedies"][0] == {"structure": "loglinear"}
    assert not failed(fit(MODEL, public("african_penguin.csv"), priors={"sigma_common": 0.001}), "plausibility")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"structure": "shared", "observation": "negative-binomial"}])
def test_models_that_weigh_the_oystercatchers_sites_alike_are_implausible(public, options):
    fitted = fit(MODEL, public("oystercatchers.csv"), where={"month": 1}, **options)
    assert "--structure loglinear" in failed(fitted, "plausibility")
