"""Read captures from a table: a `ch` column, a column for each occasion, or a row for each capture."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._errors import InputError, listing, quoted
from ..tables.headers import KNOWN, simplified
from ..tables.numbers import is_missing
from ..tables.table import Table
from .data import MAX_OCCASIONS, MAX_REGIONS, Captures, tallied
from .histories import check_occasions, parse_histories, refuse_known_fate

_MAX_LABELS = 100  # a column with more distinct values is a covariate, not a grouping
_MAX_CELLS = 250_000_000
_YES = {"1", "1.0", "true", "yes", "y", "x", "sim", "si", "sí", "verdadeiro", "verdadero"}
_NO = {"0", "0.0", "false", "no", "n", "nao", "não", "falso"}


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
    if "occasion" not in (table.layout.columns or {}) and len(_numbered(table, group)) > 1:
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


def yes_or_no(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Read a 0/1 column as (yes, missing)."""
    codes, texts = table.distinct(column)
    yes, no, missing = (
        np.array([test(text.casefold().replace(",", ".")) for text in texts])[codes]
        for test in (_YES.__contains__, _NO.__contains__, is_missing)
    )
    table.refuse(column, ~(yes | no | missing), "is neither 0 nor 1. Write 1 or 0, whatever the state or the number")
    return yes, missing


def _is_binary(table: Table, column: str) -> bool:
    texts = [text.casefold() for text in table.distinct(column)[1]]
    return all(text in _YES or text in _NO or is_missing(text) for text in texts)


def _numbered(table: Table, group: str | None) -> dict[str, tuple[int, ...]]:
    """The largest set of columns whose names differ only in their numbers, such as y1998 and y1999."""
    stems = {c: re.sub("[0-9]+", "#", c.casefold()) for c in table.unused if c != group and re.search("[0-9]", c)}
    binary = Counter(stem for column, stem in stems.items() if _is_binary(table, column))
    best = max(binary, key=lambda stem: binary[stem], default=None)
    return {c: tuple(map(int, re.findall("[0-9]{1,18}", c))) for c, stem in stems.items() if stem == best}


def occasion_columns(
    table: Table, occasions: int | None, group: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read a 0/1 column for each occasion, as (yes, missing, intervals)."""
    columns, intervals = _find_occasions(table, group)
    check_occasions(len(columns), table.name)
    if occasions not in (None, len(columns)):
        raise InputError(
            f"{table.name} has {len(columns)} occasion columns ({listing(columns)}), but {occasions} occasions were "
            "expected. Correct one, or name the columns with --column occasions=FIRST:LAST."
        )
    yes, missing = (np.stack(part, axis=1) for part in zip(*(yes_or_no(table, column) for column in columns)))
    table.notices.append(f"Occasions 1 to {len(columns)} of {table.name} are the columns {listing(columns)}.")
    table.cells = table.cells.drop(columns=columns)
    return yes, missing, intervals


def _find_occasions(table: Table, group: str | None) -> tuple[list[str], np.ndarray]:
    if chosen := (table.layout.columns or {}).get("occasions"):
        names = list(table.cells)
        if isinstance(chosen, str) and chosen.count(":") == 1:
            first, last = (names.index(table.named(end.strip())) for end in chosen.split(":"))
            columns = names[first : last + 1]
        else:
            columns = [table.named(str(c).strip()) for c in (chosen.split(",") if isinstance(chosen, str) else chosen)]
        return columns, np.ones(max(len(columns) - 1, 0))
    numbered = _numbered(table, group)
    plain = [c for c in table.unused if c != group and simplified(c) not in KNOWN and _is_binary(table, c)]
    plain = [c for c in plain if c in numbered or (table.cells[c] != "").any()]
    if len(numbered) < 2:
        if not plain:
            raise InputError(
                f"{table.name} has no capture histories that can be recognised; its columns are "
                f"{listing(map(quoted, table.cells))}. Give a ch column, a 0/1 column for each occasion, or id and "
                "occasion columns; --column ROLE=NAME names them."
            )
        table.warnings.append(
            f"Every 0/1 column of {table.name} was taken as an occasion: {listing(plain)}. "
            "If one is something else, give --column occasions=FIRST:LAST."
        )
        return plain, np.ones(len(plain) - 1)
    if strays := [column for column in plain if column not in numbered]:
        raise InputError(
            f"{table.name}: the 0/1 column {quoted(strays[0])} may or may not be an occasion, "
            f"like {listing(numbered, 3)}. "
            "Say which columns are with --column occasions=FIRST:LAST."
        )
    if any(len(numbers) > 1 for numbers in numbered.values()):  # dates, whose order only the file knows
        return list(numbered), np.ones(len(numbered) - 1)
    columns = sorted(numbered, key=lambda column: numbered[column])
    times = np.array([numbered[column][0] for column in columns])
    if columns != list(numbered) and np.diff(times).max() > 1 and times.min() < MAX_OCCASIONS:
        raise InputError(
            f"{table.name}: the numbers in the columns {listing(numbered)} do not give their order in time. "
            "Give the order with --column occasions=FIRST:LAST."
        )
    return columns, _intervals(table, times)


def _intervals(table: Table, times: np.ndarray) -> np.ndarray:
    """The gaps between occasions that are named by year; otherwise ones."""
    gaps = np.diff(times).astype(float)
    are_years = times.min() > MAX_OCCASIONS and times.max() < 3000
    if (gaps != 1).any():
        taken = f"as {listing(gaps.astype(int))} years" if are_years else "as equal"
        table.warnings.append(
            f"The occasions of {table.name} are not consecutive. Unless --intervals is given, "
            f"the intervals are taken {taken}."
        )
    return gaps if are_years and gaps.all() else np.ones(len(gaps))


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
    removed = (signed < 0) | (yes_or_no(table, column)[0] if (column := table.find("removed")) else False)
    ids = table.find("id")
    if ids and (repeated := table.cells[ids].duplicated() & (table.cells[ids] != "")).any():
        row = int(np.argmax(repeated.to_numpy()))
        table.warnings.append(
            f"{table.where(row)} repeats the {ids} {quoted(table.cells[ids].iloc[row])}. Each row was counted as "
            "another animal; merge the rows if they are one."
        )
    if "ch" in table.taken and not ids and "freq" not in table.taken:
        _warn_of_tallies(table, group)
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


def _warn_of_tallies(table: Table, group: str | None) -> None:
    """Rows that never repeat, beside a column of whole numbers, are likely tallies under an unfamiliar name."""
    for column in table.unused:
        texts = table.distinct(column)[1]
        counts = column != group and all(re.fullmatch("-?[0-9]+", text) for text in texts) and set(texts) - {"0", "1"}
        if counts and not table.cells.drop(columns=column).duplicated().any():
            table.warnings.append(
                f"Each row of {table.name} was counted as one animal. If {quoted(column)} holds the number of animals "
                f"with each history, give --column freq={column}."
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
    when, intervals = _occasion_numbers(table, occasions)
    shape = (len(ids), len(intervals) + 1)
    if shape[0] * shape[1] > _MAX_CELLS:
        raise InputError(f"{table.name} has {shape[0]:,} animals over {shape[1]} occasions: too many. Pool occasions.")
    column: str | None
    for column in table.unused:
        if simplified(column) in ("caught", "captured", "seen", "detected", "capturado", "freq"):
            problem = "suggests that not every row is one capture. Keep a row for each capture, and no others"
            table.refuse(column, ~table.cells[column].astype(str).str.casefold().isin(_YES).to_numpy(), problem)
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


def _occasion_numbers(table: Table, occasions: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's occasion, from 0, and the intervals. Occasions are numbers from 1, years or ISO dates."""
    column = table.taken["occasion"]
    codes, labels = table.labels(column)
    table.refuse(column, codes < 0, "is missing. Fill it in, or delete the row")
    if all(re.fullmatch(r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?", label) for label in labels):
        table.warnings.append(
            f"Each of the {len(labels)} dates in {quoted(column)} is one occasion, and unless --intervals is given "
            "they are taken as evenly spaced. To pool dates, number the occasions instead."
        )
        when, intervals = codes, np.ones(len(labels) - 1)
    else:
        numbered = np.array([bool(re.fullmatch("[-+0-9., ]+", label)) for label in labels])
        table.refuse(column, ~numbered[codes], "is not an occasion. Number them from 1, or give dates as 2024-03-31")
        times = table.numbers(column, whole=True).astype(np.int64)
        if times.min() > MAX_OCCASIONS:
            distinct, when = np.unique(times, return_inverse=True)
            intervals = _intervals(table, distinct)
        else:
            if times.min() == 0:
                table.warnings.append(f"Column {quoted(column)} counts from 0; results count occasions from 1.")
            when = times - min(times.min(), 1)
            most = occasions or MAX_OCCASIONS
            table.refuse(column, when >= most, f"is beyond the limit of {most:,} occasions. Correct it, or --occasions")
            intervals = np.ones((occasions or int(when.max()) + 1) - 1)
    check_occasions(len(intervals) + 1, table.name)
    if occasions not in (None, len(intervals) + 1):
        raise InputError(
            f"{table.name} has captures on {len(intervals) + 1} occasions, not {occasions}. To include occasions "
            "with no capture, number them all from 1."
        )
    return when, intervals
