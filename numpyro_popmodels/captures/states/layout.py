"""A model with states, laid out for one data set: its strata, formulas, parameters and arrays."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..._errors import InputError, listing
from ...distributions.algorithms.hidden_markov import HiddenMarkov, forward, history_logs
from ...engine.modelling.linear import rate_at
from ...engine.results.pointwise import Values, in_blocks
from ...engine.results.result import Result
from ...engine.spec.choices import Choice, assign, fixed_value, read_choices
from ...engine.spec.formulas.columns import Cells
from ...engine.spec.formulas.rewriting import with_rates
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, pad
from ...engine.spec.priors import FIXED
from ...engine.spec.rates import Rate
from ..common.layout import CaptureLayout
from ..common.rates import RatePlan
from ..common.remedies import Remedies
from ..common.spacing import are_uneven, skipped_in
from ..common.strata import Strata
from ..common.totals import sampled_by
from ..data import Captures, distinct_rows
from .paths import Events, lanes_of, tally_of
from .rates import StateRatePlan
from .survey import Rates, Survey, repeats_of

MAX_CELLS = 5_000_000  # of the chances of a step, and of the states along the lanes
MAX_FATES = 20_000_000  # distinct histories × occasions × states
_AT_ONCE = 2_000_000  # values, when many draws are scored
_RECORDS = 2000  # that are worked on at once
_TOO_LARGE = "Round the covariates to fewer values, or pool states or occasions"


def looked_for(data: Captures) -> np.ndarray:
    """(H, T), whether each record's animals could have been caught."""
    sampled, dots = sampled_by(data, data._membership, max(len(data.groups), 1))
    return sampled[data._membership] & ~dots


@dataclass(frozen=True, eq=False)
class StateLayout(CaptureLayout):
    """Histories under the options of a model with states, which gives the `paths`, the `plans` and `hidden_markov`."""

    data: Captures

    unit: ClassVar[str] = "an animal's history given its first capture"
    likelihood: ClassVar[str]
    period: ClassVar[str] = "occasion"

    @cached_property
    def paths(self) -> Events:
        raise NotImplementedError

    @cached_property
    def plans(self) -> dict[str, StateRatePlan]:
        raise NotImplementedError

    def hidden_markov(self, survey: Survey, rates: Rates) -> HiddenMarkov:
        """The model's equations, as its function applies them."""
        raise NotImplementedError

    @property
    def intervals(self) -> np.ndarray:
        """The length of each step. Recoveries may be collected in a step that follows the last occasion."""
        data = self.data
        return data.intervals if data.recovered is None else np.append(data.intervals, data.last_interval)

    @property
    def skipped(self) -> np.ndarray | None:
        """How many occasions or sessions were left out within each step, if any were."""
        return None if self.data.skipped is None else self.data.skipped[self.data.intervals > 0]

    @property
    def moving(self) -> list[StateRatePlan]:
        """The rates of moves that happen once from each occasion to the next, and not per unit of time."""
        return []

    @property
    def moves_by_interval(self) -> bool:
        """Whether each interval has chances of moving of its own, which then cover it whole, however long it is."""
        return all(rate.word == "time" for rate in self.moving)

    @property
    def periods(self) -> int:
        """On how many occasions, or sessions, an animal has a state."""
        return self.paths.steps + 1

    @property
    def releases(self) -> int:
        """The sample size for AICc."""
        return int(self.data.counts @ (self.paths.followed & (self.paths.events[:, :-1] > 0)).sum(1))

    @property
    def between(self) -> list[StateRatePlan]:
        """The rates of the steps, as against those within a session."""
        return list(self.plans.values())

    def own(self, records: np.ndarray, stratum: np.ndarray, units: np.ndarray, request: Request, rows: str) -> object:
        """The model's further arrays, for some records in strata that `units` stand for."""
        return None

    def more_parameters(self) -> list[Parameter]:
        """The model's parameters that have no plan. Each is given to `hidden_markov` as a vector."""
        return []

    @property
    def has_lasting_classes(self) -> bool:
        """Whether an animal keeps a latent class from step to step."""
        return self.blank_factor is not None or any(rate.uses("class") for rate in self.between)

    @property
    def has_hidden_differences(self) -> bool:
        """Whether animals that were met alike may differ, which the contingency tests would take for a misfit."""
        return self.has_lasting_classes

    @property
    def steady_rates(self) -> list[str]:
        """The chances, other than those of moves between states, that are the same at all times."""
        return [name for name, plan in self.plans.items() if plan.link.stands_alone and not plan.varies_by_time]

    @property
    def worth_varying(self) -> list[str]:
        """The rates to let differ between occasions, if the model fits poorly."""
        return [name for name in self.plans if name not in ("told", "fidelity", "stay_away")]

    @property
    def has_live_captures(self) -> bool:
        """Whether the occasions are searches for living animals."""
        return "p" in self.plans

    @property
    def further_keys(self) -> list[np.ndarray]:
        """Whatever else, beside the rates' plans, the records of a stratum must have in common."""
        return []

    def remedies(self, result: Result) -> Remedies:
        """The changes to a fit of this model that a failed check can advise."""
        return Remedies(result, type(self))

    @cached_property
    def groups(self) -> Axis | None:
        return Axis.of("group", self.data.groups) if self.data.group else None

    @cached_property
    def strata(self) -> Strata:
        """The strata: one for each group, pattern of searches, and value of the formulas' variables."""
        rates = self.plans.values()
        keys = [key for rate in rates for s in rate.sources.values() if s.kind != "region" for key in s.keys]
        looked = [rate.looked for rate in rates if rate.looked is not None]
        return Strata(*distinct_rows(self.data._membership, *looked, *keys, *self.further_keys))

    def cells_of(self, plan: RatePlan) -> Cells:
        self.refuse_too_many(len(self.strata.units) * len(plan.in_use) * plan.needed.shape[1], MAX_CELLS, _TOO_LARGE)
        return super().cells_of(plan)

    def _plain(self, request: Request) -> dict[str, tuple[Parameter, np.ndarray]]:
        separate, group = request.options["separate"], self.data._membership
        plain = {name: rate for name, rate in self.plans.items() if not rate.formula}
        return {
            name: rate.plain(request, self.groups if name in separate else None, group) for name, rate in plain.items()
        }

    @cached_property
    def parameters(self) -> list[Parameter]:
        """All the parameters but the formulas' coefficients."""
        plain = [parameter for parameter, _ in self._plain(self.request).values()]
        return [*plain, *self.more_parameters(), *self.mixture_parameters]

    def room(self, request: Request) -> int:
        """The room for the steps. A long study is padded by less than usual, since every step costs as much."""
        steps = max(self.paths.steps, 1)
        return min(request.size(steps, least=4), -(-steps // 8) * 8)

    def _strata_of(self, records: np.ndarray | None) -> tuple[Request, Strata, np.ndarray]:
        """The request, strata and each record's stratum: for all records as asked, or for some without padding."""
        request = self.request if records is None else replace(self.request, padded=False)
        chosen, stratum = np.unique(
            self.strata.of_unit[slice(None) if records is None else records], return_inverse=True
        )
        return request, self.strata.some(chosen.take(range(request.size(len(chosen), least=1)), mode="clip")), stratum

    def rates(self, records: np.ndarray | None = None) -> list[Rate]:
        """The rates of the likelihood; or, without padding, those for scoring each of some records."""
        request, strata, _ = self._strata_of(records)
        plain, found = self._plain(request), []
        for name, plan in self.plans.items():
            size = self.room(request) + 1 if plan in self.between else request.size(plan.needed.shape[1])
            if name in plain:
                found.append(plan.of_parameter(plain[name][1], strata.units, self.data._membership, size))
            else:
                found.append(plan.of_formula(self.regressions[name], self.variables(plan, strata), strata.units, size))
        return found + [Rate.of_parameter(each.name) for each in self.more_parameters()]

    def survey(self, records: np.ndarray | None = None) -> Survey:
        """The arrays of the likelihood; or, without padding, those for scoring each of some records."""
        request, strata, stratum = self._strata_of(records)
        rows = "each" if records is not None or self.blank_factor else "distinct" if self.uses("class") else "none"
        records = np.arange(len(self.data.counts)) if records is None else records
        units, steps = strata.units, self.room(request)
        states = len(self.paths.states) * (1 + any(rate.uses("response") for rate in self.between))

        def width(needed: int) -> int:
            self.refuse_too_many(steps * len(units) * states * max(needed, states), MAX_CELLS, _TOO_LARGE)
            return request.size(needed, least=1 if len(units) > 8 else 8)

        lanes, cells, terms = lanes_of(self.paths[records], stratum, (steps, len(units), states), width)
        kept = rows if rows == "each" or self.has_lasting_classes else "none"
        return Survey(
            lanes,
            tally_of(cells, self.data.counts[records], terms, request, kept),
            None if (self.intervals == 1).all() else pad(self.intervals, steps, fill=1.0)[:, None, None],
            self.node_weights,
            self.own(records, stratum, units, request, rows),
            None if self.skipped is None or self.moves_by_interval else repeats_of(pad(self.skipped, steps)),
        )

    # At draws

    def rates_at(self, records: np.ndarray, survey: Survey, values: Values) -> Iterator[Rates]:
        """The rates of some records, whose survey this is, for a few draws at a time."""
        rates, (steps, strata, width, states) = self.rates(records), survey.lanes.begun.shape
        masks = (6 * rate.arrays.weights.size for rate in rates if rate.arrays.weights is not None)
        each = max(3 * steps * strata * states * max(width, states), len(records) * self.periods, *masks)
        for part in in_blocks(values, rates[0].site, _AT_ONCE // (each * self.class_count)):
            found, shares = {rate.name: rate_at(rate, part) for rate in rates}, self.shares_at(part)
            yield found if shares is None else found | {"shares": shares}

    def logs(self, survey: Survey, rates: Rates) -> np.ndarray:
        """The log-probability of each record of a survey, (draws, records)."""
        shares = rates.get("shares") if self.has_lasting_classes else None
        return np.asarray(history_logs(forward(self.hidden_markov(survey, rates), survey.lanes), survey.tally, shares))

    def record_logs(self, values: Values, records: np.ndarray) -> np.ndarray:
        """The log-probability of each of some records at some draws, (draws, records)."""
        survey = self.survey(records)
        return np.concatenate([self.logs(survey, rates) for rates in self.rates_at(records, survey, values)])

    def blocks(self, most: int = _RECORDS) -> Iterator[np.ndarray]:
        """The records, some at a time, with those of a stratum together."""
        order = np.argsort(self.strata.of_unit, kind="stable")
        yield from np.array_split(order, -(-len(order) // most))

    def observable_logs(self, values: Values) -> Iterator[np.ndarray]:
        """The logs of all that the data can tell, (draws, some): their own chances, and those of other events."""
        for records in self.blocks():
            survey = self.survey(records)
            parts = list(self.rates_at(records, survey, values))
            yield np.concatenate([self.logs(survey, rates) for rates in parts])
            if not self.has_lasting_classes:
                terms = np.concatenate(
                    [forward(self.hidden_markov(survey, each), survey.lanes)[:, 0] for each in parts]
                )
                yield np.log(terms[:, (terms > 1e-12).all(0)])

    # For a fit

    def refuse_idle(self, reasons: Mapping[str, tuple[str, str]]) -> None:
        """Refuse the option of a rate that this fit lacks. Each has its default, and the reason for any lack."""
        for name, (default, reason) in reasons.items():
            if name not in self.plans and self.request.options[name] != default:
                raise InputError(f"--{name.replace('_', '-')} has no effect, since {reason}. Drop it.")

    def refuse_if_never_released(self) -> None:
        """Refuse data in which no animal could have been met again."""
        if not self.paths.followed.any():
            raise InputError(
                f"No animal in {self.data.source} was released before the last occasion, so none could be recaptured. "
                "Survival needs earlier releases."
            )

    def setup(self, quantities: Sequence[Quantity] = (), warnings: Sequence[str] = ()) -> Setup:
        """Refuse what cannot be fitted, and lay out the rest."""
        data, paths = self.data, self.paths
        if (fates := paths.events.size * len(paths.states)) > MAX_FATES:
            raise InputError(
                f"{data.source} is too large: distinct histories × occasions × states is {fates:,}, and the limit is "
                f"{MAX_FATES:,}. Drop columns that are not used, or pool states or occasions."
            )
        self.refuse_idle_options(tuple(self.plans))
        survey, rates = self.survey(), [self._informed(rate) for rate in self.rates()]
        moves = [
            Quantity(each.name, each.shares_reported[0], high=1.0, leading=True)
            for each in rates
            if each.shares_reported
        ]
        searched = looked_for(data).any(0) & self.has_live_captures
        warnings = [*self.design_warnings(searched), *warnings, *self.spacing_warnings()]
        setup = with_rates(
            Setup(survey, {}, self.parameters, [*quantities, *moves], warnings=warnings), self.request, rates
        )
        self._refuse_impossible()
        return setup

    def spacing_warnings(self) -> list[str]:
        """Warn if the steps in which animals move differ much in length, even with skipped occasions counted."""
        lengths = self.data.intervals[self.data.intervals > 0] / (1 if self.skipped is None else 1 + self.skipped)
        if self.moves_by_interval or not are_uneven(lengths):
            return []
        flags = " ".join(f"--{rate.name.replace('_', '-')} time" for rate in self.moving)
        remedy = f"If longer intervals give more moves, give {flags}."
        if self.skipped is None and (skipped := skipped_in(lengths)) is not None:
            remedy = (
                f"If the longer ones hold {self.period}s in which nobody looked, give --skipped "
                f"{','.join(map(str, skipped))}; or give {flags}, to let each interval differ."
            )
        names = " and ".join(rate.name for rate in self.moving)
        return [
            f"The intervals are uneven. Survival allows for that, but {names} give{'s' * (len(self.moving) == 1)} the "
            f"chance of a move from one {self.period} to the next, however far apart they are. {remedy}"
        ]

    def _informed(self, rate: Rate) -> Rate:
        """A rate with roughly what each cell's animals say of its linear predictor, if it follows a formula."""
        if rate.regression is None:
            return rate
        plan = self.plans[rate.name]
        total = np.zeros((len(self.strata.units), plan.needed.shape[1]))
        np.add.at(total, self.strata.of_unit, self.data.counts[:, None] * (plan.needed & plan.scope.data.histories))
        return replace(rate, information=0.1 * total[None, None, None] / plan.in_use.sum())

    @property
    def constraints(self) -> list[str]:
        """What may rule a history out, beside the fixed values, as the user gave it."""
        return []

    def _refuse_impossible(self) -> None:
        """Find any history that the fixed values and the model's other constraints rule out."""
        choices = read_choices({key: given for key, given in self.request.choices if given.family == FIXED})
        if not choices and not self.constraints:
            return
        point = {each.name: _usual_value(each, choices) for each in self.parameters}
        for name, regression in self.regressions.items():
            point[f"beta_{name}"] = np.zeros(len(regression.design.columns))
            point[f"effect_{name}"] = np.zeros(sum(map(len, regression.groupings.values())))
            point[f"sigma_{name}"] = np.zeros(len(regression.formula.random))
        survey = self.survey(records := np.arange(len(self.data.counts)))
        (rates,) = self.rates_at(records, survey, lambda name: point[name][None])
        for record in np.flatnonzero(self.impossible(survey, rates))[:1]:
            given = [*self.constraints, *(f"{choice.key}={choice.prior}" for choice in choices)]
            raise InputError(
                f"{self.data.source}, {self.data.names[record]}: this history cannot happen with {listing(given)}. "
                "Correct the history, or free what rules it out."
            )

    def impossible(self, survey: Survey, rates: Rates) -> np.ndarray:
        """Which records have a term of zero."""
        terms = np.append(forward(self.hidden_markov(survey, rates), survey.lanes)[0].max(0), 1.0)
        return np.asarray((terms[survey.tally.cells] <= 0).any(1))


def _usual_value(parameter: Parameter, choices: Sequence[Choice]) -> np.ndarray:
    """A parameter with its fixed elements in place, and the others well inside their range."""
    fixed = np.full(parameter.shape, np.nan) if parameter.known is None else parameter.known
    for choice, elements in assign(parameter, choices)[0]:
        if choice.prior.family == FIXED:
            fixed = np.where(elements, fixed_value(choice.prior), fixed)
    free = np.isnan(fixed)
    if parameter.kind != "simplex":
        return np.where(free, np.minimum(parameter.start, 0.5), fixed)
    rest = np.maximum(1 - np.nansum(fixed, -1, keepdims=True), 0.0).round(9)
    return np.where(free, rest / np.maximum(free.sum(-1, keepdims=True), 1), fixed)
