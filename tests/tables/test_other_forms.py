"""A table of another form is refused by that form's name, and never with advice that would ruin it."""

import numpy as np
import pandas as pd
import pytest

import numpyro_popmodels as pop

YEARS = ["2001", "2002", "2003"]


def refusal(read, *sources, **options):
    with pytest.raises(pop.InputError) as caught:
        read(*sources, **options)
    return str(caught.value)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("histories", "form"), [(["102", "120", "011", "101"], "dead recovery"), (["102", "210", "011"], "multi-state")]
)
def test_a_code_that_ends_every_history_is_a_recovery_and_any_other_a_state(histories, form, as_text):
    table = pd.DataFrame({"ch": histories}) if as_text else pd.DataFrame(map(list, histories), columns=YEARS)
    assert form in refusal(pop.read_captures, table)


@pytest.mark.parametrize(
    ("counts", "never"),
    [([[6, 1, 0], [0, 13, 3], [0, 0, 9]], None), ([[6, 1, 0], [0, 13, 3], [0, 0, 9]] * 2, [20, 31, 12] * 2)],
)
def test_an_m_array_that_lacks_its_releases_or_its_ages_is_named(counts, never):
    table = pd.DataFrame(counts, columns=YEARS).assign(**({"never": never} if never else {}))
    assert "is an m-array" in refusal(pop.read_captures, table)


def test_an_m_array_is_known_even_if_it_holds_only_ones():
    table = pd.DataFrame([[1, 1, 0], ["", 1, 0], ["", "", 1]], columns=YEARS).assign(never=[20, 31, 12])
    data = pop.read_captures(table)
    assert (data.summary, data.animals) == ("m-array", 67)


def test_histories_that_happen_to_be_triangular_are_histories():
    assert pop.read_captures(pd.DataFrame(np.triu(np.ones((3, 3), int)), columns=YEARS)).animals == 3


@pytest.mark.parametrize(
    ("name", "form"),
    [("storks.csv", "dead recovery"), ("cormorants.csv", "multi-state")],
)
def test_real_files_of_other_forms_are_named(name, form, public):
    assert form in refusal(pop.read_captures, public(name))


DETECTIONS = pd.DataFrame({"id": list("aabb"), "trap": ["t0", "t1", "t2", "t1"], "date": "2020-03-05"})


def traps(count):
    place = np.arange(count)
    days = {"start": "2020-03-01", "end": "2020-04-01"}
    return pd.DataFrame({"trap": [f"t{k}" for k in place], "x": 100 * (place % 50), "y": 100 * (place // 50), **days})


@pytest.mark.parametrize("count", [4, 2500])
@pytest.mark.parametrize(("column", "date"), [("end", "2220-04-01"), ("start", "1920-03-01")])
def test_a_trap_with_a_mistyped_year_is_refused_by_its_row(count, column, date, write):
    table = traps(count)
    table.loc[2, column] = date
    message = refusal(pop.read_detections, DETECTIONS, traps=write(table.to_csv(index=False), "traps.csv"))
    assert "traps.csv, row 4" in message
    assert f"'{date}' in column '{column}'" in message


def test_a_detection_with_a_mistyped_year_is_refused_but_a_survey_decades_later_is_read():
    undated, late = traps(4)[["trap", "x", "y"]], DETECTIONS.assign(date=["2020-03-05"] * 3 + ["2220-03-05"])
    assert "'2220-03-05'" in refusal(pop.read_detections, late, traps=undated)
    assert pop.read_detections(late.assign(session=list("AAAB")), traps=undated).lengths.tolist() == [1, 1]
