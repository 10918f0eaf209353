"""The public function that fits each series of a table, and what it returns."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from .. import models
from .._console import say
from .._errors import InputError, quoted, warn
from .._fit import Fit
from ..alternatives.findings import COLUMNS as ALTERNATIVES_COLUMNS
from ..engine.record import LAYOUT, Model
from ..engine.results.summary import COLUMNS
from ..engine.runtime.devices import asking_for
from ..engine.runtime.progress import showing
from ..engine.spec.choices import Priors, read_choices
from ..engine.spec.data import Data
from ..engine.spec.options import Option, several
from ..engine.spec.settings import DEVICE, Settings
from ..report import pages, series_page
from ..series.comparison import SERIES_COLUMNS, Comparison
from ..series.prior_table import read_prior_table
from ..series.runner import OK, REFUSED, Request, Run, read_series
from ..series.stores import Folder, InMemory, Listed, Store
from ..tables.files import Source
from ..tables.selection import Split
from ..tables.table import FileLayout
from .fits import ModelLike

Label = str | tuple[str, ...]


class Fits(Mapping[Label, Fit]):
    """The fits of many series, from `pop.fit_each`, by label: `fits["North"]`, or `fits["North", "2001"]`."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._outcomes = {outcome.labels: outcome for outcome in comparison.outcomes}

    @property
    def series(self) -> pd.DataFrame:
        """A row for each series: the by-columns, `status`, `failed_checks`, `message`, and any `holds`."""
        return self._comparison.series()

    @property
    def converged(self) -> bool:
        """Whether every series was fitted, and converged."""
        return all(outcome.status == OK for outcome in self._comparison.outcomes)

    def summary(self) -> pd.DataFrame:
        """Every fit's summary in one table, after the by-columns."""
        return pd.concat(self._comparison.summaries(), ignore_index=True)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write `summary.csv`, `series.csv`, `series.json` and `report.html`, and each fit under `fits/`."""
        target, store = Folder(Path(folder)), self._comparison.store
        with target.claimed():
            for outcome in self._comparison.fitted:
                fit = store.fit(outcome.name)
                if not target.finished(outcome.name, fit.run["request"]):
                    target.put(outcome.name, fit, store.summary(outcome.name))
            self._comparison.write(target, report)

    def _listed(self) -> tuple[tuple[str, ...], list[Listed]]:
        store = self._comparison.store
        return self._comparison.by, [
            Listed(each.labels, None, each.messages[0])
            if each.status == REFUSED
            else Listed(each.labels, partial(store.fit, each.name))
            for each in self._comparison.outcomes
        ]

    def __getitem__(self, label: object) -> Fit:
        outcome = self._outcomes.get(tuple(map(str, label if isinstance(label, tuple) else [label])))
        if outcome is None or outcome.status == REFUSED:
            raise KeyError(f"{label!r} has no fit. {outcome.messages[0] if outcome else 'There is no such series.'}")
        return self._comparison.store.fit(outcome.name)

    def __iter__(self) -> Iterator[Label]:
        return (each.labels if len(each.labels) > 1 else each.labels[0] for each in self._comparison.fitted)

    def __len__(self) -> int:
        return len(self._comparison.fitted)

    def __repr__(self) -> str:
        return f"Fits of {self._comparison.request.model}. {self._comparison.sentences()}"

    def _repr_html_(self) -> str:
        comparison = self._comparison
        table = series_page.headline_table(comparison.thumbnails)
        return pages.card(comparison.request.model, [comparison.sentences()], "", comparison.warnings(), table)


def fit_each(
    model: ModelLike,
    data: object,
    *,
    by: str | Sequence[str],
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    report: bool = True,
    priors: Priors | None = None,
    prior_table: "Source | None" = None,
    alternatives: bool = False,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 1000,
    min_ess: float = 400,
    sampler: str = "popmodels",
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    device: Literal["cpu", "gpu"] | None = None,
    quiet: bool = False,
    **options: object,
) -> Fits:
    """Fit one of the package's models to each series of a table. One bad series stops no other.

    Args:
        data: A path or a DataFrame.
        by: The columns that name the series; or "row" or "column", for a table with a series in each.
        out: A folder in which each fit is saved as it finishes, and from which a second call resumes. Without it the
            fits are kept in memory.
        scheduler: The address of a Dask scheduler to run on.
        report: Whether to write `report.html` in `out`.
        prior_table: A row for each series, under the same by-columns. A prior is a column of distributions, or the
            columns `NAME.low` and `NAME.high`, which are the central 95% of a lognormal.
        alternatives: Refit each series under its alternatives, and say in the column `holds` whether its answer does.

    The other arguments are those of `fit`. A series gets the draws that `fit` gives it with `where`.
    """
    nuts = {"sampler": sampler, "target_accept": target_accept, "max_tree_depth": max_tree_depth}
    settings = Settings.checked(seed=seed, chains=chains, warmup=warmup, draws=draws, min_ess=min_ess, **nuts)
    record = models._built_in(model, "fitted by series; loop over the groups of your table with pop.fit")
    request, split = prepare(record, data, by, options, priors, settings, method, alternatives)
    store = InMemory(draws=True) if out is None else Folder(Path(out), [data, prior_table, *options.values()])
    request = with_prior_table(request, split, prior_table)
    with asking_for(DEVICE.check(device)):
        return fit_split(request, split, store, scheduler=scheduler, report=report, quiet=quiet)


def prepare(
    record: Model,
    data: Any,
    by: str | Sequence[str],
    options: Mapping[str, Any],
    priors: Priors | None = None,
    settings: Settings | None = None,
    method: str | None = None,
    alternatives: bool = False,
) -> tuple[Request, Split]:
    """Check what all the series share, and split the table."""
    names = Option("by", "", several()).check(by)
    if not names:
        raise InputError("by names no column. Give the columns that name the series, or row, or column.")
    if isinstance(data, Data):
        tables, known = data._companions()
        data, options = data.to_frame(), {**{k: v for k, v in known.items() if k != "group"}, **tables, **options}
    own, reading = record.settle_options(options)
    read_choices(priors)
    layout = FileLayout(**{name: reading.pop(name) for name in LAYOUT if name in reading})
    for option in record.kind.options:
        option.check(reading.get(option.name))
    table = record.kind.table(data, layout, reading)
    split = Split(table, [by] if isinstance(by, str) and by in table.cells else names, record.kind.column_role)
    of_alternatives = ("holds", "alternative", *ALTERNATIVES_COLUMNS) if alternatives else ()
    for column in set(split.by) & {*SERIES_COLUMNS, "parameter", *COLUMNS, "mode", "q25", "q75", *of_alternatives}:
        raise InputError(f"The results have a column {quoted(column)} of their own. Rename that of {table.name}.")
    checked = record.check_method(method, own)
    settings = settings or Settings.checked()
    return Request(record.name, checked, own, reading, priors, settings, {}, alternatives=alternatives), split


def with_prior_table(request: Request, split: Split, table: "Source | None") -> Request:
    """Give each series its own priors, if there is a table of them."""
    if table is None:
        return request
    priors, notice, warnings = read_prior_table(table, request.record, split.by, _parameters(request, split))
    return replace(request, own_priors=priors, notices=(notice,), warnings=warnings)


def _parameters(request: Request, split: Split) -> set[str]:
    """The model's parameters, as the first series that it can fit has them."""
    for part in split:
        with suppress(InputError):
            return request.record.parameter_names(read_series(request, split, part), request.options, None, "nuts")
    return set()


def fit_split(
    request: Request, split: Split, store: Store, *, scheduler: str | None, report: bool, quiet: bool, command: str = ""
) -> Fits:
    """Fit every series, and if the store is a folder write the files that compare them."""
    with store.claimed(), showing("reading the series", quiet) as progress:
        run = Run(request, split, store)
        run.run(scheduler)
        comparison = Comparison(
            request, split.source, split.by, run.outcomes, store, run.notices, command, request.warnings
        )
        causes = {outcome.messages[0].replace(outcome.source, "") for outcome in run.outcomes if outcome.messages}
        if not comparison.fitted and len(causes) == 1:  # the fault is the file's or an option's, not a series'
            raise InputError(run.outcomes[0].messages[0])
        if not quiet:
            say("\n".join(run.notices))
        if isinstance(store, Folder):
            progress.stage("saving")
            comparison.write(store, report)
    warn(comparison.warnings())
    return Fits(comparison)
