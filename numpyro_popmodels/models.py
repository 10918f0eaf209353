"""The one list of models. Each is a plain NumPyro function, imported when first asked for."""

from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from ._errors import unknown as _unknown
from .biomass import records as _biomass
from .captures import records as _captures
from .counts import records as _counts
from .engine.record import Model as _Model
from .removals import records as _removals

if _TYPE_CHECKING:
    from .biomass.functions import surplus_production as surplus_production
    from .captures.functions import cormack_jolly_seber as cormack_jolly_seber
    from .captures.functions import jolly_seber as jolly_seber
    from .captures.functions import regional_jolly_seber as regional_jolly_seber
    from .captures.functions import spatial_jolly_seber as spatial_jolly_seber
    from .counts.functions import growth as growth
    from .counts.functions import mark_resight as mark_resight
    from .counts.functions import state_space as state_space
    from .removals.functions import catch_at_age as catch_at_age
    from .removals.functions import depletion as depletion

_RECORDS = {
    record.name: record
    for record in (
        _captures.JOLLY_SEBER,
        _captures.CORMACK_JOLLY_SEBER,
        _captures.REGIONAL_JOLLY_SEBER,
        _captures.SPATIAL_JOLLY_SEBER,
        _counts.GROWTH,
        _counts.STATE_SPACE,
        _counts.MARK_RESIGHT,
        _biomass.SURPLUS_PRODUCTION,
        _removals.DEPLETION,
        _removals.CATCH_AT_AGE,
    )
}

__all__ = [name.replace("-", "_") for name in _RECORDS]


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(str(_unknown("model", name, __all__)))
    return _RECORDS[name.replace("_", "-")].function.load()


def __dir__() -> list[str]:
    return __all__


def _record(model: _Any) -> _Model | None:
    """The record of a model given by name or as a function; None for a user's own function."""
    if callable(model):
        return next((record for record in _RECORDS.values() if record.function.names(model)), None)
    if not isinstance(model, str) or model.replace("_", "-") not in _RECORDS:
        raise _unknown("model", model, _RECORDS)
    return _RECORDS[model.replace("_", "-")]
