"""Files that could be read wrongly without a word. Each gives the right data, a warning or a refusal."""

import re

import numpy as np
import pandas as pd
import pytest

import numpyro_popmodels as pop


@pytest.fixture
def table(write):
    return lambda rows, name="data.csv": write(rows.replace("|", "\n"), name)


@pytest.mark.parametrize("header", ["Fishing effort", "effort_days", "esforço de pesca", "FishingEffort", "E"])
@pytest.mark.parametrize("extra", ["TAC", "discards"])
def test_effort_is_never_an_index(table, header, extra):
    data = pop.read_fishery(table(f"year,catch,{header},{extra}|1,10,2,50|2,12,4,50"))
    assert (data.names, data.indices.tolist()) == (("cpue",), [[5, 3]])


@pytest.mark.parametrize(
    "header", ["catch per effort", "Catch/effort", "CatchRate", "captura por esforço", "CPUE (t/day)"]
)
def test_a_catch_rate_is_an_index(table, header):
    data = pop.read_fishery(table(f"year,catch,{header}|1,10,2|2,12,4"))
    assert (data.names, data.catch.tolist()) == ((header,), [10, 12])


@pytest.mark.parametrize("header", ["cv", "se", "cpue_sd", "cpue_ep", "cpueSE", "CPUE (SE)", "se.cpue"])
def test_errors_are_never_an_index(table, header):
    data = pop.read_fishery(table(f"year,catch,cpue,{header}|1,10,2,0.1|2,12,4,0.3"))
    assert (data.names, data.se.tolist(), data.warnings) == (("cpue",), [[0.1, 0.3]], ())


def test_an_index_of_unknown_name_is_pointed_out_and_can_be_settled(table):
    path = table("year,catch,effort,price|1,10,2,7|2,12,4,8")
    assert "'price'" in pop.read_fishery(path).warnings[0]
    assert pop.read_fishery(path, columns={"effort": "effort"}).indices.tolist() == [[5, 3]]
    compass = table("year,catch,survey_NW,survey_SE|1,10,2,7|2,12,4,8")
    assert pop.read_fishery(compass, use="survey_NW,survey_SE").indices.tolist() == [[2, 4], [7, 8]]


def test_indices_that_differ_in_brackets_keep_their_own_errors_and_a_named_year(table):
    header = "Fishing year,CPUE (trawl),CPUE (line)"
    data = pop.read_fishery(
        table("Fishing year,catch|1,10|2,12"),
        index=table(f"{header}|1,2,3|2,4,5", "index.csv"),
        se=table("Fishing year,CPUE (line),CPUE (trawl)|1,0.5,0.1|2,0.5,0.1", "se.csv"),
        columns={"year": "Fishing year"},
    )
    assert data.se.tolist() == [[0.1, 0.1], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("reader", "rows", "options", "message"),
    [
        ("fishery", "year,catch_Spain,catch_Portugal,cpue|1,5,6,2|2,5,6,1", {}, "several catch columns"),
        ("fishery", "year,catch,survey_NW,survey_SE|1,10,2,7|2,12,4,8", {}, "'survey_SE' may be an index or"),
        ("fishery", "year,A,B,cpue|1,50,,|2,60,20,2|3,5,5,1", {"columns": {"catch": "A+B"}}, "year 1.*another fleet"),
        ("fishery", "year catch a b|2000 50 1 2|2001 60   3|2002 5 1 1", {}, "row 3 has fewer values"),
        ("captures", "Number,t1,t2,t3|101,1,0,1|102,0,1,1|107,1,1,0", {}, "freq=Number or --column id=Number"),
        ("captures", "id,occasion,present|a,1,1|a,2,0|b,2,1", {}, "not every row is one capture"),
        ("captures", "id,occasion,y|a,1,1|a,2,0|b,1,0|b,2,1", {}, "not every row is one capture"),
        ("removals", "month,catch,effort|11,50,1|12,30,1|1,20,1|2,10,1", {}, "row 4: '1'.*new month or year"),
        ("removals", "catch,effort,note|50,1,|30,1,|80,2,Total geral", {}, "row of totals"),
        ("counts", "year,count,SE (%)|1,50,10|2,60,10", {}, "must be in animals"),
    ],
)
def test_a_doubt_is_refused(table, reader, rows, options, message):
    with pytest.raises(pop.InputError, match=message):
        getattr(pop, f"read_{reader}")(table(rows), **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("t1,t2,t3,N males|1,1,0,5|0,1,1,2|1,0,1,4", "--column 'freq=N males'"),
        ("id,01/02/2020,02/03/2020,03/04/2020|a,1,1,0|b,0,1,1", "--dates dmy.*evenly spaced"),
        ("id,occasion|a1,1|A1,2|b,2", "differ only in case"),
        ("110 1 0 25;|011 0 1 31;|101 1 0 28;", "--mark-groups"),
    ],
)
def test_a_likely_slip_in_captures_is_pointed_out(table, rows, message):
    assert re.search(message, pop.read_captures(table(rows)).warnings[0])


def test_captures_keep_their_tallies_intervals_and_missing_codes(table):
    assert pop.read_captures(table("t1,t2,t3,quantidade|1,1,0,5|0,1,1,2|1,0,1,4")).animals == 11
    years = table("id,y2000,y2001,y2005,adult|a,1,0,1,1|b,0,1,1,0")
    assert pop.read_captures(years, columns={"occasions": "y2000:y2005"}).intervals.tolist() == [1, 4]
    coded = pop.read_captures(table("id,t1,t2,t3|a,1,-9,1|b,1,-9,0"), missing=-9)
    assert coded.unsampled.all(0).tolist() == [False, True, False]


def test_neither_a_row_of_letters_nor_a_title_is_the_header(table):
    birds = pop.read_captures(table("Bird,t1,t2,t3,Gender,Zone|A12,1,0,1,F,N|A13,0,1,1,M,S|A14,1,1,0,M,E"))
    assert birds.animals == 3
    assert pop.read_counts(table("Species:,Wolf|Site:,Isle|Year,Wolves|2000,200|2001,90")).counts.tolist() == [200, 90]


def test_removals_follow_their_dates_and_name_their_ages_in_words(table):
    dated = pop.read_removals(table("date,day,catch,effort,length|2020-02-01,1,5,1,30|2020-01-31,31,9,1,28"))
    assert (dated.catch.tolist(), dated.duration.tolist()) == ([9, 5], [1, 1])
    aged = pop.read_removals(pd.DataFrame({"ano": [1, 2], "esforço": 5, "1 ano": [9, 8], "2 anos": [4, 3]}))
    np.testing.assert_array_equal(aged.ages, [1, 2])


def test_an_index_made_from_effort_keeps_its_errors(table):
    assert pop.read_fishery(table("year,catch,effort,cpue_se|1,10,2,0.1|2,12,4,0.3")).se.tolist() == [[0.1, 0.3]]


def test_years_with_no_catch_at_an_end_are_named(table):
    assert "No catch is given for 1," in repr(pop.read_fishery(table("year,catch,cpue|1,,|2,12,4|3,9,3")))


@pytest.mark.parametrize(("last", "warned"), [("2020-03-01", False), ("2020-02-02", True)])
def test_uneven_dates_of_removal_are_pointed_out(table, last, warned):
    data = pop.read_removals(table(f"date,catch,effort|2020-01-01,9,1|2020-02-01,5,1|{last},3,1"))
    assert any("unevenly" in each for each in data.warnings) == warned
