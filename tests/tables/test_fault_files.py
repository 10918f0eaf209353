"""One file for each kind of misreading, with its right result."""

import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels.cli import main

FAULTS = Path(__file__).parent / "faults"


def captures(name, **options):
    return pop.read_captures(FAULTS / "captures" / name, **options)


def counts(name, **options):
    return pop.read_counts(FAULTS / "counts" / name, **options)


def removals(name, **options):
    return pop.read_removals(FAULTS / "removals" / name, **options)


def histories(data):
    return data.to_frame().groupby("ch")["freq"].sum().to_dict()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ditto_marks.csv", {}),
        ("n_times_caught.csv", {}),
        ("row_id_and_tag.csv", {}),
        ("session_and_date.csv", {}),
        ("ddmmyy.csv", {"dates": "dmy"}),
        ("session_restarts.csv", {"sessions": "each"}),
        ("ones_and_blanks.csv", {"blanks": "zero"}),
    ],
)
def test_it_gives_the_clean_histories(name, options):
    clean = captures("clean.csv")
    assert (clean.animals, clean.occasions) == (112, 6)
    assert histories(captures(name, **options)) == histories(clean)


@pytest.mark.parametrize(
    ("name", "animals", "occasions"),
    [
        ("dates_ddmmyyyy.csv", 3, 3),
        ("dates_with_time.csv", 3, 3),
        ("binary_covariate.inp", 134, 5),
        ("write_csv_wide.csv", 22, 4),
        ("write_csv_ch.csv", 22, 4),
        ("event.csv", 133, 5),
        ("matrix_no_header.txt", 25, 5),
        ("note_with_total.csv", 2, 3),
    ],
)
def test_it_finds_the_animals_and_says_so(name, animals, occasions):
    assert captures(name).notices[-1].startswith(f"Found {animals} animals on {occasions} occasions")


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        ("jolly-seber", "captures/sessions.csv", "--sessions pool.*--sessions each.*robust design"),
        ("jolly-seber", "captures/session_restarts.csv", "--sessions pool.*--sessions each.*robust design"),
        ("jolly-seber", "captures/ddmmyy.csv", "--dates dmy"),
        ("jolly-seber", "captures/pit_tags_rounded.csv", "spreadsheet has rounded"),
        ("jolly-seber", "captures/ids_unmarked.csv", "'unmarked'.*names no animal"),
        ("jolly-seber", "captures/recoveries.inp", "dead recoveries.*live-dead model"),
        ("jolly-seber", "captures/unlabelled_sums.csv", "row 5 holds the sums"),
        ("jolly-seber", "captures/ones_and_blanks.csv", "--blanks zero"),
        ("state-space", "counts/dirty_count_other_column.csv", "'c. 120' in column 'pairs'"),
        ("state-space", "counts/n_and_pairs.csv", "'n', 'pairs'.*--column count="),
        ("state-space", "counts/error_cells.xlsx", "'#REF!' in column 'count'"),
        ("state-space", "counts/semicolon_thousands.csv", "'1,234'.*--decimal"),
        ("surplus-production", "stocks/cmsy_layout.csv", "--by Stock.*--where Stock=A"),
        ("surplus-production", "stocks/two_stocks.csv", "--by stock.*--where stock=A"),
        ("depletion", "removals/sites_wide.csv", "--by row.*--where site=upper"),
        ("depletion", "removals/two_sites_depletion.csv", "--by Site"),
    ],
)
def test_a_doubt_ends_the_command_with_its_cause(model, name, message, capsys):
    assert main(["fit", model, str(FAULTS / name)]) == 2
    assert pd.Series([capsys.readouterr().err]).str.contains(message).all()


@pytest.mark.parametrize(
    ("read", "name", "words"),
    [
        (captures, "ids_007_and_7.csv", "'007' and '7'"),
        (captures, "ids_reused_by_grid.csv", "--column id=grid+id"),
        (captures, "robust.inp", "robust-design"),
        (captures, "dated.csv", "--sessions pool"),
    ],
)
def test_a_reading_that_may_be_right_is_kept_with_a_warning(read, name, words):
    assert words in " ".join(read(name).warnings)


def test_the_advice_settles_each_doubt():
    assert captures("ids_reused_by_grid.csv", columns={"id": "grid+id"}).animals == 5
    table = pd.read_csv(FAULTS / "captures/sessions.csv")
    pooled = captures("sessions.csv", sessions="pool")
    assert (pooled.counts @ pooled.histories).tolist() == table.groupby("Session")["ID"].nunique().tolist()
    assert captures("sessions.csv", sessions="each").occasions == len(table.groupby(["Session", "Occasion"]))
    np.testing.assert_allclose(captures("dated.csv", sessions="pool").intervals, 1, atol=0.005)
    for columns in (None, {"effort": "effort"}):
        assert counts("effort_ignored.csv", columns=columns).counts[[0, -1]].tolist() == [44, 39]
    assert counts("semicolon_thousands.csv", decimal=".").counts.tolist() == [1234, 980, 1410, 1502]


def test_dates_give_the_intervals_in_their_median_gap():
    monthly = captures("session_and_date.csv")
    assert (monthly.step, (31 * monthly.intervals).round(9).tolist()) == ("31 days", [30, 31, 304, 30, 31])
    assert captures("dated.csv").intervals[:4].tolist() == [1, 1, 363, 1]
    assert captures("month_and_day.csv").labels == ("12 Mar", "2 Apr", "7 May")


def test_a_negative_occasion_is_a_loss_on_capture():
    assert histories(captures("secr_death.csv")) == {"110": 1, "101": -1, "010": 1, "011": 1}


def test_a_second_coordinate_is_named_with_the_model_for_a_plane():
    table = pd.DataFrame({"id": list("aabb"), "occasion": [1, 2, 1, 3], "x": [1, 2, 3, 4], "y": [5, 6, 7, 8]})
    (warning,) = pop.read_captures(table, edges=[0, 2, 5]).warnings
    assert "'y' was not used" in warning
    assert "spatial-capture" in warning


@pytest.mark.parametrize("name", ["two_digit_years.csv", "mean_sd_n.csv"])
def test_it_gives_the_clean_counts(name):
    data, clean = counts(name), counts("clean.csv")
    assert (data.years.tolist(), data.counts.tolist()) == (list(range(1992, 2006)), clean.counts.tolist())


def test_months_seasons_and_years_across():
    months, seasons = counts("year_month.csv"), counts("seasons.csv")
    assert (len(months.years), months.step, months.labels[12]) == (36, "month", "200101")
    assert (seasons.years[0], seasons.labels[:2]) == (1998, ("1998/99", "1999/00"))
    assert counts("years_across.csv").to_frame().to_numpy().tolist() == [[2001, 10], [2002, 12], [2003, 14], [2004, 15]]


@pytest.mark.parametrize(
    ("name", "row", "words"), [("seasons.csv", "N[2001/02]", "a year"), ("year_month.csv", "N[200212]", "a month")]
)
@pytest.mark.few(1)
def test_a_fit_keeps_the_labels_through_saving_and_analysis(name, row, words, tmp_path):
    pop.fit("state-space", FAULTS / "counts" / name, curve="exponential", quiet=True).save(tmp_path)
    fit = pop.load(tmp_path)
    assert row in fit.summary().index
    assert f"In {row[2:-1]} there were" in repr(fit)
    assert repr(fit).endswith(f"{words}.")
    assert fit.analyse("viability", threshold=2, years=3).tables["projection"].index[0] == fit.data.years[-1]
    assert pop.read_counts(fit.data.to_frame()).labels == fit.data.labels


def test_a_formula_with_no_stored_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["year", "count"], [2001, 5], [2002, "=B2+1"], [2003, 8]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(pop.InputError, match=r"row 3 .*formula with no stored value"):
        pop.read_counts(tmp_path / "a.xlsx")


def test_new_marks_are_not_the_running_total():
    data, clean = (
        pop.read_resightings(FAULTS / f"counts/{name}.csv") for name in ("marked_is_newly_marked", "clean_resightings")
    )
    assert data.marked.tolist() == clean.marked.tolist() == [0, 100, 190, 271, 344, 410]


def test_logs_are_asked_about_or_converted():
    logs = pd.DataFrame({"year": range(2001, 2007), "log_count": np.log([417, 852, 755, 337, 732, 650])})
    for table in (logs, logs.rename(columns={"log_count": "seals"})):
        with pytest.raises(pop.InputError, match="--logs e"):
            pop.read_counts(table)
        np.testing.assert_allclose(pop.read_counts(table, logs="e").counts[:2], [417, 852])


def test_the_layout_of_cmsy_is_read_past_its_stray_cell():
    data = pop.read_fishery(FAULTS / "stocks/cmsy_layout.csv", where={"Stock": "A"})
    assert (data.catch.tolist(), data.names) == ([120, 150, 170], ("bt",))
    assert "'9.5' is in a column with no name" in data.warnings[0]


def test_removals_without_effort_have_equal_effort():
    fit = pop.fit("depletion", FAULTS / "removals/no_effort.csv", method="mle", quiet=True)
    assert round(fit.summary().loc["N", "mean"]) == 92
    assert "every pass is taken to have had the same" in repr(fit.data)


def test_passes_and_ages_run_either_way():
    assert removals("sites_wide.csv", where={"site": "middle"}).catch.tolist() == [22, 9, 5]
    assert removals("nights_newest_first.csv").catch.tolist() == [50, 24, 11, 5]
    assert removals("ages_0plus.csv").ages.tolist() == [0, 1, 2, 3]
    turned = removals("ages_down_years_across.csv")
    assert (turned.catch.tolist(), turned.effort.tolist()) == ([[100, 50], [120, 60], [130, 70]], [10, 11, 12])


@pytest.mark.parametrize(
    ("model", "name", "words", "settled"),
    [
        ("jolly-seber", "ld1.inp", "live-dead model", ""),
        ("jolly-seber", "brownie.csv", "live-dead model", ""),
        ("jolly-seber", "blackduck_known_fate.inp", "known-fate", ""),
        ("jolly-seber", "geese.inp", "multi-state", ""),
        ("jolly-seber", "mstrata.csv", "multi-state", ""),
        ("jolly-seber", "secrdemo_traps.csv", "spatial-capture", ""),
        ("jolly-seber", "ovenbird_mask.csv", "spatial-capture", ""),
        ("jolly-seber", "ovenbird_captures.csv", "--sessions pool", "--sessions pool"),
        ("state-space", "african_penguin.csv", "--by column", "--by column"),
        ("state-space", "isle_royale.csv", "--column count=", "--column count=Wolf"),
        ("state-space", "harbour_seals_wa_log.csv", "--by column", "--by column --logs e"),
        ("state-space", "skylark.csv", "--by site", "--where site=site_01"),
        ("state-space", "gpdd_series.csv", "--by series", "--where series=9440"),
        ("surplus-production", "european_stocks.csv", "--by Stock", "--by Stock"),
        ("surplus-production", "swordfish_cpue.csv", "--index FILE", ""),
        ("surplus-production", "bigeye_catch.csv", "--index FILE", ""),
        ("depletion", "brook_trout.csv", "--by row", "--by row"),
        ("depletion", "jones_stockwell.csv", "--by row", "--by row"),
        (
            "depletion",
            "greens_creek.csv",
            "--by row",
            "--where location=Greens48 --where year=2001 --where species=Dolly.Varden",
        ),
    ],
)
def test_other_public_data_are_refused_with_what_they_need(public, model, name, words, settled, capsys):
    assert main(["read", model, str(public(name))]) == 2
    assert words in capsys.readouterr().err
    if settled:
        assert main(["read", model, str(public(name)), *shlex.split(settled)]) == 0


def test_other_peoples_estimates_beside_the_passes_are_passed_over(public):
    data = pop.read_removals(public("brook_trout.csv"), where={"sample": 1})
    assert (data.catch.tolist(), dict(data.roles)["Moran.N"]) == ([45, 11, 18, 8], "passed over")


def test_public_logs_are_not_fitted_as_animals(public):
    with pytest.raises(pop.InputError, match="--logs e"):
        pop.read_counts(public("harbour_seals_wa_log.csv"), columns={"count": "SJF"})
