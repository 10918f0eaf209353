"""A call's arguments in a few buffers, since each array that crosses to a device costs more than its contents."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..lazy import Array, jax

_LARGE = 20_000  # numbers, from which an array travels alone


class Packing(NamedTuple):
    """The structure of some arguments, and each leaf's shape and type."""

    tree: "jax.tree_util.PyTreeDef"
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]


@functools.lru_cache(maxsize=1024)
def _buffers(packing: Packing) -> list[list[int]]:
    """The leaves in each buffer: all the small ones of a type, or a large one. An empty leaf is in none."""
    groups: dict[object, list[int]] = {}
    for place, (shape, dtype) in enumerate(packing.leaves):
        if size := math.prod(shape):
            groups.setdefault(dtype if size < _LARGE else place, []).append(place)
    return list(groups.values())


def buffer_shapes(packing: Packing) -> list[tuple[tuple[int, ...], np.dtype]]:
    """The shape and type of each buffer. A leaf that is alone keeps its shape."""
    found = []
    for places in _buffers(packing):
        shapes, dtypes = zip(*(packing.leaves[place] for place in places))
        found.append((shapes[0] if len(places) == 1 else (sum(map(math.prod, shapes)),), dtypes[0]))
    return found


def unpack(packing: Packing, buffers: Sequence[Array], leading: tuple[int, ...] = ()) -> Any:
    """The arguments again, from buffers that may be stacked along `leading` axes."""
    leaves: dict[int, Array] = {}
    for places, buffer in zip(_buffers(packing), buffers):
        end = 0
        for place in places:
            shape = packing.leaves[place][0]
            start, end = end, end + math.prod(shape)
            leaves[place] = buffer if len(places) == 1 else buffer[..., start:end].reshape(leading + shape)
    return packing.tree.unflatten(
        leaves[place] if place in leaves else jax.numpy.zeros(leading + shape, dtype)
        for place, (shape, dtype) in enumerate(packing.leaves)
    )


class Packed:
    """Arguments that are packed once, for the many calls that will share them."""

    def __init__(self, arguments: object) -> None:
        leaves, tree = jax.tree_util.default_registry.flatten(arguments)
        leaves = list(map(np.asarray, leaves))
        self.packing = Packing(tree, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))
        self.buffers = [
            leaves[places[0]] if len(places) == 1 else np.concatenate([leaves[place] for place in places], axis=None)
            for places in _buffers(self.packing)
        ]

    @functools.cached_property
    def resident(self) -> list[Array]:
        """The buffers, with the large ones copied to the device."""
        with jax.enable_x64(True):
            return [jax.device_put(buffer) if buffer.size >= _LARGE else buffer for buffer in self.buffers]
