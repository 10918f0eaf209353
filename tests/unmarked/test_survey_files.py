"""How visits, camera surveys and distances are read, and what is refused."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, fit

import numpyro_popmodels as pop
from numpyro_popmodels import models

NAN = np.nan
WIDE = """site,y.1,y.2,y.3,forest,wind.1,wind.2,wind.3
a,0,0,0,10,1,2,3
b,2,,1,20,2,,1
c,,,,30,,,
d,0,1,4,45,3,3,0
"""
COUNTS = [[0, 0, 0], [2, NAN, 1], [NAN, NAN, NAN], [0, 1, 4]]
FLAT = """Region.Label,Area,Sample.Label,Effort,distance,size,cover
north,50,1,2,10,1,open
north,50,1,2,35,4,open
north,50,2,1.5,,,dense
south,20,1,3,90,2,dense
south,20,2,1,5,1,open
"""
LINES = {"transect": "line", "units": "m,km,ha"}


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def settled(model, data, **options):
    return models._RECORDS[model].settle(data, options)[0]


def assert_same(one, other):
    assert (one.sites, one.seasons, set(one.covariates)) == (other.sites, other.seasons, set(other.covariates))
    np.testing.assert_equal((one.counts, one.covariates), (other.counts, other.covariates))


def test_a_wide_file_keeps_its_zeros_and_its_blanks():
    data = pop.read_visits(frame(WIDE))
    np.testing.assert_equal(data.counts[:, 0], COUNTS)
    assert {name: each.shape for name, each in data.covariates.items()} == {"wind": (4, 1, 3), "forest": (4, 1, 1)}
    assert not data.warnings
    assert_same(pop.read_visits(data.to_frame()), data)


@pytest.mark.parametrize("header", ["count{}", "Visit {}", "pass{}", "det_{}", "c{}", "{}", "2020-05-0{}"])
def test_the_visits_columns_may_have_other_names(header):
    table = frame(WIDE).iloc[:, :5].rename(columns={f"y.{n}": header.format(n) for n in (1, 2, 3)})
    np.testing.assert_equal(pop.read_visits(table).counts[:, 0], COUNTS)


def test_numbered_covariates_of_sites_keep_their_own_names():
    data = pop.read_visits(frame(WIDE.replace("wind.", "x")))
    assert (data.covariates["x"].shape, data.covariates["x1"].shape) == ((4, 1, 3), (4, 1, 1))


@pytest.mark.parametrize("model", ["occupancy", "n-mixture"])
def test_long_and_wide_files_give_one_answer(model):
    state = "psi" if model == "occupancy" else "abundance"
    data = pop.simulate(model, beta_p=[0, 0.5], missing=0.2, **{f"beta_{state}": [0.5, 0.5]})[0]
    wide = pd.DataFrame({"site": data.sites, "x1": data.covariates["x1"].ravel()})
    for visit in range(4):
        wide[f"y.{visit + 1}"], wide[f"w1.{visit + 1}"] = data.counts[:, 0, visit], data.covariates["w1"][:, 0, visit]
    long = data.to_frame().dropna().sample(frac=1, random_state=0)
    one, other = (
        fit(model, each, method="mle", p="~ w1 + visit", **{state: "~ x1"}).summary() for each in (wide, long)
    )
    pd.testing.assert_frame_equal(one, other.loc[one.index], rtol=1e-6)


def test_visits_are_put_in_order_by_their_dates_which_become_days_of_the_year():
    data = pop.read_visits(frame("site,date,detected\na,2021-01-05,yes\na,2020-12-20,no\nb,2020-12-22,no\n"))
    np.testing.assert_equal(data.counts[:, 0], [[0, 1], [0, NAN]])
    np.testing.assert_equal(data.covariates["date"][:, 0], [[355, 370], [357, NAN]])


def test_seasons_come_from_a_column_or_from_their_number():
    rows = "site,year,y.1,y.2\na,2001,1,0\na,2002,0,0\na,2004,0,1\nb,2004,1,\n"
    by_column = pop.read_visits(frame(rows))
    assert by_column.seasons == ("2001", "2002", "2003", "2004")
    np.testing.assert_equal(by_column.counts[0], [[1, 0], [0, 0], [NAN, NAN], [0, 1]])
    assert_same(pop.read_visits(by_column.to_frame()), by_column)
    by_number = pop.read_visits(frame("y.1,y.2,y.3,y.4,rain.1,rain.2\n1,0,0,1,5,7\n0,0,1,1,5,7\n"), seasons=2)
    np.testing.assert_equal(by_number.counts[1], [[0, 0], [1, 1]])
    np.testing.assert_equal(by_number.covariates["rain"], [[[5], [7]]])


def test_depletions_files_are_read_and_one_site_gets_its_answer():
    passes = pd.DataFrame({"pass": [1, 2, 3, 4], "catch": [120, 95, 31, 30], "effort": [10, 15, 8, 12]})
    one_site = fit("n-mixture", passes, protocol="removal", method="mle").summary()
    depletion = fit("depletion", passes, method="mle").summary()
    assert one_site.loc["N_total", "mean"] == pytest.approx(depletion.loc["N", "mean"], rel=0.01)
    assert one_site.loc["p", "mean"] == pytest.approx(-np.expm1(-11.25 * depletion.loc["q", "mean"]), rel=0.02)


def test_visits_and_sites_that_lack_a_covariate_in_use_are_left_out_and_counted():
    table = frame(WIDE.replace("a,0,0,0,10,1,2,3", "a,0,0,0,10,1,,").replace("45", ""))
    assert settled("occupancy", table)._made.sum() == 8
    data = settled("occupancy", table, p="~ wind", psi="~ forest")
    np.testing.assert_equal(data.counts[:, 0], [[0, NAN, NAN], [2, NAN, 1], [NAN] * 3, [NAN] * 3])
    assert [each.split(" left out")[0] for each in data.warnings] == ["1 site was", "2 visits were"]
    assert any("reduced to detections" in each for each in data.notices)


def test_a_covariate_that_only_detections_have_is_refused():
    table = pop.simulate("occupancy")[0].to_frame()
    with pytest.raises(pop.InputError, match="missing wherever nothing was found"):
        settled("occupancy", table.assign(flock=np.where(table["count"] > 0, table.index, NAN)), p="~ flock")


def test_a_file_without_zeros_is_warned_of():
    table = pop.simulate("occupancy")[0].to_frame().query("count > 0")
    assert [each.code for each in pop.read_visits(table).warnings] == ["no-zeros"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (WIDE.replace("b,2", "b,-2"), {}, r"row \d+ \(site b\): '-2' in column 'y.1' is negative"),
        (WIDE.replace("b,2", "b,2.5"), {}, r"site b.*'2.5'.*not a whole number"),
        (WIDE.replace("\nd,", "\na,"), {}, "'a'.*occurs again"),
        (WIDE.replace("y.2", "y.5"), {}, "not numbered 1, 2, 3"),
        (WIDE.replace("y.", "c").replace("wind.", "k"), {}, "could be c1:c3 or k1:k3"),
        (WIDE, {"seasons": 2}, "do not divide evenly"),
        (WIDE, {"species": "fox"}, "--traps"),
        (WIDE, {"psi": "~ wind"}, "differs between the visits"),
        (WIDE, {"psi": "~ forrest"}, "Did you mean 'forest'"),
        (WIDE, {"extinction": "~ forest"}, "needs several seasons"),
        (WIDE, {"psi": "~ forest", "abundance": "constant"}, "Put its formula in --abundance"),
        (WIDE, {"psi": "~ spatial"}, "needs each site's coordinates"),
        ("site,visit,species,count\na,1,x,1\na,1,y,0\nb,1,x,0\nb,1,y,0\n", {}, "--by species"),
        ("site,visit,count\na,1,0\na,ca. 2,1\nb,1,1\nb,2,0\n", {}, "'ca. 2' in column 'visit'"),
        ("site,year,y.1,y.2\na,2001,0,1\na,2002?,1,1\n", {}, "'2002.' in column 'year'"),
        ("site,height\na,1\nb,2\n", {}, "--column count=NAME"),
        ("site,y.1,y.2\na,0,0\nb,0,0\n", {}, "only zeros"),
    ],
)
def test_a_faulty_survey_of_visits_is_refused_with_its_cause(text, options, words):
    with pytest.raises(pop.InputError, match=words):
        fit("occupancy", frame(text), **options)


def test_a_survey_beyond_the_limits_is_refused():
    with pytest.raises(pop.InputError, match="too much to sum exactly"):
        fit("n-mixture", frame("site,y.1,y.2\na,900000,800000\nb,0,0\n"))
    rows = pd.DataFrame({"site": np.append(np.arange(4000), np.zeros(3000, int)), "visit": np.arange(7000), "count": 0})
    with pytest.raises(pop.InputError, match="the limit is 10,000,000"):
        pop.read_visits(rows)


def test_other_models_name_the_one_that_fits_a_survey():
    with pytest.raises(pop.InputError, match="Fit it with the model occupancy"):
        pop.read_captures(frame(WIDE))
    with pytest.raises(pop.InputError, match="Fit it with the model distance"):
        pop.read_visits(frame(FLAT))


# Cameras

CAMERAS = """station,start,end,problem1_from,problem1_to,trail
A,2020-03-01,2020-03-17,,,yes
B,2020-03-05,2020-03-21,2020-03-08,2020-03-14,no
C,2020-03-01,2020-03-07,,,no
"""
RECORDS = """station,species,datetime
A,Red fox,2020-03-02 23:10
A,Red fox,2020-03-03 01:00
A,Badger,2020-03-09 02:00
B,Red fox,2020-03-21 04:30
"""


def test_a_camera_surveys_days_are_pooled_into_visits_with_their_effort():
    data = pop.read_visits(frame(RECORDS), traps=frame(CAMERAS), species="red fox", occasion_days=7)
    np.testing.assert_equal(data.counts[:, 0], [[1, 0, 0], [0, NAN, 1], [0, NAN, NAN]])
    np.testing.assert_equal(data.covariates["effort"][:, 0], [[7, 7, 3], [3, NAN, 7], [7, NAN, NAN]])
    assert data.covariates["trail"].ravel().tolist() == ["yes", "no", "no"]
    assert any(
        "log(effort)" in each
        for each in models._RECORDS["occupancy"]
        .binding(*models._RECORDS["occupancy"].settle(data, {}), None, False)
        .warnings
    )


def test_records_may_name_the_deployments_of_a_station_in_several_seasons():
    cameras = "deploymentID,locationName,year,deploymentStart,deploymentEnd\n"
    cameras += "d1,A,2020,2020-03-01,2020-03-04\nd2,A,2021,2021-03-01,2021-03-04\nd3,B,2021,2021-03-03,2021-03-04\n"
    records = "deploymentID,eventStart,scientificName\nd2,2021-03-04T10:00:00Z,Lynx lynx\nd1,2020-03-01T10:00:00Z,\n"
    data = pop.read_visits(frame(records), traps=frame(cameras), occasion_days=2)
    assert (data.sites, data.seasons) == (("A", "B"), ("2020", "2021"))
    np.testing.assert_equal(data.counts, [[[0, 0], [0, 1]], [[NAN, NAN], [NAN, 0]]])


@pytest.mark.parametrize(
    ("records", "species", "words"),
    [
        (RECORDS, None, "several species.*--species"),
        (RECORDS, "Red fx", "Did you mean 'Red fox'"),
        (RECORDS.replace("03-21", "03-10"), "Red fox", "'B'.*was not working on that day"),
        (RECORDS.replace("B,Red", "D,Red"), "Red fox", "'D'.*is not in"),
    ],
)
def test_a_faulty_camera_survey_is_refused(records, species, words):
    with pytest.raises(pop.InputError, match=words):
        pop.read_visits(frame(records), traps=frame(CAMERAS), species=species)


# Distances


def test_a_flat_file_keeps_its_empty_lines_and_those_that_truncation_empties():
    data = pop.read_distances(frame(FLAT), truncate=50, **LINES)
    assert data.transects == ("north/1", "north/2", "south/1", "south/2")
    np.testing.assert_allclose(data._covered, np.array([2, 1.5, 3, 1]) * 10)
    assert (data.distances[data._used].tolist(), data.sizes.tolist()) == ([10, 35, 5], [1, 4, 2, 1])
    assert data.covariates["cover"].tolist() == ["open", "dense", "dense", "open"]
    again = pop.read_distances(data.to_frame(), **data._companions()[1])
    pd.testing.assert_frame_equal(again.to_frame(), data.to_frame())


def test_units_come_from_the_headers_and_are_converted_to_those_given():
    table = frame(FLAT).rename(columns={"Area": "Area (km2)", "Effort": "Effort (nmi)", "distance": "distance_ft"})
    own, converted = pop.read_distances(table, transect="line"), pop.read_distances(table, **LINES)
    assert own.units == ("ft", "nmi", "km2")
    assert own._covered[0] == pytest.approx(2 * 90 * 0.3048 * 2 * 1852 / 1e6)
    np.testing.assert_allclose(converted._covered, 100 * own._covered)
    np.testing.assert_allclose(converted.areas, [5000, 2000])


def test_exact_distances_in_bands_give_the_answer_of_a_file_of_counts():
    data, edges = pop.simulate("distance", transect="point", transects=60)[0], [0, 30, 60, 100]
    counts = [np.histogram(data.distances[data.detected_on == k], edges)[0] for k in range(60)]
    wide = pd.DataFrame(counts, columns=["y.1", "y.2", "y.3"])
    options = {"bins": edges, "density": "constant", "method": "mle"}
    one, other = fit("distance", data, **options), fit("distance", wide, transect="point", units="m,ha", **options)
    pd.testing.assert_frame_equal(one.summary(), other.summary())
    assert one.run["aic"] == pytest.approx(other.run["aic"])
    again = pop.read_distances(other.data.to_frame(), transect="point", units="m,ha")
    assert again.bins == other.data.bins
    np.testing.assert_equal(again.distances, other.data.distances)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (FLAT, {"units": "m,km,ha"}, "--transect line or --transect point"),
        (FLAT, {"transect": "line"}, "--units m,km,ha"),
        (FLAT, {"transect": "point"}, "--units m,ha"),
        (FLAT, LINES | {"units": "m,ha"}, "Give --units three"),
        (FLAT, LINES | {"units": "m,km,acres"}, "units cannot be"),
        (FLAT, LINES | {"bins": "0,20,50"}, r"row \d+: the distance 90 is beyond the last band.*--truncate 50"),
        (FLAT, LINES | {"bins": "0,20,50,100", "truncate": 70}, "far edge of a band"),
        (FLAT, LINES | {"truncate": 1}, "no detection"),
        (
            FLAT.replace("1,2,35", "1,2.5,35"),
            LINES,
            r"row \d+.*'2.5' in column 'Effort' differs from this line's effort",
        ),
        (FLAT.replace("south,20,2", "south,25,2"), LINES, "differs from this region's area"),
        (FLAT.replace("2,10,1", "2,-10,1"), LINES, "'-10'.*is negative"),
        (FLAT.replace("2,10,1", "2,,1"), LINES, "is missing for a group that was seen"),
        (FLAT.replace("2,10,1", "2,10,"), LINES, "is no size"),
        (FLAT.replace("1.5,,,dense", "1.5,,,"), LINES | {"density": "~ cover"}, "missing wherever nothing was found"),
        (FLAT, LINES | {"density": "~ size"}, "Put it in --sigma"),
        (FLAT, LINES | {"density": "constant", "sigma": "~ size + cover"}, "not on both"),
        (FLAT, LINES | {"distribution": "poisson", "method": "mle"}, "--density constant"),
        ("site,y.1,y.2,Length\na,1,0,2\nb,0,0,1\n", LINES, "Give their 3 edges with --bins"),
        ("site,y.1,y.2,Length\na,1,,2\nb,0,0,1\n", LINES | {"bins": "0,5,9"}, "is blank, though other bands"),
        ("site,y.1,y.2\na,1,0\nb,0,0\n", LINES | {"bins": "0,5,9"}, "no effort column"),
    ],
)
def test_a_faulty_distance_survey_is_refused_with_its_row_or_its_option(text, options, words):
    with pytest.raises(pop.InputError, match=words):
        fit("distance", frame(text), **options)


def test_a_line_that_lacks_a_covariate_is_left_out_with_its_detections():
    data = pop.read_distances(frame(FLAT), **LINES)
    lacking = replace(data, covariates={"cover": np.array(["", "dense", "dense", "open"])})
    kept = settled("distance", lacking, density="~ cover")
    assert (kept.transects[0], kept.detected_on.tolist(), kept.sizes.tolist()) == ("north/2", [1, 2], [2, 1])
    assert kept.warnings[-1].startswith("1 line was left out")


@pytest.mark.parametrize(
    ("records", "cameras"),
    [("camtrapdp_observations.csv", "camtrapdp_deployments.csv"), ("seasons_records.csv", "seasons_stations.csv")],
)
def test_the_standard_tables_of_camera_surveys_are_read_as_they_are(records, cameras):
    folder = FAULTS / "layouts"
    data = pop.read_visits(folder / records, traps=folder / cameras, occasion_days=7)
    table = pd.read_csv(folder / records).query("observationType == 'animal'" if "dp" in records else "index >= 0")
    assert data.warnings == ()
    assert (data.counts > 0).any((1, 2)).sum() == table["deploymentID" if "dp" in records else "Station"].nunique()
