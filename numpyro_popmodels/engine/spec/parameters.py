"""What a model declares about itself for one data set: its axes, parameters and derived quantities."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ..lazy import Array
from .families import INF
from .formulas.regression import Regression
from .priors import Prior

EACH = "_each"  # ends the name of the values that are pooled about a parameter: the rows of `r_each` are `r[site]`


def capacity(length: int, least: int = 8) -> int:
    """Round a length up to 8, 12, 16, 24, 32, 48, 64, 80, 96, 128, 192, ..., so that like sizes share a program."""
    size = 1
    while size < max(length, least):
        size = size * 3 // 2 if size >= 8 and size & (size - 1) == 0 else 1 << size.bit_length()
    return 80 if 64 < max(length, least) <= 80 else size  # many fisheries have just over 64 years


def pad(values: Any, *sizes: int, fill: Any = 0) -> np.ndarray:
    """Extend the last axes of an array to `sizes`."""
    values = np.asarray(values)
    padded = np.empty(values.shape[: values.ndim - len(sizes)] + sizes, values.dtype)
    padded[...] = fill
    padded[tuple(map(slice, values.shape))] = values
    return padded


@dataclass(frozen=True)
class Axis:
    """A labelled dimension. Compiled programs see `size` places, of which the first are labelled.

    If its labels are cases, each of several values with commas between them, `variables` names those.
    """

    name: str
    labels: tuple[Any, ...]
    size: int
    variables: tuple[str, ...] = ()

    @classmethod
    def of_cases(cls, name: str, columns: Mapping[str, Iterable[object]]) -> "Axis":
        """Build an axis with a label for each row of some variables' columns."""
        labels = tuple(",".join(map(str, case)) for case in zip(*columns.values()))
        return cls(name, labels, len(labels), tuple(columns))

    @classmethod
    def of(cls, name: str, labels: Iterable[Any], size: int | None = None) -> "Axis":
        """Build an axis, with no padding unless `size` is given."""
        plain = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
        return cls(name, plain, len(plain) if size is None else size)


def row_names(name: str, axes: tuple[Axis, ...]) -> list[str]:
    """Name each element of a quantity, as in `entry[aduncus,2]`."""
    if not axes:
        return [name]
    name = name.removesuffix(EACH)
    return [f"{name}[{','.join(map(str, key))}]" for key in itertools.product(*(axis.labels for axis in axes))]


def selected(name: str, axes: tuple[Axis, ...], wanted: str) -> np.ndarray:
    """Mark the elements that `wanted` means: all for `entry`, one for `entry[aduncus,2]`, a column for `entry[2]`."""
    shape = tuple(len(axis.labels) for axis in axes)
    whole, name = name, name.removesuffix(EACH)
    if not (wanted.startswith(f"{name}[") and wanted.endswith("]")):
        return np.full(shape, wanted == whole)
    index, rows = wanted[len(name) + 1 : -1], np.array(row_names(name, axes)).reshape(shape)
    marked = np.isin(rows, [wanted, f"{name}[{','.join(part.strip() for part in index.split(','))}]"])
    for place, axis in enumerate(() if marked.any() else axes):
        hits = np.array([str(label) == index.strip() for label in axis.labels])
        marked = marked | hits.reshape(-1, *[1] * (len(axes) - place - 1))
    return marked


@dataclass(frozen=True, eq=False)
class Parameter:
    """Something that takes a prior.

    Attributes:
        start: A data-based guess. Half of the chains start within `spread` of it, on the unconstrained scale, and the
            others up to four times as far.
        closed: Whether it may be fixed at an end of its range.
        kind: A `simplex` sums to one along its last axis. A `count` is summed out by the model, and a
            `lognormal` is the first state of a latent path: neither has a sample site. Nor has a `derived`
            quantity, whose prior multiplies the posterior.
        groups: The groups that share it or, if `separate`, each have their own.
        known: Values that the data fix, NaN elsewhere.
        hint: What to say to a user who indexes it when it has no index.
        auxiliary: Whether it only serves to make another: it comes last in a summary, and not at all among estimates.
        made: If it is wholly made from an auxiliary parameter, which of its elements vary.
    """

    name: str
    default: Prior
    start: Any
    low: float = 0.0
    high: float = INF
    axes: tuple[Axis, ...] = ()
    closed: bool = False
    kind: Literal["continuous", "simplex", "count", "lognormal", "derived"] = "continuous"
    groups: Axis | None = None
    separate: bool = False
    known: np.ndarray | None = None
    spread: float | np.ndarray = 0.7
    hint: str = ""
    auxiliary: bool = False
    made: np.ndarray | None = None

    @property
    def reported_axes(self) -> tuple[Axis, ...]:
        """The axes that the user sees."""
        return (self.groups, *self.axes) if self.groups and self.separate else self.axes

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape that the user sees."""
        return tuple(len(axis.labels) for axis in self.reported_axes)


@dataclass(frozen=True)
class Quantity:
    """Something the model derives. Convergence is `judged` on the headline ones, and a `leading` one heads the summary.

    An estimate's interval keeps between `low` and `high`. The elements that do not `exist` are NaN, and are not judged.
    """

    name: str
    axes: tuple[Axis, ...] = ()
    judged: bool = False
    whole: bool = False
    low: float | np.ndarray = 0.0
    high: float = INF
    leading: bool = False
    exist: np.ndarray | np.bool_ = np.True_


@dataclass(frozen=True, eq=False)
class Site:
    """A block of the sampler's coordinates: which of them move, and where chains start.

    Half of the chains start within `spread` of `start`, and the others within `reach` of it, if that is given.
    """

    name: str
    active: np.ndarray
    start: Any = 0.0
    spread: float | np.ndarray = 0.5
    reach: float | np.ndarray | None = None


class PseudoObservations(NamedTuple):
    """What the data say of each state, as a normal `value` and `precision` (0 for nothing); each (T,).

    `anchor` is a valid path, about which the centred parameterisation starts.
    """

    value: Array
    precision: Array
    anchor: Array


@dataclass(frozen=True)
class Request:
    """What a model's set-up is given besides the data. `padded` is set for the engine's own programs."""

    options: Mapping[str, Any]
    priors: Mapping[str, Prior]  # by parameter name; those for single elements are left out
    padded: bool
    defaults: int = 1  # the edition of the default priors; see `Model.defaults`
    choices: tuple[tuple[str, Prior], ...] = ()  # all the priors given, each under its name with any index
    method: str = "nuts"
    given: tuple[str, ...] = ()  # the names of those that are the user's, and not a preset's
    refinement: int = 0  # how many times an approximation has proved too coarse; see `Setup.too_coarse`

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of all the priors given."""
        return tuple(key for key, _ in self.choices)

    def size(self, length: int, least: int = 8, closely: bool = False) -> int:
        """The number of places to give an axis of this length. `closely` pads less, so fewer sizes share a program."""
        size = capacity(length, least)
        if closely and length > 128:  # in steps of an eighth at most, where the time is in proportion to the size
            step = 1 << (length.bit_length() - (4 if length < 4096 else 6))
            size = -(-length // step) * step
        # Arrays of a multiple of 256 numbers fall on the same lines of a processor's cache, and evict each other.
        return size + 8 * (size % 256 == 0) if self.padded else length


@dataclass(frozen=True, eq=False)
class Setup:
    """A model laid out for one data set. Only a new `structure`, or new shapes of `arrays`, compile anew.

    Attributes:
        parameterisations: The names of the latent variables' parameterisations, in the order to try them.
        priors: Defaults for single elements of a parameter.
        regressions: The formulas of the rates that have one. `with_rates` fills it in, and `blocks` with their arrays.
        profiled: For maximum likelihood, the quantities with profile intervals, and the positive parameter behind each.
        too_coarse: If the likelihood is approximated, tells from some draws by name whether it must be refined.
    """

    arrays: Any
    structure: dict[str, Any]
    parameters: list[Parameter]
    quantities: list[Quantity]
    latents: list[Site] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    parameterisations: tuple[str, ...] = ("guided",)
    priors: dict[str, Prior] = field(default_factory=dict)
    regressions: dict[str, Regression] = field(default_factory=dict)
    blocks: dict[str, Any] = field(default_factory=dict)
    profiled: dict[str, str] = field(default_factory=dict)
    too_coarse: Callable[[Callable[[str], np.ndarray]], bool] | None = None
