"""Read the summaries that MARK takes under a heading such as `recovery matrix group=1;`."""

import re
from typing import Any, NamedTuple

import numpy as np

from ...._errors import InputError, how_many, quoted
from ....tables.forms import NESTS, wrong_form
from ....tables.notices import Notice
from ...data import MAX_OCCASIONS, Captures, Form
from .records import Rows, of_known_fates, of_recoveries

HEADING = re.compile(
    r"\s*(recovery\s+matrix|known\s+fate|nest\s+survival)\s+group\s*=\s*([0-9]{1,3})\s*;", re.IGNORECASE
)
_NEST = re.compile(r"\s*([0-9]{1,3})\s+([0-9]{1,3})\s+([0-9]{1,3})\s+[01]\s+[0-9]+\b")
_FORMS = {"recovery matrix": "a matrix of dead recoveries", "known fate": "a summary of known fates"}


class _Line(NamedTuple):
    """One record of whole numbers, the line of the file on which it ends, and its group."""

    values: list[int]
    name: str
    group: str


def read_mark_summary(body: str, name: str, form: Form | None) -> Captures | None:
    """Read a MARK file, without its comments, if it holds a summary; None if it holds histories."""
    heading = HEADING.match(body)
    kind = " ".join(heading[1].casefold().split()) if heading else ""
    if kind == "nest survival" or (not heading and _holds_nests(body)):
        raise wrong_form(name, NESTS)
    if not heading:
        return None
    if form != "recoveries":
        raise InputError(
            f"{name} holds {_FORMS[kind]}, and no capture histories. Fit live-dead (in Python, read it with "
            "form='recoveries')."
        )
    groups = _groups(body, name)
    note = Notice(
        "records-read", f"Read {name} as {_FORMS[kind]} in MARK's form, with {how_many(len(groups), 'group')}."
    )
    if kind == "known fate":
        return _known_fates(groups, name, notices=(note,), roles=(("column 1", "at risk"), ("column 2", "deaths")))
    return _recoveries(groups, name, notices=(note,), roles=(("rows", "recoveries"), ("last row", "released")))


def _holds_nests(body: str) -> bool:
    """Whether every record begins with three days in order, a fate and a frequency, and not with a history."""
    found = [_NEST.match(chunk) for chunk in body[:20_000].split(";")[:-1]]
    days = [tuple(map(int, each.groups())) for each in found if each and not each[1].startswith("0")]
    return len(days) == len(found) > 2 and all(a <= b <= c for a, b, c in days) and any(a % 10 > 1 for a, _, _ in days)


def _groups(body: str, name: str) -> list[list[_Line]]:
    groups: dict[str, list[_Line]] = {}
    *chunks, tail = body.split(";")
    line, group = 1, ""
    for chunk in chunks:
        line += chunk.count("\n")
        if heading := HEADING.match(chunk + ";"):
            if (group := str(int(heading[2]))) in groups:
                raise InputError(f"{name}, line {line}: group {group} occurs again. Number each group once.")
            groups[group] = []
        elif fields := chunk.split():
            if strays := [field for field in fields if not re.fullmatch("[0-9]{1,12}", field)]:
                raise InputError(f"{name}, line {line}: {quoted(strays[0])} is no whole number of animals. Correct it.")
            groups[group].append(_Line(list(map(int, fields)), f"line {line}", group))
    if tail.strip() or not all(groups.values()):
        raise InputError(f"{name} is cut short. Give every group its rows, and end each row with a semicolon.")
    return list(groups.values())


def _rows(name: str, lines: list[_Line]) -> Rows:
    return Rows(name, [line.name for line in lines], {"group": [line.group for line in lines]})


def _known_fates(groups: list[list[_Line]], name: str, **fields: Any) -> Captures:
    lines = [line for group in groups for line in group]
    for line in (line for line in lines if len(line.values) != 2):
        raise InputError(
            f"{name}, {line.name} has {how_many(len(line.values), 'number')}. Give the number at risk and the deaths."
        )
    intervals = np.concatenate([np.arange(len(group)) for group in groups])
    if intervals.max() >= MAX_OCCASIONS:
        raise InputError(f"{name} has more intervals than the limit of {MAX_OCCASIONS:,}. Pool some.")
    return of_known_fates(_rows(name, lines), intervals, *np.array([line.values for line in lines]).T, **fields)


def _recoveries(groups: list[list[_Line]], name: str, **fields: Any) -> Captures:
    """Each group has a row of recoveries for each year of marking, and then a row of the numbers marked."""
    years, matrix, released = len(groups[0][0].values), [], []
    for *cohorts, totals in groups:
        if len(totals.values) != len(cohorts) or len(cohorts) > years:
            raise InputError(
                f"{name}, {totals.name} has {how_many(len(totals.values), 'number')}, after "
                f"{how_many(len(cohorts), 'row')} of recoveries. End each group with the number marked in each year."
            )
        released += totals.values
        for first, line in enumerate(cohorts):
            is_padded = len(line.values) == years and not any(line.values[:first])
            if len(line.values) != years - first and not is_padded:
                raise InputError(
                    f"{name}, {line.name} has {how_many(len(line.values), 'number')}, not {years - first}. Give the "
                    "recoveries of each year from the cohort's first to the study's last, with 0 where there were "
                    "none."
                )
            matrix.append([0] * (years - len(line.values)) + line.values)
    firsts = np.concatenate([np.arange(len(group) - 1) for group in groups])
    rows = _rows(name, [line for group in groups for line in group[:-1]])
    return of_recoveries(rows, firsts, np.array(matrix), np.array(released), **fields)
