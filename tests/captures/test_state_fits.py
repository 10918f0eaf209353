"""Whole fits of the models with states: their files, messages, peaks, checks and tables."""

import numpy as np
import pandas as pd
import pytest
from helpers import failed, fit

import numpyro_popmodels as pop
from numpyro_popmodels.captures.states.score_tests import Trials, score

answers = pytest.mark.answers
SESSIONS = [0, 1, 0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]


def frame(*texts, **columns):
    return pd.DataFrame({"ch": texts} | columns)


def refusal(model, data, **options):
    with pytest.raises(pop.InputError) as caught:
        fit(model, data, **options)
    return str(caught.value)


def setup_warnings(model, data, **options):
    record = pop.models._RECORDS[model]
    return " ".join(record.binding(*record.settle(data, options), None, padded=False).warnings)


def as_list(data):
    """A row for each capture, in no order."""
    records = np.repeat(np.arange(len(data.counts)), data.counts)
    animal, occasion = np.nonzero(data.histories[records])
    return pd.DataFrame({"id": [f"r{each}" for each in animal], "occasion": occasion + 1}), records[animal]


def same_histories(one, other):
    first, second = (each.to_frame().groupby("ch")["freq"].sum() for each in (one, other))
    pd.testing.assert_series_equal(first, second)


# Files


@pytest.mark.parametrize("column", ["state", "region"])
def test_states_are_read_alike_from_a_mark_file_a_list_and_columns(column, tmp_path):
    data = pop.simulate("multi-state", released=15)[0]
    rows, records = as_list(data)
    rows[column] = np.array(data.regions)[data.places[records, rows["occasion"] - 1]]
    same_histories(pop.read_captures(rows.sample(frac=1, random_state=0), form="states"), data)
    (tmp_path / "a.inp").write_text("".join(f"{ch} {n};\n" for ch, n in data.to_frame().to_numpy()))
    same_histories(pop.read_captures(tmp_path / "a.inp", form="states"), data)
    letters = [list(ch) for ch, n in data.to_frame().to_numpy() for _ in range(n)]
    same_histories(
        pop.read_captures(pd.DataFrame(letters, columns=[f"y{t}" for t in range(1, 7)]), form="states"), data
    )


def test_sessions_are_read_from_a_column_and_from_bursts_of_dates():
    data = pop.simulate("robust-design", N=60)[0]
    rows, _ = as_list(data)
    session, night = np.divmod(rows["occasion"] - 1, 4)
    numbered = pd.DataFrame({"id": rows["id"], "session": session + 1, "occasion": night + 1})
    dated = pd.DataFrame({"id": rows["id"], "date": [f"{2010 + s}-06-{10 + n}" for s, n in zip(session, night)]})
    for table in (numbered, dated, numbered.rename(columns={"occasion": "night"})):
        read = pop.read_captures(table, form="sessions")
        same_histories(read, data)
        np.testing.assert_allclose(read.intervals, data.intervals, atol=0.01)
    by_year = pop.read_captures(numbered.assign(year=2010 + session // 2, session=session % 2 + 1), form="sessions")
    same_histories(by_year, data)
    assert "1, 2 in each year, evenly spaced" in by_year.warnings[0]


def test_recoveries_are_read_from_a_list():
    data = pop.simulate("live-dead", released=15)[0]
    rows, records = as_list(data)
    dead = rows.assign(occasion=data.recovered[records] + 1, status="dead").query("occasion > 0").drop_duplicates()
    same_histories(pop.read_captures(pd.concat([rows.assign(status="alive"), dead]), form="recoveries"), data)


def test_a_letter_that_occurs_once_is_named_with_its_row():
    data = frame("AB0", "BA0", "0AZ", "A0B", freq=[9, 9, 1, 9])
    assert "row 3, occasion 3: the state 'Z' occurs only here" in setup_warnings("multi-state", data).replace(
        "line", "row"
    )
    assert "'a' and 'A' were taken as two states" in setup_warnings("multi-state", frame("AA0", "Aaa", freq=[9, 9]))
    assert "give --unknown U" in setup_warnings("multi-state", frame("AU0", "BUA", freq=[9, 9]))


@pytest.mark.parametrize(
    ("model", "data", "options", "words"),
    [
        ("live-dead", frame("101100", "011000"), {}, "2.* has a recovery before the animal's release"),
        ("live-dead", frame("101100", "111000"), {}, "after the animal's death"),
        ("live-dead", frame("100010", "101000"), {}, "holds no recovery"),
        ("live-dead", frame("100100", "110000"), {"p": "time"}, "--p has no effect, since these are dead recoveries"),
        ("live-dead", frame("100100", "101100"), {"encounters": "known-fate"}, "dies while not watched"),
        ("multi-state", frame("AB0", "B0A"), {"forbid": "A:B"}, "cannot happen with --forbid A:B"),
        ("multi-state", frame("AA0", "BA0"), {"priors": {"psi[B,A]": 0}}, r"2.*cannot happen with psi\[B,A\]=0"),
        ("multi-state", frame("AB0", "B0A"), {"forbid": "A:Q"}, "move to forbid"),
        ("multi-state", frame("AB0", "B0A"), {"unobservable": "B"}, "--unobservable was seen"),
        ("multi-state", frame("AB0", "B0A"), {"unknown": "U"}, "letter for --unknown"),
        ("multi-state", frame("AB0", "B0A"), {"told": "time"}, "--told has no effect"),
        ("multi-state", frame("00A", "00B"), {}, "released before the last occasion"),
        ("robust-design", frame("1101", "0110"), {}, "Give --intervals, with 0"),
        ("robust-design", frame("1101", "0110"), {"intervals": [0, 1, 0], "emigration": "markov"}, "needs 3 sessions"),
        ("robust-design", frame("1101", "0110"), {"intervals": [0, 1, 0], "leave": "time"}, "--emigration is none"),
        ("robust-design", frame("1101", "0110"), {"intervals": [0, 1, 0], "p": "~ age"}, "unknown for animals never"),
        ("robust-design", frame("1101", "0110"), {"intervals": [0, 1, 0], "priors": {"p": 1}}, "cannot happen"),
        ("jolly-seber", frame("1101", "0110"), {"intervals": [0, 1, 0]}, "fit robust-design"),
        ("cormack-jolly-seber", frame("AB0", "B0A"), {}, "fit multi-state"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(model, data, options, words):
    with pytest.raises(pop.InputError, match=words):
        fit(model, data, **options)


def test_a_model_past_the_limits_is_refused_before_anything_is_compiled():
    table = pop.simulate("multi-state", states=10, occasions=20, released=300)[0].to_frame()
    table["mass"] = np.arange(len(table)) / 7
    assert "With mass, the model is too large" in refusal("multi-state", table, phi="~ mass")
    many = pd.DataFrame({"id": np.arange(80) // 2, "occasion": np.arange(80) % 2 + 1, "state": np.arange(80) % 40})
    assert "the model takes 1 to 30" in refusal("multi-state", many)


@answers
@pytest.mark.parametrize(
    ("model", "file", "options"),
    [
        ("multi-state", "mstrata.csv", {}),
        ("multi-state", "geese.inp", {}),
        ("robust-design", "robust.csv", {"intervals": SESSIONS}),
        ("robust-design", "mvole.csv", {}),
        ("live-dead", "brownie.csv", {}),
        ("live-dead", "ld1.inp", {}),
        ("live-dead", "blackduck_known_fate.inp", {}),
    ],
)
@pytest.mark.few(3, rest="slow")
def test_the_public_files_are_fitted_as_they_stand_and_both_methods_agree(model, file, options, public):
    sampled, maximised = (fit(model, public(file), method=method, **options) for method in ("nuts", "mle"))
    assert sampled.converged
    assert maximised.converged
    posterior, estimates = sampled.summary(), maximised.summary()
    assert ((posterior["mean"] - estimates["mean"]).abs() < 0.35 * posterior["sd"] + 0.002).all()
    assert (estimates["sd"] / posterior["sd"]).between(0.85, 1.15).all()


# Peaks, and what cannot be identified

# J. Dupuis's example, whose likelihood has more than one peak.
DUPUIS = frame("2021202", "2020201", "2020202", "2201021", "1110101", "1010101", "1010102", "2102011", freq=4)


@answers
def test_maximum_likelihood_finds_the_highest_of_several_peaks():
    found = fit("multi-state", DUPUIS, phi="constant", p="constant", method="mle")
    peaks = found.tables()["peaks"]
    assert found.run["peaks"] == len(peaks) > 1
    assert peaks["minus_two_log_likelihood"].is_monotonic_increasing
    assert found.summary()["mean"][["psi[1,2]", "psi[2,1]"]].to_numpy() == pytest.approx([0.6, 0.85], abs=0.03)


@answers
def test_chains_on_different_peaks_are_reported_as_such():
    # Seen only on every other occasion, animals that nearly always stay look like ones that nearly always move.
    data = frame("A.A.A", "B.B.B", "A.A.B", "B.B.A", "A.A.0", "B.0.B", freq=[300, 300, 30, 30, 60, 60])
    found = fit("multi-state", data, phi="constant", p="constant", chains=12)
    assert not found.converged
    assert "The chains sit on different peaks of the posterior: psi[" in found.checks[0]["message"]
    assert "psi[A,B]" in " ".join(fit("multi-state", data, phi="constant", p="constant", method="mle").warnings)


def test_a_forecast_that_rounds_past_one_leaves_the_score_finite():
    trials = Trials(np.array([[1.0], [1], [0], [1]]), np.array([[1 + 2e-16], [1], [0.5], [0.5]]), np.full(4, 40))
    # Within the second class, 40 of each kind: the score is 20, and its variance 80 × 0.25 × 0.25.
    assert score(trials, np.array([[1], [0], [0], [1]]), np.array([0, 0, 1, 1])) == pytest.approx(20 / np.sqrt(5))


@answers
@pytest.mark.parametrize("method", ["nuts", "mle"])
def test_the_last_survival_and_reporting_are_named_as_not_identifiable(method):
    data = pop.simulate("live-dead", p=0, released=1500, occasions=4)[0]
    message = failed(fit("live-dead", data, phi="time", reporting="time", method=method))
    assert "The data cannot identify phi[4], reporting[4]:" in message
    assert "identify" not in failed(fit("live-dead", data, phi="time", method=method))


# Checks


def joined(*samples):
    return pd.concat([pop.simulate(*each[:1], seed=seed, **each[1])[0].to_frame() for seed, each in enumerate(samples)])


@answers
def test_transients_fail_a_check_that_its_advice_then_passes():
    data = joined(("multi-state", {"released": 200}), ("multi-state", {"released": 150, "phi": 0}))
    assert "--phi '~ state + transient'" in failed(fit("multi-state", data, method="mle"))
    mended = fit("multi-state", data, phi="~ state + transient", method="mle")
    assert not failed(mended)
    assert mended.summary().loc["phi[A,0]", "mean"] == pytest.approx(0.75, abs=0.08)


@answers
def test_emigration_fails_a_check_until_it_is_in_the_model():
    data = pop.simulate("robust-design", N=500, sessions=7, emigration="markov", stay_away=0.7)[0]
    assert "--emigration random" in failed(fit("robust-design", data, method="mle"))
    assert "--emigration markov" in failed(fit("robust-design", data, emigration="random", method="mle"))
    assert not failed(fit("robust-design", data, emigration="markov", method="mle"))


@answers
def test_unequal_capture_within_sessions_fails_a_check_and_a_mixture_restores_n():
    data = joined(("robust-design", {"N": 300, "p": 0.2, "visits": 6}), ("robust-design", {"p": 0.6, "visits": 6}))
    options = {"intervals": ([0] * 5 + [1]) * 4 + [0] * 5, "method": "mle"}
    plain, mixed = (fit("robust-design", data, p=p, **options) for p in ("constant", "~ mixture"))
    assert "try --p '~ mixture'" in failed(plain)
    assert plain.summary().loc["N[1]", "upper"] < 500
    assert mixed.summary().loc["N[1]", "lower"] < 500 < mixed.summary().loc["N[1]", "upper"]


# Results


@answers
def test_each_animal_has_a_probable_state_on_each_occasion_from_its_first():
    data = pop.simulate("multi-state", released=40)[0]
    rows, records = as_list(data)
    rows["state"] = np.array(data.regions)[data.places[records, rows["occasion"] - 1]]
    states = fit("multi-state", rows).tables()["states"].reset_index()
    assert len(states) == (7 - rows.groupby("id")["occasion"].min()).sum()
    np.testing.assert_allclose(states.filter(like="P(").sum(axis=1), 1)
    seen = states.merge(rows, on=["id", "occasion"])
    assert len(seen) == len(rows)
    assert (seen["most_probable"] == seen["state"]).all()


@pytest.mark.slow
def test_a_formula_of_the_moves_gives_what_the_plain_moves_do_and_models_are_ranked():
    data = pop.simulate("multi-state", phi=[0.9, 0.5, 0.7])[0]
    plain, formula = (fit("multi-state", data, psi=psi, method="mle").summary() for psi in ("constant", "~ 1"))
    pd.testing.assert_frame_equal(formula.loc[plain.index], plain, atol=1e-5)
    ranked = pop.compare_formulas("multi-state", data, phi=["constant", "state"], quiet=True).tables["comparison"]
    assert ranked.index[0] == "phi(~state) p(state)"


@answers
def test_each_group_has_its_own_n_in_each_session():
    parts = [pop.simulate("robust-design", N=size, p=p, seed=size) for size, p in ((150, 0.5), (400, 0.2))]
    data = pd.concat([part[0].to_frame().assign(sex=sex) for part, sex in zip(parts, "fm")])
    options = {"intervals": parts[0][0].intervals, "group": "sex"}
    for found in (
        fit("robust-design", data, separate="p", **options),
        fit("robust-design", data, p="~ sex", **options),
    ):
        draws = found.draws["N"]
        assert (np.abs(draws.mean((0, 1)) - [part[1]["N"] for part in parts]) < 3.5 * draws.std((0, 1))).all()
        assert found.plot("abundance")
