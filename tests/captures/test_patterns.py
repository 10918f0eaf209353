"""A mistake in a pattern, or between a pattern and its data, is refused with its place."""

import re

import numpy as np
import pandas as pd
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.examples import PATTERNS, locate_pattern

GOOD = {"states": ["alive", "dead"], "events": ["0", "1"], "initial": "1 0"}
GOOD |= {"transition": ["phi *", "0 1"], "emission": ["* p", "1 0"]}
TABLE = pd.DataFrame({"ch": ["110", "101", "010"], "sex": list("FMF")})


def lay_out(pattern, data=TABLE, priors=None, **options):
    record = models._RECORDS["multi-event"]
    return record.binding(*record.settle(data, {"pattern": pattern, **options}), priors, padded=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"transition": ["phi 0", "0 1"]}, "transition, matrix 1, row 1, cell 1 is phi, and no cell takes the rest"),
        ({"transition": ["phi *", "0.2 0.7"]}, "transition, matrix 1, row 2, cell 2 brings the row's numbers to 0.9"),
        ({"emission": [["* p 0", "1 0 0"], ["1 0", "0 1", "0.6 0.6"]]}, "emission, matrix 2, row 3, cell 2 brings"),
        ({"emission": ["* *", "1 0"]}, "emission, matrix 1, row 1, cell 2 is a second *"),
        ({"emission": ["* p", "1 0 0"]}, "emission, matrix 1, row 2 has 3 cells, and needs 2"),
        ({"emission": ["* p"]}, "emission, matrix 1 has 1 row, and needs 2"),
        ({"emission": ["1-p p", "1 0"]}, "row 1, cell 1 is '1-p'. Give a number"),
        ({"emission": ["* __import__('os')", "1 0"]}, "row 1, cell 2 is"),
        ({"emission": ["* 1.5", "1 0"]}, "row 1, cell 2 is '1.5', which is no probability"),
        ({"emission": ["* beta_p", "1 0"]}, "cell 2 is 'beta_p', which is a kind of name"),
        ({"emission": [["* phi q", "1 0 0"], ["1 0", "0 1", "0 1"]]}, "cell 2 is phi, which also stands in transition"),
        ({"emission": [["1 p *", "1 0 0"], ["1 0", "0 1", "0 1"]]}, "cell 2 is p, but the row's numbers sum to 1"),
        ({"emission": [[0.5, 0.5], [1, 0]]}, "is no list of rows"),
        ({"emision": []}, "emission"),
        ({"events": ["1", "0"]}, "0 can only be the first"),
        ({"states": ["alive", "alive"]}, "'alive' is blank or occurs twice"),
        ({"states": list(map(str, range(65)))}, "has 65 states. Give 2 to 64"),
        ({"transition": [["phi *", "0 1"]] * 9}, "over the limit of 8"),
        ({"formulas": {"psi": "~ time"}}, "[formulas]"),
        ({"formulas": {"phi": "time"}}, "Give a formula"),
        ({"formulas": {"p": "~ caught_last"}}, "needs a state of its own"),
        ({"fixed": {"p": 0.5}}, "needs a variable and its levels"),
        ({"fixed": {"p": {"sex": {"M": 2}}}}, "p.sex.M is '2'"),
        ({"fixed": {"p": {"sex": {"male": 1}}}}, "which is never 'male'"),
        ({"fixed": {"p": {"age_class": {"old": 1}}}}, "fixes p by age_class"),
        ({"fixed": {"p": {"sex": {"M": 1}}}}, "row 2: this history cannot happen with the pattern's [fixed] values"),
        ({"start": {"phi": 1}}, "between 0 and 1"),
        ({"per_unit": ["p"]}, "per_unit cannot hold 'p'"),
        ({"events": ["0", "A"]}, "row 1, occasion 1: the event is '1', and the pattern has only 0, A"),
        ({"emission": ["0 1", "1 0"]}, "row 2: the pattern makes the history '101' impossible, since on occasion 3"),
        ({"emission": ["0 1", "1 0"], "transition": ["1 0", "0 1"]}, "nothing to estimate"),
    ],
)
def test_a_mistake_is_refused_with_its_place(change, words):
    with pytest.raises(pop.InputError, match=re.escape(words)):
        lay_out(GOOD | change)


def test_a_file_that_is_no_pattern_and_data_without_one_are_refused(tmp_path):
    (path := tmp_path / "pattern.toml").write_text("states = [" * 3000)
    for pattern, words in [(path, "not valid TOML"), ("x\n" * 60_000, "over the limit"), ("example:memry", "memory")]:
        with pytest.raises(pop.InputError, match=words):
            lay_out(pattern)
    with pytest.raises(pop.InputError, match="needs a pattern"):
        lay_out(None)


def test_a_fixed_value_replaces_what_the_pattern_fixes_by_a_column_that_the_data_lack():
    table = pd.DataFrame({"ch": ["++,+-,0", "++,0,++"]})
    assert "recognised" in lay_out("example:tag_loss", table, {"recognised": 0}).in_force


def test_uneven_intervals_are_warned_of_unless_survival_is_per_unit_of_time():
    assert "per_unit" in lay_out(GOOD, TABLE[["ch"]], intervals=[1, 3]).warnings[0]
    assert not lay_out(GOOD | {"per_unit": ["phi"]}, TABLE[["ch"]], intervals=[1, 3]).warnings


SPARE = [
    "*",
    "0",
    "1",
    "0.5",
    "-",
    "phi",
    "p",
    "1e9",
    "",
    '"',
    "[",
    "]",
    ",",
    "=",
    "nan",
    "1/0",
    "~",
    "é",
    "\n",
    "{",
    "dead",
]


@pytest.mark.parametrize("name", PATTERNS)
def test_a_damaged_pattern_is_laid_out_or_refused(name):
    text = "\n".join(line for line in locate_pattern(name).read_text().splitlines() if not line.startswith("#"))
    table = pop.simulate("multi-event", pattern=f"example:{name}", occasions=3, released=10)[0].to_frame()
    outcomes = set()
    for seed in range(150):
        rng, pieces = np.random.default_rng(seed), re.split(r"""([\s",=\[\]])""", text)
        for place in rng.choice(np.flatnonzero([piece.strip() != "" for piece in pieces]), rng.integers(1, 3)):
            pieces[place] = rng.choice(SPARE)
        try:
            outcomes.add(bool(lay_out("".join(pieces), table).sites))
        except pop.InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
