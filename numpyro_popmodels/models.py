"""The one list of models. Each is a plain NumPyro function, and the module that holds it also holds its record."""

import inspect as _inspect
import typing as _typing

from ._errors import InputError as _InputError
from ._errors import quoted as _quoted
from ._errors import unknown as _unknown
from .engine.record import Model as _Model
from .engine.spec.data import pass_through_jit as _pass_through_jit

# isort: off
from .captures.jolly_seber import jolly_seber as jolly_seber
from .captures.cormack_jolly_seber import cormack_jolly_seber as cormack_jolly_seber
from .captures.regional.regional_jolly_seber import regional_jolly_seber as regional_jolly_seber
from .captures.line.spatial_jolly_seber import spatial_jolly_seber as spatial_jolly_seber
from .counts.growth import growth as growth
from .counts.state_space import state_space as state_space
from .counts.resighted.mark_resight import mark_resight as mark_resight
from .biomass.surplus_production import surplus_production as surplus_production
from .removals.periods.depletion import depletion as depletion
from .removals.ages.catch_at_age import catch_at_age as catch_at_age
from .captures.closed.closed_population import closed_population as closed_population
from .captures.states.multi_state import multi_state as multi_state
from .captures.events.multi_event import multi_event as multi_event
from .captures.states.robust_design import robust_design as robust_design
from .captures.states.live_dead import live_dead as live_dead
from .captures.nests.nest_survival import nest_survival as nest_survival
from .captures.plane.spatial_capture import spatial_capture as spatial_capture
from .counts.panel.site_counts import site_counts as site_counts
from .unmarked.visits.occupancy import occupancy as occupancy
from .unmarked.visits.n_mixture import n_mixture as n_mixture
from .unmarked.transects.distance import distance as distance
from .integrated.integrated import integrated as integrated
# isort: on

# The functions are handed out by `__getattr__`, which first readies JAX for their data.
_FUNCTIONS = {name: globals().pop(name) for name in list(globals()) if not name.startswith("_")}
_RECORDS: dict[str, _Model] = {
    record.name: record
    for function in _FUNCTIONS.values()
    for record in _inspect.unwrap(function).__globals__.values()
    if isinstance(record, _Model) and record.function is function
}


def _record(model: object) -> _Model | None:
    """The record of a model given by name or as a function; None for a user's own function."""
    if callable(model):
        return next((record for record in _RECORDS.values() if record.function is model), None)
    if not isinstance(model, str) or model.replace("_", "-") not in _RECORDS:
        raise _unknown("model", model, _RECORDS)
    return _RECORDS[model.replace("_", "-")]


def _built_in(model: object, otherwise: str) -> _Model:
    """The record of one of the package's models; `otherwise` says what a user's own cannot be."""
    record = _record(model)
    if record is None:
        raise _InputError(f"{_quoted(getattr(model, '__name__', model))} is your own model, and cannot be {otherwise}.")
    return record


if not _typing.TYPE_CHECKING:  # a type checker would accept any name
    __all__ = list(_FUNCTIONS)

    def __getattr__(name: str) -> object:
        if name not in _FUNCTIONS:
            raise AttributeError(str(_unknown("model", name, _FUNCTIONS)))
        for record in _RECORDS.values():
            _pass_through_jit(record.kind.type)
        return _FUNCTIONS[name]

    def __dir__() -> list[str]:
        return __all__
