"""One data set, written in random ordinary ways, gives the same data or a refusal that names the cause."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_popmodels as pop
from numpyro_popmodels.engine.spec.choices import read_choices
from numpyro_popmodels.tables.times import parse_times

DATE_FORMS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%m/%d/%y"),
    *(
        "%d%m%y",
        "%y%m%d",
        "%d%m%Y",
        "%d-%b-%Y",
        "%d-%b-%y",
        "%d %B %Y",
        "%b %d %Y",
        "%Y-%m-%dT09:30:00",
        "%d/%m/%Y 7:05",
    ),
)
CASES = (str.lower, str.upper, str.title)
STYLES = st.tuples(st.sampled_from(",;\t"), st.sampled_from(CASES), st.randoms(use_true_random=False))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Write a table with shuffled columns and rows, and perhaps a column of notes."""
    path = tmp_path_factory.mktemp("layouts") / "data.csv"

    def save(table, style, across=False, shuffle_columns=True):
        separator, case, random = style
        table = table.rename(columns=lambda name: case(str(name)))
        if across:
            table.set_index(table.columns[0]).T.to_csv(
                path, sep=separator, index_label=random.choice(["", table.columns[0]])
            )
            return path
        if random.random() < 0.5:
            table = table.assign(
                Notes=[random.choice(["", "wet; cold", 'a 5" net', "seen, twice"]) for _ in table.index]
            )
        columns = random.sample(list(table), table.shape[1]) if shuffle_columns else list(table)
        table.iloc[random.sample(range(len(table)), len(table))][columns].to_csv(
            path, sep=separator, index=random.random() < 0.3
        )
        return path

    return save


def order_of(form):
    return "".join(letter for letter in form.lower() if letter in "dmy")[:3]


@given(
    STYLES,
    st.sampled_from(DATE_FORMS),
    st.dates(datetime.date(1975, 1, 1), datetime.date(2024, 1, 1)),
    st.lists(st.integers(1, 90), min_size=4, max_size=4),
    st.sampled_from(["long", "numbered", "parts", "wide", "across"]),
)
def test_dated_captures(saved, style, form, start, gaps, shape):
    days = [start + datetime.timedelta(int(offset)) for offset in np.cumsum([0, *gaps])]
    caught = np.array(
        [[1, 1, 0, 0, 1], [0, 1, 1, 1, 0], [1, 0, 0, 1, 0], [0, 0, 1, 0, 1], [1, 1, 1, 0, 0], [0, 0, 0, 0, 1]]
    )
    tags, texts, (animal, occasion) = (
        [f"K{n}x" for n in range(6)],
        [day.strftime(form) for day in days],
        np.nonzero(caught),
    )
    long = pd.DataFrame({"tag": np.take(tags, animal), "date": np.take(texts, occasion)})
    if shape == "parts":
        parts = {part: [getattr(days[each], part) for each in occasion] for part in ("year", "month", "day")}
        path = saved(long.drop(columns="date").assign(**parts), style)
    elif shape in ("wide", "across"):
        wide = pd.DataFrame(caught, pd.Index(tags, name="tag"), pd.Index(texts, name="date"))
        path = saved((wide if shape == "wide" else wide.T).reset_index(), style, shuffle_columns=False)
    else:
        path = saved(long.assign(session=occasion + 1) if shape == "numbered" else long, style)
    try:
        data = pop.read_captures(path)
        doubt = " ".join(data.warnings)
    except pop.InputError as error:
        data, doubt = None, str(error)
    if "--dates" in doubt or data is None:
        assert "--dates" in doubt
        data = pop.read_captures(path, dates=order_of(form))
    assert sorted(map(tuple, np.repeat(data.histories, data.counts, 0))) == sorted(map(tuple, caught.astype(bool)))
    np.testing.assert_allclose(data.intervals, gaps / np.median(gaps))


YEAR_FORMS = {
    "plain": str,
    "season": lambda year: f"{year}/{(year + 1) % 100:02}",
    "long season": lambda year: f"{year}-{year + 1}",
    "dated": lambda year: f"{year}-05-{10 + year % 17}",
    "month": lambda year: f"May {year}",
}


@given(
    STYLES,
    st.sampled_from(sorted(YEAR_FORMS)),
    st.integers(1950, 2015),
    st.lists(st.integers(1, 5000), min_size=5, max_size=9),
    st.sampled_from(["count", "pairs", "wolves", "N"]),
    st.booleans(),
)
def test_counts(saved, style, form, first, values, name, across):
    years = [first + step for step in range(len(values) + 1) if step != 2]
    data = pop.read_counts(saved(pd.DataFrame({"year": map(YEAR_FORMS[form], years), name: values}), style, across))
    assert data.years.tolist() == list(range(first, years[-1] + 1))
    np.testing.assert_array_equal(data.counts, [*values[:2], np.nan, *values[2:]])


@given(STYLES, st.sampled_from(sorted(YEAR_FORMS)), st.sampled_from([("catch", "cpue"), ("ct", "bt")]), st.booleans())
def test_a_fishery(saved, style, form, names, across):
    catch, index = [120, 150, 90, 170], [3.5, 3.25, 2.5, 2.75]
    table = pd.DataFrame({"year": map(YEAR_FORMS[form], range(1998, 2002)), names[0]: catch, names[1]: index})
    data = pop.read_fishery(saved(table, style, across))
    assert (data.years[0], data.catch.tolist(), data.indices.tolist(), data.warnings) == (1998, catch, [index], ())


@given(STYLES, st.sampled_from(["pass", "Pass no.", "night", "day", "run"]), st.sampled_from(["down", "across", "row"]))
def test_removals(saved, style, name, shape):
    catch, effort = [61, 30, 12, 9], [5, 6, 5, 4]
    table = pd.DataFrame({name: [1, 2, 3, 4], "catch": catch, "effort": effort})
    if shape == "row":
        cells = {
            f"{stem}{n}": value for stem, row in (("pass", catch), ("effort", effort)) for n, value in enumerate(row, 1)
        }
        table = pd.DataFrame([{"site": "upper", "estimate": 120.5} | cells])
    try:
        data = pop.read_removals(saved(table, style, shape == "across"))
        found = (data.catch.tolist(), data.effort.tolist())
    except pop.InputError as error:
        found = str(error)
    assert found == (catch, effort) or (name == "day" and "seems to begin a new month" in found)


@given(STYLES, st.sampled_from(["{}", "age{}", "Age {}", "{}+"]), st.sampled_from(["down", "across", "long"]))
def test_an_age_table(saved, style, form, shape):
    catch = np.array([[100, 50, 20], [120, 60, 25], [130, 70, 30], [90, 65, 33]])
    ages = dict(zip(map(form.format, (2, 3, 4)), catch.T))
    table = pd.DataFrame({"year": range(2001, 2005), "effort": [10, 11, 12, 9]} | ages)
    if shape == "long":
        table = table.melt(["year", "effort"], var_name="age", value_name="catch")
    data = pop.read_removals(saved(table, style, shape == "across"))
    assert (data.ages.tolist(), data.catch.tolist(), data.effort.tolist()) == (
        [2, 3, 4],
        catch.tolist(),
        [10, 11, 12, 9],
    )


PIECES = st.sampled_from(
    [
        *[
            "0",
            "1",
            "07",
            "13",
            "31",
            "99",
            "2020",
            "0000",
            "250320",
            "20200231",
            "/",
            "-",
            ".",
            ":",
            "_",
            "T",
            "Mar",
            "q",
            "am",
            "é",
            "²",
            "٣",
            "st",
            "e9",
            "+",
        ],
        " ",
        "9" * 30,
    ]
)


@given(
    st.lists(st.lists(PIECES, max_size=6).map("".join), min_size=1, max_size=4, unique=True),
    st.sampled_from(["", "year", "date"]),
    st.sampled_from([None, "dmy", "ymd", "excel"]),
)
def test_the_time_parser_reads_or_refuses_anything(texts, hint, order):
    try:
        times = parse_times(texts, hint, order)
    except pop.InputError:
        return
    assert np.isfinite(times.values).sum() == len(texts)


@given(
    st.lists(
        st.sampled_from(
            [
                *[
                    "Normal",
                    "Beta",
                    "Gamma",
                    "Dirichlet",
                    "LogUniform",
                    "(",
                    ")",
                    "(",
                    ")",
                    ",",
                    "[",
                    "]",
                    "1",
                    "-2",
                    "0",
                    "1e999",
                    "nan",
                    ".5",
                    "=",
                    "low",
                    "**",
                    "é",
                    "'",
                ],
                " ",
                "9" * 400,
            ]
        ),
        max_size=9,
    )
)
def test_the_prior_parser_reads_or_refuses_anything(pieces):
    try:
        (choice,) = read_choices({"r": "".join(pieces)})
    except pop.InputError:
        return
    assert str(read_choices({"r": str(choice.prior)})[0].prior) == str(choice.prior)


def frame(rows):
    header, *data = (row.split(",") for row in rows.split("|"))
    return pd.DataFrame(data, columns=header)


@pytest.mark.parametrize(
    ("rows", "options", "histories", "intervals"),
    [
        (
            "id,date|a,2021-03-13 22:10|b,2021-03-14 02:00|a,2021-03-14 23:00|b,2021-03-17 01:00",
            {},
            {"110", "101"},
            [2 / 3, 4 / 3],
        ),
        ("id,trip,night|a,1,2|a,2,1|b,2,2|b,3,1|a,1,1", {"sessions": "pool"}, {"110", "011"}, [1, 1]),
        ("id,trip|a,21|a,22|b,22|b,23", {}, {"110", "011"}, [1, 1]),
        ("id,year,doy|a,2020,365|a,2021,1|b,2021,1|b,2021,7", {}, {"110", "011"}, [0.5, 1.5]),
        ("id,yr,mo,dy|a,2020,5,30|a,2020,6,6|b,2020,6,6|b,2020,6,13", {}, {"110", "011"}, [1, 1]),
        ("id,year|a,98|a,99|b,99|b,01", {}, {"110", "011"}, [1, 2]),
        ("id,season|a,1998/99|a,1999/00|b,1999/00|b,2001/02", {}, {"110", "011"}, [1, 2]),
        ("id,month|a,Nov|a,Dec|b,Dec|b,Feb", {}, {"110", "011"}, [2 / 3, 4 / 3]),
        ("id,occasion|a,2001.1|b,2001.2|a,2002.1|b,2004.2", {"sessions": "pool"}, {"110", "101"}, [1, 2]),
        ("id,session,year|a,1,2001|a,2,2002|b,2,2002|b,3,2005", {}, {"110", "011"}, [1, 3]),
        ("Ring no.,visit|a,V1|a,V2|b,V2|b,V3", {}, {"110", "011"}, [1, 1]),
        ("id,s1_1,s1_2,s2_1,s2_2,s3_1|a,0,1,1,1,0|b,0,0,0,1,1", {"sessions": "pool"}, {"110", "011"}, [1, 1]),
    ],
)
def test_other_forms_of_time(rows, options, histories, intervals):
    data = pop.read_captures(frame(rows), **options)
    assert set(data.to_frame()["ch"]) == histories
    np.testing.assert_allclose(data.intervals, intervals)


@pytest.mark.parametrize("column", ["site", "Trap nights", "km surveyed", "CV", "state", "survey date", "northing"])
def test_a_column_that_bears_on_the_answer_is_named_unless_it_is_only_a_label(column):
    table = pd.DataFrame({"year": [2001, 2002, 2003], "count": [5, 6, 7]})
    assert repr(column) in pop.read_counts(table.assign(**{column: [3, 4, 4]})).warnings[0]
    labelled = pop.read_counts(table.assign(**{column: 3}, weather=list("abc")))
    assert dict(labelled.roles) == {"year": "year", "count": "count", column: "label", "weather": "passed over"}
    assert not labelled.warnings


def test_a_model_without_places_says_that_it_pools_them():
    table = frame("id,occasion,site|a,1,N|a,2,N|b,1,S|b,3,S|c,2,S|c,3,S")
    fit = pop.fit("cormack-jolly-seber", table, phi="constant", method="mle", quiet=True)
    assert any("pools the 2 places in 'site'" in each for each in fit.warnings)


@pytest.mark.parametrize(
    ("notes", "animals"),
    [
        (['"', "", '"', '"'], 4),
        (['"big', "", '"small', ""], 4),
        (['"two\nlines"', "", '"x, y"', ""], 4),
        (["", "", "", '"'], 4),
    ],
)
def test_quotation_marks_lose_no_row(write, notes, animals):
    rows = "".join(f"{history},{note}\n" for history, note in zip(("101", "011", "111", "100"), notes))
    assert pop.read_captures(write("ch,notes\n" + rows)).animals == animals


def test_showing_how_a_file_is_read_starts_no_jax():
    code = (
        "import sys; from numpyro_popmodels.cli import main; "
        "assert main(['read', 'jolly-seber', 'example:harvestmen', '--by', 'species']) == 0; "
        "assert main(['read', 'catch-at-age', 'example:snapper']) == 0; assert 'jax' not in sys.modules"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "2 series, of which 0 would be refused" in shown
    assert "as understood" in shown


@pytest.mark.parametrize(
    ("reader", "rows", "message"),
    [
        ("captures", "id,month|a,11|a,12|b,1|b,12", "new month or year"),
        ("captures", "id,occasion|a,1|no captures,2|a,3", "is a note"),
        ("captures", "id,trip,night|a,1,1|a,1,2|b,2,1|b,2,2", "'night' recur in each 'trip'"),
        ("removals", "catch,time|50,900|25,600|12,400", "--column effort=time"),
    ],
)
def test_other_doubts_are_asked(reader, rows, message):
    with pytest.raises(pop.InputError, match=message):
        getattr(pop, f"read_{reader}")(frame(rows))


def test_columns_that_only_look_like_the_data_are_not_taken_for_it():
    assert pop.read_fishery(frame("year,catch,cpue,cpue_lo,cpue_hi|1,40,12,10,14|2,41,11,9,13")).names == ("cpue",)
    assert pop.read_counts(frame("number,year,seals|1,2001,120|2,2002,135|3,2003,99")).counts.tolist() == [120, 135, 99]
    assert pop.read_resightings(frame("year,unmarked,resighted|1,50,0|2,40,8")).seen.tolist() == [50, 48]
    for name, columns in (("time", None), ("x", {"effort": "x1:x2"})):
        data = pop.read_removals(frame(f"pass1,pass2,{name}1,{name}2|50,25,900,600"), columns=columns)
        assert data.effort.tolist() == [900, 600]
    assert pop.read_counts(frame("year,week,count|2020,52,5|2020,53,6|2021,1,7|2021,3,8")).step == "7 days"
