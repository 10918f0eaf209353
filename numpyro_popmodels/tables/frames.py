"""Tables that are already in memory: those of pandas, and of polars, which is never imported here."""

import sys
from typing import Any

import pandas as pd


def is_frame(source: object) -> bool:
    """Whether this is a DataFrame of pandas or polars, or a polars LazyFrame."""
    polars = sys.modules.get("polars")
    return isinstance(source, (pd.DataFrame, polars.DataFrame, polars.LazyFrame) if polars else pd.DataFrame)


def as_pandas(frame: Any) -> pd.DataFrame:
    """Convert a frame column by column, since polars' own conversion needs pyarrow."""
    if isinstance(frame, pd.DataFrame):
        return frame
    columns = {}
    for column in (frame.collect() if hasattr(frame, "collect") else frame).get_columns():
        # NumPy would turn whole numbers with a gap into floats, and round a long tag number.
        plain = column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count())
        columns[column.name] = column.to_numpy() if plain else pd.Series(column.to_list(), dtype=object)
    return pd.DataFrame(columns)
