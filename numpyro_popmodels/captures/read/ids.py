"""Tell which column names the animals, and whether its names can be trusted."""

import re

import numpy as np
import pandas as pd

from ..._console import shell_word
from ..._errors import InputError, how_many, listing, quoted
from ...tables.accounting import LABEL, bearing
from ...tables.headers import simplified, words
from ...tables.table import Table
from ...tables.totals import is_summary
from .roles import FORMER_ID, ID

_NO_ID = {
    *("unmarked", "untagged", "unringed", "unbanded", "unknown", "unidentified", "unk", "unm", "no tag", "notag"),
    *("no id", "new", "lost", "escaped", "missing", "?", "??", "???", '"', "''", "ditto", "sem marca", "sin marca"),
}
_ROUNDED = re.compile(r"(?m)^[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+$")
_PUNCTUATION = str.maketrans("", "", " -_")
_FORMER = {"old", "former", "previous", "prev", "original", "replaced", "replaces", "retag", "antiga", "anterior"}
_ENOUGH_ROWS = 8


def row_id(table: Table) -> str | None:
    """The column of ids in a table with a row for each animal, where it only labels them."""
    if ID.name not in table.taken and ID.given(table) is None and (named := ID.named(table)):
        ID.take(table, max(named, key=lambda column: (simplified(column) != "id", len(table.distinct(column)[1]))))
    return table.taken.get(ID.name)


def warn_of_odd_id(table: Table, column: str) -> None:
    """One id without a number, among many that all have one, may be no animal's."""
    texts = table.distinct(column)[1]
    worded = re.findall(r"(?m)^[^0-9\n]+$", "\n".join(texts))
    if len(worded) == 1 and (len(texts) > _ENOUGH_ROWS or is_summary(worded[0])):
        problem = "is named unlike the other animals, but was counted as one. If it is none, delete its rows"
        table.doubt("doubtful-animal", column, (table.cells[column] == worded[0]).to_numpy(), problem)


def capture_ids(table: Table) -> tuple[np.ndarray, list[str]]:
    """Return each capture's animal, and the ids. `--column id=grid+tag` joins two columns."""
    chosen = str((table.layout.columns or {}).get(ID.name, ""))
    for part in chosen.split("+") if "+" in chosen and chosen not in table.cells else ():
        _refuse_unfit(table, table.named(part.strip()))
    column = ID.given(table) or ID.take(table, _id_column(table))
    _refuse_unfit(table, column)
    _warn_of_spellings(table, column)
    if not chosen and len(table.distinct(column)[1]) == len(table):
        _refuse_row_numbers(table, column)
    warn_of_odd_id(table, column)
    _join_retagged(table, column)
    return table.distinct(column)


def _join_retagged(table: Table, column: str) -> None:
    """Give an animal its first id throughout, if a column says which tag it had before. One that may is named."""
    ids = table.distinct(column)[1]
    for other in filter(None, [FORMER_ID.given(table)] if FORMER_ID.is_given(table) else table.unused):
        if not (FORMER_ID.is_given(table) or _names_other_animals(table, other, ids)):
            continue
        pairs = table.cells[[column, other]].drop_duplicates().itertuples(index=False)
        former = {new: old for new, old in pairs if not table.is_missing(old) and old != new}
        some = listing(map(quoted, former.values()), 2)
        finding = f"{quoted(other)} gives another tag for {len(former):,} of the ids, as in {some}"
        if not (FORMER_ID.is_given(table) or _FORMER & set(words(other))):
            remedy = f"If they were retagged, give {FORMER_ID.option(other)}"
            table.warn(
                "column-not-used", f"{finding}, but each id was counted as an animal of its own. {remedy}.", other
            )
            continue
        tell = table.note if FORMER_ID.is_given(table) else table.warn
        tell("retagged", f"{finding}. Those were taken as retagged, and each joined to its earlier self.", other)
        firsts = np.array([_first_id(table, former, each) for each in ids], object)[table.distinct(column)[0]]
        FORMER_ID.take(table, other)
        table.reshape(table.cells.assign(**{column: pd.Categorical(firsts)}))
        return


def _names_other_animals(table: Table, column: str, ids: list[str]) -> bool:
    """Whether a column is blank in most rows, and in the rest mostly holds ids of the table."""
    codes, texts = table.distinct(column)
    if not (is_missing := table.missing(column)).any() or is_missing.all() or is_missing[codes].mean() < 0.5:
        return False
    known = {text for text, absent in zip(texts, is_missing) if not absent}
    is_short = all(len(text) < 3 and text.isdigit() for text in known)  # as a small count or a flag is
    return 2 * len(known.intersection(ids)) >= len(known) and (not is_short or bool(_FORMER & set(words(column))))


def _first_id(table: Table, former: dict[str, str], tag: str) -> str:
    for _ in range(len(former) + 1):
        if tag not in former:
            return tag
        tag = former[tag]
    raise InputError(f"{table.name}: the tag {quoted(tag)} is given as its own forerunner, through others. Correct it.")


def _id_column(table: Table) -> str:
    """An `id` that differs in every row numbers the captures, and gives way to a column in which animals recur."""
    named = ID.named(table) or [ID.require(table)]
    recurring = [column for column in named if len(table.distinct(column)[1]) < len(table)]
    if not recurring:
        return named[0]
    table.accounted |= {column: LABEL for column in named if column not in recurring}
    complete = [column for column in recurring if not table.missing(column).any()] if len(recurring) > 1 else []
    column, *others = sorted(complete or recurring, key=lambda name: simplified(name) != "id")
    for other in others:
        if (
            table.combinations([column, other]).max() + 1
            == len(table.distinct(column)[1])
            == len(table.distinct(other)[1])
        ):
            table.accounted[other] = LABEL
        elif simplified(column) == "id":
            table.warn(
                "other-ids",
                f"{quoted(column)} was taken to name the animals, but {quoted(other)} names them otherwise. If that "
                f"is the right one, give {ID.option(other)}.",
                column,
                other,
            )
        else:
            raise InputError(
                f"{table.name}: the id could be any of the columns {listing(map(quoted, recurring))}. "
                "Choose one with --column id=NAME."
            )
    return column


def _refuse_row_numbers(table: Table, column: str) -> None:
    finding = f"{quoted(column)} differs in every row, so no animal is caught twice"
    if len(table) < _ENOUGH_ROWS:
        table.warn(
            "ids-number-rows", f"{finding}. If it only numbers the rows, name the animals with --column id=NAME."
        )
        return
    raise InputError(
        f"{table.name}: {finding}, and it may only number the rows. Name the column of animals with --column id=NAME; "
        f"if none was recaptured, give {ID.option(column)}."
    )


def _refuse_unfit(table: Table, column: str) -> None:
    """Refuse ids that would merge different animals."""
    codes, texts = table.distinct(column)
    table.refuse(column, table.missing(column)[codes], "is missing. Give every capture its animal, or delete the row")
    joined = "\n".join(texts)
    if stand_ins := _NO_ID.intersection(joined.casefold().split("\n")):
        table.refuse(
            column,
            np.array([text.casefold() in stand_ins for text in texts])[codes],
            "names no animal, and all such rows would count as one. Give each animal its id, or delete the captures "
            "that were released unmarked or not identified",
        )
    if re.search(r"(?im)^(?:no|nothing|none) \D*$", joined):
        notes = np.array([bool(re.fullmatch(r"(?i)(?:no|nothing|none) \D*", text)) for text in texts])
        table.refuse(column, notes[codes], "is a note, not an animal. Delete the row, and number the occasions from 1")
    if (commonest := texts[int(np.bincount(codes).argmax())]) in ("0", "999", "9999") and "1" not in texts[:50]:
        table.warn(
            "unmarked-id", f"The id {commonest} was counted as one animal. If it means unmarked, delete its rows."
        )
    padded = len(texts) < len(table) and all(re.fullmatch("[0-9]{5,}0{6}", text) for text in texts)
    if padded or ("+" in joined and _ROUNDED.search(joined)):
        table.refuse(
            column,
            np.array([padded or bool(_ROUNDED.match(text)) for text in texts])[codes],
            "is an id that a spreadsheet has rounded as a number, which merges different animals. Export the tags "
            "again, with that column formatted as text",
        )


def _warn_of_spellings(table: Table, column: str) -> None:
    """Ids that differ only in case, spacing or leading zeros are kept apart, but may be one animal."""
    texts = table.distinct(column)[1]
    joined = ("\n" + "\n".join(texts) + "\n").casefold().translate(_PUNCTUATION).replace(".0\n", "\n")
    plain = re.sub("(?<![0-9.])0+(?=[0-9])", "", joined).split("\n")[1:-1]
    if len(plain) != len(texts) or len(set(plain)) == len(plain):
        return
    first: dict[str, str] = {}
    pairs = [(first[key], text) for key, text in zip(plain, texts) if first.setdefault(key, text) != text]
    table.warn(
        "similar-ids",
        f"The ids {listing((f'{quoted(one)} and {quoted(other)}' for one, other in pairs), 4)} in column "
        f"{quoted(column)} differ only in case, spacing or leading zeros, and were kept apart. If they are one animal, "
        "spell them alike.",
    )


def warn_of_reuse(table: Table, animal: np.ndarray) -> None:
    """Ids that occur under several grids or sites may be reused there, for other animals."""
    for column in table.unused:
        if bearing(column) != "place" or "station" in words(column):
            continue
        codes, own = table.distinct(column)[0], np.zeros(animal.max() + 1, np.int32)
        own[animal] = codes
        if moved := len(np.unique(animal[own[animal] != codes])):
            table.warn(
                "reused-ids",
                f"{how_many(moved, 'id occurs', 'ids occur')} under more than one {quoted(column)}, which was not "
                "used, and each was counted as one animal. If ids are reused, give --column "
                f"{shell_word(f'id={column}+' + table.taken['id'])}; to fit each apart, --by {shell_word(column)}.",
                column,
            )
