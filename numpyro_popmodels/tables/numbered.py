"""Columns that stand side by side under one name and a running number, such as pass1, pass2 or mass.1, mass.2."""

import re
from collections import defaultdict
from collections.abc import Iterable

from .headers import words
from .table import Table
from .time_columns import header_times

CAUGHT = {"caught", "count", "number", "n", "removed", "fish", "animals", "captured", "captures", "capturas"}


def numbered_columns(table: Table, stems: set[str]) -> dict[str, float]:
    """The largest set of columns such as pass1, pass2 or first, second, named with these words: each one's number."""
    alike: dict[str, dict[str, float]] = defaultdict(dict)
    for column in table.unused:
        own = [word for word in words(column) if word not in ("st", "nd", "rd", "th", "no")]
        named = [word for word in own if word in stems]
        rest = [word for word in own if word not in stems]
        if len(rest) == 1 and (named or "" in stems) and (found := header_times(rest)) and found.unit == "number":
            alike[" ".join(named)][column] = float(found.values[0])
    numbers = max(alike.values(), key=len, default={})
    return dict(sorted(numbers.items(), key=lambda item: item[1])) if len(numbers) > 1 else {}


def numbered_families(columns: Iterable[str]) -> dict[str, dict[int, str]]:
    """By the name that they share, each set of several columns that end in a number, and the column of each number."""
    families: dict[str, dict[int, str]] = defaultdict(dict)
    for column in columns:
        if numbered := re.fullmatch(r"(.*?[^\W\d_](?:[0-9]+(?=[_. ]))?)[_. ]?([0-9]{1,4})", column):
            families[numbered[1]][int(numbered[2])] = column
    return {stem: own for stem, own in families.items() if len(own) > 1}
