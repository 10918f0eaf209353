"""Every check of every model fails on data that break what it tests, and passes on data from the model.

The data are in `misfits/`. Their faults are gross, so that no verdict hangs on the draws of one seed.
"""

from collections import Counter
from pathlib import Path

import misfits.captures
import misfits.counts
import misfits.events
import misfits.harvests
import misfits.integrated
import misfits.plane
import misfits.unmarked
import pytest
from helpers import fit
from misfits import MISFITS, SOUND

from numpyro_popmodels import models
from numpyro_popmodels.engine.record import Model

MANUAL = (Path(__file__).parents[1] / "docs" / "checks.md").read_text("utf-8")

# These take long to compile, and their checks are those of jolly-seber.
SLOW_MODELS = ("regional-jolly-seber", "spatial-jolly-seber")


def as_parameters(cases):
    """The cases of one model run in one process, where they share compiled programs."""
    return [
        pytest.param(
            case,
            id=f"{case.model}-{case.run.__name__}",
            marks=[
                pytest.mark.slow if case.slow or case.model in SLOW_MODELS else pytest.mark.answers,
                pytest.mark.xdist_group(case.model),
            ],
        )
        for case in cases
    ]


@pytest.mark.parametrize("case", as_parameters(MISFITS))
def test_a_misfit_fails_its_checks_and_their_words_name_no_remedy_that_is_refused_or_in_force(case, monkeypatch):
    withheld, can_follow = [], Model.can_follow
    monkeypatch.setattr(Model, "can_follow", lambda *asked: can_follow(*asked) or withheld.append(asked[-1]))
    fitted = case.run(case.model)
    assert withheld == []
    assert all(f"`{each['code']}`" in MANUAL for each in fitted.checks)
    assert fitted.run["checks"] == fitted.checks
    failures = [each for each in fitted.checks if not each["passed"]]
    assert [check for check in case.fails if not any(map(check.is_, failures))] == [], fitted.checks
    assert not any("could not be made" in warning for warning in fitted.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("case", as_parameters(MISFITS))
def test_every_remedy_can_be_fitted_and_changes_the_fit(case):
    fitted = case.run(case.model)
    own = fitted.options | {"method": fitted.run["method"], "priors": fitted._result.given}
    for remedy in (remedy for check in fitted.checks for remedy in check["remedies"]):
        assert not fit(case.model, fitted.data, **own | remedy).summary().equals(fitted.summary())


@pytest.mark.parametrize("case", as_parameters(SOUND))
def test_data_from_the_model_pass_every_check_and_each_of_those_has_a_misfit(case):
    """A test at the 1% level fails some data by chance, so each check may fail one of three data sets."""
    known = {check for each in MISFITS if each.model == case.model for check in each.fails}
    failures = Counter()
    for seed in range(3):
        checks = [each for each in case.run(case.model, seed).checks if each["name"] != "convergence"]
        assert checks
        for reported in checks:
            matching = [check for check in known if check.is_(reported)]
            assert matching, f"No data in {misfits.__name__}/ are meant to fail this check: {reported}"
            failures.update(matching * (not reported["passed"]))
    assert [check for check, count in failures.items() if count > 1] == []


@pytest.mark.parametrize("name", models._RECORDS)
def test_every_model_has_sound_data_and_misfits(name):
    assert name in {case.model for case in SOUND} & {case.model for case in MISFITS}
