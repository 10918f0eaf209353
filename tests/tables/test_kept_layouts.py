"""The layouts in which people keep their data: summaries, ringing records, collars, and those of other programs."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, fit
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import numpyro_popmodels as pop
from numpyro_popmodels import models

LAYOUTS, SECR = FAULTS / "layouts", FAULTS / "layouts" / "secr"


def accepted(model, source, **options):
    """The data as a model takes them, once it has been laid out."""
    record = models._RECORDS[model]
    data, settled = record.settle(source, options)
    record.binding(data, settled, None, padded=False)
    return data


def histories(data):
    return data.to_frame().groupby("ch")["freq"].sum().to_dict()


def estimates(model, source, rows, **options):
    return fit(model, source, method="mle", **options).summary().loc[rows.split(), "mean"].tolist()


# M-arrays


def birds(seed=3):
    """Simulated histories over six years, and each bird's age at marking."""
    rng = np.random.default_rng(seed)
    first, young = rng.integers(0, 5, 600), rng.random(600) < 0.5
    years = np.arange(6)
    survives = rng.random((600, 6)) < np.where(young[:, None] & (years == first[:, None] + 1), 0.3, 0.7)
    alive = np.cumprod(survives | (years <= first[:, None]), 1) * (years > first[:, None])
    return (years == first[:, None]) | (alive * (rng.random((600, 6)) < 0.6) > 0), young


def m_array(caught, young):
    """The m-array with a block for each age, counted bird by bird."""
    cells = np.zeros((2, 5, 6), int)
    for history, is_young in zip(caught, young):
        seen = np.flatnonzero(history)
        for release, again in zip(seen, [*seen[1:], 6]):
            if release < 5:
                cells[int(not (is_young and release == seen[0])), release, again - 1] += 1
    table = pd.DataFrame(cells.reshape(10, 6), columns=[*map(str, range(2002, 2007)), "never"])
    return pd.concat(
        [pd.DataFrame({"age": np.repeat(["juvenile", "adult"], 5), "year": [*range(2001, 2006)] * 2}), table], axis=1
    )


BIRDS = birds()
M_ARRAY = m_array(*BIRDS)
POOLED = M_ARRAY.drop(columns="age").groupby("year", as_index=False).sum()
RELEASED = POOLED.iloc[:, 1:].sum(axis=1)


def test_an_m_array_has_the_maximum_and_the_likelihood_of_its_histories():
    caught, young = BIRDS
    table = pd.DataFrame(caught.astype(int), columns=range(2001, 2007)).assign(age=np.where(young, "juvenile", "adult"))
    whole = fit("cormack-jolly-seber", table, phi="~ age", initial_age="age", age_classes=[0, 1], method="mle")
    summary = fit("cormack-jolly-seber", M_ARRAY, phi="~ age", method="mle")
    rows = ["phi[0]", "phi[1+]", "p"]
    np.testing.assert_allclose(*(each.summary().loc[rows, ["mean", "sd"]] for each in (summary, whole)), rtol=1e-4)
    assert summary.run["minus_two_log_likelihood"] == pytest.approx(whole.run["minus_two_log_likelihood"], abs=1e-5)


@pytest.mark.parametrize(
    "table",
    [
        POOLED,
        POOLED.drop(columns="never").assign(released=RELEASED),
        POOLED.assign(released=RELEASED, total=RELEASED - POOLED["never"]),
        POOLED.iloc[::-1].rename(columns={"year": "Jahr"}),
        pd.concat([RELEASED.rename("Anzahl"), POOLED.drop(columns="never")], axis=1),
        POOLED.drop(columns="year").set_axis([f"V{k}" for k in range(1, 7)], axis=1),
        pd.concat(
            [
                POOLED[["year", "never"]],
                pd.DataFrame(
                    [np.roll(row, -k) for k, row in enumerate(POOLED.iloc[:, 1:6].to_numpy())], columns=range(1, 6)
                ),
            ],
            axis=1,
        ),
        POOLED.iloc[:, ::-1],
        POOLED.astype(str).replace("0", ""),
        POOLED.assign(**{"2001": 0})[["year", "2001", *POOLED.columns[1:]]],
    ],
    ids=[
        "never",
        "released",
        "both",
        "reversed",
        "unknown header",
        "bare",
        "years since",
        "latest first",
        "blanks",
        "empty first column",
    ],
)
def test_every_form_of_an_m_array_gives_its_numbers_back(table):
    data = pop.read_captures(table)
    assert data.to_frame().iloc[:, 1:].to_numpy().tolist() == POOLED.iloc[:, 1:].to_numpy().tolist()
    assert not data.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"phi": "~ age * time", "p": "time"},
        {"phi": "~ age + Time", "p": "~ Time"},
        {"phi": "constant", "p": "~ caught_last"},
        {"phi": "~ age", "group": "age", "initial_age": [1, 0], "age_classes": [0, 1]},
    ],
)
def test_an_m_array_takes_the_formulas_that_it_is_sufficient_for(options):
    assert accepted("cormack-jolly-seber", M_ARRAY, **options).summary == "m-array"


@pytest.mark.parametrize(
    ("column", "labels", "options"),
    [
        ("age0", [0, 1], {}),
        ("x", [0, 1], {"initial_age": "x"}),
        ("Alter", ["jung", "alt"], {"group": "Alter", "initial_age": "1,0"}),
    ],
)
def test_the_ages_of_an_m_array_may_have_any_header_and_labels(column, labels, options):
    def survival_design(table, **options):
        record = models._RECORDS["cormack-jolly-seber"]
        data, settled = record.settle(table, {"phi": "~ age"} | options)
        ages = record.binding(data, settled, None, padded=False).setup.regressions["phi"].variables["age"]
        return ages.levels, np.unique(ages.values, return_counts=True)[1].tolist()

    renamed = M_ARRAY.drop(columns="age").assign(**{column: np.repeat(labels, 5)})
    assert survival_design(renamed, **options) == survival_design(M_ARRAY)


SCHNABEL, FATES = LAYOUTS / "schnabel_days.csv", LAYOUTS / "known_fate_summary.inp"


@pytest.mark.parametrize(
    ("model", "source", "options"),
    [
        ("cormack-jolly-seber", POOLED, {"phi": "~ transient"}),
        ("cormack-jolly-seber", POOLED, {"phi": "~ age", "age_classes": [0, 1]}),
        ("cormack-jolly-seber", M_ARRAY, {"phi": "~ age", "age_classes": [0, 1, 2]}),
        ("cormack-jolly-seber", M_ARRAY, {"phi": "~ cohort"}),
        ("cormack-jolly-seber", M_ARRAY, {"phi": "~ data.age"}),
        ("cormack-jolly-seber", M_ARRAY, {"group": "age", "separate": "phi"}),
        ("cormack-jolly-seber", M_ARRAY, {"p": "~ mixture"}),
        ("jolly-seber", POOLED, {}),
        ("closed-population", SCHNABEL, {"p": "~ mixture"}),
        ("closed-population", SCHNABEL, {"p": "~ (1 | animal)"}),
        ("closed-population", SCHNABEL, {"p": "~ caught_last"}),
        ("cormack-jolly-seber", SCHNABEL, {}),
        ("live-dead", FATES, {"phi": "~ transient"}),
    ],
)
def test_a_summary_refuses_what_it_is_not_sufficient_for(model, source, options):
    with pytest.raises(pop.InputError, match=r"does not show .* not sufficient"):
        accepted(model, source, **options)


@pytest.mark.answers
def test_the_hoopoes_m_array_meets_the_reference(public):
    fitted = fit("cormack-jolly-seber", public("integrated/hoopoe_marray.csv"), phi="~ age", method="mle")
    assert fitted.summary().loc[["phi[0]", "phi[1+]", "p"], "mean"].round(5).tolist() == [0.11351, 0.38980, 0.70851]
    assert round(fitted.run["minus_two_log_likelihood"], 3) == 3680.344


# Schnabel's totals

CAUGHT, AGAIN = np.array([48, 33, 49, 38, 42]), np.array([0, 0, 10, 5, 16])
AT_LARGE = np.cumsum(CAUGHT - AGAIN) - (CAUGHT - AGAIN)


def test_schnabels_totals_give_the_maximum_of_darrochs_likelihood(tmp_path):
    from scipy.special import gammaln, xlogy

    def deviance(size):
        binomials = xlogy(CAUGHT, CAUGHT / size) + xlogy(size - CAUGHT, 1 - CAUGHT / size)
        return gammaln(size - 179 + 1) - gammaln(size + 1) - binomials.sum()

    fitted = fit("closed-population", SCHNABEL, p="time", method="mle")
    size = fitted.summary().loc["N", "mean"]
    assert size == pytest.approx(optimize.minimize_scalar(deviance, bounds=(200, 2000)).x, rel=1e-5)
    assert (round(size, 1), list(fitted.tables())) == (519.7, ["by_occasion"])
    fitted.save(tmp_path)
    assert "The data as read" in (tmp_path / "report.html").read_text("utf-8")
    assert pop.load(tmp_path).data.to_frame()["recaptured"].tolist() == AGAIN.tolist()


@pytest.mark.parametrize(
    "columns",
    [
        {"n": CAUGHT, "m": AGAIN, "M": AT_LARGE},
        {"M": AT_LARGE, "C": CAUGHT, "R": AGAIN},
        {"day": [5, 4, 3, 2, 1], "unmarked": (CAUGHT - AGAIN)[::-1], "recaptures": AGAIN[::-1]},
        {"caught": CAUGHT, "recaptured": AGAIN, "marked": CAUGHT - AGAIN},
    ],
)
def test_schnabels_totals_are_read_under_their_usual_headers(columns):
    data = pop.read_captures(pd.DataFrame(columns))
    assert data.to_frame().iloc[:, 1:].to_numpy().T.tolist() == [CAUGHT.tolist(), AGAIN.tolist(), AT_LARGE.tolist()]
    assert not data.warnings


def test_totals_under_unknown_headers_are_named_with_the_options_that_read_them():
    table = pd.DataFrame({"day": range(1, 6), "gefangen": CAUGHT, "wieder": AGAIN})
    with pytest.raises(pop.InputError, match=r"Schnabel's totals.*recaptured=wieder.*caught=gefangen"):
        pop.read_captures(table)
    assert pop.read_captures(table, columns={"recaptured": "wieder", "caught": "gefangen"}).animals == 179


@given(st.lists(st.tuples(st.integers(1, 40), st.floats(0, 1), st.floats(0, 0.5)), min_size=2, max_size=8))
def test_the_histories_that_stand_for_totals_have_those_totals(occasions):
    rows, at_large = [], 0
    for new, recaptured, lost in occasions:
        rows.append((new + int(recaptured * at_large), int(recaptured * at_large), at_large))
        at_large += new - int(lost * new)
    table = pd.DataFrame(rows, columns=["caught", "recaptured", "marked"]).assign(day=range(1, len(rows) + 1))
    assert list(pop.read_captures(table).to_frame().iloc[:, 1:].itertuples(index=False, name=None)) == rows


# Recoveries

MATRIX = [[34, 22, 14, 12, 5], [0, 37, 27, 15, 7], [0, 0, 48, 23, 10], [0, 0, 0, 47, 20], [0, 0, 0, 0, 46]]
YEARS = range(2001, 2006)
RINGED = pd.DataFrame(
    [
        (2001 + cohort, year)
        for cohort, row in enumerate(MATRIX)
        for year in [*np.repeat(YEARS, row), *[None] * (400 - sum(row))]
    ],
    columns=["ringed", "recovered"],
    dtype=object,
)
RECOVERIES = pd.DataFrame(MATRIX, columns=YEARS)


@pytest.mark.parametrize(
    "table",
    [
        pd.concat([pd.DataFrame({"year": YEARS, "ringed": 400}), RECOVERIES], axis=1),
        pd.concat([pd.DataFrame({"Jahr": YEARS, "beringt": 400}), RECOVERIES.replace(0, "")], axis=1),
        RECOVERIES.assign(never=400 - RECOVERIES.sum(axis=1)),
        RINGED,
        RINGED.fillna(0),
        RINGED.assign(ring=[f"A{number}" for number in range(2000)]).iloc[::-1, ::-1],
        pd.DataFrame(
            {
                "ringed": RINGED["ringed"].map("{}-06-15".format),
                "found": RINGED["recovered"].map(lambda year: year and f"{year + 1}-02-01"),
            }
        ),
    ],
    ids=["table", "unknown headers", "never", "by bird", "zeros", "by ring", "by date"],
)
def test_every_form_of_recoveries_gives_the_histories_of_marks_matrix(table):
    in_mark = pop.read_captures(LAYOUTS / "recovery_matrix.inp", form="recoveries")
    assert histories(in_mark)["0010000100"] == 15
    assert histories(pop.read_captures(table, form="recoveries")) == histories(in_mark)


def test_marks_matrices_may_have_groups_and_more_years_of_recovery_than_of_ringing(write):
    text = "recovery matrix group=1;\n3 2 1;\n4 2;\n50 60;\nRecovery Matrix Group = 2;\n1 0 0;\n0 2;\n10 20;"
    data = pop.read_captures(write(text, "a.inp"), form="recoveries", group="group")
    assert (data.occasions, np.bincount(data._membership, data.counts).tolist()) == (3, [110, 30])
    with pytest.raises(pop.InputError, match=r"matrix of dead recoveries.*live-dead"):
        pop.read_captures(write(text, "a.inp"))


@pytest.mark.parametrize("death", "12")
def test_a_digit_a_year_puts_each_death_in_the_year_before(death):
    table = pd.DataFrame({"ch": [f"1{death}00", f"010{death}", "0010", "0001"], "freq": [1, 2, 3, 4]})
    data = pop.read_captures(table, form="recoveries", layout="years")
    assert histories(data) == {"110000": 1, "001001": 2, "000010": 3}
    with pytest.raises(pop.InputError, match="--layout years" if death == "1" else "--dead 2"):
        pop.read_captures(table, form="recoveries")


def test_a_numbered_m_array_may_keep_its_empty_first_column():
    table = POOLED.assign(year=0).set_axis([*range(1, 7), "never"], axis=1)
    assert pop.read_captures(table).to_frame().iloc[:, 1:].to_numpy().tolist() == POOLED.iloc[:, 1:].to_numpy().tolist()


def test_a_summary_refuses_an_option_that_it_cannot_follow():
    with pytest.raises(pop.InputError, match="--sessions does not apply"):
        pop.read_captures(POOLED, sessions="pool")


def test_no_beside_yes_and_dead_is_no_capture():
    table = pd.DataFrame([["yes", "no", "yes"], ["yes", "dead", "no"], ["no", "yes", "yes"]], columns=range(2001, 2004))
    assert histories(pop.read_captures(table, form="recoveries")) == {"100010": 1, "110000": 1, "001010": 1}


def test_a_code_for_death_is_a_recovery_or_is_left_out():
    table = pd.DataFrame(map(list, ["1120", "0102", "1011", "0001"]), columns=range(2001, 2005))
    both = pop.read_captures(table, form="recoveries")
    assert (histories(both), both.last_interval) == ({"10110000": 1, "00100100": 1, "10001010": 1, "00000010": 1}, 0)
    assert histories(pop.read_captures(table, dead=2)) == {"1100": 1, "0100": 1, "1011": 1, "0001": 1}
    assert histories(pop.read_captures(table, dead="none")) == {"1110": 1, "0101": 1, "1011": 1, "0001": 1}


@pytest.mark.parametrize(("code", "animals", "is_refused"), [("X", 400, True), ("X", 25, False)])
def test_a_state_that_no_capture_follows_is_death_under_any_name(code, animals, is_refused):
    table = pd.read_csv(LAYOUTS / "dead_as_state.csv").replace("dead", code)
    table = table[table["id"].isin(table["id"].unique()[:animals])]
    try:
        words = " ".join(pop.read_captures(table, form="states").warnings)
    except pop.InputError as error:
        words = f"refused: {error}"
    assert ("--dead X" in words, words.startswith("refused")) == (True, is_refused)


# Known fates


def share_surviving(data):
    """The maximum of a constant survival: the intervals survived, over those watched."""
    assert data.known_fates
    return 1 - (data.counts @ (data.recovered >= 0)) / (data.counts @ data.histories.sum(1))


WEEKLY = pd.read_csv(LAYOUTS / "weekly_collars.csv")
ENDS = LAYOUTS / "collars_first_and_last.csv"


@pytest.mark.parametrize(
    ("source", "options", "survival"),
    [
        (ENDS, {"encounters": "known-fate"}, 0.93405),
        (WEEKLY, {}, 0.88285),
        (
            WEEKLY.assign(week=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * WEEKLY["week"], "D")).rename(
                columns={"week": "date"}
            ),
            {},
            0.88285,
        ),
        (WEEKLY.pivot(index="id", columns="week", values="status").add_prefix("wk"), {}, 0.88285),
        (WEEKLY.replace({"alive": "lebt", "dead": "verendet"}), {"dead": "verendet"}, 0.88285),
        (FATES, {}, 0.94286),
        (
            pd.DataFrame({"at risk": [48, 47, 41, 39], "survived": [47, 45, 39, 34], "censored": [0, 4, 0, 1]}),
            {},
            0.94286,
        ),
        (pd.DataFrame({"week": [1, 2, 3, 4], "at risk": [48, 47, 41, 39], "deaths": [1, 2, 2, 5]}), {}, 0.94286),
    ],
    ids=["ends", "weekly", "dated", "wide", "other words", "MARK", "survivors", "table"],
)
def test_collars_are_read_as_the_intervals_watched(source, options, survival):
    data = accepted("live-dead", source, **options)
    assert round(share_surviving(data), 5) == survival
    assert not data.warnings
    assert accepted("live-dead", data, encounters="known-fate").histories.tolist() == data.histories.tolist()


def test_a_row_for_each_collar_is_read_as_its_two_ends_are():
    ends = pd.read_csv(ENDS).groupby("id", as_index=False)
    rows = ends.agg(first_week=("occasion", "min"), last_week=("occasion", "max"), died=("dead", "max"))
    assert histories(accepted("live-dead", rows)) == histories(accepted("live-dead", ENDS, encounters="known-fate"))
    days = {"start": "2021-01-04", "end": ["2021-01-14", "2021-01-24", "2021-01-09"], "fate": ["dead", "alive", "dead"]}
    dated = accepted("live-dead", pd.DataFrame(days))
    assert (share_surviving(dated), dated.step) == (pytest.approx(1 - 2 / (10 + 20 + 5)), "day")


def test_a_fate_that_is_neither_alive_nor_dead_is_asked_about():
    table = pd.DataFrame({"start": 2001, "end": [2002, 2003, 2004], "fate": ["Dead.", "predated", "censored"]})
    with pytest.raises(pop.InputError, match=r"'predated'.*--dead"):
        accepted("live-dead", table)
    assert share_surviving(accepted("live-dead", table, dead="dead,predated")) == pytest.approx(1 - 2 / 9)


def test_a_ringed_bird_that_was_found_alive_is_no_recovery():
    condition = np.where(RINGED["recovered"].isna(), "", np.resize(["dead", "dead", "alive"], len(RINGED)))
    data = pop.read_captures(RINGED.assign(condition=condition), form="recoveries")
    assert data.counts @ (data.recovered >= 0) == (condition == "dead").sum()
    assert "were alive" in data.warnings[0]


def test_the_ends_of_collars_are_not_taken_for_chance_encounters_in_silence():
    assert "--encounters known-fate" in accepted("live-dead", ENDS).warnings[0]


# Headers that are absent


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("0 2 3 0 Female Adult|1 0 1 1 Male Young|0 1 0 2 Male Adult", {"0230": 1, "1011": 1, "0102": 1}),
        ("a,A,0,B|b,0,B,B|c,B,0,0", {"A0B": 1, "0BB": 1, "B00": 1}),
        ("A0B|0BB|A0B", {"A0B": 2, "0BB": 1}),
        ("A0B 7|0BB 2|BA0 1", {"A0B": 7, "0BB": 2, "BA0": 1}),
    ],
)
def test_histories_with_states_need_no_header(write, text, found):
    assert histories(pop.read_captures(write(text.replace("|", "\n"), "a.txt"), form="states")) == found


# Detections at traps


def arrays(data):
    return [each.tolist() for each in (data.animal, data.occasion, data.trap, data.usage, data.positions)]


@pytest.mark.parametrize("captures", ["capt", "capt_xy"])
@pytest.mark.parametrize("traps", ["blocks", "code2", "slash_tight", "slash_tight_number"])
def test_all_of_secrs_forms_give_one_reading(captures, traps):
    plain = pop.read_detections(SECR / "capt.txt", traps=SECR / "trap_plain.txt")
    data = pop.read_detections(SECR / f"{captures}.txt", traps=SECR / f"trap_{traps}.txt", mask=SECR / "mask_write.txt")
    assert (arrays(data), plain.usage.sum()) == (arrays(plain), 71)
    assert (len(data.mask), list(data.mask_covariates)) == (121, ["elev"])
    assert len(data.trap_covariates) == traps.startswith("slash")


@pytest.mark.parametrize(("usage", "effort"), [("1 0.5 2|2 1 1", [[1, 0.5, 2], [2, 1, 1]]), ("165|98", [[165], [98]])])
def test_secrs_varying_effort_stays_effort(write, usage, effort):
    traps = "\n".join(f"T{k} {100 * k} 0 {own}" for k, own in enumerate(usage.split("|")))
    data = pop.read_detections(write("s a 1 T0\ns a 1 T1", "c.txt"), traps=write(traps, "t.txt"))
    assert data.usage.tolist() == effort


def test_camtrap_dp_keeps_the_known_animals_of_one_species():
    observations, deployments = (
        pd.read_csv(LAYOUTS / f"camtrapdp_{name}.csv") for name in ("observations", "deployments")
    )
    data = pop.read_detections(observations, traps=deployments)
    assert (data.animals, len(data.animal), data.usage.sum(), data.traps[0]) == (22, 69, 16 * 20, "Glade 1")
    assert [data.traps[trap] for trap in data.trap] == list(observations.merge(deployments)["locationName"])
    assert arrays(
        pop.read_detections(observations.rename(columns=str.lower), traps=deployments.rename(columns=str.lower))
    ) == arrays(data)
    some = observations[:3]
    others = [some.assign(observationType="blank", individualID=None), some.assign(individualID=None)]
    whole = pd.concat([observations, *others]).assign(observationLevel="event", count=2)
    whole = pd.concat([whole, some.assign(observationLevel="media", count=1)])
    assert arrays(pop.read_detections(whole, traps=deployments)) == arrays(data)
    assert not pop.read_detections(whole, traps=deployments).warnings
    with pytest.raises(pop.InputError, match="--by scientificName"):
        pop.read_detections(pd.concat([observations, some.assign(scientificName="Lynx lynx")]), traps=deployments)


def test_sessions_may_be_in_the_table_of_stations_alone():
    records, stations = pd.read_csv(LAYOUTS / "seasons_records.csv"), LAYOUTS / "seasons_stations.csv"
    data = pop.read_detections(records, traps=stations)
    assert (data.animals, data.sessions, data.warnings) == (56, ("2021", "2022"), ())
    assert arrays(data) == arrays(
        pop.read_detections(records.assign(session=records["DateTimeOriginal"].str[:4]), traps=stations)
    )


def test_ids_that_start_again_in_each_session_are_other_animals():
    files = {"source": LAYOUTS / "two_grids_det.csv", "traps": LAYOUTS / "two_grids_traps.csv"}
    data = accepted("spatial-capture", sigma="~ sex", **files)
    assert (data.animals, "start again" in data.warnings[0]) == (79, True)
    assert pop.read_detections(columns={"id": "id"}, **files).animals < 79


def test_a_mask_keeps_only_its_available_cells(public):
    files = {name: public(f"spacecap_tiger_{name}.csv") for name in ("traps", "mask")}
    data = pop.read_detections(public("spacecap_tiger_captures.csv"), unit="km", **files)
    assert len(data.mask) == pd.read_csv(files["mask"])["avail"].sum()


# The answers that these layouts must give

AGES = {"phi": "~ age", "age_classes": [0, 1], "initial_age": "1,1,0,0"}


@pytest.mark.answers
@pytest.mark.few(3, rest="slow")
@pytest.mark.parametrize(
    ("model", "name", "options", "expected"),
    [
        ("live-dead", "recovery_matrix.inp", {}, {"phi": 0.57679, "reporting": 0.24586}),
        (
            "live-dead",
            "ring_and_recovery.csv",
            {"encounters": "recoveries", "layout": "years"},
            {"phi": 0.66315, "reporting": 0.30069},
        ),
        ("cormack-jolly-seber", "age_groups.inp", AGES, {"phi[0]": 0.43848, "phi[1+]": 0.75051, "p": 0.72109}),
        ("live-dead", "collars_first_and_last.csv", {"encounters": "known-fate"}, {"phi": 0.93405}),
        ("live-dead", "weekly_collars.csv", {}, {"phi": 0.88285}),
        ("live-dead", "known_fate_summary.inp", {}, {"phi": round(165 / 175, 5)}),
    ],
)
def test_captures_meet_their_references(model, name, options, expected):
    assert np.round(estimates(model, LAYOUTS / name, " ".join(expected), **options), 5).tolist() == list(
        expected.values()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "traps", "expected"),
    [
        ("camtrapdp_observations", "camtrapdp_deployments", {"D": 0.04224, "sigma": 313.6}),
        ("seasons_records", "seasons_stations", {"D": 0.01092, "sigma": 662.1}),
        ("two_grids_det", "two_grids_traps", {"D": 12.645}),
    ],
)
def test_detections_meet_their_references_within_the_error_of_the_default_mask(name, traps, expected):
    found = estimates("spatial-capture", LAYOUTS / f"{name}.csv", " ".join(expected), traps=LAYOUTS / f"{traps}.csv")
    assert found == pytest.approx(list(expected.values()), rel=0.005)


@pytest.mark.slow
def test_the_files_that_were_misread_give_the_right_answers(public):
    assert round(*estimates("robust-design", LAYOUTS / "year_month_night.csv", "N[6]")) == 148
    constant = {"phi": "constant", "p": "constant", "dead": "dead"}
    assert estimates("multi-state", LAYOUTS / "dead_as_state.csv", "phi", **constant) == pytest.approx([0.7], abs=0.04)
    files = {name: public(f"spacecap_tiger_{name}.csv") for name in ("traps", "mask")}
    assert round(*estimates("spatial-capture", public("spacecap_tiger_captures.csv"), "N", unit="km", **files)) == 206
    assert np.round(estimates("live-dead", public("brownadt.inp"), "phi reporting"), 5).tolist() == [0.63446, 0.19106]


def test_feet_rainfall_and_months_are_read_as_their_plain_tables_are():
    feet = pd.read_csv(LAYOUTS / "feet_traps.csv")
    metres = pd.DataFrame({"trap": feet["trap"], "x": 0.3048 * feet["X (ft)"], "y": 0.3048 * feet["Y (ft)"]})
    places = [pop.read_detections(LAYOUTS / "feet_captures.csv", traps=each).positions for each in (feet, metres)]
    np.testing.assert_allclose(*(each - each[0] for each in places), atol=1e-6)
    assert pop.read_site_counts(LAYOUTS / "rainfall_column.csv").sites == ("Ash", "Birch", "Cedar", "Dale")
    voles = pd.read_csv(LAYOUTS / "year_month_night.csv")
    numbered = voles.assign(session=voles.groupby(["year", "month"]).ngroup() + 1).drop(columns=["year", "month"])
    assert histories(pop.read_captures(voles, form="sessions")) == histories(
        pop.read_captures(numbered, form="sessions")
    )
