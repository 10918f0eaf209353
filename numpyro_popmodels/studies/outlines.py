"""Describe a design in JSON's terms, closely enough that a changed one is not mistaken for it."""

import dataclasses
import hashlib
import inspect
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..engine.priors import CUSTOM, Prior


def outline_of(value: Any, inside: tuple[Any, ...] = ()) -> Any:
    """Large arrays and functions become digests. `inside` lists the functions that are already being described."""
    if isinstance(value, Prior):
        return outline_of(value.custom) if value.family == CUSTOM else str(value)
    if isinstance(value, Mapping):
        return {str(name): outline_of(item, inside) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [outline_of(item, inside) for item in value]
    if inspect.isclass(value) or inspect.ismodule(value):
        return value.__name__
    if isinstance(value, pd.DataFrame) or hasattr(value, "to_frame"):
        return _digest((value if isinstance(value, pd.DataFrame) else value.to_frame()).to_csv())
    if hasattr(value, "__array__"):
        return _array(value)
    if hasattr(value, "log_prob"):
        import jax

        leaves, structure = jax.tree.flatten(value)
        return f"{type(value).__name__} {_digest(re.sub('0x[0-9a-f]+', '', repr((structure, outline_of(leaves)))))}"
    if callable(value):
        return _function(value, inside)
    if dataclasses.is_dataclass(value):
        return outline_of({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, inside)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else type(value).__name__


def _array(value: Any) -> Any:
    if "key" in str(getattr(value, "dtype", "")):  # a random key is no array to NumPy
        return re.sub(r"\s+", " ", repr(value))
    items = np.asarray(value).tolist()
    return outline_of(items) if np.size(value) <= 1000 else _digest(repr(items))


def _function(value: Any, inside: tuple[Any, ...]) -> str:
    """Digest a function's source, what it has bound, and the values and functions of its module that it names."""
    name = getattr(value, "__name__", "function")
    if any(value is each for each in inside):
        return name
    code = getattr(value, "__code__", None)
    try:
        source = inspect.getsource(value)
    except (OSError, TypeError):
        source = repr(getattr(code, "co_code", ""))
    scope = getattr(value, "__globals__", {})
    named = [scope[word] for word in sorted(_names(code)) if word in scope]
    held = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    held += [getattr(value, part, None) for part in ("func", "args", "keywords", "__wrapped__")]
    # A library's functions are left at their names, which the source holds.
    held += [each for each in named if not inspect.isfunction(each) or each.__module__ == value.__module__]
    return f"{name} {_digest(source + repr(outline_of(held, (*inside, value))))}"


def _names(code: Any) -> set[str]:
    if not inspect.iscode(code):
        return set()
    return set(code.co_names).union(*map(_names, code.co_consts))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
