"""`posterior.nc`: ArviZ's groups, and a group `popmodels` that holds the rest of the fit.

Format 1. The root has the attribute `popmodels_format`. In `popmodels`, the variable `manifest` is UTF-8 JSON
(see `encoding`) of the fields of `Result` that ArviZ's groups do not hold, and
 `array_0`, `array_1`, ... are the arrays in it.
"""

import dataclasses
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._version import __version__
from .encoding import Encoder, decode
from .groups import Group, stored_name
from .result import Result

FORMAT = 1
_IN_GROUPS = {"draws": "posterior", "stats": "sample_stats", "likelihoods": "log_likelihood"}
# Of a user's own model. The manifest does not list them, and a file need not have them.
_OPTIONAL = {"observed": "observed_data", "replicates": "posterior_predictive"}
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # netCDF-4 knows one by these words
_COMPRESSED_FROM = 10**6  # values of a log-likelihood, in which animals with one history repeat


def write(result: Result, groups: Mapping[str, Group], records: Mapping[str, type], path: Path) -> list[str]:
    """Write a result, and return the types of any of the user's own objects that could not be stored."""
    encoder = Encoder(records)
    fields = {
        field.name: getattr(result, field.name) for field in dataclasses.fields(result) if field.name not in _OPTIONAL
    }
    manifest = json.dumps(encoder.encode(fields | {name: list(fields[name]) for name in _IN_GROUPS}))
    arrays = {f"array_{i}": array for i, array in enumerate(encoder.arrays)}
    arrays["manifest"] = np.frombuffer(manifest.encode(), dtype=np.uint8)
    own = Group({name: (tuple(f"{name}_{i}" for i in range(a.ndim)), a) for name, a in arrays.items()}, {})
    attributes: dict[str, dict[str, object]] = {
        "/": {"popmodels_format": [FORMAT], "popmodels_version": __version__, "model": result.model}
    }
    for field, title in _OPTIONAL.items():
        if names := list(getattr(result, field)):
            attributes[title] = {"popmodels_names": json.dumps(names)}
    # Built in memory: HDF5 does not recover from a full disk, and Python's own write does.
    buffer = io.BytesIO()
    _write_netcdf(buffer, {**groups, "popmodels": own}, attributes)
    path.write_bytes(buffer.getbuffer())
    return encoder.dropped


def _write_netcdf(buffer: io.BytesIO, groups: Mapping[str, Group], attributes: Mapping[str, Mapping[str, Any]]) -> None:
    """Write groups and their attributes as netCDF-4. The benchmark `netcdf` shows what h5netcdf would cost instead."""
    import h5py

    with h5py.File(buffer, "w", track_order=True) as file:
        for title, group in groups.items():
            _write_group(file.create_group(title, track_order=True), group)
        for title, values in attributes.items():
            file[title].attrs.update(values)


def _write_group(stored: Any, group: Group) -> None:
    """Write a group's variables, and its dimensions as the HDF5 scales that netCDF-4 takes them to be."""
    sizes = {dim: size for dims, values in group.variables.values() for dim, size in zip(dims, values.shape)}
    sizes |= {name: len(labels) for name, labels in group.coordinates.items()}
    scales = {}
    for name, size in sizes.items():
        labelled = name in group.coordinates
        scales[name] = (
            _dataset(stored, name, group.coordinates[name]) if labelled else stored.create_dataset(name, (size,), ">f4")
        )
        scales[name].make_scale(name if labelled else f"{_BARE_DIMENSION}{size:10}")
    for name, (dims, values) in group.variables.items():
        variable = _dataset(stored, f"_nc4_non_coord_{name}" if name in scales else name, values)
        for axis, dim in zip(variable.dims, dims):
            axis.attach_scale(scales[dim])


def _dataset(stored: Any, name: str, values: np.ndarray) -> Any:
    import h5py

    if values.dtype.kind == "U":
        return stored.create_dataset(name, dtype=h5py.string_dtype(), data=values.astype(object))
    if values.dtype.kind == "b":  # netCDF has no booleans; this is how xarray marks them
        variable = stored.create_dataset(name, data=values.astype(np.int8))
        variable.attrs["dtype"] = "bool"
        return variable
    if name == "observed" and values.ndim == 3 and values.size >= _COMPRESSED_FROM:
        chunk = (1, min(values.shape[1], max(1, 10**5 // values.shape[2])), values.shape[2])
        return stored.create_dataset(name, data=values, chunks=chunk, compression="gzip", compression_opts=1)
    return stored.create_dataset(name, data=values)


def read(path: Path, records: Mapping[str, type]) -> Result:
    """Read a result from `posterior.nc`, or from the folder that holds it."""
    import h5py

    if (path / "series.json").is_file() and not (path / "posterior.nc").exists():
        raise InputError(f"{path} holds the fits of many series. Give one of the folders in {path / 'fits'}.")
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
            for field, title in _OPTIONAL.items():
                fields[field] = json.loads(file[title].attrs.get("popmodels_names", "[]")) if title in file else []
            for field, title in (_IN_GROUPS | _OPTIONAL).items():
                stored = {name: file[title][stored_name(name)] for name in fields[field]}
                fields[field] = {
                    name: variable[...].astype(bool) if "dtype" in variable.attrs else variable[...]
                    for name, variable in stored.items()
                }
            # The manifest holds a single flag as Python's own, and the checks expect NumPy's.
            fields["sampled"] = {name: np.asarray(free) for name, free in fields.get("sampled", {}).items()}
            return Result(**fields)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a fit saved by this package ({error}). Fit again.") from None
