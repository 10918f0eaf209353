"""Read an input file of program MARK."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ..._errors import InputError, how_many, listing, quoted
from ...tables.accounting import PASSED_OVER
from ...tables.notices import Notice
from ...tables.numbers import parse
from ..data import Captures, tallied
from .histories import holds_states_in_pairs, pairs_notice, parse_histories, refuse_live_dead
from .occasions import ROBUST
from .roles import Study
from .summaries.mark import HEADING, read_mark_summary
from .summaries.records import refuse_idle_options

_WHOLE = re.compile(r"[+-]?[0-9]{1,12}")
_RECORD = re.compile(r"^[ \t]*[0-9A-Za-z.]{2,}(?:[ \t]+[-+0-9.eE]+)+[ \t]*;", re.MULTILINE)
_MAX_GROUPS = 100
_ENOUGH_RECORDS = 8


def looks_like_mark(text: str) -> bool:
    """Whether a file without the .inp ending is one all the same."""
    head = text[:20_000].lstrip()
    return head.startswith("/*") or bool(_RECORD.match(head) or HEADING.match(head))


def read_mark(text: str, name: str, study: Study, groups: int | None, named: Sequence[str] = ()) -> Captures:
    """Parse records of a history, a frequency for each group, any covariates, and a semicolon."""
    body, comments = without_comments(text, name)
    if summary := read_mark_summary(body, name, study.form):
        return refuse_idle_options(summary, study)
    (records, kinds, lines), form = _records(body, name), study.form

    def where(record: int) -> str:
        return f"{name}, line {lines[record]}"

    found = parse_histories([fields[0] for fields in records], where, study, restore_zeros=False)
    caught = found.histories
    stated = groups or _declared(comments, "groups")
    if named:
        stated = stated or max(len(records[0]) - 1 - len(named), 1)
        if stated + len(named) != len(records[0]) - 1 or len({*named, "group"}) <= len(named):
            raise InputError(
                f"{where(0)} has {how_many(len(records[0]) - 1 - stated, 'column')} after {stated} of frequencies. "
                "Give each a name of its own, other than group, in --mark-covariates, or correct --mark-groups."
            )
    columns = _frequency_columns(records, stated or _groups_of_individuals(records, len(kinds)), where)
    frequencies = np.array([fields[1 : 1 + columns] for fields in records], dtype=np.int64)
    record, group = np.nonzero(frequencies)
    signed = frequencies[record, group] * np.bincount(kinds)[record]
    if not caught[record].any():
        raise InputError(f"{name} holds no capture: every frequency or history is zero. Check the file.")
    if is_guessed := study.may_be_pairs and holds_states_in_pairs(found.take(record), np.abs(signed)):
        found = parse_histories([fields[0] for fields in records], where, replace(study, layout="pairs"), False)
        caught = found.histories
    if study.occasions is None and form != "recoveries" and not study.has_pattern:
        paired = 2 * (_declared(comments, "occasions") or 0) == caught.shape[1]
        declared = paired or bool(re.search("known.fate|live.dead|dead recover", comments, re.I))
        refuse_live_dead(found.take(record), np.abs(signed), name, declared and study.dead is None)
    notices = [
        Notice(
            "records-read", f"Read {len(kinds):,} records of {name} as a MARK file with {how_many(columns, 'group')}."
        )
    ]
    warnings = [] if form == "sessions" else robust_warnings(f"{name} {comments}")
    intervals = np.ones(caught.shape[1] - 1)
    if form == "sessions" and len(listed := _listed_intervals(comments)) == len(intervals):
        intervals = listed
        notices.append(
            Notice(
                "sessions-from-comment",
                "Unless --intervals is given, the sessions are those that the file's comment lists.",
            )
        )
    titles = list(named) or [f"cov{number}" for number in range(1, len(records[0]) - columns)]
    values = np.array([[parse(field, ".") for field in fields[1 + columns :]] for fields in records], float)
    if titles and not named:
        warnings.append(
            Notice(
                "mark-covariates",
                f"The frequencies are followed by {how_many(len(titles), 'column')} of covariates, which a formula "
                f"knows as {listing(titles, 3)}; --mark-covariates names them. If they are groups, say how many with "
                "--mark-groups.",
            )
        )
    elif titles:
        notices.append(Notice("mark-covariates", f"Its covariates are {listing(titles, 40)}."))
    if not stated and columns > 1 and _may_be_covariates(frequencies):
        warnings.append(
            Notice(
                "mark-groups",
                f"All {columns} whole-number columns were counted as animals, one group each. If some are "
                "covariates, such as sex or age, that is too many: say how many are groups, as in --mark-groups 1.",
            )
        )
    notices += [pairs_notice(name, found)] * is_guessed
    roles = [(f"column {group + 1}", f"freq of group {group + 1}") for group in range(columns)]
    rows = Captures(
        **found.take(record).fields(),
        counts=np.abs(signed),
        removed=signed < 0,
        intervals=intervals,
        form=form,
        names=(),
        attributes={"group": (tuple(str(i + 1) for i in range(columns)), group)},
        source=name,
        notices=tuple(notices),
        warnings=tuple(warnings),
        roles=(("history", "ch"), *roles, *((title, PASSED_OVER) for title in titles)),
        traits=dict(zip(titles, values[record].T)),
    )
    return tallied(rows, lambda row: f"line {lines[record[row]]}")


def _listed_intervals(comments: str) -> np.ndarray:
    """The numbers in a comment such as `intervals 0 0 1 0 0`."""
    found = re.search(r"intervals[\s=:(c]*((?:[0-9]+(?:\.[0-9]+)?[\s,]*)+)", comments, re.IGNORECASE)
    return np.array(re.findall("[0-9.]+", found[1]) if found else [], float)


def robust_warnings(description: str) -> list[Notice]:
    """Warn if a file's name or comments say that its occasions are not all open."""
    if not re.search(r"robust|intervals\W+(?:[0-9.]+\W+)*0[ ,]+[0-9]", description, re.IGNORECASE):
        return []
    words = (
        f"The file's name or comments speak of {ROBUST}. Every occasion was taken as open and evenly spaced, which "
        "biases survival. Fit that, or pool each session into one occasion."
    )
    return [Notice("perhaps-robust-design", words)]


def _groups_of_individuals(records: list[list[str]], count: int) -> int | None:
    """If each record is one animal, in one of its first columns, their number. Any later columns are covariates."""
    if count < _ENOUGH_RECORDS:
        return None
    animals = np.zeros(len(records))
    for column in range(1, min(len(records[0]), _MAX_GROUPS + 1)):
        if not all(fields[column] in ("0", "1", "-1") for fields in records):
            return None
        animals += [fields[column] != "0" for fields in records]
        if (animals == 1).all():
            empty = takewhile(lambda later: all(f[later] == "0" for f in records), range(column + 1, len(records[0])))
            return column + len(list(empty))
    return None


def _may_be_covariates(frequencies: np.ndarray) -> bool:
    """Whether a column is never zero, or the last is a 0/1 that never stands alone."""
    last = frequencies[:, -1]
    is_flag = set(last.tolist()) == {0, 1} and frequencies[last == 1, :-1].any(1).all()
    return bool((frequencies != 0).all(0).any() or is_flag)


def without_comments(text: str, name: str) -> tuple[str, str]:
    """Blank the comments, keeping their line ends; also return those that come before the first record."""
    kept, leading, position, started = [], [], 0, False
    while (start := text.find("/*", position)) >= 0:
        end = text.find("*/", start + 2)
        comment = text[start + 2 : end]
        if end < 0 or ("/*" in comment and _RECORD.search(comment)):
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{name}, line {line}: a comment opens with /* and does not close. Add */.")
        started = started or bool(text[position:start].strip())
        leading += [] if started else [comment]
        kept += [text[position:start], " " + "\n" * comment.count("\n")]
        position = end + 2
    return "".join(kept) + text[position:], "\n".join(leading)


def _records(body: str, name: str) -> tuple[list[list[str]], np.ndarray, list[int]]:
    """Return the distinct records' fields, the kind of each record, and the line on which each kind first ends."""
    *chunks, tail = body.split(";")
    known: dict[str, int] = {}
    records: list[list[str]] = []
    kinds, lines, line = [], [], 1
    for chunk in chunks:
        line += chunk.count("\n")
        if chunk not in known and (fields := chunk.split()):
            known[chunk] = len(records)
            records.append(fields)
            lines.append(line)
        if chunk in known:
            kinds.append(known[chunk])
    if tail.strip():
        line += tail[: len(tail) - len(tail.lstrip())].count("\n")
        raise InputError(
            f"{name}, line {line}: {quoted(tail.strip().splitlines()[0])} does not end with a semicolon. End each "
            "record with one, and put notes between /* and */."
        )
    if not records:
        raise InputError(f"{name} holds no records. Each is a history, its frequency and a semicolon: 0110 3;")
    for chunk, kind in known.items():
        starts = [row.split()[0] for row in chunk.splitlines() if row.strip()]
        run_on = any(len(start) == len(starts[0]) > 2 and not start.strip("01.") for start in starts[1:])
        if run_on or len(records[kind]) != len(records[0]) or len(records[kind]) < 2:
            raise InputError(
                f"{name}, line {lines[kind]}: {quoted(' '.join(records[kind]))} is not one record like the rest. Each "
                "needs a history, the same number of frequencies and covariates, and a closing semicolon."
            )
    return records, np.array(kinds), lines


def _declared(comments: str, what: str) -> int | None:
    """The number that a comment gives, as in `groups=2` or `2 groups`."""
    found = re.search(rf"\b{what[:-1]}s\s*[=:]\s*([0-9]{{1,4}})\b", comments, re.I)
    found = found or re.search(
        rf"(?<![=\w.])([0-9]{{1,4}}) +(?:encounter +)?{what[:-1]}s?\b(?! *[0-9=])", comments, re.I
    )
    return int(found[1]) or None if found else None


def _frequency_columns(records: list[list[str]], stated: int | None, where: Callable[[int], str]) -> int:
    width = len(records[0]) - 1
    if stated and stated > width:
        raise InputError(
            f"{where(0)} has {how_many(width, 'column')} after its history, but {stated} groups were declared. "
            "Give the right number with --mark-groups."
        )
    whole = [all(_WHOLE.fullmatch(fields[1 + column]) for fields in records) for column in range(width)]
    columns = stated or max([*whole, False].index(False), 1)
    for number, fields in enumerate(records):
        for column, field in enumerate(fields[1:]):
            if not (_WHOLE.fullmatch(field) if column < columns else parse(field, ".") is not None or field == "."):
                kind = "a whole number of animals" if column < columns else "a number"
                raise InputError(f"{where(number)}: {quoted(field)} is not {kind}. Correct it, or check --mark-groups.")
    if columns > _MAX_GROUPS:
        raise InputError(f"{where(0)} has {columns} groups, over the limit of {_MAX_GROUPS}. Check --mark-groups.")
    return columns
