"""What long work shows of itself."""

import re
import sys
import threading

import pytest

from numpyro_popmodels import _console
from numpyro_popmodels.cli import main
from numpyro_popmodels.engine.runtime import progress


def until_written(capsys, words):
    """What standard error holds once a thread has written some words to it."""
    text = ""
    for _ in range(3000):
        if words in (text := text + capsys.readouterr().err):
            return text
        threading.Event().wait(0.01)
    raise AssertionError(text)


def test_with_no_terminal_there_are_plain_lines_and_work_within_work_shares_them(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE", 0.01)
    with progress.showing("reading"), progress.showing("compiling") as inner:
        inner.stage("sampling", 1000)
        progress.current().tick(250)
        text = until_written(capsys, "sampling: 250 of 1,000\n")
    assert all(re.fullmatch(r"\[\d+ s\] [\w :,]+", line) for line in text.splitlines())
    assert type(progress.current()) is progress.Progress


def test_quiet_work_and_all_its_parts_show_nothing():
    with progress.showing("reading", quiet=True), progress.showing("compiling") as inner:
        assert type(inner) is progress.Progress


def test_on_a_terminal_the_bar_is_wiped_before_a_message(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_FIRST_BAR", 0.01)
    with progress.showing("reading") as shown:
        shown.stage("sampling", 1000)
        until_written(capsys, "0 of 1,000")
        _console.say("a warning", error=True)
        assert re.search(r"\r +\ra warning\n", capsys.readouterr().err)
    assert not _console.wipers


@pytest.mark.parametrize(
    ("command", "stages"),
    [
        ("depletion example:simulated_depletion --out OUT", {"warming up", "sampling", "drawing the report"}),
        ("closed-population example:simulated_voles --method mle", {"finding the estimates", "checking the fit"}),
        ("depletion example:simulated_depletion --quiet", set()),
    ],
)
def test_a_command_names_its_stages(command, stages, stages_shown, tmp_path):
    assert main(["fit", *command.replace("OUT", str(tmp_path)).split()]) == 0
    assert stages <= stages_shown and bool(stages_shown) == bool(stages)
