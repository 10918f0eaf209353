"""Advice on the plane is new to the fit, is accepted by the model, and never drops animals."""

import shlex
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import FAULTS, failed, fit

import numpyro_popmodels as pop
from numpyro_popmodels.captures.plane.advice import Advisor
from numpyro_popmodels.captures.plane.layout import PlaneLayout
from numpyro_popmodels.captures.plane.spatial_capture import SPATIAL_CAPTURE, _lay_out_again
from numpyro_popmodels.engine.spec.choices import read_choices
from numpyro_popmodels.engine.spec.parameters import Request

MODEL = "spatial-capture"
UNSEXED, TRAPS = (pd.read_csv(FAULTS / "captures" / f"unsexed_{name}.csv") for name in ("detections", "traps"))
LABELLED = UNSEXED.fillna({"sex": "unknown"})


def advisor(detections=LABELLED, traps=TRAPS, priors=None, **options):
    """The advice for a fit with these options, which needs none of its estimates."""
    data, settled = SPATIAL_CAPTURE.settle(detections, options | {"traps": traps})
    given = {choice.key: choice.prior for choice in read_choices(priors)}
    result = SimpleNamespace(data=data, options=settled, given=given, method="nuts")
    return Advisor(result, PlaneLayout(data, Request(settled, {}, False)), _lay_out_again)


def offered(advice):
    """The options of each suggestion, as they would reach the model from its words. Its remedies must be the same."""
    flags = [shlex.split(each) for each in advice.words.partition("Try ")[2].removesuffix(".").split(", or ") if each]
    options = [{flag.removeprefix("--"): value for flag, value in zip(own[::2], own[1::2])} for own in flags]
    assert options == list(advice.remedies)
    return options


UNWEIGHED = LABELLED.drop(columns="sex").assign(mass=LABELLED["id"].str[1:].astype(float).where(lambda mass: mass > 3))


def test_animals_whose_covariate_is_blank_are_to_be_kept():
    with pytest.raises(pop.InputError, match=r"factor\(mass\).*Keep such animals in the file") as caught:
        fit(MODEL, UNWEIGHED, traps=TRAPS, sigma="~ mass")
    assert "leave" not in str(caught.value).lower()


@pytest.mark.answers
def test_unsexed_animals_are_summed_out_with_the_reference_answer():
    found = fit(MODEL, UNSEXED, traps=TRAPS, sigma="~ sex", method="mle", buffer=8000, cell=400)
    assert found.data.animals == 40
    estimates = found.summary().loc[["D", "sigma[F]", "sigma[M]"], "mean"].tolist()
    assert estimates == pytest.approx([0.00348, 998, 1680], rel=0.002)


@pytest.mark.answers
def test_giving_the_unsexed_animals_a_level_keeps_the_density():
    found = fit(MODEL, LABELLED, traps=TRAPS, sigma="~ sex", method="mle")
    assert found.summary().loc["D", "mean"] == pytest.approx(0.00348, rel=0.02)


@pytest.mark.parametrize(
    ("check", "options", "expected"),
    [
        ("same_trap", {}, [{"p": "~ caught_here"}, {"sigma": "~ mixture"}, {"detection": "hazard-exponential"}]),
        (
            "same_trap",
            {"detection": "hazard-exponential", "sigma": "~ sex", "p": "~ caught_here"},
            [{"sigma": "~ sex + mixture"}],
        ),
        ("same_trap", {"detection": "hazard-exponential", "sigma": "~ mixture", "p": "~ caught_here"}, []),
        ("long_move", {"detection": "hazard-exponential"}, []),
        ("trap_response", {}, [{"p": "~ caught_before"}]),
        ("trap_response", {"p": "~ caught_before"}, [{"p": "~ caught_before + caught_last"}]),
        ("uneven_occasions", {"p": "time"}, []),
        ("uneven_traps", {}, [{"density": "~ x + y"}]),
        ("uneven_traps", {"density": "~ x"}, [{"density": "~ x + y"}]),
        ("uneven_traps", {"density": "~ x * y"}, []),
        ("unlike_animals", {}, [{"p": "~ sex", "sigma": "~ sex"}, {"p": "~ mixture"}]),
        ("unlike_animals", {"p": "~ mixture", "sigma": "~ sex"}, [{"p": "~ mixture + sex"}]),
    ],
)
def test_no_remedy_is_in_force_already(check, options, expected):
    assert offered(getattr(advisor(**options), check)()) == expected


def test_no_remedy_would_be_refused():
    assert offered(advisor(UNWEIGHED).unlike_animals()) == [{"p": "~ mixture"}]
    assert offered(advisor(detection="half-normal", priors={"g0": "Beta(1, 9)"}).long_move()) == []
    sessions = LABELLED.assign(session=1 + (LABELLED["occasion"] > 15), occasion=(LABELLED["occasion"] - 1) % 15 + 1)
    assert {"density": "~ session"} in offered(advisor(sessions).uneven_occasions())
    assert offered(advisor(sessions, sigma="~ sex").uneven_occasions()) == [{"p": "~ time"}]


def test_a_columns_name_does_not_stand_for_a_term_that_it_holds():
    traps = TRAPS.assign(maritime=TRAPS.index % 2)
    assert offered(advisor(traps=traps, p="~ maritime").trap_response()) == [{"p": "~ maritime + caught_before"}]
    assert offered(advisor(traps=traps, p="~ maritime").uneven_occasions()) == [{"p": "~ maritime + time"}]


@pytest.mark.parametrize("formula", ["constant", "~ sex"])
def test_the_prior_that_is_advised_for_sigma_is_one_that_the_model_takes(formula):
    own = advisor(sigma=formula)
    key, _, text = shlex.split(own.sigma_prior().partition("--prior ")[2].removesuffix("."))[0].partition("=")
    priors = {key: text.replace("MEAN,SD", "7,0.2")}
    assert key in SPATIAL_CAPTURE.binding(own.result.data, own.result.options, priors, padded=True).in_force


@pytest.mark.answers
def test_the_black_bears_are_not_advised_the_curve_that_they_were_fitted_with(public):
    files = {name: public(f"black_bear_{name}.csv") for name in ("traps", "mask")}
    words = failed(fit(MODEL, public("black_bear_captures.csv"), detection="hazard-exponential", method="mle", **files))
    assert "return to the same trap" in words and "--sigma '~ mixture'" in words
    assert "hazard-exponential" not in words
