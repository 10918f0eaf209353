"""The formulas of density, detection and survival on the plane, and the variables that they may hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._errors import InputError, quoted
from ...engine.spec.formulas.columns import Variable
from ...engine.spec.formulas.regression import Link
from ..common.rates import NO_MARKING, RatePlan, Refusals, formula_of
from ..common.variables import RESPONSES, Scope, VariableSource, along, as_variable, by_unit, fixed_sources
from ..data import Captures
from ..states.sessions import by_occasion, by_session
from .arrays import Units
from .data import Detections
from .masks import Mask

_OF_SESSIONS: Refusals = dict.fromkeys(
    ("marking", "class", "response"), "belongs to an animal, and not to a place or a session. Leave it out"
)


CAUGHT_HERE = "caught_here"
# By an animal's past: the usual three, and then the last two again at a trap that has had it in this session.
_WITH_TRAPS = {name: (*values, *values[1:]) for name, values in RESPONSES.items()} | {CAUGHT_HERE: (0, 0, 0, 1, 1)}


def _response(by_past: Sequence[float]) -> VariableSource:
    return VariableSource("response", lambda *_: Variable(along(1, by_past), stepwise=True))


def _as_histories(units: Units) -> Captures:
    """The units as plain capture histories, which know the variables of animals and of occasions."""
    data = units.data
    intervals = np.zeros(len(data._session) - 1)
    intervals[data.lengths.cumsum()[:-1] - 1] = data.intervals
    return Captures(
        source=data.source,
        histories=units.caught,
        counts=np.ones(len(units.animal), int),
        removed=units.lost,
        unsampled=np.zeros_like(units.caught),
        intervals=intervals,
        names=tuple(f"animal {quoted(data.ids[each])}" for each in units.animal),
        attributes={},
        traits={name: values[units.animal] for name, values in data.traits.items()},
        covariates=data.covariates,
        faults=data.faults,
    )


def _of_places(columns: Mapping[str, np.ndarray], names: list[str]) -> dict[str, VariableSource]:
    def absent(column: str, place: int, _: int) -> str:
        return f"{names[place]} has no {quoted(column)}. Fill it in, or take it out of the formula."

    return {
        name: by_unit("region", as_variable(values[:, None]), partial(absent, name)) for name, values in columns.items()
    }


def _of_sessions(data: Detections, session: np.ndarray) -> dict[str, Variable]:
    times = np.append(0.0, data.intervals.cumsum())
    return {
        "session": Variable(along(4, session), data.sessions),
        "Session": Variable(along(4, times[session]), stepwise=True),
    }


def detection_plans(units: Units, options: Mapping[str, Any], links: Mapping[str, Link]) -> dict[str, RatePlan]:
    """The plans of `p` and `sigma`, by class, past, trap, stratum and occasion."""
    data = units.data
    own = fixed_sources(_of_sessions(data, data._session) | {"visit": Variable(along(4, data._visit + 1)).as_factor()})
    own |= _of_places(
        data.trap_covariates | {"trap": np.array(data.traps)}, [f"Trap {quoted(each)}" for each in data.traps]
    )
    columns = {*data.traits, *data.covariates, *own}
    formulas = [formula_of(options, name) for name in links]
    names = {name for formula in formulas if formula for name in formula.names}
    learns = f"model.{CAUGHT_HERE}" in names or (CAUGHT_HERE in names and CAUGHT_HERE not in columns)
    if learns:
        own |= {name: _response(values) for name, values in _WITH_TRAPS.items()}
    scope = Scope(by_occasion(_as_histories(units)), options, own=own, sums_blanks=True)
    needed = np.broadcast_to(data.usage.any(0), units.caught.shape)
    if units.data.traits and not units.is_open:  # an animal's covariates are needed in its own session alone
        needed = needed & (data._session == units.session[:, None])
    pasts: tuple[np.ndarray, ...] = (needed, needed & (data._visit > 1), needed & (data._visit > 0))
    pasts += pasts[1:] * learns
    plan = partial(RatePlan, scope=scope, needed=needed, period="occasion", states=data.traps, pasts=pasts)
    return {name: plan(name=name, link=link, refused=NO_MARKING) for name, link in links.items()}


def session_plans(
    units: Units, mask: Mask, options: Mapping[str, Any], links: Mapping[str, Link]
) -> dict[str, RatePlan]:
    """The plans of `density` by cell and session, and of any `phi` by session."""
    data, count = units.data, len(units.data.sessions)
    pooled = by_session(_as_histories(units))
    pooled = replace(pooled, histories=pooled.histories[:1], counts=pooled.counts[:1], traits={})
    own, found = fixed_sources(_of_sessions(data, np.arange(count))), {}
    for name, link in links.items():
        places, needed = {}, np.arange(count)[None] < count - (name == "phi")
        if name == "density":
            given = data.mask_covariates if data.mask is not None else {}
            columns = dict(zip("xy", mask.centres.T / 1000)) | given
            places = _of_places(columns, [f"Cell {cell + 1} of the mask" for cell in range(len(mask) * bool(given))])
        scope = Scope(pooled, options, own=own | places)
        cells = ("",) * len(mask)
        found[name] = RatePlan(name=name, scope=scope, needed=needed, link=link, states=cells, refused=_OF_SESSIONS)
    return found


def refuse_session_in_density(rate: RatePlan, reason: str) -> None:
    """Where the density formula can give only the pattern in space."""
    for name in rate.uses("state", "occasion"):
        raise InputError(f"In the formula for density, {name} cannot be estimated, since {reason}. Leave it out.")
