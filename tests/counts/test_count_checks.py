import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, failed, fit

import numpyro_popmodels as pop

pytestmark = pytest.mark.answers

COUNTS = FAULTS / "counts"


def risks(fitted, threshold):
    return fitted.analyse("viability", threshold=threshold).tables["risk"]["value"]


def test_a_noisy_decline_fails_the_ceiling_and_gets_the_risk_under_both_curves():
    falling = fit("state-space", COUNTS / "noisy_decline.csv")
    assert "Fit --curve exponential" in failed(falling, "assumption")
    found = risks(falling, 92)
    assert found["risk"] < 0.1
    assert found["risk_exponential"] == pytest.approx(0.9, abs=0.03)
    steady = fit("state-space", COUNTS / "noisy_decline.csv", curve="exponential")
    assert not failed(steady, "assumption")
    assert risks(steady, 92)["risk"] == pytest.approx(found["risk_exponential"], abs=0.02)


def test_a_real_decline_gets_the_risk_under_both_curves(public):
    falling = fit("state-space", public("gpdd_series.csv"), where={"series": 9440})
    assert risks(falling, 0.64)["risk_exponential"] == pytest.approx(0.7, abs=0.03)


def test_a_long_steady_series_passes_and_gets_one_risk():
    steady = fit("state-space", pop.simulate("state-space", years=60, r=0.7, sigma_obs=0.05)[0])
    assert not failed(steady)
    assert "risk_exponential" not in risks(steady, 1)


def test_the_grouse_have_a_falling_trend_and_a_rate_of_return(public):
    grouse = fit("state-space", public("grouse.csv"))
    assert grouse.summary().loc["trend", "median"] == pytest.approx(-9, abs=1)
    assert "rate of return" in repr(grouse)
    assert "growth rate" not in repr(grouse)


def test_curves_tie_on_exponential_data():
    fits = {c: fit("state-space", COUNTS / "true_exponential.csv", curve=c) for c in ("gompertz", "exponential")}
    assert abs(np.diff([each.criteria()["loo"] for each in fits.values()])) < 2


def test_overdispersed_counts_fail_as_poisson_and_are_covered_as_negative_binomial():
    path = COUNTS / "overdispersed_stable.csv"
    assert "Use --observation negative-binomial" in failed(fit("state-space", path, observation="poisson"), "fit")
    mended = fit("state-space", path, observation="negative-binomial")
    years = mended.summary().filter(regex=r"^N\[", axis=0)
    assert ((years["lower"] < 20) & (years["upper"] > 20)).mean() > 0.9
    assert not failed(mended, "fit")


def test_a_zero_in_an_index_is_below_a_detection_limit():
    index = fit("state-space", COUNTS / "index_with_zero.csv")
    assert index.converged
    assert any("below a detection limit" in message for message in index.warnings)
    with pytest.raises(pop.InputError, match="Lower --detection-limit"):
        fit("state-space", COUNTS / "index_with_zero.csv", detection_limit=1e6)


def test_an_outlier_is_named_and_blanking_it_mends_the_fit():
    table = pop.simulate("state-space")[0].to_frame()
    table.loc[9, "count"] *= 10
    assert f"the count in {table['year'][9]} is" in failed(fit("state-space", table), "fit")
    table.loc[9, "count"] = np.nan
    assert not failed(fit("state-space", table), "fit")


def test_years_after_the_last_count_are_forecasts_in_which_a_crossing_counts(public):
    counted = pop.read_counts(public("house_martin.csv")).to_frame().dropna(subset="count")
    last = counted["year"].max()
    blank = pd.concat([counted, pd.DataFrame({"year": range(last + 1, 2016)})])
    long, short = (fit("state-space", table, curve="exponential") for table in (blank, counted))
    assert "are forecasts: for 2015" in repr(long)
    assert "In 2015" not in repr(long)
    found = [
        each.analyse("viability", threshold=130, years=years).tables["projection"]["risk"]
        for each, years in ((long, 5), (short, 2020 - last))
    ]
    assert found[0][2015] > 0.2
    np.testing.assert_allclose(*found, atol=0.03)


@pytest.mark.slow
def test_mark_resight_says_what_it_assumes_of_marks_and_a_survival_mends_it():
    immortal = fit("mark-resight", COUNTS / "mr_stable_deaths.csv")
    assert "assumes that no marked animal dies" in failed(immortal, "assumption")
    assert "--mark-survival 0.9" in failed(immortal, "assumption")
    mortal = fit("mark-resight", COUNTS / "mr_stable_deaths.csv", mark_survival=0.9)
    assert np.median(mortal.draws["N"][..., -1]) == pytest.approx(100, rel=0.2)
    assert "marked animal" not in failed(mortal)


@pytest.mark.parametrize("name", ["mr_last_year", pytest.param("mr_small_gap", marks=pytest.mark.slow)])
def test_no_draw_is_below_the_animals_known_to_be_alive(name):
    fitted = fit("mark-resight", COUNTS / f"{name}.csv")
    data = fitted.data
    assert (fitted.draws["N"] >= data.marked + data.seen - data.resighted - 1e-6).all()


def test_a_missing_msy_is_a_note_and_no_warning():
    erratic = fit("state-space", pop.simulate("state-space", r=0.95, sigma_obs=0.02)[0])
    assert 0 < np.isnan(erratic.draws["MSY"]).mean() < 1
    assert "leaving out the" in repr(erratic)
    assert not any("no maximum sustainable" in message or "no MSY" in message for message in erratic.warnings)
