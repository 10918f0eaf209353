"""Recoveries with states, covariates of moves, Pradel's models, capture frequencies, and factors that are blank."""

import itertools

import numpy as np
import pandas as pd
import pytest
from captures.fixed_values import log_likelihood, scored, traced
from captures.path_sums import pattern_logs
from helpers import assert_frequencies, fit
from scipy.special import expit, softmax

import numpyro_popmodels as pop

# Recoveries in multi-state

WITH_DEATHS = {
    "states": ["A", "B", "died in A", "died in B", "dead"],
    "events": ["0", "A", "B", "U", "D"],
    "initial": "pi * 0 0 0",
    "transition": [
        ["phi_a 0 * 0 0", "0 phi_b 0 * 0", "0 0 0 0 1", "0 0 0 0 1", "0 0 0 0 1"],
        ["* go 0 0 0", "back * 0 0 0", "0 0 1 0 0", "0 0 0 1 0", "0 0 0 0 1"],
    ],
    "emission": [
        ["* p 0 0", "* 0 p 0", "* 0 0 r_a", "* 0 0 r_b", "1 0 0 0"],
        ["1 0 0 0 0", "0 told 0 * 0", "0 0 told * 0", "0 0 0 0 1"],
    ],
}
NAMES = {"pi": 0.4, "phi_a": 0.7, "phi_b": 0.5, "go": 0.2, "back": 0.3, "p": 0.6, "r_a": 0.2, "r_b": 0.5, "told": 0.8}
RATES = {"phi": [0.7, 0.5], "p": 0.6, "psi": [[0.8, 0.2], [0.3, 0.7]], "reporting": [0.2, 0.5]}
BY_STATE = {"p": "constant", "reporting": "state"}


def test_a_state_that_means_found_dead_gives_the_sum_over_paths_with_unknown_states_too():
    table = pop.simulate("multi-event", pattern=WITH_DEATHS, occasions=4, released=40, **NAMES)[0].to_frame()
    expected = table["freq"] @ pattern_logs(WITH_DEATHS, table["ch"], lambda name, *_: NAMES[name])
    values, options = (
        RATES | {"told": 0.8, "initial": [0.4, 0.6]},
        BY_STATE | {"dead": "D", "unknown": "U", "told": "constant"},
    )
    assert log_likelihood("multi-state", table, values, **options) == pytest.approx(expected, rel=1e-10)
    assert scored("multi-state", table, values, **options)[0] == pytest.approx(expected, rel=1e-10)


def chances_of_pairs(table):
    """Live-dead pairs as events: a recovery falls on the next occasion, and after the last nobody is caught alive."""
    events = ["".join(text[::2] + "0") for text in table["ch"]]
    deaths = [text[1::2].find("1") + 1 for text in table["ch"]]
    events = [text[:t] + "D" + text[t + 1 :] if t else text for text, t in zip(events, deaths)]

    def value(name, t, row):
        known = {"told": 1.0, "pi": float(events[row].lstrip("0")[0] == "A")}
        return 0.0 if (name, t) == ("p", len(events[0]) - 1) else (NAMES | known)[name]

    return pattern_logs(WITH_DEATHS, events, value)


def test_live_dead_pairs_with_states_are_recognised_and_are_simulated_as_often_as_their_likelihood_says():
    settings = RATES | {"psi": np.ravel(RATES["psi"]), "states": 2, "occasions": 3, "initial": [0.5, 0.5]}
    table = pop.simulate("multi-state", released=[30_000, 0, 0], **settings)[0].to_frame()
    logs = chances_of_pairs(table)
    assert log_likelihood("multi-state", table, RATES, **BY_STATE) == pytest.approx(table["freq"] @ logs, rel=1e-10)
    assert_frequencies(table["freq"].to_numpy(), np.exp(logs) / 2)


def test_a_list_of_captures_may_mark_its_deaths_among_the_states_or_beside_them():
    rows = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2, 3, 3], "occasion": [1, 2, 3, 1, 2, 2, 3], "state": [*"AB", "dead", "B", "dead", *"BA"]}
    )
    among = pop.read_captures(rows, form="states", dead="dead")
    assert sorted(among.to_frame()["ch"]) == ["00B0A0", "A0B100", "B10000"]
    beside = rows.assign(fate=np.where(rows["state"] == "dead", "dead", "alive"), state=list("ABBBBBA"))
    beside.loc[beside["fate"] == "dead", "occasion"] -= 1
    assert pop.read_captures(beside, form="states", dead="dead").to_frame().equals(among.to_frame())
    days = rows.assign(
        occasion=["2020-05-01", "2021-05-01", "2021-09-09", "2020-05-01", "2020-11-30", "2021-05-01", "2022-05-01"]
    )
    assert pop.read_captures(days, form="states", dead="dead").to_frame().equals(among.to_frame())


@pytest.mark.answers
def test_the_shelducks_under_their_authors_formulas(public):
    options = {"phi": "~ sex + time + state", "p": "time", "reporting": "~ time + sex + state", "unsampled": [6]}
    found = fit("multi-state", public("shelduck.csv"), **options)
    summary = found.summary()
    assert found.converged
    assert (found.data.animals, found.data.occasions) == (6681, 6)
    assert summary.loc["beta_phi[sexMale]", "lower"] > 0
    assert (summary.loc[["psi[A,A]", "psi[B,B]", "psi[C,C]"], "lower"] > 0.85).all()


# Covariates of moves

MOVES = pd.DataFrame({"from": list("AABBCC"), "to": list("BCACAB"), "distance": [4, 15, 5, 9, 14, 8]})


def test_a_covariate_of_moves_sets_each_moves_odds_against_staying():
    table = pop.simulate("multi-state", released=40)[0].to_frame()
    distance = np.zeros((3, 3))
    distance[~np.eye(3, dtype=bool)] = MOVES["distance"]
    psi = softmax(np.where(np.eye(3), 0.0, -0.3 - 0.1 * distance), 1)
    rates, options = {"phi": [0.7] * 3, "p": [0.5] * 3}, {"psi": "~ distance", "covariates": MOVES}
    found = log_likelihood("multi-state", table, rates | {"beta_psi": [-0.3, -0.1]}, **options)
    assert found == pytest.approx(log_likelihood("multi-state", table, rates | {"psi": psi}), rel=1e-10)
    np.testing.assert_allclose(
        traced("multi-state", table, rates | {"beta_psi": [-0.3, -0.1]}, **options)["psi"]["value"], psi
    )
    with pytest.raises(pop.InputError, match="no 'distance' for the move C:B"):
        fit("multi-state", table, psi="~ distance", covariates=MOVES[:-1])
    with pytest.raises(pop.InputError, match="only psi's formula"):
        fit("multi-state", table, phi="~ distance", covariates=MOVES)


# Pradel

INTERVALS = np.array([1, 2, 0.5, 1, 1.5])


@pytest.mark.parametrize("name", ["growth", "recruitment"])
def test_growth_or_recruitment_gives_the_likelihood_of_the_entry_that_it_implies(name):
    data = pop.simulate("jolly-seber", intervals=INTERVALS, N=200, loss=0.05)[0]
    phi, times = np.array([0.7, 0.8, 0.6, 0.75, 0.7]), np.append(0, INTERVALS.cumsum())[:-1]
    line = [0.1, -0.02] if name == "growth" else [-1.0, 0.1]
    growth = np.exp(line[0] + line[1] * times) + (phi if name == "recruitment" else 0)
    alive = np.append(1, np.cumprod(growth**INTERVALS))
    entry = np.append(1, alive[1:] - alive[:-1] * phi**INTERVALS)
    given, values = {"phi": phi, "p": 0.4}, {"phi": phi, "p": 0.4, f"beta_{name}": line}
    plain = given | {"entry": entry / entry.sum()}
    options = {name: "~ Time"}
    assert log_likelihood("jolly-seber", data, values, **options) == pytest.approx(
        log_likelihood("jolly-seber", data, plain)
    )
    assert scored("jolly-seber", data, values, **options)[0] == pytest.approx(scored("jolly-seber", data, plain)[0])
    sites = traced("jolly-seber", data, values, **options)
    np.testing.assert_allclose(sites["lambda"]["value"], growth)
    np.testing.assert_allclose(sites["entry"]["value"], plain["entry"])


@pytest.mark.answers
def test_the_voles_have_the_published_seniority(public):
    found = fit(
        "jolly-seber", public("microtus_males.csv"), p="time", growth="time", likelihood="conditional", method="mle"
    )
    assert found.summary().loc["seniority[3]", "mean"] == pytest.approx(0.7052, abs=1e-4)


# Frequencies

CATBIRDS = pd.DataFrame({"captures": [1, 2, 3, 4, 5, 6], "freq": [6, 4, 5, 2, 0, 2]})


def test_frequencies_give_chaos_bound_and_with_their_occasions_the_likelihood_of_any_such_histories():
    assert fit("closed-population", CATBIRDS, method="chao").summary().loc["N", "mean"] == 23.5
    data = pop.simulate("closed-population", sigma_p=1.0)[0]
    table = (
        pd.DataFrame({"captures": data.histories.sum(1), "freq": data.counts}).groupby("captures", as_index=False).sum()
    )
    values, formula = {"beta_p": [-1.0], "sigma_p": [0.8]}, "~ (1 | animal)"
    expected = log_likelihood("closed-population", data, values, p=formula)
    assert log_likelihood("closed-population", table, values, p=formula, occasions=6) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("closed-population", {}, "Give --occasions; or give --method chao"),
        ("closed-population", {"occasions": 4}, "more than the 4 occasions"),
        ("closed-population", {"occasions": 8, "p": "time"}, "not sufficient"),
        ("closed-population", {"occasions": 8, "p": "~ caught_before"}, "not sufficient"),
        ("closed-population", {"method": "chao", "p": "~ mixture"}, "no model for capture"),
        ("jolly-seber", {"occasions": 8}, "Fit closed-population"),
    ],
)
def test_what_frequencies_cannot_show_is_refused(model, options, words):
    with pytest.raises(pop.InputError, match=words):
        fit(model, CATBIRDS, **options)


# A factor that is blank for some animals

SHARE, BETA_P, BETA_PHI = np.array([0.35, 0.65]), [-0.4, 0.9], [0.5, -0.6]


def partly_sexed(occasions):
    histories = ["".join(each) for each in itertools.product("01", repeat=occasions)][1:]
    table = pd.DataFrame([(each, sex) for each in histories for sex in ("F", "M", None)], columns=["ch", "sex"])
    return table.assign(freq=np.random.default_rng(0).integers(1, 5, len(table)))


def summed_over_sex(table, by_sex):
    """The log-likelihood from each history's chance in either sex, less that of the known sexes' own frequencies."""
    known = table.groupby("sex")["freq"].sum().pipe(lambda counts: counts / counts.sum())
    weights = np.where(table[["sex"]].isna(), 1.0, (table[["sex"]].to_numpy() == ["F", "M"]) / known.to_numpy())
    return table["freq"] @ np.log((weights * SHARE * by_sex).sum(1))


def open_chance(history, entry, phi, p):
    caught, total = np.array(list(history)) == "1", 0.0
    for first, last in itertools.combinations_with_replacement(range(len(history)), 2):
        alive = (np.arange(len(history)) >= first) & (np.arange(len(history)) <= last)
        life = entry[first] * phi ** (last - first) * (1 - phi if last < len(history) - 1 else 1)
        total += life * np.where(caught, p * alive, 1 - p * alive).prod()
    return total


@pytest.mark.parametrize("model", ["closed-population", "jolly-seber"])
def test_a_blank_sex_is_summed_out_of_histories(model):
    table, is_open = partly_sexed(4), model == "jolly-seber"
    entry, phi = ([0.4, 0.3, 0.2, 0.1], expit(np.cumsum(BETA_PHI))) if is_open else ([1, 0, 0, 0], [1, 1])
    chances = np.array(
        [
            [open_chance(each, entry, *own) for own in zip(phi, expit(np.cumsum(BETA_P)))]
            for each in ["0000", *table["ch"]]
        ]
    )
    expected = summed_over_sex(table, chances[1:]) - table["freq"].sum() * np.log(1 - chances[0] @ SHARE)
    values = {"beta_p": BETA_P, "share": SHARE} | ({"beta_phi": BETA_PHI, "entry": entry} if is_open else {})
    options = {"p": "~ sex", "likelihood": "conditional"} | ({"phi": "~ sex"} if is_open else {})
    assert log_likelihood(model, table, values, **options) == pytest.approx(expected, rel=1e-10)
    assert scored(model, table, values, **options)[0] == pytest.approx(expected, rel=1e-10)


def test_an_animal_of_a_robust_design_keeps_its_blank_sex_from_session_to_session():
    table, p, phi = partly_sexed(4), expit(np.cumsum(BETA_P)), expit(np.cumsum(BETA_PHI))
    caught = np.array([list(each) for each in table["ch"]]) == "1"
    first, second = (np.where(part[..., None], p, 1 - p).prod(1) for part in (caught[:, :2], caught[:, 2:]))
    seen, at_all = caught.reshape(-1, 2, 2).any(2), 1 - (1 - p) ** 2
    chances = np.where(seen[:, :1], first * (phi * second + (1 - phi) * ~seen[:, 1:]), second) / at_all
    values = {"beta_p": BETA_P, "beta_phi": BETA_PHI, "share": SHARE}
    options = {"p": "~ sex", "phi": "~ sex", "intervals": [0, 1, 0]}
    expected = summed_over_sex(table, chances)
    assert log_likelihood("robust-design", table, values, **options) == pytest.approx(expected, rel=1e-10)
    assert scored("robust-design", table, values, **options)[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.answers
def test_a_robust_designs_abundance_weighs_each_blank_animal_by_its_probable_sex():
    table = partly_sexed(4)
    table = table.assign(freq=table["freq"] * np.where(table["sex"] == "M", table["ch"].str.count("1") ** 2, 3))
    found = fit("robust-design", table, p="~ sex", intervals=[0, 0, 0], method="mle").summary()["mean"]
    p, share = found[["p[F]", "p[M]"]].to_numpy(), found[["share[sex=F]", "share[sex=M]"]].to_numpy()
    times, at_all = table["ch"].str.count("1").to_numpy()[:, None], 1 - (1 - p) ** 4
    allowed = table[["sex"]].isna().to_numpy() | (table[["sex"]].to_numpy() == ["F", "M"])
    weights = allowed * share * p**times * (1 - p) ** (4 - times) / at_all
    assert found["N[1]"] == pytest.approx(table["freq"] @ (weights / weights.sum(1, keepdims=True) @ (1 / at_all)))


@pytest.mark.answers
def test_a_model_with_a_blank_factor_compares_with_one_without_it():
    table = partly_sexed(4)
    plain = fit("closed-population", table, method="mle").run
    no_effect = fit("closed-population", table, p="~ sex", priors={"beta_p[sexM]": 0}, method="mle").run
    assert no_effect["aic"] == pytest.approx(plain["aic"])
