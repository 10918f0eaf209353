import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_popmodels as pop
from numpyro_popmodels.tables import files, staging, writing

CLEAN = "year,count\n1990,1234.5\n1991,80\n1993,7\n"
COUNTS = [1234.5, 80, np.nan, 7]
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": "Año;População\r\n1990;1.234,5\r\n1991;80\r\n1993;7\r\n".encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": 'Counts, by year\n"made in 2020",\n\n' + CLEAN,
    "comment": '# a 5" net\n' + CLEAN,
    "excel hint": "sep=;\nyear;count\n1990;1234,5\n1991;80\n1993;7",
    "empty rows and columns": ",,,\n,year,count,\n,1990,1234.5,\n,,,\n,1991,80,\n,1993,7,\n,,,\n",
    "any order": " COUNT , Year \n7,1993\n1234.5,1990\nNA,1992\n80,1991\n",
    "grouped": 'year,count\n1990,"1,234.5"\n1991,80\n1992,-\n1993,7\n',
    "spaced": "year  count\n1990  1234.5\n1991    80\n1993     7\n",
    "row names": '"","year","bears (n)"\n"a",1990,1234.5\n"b",1991,80\n"c",1993,7\n',
    "pandas index": ",year,bears\n0,1990,1234.5\n1,1991,80\n2,1993,7\n",
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_really_saved_give_the_clean_result(write, variant):
    data = pop.read_counts(write(VARIANTS[variant]))
    assert data.years.tolist() == [1990, 1991, 1992, 1993]
    np.testing.assert_array_equal(data.counts, COUNTS)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def test_a_workbook_has_typed_numbers_and_sheets(write):
    rows = [["Survey"], [], ["year", "count"], [1990, 6.576], [1991, 4.105]]
    assert pop.read_counts(write(workbook(bears=rows), "a.xlsx")).counts.tolist() == [6.576, 4.105]
    both = write(workbook(notes=[["hello"]], bears=rows), "b.xlsx")
    with pytest.raises(pop.InputError, match=r"several sheets \(notes, bears\).*--sheet"):
        pop.read_counts(both)
    assert pop.read_counts(both, sheet="Bears").years.tolist() == [1990, 1991]


def test_a_data_frame_may_keep_its_years_in_the_index():
    frame = pd.DataFrame({"N": [6.576, None, 4.105]}, pd.Index([1, 2, 3], name="time"))
    np.testing.assert_array_equal(pop.read_counts(frame).counts, [6.576, np.nan, 4.105])


@pytest.mark.parametrize(
    ("text", "message", "option", "counts"),
    [
        ("year,count\n1,6.576\n2,980\n", r"row 2 \(year 1\): '6.576'.*--decimal", {"decimal": ","}, [6576, 980]),
        ('year,count\n1,"6,576"\n2,980\n', "'6,576'.*--decimal", {"decimal": "."}, [6576, 980]),
        ("year,count\n1,5\n2,-999\n", r"year 2\): '-999'.*--missing=-999", {"missing": -999}, [5, np.nan]),
        ("year,a,b\n1,5,6\n2,7,8\n", "no count column.*--column count=NAME", {"columns": {"count": "B"}}, [6, 8]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(write, text, message, option, counts):
    with pytest.raises(pop.InputError, match=message):
        pop.read_counts(write(text))
    np.testing.assert_array_equal(pop.read_counts(write(text), **option).counts, counts)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("year,count\n", "no rows of data"),
        ("1990,5\n1991,6\n", "no header"),
        ("year,count\n1990,5\n1990,6\n", "year 1990 is repeated from row 2"),
        ("year,count\n1990,5\n19911,6\n1992,3\n", "'19911'.*limit of 10,000"),
        ("year,count\n1990,5\n199,6\n1992,3\n", "'199'.*mistyped"),
        ("year,count\n1990,5\n1990.5,6\n", "not a whole number"),
        ("year,count\n1990,-5\n", r"year 1990\): '-5'.*negative"),
        ("year,count\n1990,inf\n1991,3\n", "'inf'.*not a number"),
        ("year,count\n1990,5\nTotal,5\n", "'Total' marks a row of totals"),
        ("year,count\n1990,5,5\n1991,6\n1992,7\n", "row 2: '5' is in a column with no name"),
        ("year,count\n1990,5,5\n1991,6,5\n1992,7,5\n", "column with no name"),
        ("year;count\n1990;5,5\n1991;6.5\n", "mixes decimal marks"),
        ("year,count,count\n1990,5,6\n", "two columns named"),
        ('year,count\n1990,"5\n1991,6\n', "unclosed quotation"),
        (b"\x1f\x8b\x08\x00\x00\x00\x81\x00", "neither text nor a workbook"),
        (b"PK\x03\x04broken", "cannot be opened as a workbook"),
    ],
)
def test_bad_files_are_refused_with_the_value_and_its_place(write, content, message):
    with pytest.raises(pop.InputError, match=message):
        pop.read_counts(write(content))


def test_the_limits_are_refused_before_the_file_is_parsed(tmp_path, write):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(tmp_path / "big.csv", "xl/worksheets/sheet1.xml")
    for path, message in (("big.csv", "200 MB"), ("big.xlsx", "200 MB when unpacked")):
        with pytest.raises(pop.InputError, match=message):
            pop.read_counts(tmp_path / path)
    with pytest.raises(pop.InputError, match="5 million rows"):
        pop.read_captures(write("ch\n" + "11\n" * 5_000_001))


CELLS = [
    "year",
    "count",
    "ch",
    "id",
    "occasion",
    "t1",
    "t2",
    "1",
    "0",
    "2",
    "101",
    "-9",
    "6.576",
    "",
    '"',
    "NA",
    "é",
    "1e999",
]


@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5), st.sampled_from(",;\t "))
def test_readers_read_or_refuse_anything(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_text("\n".join(delimiter.join(row) for row in rows), encoding="utf-8")
    for read in (getattr(pop, name) for name in pop.__all__ if name.startswith("read_")):
        try:
            assert len(read(path).to_frame())
        except pop.InputError as error:
            assert "\n" not in str(error)


def test_labels_that_look_like_formulas_stay_text(tmp_path):
    writing.write_csv(pd.DataFrame({"=a": ["=1+1", "-3", "N[=x]", "@x"], "b": [-1.0] * 4}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["'=a,b", "'=1+1,-1.0", "-3,-1.0", "N[=x],-1.0", "'@x,-1.0"]


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "No space left"), pop.InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failed_write_leaves_earlier_files_as_they_were(tmp_path, failure, raised):
    (tmp_path / "a").write_text("old")
    with pytest.raises(raised), staging.staged(tmp_path) as scratch:
        (scratch / "a").write_text("new")
        raise failure
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_a_column_that_is_passed_over_is_named(write):
    counts = pop.read_counts(write("year,count,error of mean\n1990,5,1\n1991,6,2\n"))
    assert "Not used: 'error of mean'" in repr(counts)
    ages = pop.read_removals(write("year,effort,2-3,4,5\n1990,9,8,7,6\n1991,8,7,6,5\n"))
    assert (list(ages.ages), "'2-3' was left out" in ages.warnings[0]) == ([4, 5], True)
    assert "--column freq=birds" in pop.read_captures(write("ch,birds\n101,12\n011,7\n110,1\n")).warnings[0]
    assert not pop.read_captures(write("ch,wing\n101,12\n101,14\n011,7\n")).warnings


def test_a_row_of_totals_is_never_a_period(write):
    with pytest.raises(pop.InputError, match="row 4: 'Total' marks a row of totals"):
        pop.read_removals(write("day,catch,effort\nMon,9,1\nTue,5,1\nTotal,14,2\n"))


@pytest.mark.parametrize("tag", ["A{}", "pássaro número {}", '"a, b, c, d, e, f, g, {}"', " 00{} "])
def test_a_long_file_keeps_every_id_whole(write, tag):
    rows = "".join(f"{tag.format(row // 3)},{row % 3 + 1}\n" for row in range(12_000))
    data = pop.read_captures(write("id,occasion\n" + rows))
    assert (data.animals, data.histories.all(), data.names) == (
        4000,
        True,
        (f"animal '{tag.format(0).strip(chr(34) + ' ')}'",),
    )
