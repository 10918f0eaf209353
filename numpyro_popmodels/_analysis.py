"""What a user holds of an analysis: its tables, its figures and its page, and its place in its fit's report."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from .engine.results.analysis import Findings
from .report import drawing, pages
from .report.methods import Methods
from .report.sections import Section, saved_sections
from .tables.locks import sole_writer
from .tables.ownership import is_ours
from .tables.staging import Output, staged
from .tables.writing import write_csv

if TYPE_CHECKING:
    import matplotlib.figure

REPORT = "report.html"


class InReport(NamedTuple):
    """How an analysis joins its fit's report.

    Attributes:
        section: Draws the analysis as a section.
        page: From all the sections, by the names of their analyses, to the whole report.
        has_own_page: Whether the analysis also has a page to itself.
    """

    section: Callable[[], Section]
    page: Callable[[Mapping[str, Section]], str]
    has_own_page: bool


class Analysis:
    """The tables and figures of an analysis of a fit."""

    def __init__(
        self,
        name: str,
        findings: Findings,
        methods: Methods,
        fits: Sequence[str] = (),
        in_report: InReport | None = None,
    ) -> None:
        self._name, self._findings, self._methods, self._fits = name, findings, methods, fits
        self._in_report = in_report

    def _record_command(self, command: str) -> None:
        """Have the page show the command that was typed, in place of one worked out from the options."""
        self._methods = replace(self._methods, commands=(command,), first="")

    @property
    def _lead(self) -> pd.DataFrame:
        return self._findings.tables[self._findings.lead or next(iter(self._findings.tables))]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The results, by name."""
        return dict(self._findings.tables)

    @property
    def converged(self) -> bool:
        """Whether the fit, and any refits, converged. Of "alternatives", each refit has its own row to say so."""
        return self._findings.converged

    @property
    def warnings(self) -> list[str]:
        """Everything that bears on how far the analysis can be trusted."""
        return list(self._findings.warnings)

    def plot(self, name: str | None = None) -> "matplotlib.figure.Figure":
        """Return a Matplotlib figure of every panel, or of the one named."""
        return drawing.show(self._findings.charts, name, self._findings.charts)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write each table as CSV, and a page named after the analysis.

        Beside their fit, "alternatives", "review" and "project" also become sections of its `report.html`.
        """
        self._save(folder, report)

    def _save(self, folder: str | os.PathLike[str], report: bool, inputs: Sequence[object] = ()) -> None:
        output, in_report = Output(self._name, self._fits, [f"{self._name}.html"], inputs=inputs), self._in_report
        with sole_writer(folder), staged(folder, output) as scratch:
            self._write(scratch, report and (in_report is None or in_report.has_own_page))
            if report and in_report:
                self._join_report(in_report, Path(folder), scratch)

    def _write(self, scratch: Path, report: bool) -> None:
        for name, table in self._findings.tables.items():
            write_csv(table.reset_index(), scratch / f"{name}.csv")
        if report:
            page = pages.analysis_page(self._findings, self._methods)
            (scratch / f"{self._name}.html").write_text(page, encoding="utf-8")

    def _join_report(self, in_report: InReport, folder: Path, scratch: Path) -> None:
        """Beside the fit, write its report again with this section too. Elsewhere, write that as this analysis's page.

        An analysis with a page of its own only adds to a report that is there, and that the user has not edited.
        """
        fit = saved_identity(folder)
        is_beside = fit is not None and fit in self._fits
        if in_report.has_own_page and not (is_beside and is_ours(folder / REPORT, {})):
            return
        section = in_report.section()
        sections = (saved_sections(folder, fit) if fit and is_beside else {}) | {self._name: section}
        name = REPORT if is_beside else f"{self._name}.html"
        (scratch / name).write_text(in_report.page(sections), encoding="utf-8")
        if is_beside:
            section.write(scratch)

    @property
    def _lines(self) -> list[str]:
        top = self._findings.top
        return [*filter(None, [top.opening]), *self._findings.sentences, *(top.ranked_checks or ())]

    def __repr__(self) -> str:
        return "\n".join(self._lines)

    def _repr_html_(self) -> str:
        return pages.card(self._findings.title, self._lines, "", self._findings.warnings, self._lead)


def identity_of(run: Mapping[str, object]) -> str:
    """Tell one fit from any other, by its settings and its timings."""
    return hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()[:16]


def saved_identity(folder: Path) -> str | None:
    """The identity of the fit that a folder holds, if any."""
    if not is_ours(folder / "run.json", {}):
        return None
    return identity_of(json.loads((folder / "run.json").read_text(encoding="utf-8")))
