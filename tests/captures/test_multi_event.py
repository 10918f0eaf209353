"""The multi-event model against sums over paths, against the models that a pattern can equal, and on real data."""

import itertools
import tomllib

import numpy as np
import pandas as pd
import pytest
from captures.fixed_values import log_likelihood, scored
from captures.path_sums import pattern_chance, pattern_logs
from helpers import assert_frequencies, fit
from scipy.special import expit

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.captures.events.pattern import memory_of, pattern_of
from numpyro_popmodels.examples import PATTERNS, locate_pattern

MODEL = "multi-event"
EXAMPLES = {name: tomllib.loads(locate_pattern(name).read_text()) for name in PATTERNS}
ALIVE = {"states": ["alive", "dead"], "events": ["0", "1"], "initial": "1 0", "per_unit": ["phi"]}
ALIVE |= {"transition": ["phi *", "0 1"], "emission": ["* p", "1 0"]}


def values_of(name, rng):
    """Values near the starts, for every name that the pattern does not fix."""
    starts = EXAMPLES[name]["start"]
    return {each: start * rng.uniform(0.7, 1.05) for each, start in starts.items()}


def by_row(table, values):
    return lambda name, _, row: values[name] if name in values else float(table["perm"][row] == "yes")


@pytest.mark.parametrize("name", PATTERNS)
def test_the_likelihood_is_the_sum_over_paths_with_losses_and_an_occasion_unsampled(name):
    values = values_of(name, np.random.default_rng(1))
    table = pop.simulate(MODEL, pattern=f"example:{name}", occasions=4, released=25, loss=0.1, seed=2)[0].to_frame()
    events = [text.split(",") if "," in text else list(text) for text in table["ch"]]
    table["ch"] = [
        ",".join([*each[:2], "." if row % 3 == 0 and each[2] == "0" else each[2], each[3]])
        for row, each in enumerate(events)
    ]
    expected = table["freq"].abs() @ pattern_logs(EXAMPLES[name], table["ch"], by_row(table, values), table["freq"] < 0)
    assert log_likelihood(MODEL, table, values, pattern=f"example:{name}") == pytest.approx(expected, rel=1e-10)
    assert scored(MODEL, table, values, pattern=f"example:{name}")[0] == pytest.approx(expected, rel=1e-10)


def random_pattern(rng):
    """Two matrices for each step and one for the events, with names, numbers and zeros in random cells."""
    states, events, count = rng.integers(2, 5), rng.integers(2, 5), itertools.count()

    def row(width):
        cells = [rng.choice(["0", "0", "0.1", f"n{next(count)}"]) for _ in range(width)]
        cells[rng.integers(width)] = "*"
        return " ".join(cells)

    return {
        "states": [f"s{k}" for k in range(states)],
        "events": list("0ABC"[:events]),
        "initial": row(states),
        "transition": [[row(3) for _ in range(states)], [row(states) for _ in range(3)]],
        "emission": [f"e{k} " + row(events - 1) for k in range(states)],
    }


@pytest.mark.parametrize("seed", range(12))
def test_a_random_patterns_histories_have_their_enumerated_chances_which_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    pattern = random_pattern(rng)
    names = pattern_of(pop.read_captures(pd.DataFrame({"ch": ["A00"]}), pattern=pattern).pattern).names
    values = {name: rng.uniform(0.05, 0.2) for name in names}
    histories = ["".join(each) for each in itertools.product(pattern["events"], repeat=4) if each[0] != "0"]
    chances = np.array([pattern_chance(pattern, each, lambda name, _: values[name]) for each in histories])
    assert chances.sum() == pytest.approx(1)
    table = pd.DataFrame({"ch": histories, "freq": rng.integers(1, 5, len(histories))})[chances > 0]
    expected = table["freq"] @ np.log(chances[chances > 0])
    assert scored(MODEL, table, values, pattern=pattern)[0] == pytest.approx(expected, rel=1e-10)
    for impossible in np.array(histories)[chances == 0][:3]:
        with pytest.raises(pop.InputError, match=f"row 1: the pattern makes the history '{impossible}' impossible"):
            log_likelihood(MODEL, pd.DataFrame({"ch": [impossible]}), values, pattern=pattern)


def test_formulas_shared_rows_and_fixed_levels_agree_with_the_sum_over_paths():
    pattern = EXAMPLES["causes_of_death"] | {"fixed": {"natural": {"time": {"2": 0.3}}, "told": {"sex": {"M": 1}}}}
    table = pop.simulate(MODEL, pattern="example:causes_of_death", occasions=4, released=40)[0].to_frame()
    table["sex"] = np.where(table["ch"].str.contains("4") | (np.arange(len(table)) % 2 == 0), "F", "M")
    given = {"beta_hunted": [-1.5, 0.4], "beta_natural": [-2.0], "beta_p": [0.2, -0.3, 0.5]}
    given |= {"found_hunted": 0.6, "found_natural": 0.2, "told": 0.7}

    def value(name, t, row):
        is_male = table["sex"][row] == "M"
        odds = {"hunted": np.exp(-1.5 + 0.4 * is_male), "natural": np.exp(-2.0) * (t != 1)}
        if name in odds:
            return (
                0.3 if (name, t) == ("natural", 1) else odds[name] / (1 + sum(odds.values())) * (0.7 if t == 1 else 1)
            )
        return {"p": expit(0.2 + [0, 0, -0.3, 0.5][t]), "told": 1.0 if is_male else 0.7}.get(name) or given[name]

    expected = table["freq"] @ pattern_logs(pattern, table["ch"], value)
    options = {"pattern": pattern, "formula": {"hunted": "~ sex", "p": "~ time"}}
    assert log_likelihood(MODEL, table, given, **options) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", PATTERNS)
def test_the_simulator_draws_histories_as_often_as_the_likelihood_says(name):
    values = values_of(name, np.random.default_rng(3))
    table = pop.simulate(MODEL, pattern=f"example:{name}", occasions=3, released=[40_000, 0, 0], **values)[0].to_frame()
    table = table[table["perm"] == "no"].reset_index() if "perm" in table else table
    chances = np.exp(pattern_logs(EXAMPLES[name], table["ch"], by_row(table, values)))
    assert_frequencies(np.append(table["freq"], 0), np.append(chances, max(1 - chances.sum(), 1e-12)))


def test_probable_states_and_replicates_follow_the_paths():
    name, values = "sex_uncertain", values_of("sex_uncertain", np.random.default_rng(4))
    table = pd.DataFrame({"ch": ["130", "302", "210", "300"], "freq": [1, 1, 1, 30_000]})
    result = scored(MODEL, table, values, pattern=f"example:{name}")[1]
    states = models._RECORDS[MODEL].tables(result)["states"].query("occasion == 1")

    def chance(history, **changes):
        return pattern_chance(EXAMPLES[name], history, lambda each, _: (values | changes)[each])

    for history in table["ch"]:
        male = values["males"] * chance(history, males=1.0) / chance(history)
        assert states.loc[history, "P(male)"] == pytest.approx(male)
    drawn = models._RECORDS[MODEL].pointwise(result).replicate(np.random.default_rng(0))["history"][0]
    later = list(itertools.product(range(4), repeat=2))
    counts = [((drawn == [3, *each]).all(1)).sum() for each in later]
    chances = np.array([chance(f"3{a}{b}") for a, b in later])
    assert_frequencies(np.array(counts), chances / chances.sum())


def test_a_pattern_for_cormack_jolly_seber_gives_its_likelihood_with_uneven_intervals():
    data = pop.simulate("cormack-jolly-seber", intervals=[1, 2, 0.5, 1, 3], loss=0.1)[0]
    values = {"phi": 0.8, "beta_p": [0.1, 0.3, -0.2, 0.5, 0.4]}
    expected = log_likelihood("cormack-jolly-seber", data, values, phi="constant", p="~ time")
    assert log_likelihood(MODEL, data, values, pattern=ALIVE, formula="p ~ time") == pytest.approx(expected, rel=1e-10)


def test_a_pattern_for_multi_state_gives_its_likelihood_with_skipped_occasions_but_for_initial():
    table = pop.simulate("multi-state", states=2, occasions=5)[0].to_frame()
    pattern = {
        "states": ["A", "B", "dead"],
        "events": ["0", "A", "B"],
        "initial": "pi * 0",
        "transition": [["phi_a 0 *", "0 phi_b *", "0 0 1"], ["* go 0", "back * 0", "0 0 1"]],
        "emission": ["* p_a 0", "* 0 p_b", "1 0 0"],
        "per_unit": ["phi_a", "phi_b"],
    }
    spacing = {"intervals": [1, 3, 1, 2], "skipped": [0, 2, 0, 1]}
    own = {"phi": [0.8, 0.6], "p": [0.5, 0.3], "psi": [[0.9, 0.1], [0.35, 0.65]]}
    names = {"phi_a": 0.8, "phi_b": 0.6, "p_a": 0.5, "p_b": 0.3, "go": 0.1, "back": 0.35, "pi": 0.4}
    initial = table["freq"] @ np.log(np.where(table["ch"].str.lstrip("0").str[0] == "A", 0.4, 0.6))
    found = log_likelihood(MODEL, table, names, pattern=pattern, **spacing)
    assert found - initial == pytest.approx(log_likelihood("multi-state", table, own, **spacing), rel=1e-10)


BURNHAM = {
    "states": ["present", "away", "just dead", "dead"],
    "events": ["0", "1", "2"],
    "initial": "1 0 0 0",
    "transition": [
        ["phi 0 * 0", "0 phi * 0", "0 0 0 1", "0 0 0 1"],
        ["fidelity * 0 0", "0 1 0 0", "0 0 1 0", "0 0 0 1"],
    ],
    "emission": ["* p 0", "1 0 0", "* 0 reporting", "1 0 0"],
}


def test_a_pattern_for_live_dead_gives_its_likelihood():
    values = {"phi": 0.7, "fidelity": 0.8, "p": 0.4, "reporting": 0.3}
    table = pop.simulate(MODEL, pattern=BURNHAM, **values)[0].to_frame()
    expected = log_likelihood("live-dead", table, values, dead=2)
    assert log_likelihood(MODEL, table, values, pattern=BURNHAM) == pytest.approx(expected, rel=1e-10)


def test_the_pattern_for_memory_is_written_out_for_any_sites():
    bundled, written = pattern_of("example:memory"), pattern_of(memory_of(["1", "2"]))
    assert all(
        getattr(bundled, part) == getattr(written, part) for part in ("states", "initial", "transition", "emission")
    )
    data = pop.read_captures("example:simulated_colonies", pattern="example:memory")
    assert len(pattern_of(data.pattern).states) == 10


def test_the_event_for_not_seen_need_not_be_zero():
    table = pop.simulate("cormack-jolly-seber")[0].to_frame()
    coded = table.assign(ch=table["ch"].str.replace("1", "2").str.replace("0", "1"))
    values = {"phi": 0.7, "p": 0.4}
    found = log_likelihood(MODEL, coded, values, pattern=ALIVE | {"events": [1, 2]})
    assert found == pytest.approx(log_likelihood(MODEL, table, values, pattern=ALIVE))


@pytest.mark.further
def test_a_saved_fit_needs_no_pattern_file_and_its_command_repeats_it(tmp_path):
    (path := tmp_path / "own.toml").write_text(locate_pattern("misjudged_states").read_text())
    fitted = fit(MODEL, "example:simulated_petrels", pattern=path, method="mle")
    fitted.save(tmp_path / "fit")
    path.unlink()
    loaded = pop.load(tmp_path / "fit")
    assert loaded.tables()["states"].equals(fitted.tables()["states"])
    again = fit(MODEL, loaded.data.to_frame(), method="mle", **loaded.data._companions()[1])
    assert again.summary()["mean"].tolist() == pytest.approx(fitted.summary()["mean"].tolist())


@pytest.mark.answers
def test_maximum_likelihood_names_what_cannot_be_identified_and_the_other_peaks():
    deaths = fit(MODEL, pop.simulate(MODEL, pattern="example:causes_of_death")[0], method="mle")
    assert set(deaths.run["unidentified"]) == {"hunted", "natural", "found_hunted", "found_natural"}
    assert deaths.run["estimable_parameters"] == 5
    assert np.isfinite(deaths.derive("phi = 1 - hunted - natural").loc["phi", "sd"])
    sexes = fit(MODEL, pop.simulate(MODEL, pattern="example:sex_uncertain")[0], method="mle")
    assert {"right_m", "right_f"} <= set(sexes.run["mirrored"])
    assert sexes.summary().loc["right_m", "mean"] > 0.5
    assert any("equally high" in warning for warning in sexes.warnings)


@pytest.mark.answers
def test_the_lost_tags_give_back_the_values_that_marked_simulated_them_with(public):
    summary = fit(MODEL, public("tag_loss.csv"), pattern="example:tag_loss", method="mle").summary()
    odds = np.exp([0, -2, -1, 0])  # of keeping both, losing the first, the second, and both
    truth = {"phi": 0.9, "p": 0.4, "lose_1": odds[[1, 3]].sum() / odds.sum(), "lose_2": expit(-1)}
    for name, value in (truth | {"lose_last_1": expit(1), "lose_last_2": expit(2)}).items():
        assert summary.loc[name, "lower"] < value < summary.loc[name, "upper"]


@pytest.mark.answers
def test_the_geese_remember_their_sites(public):
    found = fit(MODEL, public("geese_two_sites.txt"), pattern="example:memory", method="mle")
    returning = found.derive(to_1="move_12_1 - move_22_1", to_2="move_21_2 - move_11_2")
    assert (returning["lower"] > 0.15).all()
    markov = fit("multi-state", public("geese_two_sites.txt"), method="mle")
    assert "multi-event --pattern example:memory" in next(c["message"] for c in markov.checks if c["code"] == "memory")


@pytest.mark.answers
def test_apennine_cubs_survive_worse_than_adults_with_known_ages_fixed(public):
    pattern = {
        "states": ["cub", "adult", "dead"],
        "events": ["0", "1", "2", "3"],
        "initial": "cubs * 0",
        "transition": ["0 phi_cub *", "0 phi_adult *", "0 0 1"],
        "emission": [["* p 0", "* 0 p", "1 0 0"], ["1 0 0 0", "0 cub_1 cub_2 *", "0 adult_1 adult_2 *"]],
        "formulas": {"phi_adult": "~ covariate_a"},
        "fixed": {"cubs": {"covariate_b": {"Cub": 1, "Adult": 0}}},
    }
    summary = fit(MODEL, public("apennine_bears.txt"), pattern=pattern).summary()
    assert 0.4 < summary.loc["phi_cub", "median"] < 0.65 < summary.loc["phi_adult[Male]", "lower"]
    assert summary.loc["phi_adult[Male]", "median"] < summary.loc["phi_adult[Female]", "median"] < 0.95
