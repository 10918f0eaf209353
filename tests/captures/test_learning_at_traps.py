"""On the plane: a response to each trap, a blank sex, and occasions made from dates and clock times."""

import numpy as np
import pandas as pd
import pytest
from captures.fixed_values import log_likelihood
from helpers import fit
from scipy import stats

import numpyro_popmodels as pop

MODEL = "spatial-capture"
TRAPS = pd.DataFrame({"trap": list("abcd"), "x": [0, 100, 0, 100], "y": [0, 0, 100, 100]})
USAGE = np.array([[1, 1, 2, 1, 1], [1, 0, 1, 1, 1], [1, 1, 1, 1, 0.5], [1, 1, 1, 1, 1]])
MASK = pd.DataFrame([(x, y) for x in range(-150, 300, 50) for y in range(-150, 300, 50)], columns=["x", "y"])
SEEN = {1: ("F", "a1 a3 b4 a5"), 2: ("M", "c1 d2 c3"), 3: (None, "b3 b4"), 4: ("M", "d5"), 5: (None, "a2")}
ROWS = pd.DataFrame(
    [(animal, at[0], int(at[1]), sex) for animal, (sex, places) in SEEN.items() for at in places.split()],
    columns=["id", "trap", "occasion", "sex"],
)
SQUARES = ((MASK.to_numpy()[:, None] - TRAPS[["x", "y"]].to_numpy()) ** 2).sum(-1)


def chance_by_cell(detector, places, is_male):
    """A history's chance from each cell, occasion by occasion, with the hazards that the animal has learnt so far."""
    chance, here, before = np.ones(len(MASK)), np.zeros(4), 0
    for t in range(5):
        caught = np.array([f"{trap}{t + 1}" in places.split() for trap in TRAPS["trap"]])
        level, sigma = np.exp(-1.5 + 1.2 * here - 0.3 * before), np.exp(4.2 + 0.3 * is_male - 0.1 * here)
        hazards = USAGE[:, t] * level * np.exp(-SQUARES / (2 * sigma**2))
        total = hazards.sum(1)
        chance *= {
            "proximity": np.where(caught, -np.expm1(-hazards), np.exp(-hazards)).prod(1),
            "count": stats.poisson.pmf(1 * caught, hazards).prod(1),
            "multi": -np.expm1(-total) * (hazards @ caught) / total if caught.any() else np.exp(-total),
        }[detector]
        here, before = np.maximum(here, caught), max(before, caught.any())
    return chance


@pytest.mark.parametrize("detector", ["proximity", "count", "multi"])
def test_learning_at_each_trap_and_a_blank_sex_give_the_plain_sum_over_cells(detector):
    share, known, density = np.array([0.45, 0.55]), np.array([1 / 3, 2 / 3]), 0.8 * 0.25
    expected = -density * sum(own * (1 - chance_by_cell(detector, "", male)).sum() for male, own in enumerate(share))
    for sex, places in SEEN.values():
        weights = share if sex is None else share * (np.array(["F", "M"]) == sex) / known
        expected += np.log(
            density * sum(own * chance_by_cell(detector, places, male).sum() for male, own in enumerate(weights))
        )
    values = {"D": 0.8, "beta_p": [-1.5, 1.2, -0.3], "beta_sigma": [4.2, 0.3, -0.1], "share": share}
    traps = TRAPS.join(pd.DataFrame(USAGE, columns=[f"usage{t}" for t in range(1, 6)]))
    options = {"p": "~ caught_here + caught_before", "sigma": "~ sex + caught_here", "detector": detector}
    assert log_likelihood(MODEL, ROWS, values, traps=traps, mask=MASK, **options) == pytest.approx(expected, rel=1e-7)


@pytest.mark.answers
def test_the_black_bears_learn_their_traps_as_in_secr(public):
    files = {name: public(f"black_bear_{name}.csv") for name in ("traps", "mask")}
    options = files | {"detection": "hazard-exponential", "likelihood": "conditional", "method": "mle"}
    plain = fit(MODEL, public("black_bear_captures.csv"), **options)
    learning = fit(MODEL, public("black_bear_captures.csv"), p="~ sex + caught_here", sigma="~ sex", **options)
    assert [each.summary().loc["D", "mean"] for each in (plain, learning)] == pytest.approx(
        [0.00938, 0.01154], rel=0.01
    )
    assert plain.run["aic"] - learning.run["aic"] == pytest.approx(95, abs=2)
    same_trap = [next(check for check in each.checks if check["code"] == "same-trap") for each in (plain, learning)]
    assert {"p": "~ caught_here"} in same_trap[0]["remedies"]
    assert same_trap[1]["passed"]


CAMERAS = TRAPS.assign(start="2024-03-01", end="2024-03-10")
TIMES = ["2024-03-01 03:00", "2024-03-02 23:10", "2024-03-03 02:30", "2024-03-03 12:00", "2024-03-10 22:00"]
PHOTOS = pd.DataFrame({"id": 1, "trap": "a", "date": TIMES})


def test_a_day_that_starts_at_noon_keeps_a_night_whole_and_the_effort_the_same():
    apart = PHOTOS.assign(date=PHOTOS["date"].str[:10], time=PHOTOS["date"].str[11:])
    for photos in (PHOTOS, apart):
        data = pop.read_detections(photos, traps=CAMERAS, day_starts="12:00")
        assert data.occasion.tolist() == [0, 2, 2, 3, 10]
        assert data.usage[0].tolist() == [0.5, *[1] * 9, 0.5]
    with pytest.raises(pop.InputError, match="no times of day"):
        pop.read_detections(apart.drop(columns="time"), traps=CAMERAS, day_starts="12:00")


def test_days_are_pooled_into_occasions_with_their_effort():
    data = pop.read_detections(PHOTOS, traps=CAMERAS, occasion_days=4)
    assert (data.occasion.tolist(), data.usage[0].tolist()) == ([0, 0, 0, 0, 2], [4, 4, 2])
    with pytest.raises(pop.InputError, match="numbered occasions"):
        pop.read_detections(ROWS, traps=TRAPS, occasion_days=4)
