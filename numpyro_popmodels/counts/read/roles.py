"""Tell which column holds the counts, and whether they are logarithms."""

import numpy as np

from ..._errors import InputError, listing, quoted
from ...tables.accounting import LABEL, bearing
from ...tables.headers import SYNONYMS, simplified, words
from ...tables.roles import Role, numbers_the_rows
from ...tables.table import Table

_DOUBTFUL = {"n", "number", "numbers", "numero"}  # these may be a sample size
_COUNTED = {*SYNONYMS["count"], "pairs", "nests", "adults", "individuals", "animals", "birds", "territories", "pups"}
_COUNTED |= {"mean", "total", "index", "density", "casais", "parejas", "ninhos", "nidos", "individuos", "media"}
_COUNTED -= _DOUBTFUL
_NEVER = {"lower", "upper", "lcl", "ucl", "lci", "uci", "ci", "cv", "var", "variance", "error", "id", *SYNONYMS["se"]}
_NEVER |= {"sample", "samples", "sites", "plots", "surveys", "days", "notes", "note", "comment", "comments"}
_PLACES = ("site", *SYNONYMS["region"], "colony", "station", "route", "transect", "location", "locality", "island")
_PLACES += ("square", "lek", "roost", "beach", "subpopulation", "colonia")
_PLACES_IF_WORDS = ("area", "population", "series", "index", "survey")  # under these, numbers are likelier counts
_BASES = {"ln": "e", "log10": "10"}
_LARGEST_LOG = 25


def _labels_rows(table: Table, column: str) -> bool:
    return table.is_text(column) or not simplified(column).startswith(_PLACES_IF_WORDS)


SITE = Role("site", "the site", (*_PLACES, *_PLACES_IF_WORDS), ranked=True, suits=_labels_rows)
COUNT = Role("count", "the count", SYNONYMS["count"], holds="amounts", gaps=True, within=SITE)


def count_column(table: Table) -> str:
    """The column of counts. A telling name claims the role, even if a cell under it is no number."""
    if column := COUNT.given(table):
        return column
    numbering = [column for column in table.unused if numbers_the_rows(table, column)]
    numbering = [column for column in numbering if simplified(column) in _DOUBTFUL or not COUNT.claim(column)]
    if not any(may_be_counts(table, column) for column in table.unused if column not in numbering):
        numbering = []
    table.accounted |= {column: LABEL for column in numbering if COUNT.claim(column)}
    usual = COUNT.named(table)
    sure = [column for column in usual if simplified(column) not in _DOUBTFUL]
    others = [column for column in table.unused if column not in (*usual, *numbering) and may_be_counts(table, column)]
    telling = [column for column in others if _COUNTED & set(words(column))]
    if sure:
        found = [column for column in sure if simplified(column) == "count"] or sure
    elif usual and "se" in table.taken and len(telling) == 1 and {"mean", "media"} & set(words(telling[0])):
        found = telling  # a mean, its spread and its sample size
    else:
        found = [*usual, *telling] if usual else others
    if len(found) != 1:
        raise _which(table, found)
    if not sure and usual == found and others:
        table.warn(
            "doubtful-count",
            f"{quoted(found[0])} was taken for the count. If it is a sample size, give {COUNT.option(others[0])}.",
            found[0],
        )
    return COUNT.take(table, found[0])


def may_be_counts(table: Table, column: str) -> bool:
    """Whether a column could hold the counts, going by its name and its cells."""
    own = set(words(column))
    if (
        own & _NEVER
        or own == {"no"}
        or bearing(column) in ("effort", "coordinate")
        or simplified(column) in SYNONYMS["region"]
    ):
        return False
    if bearing(column) == "time" and len(own) == 1:
        return False
    has_digit = any(letter.isdigit() for text in table.distinct(column)[1] for letter in text)
    return table.has_numbers(column) or (bool(own & _COUNTED) and has_digit)


def _which(table: Table, candidates: list[str]) -> InputError:
    if not candidates:
        return InputError(
            f"{table.name} has no count column; its columns are {listing(map(quoted, table.cells))}. "
            "Name the right one with --column count=NAME."
        )
    return InputError(
        f"{table.name} has no count column that is plainly the one: it could be {listing(map(quoted, candidates))}. "
        f"Choose one with --column count=NAME, or if each is a series, fit them all with "
        f"--by {'row' if table.is_turned else 'column'}."
        + " For one trend from them all, fit site-counts."
        * (SITE.name not in table.taken)
    )


def read_animals(table: Table, column: str, logs: str | None) -> np.ndarray:
    """Read the counts as animals, converting logarithms if the user or the column's name gives their base."""
    own = [*words(column), *(["log10"] if "log10" in simplified(column) else [])]
    logs = logs or next((_BASES[word] for word in own if word in _BASES), None)
    values = table.numbers(column, sign="any", gaps=True)
    if logs in ("e", "10"):
        table.refuse(column, values > (60 if logs == "e" else 26), "is too large for a logarithm. Check --logs")
        table.refuse(column, np.isin(values, (-99, -999, -9999)), "looks like a code. Give --missing={value}")
        table.note(
            "logarithms-converted",
            f"Column {quoted(column)} holds logarithms to the base {logs}, which were converted.",
            column,
        )
        animals = np.exp(values) if logs == "e" else 10**values
        COUNT.quote_far(table, column, animals)
        return animals
    if logs is None:
        _ask_about_logs(table, column, values[~np.isnan(values)], named=bool({"log", "logs"} & set(own)))
    return COUNT.read(table, column)


def _ask_about_logs(table: Table, column: str, values: np.ndarray, named: bool) -> None:
    remedy = "give their base with --logs e or --logs 10"
    possible = bool(values.size and (values % 1).any() and np.abs(values).max() < _LARGEST_LOG)
    if named:
        reason = "its name says so"
    elif not possible:
        return
    elif {"log", "logs", "ln"} & set(words(table.file)):
        reason = "the file's name says so"
    elif (values < 0).sum() > 1 and (values[values < 0] % 1).any():
        reason = "several are negative"
    elif len(set(values[values % 1 > 0])) > 3 and any(_all_whole(base**values) for base in (np.e, 10.0)):
        reason = "each is that of a whole number"
    else:
        if len(values) > 4 and values.min() > 1 and values.max() < min(15, 2.5 * values.min()):
            table.warn(
                "perhaps-logarithms",
                f"The values of {quoted(column)} are small fractions that vary little, as logarithms do, but were "
                f"fitted as they stand. If they are logarithms, {remedy}; if not, --logs no.",
                column,
            )
        return
    raise InputError(
        f"{table.name}: column {quoted(column)} seems to hold logarithms, as {reason}. If so, {remedy}; "
        "if it holds animals or an index, give --logs no."
    )


def _all_whole(values: np.ndarray) -> bool:
    return bool((np.abs(values - values.round()) < 0.02).all() and values.min() > 0.5)
