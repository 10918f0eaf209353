"""Files that imitate field records. Each is read rightly, or gets a warning or a refusal that names the cause."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.cli import main
from numpyro_popmodels.counts.common.covariates import count_regressions

FILES = FAULTS / "files"


def read(folder, model, headers=None, **options):
    """The folder's data as a model takes them, under other `headers` if there are any."""
    tables = {path.stem: path for path in (FILES / folder).iterdir()}
    if headers:
        tables = {name: pd.read_csv(path, dtype=str, keep_default_na=False) for name, path in tables.items()}
        tables = {name: table.rename(columns=headers) for name, table in tables.items()}
    return models._RECORDS[model].settle(tables.pop("data"), tables | options)[0]


TWELVE, FOURTEEN = "12 animals on 5 occasions", "14 animals on 12 occasions.* 4 sessions? of 3, 3, 3, 3"
RINGED, SITES = "20 animals.* 9 were found dead", "32 counts at 4 sites? from 2010 to 2017"
ISLANDS = TWELVE + ".*states North Island, South Island"

# The folder, its model, what is found (or None for a refusal), and the words of its warnings or its refusal.
CASES = [
    ("retag", "cormack-jolly-seber", TWELVE, "'old tag'.* 2 of the ids.*retagged"),
    ("winter_labels", "cormack-jolly-seber", TWELVE, ""),
    ("cpue_only", "depletion", "4 periods", ""),
    ("AD_wide", "live-dead", "7 animals.* 4 were found dead, with known fates", ""),
    ("dead_flag_animal", "live-dead", RINGED, ""),
    ("known_fate_weekly", "live-dead", "12 animals.* 6 were found dead, with known fates", ""),
    ("recovery_year_col", "live-dead", RINGED, ""),
    ("two_year_cols", "live-dead", RINGED, ""),
    ("dead_state", "multi-state", None, "'dead' seems to mean found dead.*--dead dead"),
    ("letterO", "multi-state", TWELVE, "letter O"),
    ("mass_first", "multi-state", TWELVE + ".*states A, B$", ""),
    ("season_dates", "multi-state", None, "--sessions pool"),
    ("state_NA", "multi-state", TWELVE + ".*states NA, SA", "NA was read as a state"),
    ("status_and_site", "multi-state", ISLANDS, ""),
    ("us_state", "multi-state", ISLANDS, ""),
    ("wide_dash", "multi-state", TWELVE + ".*states N, S", ""),
    ("month_num_wrap", "robust-design", "from Sep 2020/1 to Mar 2021/3, in 4 sessions? of 3, 3, 3, 3", ""),
    ("two_header_rows", "robust-design", FOURTEEN, "gives no year"),
    ("year_month_occasion", "robust-design", FOURTEEN, ""),
    ("year_month_visit", "robust-design", FOURTEEN, ""),
    ("year_season", "robust-design", FOURTEEN, "spring, fall in each year"),
    ("missing_as_9999", "site-counts", SITES, "'9999'.*--missing 9999"),
    ("colony_key", "site-counts", SITES, ""),
    ("colony_year_key", "site-counts", SITES, ""),
    ("cols_observers", "site-counts", SITES, "'Average'.*no site"),
    ("cols_rain", "site-counts", SITES, "'Rainfall .mm.'.*no site"),
    ("pandas_unnamed", "site-counts", "at 3 site", ""),
    ("pond", "site-counts", SITES, ""),
    ("pond_numbered", "site-counts", SITES, ""),
    ("season_key", "site-counts", "32 counts at 4 site", ""),
    ("trim_minus1", "site-counts", None, "--missing=-1"),
    ("wide_mean_row", "site-counts", SITES, "'Mean'.*no site"),
    ("write_csv_twice", "site-counts", "at 3 site", ""),
    ("zero_not_surveyed", "site-counts", "27 counts", "'surveyed' is 'no'.*missing"),
    ("active_flag", "spatial-capture", "30 detections", "2 traps never worked.*'C17', 'C18'"),
    ("count_col", "spatial-capture", "60 detections", ""),
    ("detected_01", "spatial-capture", "20 detections", ""),
    ("dropped_digit", "spatial-capture", "16 traps", "'C06'.*lost a digit"),
    ("feet", "spatial-capture", "16 traps", ""),
    ("grid_rowcol", "spatial-capture", "64 traps", "rows and columns of a grid"),
    ("km_unlabelled", "spatial-capture", "16 traps", "--unit km"),
    ("missing_minus", "spatial-capture", "16 traps", "'C06'.*a sign"),
    ("paired_cameras_gps", "spatial-capture", "30 detections of 7 animals at 16 traps, on 32 occasions", ""),
    ("two_zones", "spatial-capture", None, "several UTM zones"),
    ("zero_zero", "spatial-capture", "17 traps", "'C17'.*far from"),
    ("typo_year", "state-space", "12 counts", "'2101'.*slip"),
    ("ices", "surplus-production", "from 2000 to 2014, with the index Survey index$", "'Low', 'High'"),
    ("unit_switch", "surplus-production", "the index CPUE", "'Unit' shows that the unit changes"),
]


def check(read, found, words):
    if found is None:
        with pytest.raises(pop.InputError, match=words):
            read()
        return
    data = read()
    assert re.search(found, data._outline())
    assert re.search(words, " ".join(data.warnings)) if words else not data.warnings


def test_every_folder_has_a_case():
    assert sorted(case[0] for case in CASES) == sorted(path.name for path in FILES.iterdir())


@pytest.mark.parametrize(("folder", "model", "found", "words"), CASES, ids=[case[0] for case in CASES])
def test_an_awkward_file_is_read_rightly_or_its_cause_is_named(folder, model, found, words):
    check(lambda: read(folder, model), found, words)


UNDER_OTHER_HEADERS = [
    ("retag", "cormack-jolly-seber", {"old tag": "vorher"}, "14 animals", "--column former_id=vorher"),
    ("winter_labels", "cormack-jolly-seber", {"winter": "hiver"}, TWELVE, ""),
    ("cpue_only", "depletion", {"cpue": "rendement"}, "4 periods", "--column cpue=rendement"),
    ("two_year_cols", "live-dead", {"year_ringed": "beringt", "year_recovered": "Fund"}, RINGED, "'Fund'.*found dead"),
    ("known_fate_weekly", "live-dead", {"status": "Zustand"}, "6 were found dead, with known fates", ""),
    ("status_and_site", "multi-state", {"site": "Insel"}, TWELVE, "first captures from later.*state=Insel"),
    ("us_state", "multi-state", {"colony": "Insel"}, ISLANDS, "'Insel' was taken for the state"),
    ("colony_key", "site-counts", {"colony": "Teich"}, SITES, ""),
    ("cols_observers", "site-counts", {"Average": "Schnitt"}, SITES, "'Schnitt' is the mean of the others"),
    ("cols_rain", "site-counts", {"Rainfall (mm)": "Regen"}, "5 site", "'Regen' is about.*far from the others"),
    ("wide_mean_row", "site-counts", {"Site": "Teich"}, SITES, "'Mean'"),
    ("write_csv_twice", "site-counts", {"X": "Zeile"}, "at 3 site", ""),
    ("zero_not_surveyed", "site-counts", {"surveyed": "begangen"}, "32 counts", "--column surveyed=begangen"),
    ("active_flag", "spatial-capture", {"active": "läuft"}, "18 traps", "--column '?active=läuft"),
    ("count_col", "spatial-capture", {"count": "Fotos"}, "30 detections", "--column detected=Fotos"),
    ("detected_01", "spatial-capture", {"detected": "gesehen"}, "30 detections", "--column detected=gesehen"),
    ("feet", "spatial-capture", {"X (ft)": "Rechts", "Y (ft)": "Hoch"}, None, "--column x=NAME.*--unit"),
    ("two_zones", "spatial-capture", {"zone": "Streifen"}, "16 traps", "between UTM zones"),
    ("unit_switch", "surplus-production", {"Unit": "Einheit"}, "CPUE", "'Einheit' shows that the unit changes"),
    ("ices", "surplus-production", {"Low": "unten", "High": "oben"}, "the index Survey index$", "'unten', 'oben'"),
]


@pytest.mark.parametrize(
    ("folder", "model", "headers", "found", "words"), UNDER_OTHER_HEADERS, ids=[c[0] for c in UNDER_OTHER_HEADERS]
)
def test_the_values_tell_what_an_unknown_header_does_not(folder, model, headers, found, words):
    check(lambda: read(folder, model, headers), found, words)


@pytest.mark.parametrize(
    ("folder", "model", "headers", "options", "found"),
    [
        ("retag", "cormack-jolly-seber", {"old tag": "v"}, {"columns": {"former_id": "v"}}, TWELVE),
        ("dead_state", "multi-state", None, {"dead": "dead"}, TWELVE + ".*states A, B, of which 3 were found dead"),
        ("dead_state", "multi-state", None, {"dead": "none"}, "states A, B, dead"),
        ("season_dates", "multi-state", None, {"sessions": "pool"}, TWELVE + ".*states A, B"),
        ("missing_as_9999", "site-counts", None, {"missing": 9999}, "27 counts"),
        ("trim_minus1", "site-counts", None, {"missing": -1}, "27 counts"),
        ("zero_not_surveyed", "site-counts", {"surveyed": "b"}, {"columns": {"surveyed": "b"}}, "27 counts"),
        ("cols_rain", "site-counts", None, {"columns": {"ignore": "Rainfall (mm)"}}, SITES),
        ("cols_rain", "site-counts", None, {"growth": "~ `Rainfall (mm)`"}, SITES),
        ("count_col", "spatial-capture", {"count": "Fotos"}, {"columns": {"detected": "Fotos"}}, "60 detections"),
        ("active_flag", "spatial-capture", {"active": "road"}, {"p": "~ road"}, "18 traps"),
        ("active_flag", "spatial-capture", {"active": "ok"}, {"columns": {"active": "ok"}}, "18 traps"),
        ("active_flag", "spatial-capture", {"active": "ok"}, {"columns": {"ignore": "ok"}}, "18 traps"),
        ("km_unlabelled", "spatial-capture", None, {"unit": "km"}, "16 traps"),
    ],
)
def test_the_advised_option_settles_the_doubt(folder, model, headers, options, found):
    check(lambda: read(folder, model, headers, **options), found, "")


@pytest.mark.parametrize(
    ("folder", "headers", "options"),
    [
        ("feet", None, {}),
        ("feet", {"X (ft)": "easting_feet", "Y (ft)": "northing_feet"}, {}),
        ("feet", {"X (ft)": "E", "Y (ft)": "N"}, {"columns": {"x": "E", "y": "N"}, "unit": "ft"}),
        ("paired_cameras_gps", None, {}),
    ],
)
def test_the_traps_span_1500_metres_and_work_512_days(folder, headers, options):
    data = read(folder, "spatial-capture", headers, **options)
    np.testing.assert_allclose(np.ptp(data.positions, axis=0), 1500, atol=0.5)
    assert data.usage.sum() == 512


def test_a_mask_in_another_unit_is_converted_to_that_of_the_traps():
    x, y = np.meshgrid(np.arange(499, 503, 0.5), np.arange(4199, 4203, 0.5))
    mask = pd.DataFrame({"x (km)": x.ravel(), "y (km)": y.ravel()})
    data = read("feet", "spatial-capture", mask=mask)
    np.testing.assert_allclose([*data.sides, *data.mask.min(0)], [500, 500, -1750, -1750], atol=1)


def test_idle_traps_have_no_effort_and_a_catch_rate_gives_it():
    assert read("active_flag", "spatial-capture").usage.sum(1).tolist() == [5] * 16 + [0, 0]
    np.testing.assert_allclose(read("cpue_only", "depletion").effort, [10, 20, 5, 10])


def test_the_catch_of_ices_is_the_sum_of_landings_and_discards():
    assert read("ices", "surplus-production").catch[:2].tolist() == [1069, 1432]


def test_sessions_in_months_are_spaced_by_the_calendar():
    data = read("month_num_wrap", "robust-design")
    assert (data.intervals.tolist(), data.step) == ([0, 0, 1] * 3 + [0, 0], "2 months")


def test_a_winter_is_the_interval_from_its_first_year():
    covariates = read("winter_labels", "cormack-jolly-seber").covariates
    assert dict(zip(covariates["year"], covariates["frost"])) == {2010: 10, 2011: 11, 2012: 12, 2013: 13}


@pytest.mark.parametrize(
    ("folder", "headers", "variable", "first_site"),
    [
        ("season_key", None, "rain", [10, 11, 12]),
        ("season_key", {"year": "season"}, "rain", [10, 11, 12]),
        ("colony_year_key", None, "rats", [0, 1, 0]),
        ("colony_year_key", {"colony": "Teich"}, "rats", [0, 1, 0]),
        ("colony_key", None, "area", [3]),
    ],
)
def test_covariates_are_matched_by_the_datas_own_labels(folder, headers, variable, first_site):
    data = read(folder, "site-counts", headers)
    regression = count_regressions(data, {"growth": f"~ {variable}"}, one_path=False)["growth"]
    assert regression.variables[variable].values[0, :3].tolist() == first_site


def test_covariates_are_matched_by_values_dates_and_sessions_under_any_header():
    counts = pd.read_csv(FILES / "pond/data.csv")
    areas = pd.DataFrame({"size": [2, 8, 4, 3], "Name": ["Dale", "Cedar", "Birch", "Ash"]})
    assert pop.read_site_counts(counts, covariates=areas).covariates["region"].tolist() == list(areas["Name"])
    captures = pd.DataFrame({"id": list("aabbc"), "date": ["2020-03-14", "2020-04-14"] * 2 + ["2020-05-14"]})
    weather = pd.DataFrame({"Tag": ["14/05/2020", "15/05/2020", "14/03/2020", "14/04/2020"], "mm": [3, 9, 1, 2]})
    matched = pop.read_captures(captures, covariates=weather).covariates
    assert dict(zip(matched["occasion"], matched["mm"])) == {1: 1, 2: 2, 3: 3}
    moon = pd.DataFrame({"trip": ["Mar 2021", "Sep 2020", "Nov 2020", "Jan 2021"], "moon": [4, 1, 2, 3]})
    matched = read("month_num_wrap", "robust-design", covariates=moon).covariates
    assert matched["session"].tolist() == matched["moon"].tolist()


def test_a_date_outside_its_session_is_refused():
    days = ["2020-05-01", "2020-05-02", "2020-09-01", "2020-09-02", "2021-01-01", "2021-01-02"]
    table = pd.DataFrame({"id": list("abc") * 6, "session": np.repeat([1, 2, 3], 6), "date": np.repeat(days, 3)})
    assert pop.read_captures(table, form="sessions").intervals.astype(bool).sum() == 2
    with pytest.raises(pop.InputError, match=r"'2021-01-02'.*outside its 'session'"):
        pop.read_captures(table.assign(session=[*table["session"][:-1], 2]), form="sessions")


@pytest.mark.parametrize("slip", ["Birch.", "birch", "Brich"])
def test_a_site_that_is_spelt_nearly_as_another_is_warned_of(slip):
    table = pd.read_csv(FILES / "colony_key/data.csv")
    table.loc[10, "colony"] = slip
    (warning,) = pop.read_site_counts(table).warnings
    assert f"'{slip}'" in warning
    assert "'Birch'" in warning


def test_one_stock_of_many_gets_no_warning_of_anothers_rows(capsys):
    path = FAULTS / "stocks/cmsy_layout.csv"
    warned = {stock: "no name" in str(pop.read_fishery(path, where={"Stock": stock}).warnings) for stock in "AB"}
    assert warned == {"A": True, "B": False}


def test_weeks_and_months_are_converted_to_the_unit_of_time():
    table = pd.DataFrame({"id": list("aabbc"), "week": [1, 2, 1, 3, 2], "age (months)": [6, 6, 18, 18, 3]})
    ages = {"phi": "~ Age", "initial_age": "age (months)", "time_unit": "year"}
    record = models._RECORDS["cormack-jolly-seber"]
    data, options = record.settle(table, ages)
    np.testing.assert_allclose(data.intervals, 7 / 365.25)
    assert "converted from months to years" in repr(data)
    variable = record.binding(data, options, None, padded=False).setup.regressions["phi"].variables["Age"]
    np.testing.assert_allclose(sorted(variable.values[0, 0, 0, :, 0]), [0.25, 0.5, 1.5])


@pytest.mark.parametrize("clock", [0, 0.58])
def test_detections_may_have_a_spreadsheets_day_numbers(clock):
    table = pd.read_csv(FILES / "feet/data.csv")
    serial = (pd.to_datetime(table["date"]) - pd.Timestamp("1899-12-30")).dt.days + clock
    data = pop.read_detections(table.assign(date=serial), traps=FILES / "feet/traps.csv", dates="excel")
    assert data.occasion.tolist() == read("feet", "spatial-capture").occasion.tolist()


@pytest.mark.parametrize(
    ("columns", "used", "unread"),
    [
        ({"r": ["0.2-0.8", "0.1 to 0.4"]}, "r", ""),
        ({"r": ["LogNormal (-1, 0.5)"] * 2}, "r", ""),
        ({"r.mean": [0.3, 0.4], "r.sd": [0.1, 0.1]}, "", "'r.mean', 'r.sd'"),
        ({"shape": [0.2, 1]}, "", "'shape'"),
        ({"StartYear": [2001, 2002], "EndYear": [2010, 2011]}, "", "'StartYear', 'EndYear'"),
        ({"intb.low": 0.2, "intb.hi": 0.6, "int.yr": 2005, "Blim": [200, 300]}, "B_K[2005]", ""),
    ],
)
def test_a_table_of_priors_uses_each_column_or_names_it(columns, used, unread):
    from numpyro_popmodels._api import series

    stock = pd.read_csv(FILES / "ices/data.csv")[["Year", "Catch", "Survey index"]]
    stocks = pd.concat([stock.assign(Stock=name) for name in "AB"])
    priors = pd.DataFrame({"Stock": ["A", "B"], "K.low": 5e3, "K.hi": 5e4} | columns)
    request, split = series.prepare(models._RECORDS["surplus-production"], stocks, "Stock", {})
    request = series.with_prior_table(request, split, priors)
    assert set(request.own_priors["A",]) == {"K", used} - {""}
    assert f"no use was made of {unread}." in request.warnings[0] if unread else not request.warnings


def test_the_command_shows_the_reading_with_its_warning(capsys, monkeypatch):
    monkeypatch.chdir(FILES / "zero_zero")
    assert main(shlex.split("read spatial-capture data.csv --traps traps.csv")) == 0
    shown = capsys.readouterr()
    assert ("Found 30 detections" in shown.out, "'C17'" in shown.err) == (True, True)


def test_rows_of_dead_animals_are_warned_of_under_any_word_and_can_be_left_out():
    table = pd.read_csv(FAULTS / "layouts/dead_as_state.csv")
    alive = pop.read_captures(table[table["state"] != "dead"][["id", "year"]]).to_frame()
    for word in ("found dead", "verendet"):
        noted = table[["id", "year"]].assign(Bemerkung=np.where(table["state"] == "dead", word, ""))
        assert re.search(f"'Bemerkung' is '{word}'.*--dead '?{word}", pop.read_captures(noted).warnings[0])
        assert pop.read_captures(noted, dead=word).to_frame()[["ch", "freq"]].equals(alive)


def test_a_column_that_only_marks_recaptures_is_understood():
    table = pd.read_csv(FILES / "status_and_site/data.csv").drop(columns="site")
    assert not pop.read_captures(
        table.rename(columns={"status": "recap"}).replace({"new": "N", "recapture": "Y"})
    ).warnings


def test_sessions_are_known_by_their_values_and_by_the_names_of_seasons():
    table = pd.read_csv(FILES / "year_season/data.csv")
    expected = read("year_season", "robust-design").to_frame()
    named = table.assign(session=table["season"].str.title() + " " + table["year"].astype(str))[
        ["tag", "session", "night"]
    ]
    assert pop.read_captures(named[::-1], form="sessions").to_frame().equals(expected)
    assert re.search(FOURTEEN, read("month_num_wrap", "robust-design", {"night": "Fangnacht"})._outline())


def test_fleets_in_different_units_are_added_in_the_first():
    table = pd.DataFrame({"year": [1, 2], "trawl (t)": [10, 12], "line (kg)": [500, 250], "cpue": [2, 1]})
    assert pop.read_fishery(table, columns={"catch": "trawl (t)+line (kg)"}).catch.tolist() == [10.5, 12.25]


STEADY = pd.DataFrame({"year": range(2001, 2011), "count": [150, 162, 171, 149, 180, 168, 155, 140, 176, 158]})


@pytest.mark.parametrize(
    ("reader", "table", "words"),
    [
        (pop.read_counts, STEADY.replace(180, 1800), "'1800'.*far from the rest"),
        (pop.read_counts, STEADY.replace(180, 18), "'18'.*far from the rest"),
        (pop.read_counts, STEADY.assign(volledig=["ja", "nee"] * 5), "'ja', 'nee'"),
        (pop.read_removals, pd.DataFrame({"catch": [80, 125, 145, 155]}), "running total"),
        (
            pop.read_removals,
            pd.DataFrame({"catch": [8, 5, 2], "effort": [1, 60, 55], "u": ["h", "min", "min"]}),
            "unit",
        ),
        (
            pop.read_site_counts,
            pd.read_csv(FILES / "pond/data.csv").assign(year=lambda table: [*table["year"][:-1], 2031]),
            "'2031'",
        ),
    ],
)
def test_a_slip_is_quoted(reader, table, words):
    assert re.search(words, " ".join(reader(table).warnings))


def test_a_word_that_only_traps_without_detections_have_is_named():
    traps = pd.read_csv(FILES / "active_flag/traps.csv").rename(columns={"active": "status"})
    data = read("active_flag", "spatial-capture", traps=traps.replace({"yes": "ok", "no": "stolen"}))
    assert "'status' is 'stolen'" in data.warnings[0]


def test_read_takes_the_models_options_too(capsys):
    path = FAULTS / "layouts/collars_first_and_last.csv"
    assert main(["read", "live-dead", str(path), "--encounters", "known-fate"]) == 0
    assert "with known fates" in capsys.readouterr().out


def test_a_letter_for_not_seen_is_pointed_out_and_can_be_declared():
    table = pd.read_csv(FILES / "wide_dash/data.csv").replace("-", "x")
    assert "--blanks zero" in pop.read_captures(table, form="states").warnings[0]
    declared = pop.read_captures(table, form="states", missing="x", blanks="zero")
    assert declared.to_frame().equals(read("wide_dash", "multi-state").to_frame())


@pytest.mark.parametrize(
    "site", [{"Nine Mile": [50, 47, 52, 44]}, {"Snow Hill": [50, 47, 52, 44]}, {"Elm": [1, 2, 3, 4]}]
)
def test_a_site_that_only_resembles_something_else_is_kept(site):
    table = pd.DataFrame({"year": range(2001, 2005), "Ash": [38, 35, 32, 27], "Birch": [65, 56, 53, 54]} | site)
    assert pop.read_site_counts(table).sites == ("Ash", "Birch", *site)
