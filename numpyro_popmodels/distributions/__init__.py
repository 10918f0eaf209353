"""The likelihoods of the models, as NumPyro distributions for models of your own.

Time is the last axis of a draw, unless a class says otherwise, and any leading axes broadcast. Where `sampled` is
false nobody looked: `log_prob` ignores the value there.
"""

import typing as _typing

__all__ = [
    "BreedingPopulation",
    "CaptureHistory",
    "CormackJollySeber",
    "DetectionDistance",
    "DynamicOccupancy",
    "GaussianStateSpace",
    "LatentPath",
    "MArray",
    "MultiEvent",
    "NMixture",
    "Occupancy",
    "ReleaseMatrix",
    "Removals",
    "RoyleNichols",
    "SpatialHistory",
    "ZeroInflatedPoissonLogNormal",
]

if _typing.TYPE_CHECKING:
    from .breeding_population import BreedingPopulation
    from .captures import CaptureHistory, CormackJollySeber, MArray
    from .detection_distance import DetectionDistance
    from .multi_event import MultiEvent
    from .n_mixture import NMixture
    from .occupancy import DynamicOccupancy, Occupancy, RoyleNichols
    from .paths import GaussianStateSpace, LatentPath
    from .poisson_lognormal import ZeroInflatedPoissonLogNormal
    from .releases import ReleaseMatrix
    from .removals import Removals
    from .spatial_history import SpatialHistory
else:  # the classes load on first use, since they import NumPyro and `algorithms` must not

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import (
            breeding_population,
            captures,
            detection_distance,
            multi_event,
            n_mixture,
            occupancy,
            paths,
            poisson_lognormal,
            releases,
            removals,
            spatial_history,
        )

        homes = [captures, multi_event, paths, poisson_lognormal, removals, spatial_history]
        homes += [detection_distance, n_mixture, occupancy, breeding_population, releases]
        return next(getattr(home, name) for home in homes if hasattr(home, name))


def __dir__() -> list[str]:
    return __all__
