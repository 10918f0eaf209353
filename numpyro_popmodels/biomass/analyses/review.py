"""The diagnostics that a working group asks for, in one run, with a verdict on each (Carvalho et al. 2021)."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ...engine.lazy import Axes, Figure
from ...engine.results import charts
from ...engine.results.analysis import AnalysisType, Findings, Question, Top
from ...engine.results.charts import Chart
from ...engine.results.result import Result
from ...engine.results.thresholds import clear_of
from ...engine.spec.moved_priors import moved
from ...engine.spec.priors import Prior
from ..figures import ratio_band, status_panels
from ..indices import runs_table
from ..knowledge import STATUS
from ..status import last_medians
from .refits import HINDCAST, RETROSPECTIVE, held_priors, refit_all, with_verdict

_RHO = (-0.15, 0.2)  # Hurtado-Ferro et al. (2015), for long-lived species
_MOST_CHANGE = 0.2  # in the median of a status
_RUNS_LEVEL = 0.05
_LIMITS = (*_RHO, -_MOST_CHANGE, _MOST_CHANGE, _RUNS_LEVEL, 1.0)  # between passing and failing
Row = tuple[str, str, float, str, bool]  # the diagnostic, what it is of, its value, what passes, and whether it did
Part = tuple[Findings, list[Row]]


def _retrospective(question: Question) -> Part:
    found = RETROSPECTIVE.run(question)
    rho, limits = found.tables["mohns_rho"]["rho"], f"Mohn's rho from {_RHO[0]} to {_RHO[1]}"
    return found, [("retrospective", name, rho[name], limits, _RHO[0] <= rho[name] <= _RHO[1]) for name in ("B", "H")]


def _hindcast(question: Question) -> Part:
    found = HINDCAST.run(question)
    skill = found.tables["mase"]["mase"]
    return found, [("hindcast", str(name), mase, "MASE under 1", mase < 1) for name, mase in skill.items()]


def _runs(question: Question) -> Part:
    if (table := runs_table(question.result)).empty:
        raise InputError("There is no index.")
    rows = [
        ("runs test", str(name), p, f"p of {_RUNS_LEVEL} or more", p >= _RUNS_LEVEL)
        for name, p in table["p_value"].items()
    ]
    return Findings("", [], {}, {}), rows


def _variants(title: str, key: str, result: Result, fits: Mapping[str, Result]) -> Part:
    """How far the last status moves in some refits."""
    table = pd.DataFrame(
        {name: last_medians(fit) for name, fit in {"as fitted": result, **fits}.items()}
    ).T.rename_axis("fit")
    changes = (table / table.iloc[0] - 1).iloc[1:, :2].fillna(0.0)
    worst = {name: row.iloc[row.abs().argmax()] for name, row in changes.iterrows()}
    limit = f"B/Bmsy and H/Hmsy move by under {_MOST_CHANGE:.0%}"
    chart = Chart(
        title.capitalize(), "The full fit's 95% interval, and the median of each refit.", partial(_draw, result, fits)
    )
    rows = [(title, str(name), change, limit, abs(change) < _MOST_CHANGE) for name, change in worst.items()]
    return with_verdict(Findings("", [], {key: table}, {key: chart}), fits), rows


def _draw(result: Result, fits: Mapping[str, Result], figure: Figure) -> None:
    def lines(axes: Axes, name: str) -> None:
        ratio_band(result, axes, name, series=6)
        for series, (label, fit) in enumerate(fits.items()):
            style: dict[str, Any] = charts.line(series) | {"color": charts.colour(series % 6), "linewidth": 1}
            axes.plot(fit.data.years, np.median(fit.pooled(name), 0), label=charts.text(label), **style)

    for axes in status_panels(figure, result.data, lines):
        axes.get_legend().remove()
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize="small"
    )


def _left_out(question: Question) -> Part:
    data = question.result.data
    if len(data.names) < 2:
        raise InputError("It needs two indices or more.")
    # The index keeps its place, without values, so that the refits share a program.
    kept = {name: np.where(np.array(data.names)[:, None] == name, np.nan, data.indices) for name in data.names}
    variants = {f"without {name}": (replace(data, indices=each), dict[str, object]()) for name, each in kept.items()}
    return _variants("index left out", "left_out", question.result, refit_all(question, variants))


def _other_priors(result: Result) -> Iterator[tuple[str, dict[str, Prior]]]:
    held = held_priors(result, result.data) | ({"r": result.priors["r"]} if result.options.get("resilience") else {})
    for key, own in result.priors.items():
        if (key in ("K", "r", "psi") or key.partition("[")[0] in STATUS) and own.is_continuous:
            for side, word in ((-1, "lower"), (1, "higher")):
                yield f"{key} {word}", held | {key: moved(own, side)}


def _sensitivity(question: Question) -> Part:
    result = question.result
    if not (others := dict(_other_priors(result))):
        raise InputError("K, r and psi are all fixed.")
    fits = question.refit([(result.data, result.options | {"resilience": None}, each) for each in others.values()])
    return _variants("prior moved by one sd", "sensitivity", result, dict(zip(others, fits)))


_PARTS: dict[str, Callable[[Question], Part]] = {
    "runs test": _runs,
    "retrospective": _retrospective,
    "hindcast": _hindcast,
    "index left out": _left_out,
    "sensitivity to priors": _sensitivity,
}


def _review(question: Question) -> Findings:
    run = question.result.run
    findings, skipped = Findings("Diagnostics", [], {}, {}, lead="verdicts"), []
    rows: list[Row] = [("convergence", "worst R-hat", run["worst_r_hat"], "the fit converged", run["converged"])]
    for name, part in _PARTS.items():
        try:
            found, own = part(question)
        except InputError as error:
            skipped.append(f"Not run: {name}. {error}")
            continue
        rows += [(*row[:4], row[4] and found.converged) for row in own]
        findings.tables |= found.tables
        findings.charts |= found.charts
        findings.warnings += found.warnings
        findings.converged &= found.converged
    table = pd.DataFrame(rows, columns=["diagnostic", "of", "value", "passes_if", "passed"]).set_index("diagnostic")
    findings.tables["verdicts"] = table
    failed = [f"{name} ({listing(own['of'])})" for name, own in table[~table["passed"]].groupby(level=0, sort=False)]
    opening = f"Of {len(table)} diagnostics, {table['passed'].sum()} are passed."
    findings.sentences += [f"{opening} Failed: {'; '.join(failed)}." if failed else opening, *skipped]
    findings.top = _failures(table, findings.converged)
    return findings


def _failures(verdicts: pd.DataFrame, refits_converged: bool) -> Top:
    """The failed diagnostics, for the top of the report."""
    failed, lines = verdicts[~verdicts["passed"]], []
    for name, own in failed.groupby(level=0, sort=False):
        values = listing(f"{clear_of(value, _LIMITS, 2)} for {of}" for of, value in zip(own["of"], own["value"]))
        lines.append(f"Failed diagnostic ({name}): {values}. To pass: {own['passes_if'].iloc[0]}.")
    if not refits_converged:
        lines.append("Some of the review's refits have not converged, and their diagnostics count as failed.")
    return Top(failures=lines, fails=f"{len(failed)} of the {len(verdicts)} diagnostics of its review" if lines else "")


REVIEW = AnalysisType(
    "review",
    "add a stock's usual diagnostics to its report, with a table of those passed",
    _review,
    RETROSPECTIVE.options,
    joins_report=True,
    has_own_page=False,
)
