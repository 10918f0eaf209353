"""Set finished series side by side: their tables, their words and their files."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from .._analysis import identity_of, saved_identity
from .._errors import FileNotice, how_many, joined, listing, warn
from .._version import __version__
from ..engine.results.summary import COLUMNS
from ..engine.results.wording import method_words
from ..report import methods, series_page
from ..report.series_page import Thumbnail
from ..tables.staging import Output, staged
from ..tables.writing import write_csv
from .runner import NOT_CONVERGED, OK, REFUSED, Outcome, Request
from .stores import FILES, FORMAT, MANIFEST, Folder, Store, batch_identity

SERIES_COLUMNS = ("status", "failed_checks", "message")
_MOST_HEADLINES = 3
_MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Comparison:
    """The outcomes of one request, with the store that holds their fits."""

    request: Request
    source: str
    by: tuple[str, ...]
    outcomes: Sequence[Outcome]
    store: Store
    notices: Sequence[str]
    command: str = ""
    cautions: Sequence[str] = ()  # the warnings that concern every series

    @property
    def fitted(self) -> list[Outcome]:
        """The series that have a fit, converged or not."""
        return [outcome for outcome in self.outcomes if outcome.status != REFUSED]

    def series(self) -> pd.DataFrame:
        """What `series.csv` holds."""
        rows = [(*each.labels, each.status, " ".join(each.failed), " ".join(each.messages)) for each in self.outcomes]
        table = pd.DataFrame(rows, columns=[*self.by, *SERIES_COLUMNS])
        return table.assign(holds=[each.holds for each in self.outcomes]) if self.request.alternatives else table

    def _alternatives(self) -> Iterator[pd.DataFrame]:
        """What `alternatives.csv` holds, a series at a time."""
        for outcome in self.outcomes:
            if outcome.alternatives is not None:
                yield self._labelled(outcome, outcome.alternatives)

    def _labelled(self, outcome: Outcome, table: pd.DataFrame) -> pd.DataFrame:
        """A series' table, after the by-columns."""
        table = table.reset_index()
        return pd.concat([pd.DataFrame(dict(zip(self.by, outcome.labels)), table.index), table], axis=1)

    def summaries(self) -> Iterator[pd.DataFrame]:
        """What `summary.csv` holds, a series at a time."""
        for outcome in self.fitted:
            yield self._labelled(outcome, self.store.summary(outcome.name))
        if not self.fitted:
            yield pd.DataFrame(columns=[*self.by, "parameter", *COLUMNS])

    def sentences(self) -> str:
        """How many series were fitted."""
        counts = Counter(outcome.status for outcome in self.outcomes)
        warned = sum(bool(outcome.messages) for outcome in self.outcomes if outcome.status == OK)
        parts = [f"{counts[OK]:,} {'converged' if self.request.method == 'nuts' else 'were fitted'}"]
        parts[0] += f" ({warned:,} with warnings)" if warned else ""
        parts += [f"{counts[NOT_CONVERGED]:,} did not converge"] if counts[NOT_CONVERGED] else []
        parts += [f"{counts[REFUSED]:,} could not be fitted"] if counts[REFUSED] else []
        words = f"Of {len(self.outcomes):,} series by {' and '.join(self.by)}, {', and '.join(parts)}."
        failed = Counter(name for outcome in self.outcomes for name in outcome.failed if name != "convergence")
        tally = listing(f"{name} in {count:,}" for name, count in failed.most_common())
        words += f" Failed checks: {tally}." if failed else ""
        if self.request.alternatives:
            return f"{words} {self._holding()}"
        return words + " To learn whether those change the answers, fit with --alternatives." * bool(failed)

    def _holding(self) -> str:
        """For how many series the answer holds."""
        counts = Counter(outcome.holds for outcome in self.fitted if outcome.status == OK)
        unknown = f" For {counts[None]:,} no alternative could be fitted." if counts[None] else ""
        return (
            f"The answer holds under its alternatives for {counts[True]:,}, and depends on them for "
            f"{counts[False]:,}.{unknown}"
        )

    def warnings(self) -> list[str]:
        """The series that have no usable fit, and the commonest kinds of warning."""
        messages = list(self.cautions)
        if failed := [", ".join(each.labels) for each in self.outcomes if each.status == NOT_CONVERGED]:
            messages.append(f"These series have not converged; do not use their estimates: {listing(failed)}.")
        refused = [outcome for outcome in self.outcomes if outcome.status == REFUSED]
        for each in refused[:_MOST_NAMED]:
            messages.append(f"Series {', '.join(each.labels)} was not fitted. {each.messages[0]}")
        if len(refused) > _MOST_NAMED:
            messages.append(
                f"{len(refused) - _MOST_NAMED:,} more were not fitted; the table of series gives each cause."
            )
        return [*messages, *self._commonest_warnings()]

    def _commonest_warnings(self) -> list[str]:
        """One example of each failed check, and of each other warning, with the further series that have it."""
        kinds: dict[str, list[tuple[Outcome, str]]] = {}
        for each in self.fitted:
            for text in each.messages:
                kind = each.check_names.get(text) or text.replace(each.source, "")
                kinds.setdefault(kind, []).append((each, text))
        messages, unquoted = [], sum(map(len, kinds.values()))
        for (first, text), *others in sorted(kinds.values(), key=len, reverse=True)[:_MOST_NAMED]:
            check = first.check_names.get(text)
            unquoted -= 1 if check else 1 + len(others)
            names = listing(dict.fromkeys(", ".join(each.labels) for each, _ in others if each is not first), 5)
            alike = f"the {check} check also fails for {names}" if check else f"likewise {names}"
            messages.append(f"Series {', '.join(first.labels)}{f' ({alike})' if names else ''}: {text}")
        if unquoted:
            messages.append(f"The table of series gives {how_many(unquoted, 'further warning')}.")
        return messages

    @cached_property
    def thumbnails(self) -> list[Thumbnail]:
        """The little of each series that the report and the terminal show."""
        return list(map(self._thumbnail, self.outcomes))

    def _thumbnail(self, outcome: Outcome) -> Thumbnail:
        headlines: dict[str, tuple[float, ...]] = {}
        path: dict[str, tuple[float, ...]] = {}
        if outcome.status != REFUSED:
            table, overview = self.store.summary(outcome.name), self.request.record.overview
            centre = table["median"].fillna(table["mean"])
            rows = dict(zip(table.index, zip(centre, table["lower"], table["upper"])))
            headlines, path = _headlines(rows, overview.headlines), _along(rows, overview.path)
        holds = {True: "yes", False: "no", None: "unknown"}[outcome.holds] if outcome.finding else ""
        described = outcome.labels, outcome.about, outcome.status, outcome.messages
        return Thumbnail(*described, headlines, path, outcome.points, holds, outcome.finding)

    def write(self, folder: Folder, report: bool) -> None:
        """Write the files that cover all the series: all of them, or none."""
        listed = [
            {"labels": each.labels, "fit": None if each.status == REFUSED else f"fits/{each.name}"}
            for each in self.outcomes
        ]
        manifest = {
            "format": FORMAT,
            "numpyro_popmodels": __version__,
            "model": self.request.model,
            "method": self.request.method,
            "by": self.by,
            "series": listed,
            "identity": identity_of(
                {each.name: saved_identity(folder.path / "fits" / each.name) for each in self.fitted}
            ),
        }
        earlier = batch_identity(folder.path)
        outdated = None if earlier == manifest["identity"] else earlier
        with staged(folder.path, Output("series", replaces=FILES, outdates=outdated, inputs=folder.inputs)) as scratch:
            (scratch / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
            write_csv(self.series(), scratch / "series.csv")
            for summary in self.summaries():
                write_csv(summary, scratch / "summary.csv", append=True)
            for table in self._alternatives():
                write_csv(table, scratch / "alternatives.csv", append=True)
            if report:
                (scratch / "report.html").write_text(self._page(), encoding="utf-8")
        if others := folder.others({outcome.name for outcome in self.fitted}):
            kept = f"{folder.path / 'fits'} also holds earlier fits that are not in these results: {listing(others)}."
            warn([kept], FileNotice)

    def _page(self) -> str:
        return series_page.page(
            self.request.record,
            self.thumbnails,
            title=f"{self.request.model}: {self.source}",
            by=self.by,
            sentences=[self.sentences()],
            warnings=self.warnings(),
            converged=all(outcome.status != NOT_CONVERGED for outcome in self.outcomes),
            notices=self.notices,
            method=self.request.method,
            level=self.request.summary.get("level", 0.95),
            methods=self._methods(),
        )

    def _methods(self) -> methods.Methods:
        request, sampled = self.request, self.request.method == "nuts"
        model = methods.model_words(request.record, request.options, request.method)
        sentences = [
            f"We fitted {model} to each of {len(self.fitted):,} series, by {method_words(request.method)}.",
            methods.source_words(request.record),
        ]
        if sampled:
            given = [f"{name} ~ {prior}" for name, prior in (request.priors or {}).items()]
            given += ["those in the table of priors"] if request.own_priors else []
            settings = request.settings
            sentences += [
                f"The priors were {joined(given) + ', and otherwise ' if given else ''}the model's defaults, "
                "which scale with each series.",
                f"Each fit began with {settings.chains} chains of {settings.warmup:,} warm-up iterations and "
                f"{settings.draws:,} draws (seed {settings.seed}), and was extended as needed.",
                *methods.nuts_sentences(settings.outline()),
                f"Convergence required {methods.convergence_rule(settings.min_ess)}.",
            ]
        converged = [each for each in self.fitted if each.status != NOT_CONVERGED]
        sentences += [
            f"Of these fits, {len(converged):,} converged, and {sum(not each.failed for each in converged):,} "
            "also passed every check of fit, plausibility, assumptions and sensitivity to the priors.",
            *self._alternatives_tried(),
            f"We used numpyro_popmodels {__version__}.",
        ]
        sources = request.record.citation, *(methods.NUTS_SOURCES if sampled else ()), methods.software_source()
        return methods.Methods(" ".join(sentences), sources, (self.command,) if self.command else ())

    def _alternatives_tried(self) -> list[str]:
        """The sentences of the methods that say which alternatives were tried."""
        if not (tables := list(self._alternatives())):
            return []
        tried = pd.concat(tables)
        standing = "; ".join(tried["alternative"][tried["reason"] == "standing"].unique())
        return [
            "To see whether each answer holds, we refitted it under the remedies of its failed checks, with the priors "
            f"that they doubted moved{f', and under these alternatives: {standing}' if standing else ''}.",
            self._holding(),
        ]


def _along(rows: dict[str, tuple[float, ...]], name: str) -> dict[str, tuple[float, ...]]:
    """A quantity by its label, over all groups if there are any."""
    for each in (f"{name}_total", name):
        if found := {row[len(each) + 1 : -1]: values for row, values in rows.items() if row.startswith(f"{each}[")}:
            return found
    return {}


def _headlines(rows: dict[str, tuple[float, ...]], names: Sequence[str]) -> dict[str, tuple[float, ...]]:
    """The named rows that a fit has, where NAME[last] is the latest; failing that, the fit's first numbers."""
    found: dict[str, tuple[float, ...]] = {}
    for name in names:
        if last := re.fullmatch(r"(\w+)\[last\]", name):
            if path := _along(rows, last[1]):
                found[name] = list(path.values())[-1]
        elif row := next((each for each in (f"{name}_total", name) if each in rows), None):
            found[name] = rows[row]
    return found or {row: rows[row] for row in sorted(rows, key=lambda row: "[" in row)[:_MOST_HEADLINES]}
