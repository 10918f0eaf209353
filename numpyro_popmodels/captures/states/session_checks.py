"""The checks of a robust design: of the closed population within each session, and of emigration between them."""

from functools import partial

import numpy as np

from ..._errors import how_many
from ...engine.diagnostics.advice import advised, remedy
from ...engine.diagnostics.evidence import Check, extrapolation_check
from ...engine.results.result import Result
from ...engine.spec.parameters import row_names
from ..common.checks import FEW_RECAPTURES, by_occasion_check, first_capture_check, heterogeneity_check, too_few
from ..common.evidence import judged, of_chi_squared, of_z
from ..common.remedies import holds
from .checks import Steps, recent_capture
from .layout import StateLayout
from .score_tests import Trials, classes_of, pearson, score
from .scoring import draws_for
from .sessions import Visits, session_starts, visits_of


def emigration(steps: Steps) -> list[Check]:
    """Whether animals known to be alive are missed in whole sessions, or in runs of them, more than p* explains."""
    kind, chosen, checks = steps.result.options["emigration"], steps.next > 0, list[Check]()
    if kind == "none":
        checks += judged(
            "assumption",
            "emigration",
            of_z(score(steps.caught(chosen), -np.ones(1)), sides=1),
            "There is no sign of temporary emigration",
            "Animals known to be alive are missed in whole sessions more often than the captures within sessions "
            "explain ({}). They are away at times, or some are much harder to catch, so p and phi are too low.",
            lambda: advised(" Give {}.", remedy(emigration="random")),
        )
    if kind != "markov":
        checks += judged(
            "assumption",
            "markov-emigration",
            of_z(recent_capture(steps), sides=2),
            "There is no sign of absences that depend on the last session",
            "Whether an animal is caught in a session depends on whether it was in the last ({}), as when those away "
            "tend to stay away, or to return. That biases phi.",
            lambda: advised(" Give {}.", remedy(emigration="markov")),
        )
    return checks


def _forecasts(result: Result, layout: StateLayout, visits: Visits) -> np.ndarray:
    """The chance of each capture, (H, T), given the session so far, and that the animal was caught in it."""
    data, found = result.data, np.zeros(result.data.histories.shape)
    ends = np.append(session_starts(data)[1:], data.occasions)
    most = draws_for(len(layout.strata.units) * data.occasions * len(layout.nodes) * 3)
    for records in layout.blocks():
        survey, stratum = layout.survey(records), np.unique(layout.strata.of_unit[records], return_inverse=True)[1]
        total, shares, count = np.zeros(()), np.zeros(()), 0
        for rates in layout.rates_at(records, survey, partial(result.some, most=most)):
            own = np.asarray(rates["p"])[..., 0]
            total, count = total + own.sum(0), count + len(own)
            shares = shares + np.broadcast_to(rates.get("shares", 1.0), own.shape[:2]).sum(0)
        capture, past = total / count, np.minimum(visits.past[records], own.shape[2] - 1)
        for t, session in enumerate(data._session):
            if not t or session != data._session[t - 1]:
                weights = np.repeat(shares[:, None], len(records), 1)
            chance = capture[:, past[:, t], t, stratum]
            later = 1 - np.prod(1 - capture[:, 0, t : ends[session]], 1)[:, stratum]
            possible = (weights * np.where(visits.past[records, t] > 0, 1.0, later)).sum(0)
            found[records, t] = (weights * chance).sum(0) / np.maximum(possible, 1e-300)
            weights = weights * np.where(data.histories[records, t], chance, 1 - chance)
    return np.minimum(found, 1.0)


def within_sessions(steps: Steps) -> list[Check]:
    """The tests of a closed population, over all the sessions together."""
    result, layout, data = steps.result, steps.layout, steps.result.data
    visits = visits_of(data)
    record, t = np.nonzero(visits.active)
    chances = _forecasts(result, layout, visits)[record, t, None]
    every = Trials(1.0 * data.histories[record, t, None], chances, data.counts[record])
    so_far, past, group = visits.so_far[record, t], visits.past[record, t], data._membership[record]
    marked, advice = so_far > 0, partial(steps.remedies.term, "p")
    again = Trials(*(each[marked] for each in every))
    response = score(every, marked[:, None], classes_of(data._session[t], group))
    chi_squared, cells = pearson(every, classes_of(t, group))
    return [
        *by_occasion_check(of_chi_squared(chi_squared, cells, result.options) if cells else None, steps.remedies),
        *heterogeneity_check(
            "assumption",
            of_z(score(again, so_far[marked, None], classes_of(t[marked], group[marked])), sides=1),
            lambda: "" if layout.uses("class") else advice("mixture"),
        ),
        *judged(
            "assumption",
            "closure",
            of_z(score(again, past[marked, None] == 2, classes_of(t[marked], group[marked], so_far[marked])), sides=1),
            "There is no sign of comings and goings within a session",
            "An animal's captures within a session come closer together than chance allows ({}). If animals come or go "
            "during a session, N is more than were there at any one time: keep shorter sessions.",
            lambda: advised(" If one capture makes the next more likely, give {}.", advice("caught_last")),
        ),
        *first_capture_check(
            of_z(response, sides=2),
            response is not None and response < 0,
            "N",
            lambda: advised(" Try {}.", advice("caught_before")),
        ),
        *_few_recaptures(result, float(again.counts @ again.outcomes[:, 0])),
    ]


def _few_recaptures(result: Result, count: float) -> list[Check]:
    opening = f"With only {how_many(round(count), 'recapture')} within sessions"
    consequence = "the prior for p decides much of N. Quote its median and interval."
    return too_few("few-recaptures-within", opening, result, consequence, "p") if count < FEW_RECAPTURES else []


def unbounded_sessions(result: Result, seen: np.ndarray) -> list[Check]:
    """Whether any session's N is far beyond the animals seen in it."""
    rows = row_names("N", result.axes["N"])
    ratios = np.where(seen > 0, result.ranges("N")[0] / np.maximum(seen, 1), 0).ravel()
    worst = int(np.nan_to_num(ratios).argmax())
    varies = any(holds(result, "p", variable) for variable in ("session", "time"))
    sharing = advised(", as would sharing p between the sessions, with {}", remedy(p="constant") if varies else "")
    advice = "More recaptures would bound it" + sharing + "."
    return [extrapolation_check(result, rows[worst], float(seen.flat[worst]), advice)]
