"""Read captures from a table: a `ch` column, a column for each occasion, or a row for each capture."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._console import shell_word
from ..._errors import InputError, quoted
from ...tables.headers import KNOWN, simplified
from ...tables.table import ROW_NAMES, Table
from ..data import MAX_REGIONS, Captures, distinct_rows, tallied
from .histories import parse_histories, refuse_known_fate
from .occasions import YES, is_binary, numbered_columns, occasion_columns, occasion_numbers, yes_or_no

_MAX_LABELS = 100  # a column with more distinct values is a covariate, not a grouping
_MAX_CELLS = 250_000_000
_DETECTED = re.compile("caught|captured?|seen|detect(ed|ion)|presente?|count|freq|capturado|visto")


def read_tabular(table: Table, occasions: int | None, group: str | None) -> Captures:
    """Recognise the table's form, and read it."""
    table.allow_roles("ch", "freq", "id", "occasion", "occasions", "region", "position", "removed")
    group = group and table.named(group)
    chosen = table.layout.columns or {}
    if "occasions" not in chosen and "occasion" not in chosen and table.find("ch"):
        rows, name = _by_animal(table, group, *_from_ch(table, occasions))
    elif "occasions" not in chosen and _has_row_per_capture(table, group):
        rows, name = _by_capture(table, occasions, group)
    else:
        table.find("id")
        rows, name = _by_animal(table, group, *occasion_columns(table, occasions, group))
    if not rows.histories[rows.counts > 0].any():
        raise InputError(f"{table.name} holds no capture: every frequency or history is zero. Check the file.")
    return tallied(replace(rows, source=table.name, notices=table.report(), warnings=tuple(table.warnings)), name)


def _has_row_per_capture(table: Table, group: str | None) -> bool:
    if "occasion" not in (table.layout.columns or {}) and len(numbered_columns(table, group)) > 1:
        return False
    return bool(table.find("occasion") or table.find("occasion", synonyms="date"))


def _from_ch(table: Table, occasions: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    codes, texts = table.distinct(table.taken["ch"])
    caught, unsampled = parse_histories(
        texts, lambda i: table.where(int(np.argmax(codes == i))), occasions, restore_zeros=True
    )
    if occasions is None:
        refuse_known_fate(caught, np.bincount(codes), table.name, declared=False)
    return caught[codes], unsampled[codes], np.ones(caught.shape[1] - 1)


def _by_animal(
    table: Table, group: str | None, caught: np.ndarray, unsampled: np.ndarray, intervals: np.ndarray
) -> tuple[Captures, Callable[[int], str]]:
    signed = np.ones(len(table), np.int64)
    if column := table.find("freq"):
        signed = table.numbers(column, sign="any", whole=True).astype(np.int64)
        problem = (
            "looks like a missing-value code. Correct it, or if so many were lost on capture, split the row in two"
        )
        table.refuse(column, np.isin(signed, (-999, -9999)), problem)
        _refuse_serial_numbers(table, column, signed)
    removed = (signed < 0) | (yes_or_no(table, column)[0] if (column := table.find("removed")) else False)
    ids = table.find("id")
    if ids and (repeated := table.cells[ids].duplicated() & (table.cells[ids] != "")).any():
        row = int(np.argmax(repeated.to_numpy()))
        table.warnings.append(
            f"{table.where(row)} repeats the {ids} {quoted(table.cells[ids].iloc[row])}. Each row was counted as "
            "another animal; merge the rows if they are one."
        )
    if "freq" not in table.taken and len(table) <= min(2 ** caught.shape[1] * _MAX_LABELS, 100_000):
        _warn_of_tallies(table, group, caught)
    regions, codes = _regions(table)
    rows = Captures(
        histories=caught,
        counts=np.abs(signed),
        removed=removed,
        unsampled=unsampled,
        intervals=intervals,
        names=(),
        attributes=_attributes(table, group),
        regions=regions,
        places=None if codes is None else np.where(caught, codes[:, None], -1).astype(np.int16),
    )
    lines = table.cells.index.to_numpy()
    return rows, lambda row: f"row {lines[row]}"


def _refuse_serial_numbers(table: Table, column: str, values: np.ndarray) -> None:
    if "freq" in (table.layout.columns or {}) or len(values) < 3 or len(np.unique(values)) < len(values):
        return
    if simplified(column) in ("number", "numero") or (simplified(column) == "n" and (np.diff(values) == 1).all()):
        raise InputError(
            f"{table.name}: {quoted(column)} may count the animals with each history, or number them. Say which, "
            f"with --column {shell_word(f'freq={column}')} or --column {shell_word(f'id={column}')}."
        )


def _warn_of_tallies(table: Table, group: str | None, caught: np.ndarray) -> None:
    """Rows that never repeat, beside a column of whole numbers, are likely tallies under an unfamiliar name."""
    for column in table.unused:
        texts = table.distinct(column)[1]
        counts = column != group and all(re.fullmatch("-?[0-9]+", text) for text in texts) and set(texts) - {"0", "1"}
        others = [table.distinct(c)[0] for c in table.cells if c not in (column, table.taken.get("id"), ROW_NAMES)]
        if counts and len(distinct_rows(np.column_stack([caught, *others]))[0]) == len(table):
            table.warnings.append(
                f"Each row of {table.name} was counted as one animal. If {quoted(column)} holds the number of animals "
                f"with each history, give --column {shell_word(f'freq={column}')}."
            )


def _regions(table: Table) -> tuple[tuple[str, ...], np.ndarray | None]:
    if not (column := table.find("region")):
        return (), None
    codes, regions = table.labels(column)
    if len(regions) > MAX_REGIONS:
        raise InputError(f"{table.name} has {len(regions):,} regions, over the limit of {MAX_REGIONS:,}. Merge some.")
    return regions, codes


def _attributes(table: Table, group: str | None) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    attributes = {}
    for column in dict.fromkeys([*table.unused, *([group] if group else [])]):
        if column not in table.cells:
            raise InputError(f"{quoted(column)} is an occasion, and cannot also be the --group. Choose another.")
        if (distinct := table.cells[column].nunique()) <= _MAX_LABELS:
            if column == group or distinct < len(table) or simplified(column) in KNOWN or distinct <= 2:
                attributes[column] = table.labels(column)[::-1]
        elif column == group:
            raise InputError(
                f"Column {quoted(column)} has {distinct:,} values, over the limit of {_MAX_LABELS} groups. "
                "Choose another --group."
            )
    return attributes


def _by_capture(table: Table, occasions: int | None, group: str | None) -> tuple[Captures, Callable[[int], str]]:
    animal, ids = table.labels(table.require("id"))
    table.refuse(table.taken["id"], animal < 0, "is missing. Give every capture its animal, or delete the row")
    when, intervals = occasion_numbers(table, occasions)
    shape = (len(ids), len(intervals) + 1)
    if shape[0] * shape[1] > _MAX_CELLS:
        raise InputError(f"{table.name} has {shape[0]:,} animals over {shape[1]} occasions: too many. Pool occasions.")
    column: str | None
    table.find("removed")
    for column in table.unused:
        # A row for every animal on every occasion, with a 0/1 column, is a table of detections under any name.
        if _DETECTED.fullmatch(simplified(column)) or (
            len(table) == math.prod(shape)
            and is_binary(table, column)
            and table.cells[column].groupby(animal).nunique().max() > 1
        ):
            problem = "suggests that not every row is one capture. Keep a row for each capture, and no others"
            table.refuse(column, ~table.cells[column].astype(str).str.casefold().isin(YES).to_numpy(), problem)
    caught, removed = np.zeros(shape, bool), np.zeros(len(ids), bool)
    caught[animal, when] = True
    if repeats := len(table) - int(caught.sum()):
        table.warnings.append(f"{repeats:,} row(s) repeat an animal within an occasion, and count as one capture.")
    if column := table.find("removed"):
        lost, last = yes_or_no(table, column)[0], shape[1] - 1 - caught[:, ::-1].argmax(1)
        table.refuse(column, lost & (when < last[animal]), "removes an animal that is caught again later. Correct it")
        removed[animal[lost]] = True
    regions, codes = _regions(table)
    if (column := table.find("position")) and not table.is_numeric(column) and simplified(column) != "position":
        del table.taken["position"]
    along = table.numbers(table.taken["position"], sign="any", gaps=True) if "position" in table.taken else None
    spread: list[np.ndarray | None] = []
    clash = ""
    for values, absent, dtype in ((codes, -1, np.int16), (along, np.nan, float)):
        spread.append(None if values is None else np.full(shape, absent, dtype))
        if values is not None and (grid := spread[-1]) is not None:
            known = (values != absent) & ~np.isnan(values)
            grid[animal[known], when[known]] = values[known]
            for row in np.flatnonzero(known & (grid[animal, when] != values))[:1]:
                clash = (
                    f"{table.where(row)}: animal {quoted(ids[animal[row]])} is in two places on occasion "
                    f"{when[row] + 1}. Keep one row for each animal and occasion."
                )
    rows = Captures(
        histories=caught,
        counts=np.ones(len(ids), np.int64),
        removed=removed,
        unsampled=np.zeros(shape, bool),
        intervals=intervals,
        names=(),
        attributes=_constant_attributes(table, group, animal, ids),
        regions=regions,
        places=spread[0],
        positions=spread[1],
        clash=clash,
    )
    return rows, lambda row: f"animal {quoted(ids[row])}"


def _constant_attributes(
    table: Table, group: str | None, animal: np.ndarray, ids: tuple[str, ...]
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    attributes = {}
    for column, (labels, codes) in _attributes(table, group).items():
        own = np.full(len(ids), -1, codes.dtype)
        np.maximum.at(own, animal, codes)
        changes = np.flatnonzero((codes >= 0) & (codes != own[animal]))
        if not changes.size:
            attributes[column] = (labels, own)
            continue
        change = f"{table.where(changes[0])}: animal {quoted(ids[animal[changes[0]]])} has more than one {column}."
        if column == group:
            raise InputError(f"{change} Correct it, or give the animals of each group their own ids.")
        if simplified(column) in ("group", "sex", "species", "grupo", "sexo", "especie"):
            table.warnings.append(f"{change} If ids are reused between groups, different animals have been merged.")
    return attributes
