"""Capture histories, tallied."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from .._errors import InputError, how_many, listing, quoted
from ..engine.spec.data import Data
from ..tables.kinds import first_rows, row_kinds
from .summary_tables import SUMMARY_TABLES, Records

MAX_OCCASIONS = 1_000
MAX_REGIONS = 20_000
_OF_TIME = ("time", "occasion", "interval", "recapture", "cohort", "session", "counted_session")
_QUICK_TO_SORT = 2_000  # rows that are sorted directly, in fewer Python calls than hashing takes

Form = Literal["states", "sessions", "recoveries"]  # what captures may hold, beyond whether each animal was caught
Summary = Literal[
    "m-array", "known fates", "totals", "frequencies"
]  # data from which the whole histories cannot be told
MOVING_FORMS = ("states", "sessions")  # in whose models an animal moves once between one occasion and the next


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Captures(Data):
    """H distinct records of animals over T occasions.

    Attributes:
        histories: (H, T), whether caught.
        counts: (H,), how many animals share the record.
        removed: (H,), whether they were lost on their last capture.
        unsampled: (H, T), whether nobody looked for them.
        intervals: (T - 1,), the time between occasions; 0 within a session of a robust design.
        names: How to point to each record in the user's file.
        attributes: For each column that could group the animals, its labels and each record's index into them.
        group: The attribute that groups the animals, if one was chosen.
        places: (H, T), each capture's index into `regions`, which may be states, or -1.
        positions: (H, T), each capture's position along the habitat, or NaN.
        visits: (regions, T), whether each region was searched.
        edges: (regions + 1,), where the habitat is cut.
        labels: How the file names each occasion, unless by its number.
        step: The unit of the intervals, in words, if dates or the user gave it.
        step_days: The length of that unit in days, or 0 if it is not known.
        time_unit: The unit that the user chose, if any.
        skipped: (T - 1,), how many occasions or sessions, on which nobody looked, lie within each interval.
        traits: (H,) for each column of numbers, or of too many words to group by; NaN or "" where one is missing.
        covariates: The columns of a table of occasions or regions, with its keys.
        faults: Why a column of either kind cannot be used in a formula.
        clash: Why the places cannot be used, if the file gave two for one capture.
        form: What the reader was told to look for.
        recovered: (H,), the occasion after which they were found dead, or -1.
        last_interval: The time after the last occasion in which recoveries were still collected.
        ids: Each animal's name in the file, and `of_id` its record. They are kept for data with a `form`.
        summary: The form of the data, if the records are no animals' own, but only have the likelihood of a summary.
        known_fates: Whether the file shows that each animal was watched through the intervals of its history.
        pattern: For the multi-event model, what the `regions` mean as events: a bundled pattern's name, or one as JSON.
        occasions_unknown: Whether a table of frequencies came without its number of occasions.
    """

    histories: np.ndarray
    counts: np.ndarray
    removed: np.ndarray
    unsampled: np.ndarray
    intervals: np.ndarray
    names: tuple[str, ...]
    attributes: dict[str, tuple[tuple[str, ...], np.ndarray]]
    group: str | None = None
    regions: tuple[str, ...] = ()
    places: np.ndarray | None = None
    positions: np.ndarray | None = None
    visits: np.ndarray | None = None
    edges: np.ndarray | None = None
    clash: str = ""
    labels: tuple[str, ...] = ()
    step: str = ""
    traits: dict[str, np.ndarray] = field(default_factory=dict)
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    form: Form | None = None
    recovered: np.ndarray | None = None
    last_interval: float = 1.0
    ids: np.ndarray | None = None
    of_id: np.ndarray | None = None
    step_days: float = 0.0
    time_unit: str | None = None
    skipped: np.ndarray | None = None
    summary: Summary | None = None
    known_fates: bool = False
    pattern: str = ""
    occasions_unknown: bool = False

    @property
    def occasions(self) -> int:
        """The number of occasions."""
        return self.histories.shape[1]

    @property
    def animals(self) -> int:
        """The number of animals seen."""
        return int(self.counts.sum())

    @property
    def groups(self) -> tuple[str, ...]:
        """The groups' labels; none if the animals are pooled."""
        return self.attributes[self.group][0] if self.group else ()

    @property
    def _session(self) -> np.ndarray:
        """Each occasion's session, from 0."""
        return np.append(0, np.cumsum(self.intervals > 0))

    @property
    def _session_labels(self) -> list[str]:
        """How the file names each session of a robust design, if it does."""
        names = [label.rpartition("/")[0] for label in self.labels] if not self.intervals.all() else []
        sessions = list(dict.fromkeys(names))
        return sessions if all(names) and len(sessions) == self._session[-1] + 1 else []

    @cached_property
    def _membership(self) -> np.ndarray:
        return self.attributes[self.group][1] if self.group else np.zeros(len(self.counts), int)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each distinct history or, if places change between captures, for each capture.

        Summarised data come back as their summary.
        """
        labels = {name: np.array([*labels, ""])[codes] for name, (labels, codes) in self.attributes.items()}
        if self.summary:
            ended = self.removed if self.recovered is None else self.recovered >= 0
            times = self.labels or tuple(map(str, range(1, self.occasions + 1)))
            return SUMMARY_TABLES[self.summary](Records(self.histories, self.counts, ended, labels, times))
        labels |= {name: values for name, values in self.traits.items() if name not in labels}
        regions = np.array([*self.regions, ""])
        if self._by_capture:
            records = np.repeat(np.arange(len(self.counts)), self.counts)
            animal, occasion = np.nonzero(self.histories[records])
            record = records[animal]
            columns = {name: values[record] for name, values in labels.items()}
            if self.positions is not None:
                columns["position"] = self.positions[record, occasion]
            elif self.places is not None:
                columns["state" if self.form == "states" else "region"] = regions[self.places[record, occasion]]
            if self.removed.any():
                columns["removed"] = (self.removed[record] & np.append(np.diff(animal) > 0, True)).astype(int)
            captures = pd.DataFrame({"id": animal + 1, "occasion": occasion + 1} | columns)
            if self.recovered is None:
                return captures
            deaths = captures.drop_duplicates("id").assign(occasion=self.recovered[records] + 1, fate="dead")
            return pd.concat([captures.assign(fate="alive"), deaths[deaths["occasion"] > 0]], ignore_index=True)
        if self.places is not None and self.form != "states":
            labels["region"] = regions[self.places.max(1)]
        return pd.DataFrame({"ch": self._texts(), "freq": np.where(self.removed, -self.counts, self.counts)} | labels)

    def _texts(self) -> list[str]:
        """Each history as MARK writes it, or with commas between its codes if a letter cannot stand for each."""
        if self.pattern and not self._lettered and self.places is not None:
            codes = np.array([*self.regions, "0"])[self.places]
            return [",".join(row) for row in np.where(self.unsampled, ".", codes)]
        letters = np.array(list(map(ord, self.regions)))[self.places] if self._lettered else ord("1")
        marks = np.where(self.histories, letters, np.where(self.unsampled, ord("."), ord("0")))
        if self.recovered is not None:
            dead = ord("0") + (self.recovered[:, None] == np.arange(self.occasions))
            marks = np.stack([marks, dead], -1).reshape(len(marks), -1)
        return [row.tobytes().decode() for row in marks.astype(np.uint8)]

    @property
    def _lettered(self) -> bool:
        """Whether every capture has a state that one character can stand for."""
        if self.form != "states" or self.places is None or (self.places[self.histories] < 0).any():
            return False
        return all(len(state) == 1 and state.isascii() and state.isalnum() and state != "0" for state in self.regions)

    @property
    def _by_capture(self) -> bool:
        if self.form == "states":
            return not (self._lettered or self.pattern)
        moved = self.places is not None and (self.histories & (self.places != self.places.max(1)[:, None])).any()
        return bool(moved) or self.positions is not None or self.edges is not None

    def _labels(self, name: str, shape: tuple[int, ...]) -> list[Any]:
        labels = super()._labels(name, shape)
        if name.endswith("_region"):
            labels[bool(self.group)] = self.regions
        if self.form == "states":
            return [self.regions[:size] for size in shape]
        if name == "p" and self.form != "sessions" and shape == (self.occasions - 1,):
            labels = [range(2, self.occasions + 1)]
        return labels

    def _spelt(self, quantity: str, variable: str, value: str) -> tuple[str, str]:
        if variable == "group":
            return self.group or variable, value
        if variable not in _OF_TIME or not value.isdecimal():
            return variable, value
        by_session = self.form == "sessions" and (variable.endswith("session") or quantity.removeprefix("beta_") != "p")
        labels = self._dated(self._session_labels if by_session else self.labels)
        name = {"cohort": "cohort", "session": "session", "counted_session": "session"}.get(variable, "time")
        return name, labels[int(value) - 1] if 1 <= int(value) <= len(labels) else value

    @staticmethod
    def _dated(labels: Sequence[str]) -> Sequence[str]:
        """The file's names for some times if they say when those were, and are not just their numbers over again."""
        return (
            labels
            if all(re.search("[0-9]{4}|[0-9][-/.][0-9]|[A-Za-z]{3}.*[0-9]{2}", str(each)) for each in labels)
            else ()
        )

    def _companions(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        tables = {}
        options: dict[str, Any] = {"group": self.group, "edges": self.edges, "time_unit": self.time_unit}
        if self.visits is not None:
            tables["visits"] = pd.DataFrame(self.visits.astype(int), columns=range(1, self.occasions + 1))
            tables["visits"].insert(0, "region", self.regions)
        if self.form == "states" and self.recovered is not None:
            options |= {"dead": "dead"} if self._by_capture else {"layout": "pairs"}
        options["pattern"] = self.pattern or None
        if self.covariates:
            tables["covariates"] = pd.DataFrame(self.covariates).convert_dtypes()
        intervals = self.intervals if self.recovered is None else np.append(self.intervals, self.last_interval)
        if (intervals != 1).any():
            options["intervals"] = intervals
        if self.skipped is not None and self.form in MOVING_FORMS:
            options["skipped"] = self.skipped[self.intervals > 0].tolist()
        has_own_count = self.summary == "frequencies" and not self.occasions_unknown
        if has_own_count or (self._by_capture and not self.histories[:, -1].any()):
            options["occasions"] = self.occasions
        if self._by_capture and self.unsampled.all(0).any():
            options["unsampled"] = (np.flatnonzero(self.unsampled.all(0)) + 1).tolist()
        return tables, {name: value for name, value in options.items() if value is not None}

    def _outline(self) -> str:
        groups = f", grouped by {self.group}" if self.group else ""
        regions = f", in {len(self.regions):,} regions" if self.regions else ""
        if self.form == "states":
            regions = f", {'with the events' if self.pattern else 'seen in the states'} {listing(self.regions)}"
        if not self.intervals.all():
            regions += (
                f", in {how_many(self._session[-1] + 1, 'session')} of {listing(np.bincount(self._session))} occasions"
            )
        if self.recovered is not None:
            regions += f", of which {self.counts[self.recovered >= 0].sum():,} were found dead"
            regions += ", with known fates" * self.known_fates
        span = ""
        if self.labels:  # a pooled occasion is itself a span
            span = f", from {str(self.labels[0]).partition(' to ')[0]} to {str(self.labels[-1]).rpartition(' to ')[2]}"
        what = {"m-array": "releases", "known fates": "animal-intervals"}.get(str(self.summary), "animals")
        if self.occasions_unknown:
            return f"{self.animals:,} animals, caught up to {self.histories.sum(1).max()} times{groups}"
        return f"{self.animals:,} {what} on {self.occasions} occasions{span}{groups}{regions}"


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct kind, in an order that ignores the rows' own, and each row's kind."""
    size = len(arrays[0])
    parts = [np.packbits(a.reshape(size, -1), axis=1) if a.dtype == bool else a.reshape(size, -1) for a in arrays]
    parts = [np.ascontiguousarray(part).view(np.uint8) for part in parts]
    spare = np.zeros((size, -sum(part.shape[1] for part in parts) % 8), np.uint8)
    words = np.ascontiguousarray(np.concatenate([*parts, spare], axis=1)).view(">u8").astype(np.uint64)
    if words.shape[1] == 1 and size <= _QUICK_TO_SORT:
        return np.unique(~words[:, 0], return_index=True, return_inverse=True)[1:]
    kinds = row_kinds(words.T, size)
    firsts = first_rows(kinds)
    order = np.lexsort(words[firsts].T[::-1])[::-1]
    return firsts[order], np.argsort(order)[kinds]


_AnyCaptures = TypeVar("_AnyCaptures", bound=Captures)


def tallied(rows: _AnyCaptures, name: Callable[[int], str]) -> _AnyCaptures:
    """Merge equal records, and drop those of no animal. `name(i)` says how to point to the i-th."""
    kept = np.flatnonzero(rows.counts > 0)
    optional = {part: getattr(rows, part) for part in ("places", "positions", "recovered")}
    optional = {part: values for part, values in optional.items() if values is not None}
    by_record = {"histories": rows.histories, "removed": rows.removed, "unsampled": rows.unsampled} | optional
    codes = [codes for _, codes in rows.attributes.values()]
    firsts, kinds = distinct_rows(*(values[kept] for values in (*by_record.values(), *codes, *rows.traits.values())))
    firsts = kept[firsts]
    attributes = {}
    for title, (labels, values) in rows.attributes.items():
        used = np.unique(values[firsts][values[firsts] >= 0])
        attributes[title] = (
            tuple(labels[i] for i in used),
            np.where(values[firsts] < 0, -1, np.searchsorted(used, values[firsts])),
        )
    if rows.ids is not None and rows.of_id is not None:
        record = np.full(len(rows.counts), -1)
        record[kept] = kinds
        rows = replace(rows, ids=rows.ids[record[rows.of_id] >= 0], of_id=record[rows.of_id][record[rows.of_id] >= 0])
    return replace(
        rows,
        counts=np.bincount(kinds, rows.counts[kept]).astype(np.int64),
        names=tuple(map(name, firsts.tolist())),
        attributes=attributes,
        traits={title: values[firsts] for title, values in rows.traits.items()},
        **{part: values[firsts] for part, values in by_record.items()},
    )


def required_places(data: Captures) -> np.ndarray:
    """Return the places, for a model that cannot do without them."""
    if data.clash:
        raise InputError(data.clash)
    if data.places is None:
        raise InputError(f"{data.source} has no region column. Add one, or name it with --column region=NAME.")
    return data.places


def pooled_places(data: Captures, in_formula: bool) -> list[str]:
    """For a model that knows nothing of place, a warning if the file says where the captures were."""
    columns = {role: quoted(column) for column, role in data.roles}
    warnings = []
    if len(data.regions) > 1 and data.places is not None and "region" in columns and not in_formula:
        moved = data.counts[(data.histories & (data.places != data.places.max(1)[:, None])).any(1)].sum()
        reuse = (
            f" {how_many(moved, 'id occurs', 'ids occur')} in more than one; if ids are reused, give --column "
            "id=REGION+ID."
            if moved
            else ""
        )
        warnings.append(
            f"This model pools the {len(data.regions):,} places in {columns['region']} as one population. Fit them "
            f"apart with --by, or together with regional-jolly-seber.{reuse}"
        )
    if "position" in columns:
        warnings.append(f"This model does not use the positions in {columns['position']}; spatial-jolly-seber does.")
    return warnings
