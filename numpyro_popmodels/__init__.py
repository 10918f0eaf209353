"""Estimate how many animals there are, from captures, counts and catches.

The names listed in `__all__`, the functions in `models` and the classes in `distributions` are the whole public
interface. They load on first use, so importing the package is quick and touches nothing in JAX.
"""

import typing as _typing

from . import _source as _source  # first, to note the files before any other is read
from ._errors import FitWarning, InputError
from ._version import __version__ as __version__

__all__ = [
    "Analysis",
    "CaptureHistory",
    "Fit",
    "FitWarning",
    "Fits",
    "InputError",
    "ZeroInflatedPoissonLogNormal",
    "bind",
    "compare",
    "compare_formulas",
    "compare_sharing",
    "distributions",
    "ensemble",
    "example",
    "fit",
    "fit_each",
    "indicator",
    "load",
    "merge",
    "model_function",
    "models",
    "read_captures",
    "read_counts",
    "read_demography",
    "read_detections",
    "read_distances",
    "read_fishery",
    "read_nests",
    "read_removals",
    "read_resightings",
    "read_site_counts",
    "read_visits",
    "simulate",
    "study",
]  # fmt: skip

if _typing.TYPE_CHECKING:
    from . import distributions, models
    from ._analysis import Analysis
    from ._api.comparisons import compare, compare_sharing
    from ._api.ensembles import ensemble
    from ._api.fits import example, fit, load, simulate
    from ._api.formulas import compare_formulas
    from ._api.indicators import indicator
    from ._api.series import Fits, fit_each
    from ._api.studies import merge, study
    from ._fit import Fit
    from .biomass.read import read_fishery
    from .captures.nests.read import read_nests
    from .captures.plane.read import read_detections
    from .captures.read import read_captures
    from .counts.read import read_counts, read_resightings
    from .counts.read.sites import read_site_counts
    from .distributions import CaptureHistory, ZeroInflatedPoissonLogNormal
    from .engine.modelling.parts import model_function
    from .engine.record import bind
    from .integrated.read import read_demography
    from .removals.read import read_removals
    from .unmarked.read import read_distances, read_visits
else:  # hidden from type checkers, which would otherwise accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name == "models":
            import numpyro_popmodels.models

            return numpyro_popmodels.models
        import numpyro_popmodels.distributions

        if name == "distributions":
            return numpyro_popmodels.distributions
        from ._api import comparisons, ensembles, fits, formulas, indicators, series, studies
        from .biomass import read as biomass
        from .captures import read as captures
        from .captures.nests import read as nests
        from .captures.plane import read as plane
        from .counts import read as counts
        from .counts.read import sites
        from .engine import record
        from .engine.modelling import parts
        from .integrated import read as integrated
        from .removals import read as removals
        from .unmarked import read as unmarked

        readers = (biomass, captures, nests, plane, counts, sites, removals, unmarked, integrated)
        for home in (fits, comparisons, ensembles, formulas, indicators, series, studies, *readers, record, parts):
            if hasattr(home, name):
                return getattr(home, name)
        return getattr(numpyro_popmodels.distributions, name)  # last, since it imports NumPyro


def __dir__() -> list[str]:
    return __all__
