"""Live captures with dead recoveries (Burnham 1993), which tell death from emigration.

An animal survives an interval with probability phi^length, wherever it is. If it dies, that is reported with
probability `reporting`. A survivor stays where it can be caught with probability fidelity^length, and is then caught
with probability p; one that leaves never returns. For an animal that is present:

    P(caught next) = phi fidelity p        P(recovered in this interval) = (1 − phi) reporting

Without recaptures this is Seber's (1970) model. With known fates, each interval that an animal is watched is a trial.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Literal, get_args

import numpy as np

from ..._errors import InputError, how_many
from ...distributions.algorithms.hidden_markov import HiddenMarkov, without_pasts
from ...engine.diagnostics.advice import advised
from ...engine.diagnostics.evidence import Check
from ...engine.lazy import Array, PRNGKey, jax, jnp
from ...engine.modelling.arrays import joined
from ...engine.modelling.parts import model_function
from ...engine.record import Calibration, Model, Simulator, bind
from ...engine.results.overview import Overview
from ...engine.results.result import Result
from ...engine.spec.choices import Priors
from ...engine.spec.formulas.rewriting import rate_option
from ...engine.spec.options import Option
from ...engine.spec.parameters import Request, Setup
from ...tables.files import Source
from ..common.evidence import judged, of_z
from ..common.findings import MEANINGS, rate_sentences
from ..common.layout import layout_of
from ..common.options import AGES, SEPARATE, Blocks
from ..common.rates import logit_link, survival_start
from ..common.simulation import CHANCES, members, sample_of
from ..common.standing import by_time, capture_alternatives, with_term
from ..data import Captures
from ..read import captures_with
from .bound import BoundStates
from .checks import Steps, state_checks, transients, trap_response
from .findings import state_figures, state_tables
from .known_fates import MOST_GAPS, share_of_gaps, with_known_fates
from .layout import StateLayout, looked_for
from .paths import Events, followed_until
from .rates import StateRatePlan, scope_of
from .score_tests import Trials, classes_of, score
from .scoring import maximum_likelihood, pointwise
from .simulation import RELEASES, SPACING, as_given, each_of, planned_releases, recoveries_in
from .survey import Rates, Survey, arriving, leaving, over_interval

Encounters = Literal["auto", "both", "recoveries", "known-fate"]


@model_function
def live_dead(
    data: "Captures | Source",
    *,
    phi: str = "constant",
    reporting: str = "constant",
    p: str = "constant",
    fidelity: str = "constant",
    encounters: Encounters = "auto",
    separate: Blocks = (),
    initial_age: str | Sequence[float] | None = None,
    age_classes: Sequence[float] | None = None,
    priors: Priors | None = None,
    **reading: object,
) -> None:
    """True survival, from animals found dead, with or without live recaptures.

    Args:
        phi: Survival "constant", by "time", or a formula; and likewise `reporting`, `p` and `fidelity`.
        encounters: "both" live and dead, "recoveries" alone, or "known-fate". By default the file decides.
        separate: The rates that differ between groups.
        initial_age: The column of ages at first capture, or an age for each group, from which `age` and `Age` start.
        age_classes: The ages at which the levels of `age` begin.
        **reading: Options of `read_captures`, such as `group` and `intervals`.
    """
    formulas = {"phi": phi, "reporting": reporting, "p": p, "fidelity": fidelity, "separate": separate}
    ages = {"initial_age": initial_age, "age_classes": age_classes}
    model: BoundStates = bind("live-dead", data, priors, encounters=encounters, **formulas, **ages, **reading)
    model.observe(_hidden_markov(model.survey, model.rates("phi", "reporting", "p", "fidelity")))


def _hidden_markov(survey: Survey, rates: Rates) -> HiddenMarkov:
    """The equations, for the model and for its scoring alike.

    The states are present and, with recaptures, away. The events are a live capture and a recovery.
    """
    survival, fates_are_known = over_interval(survey, rates["phi"]), "reporting" not in rates
    recovered = 1 - survival if fates_are_known else (1 - survival) * leaving(rates["reporting"])
    if "p" in rates:
        stayed = survival * over_interval(survey, rates["fidelity"])
        from_present, from_away = joined(stayed, survival - stayed), joined(np.zeros(1), survival)
        transition = joined(from_present[..., None, :], from_away[..., None, :], axis=-2)
        detection = arriving(rates["p"]) * np.array([1.0, 0.0])
    else:
        transition, detection = survival[..., None], np.full(1, 1.0 * fates_are_known)
    died = 1 - survival - recovered
    return without_pasts(HiddenMarkov.of(transition, detection, died, shown=1, recovered=recovered))


_KINDS = {
    "both": "live recaptures with dead recoveries, by Burnham's model",
    "recoveries": "dead recoveries alone, by Seber's model",
    "known-fate": "known fates, in which every death of an animal that is being watched is found",
}


class _LiveDeadLayout(StateLayout):
    hidden_markov = staticmethod(_hidden_markov)

    @property
    def likelihood(self) -> str:  # type: ignore[override]
        return _KINDS[self.encounters].partition(",")[0]

    @cached_property
    def recovered(self) -> np.ndarray:
        """(H, T), in which interval each was found dead."""
        if self.data.recovered is None:
            raise InputError(
                f"{self.data.source} was read as live captures alone. Give live-dead the file itself, or read it with "
                "form='recoveries'."
            )
        return self.data.recovered[:, None] == np.arange(self.data.occasions)

    @cached_property
    def encounters(self) -> str:
        data = self.data
        given = "known-fate" if data.known_fates else self.request.options["encounters"]
        caught, again = data.histories, data.histories.sum(1) > 1
        unwatched = (self.recovered & ~caught).any(1)
        faults = {
            "recoveries": (again, "is caught again alive"),
            "known-fate": (unwatched, "dies while not watched (01)"),
        }
        if given in faults and faults[given][0].any():
            raise InputError(
                f"{data.source}, {data.names[faults[given][0].argmax()]} {faults[given][1]}, which cannot happen with "
                f"--encounters {given}. Correct it, or give --encounters both."
            )
        if given != "known-fate" and not self.recovered.any():
            raise InputError(
                f"{data.source} holds no recovery, so death cannot be told from emigration. Fit cormack-jolly-seber to "
                "the live captures; or if every animal was watched and none died, give --encounters known-fate."
            )
        if given != "auto" or not again.any():
            return "recoveries" if given == "auto" else str(given)
        return "known-fate" if not unwatched.any() and share_of_gaps(data) <= MOST_GAPS else "both"

    @cached_property
    def paths(self) -> Events:
        data, dead = self.data, self.recovered
        events = np.pad(data.histories, ((0, 0), (0, 1))).astype(np.int8)
        followed = followed_until(
            np.pad(data.histories, ((0, 0), (0, 1))) | np.pad(dead, ((0, 0), (1, 0))), data.removed | dead.any(1)
        )
        followed[:, -1] &= data.last_interval > 0
        if self.encounters == "known-fate":  # 10 says that the animal lived through the interval
            followed = followed & data.histories
            events[:, 1:] |= followed
        events[:, 1:][dead] = 2
        states = ("present", "away") if self.encounters == "both" else ("alive",)
        return Events(events, followed, states, ("alive", "recovered"), (0, -1))

    @cached_property
    def plans(self) -> dict[str, StateRatePlan]:
        data, followed, scope = self.data, self.paths.followed, scope_of(self.data, self.request)
        every, looked = range(data.occasions), looked_for(data)
        plan, survival = partial(StateRatePlan, scope=scope), survival_start(self.intervals)
        intervals = every if data.last_interval else every[:-1]  # the study may end with its last occasion
        plans = [plan(name="phi", needed=followed, span=intervals, link=logit_link(survival))]
        if self.encounters != "known-fate":
            always = np.ones_like(followed)
            plans.append(plan(name="reporting", needed=followed, span=intervals, link=logit_link(0.2), looked=always))
        if self.encounters == "both":
            reached, left = (
                np.pad(followed, ((0, 0), (1, 0)))[:, :-1] & looked,
                followed & (np.array(every) < every[-1]),
            )
            plans += [
                plan(name="p", needed=reached, span=every[1:], link=logit_link(0.4), period="occasion", looked=looked),
                plan(name="fidelity", needed=left, span=every[:-1], link=logit_link(survival**0.5)),
            ]
        return {each.name: each for each in plans}


def _setup(data: Captures, request: Request) -> Setup:
    """Lay the model out. By default each probability has a uniform prior."""
    layout = _LiveDeadLayout(data, request)
    reason = f"these are {layout.likelihood} (see --encounters)"
    layout.refuse_idle(dict.fromkeys(("reporting", "p", "fidelity"), ("constant", reason)))
    return layout.setup()


# The simulator


def _plan(settings: dict[str, Any]) -> tuple[int, dict[str, np.ndarray]]:
    count = settings["occasions"]
    room, values = planned_releases(settings, count)
    values |= {name: each_of(settings, name, count, "intervals") for name in ("phi", "reporting")}
    values["p"] = np.append(0.0, each_of(settings, "p", count - 1, "later occasions"))
    return room, values | {"fidelity": np.append(each_of(settings, "fidelity", count - 1, "intervals between"), 1.0)}


def _draw(room: int, key: PRNGKey, values: dict[str, Array]) -> dict[str, Any]:
    real, cohort = members(values["released"], room)

    def occasion(carried: tuple[Array, Array], at: dict[str, Array]) -> tuple[Any, dict[str, Array]]:
        catching, losing, dying, finding, staying = jax.random.uniform(at["key"], (5, room))
        new = real & (cohort == at["t"])
        alive, present = (each | new for each in carried)
        caught = new | (alive & present & (catching < at["p"]))
        removed = caught & (losing < values["loss"])
        died = alive & ~removed & (dying >= at["phi"] ** at["intervals"])
        fortunes = {"caught": caught, "removed": removed, "found": died & (finding < at["reporting"])}
        return (alive & ~removed & ~died, present & (staying < at["fidelity"] ** at["intervals"])), fortunes

    count = len(values["phi"])
    steps = {name: values[name] for name in ("phi", "reporting", "p", "fidelity", "intervals")}
    steps |= {"t": jnp.arange(count), "key": jax.random.split(key, count)}
    lives = jax.tree.map(jnp.transpose, jax.lax.scan(occasion, (jnp.zeros(room, bool),) * 2, steps)[1])
    return lives | {"removed": lives["removed"].any(1)}


def _collect(drawn: dict[str, Any], settings: dict[str, Any]) -> tuple[Captures, dict[str, Any]]:
    intervals = _plan(settings)[1]["intervals"]
    names = ["phi", "reporting", "p", "fidelity"][: 4 if any(settings["p"]) else 2]
    if all(value == 1 for name in names[1:] for value in settings[name]):
        names = ["phi"]
    more = {"form": "recoveries", "recovered": recoveries_in(drawn), "last_interval": float(intervals[-1])}
    return sample_of(drawn, 1, intervals[:-1], **more), as_given(settings, *names)


_SIMULATOR = Simulator(
    (
        *RELEASES,
        Option("phi", "survival per unit of time, one value or one for each interval", CHANCES, (0.7,)),
        Option("reporting", "chance that a death is reported", CHANCES, (0.3,)),
        Option("p", "recapture; 0 for recoveries alone", CHANCES, (0.4,)),
        Option("fidelity", "chance per unit of time of staying where capture is possible", CHANCES, (0.85,)),
        *SPACING,
    ),
    _plan,
    _draw,
    _collect,
)


# The answer


def _live_tests(steps: Steps) -> list[Check]:
    return [*transients(steps), *trap_response(steps)] if "p" in steps.layout.plans else []


def _early_deaths(steps: Steps) -> list[Check]:
    """Whether the newly marked are found dead as often as the others."""
    trials = Trials(1.0 * (steps.event == 2)[:, None], steps.now[:, 1:], steps.counts)
    rates = [name for name in ("phi", "reporting") if name in steps.layout.plans]
    return judged(
        "assumption",
        "early-deaths",
        of_z(score(trials, (steps.is_new & (steps.gap == 0))[:, None], classes_of(steps.t, steps.group)), sides=2),
        "There is no sign of a first interval unlike the later ones",
        "In the interval just after marking, deaths are found at another rate than later ({}), as when animals are "
        "marked young. So phi is right for neither.",
        lambda: advised(" Give {}.", [steps.remedies.term(rate, "transient") for rate in rates]),
    )


def _censoring(steps: Steps) -> list[Check]:
    """With known fates, whether so many animals were lost from sight that their fates could change the answer."""
    data, paths = steps.result.data, steps.layout.paths
    if "reporting" in steps.layout.plans or data.summary:
        return []
    dead = (paths.events == 2).any(1)
    lost, deaths = data.counts @ (~dead & ~paths.followed[:, -1] & ~data.removed), data.counts @ dead
    tally = (
        f"{how_many(lost, 'animal was', 'animals were')} lost from sight before the end, and "
        f"{how_many(deaths, 'was', 'were')} found dead"
    )
    if lost <= deaths:
        return [Check("assumption", "censoring", True, f"{tally}.")]
    message = (
        f"{tally}. Survival is too high if any vanished because they died. If these are recaptures and chance "
        "recoveries, and not animals that were watched, give --encounters both."
    )
    return [Check("assumption", "censoring", False, message)]


def _sentences(result: Result) -> list[str]:
    phrases = {
        "phi": "Survival per {}",
        "reporting": "The chance that a death is reported",
        "p": "The chance of recapture on an occasion",
        "fidelity": "The chance per {} of staying where capture is possible",
    }
    return [
        *rate_sentences(result, phrases),
        f"These were fitted as {_KINDS[layout_of(_LiveDeadLayout, result).encounters]}.",
    ]


def _rate(name: str, about: str) -> Option:
    return rate_option(name, f"{about}: constant (default), by time, or a formula", "constant", "time")


_TITLES = {"phi": "survival", "reporting": "deaths reported", "p": "recapture", "fidelity": "staying"}

LIVE_DEAD = Model(
    name="live-dead",
    about="true survival from dead recoveries, with or without live recaptures, or from known fates",
    citation="The models of Burnham (1993) and Seber (1970), and known fates as in Pollock et al. (1989).",
    kind=captures_with(form="recoveries", layout=_LiveDeadLayout, summaries=("known fates",), adapt=with_known_fates),
    function=live_dead,
    setup=_setup,
    simulator=_SIMULATOR,
    bound=BoundStates,
    options=(
        _rate("phi", "survival"),
        _rate("reporting", "the chance that a death is reported"),
        _rate("p", "recapture"),
        _rate("fidelity", "the chance of staying where capture is possible"),
        Option(
            "encounters",
            "what the file holds; by default it is recognised",
            default="auto",
            choices=get_args(Encounters),
        ),
        SEPARATE,
        *AGES,
    ),
    overview=Overview(("phi",), "phi", "Survival."),
    sentences=_sentences,
    meanings=MEANINGS,
    checks=state_checks(_LiveDeadLayout, (_live_tests, _early_deaths, _censoring), ("phi",)),
    alternatives=capture_alternatives(
        _LiveDeadLayout,
        with_term("early-deaths", "phi", "transient"),
        by_time("m-array", "phi"),
        by_time("m-array", "reporting"),
    ),
    figures=lambda result: state_figures(result, layout_of(_LiveDeadLayout, result), _TITLES),
    tables=lambda result: state_tables(result, layout_of(_LiveDeadLayout, result)),
    pointwise=partial(pointwise, _LiveDeadLayout),
    methods={"mle": maximum_likelihood(_LiveDeadLayout)},
    blocks=("phi", "reporting", "p", "fidelity"),
    calibration=Calibration(
        "phi reporting p fidelity",
        {"phi": "Beta(14, 6)", "reporting": "Beta(6, 14)", "p": "Beta(8, 12)", "fidelity": "Beta(16, 4)"},
        {"released": 60},
    ),
)
