"""What a user holds of a finished fit."""

import functools
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from . import models
from ._analysis import Analysis, InReport, identity_of, saved_identity
from ._errors import InputError, listing, unknown, warn
from .alternatives.findings import ALTERNATIVES
from .engine.diagnostics.analyses import DIAGNOSE, PRIORS
from .engine.diagnostics.check_charts import check_charts
from .engine.diagnostics.checks import OF_OWN_MODELS, checked
from .engine.diagnostics.criteria import rank, score
from .engine.inference.fitting import refit
from .engine.results import storage
from .engine.results.analysis import NO_TOP, AnalysisType, Findings, Question, Top
from .engine.results.arviz_bridge import container
from .engine.results.charts import Chart
from .engine.results.derived import DERIVE, covariance
from .engine.results.formula_answers import covariate_charts, formula_words
from .engine.results.groups import Group, arviz_groups
from .engine.results.journal import Journal
from .engine.results.labels import spelt_out, with_labels
from .engine.results.pointwise import Pointwise, of_own_model
from .engine.results.prediction import predict
from .engine.results.result import Result
from .engine.results.summary import INTERVALS, posterior_table
from .engine.results.wording import (
    about_part,
    cautions,
    failed_checks,
    failure_lines,
    several_answers,
    verdict,
    with_level_once,
)
from .engine.runtime.progress import current, showing
from .engine.spec.choices import Priors
from .engine.spec.data import Data, Series
from .engine.spec.formulas.regression import Regression
from .engine.spec.options import Option, number, settle
from .report import drawing, pages
from .report.methods import Methods, Step, of_fit, with_steps
from .report.sections import Section, saved_sections
from .tables.files import Source
from .tables.locks import sole_writer
from .tables.ownership import is_ours
from .tables.reading import read_table
from .tables.staging import Output, staged
from .tables.table import FileLayout
from .tables.writing import write_csv

if TYPE_CHECKING:
    import matplotlib.figure

_Item = TypeVar("_Item")

_LEVEL = Option("level", "", number(0, 0.9999, above=True), 0.95)
_INTERVAL = Option("interval", "", default="hdi", choices=INTERVALS)
FIT_FILES = ("summary.csv", "posterior.nc", "run.json", "report.html")


def summary_options(
    level: object, interval: object, extended: bool, has_draws: bool, labels: bool = False
) -> dict[str, Any]:
    """Check what is asked of a summary; empty if it is the default."""
    wanted = {"level": _LEVEL.check(level), "interval": _INTERVAL.check(interval), "extended": bool(extended)}
    is_default = tuple(wanted.values()) == (0.95, "hdi", False)
    if not (is_default or has_draws):
        raise InputError("A classical method gives only its own 95% intervals. Fit by NUTS for others.")
    return ({} if is_default else wanted) | ({"labels": True} if labels else {})


def refuse_folder_of_series(folder: str | os.PathLike[str]) -> None:
    """Keep one fit from replacing the summary and the report of many."""
    if is_ours(Path(folder, "series.json"), {}):
        raise InputError(
            f"{folder} holds the fits of many series, whose summary this would replace. Choose another --out."
        )


class Fit:
    """A finished fit, from `pop.fit` or `pop.load`."""

    def __init__(self, result: Result) -> None:
        self._result, self._record = result, models._RECORDS.get(result.model)
        self._journal = Journal()

    @property
    def model(self) -> str:
        """The model's name."""
        return self._result.model.removeprefix("own:")

    @property
    def data(self) -> Any:
        """The data that were fitted."""
        return self._result.data

    @property
    def options(self) -> dict[str, Any]:
        """The model's options, defaults included."""
        return dict(self._result.options)

    @property
    def priors(self) -> dict[str, str]:
        """The priors and fixed values in force, written as `priors=` accepts them."""
        return {name: str(prior) for name, prior in self._result.priors.items()}

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the divergences all pass."""
        return bool(self._result.run["converged"])

    @property
    def warnings(self) -> list[str]:
        """Everything that bears on how far the fit can be trusted."""
        return list(self._checked.run["warnings"])

    @property
    def checks(self) -> list[dict[str, Any]]:
        """What the answer rests on: each check's `name` and `code`, whether it `passed`, a `message` and `remedies`.

        The names are "convergence", "fit", "prior", "plausibility" and "assumption", and one may occur more than once.
        The code says which test it is. Each remedy is a dictionary of keywords for `pop.fit`, to lay over this fit's.
        """
        return [dict(check) for check in self._checked.run["checks"]]

    @functools.cached_property
    def _checked(self) -> Result:
        """A fit that was stored without checks gets them now. Its own record is left as it was stored."""
        if "checks" in self._result.run:
            return self._result
        if self._record is None:
            return checked(self._result, OF_OWN_MODELS)
        return checked(self._result, self._record.checks, partial(self._record.can_follow, self._result))

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each quantity's posterior draws, (chain, draw, ...); none for a classical method.

        They include every sample site of the model, such as a latent path, so NumPyro's `Predictive` and
        `log_likelihood` take them as they are, with `batch_ndims=2`.
        """
        return self._result.draws | self._site_draws

    @functools.cached_property
    def _site_draws(self) -> dict[str, np.ndarray]:
        return self._record.site_draws(self._result) if self._record and self._result.stats else {}

    @property
    def run(self) -> dict[str, Any]:
        """What `run.json` holds: the verdict, timings, settings and versions."""
        result = self._result
        described = {"options": result.options if self._record else {}, "priors": self.priors}
        return _plain({"model": self.model, "method": result.method, **result.run, **described})

    def summary(
        self, *, level: float = 0.95, interval: str = "hdi", extended: bool = False, labels: bool = False
    ) -> pd.DataFrame:
        """A row for each quantity, indexed by name.

        Args:
            level: The probability between `lower` and `upper`.
            interval: "hdi" for highest density, or "equal-tailed".
            extended: Add the mode and the quartiles.
            labels: Add a column `label`, which spells out each row's indices, as in `sex=M, time=2014`.
        """
        result = self._result
        table = result.table.copy()
        if wanted := summary_options(level, interval, extended, bool(result.draws)):
            table = posterior_table(result.reported or result.draws, result.axes, *wanted.values())
        return with_labels(table, result) if labels else table

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the summary's rows: of their draws, or from the likelihood's curvature.

        A row without a standard error is NaN. Beyond 2,000 rows, the longest quantities are left out.
        """
        return covariance(self._result)

    def derive(self, *expressions: str, **named: str) -> pd.DataFrame:
        """New quantities from the summary's rows, as in `derive("life=-1/log(phi)")` or `derive(odds="p/(1-p)")`.

        They are worked out for each draw, or by the delta method. The text is parsed, and never run as code.
        """
        definitions = [*expressions, *(f"{name}={text}" for name, text in named.items())]
        return self.analyse(DERIVE.name, expressions=definitions).tables["derived"]

    def tables(self) -> dict[str, pd.DataFrame]:
        """The model's or the method's further tables, such as the m-array or a profile likelihood."""
        own = self._record.tables(self._result) if self._record else self._of_each_part(Fit.tables)
        return {name: table.copy() for name, table in (self._result.tables | own).items()}

    def plot(
        self, name: str | None = None, *, parameters: str | Sequence[str] | None = None
    ) -> "matplotlib.figure.Figure":
        """Return a Matplotlib figure: the model's own panels, or the one named.

        "data" shows the data as they were read.
        The checks "priors", "trace", "autocorrelation" and "geweke" show `parameters`, or a few of those sampled.
        """
        for wanted in [parameters] if isinstance(parameters, str) else parameters or ():
            if not self._result.columns(wanted):
                raise unknown("parameter", wanted, self._result.draws)
        own, checks = self._charts(), check_charts(self._result, parameters)
        every = pages.data_chart(self._result, self._record) | own | checks
        return drawing.show(every, name or (None if own and not parameters else "priors"), own)

    def predict(self, covariates: "Source | Mapping[str, Any] | None" = None) -> pd.DataFrame:
        """Each rate that has a formula, at new values of its variables, in the form of the summary.

        Args:
            covariates: A DataFrame, a file, or a dictionary of lists, with a column for any of the formulas' variables.
                A factor that is left out is taken at each level, and a number at its mean.
        """
        if isinstance(covariates, Mapping):
            try:
                covariates = pd.DataFrame(
                    dict(zip(covariates, np.broadcast_arrays(*map(np.atleast_1d, covariates.values()))))
                )
            except ValueError:
                raise InputError(
                    "The covariates differ in length. Give each one value, or as many as the rest."
                ) from None
        table = None if covariates is None else read_table(covariates, FileLayout())
        predictions, messages = predict(self._result, self._regressions, table)
        warn(messages)
        return predictions

    @functools.cached_property
    def _regressions(self) -> dict[str, Regression]:
        return self._record.regressions(self._result) if self._record else {}

    def diagnostics(self, parameters: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The diagnostics of R's coda, for the named quantities or for those sampled."""
        names = [parameters] if isinstance(parameters, str) else parameters
        return self.analyse("diagnose", parameters=names).tables["diagnostics"]

    def analyse(self, name: str, *, quiet: bool = False, **options: object) -> Analysis:
        """Run an analysis of this fit. Each is also a command, and `popmodels NAME --help` lists its options.

        Any fit has "tables" and "derive", and one of a built-in model "alternatives", which says whether its answer
        holds. One by NUTS has "diagnose" and "priors", and one with a formula "predict". Counts models have "trend",
        "viability" and "red-list". Surplus production has "status", "project", "review", "residuals", "retrospective",
        "hindcast", "curves" and "learning". With `quiet`, no progress is shown.
        """
        chosen = self._analysis_type(name)
        settled = settle(chosen.options, options)
        with showing(f"running the analysis {name}", quiet):
            findings = chosen.run(Question(self._result, dict(settled), self._refit, self._journal))
        findings.sentences = list(map(with_level_once, findings.sentences))
        if not self.converged:
            findings.converged = False
            findings.warnings.insert(0, "The fit behind this analysis has not converged; do not use its estimates.")
        if chosen not in GENERAL and isinstance(self.data, Series) and self.data.step != "year":
            findings.warnings.append(f"Wherever this analysis says years, it means {self.data._axis_title}.")
        own = replace(findings, warnings=list(findings.warnings))  # for the fit's report, which has the fit's warnings
        if chosen not in GENERAL or chosen is DERIVE:
            findings.warnings += [f"Of the fit behind this analysis: {message}" for message in self.warnings]
        elif chosen is PRIORS:
            findings.warnings += [
                each["message"] for each in failed_checks(self._checked.run) if each["name"] == "prior"
            ]
        warn(findings.warnings)
        given = {key: value for key, value in settled.items() if key in options}
        values = [value for each in chosen.options if each.is_positional for value in given.pop(each.name)]
        step = Step.of(name, chosen.about, given, findings.methods, values)
        in_report = InReport(partial(pages.section_of, own, step), self._page, chosen.has_own_page)
        methods = with_steps(self._methods, [step])
        return Analysis(name, findings, methods, [self._identity], in_report if chosen.joins_report else None)

    def _analysis_type(self, name: str) -> AnalysisType:
        analyses = {each.name: each for each in (*GENERAL, *(self._record.analyses if self._record else ()))}
        if name in analyses:
            return analyses[name]
        suited = [record.name for record in models._RECORDS.values() if name in [v.name for v in record.analyses]]
        if not suited:
            raise unknown("analysis", name, analyses)
        raise InputError(f"{name} does not apply to a fit of {self.model}. It needs one of: {listing(suited)}.")

    @property
    def _methods(self) -> Methods:
        return of_fit(self._checked, self._record)

    def _record_command(self, command: str) -> None:
        """Have the report show the command that was typed, in place of one worked out from the options."""
        self._result.run |= {"command": command, "typed": True}

    def _page(self, sections: Mapping[str, Section]) -> str:
        parts = self._sentences(), self._charts(), self.tables()
        return pages.fit_page(
            self._checked, self._record, *parts, self._methods, [sections[name] for name in sorted(sections)]
        )

    def criteria(self) -> pd.Series:
        """DIC, WAIC and PSIS-LOO on the deviance scale. The series is named for the unit that they score."""
        scored = score(self._result, self._pointwise())
        warn(rank({"this fit": scored})[1])
        return pd.Series(scored.criteria, name=scored.unit)

    def to_arviz(self) -> Any:
        """The draws, the data, replicates of them and their log-likelihoods, for ArviZ.

        That is an `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x. A warning names any group left out.
        """
        if not self._result.draws:
            raise InputError(f"A fit by --method {self._result.method} has no draws. Fit by NUTS.")
        groups, messages = self._groups(for_file=False)
        warn(messages)
        return container(groups)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write `summary.csv`, `posterior.nc`, `run.json` and `report.html`: all of them, or none.

        An earlier fit in the folder is replaced, with its analyses. Any other file in the way is kept as a backup.
        """
        self._save(folder, report, self._result.table)

    def __repr__(self) -> str:
        return "\n".join([*self._answer(), *failure_lines(self._checked)])

    def _answer(self, top: Top = NO_TOP) -> list[str]:
        return [f"Fit of {self.model}. {verdict(self._checked, top)}", *self._sentences()]

    def _repr_html_(self) -> str:
        return pages.card(
            self.model, self._sentences(), verdict(self._checked), cautions(self._checked), self._result.table
        )

    @staticmethod
    def _types() -> dict[str, type]:
        return {record.kind.type.__name__: record.kind.type for record in models._RECORDS.values()}

    def _save(
        self,
        folder: str | os.PathLike[str],
        report: bool,
        summary: pd.DataFrame,
        inputs: Sequence[object] = (),
        remakes: str | None = None,
    ) -> None:
        current().stage("saving")
        groups, messages = self._groups(for_file=True)
        with sole_writer(folder):
            refuse_folder_of_series(folder)
            earlier = saved_identity(Path(folder))
            outdated = None if earlier == self._identity else earlier
            output = Output(replaces=FIT_FILES, outdates=outdated, inputs=inputs, remakes=remakes)
            with staged(folder, output) as scratch:
                write_csv(summary.reset_index(), scratch / "summary.csv")
                dropped = storage.write(self._result, groups, self._types(), scratch / "posterior.nc")
                (scratch / "run.json").write_text(json.dumps(self.run, indent=2) + "\n")
                if report:
                    sections = saved_sections(Path(folder), self._identity)
                    (scratch / "report.html").write_text(self._page(sections), encoding="utf-8")
        if dropped:
            messages.append(
                f"The draws were saved, but not these objects among the data or priors: {listing(set(dropped))}."
            )
        warn(messages)

    @property
    def _identity(self) -> str:
        return identity_of(self.run)

    def _sentences(self) -> list[str]:
        result = self._checked
        lines = [about_part(prefix, line) for prefix, part in self._parts.items() for line in part._own_sentences()]
        return [*several_answers(result.run), *self._own_sentences(), *lines]

    def _own_sentences(self) -> list[str]:
        result = self._checked
        if self._record is None:
            return []
        lines = [*self._record.sentences(result), *formula_words(result, self._regressions, self._record.meanings)]
        return [with_level_once(spelt_out(line, result)) for line in lines]

    @functools.cached_property
    def _parts(self) -> dict[str, "Fit"]:
        """The fit of each built-in model that a user's own model calls, by the prefix of its names."""
        return {prefix: Fit(result) for prefix, result in self._result.of_parts.items()}

    def _of_each_part(self, get: Callable[["Fit"], Mapping[str, _Item]]) -> dict[str, _Item]:
        """The parts' tables or figures, under names that a file can have."""
        parts = self._parts.items()
        return {(prefix + name).replace("/", "_"): item for prefix, part in parts for name, item in get(part).items()}

    def _charts(self) -> dict[str, Chart]:
        if self._record is None:
            return self._of_each_part(Fit._charts)
        own = list(self._record.figures(self._result).items())
        return dict([*own[:1], *covariate_charts(self._result, self._regressions).items(), *own[1:]])

    def _pointwise(self) -> Pointwise:
        if not self._result.stats:
            raise InputError(f"A fit by --method {self._result.method} has no DIC or LOO. Fit by NUTS to compare.")
        if self._record is None:
            return of_own_model(self._result, self._scored())
        return self._record.likelihood_by_unit(self._result)

    def _refit(self, requests: Sequence[tuple[Data, dict[str, Any], Priors]]) -> list[Result]:
        assert self._record is not None  # only the package's own models have analyses that refit
        return refit(self._record, self._result, requests)

    def _groups(self, for_file: bool) -> tuple[dict[str, Group], list[str]]:
        return arviz_groups(self._result, self._scored(), for_file)

    def _scored(self) -> dict[str, Pointwise]:
        """The units of a built-in model, under the prefix "", or those of each part of a user's own."""
        found = {}
        for prefix, fit in ({"": self} if self._record else self._parts).items():
            # Not every fit has observations to score, and one that cannot be scored must still be saved.
            with suppress(InputError):
                found[prefix] = fit._pointwise()
        return found


def saved_fit(path: Path) -> Fit:
    """The fit in a folder, or in its `posterior.nc`."""
    return Fit(storage.read(path, Fit._types()))


def _further_tables(question: Question) -> Findings:
    if not (tables := Fit(question.result).tables()):
        raise InputError(
            f"This fit of {question.result.model} has no further tables. Its estimates are in summary.csv."
        )
    return Findings("Tables", [f"The fit's further tables are {listing(tables)}."], tables, {})


def _predictions(question: Question) -> Findings:
    fit = Fit(question.result)
    table = None if question.options["new"] is None else read_table(question.options["new"], FileLayout())
    predictions, messages = predict(question.result, fit._regressions, table)
    sentences = [f"There are {len(predictions):,} predictions of {listing(predictions.index.unique())}."]
    failures = [f"Of the fit behind these: {each['message']}" for each in failed_checks(fit._checked.run)]
    charts = covariate_charts(question.result, fit._regressions)
    return Findings("Predictions", sentences, {"predictions": predictions}, charts, messages + failures)


_NEW = Option("new", "a table with a column for any of the formulas' variables", metavar="FILE")
GENERAL = (
    ALTERNATIVES,
    DERIVE,
    DIAGNOSE,
    PRIORS,
    AnalysisType("predict", "work out the rates of a fit's formulas at new covariates", _predictions, (_NEW,)),
    AnalysisType("tables", "write the further tables of a fit as CSV", _further_tables),
)


def _plain(value: object) -> Any:
    """Reduce a value to what strict JSON holds."""
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
