import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, assert_means, failed, fit
from scipy import optimize, special, stats

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main

pytestmark = pytest.mark.answers

CJS, CLOSED = "cormack-jolly-seber", "closed-population"
FLOOD = pd.DataFrame({"occasion": [6, 5, 4, 3, 2, 1], "flood": [0, 0, 0, 1, 1, 0]})


def mle(model, data, **options):
    return fit(model, data, method="mle", **options)


def means(fitted, *rows):
    return fitted.summary().loc[list(rows), "mean"].tolist()


def recovers(fitted, truth):
    for name, value in truth.items():
        rows = fitted.summary().filter(regex=rf"^{name}(\[|$)", axis=0)
        assert (np.abs(rows["mean"] - value) < 3.5 * rows["sd"]).all(), name


@pytest.mark.parametrize(
    ("phi", "p", "fact", "value"),
    [
        ("~ flood", "~ 1", "aic", 666.1028),
        ("~ time", "constant", "aic", 673.7301),
        ("~ flood * sex", "~ 1", "aic", 669.9911),
        ("~ sex", "~ 1", "minus_two_log_likelihood", 666.6762),
        ("~ time", "~ sex", "minus_two_log_likelihood", 659.1583),
    ],
)
def test_the_dippers_have_marks_values(public, phi, p, fact, value):
    found = mle(CJS, public("dipper.csv"), phi=phi, p=p, covariates=FLOOD)
    assert found.run[fact] == pytest.approx(value, abs=1e-4)
    if phi == "~ flood":
        assert means(found, "phi[1]", "phi[2]", "p") == pytest.approx([0.6071, 0.4688, 0.8998], abs=5e-5)
    if phi == "~ sex":
        rows = "beta_phi[Intercept]", "beta_phi[sexMale]", "beta_p[Intercept]"
        assert means(found, *rows) == pytest.approx([0.20364, 0.07929, 2.22749], abs=2e-5)
        assert "Covariates: 'sex'." in repr(found.data)


def test_the_dippers_abundance_and_growth(public):
    found = mle("jolly-seber", public("dipper.csv"), phi="constant")
    assert means(found, "N", "phi", "p") == pytest.approx([309.0, 0.5597, 0.9069], rel=1e-4)
    before, after, growth, recruitment, phi = means(found, "alive[2]", "alive[3]", "lambda[2]", "recruitment[2]", "phi")
    assert [growth, recruitment] == pytest.approx([after / before, after / before - phi])


def test_the_rabbits_and_tigers_have_their_published_values(public):
    rabbits, tigers = public("edwards_eberhardt.csv"), public("kanha_tigers.csv")
    assert means(mle(CLOSED, rabbits), "N", "p") == pytest.approx([96.2588, 0.081955], rel=1e-5)
    mixed = mle(CLOSED, rabbits, p="~ mixture")
    assert means(mixed, "N") == pytest.approx([135.477], abs=1e-3)
    assert means(mixed, "p[1]", "p[2]", "mixture_share") == pytest.approx([0.1795, 0.0360, 0.1548], abs=5e-5)
    fits = [mle(CLOSED, tigers, p=p) for p in ("constant", "time", "~ caught_before")]
    assert [means(each, "N")[0] for each in fits] == pytest.approx([28.446, 28.051, 26.939], abs=1e-3)
    assert means(fits[2], "p[0]", "p[1]") == pytest.approx([0.2539, 0.1916], abs=5e-5)
    assert [each.run["aic"] for each in fits] == pytest.approx([155.2433, 158.0698, 156.4496], abs=1e-3)


def test_m0_has_the_profile_limits_and_the_posterior_of_its_closed_form():
    data = pop.simulate(CLOSED, N=60, p=0.15)[0]
    seen, captures = data.animals, data.counts @ data.histories.sum(1)

    def profile(size):
        ways, p = special.gammaln(size + 1) - special.gammaln(size - seen + 1), captures / (6 * size)
        return 2 * (ways + captures * np.log(p) + (6 * size - captures) * np.log1p(-p))

    best = optimize.minimize_scalar(lambda size: -profile(size), bounds=(seen, 500), method="bounded")
    found = mle(CLOSED, data).summary().loc["N"]
    assert found["mean"] == pytest.approx(best.x, rel=1e-5)
    assert -best.fun - profile(found[["lower", "upper"]].to_numpy(float)) == pytest.approx([3.841459] * 2, abs=1e-3)
    sizes = np.arange(seen, 3000)
    logs = special.gammaln(sizes + 1) - special.gammaln(sizes - seen + 1) + stats.nbinom.logpmf(sizes, 0.01, 1e-6)
    weights = special.softmax(logs + special.betaln(captures + 1, 6 * sizes - captures + 1))
    assert_means(fit(CLOSED, data), {"N": weights @ sizes}, reference_ess=1e9)


def test_many_sparse_occasions_do_not_pull_n_down():
    data = pop.simulate(CLOSED, N=200, p=0.02, occasions=20)[0]
    by_time, constant = (np.median(fit(CLOSED, data, p=p).draws["N"]) for p in ("time", "constant"))
    assert by_time == pytest.approx(constant, rel=0.06)


def test_huggins_estimate_has_horvitz_and_thompsons_variance_by_either_method():
    data, truth = pop.simulate(CLOSED, N=1000, beta_p=[-1.2, 0.6])
    found, sampled = mle(CLOSED, data, p="~ mass"), fit(CLOSED, data, p="~ mass")
    mass, times, counts = data.traits["mass"], data.histories.sum(1), data.counts

    def chance_seen(beta):
        return 1 - special.expit(-beta[0] - beta[1] * mass) ** 6

    def loss(beta):
        return -counts @ (
            stats.binom.logpmf(times, 6, special.expit(beta[0] + beta[1] * mass)) - np.log(chance_seen(beta))
        )

    beta = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}).x
    curvature = optimize.approx_fprime(beta, lambda at: optimize.approx_fprime(at, loss, 1e-4), 1e-4)
    slope, seen = optimize.approx_fprime(beta, lambda at: counts @ (1 / chance_seen(at))), chance_seen(beta)
    error = np.sqrt(counts @ ((1 - seen) / seen**2) + slope @ np.linalg.solve(curvature, slope))
    assert found.summary().loc["N", ["mean", "sd"]].tolist() == pytest.approx([counts @ (1 / seen), error], rel=1e-3)
    assert sampled.summary().loc["N", "median"] == pytest.approx(counts @ (1 / seen), abs=0.2 * error)
    assert sampled.summary().loc["N", "sd"] == pytest.approx(error, rel=0.1)
    recovers(sampled, truth)
    with pytest.raises(pop.InputError, match="--likelihood conditional"):
        pop.compare(found, mle(CLOSED, data))
    both = pop.compare_formulas(CLOSED, data, p=["~ 1", "~ mass"], quiet=True).tables
    assert both["comparison"].index[0] == "p(~mass)"
    assert both["averaged"].loc["N", "mean"] == pytest.approx(counts @ (1 / seen), rel=1e-4)


def test_confounded_parameters_count_once_and_those_on_a_bound_count_in_full(public):
    both = mle(CJS, public("dipper.csv"), p="time").run
    assert (both["estimable_parameters"], both["unidentified"], both["on_bound"]) == (11, ["phi[6]", "p[7]"], [])
    for p in ("time", "~ time"):
        rabbits = mle(CLOSED, public("edwards_eberhardt.csv"), p=p)
        assert [rabbits.run[key] for key in ("estimable_parameters", "unidentified", "on_bound")] == [19, [], ["p[16]"]]
        assert rabbits.summary().loc["p[15]", "sd"] > 0
    assert "cannot identify N" in failed(mle("jolly-seber", public("dipper.csv"), p="time"), "plausibility")


@pytest.mark.parametrize("model", [CJS, "jolly-seber"])
def test_animals_that_are_never_missed_put_the_rates_on_a_bound(model):
    run = mle(model, pd.DataFrame({"ch": ["111"], "freq": 40}), phi="constant").run
    assert {"phi", "p"} <= set(run["on_bound"])
    assert not run["unidentified"]


def test_without_a_recapture_survival_is_arbitrary():
    assert "phi" in mle(CJS, pd.DataFrame({"ch": ["100", "010"], "freq": 40}), phi="constant").run["unidentified"]


def test_averages_leave_out_what_is_confounded_and_combinations_that_never_occur(public):
    dippers = public("dipper.csv")
    with pytest.warns(pop.FitWarning, match=r"leave out what a model cannot identify: phi\(~time\)"):
        found = pop.compare_formulas(CJS, dippers, phi=["~ 1", "~ time"], p="time", quiet=True).tables["averaged"]
    alone = mle(CJS, dippers, phi="constant", p="time")
    assert [found.loc["phi", "mean"].iloc[-1], found.loc["p[7]", "mean"]] == pytest.approx(means(alone, "phi", "p[7]"))
    options = {"phi": ["~ age", "~ transient"], "age_classes": [0, 1], "priors": {"p": 0.9}, "quiet": True}
    found = pop.compare_formulas(CJS, dippers, **options).tables["averaged"].loc["phi"]
    assert found[["age", "transient"]].to_numpy().tolist() == [["0", 1], ["1+", 0]]


def test_each_site_gets_its_own_covariates_whether_pooled_or_apart():
    table = pop.simulate(CJS, N=[300, 300])[0].to_frame().rename(columns={"group": "plot"})
    covariates = pd.concat([FLOOD.assign(plot=1), FLOOD.assign(plot=2, flood=FLOOD["occasion"] % 2)])
    options = {"phi": "~ flood", "covariates": covariates, "method": "mle"}
    apart = pop.fit_each(CJS, table, by="plot", quiet=True, **options)
    second = fit(
        CJS,
        table.query("plot == '2'").drop(columns="plot"),
        **options | {"covariates": covariates[6:].drop(columns="plot")},
    )
    assert apart["2"].run["aic"] == pytest.approx(second.run["aic"])
    pooled = fit(CJS, table, **options | {"phi": "~ plot * flood", "p": "~ plot"})
    assert pooled.run["aic"] == pytest.approx(apart["1"].run["aic"] + apart["2"].run["aic"])
    assert len(second.predict(covariates[6:].drop(columns="plot"))) == 5


def test_formulas_are_ranked_by_marks_aicc_and_their_rates_are_averaged(public, tmp_path):
    FLOOD.to_csv(tmp_path / "flood.csv", index=False)
    words = [str(public("dipper.csv")), "--covariates", str(tmp_path / "flood.csv"), "--out", str(tmp_path)]
    assert main(["formulas", CJS, *words, "--phi", "~1", "--phi", "~flood", "--p", "~1", "--p", "~sex"]) == 0
    table, averaged = (pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in ("comparison", "averaged"))
    assert table.loc["phi(~1) p(~1)", "aicc"] == pytest.approx(670.866, abs=1e-3)
    fits = {
        f"phi({phi}) p({p})": mle(CJS, public("dipper.csv"), phi=phi, p=p, covariates=FLOOD)
        for phi in ("~1", "~flood")
        for p in ("~1", "~sex")
    }
    np.testing.assert_allclose(pop.compare(fits)["weight"], special.softmax(-table["aicc"] / 2))
    rows = pd.DataFrame([fits[name].summary().loc["phi[2]" if "flood" in name else "phi"] for name in table.index])
    mean = table["weight"].to_numpy() @ rows["mean"]
    error = np.sqrt(table["weight"].to_numpy() @ (rows["sd"] ** 2 + (rows["mean"] - mean) ** 2))
    assert averaged.query("time == 2").loc["phi", ["mean", "sd"]].tolist() == pytest.approx([mean, error])
    quasi = pop.compare(fits, c_hat=4)
    assert quasi["qaicc"].iloc[0] == pytest.approx(666.8377 / 4 + 4 + 12 / 423, abs=1e-3)


def test_grams_and_kilograms_give_one_answer_and_a_users_prior_is_in_their_own_unit(tmp_path):
    table = pop.simulate(CJS, N=[400, 400], beta_phi=[0.8, 0.6])[0].to_frame()
    kilograms, grams = (table.assign(mass=unit * (3 + 0.2 * table["mass"])) for unit in (1, 1000))
    first, second = (fit(CJS, each, phi="~ group * mass") for each in (kilograms, grams))
    assert first.priors == second.priors
    expected = first.summary()["mean"]
    assert_means(second, {"phi[1]": expected["phi[1]"], "beta_phi[mass]": expected["beta_phi[mass]"] / 1000})
    held = fit(
        CJS, grams, phi="~ group * mass", priors={"beta_phi[mass]": "Normal(0.001, 1e-6)", "beta_phi[group2:mass]": 0}
    )
    assert held.converged
    assert held.summary().loc["beta_phi[mass]", ["mean", "sd"]].tolist() == pytest.approx([1e-3, 1e-6], rel=0.1)
    second.save(tmp_path)
    assert "Rates and covariates" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.warns(pop.FitWarning, match="No formula has 'note'"):
        assert second.predict({"mass": [2900], "note": ["a"]}).equals(second.predict({"mass": [2900]}))
    predicted, beta = pop.load(tmp_path).predict({"mass": [2900, 3200]}), second.draws["beta_phi"]
    assert predicted[["mass", "group"]].to_numpy().tolist() == [[2900, "1"], [2900, "2"], [3200, "1"], [3200, "2"]]
    assert predicted["mean"].iloc[3] == pytest.approx(special.expit(beta @ [1, 1, 3200, 3200]).mean())
    ranked = pop.compare(second, fit(CJS, grams, phi="constant"))
    assert ranked["delta_loo_se"].iloc[1] > 0  # the two are scored animal by animal
    with pytest.warns(pop.FitWarning, match="extrapolated"):
        second.predict({"mass": 9000})
    for new, message in (({"mas": 1}, "Did you mean 'mass'"), ({"group": "3"}, "not among the levels")):
        with pytest.raises(pop.InputError, match=message):
            second.predict(new)


def test_an_animal_with_dots_has_no_chance_of_capture_then():
    assert mle("jolly-seber", FAULTS / "captures/dots.csv", phi="constant").run["likelihood"].endswith("given capture")
    table = pop.simulate("jolly-seber", N=[3000, 3000], p=0.5)[0].to_frame()
    table.loc[table.pop("group") == "2", "ch"] = table["ch"].str[:2] + ".." + table["ch"].str[4:]
    table = table[table["ch"].str.contains("1")]
    recovers(mle("jolly-seber", table, phi="constant"), {"N": 6000, "p": 0.5, "phi": 0.7})
    assert means(mle("jolly-seber", table.assign(ch=table["ch"].str.replace(".", "0")), phi="constant"), "p")[0] < 0.45


def test_covariates_come_from_a_mark_file_a_list_of_captures_and_a_table_by_year(write):
    table = pop.simulate(CJS, N=300, beta_phi=[0.8, 0.6])[0].to_frame()
    expected = mle(CJS, table, phi="~ mass + flood", covariates=FLOOD).run["aic"]
    inp = write("".join(f"{row.ch} {row.freq} {row.mass};\n" for row in table.itertuples()), "data.inp")
    animals = table.loc[table.index.repeat(table["freq"])].reset_index()
    long = pd.DataFrame(
        [
            {"id": f"A{row.Index}", "year": 2001 + t, "mass": row.mass if t == row.ch.index("1") else None}
            for row in animals.itertuples()
            for t in range(6)
            if row.ch[t] == "1"
        ]
    )
    years = pd.DataFrame({"year": FLOOD["occasion"] + 2000, "flood": FLOOD["flood"]})
    for data, options in (
        (inp, {"phi": "~ cov1 + flood", "covariates": FLOOD}),
        (inp, {"phi": "~ mass + flood", "covariates": FLOOD, "mark_covariates": "mass"}),
        (long, {"phi": "~ mass + flood", "covariates": years}),
    ):
        assert mle(CJS, data, **options).run["aic"] == pytest.approx(expected)


ANIMALS = pd.DataFrame(
    {"id": list("abcde"), "ch": ["110", "101", "011", "111", "100"], "mass": [1, 2, None, 4, 5], "age": [0, 1, 1, 0, 1]}
).assign(wing=["1", "2", "3", "4 mm", "5"], fat=[1, 2, -999, 1, 2], size0=1.5, size1=2.5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (CJS, {"phi": "~ mass"}, "animal 'c'.*'mass' is missing. Fill it in.*out of the formula"),
        (CJS, {"phi": "~ mas"}, "Did you mean 'mass'"),
        (CJS, {"phi": "~ tim"}, "Did you mean 'time'"),
        (CJS, {"phi": "~ size"}, "'size0' belongs to no occasion"),
        (CJS, {"phi": "~ time", "priors": {"phi[1]": 1}}, "--phi without a formula"),
        (CJS, {"phi": "mass"}, "begins with ~"),
        (CJS, {"phi": "~ age"}, "data.age for the column, or model.age"),
        (CJS, {"phi": "~ wing"}, "'4 mm' in column 'wing' is not a number"),
        (CJS, {"phi": "~ fat"}, "looks like a missing-value code"),
        (CJS, {"p": "~ caught_before"}, "does not vary"),
        (CJS, {"p": "~ flood", "covariates": FLOOD[4:]}, "no 'flood' for occasion 3"),
        (CJS, {"phi": "~ flood", "covariates": FLOOD}, "has an occasion 6"),
        (CJS, {"covariates": FLOOD.assign(occasion=1)}, "occurs again"),
        (CJS, {"phi": "~ flood", "covariates": FLOOD.rename(columns={"occasion": "year"})}, "in which year"),
        (CJS, {"age_classes": "0,1"}, "no formula holds age"),
        (CJS, {"phi": "~ (1 | time)", "method": "mle"}, "Fit by NUTS"),
        (CJS, {"phi": "~ 1", "group": "age", "separate": "phi"}, "Put age in it"),
        ("jolly-seber", {"phi": "~ transient"}, "unknown for animals never caught"),
        (CLOSED, {"p": "~ cohort"}, "unknown for animals never caught"),
        (CLOSED, {"p": "~ data.age", "priors": {"N": 9}}, "N takes no prior"),
        (CLOSED, {"p": "~ mixture:Time"}, "a term of its own"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_remedy(model, options, message):
    with pytest.raises(pop.InputError, match=message):
        fit(model, ANIMALS, **options)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [({"p": [0.2, 0.4] * 3}, "time"), ({"response": 1.2}, "~ caught_before"), ({"sigma_p": 1}, "~ (1 | animal)")],
)
def test_each_fault_of_a_closed_model_is_found_and_its_advice_recovers_n(settings, advice):
    data = pop.simulate(CLOSED, N=600, **settings)[0]
    assert f"--p {advice}" in failed(mle(CLOSED, data)).replace("'", "")
    mended = mle(CLOSED, data, p=advice)
    assert not failed(mended)
    recovers(mended, {"N": 600})


def test_a_number_with_its_unit_is_no_factor_and_levels_that_differ_in_case_are_noticed():
    table = pd.DataFrame({"ch": ["110", "101", "011"] * 4, "mass": [f"{20 + i} g" for i in range(12)]})
    with pytest.raises(pop.InputError, match="'20 g' in column 'mass' is not a number"):
        fit(CJS, table, phi="~ mass")
    data = pop.read_captures(table, covariates=pd.DataFrame({"occasion": [1, 2, 3], "sky": ["wet", "Wet", "dry"]}))
    assert "differ only in case" in data.warnings[-1]


def test_an_open_population_fails_the_test_of_closure():
    assert "may not be closed" in failed(mle(CLOSED, pop.simulate("jolly-seber")[0], p="time"), "assumption")


def regions(log_rates, occupied):
    """A closed population in each region, with p 0.4 on four occasions. The last five are unvisited."""
    rng = np.random.default_rng(1)
    sizes = rng.poisson(np.exp(log_rates)) * occupied
    home = np.repeat(np.arange(len(sizes) - 5), sizes[:-5])
    caught = rng.random((len(home), 4)) < 0.4
    table = pd.DataFrame(
        {"ch": ["".join(row) for row in np.where(caught, "1", "0")], "region": [f"r{r}" for r in home]}
    )
    names = [f"r{r}" for r in range(len(sizes))]
    visits = pd.DataFrame(
        {"region": names} | {f"v{t}": 1 * (np.arange(len(sizes)) < len(sizes) - 5) for t in range(1, 5)}
    )
    options = {"visits": visits, "phi": "constant", "priors": {"phi": 1, "entry[1]": 1}}
    return table[caught.any(1)], options, pd.DataFrame({"region": names}), sizes


@pytest.mark.slow
def test_regions_rates_and_occupancy_follow_their_covariates_by_either_method():
    rng = np.random.default_rng(0)
    wet, high = rng.normal(size=(2, 85))
    occupied = rng.random(85) < special.expit(1 - high)
    table, options, covariates, sizes = regions(2.5 + 0.7 * wet + rng.normal(0, 0.4, 85), occupied)
    options |= {
        "covariates": covariates.assign(wet=wet, high=high)[::-1],
        "rate": "~ wet",
        "occupancy": "~ high",
        "p": "~ wet",
    }
    truth = {"beta_rate": [2.5, 0.7], "beta_occupancy": [1, -1], "beta_p": [special.logit(0.4), 0], "sigma": 0.4}
    sampled, best = (fit("regional-jolly-seber", table, method=method, **options) for method in ("nuts", "mle"))
    for each in (sampled, best):
        assert each.converged
        recovers(each, truth | {"N": sizes[:-5].sum(), "N_unvisited": sizes[-5:].sum()})
    rows = ["N", "N_unvisited", "beta_rate[wet]"]
    np.testing.assert_allclose(*(each.summary().loc[rows, ["mean", "sd"]] for each in (sampled, best)), rtol=0.15)


@pytest.mark.slow
def test_correlation_between_regions_sharpens_the_prediction_of_unvisited_ones():
    x = np.append(np.delete(np.arange(40.0), np.arange(4, 40, 8)), np.arange(4, 40, 8))
    table, options, covariates, sizes = regions(3.5 + 1.2 * np.sin(x / 5), 1)
    options["covariates"] = covariates.assign(x=x, y=0)
    apart, near = (fit("regional-jolly-seber", table, rate=rate, **options) for rate in ("constant", "~ spatial"))
    assert near.converged
    logs = [np.log(np.median(each.draws["N_region"], (0, 1)) + 1) for each in (apart, near)]
    unvisited = [near.data.regions.index(f"r{r}") for r in range(35, 40)]
    before, after = (np.abs(each[unvisited] - np.log(sizes[-5:] + 1)).mean() for each in logs)
    assert after < before / 2


@pytest.mark.slow
def test_the_spatial_model_takes_formulas_for_movement_and_for_the_centres():
    shade = np.array([-1.0, 0.5, 1, 0, -0.5, 1.5])
    data, truth = pop.simulate(
        "spatial-jolly-seber", N=[500, 500], regions=6, sigma=15, pi=special.softmax(0.8 * shade)
    )
    options = {"covariates": pd.DataFrame({"region": range(1, 7), "shade": shade}), "pi": "~ shade", "sigma": "~ group"}
    found = mle("spatial-jolly-seber", data, phi="~ Time", **options)
    recovers(found, {"N": truth["N"], "sigma": 15, r"beta_pi\[shade\]": 0.8})
    assert found.run["estimable_parameters"] == 2 + 5 + 2 + 1 + 2 + 1
