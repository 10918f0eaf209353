"""Plain capture histories laid out for a model: the strata that its formulas call for, and their totals and rates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, get_args

import numpy as np

from ...distributions.algorithms.capture_histories import Chances, Totals, indicators, log_by_class
from ...engine.lazy import Array
from ...engine.spec.formulas.columns import Cells
from ...engine.spec.formulas.regression import Link
from ...engine.spec.parameters import Request, pad
from ...engine.spec.rates import Rate, RateArrays
from ..common.layout import CaptureLayout
from ..common.rates import RatePlan, Refusals, formula_of, logit_link, survival_start
from ..common.strata import Strata, approximate_strata, exact_strata
from ..common.totals import refuse_single_dots, sampled_by, totals_by
from ..common.variables import Scope, VariableKind, VariableSource
from ..data import Captures, distinct_rows
from .growth import INSTEAD_OF_ENTRY

_MAX_CELLS = 20_000_000  # of the rates, or of histories by latent class
_TOO_LARGE = "Round the covariates to fewer values, keep one that is continuous, or pool occasions"
_NOT_OF_ENTRY: Refusals = dict.fromkeys(
    (kind for kind in get_args(VariableKind) if kind not in ("occasion", "group")),
    "does not belong to an occasion or to the --group, as a covariate of entry, growth or recruitment must",
)
_NOT_OF_SURVIVAL: Refusals = {
    "response": "makes survival depend on capture, and that of unmarked animals cannot be seen. Use cormack-jolly-seber"
}


class Records(NamedTuple):
    """R distinct histories, for a likelihood that mixes latent classes and so has no totals.

    Attributes:
        marks: Each history's own 0/1 contribution to the totals, each (R, T).
        stratum: (R,), a flat index into (G, S).
        class_logs: (C, R), what a factor that is known for some histories adds to their logs in each class.
    """

    marks: Totals
    stratum: Array
    counts: Array
    class_logs: Array | None = None

    def by_class(self, chances: Chances, given_first: bool) -> Array:
        """The log-probability of each history in each latent class, (..., C, R)."""
        logs = log_by_class(self.marks, self.stratum, chances, given_first)
        return logs if self.class_logs is None else logs + self.class_logs


class Survey(NamedTuple):
    """The arrays of the captures, for G groups (one if pooled), S strata within each, and T occasions.

    Attributes:
        totals: The sufficient statistics of the histories, each (G, S, T).
        sampled: (G, S, T), whether anybody looked.
        intervals: (T - 1,), or None if the program may take them all to be 1.
        weights: The weights of the nodes over which an animal's own effect is integrated, if there are latent classes.
        binned: If the strata are interpolation nodes, the same survey in strata whose counts are integers; and
            `binned_rates` the arrays of the rates in those.
    """

    totals: Totals
    sampled: Array
    intervals: Array | None
    area: Array
    weights: Array | None = None
    records: Records | None = None
    binned: Any = None
    binned_rates: dict[str, RateArrays] | None = None


@dataclass(frozen=True)
class Rules:
    """What a model's formulas may hold.

    Attributes:
        rates: The names among `entry`, `phi` and `p` that the model has. `growth` or `recruitment` may replace `entry`.
        given_first: Whether it is conditioned on first capture.
        uses_places: Whether it uses the regions of the captures.
    """

    rates: tuple[str, ...]
    refused: Refusals
    given_first: bool = False
    uses_places: bool = False


@dataclass(frozen=True, eq=False)
class HistoryLayout(CaptureLayout):
    """Capture histories under a model's options. The *units* that are sorted into strata are records, or regions.

    Attributes:
        sampled: (G, T), whether each group was searched for.
        searched: (U, T), whether each unit could be caught then, if its group was searched for.
        home: If the units are regions, each record's region.
    """

    data: Captures
    rules: Rules
    sampled: np.ndarray
    searched: np.ndarray
    home: np.ndarray | None = None

    @cached_property
    def plans(self) -> dict[str, RatePlan]:
        return {name: self._plan(name) for name in self.rules.rates if formula_of(self.request.options, name)}

    def _plan(self, name: str) -> RatePlan:
        data, rules = self.data, self.rules
        scope = Scope(data, self.request.options, self.home is not None, sums_blanks=not rules.given_first)
        centre = round(0.4 - math.log(data.occasions - 1), 2)  # the log odds of a later entry against the first
        step = float(data.intervals.mean())
        recruits = round(math.log(0.3 / step), 2)  # about as many as die in an interval
        link, refused = {
            "entry": (Link("shares", centre, 1.0, centre), _NOT_OF_ENTRY),
            "phi": (logit_link(survival_start(data.intervals)), {} if rules.given_first else _NOT_OF_SURVIVAL),
            "p": (logit_link(0.3), {}),
            "growth": (Link("log", 0.0, round(0.3 / step, 4), round(0.1 / step, 4)), _NOT_OF_ENTRY),
            "recruitment": (Link("log", recruits, 1.0, recruits), _NOT_OF_ENTRY),
        }[name]
        plan = RatePlan(
            name=name, scope=scope, needed=self._needed(name), link=link, refused={**rules.refused, **refused}
        )
        if not plan.uses("response"):
            return plan
        # The delay until an animal can be unmarked, marked but missed lately, and just caught.
        delays = (data.occasions, 1, 0) if rules.given_first else (0, 2, 1)
        return replace(plan, pasts=tuple(self._needed(name, delay) for delay in delays))

    def _needed(self, rate: str, delay: int = 0) -> np.ndarray:
        """(H, T), where each record's likelihood has the rate, from `delay` steps after it could first."""
        data, t = self.data, np.arange(self.data.occasions)
        start = data.histories.argmax(1)[:, None] if self.rules.given_first else np.zeros((len(data.counts), 1), int)
        needed = t >= start + delay + (rate == "entry" or (rate == "p" and self.rules.given_first))
        end = np.full(len(start), t[-1])
        if self.rules.given_first:
            end = np.where(data.removed, t[-1] - data.histories[:, ::-1].argmax(1), end)
        needed &= t <= end[:, None] - (rate in ("phi", *INSTEAD_OF_ENTRY))
        return needed & self.looked if rate == "p" else needed

    @property
    def conditional(self) -> bool:
        """Whether the likelihood is conditioned on capture, as it must be if animals differ in known ways."""
        asked = self.request.options.get("likelihood") == "conditional"
        return not self.rules.given_first and self.home is None and (asked or len(self.exact.units) > 1)

    @cached_property
    def looked(self) -> np.ndarray:
        """(H, T), whether each record's animals could have been caught."""
        return self.sampled[self.data._membership] & (self.searched if self.home is None else self.searched[self.home])

    # Strata

    @cached_property
    def _sources(self) -> dict[str, VariableSource]:
        return {name: source for plan in self.plans.values() for name, source in plan.sources.items()}

    @cached_property
    def exact(self) -> Strata:
        """Strata that approximate nothing."""
        return exact_strata(self.searched, self._sources)

    @cached_property
    def _approximate(self) -> tuple[Strata, Strata] | None:
        if not self.uses("animal") or self.uses("class"):
            return None
        factors = set[str]().union(*(plan.formula.factors for plan in self.plans.values() if plan.formula))
        return approximate_strata(self.searched, self._sources, factors, self.data.counts, self.request.refinement)

    @cached_property
    def strata(self) -> Strata:
        """The strata of the likelihood, which may be interpolation nodes."""
        return self._approximate[0] if self._approximate else self.exact

    @property
    def binned(self) -> Strata:
        """The strata whose counts are integers."""
        return self._approximate[1] if self._approximate else self.exact

    def of_record(self, strata: Strata) -> np.ndarray:
        """Each record's stratum within its group."""
        return strata.of_unit if self.home is None else strata.of_unit[self.home]

    def strata_of(self, plan: RatePlan) -> Strata:
        return self.exact

    def cells_of(self, plan: RatePlan) -> Cells:
        used, weights = plan.cells(self.of_record(self.exact), len(self.exact.units))
        if self.home is None:
            return Cells(used, weights)
        # Regions without a capture have rates too, and each region counts once.
        used = used.any((2, 3), keepdims=True) & (self.searched[self.exact.units] | (plan.name != "p"))
        return Cells(used, np.bincount(self.exact.of_unit)[:, None] * np.ones_like(weights))

    # Arrays

    def _with_room(self, strata: Strata, padded: bool) -> tuple[Strata, int]:
        """The strata with the last repeated as padding, and the room for occasions."""
        request, count = replace(self.request, padded=padded), len(strata.units)
        room = request.size(count, least=1) if count > 1 or self.home is not None else 1
        size = request.size(self.data.occasions)
        self.refuse_too_many(room * len(self.sampled) * size, _MAX_CELLS, _TOO_LARGE)
        return strata.some(np.minimum(np.arange(room), count - 1)), size

    def sampled_in(self, strata: Strata) -> np.ndarray:
        """(G, S, T), whether anybody looked for each group in each stratum."""
        return self.sampled[:, None] & self.searched[strata.units]

    def rates(self, strata: Strata, padded: bool = False) -> dict[str, Rate]:
        """Each rate in some strata. Survival has T - 1 intervals, and recapture the T - 1 later occasions."""
        strata, size = self._with_room(strata, padded)
        times = {"entry": range(size), "phi": range(size - 1), "p": range(self.rules.given_first, size)}
        return {name: self._rate(name, strata, np.array(times.get(name, times["phi"]))) for name in self.rules.rates}

    def _rate(self, name: str, strata: Strata, times: np.ndarray) -> Rate:
        if name not in self.plans:
            is_constant = self.request.options.get(name) == "constant"
            return Rate.of_parameter(name, (1, 1, -1, 1, 1 if is_constant else len(times)))
        variables = {key: each.taken(4, times) for key, each in self.variables(self.plans[name], strata).items()}
        regression = self.regressions[name]
        if name in INSTEAD_OF_ENTRY:
            return Rate.of_formula(regression, regression.predictor(variables), 1.0 * (times < self.data.occasions - 1))
        if name != "entry":
            return Rate.of_formula(regression, regression.predictor(variables))
        is_later = (times > 0) & (times < self.data.occasions)  # each is set against the first, as in MARK
        return Rate.of_formula(regression, regression.predictor(variables), 1.0 * is_later, 1.0 * (times == 0))

    def survey(self, strata: Strata, padded: bool = False) -> Survey:
        """The arrays of the captures in some strata."""
        data, (shown, size) = self.data, self._with_room(strata, padded)
        sampled, flat = pad(self.sampled_in(shown), size), data._membership * len(shown.units) + self.of_record(strata)
        # Without formulas the power costs little, and even and uneven intervals then share one program.
        is_even = "phi" not in self.rules.rates or ((data.intervals == 1).all() and (self.plans or not padded))
        return Survey(
            totals_by(data, flat, sampled.shape[:2], size, strata.weights),
            sampled,
            None if is_even else pad(data.intervals, size - 1, fill=1.0),
            np.asarray(self.request.options.get("area") or 1.0),
            self.node_weights,
            self._records(flat, replace(self.request, padded=padded), size) if self.uses("class") else None,
        )

    def _records(self, flat: np.ndarray, request: Request, size: int) -> Records:
        data = self.data
        firsts, kinds = distinct_rows(data.histories, data.removed, flat, self.known_levels)
        self.refuse_too_many(len(firsts) * size, _MAX_CELLS, _TOO_LARGE)
        room = request.size(len(firsts), least=32)
        marks = Totals(
            *(pad(1.0 * each, room, size) for each in indicators(data.histories[firsts], data.removed[firsts]))
        )
        known = None if (logs := self.class_logs(firsts)) is None else pad(logs, room)
        return Records(marks, pad(flat[firsts], room), pad(np.bincount(kinds, data.counts), room), known)


def layout_of_animals(rules: Rules, data: Captures, request: Request) -> HistoryLayout:
    """The layout of a model that ignores place. A dot beside other animals' captures is that animal's own."""
    sampled, dots = sampled_by(data, data._membership, max(len(data.groups), 1))
    if rules.given_first:
        dots &= data.histories.cumsum(1, dtype=np.int16) > 0
    if "animal" in rules.refused:
        refuse_single_dots(data, dots, "if the groups were sampled on different occasions, give --group")
    return HistoryLayout(data, request, rules, sampled & (True if data.visits is None else data.visits.any(0)), ~dots)
