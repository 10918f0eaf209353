"""The analysis `alternatives`: its tables, its words and its figure."""

import pandas as pd

from .. import models
from .._errors import InputError
from ..engine.record import Model
from ..engine.results.analysis import AnalysisType, Findings, Question, Top
from ..engine.results.result import Result
from ..engine.runtime.devices import cores
from ..engine.runtime.progress import current
from .assessment import Assessment, Tried, assess
from .forest import forest_plot
from .plan import Trial
from .words import Words

COLUMNS = ("reason", "parameter", "median", "lower", "upper", "converged", "failed_checks", "worse", "matters")
AS_FITTED, REFUSED = "as fitted", "refused"
_PANELS = 3  # of the forest plot


def alternatives_table(assessment: Assessment) -> pd.DataFrame:
    """A row for each alternative and headline. One that was refused has that word in place of its failed checks."""
    rows, flags = [], []
    for tried in _with_the_fit(assessment):
        trial, refit, matters_for = tried
        reason, failed = (
            "" if trial.flags == AS_FITTED else trial.reason,
            REFUSED if refit.refusal else " ".join(refit.failed),
        )
        for row in assessment.headlines:
            flags.append(trial.flags)
            rows.append(
                (reason, row, *tried.estimate(row)[:3], refit.converged, failed, refit.is_worse, row in matters_for)
            )
    return pd.DataFrame(rows, pd.Index(flags, name="alternative"), list(COLUMNS))


def _with_the_fit(assessment: Assessment) -> list[Tried]:
    return [Tried(Trial(AS_FITTED, "", {}), assessment.fitted, ()), *assessment.tried]


def _advice_table(assessment: Assessment) -> pd.DataFrame:
    advised = {each.trial.flags: each.refit.advice for each in _with_the_fit(assessment)}
    return pd.DataFrame(list(advised.values()), pd.Index(list(advised), name="alternative"))


def findings_of(record: Model, result: Result, assessment: Assessment) -> Findings:
    """Everything that is shown of an assessment."""
    words, tables = Words(record, result, assessment), {"alternatives": alternatives_table(assessment)}
    if result.stats:
        note = "Lower and upper are the limits of the 95% highest-density interval, as in summary.csv."
        tables["alternatives"].attrs["note"] = note
    if assessment.fitted.advice:
        tables["alternatives_advice"] = _advice_table(assessment)
    titles = {row: record.alternatives.words(result, row) for row in words.main_rows(_PANELS)}
    titles_with_units = {row: name + (f" ({unit.strip()})" if unit else "") for row, (name, unit) in titles.items()}
    figures = {"alternatives": forest_plot(assessment, titles_with_units, bool(result.draws))} if titles else {}
    top = Top(
        opening=words.opening(),
        figure="alternatives",
        ranked_checks=words.ranked_checks(),
        is_settled=all(assessment.rank_of(check) == "does not matter" for check in assessment.failures),
    )
    title = "Does the answer hold?"
    return Findings(title, words.tally(), tables, figures, words.warnings(), top=top, methods=words.methods())


def _alternatives(question: Question) -> Findings:
    result = question.result
    if (record := models._RECORDS.get(result.model)) is None:
        raise InputError(
            "A fit of your own model does not keep its function, so it cannot be fitted again here. Fit each version "
            "with pop.fit, and rank them with pop.compare."
        )
    return findings_of(record, result, assess(record, result, question.journal, current(), cores()))


ALTERNATIVES = AnalysisType(
    "alternatives",
    "refit under other assumptions, and say whether the answer holds",
    _alternatives,
    joins_report=True,
    has_own_page=False,
)
