"""Fill the templates. Jinja escapes everything, so a user's labels stay text."""

import functools
import numbers
import operator
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import joined
from ..engine.diagnostics.check_charts import check_charts
from ..engine.record import Model
from ..engine.results.analysis import NO_TOP, Findings
from ..engine.results.charts import Chart
from ..engine.results.labels import with_labels
from ..engine.results.result import Result
from ..engine.results.wording import cautions, describe_priors, rounded, verdict
from ..engine.runtime.progress import current
from .drawing import embedded
from .methods import Methods, Step, with_steps
from .sections import Section

_MOST_ROWS, _MOST_COLUMNS = 400, 40


@functools.cache
def templates() -> Any:
    """The Jinja environment."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    return jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def cell(value: Any, column: object = "") -> str:
    """Write a table's value for a reader."""
    if isinstance(value, tuple):  # a row of a table with several indices
        return ", ".join(map(cell, value))
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return str(value)
    if column == "r_hat":
        return "" if np.isnan(float(value)) else f"{float(value):.3f}"
    return rounded(float(value), 3 if str(column).startswith("ess") else 4)


def _table(frame: pd.DataFrame, most_rows: int = _MOST_ROWS) -> dict[str, Any]:
    shown = frame.dropna(axis=1, how="all").iloc[:most_rows, :_MOST_COLUMNS]
    rows = [[cell(value, column) for column, value in zip(("", *shown), row)] for row in shown.itertuples()]
    cut = len(frame) > most_rows or frame.shape[1] > _MOST_COLUMNS
    header = [
        ", ".join(map(str, filter(None, frame.index.names))),
        *(str(frame.attrs.get("headings", {}).get(each, each)) for each in shown),
    ]
    return {"header": header, "rows": rows, "size": frame.shape if cut else None, "note": frame.attrs.get("note", "")}


def figures(charts: Mapping[str, Chart]) -> list[dict[str, str]]:
    """Charts as the templates show them."""
    current().stage("drawing the report")
    return list(map(_figure, charts.values()))


def _figure(chart: Chart) -> dict[str, str]:
    shown = chart.in_report or chart
    if isinstance(shown, str):
        return {"title": chart.title, "caption": shown, "source": ""}
    return {"title": shown.title, "caption": shown.caption, "source": embedded(shown)}


def _tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, dict[str, Any]]:
    return {
        name.replace("m_array", "m-array").replace("_", " ").capitalize(): _table(table)
        for name, table in tables.items()
        if len(table)
    }


def data_chart(result: Result, record: Model | None) -> dict[str, Chart]:
    """The figure of a built-in model's data as they were read, under the name "data"."""
    return {"data": record.kind.figure(result.data)} if record and record.kind.figure else {}


def section_of(findings: Findings, step: Step) -> Section:
    """An analysis as a section of its fit's report."""
    drawn = dict(zip(findings.charts, figures(findings.charts)))
    return Section(
        findings.title, findings.sentences, findings.warnings, drawn, _tables(findings.tables), findings.top, step
    )


def fit_page(
    result: Result,
    record: Model | None,
    sentences: list[str],
    charts: Mapping[str, Chart],
    tables: Mapping[str, pd.DataFrame],
    methods: Methods,
    sections: Sequence[Section] = (),
) -> str:
    """The report of a fit: the answer, figures, priors and checks, the sections of any analyses, and the methods."""
    checks, ratios = check_charts(result) if result.stats else {}, record.ratios if record else ()
    top = functools.reduce(operator.or_, (section.top for section in sections), NO_TOP)
    warnings = cautions(result, top)
    return (
        templates()
        .get_template("fit.html")
        .render(
            title=result.model.removeprefix("own:") + (f": {result.data.source}" if record else ""),
            opening=top.opening,
            sentences=[*(line for line in sentences if line not in top.superseded), *top.answer],
            top_figures=[section.figures[top.figure] for section in sections if top.figure in section.figures],
            verdict=verdict(result, top),
            converged=result.run["converged"],
            warnings=warnings,
            is_settled=top.is_settled and warnings == list(top.ranked_checks or ()),
            figures=figures(charts),
            summary=_table(with_labels(result.with_equal_tails(ratios), result, only_telling=True)),
            ratios=joined(ratios) if ratios else "",
            tables=_tables(tables),
            priors=describe_priors(result.priors),
            prior_figures=figures({name: chart for name, chart in checks.items() if name == "priors"}),
            check_figures=figures({name: chart for name, chart in checks.items() if name == "trace"}),
            outline=result.data._outline() if record else "",
            data_figures=figures(data_chart(result, record)),
            notices=result.data.notices if record else (),
            methods=with_steps(methods, [section.step for section in sections]),
            run=result.run,
            sections=sections,
        )
    )


def analysis_page(findings: Findings, methods: Methods) -> str:
    """The page of an analysis."""
    return (
        templates()
        .get_template("page.html")
        .render(
            title=findings.title,
            sentences=findings.sentences,
            verdict="",
            converged=findings.converged,
            warnings=findings.warnings,
            figures=figures(findings.charts),
            tables=_tables(findings.tables),
            methods=methods,
        )
    )


def card(title: str, sentences: list[str], judgement: str, warnings: list[str], table: pd.DataFrame) -> str:
    """A short display for a notebook."""
    template = templates().get_template("card.html")
    return template.render(
        title=title, sentences=sentences, verdict=judgement, warnings=warnings, first=_table(table, 15)
    )
