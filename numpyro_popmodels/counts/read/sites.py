"""Read counts at several sites: a row for each site and year, a column for each site, or a column for each year."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import combinations
from typing import Any, Literal

import numpy as np

from ..._console import shell_word
from ..._errors import InputError, how_many, listing, quoted
from ...engine.record import Kind
from ...engine.spec.data import with_finding
from ...engine.spec.options import Option, several
from ...tables.accounting import LABEL
from ...tables.covariates import spare_columns
from ...tables.files import Source
from ...tables.headers import names_a, simplified, words
from ...tables.likeness import NAMED_AS_COVARIATE, RUNNING_NUMBER, strangers, strangers_by_values
from ...tables.notices import Notice
from ...tables.orientation import time_headers, turned
from ...tables.reading import read_table
from ...tables.roles import Role
from ...tables.schema import Schema
from ...tables.series import TIME, YEAR, Timeline, read_timeline, time_column
from ...tables.table import FileLayout, Table
from ...tables.totals import is_summary
from ..common.covariates import account
from ..common.data_figure import sites_figure
from ..data import SiteCounts
from .columns import COVARIATES, LOGS, MEASURES, read_effort, read_measures, with_covariates
from .roles import COUNT, SITE, may_be_counts, read_animals

SITES = Option("sites", "in a table with a column for each site, those columns", several(), metavar="A,B")
WITHIN = Option(
    "within", "the column, such as month, that tells apart a site's counts in one year", str, metavar="COLUMN"
)
_MONTH = Role("within", "the time within the year")
_SCHEMA = Schema(SITE, YEAR, TIME, *MEASURES)
_IDS = ("id", "populationid", "popid", "seriesid")
_MOST_MONTHS, _MOST_CELLS = 60, 20_000_000
_MOST_COMPARED = 300  # sites, whose names are compared for slips


def read_site_counts(
    source: Source,
    *,
    sites: str | Sequence[str] | None = None,
    within: str | None = None,
    logs: Literal["e", "10", "no"] | None = None,
    covariates: "Source | None" = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    where: Mapping[str, object] | None = None,
) -> SiteCounts:
    """Read `site`, `year` and `count`, with any `se` and `effort`; or a table of years by sites, either way round.

    Args:
        sites: In a table with a column for each site, those columns, if others hold covariates.
        within: With several counts a year, the column that tells them apart, such as the month.
        logs: The base, if the counts are logarithms.
        covariates: For formulas, a table whose rows are matched by `year`, by `site`, or by both.

    The other keyword arguments are those of `read_captures`.
    """
    table = read_table(source, FileLayout(columns, sheet, decimal, missing, dates, where))
    _SCHEMA.check(table)
    logs, chosen = LOGS.check(logs and str(logs)), SITES.check(sites)
    if within := WITHIN.check(within):
        _MONTH.take(table, table.named(within))
        fields = _long(table, logs)
    elif across := time_headers(table):
        if site := SITE.find(table):
            table.refuse(site, table.cells[site].duplicated().to_numpy(), "occurs again. Keep one row for each site")
            table.labels(site)  # warns of names that are spelt nearly alike
            table.reshape(table.cells[[site, *(column for column in table.cells if column != site)]])
        fields = _wide(turned(table, across, "year", "count"), chosen, logs)
    elif not chosen and _site_column(table):
        fields = _long(table, logs)
    else:
        fields = _wide(table, chosen, logs)
    data = _without_empty_sites(SiteCounts(**fields, **_SCHEMA.provenance(table)))
    return with_finding(with_covariates(data, covariates))


def _site_column(table: Table) -> str | None:
    """The column of sites, in a table with a row for each site and time. Under any name, it tells their rows apart."""
    if column := SITE.given(table):
        return column
    if named := [column for column in SITE.named(table) if len(table.distinct(column)[1]) < len(table)]:
        return SITE.take(table, named[0])
    trial = table.copy()
    time = time_column(trial)
    times = len(trial.distinct(time)[1])
    # An id that recurs names a series, however seldom each was counted, as in the Living Planet Database.
    ids = [each for each in trial.unused if simplified(each) in _IDS and 1 < len(trial.distinct(each)[1]) < len(trial)]
    if times == len(trial):
        if ids:
            table.warn(
                "doubtful-site",
                f"Each {quoted(ids[0])} was taken for a site, though no two were counted at the same time. If they are "
                f"one series, delete that column.",
                ids[0],
            )
        return SITE.take(table, ids[0]) if ids else None

    def tells_apart(column: str) -> bool:
        if column not in trial.unused or COUNT.claim(column) or names_a(column, "month", "day", "occasion", "pass"):
            return False
        sites = len(trial.distinct(column)[1])
        is_filled = len(trial) >= (2 * sites if trial.is_text(column) else max(3 * sites, sites * times / 4))
        return (is_filled or column in ids) and trial.combinations([time, column]).max() + 1 == len(trial)

    shown = [column for column in table.unused if tells_apart(column)]
    best = min(shown, key=lambda column: (not table.is_text(column), len(table.distinct(column)[1])), default=None)
    return best and SITE.take_by_values(table, best)


def _long(table: Table, logs: str | None) -> dict[str, Any]:
    column, site = SITE.require(table), SITE.read(table)
    names = table.distinct(column)[1]
    problem = "is a total or a mean, and no site. Delete those rows"
    table.refuse(column, np.array(list(map(is_summary, names)))[site], problem)
    table.labels(column)  # warns of names that are spelt nearly alike
    months, month = _months(table)
    row, rows = site * (len(months) or 1) + month, np.repeat(names, len(months) or 1).tolist()
    timeline = read_timeline(table, row)
    if len(rows) * len(timeline.years) > _MOST_CELLS:
        raise InputError(
            f"{table.name} has {len(names):,} sites in {len(timeline.years):,} steps, which are too many to lay out. "
            "Check the columns of sites and times, or fit the sites in parts."
        )

    def laid(values: np.ndarray) -> np.ndarray:
        cells = np.full((len(rows), len(timeline.years)), np.nan if values.dtype.kind == "f" else "", values.dtype)
        cells[row, timeline.places] = values
        return cells

    counts, se, effort = read_measures(table, logs)
    _warn_of_false_sites(table, dict(zip(names, laid(counts).reshape(len(names), -1))))
    for each in table.unused:
        if simplified(each) in ("weight", "weights") and table.varies(each):
            table.warn(
                "column-not-used",
                f"Column {quoted(each)} was not used: every site counts in the total as it stands. To weigh "
                f"them, give --weights {shell_word(each)}.",
                each,
            )
    variables, faults = spare_columns(table)
    fields = {"counts": laid(counts), "se": laid(se), "effort": None if effort is None else laid(effort)}
    fields |= {"variables": {name: laid(values) for name, values in variables.items()}, "faults": faults}  # type: ignore[dict-item]
    return (
        fields
        | {"sites": tuple(rows), "within": table.taken.get(_MONTH.name, ""), "months": months}
        | timeline.fields()
    )


def _months(table: Table) -> tuple[tuple[str, ...], np.ndarray | int]:
    """The times within a year, if the table has such a column, and each row's place among them."""
    if (column := table.taken.get(_MONTH.name)) is None:
        return (), 0
    if len(months := table.distinct(column)[1]) > _MOST_MONTHS:
        raise InputError(
            f"{table.name}: {quoted(column)} has {len(months):,} values, over the limit of {_MOST_MONTHS}. For "
            "--within, give a column such as the month, whose values recur each year."
        )
    table.labels(column)  # warns of names that are spelt nearly alike
    return tuple(months), _MONTH.read(table)


def _warn_of_false_sites(table: Table, counts: Mapping[str, np.ndarray]) -> None:
    """Warn of a name in the column of sites that may be no site's, or a slip for another's."""
    column, names = SITE.require(table), list(counts)
    if len(names) > _MOST_COMPARED or any(each.code == "similar-labels" for each in table.warnings):
        return
    for name, stranger in strangers(counts, one_scale=True).items():
        if stranger.is_sure or stranger.reason != NAMED_AS_COVARIATE:
            finding = f"{quoted(name)} was taken for a site, but it {stranger.reason}."
            table.warn("doubtful-site", f"{finding} If it is none, delete its rows.")
    for one, other in combinations([name for name in names if len(name) > 3], 2):
        rare = min(np.isfinite(counts[name]).sum() for name in (one, other)) <= 2
        if rare and not np.isfinite(counts[one] + counts[other]).any() and _is_slip(one, other):
            table.warn(
                "similar-labels",
                f"{quoted(one)} and {quoted(other)} in column {quoted(column)} are never counted together, and were "
                "kept apart. If they are one site, spell them alike.",
            )


def _is_slip(one: str, other: str) -> bool:
    """Whether two names differ by about a letter, and not by the number or the last letter that tells sites apart."""
    marks = [[word for word in words(name) if word.isdigit() or len(word) == 1] for name in (one, other)]
    return marks[0] == marks[1] and SequenceMatcher(None, one.casefold(), other.casefold()).ratio() >= 0.8


def _wide(table: Table, chosen: Sequence[str] | None, logs: str | None) -> dict[str, Any]:
    timeline = read_timeline(table)
    named = [table.named(name) for name in chosen] if chosen else []
    if COUNT.is_given(table):
        named = [COUNT.require(table)]
    names = list(dict.fromkeys(named)) or _sites_among(table, logs)
    if not names:
        raise InputError(
            f"{table.name} has no column site, and no counts; its columns are {listing(map(quoted, table.cells))}. "
            "Name them with --column site=NAME --column count=NAME, or with --sites A,B."
        )
    counts = {name: read_animals(table, name, logs) for name in names}
    table.notices[:] = [
        each for each in table.notices if each.code != "logarithms-converted" or names[0] in each.columns
    ]
    table.accounted |= dict.fromkeys(counts, "a site's counts")
    if not named and len(counts) > 1 and not table.is_turned:
        table.note(
            "columns-as-sites",
            "The columns of numbers that are alike were taken for sites. If any is not, list the sites with --sites.",
        )
    return _of_columns(table, timeline, counts)


def _sites_among(table: Table, logs: str | None) -> list[str]:
    """The columns that are like one another, as sites are. One that surely is not is left for the formulas."""
    quiet = table.copy()
    columns = {
        column: quiet.numbers(column, sign="any", gaps=True)
        for column in table.unused
        if table.is_turned
        or ((may_be_counts(table, column) or names_a(column, "region")) and table.has_numbers(column))
    }
    if logs in ("e", "10"):
        columns = {name: (np.e if logs == "e" else 10.0) ** np.minimum(own, 100) for name, own in columns.items()}
    found = strangers(columns, one_scale=True)
    found |= strangers_by_values(
        {name: own for name, own in columns.items() if name not in found or not found[name].is_sure}
    )
    for name, stranger in found.items():
        finding, remedy = f"{quoted(name)} {stranger.reason}", "list the sites with --sites"
        if not stranger.is_sure:
            table.warn("doubtful-site", f"{finding}, but was taken for a site. If it is none, {remedy}.", name)
            continue
        del columns[name]
        if stranger is RUNNING_NUMBER:
            table.accounted[name] = LABEL
        else:
            table.warn("column-not-used", f"{finding}, and was left out as no site. If it is one, {remedy}.", name)
    return list(columns)


def _of_columns(table: Table, timeline: Timeline, counts: Mapping[str, np.ndarray]) -> dict[str, Any]:
    effort = read_effort(table, np.fmax.reduce(list(counts.values())))
    for column in table.unused:
        if set(words(column)) & {"se", "sd", "cv", "lower", "upper"}:
            table.warn(
                "column-not-used",
                f"Column {quoted(column)} was not used. For known errors, give a row for each site and year, with a "
                "column se.",
                column,
            )
    variables, faults = spare_columns(table)
    cells = np.array([timeline.spread(values) for values in counts.values()])
    fields: dict[str, Any] = {"counts": cells, "se": np.full(cells.shape, np.nan), "sites": tuple(counts)}
    fields["effort"] = None if effort is None else np.tile(timeline.spread(effort), (len(cells), 1))
    fields["variables"] = {name: np.tile(timeline.spread(each), (len(cells), 1)) for name, each in variables.items()}
    return fields | {"faults": faults} | timeline.fields()


def _without_empty_sites(data: SiteCounts) -> SiteCounts:
    """A site that never had an animal says nothing of change, and has no level on the log scale."""
    kept, names = (data.counts > 0).reshape(len(data._places), -1).any(1), np.array(data._places)
    if not kept.any():
        raise InputError(f"{data.source} has no count above zero, so there is no population to follow. Check the file.")
    if kept.all():
        return data
    warning = (
        f"{how_many((~kept).sum(), 'site was', 'sites were')} left out for having no count above zero: "
        f"{listing(map(quoted, names[~kept]))}."
    )
    with_animals = data._only(kept.repeat(len(data.months) or 1))
    return replace(with_animals, warnings=(*data.warnings, Notice("empty-sites", warning)))


SITE_COUNTS = Kind(
    SiteCounts,
    read_site_counts,
    (SITES, WITHIN, LOGS, COVARIATES),
    ("covariates",),
    with_covariates,
    account=account,
    figure=sites_figure,
)
