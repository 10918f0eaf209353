"""Tell a fishery's columns apart by the words in their names: catches, effort, indices and errors.

An index may have any name, so whatever is taken for one without a telling name is pointed out.
"""

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError, listing, quoted, unknown
from ...tables.accounting import LABEL
from ...tables.headers import EFFORT_WORDS, RATE_WORDS, SYNONYMS, is_rate, simplified, words
from ...tables.likeness import MEAN, NAMED_AS_COVARIATE, RUNNING_NUMBER, SUM, strangers, summaries
from ...tables.roles import Role
from ...tables.schema import Schema
from ...tables.series import TIME, YEAR
from ...tables.table import Table

_INDEX = {*RATE_WORDS, "survey", "abundance", "abundancia", "biomass", "biomassa", "biomasa", "i", "bt"}
_ERROR = {"cv", *SYNONYMS["se"]}
_ABOUT_AN_INDEX = {"lo", "hi", "low", "high", "lower", "upper", "lcl", "ucl", "lci", "uci", "ci", "min", "max"}
_ABOUT_AN_INDEX |= {"n", "var", "variance", "hauls", "tows"}
_DISCARDS = {"discard", "discards", "descarte", "descartes", "bycatch"}
_NO_INDEX = {"tac", "quota", "cota", "cuota", *_DISCARDS}

CATCH = Role("catch", "the catch", holds="amounts", gaps=True, dimension="mass")
CATCH_SE = Role("catch_se", "the error of each catch, on the log scale", holds="amounts", gaps=True, erratic=True)
EFFORT = Role("effort", "the effort", holds="amounts", gaps=True)
INDEX = Role("index", "an index of abundance", holds="amounts", gaps=True)
SE = Role("se", "the error of the index, on the log scale", SYNONYMS["se"], holds="amounts", gaps=True)
SCHEMA = Schema(YEAR, TIME, CATCH, CATCH_SE, EFFORT, INDEX, SE)


def _says(column: str, stems: tuple[str, ...]) -> bool:
    """Whether a word of the name begins with one of the stems, and the name is not that of a rate."""
    return any(word.startswith(stems) for word in words(column)) and not is_rate(column)


def _is_catch(column: str) -> bool:
    if simplified(column) == "ct":  # as CMSY names it
        return True
    return _says(column, SYNONYMS["catch"]) and not _says(column, EFFORT_WORDS)


def _is_effort(column: str) -> bool:
    is_named = _says(column, EFFORT_WORDS) and not _says(column, SYNONYMS["catch"])
    return is_named or simplified(column) in SYNONYMS["effort"]


def _values(table: Table, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """Those of the columns that hold only numbers, read without a word to the user."""
    quiet = table.copy()
    return {column: quiet.numbers(column, sign="any", gaps=True) for column in columns if table.is_numeric(column)}


def _is_empty_note(table: Table, column: str) -> bool:
    return table.distinct(column)[1] == [""] and bool(set(words(column)) & {"note", "notes", "comment", "comments"})


def _describes_another(column: str, columns: Sequence[str]) -> bool:
    """Whether a name is another's with a word such as "lower" added."""
    rest = [word for word in words(column) if word not in _ABOUT_AN_INDEX and word != "95"]
    return rest != words(column) and any(words(other) == rest for other in columns)


def catches(table: Table, alone: bool) -> list[str]:
    """The columns to add up as the catch. If the table is `alone`, it holds no index."""
    if chosen := str((table.layout.columns or {}).get("catch", "")):
        return [chosen] if chosen in table.cells else [table.named(name.strip()) for name in chosen.split("+")]
    others = [column for column in table.unused if table.is_numeric(column) and not _is_effort(column)]
    fleets = others if alone and others else list(filter(_is_catch, table.unused))
    if len(fleets) > 1 and (total := _total(table, fleets)):
        return [total]
    if len(fleets) > 1:
        raise InputError(
            f"{table.name} has several catch columns: {listing(map(quoted, fleets))}. If they are fleets, add them "
            f"with {CATCH.option('+'.join(fleets[:8]))}; "
            "if alternatives, choose one with --column catch=NAME."
        )
    if not fleets:
        raise InputError(
            f"{table.name} has no catch column; its columns are {listing(map(quoted, table.cells))}. Name it with "
            "--column catch=NAME. If this is one of JABBA's three tables, give that of catches, with --index FILE and "
            "--se FILE."
        )
    return fleets


def _total(table: Table, fleets: Sequence[str]) -> str | None:
    """The one of several catch columns that is the sum of the others and any discards."""
    discards = [column for column in table.unused if _DISCARDS & set(words(column))]
    parts = _values(table, list(dict.fromkeys([*fleets, *discards])))
    for total, stranger in summaries(parts).items():
        if stranger is SUM and total in fleets:
            del parts[total]
            table.accounted |= dict.fromkeys(parts, "parts of the catch")
            table.note("total-catch", f"{quoted(total)} is the sum of {listing(map(quoted, parts))}, and is the catch.")
            return total
    return None


def _limits(table: Table, columns: Sequence[str]) -> list[str]:
    """The columns that describe an index: by their names, or as a pair that lies close on either side of another."""
    found = [column for column in columns if _describes_another(column, columns)]
    if len(columns) > len(bare := [c for c in columns if set(words(c)) - {"95"} <= _ABOUT_AN_INDEX and len(c) > 1]):
        found += bare
    values = _values(table, [column for column in columns if column not in found])
    for first, second, third in zip(*(list(values)[start:] for start in range(3))):
        for low, middle, high in ((second, first, third), (first, second, third), (third, first, second)):
            if not (_INDEX & {*words(low), *words(high)}) and _brackets(values[low], values[middle], values[high]):
                found += [low, high]
    return list(dict.fromkeys(found))


def _brackets(low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> bool:
    """Whether two series are the limits of an interval around a third, on its own scale or on that of its logarithm."""
    known = ~np.isnan(low + middle + high)
    low, middle, high = low[known], middle[known], high[known]
    if known.sum() < 5 or not ((low < middle) & (middle < high)).all():
        return False
    centres = ((low + high) / 2, np.sqrt(np.abs(low * high)))
    return any(np.allclose(centre, middle, rtol=0.03) for centre in centres)


def _alike(table: Table, columns: list[str], keeps_doubtful: bool) -> list[str]:
    """The columns without those that are surely no index. With `keeps_doubtful`, other odd ones are pointed out."""
    for name, stranger in strangers(_values(table, columns), one_scale=False).items():
        finding, remedy = f"{quoted(name)} {stranger.reason}", "list the indices with --use"
        is_named = not _INDEX.isdisjoint(words(name))
        if stranger is RUNNING_NUMBER:
            table.accounted[name] = LABEL
        elif stranger.is_sure and (stranger in (SUM, MEAN) or not is_named):
            table.warn("column-not-used", f"{finding}, and was left out as no index. If it is one, {remedy}.", name)
        else:
            if (stranger.reason == NAMED_AS_COVARIATE) if is_named else keeps_doubtful:
                table.warn("taken-as-index", f"{finding}, but was taken for an index. If it is none, {remedy}.", name)
            continue
        columns = [column for column in columns if column != name]
    return columns


def _nearest(name: str, names: Sequence[str]) -> str | None:
    """The one of `names` that matches `name` exactly, or else by its words, or else without its unit."""
    for form in (str, lambda each: "".join(words(each)), simplified):
        if len(found := [each for each in names if form(each) == form(name)]) == 1:
            return found[0]
    return None


def matched(name: str, names: Sequence[str]) -> str:
    """The index that the user means."""
    if (found := _nearest(name, names)) is None:
        raise unknown("index", name, names)
    return found


def _without_error_word(column: str) -> str | None:
    own = words(column)
    return (
        " ".join(own[:-1]) if own[-1:] and own[-1] in _ERROR else " ".join(own[1:]) if set(own[:1]) & _ERROR else None
    )


def is_error_of_catch(column: str) -> bool:
    """Whether a name is such as catch_se, or cv_landings."""
    return _is_catch(_without_error_word(column) or "")


def index_named_by(column: str, names: Sequence[str]) -> str | None:
    """The index whose errors a column of a table of errors holds, going by its name."""
    return _nearest(column, names) or _nearest(_without_error_word(column) or "", names)


def indices(
    table: Table, wanted: Sequence[str] | None, with_catch: bool
) -> tuple[list[str], dict[str, str], str | None]:
    """Return the index columns, the error column of each that has one, and the effort if the index comes from it."""
    named, effort = INDEX.given(table), EFFORT.given(table)
    SE.find(table)
    # A column of words is a note; one that mixes words and numbers is an index with a fault in it.
    columns = [column for column in table.unused if not table.is_text(column) and not _is_empty_note(table, column)]
    asked, paired = {_nearest(name, columns) for name in wanted or ()}, {}
    derivable = with_catch and bool(effort or any(map(_is_effort, columns)))
    for column in columns[:]:
        if column in asked or (base := _without_error_word(column)) is None:
            continue
        columns.remove(column)
        if not base and "se" not in table.taken:
            table.taken["se"] = column
        elif index := _nearest(base, [named] if named else columns) or _nearest(base, ["cpue"] * derivable):
            paired[index] = column
        elif not (wanted or named):
            raise InputError(
                f"{table.name}: {quoted(column)} may be an index or the errors of one. Name errors after their index, "
                "as NAME_se, or list the indices with --use."
            )
    efforts = [effort] if effort else [column for column in columns if _is_effort(column) and column not in asked]
    others = [c for c in columns if c not in asked and (_is_catch(c) or _NO_INDEX & set(words(c)))]
    candidates = [column for column in columns if column not in (*efforts, *others)]
    if beside := [] if named else [column for column in _limits(table, candidates) if column not in asked]:
        others += beside
        table.warn(
            "limits-not-used",
            f"{listing(map(quoted, beside))} seem to be the limits or the sample size of an index, and were not used. "
            "If they are indices, list them with --use.",
            *beside,
        )
    every = [named] if named else [column for column in columns if column not in (*efforts, *others)]
    if not (named or wanted):
        every = _alike(table, every, keeps_doubtful=not with_catch)
    if with_catch and efforts and (not every or (effort and not (named or wanted))):
        return [], paired, EFFORT.take(table, EFFORT.only(table, efforts))
    table.taken.pop("effort", None)
    if with_catch and efforts and all(_INDEX & set(words(column)) for column in every):
        table.warn(
            "effort-not-used",
            f"{listing(map(quoted, efforts))} was not used, since the file has an index of its own.",
            *efforts,
        )
    if logs := [column for column in every if {"log", "ln"} & set(words(column)) and not (named or wanted)]:
        raise InputError(
            f"{table.name}: {quoted(logs[0])} seems to hold logarithms, but an index must be in proportion to "
            "abundance. Convert it, or list the indices with --use."
        )
    unsure = [column for column in every if not _INDEX & set(words(column))]
    # A table of indices alone needs no telling names, unless some of its columns have them.
    if unsure and not (named or wanted) and (with_catch or 2 * len(unsure) <= len(every)):
        instead = (
            f", or give {EFFORT.option(efforts[0])} to use catch per effort"
            if efforts
            else ", or name an effort with --column effort=NAME"
        )
        table.warn(
            "taken-as-index",
            f"Taken to rise and fall with abundance, as an index does: {listing(map(quoted, unsure))}. If that is "
            f"wrong, list the indices with --use{instead}.",
        )
    return every, paired, None
