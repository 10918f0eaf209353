"""Many series' warnings are gathered by the check that failed, and not by what their words resemble."""

from numpyro_popmodels.series.comparison import Comparison
from numpyro_popmodels.series.runner import Outcome


def outcome(label, *others, **failures):
    found = Outcome((label,), "", label, f"file ({label})")
    checks = [{"name": name, "passed": False, "message": message} for name, message in failures.items()]
    found.note({"converged": True, "warnings": [*failures.values(), *others], "checks": checks})
    return found


def test_one_example_stands_for_each_failed_check_and_for_each_repeated_warning():
    outcomes = [
        outcome("a", "file (a) has a gap.", "index1 was dropped.", prior="It rests on r."),
        outcome("b", "file (b) has a gap.", "index2 was dropped.", prior="It rests on K."),
    ]
    assert Comparison(None, "file", ("stock",), outcomes, None, ()).warnings() == [
        "Series a (the prior check also fails for b): It rests on r.",
        "Series a (likewise b): file (a) has a gap.",
        "Series a: index1 was dropped.",
        "Series b: index2 was dropped.",
        "The table of series gives 1 further warning.",
    ]
