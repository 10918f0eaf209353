"""Offsets, comparisons and the trend over cohorts, in the fits of every family that takes formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import fit

import numpyro_popmodels as pop
from numpyro_popmodels.engine.diagnostics.sensitivity import _priors_by_element

MLE = {"method": "mle"}


def traps_with_a_covariate():
    data = pop.example("simulated_cats")
    return replace(data, trap_covariates={"cover": np.arange(len(data.traps)) % 5 * 10.0})


OFFSETS = {
    "n-mixture": (lambda: pop.example("simulated_warblers"), "p", "wind", {}),
    "cormack-jolly-seber": (lambda: pop.example("simulated_birds"), "phi", "mass", {}),
    "closed-population": (lambda: pop.example("simulated_voles"), "p", "mass", {}),
    "site-counts": (lambda: pop.example("simulated_plots"), "growth", "rain", {}),
    "spatial-capture": (traps_with_a_covariate, "p", "cover", {}),
    "multi-state": (lambda: pop.example("simulated_colonies"), "p", "Time", {"phi": "constant"}),
}


@pytest.mark.parametrize("model", OFFSETS)
@pytest.mark.few(1)
def test_an_offset_is_a_coefficient_that_is_fixed(model):
    read, rate, variable, options = OFFSETS[model]
    offset = fit(model, read(), **{rate: f"~ offset(0.01 * {variable})"}, **options, **MLE)
    fixed = fit(model, read(), **{rate: f"~ {variable}"}, priors={f"beta_{rate}[{variable}]": 0.01}, **options, **MLE)
    assert offset.run["minus_two_log_likelihood"] == pytest.approx(fixed.run["minus_two_log_likelihood"], abs=1e-4)
    pd.testing.assert_frame_equal(offset.summary(), fixed.summary().loc[offset.summary().index], rtol=2e-3, atol=1e-6)
    if model == "site-counts":
        pd.testing.assert_frame_equal(*(each.tables()["growth_rates"] for each in (offset, fixed)), rtol=1e-4)
    else:
        pd.testing.assert_frame_equal(*(each.predict({variable: [1, 2]}) for each in (offset, fixed)), rtol=2e-3)


def test_the_default_prior_does_not_depend_on_the_level_of_an_offset():
    data = pop.example("simulated_warblers")
    one, other = (fit("n-mixture", data, abundance=f"~ offset(0.02 * scrub + {shift})") for shift in (0, 30))
    totals = [each.summary().loc["N_total"] for each in (one, other)]
    assert abs(totals[0]["mean"] - totals[1]["mean"]) < 4 * totals[0]["sd"] * np.sqrt(2 / totals[0]["ess_bulk"])


def test_a_prior_on_a_power_is_known_by_its_whole_name():
    found = fit(
        "n-mixture", pop.example("simulated_warblers"), p="~ I(wind^2)", priors={"beta_p[I(wind^2)]": "Normal(0, 1)"}
    )
    assert "beta_p" in [name for name, _, _ in _priors_by_element(found._result)]


@pytest.mark.further
def test_cohort_is_the_time_of_first_capture_unless_a_column_has_that_name():
    table = pop.simulate("cormack-jolly-seber")[0].to_frame()
    table["start"] = table["ch"].str.find("1")
    built_in, column = (fit("cormack-jolly-seber", table, phi=f"~ {name}", **MLE) for name in ("Cohort", "start"))
    assert built_in.run["minus_two_log_likelihood"] == pytest.approx(column.run["minus_two_log_likelihood"])
    assert built_in.summary().loc["beta_phi[Cohort]", "mean"] == pytest.approx(
        column.summary().loc["beta_phi[start]", "mean"], abs=1e-5
    )
    own = fit("cormack-jolly-seber", table.assign(Cohort=2 * table["start"]), phi="~ Cohort", **MLE).summary()
    assert 2 * own.loc["beta_phi[Cohort]", "mean"] == pytest.approx(
        column.summary().loc["beta_phi[start]", "mean"], abs=1e-5
    )


@pytest.mark.further
def test_a_comparison_with_a_level_is_that_factors_own_effect():
    data = pop.example("simulated_birds")
    compared, factor = (
        fit("cormack-jolly-seber", data, phi="constant", p=p, **MLE) for p in ("~ I(sex == 'M')", "~ sex")
    )
    np.testing.assert_allclose(compared.summary(), factor.summary(), 1e-5)
    np.testing.assert_allclose(compared.predict({"sex": ["F"]})["mean"], factor.summary().loc["p[F]", "mean"], 1e-5)
