"""The chains of a study's replicate, which run together in one call and give back only a row of summaries.

If that row does not show convergence, the draws are fetched, and the sampler goes on as it does for any fit.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagnostics.convergence import FEW_VALUES, Verdict
from ..runtime.driver import Task
from ..runtime.programs import Call
from ..spec.binding import Binding
from ..spec.parameters import capacity
from . import kernels
from .chains import Chains, named, require_proper
from .nuts import STATS
from .target import Posterior, as_counts
from .warm_up import WINDOWS, window_lengths
from .whole_fit import KEPT_IN_WARM_UP, MOST_DOUBLINGS, Order, Shape, fit_batch, fit_one


@dataclass(frozen=True, eq=False)
class Columns:
    """The elements of some quantities as the columns of one table, those that are judged first.

    Attributes:
        sizes: Each quantity's padded shape, and `places` each column's place among them all, laid end to end.
        of: For each quantity, the column of each of its elements.
        elements: The judged ones, as (quantity, flat index), and `least_range` that from which each column counts.
    """

    sizes: tuple[tuple[str, tuple[int, ...]], ...]
    places: np.ndarray
    truth: np.ndarray
    of: dict[str, np.ndarray]
    elements: list[tuple[str, int]]
    least_range: np.ndarray
    counts: set[str]

    @classmethod
    def laid_out(cls, binding: Binding, posterior: Posterior, truth: Mapping[str, np.ndarray | None]) -> "Columns":
        """The columns for the quantities named in `truth`."""
        axes, counts = binding.axes, {each.name for each in binding.setup.quantities if each.whole}
        sizes = tuple((name, tuple([axis.size for axis in axes[name]])) for name in truth)
        blocks, elements, end = [], [], 0
        for name, size in sizes:
            start, end = end, end + math.prod(size)
            own = np.arange(start, end).reshape(size)[tuple([slice(len(axis.labels)) for axis in axes[name]])]
            block = np.empty((3, *own.shape))
            block[0], block[1] = own, posterior.judged.get(name, False)
            block[2] = 0.0 if (true := truth[name]) is None else true.reshape(own.shape)
            blocks.append(block)
            elements += [(name, index) for index in block[1].ravel().nonzero()[0].tolist()]
        table = np.concatenate([block.reshape(3, -1) for block in blocks], axis=1)
        order = (-table[1]).argsort(kind="stable")
        column, of, end = order.argsort(), {}, 0
        for name, block in zip(truth, blocks):
            start, end = end, end + block[0].size
            of[name] = column[start:end].reshape(block.shape[1:])
        places, _, true = table[:, order[np.arange(_room(len(order))) % len(order)]]
        least_range = np.full(min(_room(len(elements)), len(places)), np.inf)
        least_range[: len(elements)] = [FEW_VALUES if name in counts else 0 for name, _ in elements]
        return cls(sizes, places.astype(int), true, of, elements, least_range, counts)

    def values(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """Each quantity's draws, from (chain, draw, column)."""
        values = {name: table[..., columns] for name, columns in self.of.items()}
        return values | {name: as_counts(values[name]) for name in self.counts & values.keys()}


def _room(columns: int) -> int:
    """The padded number of columns, so that like sizes share a program."""
    return max(columns, 1) if columns <= 4 else capacity(columns)


class JointChains(Chains):
    """Chains whose warm-up waits for their first draws, to go with them in one call. `block` draws make a call."""

    def __init__(self, *arguments: Any, columns: Columns, block: int) -> None:
        super().__init__(*arguments)
        self._columns, self._block = columns, block
        self._lengths, self._accept = window_lengths(0), 0.0
        self._started = False
        self._first: dict[str, Any] | None = None
        self._some = self.state.positions

    def start(self) -> Task[None]:
        """Do nothing yet: the first call shows whether the starts are valid."""
        yield from ()

    def warm_up(self, iterations: int, accept: float) -> Task[None]:
        self._lengths, self._accept = window_lengths(iterations), accept
        yield from ()

    def retune(self, iterations: int, accept: float) -> Task[None]:
        self._lengths, self._accept = [0] * len(WINDOWS) + [iterations], accept
        yield from ()

    def summarise(self) -> Task[tuple[Verdict, dict[str, np.ndarray]] | None]:
        settings = self.settings
        if settings.draws != self._block:
            return None
        draws = settings.chains * self._block
        # The draws that are kept do not grow in number, so they can show only an ESS well below that.
        doublings = MOST_DOUBLINGS if settings.min_ess <= draws / 2 else 0
        found = self._first = yield from self._call(self._block, doublings, settings.min_ess)
        if found["is_wanted"]:
            return None
        columns, summary = self._columns, found["summary"].T
        measures = found["measures"].T
        varied = measures[3] >= columns.least_range
        elements = [element for element, kept in zip(columns.elements, varied.tolist()) if kept]
        verdict = Verdict(elements, measures[:3, varied], int(found["divergences"]), draws, settings.min_ess)
        return verdict, {name: summary[:, own.ravel()] for name, own in columns.of.items()}

    def draw(self, count: int) -> Task[dict[str, Any]]:
        parts = []
        for done in range(0, count, self._block):
            length = min(self._block, count - done)
            held = (self._first or (yield from self._call(length)))["held"].fetch()
            self._first, self.state = None, held["state"]
            parts.append(held["table"][:, :length])
        table = np.concatenate(parts, axis=1)
        return {"values": self._columns.values(table), "stats": named(table[..., -len(STATS) :])}

    def some_draws(self, whole: Posterior) -> Task[dict[str, np.ndarray]]:
        """A few of the latest draws of everything that `whole` reports, which is this posterior with more outputs."""
        function, arguments = whole.density(self.parameterisation).quantities
        (raw,) = yield [Call(kernels.derive, function, (arguments, self._some, self._seeds(1)[0]), kernels.derive_all)]
        return {name: draws[0] for name, draws in whole.tidy({n: v[None] for n, v in raw["values"].items()}).items()}

    def _call(self, count: int, doublings: int = 0, min_ess: float | None = None) -> Task[dict[str, Any]]:
        """Make one call. Without a `min_ess` by which it can judge them, its draws are wanted."""
        (_, potential_arguments), (quantities, quantity_arguments), _ = self.density
        columns, kernel = self._columns, self._kernel(max(self._block, KEPT_IN_WARM_UP))
        shape = Shape(kernel, quantities, self._block, columns.sizes, len(columns.least_range))
        plan = map(np.asarray, ([*self._lengths, count], float(self._accept), doublings, float(min_ess or 0)))
        fields = *plan, columns.places, columns.truth, columns.least_range, np.asarray(min_ess is None)
        while True:
            order = Order(self.state, self._seeds(1)[0], *fields)
            arguments = potential_arguments, quantity_arguments, order
            (found,) = yield [Call(fit_one, shape, arguments, fit_batch, lot=(doublings, sum(self._lengths)))]
            if found["valid"].all():
                self._lengths, self._started, self._some = window_lengths(0), True, found["some"]
                return found
            require_proper(not self._started)
            self.starts.replace_invalid(np.flatnonzero(~found["valid"]))
            self.state = self.state._replace(positions=self.starts.positions)
