"""`posterior.nc`: ArviZ's groups, and a group `popmodels` that holds the rest of the fit.

Format 1. The root has the attribute `popmodels_format`. In `popmodels`, the variable `manifest` is UTF-8 JSON
(see `encoding`) of every field of `Result` but the draws, and `array_0`, `array_1`, ... are the arrays in it.
"""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._version import __version__
from .criteria import Pointwise
from .encoding import Encoder, decode
from .result import Result

FORMAT = 1
_IN_GROUPS = {"draws": "posterior", "stats": "sample_stats", "likelihoods": "log_likelihood"}


class Group(NamedTuple):
    """One of ArviZ's groups: variables as (dimension names, values), and each dimension's labels."""

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]
    coordinates: dict[str, np.ndarray]


def _stored_name(name: str) -> str:
    return name.replace("/", "∕")  # a slash would begin a netCDF subgroup


def arviz_groups(result: Result, pointwise: Pointwise | None, most_values: float) -> dict[str, Group]:
    """Lay a result out as ArviZ does, with a log-likelihood for every unit if that is within `most_values`."""
    if not result.draws:
        return {}
    chains, length = next(iter(result.draws.values())).shape[:2]
    likelihoods = result.likelihoods
    if pointwise and not likelihoods and pointwise.counts.sum() * chains * length <= most_values:
        values = np.repeat(pointwise.at_draws(slice(None)), pointwise.counts.astype(int), axis=1)
        likelihoods = {"observed": values.reshape(chains, length, -1)}
    groups = {}
    for title, arrays in (("posterior", result.draws), ("sample_stats", result.stats), ("log_likelihood", likelihoods)):
        group = Group({}, {"chain": np.arange(chains), "draw": np.arange(length)})
        for name, values in arrays.items():
            axes = [(axis.name, axis.labels) for axis in result.axes[name]] if title == "posterior" else []
            axes = axes or [(f"{name}_dim_{i}", tuple(range(size))) for i, size in enumerate(values.shape[2:])]
            group.coordinates.update({_stored_name(axis): np.array(labels) for axis, labels in axes})
            group.variables[_stored_name(name)] = (("chain", "draw", *(_stored_name(axis) for axis, _ in axes)), values)
        if arrays:
            groups[title] = group
    return groups


def write(result: Result, groups: Mapping[str, Group], records: Mapping[str, type], path: Path) -> list[str]:
    """Write a result, and return the types of any of the user's own objects that could not be stored."""
    import io

    import h5netcdf

    encoder = Encoder(records)
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    manifest = json.dumps(encoder.encode(fields | {name: list(fields[name]) for name in _IN_GROUPS}))
    arrays = {f"array_{i}": array for i, array in enumerate(encoder.arrays)}
    arrays["manifest"] = np.frombuffer(manifest.encode(), dtype=np.uint8)
    own = Group({name: (tuple(f"{name}_{i}" for i in range(a.ndim)), a) for name, a in arrays.items()}, {})
    # Built in memory: HDF5 does not recover from a full disk, and Python's own write does.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(popmodels_format=FORMAT, popmodels_version=__version__, model=result.model)
        for title, group in {**groups, "popmodels": own}.items():
            _write_group(file.create_group(title), group)
    path.write_bytes(buffer.getbuffer())
    return encoder.dropped


def _write_group(stored: Any, group: Group) -> None:
    import h5py

    stored.dimensions = {dim: size for dims, a in group.variables.values() for dim, size in zip(dims, a.shape)}
    labelled = {name: ((name,), labels) for name, labels in group.coordinates.items()}
    for name, (dims, values) in (labelled | group.variables).items():
        if values.dtype.kind == "U":
            stored.create_variable(name, dims, dtype=h5py.string_dtype(), data=values.astype(object))
        elif values.dtype.kind == "b":  # netCDF has no booleans; this is how xarray marks them
            stored.create_variable(name, dims, data=values.astype(np.int8)).attrs["dtype"] = "bool"
        else:
            stored.create_variable(name, dims, data=values)


def read(path: Path, records: Mapping[str, type]) -> Result:
    """Read a result from `posterior.nc`, or from the folder that holds it."""
    import h5py

    path = path / "posterior.nc" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the folder that a fit was saved to with --out.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = int(np.ravel(file.attrs["popmodels_format"])[0])
            if version > FORMAT:
                raise InputError(
                    f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade numpyro_popmodels."
                )
            own = file["popmodels"]
            fields = decode(json.loads(own["manifest"][...].tobytes()), lambda i: own[f"array_{i}"][...], records)
            for field, title in _IN_GROUPS.items():
                stored = {name: file[title][_stored_name(name)] for name in fields[field]}
                fields[field] = {
                    name: variable[...].astype(bool) if "dtype" in variable.attrs else variable[...]
                    for name, variable in stored.items()
                }
            return Result(**fields)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a fit saved by this package ({error}). Fit again.") from None
