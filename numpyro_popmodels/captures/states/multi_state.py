"""The multi-state model: survival, movement between sites or stages, and recapture, given first capture.

Over an interval an animal in state i survives with probability phi[i]^length, and then moves to state j with
probability psi[i, j], where it is caught with probability p[j]. Its state is then identified with probability told[j].
In the hidden Markov model, the transition times the emission probability of a miss and of an identified capture are:

    unseen[i, j] = phi[i] psi[i, j] (1 − p[j])        seen[i, j] = phi[i] psi[i, j] p[j] told[j]

If the data hold dead recoveries, a death in state i is reported with probability reporting[i] (Barker et al. 2005).
An occasion that the data skip is unsampled: animals survive to it and move, and none is caught. If a capture's state
can be unknown, this is a multi-event model, with state probabilities `initial` at first capture (Pradel 2005).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from string import ascii_uppercase
from typing import Any

import numpy as np

from ..._errors import InputError
from ...distributions.algorithms.hidden_markov import HiddenMarkov, without_pasts
from ...engine.diagnostics.advice import remedy
from ...engine.diagnostics.evidence import Check
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.modelling.arrays import joined
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview
from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import Option, number, several
from ...engine.spec.parameters import Axis, Parameter, Request, Setup, row_names
from ...engine.spec.priors import prior
from ...tables.files import Source
from ..common.evidence import judged, of_z
from ..common.findings import MEANINGS, rate_sentences
from ..common.layout import layout_of
from ..common.options import AGES, SEPARATE, Blocks
from ..common.rates import Refusals, logit_link, survival_start
from ..common.simulation import CHANCES, checked_shares, members, sample_of
from ..common.standing import (
    capture_alternatives,
    capture_by_time,
    with_term,
)
from ..data import Captures
from ..read import captures_with
from ..read.codes import with_odd_state_named
from .bound import BoundStates
from .checks import Steps, state_checks, transients, trap_response
from .findings import state_figures, state_tables
from .layout import StateLayout, looked_for
from .letters import MAX_STATES, Letters, letters_of
from .movement_figure import movement_chart
from .moves import Moves, move_variables, moves_link
from .paths import Events, followed_until
from .rates import StateRatePlan, by_state, scope_of
from .score_tests import Trials, score
from .scoring import maximum_likelihood, pointwise
from .simulation import RELEASES, SPACING, as_given, each_of, planned_releases, recoveries_in
from .survey import Rates, Survey, arriving, leaving, over_interval, transition_matrices


@model_function
def multi_state(
    data: "Captures | Source",
    *,
    phi: str = "state",
    p: str = "state",
    psi: str = "constant",
    told: str = "state",
    reporting: str = "constant",
    forbid: Blocks = (),
    unobservable: Blocks = (),
    unknown: str | None = None,
    separate: Blocks = (),
    initial_age: str | Sequence[float] | None = None,
    age_classes: Sequence[float] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Survival, movement and recapture of animals that change site or stage.

    Args:
        phi: Survival by "state", "constant", by state and "time", or a formula such as "~ state + mass".
        p: Recapture, likewise; and `told`, the chance that a sighting's state is told.
        psi: Movement "constant", by "time", or a formula, which may hold `state`, `to` and `move`.
        reporting: With dead recoveries, the chance that a death is reported: "constant", by "state", or as `phi`.
        forbid: Moves that cannot happen, such as "B:A".
        unobservable: States in which an animal is never seen.
        unknown: The letter that marks a sighting whose state was not told.
        separate: The rates that differ between groups.
        initial_age: The column of ages at first capture, or an age for each group, from which `age` and `Age` start.
        age_classes: The ages at which the levels of `age` begin.
        **reading: Options of `read_captures`, such as `group`, `intervals` and `unsampled`.
    """
    formulas = {"phi": phi, "p": p, "psi": psi, "told": told, "reporting": reporting, "separate": separate}
    states = {"forbid": forbid, "unobservable": unobservable, "unknown": unknown}
    ages = {"initial_age": initial_age, "age_classes": age_classes}
    model: BoundStates = bind("multi-state", data, priors, **formulas, **states, **ages, **reading)
    model.observe(_hidden_markov(model.survey, model.rates("phi", "p", "psi", "told", "reporting", "initial")))


def _hidden_markov(survey: Survey, rates: Rates) -> HiddenMarkov:
    """Build the hidden Markov model from the rates, both for fitting and for scoring a finished fit.

    There is one event for a capture in each state, one for a recovery if `reporting` is among the rates, and one for an
    unknown state if `told` is.
    """
    survival = over_interval(survey, rates["phi"])
    transition = survival[..., None]
    if "psi" in rates:
        transition = transition_matrices(survey, survival, leaving(rates["psi"], axis=-4))
    died = 1 - (survival if survey.repeats is None else transition.sum(-1))
    recovered = died * leaving(rates["reporting"]) if "reporting" in rates else None
    unreported = died if recovered is None else died - recovered
    detection = arriving(rates["p"])
    if "told" not in rates:
        return without_pasts(HiddenMarkov.of(transition, detection, unreported, recovered=recovered))
    told, initial = arriving(rates["told"]), (rates["initial"] @ survey.own)[..., None, None, None, None, :]
    histories = HiddenMarkov.of(transition, detection, unreported, recovered=recovered)
    first_unknown = initial * (1 - rates["told"])
    share_unknown = first_unknown.sum(-1, keepdims=True)
    never_first = [] if recovered is None else [np.zeros(1)]  # no history begins with a recovery
    return without_pasts(
        histories._replace(
            seen=histories.seen
            * joined(told * np.ones(transition.shape[-1]), *(1 + each for each in never_first))[..., None, :],
            unknown=transition * (detection * (1 - told))[..., None, :],
            first=joined(initial * rates["told"], *never_first, share_unknown),
            opening=(first_unknown / (share_unknown + 1e-30))[..., None, :],
        )
    )


_NOT_OF_TOLD: Refusals = dict.fromkeys(("class", "response"), "cannot bear on whether a state is told. Leave it out")


class _MultiStateLayout(StateLayout):
    likelihood = "histories of states given first capture"
    hidden_markov = staticmethod(_hidden_markov)

    @cached_property
    def letters(self) -> Letters:
        return letters_of(self.data, self.request.options)

    @cached_property
    def paths(self) -> Events:
        data, events, states = self.data, self.letters.events, self.letters.states
        kinds, after, ended = states, tuple(range(len(states))), data.removed
        if data.recovered is not None:  # a step follows the last occasion, and a recovery goes before an unknown state
            events = np.pad(events + (events > len(states)), ((0, 0), (0, 1)))
            (found,) = np.nonzero(data.recovered >= 0)
            events[found, data.recovered[found] + 1] = len(states) + 1
            kinds, after, ended = (*kinds, "recovered"), (*after, -1), ended | (data.recovered >= 0)
        followed = followed_until(events, ended)
        followed[:, -1] &= self.intervals[-1] > 0
        untold = ("untold",) if self.request.options["unknown"] is not None else ()
        return Events(events, followed, states, kinds, after, untold, scores_first=bool(untold))

    @property
    def constraints(self) -> list[str]:
        return [f"--forbid {move}" for move in self.request.options["forbid"]]

    @cached_property
    def plans(self) -> dict[str, StateRatePlan]:
        data, request, letters, paths = self.data, self.request, self.letters, self.paths
        states, looked, steps = letters.states, looked_for(data), range(int((self.intervals > 0).sum()))
        data = replace(data, regions=states)
        scope = scope_of(data, request, {"state": by_state(states)})
        left, reached = (np.pad(paths.followed, ((0, 0), ends))[:, : data.occasions] for ends in ((0, 1), (1, 0)))
        of_intervals: dict[str, Any] = {"needed": left, "span": steps, "states": states}
        of_captures = partial(StateRatePlan, scope=scope, period="occasion", states=states, in_use=letters.observable)
        survival, every_state = logit_link(survival_start(data.intervals)), np.ones(len(states), bool)
        later = range(1, data.occasions)
        plans = [
            StateRatePlan(name="phi", scope=scope, link=survival, in_use=every_state, **of_intervals),
            of_captures(name="p", needed=reached & looked, span=later, link=logit_link(0.4), looked=looked),
        ]
        if data.recovered is not None:
            # No death is reported in the steps that only pad the arrays.
            found: dict[str, Any] = {"link": logit_link(0.2), "in_use": every_state, "looked": np.ones_like(left)}
            plans.append(StateRatePlan(name="reporting", scope=scope, **found, **of_intervals))
        if len(states) > 1:
            scope, allowed = scope_of(data, request, move_variables(states)), letters.allowed
            link, guess = moves_link(allowed), self._usual_moves()
            # No move after the last occasion can be seen.
            between = {"needed": left & (np.arange(data.occasions) < later[-1]), "span": range(len(later))}
            moves: dict[str, Any] = {"scope": scope, "link": link, "in_use": allowed.ravel(), "guess": guess}
            plans.append(Moves(name="psi", **moves, **of_intervals | between))
        if paths.unknown_kinds:
            every, link = range(data.occasions), logit_link(0.7)
            plans.append(of_captures(name="told", needed=data.histories, span=every, link=link, refused=_NOT_OF_TOLD))
        return {plan.name: plan for plan in plans}

    @property
    def moving(self) -> list[StateRatePlan]:
        return [self.plans["psi"]] if "psi" in self.plans else []

    def _usual_moves(self) -> np.ndarray:
        events, count = self.letters.events, len(self.paths.states)
        tally = np.ones((count + 2, count + 2))
        np.add.at(tally, (events[:, :-1], events[:, 1:]), self.data.counts[:, None])
        return tally[1:-1, 1:-1] / tally[1:-1, 1:-1].sum(1, keepdims=True)

    def own(self, *_: object) -> np.ndarray | None:
        """If states can be unknown, the 0/1 matrix that maps `initial` from the observable states to all states."""
        return np.eye(len(self.paths.states))[self.letters.observable] if self.paths.unknown_kinds else None

    def more_parameters(self) -> list[Parameter]:
        if not self.paths.unknown_kinds:
            return []
        seen = self.letters.observable
        axis = Axis.of("state" if seen.all() else "seen_state", np.array(self.paths.states)[seen])
        details = {"high": 1.0, "closed": True, "kind": "simplex", "axes": (axis,)}
        return [Parameter("initial", prior("Dirichlet", 1), 1 / axis.size, **details)]  # type: ignore[arg-type]


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default each probability is uniform, and each row of `psi` has a flat Dirichlet prior."""
    layout = _MultiStateLayout(data, request)
    layout.refuse_if_never_released()
    layout.refuse_idle(
        {
            "psi": ("constant", "there is one state"),
            "told": ("state", "no letter is --unknown"),
            "reporting": ("constant", "the data hold no recoveries (see --dead)"),
        }
    )
    return layout.setup(warnings=layout.letters.warnings)


# The simulator


def _state_names(settings: dict[str, Any]) -> tuple[str, ...]:
    hidden = settings["unobservable"]
    taken = {*hidden, settings["unknown"]}
    names = [letter for letter in ascii_uppercase + ascii_uppercase.lower() if letter not in taken]
    if settings["states"] <= len(hidden):
        raise InputError(f"Of {settings['states']} states, at least one must be observable. Raise states.")
    return (*names[: settings["states"] - len(hidden)], *hidden)


def _plan(settings: dict[str, Any]) -> tuple[int, dict[str, np.ndarray]]:
    count, (room, values) = len(_state_names(settings)), planned_releases(settings, settings["occasions"] - 1)
    seen = count - len(settings["unobservable"])
    if settings["told"] is not None and settings["unknown"] is None:
        raise InputError("told needs a letter for the states that are not told. Set unknown, as in unknown=U.")
    moves = np.where(np.eye(count), 0.7, 0.3 / max(count - 1, 1)) if settings["psi"] is None else settings["psi"]
    if np.size(moves) != count**2:
        raise InputError(f"psi has {np.size(moves)} values. Give {count} for each of the {count} states, row by row.")
    rows = np.reshape(moves, (count, count)) if count > 1 else np.ones((1, 1))
    told = {"told": settings["told"] or (0.7 if settings["unknown"] else 1.0,)}
    initial = checked_shares("initial", settings["initial"] or [1 / seen] * seen, seen)
    by_seen = {name: each_of(settings | told, name, seen, "observable states") for name in ("p", "told")}
    values |= {name: np.pad(each, (0, count - seen)) for name, each in (by_seen | {"initial": initial}).items()}
    values["psi"] = np.array([checked_shares("A row of psi", row, count) for row in rows])
    if settings["reporting"]:
        values["reporting"] = each_of(settings, "reporting", count, "states")
    return room, values | {"phi": each_of(settings, "phi", count, "states")}


def _draw(room: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    real, cohort = members(values["released"], room)
    occasions, (entering, living) = len(values["released"]), jax.random.split(key)

    def occasion(carried: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[Any, dict[str, Array]]:
        (alive, state), (t, key, length) = carried, at
        catching, telling, losing, dying, moving = jax.random.uniform(key, (5, room))
        caught = (real & (cohort == t)) | (alive & (catching < values["p"][state]))
        removed, alive = caught & (losing < values["loss"]), alive | caught
        shown = jnp.where(telling < values["told"][state], state, len(values["p"]))
        goal = (moving[:, None] >= jnp.cumsum(values["psi"], 1)[state, :-1]).sum(1)
        survivors = alive & ~removed & (dying < values["phi"][state] ** length)
        fortunes = {"caught": caught, "places": shown, "removed": removed}
        if "reporting" in values:
            finding = jax.random.uniform(jax.random.fold_in(key, 1), (room,))
            fortunes["found"] = alive & ~removed & ~survivors & (finding < values["reporting"][state])
        return (survivors, jnp.where(alive, goal, state)), fortunes

    first = jax.random.choice(entering, len(values["p"]), (room,), p=values["initial"])
    steps = (jnp.arange(occasions), jax.random.split(living, occasions), jnp.append(values["intervals"], 1.0))
    lives = jax.tree.map(jnp.transpose, jax.lax.scan(occasion, (jnp.zeros(room, bool), first), steps)[1])
    return lives | {"removed": lives["removed"].any(1)}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    values, states = _plan(settings)[1], _state_names(settings)
    seen = len(states) - len(settings["unobservable"])
    truth = {"phi": values["phi"], "p": values["p"][:seen]} | ({"psi": values["psi"]} if len(states) > 1 else {})
    if settings["unknown"]:
        truth |= {name: values[name][:seen] for name in ("told", "initial")}
        states += (settings["unknown"],)
    recovered = None
    if settings["reporting"]:
        truth, recovered = truth | as_given(settings, "reporting"), recoveries_in(drawn)
    return sample_of(drawn, 1, values["intervals"], form="states", regions=states, recovered=recovered), truth


def _letter(value: object) -> str:
    if not str(value).strip():
        raise ValueError("a letter or a name")
    return str(value).strip()


_UNOBSERVABLE = Option("unobservable", "states in which an animal is never seen", several(_letter), (), metavar="X")
_UNKNOWN = Option("unknown", "the letter of a sighting whose state was not told", _letter, metavar="U")
_SIMULATOR = Simulator(
    (
        Option(
            "states", "number of states, the last of which are any unobservable", number(1, MAX_STATES, whole=True), 3
        ),
        *RELEASES,
        Option("phi", "survival per unit of time, one value or one for each state", CHANCES, (0.75,)),
        Option("p", "recapture, one value or one for each observable state", CHANCES, (0.5,)),
        Option("psi", "moves, row by row (0.7 to stay, and the rest evenly)", CHANCES),
        Option("initial", "shares of the new animals in each observable state (equal)", CHANCES),
        Option("told", "chance that a state is told, if there is an unknown letter (0.7)", CHANCES),
        Option("reporting", "chance that a death is reported, one value or one for each state (none are)", CHANCES),
        _UNOBSERVABLE,
        _UNKNOWN,
        *SPACING,
    ),
    _plan,
    _draw,
    _collect,
    carried=("unobservable", "unknown"),
)


# The answer


_OF_MEMORY = ". To let each move depend on the state before, fit multi-event --pattern example:memory."


def _memory(steps: Steps) -> list[Check]:
    """Test the Markov assumption: whether animals tend to return to the state of their last capture but one.

    U-CARE's test WBWA does so by contingency tables. This is a one-sided score test at the fitted rates.
    """
    count = len(steps.layout.paths.states)
    chosen = (steps.gap == 0) & (steps.next > 0) & (steps.previous > 0) & (steps.previous <= count)
    chances = steps.eventual[chosen] / np.maximum(steps.eventual[chosen].sum(1, keepdims=True), 1e-300)
    trials = Trials(steps.as_columns(steps.next[chosen]), chances, steps.counts[chosen])
    has_classes = "psi" not in steps.layout.plans or steps.layout.plans["psi"].uses("class")
    return judged(
        "assumption",
        "memory",
        of_z(score(trials, steps.as_columns(steps.previous[chosen]), steps.classes(chosen)), sides=1),
        "There is no sign of memory of earlier states",
        "Animals return to the state in which they were seen before more often than the model allows ({}). They "
        "remember, or each keeps to a home, so psi is an average over unlike animals, and its intervals are too "
        "narrow. Add what you know of them, such as where each was marked, to a formula for psi",
        lambda: ("" if has_classes else "; or try " + remedy(psi="~ mixture + move + mixture:to")) + _OF_MEMORY,
    )


def _sentences(result: Result) -> list[str]:
    phrases = {"phi": "Survival per {}", "p": "The chance of recapture on an occasion"}
    phrases |= {"told": "The chance that a state is told", "reporting": "The chance that a death is reported"}
    lines = rate_sentences(result, phrases)
    if "psi" not in result.axes:
        return lines
    count = len(result.labels("psi"))
    rows = np.array(row_names("psi", result.axes["psi"])).reshape(-1, count, count)
    centres = result.ranges("psi")[0].reshape(rows.shape)
    stays = np.eye(count, dtype=bool)
    least, most = (rows[:, stays].flat[pick(centres[:, stays])] for pick in (np.argmin, np.argmax))
    commonest = rows[:, ~stays].flat[centres[:, ~stays].argmax()]
    return [
        *lines,
        f"The chance that a survivor stays in its state runs from {estimate(result, least)} for {least} to "
        f"{estimate(result, most)} for {most}. The commonest move is {commonest}, at {estimate(result, commonest)}.",
    ]


def _figures(result: Result) -> dict[str, Chart]:
    titles = {"phi": "survival", "p": "recapture", "told": "state told", "reporting": "deaths reported"}
    moves = {"movements": movement_chart(result)} if "psi" in result.axes else {}
    return moves | state_figures(result, layout_of(_MultiStateLayout, result), titles)


def _by_state(name: str, about: str) -> Option:
    about = f"{about}: by state (default), constant, by state and time, or a formula"
    return rate_option(name, about, "state", "constant", "time", state="~ state", time="~ state * time")


_PSI = "Dirichlet([[7, 2, 1], [2, 6, 2], [1, 3, 6]])"

MULTI_STATE = Model(
    name="multi-state",
    about="survival, and movement between sites or stages, from capture histories with states",
    citation="The model of Arnason (1973) and Schwarz et al. (1993), with unknown states as in Pradel (2005).",
    kind=captures_with(form="states", layout=_MultiStateLayout, adapt=with_odd_state_named),
    function=multi_state,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundStates,
    options=(
        _by_state("phi", "survival"),
        _by_state("p", "recapture"),
        rate_option("psi", "movement: constant (default), for each interval, or a formula", "constant", "time"),
        _by_state("told", "with --unknown, the chance that a state is told"),
        rate_option(
            "reporting",
            "with recoveries, the chance that a death is reported: constant (default), by state, by state and time, "
            "or a formula",
            "constant",
            "state",
            "time",
            state="~ state",
            time="~ state * time",
        ),
        Option("forbid", "moves that cannot happen", several(), (), metavar="B:A,C:A"),
        _UNOBSERVABLE,
        _UNKNOWN,
        SEPARATE,
        *AGES,
    ),
    overview=Overview(("phi", "p"), "phi", "Survival."),
    sentences=_sentences,
    meanings=MEANINGS | {"psi": "movement"},
    checks=state_checks(_MultiStateLayout, (transients, trap_response, _memory), ("phi",)),
    alternatives=capture_alternatives(
        _MultiStateLayout,
        capture_by_time,
        with_term("trap-response", "p", "caught_last"),
        with_term("transients", "phi", "transient"),
    ),
    figures=_figures,
    tables=lambda result: state_tables(result, layout_of(_MultiStateLayout, result)),
    pointwise=partial(pointwise, _MultiStateLayout),
    methods={"mle": maximum_likelihood(_MultiStateLayout, starts=24)},
    blocks=("phi", "p", "psi"),
    calibration=Calibration(
        "phi p psi", {"phi": "Beta([7, 7, 7], 3)", "p": "Beta([8, 8, 8], 10)", "psi": _PSI}, {"released": 60}
    ),
    variants=(
        Calibration(
            "phi told initial",
            {"phi": "Beta([7, 7], 3)", "p": "Beta([8, 8], 8)", "psi": "Dirichlet([[7, 3], [3, 7]])"}
            | {"told": "Beta([7, 7], 3)", "initial": "Dirichlet(5, 5)"},
            {"states": 2, "released": 60, "unknown": "U"},
            {"unknown": "U"},
        ),
        Calibration(
            "phi p reporting",
            {"phi": "Beta([7, 7], 3)", "p": "Beta([8, 8], 8)", "psi": "Dirichlet([[7, 3], [3, 7]])"}
            | {"reporting": "Beta(6, 14)"},
            {"states": 2, "released": 60},
        ),
    ),
)
