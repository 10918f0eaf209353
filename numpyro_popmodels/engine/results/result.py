"""Everything that a fit produced, in plain NumPy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..spec.parameters import Axis, row_names, selected
from ..spec.priors import Prior
from .summary import describe, estimates_table, posterior_table

_Arguments = ParamSpec("_Arguments")
_Found = TypeVar("_Found")


@dataclass(eq=False)
class Estimates:
    """What a method other than NUTS gives: estimates, or exact draws, and the tables it made on the way.

    Attributes:
        values: For each quantity, its estimate, standard error, lower and upper 95% limit, along the first axis.
        facts: Single numbers, such as the maximised likelihood, for `run.json`.
        failures: Why the method has not converged, if it has not.
        directions: For the parameters and all but the longest quantities, rows whose products give their covariance,
            rows along which the likelihood is flat at its maximum, and rows along which it is flat everywhere.
    """

    axes: dict[str, tuple[Axis, ...]]
    values: dict[str, np.ndarray] = field(default_factory=dict)
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    directions: dict[str, tuple[np.ndarray, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Part:
    """A built-in model inside a user's own. Its fields are those of `Result`, under the part's own names."""

    model: str
    data: Any
    options: dict[str, Any]
    given: dict[str, Prior]
    priors: dict[str, Prior]
    axes: dict[str, tuple[Axis, ...]]
    sampled: dict[str, np.ndarray]


@dataclass(eq=False)
class Result:
    """A finished fit.

    Attributes:
        given: The user's priors, and `priors` all those in force, by name as the user would write it.
        draws: Each quantity's draws, (chain, draw, ...), with `axes` labelling the rest. Empty for a classical method.
        estimates: For a classical method, each quantity's estimate, standard error and 95% limits.
        directions: The covariance and the flat directions of the main estimates; see `Estimates`.
        sampled: Which elements of each parameter were free.
        likelihoods: For a user's own model, each observed site's log-likelihoods; `observed` holds its values, and
            `replicates` new ones from each draw.
        parts: The built-in models that a user's own model calls, by the prefix of their names, such as `counts/`.
        run: What `run.json` holds.
    """

    model: str
    method: str
    data: Any
    options: dict[str, Any]
    given: dict[str, Prior]
    priors: dict[str, Prior]
    axes: dict[str, tuple[Axis, ...]]
    run: dict[str, Any]
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    likelihoods: dict[str, np.ndarray] = field(default_factory=dict)
    sampled: dict[str, np.ndarray] = field(default_factory=dict)
    estimates: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    replicates: dict[str, np.ndarray] = field(default_factory=dict)
    directions: dict[str, tuple[np.ndarray, ...]] = field(default_factory=dict)
    parts: dict[str, Part] = field(default_factory=dict)

    @cached_property
    def of_parts(self) -> dict[str, "Result"]:
        """Each part's share of the result, as if that model had been fitted alone."""
        found = {}
        for prefix, part in self.parts.items():
            run = self.run | {name.removeprefix(prefix): fact for name, fact in self.run.items()}
            run["modes"] = {row.removeprefix(prefix): modes for row, modes in self.run.get("modes", {}).items()}
            draws = {name: self.draws[prefix + name] for name in part.axes}
            found[prefix] = Result(method=self.method, run=run, draws=draws, stats=self.stats, **vars(part))
        return found

    @property
    def reported(self) -> dict[str, np.ndarray]:
        """The draws that summaries show. A name that begins with an underscore is kept only for `Predictive`."""
        return {name: draws for name, draws in self.draws.items() if not name.rpartition("/")[2].startswith("_")}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The default summary."""
        if not self.draws:
            return estimates_table(self.estimates, self.axes)
        return posterior_table(self.reported or self.draws, self.axes)

    def with_equal_tails(self, names: Sequence[str]) -> pd.DataFrame:
        """The default summary, with equal-tailed intervals for the named quantities or rows."""
        table = self.table.copy()
        if columns := self.columns(names) if names else {}:
            draws = np.column_stack([chains.ravel() for chains in columns.values()])
            table.loc[list(columns), ["lower", "upper"]] = describe(draws, kind="equal-tailed")[3:].T
        return table

    @property
    def draw_count(self) -> int:
        """The number of draws, over all chains."""
        return math.prod(next(iter(self.draws.values())).shape[:2])

    def pooled(self, name: str) -> np.ndarray:
        """A quantity's draws with the chains joined: (draws, ...)."""
        return self.draws[name].reshape(-1, *self.draws[name].shape[2:])

    def some(self, name: str, most: int) -> np.ndarray:
        """At most so many of a quantity's draws, evenly spread; or its estimate, as one draw."""
        if not self.draws:
            return self.estimates[name][:1]
        return self.pooled(name)[evenly(self, most)]

    def ranges(self, name: str) -> np.ndarray:
        """A quantity's median or estimate, and its lower and upper 95% limits: (3, ...)."""
        if not self.draws:
            return self.estimates[name][[0, 2, 3]]
        draws = self.pooled(name)
        return describe(draws.reshape(len(draws), -1))[2:].reshape(3, *draws.shape[1:])

    def is_estimated(self, name: str) -> bool:
        """Whether any element of a parameter was free. A rate that follows a formula counts as estimated."""
        return bool(np.any(self.sampled.get(name, True)))

    def labels(self, name: str, axis: int = -1) -> tuple[Any, ...]:
        """The labels along one axis of a quantity."""
        return self.axes[name][axis].labels

    def columns(self, names: str | Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """Single elements' draws by row name, each (chain, draw): those named, or else those sampled."""
        wanted = [names] if isinstance(names, str) else names
        found: dict[str, np.ndarray] = {}
        for name, draws in (self.reported if wanted is None else self.draws).items():
            if wanted is None:
                chosen = np.broadcast_to(self.sampled.get(name, False), draws.shape[2:])
            else:
                chosen = np.any([selected(name, self.axes[name], each) for each in wanted], axis=0)
            if chosen.any():
                rows, flat = row_names(name, self.axes[name]), draws.reshape(*draws.shape[:2], -1)
                found |= {rows[index]: flat[..., index] for index in np.flatnonzero(chosen)}
        return found


def once_per_result(
    function: Callable[Concatenate[Result, _Arguments], _Found],
) -> Callable[Concatenate[Result, _Arguments], _Found]:
    """Remember what a function makes of a result, which is its first argument, for as long as the result lives."""
    made: WeakKeyDictionary[Result, _Found] = WeakKeyDictionary()

    @wraps(function)
    def remembered(result: Result, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Found:
        if result not in made:
            made[result] = function(result, *args, **kwargs)
        return made[result]

    return remembered


def evenly(result: Result, most: int) -> np.ndarray:
    """The places of at most so many of the pooled draws, spread over all chains."""
    return np.linspace(0, result.draw_count - 1, min(most, result.draw_count)).astype(int)
