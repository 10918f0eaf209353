"""Histories laid out under a pattern: their events, the plan of each name, and the parameters."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._errors import InputError, listing, quoted, unknown
from ...distributions.algorithms.hidden_markov import HiddenMarkov
from ...engine.results.result import Result
from ...engine.spec.choices import fixed_value
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import Cases, Link, Regression
from ...engine.spec.formulas.rewriting import case_axes
from ...engine.spec.formulas.syntax import Formula, joined_formulas, parse
from ...engine.spec.parameters import Axis, Parameter, Quantity, Request, Setup, pad
from ...engine.spec.priors import FIXED, prior
from ...engine.spec.rates import Rate, RateArrays, RateForm
from ...examples import PATTERNS
from ...tables.headers import simplified
from ..common.rates import Refusals, logit_link
from ..common.remedies import Remedies
from ..common.spacing import are_uneven
from ..states.layout import StateLayout, looked_for
from ..states.paths import Events, followed_until
from ..states.rates import StateRatePlan, scope_of
from ..states.survey import Rates, Survey
from .cells import Shares
from .formulas import CONSTANT, PatternRemedies, named_formulas
from .matrices import Conditions, Equations, Known, chain_of, possible
from .pattern import Pattern, pattern_of
from .roles import Roles, roles_of

_FAR = 1.5  # on the logit scale
_REFUSED: Refusals = {"response": "needs a state of its own for an animal that was just caught. Add one to the pattern"}


@dataclass(frozen=True, eq=False, kw_only=True)
class NamePlan(StateRatePlan):
    """The plan of one of a pattern's names. Its `text` is its formula, or "constant"."""

    text: str

    @property
    def word(self) -> str:
        return self.text

    @cached_property
    def formula(self) -> Formula | None:
        return None if self.text == CONSTANT else parse(self.text)

    def of_formula(
        self, regression: Regression, variables: Mapping[str, Variable], units: np.ndarray, size: int
    ) -> Rate:
        """A name that shares its row gives its log odds, which `shared_out` sets beside the others'."""
        rate = super().of_formula(regression, variables, units, size)
        return rate if self.link.stands_alone else replace(rate, form=RateForm())


def row_name(shares: Shares) -> str:
    """The parameter that holds the shares of a row of several names, under a Dirichlet prior."""
    return f"row_{shares.names[0]}"


class PatternLayout(StateLayout):
    """Histories under a pattern, its formulas, and the values that the user has fixed."""

    likelihood = "histories of events given first capture"

    @cached_property
    def pattern(self) -> Pattern:
        if not self.data.pattern:
            raise InputError(
                "A multi-event model needs a pattern, which gives its states, events and matrices. Give --pattern "
                f"FILE; or --pattern example:NAME, with one of {listing(PATTERNS)}."
            )
        pattern = pattern_of(self.data.pattern)
        if not chain_of(pattern).followed:
            raise InputError("Under this pattern no animal can be met again. Check its transition and emission.")
        return pattern

    @cached_property
    def roles(self) -> Roles:
        return roles_of(self.pattern)

    # The names

    @cached_property
    def held(self) -> dict[str, float]:
        """The names that the user has fixed, wherever the pattern does not, with their values."""
        given = {name: each for name, each in self.request.priors.items() if name in self.pattern.shares}
        return {name: float(np.max(fixed_value(each))) for name, each in given.items() if each.family == FIXED}

    @cached_property
    def formulas(self) -> dict[str, str]:
        """Each name's formula, if it has one. A name takes "~ 1" if another in its row has a formula."""
        pattern, given = self.pattern, dict(named_formulas(self.request.options["formula"]))
        for name in given.keys() - set(pattern.names):
            raise unknown("name in the pattern", name, pattern.names)
        own = {name: text for name, text in pattern.formulas.items() if name not in self.held} | given
        own = {name: text for name, text in own.items() if text != CONSTANT}
        beside = (other for name in own for other in pattern.shares[name].names if other not in self.held)
        return dict.fromkeys(beside, "~ 1") | own

    def _fixed_by(self, name: str, variable: str) -> np.ndarray:
        """The value at which one variable fixes a name for each record and occasion, or NaN; either may be 1 long."""
        data, levels, place = self.data, self.pattern.fixed[name][variable], f"The pattern fixes {name} by {variable}"
        try:
            source = scope_of(data, self.request).source(variable, as_factor=True)
        except InputError as error:
            raise InputError(f"{place}. {error} Or fix it for all, with --prior {name}=VALUE.") from None
        if source.kind not in ("animal", "occasion", "marking"):
            raise InputError(f"{place}, which is not known for each animal and occasion. Choose a column.")
        factor = source.at(np.arange(len(data.counts)), "phi" if name in self.roles.of_steps else "p").as_factor()
        if set(levels).isdisjoint(factor.levels or ()):
            raise InputError(
                f"{place}, which is never {listing(map(quoted, levels))} in {data.source}. Choose from: "
                f"{listing(factor.levels or ())}."
            )
        return np.array([*levels.values(), np.nan])[factor.places_in(tuple(levels))[0, 0, 0]]

    @cached_property
    def known(self) -> dict[str, np.ndarray]:
        """By name, (H, T), the value at which the pattern fixes it for each record and occasion, or NaN.

        A variable that cannot be used is passed over here, since a fixed value may yet replace it. The set-up refuses
        it.
        """
        found = {}
        for name in self.pattern.fixed:
            found[name] = np.full(self.data.histories.shape, np.nan)
            for variable in self.pattern.fixed[name]:
                with suppress(InputError):
                    values = self._fixed_by(name, variable)
                    found[name] = np.where(np.isnan(values), found[name], values)
        return found

    def _needed(self, name: str) -> np.ndarray:
        """Where each record's likelihood has a name, and the pattern does not fix it: (H, T)."""
        roles, followed, met = self.roles, self.paths.followed, self.data.histories
        needed = np.pad(followed, ((0, 0), (0, 1))) & (name in roles.of_steps)
        needed |= np.pad(followed, ((0, 0), (1, 0))) & looked_for(self.data) & (name in roles.of_sightings)
        needed |= met & (met.cumsum(1) == 1) & (name in roles.of_first_captures)
        return needed & np.isnan(self.known.get(name, np.nan))

    @cached_property
    def plans(self) -> dict[str, StateRatePlan]:
        """A plan for each name, unless the pattern fixes it wherever it is needed."""
        pattern, scope, found = self.pattern, scope_of(self.data, self.request), dict[str, StateRatePlan]()
        for name, shares in pattern.shares.items():
            needed = self._needed(name)
            if name in self.known and not needed.any():
                continue
            start, link = pattern.start[name], logit_link(pattern.start[name])
            if not shares.is_simple:
                rest = shares.room - sum(count * pattern.start[each] for each, count in zip(*shares[:2]))
                link = Link("shares", start=float(np.log(start / rest)))
            found[name] = NamePlan(
                name=name,
                scope=scope,
                needed=needed,
                link=link,
                period="interval" if name in self.roles.of_steps else "occasion",
                span=range(self.data.occasions),
                refused=_REFUSED,
                text=self.formulas.get(name, CONSTANT),
            )
        if not found:
            raise InputError(
                "The pattern fixes every name for every animal, so there is nothing to estimate. Free one."
            )
        return found

    @property
    def separable(self) -> list[str]:
        """The names that can have a value for each group without a formula."""
        return [name for name, plan in self.plans.items() if self.pattern.shares[name].is_simple and not plan.formula]

    @cached_property
    def shared_rows(self) -> dict[Shares, tuple[str, ...]]:
        """The rows that are no simple chance, each with those of its names that are estimated."""
        rows = (each for each in dict.fromkeys(self.pattern.shares.values()) if not each.is_simple)
        free = {each: tuple(n for n in each.names if n in self.plans and n not in self.held) for each in rows}
        return {each: names for each, names in free.items() if names}

    @cached_property
    def dirichlet_rows(self) -> dict[Shares, tuple[str, ...]]:
        """The shared rows that follow no formula."""
        return {each: names for each, names in self.shared_rows.items() if names[0] not in self.formulas}

    def _left_by_held(self, shares: Shares) -> float:
        """What is left of a row once the user's fixed values are taken out."""
        left = shares.room - sum(count * self.held.get(name, 0.0) for name, count in zip(*shares[:2]))
        if left < -1e-9 or (left < 1e-9 and shares in self.shared_rows):
            raise InputError(
                f"The fixed values of {listing(name for name in shares.names if name in self.held)} leave "
                f"{'less than ' * (left < -1e-9)}nothing of their row. Lower them, or fix its other names at 0."
            )
        return left

    def _plain(self, request: Request) -> dict[str, tuple[Parameter, np.ndarray]]:
        found = {}
        for name, (parameter, places) in super()._plain(request).items():
            shares, hint = self.pattern.shares[name], f"To vary it, give --formula '{name} ~ time'."
            start = self.pattern.start[name] * self._left_by_held(shares) / shares.room
            # In a shared row a name is made from the row's shares, and a prior for it multiplies theirs.
            is_made = name in self.dirichlet_rows.get(shares, ())
            parameter = replace(
                parameter, start=max(start, 1e-9), hint=hint, kind="derived" if is_made else "continuous"
            )
            if is_made and request.method != "nuts":  # so that an estimate which fills its row is seen to be on a bound
                parameter = replace(
                    parameter, high=self._left_by_held(shares) / shares.repeats[shares.names.index(name)]
                )
            # Hidden states make several peaks, so maximum likelihood also starts far from the likely values.
            found[name] = parameter if request.method == "nuts" else replace(parameter, spread=_FAR), places
        return found

    @cached_property
    def parameters(self) -> list[Parameter]:
        rows = []
        for shares, names in self.dirichlet_rows.items():
            starts = [
                self.pattern.start[name] * shares.repeats[shares.names.index(name)] / shares.room for name in names
            ]
            axes = (Axis.of(f"{row_name(shares)}_cell", [*names, "rest"]),)
            details = {"high": 1.0, "closed": True, "kind": "simplex", "axes": axes, "auxiliary": True}
            rows.append(Parameter(row_name(shares), prior("Dirichlet", 1), [*starts, 1 - sum(starts)], **details))  # type: ignore[arg-type]
        return [*(parameter for parameter, _ in self._plain(self.request).values()), *self.mixture_parameters, *rows]

    @cached_property
    def equations(self) -> Equations:
        logits = tuple(name for name, plan in self.plans.items() if plan.formula and not plan.link.stands_alone)
        held = tuple(name for name in self.plans if name in self.held and not self.pattern.shares[name].is_simple)
        return Equations(chain_of(self.pattern), logits, held)

    def hidden_markov(self, survey: Survey, rates: Rates) -> HiddenMarkov:
        return self.equations.hidden_markov(survey, rates)

    @cached_property
    def reported_cases(self) -> dict[str, tuple[tuple[Axis, ...], RateArrays]]:
        """For each name in a multinomial logit, the cases that its row's formulas make between them."""
        found = {}
        for names in (names for shares, names in self.shared_rows.items() if shares not in self.dirichlet_rows):
            plan = self.plans[names[0]]
            assert isinstance(plan, NamePlan)
            needed = np.any([self.plans[name].needed for name in names], axis=0)
            joint = replace(plan, text=joined_formulas(*(self.formulas[name] for name in names)), needed=needed)
            cases = Cases(parse(joint.text), self.variables(joint, self.strata), self.cells_of(joint))
            for name in names:
                found[name] = case_axes(cases, name), RateArrays(self.regressions[name].at(cases.reported))
        return found

    # The histories

    @cached_property
    def paths(self) -> Events:
        data, pattern, chain = self.data, self.pattern, chain_of(self.pattern)
        assert data.places is not None
        kinds = [pattern.events[place] for place in chain.events]
        events = np.array([*map(kinds.index, data.regions), 0], np.int8)[data.places]
        states, shown = [pattern.states[place] for place in chain.states], 1 + len(chain.after)
        has_ended = np.array([False, *(state < 0 for state in chain.after), *[False] * (len(kinds) - shown)])[events]
        if (revived := ((has_ended.cumsum(1) > has_ended) & (events > 0)).any(1)).any():
            raise self._impossible(int(revived.argmax()), events)
        return Events(
            events,
            followed_until(events, data.removed | has_ended.any(1)),
            tuple(states[: chain.followed]),
            tuple(kinds[1:shown]),
            chain.after,
            tuple(kinds[shown:]),
            scores_first=True,
            deduced=self._deduced(events),
            gone=" or ".join(states[chain.followed :]) or "gone",
        )

    def _possible_states(self, events: np.ndarray) -> np.ndarray:
        """The states that each history so far allows, by the zeros in the matrices alone: (H, T, K)."""
        chain, data = chain_of(self.pattern), self.data
        moves, shows, looked = possible(chain.transition), possible(chain.emission).T, looked_for(data)
        skipped = np.zeros(data.occasions - 1, int) if self.skipped is None else self.skipped
        found, has_begun = np.zeros((*events.shape, len(moves)), bool), np.zeros(len(events), bool)
        for t in range(data.occasions):
            reached = found[:, t - 1] @ np.linalg.matrix_power(moves, int(1 + skipped[t - 1]))
            states = np.where(has_begun[:, None], reached, possible(chain.initial))
            has_begun |= events[:, t] > 0
            found[:, t] = states & (shows[events[:, t]] | ~(looked[:, t] & has_begun)[:, None])
        return found

    def _deduced(self, events: np.ndarray) -> np.ndarray:
        """The state after each event, where the history leaves only one. An impossible history is refused."""
        states = self._possible_states(events)
        last = self.data.occasions - 1 - (events[:, ::-1] > 0).argmax(1)
        counted = (np.arange(self.data.occasions) <= last[:, None]) | ~self.data.removed[:, None]
        if (impossible := (~states.any(2) & counted).any(1)).any():
            raise self._impossible(int(impossible.argmax()), events)
        return np.where(states.sum(2) == 1, states.argmax(2), -1).astype(np.int16)

    def _impossible(self, record: int, events: np.ndarray) -> InputError:
        data, chain = self.data, chain_of(self.pattern)
        t = int((~self._possible_states(events)[record].any(1)).argmax())
        event = quoted(self.pattern.events[chain.events[events[record, t]]])
        why = "follow what came before" if events[record, :t].any() else "be the event at a first capture"
        return InputError(
            f"{data.source}, {data.names[record]}: the pattern makes the history {quoted(data._texts()[record])} "
            f"impossible, since on occasion {t + 1}, {event} cannot {why}. Correct the history, or free a cell that is "
            "0."
        )

    @property
    def constraints(self) -> list[str]:
        return ["the pattern's [fixed] values"] * bool(self.known)

    @property
    def further_keys(self) -> list[np.ndarray]:
        return [looked_for(self.data), *(np.nan_to_num(each, nan=-1.0) for each in self.known.values())]

    def own(
        self, records: np.ndarray, stratum: np.ndarray, units: np.ndarray, request: Request, rows: str
    ) -> Conditions:
        size, looked = self.room(request) + 1, looked_for(self.data)

        def by_occasion(values: np.ndarray) -> np.ndarray:
            return values[units].take(range(size), 1, mode="clip").T

        known: dict[str, Known] = {}
        for name, values in self.known.items():
            values = by_occasion(values if name in self.plans else np.nan_to_num(values))
            values = values[:1] if np.array_equal(values, values[[0] * size], equal_nan=True) else values
            known[name] = 1.0 * np.isfinite(values), np.nan_to_num(values)
        reported = {} if rows == "each" else {name: arrays for name, (_, arrays) in self.reported_cases.items()}
        # Nobody looks on the occasions that only pad the arrays.
        is_simple = looked.all() and not request.padded
        return Conditions(None if is_simple else 1.0 * pad(looked[units], size).T, known, reported)

    # What the shared checks ask

    has_hidden_differences = True
    has_live_captures = True
    moves_by_interval = False

    @property
    def columns(self) -> list[str]:
        variables = {simplified(each.removeprefix("data.")) for own in self.pattern.fixed.values() for each in own}
        return [*super().columns, *(column for column in self.data.attributes if simplified(column) in variables)]

    @property
    def of_survival(self) -> list[str]:
        return [name for name in self.roles.of_survival if name in self.plans]

    @property
    def of_capture(self) -> list[str]:
        return [name for name in self.roles.of_capture if name in self.plans]

    @property
    def worth_varying(self) -> list[str]:
        return ["phi", "p"]

    @property
    def steady_rates(self) -> list[str]:
        return [name for name, plan in self.plans.items() if not plan.varies_by_time]

    def remedies(self, result: Result) -> Remedies:
        return PatternRemedies(result, type(self))

    def spacing_warnings(self) -> list[str]:
        lengths = self.data.intervals / (1 if self.skipped is None else 1 + self.skipped)
        whole = [name for name in self.plans if name in self.roles.of_steps and name not in self.pattern.per_unit]
        if not whole or not (are_uneven(lengths) or (set(whole) & set(self.of_survival) and (lengths != 1).any())):
            return []
        return [
            f"The intervals are not all of one unit, and {listing(whole)} give the chance from one occasion to the "
            "next, however far apart those are. List any survival under per_unit in the pattern, and let the rest "
            "vary by time."
        ]

    def pattern_setup(self) -> Setup:
        """Refuse what cannot be fitted, and lay out the rest."""
        for name in self.request.options["separate"]:
            if name in self.plans and name not in self.separable:
                raise InputError(f"{name} has a formula or shares its row. Put the group in --formula '{name} ~ ...'.")
        for name in self.known.keys() - self.held.keys():
            for variable in self.pattern.fixed[name]:
                self._fixed_by(name, variable)
        for shares in dict.fromkeys(self.pattern.shares.values()):
            self._refuse_overfull(shares)
        self.refuse_if_never_released()
        axes = {name: own for name, (own, _) in self.reported_cases.items()}
        unseen = possible(self.pattern.initial)[0] & ~possible(self.pattern.emission)[:, 1:].any(1)
        warnings = [
            f"The pattern's initial gives a share to {quoted(state)}, which is never seen, and so cannot be a first "
            "capture's state. Write 0 there."
            for state in np.array(self.pattern.states)[unseen].tolist()
        ]
        setup = self.setup([Quantity(name, own, high=1.0, leading=True) for name, own in axes.items()], warnings)
        structure = {
            "equations": self.equations,
            "dirichlet_rows": tuple(self.dirichlet_rows.items()),
            "cases": tuple((name, tuple(axis.size for axis in own)) for name, own in axes.items()),
        }
        return replace(setup, structure=setup.structure | structure)

    def _refuse_overfull(self, shares: Shares) -> None:
        """Refuse fixed values that come to more than their row, for any animal."""
        fixed = (np.nan_to_num(self.known.get(name, np.nan), nan=self.held.get(name, 0.0)) for name in shares.names)
        if np.any(sum(count * each for count, each in zip(shares.repeats, fixed)) > shares.room + 1e-9):
            raise InputError(f"The fixed values of {listing(shares.names)} sum to more than their row. Lower them.")
