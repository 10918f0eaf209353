"""The arguments and results of many calls of one program, as arrays with a leading axis of calls."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..lazy import jax
from .packing import Packed

_FETCHED = 64  # rows that leave a device at a time. One size serves, so that taking them is compiled once.


class Held:
    """Part of a call's result that stays on the device unless it is asked for: whatever is under the key `held`.

    A result that has such a part also says whether it `is_wanted`. From a batch, only those that are wanted are kept.
    """

    def __init__(self, arrays: Any) -> None:
        self._arrays = arrays

    def fetch(self) -> Any:
        """The arrays, as NumPy's."""
        return jax.tree.map(np.asarray, self._arrays)


def has_held_part(result: object) -> bool:
    """Whether a call's result has a part that stays on the device."""
    return type(result) is dict and "held" in result


def stacked(calls: Sequence[list[Packed]], on_host: bool = False) -> list[Any]:
    """The buffers of some calls, stacked. Unless `on_host`, those that all share are copied to the device only once."""
    buffers: list[Any] = []
    for packs in zip(*calls):
        if not on_host and all(each is packs[0] for each in packs):  # as the data of one fit's chains are
            with jax.enable_x64(True):
                buffers += [b.__array_namespace__().broadcast_to(b, (len(calls), *b.shape)) for b in packs[0].resident]
        else:
            buffers += map(np.array, zip(*(each.buffers for each in packs)))
    return buffers


@dataclass(frozen=True, eq=False)
class Stack:
    """The results of `size` calls, in NumPy's arrays. `held` has that part of each result that wants it, by place."""

    size: int
    arrays: Any
    held: dict[int, Any] = field(default_factory=dict)

    @classmethod
    def of_batch(cls, result: Any, size: int) -> "Stack":
        """Keep the first calls of a batched program's result, and fetch what they want of the part that is held."""
        held = {}
        if has_held_part(result):
            wanted = np.flatnonzero(result["is_wanted"][:size])
            leaves, tree = jax.tree_util.default_registry.flatten(result.pop("held"))
            held = dict(zip(wanted.tolist(), map(tree.unflatten, zip(*(_rows(leaf, wanted) for leaf in leaves)))))
        return cls(size, jax.tree.map(lambda leaf: leaf[:size], result), held)

    @classmethod
    def of_one(cls, result: Any) -> "Stack":
        """The result of a single call."""
        held = {0: Held(result.pop("held")).fetch()} if has_held_part(result) else {}
        return cls(1, jax.tree.map(lambda leaf: leaf[None], result), held)

    @classmethod
    def joined(cls, parts: Sequence["Stack"]) -> "Stack":
        """Put stacks end to end."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(part.size for part in parts)]).tolist()
        held = {first + place: each for first, part in zip(firsts, parts) for place, each in part.held.items()}
        return cls(firsts[-1], jax.tree.map(lambda *leaves: np.concatenate(leaves), *(p.arrays for p in parts)), held)

    def part(self, first: int, size: int) -> "Stack":
        """So many of the results, from this place on."""
        held = {place: self.held[first + place] for place in range(size) if first + place in self.held}
        return Stack(size, jax.tree.map(lambda leaf: leaf[first : first + size], self.arrays), held)

    def rows(self) -> list[Any]:
        """Each call's own result."""
        leaves, tree = jax.tree_util.default_registry.flatten(self.arrays)
        results = list(map(tree.unflatten, zip(*leaves)))
        for place, arrays in self.held.items():
            results[place]["held"] = Held(arrays)
        return results


def _rows(array: Any, places: np.ndarray) -> list[np.ndarray]:
    """Copy some rows, in rising order, of an array whose rows may be shared among devices."""
    rows: list[np.ndarray] = []
    for shard in sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0):
        own = places - (shard.index[0].start or 0)
        own, width = own[(own >= 0) & (own < len(shard.data))], min(_FETCHED, len(shard.data))
        for first in range(0, len(own), width):
            some = own[first : first + width]
            with jax.enable_x64(True):
                taken = jax.numpy.take(shard.data, np.resize(some, width), axis=0)
            rows += map(np.array, np.asarray(taken)[: len(some)])
    return rows
