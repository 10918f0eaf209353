"""Polars frames, and workbooks with hidden sheets."""

import datetime

import openpyxl
import pandas as pd
import polars as pl
import pytest

import numpyro_popmodels as pop
from numpyro_popmodels import models
from numpyro_popmodels.examples import EXAMPLES, locate


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_polars_frame_is_read_as_a_pandas_one_is(name):
    read, options = models._RECORDS[EXAMPLES[name].model].kind.read, dict(EXAMPLES[name].options)
    expected = read(pd.read_csv(locate(name), dtype={"ch": str}), **options).to_frame()
    if "visits" in options:
        options["visits"] = pl.read_csv(locate("simulated_patches_visits"))
    frame = pl.read_csv(
        locate(name), schema_overrides={"ch": pl.String} if "ch" in locate(name).read_text()[:3] else None
    )
    for source in (frame, frame.lazy()):
        pd.testing.assert_frame_equal(read(source, **options).to_frame(), expected)


def test_polars_gaps_dates_and_long_tags_keep_their_meaning():
    counts = pop.read_counts(pl.DataFrame({"year": [1990, 1991, 1992], "count": [5, None, 7]}))
    assert pd.isna(counts.counts).tolist() == [False, True, False]
    days = [datetime.date(2020, 1, day) for day in (1, 2, 1)]
    captures = pop.read_captures(pl.DataFrame({"id": [985121000000000001] * 2 + [985121000000000002], "date": days}))
    assert sorted(captures.to_frame()["ch"]) == ["10", "11"]
    catches, index = (pl.DataFrame({"year": [1, 2], name: [3.0, 4.0]}) for name in ("catch", "cpue"))
    assert pop.read_fishery(catches, index=index).indices.tolist() == [[3, 4]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, (state, count) in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = state
        for row in [("year", "count"), (1990, count)] if count else []:
            sheet.append(row)
    book.active = len(sheets) - 1
    book.save(path)
    return path


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state, tmp_path):
    path = workbook(tmp_path / "a.xlsx", old=(state, 5), new=("visible", 9))
    assert [pop.read_counts(path, sheet=sheet).counts[0] for sheet in (None, 1, 2, "old")] == [9, 9, 9, 5]
    assert "Read the sheet 'new' of a.xlsx, which has hidden sheets: old." in pop.read_counts(path).notices
    with pytest.raises(pop.InputError, match=r"only in hidden sheets \(old\).*--sheet"):
        pop.read_counts(workbook(tmp_path / "b.xlsx", old=(state, 5), new=("visible", 0)))
