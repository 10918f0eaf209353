"""Fits of other people's surveys, against what unmarked and Distance give for them."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from conftest import PUBLIC
from helpers import fit
from scipy import special, stats

from numpyro_popmodels.engine.results.summary import lognormal_limits
from numpyro_popmodels.unmarked.transects.maximum import satterthwaite

_FILE = PUBLIC / "unmarked" / "references.json"
REFERENCES = json.loads(_FILE.read_text()) if _FILE.exists() else {"unmarked": [], "distance": []}
if not _FILE.exists():
    pytestmark = pytest.mark.skip("the public data are not here")

CURVES = {
    "halfnorm": "half-normal",
    "hn": "half-normal",
    "hazard": "hazard-rate",
    "hr": "hazard-rate",
    "exp": "exponential",
}
MIXTURES = {"P": "poisson", "NB": "negative-binomial", "ZIP": "zero-inflated"}
# For each of unmarked's functions: our model, and our name for each of its formulas, in the order of its coefficients.
MODELS = {
    "occu": ("occupancy", {"state": "psi", "detection": "p"}),
    "occuRN": ("occupancy", {"state": "abundance", "detection": "p"}),
    "colext": ("occupancy", {"psi": "psi", "gamma": "colonisation", "epsilon": "extinction", "detection": "p"}),
    "multinomPois": ("n-mixture", {"state": "abundance", "detection": "p"}),
    "pcount": ("n-mixture", {"state": "abundance", "detection": "p"}),
    "distsamp": ("distance", {"state": "density", "detection": "sigma"}),
}


def fitted(reference, **more):
    (model, rates), given = MODELS[reference["function"]], reference["arguments"]
    options = {rate: reference["formulas"][name].replace("year", "season") for name, rate in rates.items()}
    for name, scale in reference["standardised"].items():
        standardised = f"I(({name} - {scale['mean']}) / {scale['sd']})"
        options = {rate: re.sub(rf"\b{name}\b", standardised, text) for rate, text in options.items()}
    options |= {"seasons": given.get("numPrimary"), "distribution": MIXTURES.get(given.get("mixture"))}
    options |= {"protocol": "removal"} if reference["function"] == "multinomPois" else {}
    if model == "distance":
        options |= {"transect": given["survey"], "units": "m,km,ha", "bins": given["dist.breaks"]}
        options["detection"] = CURVES[given["keyfun"]]
    options = {name: value for name, value in options.items() if value}
    return fit(model, PUBLIC / "unmarked" / reference["file"], **options, **more)


def coefficients(found, reference):
    """Our estimates and errors on unmarked's scales, in its order."""
    summary, rows = found.summary(), []
    for rate in MODELS[reference["function"]][1].values():
        rows += summary.filter(like=f"beta_{rate}[", axis=0)[["mean", "sd"]].to_numpy().tolist()
    for name in summary.index.intersection(["size", "shape", "omega"]):
        value, error = summary.loc[name, ["mean", "sd"]]
        rows.append(
            [-special.logit(value), error / value / (1 - value)] if name == "omega" else [np.log(value), error / value]
        )
    return np.array(rows).T


def cases(references):
    return [pytest.param(each, id=f"{n}-{each['file']}") for n, each in enumerate(references)]


@pytest.mark.parametrize("reference", cases(each for each in REFERENCES["unmarked"] if each["use"] == "reference"))
@pytest.mark.few(3, rest="answers")
def test_maximum_likelihood_is_unmarkeds(reference):
    found = fitted(reference, method="mle")
    (values, errors), expected = coefficients(found, reference), np.array(list(reference["se"].values()))
    assert found.converged
    assert found.run["sample_size"] == reference["sites_used"]
    assert (np.abs(values - list(reference["coef"].values())) < expected / 50).all()
    np.testing.assert_allclose(errors, expected, 0.01)
    # Where colext's optimiser stopped, in version 1.5.0, its likelihood is lower by up to 0.008.
    shortfall = 0.01 if reference["function"] == "colext" else 1e-4
    assert -1e-4 < -found.run["minus_two_log_likelihood"] / 2 - reference["loglik"] < shortfall


TRAPS = {
    "frogs_pfer.csv": "near its bound of 1",
    "woodthrush_counts.csv": "no extra zeros",
    "great_tit_2013.csv": "p goes toward zero",
}


@pytest.mark.answers
@pytest.mark.parametrize("method", ["mle", "nuts"])
@pytest.mark.parametrize("reference", cases(each for each in REFERENCES["unmarked"] if each["use"] != "reference"))
def test_each_trap_fails_a_check_that_names_its_cause(reference, method):
    found = fitted(reference, method=method)
    failures = [each["message"] for each in found.checks if not each["passed"] and each["name"] == "plausibility"]
    assert any(TRAPS[reference["file"]] in message for message in failures)
    if method == "mle":
        gain = -found.run["minus_two_log_likelihood"] / 2 - reference["loglik"]
        assert gain > 0 if "do not match" in reference["use"] else abs(gain) < 1e-3


@pytest.mark.parametrize("reference", cases(REFERENCES["distance"]))
@pytest.mark.few(1, rest="answers")
def test_maximum_likelihood_is_distances(reference):
    options = {
        "transect": reference["transect"],
        "truncate": reference["truncation"],
        "detection": CURVES[reference["key"]],
    }
    units = "m,km,km2" if reference["file"] == "ducknest.csv" else "m,km,ha"
    found, expected = (
        fit("distance", PUBLIC / "unmarked" / reference["file"], method="mle", units=units, **options),
        reference["recomputed"],
    )
    summary = found.summary()
    assert (found.data.truncation, found.run["sample_size"]) == (pytest.approx(reference["w"]), expected["n"])
    assert found.run["aic"] == pytest.approx(expected["AIC"], abs=1e-6)
    curve = summary.loc[summary.index.intersection(["sigma", "shape"])]
    np.testing.assert_allclose(np.log(curve["mean"]), list(expected["coef"].values()), atol=1e-4)
    np.testing.assert_allclose(curve["sd"] / curve["mean"], list(expected["se_observed_information"].values()), 1e-3)
    rows = {f"D[{region}]": value for region, value in expected["density"].items()} | {"p_mean": expected["average_p"]}
    rows |= {f"N[{region}]": value for region, value in (expected["abundance"] or {}).items()}
    np.testing.assert_allclose(summary.loc[list(rows), "mean"], list(rows.values()), 1e-5)
    assert abs(summary.loc["D", "mean"] - expected["density_pooled"]) < summary.loc["D", "sd"] / 50
    assert ("N_total" in summary.index) == bool(expected["abundance"])
    if reference["key"] == "hn" and reference["published"]:
        assert found.run["cvm_p_value"] == pytest.approx(reference["published"]["cvm_p"], abs=5e-4)


@pytest.mark.parametrize(("place", "columns"), [(0, None), (2, {"ignore": "Region.Label,Area"})])
@pytest.mark.answers
def test_with_distances_error_of_p_the_error_of_the_density_is_the_published_one(place, columns):
    """Distance takes the error of p from the outer product of the scores, and ours is from the observed information."""
    reference = REFERENCES["distance"][place]
    options = {"transect": reference["transect"], "truncate": reference["truncation"], "columns": columns}
    summary = fit(
        "distance", PUBLIC / "unmarked" / reference["file"], method="mle", units="m,km,ha", **options
    ).summary()
    ours, published = (summary["sd"] / summary["mean"]) ** 2, reference["published"]
    parts = np.array([ours["D"] - ours["p_mean"], (published["se_p"] / published["average_p"]) ** 2])
    assert summary.loc["D", "mean"] * np.sqrt(parts.sum()) == pytest.approx(published["se_density"], rel=1e-4)
    if limits := published.get("ci_abundance"):
        deviates = satterthwaite(parts, np.array([19 - 1, published["n"] - 1]))
        total = summary.loc["N_total", "mean"]
        np.testing.assert_allclose(
            lognormal_limits(total, total * np.sqrt(parts.sum()), deviates=deviates), limits, 1e-5
        )


def test_mackenzie_and_baileys_statistic_is_pearsons_over_the_histories():
    table = pd.read_csv(PUBLIC / "unmarked" / "crossbill_1999.csv").iloc[:, :4].dropna().astype(int)
    found = fit("occupancy", table, method="mle")
    psi, p = found.summary().loc[["psi", "p"], "mean"]
    detections = np.array([history.bit_count() for history in range(8)])
    expected = len(table) * (psi * p**detections * (1 - p) ** (3 - detections) + (1 - psi) * (detections == 0))
    test = stats.chisquare(np.bincount(table.iloc[:, 1:] @ [1, 2, 4], minlength=8), expected, ddof=2)
    assert found.run["chi_squared"] == pytest.approx(test.statistic)
    assert found.run["c_hat"] == pytest.approx(test.statistic / 5, rel=0.02)
    assert found.run["c_hat_p_value"] == pytest.approx(test.pvalue, abs=0.01)
