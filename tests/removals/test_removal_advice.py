"""The advice of the classical methods for removals is new to the fit, and can be followed as it stands."""

import pandas as pd
import pytest
from helpers import failed, fit

import numpyro_popmodels as pop


def test_the_strategy_does_not_advise_itself():
    by_strategy, by_regression = (
        failed(fit("catch-at-age", "example:croaker", columns={"effort": "days"}, method=each))
        for each in ("strategy", "regression")
    )
    assert "--method strategy" in by_regression
    assert "the table corrected_effort" in by_strategy and "--method strategy" not in by_strategy


def test_a_mortality_that_is_fixed_is_not_asked_for():
    with pytest.raises(pop.InputError, match="Give --prior q=VALUE to"):
        fit("catch-at-age", "example:croaker", columns={"effort": "days"}, method="vpa", priors={"M": 2})
    with pytest.raises(pop.InputError, match=r"M may be lower than the 2 given"):
        fit("depletion", pd.DataFrame({"catch": [90, 60, 41, 26], "effort": 1}), method="chapman", priors={"M": 2})


@pytest.mark.parametrize(("first", "is_advised"), [(90, True), (90.5, False)])
def test_the_multinomial_is_advised_only_for_whole_catches(first, is_advised):
    found = fit("depletion", pd.DataFrame({"catch": [first, 40, 15, 7, 0], "effort": 1}), method="delury")
    warning = next(each for each in found.warnings if "no logarithm" in each)
    assert ("--method mle" in warning) == is_advised


def test_the_words_say_which_ages_have_the_catchability_q():
    assert "That value is for the ages that have no delta" in repr(
        fit("catch-at-age", "example:snapper", method="strategy")
    )
    assert "delta" not in repr(fit("catch-at-age", "example:snapper", method="regression"))
