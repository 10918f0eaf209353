"""An analysis of a finished fit: what it is given, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from ..spec.data import Data
from ..spec.options import Option
from ..spec.priors import Prior
from .charts import Chart
from .journal import Journal
from .result import Result

# Fits the same model again, with the same sampler settings, to each (data, options, priors).
Refit = Callable[[Sequence[tuple[Data, dict[str, Any], Mapping[str, Prior]]]], list[Result]]


class Question(NamedTuple):
    """What an analysis is given: the fit, the analysis's own options, and a way to fit again.

    Attributes:
        journal: Where to keep the outcomes of refits, so that the analysis can resume.
    """

    result: Result
    options: dict[str, Any]
    refit: Refit
    journal: Journal


@dataclass(frozen=True)
class Top:
    """What an analysis adds to the top of its fit's report.

    Attributes:
        opening: A sentence to stand before the answer, and `figure` the name of a chart to follow the answer.
        answer: Sentences that end the answer, in place of any of the fit's own that are `superseded`.
        failures: Lines for the box of warnings, and `fails` what they come to, as words to follow "it fails".
        ranked_checks: The fit's failed checks in a new order and new words, if they are to be replaced.
        is_settled: Whether those checks were all found not to matter.
    """

    opening: str = ""
    figure: str = ""
    answer: Sequence[str] = ()
    failures: Sequence[str] = ()
    fails: str = ""
    ranked_checks: Sequence[str] | None = None
    is_settled: bool = False
    superseded: Sequence[str] = ()

    def __or__(self, other: "Top") -> "Top":
        """What two analyses add together."""
        ranking = self if other.ranked_checks is None else other
        return Top(
            self.opening or other.opening,
            self.figure or other.figure,
            (*self.answer, *other.answer),
            (*self.failures, *other.failures),
            " and ".join(filter(None, (self.fails, other.fails))),
            ranking.ranked_checks,
            ranking.is_settled,
            (*self.superseded, *other.superseded),
        )


NO_TOP = Top()


@dataclass(eq=False)
class Findings:
    """What an analysis of a fit gives: its answer in words, its tables and its figures, each by name.

    Attributes:
        lead: The name of the table to print, if that is not the first.
        methods: Sentences for the methods paragraph, if the analysis has more to say than its command.
    """

    title: str
    sentences: list[str]
    tables: dict[str, pd.DataFrame]
    charts: dict[str, Chart]
    warnings: list[str] = field(default_factory=list)
    converged: bool = True
    lead: str = ""
    top: Top = NO_TOP
    methods: str = ""


def with_headings(table: pd.DataFrame, headings: Mapping[str, str]) -> pd.DataFrame:
    """Give some columns of a table the headings that a page shows for them. Its file keeps their names."""
    table.attrs["headings"] = dict(headings)
    return table


@dataclass(frozen=True)
class AnalysisType:
    """An analysis, as the command and `Fit.analyse` offer it.

    If it `joins_report`, it becomes a section of the fit's report when it is saved beside the fit. If it also has no
    page of its own, then the page that it writes anywhere else is that whole report.
    """

    name: str
    about: str
    run: Callable[[Question], Findings]
    options: tuple[Option, ...] = ()
    joins_report: bool = False
    has_own_page: bool = True
