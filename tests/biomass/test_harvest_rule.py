"""The ICES rule, and what is said of a stock that lies on a reference point or between two accounts."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, fit
from scipy import stats

from numpyro_popmodels.biomass.analyses.ensemble import _disagreement
from numpyro_popmodels.biomass.analyses.harvest_rule import advise
from numpyro_popmodels.biomass.analyses.refits import _ranking_words
from numpyro_popmodels.biomass.status import QUADRANTS, quadrants

SCORES = stats.norm.ppf(np.linspace(0, 1, 20_003)[1:-1])


@pytest.mark.parametrize(("median", "share"), [(0.29, 0), (0.3, 0.6), (0.32, 0.64), (0.45, 0.9), (0.5, 1), (1.4, 1)])
def test_the_median_biomass_sets_one_harvest_rate_and_the_advice_is_the_35th_percentile_of_its_catch(median, share):
    advice = advise(median * np.exp(0.4 * SCORES), 1000 * np.exp(0.5 * SCORES))
    assert advice.catch == pytest.approx(share * stats.lognorm.ppf(0.35, 0.5, scale=1000), rel=1e-3)
    assert advice.below_limit == pytest.approx(stats.lognorm.cdf(0.3, 0.4, scale=median), abs=1e-3)


def test_a_fishery_that_is_closed_by_a_hair_is_not_said_to_be_at_the_limit():
    words = advise(np.full(3, 0.2996), np.full(3, 1000.0)).words(2030)
    assert "a catch of 0 in 2030" in words and "is 0.2996, and below 0.3" in words


@pytest.mark.answers
def test_a_depleted_stock_whose_median_is_above_the_limit_stays_open():
    path, priors = FAULTS / "stocks" / "depleted_stock.csv", {"psi": "LogNormal(-0.1,0.1)"}
    found = fit("surplus-production", path, decimal=".", priors=priors)
    analysis = found.analyse("project", rule="ices", interim_catch=1043)
    advised = analysis.tables["advice"].loc["ices", "catch"]
    assert advised == pytest.approx(293, rel=0.1)
    assert analysis.tables["projection"].loc[("ices", 2023), "median_catch"] == advised
    assert "below the rule's limit of 0.3 is" in repr(analysis)
    assert found.analyse("project", rule="ices", interim_catch=2000).tables["advice"].loc["ices", "catch"] == 0


def test_a_stock_at_bmsy_that_is_fished_at_hmsy_is_healthy():
    chances = quadrants(np.array([1, np.nextafter(1, 0)]), np.array([1, np.nextafter(1, 2)]))
    assert chances[list(QUADRANTS).index("healthy")] == 1


def test_fits_on_both_sides_of_a_reference_point_are_said_to_disagree():
    columns = {"weight": [0.5, 0.5, 0], "B_Bmsy": [0.7, 1.2, 3], "H_Hmsy": [1.4, 1.1, 0.2]}
    (line,) = _disagreement(pd.DataFrame(columns, ["schaefer", "fox", "unweighted"]))
    assert "the stock is overfished" in line and "0.70 in schaefer to 1.20 in fox" in line


@pytest.mark.parametrize(("lead", "error", "is_clear"), [(9, 2, True), (3, 0.5, False), (9, 5, False)])
def test_a_curve_is_called_best_only_if_its_lead_is_clear(lead, error, is_clear):
    table = pd.DataFrame({"delta_loo": [0, lead, 30], "delta_loo_se": [0, error, 1]}, ["fox", "schaefer", "pella"])
    assert ("the best curve is fox" in _ranking_words(table)) == is_clear
