"""The robust design: sessions of several occasions, with a population that is closed within each and open between.

Between sessions an animal survives with probability phi^length. One that is available goes away with probability
`leave` (γ″), and one that is away stays so with `stay_away` (γ′). An available animal is caught in a session with
probability p* = 1 − ∏ (1 − p). Given the first session in which it was caught:

    P(history) = P(the later sessions in which it is caught) × ∏ P(its captures in a session) / p*

A session in which nobody looked has p* = 0, and no N. Each animal caught in another stands for 1/p* of those
available, and they sum to N.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, Literal, get_args

import numpy as np

from ..._errors import InputError, listing
from ...distributions.algorithms.hidden_markov import HiddenMarkov, forward, logs_by_class, without_pasts
from ...engine.diagnostics.evidence import Check
from ...engine.diagnostics.standing import Alternative, each_choice
from ...engine.inference.identifiability import STATISTICS
from ...engine.lazy import Array, Figure, PRNGKey, jax, jnp
from ...engine.modelling.arrays import joined, log_sum
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results import charts
from ...engine.results.charts import Chart
from ...engine.results.overview import Overview
from ...engine.results.result import Result
from ...engine.results.wording import estimate
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import PROBABILITY, Option, number, several
from ...engine.spec.parameters import Axis, Quantity, Request, Setup, Site, pad, row_names
from ...tables.files import Source
from ..common.findings import MEANINGS, range_words, rate_sentences
from ..common.layout import layout_of
from ..common.options import AGES, SEPARATE, Blocks
from ..common.rates import NO_MARKING, Refusals, logit_link, survival_start
from ..common.remedies import Remedies
from ..common.simulation import CHANCES, members, room_for, sample_of
from ..common.standing import (
    ASSUMPTIONS,
    by_time,
    capture_alternatives,
    unlike_animals,
)
from ..common.totals import sampled_by
from ..common.variables import along
from ..data import MAX_OCCASIONS, Captures, pooled_places
from ..read import captures_with
from .bound import BoundSessions
from .checks import Steps, state_checks, transients
from .findings import rows_panel, state_figures, state_tables
from .layout import StateLayout, looked_for
from .paths import Events, followed_until
from .rates import StateRatePlan, scope_of
from .scoring import maximum_likelihood, pointwise
from .session_checks import emigration, unbounded_sessions, within_sessions
from .sessions import (
    Sessions,
    by_occasion,
    by_session,
    caught_at_all,
    caught_by_class,
    logs_by_level,
    logs_within,
    session_starts,
    sessions_of,
    visit_terms,
    visits_of,
)
from .simulation import SPACING, as_given, each_of
from .survey import Rates, Survey, leaving, over_interval, transition_matrices

Emigration = Literal["none", "random", "markov"]


@model_function
def robust_design(
    data: "Captures | Source",
    *,
    phi: str = "constant",
    p: str = "constant",
    emigration: Emigration = "none",
    leave: str = "constant",
    stay_away: str = "constant",
    separate: Blocks = (),
    initial_age: str | Sequence[float] | None = None,
    age_classes: Sequence[float] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """Abundance in each session, with survival and temporary emigration between them. Reports `N`.

    Args:
        phi: Survival "constant", by "time", or a formula; and likewise `leave` and `stay_away`.
        p: Capture "constant", by "session", by "time", or a formula, which may hold `session` and `visit`.
        emigration: "none"; "random", in which `stay_away` equals `leave`; or "markov".
        separate: The rates that differ between groups.
        initial_age: The column of ages at first capture, or an age for each group, from which `age` and `Age` start.
        age_classes: The ages at which the levels of `age` begin.
        **reading: Options of `read_captures`, such as `intervals`, with 0 between the occasions of a session.
    """
    formulas = {"phi": phi, "p": p, "leave": leave, "stay_away": stay_away, "separate": separate}
    ages = {"initial_age": initial_age, "age_classes": age_classes}
    model: BoundSessions = bind("robust-design", data, priors, emigration=emigration, **formulas, **ages, **reading)
    rates = model.rates("phi", "p", "leave", "stay_away")
    levels = model.observe_sessions(_hidden_markov(model.survey, rates), rates)
    model.report_available(rates, levels)


def _hidden_markov(survey: Survey, rates: Rates) -> HiddenMarkov:
    """The equations between sessions, for the model and for its scoring alike.

    The states are available and, with emigration, away. The one event is a session with any capture.
    """
    if survey.own.class_logs is None:
        detection = caught_at_all(survey.own, rates)[..., None, None, 1:, :, None]
    else:  # the classes are the levels of a factor, which an animal keeps
        detection = caught_by_class(survey.own, rates)[..., None, 1:, :, None]
    survival = over_interval(survey, rates["phi"]) if "phi" in rates else 1 + 0 * detection
    transition = survival[..., None]
    if "leave" in rates:
        away = joined(leaving(rates["leave"]), leaving(rates.get("stay_away", rates["leave"])))
        transition = transition_matrices(survey, survival, joined(1 - away[..., None], away[..., None]))
        detection = detection * np.array([1.0, 0.0])
    return without_pasts(HiddenMarkov.of(transition, detection, 1 - survival, shown=1))


_WITHIN: Refusals = dict.fromkeys(
    ("class", "response"), "belongs to the captures within a session, so only p can have it"
)


class _RobustLayout(StateLayout):
    unit = "an animal's history given the first session in which it was caught"
    likelihood = "a robust design, given capture"
    period = "session"
    hidden_markov = staticmethod(_hidden_markov)

    @cached_property
    def pooled(self) -> Captures:
        return by_session(self.data)

    @property
    def intervals(self) -> np.ndarray:
        return self.pooled.intervals

    @property
    def periods(self) -> int:
        return self.pooled.occasions

    @property
    def releases(self) -> int:
        return int(self.data.counts @ self.data.histories.sum(1))

    @cached_property
    def looked(self) -> np.ndarray:
        """Whether anyone looked for each group in each session, (groups, sessions)."""
        sampled = sampled_by(self.data, self.data._membership, max(len(self.data.groups), 1))[0]
        return np.logical_or.reduceat(sampled, session_starts(self.data), 1)

    @cached_property
    def counted(self) -> np.ndarray:
        """The sessions, from 0, in which someone looked."""
        return np.flatnonzero(self.looked.any(0))

    @cached_property
    def seen(self) -> np.ndarray:
        """The animals caught in each session in which someone looked, by group if there are groups."""
        seen = np.zeros((max(len(self.data.groups), 1), self.periods))
        np.add.at(seen, self.data._membership, self.data.counts[:, None] * self.pooled.histories)
        return seen[:, self.counted] if self.groups else seen[0, self.counted]

    @cached_property
    def paths(self) -> Events:
        events = self.pooled.histories.astype(np.int8)
        states = ("available", "away")[: 1 + (self.request.options["emigration"] != "none")]
        return Events(events, followed_until(events, self.data.removed), states, ("caught",), (0,))

    @cached_property
    def plans(self) -> dict[str, StateRatePlan]:
        data, kind, steps = self.data, self.request.options["emigration"], range(self.paths.steps)
        scope, left = (
            scope_of(self.pooled, self.request, sums_blanks=True),
            np.pad(self.paths.followed, ((0, 0), (0, 1))),
        )
        between, plans = partial(StateRatePlan, scope=scope, refused=_WITHIN), []
        if steps:
            plans.append(between(name="phi", needed=left, span=steps, link=logit_link(survival_start(self.intervals))))
        if kind != "none":
            plans.append(between(name="leave", needed=left, span=steps, link=logit_link(0.2)))
        if kind == "markov":  # no marked animal is away until the second session
            later = left & (left.cumsum(1) > 1)
            plans.append(between(name="stay_away", needed=later, span=steps[1:], link=logit_link(0.4)))
        visit = np.arange(data.occasions) - session_starts(data)[data._session]
        own = {
            name: Variable(along(4, places + 1)).as_factor()
            for name, places in (("session", data._session), ("visit", visit))
        }
        looked = looked_for(data)
        capture = StateRatePlan(
            name="p",
            scope=scope_of(by_occasion(data), self.request, own, sums_blanks=True),
            needed=looked,
            span=range(data.occasions),
            link=logit_link(0.3),
            period="occasion",
            looked=looked,
            pasts=(looked, looked & (visit > 1), looked & (visit > 0)),
            refused=NO_MARKING,
        )
        plans.insert(1, capture)
        return {plan.name: plan for plan in plans}

    @property
    def between(self) -> list[StateRatePlan]:
        return [rate for rate in self.plans.values() if rate.name != "p"]

    @property
    def moving(self) -> list[StateRatePlan]:
        """Random emigration forgets the past, so that the length of a step is nothing to it."""
        return [self.plans["leave"], self.plans["stay_away"]] if "stay_away" in self.plans else []

    def own(self, records: np.ndarray, stratum: np.ndarray, units: np.ndarray, request: Request, rows: str) -> Sessions:
        pasts, sessions = 3 if self.uses("response") else 1, self.room(request) + 1
        shape = (pasts, sessions, request.size(self.data.occasions), len(units))
        found = sessions_of(self.data, visits_of(self.data), records, stratum, self.looked, shape, request, rows)
        return found._replace(class_logs=self.class_logs(records))

    def logs(self, survey: Survey, rates: Rates) -> np.ndarray:
        if self.blank_factor is None:
            return super().logs(survey, rates) + logs_within(survey.own, rates)
        between = logs_by_class(forward(self.hidden_markov(survey, rates), survey.lanes), survey.tally)
        return np.asarray(log_sum(logs_by_level(between, survey.own, rates).swapaxes(-1, -2)))

    def impossible(self, survey: Survey, rates: Rates) -> np.ndarray:
        terms, found = np.append(visit_terms(rates)[0].max(0), 1.0), super().impossible(survey, rates)
        found[survey.own.caught[(terms[survey.own.tally.cells] <= 0).any(1), 0]] = True
        return found


def _refuse_design(layout: _RobustLayout) -> None:
    data, kind = layout.data, layout.request.options["emigration"]
    if layout.blank_factor and layout.class_count > len(layout.blank_factor.levels):
        raise InputError(
            f"{layout.blank_factor.column} is blank for some animals, and here cannot be summed out beside mixture or "
            "(1 | animal). Drop that term, or give the blanks a level such as 'unknown'."
        )
    if data.intervals.all():
        raise InputError(
            f"{data.source} does not say which occasions make a session. Give --intervals, with 0 between the "
            f"occasions of a session: {data.occasions - 1} values, as in 0,0,1,0,0 for two sessions of three."
        )
    if len(layout.counted) < (least := {"none": 1, "random": 2, "markov": 3}[kind]):
        raise InputError(
            f"--emigration {kind} needs {least} sessions or more, and there are {len(layout.counted)}. Drop it."
        )
    if any(key.partition("[")[0] == "N" for key in layout.request.keys):
        raise InputError("N takes no prior here, since the likelihood is conditioned on capture. Give p one instead.")


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default each probability has a uniform prior, and N is as under a prior of 1/N."""
    layout = _RobustLayout(data, request)
    _refuse_design(layout)
    idle = {"phi": "there is one session", "leave": "--emigration is none", "stay_away": "--emigration is not markov"}
    layout.refuse_idle({name: ("constant", reason) for name, reason in idle.items()})
    sessions = Axis.of("counted_session", (layout.counted + 1).tolist(), layout.room(request) + 1)
    axes, maximised = (*filter(None, [layout.groups]), sessions), request.method == "mle"
    exist = layout.looked[:, layout.counted].reshape(layout.seen.shape)
    quantities = [Quantity("N", axes, judged=True, whole=True, low=layout.seen, leading=True, exist=exist)]
    warnings = pooled_places(data, False)
    if empty := list(compress(row_names("N", axes), (exist & (layout.seen == 0)).flat)):
        warnings.append(f"No animal was caught for {listing(empty)}, so the data give only an upper limit, by NUTS.")
    moving = pad(np.atleast_2d(layout.seen > 0), sessions.size)
    if maximised:
        quantities.append(Quantity(STATISTICS, (Axis.of("statistic", range(moving.size)),)))
    setup = layout.setup(quantities, warnings)
    return replace(
        setup,
        structure=setup.structure | {"maximised": maximised, "grouped": bool(layout.groups)},
        latents=[*setup.latents, *([Site("_error", moving)] if maximised else [])],
    )


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[tuple[int, tuple[int, ...]], dict[str, np.ndarray]]:
    count, kind = settings["sessions"], settings["emigration"]
    visits = each_of(settings, "visits", count, "sessions").astype(int)
    values = {name: each_of(settings, name, count - 1, "intervals") for name in ("phi", "intervals")}
    for name, used in (("leave", kind != "none"), ("stay_away", kind == "markov")):
        if settings[name] is not None and not used:
            raise InputError(f"{name} has no effect with emigration={kind}. Set emigration=markov, or drop it.")
    leave = 0.0 if kind == "none" else 0.2 if settings["leave"] is None else settings["leave"]
    stay_away = leave if kind != "markov" else 0.5 if settings["stay_away"] is None else settings["stay_away"]
    steady = np.round(settings["N"] * (1 - values["phi"] ** values["intervals"]))
    recruits = steady if settings["recruits"] is None else each_of(settings, "recruits", count - 1, "intervals")
    values |= {
        "entering": np.append(settings["N"], recruits).astype(int),
        "p": each_of(settings, "p", count, "sessions"),
    }
    values |= {"leave": np.asarray(leave), "stay_away": np.asarray(stay_away), "loss": np.asarray(settings["loss"])}
    return (room_for(values["entering"].sum(), {"entry": np.zeros(visits.sum())}), tuple(visits.tolist())), values


def _draw(static: tuple[int, tuple[int, ...]], key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    room, visits = static
    (real, cohort), most = members(values["entering"], room), np.arange(max(visits))

    def session(carried: tuple[Array, Array], at: dict[str, Array]) -> tuple[Any, dict[str, Array]]:
        keys, (alive, away) = jax.random.split(at["key"]), carried
        (catching, losing), (dying, going) = (
            jax.random.uniform(keys[0], (2, len(most), room)),
            jax.random.uniform(keys[1], (2, room)),
        )
        alive = alive | (real & (cohort == at["t"]))
        caught = alive & ~away & (catching < at["p"]) & at["held"][:, None]
        lost = caught & (losing < values["loss"])
        caught &= lost.cumsum(0) - lost == 0
        survivors = alive & ~lost.any(0) & (dying < at["survival"])
        later = alive & (going < jnp.where(away, values["stay_away"], values["leave"]))
        return (survivors, later), {"caught": caught, "removed": lost.any(0), "N": (alive & ~away).sum()}

    held = most < np.array(visits)[:, None]
    steps = {"t": jnp.arange(len(visits)), "key": jax.random.split(key, len(visits)), "p": values["p"], "held": held}
    steps["survival"] = jnp.append(values["phi"] ** values["intervals"], 1.0)
    lives = jax.lax.scan(session, (jnp.zeros(room, bool),) * 2, steps)[1]
    return lives | {"caught": lives["caught"][held].T, "removed": lives["removed"].any(0)}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    (_, visits), values = _plan(settings)
    intervals = np.zeros(sum(visits) - 1)
    intervals[np.cumsum(visits)[:-1] - 1] = values["intervals"]
    truth = {"N": drawn["N"].astype(np.int64)} | as_given(settings, "p", *["phi"] * (len(visits) > 1))
    away = ("leave", "stay_away")[: get_args(Emigration).index(settings["emigration"])]
    return sample_of(drawn, 1, intervals, form="sessions"), truth | {name: values[name] for name in away}


_EMIGRATION = Option(
    "emigration",
    "temporary emigration: none (default), random, or markov",
    default="none",
    choices=get_args(Emigration),
)
_SIMULATOR = Simulator(
    (
        Option("N", "animals in the first session", number(1, whole=True), 200),
        Option("recruits", "animals entering in each interval (as many as die)", several(number(0, whole=True))),
        Option("sessions", "number of sessions", number(1, MAX_OCCASIONS // 2, whole=True), 5),
        Option(
            "visits", "occasions in a session, one value or one for each", several(number(1, 100, whole=True)), (4,)
        ),
        Option("phi", "survival per unit of time, one value or one for each interval", CHANCES, (0.75,)),
        Option("p", "capture on an occasion, one value or one for each session", CHANCES, (0.3,)),
        _EMIGRATION,
        Option("leave", "with emigration, the chance of going away (0.2)", PROBABILITY),
        Option("stay_away", "with markov emigration, the chance of staying away (0.5)", PROBABILITY),
        *SPACING,
    ),
    _plan,
    _draw,
    _collect,
    carried=("emigration",),
)


# The answer


def _sentences(result: Result) -> list[str]:
    data, rows = result.data, np.array(row_names("N", result.axes["N"])).reshape(-1, len(result.labels("N")))
    lines = []
    for group, every in zip(data.groups or [""], rows):
        own = result.table.loc[every, "mean"].dropna().index
        first = f", against {estimate(result, own[0])} in the first" if len(own) > 1 else ""
        lines.append(
            f"{f'Of {data.group} {group}, about' if group else 'About'} {estimate(result, own[-1])} animals were "
            f"available in the last session{first}."
        )
    phrases = {
        "phi": "Survival per {}",
        "p": "The chance of capture on an occasion",
        "leave": "The chance of being away in a session" + " after being available" * ("stay_away" in result.axes),
        "stay_away": "The chance of staying away",
    }
    return [*lines, f"In all, {data.animals:,} animals were seen.", *rate_sentences(result, phrases)]


def _figures(result: Result) -> dict[str, Chart]:
    caption = f"Animals available in each session, with those caught as dashes. {range_words(result)}"
    titles = {"phi": "survival", "p": "capture", "leave": "going away", "stay_away": "staying away"}
    shared = state_figures(result, layout_of(_RobustLayout, result), titles)
    return {"abundance": Chart("Abundance", caption, partial(_plot_available, result), 3.0)} | shared


def _plot_available(result: Result, figure: Figure) -> None:
    axes, seen = figure.subplots(), np.atleast_2d(layout_of(_RobustLayout, result).seen)
    for series, own in enumerate(seen):
        axes.plot(charts.aside(range(len(own)), series, len(seen)), own, "_", color=charts.colour(series))
    rows_panel(axes, result, "N", "animals available")
    axes.set_xlabel("session")


def _emigration(remedies: Remedies) -> list[Alternative]:
    """Random temporary emigration, as an alternative to none."""
    is_none = remedies.result.options["emigration"] == "none"
    return each_choice(ASSUMPTIONS["emigration"], "emigration", ["random"] * is_none)


def _unbounded(steps: Steps) -> list[Check]:
    return unbounded_sessions(steps.result, layout_of(_RobustLayout, steps.result).seen)


def _between_sessions(steps: Steps) -> list[Check]:
    return [*transients(steps), *emigration(steps)] if len(steps.t) else []


def _rate(name: str, about: str) -> Option:
    return rate_option(name, f"{about}: constant (default), for each interval, or a formula", "constant", "time")


_CALIBRATED = {"phi": "Beta(15, 5)", "p": "Beta(6, 14)"}

ROBUST_DESIGN = Model(
    name="robust-design",
    about="abundance, survival and temporary emigration from sessions of several occasions",
    citation="The design of Pollock (1982), in the model of Kendall, Nichols and Hines (1997), conditioned on capture.",
    kind=captures_with(form="sessions", layout=_RobustLayout),
    function=robust_design,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundSessions,
    options=(
        _rate("phi", "survival"),
        rate_option(
            "p",
            "capture: constant (default), by session, by time, or a formula",
            "constant",
            "session",
            "time",
            session="~ session",
        ),
        _EMIGRATION,
        _rate("leave", "the chance of going away"),
        _rate("stay_away", "the chance of staying away"),
        SEPARATE,
        *AGES,
    ),
    overview=Overview(("N[last]", "phi", "p"), "N", "The number available in each session."),
    sentences=_sentences,
    meanings=MEANINGS,
    checks=state_checks(_RobustLayout, (_between_sessions, within_sessions, _unbounded), ("N", "phi")),
    alternatives=capture_alternatives(_RobustLayout, by_time("by-occasion", "p"), unlike_animals, _emigration),
    figures=_figures,
    tables=lambda result: state_tables(result, layout_of(_RobustLayout, result)),
    pointwise=partial(pointwise, _RobustLayout),
    methods={"mle": maximum_likelihood(_RobustLayout)},
    blocks=("phi", "p", "leave", "stay_away"),
    calibration=Calibration("phi p", _CALIBRATED, {"N": 100, "recruits": 25}),
    variants=(
        Calibration(
            "phi p leave stay_away",
            _CALIBRATED | {"leave": "Beta(5, 15)", "stay_away": "Beta(8, 8)"},
            {"N": 100, "recruits": 25, "emigration": "markov"},
            {"emigration": "markov"},
        ),
    ),
)
