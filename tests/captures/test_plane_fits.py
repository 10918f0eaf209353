"""Spatial capture-recapture from files: their forms, the messages, the checks, and published values."""

import numpy as np
import pandas as pd
import pytest
from helpers import failed, fit

import numpyro_popmodels as pop
from numpyro_popmodels.captures.plane.spatial_capture import SPATIAL_CAPTURE

answers = pytest.mark.answers
MODEL = "spatial-capture"
TRAPS = pd.DataFrame({"trap": ["A1", "A2", "B1", "B2"], "x": [0, 30, 0, 30], "y": [0, 0, 40, 40]})
CAPTURES = pd.DataFrame({"id": list("aabbc"), "occasion": [1, 2, 1, 3, 2], "trap": ["A1", "A2", "B1", "B2", "A2"]})


def setup(captures=CAPTURES, traps=TRAPS, priors=None, **options):
    return SPATIAL_CAPTURE.binding(*SPATIAL_CAPTURE.settle(captures, options | {"traps": traps}), priors, padded=True)


def refusal(*tables, **options):
    with pytest.raises(pop.InputError) as caught:
        setup(*tables, **options)
    return str(caught.value)


def assert_same(one, other):
    for field in ("animal", "occasion", "trap", "positions", "usage", "lost"):
        np.testing.assert_allclose(getattr(one, field), getattr(other, field), atol=1e-8)


def grid(side, low=-100, high=140):
    return pd.DataFrame([(x, y) for x in range(low, high, side) for y in range(low, high, side)], columns=["x", "y"])


# Files


def test_secrs_text_files_are_read_as_they_are(write):
    captures = (
        "# Session ID Occasion Detector Sex\nS a 1 A1 F\nS a 2 A2 F\nS b 1 B1 M\nS b -3 B2 M # dead\nS c 2 A2 F\n"
    )
    traps = "# Detector x y usage / bait\nA1 0 0 101 / 1\nA2 30 0 111 / 0\nB1 0 40 110 / 0\nB2 30 40 011 / 1\n"
    data = pop.read_detections(write(captures, "capt.txt"), traps=write(traps, "trap.txt"))
    table = CAPTURES.assign(occasion=[1, 2, 1, -3, 2])
    assert_same(data, pop.read_detections(table, traps=TRAPS.assign(usage=["101", "111", "110", "011"])))
    assert data.usage.tolist() == [[1, 0, 1], [1, 1, 1], [1, 1, 0], [0, 1, 1]]
    assert data.lost.tolist() == [False, False, False, True, False]
    assert data.traits["Sex"].tolist() == ["F", "M", "F"]
    assert data.trap_covariates["bait"].tolist() == [1, 0, 0, 1]


def test_secrs_captures_may_give_places_and_a_session_that_caught_nothing(write):
    captures = "# Session ID Occasion X Y\n1 a 1 0 0\n1 a 2 30 40\n2 NONE 4 0 0\n"
    data = pop.read_detections(write(captures, "capt.txt"), traps=TRAPS)
    assert (data.trap.tolist(), data.lengths.tolist(), data.ids) == ([0, 3], [2, 4], ("a",))


def test_a_camera_survey_has_an_occasion_for_each_day_that_a_station_worked():
    times = ["2021-03-01 23:10", "2021-03-04 01:00", "2021-03-04 01:20", "2021-03-06 12:00"]
    photos = pd.DataFrame({"Individual": list("aaab"), "Station": ["A1", "A2", "A2", "B2"], "DateTimeOriginal": times})
    stations = TRAPS.rename(columns={"trap": "Station"}).assign(
        Setup_date=["01/03/2021", "02/03/2021", "01/03/2021", "03/03/2021"],
        Retrieval_date=["05/03/2021", "13/03/2021", "06/03/2021", "06/03/2021"],
        Problem1_from=[None, "07/03/2021", None, None],
        Problem1_to=[None, "12/03/2021", None, None],
    )
    data = pop.read_detections(photos, traps=stations)
    assert data.usage.sum(1).tolist() == [5, 6, 6, 4]
    assert data.occasion.tolist() == [0, 3, 3, 5]
    assert "1 detection repeats another" in " ".join(setup(photos, stations, {"sigma": 30}).warnings)
    late = photos.assign(DateTimeOriginal=[*times[:3], "2021-03-13 12:00"])
    assert "row 4" in refusal(late, stations) and "was not working then" in refusal(late, stations)


def test_map_coordinates_in_the_millions_and_in_km_give_the_same_places():
    near = TRAPS.assign(x=TRAPS["x"] + 0.123, y=TRAPS["y"] + 0.456)
    far = near.assign(x=near["x"] + 712_000, y=near["y"] + 9_345_000)
    plain = pop.read_detections(CAPTURES, traps=near)
    assert_same(pop.read_detections(CAPTURES, traps=far), plain)
    assert_same(pop.read_detections(CAPTURES, traps=far.assign(x=far["x"] / 1e3, y=far["y"] / 1e3), unit="km"), plain)
    assert "--unit km" in refusal(CAPTURES, near.assign(x=near["x"] / 10, y=near["y"] / 10))


@pytest.mark.parametrize("names", [("longitude", "latitude"), ("x", "y")])
def test_degrees_are_projected_with_a_notice(names):
    places = dict(zip(names, ([-55.60001, -55.59001] * 2, [-45.00501] * 2 + [-44.99501] * 2)))
    data = pop.read_detections(CAPTURES, traps=pd.DataFrame({"trap": TRAPS["trap"]} | places))
    # At 45 degrees, a degree of longitude is 78,847 m, and one of latitude 111,132 m.
    np.testing.assert_allclose(np.ptp(data.positions, axis=0), [788.47, 1111.32], rtol=1e-4)
    assert "projected to metres" in " ".join(data.notices)


@pytest.mark.parametrize(
    ("captures", "traps", "options", "words"),
    [
        (CAPTURES.replace("B2", "B9"), TRAPS, {}, "row 4.*'B9'.*is no trap of"),
        (CAPTURES.replace("B2", "b2"), TRAPS, {}, "If it is 'B2'"),
        (CAPTURES, TRAPS.assign(usage=["111", "101", "111", "111"]), {}, "row 2.*was not working"),
        (CAPTURES, TRAPS.assign(usage=["111", "11", "111", "111"]), {}, "leading zeros"),
        (CAPTURES, TRAPS, {"mask": grid(10) + 5000}, "off the mask"),
        (CAPTURES, TRAPS, {"mask": grid(10), "buffer": 100}, "--buffer has no effect"),
        (CAPTURES.assign(trap=["A1", "A1", "B1", "B1", "A2"]), TRAPS, {}, "No animal .* at two places"),
        (CAPTURES.assign(occasion=[1, 1, 1, 3, 2]), TRAPS, {"detector": "multi"}, "row 2.*second trap"),
        (CAPTURES, pd.concat([TRAPS, TRAPS[:1]]), {}, "occurs again"),
        (CAPTURES, None, {}, "--traps FILE"),
        (CAPTURES, TRAPS, {"open": True}, "has one"),
        (CAPTURES, TRAPS, {"buffer": 1e5, "cell": 1}, "over 250,000 cells"),
        (CAPTURES, TRAPS, {"density": "~ caught_before"}, "belongs to an animal"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(captures, traps, options, words):
    with pytest.raises(pop.InputError, match=words):
        setup(captures, traps, **options)


def test_a_trap_in_a_hole_of_the_mask_is_warned_of():
    mask = grid(10)
    warnings = " ".join(setup(mask=mask[np.hypot(mask["x"], mask["y"]) > 15]).warnings)
    assert "1 trap lies off the mask, such as 'A1'" in warnings
    assert "off the mask" not in " ".join(setup(mask=mask).warnings)


# Whole fits


def simulated(seed=0, **settings):
    """The captures and the traps, without the mask, and the truth."""
    data, truth = pop.simulate(MODEL, seed=seed, **{"detector": "multi", "lambda0": 0.3} | settings)
    return {"data": data.to_frame(), "traps": data._companions()[0]["traps"], "detector": data.detector}, truth


@answers
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("secrdemo", {"detection": "half-normal"}, {"D": 5.479803, "g0": 0.273191, "sigma": 29.36583}),
        ("secrdemo", {"buffer": 100}, {"D": 5.485, "lambda0": 0.307, "sigma": 28.764}),
        pytest.param(
            "ovenbird",
            {"detection": "half-normal"},
            {"D": 0.910589, "g0": 0.027631, "sigma": 78.5754},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_values_of_secr_and_opencr_are_met(name, options, expected, public):
    files = {each: public(f"{name}_{each}.csv") for each in ("traps", "mask")[: 2 - ("buffer" in options)]}
    found = fit(MODEL, public(f"{name}_captures.csv"), detector="multi", method="mle", **files, **options)
    summary = found.summary()
    np.testing.assert_allclose(summary.loc[list(expected), "mean"], list(expected.values()), rtol=1e-3)
    assert np.isfinite(summary["sd"]).all()


@pytest.mark.slow
def test_maximum_likelihood_and_nuts_agree_on_the_number_and_its_error():
    survey = simulated(D=15, rows=6)[0]
    for likelihood in ("full", "conditional"):
        mle, nuts = (fit(MODEL, **survey, likelihood=likelihood, method=each).summary() for each in ("mle", "nuts"))
        for row in ("D", "N", "sigma"):
            assert abs(mle.loc[row, "mean"] - nuts.loc[row, "mean"]) < 0.25 * nuts.loc[row, "sd"]
            assert mle.loc[row, "sd"] == pytest.approx(nuts.loc[row, "sd"], rel=0.1)


@pytest.mark.slow
def test_a_narrow_buffer_or_coarse_cells_fail_a_check_that_says_how_far_d_moves():
    survey = simulated()[0]
    good, narrow, coarse = (
        fit(MODEL, **survey, method="mle", **each) for each in ({}, {"buffer": 40}, {"buffer": 120, "cell": 60})
    )
    assert "D depends" not in failed(good)
    assert "D depends on the buffer" in failed(narrow) and "D depends on the cell size" in failed(coarse)
    change = good.summary().loc["D", "mean"] / narrow.summary().loc["D", "mean"] - 1
    assert narrow.run["buffer_change"] == pytest.approx(change, rel=0.25)


@answers
def test_the_centres_and_the_surface_add_up_and_are_in_the_files_coordinates():
    survey = simulated()[0]
    survey["traps"] = survey["traps"].assign(x=lambda t: t["x"] + 500_000, y=lambda t: t["y"] + 7_000_000)
    found = fit(MODEL, **survey, cell=15)
    centres, surface = (found.tables()[name] for name in ("centres", "surface"))
    assert surface["realised"].sum() * 15**2 / 10_000 == pytest.approx(found.draws["N"].mean(), rel=0.03)
    means = survey["data"].merge(survey["traps"]).groupby("id")[["x", "y"]].mean().loc[centres.index]
    assert np.median(np.hypot(*(centres[["x", "y"]] - means).to_numpy().T)) < 15


@pytest.mark.slow
def test_a_mistyped_trap_and_the_wrong_detector_are_found():
    survey = simulated(rows=9)[0]
    rows = survey["data"]
    busiest = rows[rows["trap"].isin([f"T{k}" for k in range(1, 19)])]["id"].mode()[0]
    wrong = rows.copy()
    wrong.loc[rows.index[rows["id"] == busiest][0], "trap"] = "T81"
    assert f"Animal '{busiest}' moved much further" in failed(fit(MODEL, **survey | {"data": wrong}, method="mle"))
    assert "--detector multi" in failed(fit(MODEL, **survey | {"detector": None}, method="mle"))


def test_a_spreadsheets_serial_days_are_never_taken_for_covariates_of_the_traps():
    photos = CAPTURES.drop(columns="occasion").assign(date=[f"2021-03-0{day}" for day in (1, 2, 1, 3, 2)])
    data = pop.read_detections(photos, traps=TRAPS.assign(start=44256, end=[44260, 44260, 44262, 44258]))
    assert data.usage.sum(1).tolist() == [5, 5, 7, 3]
