"""What each command does. Each returns whether all converged, and the lines to print."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import models
from .._analysis import Analysis
from .._api import comparisons, ensembles, fits, indicators, series, studies
from .._api.formulas import compare_formulas
from .._console import shell_command
from .._errors import InputError, quoted, warn
from .._fit import FIT_FILES, Fit, refuse_folder_of_series, summary_options
from ..alternatives.findings import ALTERNATIVES
from ..counts.analyses.trend import TREND
from ..engine.record import Model
from ..engine.results.journal import Journal
from ..engine.results.wording import failure_lines
from ..engine.spec.data import Data
from ..engine.spec.options import as_flags
from ..engine.spec.parameters import Axis, row_names
from ..engine.spec.settings import SAMPLING, Settings
from ..examples import EXAMPLES, PATTERNS, locate_pattern
from ..report.pages import cell
from ..report.series_page import headline_table
from ..series.runner import read_series
from ..series.stores import MANIFEST, Folder, InMemory
from ..tables.staging import Output, check_writable, staged
from ..tables.writing import write_csv

Outcome = tuple[bool, list[str]]

_MOST_ROWS = 40
_FIRST_ROWS = 10


def fit(arguments: Namespace) -> Outcome:
    """Fit a model, and save it if asked."""
    wanted = summary_options(
        arguments.level,
        arguments.interval,
        arguments.extended,
        arguments.method in (None, "nuts", "conjugate"),
        arguments.labels,
    )
    if arguments.by is not None:
        return _fit_each(arguments, wanted)
    if arguments.prior_table:
        raise InputError("--prior-table has a row for each series. Give --by, or give the priors with --prior.")
    if arguments.scheduler:
        raise InputError("--scheduler shares out many series, and one fit has no use for it. Drop it, or give --by.")
    if arguments.out:
        refuse_folder_of_series(arguments.out)
    fitted = fits.fit(arguments.model, arguments.file, method=arguments.method, **_fit_options(arguments, FIT_FILES))
    fitted._record_command(arguments.typed)
    summary = fitted.summary(**wanted)
    if arguments.out:  # before any alternatives, so that the fit is kept if they are interrupted
        remakes = ALTERNATIVES.name if arguments.alternatives else None
        fitted._save(arguments.out, not arguments.no_report, summary, _inputs(arguments), remakes)
    if arguments.alternatives:
        words = _with_alternatives(fitted, arguments)
    else:
        words = [*fitted._answer(), *failure_lines(fitted._checked, arguments.out or "DIR")]
    return fitted.converged, ["", _text(summary), "", *words, _saved(arguments.out)]


def _with_alternatives(fitted: Fit, arguments: Namespace) -> list[str]:
    """Try the alternatives of a fit that has just been made, save them beside it, and return the words for both."""
    fitted._journal = Journal(Path(arguments.out) if arguments.out else None)
    analysis = fitted.analyse(ALTERNATIVES.name, quiet=arguments.quiet)
    if arguments.out:
        analysis._save(arguments.out, not arguments.no_report, _inputs(arguments))
    return [_text(analysis._lead), "", *fitted._answer(analysis._findings.top), repr(analysis)]


def _fit_each(arguments: Namespace, summary: dict[str, Any]) -> Outcome:
    options = _fit_options(arguments, ())
    priors, quiet = options.pop("priors"), options.pop("quiet")
    settings = Settings.checked(**{each.name: options.pop(each.name) for each in SAMPLING if each.name in options})
    store = (
        Folder(Path(arguments.out), [*_inputs(arguments), arguments.prior_table])
        if arguments.out
        else InMemory(draws=arguments.alternatives)
    )
    record = models._RECORDS[arguments.model]
    request, split = series.prepare(
        record, arguments.file, arguments.by, options, priors, settings, arguments.method, arguments.alternatives
    )
    fitted = series.fit_split(
        series.with_prior_table(replace(request, summary=summary), split, arguments.prior_table),
        split,
        store,
        scheduler=arguments.scheduler,
        report=not arguments.no_report,
        quiet=quiet,
        command=arguments.typed,
    )
    table = headline_table(fitted._comparison.thumbnails)
    return fitted.converged, ["", _text(table), "", repr(fitted), _saved(arguments.out)]


def _saved(folder: str | None) -> str:
    return f"Saved to {folder}." if folder else "Nothing was saved; give --out DIR for the files and the report."


def read(arguments: Namespace) -> Outcome:
    """Show what would be fitted."""
    record, options = models._RECORDS[arguments.model], _given(arguments) | _choices_of_cells(arguments)
    if arguments.by is None:
        return True, _reading(record, arguments.file, options)
    request, split = series.prepare(record, arguments.file, arguments.by, options)
    first, found, refused = list[str](), list[str](), 0
    for part in split:
        try:
            data = read_series(request, split, part)
            record.binding(data, request.options, None, padded=False)
            found.append(f"  {', '.join(part.labels)}: {data._outline()}")
            first = first or _reading(record, data, {})
        except InputError as error:
            found.append(f"  {', '.join(part.labels)}: refused. {error}")
            refused += 1
    return not refused, [*first, "", f"{len(split):,} series, of which {refused:,} would be refused:", *found]


def _reading(record: Model, source: object, options: dict[str, Any]) -> list[str]:
    data, settled = record.settle(source, options)
    try:
        doubts = record.binding(data, settled, None, padded=False).warnings
    except InputError as error:
        doubts = [f"With these options, {record.name} would refuse these data. {error}"]
    warn([*data.warnings, *doubts])
    width, frame = max(len(column) for column, _ in data.roles), data.to_frame()
    roles = [f"  {column:<{width}}  {role}" for column, role in data.roles]
    rows = frame.head(_FIRST_ROWS).to_string(index=False, na_rep="NA", float_format=lambda value: f"{value:.10g}")
    return ["Columns:", *roles, "", *data.notices, "", f"The first of {len(frame):,} rows, as understood:", rows]


def simulate(arguments: Namespace) -> Outcome:
    """Write simulated data, any tables that go with it, and the truth."""
    path, settings = Path(arguments.out), _pairs(arguments.set, "--set")
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        raise InputError(f"Cannot write simulated data as {quoted(path.name)}. Give a file ending in .csv or .tsv.")
    check_writable(path.parent)
    if "model" in settings:
        raise InputError("--set cannot choose the model. Name it before the options.")
    seeded: dict[str, Any] = {"seed": arguments.seed} | settings
    data, truth = fits.simulate(arguments.model, **seeded)
    tables, options = data._companions()
    beside = {name: path.with_stem(f"{path.stem}_{name}") for name in (*tables, "truth")}
    with staged(path.parent) as scratch:
        write_csv(data.to_frame(), scratch / path.name)
        for name, table in (tables | {"truth": _truth_table(data, truth)}).items():
            write_csv(table, scratch / beside[name].name)
    simulator = models._RECORDS[arguments.model].simulator
    own = {name: value for name, value in simulator.settle(settings).items() if name in simulator.carried}
    options |= {name: str(beside[name]) for name in tables} | {name: own[name] for name in own if name in settings}
    command = shell_command(["popmodels", "fit", arguments.model, str(path), *as_flags(options)])
    return True, [
        f"Wrote {path} ({data._outline()}), and the true values to {beside['truth']}. To fit it:",
        f"  {command}",
    ]


def compare(arguments: Namespace) -> Outcome:
    """Rank saved fits."""
    loaded = [fits.load(folder) for folder in arguments.folders]
    table = comparisons.compare(
        dict(zip(comparisons.fit_names(arguments.folders, loaded), loaded)), c_hat=arguments.c_hat
    )
    return _ranking(table, arguments.out, loaded)


def ensemble(arguments: Namespace) -> Outcome:
    """Pool saved assessments."""
    if arguments.out:
        check_writable(arguments.out)
    analysis = ensembles.ensemble(*arguments.folders, **_given(arguments))
    if arguments.out:
        analysis._save(arguments.out, not arguments.no_report)
    return analysis.converged, [_text(analysis._lead), "", repr(analysis), _saved(arguments.out)]


def sharing(arguments: Namespace) -> Outcome:
    """Fit and rank every sharing combination."""
    options = _fit_options(arguments, ["comparison.csv"])
    return _ranking(comparisons.compare_sharing(arguments.model, arguments.file, **options), arguments.out, [])


def formulas(arguments: Namespace) -> Outcome:
    """Fit, rank and average every pairing of formulas."""
    options = _fit_options(arguments, ["comparison.csv", "averaged.csv"])
    analysis = compare_formulas(arguments.model, arguments.file, **options)
    analysis._record_command(arguments.typed)
    if arguments.out:
        analysis._save(arguments.out, not arguments.no_report, _inputs(arguments))
    ranking, averages = analysis.tables.values()
    shown = ranking.drop(columns="folder").round(3).to_string()
    lines = ["", shown, "", "Averaged over the models:", _text(averages), "", repr(analysis)]
    lines += [f"The best fit is in {Path(arguments.out, ranking['folder'].iloc[0])}."] if arguments.out else []
    return analysis.converged, [*lines, _saved(arguments.out)]


def indicator(arguments: Namespace) -> Outcome:
    """Join saved fits of many series."""
    check_writable(folder := arguments.out or arguments.folder)
    return _saved_analysis(indicators.indicator(arguments.folder, **_given(arguments)), folder, arguments)


def analyse(arguments: Namespace) -> Outcome:
    """Run an analysis of a saved fit, and save it. A folder of many series has the trend of each."""
    source = Path(arguments.folder)
    folder = arguments.out or (source if source.is_dir() else source.parent)
    if arguments.subcommand == TREND.name and (source / MANIFEST).is_file():
        check_writable(folder)
        return _saved_analysis(indicators.trends(source, **_given(arguments)), folder, arguments)
    fitted = fits.load(arguments.folder)
    check_writable(folder)
    fitted._journal = Journal(Path(folder))
    analysis = fitted.analyse(arguments.subcommand, quiet=arguments.quiet, **_given(arguments))
    return _saved_analysis(analysis, folder, arguments)


def _saved_analysis(analysis: Analysis, folder: str | Path, arguments: Namespace) -> Outcome:
    analysis._save(folder, not arguments.no_report, [Path(arguments.folder), *_option_files(arguments)])
    names = ", ".join(f"{name}.csv" for name in analysis.tables)
    return analysis.converged, [
        _text(analysis._lead),
        "",
        repr(analysis),
        f"Saved {names} to {folder}.",
    ]


def study(arguments: Namespace) -> Outcome:
    """Run or resume a study."""
    names = ("out", "scenario", "shard", "scheduler", "quiet", "replicates", "seed", "checks")
    given = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    return _performance(studies.study(arguments.design, report=not arguments.no_report, **given), arguments.out)


def merge(arguments: Namespace) -> Outcome:
    """Gather a study's shards."""
    return _performance(
        studies.merge(*arguments.folders, out=arguments.out, report=not arguments.no_report), arguments.out
    )


def _performance(analysis: Analysis, folder: str) -> Outcome:
    table = analysis.tables["performance"].iloc[:, :8]
    table.index = [f"{scenario} {parameter}" for scenario, parameter in table.index]
    return analysis.converged, [_text(table), "", repr(analysis), f"Saved to {folder}."]


def list_models(_: Namespace) -> Outcome:
    """List the models."""
    return True, [f"{record.name:<22}{record.about}" for record in models._RECORDS.values()]


def list_examples(_: Namespace) -> Outcome:
    """List the bundled data and patterns."""
    data = [f"example:{name} ({example.model})\n    {example.credit}" for name, example in EXAMPLES.items()]
    patterns = [
        f"--pattern example:{name}\n    {about}\n    To copy: {locate_pattern(name)}"
        for name, about in PATTERNS.items()
    ]
    return True, [*data, "", "Patterns for multi-event:", *patterns]


def _given(arguments: Namespace) -> dict[str, Any]:
    values = {option.name: getattr(arguments, option.name) for option in arguments.options}
    return {name: value for name, value in values.items() if value is not None}


def _inputs(arguments: Namespace) -> list[object]:
    """The files that a command reads."""
    return [arguments.file, *_option_files(arguments)]


def _option_files(arguments: Namespace) -> list[object]:
    return [getattr(arguments, each.name) for each in arguments.options if each.metavar == "FILE"]


def _fit_options(arguments: Namespace, outputs: Sequence[str]) -> dict[str, Any]:
    if arguments.out is not None:
        check_writable(arguments.out, outputs, _inputs(arguments))
    named = {"priors": _pairs(arguments.prior, "--prior"), "quiet": arguments.quiet}
    return _given(arguments) | _choices_of_cells(arguments) | named


def _choices_of_cells(arguments: Namespace) -> dict[str, Any]:
    return {
        "columns": _pairs(arguments.column, "--column") or None,
        "where": _pairs(arguments.where, "--where") or None,
    }


def _pairs(words: list[str], flag: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        # A label in brackets may itself hold an equals sign.
        cut = word.find("=", word.find("]") if "[" in word.partition("=")[0] else 0)
        name, value = word[: max(cut, 0)].strip(), word[cut + 1 :].strip()
        if not name or not value:
            raise InputError(f"{flag} {quoted(word)} is not a name and a value. Write {flag} NAME=VALUE.")
        if name in pairs:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        pairs[name] = value
    return pairs


def _truth_table(data: Data, truth: dict[str, np.ndarray]) -> pd.DataFrame:
    """The true values, named as the rows of a fit's summary."""
    rows: list[tuple[str, Any]] = []
    for name, values in truth.items():
        labels = data._labels(name, np.shape(values))
        rows += zip(row_names(name, tuple(Axis.of("", each) for each in labels)), np.ravel(values))
    return pd.DataFrame(rows, columns=["parameter", "value"])


def _ranking(table: pd.DataFrame, folder: str | None, ranked: list[Fit]) -> Outcome:
    if folder:
        with staged(folder, Output(fits=[each._identity for each in ranked])) as scratch:
            write_csv(table.reset_index(), scratch / "comparison.csv")
    shown = table.drop(columns=["loo_se", "p_waic", "high_pareto_k"], errors="ignore").round(2).to_string()
    return bool(table["converged"].all()), [shown, f"Lower is better. The likelihood is of {table.attrs['unit']}."]


def _text(table: pd.DataFrame) -> str:
    shown = table.dropna(axis=1, how="all").head(_MOST_ROWS)
    cells = pd.DataFrame(
        {column: [cell(value, column) for value in shown[column]] for column in shown}, list(shown.index)
    )
    return cells.to_string() + (f"\n... and {len(table) - _MOST_ROWS:,} more rows" if len(table) > _MOST_ROWS else "")
