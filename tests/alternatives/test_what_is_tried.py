"""The alternatives that are planned for a fit, and the priors that are moved. Little here needs a refit."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.alternatives.plan import Planner, Trial
from numpyro_popmodels.cli import commands
from numpyro_popmodels.cli.parser import parse
from numpyro_popmodels.engine.diagnostics.checks import make_checks
from numpyro_popmodels.engine.diagnostics.evidence import Check
from numpyro_popmodels.engine.results.wording import describe_priors
from numpyro_popmodels.engine.spec.choices import read_choices
from numpyro_popmodels.engine.spec.formulas.syntax import joined_formulas
from numpyro_popmodels.engine.spec.moved_priors import moved, other_count_prior
from numpyro_popmodels.engine.spec.priors import as_prior

STORED = sorted((Path(__file__).parents[1] / "released" / "fits").iterdir())


def planner(name, **fields):
    result = replace(pop.load(STORED[0].parent / name)._result, **fields)
    return Planner(models._RECORDS[result.model], result)


def given(**priors):
    return {choice.key: choice.prior for choice in read_choices(priors)}


def doubting(*names):
    return [Check("prior", "prior-sensitivity", False, "", doubts=names)]


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(
    ("text", "peer"),
    [
        ("Normal(3, 2)", stats.norm(3, 2)),
        ("Logistic(0, 0.6)", stats.logistic(0, 0.6)),
        ("LogNormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
        ("Gamma(2, 8)", stats.gamma(2, scale=1 / 8)),
        ("HalfNormal(0.3)", stats.halfnorm(scale=0.3)),
        ("InverseGamma(4, 0.01)", stats.invgamma(4, scale=0.01)),
        ("Exponential(5)", stats.expon(scale=0.2)),
        ("Beta(8, 12)", stats.beta(8, 12)),
    ],
)
def test_a_moved_prior_keeps_its_family_and_has_its_median_one_standard_deviation_away(text, peer, side):
    other = moved(as_prior(text), side)
    assert other.family == as_prior(text).family
    assert other.quantile(0.5) == pytest.approx(peer.ppf(stats.norm.cdf(side)), rel=0.01)
    assert as_prior(str(other)) == other


@pytest.mark.parametrize(
    "text",
    [
        "LogNormal(-1.05, 0.9, high=1.1)",
        "Uniform(25e3, 1e6)",
        "Beta(1, 1)",
        "Normal(0, 1, low=-0.9)",
        "Uniform(-0.5, 2)",
    ],
)
def test_any_other_prior_moves_to_each_side_and_keeps_a_limit_that_was_named(text):
    own = as_prior(text)
    lower, higher = (moved(own, side) for side in (-1, 1))
    assert lower.quantile(0.5) < own.quantile(0.35) < own.quantile(0.65) < higher.quantile(0.5)
    assert higher.high <= own.high and lower.support()[0] >= min(own.support()[0], 0)


def test_a_prior_with_a_value_for_each_element_moves_each_and_one_on_a_variance_moves_the_scale():
    assert str(moved(as_prior("LogNormal([0, 10], 2)"), 1)) == "LogNormal([2, 12], 2)"
    own = given(**{"sigma^2": "InverseGamma(4, 0.01)"})["sigma^2"]
    other = moved(own, 1)
    assert other.power == 1
    assert other.quantile(0.5) == pytest.approx(stats.invgamma(4, scale=0.01).ppf(0.841) ** 0.5, rel=0.03)


def test_the_other_prior_on_a_number_of_animals_differs_by_a_factor_of_that_number():
    def log_slope(prior):
        mean, size = prior.args
        return np.diff(stats.nbinom.logpmf([100, 1000], size, size / (size + mean)))[0] / np.log(10)

    flat = as_prior("NegativeBinomial2(1e6, 1)")
    steep = other_count_prior(flat)
    assert [log_slope(each) for each in (flat, steep, other_count_prior(steep))] == pytest.approx([0, -1, 0], abs=0.02)


def test_formulas_are_joined_by_their_outermost_terms():
    assert (
        joined_formulas("~ sex + (1 | time)", "~ sex + I(a + b) + `x + y`") == "~ sex + (1 | time) + I(a + b) + `x + y`"
    )
    assert joined_formulas("~ 1", "~ time") == "~ time"


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
@pytest.mark.few(3)
def test_each_alternative_of_a_stored_fit_is_new_and_its_flags_are_a_command_that_asks_for_it(folder):
    result = pop.load(folder)._result
    if (record := models._RECORDS.get(result.model)) is None:
        with pytest.raises(pop.InputError, match="your own model"):
            pop.load(folder).analyse("alternatives")
        return
    own = Planner(record, result)
    failures = [each for each in make_checks(own.result, record.checks)[0] if not each.passed]
    for trial in own.trials(failures + doubting(*result.sampled) * bool(result.stats)):
        try:
            job = own.job(trial.changes)
        except pop.InputError:
            assert not trial.reasons, trial
            continue
        assert not job.repeats(result) or "--draws" in trial.flags
        if "(without" not in trial.flags:
            typed = parse(["fit", result.model, "data.csv", *shlex.split(trial.flags)])
            options = commands._given(typed) | ({"method": typed.method} if typed.method else {})
            again = own.job(options | {"priors": result.given | commands._pairs(typed.prior, "--prior")})
            assert (again.options, again.method, describe_priors(again.binding.in_force)) == (
                job.options,
                job.method,
                describe_priors(job.binding.in_force),
            )


def test_every_model_has_standing_alternatives():
    fits = [pop.load(folder)._result for folder in STORED]
    planned = {
        each.model
        for each in fits
        if each.model in models._RECORDS and Planner(models._RECORDS[each.model], each).trials([])
    }
    assert planned == set(models._RECORDS)


def test_a_stored_stock_keeps_the_default_priors_of_its_release():
    own = planner("fishery")
    assert own.job({"curve": "fox"}).binding.in_force["psi"] == own.result.priors["psi"]
    assert own.result.priors["psi"].high == np.inf  # today's default has a limit


def test_a_prior_for_a_parameter_that_an_alternative_lacks_is_dropped_and_said_to_be():
    options = planner("fishery").result.options | {"curve": "pella-tomlinson"}
    own = planner("fishery", options=options, given=given(shape=0.2, r=0.3))
    trials = {trial.flags: trial for trial in own.trials([])}
    assert set(own.job(trials["--curve fox (without --prior shape)"].changes).given) == {"r"}
    assert "--prior shape=-0.3" in trials


def test_an_option_that_sets_a_prior_gives_way_when_that_prior_is_moved():
    own = planner("fishery", options=planner("fishery").result.options | {"resilience": "low"})
    trials = [trial for trial in own.trials(doubting("r")) if trial.reasons]
    assert [trial.flags.endswith("(without --resilience)") for trial in trials] == [True, True]
    lower, higher = (own.job(trial.changes).binding.in_force["r"].quantile(0.5) for trial in trials)
    assert lower < own.result.priors["r"].quantile(0.5) < higher


def test_remedies_are_joined_unless_they_conflict():
    own = Planner(
        models._RECORDS["closed-population"],
        pop.fit("closed-population", pop.example("simulated_voles"), method="mle")._result,
    )

    def together(*changes):
        joint = own.together([Trial("", "", each, (str(code),)) for code, each in enumerate(changes)])
        return joint and joint.flags

    assert together({"p": "time"}, {"p": "~ caught_before"}) == "--p '~ time + caught_before'"
    assert together({"p": "time"}, {"c_hat": 2.0}, {"c_hat": 3.0}) == "--p time --c-hat 2"
    assert together({"p": "~ (1 | time)", "method": "nuts"}, {"c_hat": 2.0}) is None
    assert together({"p": "time"}) is None
