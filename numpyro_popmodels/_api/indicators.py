"""The public function that joins the fits of many species, and the table of their trends."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._analysis import Analysis
from .._console import shell_command
from .._errors import InputError, listing, warn
from .._fit import Fit
from ..counts.analyses.indicator import Chain, Labels, read_groups, series_index
from ..counts.analyses.trend import CLASS_WORDS, PERIOD, TREND, class_tally, trend_charts, trend_row
from ..counts.common.course import Course, course_of
from ..engine.results.analysis import Findings
from ..engine.results.wording import failed_checks, method_words
from ..engine.spec.options import Option, as_flags, number, settle
from ..engine.spec.settings import SEED
from ..report.methods import Methods, model_words, software_source
from ..series.stores import Listed, batch_identity, listed_in
from ..tables.files import Source
from .series import Fits

Batch = Fits | str | os.PathLike[str]

_YEARS = tuple(replace(each, read=number(whole=True), help=f"the {each.name} year to use") for each in PERIOD)
_WEIGHTS = Option("weights", "a table with each series' group, its weight, or both", metavar="FILE")
INDICATOR_OPTIONS = (_WEIGHTS, *_YEARS, SEED)
_COLUMNS = ("first", "last", "trend", "sd", "lower", "upper", "class", "failed_checks", "reason", "last_value")
_MOST_NAMED = 20


@dataclass
class _Trends:
    """The trends of a batch's series, and for each of the others why it has none."""

    by: tuple[str, ...]
    rows: dict[Labels, dict[str, Any]] = field(default_factory=dict)
    left_out: dict[Labels, str] = field(default_factory=dict)
    sample: Fit | None = None

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        found = {"trend": pd.DataFrame(list(self.rows.values()), series_index(list(self.rows), self.by))}
        if self.left_out:
            index = series_index(list(self.left_out), self.by)
            found["left_out"] = pd.DataFrame({"reason": list(self.left_out.values())}, index)
        return found

    @property
    def warnings(self) -> list[str]:
        found, failing = [], [", ".join(labels) for labels, row in self.rows.items() if row["failed_checks"]]
        if self.left_out:
            found.append(
                f"{len(self.left_out):,} of the {len(self.left_out) + len(self.rows):,} series were left out: "
                f"{listing(map(', '.join, self.left_out), _MOST_NAMED)}. The table left_out says why. If they are the "
                "scarce or the vanishing ones, the rest look better than the whole."
            )
        if failing:
            found.append(
                f"The fits of {len(failing):,} series fail a check, and were used as they are: {listing(failing, 5)}. "
                "The table trend has the checks' codes, and series.csv their messages."
            )
        return found

    def methods(self, more: str, command: list[str]) -> Methods:
        assert self.sample is not None and self.sample._record is not None
        record, result = self.sample._record, self.sample._result
        paragraph = (
            f"We fitted {model_words(record, result.options, result.method)} to each series, by "
            f"{method_words(result.method)}, and used {len(self.rows):,} of {len(self.rows) + len(self.left_out):,}. "
            f"A trend is the least-squares slope of log abundance on year. {CLASS_WORDS} {more}"
        )
        return Methods(paragraph.strip(), (record.citation, software_source()), (shell_command(command),))


def _listed(fits: Batch) -> tuple[tuple[str, ...], list[Listed]]:
    if not isinstance(fits, Fits | str | os.PathLike):
        raise InputError("Give the fits of many series, from pop.fit_each, or their folder.")
    return fits._listed() if isinstance(fits, Fits) else listed_in(Path(fits))


def _gathered(fits: Batch, period: dict[str, int], use: Callable[[Labels, Course], None] | None = None) -> _Trends:
    """Open one fit at a time, note its trend, and hand on its course."""
    by, listed = _listed(fits)
    for column in set(by) & set(_COLUMNS):
        raise InputError(f"The results have a column {column} of their own. Rename that of the data, and fit again.")
    found = _Trends(by)
    for labels, opened, refusal in listed:
        if opened is None:
            found.left_out[labels] = f"It could not be fitted. {refusal}".strip()
            continue
        found.sample = fit = opened()
        fit._analysis_type(TREND.name)
        try:
            if not fit.converged:
                raise InputError("Its fit has not converged.")
            course = course_of(fit._result).within(**period)
            row = trend_row(fit._result, course)
        except InputError as error:
            found.left_out[labels] = str(error)
            continue
        found.rows[labels] = row | {"failed_checks": " ".join(each["code"] for each in failed_checks(fit._checked.run))}
        if use:
            use(labels, course)
    if not found.rows:
        labels, reason = next(iter(found.left_out.items()))
        raise InputError(f"No series has a usable fit. Of {', '.join(labels)}: {reason}")
    return found


def _period(settled: dict[str, Any]) -> dict[str, int]:
    return {each.name: settled[each.name] for each in _YEARS if settled[each.name] is not None}


def _analysis(name: str, fits: Batch, findings: Findings, methods: Methods) -> Analysis:
    warn(findings.warnings)
    folder = getattr(fits._comparison.store, "path", None) if isinstance(fits, Fits) else Path(fits)
    identity = batch_identity(folder) if folder else None
    return Analysis(name, findings, methods, [identity] if identity else [])


def _command(name: str, fits: Batch, options: dict[str, Any]) -> list[str]:
    return ["popmodels", name, "DIR" if isinstance(fits, Fits) else str(fits), *as_flags(options)]


def indicator(
    fits: Batch, *, weights: "Source | None" = None, first: int | None = None, last: int | None = None, seed: int = 0
) -> Analysis:
    """Join fits of counts, one for each species, in an indicator: the chained geometric mean of their yearly changes.

    The result's tables are "indicator", "trend", and "left_out" if any series has no usable fit, among others.

    Args:
        fits: What `pop.fit_each` gave, or its folder.
        weights: A table with the columns that name the series, and a `group`, a `weight`, or both.
        first: The first year to use, in which the indicator is 1; `last` is the last.
    """
    settled = settle((*_YEARS, SEED), {"first": first, "last": last, "seed": seed})
    chain = Chain(None if weights is None else read_groups(weights, _listed(fits)[0]), settled["seed"])
    found = _gathered(fits, _period(settled), chain.add)
    tables = found.tables
    findings = chain.findings(found.by, tables["trend"])
    findings.tables |= tables
    findings.charts |= trend_charts(tables["trend"])
    findings.warnings[:0] = found.warnings
    how = " within each group, and then over the groups by their weights" * (weights is not None)
    more = (
        f"The indicator changes each year by the geometric mean of the changes in the series that span it{how}. Its "
        "interval comes from each fit's draws or covariance, with the series taken as independent."
    )
    named = weights if isinstance(weights, str | os.PathLike) or weights is None else "weights.csv"
    command = _command("indicator", fits, {"weights": named and str(named)} | _period(settled))
    return _analysis("indicator", fits, findings, found.methods(more, command))


def trends(fits: Batch, **options: object) -> Analysis:
    """The trend of each series, with its class."""
    if options.pop("by", None):
        raise InputError("--by groups the sites of one fit. Give it the folder of one series, under fits/.")
    found = _gathered(fits, period := _period(settle(_YEARS, options)))
    tables = found.tables
    findings = Findings("Trends", [class_tally(tables["trend"])], tables, trend_charts(tables["trend"]), found.warnings)
    return _analysis(TREND.name, fits, findings, found.methods("", _command(TREND.name, fits, dict(period))))
