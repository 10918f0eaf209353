import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.captures.read.mark import read_mark
from numpyro_popmodels.captures.read.roles import Study

EXPECTED = {("101", "f"): 2, ("011", "m"): 1, ("100", "m"): -1}
FORMS = {
    "ch": "ch,sex,freq\n101,f,2\n011,m,1\n100,m,-1\n",
    "portuguese": "Capturas de 2020\n\nHistórico;Sexo;Frequência\n100;m;-1\n101;f;1\n011;m;1\n101;f;1\n",
    "wide": "id,sex,t1,t2,t3,removed\na,f,1,0,1,0\nb,f,1,0,1,0\nc,m,0,1,1,0\nd,m,1,0,0,1\n",
    "years": "sex,2001,2003,2002,freq\nf,1,1,0,2\nm,0,1,1,1\nm,1,0,0,-1\n",
    "long": "id,occasion,sex,removed\na,1,f,0\nc,3,m,0\na,3,f,0\nb,3,f,0\nb,1,f,0\nc,2,m,0\nd,1,m,1\n",
    "dates": "tag,date,sex,lost\na,2020-01-05,f,no\na,2020-11-01,f,no\nb,2020-01-05,f,no\nb,2020-11-01,f,no\n"
    "c,2020-02-01,m,no\nc,2020-11-01,m,no\nd,2020-01-05,m,yes\n",
}


def tally(data):
    frame, (attribute,) = data.to_frame(), data.attributes
    return dict(zip(zip(frame["ch"], frame[attribute]), frame["freq"]))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_captures(write, form):
    assert tally(pop.read_captures(write(FORMS[form]))) == EXPECTED


def test_a_mark_file_has_comments_groups_losses_dots_and_covariates(write):
    text = "/* two; groups=2 */ 1.1 2 0 3 0.5;\n0.1 /* x\ny */ 0 1 4 1.5; 1.0\n0 -1 5 .;"
    data = pop.read_captures(write(text, "birds.txt"), group="group")
    assert tally(data) == {("1.1", "1"): 2, ("0.1", "2"): 1, ("1.0", "2"): -1}
    assert pop.read_captures(write("101 1 4;\n011 1 5;", "a.inp"), mark_groups=1).animals == 2
    assert "too many" in pop.read_captures(write("101 1 4;\n011 1 5;", "a.inp")).warnings[0]


def test_stripped_zeros_are_restored_only_when_asked():
    frame = pd.DataFrame({"ch": [101, 11, 100], "sex": list("fmm"), "freq": [2, 1, -1]})
    with pytest.raises(pop.InputError, match=r"row 2: '11'.*--occasions 3"):
        pop.read_captures(frame)
    assert tally(pop.read_captures(frame, occasions=3)) == EXPECTED


def test_years_with_a_gap_give_the_intervals(write):
    assert pop.read_captures(write("y2001,y2002,y2005\n1,0,1\n0,1,1\n")).intervals.tolist() == [1, 3]


@pytest.mark.parametrize(("name", "animals"), [("dipper.inp", 294), ("cutthroat.csv", 1684)])
def test_real_files_have_their_known_sizes(public, name, animals):
    assert pop.read_captures(public(name)).animals == animals


def test_known_fate_records_are_refused_with_or_without_their_comment(public, write):
    path = public("blackduck_known_fate.inp")
    for source in (path, write(re.sub(r"(?s)/\*.*?\*/", "", path.read_text()), "bare.inp")):
        with pytest.raises(pop.InputError, match="known-fate"):
            pop.read_captures(source)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", "101 1;\n0AB 1;", "line 2: '0AB'.*multi-state"),
        ("a.inp", "101 1;\n011 1", "line 2.*semicolon"),
        ("a.inp", "101 1\n011 1;\n110 1\n111 1;", "not one record"),
        ("a.inp", "/* note\n101 1;\n/* b */ 011 1;", "does not close"),
        ("a.inp", "101 1.5;", "'1.5' is not a whole number"),
        ("a.inp", "101 1;\n0110 1;", "has 3 occasions, not 4"),
        ("a.csv", "ch\n1.01E+11\n", "spreadsheet has rounded"),
        ("a.csv", "ch\n000\n000\n", "no capture"),
        ("a.csv", "ch,freq\n101,-999\n", "missing-value code"),
        ("a.csv", "t1,t2,t3\n1,0,1\n0,2,1\n", "row 3: '2' in column 't2'"),
        ("a.csv", "t1,t2,t3,banded\n1,0,1,1\n0,1,1,0\n", "'banded' may or may not be an occasion"),
        ("a.csv", "id,occasion\na,1\na,2\nb,2019\n", "'2019'.*limit of 1,000"),
        ("a.csv", "id,occasion,caught\na,1,1\na,2,0\n", "not every row is one capture"),
        ("a.csv", "id,occasion,removed\na,1,1\na,2,0\n", "caught again later"),
        ("a.csv", "ch\n" + "1" * 1001, "over the limit of 1,000"),
    ],
)
def test_bad_files_are_refused_with_the_place_and_the_cause(write, name, text, message):
    with pytest.raises(pop.InputError, match=message):
        pop.read_captures(write(text, name))


LONG = pd.DataFrame({"id": list("aabb"), "occasion": [1, 2, 1, 3], "region": ["x", "x", "y", "y"]})


def visits(*rows):
    return pd.DataFrame(rows, columns=["site", "v1", "v2", "v3"])


@pytest.mark.parametrize(
    ("model", "table", "options", "message"),
    [
        ("regional", LONG.assign(region=list("xyyy")), {}, "animal 'a' was caught in two regions.*spatial"),
        ("regional", LONG, {"visits": visits(["x", 1, 0, 1], ["y", 1, 1, 1])}, "'x' on occasion 2.*nobody looked"),
        ("regional", LONG, {"visits": visits(["x", 1, 1, 1])}, "'y' has captures but is missing from the visits"),
        ("regional", LONG.drop(columns="region"), {}, "no region column"),
        (
            "spatial",
            LONG.assign(position=[5, 61.5, 2, 3]),
            {"edges": [0, 30, 60]},
            "position 61.5 .* outside the edges",
        ),
        ("spatial", LONG.assign(region=[1, 2, 3, 3]), {"edges": [0, 30, 60]}, "region '3' is outside"),
        ("spatial", LONG.assign(region=[1, 2, 1, 1]), {}, "needs the habitat's edges"),
        ("cormack", LONG, {"separate": "phi"}, "only between groups"),
        ("cormack", LONG, {"intervals": [1]}, "1 intervals were given"),
        ("regional", pd.DataFrame({"ch": ["1.1", "110"], "region": "a"}), {}, "occasion 2 is a dot"),
    ],
)
def test_data_that_break_a_model_are_refused(model, table, options, message):
    with pytest.raises(pop.InputError, match=message):
        pop.fit(f"{model}-jolly-seber", table, **options)


def test_a_position_on_an_edge_belongs_to_the_region_below_it():
    data = pop.read_captures(LONG.assign(position=[0, 30, 30.1, 60]), edges=[0, 30, 60])
    assert sorted(data.places[data.histories]) == [0, 0, 1, 1]


def test_a_regional_fit_without_visits_warns_that_it_knows_no_empty_region():
    record = models._RECORDS["regional-jolly-seber"]
    assert any(
        "no empty region" in warning for warning in record.binding(*record.settle(LONG, {}), None, True).warnings
    )


@given(
    st.lists(
        st.sampled_from(
            ["101", "0.1", "11", "1", "-2", "0", "1.5", ";", ";", "/*", "*/", "\n", "groups=2", "é", "9" * 30]
        )
    )
)
def test_the_mark_parser_reads_or_refuses_anything(tokens):
    try:
        data = read_mark(" ".join(tokens), "fuzz.inp", Study(), None)
    except pop.InputError:
        return
    assert data.animals > 0
    assert data.histories.shape[1] >= 2


@given(
    st.lists(st.tuples(st.text("01", min_size=4, max_size=4), st.integers(-50, 50)), min_size=1),
    st.sampled_from([" ", "\t", "\n", " /* ; 1 */ "]),
)
def test_the_mark_parser_counts_every_animal_however_it_is_spaced(records, gap):
    records = [("1" + history, count or 1) for history, count in records]
    data = read_mark("".join(f"{history}{gap}{count}{gap};{gap}" for history, count in records), "a.inp", Study(), None)
    expected = sum(abs(count) * np.array(list(map(int, history))) for history, count in records)
    np.testing.assert_array_equal(data.counts @ data.histories, expected)
    assert data.counts[data.removed].sum() == sum(-count for _, count in records if count < 0)
