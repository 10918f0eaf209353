"""Read an input file of program MARK."""

import re
from collections.abc import Callable

import numpy as np

from ..._errors import InputError, quoted
from ...tables.numbers import parse
from ..data import Captures, tallied
from .histories import parse_histories, refuse_known_fate

_WHOLE = re.compile(r"[+-]?[0-9]{1,12}")
_RECORD = re.compile(r"^[ \t]*[0-9A-Za-z.]{2,}(?:[ \t]+[-+0-9.eE]+)+[ \t]*;", re.MULTILINE)
_MAX_GROUPS = 100


def looks_like_mark(text: str) -> bool:
    """Whether a file without the .inp ending is one all the same."""
    head = text[:20_000].lstrip()
    return head.startswith("/*") or bool(_RECORD.match(head))


def read_mark(text: str, name: str, occasions: int | None, groups: int | None) -> Captures:
    """Parse records of a history, a frequency for each group, any covariates, and a semicolon."""
    body, comments = _without_comments(text, name)
    records, kinds, lines = _records(body, name)

    def where(record: int) -> str:
        return f"{name}, line {lines[record]}"

    caught, unsampled = parse_histories([fields[0] for fields in records], where, occasions, restore_zeros=False)
    columns = _frequency_columns(records, groups or _declared(comments, "groups"), where)
    frequencies = np.array([fields[1 : 1 + columns] for fields in records], dtype=np.int64)
    record, group = np.nonzero(frequencies)
    signed = frequencies[record, group] * np.bincount(kinds)[record]
    if not caught[record].any():
        raise InputError(f"{name} holds no capture: every frequency or history is zero. Check the file.")
    if occasions is None:
        stated = _declared(comments, "occasions")
        paired = stated is not None and 2 * stated == caught.shape[1]
        refuse_known_fate(caught, np.abs(signed), name, paired or bool(re.search("known.fate", comments, re.I)))
    notices = [f"Read {len(kinds):,} records of {name} as a MARK file with {columns} group(s)."]
    warnings = []
    if covariates := len(records[0]) - 1 - columns:
        warnings.append(
            f"{covariates} column(s) after the frequencies were taken as covariates, which these models do not "
            "use. If they are groups, say how many with --mark-groups."
        )
    if not groups and columns > 1 and (frequencies != 0).all(0).any() and _declared(comments, "groups") is None:
        warnings.append(
            f"All {columns} whole-number columns were counted as animals, one group each. If some are "
            "covariates, such as sex or age, that is too many: say how many are groups, as in --mark-groups 1."
        )
    rows = Captures(
        histories=caught[record],
        counts=np.abs(signed),
        removed=signed < 0,
        unsampled=unsampled[record],
        intervals=np.ones(caught.shape[1] - 1),
        names=(),
        attributes={"group": (tuple(str(i + 1) for i in range(columns)), group)},
        source=name,
        notices=tuple(notices),
        warnings=tuple(warnings),
    )
    return tallied(rows, lambda row: f"line {lines[record[row]]}")


def _without_comments(text: str, name: str) -> tuple[str, str]:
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
            f"{where(0)} has {width} column(s) after its history, but {stated} groups were declared. "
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
