"""The refits, the table and the words of `alternatives`, against fits and comparisons that are made by hand."""

import html
import json
import re
import shlex

import misfits.captures
import misfits.counts
import misfits.harvests
import misfits.plane
import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, fit

import numpyro_popmodels as pop
from numpyro_popmodels.alternatives.assessment import has_changed_width, has_moved, matters_for
from numpyro_popmodels.alternatives.headlines import Estimate, Headline, counterparts, headlines_of
from numpyro_popmodels.alternatives.refits import Refit
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.diagnostics.sensitivity import Yardstick
from numpyro_popmodels.engine.inference import fitting
from numpyro_popmodels.engine.runtime import devices

COLUMNS = ["reason", "parameter", "median", "lower", "upper", "converged", "failed_checks", "worse", "matters"]
STEADY = pd.DataFrame({"catch": [400, 243, 144, 91, 52, 33], "effort": 1})
FIRST_IS_EASY = pd.DataFrame({"catch": [700, 200, 165, 131, 108, 85], "effort": 1})


def tried(fitted):
    return fitted.analyse("alternatives", quiet=True)


def text_of(path):
    body = path.read_text("utf-8").partition("</h1>")[2]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", body)).split())


@pytest.fixture
def refits(monkeypatch):
    """The options of each job that is fitted apart, as refits are."""
    made, run_apart = [], fitting.run_apart
    monkeypatch.setattr(
        fitting, "run_apart", lambda jobs, *rest: made.extend(j.options for j in jobs) or run_apart(jobs, *rest)
    )
    return made


@pytest.mark.parametrize(
    ("other", "moved", "changed"),
    [
        ((111, 80, 120), True, False),
        ((109, 80, 120), False, False),  # most of a standard deviation, but under a tenth of the value
        ((85, 80, 120), False, False),  # over a tenth, but the posterior is wide on that side
        ((100, 70, 131), False, True),
        ((100, 91, 110), False, True),
        ((100, 80, np.inf), False, True),
        ((np.nan, np.nan, np.nan), False, False),
    ],
)
def test_the_rule_for_a_move_and_for_a_change_of_width(other, moved, changed):
    headline = Headline("N", 0, Estimate(100, 80, 120), Yardstick(100, below=40, above=10))
    assert (has_moved(headline, Estimate(*other)), has_changed_width(headline, Estimate(*other))) == (moved, changed)


def test_each_row_is_what_its_flags_give_and_the_fit_is_unchanged():
    fitted = fit("depletion", FIRST_IS_EASY)
    before, analysis = fitted.summary(), tried(fitted)
    table = analysis.tables["alternatives"]
    assert (table.index.name, list(table), table.index[0]) == ("alternative", COLUMNS, "as fitted")
    pd.testing.assert_frame_equal(fitted.summary(), before)
    by_hand = fit("depletion", FIRST_IS_EASY, catchability="first")
    for flags, own in (("as fitted", fitted), ("--catchability first", by_hand)):
        assert list(table.loc[flags, COLUMNS[2:5]]) == list(own.summary().loc["N", COLUMNS[2:5]])
    row = table.loc["--catchability first"]
    assert row["reason"] in [check["code"] for check in fitted.checks if not check["passed"]]
    assert (row["converged"], row["failed_checks"], row["worse"], row["matters"]) == (True, "", False, True)
    assert re.match("The answer depends on .*whether catchability changes.*N ranges from", repr(analysis))
    assert "catchability), which matters" in repr(analysis)


def test_an_answer_from_the_model_holds_and_a_plain_fit_names_the_command_only_if_a_check_fails():
    fitted = fit("depletion", STEADY)
    analysis = tried(fitted)
    assert repr(analysis).startswith("The answer holds under 2 alternatives: N stays")
    assert list(analysis.tables["alternatives"]["reason"]) == ["", "standing", "standing"]
    assert "alternatives" not in repr(fitted)
    assert repr(fit("depletion", FIRST_IS_EASY)).endswith("popmodels alternatives DIR")


def test_by_maximum_likelihood_worse_follows_aicc_and_a_refused_alternative_stops_no_other():
    data = pop.read_captures(FAULTS / "layouts" / "schnabel_days.csv")
    fitted = fit("closed-population", data, method="mle")
    analysis = tried(fitted)
    table = analysis.tables["alternatives"]
    by_time = fit("closed-population", data, method="mle", p="time")
    assert table.loc["--p time", "median"] == by_time.summary()["mean"]["N"]
    assert table.loc["--p time", "worse"] == (by_time.run["aicc"] - fitted.run["aicc"] > 4)
    refused = table.loc["--p '~ (1 | animal)'"]
    assert (refused["failed_checks"], refused["converged"], refused["matters"]) == ("refused", False, False)
    assert np.isnan(refused["median"]) and "(1 | animal)' was refused: " in repr(analysis)


@pytest.mark.parametrize(
    ("converged", "gap", "error", "matters"),
    [(True, 3.9, 0, True), (True, 4.1, 2, False), (True, 9, 5, True), (True, np.nan, 0, True), (False, -50, 1, False)],
)
def test_an_alternative_that_moves_the_answer_matters_unless_it_is_clearly_worse_or_has_not_converged(
    converged, gap, error, matters
):
    headlines = {"N": Headline("N", 0, Estimate(100, 80, 120), Yardstick(100, 10, 10))}
    refit = Refit(converged=converged, gap=gap, gap_error=error, estimates={"N": Estimate(200, 180, 220)})
    assert matters_for(headlines, refit) == ("N",) * matters


@pytest.mark.further
def test_by_nuts_worse_follows_the_comparison_by_loo():
    data = pop.simulate("state-space", seed=3, r=0.9, sigma_process=0.3, sigma_obs=0.05, years=100, N0=1000)[0]
    fits = {
        curve: fit("state-space", data, curve=curve, priors={"sigma_obs": 0.05})
        for curve in ("gompertz", "exponential")
    }
    behind = pop.compare(fits).loc["exponential"]
    assert behind["delta_loo"] > max(4, 2 * behind["delta_loo_se"])
    rows = tried(fits["gompertz"]).tables["alternatives"].loc["--curve exponential"]
    assert rows["worse"].all() and not rows["matters"].any()
    assert not tried(fits["exponential"]).tables["alternatives"].loc["--curve gompertz", "worse"].any()


def test_a_refit_that_does_not_converge_or_breaks_is_listed_and_stops_no_other(monkeypatch):
    fitted, fit_job = fit("depletion", FIRST_IS_EASY), fitting.fit

    def troubled(job, progress):
        if job.options["observation"] == "lognormal":
            raise FloatingPointError("overflow")
        result = yield from fit_job(job, progress)
        result.run["converged"] = job.options["catchability"] == "constant"
        return result

    monkeypatch.setattr(fitting, "fit", troubled)
    analysis = tried(fitted)
    table = analysis.tables["alternatives"]
    assert list(table.loc["--catchability first", ["converged", "failed_checks", "matters"]]) == [
        False,
        "convergence",
        False,
    ]
    assert table.loc["--observation lognormal", "failed_checks"] == "refused"
    assert table["converged"].iloc[-1] and analysis.converged
    assert "--catchability first" in analysis.warnings[0]
    assert "could not be tried" in repr(analysis).splitlines()[0]
    assert "catchability), not tried" in repr(analysis)


def test_the_command_writes_the_report_and_resumes_without_fitting_again(tmp_path, capsys, refits, stages_shown):
    FIRST_IS_EASY.to_csv(tmp_path / "passes.csv", index=False)
    out, command = tmp_path / "out", ["fit", "depletion", str(tmp_path / "passes.csv"), "--out", str(tmp_path / "out")]
    assert main(command) == 0
    assert f"popmodels alternatives {shlex.quote(str(out))}" in capsys.readouterr().out
    assert "popmodels alternatives DIR" in text_of(out / "report.html")
    own = {name: (out / name).read_bytes() for name in ("summary.csv", "run.json", "posterior.nc")}
    assert main(["alternatives", str(out)]) == 0
    assert "trying alternatives" in stages_shown
    assert own == {name: (out / name).read_bytes() for name in own}
    page, table = text_of(out / "report.html"), (out / "alternatives.csv").read_text()
    assert page.startswith("The answer depends on") and "popmodels alternatives DIR" not in page
    assert re.search(r"Methods .*we tried \d alternatives.*--observation lognormal.*Those that mattered", page)
    count = len(refits)
    journal = out / ".alternatives.refits.json"
    ((digest, kept),) = json.loads(journal.read_text()).items()
    journal.write_text(json.dumps({digest: dict(list(kept.items())[1:])}))  # as if it had been interrupted
    assert main([*command, "--alternatives", "--no-report"]) == 0
    assert len(refits) == count + 1 and (out / "alternatives.csv").read_text() == table
    assert "were removed" not in capsys.readouterr().err
    assert main([*command, "--alternatives", "--no-report", "--seed", "1"]) == 0
    assert len(refits) == 2 * count + 1
    assert main([*command, "--no-report"]) == 0 and not (out / "alternatives.csv").exists()


@pytest.mark.parametrize("damage", ["{", "[1]", '{"a": 3}', ""])
def test_a_damaged_journal_is_passed_over(damage, tmp_path):
    fit("depletion", STEADY).save(tmp_path, report=False)
    (tmp_path / ".alternatives.refits.json").write_text(damage)
    assert main(["alternatives", str(tmp_path), "--no-report", "--quiet"]) == 0
    assert pd.read_csv(tmp_path / "alternatives.csv")["converged"].all()


def test_each_series_says_whether_it_holds_and_resumes(tmp_path, refits):
    parts = {"steady": STEADY, "easy": FIRST_IS_EASY, "bad": STEADY.assign(catch=-1)}
    table = pd.concat(each.assign(site=name, period=range(1, 7)) for name, each in parts.items())
    options = {"by": "site", "out": tmp_path, "quiet": True}
    assert "holds" not in pop.fit_each("depletion", table, report=False, **options).series
    fits = pop.fit_each("depletion", table, alternatives=True, **options)
    assert dict(zip(fits.series["site"], fits.series["holds"])) == {"steady": True, "easy": False, "bad": None}
    assert list(pd.read_csv(tmp_path / "series.csv")) == ["site", "status", "failed_checks", "message", "holds"]
    assert "holds under its alternatives for 1, and depends on them for 1" in text_of(tmp_path / "report.html")
    count, together = len(refits), pd.read_csv(tmp_path / "alternatives.csv").query("site == 'easy'")
    pop.fit_each("depletion", table, alternatives=True, report=False, **options)
    assert main(["alternatives", str(tmp_path / "fits" / "easy"), "--no-report", "--quiet"]) == 0
    assert len(refits) == count
    alone = pd.read_csv(tmp_path / "fits" / "easy" / "alternatives.csv")
    pd.testing.assert_frame_equal(together.drop(columns="site").reset_index(drop=True), alone)
    pop.fit_each("depletion", table, report=False, **options)
    assert not (tmp_path / "alternatives.csv").exists()


@pytest.mark.further
def test_a_survival_that_a_refit_splits_is_compared_as_the_mean_of_the_residents():
    data = pop.simulate("cormack-jolly-seber", seed=2, N=800)[0]
    constant, by_time, split = (
        fit("cormack-jolly-seber", data, phi=each) for each in ("constant", "time", "~ time + transient")
    )

    def counterpart(own, other):
        return counterparts(own._record, own._result, headlines_of(own._record, own._result), other._result)

    assert counterpart(constant, by_time)["phi"].median == pytest.approx(np.median(by_time.draws["phi"].mean(-1)))
    rows, found = split.summary(), counterpart(by_time, split)
    assert [found[f"phi[{t}]"].median for t in (2, 5)] == [rows["median"][f"phi[0,{t}]"] for t in (2, 5)]
    assert np.isnan(found["phi[1]"].median)  # every animal is new in the first interval
    residents = split.draws["phi"][..., [row.startswith("phi[0") for row in rows.index if row.startswith("phi[")]]
    assert counterpart(constant, split)["phi"].median == pytest.approx(np.median(residents.mean(-1)))


@pytest.mark.further
def test_by_maximum_likelihood_the_mean_of_a_split_survival_has_the_interval_that_nuts_gives_it():
    data, found = pop.simulate("cormack-jolly-seber", seed=2, N=8000, p=0.5)[0], []
    for method in ("mle", "nuts"):
        own, other = (fit("cormack-jolly-seber", data, phi=each, method=method) for each in ("constant", "time"))
        found += counterparts(own._record, own._result, headlines_of(own._record, own._result), other._result).values()
    assert found[0].width == pytest.approx(found[1].width, rel=0.1)
    assert found[0].median == pytest.approx(found[1].median, abs=0.1 * found[1].width)


def test_a_survival_must_move_by_a_tenth_of_the_mortality():
    fitted = pop.load(FAULTS.parents[1] / "released" / "fits" / "live-dead-mle")
    for headline in headlines_of(fitted._record, fitted._result).values():
        survival = headline.estimate.median
        assert survival > 0.5 and headline.yardstick.margin == pytest.approx((1 - survival) / 10)


@pytest.mark.answers
def test_remedies_that_help_are_tried_together_and_recover_the_truth():
    data = pop.simulate("closed-population", seed=1, N=1500, p=[0.15, 0.4] * 3, response=1.2)[0]
    table = tried(fit("closed-population", data, method="mle")).tables["alternatives"]
    joint = table.iloc[-1]
    assert "time" in joint.name and "caught_before" in joint.name
    assert joint["lower"] < 1500 < joint["upper"] and joint["matters"] and not joint["failed_checks"]
    assert table.loc["as fitted", "upper"] < 1500


@pytest.mark.differential
def test_refits_in_one_batch_as_on_an_accelerator_come_to_the_same_verdicts(monkeypatch):
    fitted = [fit("depletion", FIRST_IS_EASY) for _ in range(2)]
    on_cores = tried(fitted[0]).tables["alternatives"]
    monkeypatch.setattr(devices, "is_accelerated", lambda: True)
    with devices.asking_for("gpu"):
        batched = tried(fitted[1]).tables["alternatives"]
    assert batched["matters"].equals(on_cores["matters"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [pytest.param(each, id=f"{each.model}-{each.run.__name__}") for each in misfits.MISFITS]
)
def test_every_misfit_has_each_failure_ranked_and_words_for_what_its_alternatives_change(case):
    fitted = case.run(case.model)
    analysis = tried(fitted)
    for check in fitted.checks:
        assert check["passed"] or check["name"] == "convergence" or check["message"] in repr(analysis)
    assert "what the check" not in repr(analysis) and "nan" not in repr(analysis).split()
    table = analysis.tables["alternatives"]
    assert not (table["failed_checks"] == "refused")[table["reason"] != "standing"].any()
    analysis.plot()


@pytest.mark.slow
def test_for_the_black_bears_the_report_names_the_failures_that_matter(public, tmp_path):
    files = {name: public(f"black_bear_{name}.csv") for name in ("traps", "mask")}
    analysis = tried(fit("spatial-capture", public("black_bear_captures.csv"), method="mle", **files))
    analysis.save(tmp_path)
    page = text_of(tmp_path / "alternatives.html")
    assert page.startswith("The answer depends on")
    assert "same-trap), which matters" in page and "heterogeneity), which matters" in page
