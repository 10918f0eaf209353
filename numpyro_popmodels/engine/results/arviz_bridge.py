"""The only module that touches ArviZ, whose 0.23 and 1.x differ."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from ..lazy import special
from .groups import Group

_LEAST_SMOOTHED = 25  # draws


def _arviz() -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0 on import
        try:
            return import_module("arviz")
        except OSError:
            # It dates that announcement in the user's cache, which may be read-only, or raced by another process.
            from unittest import mock

            with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, XDG_CACHE_HOME=scratch):
                return import_module("arviz")


def container(groups: Mapping[str, Group]) -> Any:
    """Build an `InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x."""
    import xarray

    arviz = _arviz()
    datasets = {name: xarray.Dataset(group.variables, group.coordinates) for name, group in groups.items()}
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def smoothed_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """From (unit, draw) to normalised Pareto-smoothed log weights for leaving each unit out, and each k."""
    if log_likelihood.shape[-1] < _LEAST_SMOOTHED:  # there is no tail to fit, on which ArviZ 1.x raises
        return special.log_softmax(-log_likelihood, axis=-1), np.full(len(log_likelihood), np.inf)
    arviz = _arviz()
    with warnings.catch_warnings(action="ignore"):
        if arviz.__version__.startswith("0."):
            return arviz.psislw(-log_likelihood, reff=efficiency)
        from arviz_stats.base import array_stats

        return array_stats.psislw(log_likelihood, r_eff=efficiency, axis=-1)
