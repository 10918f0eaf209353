"""Estimate how many animals there are, from captures, counts and catches.

The names listed in `__all__`, and the functions in `models`, are the whole public interface. They load on first
use, so importing the package is quick and touches nothing in JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from . import _source as _source  # first, to note the files before any other is read
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError
from ._version import __version__ as __version__

if _TYPE_CHECKING:
    from . import models as models
    from ._api import compare as compare
    from ._api import compare_sharing as compare_sharing
    from ._api import example as example
    from ._api import fit as fit
    from ._api import load as load
    from ._api import merge as merge
    from ._api import simulate as simulate
    from ._api import study as study
    from ._fit import Analysis as Analysis
    from ._fit import Fit as Fit
    from .biomass.reader import read_fishery as read_fishery
    from .captures.distributions import CaptureHistory as CaptureHistory
    from .captures.distributions import ZeroInflatedPoissonLogNormal as ZeroInflatedPoissonLogNormal
    from .captures.reader import read_captures as read_captures
    from .counts.data import read_counts as read_counts
    from .counts.data import read_resightings as read_resightings
    from .removals.reader import read_removals as read_removals

_HOMES = {
    "_api": ("compare", "compare_sharing", "example", "fit", "load", "merge", "simulate", "study"),
    "_fit": ("Analysis", "Fit"),
    "biomass.reader": ("read_fishery",),
    "removals.reader": ("read_removals",),
    "captures.distributions": ("CaptureHistory", "ZeroInflatedPoissonLogNormal"),
    "captures.reader": ("read_captures",),
    "counts.data": ("read_counts", "read_resightings"),
}

__all__ = sorted(["FitWarning", "InputError", "models", *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> _Any:
    if name == "models":
        return _import_module(".models", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
