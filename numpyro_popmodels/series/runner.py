"""Fit each series of a table: in threads, in batches on an accelerator, or on a Dask cluster."""

import hashlib
import itertools
import json
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .. import _source, models
from .._errors import InputError, quoted
from .._fit import Fit
from .._version import __version__
from ..alternatives.assessment import assess
from ..alternatives.findings import alternatives_table
from ..alternatives.words import Words
from ..engine.inference import fitting
from ..engine.record import Job, Model
from ..engine.results.encoding import Encoder
from ..engine.results.journal import Entries, Journal
from ..engine.results.result import Result
from ..engine.results.wording import failed_names
from ..engine.runtime import devices
from ..engine.runtime.progress import Progress, current
from ..engine.spec.choices import Priors, read_choices
from ..engine.spec.data import Data
from ..engine.spec.priors import CUSTOM
from ..engine.spec.settings import Settings
from ..studies.cluster import connected
from ..studies.pool import first_finished, in_turn
from ..tables.selection import Part, Split
from ..tables.totals import refuse_labelled_totals
from .stores import Store, folder_name

_Item = TypeVar("_Item")
_Found = TypeVar("_Found")

OK, NOT_CONVERGED, REFUSED = "ok", "not converged", "refused"
_ON_DEVICE = 32  # series that share one batch on an accelerator


@dataclass(frozen=True)
class Request:
    """What is asked of every series. `options` are the model's own, and `reading` those of its reader."""

    model: str
    method: str
    options: Mapping[str, Any]
    reading: Mapping[str, Any]
    priors: Priors | None
    settings: Settings
    summary: Mapping[str, Any]
    own_priors: Mapping[tuple[str, ...], Priors] | None = None  # by the series' labels
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    alternatives: bool = False  # whether to try each fit's

    def priors_of(self, labels: tuple[str, ...]) -> Priors | None:
        """A series' own priors, with those of all the series for any that it lacks."""
        if self.own_priors is None:
            return self.priors
        if labels not in self.own_priors:
            raise InputError(f"The table of priors has no row for {', '.join(labels)}. Add one; it may be blank.")
        return {**(self.priors or {}), **self.own_priors[labels]}

    @property
    def record(self) -> Model:
        """The model's record."""
        return models._RECORDS[self.model]

    def digest(self, data: Data, given: Priors | None) -> str:
        """Identify the fit of these data. A prior that is the user's own object cannot be told from another."""
        choices = read_choices(given)
        if any(choice.prior.family == CUSTOM for choice in choices):
            return uuid.uuid4().hex
        encoder, priors = Encoder(Fit._types()), {choice.key: choice.prior for choice in choices}
        parts = [self.model, self.method, self.options, priors, asdict(self.settings), self.summary, data]
        digest = hashlib.sha256(json.dumps([encoder.encode(parts), __version__, _source.digest()]).encode())
        for array in encoder.arrays:
            digest.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()


@dataclass
class Outcome:
    """What became of one series.

    Attributes:
        name: The name of the series' folder.
        source: How messages name it.
        messages: Why it was refused, or its fit's warnings.
        failed: The names of its failed checks.
        check_names: For each message that is a failed check's, the name of that check.
        points: The series' observations by label, for the report.
        holds: Whether its answer holds, if that is known, with the `finding` in words and the table of `alternatives`.
    """

    labels: tuple[str, ...]
    about: str
    name: str
    source: str
    status: str = REFUSED
    messages: Sequence[str] = ()
    failed: Sequence[str] = ()
    points: Mapping[str, float] = field(default_factory=dict)
    check_names: Mapping[str, str] = field(default_factory=dict)
    holds: bool | None = None
    finding: str = ""
    alternatives: pd.DataFrame | None = None

    def note(self, run: Mapping[str, Any]) -> None:
        """Take the verdict of the series' fit."""
        self.status, self.messages = OK if run["converged"] else NOT_CONVERGED, run["warnings"]
        self.failed = failed_names(run)
        self.check_names = {each["message"]: each["name"] for each in run.get("checks", ()) if not each["passed"]}


@dataclass(frozen=True)
class Waiting:
    """A series that has been read, with its place among the outcomes and its request's digest."""

    place: int
    data: Data
    digest: str
    priors: Priors | None


class Run:
    """One pass over a table's series. Afterwards it holds their `outcomes`, and the `notices` of the first one read."""

    def __init__(self, request: Request, split: Split, store: Store) -> None:
        self.request, self.split, self.store = request, split, store
        self.outcomes: list[Outcome] = []
        self.notices: Sequence[str] = ()
        self._progress = current()

    def run(self, scheduler: str | None = None, batch: int | None = None) -> None:
        """Fit and keep every series that the store lacks. `batch` stacks so many, as on an accelerator."""
        self._progress.stage("fitting the series", len(self.split))
        waiting = self._waiting()
        if (first := next(waiting, None)) is not None:
            self._fit(itertools.chain([first], waiting), scheduler, batch)
        if self.request.alternatives:
            places = [place for place, outcome in enumerate(self.outcomes) if outcome.status != REFUSED]
            self._progress.stage("trying the alternatives of the series", len(places))
            _share_out(try_alternatives, map(self._to_assess, places), self._keep_assessed, scheduler)

    def _fit(self, waiting: Iterator[Waiting], scheduler: str | None, batch: int | None) -> None:
        # Series advance in step, and few share a program, so they go to a GPU only on request.
        batch = batch or (_ON_DEVICE if devices.asked() == "gpu" else None)
        groups = iter(lambda: list(itertools.islice(waiting, batch or 1)), [])
        _share_out(partial(fit_some, self.request, batch=batch), groups, self._keep, scheduler)

    def _to_assess(self, place: int) -> tuple[int, Result, Entries]:
        name = self.outcomes[place].name
        return place, self.store.fit(name)._checked, self.store.journal(name).entries

    def _keep_assessed(self, found: "Assessed") -> None:
        outcome = self.outcomes[found.place]
        outcome.holds, outcome.finding, outcome.alternatives = found.holds, found.finding, found.table
        self.store.journal(outcome.name).replace(found.entries)
        self._progress.tick(1)

    def _waiting(self) -> Iterator[Waiting]:
        """Read the series one by one, and yield those that need a fit."""
        names: set[str] = set()
        for part in self.split:
            outcome = Outcome(part.labels, part.about, folder_name(part.labels, names), part.table.name)
            self.outcomes.append(outcome)
            try:
                data, priors = read_series(self.request, self.split, part), self.request.priors_of(part.labels)
            except InputError as error:
                outcome.messages = [str(error)]
                self._progress.tick(1)
                continue
            self.notices = self.notices or (*data.notices, *self.request.notices)
            outcome.points = self.request.record.overview.points(data)
            digest = self.request.digest(data, priors)
            if run := self.store.finished(outcome.name, digest):
                outcome.note(run)
                self._progress.tick(1)
            else:
                yield Waiting(len(self.outcomes) - 1, data, digest, priors)

    def _keep(self, found: Sequence[tuple[int, Result | str]]) -> None:
        for place, result in found:
            outcome = self.outcomes[place]
            if isinstance(result, str):
                outcome.messages = [result]
            else:
                fit = Fit(result)
                self.store.put(outcome.name, fit, fit.summary(**self.request.summary))
                outcome.note(result.run)
            self._progress.tick(1)


def _share_out(
    work: Callable[[_Item], _Found], items: Iterable[_Item], keep: Callable[[_Found], None], scheduler: str | None
) -> None:
    """Work on each item and keep what is found: on a Dask cluster, in turn on a GPU, or on every core."""
    work = partial(devices.run_on, devices.asked(), work)
    if scheduler:
        with connected(scheduler) as cluster:
            for found in in_turn(partial(cluster.submit, work), cluster.wait, items, max(2 * cluster.threads(), 16)):
                keep(found)
        return
    threads = 1 if devices.chosen().is_gpu else devices.cores()
    with futures.ThreadPoolExecutor(threads) as pool:
        for _ in in_turn(lambda item: pool.submit(lambda: keep(work(item))), first_finished, items, 2 * threads):
            pass


def read_series(request: Request, split: Split, part: Part) -> Data:
    """Read one series of a table, refusing rows that have no label, or that are its totals."""
    for column, label in zip(split.by, part.labels):
        if not label:
            raise InputError(f"{part.table.where(0)} has no {quoted(column)}, so it is in no series. Fill it in.")
    refuse_labelled_totals(part.table)
    return request.record.settle(part.table, {**request.options, **request.reading})[0]


def fit_some(request: Request, series: Sequence[Waiting], batch: int | None = None) -> list[tuple[int, Result | str]]:
    """Fit series in the calling thread, and return each one's place with its result, or the cause of its failure."""
    found: dict[int, Result | str] = {}
    jobs: dict[int, Job] = {}
    for one in series:
        try:
            jobs[one.place] = request.record.job(
                one.data, request.options, one.priors, request.settings, request.method
            )
        except InputError as error:
            found[one.place] = str(error)
    digests = {one.place: one.digest for one in series}
    for place, result in zip(jobs, fitting.run_apart(list(jobs.values()), batch)):
        if isinstance(result, Result):
            result.run |= {"request": digests[place], "command": request.record.command(result)}
            found[place] = result
        else:
            found[place] = fitting.failure_words(result)
    return list(found.items())


class Assessed(NamedTuple):
    """Whether the answer of the series at some place holds, with the journal of its refits."""

    place: int
    holds: bool | None
    finding: str
    table: pd.DataFrame
    entries: Entries


def try_alternatives(series: tuple[int, Result, Entries]) -> Assessed:
    """Try the alternatives of one series in the calling thread, given its place, its fit and its journal so far."""
    (place, result, entries), journal = series, Journal()
    journal.replace(entries)
    record = models._RECORDS[result.model]
    assessment = assess(record, result, journal, Progress(), threads=1)
    finding = Words(record, result, assessment).opening()
    return Assessed(place, assessment.holds, finding, alternatives_table(assessment), journal.entries)
