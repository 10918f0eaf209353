"""The files of an integrated model: every form of marks gives one matrix, and what is doubtful is refused."""

import numpy as np
import pandas as pd
import pytest

import numpyro_popmodels as pop

YEARS = pd.DataFrame(
    {"year": range(2001, 2005), "count": [30, 32, None, 35], "broods": 10, "young": [30, 28, 33, None]}
)
HISTORIES = pd.DataFrame({"ch": ["1101", "1001", "0100", "0011"], "age": ["juvenile", "adult", "juvenile", "juvenile"]})
YOUNG = [[1, 0, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 1, 0, 0], [0] * 5]
ADULTS = [[0, 0, 1, 0, 0], [0, 0, 1, 0, 0], [0] * 5, [0] * 5]
CAPTURES = pd.DataFrame(
    {
        "id": list("aaabbcdd"),
        "year": [2004, 2001, 2002, 2001, 2004, 2002, 2003, 2004],
        "age": [3, 0, 1, 2, 5, 0, 0, 1],
    }
)
RINGING = pd.DataFrame(
    {"ring": list("abc"), "ringed": [2001, 2001, 2002], "recovered": [2001, 2004, None], "age": ["juv", "ad", "juv"]}
)


@pytest.mark.parametrize(
    "marks", [HISTORIES, CAPTURES, CAPTURES.assign(age=np.where(CAPTURES["age"], "adult", "juvenile"))]
)
def test_histories_and_captures_with_the_age_at_each_give_the_matrices_worked_by_hand(marks):
    data = pop.read_demography(YEARS, marks=marks)
    assert data.releases.tolist() == [YOUNG, ADULTS]
    assert data.searched.tolist() == [True, True, True, False]
    assert not data.warnings


def test_a_recovery_in_the_year_of_ringing_is_a_death_in_the_first_year():
    data = pop.read_demography(YEARS, marks=RINGING)
    assert data.recoveries
    assert np.argwhere(data.releases).tolist() == [[0, 0, 0], [0, 1, 4], [1, 0, 3]]


@pytest.mark.parametrize("settings", [{}, {"missing": 0.3}, {"reporting": 0.2, "missing": 0.3}, {"marked_young": 0}])
def test_data_are_read_back_from_their_own_tables(settings):
    data = pop.simulate("integrated", **settings)[0]
    tables, options = data._companions()
    again = pop.read_demography(data.to_frame(), **tables, **options)
    for name in ("counts", "broods", "young", "releases", "searched", "recoveries"):
        np.testing.assert_array_equal(getattr(again, name), getattr(data, name), err_msg=name)


def test_marks_that_begin_earlier_add_years_with_gaps():
    data = pop.read_demography(YEARS, marks=HISTORIES, marks_start=2000)
    assert data.years.tolist() == list(range(2000, 2005))
    np.testing.assert_array_equal(data.counts, [np.nan, 30, 32, np.nan, 35])
    assert data.releases[0, 0, 0] == 1


def test_one_age_for_all_may_stand_in_the_file_or_in_an_option():
    worded = pop.read_demography(YEARS, marks=HISTORIES.assign(age="adult"))
    assert not worded.releases[0].any()
    assert (pop.read_demography(YEARS, marks=HISTORIES[["ch"]], initial_age=1).releases == worded.releases).all()


def test_the_rows_that_are_chosen_are_chosen_among_the_marks_too():
    years = pd.concat([YEARS.assign(site="east"), YEARS.assign(site="west")])
    marks = pd.concat([HISTORIES.assign(site="east"), HISTORIES[:1].assign(site="west")])
    assert pop.read_demography(years, marks=marks, where={"site": "east"}).releases.tolist() == [YOUNG, ADULTS]


@pytest.mark.parametrize(
    ("years", "marks", "words"),
    [
        (YEARS, CAPTURES.assign(year=CAPTURES["year"] + 20), "years do not overlap.*--marks-start"),
        (YEARS.drop(columns="broods"), None, "no column of the broods.*--column broods=NAME"),
        (YEARS.assign(broods=[10, 0, 10, 10]), None, "young with no broods.*Give the broods"),
        (YEARS.assign(broods=[10, None, 10, 10]), None, "young with no broods"),
        (YEARS, HISTORIES[["ch"]], "does not give the age.*--initial-age"),
        (YEARS, HISTORIES.assign(age=[1, 2, 1, 1]), "may be codes"),
        (YEARS, HISTORIES.assign(age=["new", "old", "new", "new"]), "ages are not known"),
        (YEARS[:3], HISTORIES, "names no years.*--marks-start"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause_and_its_remedy(years, marks, words):
    with pytest.raises(pop.InputError, match=words):
        pop.read_demography(years, marks=marks)


@pytest.mark.parametrize(
    ("years", "options", "words"),
    [
        (YEARS, {"p": "~ time"}, "live recaptures, and these data have none"),
        (YEARS, {"fecundity": "~ I(density^2)"}, "straight line"),
        (YEARS.assign(density=1), {"fecundity": "~ density"}, "Rename the column"),
        (YEARS.assign(rain=[1, None, 2, 3]), {"phi_adult": "~ rain"}, "no value for year 2002"),
        (YEARS.assign(count=[3.5, 4, 5, 6]), {}, "no whole number"),
        (YEARS.assign(count=[3, 0, 5, 6]), {"observation": "lognormal"}, "is zero"),
    ],
)
def test_what_cannot_be_fitted_is_refused(years, options, words):
    with pytest.raises(pop.InputError, match=words):
        pop.fit("integrated", years, **options)
